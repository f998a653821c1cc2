"""The fast sampler's sweep: each coefficient against the others' residual, then the row as a whole.

The symbols are those of docs/model.md. For each coefficient, against the others' residual:

1. A Metropolis step on tau and phi, with m and b integrated out by a scalar Kalman filter.
2. m, and then the path b by forward filtering and backward sampling.
3. The whole path K given b, as a two-state hidden Markov model. For one coefficient in each sweep, a Metropolis step on
   whole spells comes first, with m and b integrated out: given b, a dip could never be seen as a spell in the spike.
4. w00, w11 and Q; with shared priors, once for the row, with C0 and a Metropolis step that stretches all its paths.

Then for the row:

5. All levels together, because regressors are correlated, and their horseshoe scales; three times over.
6. The path h, its level and the weights g together, by Hamiltonian dynamics with the t weights integrated out.
7. The volatility's parameters and the degrees of freedom together, in three Metropolis steps that carry h and g along.
8. The t weights. Then the weights of cycles and covariates in g, by a Metropolis step with a Newton proposal.
9. In every eighth sweep, g and h once more, on log squared residuals: g by a normal draw, and h by steps 1 and 2, with
   the normal mixture of Omori, Chib, Shephard and Nakajima (2007). That moves slowly, but from any start.

After tuning, a row with shared priors and three paths or more takes turns between drawing K given b, and steps 6 and 7.
Its coefficients set the pace, so that costs few effective draws.

Where a date counts as a fraction of one, its likelihood is raised to that power, and step 9 is left out.
A constant variance has a conjugate draw in place of steps 6, 7 and 9, and the degrees of freedom a Metropolis step of
their own.

Chains start dispersed around a static fit and have their own random streams. Proposals adapt during tuning only, and
its first 30 sweeps hold the regimes in the slab.
"""

from tvchol.compiled.jit import helper
from tvchol.compiled.lanes import LANES, load, store, where
from tvchol.sampler.drivers import update_later_drivers
from tvchol.sampler.levels import update_levels
from tvchol.sampler.paths import update_path
from tvchol.sampler.regimes import count_transitions, take_out, update_regimes
from tvchol.sampler.scales import update_mixing_scale, update_transitions
from tvchol.sampler.shared import update_shared
from tvchol.sampler.spells import update_spells
from tvchol.sampler.state import JOINT_DRIVERS, Data, Prior, State, Workspace
from tvchol.sampler.transport import update_jointly
from tvchol.sampler.volatility import refresh_precision, update_tails, update_variance

_LEVEL_ROUNDS = 3  # levels and horseshoe hold each other back, and cost little once the Gram matrix is known
_GIBBS_EVERY = 8  # sweeps
_LEAST_PATHS = 3  # from which the paths set the pace, so that the variance and the regimes can take every second sweep


@helper
def isolate(data: Data, state: State, j: int, spike_loading: float, work: Workspace) -> None:
    """Add coefficient j's part back to the residual, and set up its whitened regression."""
    paths, regressor = state.coefficients, data.regressors[j]
    deviation, slab = paths.deviation[j], paths.slab[j]
    level, spike_scale, slab_scale = (load(paths.level, j), load(paths.spike_scale, j), load(paths.slab_scale, j))
    for t in range(len(slab)):
        in_slab, root_precision = load(slab, t) > 0.5, load(state.root_precision, t)
        moving = load(state.residual, t) + regressor[t] * where(in_slab, slab_scale, spike_scale) * load(deviation, t)
        store(work.loading, t, regressor[t] * root_precision)
        store(work.target, t, moving * root_precision)
        store(state.residual, t, moving + regressor[t] * where(in_slab, level, spike_loading * level))


@helper
def update_hyperparameters(prior: Prior, state: State, j: int, work: Workspace) -> None:
    count_transitions(state.coefficients.slab[j], work.transitions, 0.0)
    for lane in range(LANES):
        update_transitions(prior, state, j, lane, work.transitions)
        update_mixing_scale(prior.coefficient, state, j, lane)


@helper
def sweep(prior: Prior, data: Data, state: State, work: Workspace, adapt: float, held: bool, number: int) -> None:
    """Update the unknowns, in all lanes. `held` keeps the regimes in the slab."""
    spike_loading = prior.coefficient.spike_loading
    is_whole = adapt > 0 or len(state.coefficients.slab) < _LEAST_PATHS or not prior.coefficient.shared
    for j in range(len(state.coefficients.slab)):
        isolate(data, state, j, spike_loading, work)
        update_path(prior.coefficient, state.coefficients, j, work, state.streams, adapt)
        if not held and j == number % len(state.coefficients.slab):
            update_spells(prior, state, j, work)
        if is_whole or number % 2:
            update_regimes(state, j, spike_loading, work, held, prior.coefficient.shared)
        take_out(state, j, data.regressors[j], spike_loading)
        if not prior.coefficient.shared:
            update_hyperparameters(prior, state, j, work)
    if prior.coefficient.shared and len(state.coefficients.slab) > 0:
        update_shared(prior, data, state, work)
    if prior.has_level and len(data.regressors) > 0:
        update_levels(prior, data, state, work, _LEVEL_ROUNDS)
    if prior.stochastic and (is_whole or number % 2 == 0):
        update_jointly(prior, data, state, work, adapt)
    # The Gibbs steps creep, but they find their way from anywhere, which the joint move need not.
    gibbs = held or not prior.stochastic or number % _GIBBS_EVERY == 0
    if prior.student:
        update_tails(prior, data, state, work, adapt, gibbs)
    if len(data.drivers) > JOINT_DRIVERS:
        update_later_drivers(prior, data, state, work)
    if gibbs and prior.date_weight == 1:  # the mixture stands for a whole date
        update_variance(prior, data, state, work, adapt)
    refresh_precision(prior.date_weight, data, state)
