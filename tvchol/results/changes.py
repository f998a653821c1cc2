"""The table of lasting changes, with the user's labels and in words."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from tvchol.base.labels import label_text
from tvchol.base.spread import Run
from tvchol.clocks.events import find_events
from tvchol.engine.dispatch import as_tasks, connected, one_blas_thread
from tvchol.errors import listing
from tvchol.panel.checks import are_stale
from tvchol.panel.geometry import Geometry
from tvchol.pilot.trends import mean_paths
from tvchol.results.patterns import without_jumps
from tvchol.results.reductions import GroupMeans
from tvchol.results.selection import Selection

DATES, NUMBERS = ["date", "earliest", "latest"], ["before", "after", "probability"]
NONE_FOUND = "No lasting change was found."
_MOST_NAMED, _LEAST_DATES = 5, 40  # series in a text, and dates of one that is searched


@one_blas_thread()
def changes_table(
    panel: pd.DataFrame, values: NDArray, known: NDArray, run: Run, groups: pd.DataFrame | None = None
) -> pd.DataFrame:
    """`values` are the panel's, less what is known of them. `groups` are (series, group) weights."""
    live = (np.sum(~np.isnan(values), axis=0) >= _LEAST_DATES) & ~are_stale(panel.to_numpy())
    names, members = (panel.columns[live], None) if groups is None else (groups.columns, groups.to_numpy()[live])
    found = find_events(values[:, live], known, members, run) if live.any() else []
    columns: dict[str, Any] = {"kind": pd.Series([each.kind for each in found], dtype=str)}
    columns |= {name: panel.index[[getattr(each.swing, name) for each in found]] for name in DATES}
    columns["series"] = pd.Series([tuple(names[each.series]) for each in found], dtype=object)
    numbers = np.reshape([(each.before, each.after, each.swing.chance) for each in found], (-1, 3))
    return pd.DataFrame(columns | dict(zip(NUMBERS, numbers.T, strict=True)))


def changes_of_fit(selection: Selection) -> pd.DataFrame:
    stored, chosen, reduction = selection.stored, selection.chosen, selection.reduction
    design, values = stored.design, without_jumps(selection)
    values = (values + design.centre + mean_paths(design.mean_term, values.shape))[:, chosen]
    known = stored.inputs.known.values[:, ~design.known.is_clock]
    groups = (
        pd.DataFrame(reduction.members, columns=selection.labels["row"]) if isinstance(reduction, GroupMeans) else None
    )
    with connected(None) as client:
        return changes_table(stored.panel.iloc[:, chosen], values, known, as_tasks(client), groups)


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
