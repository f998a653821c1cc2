"""The plan, and memory that does not grow with the store. NumPy reports its arrays to tracemalloc."""

import errno
import pickle
import re
import tracemalloc
from dataclasses import replace
from types import SimpleNamespace

import dask
import numpy as np
import pytest
import xarray as xr
from support import PLAIN, assert_same_draws, files, local_cluster, returns, run_python, short_fit

import tvchol
from tvchol import Model, TvcholError
from tvchol.results import blocks, export, lazy
from tvchol.stages import plan
from tvchol.store import layout
from tvchol.store.location import Location


def peak_bytes(call):
    with dask.config.set(num_workers=1):
        tracemalloc.start()
        try:
            call()
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()


def uncompressed_bytes(folder):
    """Of a store's files, with each chunk of draws at its full size."""
    store, total = tvchol.open(next(folder.rglob("posterior")).parent)._stored, sum(map(len, files(folder).values()))
    for place in (cut := store.draw_cut).places():
        held = filter(None, store.store.stored_chunks(cut, place, range(cut.chunks_in_file)))
        total += sum(cut.chunk_bytes - len(chunk) for chunk in held)
    return total


def test_a_dry_run_writes_nothing_and_foresees_the_stores_size(tmp_path, capsys):
    data = returns(640, 6)
    assert short_fit(data, tmp_path / "fit", model=PLAIN, draws=50, dry_run=True) is None
    said = capsys.readouterr().err
    assert "6 tasks" in said and "Memory per worker" in said and "Time: roughly" in said
    assert not list(tmp_path.iterdir())
    short_fit(data, tmp_path / "fit", model=PLAIN, draws=50)
    planned = 1e6 * float(re.search(r"Store: at most ([\d.]+) MB", said)[1])
    assert planned == pytest.approx(uncompressed_bytes(tmp_path), rel=0.05)


@pytest.mark.parametrize(("store", "cause"), [("fit", "the disk under"), (None, "of memory")])
def test_a_run_that_cannot_fit_is_refused(tmp_path, store, cause):
    with pytest.raises(TvcholError, match=f"{cause}.*draws.*dates.*max_regressors"):
        short_fit(returns(), store and tmp_path / store, draws=10**12)
    assert not list(tmp_path.iterdir())


def test_a_worker_with_too_little_memory_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(plan, "local_memory", lambda: 1e8)
    with pytest.raises(TvcholError, match=r"A worker needs about .* and has 100\.0 MB"):
        short_fit(returns(), tmp_path)


def test_a_worker_is_refused_if_its_own_settings_would_pause_it(fitted):
    with local_cluster(1, processes=False, set_as_default=False) as client:
        (worker,) = client.cluster.workers.values()
        needed = plan.make_plan([fitted._stored.layout(150)], None, client, False).worker_bytes
        client.run(lambda dask_worker: dask_worker.periodic_callbacks["memory_monitor"].stop())
        worker.memory_manager.memory_limit = needed / 0.5
        worker.memory_manager.memory_pause_fraction = 0.51
        plan.check_plan(plan.make_plan([fitted._stored.layout(150)], None, client, False), Location(), None)
        worker.memory_manager.memory_pause_fraction = 0.49
        with pytest.raises(TvcholError, match="A worker needs about"):
            plan.check_plan(plan.make_plan([fitted._stored.layout(150)], None, client, False), Location(), None)


@pytest.mark.parametrize(("free", "code"), [(0, errno.ENOSPC), (10**12, errno.EDQUOT)])
def test_a_fit_is_not_overwritten_by_one_that_has_no_room(tmp_path, monkeypatch, free, code):
    def refuse(*_):
        raise OSError(code, "no room")

    short_fit(returns(), tmp_path)
    before = files(tmp_path)
    monkeypatch.setattr("os.posix_fallocate", refuse)
    monkeypatch.setattr("shutil.disk_usage", lambda _: SimpleNamespace(free=free))
    with pytest.raises(TvcholError, match=r"the disk under .* untouched"):
        short_fit(returns(), tmp_path, draws=16, overwrite=True)
    assert files(tmp_path) == before


def test_a_task_is_sent_no_data(tmp_path, monkeypatch):
    def measure(function, job, batches, client, on_result, stop, sent):
        job = replace(job, stop=None, on_sweeps=None)
        raise TvcholError(len(pickle.dumps(job)), max(len(pickle.dumps(sent(batch))) for batch in batches))

    monkeypatch.setattr("tvchol.stages.rows.run_tasks", measure)
    with pytest.raises(TvcholError) as sizes:
        short_fit(returns(600, 60), tmp_path, dates="latest", model=Model(factors=1))
    assert max(sizes.value.args) < 600 * 8  # less than one series


def test_dates_limits_the_draws_and_nothing_else():
    data = returns()
    every, some = short_fit(data), short_fit(data, dates="ME")
    assert list(some.covariance().indexes["time"].strftime("%m-%d")) == ["01-31", "02-28", "03-31", "04-21"]
    np.testing.assert_array_equal(some.covariance(), every.covariance(some.covariance()["time"]))
    np.testing.assert_array_equal(some.inclusion(), every.inclusion())
    assert short_fit(data, dates=50).forecast(2).equals(every.forecast(2))
    with pytest.raises(TvcholError, match="none of the 4 dates with stored draws"):
        some.covariance("2020-01-02")


def test_the_size_of_blocks_changes_no_result(monkeypatch):
    whole = short_fit(returns(), draws=10)
    monkeypatch.setattr(layout, "_MOST_BLOCK_DRAWS", 3)
    monkeypatch.setattr(lazy, "BLOCK_BYTES", 600)
    pieces = short_fit(returns(), draws=10)
    assert_same_draws(pieces, whole)
    assert pieces.diagnostics().equals(whole.diagnostics())
    dates = slice("2020-03-25", "2020-04-05")
    np.testing.assert_array_equal(pieces.covariance(dates), whole.covariance(dates))


@pytest.mark.slow
def test_memory_does_not_grow_with_the_store(tmp_path, monkeypatch):
    data = returns(1000, 6)
    short_fit(returns()).summary().compute()  # load the kernels
    monkeypatch.setattr("tvchol.sampler.run_length._HELD_BYTES", 1e5)
    few, many = (
        peak_bytes(lambda draws=draws: short_fit(data, tmp_path / str(draws), draws=draws, thin=1))
        for draws in (200, 800)
    )
    assert many < 1.3 * few

    monkeypatch.setattr(lazy, "READ_BYTES", 8e6)
    monkeypatch.setattr(export, "_BATCH_LINES", 5000)
    fit = short_fit(data, tmp_path / "800", draws=800, thin=1)
    size = fit.posterior["beta"].nbytes + fit.posterior["variance"].nbytes
    assert peak_bytes(lambda: export.write_table(fit.summary(), tmp_path / "bands.parquet")) < size / 4
    assert peak_bytes(fit.diagnostics) < size / 100


def test_the_plan_counts_the_padding_of_shards(tmp_path, capsys):
    short_fit(returns(65, 12), tmp_path, model=PLAIN, chains=4, draws=101, thin=1, progress=True)
    planned = 1e6 * float(re.search(r"Store: at most ([\d.]+) MB", capsys.readouterr().err)[1])
    assert planned == pytest.approx(uncompressed_bytes(tmp_path), rel=0.03)


def test_a_limit_on_the_address_space_counts():
    code = """
import psutil, resource
from tvchol.base.limits import local_memory
local_memory()
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 10**8,) * 2)
print(local_memory() - psutil.Process().memory_info().rss)
"""
    assert float(run_python(code)) == pytest.approx(1e8, rel=0.2)


@pytest.mark.parametrize("what", ["covariance", "correlation", "partial_correlation", "coefficients"])
def test_quantiles_in_bands_equal_those_of_whole_matrices(fitted, monkeypatch, what):
    fit = fitted if what == "coefficients" else short_fit(returns(40, 7), model=Model(factors=1), orderings=2)
    chosen = {"time": slice("2020-02-03", "2020-02-05"), "series": list("eabd")}
    exact = np.quantile(getattr(fit, what)(**chosen).values, [0.05, 0.5, 0.95], axis=(0, 1))
    monkeypatch.setattr(blocks, "_SORT_BYTES", 0)
    monkeypatch.setattr(blocks, "_BAND_BYTES", 400)
    bands = fit.summary(what, **chosen)["quantiles"]
    assert sum(str(key[0]).startswith("band") for key in bands.data.dask) > 3
    np.testing.assert_allclose(bands, exact, rtol=1e-6)
    assert what == "coefficients" or (bands.values == bands.values.mT).all()


@pytest.mark.parametrize("time", ["2020-02", "2020-02-03"])
def test_the_quantile_of_draws_is_that_of_the_summary_and_gathers_no_draws(fitted, time):
    draws = fitted.correlation(time)
    loaded = draws.compute()
    for turned in (lambda each: each, lambda each: each.transpose("col", ..., "chain")):
        found = turned(draws).quantile([0.1, 0.9], ("chain", "draw"))
        assert any(str(key[0]).startswith("quantiles") for key in found.data.dask)
        xr.testing.assert_allclose(found, turned(loaded).quantile([0.1, 0.9], ("chain", "draw")))
    for other in ({"dim": "draw"}, {"dim": ("chain", "draw"), "method": "lower"}):
        xr.testing.assert_allclose(draws.quantile(0.3, **other), loaded.quantile(0.3, **other))
    draws[0] = 0
    assert not draws.quantile(0.1, ("chain", "draw")).sel(row="a", col="a").values.any()


def test_the_plans_time_follows_the_timed_sweeps(fitted, monkeypatch):
    made = plan.make_plan([fitted._stored.layout(150)], None, None, False)
    assert "timed sweeps" in plan.time_text(made, fitted.model, None, True)
    minutes = []
    for seconds in (1e-3, 3e-3):
        monkeypatch.setattr(plan, "_unit_seconds", lambda *_, own=seconds: own)
        minutes.append(float(re.search(r"roughly (\d+) min", plan.time_text(made, fitted.model, None, True))[1]))
    assert minutes[1] == pytest.approx(3 * minutes[0], abs=2)
