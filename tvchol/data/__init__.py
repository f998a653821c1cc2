"""The data that ships with the package."""

from pathlib import Path

import pandas as pd

from tvchol.panel.reading import read_table

CREDIT = "Source: European Central Bank"


def demo_data() -> pd.DataFrame:
    """Daily log returns, in percent, of the euro against eight currencies from 2007 to 2010.

    Source: European Central Bank.

    Returns:
        A frame of dates by currencies.

    Examples:
        >>> import tvchol
        >>> tvchol.demo_data().shape
        (1025, 8)
    """
    returns = 100 * read_table(Path(__file__).with_name("ecb_rates.csv"), prices=True, quiet=True)
    returns.attrs.clear()  # they are no longer what that file's prices give
    return returns
