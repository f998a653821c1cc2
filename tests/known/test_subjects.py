"""Many subjects in one run, and the contrast of two groups."""

import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from benchmark_cycles import correlated
from scipy.stats import permutation_test, ttest_ind
from support import (
    ROOT,
    SHORT,
    assert_mean,
    assert_same_draws,
    autoregression,
    files,
    local_cluster,
    pair,
    returns,
    running,
    wait_until,
)

import tvchol
from tvchol import TvcholError, TvcholWarning
from tvchol.cli.main import main
from tvchol.objects import subjects
from tvchol.results.contrast import contrast

LEVELS = np.array([0.025, 0.5, 0.975])


@pytest.mark.slow
def test_two_groups_differ_where_they_should():
    values = np.random.default_rng(0).normal(size=(10, 120, 3))
    values[5:, :, :2] = [correlated(np.full(120, 0.7), 2, seed) for seed in range(5)]
    values[0, 90:] = np.nan
    labels = {"region": list("abc"), "group": ("person", ["control"] * 5 + ["patient"] * 5)}
    fits = tvchol.fit_each(xr.DataArray(values, labels, ("person", "time", "region")), "person", **SHORT)
    assert len(fits[0].data) == 90 and len({fit.seed for fit in fits.values()}) == 10
    stacked = fits.summary("correlation")["mean"].compute()
    assert stacked.dims == ("person", "time", "row", "col") and stacked["group"][9] == "patient"
    found, own = fits.contrast("group", quantiles=LEVELS), np.array([fit.data.corr() for fit in fits.values()])
    np.testing.assert_allclose(found["mean"], own[5:].mean(axis=0) - own[:5].mean(axis=0), atol=0.01)
    np.testing.assert_array_equal(found["p_value"] < 0.05, [[0, 1, 0], [1, 0, 0], [0, 0, 0]])
    assert found["quantiles"][0, 0, 1] < 0.7 < found["quantiles"][2, 0, 1] and found.attrs["second"] == "patient"
    with pytest.warns(TvcholWarning, match="below 0.33"):
        fits.contrast({"one": [0, 1], "other": [8, 9]})
    with pytest.raises(TvcholError, match="two separate groups"):
        fits.contrast([0] * 9 + [1])


def test_one_entry_has_scipys_permutation_p_value():
    values = np.random.default_rng(1).normal(size=(9, 1)) + np.arange(9)[:, None] / 4

    def size(first, second):
        return abs(ttest_ind(first, second, equal_var=False).statistic)

    expected = permutation_test((values[:4, 0], values[4:, 0]), size, alternative="greater").pvalue
    assert contrast(values, np.arange(9) >= 4, LEVELS)[2] == pytest.approx(expected)


@pytest.mark.slow
def test_p_values_hold_their_level_over_all_entries_and_agree_with_the_bands():
    generator, flagged = np.random.default_rng(2), []
    for _ in range(400):
        values = generator.standard_t(4, (11, 30)) + generator.normal(size=(11, 1))
        _, (low, _, high), p_value, _ = contrast(values, np.arange(11) >= 7, LEVELS)
        np.testing.assert_array_equal(p_value <= 0.05, low * high > 1e-9)
        flagged.append(p_value.min() <= 0.05)
    assert_mean(flagged, 0.05, limit=3)


def test_a_failure_loses_no_other_and_a_repeat_resumes(tmp_path):
    panels = {"a/1": returns(60, 2), "b": returns(3, 2), "c": 100 + returns(90, 2, 1).cumsum()}
    options = SHORT | {"model": tvchol.Model(lags=0), "breaks": {"a/1": ["2020-02-03"]}}
    with pytest.warns(TvcholWarning) as caught:
        fits = tvchol.fit_each(panels, None, tmp_path, **options)
    assert {"c: ", "b c"} <= {str(each.message)[:3] for each in caught}
    assert list(fits) == ["a/1", "c"] and list(fits.failed) == ["b"] and "2 runs" in repr(fits["a/1"])
    before = files(tmp_path)
    with pytest.warns(TvcholWarning, match="^c: "):
        assert len(tvchol.fit_each(panels | {"b": returns(40, 2)}, None, tmp_path, **options)) == 3
    assert before.items() <= files(tmp_path).items()


@pytest.mark.slow
def test_a_cluster_gives_the_same_draws(client):
    table = pd.concat({name: returns(40, 2, name) for name in range(3)}, names=["site", "time"])
    here, there = (tvchol.fit_each(table, "site", client=own, **SHORT) for own in (None, client))
    for name in range(3):
        assert_same_draws(here[name], there[name])


def test_a_folder_from_the_shell(tmp_path, capsys):
    (tmp_path / "in").mkdir()
    for name in ("one", "two"):
        returns(40, 2).to_csv(tmp_path / f"in/{name}.csv")
    (tmp_path / "in/bad.csv").write_text("nothing")
    assert main(["fit", str(tmp_path / "in"), "--each", "--out", str(tmp_path / "out"), "--draws", "8", "--thin", "1"])
    assert "bad:" in capsys.readouterr().err and tvchol.open(tmp_path / "out/two.zarr").data.shape == (40, 2)


def pairs_with(correlation):
    return {name: pair(np.full(80, correlation), seed) for seed, name in enumerate("xy")}


@pytest.mark.slow
def test_a_relative_store_is_the_drivers_whatever_the_workers_folder(client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tvchol.fit_each(pairs_with(0.8), store="out", **SHORT)
    fits = tvchol.fit_each(pairs_with(-0.8), store="out", client=client, overwrite=True, **SHORT)
    assert all(fit.correlation().sel(row="a", col="b").mean() < -0.6 for fit in fits.values()) and len(fits) == 2
    with pytest.raises(TvcholError, match="different fit"):
        tvchol.fit_each(pairs_with(0.8), store="out", client=client, **SHORT)


def test_a_store_that_a_worker_wrote_elsewhere_is_not_taken_for_the_one_here(tmp_path, monkeypatch):
    tvchol.fit_each(pairs_with(0.8), store=tmp_path / "out", **SHORT)
    fit_one = subjects._fit_one
    monkeypatch.setattr(subjects, "_fit_one", lambda _, call, client: fit_one(_, call | {"store": tmp_path / "own"}))
    with pytest.raises(TvcholError, match="not the one that is seen here"):
        tvchol.fit_each(pairs_with(-0.8), store=tmp_path / "out", overwrite=True, **SHORT)


@pytest.mark.slow
def test_a_subjects_fit_ends_with_its_driver_and_frees_its_store(tmp_path):
    call = "import sys, support, tvchol; tvchol.fit_each({'x': support.returns(300, 2)}, None, sys.argv[1],"
    call += " client=sys.argv[2], tune=10**7, progress=False)"
    with local_cluster(1, processes=False, set_as_default=False) as client:
        (worker,) = client.cluster.workers.values()
        with running(sys.executable, "-c", call, tmp_path, client.scheduler.address, cwd=ROOT / "tests"):
            wait_until((tmp_path / "x.zarr/sample_stats/done/zarr.json").exists)
        wait_until(lambda: not worker.active_threads, 30)
    assert len(tvchol.fit_each({"x": returns(50, 2)}, None, tmp_path, overwrite=True, **SHORT)) == 1


def test_a_repeated_call_repeats_its_warnings(tmp_path):
    data = {"s": autoregression([0.8 * np.eye(2)], 150)}
    for _ in range(2):
        with pytest.warns(tvchol.TvcholWarning, match="s: The residuals of 2 of 2 series are autocorrelated"):
            tvchol.fit_each(data, store=tmp_path, model=tvchol.Model(lags=0), **SHORT)


def test_any_name_gets_a_store_and_an_empty_path_none(tmp_path):
    data = dict(zip(["北" * 99, "北" * 99 + "2"], pairs_with(0.5).values(), strict=True))
    assert list(tvchol.fit_each(data, store=tmp_path, **SHORT)) == list(data)
    with pytest.raises(TvcholError, match="A store is a path"):
        tvchol.fit_each(data, store="", **SHORT)
