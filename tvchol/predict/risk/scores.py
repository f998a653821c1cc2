"""Judging forecasts: an EWMA to compare with, the minimum-variance portfolio, and tests of value-at-risk."""

from collections.abc import Iterator
from itertools import product

import numpy as np
import pandas as pd
import scipy
import xarray as xr
from numpy.typing import NDArray
from scipy.linalg import solve_triangular
from scipy.special import gammaln, xlogy

from tvchol.design.form import normalised, solved_over
from tvchol.predict.risk.calibration import Record, as_headline, calibrated, calibrated_volatility
from tvchol.predict.risk.drift import Drift

_DECAYS = (0.94, 0.97, 0.99, 0.997)
_SHRINKAGES = (0.02, 0.2)  # towards the training covariance, without which a wide panel's EWMA is singular
_DOFS = np.array([3.0, 4, 5, 6, 8, 12, 20, 50])
_TUNING_DATES = 250
_DAILY = (
    "log_score",
    "value_at_risk",
    "expected_shortfall",
    "pit",
    "portfolio_volatility",
    "portfolio_return",
    "portfolio_mean",
    "is_split",
)


def t_log_density(misfits: NDArray, dof: float) -> NDArray:
    """Of a multivariate t, from each date's squared distance, log determinant and number of series."""
    distance, log_determinant, size = misfits.T
    constant = gammaln((dof + size) / 2) - gammaln(dof / 2) - size / 2 * np.log(np.pi * (dof - 2))
    return constant - log_determinant / 2 - (dof + size) / 2 * np.log1p(distance / (dof - 2))


def _ewma_path(centred: NDArray, start: int, decay: float, shrinkage: float) -> Iterator[NDArray]:
    """The covariance for each date from `start` on."""
    filled = np.nan_to_num(centred)
    target = filled[:start].T @ filled[:start] / start
    target += np.diag(len(target) / start * 0.1 * target.diagonal() + 1e-6 * np.nanvar(centred, axis=0))
    moving = target
    for date, (today, seen) in enumerate(zip(filled, ~np.isnan(centred), strict=True)):
        if date >= start:
            yield (1 - shrinkage) * moving + shrinkage * target
        # A gap adds its expected square, so that it does not read as calm.
        moving = decay * moving + (1 - decay) * (np.outer(today, today) + moving * np.outer(~seen, ~seen))


def _misfit(covariance: NDArray, today: NDArray) -> tuple[float, float, int]:
    seen = ~np.isnan(today)
    if not seen.any():
        return 0.0, 0.0, 0
    root = np.linalg.cholesky(covariance[np.ix_(seen, seen)])
    return np.sum(solve_triangular(root, today[seen], lower=True) ** 2), 2 * np.log(root.diagonal()).sum(), seen.sum()


def ewma(
    past: pd.DataFrame,
    new: pd.DataFrame,
    weights: NDArray,
    levels: NDArray,
    held: NDArray | None = None,
    drift: Drift | None = None,
) -> xr.Dataset:
    """The daily results. Its decay, shrinkage and degrees of freedom score best on the last training dates."""
    centre = past.mean().to_numpy()
    centred, start = np.vstack([past, new]) - centre, len(past) - min(_TUNING_DATES, len(past) // 3)
    tried = dict[tuple[float, ...], float]()
    for setting in product(_DECAYS, _SHRINKAGES):
        misfits = np.array(list(map(_misfit, _ewma_path(centred[: len(past)], start, *setting), centred[start:])))
        tried |= {(*setting, dof): t_log_density(misfits, dof).sum() for dof in _DOFS}
    decay, shrinkage, dof = max(tried, key=tried.__getitem__)
    days = zip(
        _ewma_path(centred, len(past), decay, shrinkage),
        centred[len(past) :],
        weights,
        np.ones(new.shape, bool) if held is None else held,
        strict=True,
    )
    by_date = ((_misfit(matrix, today), w @ matrix @ w, solved_over(matrix, on)) for matrix, today, w, on in days)
    misfits, variance, solved = map(np.array, zip(*by_date, strict=True))
    centre = drift.instead_of(centre) if drift else centre
    volatility, mean = np.sqrt(variance), weights @ centre
    earned, scale = np.sum(np.where(weights == 0, 0, new) * weights, axis=1), volatility * np.sqrt(1 - 2 / dof)
    quantile = scipy.stats.t.ppf(levels, dof)
    shortfall = scipy.stats.t.pdf(quantile, dof) / levels * (dof + quantile**2) / (dof - 1)
    daily = xr.Dataset(
        {
            "log_score": ("time", t_log_density(misfits, dof)),
            "value_at_risk": (("time", "level"), -np.outer(scale, quantile) - mean[:, None]),
            "expected_shortfall": (("time", "level"), np.outer(scale, shortfall) - mean[:, None]),
            "pit": ("time", scipy.stats.t.cdf((earned - mean) / scale.clip(1e-150), dof)),
            "portfolio_volatility": ("time", volatility),
            "portfolio_return": ("time", earned),
            "portfolio_mean": ("time", mean),
            "is_split": ("time", np.zeros(len(new), bool)),
            "mean": (("time", "row"), np.tile(centre, (len(new), 1))),
        },
        {"level": levels},
    )
    return with_minimum_variance(daily, solved, new)


def with_minimum_variance(predicted: xr.Dataset, solved: NDArray, new: pd.DataFrame) -> xr.Dataset:
    """The daily results, with that portfolio in place of the covariances. `solved` is Sigma^-1 1.

    A series with a gap earns nothing.
    """
    weights, total = normalised(solved), np.where(solved.any(axis=1), solved.sum(axis=1), np.nan)
    return (
        predicted[list(_DAILY)]
        .drop_vars("time", errors="ignore")
        .assign_coords(row=new.columns)
        .assign(
            minimum_variance_weight=(("time", "row"), weights),
            minimum_variance_return=("time", np.nansum(weights * new.to_numpy(), axis=1)),
            minimum_variance_prediction=("time", total**-0.5),
            minimum_variance_mean=("time", np.sum(weights * predicted["mean"].values * new.notna().to_numpy(), axis=1)),
        )
    )


def _log_likelihood(hits: NDArray, chance: float | None = None) -> float:
    chance = hits.sum() / max(len(hits), 1) if chance is None else chance
    return float(xlogy(hits.sum(), chance) + xlogy((~hits).sum(), 1 - chance))


def coverage_tests(hits: NDArray, level: float) -> tuple[float, float, float]:
    """The rate of exceedances, and p-values: Kupiec's of that rate, and Christoffersen's of their independence."""
    before, after = hits[:-1], hits[1:]
    rate = _log_likelihood(hits) - _log_likelihood(hits, level)
    clustering = _log_likelihood(after[before]) + _log_likelihood(after[~before]) - _log_likelihood(after)
    return hits.sum() / max(len(hits), 1), scipy.stats.chi2.sf(2 * rate, 1), scipy.stats.chi2.sf(2 * clustering, 1)


def with_calibration(daily: xr.Dataset, calibrate: bool) -> xr.Dataset:
    """For each model, over all the dates."""
    found = []
    for of_model in (daily.isel(model=at) for at in range(daily.sizes["model"])):
        sizes = calibrated_volatility(_surprise(of_model).values, of_model["minimum_variance_prediction"].values)
        found.append(calibrated(of_model, Record())[0].assign(calibrated_minimum_variance_prediction=("time", sizes)))
    return as_headline(xr.concat(found, "model", data_vars="all"), calibrate)


def _surprise(daily: xr.Dataset) -> xr.DataArray:
    """The predicted variance is that around the predicted mean, which with lags is far from constant."""
    return daily["minimum_variance_return"] - daily.get("minimum_variance_mean", 0)


def is_tested(daily: xr.Dataset) -> xr.DataArray:
    """A date on which nothing is held, or on which a held series has no value, tests nothing."""
    return daily["portfolio_return"].notnull() & (daily["portfolio_volatility"] > 0)


def summary(daily: xr.Dataset) -> xr.Dataset:
    tested, least = is_tested(daily), daily["minimum_variance_return"]
    totals = xr.Dataset({"log_score": daily["log_score"].mean("time"), "dates_tested": tested.sum("time")})
    for prefix in ("", "calibrated_") if "calibrated_volatility" in daily else ("",):
        hits = (-daily["portfolio_return"] > daily[f"{prefix}value_at_risk"]).transpose("model", "level", "time").values
        tests = [
            [coverage_tests(row[dates], level) for row, level in zip(exceeded, daily["level"].values, strict=True)]
            for exceeded, dates in zip(hits, tested.values, strict=True)
        ]
        for at, name in enumerate(("exceedances", "kupiec", "christoffersen")):
            totals[prefix + name] = (
                ("model", "level"),
                np.where(tested.any("time").values[:, None], np.array(tests)[..., at], np.nan),
            )
        predicted = daily[f"{prefix}minimum_variance_prediction"] ** 2
        totals[f"{prefix}realised_over_predicted"] = _surprise(daily).var("time") / predicted.mean("time")
    totals["minimum_variance_volatility"] = least.std("time")
    totals["turnover"] = abs(daily["minimum_variance_weight"].diff("time")).sum("row").mean("time")
    return totals.assign_coords(level=daily["level"]).assign_attrs(daily.attrs)


def summary_table(totals: xr.Dataset) -> pd.DataFrame:
    lines, shows_both = (
        {"log score": totals["log_score"]},
        "calibrated_exceedances" in totals and not totals.attrs.get("calibrated"),
    )
    for level in totals["level"].values:
        at_level, name = totals.sel(level=level), f"{100 * level:g}% value-at-risk"
        lines[f"{name}: days beyond it, %"] = 100 * at_level["exceedances"]
        if shows_both:
            lines[f"{name}: days beyond the calibrated one, %"] = 100 * at_level["calibrated_exceedances"]
        lines[f"{name}: Kupiec's p"], lines[f"{name}: Christoffersen's p"] = (
            at_level["kupiec"],
            at_level["christoffersen"],
        )
    lines["minimum variance: volatility a period"] = totals["minimum_variance_volatility"]
    lines["minimum variance: realised over predicted"] = totals["realised_over_predicted"]
    if shows_both:
        lines["minimum variance: realised over calibrated"] = totals["calibrated_realised_over_predicted"]
    lines["minimum variance: turnover a period"] = totals["turnover"]
    return pd.DataFrame({name: line.values for name, line in lines.items()}, totals["model"].values).T
