"""Many subjects in one run, and the contrast of two groups."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from benchmarks.cycles import correlated
from scipy.stats import permutation_test, ttest_ind
from support import SHORT, assert_mean, assert_same_draws, files, returns

import tvchol
from tvchol import TvcholError, TvcholWarning
from tvchol.cli.main import main
from tvchol.results.contrast import contrast

LEVELS = np.array([0.025, 0.5, 0.975])


def test_two_groups_differ_where_they_should():
    values = np.random.default_rng(0).normal(size=(10, 120, 3))
    values[5:, :, :2] = [correlated(np.full(120, 0.7), 2, seed) for seed in range(5)]
    values[0, 90:] = np.nan
    labels = {"region": list("abc"), "group": ("person", ["control"] * 5 + ["patient"] * 5)}
    fits = tvchol.fit_each(xr.DataArray(values, labels, ("person", "time", "region")), "person", **SHORT)
    assert len(fits[0].data) == 90 and len({fit.seed for fit in fits.values()}) == 10
    stacked = fits.summary("correlation")["mean"].compute()
    assert stacked.dims == ("person", "time", "row", "col") and stacked["group"][9] == "patient"
    found, own = fits.contrast("group", quantiles=LEVELS), stacked.mean("time")
    np.testing.assert_allclose(found["mean"], own[5:].mean("person") - own[:5].mean("person"), atol=1e-9)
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
    options = SHORT | {"breaks": {"a/1": ["2020-02-03"]}}
    with pytest.warns(TvcholWarning) as caught:
        fits = tvchol.fit_each(panels, None, tmp_path, **options)
    assert {"c: ", "b c"} <= {str(each.message)[:3] for each in caught}
    assert list(fits) == ["a/1", "c"] and list(fits.failed) == ["b"] and "2 runs" in repr(fits["a/1"])
    before = files(tmp_path)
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
