"""The records that the kernels share.

Shapes use q regressors, n of them with paths, D drivers, T dates, K knots and L lanes.

Arrays of P dates are in single precision, and padded for wide vectors.
"""

from typing import NamedTuple

import numpy as np

from tvchol.compiled.jit import Array, inlined
from tvchol.compiled.lanes import LANES, Lanes, load, where
from tvchol.compiled.wide import aligned, date_array, padded
from tvchol.model import Model, spike_loading
from tvchol.sampler.knots import Knots

# Laplace is normal-gamma with shape 1.
NMIG, NORMAL_GAMMA, SSVS, LAPLACE_T = range(4)
_FAMILIES = {"nmig": NMIG, "ssvs": SSVS, "laplace-t": LAPLACE_T}


class Data(NamedTuple):
    """What is fixed. The response is not here: the state carries it as a residual."""

    regressors: Array  # (q, T); the first n have paths, and the others only a level
    inverse_scale: Array  # (T,) 1 / the known part of the error's standard deviation; 0 skips the date
    used: float  # how many dates are not skipped
    floor: Array  # (T,) added to squared residuals, so that exact zeros cannot drive a variance to zero
    drivers: Array  # (D, P) of the log variance
    driver_mean: Array  # (D,) the prior mean of their weights
    driver_sums: Array  # (2, D) of them and of their squares, over the dates that are used
    seen: Array  # (P,) 1 on those dates
    log_unit: float  # of the variance. Arrays of P dates are relative to it, which keeps them within single precision

    @classmethod
    def of(
        cls, regressors: Array, inverse_scale: Array, floor: Array, drivers: Array, driver_mean: Array, log_unit: float
    ) -> "Data":
        dates, is_used = len(inverse_scale), inverse_scale > 0
        single = np.zeros((len(drivers) + 1, padded(dates)), np.float32)
        single[0, :dates], single[1:, :dates] = is_used, drivers
        counted = single[1:] * single[0].astype(float)
        sums, used = np.array([counted.sum(axis=1), np.square(counted).sum(axis=1)]), float(is_used.sum())
        return cls(regressors, inverse_scale, used, floor, single[1:], driver_mean, sums, single[0], float(log_unit))


class PathPrior(NamedTuple):
    family: int
    spike_ratio: float
    spike_loading: float  # of the level
    shared: bool  # whether a row's paths share their staying probabilities and C0
    gamma_shape: float
    inverse_gamma_shape: float
    scale: tuple[float, float]
    persistence: tuple[float, float]
    level_mean: float


class Prior(NamedTuple):
    coefficient: PathPrior
    log_variance: PathPrior
    stay_spike: tuple[float, float]
    stay_slab: tuple[float, float]
    has_level: bool
    level_scale: float
    stochastic: bool
    variance: tuple[float, float]
    log_variance_sd: float
    student: bool
    excess_dof_mean: float
    excess_dof_shape: float
    learns_drivers: bool
    driver_scale: float
    proposal_concentration: float
    date_weight: float  # the power of each date's likelihood. Below 1 it needs a stochastic variance


class Paths(NamedTuple):
    """Paths of the form loading[slab] level + scale[slab] deviation, the deviation a unit AR(1).

    The coefficients are q of these; one without a path has scales of zero.
    The log variance is one more, always in the slab.
    """

    knots: Knots
    deviation: Array  # (n, K, L)
    slab: Array  # (n, K, L) 1 in the slab, 0 in the spike
    level: Array  # (q, L), as are the rest
    bound: Array  # the prior has a further factor exp(-bound (level^2 + slab_scale^2) / 2)
    level_variance: Array  # of the level's normal prior
    spike_scale: Array
    slab_scale: Array
    persistence: Array
    mixing_scale: Array  # the paper's Q
    step: Array  # of the Metropolis proposal
    accepted: Array


class Tails(NamedTuple):
    dof: Array  # (L,)
    precision: Array  # (P, L) the Student t's latent precision
    step: Array  # (L,)
    accepted: Array  # (L,)


class DriverState(NamedTuple):
    weight: Array  # (D, L) less its prior mean
    weight_variance: Array  # (D, L) of its normal prior
    effect: Array  # (P, L) on the log variance


class Proposal(NamedTuple):
    mean: Array  # (3, L)
    covariance: Array  # (3, 3, L), in the lower triangle
    step: Array  # (L,) at most 1


class Joint(NamedTuple):
    """What the joint move of the log variance learns during tuning."""

    anchor: Array  # (P, L) where it expands the likelihood of the whole log variance
    angle: Array  # (L,) of the Hamiltonian move
    proposal: Proposal  # for log sd, logit persistence and log(dof - 2)
    accepted: Array  # (L,)


class State(NamedTuple):
    coefficients: Paths
    stay_spike: Array  # (q, L)
    stay_slab: Array  # (q, L)
    global_variance: Array  # (L,) of the horseshoe
    scale_rate: Array  # (L,) the paper's C0
    log_variance: Paths
    drivers: DriverState
    tails: Tails
    joint: Joint
    residual: Array  # (T, L)
    inverse_variance: Array  # (P, L) from the log variance and its drivers
    root_precision: Array  # (T, L) 1 / the error's standard deviation, given the t precision
    streams: Array


def prior_of(model: Model, date_weight: float = 1.0) -> Prior:
    coefficient = PathPrior(
        family=_FAMILIES.get(model.prior, NORMAL_GAMMA),
        spike_ratio=model.spike_ratio,
        spike_loading=spike_loading(model),
        shared=model.shared_priors,
        gamma_shape=model.gamma_shape if model.prior == "normal-gamma" else 1.0,
        inverse_gamma_shape=model.inverse_gamma_shape,
        scale=model.scale_prior,
        persistence=model.persistence_prior,
        level_mean=0.0,
    )
    # A half-normal scale is a normal-gamma scale with shape 1/2 and Q fixed.
    log_variance = coefficient._replace(
        family=NORMAL_GAMMA,
        gamma_shape=0.5,
        persistence=model.volatility_persistence_prior,
        level_mean=model.log_variance_mean,
    )
    return Prior(
        coefficient=coefficient,
        log_variance=log_variance,
        stay_spike=model.stay_spike_prior,
        stay_slab=model.stay_slab_prior,
        has_level=model.level,
        level_scale=model.level_scale,
        stochastic=model.volatility == "stochastic",
        variance=model.variance_prior,
        log_variance_sd=model.log_variance_sd,
        student=model.errors == "student",
        excess_dof_mean=model.excess_dof_mean,
        excess_dof_shape=model.excess_dof_shape,
        learns_drivers=model.drivers,
        driver_scale=model.driver_scale,
        proposal_concentration=model.proposal_concentration,
        date_weight=float(date_weight),
    )


def lane_array(*shape: int, fill: float = 0.0) -> Array:
    return aligned((*shape, LANES), fill, float)


def _blank_paths(count: int, moving: int, knots: Knots) -> Paths:
    return Paths(
        knots=knots,
        deviation=lane_array(moving, len(knots.gap_of)),
        slab=lane_array(moving, len(knots.gap_of), fill=1),
        level=lane_array(count),
        bound=lane_array(count),
        level_variance=lane_array(count),
        spike_scale=lane_array(count),
        slab_scale=lane_array(count),
        persistence=lane_array(count),
        mixing_scale=lane_array(count),
        step=lane_array(count, fill=0.5),
        accepted=lane_array(count),
    )


def blank_state(data: Data, moving: int, model: Model, knots: tuple[Knots, Knots], streams: Array) -> State:
    """With its parameters still to be given values. `knots` are the coefficients' and the log variance's."""
    count, dates = data.regressors.shape
    log_variance = _blank_paths(1, 1, knots[1])
    log_variance.level_variance[:] = model.log_variance_sd**2
    log_variance.mixing_scale[:] = model.volatility_scale**2
    drivers, proposal = len(data.drivers), Proposal(lane_array(3), lane_array(3, 3), lane_array(fill=0.5))
    proposal.mean[:], proposal.covariance[:] = np.array([-0.7, 2.5, 2.0])[:, None], 0.5 * np.eye(3)[..., None]
    return State(
        coefficients=_blank_paths(count, moving, knots[0]),
        stay_spike=lane_array(count),
        stay_slab=lane_array(count, fill=1),
        global_variance=lane_array(),
        scale_rate=lane_array(fill=model.scale_prior[1]),
        log_variance=log_variance,
        drivers=DriverState(lane_array(drivers), lane_array(drivers), date_array(dates)),
        tails=Tails(lane_array(fill=np.inf), date_array(dates, fill=1), lane_array(fill=0.7), lane_array()),
        joint=Joint(date_array(dates), lane_array(fill=0.3), proposal, lane_array()),
        residual=lane_array(dates),
        inverse_variance=date_array(dates),
        root_precision=lane_array(dates),
        streams=streams,
    )


def on_knots(paths: Paths, knots: Knots) -> Paths:
    """The same paths, on finer knots."""
    source = paths.knots.of_date[knots.starts]
    deviation, slab = lane_array(2, len(paths.slab), len(source))
    deviation[:], slab[:] = paths.deviation[:, source], paths.slab[:, source]
    return paths._replace(knots=knots, deviation=deviation, slab=slab)


@inlined
def value_at(paths: Paths, j: int, k: int, spike_loading: float) -> Lanes:
    """Path j at knot k."""
    at = j * paths.slab.shape[1] + k
    level, deviation = load(paths.level, j), load(paths.deviation, at)
    return where(
        load(paths.slab, at) > 0.5,
        level + load(paths.slab_scale, j) * deviation,
        spike_loading * level + load(paths.spike_scale, j) * deviation,
    )
