"""What a sample of a wide panel's series settles for all of them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tvchol.base.limits import MOST_WHOLE, is_small
from tvchol.base.spread import in_turn
from tvchol.design.assembly import Room
from tvchol.design.basis import Basis
from tvchol.design.pilots import FactorPilot
from tvchol.errors import InputError
from tvchol.model import Model
from tvchol.pilot.links import MOST_NEIGHBOURS
from tvchol.pilot.sizes import common_size, tamed
from tvchol.pilot.trends import Term, shared_terms
from tvchol.terms.factors import with_unit_scores
from tvchol.terms.lag_moves import moves_are_apart
from tvchol.terms.lags import Innovations, Recent

SAMPLED, CLOSEST = 512, 4  # series; and the neighbours that give a series its lags and judge its jumps
ROOM = Room(paths=8, products=4)
_SKETCH_VALUES, _LEAST_SKETCH = 4e6, 16  # in all, so that a series' search costs the same at any width
_DATES_A_FACTOR = 25  # in a field, where neighbours do most of their work, and each costs every row a coefficient


def takes_tiles(model: Model, dates: int, series: int) -> bool:
    """Refuses a model that only one process can design, if the panel is too large for that."""
    is_possible = moves_are_apart(model) and model.max_regressors is not None and model.max_paths is not None
    if series <= MOST_WHOLE or (is_small(dates, series) and not (is_possible and model.factors)):
        return False
    if not (is_possible and model.factors):
        raise InputError(
            f"A panel of {series:,} series and {dates:,} dates needs factors, levels, standardize and the limits "
            "max_regressors, max_paths and coefficient_limit, as the default model has them."
        )
    return True


class Shared(NamedTuple):
    basis: Basis  # with none of the series
    series: int
    terms: list[Term] | None  # a field's trends and shifts. All its series get them, or they would drift apart
    carried: NDArray | None  # (lags,) likewise a field's pilot coefficients on a series' own lags
    scores: NDArray  # (T, K) the sample's
    date_weight: NDArray  # (T,) so that a crisis does not decide the loadings
    usual_loading: NDArray  # (2, K) the mean and variance of those of series of unit size
    sketch: NDArray  # (T, n) directions, where the series have no places

    @property
    def is_field(self) -> bool:
        """Whether the series have places."""
        return self.terms is not None

    @property
    def links(self) -> int:
        """The most that a row has."""
        return max(min(MOST_NEIGHBOURS, self.basis.model.max_regressors or 0), 1)


def _carried(anomalies: NDArray, lags: int) -> NDArray:
    unit = np.nan_to_num(anomalies / np.nanstd(anomalies, axis=0))
    moments = np.einsum("tni,tnj->ij", *[np.lib.stride_tricks.sliding_window_view(unit, lags + 1, axis=0)] * 2)
    return np.linalg.solve(moments[:-1, :-1], moments[:-1, -1])[::-1]


def shared_by(sample: Basis, series: int, is_placed: bool) -> Shared:
    """`is_placed` says whether the series have places."""
    model, dates = sample.model, len(sample.panel)
    pilot = FactorPilot(sample, model.factors if isinstance(model.factors, int) else None)
    pilot = pilot if pilot.count else FactorPilot(sample, 1)
    loadings = pilot.factors.pilot_loading
    if model.factors == "auto":
        loadings = pilot.with_brief_factors()
        kept = max(dates // _DATES_A_FACTOR, 1) if is_placed else pilot.count
        loadings = np.delete(loadings, np.arange(kept, pilot.count), axis=1)
    factors = with_unit_scores(replace(pilot.factors, pilot_loading=loadings), sample.innovations)
    unit, count = factors.pilot_loading / np.nanstd(sample.innovations, axis=0)[:, None], factors.width
    anomalies, live = sample.innovations + sample.lagged.mean, ~sample.stale | sample.stale.all()
    directions = np.linalg.svd(np.nan_to_num(tamed(anomalies)), full_matrices=False)[0][:, count:]
    size = 0 if is_placed else int(min(max(_SKETCH_VALUES / series, _LEAST_SKETCH), dates / 2))
    is_detrended = model.detrend and not (model.lag_count or sample.exog.size)
    none = np.zeros((dates, 0))
    levelled = sample.panel.to_numpy() - sample.known.means(sample.features.values)
    return Shared(
        basis=sample._replace(
            panel=sample.panel.iloc[:, :0],
            innovations=none,
            lagged=Innovations(none, none, none, Recent(none, none)),
            run=in_turn,
            changes=None,
        ),
        series=series,
        terms=(shared_terms(levelled[:, live]) if is_detrended else []) if is_placed else None,
        carried=_carried(anomalies[:, live], model.lag_count) if is_placed else None,
        scores=factors.scores(sample.innovations).values,
        date_weight=common_size(sample.innovations) ** -2,
        usual_loading=np.array([np.median(unit, axis=0), unit.var(axis=0) + 0.01]),
        sketch=directions[:, :size].astype(np.float32),
    )
