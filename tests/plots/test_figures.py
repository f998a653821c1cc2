from itertools import pairwise

import matplotlib.dates
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from support import autoregression, returns, short_fit

import tvchol
from tvchol import Model, TvcholError

NAMES = [
    "correlation",
    "covariance",
    "volatility",
    "coefficients",
    "relevance",
    "eigenvalue_share",
    "traces",
    "matrix",
    "network",
]


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def wide():
    data = returns(120, 100).rename(columns=lambda name: rf"$\{name}_$")  # not valid as mathematics
    with pytest.warns(tvchol.TvcholWarning, match="understated"):
        return short_fit(data.to_period("D"), model=Model(max_regressors=3, factors=0), dates=10)


@pytest.mark.slow(but="volatility")
@pytest.mark.parametrize("name", NAMES)
def test_each_figure_draws_on_given_axes_and_stays_small_at_100_series(wide, name):
    ax = Figure().subplots()
    assert getattr(wide.plot, name)(ax=ax) is ax
    ax.figure.draw_without_rendering()
    assert ax.has_data() and ax.get_title("left")
    assert len(ax.get_yticklabels()) <= 34 and (name == "network" or len(ax.lines) <= 5)


def test_a_path_shows_the_mean_and_the_band_at_real_dates(fitted):
    ax = fitted.plot.correlation(("a", "c"), time="2020-03")
    summary = fitted.summary("correlation", time="2020-03").sel(row="a", col="c")
    np.testing.assert_allclose(ax.lines[0].get_ydata(), summary["mean"])
    assert matplotlib.dates.num2date(ax.get_xlim()[0]).date() == pd.Timestamp("2020-03-02").date()
    edges = ax.collections[0].get_paths()[0].vertices[:, 1]
    np.testing.assert_allclose([edges.min(), edges.max()], [summary["quantiles"].min(), summary["quantiles"].max()])


def test_the_other_figures_show_the_fits_numbers(fitted):
    date = "2020-02-03"
    mean = fitted.summary("precision", time=date)["mean"]
    np.testing.assert_allclose(fitted.plot.matrix(date, "precision").images[0].get_array(), mean)
    mesh = fitted.plot.relevance("c").collections[0].get_array()
    np.testing.assert_allclose(mesh, fitted.relevance().sel(row="c", col=["a", "b"]).T)
    shares = np.linalg.eigvalsh(fitted.correlation().values)[..., -1].mean(axis=(0, 1)) / 5
    np.testing.assert_allclose(fitted.plot.eigenvalue_share().lines[0].get_ydata(), shares)
    traces = [line.get_ydata() for line in fitted.plot.traces(["a", "b"], time=date).lines]
    np.testing.assert_allclose(traces, fitted.covariance(date).sel(row="a", col="b"))
    links = np.triu(np.abs(fitted.summary("partial_correlation", time=date)["mean"]) > 0.2, 1).sum()
    assert 0 < links == sum(len(line.get_xdata()) > 1 for line in fitted.plot.network(date, threshold=0.2).lines)


def test_refusals(fitted):
    with pytest.raises(TvcholError, match="pairs"):
        fitted.plot.correlation(["a", "b", "c"])
    with pytest.raises(TvcholError, match="a has no regressors"):
        fitted.plot.coefficients("a")
    with pytest.raises(TvcholError, match="two series"):
        short_fit(returns(20, 1)).plot.correlation()


def test_panels_give_each_path_its_own_axes_and_a_zero_line(fitted):
    pairs = [("a", "b"), ("a", "c"), ("d", "e")]
    panels = fitted.plot.correlation(pairs, panels=True)
    for ax, (row, col) in zip(panels, pairs, strict=True):
        np.testing.assert_allclose(ax.lines[0].get_ydata(), fitted.summary("correlation")["mean"].sel(row=row, col=col))
        assert list(ax.lines[1].get_ydata()) == [0, 0] and ax.get_title("left") == f"{row} – {col}"
    with pytest.raises(TvcholError, match="3 axes"):
        fitted.plot.correlation(pairs, panels=True, ax=panels[0])


def test_a_title_says_when_only_a_part_is_shown(wide):
    assert "4 of 4,950 pairs" in wide.plot.correlation().get_title("left")
    assert "4 of 100 series" in wide.plot.volatility().get_title("left")


def test_a_large_heat_map_is_clustered_and_uses_its_whole_scale():
    data = returns(200, 20)
    data.iloc[:, ::2] += 3 * returns(200, 1, seed=1).to_numpy()
    ax = short_fit(data, dates=100).plot.matrix()
    even = [(ord(label.get_text()) - 97) % 2 for label in ax.get_yticklabels()]
    others = ax.images[0].get_array()[~np.eye(20, dtype=bool)]
    assert np.abs(np.diff(even)).sum() <= 2 and ax.images[0].get_clim()[1] == others.max()


def test_time_deltas_have_labels_that_do_not_collide():
    ax = short_fit(returns(60, 2).set_axis(pd.to_timedelta(720 * np.arange(60), "ms"))).plot.correlation()
    ax.figure.draw_without_rendering()
    boxes = [label.get_window_extent() for label in ax.get_xticklabels()]
    assert ax.get_xlabel() == "seconds" and not any(left.overlaps(right) for left, right in pairwise(boxes))


@pytest.mark.slow
def test_the_figures_of_a_var_and_of_a_regression_show_their_numbers():
    data = autoregression([0.5 * np.eye(3)], 80)
    fit = short_fit(data, model=Model(lags=1))
    response = fit.impulse_response(4, "latest").mean(("chain", "draw")).sel(row="a", shock="b")
    tree = tvchol.regress(data["a"], data[["b", "c"]], draws=4, thin=1, tune=5, seed=1)
    for ax, expected in [
        (fit.plot.impulse_response("b", 4)[0], response),
        (fit.plot.connectedness(), fit.connectedness()["total"]),
        (fit.plot.connectedness("net", series="c"), fit.connectedness()["net"].sel(row="c")),
        (fit.plot.mean("a"), fit.summary("mean")["mean"].sel(row="a")),
        (fit.plot.beta("a", "b"), fit.summary("beta", on="a")["mean"].sel(row="b")),
        (fit.plot.portfolio([1, 1, 0]), fit.portfolio([1, 1, 0])["mean"]),
        (tvchol.plot_regression(tree)[1], tree["posterior/beta"].mean(("chain", "draw")).sel(regressor="c")),
    ]:
        np.testing.assert_allclose(ax.lines[0].get_ydata(), expected, rtol=1e-5)
    np.testing.assert_allclose(fit.plot.forecast(5, "a")[0].lines[1].get_ydata(), fit.forecast(5)["mean"].sel(row="a"))
    assert fit.plot.residuals()[0].collections[0].get_offsets().shape == (36, 2)
