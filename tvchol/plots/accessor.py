"""`fit.plot`: the figures as methods."""

from types import MethodType

from tvchol.plots import paths, snapshots
from tvchol.plots.subject import Subject


class Plots:
    """Each figure draws on `ax`, or on new axes, and returns the axes."""

    def __init__(self, fit: Subject) -> None:
        self.correlation = MethodType(paths.correlation, fit)
        self.covariance = MethodType(paths.covariance, fit)
        self.volatility = MethodType(paths.volatility, fit)
        self.coefficients = MethodType(paths.coefficients, fit)
        self.relevance = MethodType(paths.relevance, fit)
        self.eigenvalue_share = MethodType(paths.eigenvalue_share, fit)
        self.traces = MethodType(paths.traces, fit)
        self.matrix = MethodType(snapshots.matrix, fit)
        self.network = MethodType(snapshots.network, fit)
