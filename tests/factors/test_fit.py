"""A fit with factors: its truth, its results, its store, and the choice that "auto" makes."""

import json
import re
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from benchmark_accuracy import kullback_leibler
from benchmarks.truths import simulate
from reconstruct_sigma import reconstruct, reconstruct_phi
from support import assert_positive_definite, assert_same_draws, factor_returns, normals, returns, short_fit, sound_fit

import tvchol
from tvchol import Model, TvcholError, TvcholWarning
from tvchol.cli.main import main

TWO = Model(factors=2)
DATA, _ = factor_returns(300, 16)
EXOG = pd.DataFrame(normals(300, 1), DATA.index)
AWKWARD = DATA.mask(np.random.default_rng(0).random(DATA.shape) < 0.03)
AWKWARD.iloc[:120, 5] = np.nan
CALL = {"model": Model(factors=2, lags=1), "exog": EXOG, "orderings": 2, "dates": 50}


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    folder = tmp_path_factory.mktemp("factors") / "fit"
    short_fit(AWKWARD, folder, **CALL)
    return folder


@pytest.mark.slow
@pytest.mark.parametrize("change", ["none", "reversed", "gaps"])
def test_a_constant_truth_is_recovered(change):
    data, truth = factor_returns(800, 20)
    if change == "gaps":
        data = data.mask(np.random.default_rng(0).random(data.shape) < 0.1)
        data.iloc[:400, :5] = np.nan
    order = list(data.columns[::-1]) if change == "reversed" else None
    fit = sound_fit(data, model=TWO, dates=[data.index[600]], order=order)
    draws = fit.covariance().values.reshape(-1, 20, 20)
    assert kullback_leibler(truth[None], draws.mean(axis=0)[None]) < 0.16  # the sample covariance's is 0.14
    assert draws.sum(axis=(1, 2)).mean() == pytest.approx(truth.sum(), rel=0.15)
    assert np.mean(draws.diagonal(axis1=1, axis2=2) / truth.diagonal()) == pytest.approx(1, abs=0.06)
    assert float(fit.residuals().std()) == pytest.approx(1, abs=0.05)


@pytest.mark.slow
def test_independent_series_get_no_factors_and_a_forced_one_does_no_harm():
    data = normals(600, 30)
    assert "no common factors" in repr(short_fit(data, model=Model(factors="auto"), dates="latest"))
    mean = short_fit(data, model=Model(factors=1), tune=100, dates="latest").summary(quantiles=())["mean"].values[0]
    assert np.abs(mean - np.eye(30))[~np.eye(30, dtype=bool)].max() < 0.12 and abs(mean.trace() / 30 - 1) < 0.06


@pytest.mark.slow
def test_auto_takes_factors_where_they_are_true():
    data = factor_returns(300, 30)[0]
    assert "2 common factors" in repr(short_fit(data, dates="latest"))
    with warnings.catch_warnings(action="error"):
        tvchol.fit(data, model=Model(factors=0), dry_run=True)
        tvchol.fit(simulate("chain100", 0)[0], dry_run=True)


def dense(dates, series, seed):
    """Series whose covariance has eigenvalues that fall steadily, with no gap that factors could fill."""
    random = np.random.default_rng(seed)
    root = np.linalg.qr(random.normal(size=(series, series)))[0] * np.geomspace(1, 0.01, series)
    return random.normal(size=(dates, series)) @ root.T, root @ root.T


@pytest.mark.slow
def test_auto_takes_the_plain_model_for_a_dense_covariance_where_it_errs_less():
    data, truth = dense(600, 30, 0)
    bare, forced = (short_fit(data, model=Model(factors=each), dates="latest") for each in ("auto", 10))
    losses = [kullback_leibler(truth[None], fit.summary(quantiles=())["mean"].values[-1:]) for fit in (bare, forced)]
    assert "factors" not in bare.tree and losses[0] < losses[1] / 2


def test_auto_keeps_factors_beside_a_few_small_baskets(capsys):
    stocks = np.asarray(factor_returns(400, 45)[0])
    funds = stocks.reshape(400, 3, 15).mean(axis=2) + 0.01 * normals(400, 3, seed=5)
    tvchol.fit(np.column_stack([stocks, funds]), dry_run=True)
    assert re.search(r"\d common factors", capsys.readouterr().err)


def test_auto_leaves_the_papers_sparse_example_without_factors(capsys):
    for seed in range(8, 20):
        tvchol.fit(tvchol.simulate.example2(seed=seed)["data"], dry_run=True)
    assert capsys.readouterr().err.count("no common factors") >= 11


def test_auto_leaves_a_small_panel_whose_pairs_move_on_their_own():
    fit = short_fit(simulate("wishart10", 5)[0], model=Model(factors="auto"), dates="latest")
    assert "factors" not in fit.tree


@pytest.mark.slow
def test_every_result_follows_from_the_covariance(store):
    fit, weights = tvchol.open(store), np.linspace(-1, 2, 16)
    sigma, form = fit.covariance().values, fit.factor_form().compute()
    assert_positive_definite(sigma)
    assert (form["linked_to"] >= 0).any()
    b = np.zeros(sigma.shape)
    for chain, row, slot in np.argwhere(form["linked_to"].values >= 0):
        b[chain, :, :, row, form["linked_to"].values[chain, row, slot]] = form["link"][chain, :, :, row, slot]
    mixing, loadings = np.linalg.inv(np.eye(16) - b), form["loadings"].values
    own = (mixing * form["residual_variance"].values[..., None, :]) @ mixing.mT
    size, precision, pair = np.sqrt(np.einsum("...ii->...i", sigma)), np.linalg.inv(sigma), np.ix_([3, 0], [3, 0])
    alive = fit.active.sel(time=fit.posterior["time"]).values
    among_alive = np.where(alive[:, None] & alive[..., None], sigma.mean(axis=(0, 1)), np.eye(16))
    solved = np.linalg.solve(among_alive, alive[..., None] * 1.0)[..., 0]
    with pytest.warns(TvcholWarning, match="not alive: d, l"):
        portfolio = fit.portfolio(weights)
    root = fit.impulse_response(0, kind="cholesky").values[:, :, :, 0]
    for found, expected in [
        (loadings @ form["factor_covariance"].values @ loadings.mT + own, sigma),
        (fit.covariance(series=["d", "a"]), sigma[..., *pair]),
        (fit.volatility(), size),
        (fit.correlation(), sigma / size[..., None] / size[..., None, :]),
        (fit.precision(series=["d", "a"]), precision[..., *pair]),
        (fit.beta("c"), sigma[..., 2] / size[..., [2]] ** 2),
        (portfolio["mean"], np.sqrt(sigma @ weights @ weights).mean(axis=(0, 1))),
        (fit.minimum_variance(), solved / solved.sum(axis=1, keepdims=True)),
        (fit.summary()["quantiles"][1], np.median(sigma, axis=(0, 1))),
        (root @ root.mT, sigma),
        (reconstruct(store, list(fit.posterior.indexes["time"].astype(str))), sigma),
    ]:
        np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-6)
    phi, predictors = reconstruct_phi(store).values[:, :, 0], fit._stored.inputs.lagged.predictors[250]
    np.testing.assert_allclose(fit.mean("latest"), fit._stored.design.centre + phi @ predictors, atol=1e-5)
    assert np.isfinite(fit.connectedness(time="latest")["total"]) and fit.factors().shape == (300, 2)


def test_what_has_no_meaning_names_what_to_use(fitted):
    for call in (fitted.factors, fitted.factor_form, fitted.plot.loadings, fitted.track(particles=8).factor_form):
        with pytest.raises(TvcholError, match="needs a fit with factors"):
            call()
    with pytest.raises(TvcholError, match="at most 8"):
        short_fit(DATA, model=Model(factors=9))


@pytest.mark.slow
def test_lost_rows_of_series_and_of_factors_are_named_and_resumed(store, tmp_path, capsys):
    expected = tvchol.open(store)
    expected.save(tmp_path)
    assert main(["verify", str(tmp_path)]) == 0
    (tmp_path / "posterior/movement/c/1/0/0/0/0").unlink()
    (tmp_path / "factors/posterior/movement/c/0/0/0/1/0").write_bytes(b"cut")
    assert main(["verify", str(tmp_path)]) == 1 and "row a, b, factor 2" in capsys.readouterr().err
    with pytest.raises(TvcholError, match=r"in row (a|factor 2)"):
        tvchol.open(tmp_path).covariance().compute()
    (tmp_path / "factors/sample_stats/done/c/1/0").unlink()
    with pytest.warns(TvcholWarning, match=r"unfinished.*factor 1"):
        tvchol.open(tmp_path)
    resumed = short_fit(AWKWARD, tmp_path, redo=["factor 2"], **CALL)
    np.testing.assert_array_equal(resumed.covariance(), expected.covariance())
    short_fit(DATA[["a"]], tmp_path, overwrite=True)
    assert not (tmp_path / "factors").exists()


@pytest.mark.slow
def test_a_cluster_gives_the_same(client, tmp_path):
    data = DATA.iloc[:100, :6]
    local, remote = (
        short_fit(data[:90], place, model=TWO, client=c) for place, c in ((None, None), (tmp_path, client))
    )
    assert_same_draws(local, remote)
    assert_same_draws(local, short_fit(data[:90], model=TWO, client=client))
    np.testing.assert_array_equal(client.compute(remote.covariance("latest")).result(), local.covariance("latest"))
    xr.testing.assert_identical(*(fit.filter(data[90:], particles=16, client=client) for fit in (local, remote)))


@pytest.mark.slow
def test_the_commands_and_the_plots(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    DATA[:80].to_csv("old.csv")
    DATA[80:90].to_csv("new.csv")
    for line in (
        "fit old.csv --factors 2 --out fit --draws 8 --thin 1 --tune 20 --dates 10",
        "export fit --what loadings --out loadings.csv",
        "export fit --what factors --out factors.csv",
        "update fit new.csv --state state --weights a=1 --particles 16",
        "forecast fit --new new.csv --particles 16",
        "report fit --out page.html",
    ):
        assert main(line.split()) == 0, line
    fit = tvchol.open("fit")
    assert json.loads((tmp_path / "fit/zarr.json").read_text())["attributes"]["format_version"] == 4
    mean = fit.factor_form()["loadings"].mean(("chain", "draw"))
    np.testing.assert_allclose(pd.read_csv("loadings.csv")["mean"], mean.values.ravel())
    np.testing.assert_allclose(fit.plot.loadings(2, ["c"]).lines[0].get_ydata(), mean.sel(row="c", factor=2))
    assert len(fit.plot.factor_volatility()) == 2 and "loading" in fit.compact()["posterior"]
    assert "Loadings" in (tmp_path / "page.html").read_text(encoding="utf-8")
    plt.close("all")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:max_regressors")
def test_auto_takes_the_market_of_a_wide_short_panel_with_tight_pairs(capsys):
    noise = np.repeat(normals(120, 150), 2, axis=1) + 0.3 * normals(120, 300)
    tvchol.fit(returns(120, 300) * 0 + noise + 0.7 * normals(120, 1), dry_run=True)
    assert "common factor" in (said := capsys.readouterr().err) and "no common factor" not in said
