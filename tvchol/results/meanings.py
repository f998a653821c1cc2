"""What each result is, and in which units. A public method's result gets them with the series' coordinates."""

import re
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import xarray as xr

from tvchol.panel.geometry import Geometry
from tvchol.results.diagnostics import unconverged

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_RATIO = "ratio"  # of two series' units
_OF_INNOVATIONS = {"covariance", "correlation", "precision", "partial_correlation", "volatility"}
_OF_INNOVATIONS |= {"portfolio", "beta", "share", "pattern"}
# The power of the data's units, or the units themselves.
_UNITS: dict[str, Any] = {
    name: units
    for units, names in {
        2: "covariance total_covariance running_covariance residual_variance",
        1: "volatility portfolio mean sd paths loadings value_at_risk expected_shortfall return "
        "impulse_response gain group factor specific change previous_volatility",
        -2: "precision",
        "1": "correlation partial_correlation residuals factors factor_covariance inclusion relevance weight pit share "
        "pattern probability q_value explosive ratio",
        _RATIO: "coefficients beta link",
        "%": "connectedness table pairwise to from net total floor",
    }.items()
    for name in names.split()
}
_TITLES = {"portfolio": "portfolio's volatility", "sd": "standard deviation", "pit": "probability integral transform"}
_STATISTICS = {
    "mean": "{}",
    "sd": "posterior standard deviation of the {}",
    "quantiles": "quantiles of the {}",
    "spread": "spread of the {}",
}


def _units(name: str, of_data: set[str | None]) -> str | None:
    rule = _UNITS.get(re.sub(r"^(calibrated_|portfolio_|minimum_variance_)|_(contribution|quantiles)$", "", name))
    if isinstance(rule, str) and rule != _RATIO:
        return rule
    if rule is None or len(of_data) > 1 or (units := next(iter(of_data), None)) is None:
        return None
    return (
        "1"
        if rule == _RATIO or units == "1"
        else units
        if rule == 1
        else f"{units if units.isalpha() else f'({units})'}^{rule}"
    )


def dressed(result: Any, geometry: Geometry, names: Any, of: str = "", is_annual: bool = False) -> Any:
    """`names` are the series behind a result that has no `row`. A measure of Sigma says what it is `of`."""
    for dim in result.dims if geometry.names else ():
        if dim in ("row", "col", "shock"):
            found, taken = (
                geometry.on(dim, result[dim].values),
                {*result.dims, *result.coords, *getattr(result, "data_vars", ())},
            )
            result = result.assign_coords({name: coordinate for name, coordinate in found.items() if name not in taken})
    units = set(geometry.units_of(result["row"].values if "row" in result.dims else ())) - {None} or set(
        geometry.units_of(names)
    )
    what = result.attrs.get("what")

    def attributes(name: str) -> dict[str, str]:
        measure, form = (what, _STATISTICS[name]) if what and name in _STATISTICS else (name, "{}")
        title = _TITLES.get(measure, measure.replace("_", " "))
        title = "annualised " * (is_annual and "volatility" in title) + title
        is_of = bool(of) and (measure.removesuffix("_quantiles") in _OF_INNOVATIONS or measure.startswith("function"))
        found = {"long_name": form.format(title + f" of the {of}" * is_of), "units": _units(measure, units)}
        if name == "impulse_response" and result.attrs.get("size") == "unit":
            found["units"] = _units("beta", units)
        return {key: text for key, text in (found | {"of": of * is_of}).items() if text}

    if isinstance(result, xr.DataArray):
        return result.assign_attrs(attributes(str(result.name)))
    result = result.assign(
        {name: array.drop_attrs(deep=False).assign_attrs(attributes(str(name))) for name, array in result.items()}
    )
    return result.assign_attrs(of=of) if any("of" in array.attrs for array in result.values()) else result


def with_meaning(method: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For the methods of a Fit and a Tracker."""

    @wraps(method)
    def described(*arguments: Any, **options: Any) -> Any:
        owner, result = arguments[0], method(*arguments, **options)
        is_fitted = method.__name__ not in ("filter", "forecast") and hasattr(owner, "_stored")
        has_lags = is_fitted and owner._stored.model.lag_count > 0
        has_choice = has_lags or (is_fitted and owner._stored.header.forecast_lags > 0)
        of = options.get("of") or ("innovations" if has_lags else "series") if has_choice else ""
        result = dressed(result, owner._geometry, owner._names, of, bool(options.get("annualize")))
        poor = unconverged(owner._stored) if is_fitted else []
        return result.assign_attrs(unconverged=", ".join(poor)) if poor else result

    return described
