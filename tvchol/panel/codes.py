"""Numbers such as -999 that stand for gaps."""

import re

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from tvchol.errors import listing

_USUAL = re.compile(r"-9{2,}(\.9+)?|9{3,}(\.9+)?|-?3276[78]|-?[\d.]+e\+[23]\d")  # which need not recur
_LEAST_REPEATS, _LEAST_DISTINCT = 3, 10
_FAR, _APART = 2.0, 0.05  # in ranges of a series' other values: to show a code, and to share one that is shown
_MOST_ZEROS = 0.25  # beyond this share, zero is a state of the series


def _text(value: float) -> str:
    return f"{value:.7g}"  # so that single precision does not matter


def _is_round(value: float) -> bool:
    return value % 1 == 0 or bool(_USUAL.fullmatch(_text(value)))


def _shown_by(column: NDArray) -> list[float]:
    distinct, counts = np.unique(column[np.isfinite(column)], return_counts=True)
    ends = [at for at in {0, 1, len(distinct) - 2, len(distinct) - 1} if 0 <= at < len(distinct)]
    is_usual = {at: bool(_USUAL.fullmatch(_text(distinct[at]))) for at in ends}
    recurs = (
        (counts >= _LEAST_REPEATS) & (distinct % 1 == 0) & ((distinct != 0) | (counts < _MOST_ZEROS * counts.sum()))
    )
    suspects = [at for at in ends if is_usual[at] or (recurs[at] and len(distinct) > _LEAST_DISTINCT)]
    if not suspects or len(rest := np.delete(distinct, suspects)) < 2:
        return []
    low, high = np.quantile(rest, [0.01, 0.99], method="nearest")
    return [
        float(distinct[at])
        for at in suspects
        if max(low - distinct[at], distinct[at] - high) > _FAR * (high - low)
        and not rest[0] < distinct[at] < rest[-1]
        and (len(rest) >= _LEAST_DISTINCT or abs(distinct[at]) > 2 * np.abs(rest).max())
    ]


def coded(values: NDArray) -> NDArray:
    """Which of the values (T, N) are codes: round, far outside a series' others, and recurring or of a usual form."""
    extremes = np.fmin.reduce(values, initial=np.inf), np.fmax.reduce(values, initial=-np.inf)
    ends = [(low, high) for low, high in zip(*(each.tolist() for each in extremes), strict=True)]
    suspects = [at for at, both in enumerate(ends) if np.isfinite(both).all() and any(map(_is_round, both))]
    shown = {at: _shown_by(values[:, at]) for at in suspects}
    codes, found = {code for each in shown.values() for code in each} - {0}, np.zeros(values.shape, bool)
    for at in suspects if any(shown.values()) else ():
        column = values[:, at]
        rest = column[np.isfinite(column) & ~np.isin(column, [*codes, *shown[at]])]
        room = _APART * np.ptp(rest) if len(rest) else 0
        is_apart = ~((column > rest.min(initial=np.inf) - room) & (column < rest.max(initial=-np.inf) + room))
        found[:, at] = np.isin(column, shown[at]) | (np.isin(column, list(codes)) & is_apart)
    return found


def codes_text(panel: pd.DataFrame, is_code: NDArray) -> tuple[str, str]:
    """The codes, and the series that hold them."""
    return listing(map(_text, np.unique(panel.to_numpy()[is_code]))), listing(panel.columns[is_code.any(axis=0)], 4)


def without_codes(panel: pd.DataFrame, notes: list[str], earlier: pd.DataFrame | None = None) -> pd.DataFrame:
    """`earlier` values of the same series help to judge a few new ones."""
    values = panel.to_numpy() if earlier is None else np.vstack([earlier.to_numpy()[-250:], panel.to_numpy()])
    if not (is_code := coded(values)[len(values) - len(panel) :]).any():
        return panel
    codes, names = codes_text(panel, is_code)
    notes.append(f"took {codes} for a code of gaps, as it lies far from the other values: {is_code.sum()} in {names}")
    return panel.mask(is_code)
