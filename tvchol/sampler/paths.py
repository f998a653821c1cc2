"""One path's scales, persistence, level and deviations, drawn as a block given its regimes."""

import math

from tvchol.compiled.jit import Array, helper, inlined
from tvchol.compiled.lanes import Lanes, load, store, where
from tvchol.compiled.streams import fill_normal, fill_uniform
from tvchol.compiled.vector_math import clamp, exp, log
from tvchol.compiled.wide import padded
from tvchol.compiled.wide_streams import draw_normals
from tvchol.sampler.kalman import Dynamics, draw_path, filter_path, integrate_shift
from tvchol.sampler.state import LAPLACE_T, NORMAL_GAMMA, SSVS, PathPrior, Paths
from tvchol.sampler.workspace import Workspace

_TARGET_ACCEPTANCE = 0.3


@inlined
def adapted(step: Lanes, accept: Lanes, adapt: float) -> Lanes:
    """A Robbins-Monro update of a proposal's step. `adapt` is the learning rate, and 0 after tuning."""
    return clamp(step * exp(adapt * (where(accept, 1.0, 0.0) - _TARGET_ACCEPTANCE)), 1e-3, 4.0)


@inlined
def representable(dynamics: Dynamics) -> Lanes:
    """Where the filter's arithmetic holds; the priors have no mass to speak of beyond."""
    scales = (dynamics.slab_scale > 1e-100) & (dynamics.spike_scale > 1e-120) & (dynamics.slab_scale < 1e30)
    return scales & (dynamics.persistence < 1 - 1e-12)


@helper
def log_prior(prior: PathPrior, dynamics: Dynamics, mixing: Lanes) -> Lanes:
    """Log density of (log scales, logit persistence), up to a constant.

    `mixing` is Q, except under SSVS, where the slab variance is Q and `mixing` is its prior's scale.
    """
    phi, slab = dynamics.persistence, dynamics.slab_scale * dynamics.slab_scale
    total = prior.persistence[0] * log(phi) + prior.persistence[1] * log(1.0 - phi)
    if prior.family == NORMAL_GAMMA:
        return total + prior.gamma_shape * log(slab) - 0.5 * slab / mixing
    shape = prior.scale[0] if prior.family == SSVS else prior.inverse_gamma_shape
    total -= shape * log(slab) + mixing / slab
    if prior.family == LAPLACE_T:
        spike = dynamics.spike_scale * dynamics.spike_scale
        total += log(spike) - 0.5 * spike / (prior.spike_ratio * mixing)
    return total


@inlined
def _propose(prior: PathPrior, now: Dynamics, step: Lanes, normals: Array) -> Dynamics:
    """A symmetric random walk in (log scales, logit persistence).

    The step's length is itself random, because a scale is pinned down when it is large and nearly
    free when it is small. The persistence never needs a step much beyond its prior's spread.
    """
    step = step * exp(0.5 * load(normals, 0))
    slab_scale = now.slab_scale * exp(step * load(normals, 1))
    spike_scale = math.sqrt(prior.spike_ratio) * slab_scale
    if prior.family == LAPLACE_T:
        spike_scale = now.spike_scale * exp(clamp(2.0 * step, 0.0, 0.8) * load(normals, 2))
    odds = now.persistence / (1.0 - now.persistence) * exp(clamp(2.0 * step, 0.0, 0.8) * load(normals, 3))
    return Dynamics(spike_scale, slab_scale, odds / (1.0 + odds))


@helper
def update_path(prior: PathPrior, paths: Paths, j: int, work: Workspace, streams: Array, adapt: float) -> None:
    """Metropolis on the dynamics with level and deviations integrated out, then draw those two.

    Reads `work.loading`, `work.target` and the regimes; writes the scales, persistence, level and deviations.
    `work.target` must be net of the path's current level, which keeps the filter's sums small
    even when the fit is almost exact.
    """
    normals, uniforms = work.normals, work.uniform
    fill_normal(streams, normals)
    fill_uniform(streams, uniforms)
    now = Dynamics(load(paths.spike_scale, j), load(paths.slab_scale, j), load(paths.persistence, j))
    new = _propose(prior, now, load(paths.step, j), normals)

    level, level_variance = load(paths.level, j), load(paths.level_variance, j)
    bound = load(paths.bound, j)
    level_variance /= 1.0 + bound * level_variance
    slab, spike_loading = paths.slab[j], prior.spike_loading
    evidence = filter_path(work, paths.knots, slab, spike_loading, now, work.moments[0])
    now_fit, now_mean, now_sd = integrate_shift(evidence, prior.level_mean - level, level_variance)
    evidence = filter_path(work, paths.knots, slab, spike_loading, new, work.moments[1])
    new_fit, new_mean, new_sd = integrate_shift(evidence, prior.level_mean - level, level_variance)

    mixing = load(paths.mixing_scale, j)
    gain = new_fit - now_fit + log_prior(prior, new, mixing) - log_prior(prior, now, mixing)
    gain -= 0.5 * bound * (new.slab_scale * new.slab_scale - now.slab_scale * now.slab_scale)
    accept = (log(load(uniforms, 0)) < gain) & representable(new)

    phi = where(accept, new.persistence, now.persistence)
    shift = where(accept, new_mean, now_mean) + where(accept, new_sd, now_sd) * load(normals, 4)
    store(paths.spike_scale, j, where(accept, new.spike_scale, now.spike_scale))
    store(paths.slab_scale, j, where(accept, new.slab_scale, now.slab_scale))
    store(paths.persistence, j, phi)
    store(paths.level, j, level + shift)
    draw_normals(streams, work.noise[: padded(len(slab))])
    draw_path(work, paths.knots, accept, phi, shift, paths.deviation[j])

    store(paths.accepted, j, load(paths.accepted, j) + where(accept, 1.0, 0.0))
    store(paths.step, j, adapted(load(paths.step, j), accept, adapt))
