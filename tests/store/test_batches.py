"""A task samples a batch of rows from their own part of the store, and writes their files once."""

import re
from collections import Counter
from contextlib import nullcontext

import dask
import numpy as np
import pytest
from support import assert_same_draws, factor_returns, files, returns, short_fit

import tvchol
from tvchol import Model, TvcholError
from tvchol.base.spread import GROUP
from tvchol.cli.main import main
from tvchol.design.row import Row, RowData
from tvchol.stages import task
from tvchol.store import layout
from tvchol.store.location import Location
from tvchol.terms.kind import Task

DATA, MODEL = factor_returns(60, 7)[0], Model(factors=2)


@pytest.fixture
def in_batches(monkeypatch):
    """Of three rows, so that the last is not full."""
    monkeypatch.setattr(layout, "_LEAST_BATCHES", 1)
    monkeypatch.setattr(layout, "_MOST_BATCH_ROWS", 3)


@pytest.fixture(scope="module")
def expected():
    return fit(None)


def fit(store, **options):
    return short_fit(DATA, store, model=MODEL, orderings=2, **options)


@pytest.mark.slow
def test_batches_change_no_draw_and_each_file_is_written_once(tmp_path, expected, in_batches, monkeypatch):
    write, written = Location.write, Counter()
    monkeypatch.setattr(Location, "write", lambda *given: written.update(list(given[1])) or write(*given))
    assert_same_draws(fit(tmp_path), expected)
    assert [count for key, count in written.items() if key.startswith("posterior/movement/c")] == [1] * 6
    assert not list(tmp_path.glob("tvchol.*")) and main(["verify", str(tmp_path)]) == 0


@pytest.mark.slow(but="posterior/movement/c/1/0/0/1/0")
@pytest.mark.parametrize(
    "key", ["posterior/movement/c/1/0/0/1/0", "posterior/error_parameter/c/0/0/1/0", "sample_stats/rhat/c/0/0"]
)
def test_a_lost_file_names_all_its_rows_and_the_call_mends_it(tmp_path, expected, in_batches, key):
    fit(tmp_path)
    (tmp_path / key).unlink()
    with pytest.raises(TvcholError, match=r"--redo \w,\w") as caught:
        tvchol.open(tmp_path).tree.load()
    assert_same_draws(fit(tmp_path, redo=re.search(r"--redo ([\w,]+)", str(caught.value))[1].split(",")), expected)
    assert main(["verify", str(tmp_path)]) == 0


@pytest.mark.slow
def test_a_row_that_fails_or_is_redone_leaves_the_rest_of_its_batch(tmp_path, expected, in_batches, monkeypatch):
    sample, calls = task._sample, []

    def fail_once(*arguments):
        calls.append(1)
        if len(calls) == 2:
            raise OSError("planted")
        return sample(*arguments)

    monkeypatch.setattr(task, "_sample", fail_once)
    with dask.config.set(num_workers=1), pytest.raises(TvcholError, match="planted"):
        fit(tmp_path)
    assert_same_draws(fit(tmp_path), expected)
    assert len(calls) == 2 * 9 + 1
    assert_same_draws(fit(tmp_path, redo=["e"]), expected)
    assert len(calls) == 2 * 9 + 3


@pytest.mark.slow(but="lags")
@pytest.mark.filterwarnings("ignore::tvchol.TvcholWarning")
@pytest.mark.parametrize("model", [Model(factors=0, lags=1), Model(factors=1, cycles=[5])], ids=["lags", "factors"])
def test_a_rows_own_part_gives_the_regression_of_the_whole_design(model):
    stored = short_fit(returns(70, GROUP + 3), model=model, tune=1, draws=1, dates="latest")._stored
    rows, seed = np.array([0, 77, GROUP + 2]), np.random.SeedSequence(0)
    part = stored.part(0, rows)
    assert len(part.design.scale) < 60
    for row, narrow, data in zip(rows, part.tasks, part.data, strict=True):
        whole = RowData.of(stored.design, Task(0, row), stored.inputs, stored.driving[0], stored.panel.to_numpy())
        wanted = Row(stored.design, model, Task(0, row)).regression(whole, seed)
        np.testing.assert_equal(tuple(Row(part.design, model, narrow).regression(data, seed)), tuple(wanted))


@pytest.mark.slow(but="0")
@pytest.mark.parametrize("factors", [0, 2])
def test_few_files_a_row_and_requests_that_do_not_grow(tmp_path, monkeypatch, capsys, factors):
    read, requests = Location.read, []
    for series in (6, 70):
        store = tmp_path / str(series)
        short_fit(returns(40, series), store, model=Model(factors=factors), tune=2, progress=True)
        requests.append([])
        with monkeypatch.context() as patch:
            patch.setattr(Location, "read", lambda *arguments: requests[-1].append(arguments[1]) or read(*arguments))
            tvchol.open(store).diagnostics()
    planned = int(re.findall(r"about (\d+) files", capsys.readouterr().err)[-1])
    assert planned == pytest.approx(len(files(store)), rel=0.1) and len(files(store)) < 10 * series + 300
    assert np.ptp(list(map(len, requests))) <= 4 and not any("observed_data/data" in key for key in requests[-1])


@pytest.mark.slow(but="disk")
@pytest.mark.parametrize("kind", ["disk", "url"])
def test_a_driver_that_was_overtaken_stops_early_and_spoils_nothing(tmp_path, expected, monkeypatch, kind):
    store, sample, rows = tmp_path if kind == "disk" else f"memory://{tmp_path}", task._sample, []
    monkeypatch.setattr("tvchol.store.lease._lock", lambda _: nullcontext())
    monkeypatch.setattr("tvchol.store.lease._HANDOVER_SECONDS", 0)

    def overtaken(*arguments):
        if not rows:
            with monkeypatch.context() as patch:
                patch.setattr(task, "_sample", sample)
                fit(store, overwrite=True)
        rows.append(1)
        return sample(*arguments)

    monkeypatch.setattr(task, "_sample", overtaken)
    with dask.config.set(num_workers=1), pytest.raises(TvcholError, match="another took it over"):
        short_fit(100 * DATA, store, model=MODEL, orderings=2)
    assert len(rows) == 1
    assert_same_draws(tvchol.open(store), expected)
