"""Bayesian time-varying covariance matrices by sparse dynamic Cholesky regressions."""

import sys
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any

from tvchol.base.version import __version__
from tvchol.errors import TvcholError, TvcholWarning
from tvchol.model import Model

if TYPE_CHECKING:
    from tvchol import simulate
    from tvchol.api import fit, open
    from tvchol.data import demo_data
    from tvchol.objects.backtest import Backtest, backtest
    from tvchol.objects.fitted import Fit
    from tvchol.objects.regression import regress
    from tvchol.objects.subjects import Fits, fit_each
    from tvchol.panel.reading import read_table
    from tvchol.plots.dynamics import plot_regression
    from tvchol.tracking.tracker import Tracker

__all__ = [
    "Backtest",
    "Fit",
    "Fits",
    "Model",
    "Tracker",
    "TvcholError",
    "TvcholWarning",
    "__version__",
    "backtest",
    "demo_data",
    "fit",
    "fit_each",
    "open",
    "plot_regression",
    "read_table",
    "regress",
    "simulate",
]

# Imported on first use: numba, Dask and xarray take seconds, and `tvchol --help` needs none of them.
_HOMES = {
    "Backtest": "objects.backtest",
    "Tracker": "tracking.tracker",
    "backtest": "objects.backtest",
    "Fit": "objects.fitted",
    "demo_data": "data",
    "fit": "api",
    "Fits": "objects.subjects",
    "fit_each": "objects.subjects",
    "open": "api",
    "plot_regression": "plots.dynamics",
    "read_table": "panel.reading",
    "regress": "objects.regression",
}

# The manual of 0.2 showed public names under these modules, so they stay importable.
for _former in ("backtesting", "fitted", "reading", "regression", "tracker", "version"):
    globals()[_former] = sys.modules[f"tvchol.{_former}"] = ModuleType(f"tvchol.{_former}")
    vars(globals()[_former]).update(__version__=__version__, __getattr__=lambda name: __getattr__(name))


def __getattr__(name: str) -> Any:
    if name in ("simulate", "sklearn", "skfolio"):
        return import_module(f"tvchol.{name}")
    if name in _HOMES:
        return getattr(import_module(f"tvchol.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'tvchol' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
