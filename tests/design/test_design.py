import numpy as np
import pytest
from support import make_design, returns, short_fit

from tvchol import Model, TvcholError
from tvchol.base.labels import kept_dates
from tvchol.design.dated import fitted_inputs
from tvchol.panel.schedule import Schedule
from tvchol.pilot import gaps
from tvchol.pilot.covariance import best_regressors
from tvchol.terms.drivers import Indices, fitted_driving, moves, next_indices


def test_regressors_are_chosen_greedily_by_partial_correlation():
    covariance, chosen = np.cov(np.random.default_rng(0).normal(size=(9, 14))), []

    def variance_left(others):
        return 1 / np.linalg.inv(covariance[np.ix_([8, *others], [8, *others])])[0, 0]

    for _ in range(4):
        chosen.append(min(set(range(8)) - set(chosen), key=lambda other: variance_left([*chosen, other])))
    assert list(best_regressors(covariance, 8, np.arange(8), 4)) == chosen


def test_the_common_scale_follows_its_formula():
    data = returns(60, 3)
    design = make_design(data, Model(), None, 1, 0)
    values = (data.to_numpy() - design.centre) / design.scale
    residuals = np.linalg.qr(values)[0]  # each column net of those before it
    activity, index = np.abs(residuals).mean(axis=1) / np.abs(residuals).mean(), [1.0]
    for today in activity:
        index.append(0.9 * index[-1] + 0.1 * today)
    np.testing.assert_allclose(
        fitted_driving(
            fitted_inputs(design, data, data.iloc[:, :0], Schedule.blank(len(data)), Model()), design, 0, Model()
        ).indices.common,
        index[:-1],
        rtol=1e-3,
    )
    assert (short_fit(data, model=Model(common_scale=False)).tree["constant_data/common_scale"] == 1).all()


@pytest.mark.parametrize("drivers", [True, False])
def test_the_indices_of_all_dates_are_those_of_one_step_after_another(drivers):
    data, model = returns(90, 4).mask(np.eye(90, 4, -30, bool)), Model(drivers=drivers, factors=0)
    data.iloc[50] *= 30
    design, indices = make_design(data, model, None, 1, 0), Indices.first(4)
    dated = fitted_inputs(design, data, data.iloc[:, :0], Schedule.blank(90), model)
    paths = fitted_driving(dated, design, 0, model).indices
    every = moves(dated.cleaned, dated.scores, dated.known.values, design, 0, dated.own_jumps)
    for date, today in enumerate(zip(*every, strict=True)):
        np.testing.assert_allclose(np.hstack([path[date] for path in paths]), np.hstack(indices), rtol=1e-9, atol=1e-12)
        indices = next_indices(indices, *today, design.drivers.pilot_weight[0], model, design.tuning)


def test_a_missing_regressor_takes_its_conditional_mean_and_lowers_the_weight():
    values = np.array([[2.0, np.nan, 1.0], [1.0, 1.0, np.nan], [1.0, 3.0, 1.0]])
    filled = gaps.filled_regressors(values[:, :2], 1 + np.eye(2))
    weight = gaps.inverse_scale(filled, ~np.isnan(values[:, 2]), np.full((3, 2), 1 / 3), np.full(3, 4 / 3))
    np.testing.assert_allclose(filled.values, [[2, 1], [1, 1], [1, 3]])
    # The residual variance is 4/3 given both regressors, and 3/2 given one.
    np.testing.assert_allclose(weight, [np.sqrt(8 / 9), 0, 1])


def test_orderings_are_the_given_one_its_reverse_then_random_pairs():
    design = make_design(returns(40, 7), Model(), np.array([2, 0, 1, 3, 4, 6, 5]), 4, 0)
    orders = [list(design.order(ordering)) for ordering in range(4)]
    assert orders[0] == [2, 0, 1, 3, 4, 6, 5] == orders[1][::-1]
    assert orders[2] == orders[3][::-1] and orders[2] not in orders[:2]


def test_an_order_is_the_same_as_rearranging_the_columns():
    data, order = returns(), list("cadb")
    ordered = short_fit(data, order=order)
    assert list(ordered.covariance()["row"].values) == list("abcd")
    np.testing.assert_allclose(
        ordered.covariance(series=order), short_fit(data[order]).covariance(), rtol=1e-5, atol=1e-5
    )
    with pytest.raises(TvcholError, match="lacks b"):
        short_fit(data, order=order[:3])


@pytest.mark.parametrize(
    ("dates", "expected"),
    [("ME", [22, 42, 49]), ("MS", [0, 23, 43]), (20, [0, 20, 40]), (["2020-01-06", "2020-01-02"], [1, 3])],
)
def test_kept_dates(dates, expected):
    assert list(kept_dates(returns(50).index, dates)) == expected


@pytest.mark.parametrize("dates", [0, "fortnightly", ["2020-01-04"], []])
def test_kept_dates_that_select_nothing_are_refused(dates):
    with pytest.raises(TvcholError, match="dates"):
        kept_dates(returns(50).index, dates)
