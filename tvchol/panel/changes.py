"""From levels to their changes, and a note of that which travels with the frame."""

import json
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from tvchol.errors import InputError, listing, warn
from tvchol.labels import label_text

_ATTRIBUTE = "tvchol"


@dataclass(frozen=True)
class Reading:
    """How a panel was made from its file, so that new files can be read alike."""

    prices: bool = False
    differences: bool = False
    common_dates: bool = False
    field_name: str | None = None
    last_date: str | None = None
    last_levels: dict[str, float] = field(default_factory=dict)  # from which the next change is taken

    def attach(self, frame: pd.DataFrame) -> None:
        frame.attrs[_ATTRIBUTE] = json.dumps(asdict(self))  # text, which any file format can hold

    @classmethod
    def of(cls, data: Any) -> "Reading":
        try:
            return cls(**json.loads(getattr(data, "attrs", {})[_ATTRIBUTE]))
        except (KeyError, TypeError, ValueError):
            return cls()


def last_levels(levels: pd.DataFrame) -> dict[str, Any]:
    return {"last_date": str(levels.index[-1]), "last_levels": levels.iloc[-1].dropna().rename(str).to_dict()}


def _holes(levels: pd.DataFrame) -> pd.DataFrame:
    """Gaps between a series' first and last value."""
    return levels.isna() & levels.ffill().notna() & levels.bfill().notna()


def trading_dates(levels: pd.DataFrame, common: bool, notes: list[str]) -> pd.DataFrame:
    """Without dates on which nothing has a value; if `common`, without those on which any running series has none."""
    blank = levels.isna().all(axis=1)
    if blank.any() and not blank.all():
        notes.append(f"dropped {blank.sum()} dates on which nothing traded")
        levels = levels[~blank]
    if common and (partial := _holes(levels).any(axis=1)).any():
        notes.append(f"dropped {partial.sum()} dates on which some series did not trade")
        levels = levels[~partial]
    return levels


def changes(levels: pd.DataFrame, prices: bool, since: Any = None) -> pd.DataFrame:
    """log(p[t] / p[t-1]), or the plain difference. A change is missing unless both its ends are there.

    Gaps up to the date `since` have been reported before.
    """
    if len(levels) < 2:
        raise InputError(
            f"A {'return needs two prices' if prices else 'difference needs two values'}, and there is one date."
        )
    dates, series = np.nonzero(levels.to_numpy() <= 0)
    if prices and len(dates):
        raise InputError(
            f"The price of {levels.columns[series[0]]} on {label_text(levels.index[dates[0]])} is "
            f"{levels.iat[dates[0], series[0]]:g}, but prices must be positive. Blank the cell if it is unknown. "
            "For yields or spreads use --differences in place of --prices, and for returns neither."
        )
    holes = _holes(levels).loc[since:]
    if (lost := (holes & ~holes.shift(fill_value=False)).sum()).any():
        warn(
            f"The series are not all on one calendar, so {lost.sum()} moves across a gap are lost, in "
            f"{listing(f'{name} ({count})' for name, count in lost[lost > 0].items())}. To keep them, take all changes "
            "over the dates that the series share, with common_dates=True (--common-dates)."
        )
    return (np.log(levels) if prices else levels).diff().iloc[1:]
