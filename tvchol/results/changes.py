"""The table of lasting changes, with the user's labels and in words.

Lines are sorted by size: the change of a correlation, 1 less the ratio of two volatilities, or a shift of a mean by d
standard deviations as d / sqrt(4 + d^2). A level that holds for few dates counts less.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from tvchol.base.labels import label_text
from tvchol.base.spread import Run, in_turn
from tvchol.clocks.events import Event, find_events
from tvchol.clocks.joining import joined_events
from tvchol.clocks.search import MOST_SEARCHED
from tvchol.engine.dispatch import as_tasks, connected, one_blas_thread
from tvchol.errors import listing
from tvchol.panel.checks import are_stale
from tvchol.panel.geometry import Geometry
from tvchol.pilot.neighbours import patches
from tvchol.pilot.trends import mean_paths
from tvchol.results.reductions import GroupMeans
from tvchol.results.selection import Selection, on_parts
from tvchol.store.read import Stored

DATES, NUMBERS = ["date", "earliest", "latest"], ["before", "after", "probability"]
NONE_FOUND = "No lasting change was found."
_PATCH, _WIDER, _SEARCHED = 512, 8, 80  # series; from one scale of patches to the next; and those searched in each
_MOST_NAMED, _LEAST_DATES = 5, 40  # series in a text, and dates of one that is searched


def _events(panel: NDArray, values: NDArray, known: NDArray, members: NDArray | None, *how: Any) -> list[Event]:
    live = np.flatnonzero((np.sum(~np.isnan(values), axis=0) >= _LEAST_DATES) & ~are_stale(panel))
    found = (
        find_events(values[:, live], known, members if members is None else members[live], *how) if len(live) else []
    )
    return [each._replace(series=live[each.series]) for each in found] if members is None else found


def _as_table(found: list[Event], times: pd.Index, names: pd.Index) -> pd.DataFrame:
    columns: dict[str, Any] = {"kind": pd.Series([each.kind for each in found], dtype=str)}
    columns |= {name: times[[getattr(each.swing, name) for each in found]] for name in DATES}
    columns["series"] = pd.Series([tuple(names[each.series]) for each in found], dtype=object)
    numbers = np.reshape([(each.before, each.after, each.swing.chance) for each in found], (-1, 3))
    return pd.DataFrame(columns | dict(zip(NUMBERS, numbers.T, strict=True)))


@one_blas_thread()
def changes_table(panel: pd.DataFrame, values: NDArray, known: NDArray, run: Run) -> pd.DataFrame:
    """`values` are the panel's, less what is known of them."""
    return _as_table(_events(panel.to_numpy(), values, known, None, run), panel.index, panel.columns)


class _Search(NamedTuple):
    is_stationary: bool
    known: NDArray
    centre: NDArray
    mean_term: NDArray
    most: int = MOST_SEARCHED

    def events(self, stored: Stored, rows: NDArray, members: NDArray | None = None, run: Run = in_turn) -> list[Event]:
        terms = self.mean_term[np.isin(self.mean_term[:, 0], rows)]
        terms = np.column_stack([pd.Index(rows).get_indexer(terms[:, 0].astype(int)), terms[:, 1:]])
        values = stored.without_jumps(rows, self.is_stationary)
        values = values + self.centre[rows] + mean_paths(terms, values.shape)
        found = _events(stored.panel_of(rows), values, self.known, members, run, self.most)
        return [each._replace(series=rows[each.series]) for each in found] if members is None else found


@one_blas_thread()
def changes_of_fit(selection: Selection) -> pd.DataFrame:
    """Very many series are searched in patches of each scale, by a sample of each. Groups are known by one sample."""
    stored, chosen, design = selection.stored, selection.chosen, selection.stored.design
    search = _Search(
        selection.is_stationary, stored.features[:, ~design.known.is_clock], design.centre, design.mean_term
    )
    is_whole = not stored.is_wide or len(chosen) <= _PATCH
    some = np.arange(len(chosen)) if is_whole else np.sort(np.random.default_rng(0).permutation(len(chosen))[:_PATCH])
    if is_whole or isinstance(selection.reduction, GroupMeans):
        members = selection.reduction.members[some] if isinstance(selection.reduction, GroupMeans) else None
        with connected(None) as client:
            found = search.events(stored, chosen[some], members, as_tasks(client))
        return _as_table(found, stored.times, stored.names if members is None else selection.labels["row"])
    if (points := stored.geometry.points(stored.names[chosen])) is None:
        points = design.factors.pilot_loading[chosen] / design.scale[chosen, None]
    sizes, generator = (
        _PATCH * _WIDER ** np.arange(np.ceil(np.emath.logn(_WIDER, len(chosen) / _PATCH))),
        np.random.default_rng(0),
    )
    parts = [chosen[generator.permutation(part)[:_PATCH]] for size in sizes for part in patches(points, int(size))]
    of_patches = on_parts(stored, search._replace(most=_SEARCHED).events, parts)
    return _as_table(joined_events(search.events(stored, chosen[some]), of_patches), stored.times, stored.names)


def place_text(series: tuple[Any, ...], geometry: Geometry, names: pd.Index) -> str:
    """A few names, or for many cells of a grid the box that holds them."""
    if len(series) == len(names) > _MOST_NAMED:
        return f"all {len(names):,} series"
    if len(series) < 3 or geometry.cells.ndim < 2 or (geometry.places(series) < 0).any():
        return listing(series, _MOST_NAMED)
    spans = []
    for dim in map(str, geometry.cells.dims):
        values = pd.Series(geometry.coordinate(dim, series)).dropna()
        is_number = values.dtype.kind in "iuf"
        spans.append(f"{dim} {values.min():g} to {values.max():g}" if is_number else listing(values.unique(), 3))
    return f"{len(series):,} cells, {', '.join(spans)}"


def as_texts(table: pd.DataFrame, geometry: Geometry, names: pd.Index) -> pd.DataFrame:
    """Each cell of the table, for a person."""
    texts = table.astype(object)
    for column in DATES:
        texts[column] = list(map(label_text, table[column]))
    # Enough digits to show the change itself, as of a temperature in kelvin.
    relative = table[NUMBERS[:2]].abs().max(axis=1) / ((table["after"] - table["before"]).abs() + 1e-300)
    digits = np.clip(np.log10(relative + 1) + 2, 3, 9).astype(int)
    forms = np.where(table["kind"] == "correlation", ".2f", [f".{count}g" for count in digits])
    for column in NUMBERS[:2]:
        texts[column] = list(map(format, table[column], forms))
    texts["probability"] = [f"{value:.0%}" if value < 0.995 else ">99%" for value in table["probability"]]
    return texts.assign(series=[place_text(each, geometry, names) for each in table["series"]])


def as_records(table: pd.DataFrame) -> list[dict[str, Any]]:
    """For JSON."""
    return [
        line | {name: label_text(line[name]) for name in DATES} | {"series": list(map(str, line["series"]))}
        for line in table.to_dict("records")  # type: ignore[misc]
    ]
