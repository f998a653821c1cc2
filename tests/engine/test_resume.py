import numpy as np
import pytest
from support import assert_same_draws, files, returns, short_fit

import tvchol
from tvchol import TvcholError, TvcholWarning
from tvchol.stages import task
from tvchol.store import layout

DATA = returns()


@pytest.fixture
def sampled(monkeypatch):
    """The rows that were sampled. Those put in its `failing` raise instead."""

    class Rows(list):
        failing = ()

    def sample(job, stored, which, *others):
        if which.task.row in rows.failing:
            raise ZeroDivisionError("planted")
        rows.append(which.task.row)
        return original(job, stored, which, *others)

    rows, original = Rows(), task._sample
    monkeypatch.setattr(task, "_sample", sample)
    return rows


@pytest.mark.slow
def test_a_row_that_raises_leaves_the_others_and_only_it_is_resumed(tmp_path, sampled):
    sampled.failing = (2,)
    with pytest.raises(TvcholError, match=r"Row c failed\. ZeroDivisionError: planted"):
        short_fit(DATA, tmp_path, seed=None)
    assert sorted(sampled) == [0, 1, 3]
    with pytest.warns(TvcholWarning, match=r"unfinished: 1 of 4 rows are missing \(c\)"):
        unfinished = tvchol.open(tmp_path)
    assert "unfinished" in repr(unfinished)
    for result in ("covariance", "summary", "inclusion", "diagnostics", "forecast", "compact"):
        with pytest.raises(TvcholError, match="unfinished"):
            getattr(unfinished, result)()

    sampled.failing, sampled[:] = (), []
    resumed = short_fit(DATA, tmp_path, seed=None)
    assert sampled == [2]
    assert_same_draws(resumed, short_fit(DATA, seed=unfinished.seed))


def test_a_finished_store_is_returned_untouched(tmp_path, sampled):
    short_fit(DATA, tmp_path)
    before = files(tmp_path)
    short_fit(DATA, tmp_path)
    assert len(sampled) == 4 and files(tmp_path) == before


@pytest.mark.slow(but="data6-changes6-differ, first for b on 2020-01-06")
@pytest.mark.parametrize(
    ("data", "changes", "message"),
    [
        (DATA, {"seed": 2, "thin": 3}, "thin is 3 here and 2 in the store; seed is 2 here and 1"),
        (DATA, {"model": tvchol.Model(errors="normal")}, "errors is normal here and student"),
        (DATA, {"order": list("dcba")}, "order is"),
        (DATA, {"dates": 5}, "dates keeps 16"),
        (DATA.iloc[1:], {}, "dates are 79 from 2020-01-02"),
        (DATA.iloc[:, :3], {}, "series are a, b, c here"),
        (DATA.assign(b=DATA["b"].mask(DATA.index == "2020-01-06")), {}, "differ, first for b on 2020-01-06"),
    ],
)
def test_another_call_is_refused_and_told_what_differs(tmp_path, data, changes, message):
    short_fit(DATA, tmp_path)
    before = files(tmp_path)
    with pytest.raises(TvcholError, match=message):
        short_fit(data, tmp_path, **changes)
    assert files(tmp_path) == before


def test_overwrite_deletes_only_a_tvchol_store(tmp_path):
    store, notes = tmp_path / "fit", tmp_path / "fit/notes.txt"
    short_fit(DATA, store)
    notes.write_text("mine")
    for other in (tmp_path, notes):
        with pytest.raises(TvcholError, match="not a tvchol store"):
            short_fit(DATA, other, overwrite=True)
    with pytest.raises(TvcholError, match="constant"):
        short_fit(DATA.assign(a=1), store, overwrite=True)
    assert tvchol.open(store).seed == 1
    assert_same_draws(short_fit(DATA[["a"]], store, overwrite=True), short_fit(DATA[["a"]]))
    assert notes.read_text() == "mine"


@pytest.mark.slow(but="coefficient/c/0/0/2/0-altered")
@pytest.mark.parametrize("damage", ["truncated", "missing", "emptied", "altered"])
@pytest.mark.parametrize("shard", ["movement/c/0/1/0/2/0", "coefficient/c/0/0/2/0"])
def test_a_damaged_shard_names_its_row_and_only_that_row_is_redone(tmp_path, sampled, monkeypatch, damage, shard):
    monkeypatch.setattr(layout, "_MOST_BLOCK_DRAWS", 4)
    expected = short_fit(DATA, tmp_path).covariance().values
    path = tmp_path / "posterior" / shard
    content = path.read_bytes()
    path.unlink()
    if damage != "missing":
        path.write_bytes({"truncated": content[:-99], "emptied": b"", "altered": b"1234" + content[4:]}[damage])
    for result in (tvchol.open(tmp_path).covariance(), tvchol.open(tmp_path).summary()):
        with pytest.raises(TvcholError, match=r"in row c\..*--redo c"):
            result.compute()
    sampled.clear()
    np.testing.assert_array_equal(short_fit(DATA, tmp_path, redo=["c"]).covariance(), expected)
    assert sampled == [2]
