"""The weights of the drivers in  log d[t] = mu + weight' z[t] + sd b[t],  given b and the mixture's components.

They compete with b for the same slow movements, so this step creeps. `transport` moves the two together.
"""

from tvchol.compiled.jit import helper
from tvchol.compiled.lanes import LANES, Lanes, load, splat, sqrt, store, where
from tvchol.compiled.streams import fill_normal, fill_uniform, generalized_inverse_gaussian
from tvchol.compiled.vector_math import exp, log
from tvchol.sampler.conjugate import draw_shift
from tvchol.sampler.state import JOINT_DRIVERS, Data, Prior, State, Workspace, square_at, value_at

WEIGHT_SHAPE = 0.3  # of the gamma prior on a weight's variance: most of its mass is near zero


@helper
def _fill_gram(data: Data, state: State, work: Workspace) -> None:
    """Cross products of the whitened drivers, and last of what the path leaves of the target."""
    count, gram, paths = len(data.drivers), work.driver_gram, state.log_variance
    for at in range((count + 1) ** 2):
        store(gram, at, splat(0.0))
    for t in range(len(data.inverse_scale)):
        loading = load(work.loading, t)
        left = load(work.target, t) - loading * load(paths.slab_scale, 0) * load(paths.deviation, t)
        for i in range(count + 1):
            product = loading * (loading * data.drivers[i, t] if i < count else left)
            for j in range(min(i + 1, count)):
                store(gram[i], j, load(gram[i], j) + product * data.drivers[j, t])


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
    """Reads `work.loading` and `work.target`; writes `state.drivers`, and keeps the target in step with them."""
    drivers, streams, shift = state.drivers, state.streams, work.driver_shift
    _fill_gram(data, state, work)
    for k in range(len(shift)):
        store(shift, k, splat(0.0))
    draw_shift(
        work.driver_gram, drivers.weight, drivers.weight_variance, work.driver_factor, work.driver_noise, shift, streams
    )
    for k in range(len(shift)):
        change, driver = load(shift, k), data.drivers[k]
        store(drivers.weight, k, load(drivers.weight, k) + change)
        for t in range(len(driver)):
            store(work.target, t, load(work.target, t) - load(work.loading, t) * change * driver[t])
    settle_drivers(prior, data, state)


@helper
def _newton_step(
    prior: Prior, data: Data, k: int, weight: Lanes, variance: Lanes, work: Workspace
) -> tuple[Lanes, Lanes]:
    """For one weight, from `work.squares`: the score over the expected information, and that information."""
    score, information, driver = splat(0.0), 0.0, data.drivers[k]
    for t in range(len(driver)):
        value = driver[t] if data.inverse_scale[t] > 0 else 0.0
        score += value * (load(work.squares, t) - 1.0)
        information += value * value
    precision = 0.5 * prior.date_weight * information + 1.0 / variance
    return (0.5 * prior.date_weight * score - weight / variance) / precision, precision


@helper
def update_later_drivers(prior: Prior, data: Data, state: State, work: Workspace) -> None:
    """Those beyond the joint move's, by one Metropolis step given the path and the t precisions.

    They are cycles and covariates, which are uncorrelated. So each one's own Newton step is a good proposal.
    """
    drivers, shift, ratio = state.drivers, work.driver_shift, splat(0.0)
    for t in range(len(data.inverse_scale)):
        precision = load(state.tails.precision, t) * exp(-1.0 * value_at(state.log_variance, 0, t, 1.0))
        store(work.squares, t, square_at(data, state, t) * precision)
    fill_normal(state.streams, work.driver_noise)
    for k in range(JOINT_DRIVERS, len(shift)):
        step, precision = _newton_step(prior, data, k, load(drivers.weight, k), load(drivers.weight_variance, k), work)
        store(shift, k, step + load(work.driver_noise, k) / sqrt(precision))
    for t in range(len(data.inverse_scale)):
        change, square = splat(0.0), load(work.squares, t)
        for k in range(JOINT_DRIVERS, len(shift) if data.inverse_scale[t] > 0 else 0):
            change += load(shift, k) * data.drivers[k, t]
        store(work.squares, t, square * exp(-1.0 * change))
        ratio += prior.date_weight * (square - load(work.squares, t) - change)
    for k in range(JOINT_DRIVERS, len(shift)):
        old, variance, noise = load(drivers.weight, k), load(drivers.weight_variance, k), load(work.driver_noise, k)
        new = old + load(shift, k)
        back, precision = _newton_step(prior, data, k, new, variance, work)
        back += load(shift, k)
        ratio += (old * old - new * new) / variance + noise * noise - precision * back * back
    fill_uniform(state.streams, work.uniform)
    accept = 2.0 * log(load(work.uniform, 0)) < ratio
    for k in range(JOINT_DRIVERS, len(shift)):
        store(drivers.weight, k, load(drivers.weight, k) + where(accept, load(shift, k), 0.0))
    settle_drivers(prior, data, state)
