"""The log variance, its drivers, its parameters and the degrees of freedom, under the exact likelihood.

Given the mixture components and the t precisions these hardly move, and they trade off against each other.
Here both are integrated out, and all is done on the standard normals of `whitening`. First Hamiltonian
dynamics renews those, turning them exactly under the Gaussian part and pushing them by the rest
(Shahbaba, Lan, Johnson and Neal, 2014). Then they are held while the parameters take Metropolis steps.
"""

import math

from tvchol.compiled.jit import Array, helper
from tvchol.compiled.lanes import Lanes, load, splat, store, where
from tvchol.compiled.streams import fill_normal, fill_uniform
from tvchol.compiled.vector_math import clamp, exp, log
from tvchol.sampler.drivers import settle_drivers
from tvchol.sampler.kalman import Dynamics
from tvchol.sampler.paths import log_prior, representable
from tvchol.sampler.proposal import Point, learn, propose
from tvchol.sampler.state import VARIANCE_TERMS, Data, Prior, State, Workspace, value_at
from tvchol.sampler.tails import LEAST_DOF, dof_density
from tvchol.sampler.whitening import Shape, border, build, log_density, place, push, recover, shape_of

_MEMORY = 0.1  # weight of a tuning sweep in the anchor
_PUSHES, _STEPS = 3, 3
_TURN_ACCEPTANCE = 0.75
_WIDEST = 0.95 / _PUSHES  # makes the whole move about a quarter of a turn, which leaves no trace of its start


@helper
def _prepare(prior: Prior, data: Data, state: State, shape: Shape, work: Workspace, adapt: float) -> None:
    """All that the maps of one sweep share."""
    paths, drivers, white, anchors = state.log_variance, state.drivers, work.white, state.joint.anchor
    level = load(paths.level, 0)
    for t in range(len(anchors)):
        anchor, effect, residual = load(anchors, t), load(drivers.effect, t), load(state.residual, t)
        if adapt > 0:
            anchor += min(0.5 * adapt, _MEMORY) * (value_at(paths, 0, t, 1.0) + effect - shape.matched - anchor)
            store(anchors, t, anchor)
        store(
            white.anchored, t, (residual * residual + data.floor[t]) * data.inverse_scale[t] ** 2 * exp(-1.0 * anchor)
        )
        store(white.offset, t, level + effect - anchor)
    store(white.value, 0, level - prior.log_variance.level_mean)
    store(white.variance, 0, load(paths.level_variance, 0))
    for k in range(len(data.drivers) * prior.learns_drivers):
        store(white.value, 1 + k, load(drivers.weight, k))
        store(white.variance, 1 + k, load(drivers.weight_variance, k))
    for i in range(VARIANCE_TERMS):
        store(white.kept_shift, i, splat(0.0))


@helper
def _log_prior(prior: Prior, data: Data, state: State, shape: Shape, work: Workspace) -> Lanes:
    dynamics = Dynamics(shape.scale, shape.scale, shape.persistence)
    total = log_prior(prior.log_variance, dynamics, load(state.log_variance.mixing_scale, 0))
    return total + dof_density(prior, data, shape.dof, work.by_lane) if prior.student else total


@helper
def _take(accept: Lanes, proposed: Array, kept: Array) -> None:
    for i in range(len(kept)):
        store(kept, i, where(accept, load(proposed, i), load(kept, i)))


@helper
def _turn(tangent: Lanes, start: Array, noise: Array, speed: Array) -> Lanes:
    """Rotate (start, speed) into (noise, speed), by the angle whose half has this tangent. Returns |speed|^2 / 2."""
    cos, sin = (1.0 - tangent * tangent) / (1.0 + tangent * tangent), 2.0 * tangent / (1.0 + tangent * tangent)
    energy = splat(0.0)
    for i in range(len(noise)):
        position, velocity = load(start, i), load(speed, i)
        store(noise, i, cos * position + sin * velocity)
        store(speed, i, cos * velocity - sin * position)
        energy += load(speed, i) * load(speed, i)
    return 0.5 * energy


@helper
def _renew_noise(prior: Prior, state: State, shape: Shape, density: Lanes, work: Workspace, adapt: float) -> Lanes:
    """One Hamiltonian move from a point of this `log_density`. Returns the density where it ends."""
    white, joint, uniforms = work.white, state.joint, work.normals[:2]
    speed = white.speed[: len(white.noise)]
    fill_normal(state.streams, white.speed)
    fill_uniform(state.streams, uniforms)
    angle = load(joint.angle, 0)
    # A random length lets a chain leave a place where the usual one always fails.
    half = angle * clamp(4.0 * load(uniforms, 0), 0.0, 1.0)
    start = splat(0.0)
    for i in range(len(speed)):
        start += 0.5 * load(speed, i) * load(speed, i)
    end = _turn(0.5 * half, white.noise, white.new_noise, speed)
    for number in range(_PUSHES):
        place(shape, white, white.new_noise, work.candidate, white.shift)
        push(prior, shape, white, work.candidate, white.shift, 2.0 * half, speed)
        tangent = 0.5 * half if number == _PUSHES - 1 else half / (1.0 - 0.25 * half * half)
        end = _turn(tangent, white.new_noise, white.new_noise, speed)
    place(shape, white, white.new_noise, work.candidate, white.shift)
    new_density = log_density(prior, shape, white, work.candidate, white.shift)
    accept = (log(load(uniforms, 1)) < new_density - end - density + start) & (new_density < math.inf)
    _take(accept, white.new_noise, white.noise)
    _take(accept, work.candidate, state.log_variance.deviation[0])
    _take(accept, white.shift, white.kept_shift)
    angle *= exp(adapt * (where(accept, 1.0, 0.0) - _TURN_ACCEPTANCE))
    store(joint.angle, 0, clamp(angle, 1e-3, _WIDEST))
    return where(accept, new_density, density)


@helper
def _point(prior: Prior, shape: Shape) -> Point:
    """With normal errors the dof are infinite, and a standard normal that nothing reads takes their place."""
    tails = log(shape.dof - 2.0) if prior.student else splat(0.0)
    return log(shape.scale), log(shape.persistence / (1.0 - shape.persistence)), tails


@helper
def _shape_at(prior: Prior, point: Point, dof: Lanes) -> Shape:
    return shape_of(
        prior, exp(point[0]), 1.0 / (1.0 + exp(-1.0 * point[1])), 2.0 + exp(point[2]) if prior.student else dof
    )


@helper
def update_jointly(prior: Prior, data: Data, state: State, work: Workspace, adapt: float) -> None:
    """Reads the residual; writes the log variance with its parameters and drivers, the dof and `state.joint`.

    The t precisions are stale afterwards, and must be drawn before anything conditions on them.
    """
    paths, white, joint, deviation = state.log_variance, work.white, state.joint, state.log_variance.deviation[0]
    shape = shape_of(prior, load(paths.slab_scale, 0), load(paths.persistence, 0), load(state.tails.dof, 0))
    _prepare(prior, data, state, shape, work, adapt)
    score = build(prior, shape, white)
    score += border(white) + _log_prior(prior, data, state, shape, work)
    recover(white, deviation, white.noise)
    density = log_density(prior, shape, white, deviation, white.kept_shift)
    score += _renew_noise(prior, state, shape, density, work, adapt)

    point = _point(prior, shape)
    if not prior.student:
        fill_normal(state.streams, work.normals[:2])
        point = point[0], point[1], load(work.normals, 0)
        score -= 0.5 * point[2] * point[2]
    for _ in range(_STEPS):
        new_point, hastings = propose(joint.proposal, point, work.normals, state.streams)
        fill_uniform(state.streams, work.uniform)
        new = _shape_at(prior, new_point, shape.dof)
        new_score = build(prior, new, white)
        new_score += border(white) + _log_prior(prior, data, state, new, work)
        place(new, white, white.noise, work.candidate, white.shift)
        new_score += log_density(prior, new, white, work.candidate, white.shift)
        if not prior.student:
            new_score -= 0.5 * new_point[2] * new_point[2]
        accept = (
            (log(load(work.uniform, 0)) < new_score - score + hastings) & (new_score < math.inf) & (new.dof > LEAST_DOF)
        )
        accept = accept & representable(Dynamics(new.scale, new.scale, new.persistence))
        _take(accept, work.candidate, deviation)
        _take(accept, white.shift, white.kept_shift)
        scale, phi = where(accept, new.scale, shape.scale), where(accept, new.persistence, shape.persistence)
        shape, score = shape_of(prior, scale, phi, where(accept, new.dof, shape.dof)), where(accept, new_score, score)
        point = (
            where(accept, new_point[0], point[0]),
            where(accept, new_point[1], point[1]),
            where(accept, new_point[2], point[2]),
        )
        learn(joint.proposal, point, accept, adapt)
        store(joint.accepted, 0, load(joint.accepted, 0) + where(accept, 1 / _STEPS, 0.0))

    store(paths.level, 0, load(paths.level, 0) + load(white.kept_shift, 0))
    store(paths.spike_scale, 0, shape.scale)
    store(paths.slab_scale, 0, shape.scale)
    store(paths.persistence, 0, shape.persistence)
    store(state.tails.dof, 0, shape.dof)
    if prior.learns_drivers and len(data.drivers) > 0:
        for k in range(len(data.drivers)):
            store(state.drivers.weight, k, load(state.drivers.weight, k) + load(white.kept_shift, 1 + k))
        settle_drivers(prior, data, state)
