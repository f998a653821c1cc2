"""The scalar Kalman filter and its backward draw, for the whitened regression

    target[t] = loading[t] (level_loading[K[t]] shift + scale[K[t]] b[t]) + N(0, 1),

where t counts the knots, b is a unit AR(1) and `shift` is the change to the path's level.
"""

from typing import NamedTuple

from tvchol.compiled.jit import Array, helper, inlined
from tvchol.compiled.lanes import Lanes, load, splat, sqrt, store, where
from tvchol.compiled.vector_math import log
from tvchol.sampler.knots import Knots, fill_links
from tvchol.sampler.workspace import Workspace


class Dynamics(NamedTuple):
    spike_scale: Lanes
    slab_scale: Lanes
    persistence: Lanes


class ShiftEvidence(NamedTuple):
    """-2 log p(target | shift) = misfit - 2 shift score + shift^2 information + T log 2 pi"""

    misfit: Lanes
    score: Lanes
    information: Lanes


@helper
def filter_path(
    work: Workspace, knots: Knots, slab: Array, spike_loading: float, dynamics: Dynamics, moments: Array
) -> ShiftEvidence:
    """Integrate b out. `moments[t]` gets (mean, echo, variance): b[t] has mean - shift * echo.

    The predicted variance is carried as top / bottom. Both then follow linear recursions, so no
    step waits for a division, and `bottom` is the running product of the innovation variances.
    """
    fill_links(knots, dynamics.persistence, work.links)
    top = bottom = splat(1.0)
    mean = echo = misfit = score = information = splat(0.0)
    for t in range(len(slab)):
        loading, in_slab = load(work.loading, t), load(slab, t) > 0.5
        slope = loading * where(in_slab, dynamics.slab_scale, dynamics.spike_scale)
        error = load(work.target, t) - slope * mean
        exposure = loading * where(in_slab, 1.0, spike_loading) - slope * echo
        grown = bottom + slope * slope * top
        inverse = 1.0 / grown
        variance, precision = top * inverse, bottom * inverse
        gain = variance * slope
        mean += gain * error
        echo += gain * exposure
        store(moments, 3 * t, mean)
        store(moments, 3 * t + 1, echo)
        store(moments, 3 * t + 2, variance)
        misfit += precision * error * error
        score += precision * error * exposure
        information += precision * exposure * exposure
        link = load(work.links, knots.gap_of[t])
        mean, echo = link * mean, link * echo
        top, bottom = link * link * top + (1.0 - link * link) * grown, grown
        if t & 7 == 7:  # before the product can overflow
            misfit += log(bottom)
            top, bottom = top * inverse, splat(1.0)
    return ShiftEvidence(misfit + log(bottom), score, information)


@inlined
def integrate_shift(evidence: ShiftEvidence, mean: Lanes, variance: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """For shift ~ N(mean, variance): the log marginal likelihood, and the posterior mean and sd."""
    misfit, score, information = evidence
    growth = 1.0 + variance * information
    moved = (mean * mean * information - 2.0 * mean * score - variance * score * score) / growth
    return -0.5 * (misfit + log(growth) + moved), (mean + variance * score) / growth, sqrt(variance / growth)


@inlined
def _backward_step(mean: Lanes, variance: Lanes, link: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """b[t] = base + pull b[t+1] + sd N(0, 1). `link` is their correlation, and 0 at the last knot."""
    fresh = 1.0 - link * link
    share = variance / (link * link * variance + fresh)
    return mean - share * link * link * mean, share * link, sqrt(share * fresh)


@helper
def draw_path(work: Workspace, knots: Knots, proposed: Lanes, phi: Lanes, shift: Lanes, deviation: Array) -> None:
    """Sample b backwards with `work.noise`, from `work.moments[1]` in the `proposed` lanes and `[0]` in the others."""
    old, new = work.moments[0], work.moments[1]
    later = splat(0.0)
    fill_links(knots, phi, work.links)
    for t in range(len(deviation) - 1, -1, -1):
        link = load(work.links, knots.gap_of[t])
        echo = where(proposed, load(new, 3 * t + 1), load(old, 3 * t + 1))
        mean = where(proposed, load(new, 3 * t), load(old, 3 * t)) - shift * echo
        base, pull, sd = _backward_step(mean, where(proposed, load(new, 3 * t + 2), load(old, 3 * t + 2)), link)
        later = (base + sd * load(work.noise, t)) + pull * later
        store(deviation, t, later)
