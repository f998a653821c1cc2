"""The records that the kernels share. Shapes use q regressors, n of them with paths, D drivers, T dates and L lanes."""

from typing import NamedTuple

import numpy as np

from tvchol.compiled.jit import Array, inlined
from tvchol.compiled.lanes import LANES, Lanes, load, where
from tvchol.model import Model, spike_loading

# Laplace is normal-gamma with shape 1.
NMIG, NORMAL_GAMMA, SSVS, LAPLACE_T = range(4)
_FAMILIES = {"nmig": NMIG, "ssvs": SSVS, "laplace-t": LAPLACE_T}

GRAM_DATES = 32  # dates in a tile of the level draw; 28 columns of it fit the first-level cache
GRAM_BLOCK = 3  # its nine sums and their factors fit sixteen registers
JOINT_DRIVERS = 4  # that the joint move takes. Any others have a move of their own
VARIANCE_TERMS = 1 + JOINT_DRIVERS  # with the log variance's level
MIXTURE_SIZE = 10


class Data(NamedTuple):
    """What is fixed. The response is not here: the state carries it as a residual."""

    regressors: Array  # (q, T); the first n have paths, and the others only a level
    inverse_scale: Array  # (T,) 1 / the known part of the error's standard deviation; 0 skips the date
    used: float  # how many dates are not skipped
    floor: Array  # (T,) added to squared residuals, so that exact zeros cannot drive a variance to zero
    drivers: Array  # (D, T) of the log variance
    driver_mean: Array  # (D,) the prior mean of their weights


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
    """Paths of the form loading[K[t]] level + scale[K[t]] deviation[t], the deviation a unit AR(1).

    The coefficients are q of these; one without a path has scales of zero.
    The log variance is one more, always in the slab.
    """

    deviation: Array  # (n, T, L)
    slab: Array  # (n, T, L) 1 in the slab, 0 in the spike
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
    precision: Array  # (T, L) the Student t's latent precision
    step: Array  # (L,)
    accepted: Array  # (L,)


class DriverState(NamedTuple):
    weight: Array  # (D, L) less its prior mean
    weight_variance: Array  # (D, L) of its normal prior
    effect: Array  # (T, L) on the log variance
    inverse_scale: Array  # (T, L) the data's, times exp(-effect / 2)


class Proposal(NamedTuple):
    mean: Array  # (3, L)
    covariance: Array  # (3, 3, L), in the lower triangle
    step: Array  # (L,) at most 1


class Joint(NamedTuple):
    """What the joint move of the log variance learns during tuning."""

    anchor: Array  # (T, L) where it expands the likelihood of the whole log variance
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
    root_precision: Array  # (T, L) 1 / the error's standard deviation, given the t precision
    streams: Array


class Transitions(NamedTuple):
    """How often one path of regimes does each of these, as (L,)."""

    stays_in_spike: Array
    enters_slab: Array
    stays_in_slab: Array
    leaves_slab: Array


class Whitening(NamedTuple):
    """The joint move's buffers, for K = VARIANCE_TERMS. whitening.py has the formula."""

    columns: Array  # (T, K) 1 and the drivers whose weights are learnt; zeros on a skipped date, and to fill up
    products: Array  # (K, K) their cross products
    anchored: Array  # (T, L) squared residuals over the anchor's variance
    offset: Array  # (T, L) `now` less the anchor
    value: Array  # (K, L) the level and the weights, less their prior means
    variance: Array  # (K, L) of their priors
    slope: Array  # (T, L) of the parabola, at `now`
    root: Array  # (T, L) b[t]'s standard deviation given b[t + 1]
    pull: Array  # (T, L) its coefficient on b[t + 1]
    filtered: Array  # (T, K + 1, L) the columns and the slope, through the path's factor
    gram: Array  # (K + 1, K + 1, L)
    factor: Array  # (K + 1, K + 1, L)
    fall: Array  # (T, L)
    ratio: Array  # (T, L)
    noise: Array  # (T + K, L)
    new_noise: Array  # (T + K, L)
    speed: Array  # (T + K rounded up to even, L)
    shift: Array  # (K, L) proposed
    kept_shift: Array  # (K, L)


class Workspace(NamedTuple):
    """Buffers. None carries anything from one move to the next, unless the move says so."""

    loading: Array  # (T, L) with `target`, one path's whitened regression
    target: Array  # (T, L)
    moments: Array  # (2, T, 3, L) filtered, under the current and the proposed parameters
    noise: Array  # (T rounded up to even, L)
    slab_odds: Array  # (T, L) filtered
    squares: Array  # (T, L) squared residuals over their variances
    candidate: Array  # (T, L) a proposed path
    normals: Array  # (6, L) for one Metropolis proposal
    uniform: Array  # (1, L) for its acceptance
    transitions: Transitions
    other_transitions: Transitions
    staying: Array  # (2, L) proposed, in the spike and in the slab
    cumulative: Array  # (MIXTURE_SIZE, L) one date's probabilities of the mixture's components
    by_lane: Array  # (L,) where a vector is taken apart or put together
    tile: Array  # (q + 1 padded, GRAM_DATES, L)
    gram: Array  # (q + 1 padded, the same, L)
    factor: Array  # (q + 1, q + 1, L)
    shift: Array  # (q, L)
    level_noise: Array  # (q rounded up to even, L)
    level_uniforms: Array  # (2 q + 1, L)
    driver_gram: Array  # (D + 1, D + 1, L)
    driver_factor: Array  # (D + 1, D + 1, L)
    driver_shift: Array  # (D, L)
    driver_noise: Array  # (D or more, and even, L)
    white: Whitening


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
    """An array of lanes on a cache-line boundary, so that no vector straddles two lines."""
    size = int(np.prod(shape)) * LANES
    memory = np.full(size + 8, float(fill))
    start = -memory.ctypes.data % 64 // 8
    return memory[start : start + size].reshape(*shape, LANES)


def _blank_paths(count: int, moving: int, dates: int) -> Paths:
    return Paths(
        deviation=lane_array(moving, dates),
        slab=lane_array(moving, dates, fill=1),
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


def blank_state(data: Data, moving: int, model: Model, streams: Array) -> State:
    """A state with its fixed parts set and its parameters still to be given values."""
    count, dates = data.regressors.shape
    log_variance = _blank_paths(1, 1, dates)
    log_variance.level_variance[:] = model.log_variance_sd**2
    log_variance.mixing_scale[:] = model.volatility_scale**2
    drivers, proposal = len(data.drivers), Proposal(lane_array(3), lane_array(3, 3), lane_array(fill=0.5))
    proposal.mean[:], proposal.covariance[:] = np.array([-0.7, 2.5, 2.0])[:, None], 0.5 * np.eye(3)[..., None]
    return State(
        coefficients=_blank_paths(count, moving, dates),
        stay_spike=lane_array(count),
        stay_slab=lane_array(count, fill=1),
        global_variance=lane_array(),
        scale_rate=lane_array(fill=model.scale_prior[1]),
        log_variance=log_variance,
        drivers=DriverState(lane_array(drivers), lane_array(drivers), lane_array(dates), lane_array(dates)),
        tails=Tails(lane_array(fill=np.inf), lane_array(dates, fill=1), lane_array(fill=0.7), lane_array()),
        joint=Joint(lane_array(dates), lane_array(fill=0.3), proposal, lane_array()),
        residual=lane_array(dates),
        root_precision=lane_array(dates),
        streams=streams,
    )


def _new_whitening(data: Data, prior: Prior, shared: Array) -> Whitening:
    dates, terms = len(data.inverse_scale), VARIANCE_TERMS
    columns, learnt = np.zeros((dates, terms)), data.drivers[: JOINT_DRIVERS * prior.learns_drivers]
    columns[:, : 1 + len(learnt)] = np.vstack([np.ones(dates), learnt]).T * (data.inverse_scale > 0)[:, None]
    by_date = {name: lane_array(dates) for name in ("anchored", "offset", "slope", "root", "pull", "fall", "ratio")}
    return Whitening(
        columns=columns,
        products=np.einsum("ti,tj->ij", columns, columns),
        value=lane_array(terms),
        variance=lane_array(terms, fill=1),
        filtered=shared[: dates * (terms + 1)].reshape(dates, terms + 1, LANES),
        gram=lane_array(terms + 1, terms + 1),
        factor=lane_array(terms + 1, terms + 1),
        noise=lane_array(dates + terms),
        new_noise=lane_array(dates + terms),
        speed=lane_array(_even(dates + terms)),
        shift=lane_array(terms),
        kept_shift=lane_array(terms),
        **by_date,
    )


def _even(count: int) -> int:
    """Normals come in pairs."""
    return count + count % 2


def new_workspace(data: Data, prior: Prior) -> Workspace:
    count, dates = data.regressors.shape
    padded, drivers = (count // GRAM_BLOCK + 1) * GRAM_BLOCK, len(data.drivers)
    # The Kalman filter and the joint move never run at once. One buffer for both leaves the cache more room.
    moments = 2, dates, 3
    shared = lane_array(max(int(np.prod(moments)), dates * (VARIANCE_TERMS + 1)))
    return Workspace(
        loading=lane_array(dates),
        target=lane_array(dates),
        moments=shared[: np.prod(moments)].reshape(*moments, LANES),
        noise=lane_array(_even(dates)),
        slab_odds=lane_array(dates),
        squares=lane_array(dates),
        candidate=lane_array(dates),
        normals=lane_array(6),
        uniform=lane_array(1),
        transitions=Transitions(*lane_array(4)),
        other_transitions=Transitions(*lane_array(4)),
        staying=lane_array(2),
        cumulative=lane_array(MIXTURE_SIZE),
        by_lane=lane_array(),
        tile=lane_array(padded, GRAM_DATES),
        gram=lane_array(padded, padded),
        factor=lane_array(count + 1, count + 1),
        shift=lane_array(count),
        level_noise=lane_array(_even(count)),
        level_uniforms=lane_array(2 * count + 1),
        driver_gram=lane_array(drivers + 1, drivers + 1),
        driver_factor=lane_array(drivers + 1, drivers + 1),
        driver_shift=lane_array(drivers),
        driver_noise=lane_array(max(_even(drivers), 6)),
        white=_new_whitening(data, prior, shared),
    )


@inlined
def value_at(paths: Paths, j: int, t: int, spike_loading: float) -> Lanes:
    """Path j at date t."""
    at = j * paths.slab.shape[1] + t
    level, deviation = load(paths.level, j), load(paths.deviation, at)
    return where(
        load(paths.slab, at) > 0.5,
        level + load(paths.slab_scale, j) * deviation,
        spike_loading * level + load(paths.spike_scale, j) * deviation,
    )


@inlined
def square_at(data: Data, state: State, t: int) -> Lanes:
    """The squared residual over the part of its variance that is known or driven; 0 on a skipped date."""
    residual, inverse_scale = load(state.residual, t), load(state.drivers.inverse_scale, t)
    return (residual * residual + data.floor[t]) * (inverse_scale * inverse_scale)
