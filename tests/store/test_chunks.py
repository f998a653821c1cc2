import json

import numpy as np
import pytest
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from support import files, returns, short_fit

import tvchol
from tvchol.store import chunks, layout
from tvchol.store.location import Location


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    folder = tmp_path_factory.mktemp("chunks")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(layout, "_MOST_BLOCK_DRAWS", 3)
        short_fit(returns(150), folder, orderings=2)
    return folder


def slices(size):
    return st.lists(st.integers(0, size), min_size=2, max_size=2, unique=True).map(lambda ends: slice(*sorted(ends)))


@pytest.mark.slow
@settings(max_examples=40)
@given(
    st.sampled_from(["movement", "term_parameter"]),
    slices(4),
    slices(8),
    slices(150),
    st.sets(st.integers(0, 3), min_size=1),
)
def test_it_reads_what_zarr_reads(store, name, chain, draw, time, rows):
    rows, array = np.array(sorted(rows)), zarr.open_array(store / "posterior" / name, mode="r")
    where = {"chain": chain, "draw": draw} | ({"time": time} if name == "movement" else {}) | {"row": rows}
    found = tvchol.open(store)._stored.store.array(f"posterior/{name}", **where)
    expected = array.oindex[tuple(where.values())]
    is_held = ~np.isnan(expected)
    np.testing.assert_array_equal(found[is_held], expected[is_held])
    assert not np.nan_to_num(found[~is_held]).any()


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_an_array_in_another_encoding_is_left_to_zarr(tmp_path):
    expected, old = short_fit(returns(), tmp_path).covariance().values, zarr.open_array(tmp_path / "posterior/movement")
    zarr.create_array(
        tmp_path / "posterior/movement",
        data=old[:],
        fill_value=np.nan,
        dimension_names=old.metadata.dimension_names,
        overwrite=True,
    )
    zarr.consolidate_metadata(tmp_path)
    np.testing.assert_array_equal(tvchol.open(tmp_path).covariance(), expected)
    with pytest.raises(tvchol.TvcholError, match="read but not resumed"):
        short_fit(returns(), tmp_path, redo=["a"])


def cut_array(folder, draws, dates, slots, sharded):
    """Two orderings of two chains and three rows, in blocks of three draws and chunks of four dates."""
    array = zarr.create_array(
        folder / "x",
        shape=(4, draws, dates, 3, *slots),
        dtype="f4",
        chunks=(2, 3, 4 if sharded else dates, 1, *slots),
        shards=(2, 3, -(-dates // 4) * 4, 1, *slots) if sharded else None,
        fill_value=np.nan,
        dimension_names=("chain", "draw", "time", "row", *["slot"] * len(slots)),
        compressors=zarr.codecs.Crc32cCodec(),
    )
    return array, chunks.Cut.of("x", json.loads((folder / "x/zarr.json").read_text()))


@settings(max_examples=30)
@given(
    st.integers(1, 7),
    st.integers(1, 13),
    st.sampled_from([(), (1,), (2,)]),
    st.integers(0, 1),
    st.integers(0, 2),
    st.booleans(),
)
def test_it_writes_the_bytes_that_zarr_writes(tmp_path_factory, draws, dates, slots, ordering, row, sharded):
    ours, theirs = tmp_path_factory.mktemp("ours"), tmp_path_factory.mktemp("theirs")
    (_, cut), (reference, _) = (cut_array(folder, draws, dates, slots, sharded) for folder in (ours, theirs))
    paths = np.random.default_rng(0).normal(size=(2, draws, dates, 1, *slots)).astype("f4")
    for block, first in enumerate(range(0, draws, 3)):
        key = cut.key((ordering, block, 0, row, 0)[: paths.ndim])
        Location(ours).write({key: chunks.as_file(cut, chunks.encoded_chunks(cut, paths[:, first : first + 3]), b"")})
    reference[2 * ordering : 2 * ordering + 2, :, :, row : row + 1] = paths
    assert files(ours) == files(theirs)


def test_a_failed_write_leaves_the_old_file_and_no_draft(tmp_path):
    def fail():
        yield b"half"
        raise OSError("no room")

    Location(tmp_path).write({"x/c/0": b"old"})
    before = files(tmp_path)
    with pytest.raises(OSError, match="no room"):
        Location(tmp_path).write({"x/c/0": fail()})
    assert files(tmp_path) == before
