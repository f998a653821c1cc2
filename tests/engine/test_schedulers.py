import io
import pickle
import subprocess
import sys

import dask
import numpy as np
import pytest
import xarray as xr
from distributed import get_task_stream
from support import SHORT, assert_same_draws, free_port, local_cluster, returns, run_python, running, short_fit

import tvchol
from tvchol import TvcholError
from tvchol.cli.main import main
from tvchol.engine.dispatch import connected, run_tasks
from tvchol.engine.progress import Progress
from tvchol.engine.workers import check_access, check_versions
from tvchol.store.lease import lease
from tvchol.store.location import Location

DATA = returns()


@pytest.fixture(scope="module")
def expected():
    return short_fit(DATA)


@pytest.mark.slow
@pytest.mark.parametrize("threads", [1, 3])
def test_one_seed_gives_the_same_draws_on_any_number_of_threads(expected, tmp_path, threads):
    with dask.config.set(num_workers=threads):
        assert_same_draws(short_fit(DATA, tmp_path), expected)


@pytest.mark.slow
def test_worker_processes_give_the_same_draws_and_write_them_themselves(expected, tmp_path, client):
    with get_task_stream(client) as stream:
        assert_same_draws(short_fit(DATA, tmp_path, client=client), expected)
    rows = [task for task in stream.data if task["key"][0].startswith("sample_row")]
    assert len(rows) == 4 and max(task["nbytes"] for task in rows) < 2000
    assert_same_draws(short_fit(DATA, client=client), expected)


def test_an_active_client_runs_the_fit_the_summary_and_the_filter(expected, tmp_path, client):
    new = returns(90).iloc[80:]
    with client.as_current(), get_task_stream(client) as stream:
        fit = short_fit(DATA, tmp_path)
        summary, filtered = fit.summary().compute(), fit.filter(new)
    assert {"sample_rows", "filter_rows"} <= {str(task["key"][0]).split("-")[0] for task in stream.data}
    assert any("quantiles" in str(task["key"]) for task in stream.data)
    xr.testing.assert_identical(summary, expected.summary().compute())
    xr.testing.assert_identical(filtered, expected.filter(new))


@pytest.mark.slow
def test_dask_scheduler_and_dask_worker_from_the_shell(expected, tmp_path):
    DATA.to_parquet(tmp_path / "data.parquet")
    dask_command, port = (sys.executable, "-m", "dask"), free_port()
    address, local = (
        f"tcp://127.0.0.1:{port}",
        ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"),
    )
    with (
        running(*dask_command, "scheduler", "--port", port, *local, stderr=subprocess.DEVNULL),
        running(*dask_command, "worker", address, "--nthreads", 2, *local, stderr=subprocess.DEVNULL),
    ):
        flags = f"--chains 2 --draws 8 --thin 2 --tune 20 --seed 1 --scheduler {address}".split()
        assert main(["fit", str(tmp_path / "data.parquet"), "--out", str(tmp_path / "fit"), *flags]) == 0
        assert main(["export", str(tmp_path / "fit"), "--out", str(tmp_path / "bands.csv"), *flags[-2:]]) == 0
    xr.testing.assert_equal(tvchol.open(tmp_path / "fit").covariance(), expected.covariance())


@pytest.mark.slow
def test_the_default_opens_no_port():
    code = """
import sys, support
bound = []
sys.addaudithook(lambda event, arguments: event == "socket.bind" and bound.append(arguments[1]))
support.short_fit(support.returns()).summary().compute()
print(bound)
"""
    assert run_python(code).strip() == "[]"


def test_without_a_seed_one_is_drawn_and_recorded():
    first, second = (short_fit(DATA, seed=None) for _ in range(2))
    assert first.seed != second.seed
    assert_same_draws(short_fit(DATA, seed=first.seed), first)


def test_threads_take_the_tasks_in_order():
    started = []
    with dask.config.set(num_workers=1):
        run_tasks(lambda _, item: started.append(item), None, range(12), None, lambda *_: None)
    assert started == list(range(12))


@pytest.mark.slow
def test_a_worker_with_another_version_or_another_disk_is_reported_before_sampling(tmp_path):
    def set_version(version):
        import tvchol

        tvchol.__version__ = version

    def see_another_disk():
        from tvchol.store.location import Location

        Location.read = lambda self, key: None

    with local_cluster(1) as cluster:
        cluster.run(set_version, "0.0.1")
        with pytest.raises(TvcholError, match=r"tcp://127\.0\.0\.1:\d+ has 0\.0\.1"):
            short_fit(DATA, tmp_path)
        cluster.run(set_version, tvchol.__version__)
        cluster.run(see_another_disk)
        with pytest.raises(TvcholError, match="cannot see the store"):
            short_fit(DATA, tmp_path)
    assert not list(tmp_path.iterdir())


def test_progress_is_plain_lines_when_redirected_and_a_bar_in_a_terminal(capsys, monkeypatch):
    short_fit(DATA, progress=True)
    said = capsys.readouterr().err
    assert "4 tasks" in said and " left\n" in said and "Sampling: 100%" in said and "\r" not in said

    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr(sys, "stderr", Terminal())
    progress = Progress(40, True)
    progress.advance(30)
    progress.close()
    assert "\rSampling  75%" in sys.stderr.getvalue()


@pytest.mark.slow
def test_fits_inside_tasks_do_not_wait_for_their_own_thread():
    def window(data, options):
        import warnings

        import distributed

        with distributed.worker_client(), warnings.catch_warnings(action="ignore"):
            pass  # which leaves the worker with a default client
        return tvchol.fit(data, **options).covariance().values

    with local_cluster(1, set_as_default=False) as cluster:
        futures = cluster.map(window, [DATA[:60], DATA[10:70], DATA[20:]], options=SHORT)
        np.testing.assert_array_equal(futures[2].result(timeout=180), short_fit(DATA[20:]).covariance())


def test_an_address_does_not_become_the_default_client(client):
    with connected(client.scheduler.address) as opened, connected(None) as other:
        assert opened is not None and other is None


@pytest.mark.slow
def test_the_rows_of_a_late_worker_that_cannot_see_the_store_run_elsewhere(tmp_path, monkeypatch):
    def see_another_disk():
        from tvchol.store.location import Location

        Location.read = lambda *_: None

    monkeypatch.setattr("tvchol.stages.run.check_access", lambda *_: None)  # it joins after the check
    with local_cluster(2, set_as_default=False) as cluster:
        blind = next(iter(cluster.nthreads()))
        cluster.run(see_another_disk, workers=[blind])
        with pytest.warns(tvchol.TvcholWarning, match=f"{blind} cannot see the store"):
            assert_same_draws(short_fit(returns(60, 12), tmp_path, client=cluster), short_fit(returns(60, 12)))


def test_a_scheduler_without_tvchol_is_reported(tmp_path, client, monkeypatch):
    monkeypatch.setattr(client, "run_on_scheduler", lambda _: "none")
    with pytest.raises(TvcholError, match="the scheduler has none"):
        short_fit(DATA, tmp_path, client=client)


def test_a_lazy_result_does_not_carry_the_panel(tmp_path):
    data = returns(3000, 4)
    assert (
        len(pickle.dumps(short_fit(data, tmp_path, dates=1000).summary().__dask_graph__())) < data.to_numpy().nbytes / 4
    )


@pytest.mark.slow
def test_a_worker_that_does_not_answer_does_not_fail_the_checks(tmp_path, client, monkeypatch):
    pool, silent = client.cluster.scheduler.rpc, next(iter(client.nthreads()))
    connect, refused = pool.connect, []

    async def time_out(address, *arguments):
        if address == silent:
            refused.append(address)
            raise OSError("Timed out")
        return await connect(address, *arguments)

    monkeypatch.setattr(pool, "connect", time_out)
    check_versions(client)
    with lease(place := Location(tmp_path)) as token:
        check_access(client, place, token)
    assert len(refused) == 2
