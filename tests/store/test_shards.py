import numpy as np
import pytest
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from support import returns, short_fit

from tvchol.store import layout, shards
from tvchol.store.shards import read_paths, write_paths


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    folder = tmp_path_factory.mktemp("shards")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(layout, "_MOST_BLOCK_DRAWS", 3)
        short_fit(returns(150), folder, orderings=2)
    return folder


def slices(size):
    return st.lists(st.integers(0, size), min_size=2, max_size=2, unique=True).map(lambda ends: slice(*sorted(ends)))


@settings(max_examples=40)
@given(st.sampled_from(["beta", "variance"]), slices(4), slices(8), slices(150), st.sets(st.integers(0, 3), min_size=1))
def test_the_shortcut_reads_what_zarr_reads(store, name, chain, draw, time, rows):
    folder, rows = store / "posterior" / name, np.array(sorted(rows))
    array = zarr.open_array(folder, mode="r")
    found = read_paths(folder, array, rows, {"chain": chain, "draw": draw, "time": time})
    np.testing.assert_array_equal(found, array.oindex[chain, draw, time, rows], strict=True)


def test_an_array_in_another_encoding_is_left_to_zarr(tmp_path):
    array = zarr.create_array(tmp_path, data=np.ones((2, 2, 4, 1), "f4"), chunks=(2, 2, 2, 1), shards=(2, 2, 4, 1))
    assert read_paths(tmp_path, array, np.arange(1), {}) is None
    assert not write_paths(tmp_path, array, 0, 0, 0, np.zeros((2, 2, 4), "f4"))
    assert array[:].all()


def sharded(folder, draws, dates, slots=()):
    """Two orderings of two chains and three rows, in blocks of three draws and chunks of four dates."""
    return zarr.create_array(
        folder,
        shape=(4, draws, dates, 3, *slots),
        dtype="f4",
        chunks=(2, 3, 4, 1, *slots),
        shards=(2, 3, -(-dates // 4) * 4, 1, *slots),
        fill_value=np.nan,
        compressors=zarr.codecs.Crc32cCodec(),
    )


def contents(folder):
    return {file.relative_to(folder): file.read_bytes() for file in folder.rglob("*") if file.is_file()}


@settings(max_examples=30)
@given(st.integers(1, 7), st.integers(1, 13), st.sampled_from([(), (1,), (2,)]), st.integers(0, 1), st.integers(0, 2))
def test_the_shortcut_writes_the_bytes_that_zarr_writes(tmp_path_factory, draws, dates, slots, ordering, row):
    ours, theirs = tmp_path_factory.mktemp("ours"), tmp_path_factory.mktemp("theirs")
    array, reference = sharded(ours, draws, dates, slots), sharded(theirs, draws, dates, slots)
    paths = np.random.default_rng(0).normal(size=(2, draws, dates, *slots)).astype("f4")
    for first in range(0, draws, 3):
        assert write_paths(ours, array, ordering, first, row, paths[:, first : first + 3])
    reference[2 * ordering : 2 * ordering + 2, :, :, row] = paths
    assert contents(ours) == contents(theirs)


@pytest.mark.parametrize(("first", "count"), [(1, 3), (0, 2), (0, 4)])
def test_draws_that_are_not_one_whole_shard_are_left_to_zarr(tmp_path, first, count):
    array, before = sharded(tmp_path, 7, 5), contents(tmp_path)
    assert not write_paths(tmp_path, array, 0, first, 0, np.ones((2, count, 5), "f4"))
    assert contents(tmp_path) == before


def test_a_failed_write_leaves_the_old_shard_and_no_draft(tmp_path, monkeypatch):
    array = sharded(tmp_path, 3, 5)
    array[:] = 1
    before = contents(tmp_path)

    def fail(file, values):
        file.write(b"half")
        raise OSError("no room")

    monkeypatch.setattr(shards, "_write_checked", fail)
    with pytest.raises(OSError, match="no room"):
        write_paths(tmp_path, array, 0, 0, 0, np.zeros((2, 3, 5), "f4"))
    assert contents(tmp_path) == before
