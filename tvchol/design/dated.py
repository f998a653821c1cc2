"""Some dates, as the rows see them: each kind's columns."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from tvchol.base.spread import Run, by_series
from tvchol.base.tuning import Tuning
from tvchol.design.design import Design
from tvchol.design.jumps import Jumps, find_jumps, guards, unexplained
from tvchol.model import Model
from tvchol.panel.copies import without_copies
from tvchol.panel.schedule import Schedule
from tvchol.pilot.sizes import size_around, usual_size
from tvchol.terms import lags
from tvchol.terms.factors import Factors
from tvchol.terms.lags import Lags
from tvchol.terms.slots import Slots

_NOISE_DATES = 15.0

Says = NDArray | float  # each series' share of its weight in the scores


class Dated(NamedTuple):
    values: NDArray  # (T, N) standardised innovations, less the factors
    lagged: lags.Innovations
    scores: NDArray  # (T, K) the factors' values
    measured: NDArray  # (T, K) the same, with gaps
    seen: NDArray  # (T, N) the series that the scores rest on
    jumps: Jumps  # standardised
    known: Schedule  # with the design's features as its values
    # These two are for the fitted dates alone, and may be empty.
    log_scale: NDArray = np.zeros((0, 0), np.float32)  # (T, N) that the coefficients follow
    clock_versions: NDArray = np.zeros((0, 0, 0), np.float32)  # (T, clocks, versions) how far each lies from the clock

    @property
    def cleaned(self) -> NDArray:
        """The values that other rows learn from."""
        return self.values - self.jumps.unshared

    @property
    def own_jumps(self) -> NDArray:
        """The part of a jump that only its own row's variance learns from."""
        return self.jumps.unshared - self.jumps.extreme

    @property
    def columns(self) -> dict[str, NDArray]:
        return {Slots.DIM: self.cleaned, Lags.DIM: self.lagged.predictors, Factors.DIM: self.scores}


def as_dated(
    innovations: NDArray, lagged: lags.Innovations, known: Schedule, factors: Factors, scale: NDArray, says: Says = 1.0
) -> Dated:
    found = factors.scores(innovations, says)
    none = Jumps._make([*np.zeros((3, *innovations.shape)), np.zeros((2, 0))])
    return Dated(found.residuals / scale, lagged, found.values, found.measured, ~np.isnan(innovations), none, known)


def guarded(
    design: Design,
    model: Model,
    innovations: NDArray,
    lagged: lags.Innovations,
    known: Schedule,
    recent: NDArray | None,
    says: Says = 1.0,
) -> Dated:
    """With its jumps found, from the `recent` sizes or else from these dates' own. The scores lose them too."""
    dated = as_dated(innovations, lagged, known, design.factors, design.scale, says)
    both = np.array([innovations / design.scale, unexplained(design, dated.values)])
    checked = (design.drivers.pilot_weight[0] > 0) & guards(model)  # a stale series' every move would count
    jumps = find_jumps(both, usual_size(both) if recent is None else recent, checked, design.tuning)
    if jumps.where()[:, design.factors.pilot_loading.any(axis=1)].any():
        again = as_dated(innovations - jumps.unshared * design.scale, lagged, known, design.factors, design.scale, says)
        dated = again._replace(values=again.values + jumps.unshared)
    return dated._replace(jumps=jumps)


def fitted_innovations(
    pilot: Lags, centred: NDArray, exog: pd.DataFrame, known: Schedule, model: Model, tuning: Tuning
) -> tuple[NDArray, lags.Innovations, Schedule]:
    found = lags.innovations(pilot, centred, exog.to_numpy(), known.starts, lags.nothing_recent(pilot, model.lag_count))
    return lags.usable_innovations(pilot, centred, found, known.starts, tuning), found, known


def fitted_inputs(
    design: Design,
    panel: pd.DataFrame,
    exog: pd.DataFrame,
    schedule: Schedule,
    model: Model,
    says: Says = 1.0,
    fitted: Schedule | None = None,
) -> Dated:
    """`fitted` holds the features, if these are the very dates that were fitted."""
    known, is_whole = fitted or design.known.features(schedule), fitted is not None
    centres = (design.fitted_centres if is_whole else design.centres)(known.values)
    centred = without_copies(panel.to_numpy(), design.copied[: None if is_whole else 0]) - centres
    return guarded(
        design, model, *fitted_innovations(design.lags, centred, exog, known, model, design.tuning), None, says
    )


def local_squares(both: NDArray) -> NDArray:
    """From the values and their known sizes (2, T, N)."""
    values, sizes = both
    square = (sizes * size_around(values / sizes, _NOISE_DATES)) ** 2
    return square * (np.nanmean(values**2, axis=0) / np.nanmean(square + 0 * values, axis=0))


def score_noise(design: Design, dated: Dated, run: Run) -> NDArray:
    """(T, K, K) on the fitted dates. It sums over many series, so a running average of their sizes is close enough."""
    both = np.array(np.broadcast_arrays(dated.values, design.known.sizes(dated.known.values, 0)))
    return design.factors.noise(dated.seen, by_series(run, local_squares, both) * design.scale**2)
