from functools import cache

import dask
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_positive_definite, make_design, normals, returns, short_fit, sound_fit

import tvchol
from tvchol import Model, TvcholError
from tvchol.base.settings import QUANTITIES
from tvchol.design.form import Form
from tvchol.results.quantities import make_quantity
from tvchol.store import chunks


def dense(b, variance):
    """Every quantity by the textbook formula."""
    mixing = np.linalg.inv(np.eye(b.shape[-1]) - b)
    covariance = (mixing * variance[..., None, :]) @ mixing.swapaxes(-1, -2)
    precision = np.linalg.inv(covariance)

    def unit_diagonal(matrix):
        root = np.sqrt(np.diagonal(matrix, axis1=-2, axis2=-1))
        return matrix / root[..., None] / root[..., None, :]

    return {
        "covariance": covariance,
        "correlation": unit_diagonal(covariance),
        "precision": precision,
        "partial_correlation": 2 * np.eye(b.shape[-1]) - unit_diagonal(precision),
        "coefficients": b,
        "volatility": np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1)),
    }


def block(values, name, chosen):
    return values[..., chosen] if name == "volatility" else values[..., chosen[:, None], chosen]


@cache
def pooled_fit():
    return short_fit(returns(70, 5), orderings=3, model=Model(max_regressors=2, factors=0))


SHORTFALL = pytest.mark.filterwarnings("ignore:max_regressors=.* drops links")


@pytest.mark.slow
@SHORTFALL
@settings(max_examples=60)
@given(st.integers(1, 40), st.sampled_from([0, 1, 3, 25, None]), st.integers(0, 10**6))
def test_reassembly_matches_dense_algebra_for_any_structure_and_selection(series, most, seed):
    generator = np.random.default_rng(seed)
    design = make_design(returns(60, series, seed), Model(max_regressors=most), generator.permutation(series), 2, 0)
    chosen = generator.permutation(series)[: generator.integers(1, series + 1)]
    for ordering, slots in enumerate(design.slots.regressor):
        beta = (generator.normal(0, 0.3, (2, *slots.shape)) * (slots >= 0)).astype(np.float32)
        variance, b = generator.uniform(0.5, 2, (2, series)).astype(np.float32), np.zeros((2, series, series))
        b[:, np.nonzero(slots >= 0)[0], slots[slots >= 0]] = beta[:, slots >= 0]
        for name, expected in dense(b, variance).items():
            quantity = make_quantity(name, design, chosen)
            found = quantity.of(
                Form.plain(quantity.graphs[ordering], beta[:, quantity.rows], variance[:, quantity.rows])
            )
            np.testing.assert_allclose(found, block(expected, name, chosen), rtol=1e-8, atol=1e-8)


@pytest.mark.slow(but="coefficients")
@SHORTFALL
@pytest.mark.parametrize("name", QUANTITIES)
def test_a_pooled_fit_gives_labelled_draws_and_their_summary(name):
    fit, data = pooled_fit(), returns(70, 5)
    regressor, b = fit.tree["constant_data/regressor"].values, np.zeros((6, 8, 70, 5, 5))
    beta = fit.posterior["beta"].values
    for chain, row, slot in np.argwhere(regressor >= 0):
        b[chain, :, :, row, regressor[chain, row, slot]] = beta[chain, :, :, row, slot]
    every = dense(b, fit.posterior["variance"].values)
    every["coefficients"], sigma = 0 * b, every["covariance"]
    for row in range(1, 5):  # in the columns' order, whatever the ordering's
        every["coefficients"][..., row, :row] = np.linalg.solve(sigma[..., :row, :row], sigma[..., :row, [row]])[..., 0]
    expected = every[name]
    draws = getattr(fit, name)()
    assert draws.dims == ("chain", "draw", "time", "row", "col")[: expected.ndim]
    assert list(draws["ordering"].values) == [0, 0, 1, 1, 2, 2]
    np.testing.assert_allclose(draws, expected, atol=1e-10)

    summary = fit.summary(name, (0.1, 0.75), data.index[[66, 3, 4]], ["e", "b"])
    assert list(summary["row"].values) == ["e", "b"] and "at most 2 a row" in summary.attrs["regressors"]
    part = block(expected[:, :, [66, 3, 4]], name, np.array([4, 1]))
    np.testing.assert_allclose(summary["mean"], part.mean(axis=(0, 1)), atol=1e-10)
    np.testing.assert_allclose(summary["sd"], part.std(axis=(0, 1), ddof=1), atol=1e-10)
    np.testing.assert_allclose(summary["quantiles"], np.quantile(part, (0.1, 0.75), axis=(0, 1)), atol=1e-10)


@pytest.mark.slow(but="switch2")
@SHORTFALL
@pytest.mark.parametrize(
    "switch",
    [
        {},
        {"level": False},
        {"volatility": "constant"},
        {"errors": "normal"},
        {"common_scale": False},
        {"max_regressors": 0, "factors": 0},
        {"coefficients": "constant"},
        {"composites": 0},
        {"drivers": False},
        {"max_paths": 0},
        {"lags": 1},
        {"spike": "scaled", "shared_priors": False},
    ],
)
def test_each_switch_recovers_a_known_covariance(switch):
    data, scale = returns(500, 3), np.linspace(1, 2, 3)
    draws = short_fit(data, model=Model(**switch), draws=20, tune=200, dates=5).covariance().values
    assert_positive_definite(draws)
    truth = 2 * np.eye(3) if "max_regressors" in switch else 1 + np.eye(3)
    np.testing.assert_allclose(draws.mean(axis=(0, 1, 2)) / np.outer(scale, scale), truth, atol=0.4)


@pytest.mark.parametrize(("unit", "length"), [(1e4, {}), (2.0**13, {"tune": 500, "thin": 10})])
def test_units_change_the_covariance_by_their_factor_and_nothing_else(unit, length):
    # Long chains amplify rounding, which a power of two does not change.
    data, factors = returns(), np.array([1 / unit, 1, unit, 1])
    plain, scaled = (short_fit(panel, **length) for panel in (data, data * factors))
    np.testing.assert_allclose(
        scaled.covariance() / np.outer(factors, factors),
        plain.covariance(),
        rtol=1e-3,
        atol=1e-5,  # to the stored precision
    )
    np.testing.assert_allclose(scaled.relevance(), plain.relevance())


def test_nothing_is_computed_until_it_is_asked_for(fitted):
    def refuse(*_, **__):
        raise AssertionError("computed")

    with dask.config.set(scheduler=refuse):
        results = [getattr(fitted, name)() for name in (*QUANTITIES, "inclusion", "relevance", "summary")]
    assert all(map(dask.is_dask_collection, results))


def test_a_selection_reads_only_its_chunks_and_rows(fitted_path, monkeypatch):
    fit, original, read = tvchol.open(fitted_path), chunks.read_chunks, []

    def counted(*arguments):
        found = original(*arguments)
        read.extend(map(len, filter(None, found)))
        return found

    def bytes_read(array):
        read.clear()
        array.compute()
        return sum(read)

    monkeypatch.setattr(chunks, "read_chunks", counted)
    whole = bytes_read(fit.covariance())
    # The 150 dates are three chunks, and the first two of the five series depend on no other.
    assert 0 < bytes_read(fit.covariance("2020-01-06")) < 0.35 * whole
    assert 0 < bytes_read(fit.covariance().sel(time="2020-01-06")) < 0.35 * whole
    assert 0 < bytes_read(fit.covariance(series=["a", "b"])) < 0.41 * whole


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.covariance("1999-01-01"), "which run from 2020-01-01"),
        (lambda fit: fit.covariance(series=["a", "z"]), "no series named z"),
        (lambda fit: fit.summary("variance"), "what must be one of"),
        (lambda fit: fit.summary(quantiles=(5, 95)), "from 0 to 1"),
        (lambda fit: fit.relevance(-1), "threshold"),
        (lambda fit: fit.portfolio([1, 2]), "5 finite numbers"),
        (lambda fit: fit.order_sensitivity(), "orderings=2"),
    ],
)
def test_refusals(fitted, call, message):
    with pytest.raises(TvcholError, match=message):
        call(fitted)


def test_near_copies_are_netted_and_still_give_the_known_covariance():
    data = normals(600, 1) + 0.1 * normals(600, 5)
    fit = sound_fit(data, dates=100)
    assert fit.tree["constant_data/is_netted"].values[0].tolist() == [False, False, True, True, True]
    ratio = np.linalg.solve(1 + 0.01 * np.eye(5), fit.summary()["mean"].values)
    np.testing.assert_allclose(np.linalg.eigvals(ratio).real, 1, atol=0.35)
