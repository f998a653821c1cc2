"""Renew the standard normals of `whitening` by Hamiltonian dynamics, and with them the log variance and its drivers.

The Gaussian part of the posterior turns them exactly, and the rest pushes them (Shahbaba, Lan, Johnson and Neal, 2014).
"""

import math

from tvchol.compiled.jit import Array, helper
from tvchol.compiled.lanes import Lanes, load, splat, store, where
from tvchol.compiled.streams import fill_uniform
from tvchol.compiled.vector_math import clamp, exp, log
from tvchol.compiled.wide import padded
from tvchol.compiled.wide_streams import draw_normals
from tvchol.sampler.state import Prior, State
from tvchol.sampler.whitening import Shape, log_density, place, push
from tvchol.sampler.workspace import Workspace

_PUSHES = 3
_TARGET_ACCEPTANCE = 0.75
_WIDEST = 0.95 / _PUSHES  # makes the whole move about a quarter of a turn, which leaves no trace of its start


@helper
def take(accept: Lanes, proposed: Array, kept: Array) -> None:
    """kept <- proposed, in the lanes that accept"""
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
def renew_noise(prior: Prior, state: State, shape: Shape, density: Lanes, work: Workspace, adapt: float) -> Lanes:
    """One Hamiltonian move from a point of this `log_density`. Returns the density where it ends."""
    white, joint, uniforms = work.white, state.joint, work.normals[:2]
    speed = white.speed
    draw_normals(state.streams, work.noise[: padded(len(speed))])
    fill_uniform(state.streams, uniforms)
    angle = load(joint.angle, 0)
    # A random length lets a chain leave a place where the usual one always fails.
    half = angle * clamp(4.0 * load(uniforms, 0), 0.0, 1.0)
    start = splat(0.0)  # kinetic energy, as is `end`
    for i in range(len(speed)):
        store(speed, i, load(work.noise, i))
        start += 0.5 * load(speed, i) * load(speed, i)
    end = _turn(0.5 * half, white.noise, white.new_noise, speed)
    for number in range(_PUSHES):
        place(shape, white, white.new_noise, white.path, white.shift)
        push(prior, shape, white, white.path, white.shift, 2.0 * half, speed)
        tangent = 0.5 * half if number == _PUSHES - 1 else half / (1.0 - 0.25 * half * half)  # twice the angle
        end = _turn(tangent, white.new_noise, white.new_noise, speed)
    place(shape, white, white.new_noise, white.path, white.shift)
    new_density = log_density(prior, shape, white, white.path, white.shift)
    accept = (log(load(uniforms, 1)) < new_density - end - density + start) & (new_density < math.inf)
    take(accept, white.new_noise, white.noise)
    take(accept, white.path, state.log_variance.deviation[0])
    take(accept, white.shift, white.kept_shift)
    angle *= exp(adapt * (where(accept, 1.0, 0.0) - _TARGET_ACCEPTANCE))
    store(joint.angle, 0, clamp(angle, 1e-3, _WIDEST))
    return where(accept, new_density, density)
