"""How many threads a fit takes, of its own and of BLAS."""

import threading
from types import SimpleNamespace

import dask
import pytest

from tvchol.engine import dispatch


class PretendBlas:
    """A library of eight threads, whose limit is kept in `state`."""

    def __init__(self, state):
        self.state = state

    @property
    def num_threads(self):
        return getattr(self.state, "threads", 8)

    def limit(self, limits):
        found, self.state.threads = self.num_threads, limits
        return SimpleNamespace(restore_original_limits=lambda: setattr(self.state, "threads", found))


@pytest.mark.parametrize("state", [threading.local, SimpleNamespace], ids=["for each thread", "for the process"])
def test_every_task_has_one_blas_thread_and_the_limit_is_then_lifted(state, monkeypatch):
    blas = PretendBlas(state())
    monkeypatch.setattr(dispatch, "_blas", lambda: blas)
    with dask.config.set(num_workers=3):
        assert dispatch.as_tasks(None)(lambda *_: blas.num_threads, None, range(30)) == [1] * 30
    assert blas.num_threads == 8


@pytest.mark.parametrize("name", dispatch._GRANTED_CORES)
def test_the_default_threads_stay_within_what_was_granted(name, monkeypatch):
    for other in dispatch._GRANTED_CORES:
        monkeypatch.delenv(other, raising=False)
    monkeypatch.setattr(dask.system, "CPU_COUNT", 16)
    for granted, threads in [("3", 3), ("64", 16), ("0", 16), ("many", 16)]:
        monkeypatch.setenv(name, granted)
        assert dispatch.local_threads() == threads
    monkeypatch.setenv(name, "3")
    with dask.config.set(num_workers=5):
        assert dispatch.local_threads() == 5
