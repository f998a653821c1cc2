"""`fit.plot`: the figures as methods."""

from tvchol.plots.changes import ChangePlots
from tvchol.plots.dynamics import DynamicsPlots
from tvchol.plots.factors import FactorPlots
from tvchol.plots.paths import PathPlots
from tvchol.plots.patterns import PatternPlots
from tvchol.plots.risk import ForecastPlots
from tvchol.plots.snapshots import SnapshotPlots


class Plots(PathPlots, SnapshotPlots, ChangePlots, PatternPlots, FactorPlots, DynamicsPlots, ForecastPlots):
    """A fit's figures. Bands hold 90% of the draws. The examples go on from that of `tvchol.Fit`."""
