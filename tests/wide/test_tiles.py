"""A panel that is designed in tiles gives what the whole panel would, and every result that a narrow one has."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from reconstruct_sigma import sigma_at
from support import assert_positive_definite, assert_same_draws, factor_returns, normals, short_fit

import tvchol
from tvchol import Model, TvcholError
from tvchol.design.dated import fitted_inputs
from tvchol.design.tiles import shared
from tvchol.store import layout
from tvchol.terms.drivers import fitted_driving

REGION = {"lat": slice(0, 20), "lon": slice(0, 60)}
TINY = {"draws": 4, "tune": 10, "thin": 1, "dates": "latest"}


def with_gaps(data):
    data = data.mask(np.random.default_rng(0).random(data.shape) < 0.02)
    data.iloc[:30, 5], data.iloc[70:, 133] = np.nan, np.nan
    return data


def assert_the_tiles_made_the_whole_panels_inputs(stored):
    """Exactly, but that a tile fills a gap from the series that it holds."""
    data, tolerance = (stored.panel, stored.exog, stored.schedule), 0.03 if stored.panel.isna().any(axis=None) else 1e-5
    whole = fitted_inputs(stored.design, *data, stored.model, fitted=stored.inputs.known)
    np.testing.assert_allclose(whole.scores, stored.scores, atol=tolerance / 10)
    assert np.nanmean(np.abs(whole.values - stored.inputs.values)) < tolerance / 10
    for at, driving in enumerate(stored.driving):
        expected = fitted_driving(whole, stored.design, at, stored.model).indices
        for ours, theirs in zip(driving.indices, expected, strict=True):
            np.testing.assert_allclose(ours, theirs, atol=tolerance)


def test_a_field_is_near_its_truth(wide, field):
    assert wide._stored.is_wide
    assert_the_tiles_made_the_whole_panels_inputs(wide._stored)
    found, truth = wide.covariance("latest").mean(("chain", "draw")).values, field[1]
    sample = np.cov(wide.data.T)
    assert np.abs(found - truth).mean() < 1.2 * np.abs(sample - truth).mean()
    ratios = np.linalg.eigvals(np.linalg.solve(found, truth)).real
    assert np.mean(ratios - np.log(ratios) - 1) < 24 / 76  # Stein's loss, of least squares on 24 terms


@pytest.mark.slow(but="gaps")
@pytest.mark.parametrize("case", ["gaps", "lags", "lags and gaps", "orderings", "cycles"])
def test_other_features_work_in_tiles(case):
    data, exog = factor_returns(105, 140)[0], None
    data = with_gaps(data) if "gaps" in case else data
    if "lags" in case:
        exog = pd.DataFrame(normals(105, 1), data.index, ["x"])
    model = Model(lags=int("lags" in case), cycles=[5] * (case == "cycles"))
    fit = short_fit(data[:100], model=model, exog=exog, orderings=1 + (case == "orderings"), **TINY)
    assert fit._stored.is_wide
    assert_the_tiles_made_the_whole_panels_inputs(fit._stored)
    assert_positive_definite(fit.covariance("latest", series=data.columns[::20]))
    assert np.isfinite(fit.filter(data[100:], exog=exog, particles=16)["log_score"]).all()


@pytest.mark.slow
def test_without_coordinates_a_sketch_finds_the_linked_pairs():
    data = factor_returns(200, 140)[0]
    pairs = [(10, 135), (20, 90), (131, 40)]
    for at, (first, second) in enumerate(pairs):
        data.iloc[:, [first, second]] += 3 * normals(200, 1, at)
    regressor = short_fit(data, **TINY)._stored.design.slots.regressor[0]
    assert all(first in regressor[second] or second in regressor[first] for first, second in pairs)
    assert np.sum(regressor >= 0) < 70


def test_results_by_series_agree_with_whole_matrices(wide):
    covariance = wide.covariance("latest").values
    size = np.sqrt(covariance.diagonal(axis1=-2, axis2=-1))
    np.testing.assert_allclose(wide.volatility("latest"), size, rtol=1e-5)
    weights = wide._geometry.region_weights(wide._names, REGION).reindex(wide._names, fill_value=0).to_numpy()
    expected = covariance @ weights / size / np.sqrt(covariance @ weights @ weights)[..., None]
    np.testing.assert_allclose(wide.correlation("latest", on=REGION), expected, atol=1e-5)
    some = wide._names[[139, 3, 77]]
    tree = xr.open_datatree(wide._stored.store.location.folder, engine="zarr", chunks=None)
    by_recipe = sigma_at(tree, wide._stored.kept_times[-1], some)
    np.testing.assert_allclose(by_recipe, covariance[..., [139, 3, 77], :][..., [139, 3, 77]], atol=1e-4)


def test_a_whole_matrix_comes_in_blocks(wide, monkeypatch):
    monkeypatch.setattr("tvchol.results.lazy._SIDE", 60)
    lazy = wide.correlation("latest")
    assert max(lazy.data.chunksize[-2:]) == 60
    some = wide._names[[1, 138]]
    np.testing.assert_allclose(lazy.sel(row=some, col=some), wide.correlation("latest", series=some), atol=1e-6)


def test_a_periods_map_is_near_the_samples(wide, field):
    cell = wide._names[50]
    found = wide.difference(slice(None, "2003"), slice("2004", None), on=cell)["mean"]
    first, second = (part.corrwith(part[cell]) for part in (wide.data[:"2003"], wide.data["2004":]))
    assert np.corrcoef(found, second - first)[0, 1] > 0.9
    assert wide.plot.map(REGION, slice(None)).collections


def test_a_forecast_stays_lazy_and_simulated_fields_have_its_variance(wide, monkeypatch):
    monkeypatch.setattr("tvchol.predict.forecast.MOST_WHOLE", 20)
    forecast = wide.forecast(1, paths=2000, particles=16, seed=1)
    assert forecast["covariance"].chunks
    variance = forecast["covariance"].values[0].diagonal()
    assert abs(np.mean(forecast["paths"].var("path").values[0] / variance) - 1) < 0.1


@pytest.mark.slow
def test_a_cluster_gives_the_same_draws_from_lazy_data_and_a_redo_changes_nothing(field, client, tmp_path):
    local = short_fit(field[0], **TINY)
    remote = short_fit(field[0].chunk(time=30), tmp_path, client=client, **TINY)
    assert remote._stored.is_wide
    assert_same_draws(local, remote)
    assert_same_draws(local, short_fit(field[0], tmp_path, redo=[remote._names[7]], **TINY))
    later = field[0][-3:].assign_coords(time=pd.date_range("2008-05", periods=3, freq="MS"))
    scores = (local.filter(later, particles=16), tvchol.open(tmp_path).filter(later, particles=16, client=client))
    np.testing.assert_allclose(scores[0]["log_score"], scores[1]["log_score"], rtol=1e-9)


@pytest.mark.slow
def test_the_report_the_modes_and_the_changes_of_a_wide_fit(wide, field, tmp_path):
    from tvchol.cli.main import main

    main(["report", str(wide._stored.store.location.folder), "--out", str(tmp_path / "page.html")])
    assert (tmp_path / "page.html").read_text().count("<img") > 2
    size = np.sqrt(field[1].diagonal())
    largest = np.linalg.eigvalsh(field[1] / np.outer(size, size))[-1] / 140
    assert abs(wide.modes(1, "latest")["share"].values.mean() - largest) < 0.05
    assert not (wide.changes()["kind"] == "correlation").any()


def test_a_large_panel_keeps_evenly_spaced_dates_and_says_so(monkeypatch, capsys):
    for name in ("_FREE_BYTES", "_BYTES_A_VALUE"):
        monkeypatch.setattr(layout, name, 1)
    monkeypatch.setattr("tvchol.stages.request.is_small", lambda dates, series: False)
    fit = short_fit(data := factor_returns(120, 24)[0], progress=True)
    assert fit.posterior.indexes["time"].equals(data.index[9::10])
    assert "12 of the 120 keep them" in capsys.readouterr().err


def test_a_model_that_needs_all_pairs_is_refused_beyond_one_process():
    assert not shared.takes_tiles(Model(factors=0), 100, 3000)
    with pytest.raises(TvcholError, match="needs factors"):
        shared.takes_tiles(Model(factors=0), 100, 6000)
