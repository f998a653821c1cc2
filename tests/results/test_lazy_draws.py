import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import returns, short_fit

import tvchol
from tvchol.engine import progress
from tvchol.results import blocks, patterns


@pytest.fixture(scope="module")
def fit():
    return short_fit(returns(60, 6), model=tvchol.Model(factors=1), orderings=2)


def positions(size):
    one = st.integers(-size, size - 1)
    return one | st.lists(one, min_size=1, max_size=3) | st.slices(size)


@pytest.mark.slow
@settings(max_examples=40, deadline=None)
@given(st.sampled_from(["correlation", "precision", "coefficients", "volatility"]), st.data())
def test_any_selections_and_transpositions_give_those_of_the_whole(fit, name, data):
    lazy = getattr(fit, name)(time=fit.data.index[:9])
    whole = lazy.compute()
    for _ in range(3):
        if lazy.ndim and lazy.size:
            dim, order = data.draw(st.sampled_from(lazy.dims)), data.draw(st.permutations(lazy.dims))
            chosen = {dim: data.draw(positions(lazy.sizes[dim]))}
            lazy, whole = (each.transpose(*order).isel(chosen) for each in (lazy, whole))
    np.testing.assert_allclose(lazy, whole, rtol=1e-9, atol=1e-12)
    if {"chain", "draw"} <= set(lazy.dims) and lazy.size:
        found, expected = (each.quantile([0.2, 0.9], ("chain", "draw")) for each in (lazy, whole))
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-12)


def test_one_pair_builds_no_whole_matrix(fit, monkeypatch):
    sides, read, (first, second) = [], blocks.read_draws, fit.data.columns[[1, 4]]
    monkeypatch.setattr(
        blocks, "read_draws", lambda source, **at: sides.append(source.quantity.shape) or read(source, **at)
    )
    pair = fit.correlation().sel(time=fit.data.index[3:5]).sel(row=first, col=second)
    pair.compute(), pair.quantile([0.5], ("chain", "draw")).compute()
    assert set(sides) == {(2, 2)}


def test_only_long_work_shows_its_progress(fit, monkeypatch, capsys):
    fit.summary("volatility").compute()
    assert not capsys.readouterr().err
    monkeypatch.setattr(progress, "_PATIENT_SECONDS", -1)
    fit.summary("volatility").compute()
    assert capsys.readouterr().err.startswith("Rebuilding the volatility: 0%")


@pytest.mark.filterwarnings("ignore:States")
def test_states_are_searched_once(fit, monkeypatch):
    first = fit.states(2)
    monkeypatch.setattr(patterns, "_decided", None)
    assert fit.states(2).identical(first)
