"""Bayesian time-varying covariance matrices by sparse dynamic Cholesky regressions."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from tvchol.errors import TvcholError, TvcholWarning
from tvchol.model import Model
from tvchol.version import __version__

if TYPE_CHECKING:
    from tvchol import simulate
    from tvchol.api import fit, open
    from tvchol.backtesting import Backtest, backtest
    from tvchol.data import demo_data
    from tvchol.fitted import Fit
    from tvchol.plots.dynamics import plot_regression
    from tvchol.reading import read_table
    from tvchol.regression import regress
    from tvchol.tracker import Tracker

__all__ = [
    "Backtest",
    "Fit",
    "Model",
    "Tracker",
    "TvcholError",
    "TvcholWarning",
    "__version__",
    "backtest",
    "demo_data",
    "fit",
    "open",
    "plot_regression",
    "read_table",
    "regress",
    "simulate",
]

# Imported on first use: numba, Dask and xarray take seconds, and `tvchol --help` needs none of them.
_HOMES = {
    "Backtest": "backtesting",
    "Tracker": "tracker",
    "backtest": "backtesting",
    "Fit": "fitted",
    "demo_data": "data",
    "fit": "api",
    "open": "api",
    "plot_regression": "plots.dynamics",
    "read_table": "reading",
    "regress": "regression",
}


def __getattr__(name: str) -> Any:
    if name in ("simulate", "sklearn", "skfolio"):
        return import_module(f"tvchol.{name}")
    if name in _HOMES:
        return getattr(import_module(f"tvchol.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'tvchol' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
