"""Compiling the kernels before they are needed. Numba compiles one at a time, so each set gets a process."""

import os
import subprocess
import sys
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np

from tvchol.compiled.cache import is_writable
from tvchol.compiled.jit import entry_point, is_cached
from tvchol.compiled.streams import new_streams
from tvchol.design import substitution
from tvchol.design.form import Form, graph_of
from tvchol.engine.dispatch import local_threads
from tvchol.model import Model
from tvchol.pilot.recursions import capped_averages, state_chances
from tvchol.predict.filter import particles
from tvchol.predict.filter.cloud import Cloud, ErrorParameters, Latents, Rules, TermParameters
from tvchol.results.accumulate import add_moments, gather
from tvchol.sampler.by_date import Movement
from tvchol.sampler.chains import Chains, advance
from tvchol.sampler.start import Regression
from tvchol.store.draws import expand

COMPILING = "Compiling for this CPU, once: half a minute on a recent one, and up to two on an old one."


def _sampler() -> None:
    Chains(Regression.plain(np.ones(2), np.ones((1, 2)), np.ones(2)), Model(), 1, np.random.SeedSequence(0)).tune(1)


def _results() -> None:
    matrix, single = np.ones((2, 2)), np.ones((1, 1, 1, 1), np.float32)
    Movement(single, np.zeros(1), np.zeros((1, 1)), single, single[0], np.arange(1)).distances(
        single.astype(np.float16)
    )
    graph, rows = graph_of(np.array([[-1], [0]]), np.arange(2)), np.arange(2)
    for precision in (np.float32, float):
        form = Form.plain(graph, np.zeros((1, 2, 1), precision), matrix[:1])
        form.block(rows)
        form.spread(matrix)
        form.variances(rows)
    substitution.normalise(matrix[None].copy(), 1.0)
    expand(single, single, single, np.arange(1), np.zeros((2, 1, 1), int), single[0].copy())
    capped_averages(matrix, matrix[0], 0.5, 1, (0, 0))
    state_chances(matrix, matrix)
    add_moments(matrix, matrix[0], matrix.copy())
    gather(matrix, rows, matrix.copy(), 0)


def _filter() -> None:
    """For arrays of the right ranks."""
    line, matrix, cube = (np.ones((2,) * rank) for rank in (1, 2, 3))

    def of(kind: Any, array: Any) -> Any:
        return kind._make([array] * len(kind._fields))

    rules = Rules(
        of(TermParameters, matrix), of(ErrorParameters, matrix), matrix, line, matrix, 0.0, 0.0, 0.0, 0.0, True
    )
    streams = new_streams(np.random.SeedSequence(0).spawn(4))
    cloud = Cloud(of(TermParameters, cube), of(ErrorParameters, cube), of(Latents, cube), matrix, line, matrix, streams)
    seen = particles.Observations(line, matrix, matrix, line, np.arange(2), cube)
    out = particles.RowForecast(matrix, cube.astype(np.float32), *[line] * 6)
    entry_point(particles.filter_dates, rules, cloud, seen, out)
    graph = graph_of(np.array([[-1], [0]]), np.arange(2))
    entry_point(substitution.add_slope_variance, matrix, np.arange(2), matrix, graph, np.ones((2,) * 4, np.float32))


# Each set of kernels, with the one that it compiles last. No two sets share one, as they would race for its file.
_SETS: dict[str, tuple[Callable[[], None], Any]] = {
    "sampler": (_sampler, advance),
    "results": (_results, gather),
    "filter": (_filter, substitution.add_slope_variance),
}
FOR_A_FIT, ALL = ("sampler", "results"), tuple(_SETS)


def _helper() -> tuple[list[str], dict[str, str]]:
    """A process's command and environment. It imports what this one does, but no script of the working folder."""
    folders = [folder for folder in sys.path if os.path.realpath(folder) != os.path.realpath(".")]
    path = os.pathsep.join([*folders, str(Path(__file__).parents[2])])
    return [sys.executable, "-P", "-m", __name__], os.environ | {"PYTHONPATH": path}


def compile_kernels(names: tuple[str, ...], tell: Callable[[str], None] = print) -> bool:
    """Whether any were not cached. The first set is compiled here, where Ctrl-C can interrupt it."""
    if not (missing := [name for name in names if not is_cached(_SETS[name][1])]):
        return False
    tell(COMPILING)
    options: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
    command, options["env"] = _helper()
    spare = min(local_threads(), len(missing)) - 1 if is_writable() and not getattr(sys, "frozen", False) else 0
    with ExitStack() as stack:
        others = []
        for at in range(spare):
            with suppress(OSError):  # whatever another process does not do is done below
                others.append(stack.enter_context(subprocess.Popen([*command, *missing[1 + at :: spare]], **options)))
                stack.callback(others[-1].kill)
        _SETS[missing[0]][0]()
        for process in others:
            process.wait()
    for name in missing[1:]:
        _SETS[name][0]()
    return True


if __name__ == "__main__":
    for wanted in sys.argv[1:]:
        _SETS[wanted][0]()
