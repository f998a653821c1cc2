"""A block's design and inputs as a store's arrays, and back: whole, or the part that a few rows need."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from tvchol.base.labels import pieces
from tvchol.base.settings import Settings
from tvchol.base.spread import GROUP
from tvchol.design.dated import Dated
from tvchol.design.design import STORED, Design
from tvchol.design.jumps import Jumps
from tvchol.design.row import RowData, ties
from tvchol.design.settled import Settled
from tvchol.model import Model
from tvchol.panel.schedule import Schedule
from tvchol.store.variables import ANOMALY, CONSTANTS, LOG_SCALE, PANEL
from tvchol.terms.drivers import Driving, Indices
from tvchol.terms.kind import Task, stored_name, used
from tvchol.terms.lags import Innovations, Recent, candidate_values

_JUMPS = "unshared_jump", "extreme_jump", "jump_size"
_VERSIONS = "constant_data/clock_version"
_FIELDS = {f"constant_data/{stored_name(entry)}": entry.name for entry in STORED}
_MOST_MEMBERS = 64  # of a row, up to which their covariances take far less room than a wide panel's


class Constants(Protocol):
    @property
    def settings(self) -> Settings: ...
    @property
    def model(self) -> Model: ...
    @property
    def sizes(self) -> dict[str, int]: ...
    def has(self, path: str) -> bool: ...
    def constant(self, path: str, /, **where: Any) -> NDArray: ...
    def each(self, request: Callable[[Any], Any], items: list[Any]) -> list[Any]: ...


class Part(NamedTuple):
    """All that some rows of one ordering need. It does not grow with the other series."""

    design: Design
    tasks: list[Task]  # the rows' places in that design
    data: list[RowData]
    path_weights: list[NDArray]


class Ending(NamedTuple):
    """What the fitted dates leave for the next."""

    indices: list[Indices]  # by ordering
    recent: Recent
    sizes: NDArray  # as in `Jumps`
    largest: NDArray  # (N,) squared innovation


def path_arrays(design: Design, weights: list[NDArray], paths: int = 0) -> dict[str, NDArray]:
    """From each task's path weights, with room for so many `paths`."""
    shape, counts = design.slots.position.shape, np.array([1 + len(each) for each in weights], np.int32)
    table = np.zeros((len(weights), max(paths, counts.max()), weights[0].shape[1] + 1), np.float32)
    for line, each in zip(table, weights, strict=True):
        line[1 : 1 + len(each), :-1] = each
    return {
        "constant_data/path_weight": table.reshape(*shape, *table.shape[1:]),
        "constant_data/path_count": counts.reshape(shape),
        "constant_data/sweep_size": np.stack(design.sweep_sizes(), axis=-1).astype(np.int32),
    }


def field_arrays(variables: Mapping[str, NDArray]) -> dict[str, NDArray]:
    """Some fields of a design, by their paths."""
    return {path: variables[name] for path, name in _FIELDS.items() if name in variables}


def jump_arrays(jumps: Jumps) -> dict[str, NDArray]:
    return {f"inputs/{name}": values for name, values in zip((*_JUMPS, "last_size"), jumps, strict=True)}


def for_each_chain(path: str, values: NDArray, settings: Settings) -> NDArray:
    return values.repeat(settings.chains, axis=0) if "chain" in CONSTANTS[path].dims else values


def _by_ordering(settled: Settled, model: Model) -> Iterator[tuple[str, NDArray]]:
    design, power = settled.block.design, model.common_power * model.common_scale
    shape = design.slots.position.shape
    yield from path_arrays(design, settled.path_weights).items()
    yield "constant_data/common_scale", np.array([each.indices.common for each in settled.driving]) ** power
    if design.slots.pilot_covariance.size and shape[1] > GROUP and design.slots.width < _MOST_MEMBERS:
        blocks = np.zeros((*shape, design.slots.width + 1, design.slots.width + 1))
        for task in design.tasks():
            block = design.slots.block(task)
            blocks[task][: len(block), : len(block)] = block
        yield "inputs/member_covariance", blocks


def design_arrays(settled: Settled, model: Model, settings: Settings) -> Iterator[tuple[str, NDArray]]:
    """By path. Those that are empty, or sparse and all zero, are left out."""
    dated, driving, variables = settled.block.inputs, settled.driving, settled.block.design.variables()
    steps = [[np.concatenate([path, [after]]) for path, after in zip(*each[:2], strict=True)] for each in driving]
    inputs = {
        "innovation": dated.values,
        "is_seen": dated.seen,
        "lag_mean": dated.lagged.mean,
        "gap_variance": dated.lagged.gap_variance,
        "candidate_value": dated.lagged.predictors,
        "last_lags": np.array(dated.lagged.recent),
        "score": dated.scores,
        "measured_score": dated.measured,
        "feature_value": dated.known.values,
        "shared_index": np.array([np.column_stack(each[:-1]) for each in steps]),
        "own_index": np.array([each[-1] for each in steps]),
        "driver_mean": np.array([each.prior_mean for each in driving]),
    }
    arrays = field_arrays(variables) | jump_arrays(dated.jumps) | dict(_by_ordering(settled, model))
    arrays |= {f"inputs/{name}": values for name, values in inputs.items()}
    arrays |= {LOG_SCALE: dated.log_scale, _VERSIONS: dated.clock_versions}
    arrays["constant_data/score_noise"] = settled.score_noise
    arrays["constant_data/is_stranger"] = np.zeros(0) if settled.strangers is None else settled.strangers
    for path, values in arrays.items():
        if values.any() if CONSTANTS[path].is_sparse else values.size:
            yield path, for_each_chain(path, values, settings)


def first_chains(settings: Settings) -> NDArray:
    return settings.chains * np.arange(settings.orderings)


def _several(block: Constants, wanted: dict[str, dict[str, Any]]) -> dict[str, NDArray]:
    """A part of each of these arrays. On a server they are read side by side."""
    return dict(zip(wanted, block.each(lambda path: block.constant(path, **wanted[path]), list(wanted)), strict=True))


def _if_there(block: Constants, path: str, **where: Any) -> NDArray:
    return block.constant(path, **where) if block.has(path) else np.zeros((0,) * len(CONSTANTS[path].dims), np.float32)


def _inputs(block: Constants, **wanted: dict[str, Any]) -> dict[str, NDArray]:
    found = _several(block, {f"inputs/{name}": where for name, where in wanted.items()})
    return dict(zip(wanted, found.values(), strict=True))


def read_design(block: Constants) -> Design:
    found = _several(block, {path: {"chain": first_chains(block.settings)} for path in _FIELDS if block.has(path)})
    return Design.of({_FIELDS[path]: values for path, values in found.items()})


def read_candidates(block: Constants, numbers: NDArray) -> NDArray:
    """(T, n) these candidates of the lags, which ascend. Tiles cannot write them, so they follow from the anomalies."""
    if not (block.has(ANOMALY) and len(numbers)):
        return block.constant("inputs/candidate_value", candidate=numbers)
    lag, series = np.divmod(numbers[numbers > 0] - 1, block.sizes["row"])
    is_lag, exog = lag < block.model.lag_count, block.constant("observed_data/exog")
    rows, places = np.unique(series[is_lag], return_inverse=True)
    anomalies, mean = (block.constant(path, row=rows) for path in (ANOMALY, "inputs/lag_mean"))
    filled, starts = np.where(np.isnan(anomalies), mean, anomalies), block.constant("observed_data/run_start") > 0
    outside = numbers[numbers > 0][~is_lag] - 1 - block.model.lag_count * block.sizes["row"]
    ones = np.ones((len(filled), np.sum(numbers == 0)))
    return np.hstack(
        [ones, candidate_values(filled, places, 1 + lag[is_lag], starts), (exog - exog.mean(axis=0))[:, outside]]
    )


def read_innovations(block: Constants, rows: NDArray) -> NDArray:
    """(T, rows) of a panel that was designed in tiles, in the user's units."""
    values = block.constant(ANOMALY, row=rows)
    if not block.has("inputs/lag_mean"):
        return values
    return np.where(
        block.constant("inputs/is_seen", row=rows), values - block.constant("inputs/lag_mean", row=rows), np.nan
    )


def read_inputs(block: Constants, schedule: Schedule) -> Dated:
    names = (path.removeprefix("inputs/") for path, entry in CONSTANTS.items() if path.startswith("inputs/"))
    found = _inputs(
        block, **{name: {} for name in names if "index" not in name and name not in ("member_covariance", "anomaly")}
    )
    if block.has(ANOMALY):
        found["candidate_value"] = read_candidates(block, np.arange(block.sizes.get("candidate", 0)))
    return Dated(
        values=found["innovation"],
        lagged=Innovations(
            found["candidate_value"],
            found["lag_mean"],
            found["gap_variance"],
            Recent(*found["last_lags"].reshape(2, -1, block.sizes["row"])),
        ),
        scores=found["score"],
        measured=found["measured_score"],
        seen=found["is_seen"],
        jumps=Jumps._make([*(found[name] for name in _JUMPS), found["last_size"]]),
        known=schedule._replace(values=found["feature_value"]),
        log_scale=_if_there(block, LOG_SCALE),
        clock_versions=_if_there(block, _VERSIONS),
    )


def _indices(shared: NDArray, own: NDArray, steps: slice | int) -> Indices:
    return Indices._make([*(np.array(each[steps]) for each in shared.T), own[steps]])


def read_driving(block: Constants) -> list[Driving]:
    found = _inputs(block, shared_index={}, own_index={}, driver_mean={})
    return [
        Driving(_indices(shared, own, slice(-1)), _indices(shared, own, -1), mean)
        for shared, own, mean in zip(*found.values(), strict=True)
    ]


def read_indices(block: Constants, ordering: int, rows: NDArray, steps: slice) -> Indices:
    where = {"task_ordering": slice(ordering, ordering + 1), "step": steps}
    found = _inputs(block, shared_index=where, own_index=where | {"row": rows})
    return _indices(found["shared_index"][0], found["own_index"][0], slice(None))


def read_ending(block: Constants) -> Ending:
    """A few series at a time."""
    rows, found = np.arange(block.sizes["row"]), _inputs(block, last_lags={}, last_size={})
    last = (read_indices(block, at, rows, slice(-1, None)) for at in range(block.settings.orderings))
    parts = (block.constant("inputs/innovation", row=rows[part]) for part in pieces(len(rows), 4 * GROUP))
    largest = np.concatenate([np.nanmax(values**2, axis=0) for values in parts])
    recent = found["last_lags"].reshape(2, -1, len(rows))
    return Ending(
        [Indices(*(np.array(path[0]) for path in each)) for each in last], Recent(*recent), found["last_size"], largest
    )


def _narrow_design(block: Constants, chain: NDArray, rows: NDArray) -> tuple[Design, NDArray]:
    """Of the rows and their regressors, whose positions come with it. Of the regressors it has the scales alone."""
    whole = "constant_data/scale", "constant_data/move_weight", "constant_data/pilot_covariance"
    wanted = {path: {"chain": chain, "row": rows} for path in _FIELDS if block.has(path) and path not in whole}
    found = {_FIELDS[path]: values for path, values in _several(block, wanted).items()}
    if has_blocks := block.has("inputs/member_covariance"):
        found["pilot_block"] = block.constant("inputs/member_covariance", chain=chain, row=rows)
    moves = block.constant(whole[1]) if block.has(whole[1]) else np.zeros((rows[-1] + 1, 0))
    widest = [np.count_nonzero(moves, axis=1).argmax()] * bool(moves.size)  # which sets every row's places for moves
    members = np.unique(np.concatenate([rows, used(found["regressor"]), np.array(widest, int)]))
    for entry in (entry for entry in STORED if entry.name in found and "row" in entry.metadata["dims"]):
        axis, values = entry.metadata["dims"].index("row"), found[entry.name]
        found[entry.name] = np.zeros((*values.shape[:axis], len(members), *values.shape[axis + 1 :]), values.dtype)
        found[entry.name][(slice(None),) * axis + (members.searchsorted(rows),)] = values
    for name in found.keys() & {"regressor", "basket_row"}:
        found[name] = np.where(np.isin(found[name], members), members.searchsorted(found[name]), -1)
    found |= {"scale": block.constant(whole[0])[members]} | ({"move_weight": moves[members]} if moves.size else {})
    if block.has(whole[2]) and not has_blocks:
        found["pilot_covariance"] = block.constant(whole[2], row=members)[:, members]
    return Design.of(found), members


def read_part(block: Constants, ordering: int, rows: NDArray) -> Part:
    """`rows` ascend."""
    chain, of_rows = first_chains(block.settings)[[ordering]], {"row": rows, "task_ordering": np.array([ordering])}
    design, members = _narrow_design(block, chain, rows)
    tasks = [Task(0, row) for row in members.searchsorted(rows).tolist()]
    candidates = np.unique(np.concatenate([design.predictors(task.row) for task in tasks]))
    wanted = dict.fromkeys(("lag_mean", "shared_index", "own_index", "driver_mean", "score", "feature_value"), of_rows)
    wanted |= {name: {"row": members} for name in ("innovation", "unshared_jump")}
    found = _inputs(block, **wanted) | {"candidate_value": read_candidates(block, candidates)}
    others = {
        path: {"chain": chain, "row": rows} for path in (PANEL, "constant_data/path_weight", "constant_data/path_count")
    }
    raw, (weights,), (counts,) = _several(block, others).values()
    cleaned, data = found["innovation"] - found["unshared_jump"], []
    log_scale, versions = _if_there(block, LOG_SCALE, row=members), _if_there(block, _VERSIONS)
    for at, task in enumerate(tasks):
        columns = {
            design.slots.DIM: cleaned[:, design.regressors(*task)],
            design.lags.DIM: found["candidate_value"][:, candidates.searchsorted(design.predictors(task.row))],
            design.factors.DIM: found["score"],
        }
        data.append(
            RowData(
                values=found["innovation"][:, task.row].copy(),
                mean=found["lag_mean"][:, at].copy(),
                columns=columns,
                indices=_indices(found["shared_index"][0], found["own_index"][0][:, [at]], slice(-1)),
                driver_mean=found["driver_mean"][0],
                features=found["feature_value"],
                tied=ties(raw[:, at]),
                log_scale=log_scale[:, [task.row, *design.regressors(*task)] if log_scale.size else []],
                clock_versions=versions,
            )
        )
    return Part(design, tasks, data, [each[1:count, :-1] for each, count in zip(weights, counts, strict=True)])
