"""A finished store has few files, and packing them loses nothing."""

import re
from collections import Counter

import numpy as np
import pytest
import xarray as xr
from support import assert_same_draws, factor_returns, files, returns, short_fit

import tvchol
from tvchol import Model, TvcholError
from tvchol.cli.main import main
from tvchol.engine import task
from tvchol.store import chunks, layout
from tvchol.store.location import Location

DATA, MODEL = factor_returns(60, 7)[0], Model(factors=2)


@pytest.fixture
def small_packs(monkeypatch):
    """So that a row's paths straddle files, and the last file is not full."""
    monkeypatch.setattr(layout, "_MOST_PACKED", {"row": 3, "path": 5})
    monkeypatch.setattr(layout, "_MOST_BLOCK_DRAWS", 5)


@pytest.fixture(scope="module")
def expected():
    return short_fit(DATA, model=MODEL, orderings=2)


def fit(store, **options):
    return short_fit(DATA, store, model=MODEL, orderings=2, **options)


def test_zarr_reads_the_same_however_it_is_packed(tmp_path, small_packs, expected):
    fit(tmp_path)
    tree = xr.open_datatree(tmp_path, engine="zarr", chunks=None)
    for group in ("posterior", "posterior_mean", "last_state", "factors/posterior"):
        xr.testing.assert_equal(tree[group].to_dataset(), expected.tree[group].to_dataset())
    assert not list(tmp_path.glob("tvchol.*")) and main(["verify", str(tmp_path)]) == 0


@pytest.mark.slow(but="posterior/movement/c/1/1/0/1")
@pytest.mark.parametrize("key", ["posterior/movement/c/1/1/0/1", "posterior/dof/c/0/0/1", "sample_stats/rhat/c/0/0"])
def test_a_lost_file_names_all_its_rows_and_the_call_mends_it(tmp_path, small_packs, expected, key):
    fit(tmp_path)
    (tmp_path / key).unlink()
    with pytest.raises(TvcholError, match=r"--redo \w,\w") as caught:
        tvchol.open(tmp_path).tree.load()
    assert_same_draws(fit(tmp_path, redo=re.search(r"--redo ([\w,]+)", str(caught.value))[1].split(",")), expected)
    assert main(["verify", str(tmp_path)]) == 0


def test_a_run_that_stops_while_packing_is_unfinished_and_keeps_its_rows(tmp_path, small_packs, expected, monkeypatch):
    calls, pack, sample = Counter(), task.pack_rows, task._sample

    def fail_midway(*arguments):
        calls["pack"] += 1
        if calls["pack"] == 6:
            raise OSError("planted")
        return pack(*arguments)

    monkeypatch.setattr(task, "pack_rows", fail_midway)
    with pytest.raises(TvcholError, match="planted"):
        fit(tmp_path)
    assert not xr.open_datatree(tmp_path, engine="zarr", chunks=None)["sample_stats/done"].all()
    monkeypatch.setattr(task, "_sample", lambda *arguments: calls.update(["row"]) or sample(*arguments))
    assert_same_draws(fit(tmp_path), expected)
    assert calls["row"] == 2  # one for each block


def test_a_damaged_pending_file_is_never_packed(tmp_path, expected, monkeypatch):
    pack = task.pack_rows

    def damage_first(target, which):
        if (path := tmp_path / target.pending(which, 1)).exists() and not target.prefix:
            path.write_bytes(path.read_bytes()[:-9])
        return pack(target, which)

    with monkeypatch.context() as patch:
        patch.setattr(task, "pack_rows", damage_first)
        with pytest.raises(TvcholError, match=r"lost files of row b\."):
            fit(tmp_path)
    assert_same_draws(fit(tmp_path), expected)


@pytest.mark.parametrize("factors", [0, 2])
def test_few_files_a_row_and_requests_that_do_not_grow(tmp_path, monkeypatch, capsys, factors):
    read, requests = Location.read, []
    for series in (6, 70):
        store = tmp_path / str(series)
        short_fit(returns(40, series), store, model=Model(factors=factors), tune=2, progress=True)
        requests.append([])
        with monkeypatch.context() as patch:
            patch.setattr(Location, "read", lambda *arguments: requests[-1].append(1) or read(*arguments))
            tvchol.open(store).diagnostics()
    planned = int(re.findall(r"about (\d+) files", capsys.readouterr().err)[-1])
    assert planned == pytest.approx(len(files(store)), rel=0.1) and len(files(store)) < 10 * series
    assert np.ptp(list(map(len, requests))) <= 4


def test_reading_a_row_does_not_walk_through_the_others(expected, monkeypatch):
    overlaps, walked = chunks.overlaps, []
    monkeypatch.setattr(chunks, "overlaps", lambda *given: walked.append(found := overlaps(*given)) or found)
    found = expected._stored.read("posterior/dof", np.array([3]))
    np.testing.assert_array_equal(found, expected.tree["posterior"]["dof"][..., [3]])
    assert sum(map(len, walked)) == 3  # a chunk for each ordering's chains, and one of draws
