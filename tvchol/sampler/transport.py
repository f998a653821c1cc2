"""Move the volatility's parameters and the degrees of freedom together, carrying the path with them.

Given the mixture components and the t precisions these parameters hardly move, and they trade off
against each other. Here both are integrated out. The exact likelihood L is approximated by a
Gaussian one, G, expanded around a path that was learnt during tuning. Under G the log variance is a
linear function of standard normals. Those are held fixed while the parameters take a Metropolis
step, which is accepted by the ratio of prior * (marginal likelihood under G) * L / G. A poor
approximation costs acceptance, never correctness.
"""

import math

from tvchol.compiled.jit import Array, helper
from tvchol.compiled.lanes import Lanes, load, splat, sqrt, store, where
from tvchol.compiled.streams import fill_normal, fill_uniform
from tvchol.compiled.vector_math import exp, log
from tvchol.sampler.kalman import Dynamics, draw_path, filter_path, integrate_shift, recover_noise
from tvchol.sampler.paths import adapted, log_prior, representable
from tvchol.sampler.state import Data, Prior, State, Workspace, square_at, value_at
from tvchol.sampler.tails import LEAST_DOF, dof_density, log_kernel, matched_level

_STEPS = 2
_MEMORY = 0.03  # weight of a tuning sweep in the anchor


@helper
def _approximate(
    prior: Prior, data: Data, state: State, dynamics: Dynamics, dof: Lanes, work: Workspace
) -> tuple[Lanes, Lanes, Lanes]:
    """Set up and filter G. Returns the log of all that does not depend on the path, and the shift's mean and sd."""
    paths, level = state.log_variance, load(state.log_variance.level, 0)
    matched, factor, height, expected = splat(0.0), splat(1.0), splat(0.5), splat(0.5)
    if prior.student:
        matched, height, expected = matched_level(dof), 0.5 * (dof + 1.0), 0.5 * dof / (dof + 3.0)
        factor = 1.0 / (exp(matched) * (dof - 2.0))
    for t in range(len(data.inverse_scale)):
        size = factor * load(work.anchored, t)
        damping = 1.0 / (1.0 + size) if prior.student else splat(1.0)
        pull = height * size * damping
        loading = sqrt(0.5 * (pull * damping + expected))  # between observed and expected information
        target = (pull - 0.5) / loading - loading * (
            level - matched - load(state.anchor, t) + load(state.drivers.effect, t)
        )
        seen = 1.0 if data.inverse_scale[t] > 0 else 0.0
        store(work.loading, t, seen * loading)
        store(work.target, t, seen * target)
    evidence = filter_path(work, paths.slab[0], 1.0, dynamics, work.moments[0])
    total, mean, sd = integrate_shift(evidence, prior.log_variance.level_mean - level, load(paths.level_variance, 0))
    total += log_prior(prior.log_variance, dynamics, load(paths.mixing_scale, 0))
    if prior.student:
        total += dof_density(prior, data, dof, work.by_lane)
    return total, mean, sd


@helper
def _correction(
    prior: Prior, data: Data, state: State, shift: Lanes, scale: Lanes, deviation: Array, dof: Lanes, work: Workspace
) -> Lanes:
    """log L - log G at a path."""
    level, total = load(state.log_variance.level, 0), splat(0.0)
    for t in range(len(deviation)):
        moved = shift + scale * load(deviation, t)
        misfit = load(work.target, t) - load(work.loading, t) * moved
        seen = 1.0 if data.inverse_scale[t] > 0 else 0.0
        square = square_at(data, state, t) * exp(-1.0 * (level + moved))
        store(work.squares, t, square)
        total += 0.5 * (misfit * misfit - seen * (level + moved) - (0.0 if prior.student else 1.0) * square)
    return total - 0.5 * (dof + 1.0) * log_kernel(work.squares, 1.0 / (dof - 2.0)) if prior.student else total


@helper
def update_jointly(prior: Prior, data: Data, state: State, work: Workspace, adapt: float) -> None:
    """Reads the residual; writes the log variance with its parameters, the degrees of freedom and the anchor.

    The t precisions are stale afterwards, and must be drawn before anything conditions on them.
    """
    paths, normals, uniforms = state.log_variance, work.normals, work.uniform
    deviation, dof = paths.deviation[0], load(state.tails.dof, 0)
    matched = matched_level(dof) if prior.student else splat(0.0)
    for t in range(len(deviation)):
        anchor, effect = load(state.anchor, t), load(state.drivers.effect, t)
        if adapt > 0:
            anchor += _MEMORY * (value_at(paths, 0, t, 1.0) + effect - matched - anchor)
            store(state.anchor, t, anchor)
        store(work.anchored, t, square_at(data, state, t) * exp(effect - anchor))

    scale, phi, shift = load(paths.slab_scale, 0), load(paths.persistence, 0), splat(0.0)
    score, mean, sd = _approximate(prior, data, state, Dynamics(scale, scale, phi), dof, work)
    score += _correction(prior, data, state, shift, scale, deviation, dof, work)
    level_noise = (shift - mean) / sd
    recover_noise(work, phi, deviation)

    for _ in range(_STEPS):
        fill_normal(state.streams, normals)
        fill_uniform(state.streams, uniforms)
        step = load(state.joint_step, 0)
        # Each coordinate has a random step length, as any one of them may be the well-determined one.
        new_scale = scale * exp(0.5 * step * exp(0.7 * load(normals, 0)) * load(normals, 1))
        odds = phi / (1.0 - phi) * exp(step * exp(0.7 * load(normals, 2)) * load(normals, 3))
        new_dof = 2.0 + (dof - 2.0) * exp(0.7 * step * exp(0.7 * load(normals, 4)) * load(normals, 5))
        new = Dynamics(new_scale, new_scale, odds / (1.0 + odds))

        new_score, mean, sd = _approximate(prior, data, state, new, new_dof, work)
        new_shift = mean + sd * level_noise
        draw_path(work, splat(0.0) > 0.0, new.persistence, new_shift, work.candidate)
        new_score += _correction(prior, data, state, new_shift, new_scale, work.candidate, new_dof, work)
        accept = (log(load(uniforms, 0)) < new_score - score) & representable(new) & (new_dof > LEAST_DOF)
        accept = accept & (new_score < math.inf)

        for t in range(len(deviation)):
            store(deviation, t, where(accept, load(work.candidate, t), load(deviation, t)))
        scale, phi = where(accept, new_scale, scale), where(accept, new.persistence, phi)
        dof, shift, score = (
            where(accept, new_dof, dof),
            where(accept, new_shift, shift),
            where(accept, new_score, score),
        )
        store(state.joint_step, 0, adapted(step, accept, adapt))

    store(paths.level, 0, load(paths.level, 0) + shift)
    store(paths.spike_scale, 0, scale)
    store(paths.slab_scale, 0, scale)
    store(paths.persistence, 0, phi)
    store(state.tails.dof, 0, dof)
