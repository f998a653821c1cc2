"""The weights of the drivers in  log d[t] = mu + weight' z[t] + sd b[t],  given the mixture's components.

The drivers and the AR(1) b compete for the same slow movements, so b is integrated out.
"""

from tvchol.compiled.jit import helper
from tvchol.compiled.lanes import LANES, load, splat, store
from tvchol.compiled.streams import generalized_inverse_gaussian
from tvchol.compiled.vector_math import exp
from tvchol.sampler.conjugate import draw_shift
from tvchol.sampler.state import Data, Prior, State, Workspace

WEIGHT_SHAPE = 0.3  # of the gamma prior on a weight's variance: most of its mass is near zero


@helper
def _fill_gram(data: Data, state: State, work: Workspace) -> None:
    """Run one Kalman filter on each driver and on the target, and sum the products of their errors."""
    count, means, errors, gram = len(data.drivers), work.driver_means, work.driver_errors, work.driver_gram
    scale, phi = load(state.log_variance.slab_scale, 0), load(state.log_variance.persistence, 0)
    for i in range(count + 1):
        store(means, i, splat(0.0))
        for j in range(i + 1):
            store(gram[i], j, splat(0.0))
    variance = splat(1.0)
    for t in range(len(data.inverse_scale)):
        loading = load(work.loading, t)
        slope = loading * scale
        precision = 1.0 / (1.0 + slope * slope * variance)
        gain = variance * slope * precision
        for i in range(count + 1):
            observed = loading * data.drivers[i, t] if i < count else load(work.target, t)
            error = observed - slope * load(means, i)
            store(errors, i, error)
            store(means, i, phi * (load(means, i) + gain * error))
            for j in range(i + 1):
                at = i * (count + 1) + j
                store(gram, at, load(gram, at) + precision * error * load(errors, j))
        variance = phi * phi * variance * precision + (1.0 - phi * phi)


@helper
def settle_drivers(prior: Prior, data: Data, state: State) -> None:
    """After the weights have moved: draw their prior variances, and renew their effect."""
    drivers, rate = state.drivers, 2 * WEIGHT_SHAPE / prior.driver_scale**2
    for lane in range(LANES):
        for k in range(len(data.drivers)):
            square = max(drivers.weight[k, lane] ** 2, 1e-40)
            variance = generalized_inverse_gaussian(state.streams, lane, WEIGHT_SHAPE - 0.5, rate, square)
            drivers.weight_variance[k, lane] = variance
    for t in range(len(data.inverse_scale)):
        effect = splat(0.0)
        for k in range(len(data.drivers)):
            effect += (data.driver_mean[k] + load(drivers.weight, k)) * data.drivers[k, t]
        store(drivers.effect, t, effect)
        store(drivers.inverse_scale, t, data.inverse_scale[t] * exp(-0.5 * effect))


@helper
def update_drivers(prior: Prior, data: Data, state: State, work: Workspace) -> None:
    """Reads `work.loading` and `work.target`; writes `state.drivers`, and keeps the target in step with them.

    The log variance's path is stale afterwards, and must be drawn before anything conditions on it.
    """
    drivers, streams, shift = state.drivers, state.streams, work.driver_shift
    _fill_gram(data, state, work)
    for k in range(len(shift)):
        store(shift, k, splat(0.0))
    draw_shift(
        work.driver_gram, drivers.weight, drivers.weight_variance, work.driver_factor, work.normals, shift, streams
    )
    for k in range(len(shift)):
        change, driver = load(shift, k), data.drivers[k]
        store(drivers.weight, k, load(drivers.weight, k) + change)
        for t in range(len(driver)):
            store(work.target, t, load(work.target, t) - load(work.loading, t) * change * driver[t])
    settle_drivers(prior, data, state)
