"""The kernels' buffers. Shapes are as in state.py, and K is the larger number of knots."""

from typing import NamedTuple

import numpy as np

from tvchol.compiled.jit import Array
from tvchol.compiled.lanes import LANES, WIDE_DATES
from tvchol.compiled.wide import aligned, date_array
from tvchol.sampler.knots import Knots
from tvchol.sampler.state import Data, Prior, State, lane_array

GRAM_DATES = 32  # dates in a tile of the level draw; 28 columns of it fit the first-level cache
GRAM_BLOCK = 3  # its nine sums and their factors fit sixteen registers
JOINT_DRIVERS = 4  # that the joint move takes. Any others have a move of their own
VARIANCE_TERMS = 1 + JOINT_DRIVERS  # with the log variance's level
MIXTURE_SIZE = 10


class Transitions(NamedTuple):
    """On how many dates one path of regimes does each of these, as (L,)."""

    stays_in_spike: Array
    enters_slab: Array
    stays_in_slab: Array
    leaves_slab: Array


class Whitening(NamedTuple):
    """The joint move's buffers, for V = VARIANCE_TERMS. whitening.py has the formula."""

    knots: Knots
    drivers: Array  # (V - 1, P) those whose weights are learnt, and zeros to fill up
    columns: Array  # (K, V) each block's sums of 1 and of those, over the dates that are used
    products: Array  # (V, V) their cross products over those dates
    anchored: Array  # (P, L) squared residuals over the anchor's variance
    based: Array  # (P, L) and over the variance at `now`
    by_date: Array  # (P, L)
    fall: Array  # (K, L) in single precision
    offset: Array  # (K + V, L) `now` less the anchor, summed by block and then against each column
    slope: Array  # (K + V, L) of the parabola at `now`, likewise
    gradient: Array  # (K + V, L) likewise
    value: Array  # (V, L) the level and the weights, less their prior means
    variance: Array  # (V, L) of their priors
    links: Array  # (gaps, L)
    inverse_fresh: Array  # (gaps, L) 1 / (1 - link^2)
    root: Array  # (K, L) b[k]'s standard deviation given b[k + 1]
    pull: Array  # (K, L) its coefficient on b[k + 1]
    filtered: Array  # (K, V + 1, L) the columns and the slope, through the path's factor
    gram: Array  # (V + 1, V + 1, L)
    factor: Array  # (V + 1, V + 1, L)
    path: Array  # (K, L) proposed
    noise: Array  # (K + V, L)
    new_noise: Array  # (K + V, L)
    speed: Array  # (K + V, L)
    shift: Array  # (V, L) proposed
    kept_shift: Array  # (V, L)


class Workspace(NamedTuple):
    """None carries anything from one move to the next, unless the move says so."""

    loading: Array  # (K, L) with `target`, one path's whitened regression
    target: Array  # (K, L)
    response: Array  # (K, L) the target, before any of that path is taken from it
    change: Array  # (K, L) of a coefficient, which the residual has yet to follow
    moments: Array  # (2, K, 3, L) filtered, under the current and the proposed parameters
    links: Array  # (gaps, L) see `fill_links`
    switching: Array  # (gaps, 6, L) see `draw_regimes`
    noise: Array  # (K + V padded, L) in single precision, as is the next
    by_knot: Array
    slab_odds: Array  # (K, L) filtered
    candidate: Array  # (K, L) a proposed path
    moved: Array  # (T, L)
    squares: Array  # (P, L) squared residuals over the known part of their variance; 0 on a skipped date
    by_date: Array  # (3, P, L)
    normals: Array  # (6, L) for one Metropolis proposal
    uniform: Array  # (1, L) for its acceptance
    transitions: Transitions
    other_transitions: Transitions
    staying: Array  # (2, L) proposed, in the spike and in the slab
    cumulative: Array  # (MIXTURE_SIZE wide vectors) of the probabilities of the mixture's components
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


def _new_whitening(data: Data, prior: Prior, knots: Knots, by_date: Array) -> Whitening:
    count, terms, learnt = len(knots.gap_of), VARIANCE_TERMS, data.drivers[: JOINT_DRIVERS * prior.learns_drivers]
    columns = np.zeros((terms, len(data.seen)))
    columns[0], columns[1 : 1 + len(learnt)] = data.seen, learnt * data.seen
    offset, slope, gradient, noise, new_noise, speed = lane_array(6, count + terms)
    (root, pull, path), (links, inverse_fresh) = lane_array(3, count), lane_array(2, len(knots.gaps))
    (value, shift, kept_shift), (gram, factor) = lane_array(3, terms), lane_array(2, terms + 1, terms + 1)
    return Whitening(
        knots=knots,
        drivers=columns[1:].astype(np.float32),
        columns=np.add.reduceat(columns, knots.starts, axis=1).T.copy(),
        products=np.einsum("it,jt->ij", columns, columns),
        anchored=by_date[0],
        based=by_date[1],
        by_date=by_date[2],
        fall=date_array(count),
        offset=offset,
        slope=slope,
        gradient=gradient,
        value=value,
        variance=lane_array(terms, fill=1),
        links=links,
        inverse_fresh=inverse_fresh,
        root=root,
        pull=pull,
        filtered=lane_array(count, terms + 1),
        gram=gram,
        factor=factor,
        path=path,
        noise=noise,
        new_noise=new_noise,
        speed=speed,
        shift=shift,
        kept_shift=kept_shift,
    )


def _even(count: int) -> int:
    """Normals come in pairs."""
    return count + count % 2


def new_workspace(data: Data, prior: Prior, state: State) -> Workspace:
    (count, dates), both = data.regressors.shape, (state.coefficients.knots, state.log_variance.knots)
    knots, gaps = max(len(each.gap_of) for each in both), max(len(each.gaps) for each in both)
    columns, drivers = (count // GRAM_BLOCK + 1) * GRAM_BLOCK, len(data.drivers)
    loading, target, response, change, slab_odds, candidate = lane_array(6, knots)
    by_date = aligned((3, len(data.seen), LANES), 0, np.float32)
    return Workspace(
        loading=loading,
        target=target,
        response=response,
        change=change,
        moments=lane_array(2, knots, 3),
        links=lane_array(gaps),
        switching=lane_array(gaps, 6),
        noise=date_array(knots + VARIANCE_TERMS),
        by_knot=date_array(knots),
        slab_odds=slab_odds,
        candidate=candidate,
        moved=lane_array(dates),
        squares=date_array(dates),
        by_date=by_date,
        normals=lane_array(6),
        uniform=lane_array(1),
        transitions=Transitions(*lane_array(4)),
        other_transitions=Transitions(*lane_array(4)),
        staying=lane_array(2),
        cumulative=date_array(MIXTURE_SIZE * WIDE_DATES),
        by_lane=lane_array(),
        tile=lane_array(columns, GRAM_DATES),
        gram=lane_array(columns, columns),
        factor=lane_array(count + 1, count + 1),
        shift=lane_array(count),
        level_noise=lane_array(_even(count)),
        level_uniforms=lane_array(2 * count + 1),
        driver_gram=lane_array(drivers + 1, drivers + 1),
        driver_factor=lane_array(drivers + 1, drivers + 1),
        driver_shift=lane_array(drivers),
        driver_noise=lane_array(max(_even(drivers), 6)),
        white=_new_whitening(data, prior, both[1], by_date),
    )
