"""File systems that have real folders, and ones that fail now and then."""

import errno
import uuid
from collections import Counter
from functools import partialmethod

import fsspec
import pytest
from fsspec.implementations.memory import MemoryFileSystem
from support import assert_same_draws, returns, short_fit

import tvchol
from tvchol import TvcholError
from tvchol.store import location

DATA = returns(30, 2)


@pytest.fixture(autouse=True)
def no_waiting(monkeypatch):
    monkeypatch.setattr(location, "_PAUSES", (0, 0))
    monkeypatch.setattr("tvchol.store.lease._HANDOVER_SECONDS", 0)


@pytest.fixture
def url():
    yield (made := f"memory://{uuid.uuid4().hex}")
    if (system := fsspec.filesystem("memory")).exists(made):
        system.rm(made, recursive=True)


def test_a_url_with_real_folders_holds_a_fit_and_a_tracker(tmp_path):
    short_fit(DATA, f"local://{tmp_path}/new/fit.zarr")
    assert_same_draws(tvchol.open(tmp_path / "new/fit.zarr"), short_fit(DATA))
    again = short_fit(DATA, f"local://{tmp_path}/new/fit.zarr", seed=2, overwrite=True)
    assert_same_draws(again, short_fit(DATA, seed=2))
    tracker = again.track(particles=16)
    for _ in range(2):
        tracker.save(f"local://{tmp_path}/state")
    assert tvchol.Tracker.open(f"local://{tmp_path}/state").time == DATA.index[-1]


def test_failed_requests_cost_no_row(url, monkeypatch):
    tries = Counter()

    def fail_at_first(system, request, path, *arguments, **options):
        tries[request, str(path)] += 1
        if tries[request, str(path)] == 1:
            raise OSError("503, too many requests")
        return request(system, path, *arguments, **options)

    with monkeypatch.context() as patch:
        for name in ("cat_file", "pipe"):
            patch.setattr(MemoryFileSystem, name, partialmethod(fail_at_first, getattr(MemoryFileSystem, name)))
        short_fit(DATA, url)
    assert len(tries) > 20
    assert_same_draws(tvchol.open(url), short_fit(DATA))


@pytest.mark.parametrize(("code", "expected"), [(errno.EIO, 3), (errno.EACCES, 1), (errno.ENOSPC, 1)])
def test_only_a_failure_that_may_pass_is_tried_again_and_not_for_ever(url, monkeypatch, code, expected):
    tries = []

    def fail(*arguments):
        tries.append(arguments)
        raise OSError(code, "the cause")

    monkeypatch.setattr(MemoryFileSystem, "pipe", fail)
    with pytest.raises(TvcholError, match=r"Cannot write to .*the cause"):
        short_fit(DATA, url)
    assert len(tries) == expected
