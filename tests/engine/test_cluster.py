"""What clusters do to a run."""

import fcntl
import os
import pickle
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import dask
import numpy as np
import psutil
import pytest
from distributed import Client, get_task_stream
from evidence.clusters import documented_slurm_cluster
from support import assert_same_draws, free_port, local_cluster, returns, running, short_fit, wait_until

import tvchol
from tvchol import Model, TvcholError, TvcholWarning
from tvchol.base import spread
from tvchol.design import paths, pilots
from tvchol.engine import cluster
from tvchol.engine.dispatch import as_tasks, run_tasks
from tvchol.panel import checks
from tvchol.pilot import cycles
from tvchol.sampler import run_length
from tvchol.stages import rows as sampling
from tvchol.store.lease import LEASE, LOCK, lease
from tvchol.store.location import Location
from tvchol.store.read import Store


@pytest.mark.slow
def test_large_data_reach_the_tasks_without_a_large_graph(client):
    values = np.arange(3e6)
    with warnings.catch_warnings(action="error"):
        found = as_tasks(client)(lambda shared, own: shared.sum() + own.sum(), values, [values, values[:2]])
    assert found == [2 * values.sum(), values.sum() + 1]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tvchol.TvcholWarning")
@pytest.mark.parametrize("model", [Model(factors=1, lags=1), Model(factors=0)])
def test_the_pilot_runs_as_tasks_and_gives_the_same_draws(client, tmp_path, model):
    data = returns(130, 2 * spread.GROUP + 5)
    with get_task_stream(client) as stream:
        fit = short_fit(data, tmp_path, model=model, client=client, tune=2, draws=2, dates="latest")
    names = {task["key"][0].split("-")[0] for task in stream.data}
    assert {"_lead", "_each", "_applied", "_changes", "sample_rows", "_residuals_if_seen"} <= names
    assert sum(task["key"][0].startswith("sample_row") for task in stream.data) < data.shape[1] / 3
    assert not model.factors or {"_links_of", "_rows_on_lags"} <= names
    assert_same_draws(fit, alone := short_fit(data, model=model, tune=2, draws=2, dates="latest"))
    assert fit.check().equals(alone.check())


@pytest.mark.slow
def test_the_driver_leaves_what_is_slow_in_a_wide_panel_to_tasks(monkeypatch):
    threads, slow = {}, {pilots: "fit_factor_model", checks: "_left_by", paths: "column_units", cycles: "_highest"}
    for module, name in slow.items():

        def spy(*arguments, name=name, original=getattr(module, name), **options):  # noqa: B008
            threads.setdefault(name, []).append(threading.current_thread())
            return original(*arguments, **options)

        monkeypatch.setattr(module, name, spy)
    with warnings.catch_warnings(action="ignore"):
        short_fit(returns(110, spread.GROUP + 5), model=Model(factors=1), tune=2, draws=2, dates="latest")
    assert all(threads[name][0] is not threading.main_thread() for name in slow.values())


def test_a_task_gets_only_the_series_that_it_names():
    generator, sent = np.random.default_rng(0), []
    values = generator.normal(size=(5, 3 * spread.GROUP))
    members = [np.array([row, *generator.choice(7, row % 3, replace=False)]) for row in range(values.shape[1])]

    def run(function, shared, items):
        sent.extend(item[0].shape[1] for item in items)
        return spread.in_turn(function, shared, items)

    for found, own in zip(spread.by_members(run, np.copy, values, members), members, strict=True):
        np.testing.assert_array_equal(found, values[:, own])
    assert sent == [spread.GROUP, spread.GROUP + 7, spread.GROUP + 7]


def test_only_a_result_that_needs_the_panel_reads_it(tmp_path):
    expected = short_fit(returns(60, 3), tmp_path, model=Model(factors=1)).covariance().values
    (tmp_path / "observed_data/data/c/0/0").unlink()
    np.testing.assert_array_equal((fit := tvchol.open(tmp_path)).covariance(), expected)
    with pytest.raises(TvcholError, match="damaged"):
        _ = fit.data


def test_an_item_that_fails_takes_no_other_with_it(client):
    results = {}
    run_tasks(lambda _, item: 1 / (item - 5), None, range(20), client, results.__setitem__)
    assert len(results) == 20 and [item for item in results if isinstance(results[item], Exception)] == [5]


@pytest.mark.slow
def test_a_task_outlives_more_workers_than_dask_allows(tmp_path):
    def dies_twice(folder, item):
        if item == 1 and len(os.listdir(folder)) < 2:
            open(os.path.join(folder, str(os.getpid())), "w").close()
            os._exit(1)
        return item

    with dask.config.set({"distributed.scheduler.allowed-failures": 0}), local_cluster(1) as own:
        assert as_tasks(own)(dies_twice, str(tmp_path), range(3)) == [0, 1, 2]
    assert len(list(tmp_path.iterdir())) == 2


@pytest.mark.slow
def test_a_brief_loss_of_the_scheduler_costs_only_the_work_in_hand(client):
    def cut():
        time.sleep(0.7)
        own.loop.add_callback(own.scheduler_comm.comm.abort)

    with Client(client.scheduler.address, set_as_default=False) as own:
        threading.Thread(target=cut).start()
        assert as_tasks(own)(lambda _, item: time.sleep(0.2) or item, None, range(16)) == list(range(16))


@pytest.mark.slow
def test_a_lost_scheduler_is_named_and_no_progress_is_claimed(tmp_path, capsys):
    port = free_port()
    command = sys.executable, "-m", "dask", "scheduler", "--port", port, "--host", "127.0.0.1", "--no-dashboard"
    with (
        running(*command, "--dashboard-address", "127.0.0.1:0", stderr=subprocess.DEVNULL) as scheduler,
        Client(f"tcp://127.0.0.1:{port}", set_as_default=False, timeout=120) as own,
        ThreadPoolExecutor(1) as pool,
    ):
        own._timeout = 1
        fitting = pool.submit(short_fit, returns(), tmp_path, client=own, progress=True)
        wait_until(lambda: len(own.futures) > 4)
        scheduler.kill()
        with pytest.raises(TvcholError, match=f"connection to the scheduler .*{port} is lost"):
            fitting.result(120)
    assert "Sampling:" not in capsys.readouterr().err


@pytest.mark.slow
def test_a_run_that_stands_still_says_why(client, monkeypatch, capsys):
    def set_status(name, dask_worker):
        from distributed.core import Status

        dask_worker.memory_manager.memory_pause_fraction = False
        dask_worker.status = Status[name]

    monkeypatch.setattr(cluster, "_STALL_SECONDS", 0.5)
    assert cluster.stall_reason(client) is None
    client.run(set_status, "paused")
    try:
        wait_until(lambda: cluster.stall_reason(client))
        with ThreadPoolExecutor(1) as pool:
            running_tasks = pool.submit(as_tasks(client), max, 1, [2])
            try:
                wait_until(lambda: "for lack of memory" in capsys.readouterr().err, 30)
            finally:
                client.run(set_status, "running")
            assert running_tasks.result(60) == [2]
    finally:
        client.run(set_status, "running")


@pytest.mark.slow
def test_rows_do_not_poll_the_lease(client, tmp_path):
    def count_looks(start):
        from tvchol.store.location import Location

        if not start:
            Location.read = Location.read.original
            return len(Location.looks)
        original, Location.looks = Location.read, []
        Location.read = lambda self, key, *part: (
            key == LEASE and Location.looks.append(1),
            original(self, key, *part),
        )[1]
        Location.read.original = original

    client.run(count_looks, True)
    short_fit(returns(400, 2), tmp_path, client=client, tune=25_000)
    assert sum(client.run(count_looks, False).values()) <= 7  # two for each worker, and one before each write


def test_the_lock_of_a_file_keeps_out_a_driver_that_does_not_share_the_folders(tmp_path):
    """As on another host of an NFS mount."""
    with (tmp_path / LOCK).open("w") as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        with pytest.raises(TvcholError, match="Another run is writing"), lease(Location(tmp_path)):
            pass
    with lease(Location(tmp_path)), (tmp_path / LOCK).open("r+") as rival, pytest.raises(BlockingIOError):
        fcntl.flock(rival, fcntl.LOCK_EX | fcntl.LOCK_NB)
    assert not list(tmp_path.iterdir())


def test_a_row_that_stops_at_the_bound_is_named_and_redo_runs_it_longer(tmp_path, monkeypatch):
    for module in (run_length, sampling, tvchol.results.diagnostics):
        monkeypatch.setattr(module, "RHAT_LIMIT", 0.5)
    monkeypatch.setattr(sampling, "MOST_THIN", 1)
    options = {"seed": 1, "progress": False, "dates": "latest"}
    with pytest.warns(TvcholWarning, match=r"repeat the call with redo=\['\w', '\w'\]"):
        first = tvchol.fit(returns(40, 2), tmp_path, **options).diagnostics()
        second = tvchol.fit(returns(40, 2), tmp_path, redo=["b"], **options).diagnostics()
    assert list(first["thin"]) == [4, 4] and list(second["thin"]) == [4, 16]


def test_a_long_run_saves_its_flags_less_often_but_never_waits_long(monkeypatch):
    stage, saves = object.__new__(sampling.Sampling), []
    vars(stage).update(started=0.0, due=0.0, _save=lambda: saves.append(now))
    monkeypatch.setattr(sampling, "time", SimpleNamespace(monotonic=lambda: now))
    for now in np.arange(0.5, 1000, 0.5):  # noqa: B007
        stage._save_if_due()
    pauses = np.diff(saves)
    assert (pauses[:15] == 0.5).all() and pauses.max() == pauses[-1] == 10


@pytest.mark.parametrize("cache", ["simplecache", "filecache"])
def test_a_store_is_read_through_a_cache_but_not_written(fitted, fitted_path, tmp_path, cache):
    np.testing.assert_array_equal(
        tvchol.open(f"{cache}::local://{fitted_path}").covariance("latest"), fitted.covariance("latest")
    )
    with pytest.raises(TvcholError, match="has a cache"):
        short_fit(returns(), f"{cache}::local://{tmp_path}")
    assert not list(tmp_path.iterdir())


def test_a_workers_threads_open_the_store_once_between_them(tmp_path, monkeypatch):
    sent, original, opened = pickle.dumps(short_fit(returns(61, 2), tmp_path)._stored), Store.__init__, []
    monkeypatch.setattr(Store, "__init__", lambda *given, **named: opened.append(original(*given, **named)))
    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(lambda _: len(pickle.loads(sent).times), range(8))) == [61] * 8
    assert len(opened) == 1


@pytest.mark.slow
def test_a_worker_that_is_frozen_from_the_start_holds_nothing_up(tmp_path, monkeypatch):
    monkeypatch.setattr("tvchol.engine.workers._ANSWER_SECONDS", 3.0)
    with local_cluster(2, set_as_default=False) as client:
        (frozen, process), _ = client.run(os.getpid).items()
        psutil.Process(process).suspend()
        try:
            with ThreadPoolExecutor(1) as pool, get_task_stream(client) as stream:
                fit = pool.submit(short_fit, returns(), tmp_path, client=client).result(120)
        finally:
            psutil.Process(process).resume()
    assert_same_draws(fit, short_fit(returns()))
    assert stream.data and frozen not in {task["worker"] for task in stream.data}


def test_the_manuals_slurm_cluster_opens_no_port_on_every_interface():
    with documented_slurm_cluster(interface="lo") as made:
        ports = {own.laddr.port: own.laddr.ip for own in psutil.Process().net_connections() if own.status == "LISTEN"}
        assert ports[made.scheduler.http_server.port] == ports[made.scheduler.port] == "127.0.0.1"
        assert "--dashboard-address 127.0.0.1:0" in made.job_script()
