"""One asset's fields, told by their numbers: a high and a low bound the others, and a change follows the close."""

from itertools import permutations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from tvchol.files.words import CLOSE_WORDS, plain

MOST_FIELDS = 24
_FEWEST_DATES, _SAMPLE = 5, 2000
_NEARLY_ALL = 0.95  # real files have the odd bad line
_WIDEST = 0.25  # range of one date, as a share of the price
# How far a price's place between low and high moves in a date, if one column lies between them, and if more do.
# Series that merely stand in a fixed order, as yields do, keep their places.
_RESTLESS_ALONE, _RESTLESS = 0.25, 0.12
_SPLIT = 0.15  # a log change in price that the return does not show
_DIVIDEND = 0.05  # the most by which a return often exceeds the change in price


class Bar(NamedTuple):
    inside: list[Any]  # the columns that a high and a low bound
    close: Any  # None if nothing tells which it is


def _bounded(values: NDArray) -> tuple[int, int, list[int]] | None:
    """The high, the low, and the most columns that move freely between two others."""
    best = None
    for high, low in permutations(range(values.shape[1]), 2):
        rows = values[(values[:, low] > 0) & (values[:, high] > values[:, low])]
        if len(rows) < max(_FEWEST_DATES, np.sum(values[:, low] > 0) / 2):
            continue
        width = rows[:, high] - rows[:, low]
        if np.median(width / rows[:, high]) > _WIDEST:
            continue
        place = (rows - rows[:, [low]]) / width[:, None]
        within = ((place >= 0) & (place <= 1)).mean(axis=0) >= _NEARLY_ALL
        moves = np.diff(np.nan_to_num(place).clip(0, 1), axis=0).std(axis=0) * within
        inside = np.flatnonzero(moves > (_RESTLESS if (moves > _RESTLESS).sum() > 1 else _RESTLESS_ALONE)).tolist()
        if len(inside) > (len(best[2]) if best else 0):
            best = high, low, inside
    return best


def _typical(values: NDArray) -> float:
    present = np.abs(values[np.isfinite(values)])
    return float(np.median(present)) if len(present) else np.inf


def _ratios(prices: NDArray) -> NDArray:
    positive = np.where(prices > 0, prices, np.nan)
    return positive[1:] / positive[:-1]


def _is_price_change(change: NDArray, prices: NDArray, as_return: float) -> bool:
    """Whether it is in the prices' own currency. `as_return` is how far its best reading as a return is off."""
    with np.errstate(invalid="ignore", divide="ignore"):
        errors = (change[1:] - np.diff(prices, axis=0)) / prices[:-1]
    moved = change[1:] != 0
    return _typical(errors[moved]) < min(as_return, 0.05 * _typical(np.log(_ratios(prices))[moved]))


def _as_log_returns(change: NDArray, prices: NDArray, is_named: bool = False) -> NDArray | None:
    """A simple or log return, as a fraction or in percent: whichever agrees with the prices on nearly all dates.

    One that `is_named` a return may hold dividends, and is believed where there are no prices to compare with.
    """
    moves, steps = np.log(_ratios(prices)), np.abs(np.diff(prices, axis=0))
    compared = np.isfinite(moves) & np.isfinite(change[1:])
    with np.errstate(invalid="ignore", divide="ignore"):
        readings = [np.log1p(change), np.log1p(change / 100), change, change / 100]
        readings = [np.where(np.isinf(reading), np.nan, reading) for reading in readings]
        rounding = np.min(np.where(steps > 0, steps, np.inf), axis=0, initial=np.inf) / prices[:-1]
    moved = compared & (moves != 0)
    if not moved.any():
        return readings[0] if is_named and _typical(change) < 0.2 else None
    errors = [_typical((reading[1:] - moves)[moved]) for reading in readings]
    # Rounding can make a simple return look like a log one, so that needs clear evidence.
    best, usual = int(np.argmin(np.array(errors) * [1, 1, 2, 2])), _typical(moves[moved])
    excess, room = readings[best][1:] - moves, 0.1 * np.abs(moves) + 0.25 * usual + np.minimum(rounding, usual)
    misses = np.sum(compared & ~((-room <= excess) & (excess <= room + is_named * _DIVIDEND)))
    agrees = misses <= max((1 - _NEARLY_ALL) * compared.sum(), 1) and (is_named or errors[best] < 0.2 * usual)
    return readings[best] if agrees and not _is_price_change(change, prices, errors[best]) else None


def _follows(change: NDArray, prices: NDArray) -> bool:
    return _is_price_change(change, prices, np.inf) or _as_log_returns(change, prices) is not None


def _close(values: NDArray, names: list[Any], high: int, low: int, inside: list[int]) -> int | None:
    others = [at for at in range(values.shape[1]) if at not in (high, low, *inside)]
    followed = [at for at in inside if any(_follows(values[:, k], values[:, at]) for k in others)]
    named = [at for word in CLOSE_WORDS for at in inside if plain(names[at]).startswith(word)]
    if len(inside) == 1 or len(followed) == 1:
        return (followed or inside)[0]
    if named:
        return named[0]
    # The next date opens near the close.
    gaps = [min(_typical(values[1:, k] - values[:-1, at]) for k in inside + others if k != at) for at in inside]
    nearest, second = np.argsort(gaps)[:2]
    if gaps[nearest] < (0.75 - 1 / np.sqrt(len(values))) * gaps[second]:
        return inside[nearest]
    return inside[1] if inside[:2] == [high - 1, high + 2] and low == high + 1 else None  # open, high, low, close


def _adjusted(values: NDArray, close: int) -> int:
    """A column that moves with the close but for a few dates, and ends at it or a little below."""
    for at in range(values.shape[1]):
        share = values[:, at] / np.where(values[:, close] > 0, values[:, close], np.nan)
        share = share[share > 0]
        steady = len(share) >= _FEWEST_DATES and np.mean(np.abs(np.diff(np.log(share))) < 3e-4) > 0.8
        if steady and 0.5 < share[-1] < 1.001 and np.ptp(share) > 1e-3:
            return at
    return close


def find_bar(frame: pd.DataFrame) -> Bar | None:
    """The prices of one asset among these columns, if some are."""
    numeric = frame.select_dtypes("number")
    if not 3 <= numeric.shape[1] <= MOST_FIELDS or numeric.columns.has_duplicates:
        return None
    numeric = numeric.sort_index().tail(_SAMPLE).astype(float).replace([np.inf, -np.inf], np.nan)
    numeric = numeric.loc[:, ~numeric.T.duplicated().to_numpy()]
    values, names = numeric.to_numpy(), list(numeric.columns)
    if (found := _bounded(values)) is None:
        return None
    close = _close(values, names, *found)
    return Bar([names[at] for at in found[2]], None if close is None else names[_adjusted(values, close)])


def better_returns(prices: pd.DataFrame, change: pd.DataFrame, is_named: bool) -> pd.DataFrame | None:
    """`change` as log returns, if it follows the prices, and either its name says so or they show a split."""
    prices, change = prices.sort_index().astype(float), change.sort_index().astype(float)
    found = _as_log_returns(change.to_numpy(), prices.abs().to_numpy(), is_named)
    if found is None:
        return None
    has_split = (np.abs(found[1:] - np.log(_ratios(prices.abs().to_numpy()))) > _SPLIT).any()
    return pd.DataFrame(found, change.index, change.columns) if is_named or has_split else None
