"""Bayesian time-varying covariance matrices by sparse dynamic Cholesky regressions."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from tvchol.errors import TvcholError, TvcholWarning
from tvchol.model import Model
from tvchol.version import __version__

if TYPE_CHECKING:
    from tvchol import simulate
    from tvchol.api import fit, open
    from tvchol.data import demo_data
    from tvchol.fitted import Fit
    from tvchol.reading import read_table
    from tvchol.regression import regress

__all__ = [
    "Fit",
    "Model",
    "TvcholError",
    "TvcholWarning",
    "__version__",
    "demo_data",
    "fit",
    "open",
    "read_table",
    "regress",
    "simulate",
]

# Imported on first use: numba, Dask and xarray take seconds, and `tvchol --help` needs none of them.
_HOMES = {
    "Fit": "fitted",
    "demo_data": "data",
    "fit": "api",
    "open": "api",
    "read_table": "reading",
    "regress": "regression",
}


def __getattr__(name: str) -> Any:
    if name == "simulate":
        return import_module("tvchol.simulate")
    if name in _HOMES:
        return getattr(import_module(f"tvchol.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'tvchol' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
