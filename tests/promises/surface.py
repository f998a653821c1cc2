"""What a program can see of tvchol: names, arguments, flags, and the variables and dimensions of results."""

import argparse
import inspect

import numpy as np
import pandas as pd
import xarray as xr

import tvchol
from tvchol.cli.parser import build_parser

SHORT = {"chains": 2, "draws": 4, "thin": 1, "tune": 5, "seed": 1}


def _arguments(function):
    """Each argument's place if it can be positional, and whether it is required."""
    found = {}
    for place, (name, argument) in enumerate(inspect.signature(function).parameters.items()):
        positional = argument.kind is argument.POSITIONAL_OR_KEYWORD
        required = argument.default is argument.empty and argument.kind is not argument.VAR_KEYWORD
        found[name] = f"{place if positional else 'keyword'}, {'required' if required else 'optional'}"
    return found


def _callables(fit, tested):
    owners = {"tvchol": tvchol, "simulate": tvchol.simulate, "Fit": fit, "plot": fit.plot}
    owners |= {"Tracker": fit.track(particles=8), "Backtest": tested, "Backtest.plot": tested.plot}
    found = {"Model": _arguments(tvchol.Model.__init__), "Model.paper": _arguments(tvchol.Model.paper)}
    for library in ("sklearn", "skfolio"):
        for method in ("__init__", "fit", "partial_fit"):
            found[f"{library}.{method}"] = _arguments(getattr(getattr(tvchol, library).DynamicCovariance, method))
    for prefix, owner in owners.items():
        for name in getattr(owner, "__all__", None) or dir(owner):
            if not name.startswith("_") or name == "__version__":
                member = getattr(owner, name)
                found[f"{prefix}.{name}"] = _arguments(member) if inspect.isroutine(member) else {}
    return found


def _flags():
    (commands,) = (action for action in build_parser()._actions if isinstance(action, argparse._SubParsersAction))
    return {
        command: {
            flag: "required" if action.required else "optional"
            for action in parser._actions
            for flag in action.option_strings or [action.dest]
        }
        for command, parser in commands.choices.items()
    }


def _dimensions(result):
    if isinstance(result, xr.DataTree):
        return {f"{node.path}/{name}": " ".join(value.dims) for node in result.leaves for name, value in node.items()}
    if isinstance(result, pd.DataFrame):
        return dict.fromkeys(result.columns, "column")
    variables = result.data_vars if isinstance(result, xr.Dataset) else {result.name: result}
    return {name: " ".join(value.dims) for name, value in variables.items()}


def _later_results(data, tested):
    """Those that release 0.1 lacked."""
    fit = tvchol.fit(data[:30], model=tvchol.Model(lags=1), progress=False, **SHORT)
    tracker, weights = fit.track(particles=8), [1, 1, 1]
    return {
        "lagged_tree": fit.tree,
        "beta": fit.beta("a"),
        "mean": fit.mean(),
        "residuals": fit.residuals(),
        "impulse_response": fit.impulse_response(2),
        "connectedness": fit.connectedness(),
        "difference": fit.difference(5, 20),
        "portfolio_filter": fit.filter(data[30:], weights=weights),
        "update": tracker.update(data[30:], weights=weights),
        "tracker_forecast": tracker.forecast(2, paths=2),
        "risk": tracker.risk(weights),
        "stress": tracker.stress({"a": 1}),
        "backtest_daily": tested.daily,
        "backtest_summary": tested.summary,
    }


def _factor_results(data):
    """Those that release 0.2 lacked."""
    fit = tvchol.fit(data[:30], model=tvchol.Model(factors=1), progress=False, **SHORT)
    tracker = fit.track(particles=8)
    return {
        "factor_tree": fit.tree,
        "factors": fit.factors(),
        "factor_form": fit.factor_form(),
        "active": fit.active,
        "mean_coefficients": tvchol.fit(data, model=tvchol.Model(lags=1), progress=False, **SHORT).mean_coefficients(),
        "factor_filter": fit.filter(data[30:], weights=[1, 1, 1]),
        "tracker_factor_form": tracker.factor_form(),
        "tracker_active": tracker.active,
    }


def _results(fit, data, tested):
    pooled, example = tvchol.fit(data[:30], orderings=2, progress=False, **SHORT), tvchol.simulate.example1(20, seed=0)
    plain = "covariance correlation precision partial_correlation coefficients volatility inclusion relevance summary"
    results = {name: getattr(fit, name)() for name in f"{plain} minimum_variance diagnostics compact".split()}
    results |= {
        "tree": fit.tree,
        "portfolio": fit.portfolio([1, 1, 1]),
        "filter": fit.filter(data[30:]),
        "forecast": fit.forecast(2, paths=2),
        "order_sensitivity": pooled.order_sensitivity(),
        "regress": tvchol.regress(example["y"], example["X"], **SHORT),
        "example1": example,
        "example2": tvchol.simulate.example2(5, 2, seed=0),
        "from_prior": tvchol.simulate.from_prior(tvchol.Model(), 5, 2, seed=0),
    }
    results |= _later_results(data, tested) | _factor_results(data)
    return {name: _dimensions(result) for name, result in results.items()}


def public_surface():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(35, 3)), columns=list("abc"))
    fit = tvchol.fit(data[:30], progress=False, **SHORT)
    tested = tvchol.backtest(data, train=30, progress=False, **SHORT)
    return {"arguments": _callables(fit, tested), "flags": _flags(), "results": _results(fit, data, tested)}
