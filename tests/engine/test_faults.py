"""Real signals, sent to processes that these tests start."""

import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from support import (
    TVCHOL,
    assert_same_draws,
    finished_rows,
    local_cluster,
    returns,
    run_python,
    running,
    short_fit,
    wait_until,
)

import tvchol
from tvchol import TvcholError, TvcholWarning

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
DATA, TUNE = returns(200, 8), 4000


@pytest.fixture(scope="module")
def expected():
    return short_fit(DATA, tune=TUNE)


def driver(folder, *flags, tune=TUNE):
    DATA.to_parquet(folder / "data.parquet")
    settings = f"--chains 2 --draws 8 --thin 2 --tune {tune} --seed 1".split()
    command = *TVCHOL, "fit", folder / "data.parquet", "--out", folder / "fit", *settings, *flags
    environment = os.environ | {"DASK_NUM_WORKERS": "2"}
    # A shell's background job inherits an ignored SIGINT.
    hear = lambda: signal.signal(signal.SIGINT, signal.default_int_handler)  # noqa: E731
    return running(*command, stderr=subprocess.PIPE, text=True, env=environment, preexec_fn=hear)


def assert_resumes(store, expected, **options):
    with pytest.warns(TvcholWarning, match="unfinished"):
        tvchol.open(store)
    assert_same_draws(short_fit(DATA, store, tune=TUNE, **options), expected)


@pytest.mark.slow
def test_a_live_driver_keeps_others_out_and_a_killed_one_does_not(tmp_path, expected):
    with driver(tmp_path) as first:
        wait_until(lambda: finished_rows(tmp_path / "fit"))
        first.suspend()
        for overwrite in (False, True):
            with pytest.raises(TvcholError, match="Another run is writing"):
                short_fit(DATA, tmp_path / "fit", tune=TUNE, overwrite=overwrite)
        first.kill()
    assert_resumes(tmp_path / "fit", expected)


@pytest.mark.slow
def test_a_driver_killed_while_a_cluster_works_for_it(tmp_path, expected, client):
    with driver(tmp_path, "--scheduler", client.scheduler.address) as first:
        wait_until(lambda: finished_rows(tmp_path / "fit"))
        first.kill()
    assert_resumes(tmp_path / "fit", expected, client=client)


@pytest.mark.slow
def test_ctrl_c_leaves_a_store_that_resumes(tmp_path, expected):
    with driver(tmp_path) as first:
        wait_until(lambda: finished_rows(tmp_path / "fit"))
        first.send_signal(signal.SIGINT)
        said = first.communicate()[1]
    assert first.returncode == 130 and "Repeat the command to resume" in said and "Traceback" not in said
    assert_resumes(tmp_path / "fit", expected)


@pytest.mark.slow
@pytest.mark.parametrize("on_cluster", [False, True])
def test_ctrl_c_does_not_wait_for_the_running_rows(tmp_path, client, on_cluster):
    flags = ("--scheduler", client.scheduler.address) if on_cluster else ()
    with driver(tmp_path, *flags, tune=10**9) as endless:
        if on_cluster:
            wait_until(lambda: any("sample_row" in str(tasks) for tasks in client.processing().values()))
        else:
            wait_until(lambda: (tmp_path / "fit/observed_data/data/c").exists())
            begun = endless.cpu_times().user
            wait_until(lambda: endless.cpu_times().user > begun + 2)
        endless.send_signal(signal.SIGINT)
        wait_until(lambda: endless.poll() is not None)
    assert endless.returncode == 130
    assert short_fit(DATA, client=client).seed == 1  # so the workers are free again


@pytest.mark.slow
def test_a_late_worker_and_a_killed_worker(tmp_path, expected):
    with local_cluster(0, set_as_default=False) as cluster, ThreadPoolExecutor(1) as pool:
        fitting = pool.submit(short_fit, DATA, tmp_path, tune=TUNE, client=cluster)
        wait_until(lambda: cluster.cluster.scheduler.tasks or fitting.done())
        cluster.cluster.scale(1)
        wait_until(lambda: finished_rows(tmp_path) or fitting.done())
        (victim,) = (nanny.pid for nanny in cluster.cluster.workers.values())
        os.kill(victim, signal.SIGKILL)
        assert len(finished_rows(tmp_path)) < 8
        cluster.cluster.scale(2)
        assert_same_draws(fitting.result(180), expected)


@pytest.mark.slow
def test_a_full_disk_stops_the_run_and_it_resumes(tmp_path):
    # The kernel refuses the large files, as a quota would. The store's metadata still fits.
    code = """
import resource, sys, support, tvchol
support.short_fit(support.returns())
resource.setrlimit(resource.RLIMIT_FSIZE, (120_000, 120_000))
try:
    support.short_fit(support.returns(200, 8), sys.argv[1], draws=150)
except tvchol.TvcholError as error:
    print(error)
"""
    said = run_python(code, tmp_path)
    assert "The disk is full" in said and "resume" in said
    with pytest.warns(TvcholWarning, match="unfinished"):
        tvchol.open(tmp_path)
    assert_same_draws(short_fit(DATA, tmp_path, draws=150), short_fit(DATA, draws=150))
    assert not list(tmp_path.rglob("*.partial"))
