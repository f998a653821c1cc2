"""What the manual's examples need, for the site and for their tests."""

import shutil
from pathlib import Path

ROOT = Path(__file__).parents[1]
QUICK = {"draws": 6, "thin": 1, "tune": 10}


def write_examples_files():
    """Those that the examples name."""
    shutil.copy(ROOT / "tvchol/data/ecb_rates.csv", "prices.csv")
