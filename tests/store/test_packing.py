"""A finished store has few files, and packing them loses nothing."""

import re
import threading
from collections import Counter
from contextlib import nullcontext, suppress

import dask
import numpy as np
import pytest
import xarray as xr
from support import assert_same_draws, factor_returns, files, returns, short_fit, wait_until

import tvchol
from tvchol import Model, TvcholError
from tvchol.cli.main import main
from tvchol.engine import task
from tvchol.engine.sampling import Sampling
from tvchol.store import chunks, layout
from tvchol.store.header import LEASE
from tvchol.store.location import Location
from tvchol.store.write import RowWriter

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
        xr.testing.assert_equal(tree[group].to_dataset(), expected._stored.tree()[group].to_dataset())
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
    np.testing.assert_array_equal(found, expected._stored.tree()["posterior"]["dof"][..., [3]])
    assert sum(map(len, walked)) == 3  # a chunk for each ordering's chains, and one of draws


def test_rows_beside_factors_never_ask_for_the_lease(tmp_path, monkeypatch):
    read, write, looks = Location.read, RowWriter.write, Counter()

    def counted(writer, *arguments):
        before = looks[threading.get_ident()]
        write(writer, *arguments)
        looks[writer.target.prefix] += looks[threading.get_ident()] - before

    monkeypatch.setattr(RowWriter, "write", counted)
    monkeypatch.setattr(
        Location, "read", lambda *given: looks.update([threading.get_ident()] * (given[1] == LEASE)) or read(*given)
    )
    fit(tmp_path)
    assert (looks[""], looks["factors/"]) == (0, 4)


@pytest.mark.parametrize("kind", ["disk", "url"])
def test_a_driver_that_was_overtaken_stops_early_and_spoils_nothing(tmp_path, expected, monkeypatch, kind):
    """Its rows write their pending files while those of the other fit still wait to be packed."""
    store, write, pack, rows = tmp_path if kind == "disk" else f"memory://{tmp_path}", RowWriter.write, task.pack, []
    monkeypatch.setattr("tvchol.store.lease._lock", lambda _: nullcontext())
    monkeypatch.setattr("tvchol.store.lease._HANDOVER_SECONDS", 0)

    def overtaken(writer, *arguments):
        if not rows:

            def late(*given):
                with suppress(FileNotFoundError):  # a disk refuses it
                    write(writer, *arguments)
                return pack(*given)

            with monkeypatch.context() as patch:
                patch.setattr(RowWriter, "write", write)
                patch.setattr("tvchol.engine.sampling.pack", late)
                fit(store, overwrite=True)
            wait_until(lambda: stages[0].is_overtaken)
        rows.append(writer.task)
        write(writer, *arguments)

    stages, complete = [], Sampling.complete
    monkeypatch.setattr(Sampling, "complete", lambda stage: stages.append(stage) or complete(stage))
    monkeypatch.setattr(RowWriter, "write", overtaken)
    with dask.config.set(num_workers=1), pytest.raises(TvcholError, match="another took it over"):
        short_fit(100 * DATA, store, model=MODEL, orderings=2)
    assert len(rows) == 1
    assert_same_draws(tvchol.open(store), expected)
