"""Structure that the averages over all dates miss, against its truth."""

import benchmark_structure as structure
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from store.test_recipe import assert_the_listing_is_right
from support import assert_same_draws, normals, returns, short_fit, sound_fit

import tvchol
from tvchol import Model

AUTO = Model(factors="auto")
# For a single run. Without the search the first reads 0.4.
BOUNDS = {
    "inside": {"brief factor inside the fit": (0.55, 1.3), "brief factor inside the fit: on a calm date": (0.9, 1.2)},
    "pairs": {"error of a pair's change of 0.8": (0, 0.15), "twin's spread": (0.7, 2)},
    "index": {"index's tracking error": (0.8, 1.25)},
    "tails": {"1% shortfall under a t(4)": (0.88, 1.15)},
    "later": {"new factor, 60 to 140 dates on": (0.75, 1.2), "fits with any finding": (0, 0)},
    "members": {"after 5 changes of all members": (0.8, 1.25), "then in a crisis": (0.7, 1.3)},
}


@pytest.mark.slow(but="pairs")
@pytest.mark.parametrize("case", BOUNDS)
def test_one_run_of_the_benchmark_is_near_its_truth(case):
    found = structure.CASES[case](structure.Panel(30, 0))
    for name, (low, high) in BOUNDS[case].items():
        assert low <= found[name, "tvchol"] <= high, name


def with_index(dates=260, noise=0.02):
    members = returns(dates, 12)
    return pd.concat([(members.mean(axis=1) + noise * normals(dates, 1)[:, 0]).rename("index"), members], axis=1)


HEDGE = np.append(-1, np.full(12, 1 / 12))


@pytest.mark.slow
def test_an_index_works_with_gaps_orderings_the_recipe_paths_and_a_saved_tracker(tmp_path):
    data = with_index()
    data.iloc[[30, 245], 3] = data.iloc[50, 0] = np.nan
    fit = short_fit(data[:240], tmp_path / "fit", model=Model(factors=1), orderings=2, dates=100, tune=60)
    assert_the_listing_is_right(tmp_path / "fit")
    np.testing.assert_allclose(fit.portfolio(HEDGE)["mean"], 0.02, rtol=0.3)
    tracker, expected = fit.track(particles=32), fit.filter(data[240:], weights=HEDGE, particles=32).compute()
    tracker.save(tmp_path / "state")
    tracker = tvchol.Tracker.open(tmp_path / "state")
    xr.testing.assert_identical(tracker.update(data[240:], weights=HEDGE).compute(), expected)
    tracker.add(returns(260, 1, seed=1).add_prefix("new "))
    ahead, hedge = tracker.forecast(paths=4000), np.append(HEDGE, 0)
    sizes = [np.std(ahead["paths"].values[:, 0] @ hedge), np.sqrt(hedge @ ahead["covariance"].values[0] @ hedge)]
    np.testing.assert_allclose(sizes, 0.02, rtol=0.35)
    assert fit.check().empty and tracker.check().empty


@pytest.mark.parametrize("factors", [0, 1, "auto"])
def test_an_exact_index_is_refused(factors):
    with pytest.raises(tvchol.TvcholError, match="exact linear combination"):
        tvchol.fit(with_index(noise=0), model=Model(factors=factors), dry_run=True)


@pytest.mark.parametrize("factors", [0, 1])
def test_series_that_replace_others_keep_their_correlations(factors):
    data = returns(240, 6)
    data.iloc[120:, :3] = data.iloc[:120, 3:] = np.nan
    found = sound_fit(data, model=Model(factors=factors), dates=60, draws=400).summary("correlation")["mean"].values
    pairs, sample = np.triu_indices(3, 1), data.corr().to_numpy()
    np.testing.assert_allclose(found[1, :3, :3][pairs], sample[:3, :3][pairs], atol=0.12)
    np.testing.assert_allclose(found[3, 3:, 3:][pairs], sample[3:, 3:][pairs], atol=0.12)


@pytest.mark.filterwarnings("ignore:max_regressors=")
def test_a_plain_row_with_little_room_takes_the_series_whose_tie_moves():
    data, tie = normals(400, 12), np.where(np.arange(400) < 200, 0.8, -0.8)
    data[:, 11] = tie * data[:, 4] + 0.6 * data[:, 11]
    fit = sound_fit(data, model=Model(factors=0, max_regressors=1), dates=20, draws=25)
    assert np.abs(fit.summary("correlation", ())["mean"].values[:, 11, 4] - tie[::20]).mean() < 0.2  # 0.8 without it


@pytest.mark.slow
def test_only_auto_adds_a_factor_and_a_cluster_adds_the_same(client, tmp_path):
    data = structure.Panel(30, 0).draw(500, sector=1.0 * (np.arange(500) >= 450))
    fit = short_fit(data, model=AUTO, dates="latest")
    assert fit.factors().sizes["factor"] == 2 and "2 common factors" in repr(fit)
    assert_same_draws(fit, short_fit(data, tmp_path, model=AUTO, dates="latest", client=client))
    given = short_fit(data, model=Model(factors=1), dates="latest")
    (found,) = given.check().itertuples()
    assert given.factors().sizes["factor"] == 1 and found.kind == "factor" and "factors='auto'" in found.advice
    assert abs(found.start - 450) < 15 and found.end > 485


def test_an_exact_index_of_many_members_is_refused_on_few_dates():
    members = returns(110, 60)
    with pytest.raises(tvchol.TvcholError, match="exact linear combination"):
        tvchol.fit(members.assign(index=members.mean(axis=1)), model=Model(factors=1), dry_run=True)
