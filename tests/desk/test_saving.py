"""A save never replaces what it would lose, and a damaged state is never started over."""

import shutil

import pytest
import zarr
from promises.calls_0_4 import PANEL
from promises.test_release import unpacked
from support import files, returns, short_fit

from tvchol import Tracker, TvcholError
from tvchol.cli.main import main
from tvchol.store.location import Location

DATA, BOOK = returns(100, 2), {"a": 1}
JOB = ["update", "fit", "all.csv", "--state", "state", "--particles", "16"]


@pytest.fixture
def fit(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    DATA.to_csv("all.csv")
    return short_fit(DATA[:70], "fit")


def tracked(fit, stop, weights=BOOK):
    tracker = fit.track(particles=16)
    tracker.update(DATA[70:stop], weights=weights)
    return tracker


@pytest.mark.parametrize("stop", [72, 95])
def test_a_tracker_that_was_opened_earlier_cannot_replace_a_newer_state(fit, tmp_path, stop):
    tracked(fit, 71).save("state")
    slow, job = Tracker.open(tmp_path / "state"), Tracker.open("state")
    job.update(DATA[71:90], weights=BOOK)
    job.save("state")
    slow.update(DATA[71:stop], weights=BOOK)
    saved = files("state")
    with pytest.raises(TvcholError, match=r"saved again since .* overwrite=True"):
        slow.save("./state/")
    assert files("state") == saved
    slow.save("state", overwrite=True)
    assert Tracker.open("state").time == DATA.index[stop - 1]


def test_a_tracker_from_elsewhere_replaces_a_state_only_if_nothing_is_lost(fit):
    tracked(fit, 80).save("state")
    others = {
        "another fit": tracked(short_fit(DATA[:70], seed=2), 90),
        "more dates": tracked(fit, 79),
        "longer record": tracked(fit, 90, None),
    }
    for cause, tracker in others.items():
        with pytest.raises(TvcholError, match=cause):
            tracker.save("state")
    tracked(short_fit(DATA[:70]), 80).save("state")  # a script that is run again
    for day in (80, 81):  # a job that keeps a backup
        tracker = Tracker.open("state")
        tracker.update(DATA[day : day + 1], weights=BOOK)
        tracker.save("state"), tracker.save("backup")
    assert Tracker.open("backup").risk(BOOK).attrs["record_dates"] == 12


@pytest.mark.parametrize("root", [None, b'{"attri', "older"])
def test_a_state_whose_root_is_lost_is_left_alone(fit, tmp_path, capsys, root):
    tracked(fit, 75).save("state")
    older = (path := tmp_path / "state/zarr.json").read_bytes()
    tracked(fit, 80).save("state")
    path.unlink() if root is None else path.write_bytes(older if root == "older" else root)
    before = files("state")
    assert main(JOB) == 1 and files("state") == before
    assert ("is damaged" if root == "older" else "lost or garbled") in capsys.readouterr().err


def test_a_first_save_that_was_killed_is_begun_again(fit, monkeypatch):
    sync = Location.sync

    def killed(location, keys):
        if any(key.startswith("state-") for key in keys):
            raise KeyboardInterrupt
        sync(location, keys)

    with monkeypatch.context() as patch:
        patch.setattr(Location, "sync", killed)
        assert main(JOB) == 130 and len(Location("state").entries()) == 2
    assert main(JOB) == 0 and len(Location("state").entries()) == 2 and Tracker.open("state").time == DATA.index[-1]


def test_a_users_attribute_does_not_stop_the_job_and_another_fit_does(fit, capsys):
    assert main([*JOB, "--end", "2020-05-01"]) == 0
    zarr.open_group("fit", mode="r+").attrs["owner"] = "risk desk"
    assert main(JOB) == 0
    short_fit(DATA[:71], "fit", overwrite=True)
    assert main(JOB) == 1 and "follows another fit" in capsys.readouterr().err


@pytest.mark.slow
def test_nor_does_it_stop_the_job_of_an_earlier_release(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    PANEL.iloc[:, :4].to_csv("all.csv")
    shutil.move(unpacked("0.4_plain_tracker", tmp_path), "state")
    zarr.open_group(unpacked("0.4_plain", tmp_path), mode="r+").attrs["owner"] = "risk desk"
    job = ["all.csv", "--state", "state", "--start", "2020-09-02"]
    assert main(["update", str(unpacked("0.4_lags", tmp_path)), *job]) == 1
    assert main(["update", "0.4_plain", *job]) == 0 and Tracker.open("state")._track.origin.order == list("bacd")
