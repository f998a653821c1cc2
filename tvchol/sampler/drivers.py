"""The weights of the drivers in  log d[t] = mu + weight' z[t] + sd b[t],  given b and the mixture's components.

They compete with b for the same slow movements, so this step creeps. `transport` moves the two together.
"""

from tvchol.compiled.jit import Array, helper
from tvchol.compiled.lanes import LANES, WIDE_DATES, Lanes, load, splat, sqrt, store, where
from tvchol.compiled.streams import fill_normal, fill_uniform, generalized_inverse_gaussian
from tvchol.compiled.vector_math import log
from tvchol.compiled.wide import load_shared, load_wide, store_wide, wide_exp
from tvchol.sampler.conjugate import draw_shift
from tvchol.sampler.dates import combine, dot_dates, refresh_variance, sum_dates
from tvchol.sampler.state import Data, Prior, State
from tvchol.sampler.workspace import JOINT_DRIVERS, Workspace

WEIGHT_SHAPE = 0.3  # of the gamma prior on a weight's variance: most of its mass is near zero


@helper
def shift_drivers(prior: Prior, data: Data, state: State, first: int, shift: Array, work: Workspace) -> None:
    """Move the weights from `first` on. Then draw their prior variances, and renew the drivers' effect."""
    drivers, rate = state.drivers, 2 * WEIGHT_SHAPE / prior.driver_scale**2
    for k in range(first, first + len(shift)):
        store(drivers.weight, k, load(drivers.weight, k) + load(shift, k - first))
        for lane in range(LANES):
            square = max(drivers.weight[k, lane] ** 2, 1e-40)
            variance = generalized_inverse_gaussian(state.streams, lane, WEIGHT_SHAPE - 0.5, rate, square)
            drivers.weight_variance[k, lane] = variance
    for k in range(len(data.drivers)):
        store(work.driver_noise, k, data.driver_mean[k] + load(drivers.weight, k))
    combine(data.drivers, work.driver_noise, drivers.effect)


@helper
def update_drivers(prior: Prior, data: Data, state: State, work: Workspace) -> None:
    """Reads the dates' information and scores in `work.by_date`; writes `state.drivers`, and those scores anew."""
    drivers, shift, gram, count = state.drivers, work.driver_shift, work.driver_gram, len(data.drivers)
    information, score, spare = work.by_date[0], work.by_date[1], work.by_date[2]
    for k in range(count):
        driver = data.drivers[k]
        for i in range(len(spare) // WIDE_DATES):
            store_wide(spare, i, load_wide(information, i) * load_shared(driver, i))
        for other in range(k + 1):
            store(gram[k], other, dot_dates(spare, data.drivers[other]))
        store(gram[count], k, dot_dates(score, driver))
        store(shift, k, splat(0.0))
    draw_shift(
        gram, drivers.weight, drivers.weight_variance, work.driver_factor, work.driver_noise, shift, state.streams
    )
    combine(data.drivers, shift, spare)
    for i in range(len(spare) // WIDE_DATES):
        store_wide(score, i, load_wide(score, i) - load_wide(information, i) * load_wide(spare, i))
    shift_drivers(prior, data, state, count - len(shift), shift, work)


@helper
def _newton_step(
    prior: Prior, data: Data, k: int, weight: Lanes, variance: Lanes, squares: Array
) -> tuple[Lanes, Lanes]:
    """For one weight, from standardised squares: the score over the expected information, and that information."""
    score = dot_dates(squares, data.drivers[k]) - data.driver_sums[0, k]
    precision = 0.5 * prior.date_weight * data.driver_sums[1, k] + 1.0 / variance
    return (0.5 * prior.date_weight * score - weight / variance) / precision, precision


@helper
def update_later_drivers(prior: Prior, data: Data, state: State, work: Workspace) -> None:
    """Those beyond the joint move's, by one Metropolis step given the path and the t precisions.

    They are cycles and covariates, which are uncorrelated. So each one's own Newton step is a good proposal.
    """
    drivers, shift, squares, spare = state.drivers, work.driver_shift, work.by_date[0], work.by_date[1]
    for i in range(len(squares) // WIDE_DATES):
        precision = load_wide(state.tails.precision, i) * load_wide(state.inverse_variance, i)
        store_wide(squares, i, load_wide(work.squares, i) * precision)
    fill_normal(state.streams, work.driver_noise)
    for k in range(JOINT_DRIVERS, len(shift)):
        weight, variance = load(drivers.weight, k), load(drivers.weight_variance, k)
        step, precision = _newton_step(prior, data, k, weight, variance, squares)
        store(shift, k, step + load(work.driver_noise, k) / sqrt(precision))
    combine(data.drivers[JOINT_DRIVERS:], shift[JOINT_DRIVERS:], spare)
    for i in range(len(squares) // WIDE_DATES):
        square = load_wide(squares, i)
        store_wide(squares, i, square * wide_exp(0.0 - load_wide(spare, i)))
        store_wide(spare, i, square - load_wide(squares, i))
    ratio = prior.date_weight * sum_dates(spare)
    for k in range(JOINT_DRIVERS, len(shift)):
        old, variance, noise = load(drivers.weight, k), load(drivers.weight_variance, k), load(work.driver_noise, k)
        new = old + load(shift, k)
        back, precision = _newton_step(prior, data, k, new, variance, squares)
        back += load(shift, k)
        ratio += (old * old - new * new) / variance + noise * noise - precision * back * back
        ratio -= prior.date_weight * data.driver_sums[0, k] * load(shift, k)
    fill_uniform(state.streams, work.uniform)
    accept, later = 2.0 * log(load(work.uniform, 0)) < ratio, shift[JOINT_DRIVERS:]
    for k in range(len(later)):
        store(later, k, where(accept, load(later, k), 0.0))
    shift_drivers(prior, data, state, len(shift) - len(later), later, work)
    refresh_variance(data, state, work)
