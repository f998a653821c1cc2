import arviz_stats
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import returns, short_fit

import tvchol
from tvchol.results import export


def test_relevance_is_the_share_of_large_standardised_coefficients(fitted):
    spread = fitted.data.std().to_numpy()
    sizes = np.abs(fitted.coefficients().values) * spread / spread[:, None]
    np.testing.assert_allclose(fitted.relevance(0.25), (sizes > 0.25).mean(axis=(0, 1)))


def test_inclusion_follows_a_coefficient_that_switches_on():
    data = returns(200, 2)
    data["b"] = 2 * data["a"] * (np.arange(200) >= 100) + np.random.default_rng(1).normal(0, 0.5, 200)
    inclusion = short_fit(data, tune=300, thin=20).inclusion()
    path = inclusion.sel(row="b", col="a").values
    assert path[:90].mean() < 0.1 and path[110:].mean() > 0.9
    assert not inclusion.sel(row="a").any()


def test_portfolios(fitted):
    covariance, weights = fitted.covariance().values, np.array([0, -1, 0, 0.5, 0])
    volatility = np.sqrt(covariance @ weights @ weights)
    for given in (weights, {"d": 0.5, "b": -1}, pd.Series({"b": -1, "d": 0.5})):
        summary = fitted.portfolio(given)
        np.testing.assert_allclose(summary["mean"], volatility.mean(axis=(0, 1)))
        np.testing.assert_allclose(summary["quantiles"], np.quantile(volatility, (0.05, 0.5, 0.95), axis=(0, 1)))
    solved = np.linalg.inv(covariance.mean(axis=(0, 1))).sum(axis=2)
    np.testing.assert_allclose(fitted.minimum_variance(), solved / solved.sum(axis=1, keepdims=True))


def test_order_sensitivity():
    fit = short_fit(returns(), orderings=3)
    found = fit.order_sensitivity()
    means = fit.covariance(found["time"]).values.reshape(3, -1, 12, 4, 4).mean(axis=1)
    np.testing.assert_allclose(found["spread"], means.std(axis=0, ddof=1))
    assert (found["ratio"] > 0).all()


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # the unused slots are constant
def test_arviz_reads_the_store_and_the_view_without_unused_slots(tmp_path):
    fit = short_fit(returns(12, 3), tmp_path, dates=6)
    for tree, name in ((xr.open_datatree(tmp_path, engine="zarr"), "error_parameter[a, dof]"), (fit.tree, "dof[a]")):
        assert np.isfinite(arviz_stats.summary(tree).loc[name, "r_hat"].astype(float))
    compact = fit.compact()
    assert list(compact["posterior/coefficient"].values) == ["b on a", "c on a", "c on b"]
    np.testing.assert_array_equal(compact["posterior/beta"][..., 2], fit.coefficients().sel(row="c", col="b"))
    assert arviz_stats.summary(compact)["r_hat"].astype(float).notna().all()


def test_a_fit_that_has_not_converged_names_the_rows_and_what_to_raise():
    with pytest.warns(tvchol.TvcholWarning, match=r"not converged.*[a-d] \(\d\.\d\d\).*Raise thin from 1 to 3"):
        table = short_fit(returns(), tune=0, thin=1).diagnostics()
    assert list(table.index) == list("abcd") and table["rhat"].max() > 1.05


def test_rhat_is_computed_within_an_ordering():
    single, pooled = (short_fit(returns(), orderings=count).tree["sample_stats/rhat"].values for count in (1, 2))
    np.testing.assert_array_equal(pooled[0], single[0])


def test_reprs_describe_the_fit_and_escape_names():
    fit = short_fit(returns(30, 2).set_axis(["<i>", "b"], axis=1))
    assert "2: <i>, b" in repr(fit) and "30, 2020-01-01 to 2020-02-11" in repr(fit)
    assert "&lt;i&gt;" in fit._repr_html_() and "<i>" not in fit._repr_html_()


@pytest.mark.slow(but=".csv")
@pytest.mark.parametrize("suffix", [".csv", ".parquet"])
def test_export_in_batches_equals_the_summary(fitted, tmp_path, monkeypatch, suffix):
    monkeypatch.setattr(export, "_BATCH_LINES", 10)
    path, summary = tmp_path / f"bands{suffix}", fitted.summary()
    export.write_table(summary, path)
    table = pd.read_csv(path, parse_dates=["time"]) if suffix == ".csv" else pd.read_parquet(path)
    assert list(table.columns) == ["time", "row", "col", "mean", "sd", "q05", "q50", "q95"]
    found = table.set_index(["time", "row", "col"]).to_xarray()
    xr.testing.assert_allclose(found["mean"], summary["mean"])
    np.testing.assert_allclose(found["q95"], summary["quantiles"].sel(quantile=0.95))


def test_names_that_look_like_formulas_stay_text_in_csv(tmp_path):
    fit = short_fit(returns(12).set_axis(["=1+1", "@x", "-y", "a,b"], axis=1))
    export.write_table(fit.summary("volatility"), tmp_path / "bands.csv")
    assert list(pd.read_csv(tmp_path / "bands.csv")["row"][:4]) == ["'=1+1", "'@x", "'-y", "a,b"]
