"""A fit lives in its store: it goes on from any stage, and whatever stops it loses nothing."""

import errno
import os
import shutil
import threading
from contextlib import suppress

import numpy as np
import pytest
import xarray as xr
from promises.test_release import unpacked
from support import assert_same_draws, files, returns, short_fit

import tvchol
from tvchol import Model, TvcholError
from tvchol.base.labels import even_grid
from tvchol.base.spread import GROUP
from tvchol.cli.main import main
from tvchol.stages import design, plan, run, task
from tvchol.store.location import Location
from tvchol.terms.factors import Factors

DATA, OPTIONS = returns(40, 3), {"model": Model(factors=1), "draws": 2, "tune": 2}
pytestmark = pytest.mark.filterwarnings("ignore::tvchol.TvcholWarning")


def states_during(call, store, monkeypatch):
    """Copies of the store as a kill would leave it after some of the call's operations on it, evenly spread."""
    copies, lock = [], threading.RLock()
    with monkeypatch.context() as patch:
        for name in ("write", "swap", "move", "remove", "prune"):

            def copied(*arguments, operation=getattr(Location, name)):  # noqa: B008
                with lock:
                    result = operation(*arguments)
                    if arguments[0].folder and store.exists():
                        copies.append(
                            shutil.copytree(store, store.with_name(f"killed {len(copies)}"), copy_function=os.link)
                        )
                return result

            patch.setattr(Location, name, copied)
        call()
    return [copies[at] for at in even_grid(len(copies), 9)]


@pytest.mark.slow
@pytest.mark.parametrize("replaces", [False, True])
def test_a_kill_after_any_operation_loses_nothing(tmp_path, monkeypatch, replaces):
    store, expected = tmp_path / "fit", short_fit(DATA, **OPTIONS)
    old = short_fit(DATA, store, seed=2, **OPTIONS).covariance().values if replaces else None
    copies = states_during(lambda: short_fit(DATA, store, overwrite=replaces, **OPTIONS), store, monkeypatch)
    assert len(copies) == 9
    for copy in copies:
        with suppress(TvcholError):  # it gives the old fit, the new one, or an error
            found = tvchol.open(copy)
            np.testing.assert_array_equal(found.covariance(), old if found.seed == 2 else expected.covariance())
        assert_same_draws(short_fit(DATA, copy, overwrite=replaces, **OPTIONS), expected)
        assert main(["verify", str(copy)]) == 0 and not (copy / "tvchol.next").exists()


@pytest.mark.slow
def test_a_kill_while_an_old_store_is_converted_loses_nothing(tmp_path, monkeypatch):
    old = tvchol.open(store := unpacked("finished", tmp_path))
    data, expected, settings = old.data, old.covariance().values, old._stored.settings
    options = {name: getattr(settings, name) for name in ("chains", "draws", "thin", "tune", "orderings")}
    options |= {"model": old.model, "seed": old.seed, "dates": list(old._stored.kept_times)}
    kept = list(data.columns[1:])
    (store / "posterior/variance/zarr.json").unlink()  # so that the call has something to write
    for copy in states_during(lambda: short_fit(data, store, **options), store, monkeypatch):
        found = short_fit(data, copy, **options).covariance(series=kept)
        np.testing.assert_allclose(found, expected[..., 1:, 1:], rtol=1e-4, atol=1e-6)


@pytest.mark.slow(but="lay_out")
@pytest.mark.parametrize("stage", ["write_design", "lay_out", "write_check"])
def test_a_stopped_fit_goes_on_at_its_stage(tmp_path, monkeypatch, stage):
    def stop(*_, **__):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(run, stage, stop)
        short_fit(DATA, tmp_path, **OPTIONS)
    expected = short_fit(DATA, **OPTIONS)
    earlier = [(run, "write_panel"), (design, "chosen_model"), (task, "_sample")]
    for module, name in earlier[: ["write_design", "lay_out", "write_check"].index(stage) + 1]:
        monkeypatch.delattr(module, name)
    assert_same_draws(short_fit(DATA, tmp_path, **OPTIONS), expected)


@pytest.mark.slow(but="inputs")
@pytest.mark.parametrize(
    "group", ["observed_data", "inputs", "posterior/movement/zarr", "posterior/movement/c", "sample_stats/done/c"]
)
def test_a_disk_that_fills_at_any_stage_says_so_and_the_call_goes_on(tmp_path, monkeypatch, group):
    write = Location.write

    def full(location, written, *others):
        if any(key.startswith(group) for key in written):
            raise OSError(errno.ENOSPC, "No space left on device")
        write(location, written, *others)

    with monkeypatch.context() as patch, pytest.raises(TvcholError, match="disk is full"):
        patch.setattr(Location, "write", full)
        short_fit(DATA, tmp_path, **OPTIONS)
    assert_same_draws(short_fit(DATA, tmp_path, **OPTIONS), short_fit(DATA, **OPTIONS))


def test_what_shaped_a_fit_is_never_computed_again(tmp_path, monkeypatch):
    short_fit(DATA, tmp_path, **OPTIONS)
    monkeypatch.delattr(Factors, "scores")
    fit = short_fit(DATA, tmp_path, redo=["a"], **OPTIONS)
    assert np.isfinite(fit.residuals().values).all() and np.isfinite(fit.factors().values).all()


@pytest.mark.parametrize(
    ("module", "name", "said"), [(design, "chosen_model", "design"), (task, "_sample", "rows are stored")]
)
def test_a_running_fit_says_so_and_keeps_a_second_driver_out(tmp_path, monkeypatch, capsys, module, name, said):
    original, seen = getattr(module, name), []

    def look(*arguments):
        while not seen:
            main(["info", str(tmp_path)])
            seen.extend(text for text in ["".join(capsys.readouterr())] if said in text)
            with pytest.raises(TvcholError, match="Another run is writing"):
                short_fit(DATA[["a"]], tmp_path, overwrite=True)
        return original(*arguments)

    monkeypatch.setattr(run, "_REPORT_SECONDS", 0.01)
    monkeypatch.setattr(module, name, look)
    short_fit(DATA[["a"]], tmp_path)
    assert "running" in seen[0] and "0%" in seen[0] and "unfinished" not in seen[0]


def test_a_dry_run_refuses_draws_that_do_not_fit_in_memory(monkeypatch):
    monkeypatch.setattr(plan, "local_memory", lambda: 1e9)
    with pytest.raises(TvcholError, match="The draws need"):
        short_fit(returns(400, 6), draws=10**6, dry_run=True)


@pytest.mark.slow(but="False")
@pytest.mark.parametrize("on_cluster", [False, True])
def test_lazy_data_give_the_store_of_the_same_data_in_memory(tmp_path, request, on_cluster):
    array = xr.DataArray(returns(30, GROUP + 2).rename_axis(index="time", columns="cell"))
    options = {"model": Model(factors=1), "tune": 1, "draws": 1, "dates": "latest"}
    client = request.getfixturevalue("client") if on_cluster else None
    lazy = short_fit(array.chunk(time=7, cell=50), tmp_path, client=client, **options)
    assert_same_draws(lazy, short_fit(array, **options))
    before = files(tmp_path)
    short_fit(array, tmp_path, **options)
    assert files(tmp_path) == before
