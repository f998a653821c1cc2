"""The log variance, its drivers, its parameters and the degrees of freedom, under the exact likelihood.

Given the mixture components and the t precisions these hardly move, and they trade off against each other.
Here both are integrated out, and all is done on the standard normals of `whitening`. First those are renewed.
Then they are held, so that the path is carried along while the parameters take Metropolis steps.
"""

import math
from typing import Any

import numpy as np

from tvchol.compiled.jit import helper
from tvchol.compiled.lanes import WIDE_DATES, Lanes, load, splat, store, where
from tvchol.compiled.streams import fill_normal, fill_uniform
from tvchol.compiled.vector_math import exp, log
from tvchol.compiled.wide import load_shared, load_through, load_wide, store_wide, wide_exp, widen
from tvchol.sampler.dates import fill_log_variance
from tvchol.sampler.drivers import shift_drivers
from tvchol.sampler.hamiltonian import renew_noise, take
from tvchol.sampler.kalman import Dynamics
from tvchol.sampler.paths import log_prior, representable
from tvchol.sampler.proposal import Point, learn, propose
from tvchol.sampler.state import Data, Prior, State
from tvchol.sampler.tails import LEAST_DOF, dof_density
from tvchol.sampler.whitening import Shape, border, build, log_density, place, recover, shape_of, sum_by_date
from tvchol.sampler.workspace import JOINT_DRIVERS, VARIANCE_TERMS, Workspace

_MEMORY = 0.1  # weight of a tuning sweep in the anchor
_STEPS = 2


@helper
def _prepare(prior: Prior, data: Data, state: State, shape: Shape, work: Workspace, adapt: float) -> None:
    """All that the maps of one sweep share."""
    paths, drivers, white, anchors = state.log_variance, state.drivers, work.white, state.joint.anchor
    level = load(paths.level, 0)
    if adapt > 0:
        fill_log_variance(data, state, work)
        rate, matched = min(0.5 * adapt, _MEMORY), widen(shape.matched)
        for i in range(len(anchors) // WIDE_DATES):
            now = load_through(work.by_knot, paths.knots.of_date, i) + load_wide(drivers.effect, i) - matched
            store_wide(anchors, i, load_wide(anchors, i) + rate * (now - load_wide(anchors, i)))
    relative = widen(level - data.log_unit)
    for i in range(len(anchors) // WIDE_DATES):
        now, anchor, square = relative + load_wide(drivers.effect, i), load_wide(anchors, i), load_wide(work.squares, i)
        store_wide(white.anchored, i, square * wide_exp(0.0 - anchor))
        store_wide(white.based, i, square * wide_exp(0.0 - now))
        store_wide(white.by_date, i, (now - anchor) * load_shared(data.seen, i))
    sum_by_date(white, white.offset)
    store(white.value, 0, level - prior.log_variance.level_mean)
    store(white.variance, 0, load(paths.level_variance, 0))
    for k in range(min(len(data.drivers), JOINT_DRIVERS) * prior.learns_drivers):
        store(white.value, 1 + k, load(drivers.weight, k))
        store(white.variance, 1 + k, load(drivers.weight_variance, k))
    for i in range(VARIANCE_TERMS):
        store(white.kept_shift, i, splat(0.0))


@helper
def _point(prior: Prior, state: State, shape: Shape, work: Workspace) -> Point:
    """With normal errors the dof are infinite, and a standard normal that nothing reads takes their place."""
    fill_normal(state.streams, work.normals[:2])
    tails = log(shape.dof - 2.0) if prior.student else load(work.normals, 0)
    return log(shape.scale), log(shape.persistence / (1.0 - shape.persistence)), tails


@helper
def _shape_at(prior: Prior, point: Point) -> Shape:
    dof = 2.0 + exp(point[2]) if prior.student else splat(math.inf)
    return shape_of(prior, exp(point[0]), 1.0 / (1.0 + exp(-1.0 * point[1])), dof)


@helper
def _set_up(prior: Prior, data: Data, state: State, point: Point, shape: Shape, work: Workspace) -> Lanes:
    """Build the map. Returns the terms of the log posterior that do not depend on the noise."""
    dynamics = Dynamics(shape.scale, shape.scale, shape.persistence)
    total = build(prior, shape, work.white)
    total += border(work.white) + log_prior(prior.log_variance, dynamics, load(state.log_variance.mixing_scale, 0))
    total += dof_density(prior, data, shape.dof, work.by_lane) if prior.student else -0.5 * point[2] * point[2]
    return where(representable(dynamics) & (shape.dof > LEAST_DOF), total, -math.inf)


@helper
def _move_parameters(
    prior: Prior, data: Data, state: State, point: Point, score: Lanes, work: Workspace, adapt: float
) -> Point:
    """Metropolis steps from a point whose log posterior is `score`."""
    white, joint = work.white, state.joint
    for _ in range(_STEPS):
        new, hastings = propose(joint.proposal, point, work.normals, state.streams)
        shape = _shape_at(prior, new)
        new_score = _set_up(prior, data, state, new, shape, work)
        place(shape, white, white.noise, white.path, white.shift)
        new_score += log_density(prior, shape, white, white.path, white.shift)
        fill_uniform(state.streams, work.uniform)
        accept = (log(load(work.uniform, 0)) < new_score - score + hastings) & (new_score < math.inf)
        take(accept, white.path, state.log_variance.deviation[0])
        take(accept, white.shift, white.kept_shift)
        score = where(accept, new_score, score)
        point = where(accept, new[0], point[0]), where(accept, new[1], point[1]), where(accept, new[2], point[2])
        learn(joint.proposal, point, accept, adapt)
        store(joint.accepted, 0, load(joint.accepted, 0) + where(accept, 1 / _STEPS, 0.0))
    return point


@helper
def update_jointly(prior: Prior, data: Data, state: State, work: Workspace, adapt: float) -> None:
    """Reads `work.squares`; writes the log variance with its parameters and drivers, the dof and `state.joint`.

    The t precisions are stale afterwards, and must be drawn before anything conditions on them.
    """
    paths, white, deviation = state.log_variance, work.white, state.log_variance.deviation[0]
    shape = shape_of(prior, load(paths.slab_scale, 0), load(paths.persistence, 0), load(state.tails.dof, 0))
    point = _point(prior, state, shape, work)
    _prepare(prior, data, state, shape, work, adapt)
    score = _set_up(prior, data, state, point, shape, work)
    recover(white, deviation, white.noise)
    density = log_density(prior, shape, white, deviation, white.kept_shift)
    score += renew_noise(prior, state, shape, density, work, adapt)
    shape = _shape_at(prior, _move_parameters(prior, data, state, point, score, work, adapt))

    store(paths.level, 0, load(paths.level, 0) + load(white.kept_shift, 0))
    store(paths.spike_scale, 0, shape.scale)
    store(paths.slab_scale, 0, shape.scale)
    store(paths.persistence, 0, shape.persistence)
    store(state.tails.dof, 0, shape.dof)
    if prior.learns_drivers and len(data.drivers) > 0:
        first: Any = np.intp(0)  # a literal 0 would compile `shift_drivers` a second time
        shift_drivers(prior, data, state, first, white.kept_shift[1 : 1 + len(data.drivers)], work)
