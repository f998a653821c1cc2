"""A task of the rows' stage: sample a batch of rows from their own part of the store, and write their files once."""

import threading
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tvchol.base.version import __version__
from tvchol.design.paths import column_units
from tvchol.design.row import Row, RowData
from tvchol.engine.cluster import cancellation_check
from tvchol.errors import TvcholError
from tvchol.sampler import run_length
from tvchol.sampler.chains import Chains
from tvchol.sampler.record import Draws
from tvchol.stages.placing import check_worker
from tvchol.store import draws
from tvchol.store.constants import Part
from tvchol.store.location import Location
from tvchol.store.read import Store, Stored
from tvchol.store.variables import MOVEMENT
from tvchol.store.write import Shards, Writer
from tvchol.terms.slots import Slots

Statistics = dict[str, float]
_MOST_DOUBT = 0.7  # in the log of a variance


@dataclass(frozen=True, repr=False)
class RowsJob:
    """What all the tasks share. It holds no data."""

    store: Store
    writer: Writer
    kept: NDArray
    version: str = __version__
    # These two reach only tasks that run in the driver's own threads.
    stop: threading.Event | None = None
    on_sweeps: Callable[[tuple[int, int, int], int], None] | None = None


class Batch(NamedTuple):
    block: int
    ordering: int
    number: int
    most_thin: Mapping[int, float]  # of each row that its files hold
    wanted: list[int]  # those of them to sample
    part: Part | None = None  # if the store is in a driver's memory that the task cannot reach


class Sampled(NamedTuple):
    rows: dict[int, Statistics | TvcholError]
    files: dict[str, bytes] | None  # if the task could not write them


class RowSink(NamedTuple):
    """Where one row's sweeps are counted, and its results go."""

    ordering: int  # of the fit; the row's own design holds that one alone
    on_sweeps: Callable[[int], None]
    add: Callable[[dict[str, NDArray], int], None]


def _sample(
    job: RowsJob, stored: Stored, row: Row, data: RowData, weights: NDArray, most_thin: float, sink: RowSink
) -> Statistics:
    started, settings, seed = time.perf_counter(), stored.settings, stored.header.seed
    key = sink.ordering, int(row.design.slots.position[row.task])
    regression = row.regression(data, np.random.SeedSequence([3, seed], spawn_key=key))
    seeds, dates = np.random.SeedSequence(seed, spawn_key=key), np.append(job.kept, len(data.values) - 1)
    chains = Chains(regression, row.model, settings.chains, seeds, dates=dates, on_sweeps=sink.on_sweeps)
    projection = draws.projection_on(weights, column_units(row.design, row.task))

    generator, spread = np.random.default_rng([5, seed, *key]), min(row.level_doubt(len(data.values)), _MOST_DOUBT)
    doubt = generator.lognormal(-(spread**2) / 2, spread, (settings.chains, settings.draws * bool(row.carry), 1))

    def write(block: Draws, number: int) -> None:
        named = row.named(block, data, first := number * stored.block_draws)
        if row.carry:
            named["variance"] *= doubt[:, first : first + stored.block_draws]
        values = draws.stored_draws(named, projection, 0, row.terms.place)
        values[MOVEMENT] = row.movement(block, data, dates, first, projection)
        if (number + 1) * stored.block_draws >= settings.draws:
            values |= draws.stored_means(row.means(chains, data.features), projection)
        sink.add(values, number)

    used = regression.inverse_scale > 0
    statistics = run_length.run(chains, settings, stored.block_draws, write, most_thin=most_thin)
    has_gap = np.isnan(data.columns[Slots.DIM]).any(axis=1)
    statistics |= {"dates_used": int(used.sum()), "dates_filled": int(np.sum(used & has_gap))}
    return {name: float(value) for name, value in statistics.items()} | {"seconds": time.perf_counter() - started}


def _rows(job: RowsJob, batch: Batch) -> Iterator[tuple[int, Statistics | TvcholError]]:
    stored = job.store.blocks[batch.block]
    shards, wanted = Shards(job.store, stored.prefix, batch.ordering, batch.number), batch.wanted
    is_unwanted = cancellation_check() if job.stop is None else job.stop.is_set

    def on_sweeps(row: int, count: int) -> None:
        if is_unwanted():
            raise TvcholError("The run was stopped.")
        if job.on_sweeps is not None:
            job.on_sweeps((batch.block, batch.ordering, row), count)

    def add(row: int, values: dict[str, NDArray], block: int) -> None:
        shards.add(row, values, block)
        if block < shards.last_block:  # such a row has files of its own
            job.writer.write(shards.files())

    try:
        shards.keep(row for row in shards.rows if row not in wanted)
    except ValueError:  # their files are damaged, so they are sampled again as they were
        shards.files()
        wanted = list(shards.rows)
    part = batch.part or stored.part(batch.ordering, np.array(wanted))
    for row, task, data, weights in zip(wanted, part.tasks, part.data, part.path_weights, strict=True):
        sink = RowSink(batch.ordering, partial(on_sweeps, row), partial(add, row))
        try:
            yield (
                row,
                _sample(job, stored, Row(part.design, stored.model, task), data, weights, batch.most_thin[row], sink),
            )
        except TvcholError:
            raise
        except Exception as error:  # Dask logs what a task raises, so the cause is passed on without credentials
            yield row, TvcholError(job.writer.location.describe(error))
    if files := shards.files():
        job.writer.write(files)


def sample_rows(job: RowsJob, batch: Batch) -> Sampled:
    if job.stop is None:
        check_worker(job.writer, job.version)
    if batch.part is None:
        return Sampled(dict(_rows(job, batch)), None)
    apart = Writer(Location(), "", job.writer.identity)
    return Sampled(dict(_rows(replace(job, writer=apart), batch)), apart.location.memory)
