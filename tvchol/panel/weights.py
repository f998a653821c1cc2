"""A portfolio's weights and the levels of its risk, checked and lined up with a panel."""

import csv
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from tvchol.base.labels import label_text, series_positions
from tvchol.errors import InputError, listing
from tvchol.files.cells import decimal_mark, filled, is_number, parse_numbers
from tvchol.files.dates import is_date
from tvchol.files.text import decoded, text_grid, unpacked
from tvchol.panel.calendar import dates_in_a_year, even_spans
from tvchol.panel.frame import as_panel
from tvchol.panel.geometry import Geometry

_MONEY = 10.0  # a sum of weights beyond which they are no fractions


def named_numbers(values: Any, names: pd.Index, what: str = "weights") -> tuple[NDArray, NDArray]:
    """Positions and values, from a mapping of names, or from one number for each series."""
    named = isinstance(values, Mapping | pd.Series)
    positions = series_positions(names, list(values.keys())) if named else np.arange(len(names))
    try:
        numbers = np.array([value for _, value in values.items()] if named else values, dtype=float)
    except (TypeError, ValueError):
        numbers = np.zeros(0)
    if numbers.shape != positions.shape or not np.isfinite(numbers).all():
        raise InputError(f"{what} must be {len(positions)} finite numbers, or a mapping from names to them.")
    return positions, numbers


def fixed_weights(weights: Any, names: pd.Index) -> NDArray:
    positions, numbers = named_numbers(weights, names)
    if not numbers.any():
        raise InputError("weights are all zero.")
    dense = np.zeros(len(names))
    dense[positions] = numbers
    return dense


def series_weights(weights: Any, geometry: Geometry, names: pd.Index) -> NDArray:
    """For a mean or a mode: the cells' areas, one number for all, values on the grid, or weights as a portfolio's."""
    if weights is None:
        return geometry.areas(names).to_numpy()
    if isinstance(weights, xr.DataArray):
        weights = geometry.by_series(weights, names).fillna(0)
    found = fixed_weights([weights] * len(names) if np.isscalar(weights) else weights, names)
    if (found < 0).any():
        raise InputError(f"weights must not be negative, as that of {listing(names[found < 0])} is.")
    return found


def dated_weights(weights: Any, names: pd.Index, dates: pd.Index) -> NDArray:
    """(dates, series). A frame's row holds from its date until the next row's."""
    if len(getattr(weights, "shape", ())) < 2:
        return np.tile(fixed_weights(weights, names), (len(dates), 1))
    table, dense = as_panel(weights), np.zeros((len(dates), len(names)))
    if table.isna().any(axis=None):
        raise InputError("weights has gaps. Write 0 for a series that is not held.")
    if isinstance(weights, np.ndarray):
        if table.shape != dense.shape:
            raise InputError(f"An array of weights must have the shape {dense.shape}, not {table.shape}.")
        return np.ascontiguousarray(table)
    try:
        rows = table.index.get_indexer(dates, method=None if isinstance(table.index[0], str) else "pad")
    except (TypeError, ValueError):
        raise InputError(
            f"The dates of weights ({table.index.dtype}) are not like the data's ({dates.dtype})."
        ) from None
    if (rows < 0).any():
        raise InputError(f"weights has no row on or before {label_text(dates[rows < 0][0])}.")
    dense[:, series_positions(names, table.columns)] = table.to_numpy()[rows]
    return dense


def _as_frame(weights: Any, names: pd.Index, known: pd.Index) -> pd.DataFrame | pd.Series:
    """Over all the `known` series. A list has a weight for each of the `names`."""
    if np.ndim(weights) == 2 and not isinstance(weights, np.ndarray):
        dates = as_panel(weights).index
        return pd.DataFrame(dated_weights(weights, known, dates), dates, known)
    if isinstance(weights, Mapping | pd.Series):
        return pd.Series(fixed_weights(weights, known), known)
    return pd.Series(fixed_weights(weights, names), names).reindex(known, fill_value=0.0)


def active_weights(weights: Any, benchmark: Any, names: pd.Index, known: pd.Index) -> pd.DataFrame | pd.Series:
    """The portfolio less the benchmark. Beside positions in money, a benchmark in fractions is scaled to their sum."""
    benchmark = benchmark if pd.api.types.is_list_like(benchmark) else {benchmark: 1}
    both = [_as_frame(given, names, known) for given in (weights, benchmark)]
    dated = [given.index for given in both if given.ndim == 2]
    dates = dated[0].union(dated[-1]) if dated else pd.RangeIndex(1)
    dates = dates[dates >= max(frame[0] for frame in dated)] if dated else dates
    held, other = (dated_weights(given, known, dates) for given in both)
    total, whole = held.sum(axis=1, keepdims=True), other.sum(axis=1, keepdims=True)
    is_fractions = (np.abs(whole - 1) < 0.1) & (np.abs(total) > _MONEY)
    active = pd.DataFrame(
        held - other * np.divide(total, whole, out=np.ones(total.shape), where=is_fractions), dates, known
    )
    if not active.any(axis=None):
        raise InputError("The portfolio is the benchmark, so it has no active risk.")
    return active if dated else active.iloc[0]


def is_money(weights: NDArray) -> bool:
    return bool(np.abs(weights).sum() > 20 * _MONEY)


def labelled_matrix(given: Any, names: pd.Index, wanted: NDArray, needed: NDArray) -> tuple[NDArray, NDArray]:
    """Those of the wanted series that a covariance has, and its part for them. Draws count by their mean."""
    if isinstance(given, xr.Dataset) and "mean" in given:
        given = given["mean"]
    if isinstance(given, xr.DataArray):
        given = given.mean([dim for dim in given.dims if dim in ("chain", "draw", "time")])
        given = given.to_pandas() if given.ndim == 2 else given.values
    if (
        np.ndim(given) != 2
        or len(given) != np.shape(given)[1]
        or not (isinstance(given, pd.DataFrame) or len(given) == len(wanted))
    ):
        raise InputError("covariance must be one matrix, labelled by series or with a row for each.")
    table = pd.DataFrame(given, *[] if isinstance(given, pd.DataFrame) else [names[wanted]] * 2).rename(
        index=str, columns=str
    )
    texts = pd.Index(map(str, names))
    if len(lacking := names[needed & ~texts.isin(table.index)]):
        raise InputError(f"covariance lacks {listing(lacking)}, which the portfolio holds.")
    rows = wanted[texts[wanted].isin(table.index)]
    matrix = table.reindex(index=texts[rows], columns=texts[rows]).to_numpy(float, copy=True)
    if not (matrix.size and np.isfinite(matrix).all() and np.linalg.eigvalsh(matrix)[0] > 0):
        raise InputError("covariance must be positive definite, over the tracker's series.")
    return rows, matrix


def tail_levels(levels: Any) -> NDArray:
    try:
        found = np.array(levels, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        found = np.zeros(0)
    if found.ndim != 1 or not found.size or not ((found >= 1e-4) & (found <= 0.5)).all():
        raise InputError(f"levels are tail probabilities from 0.0001 to 0.5, such as 0.01 for 99%, not {levels!r}.")
    return found


def annual_factors(annualize: Any, times: pd.Index) -> NDArray:
    """What multiplies each date's volatility. `annualize` is the periods in a year, or True to tell from the dates."""
    counts = np.ones(len(times))
    if annualize is True:
        for span in even_spans(times):
            if (count := dates_in_a_year(times[span])) is None:
                raise InputError(
                    "These dates do not tell how many periods make a year. Give the number: annualize=252."
                )
            counts[span] = count
    elif annualize is not None and annualize is not False:
        if not isinstance(annualize, int | float | np.number) or not 0 < annualize < np.inf:
            raise InputError(f"annualize must be True or the number of periods in a year, not {annualize!r}.")
        counts[:] = annualize
    return np.sqrt(counts)


def listed_weights(path: Path) -> dict[str, float] | None:
    """From a text file of `name,weight` lines, with a header or without. None for any other file."""
    try:
        grid = text_grid(decoded(unpacked(path, []), None, []))
    except (InputError, OSError):
        return None
    lines = [(number, cells) for number, row in zip(grid.lines, grid.rows, strict=True) if (cells := filled(row))]
    lines = lines[bool(lines) and not is_number(lines[0][1][-1]) :]
    if (
        not lines
        or any(len(cells) > 2 for _, cells in lines)
        or 2 * sum(is_date(cells[0]) for _, cells in lines) > len(lines)
    ):
        return None
    names, cells = [cells[0] for _, cells in lines], [cells[-1] for _, cells in lines]
    if len(set(names)) < len(names) or any(len(cells) < 2 for _, cells in lines):
        raise InputError(f"{path.name} must name each series once, with its weight beside it.")
    values = parse_numbers(
        cells, decimal_mark(cells, grid.delimiter), (), lambda at: f"Line {lines[at][0]} of {path.name}"
    )
    return dict(zip(names, values.tolist(), strict=True))


def listed_groups(path: Path) -> dict[str, str]:
    """From a text file of `name,group` lines. A header does no harm, as it names no series."""
    text = decoded(unpacked(path, []), None, [])
    lines = [
        cells for row in csv.reader(text.splitlines(), delimiter=max(",;\t", key=text.count)) if (cells := filled(row))
    ]
    if not lines or any(len(cells) > 2 for cells in lines):
        raise InputError(f"{path.name} must have a series' name and its group on each line.")
    return {cells[0]: cells[1] for cells in lines if len(cells) == 2}
