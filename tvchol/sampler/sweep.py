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
7. The volatility's parameters and the degrees of freedom together, in two Metropolis steps that carry h and g along.
8. The t weights. Then the weights of cycles and covariates in g, by a Metropolis step with a Newton proposal.
9. In every sixteenth sweep, g and h once more, on log squared residuals: g by a normal draw, and h by steps 1 and 2,
   with the normal mixture of Omori, Chib, Shephard and Nakajima (2007). That moves slowly, but from any start.

Paths, regimes and h live on knots (knots.py), so their recursions run over blocks of dates, from those blocks' sums.
What visits every date has no recursion, and most of it runs in wide vectors of single precision.

A row with shared priors and three paths or more takes turns: one sweep draws K given b and has steps 4 and 5, and the
next has steps 6 to 9. Its paths set the pace, so that costs few effective draws.

Where a date counts as a fraction of one, its likelihood is raised to that power, and step 9 is left out.
A constant variance has a conjugate draw in place of steps 6, 7 and 9, and the degrees of freedom a Metropolis step of
their own.

Chains start dispersed around a static fit and have their own random streams. Proposals adapt during tuning only, and
its first 30 sweeps hold the regimes in the slab, and have all the steps.
"""

from tvchol.compiled.jit import helper
from tvchol.compiled.lanes import LANES, load, splat, sqrt, store, where
from tvchol.sampler.dates import refresh_precision, refresh_variance, square_residuals, subtract_path
from tvchol.sampler.drivers import update_later_drivers
from tvchol.sampler.levels import update_levels
from tvchol.sampler.paths import update_path
from tvchol.sampler.regimes import count_transitions, update_regimes
from tvchol.sampler.scales import update_mixing_scale, update_transitions
from tvchol.sampler.shared import update_shared
from tvchol.sampler.spells import update_spells
from tvchol.sampler.state import Data, Prior, State, value_at
from tvchol.sampler.tails import update_dof, update_precisions
from tvchol.sampler.transport import update_jointly
from tvchol.sampler.volatility import update_variance
from tvchol.sampler.workspace import JOINT_DRIVERS, Workspace

_LEVEL_ROUNDS = 3  # levels and horseshoe hold each other back, and cost little once the Gram matrix is known
_GIBBS_EVERY = 16  # sweeps
_LEAST_PATHS = 3  # from which the paths set the pace, so that the other moves can take every second sweep


@helper
def isolate(data: Data, state: State, j: int, spike_loading: float, work: Workspace) -> None:
    """Set up coefficient j's whitened regression from its blocks' sums, and leave minus its path in `work.change`.

    In the same pass over the dates, the residual follows the `work.change` of the coefficient before.
    """
    paths, regressor, earlier = state.coefficients, data.regressors[j], data.regressors[max(j - 1, 0)]
    edges, slab, level = paths.knots.edges, paths.slab[j], load(paths.level, j)
    for k in range(len(slab)):
        change, information, score = load(work.change, k) if j else splat(0.0), splat(0.0), splat(0.0)
        for t in range(edges[k], edges[k + 1]):
            residual, root_precision = load(state.residual, t) - earlier[t] * change, load(state.root_precision, t)
            store(state.residual, t, residual)
            loading = regressor[t] * root_precision
            information += loading * loading
            score += loading * (residual * root_precision)
        store(work.loading, k, information)
        store(work.response, k, score)
    for k in range(len(slab)):
        loading, value = sqrt(load(work.loading, k)), value_at(paths, j, k, spike_loading)
        response = where(loading > 0.0, load(work.response, k) / loading, 0.0) + loading * value
        store(work.loading, k, loading)
        store(work.response, k, response)
        store(work.target, k, response - loading * where(load(slab, k) > 0.5, level, spike_loading * level))
        store(work.change, k, 0.0 - value)


@helper
def update_hyperparameters(prior: Prior, state: State, j: int, work: Workspace) -> None:
    count_transitions(state.coefficients.knots, state.coefficients.slab[j], work.transitions, 0.0)
    for lane in range(LANES):
        update_transitions(prior, state, j, lane, work.transitions)
        update_mixing_scale(prior.coefficient, state, j, lane)


@helper
def _update_paths(
    prior: Prior, data: Data, state: State, work: Workspace, adapt: float, held: bool, spells: int, regimes: bool
) -> None:
    """`spells` is the coefficient that has that move."""
    paths, spike_loading = state.coefficients, prior.coefficient.spike_loading
    for j in range(len(paths.slab)):
        isolate(data, state, j, spike_loading, work)
        update_path(prior.coefficient, paths, j, work, state.streams, adapt)
        if j == spells:
            update_spells(prior, state, j, work)
        if regimes:
            update_regimes(state, j, spike_loading, work, held, prior.coefficient.shared)
        for k in range(len(paths.knots.gap_of)):
            store(work.change, k, load(work.change, k) + value_at(paths, j, k, spike_loading))
        if not prior.coefficient.shared:
            update_hyperparameters(prior, state, j, work)
    subtract_path(data.regressors[len(paths.slab) - 1], work.change, paths.knots, state.residual)


@helper
def _update_errors(prior: Prior, data: Data, state: State, work: Workspace, adapt: float, gibbs: bool) -> None:
    square_residuals(data, state, work)
    if prior.stochastic:
        update_jointly(prior, data, state, work, adapt)
    refresh_variance(data, state, work)
    if prior.student and gibbs:
        update_dof(prior, data, state, work, adapt)
    if prior.student:
        update_precisions(prior.date_weight, state, work)
    if len(data.drivers) > JOINT_DRIVERS:
        update_later_drivers(prior, data, state, work)
    if gibbs and prior.date_weight == 1:  # the mixture stands for a whole date
        update_variance(prior, data, state, work, adapt)
    refresh_precision(prior.date_weight, data, state, work)


@helper
def sweep(prior: Prior, data: Data, state: State, work: Workspace, adapt: float, held: bool, number: int) -> None:
    """Update the unknowns, in all lanes. `held` keeps the regimes in the slab."""
    moving = len(state.coefficients.slab)
    is_whole, is_odd = held or moving < _LEAST_PATHS or not prior.coefficient.shared, number % 2 == 1
    if moving:
        _update_paths(prior, data, state, work, adapt, held, -1 if held else number % moving, is_whole or is_odd)
    if moving and prior.coefficient.shared and (is_whole or is_odd):
        update_shared(prior, data, state, work)
    if prior.has_level and len(data.regressors) > 0 and (is_whole or is_odd):
        update_levels(prior, data, state, work, _LEVEL_ROUNDS)
    if is_whole or not is_odd:
        # The Gibbs steps creep, but they find their way from anywhere, which the joint move need not.
        _update_errors(prior, data, state, work, adapt, held or not prior.stochastic or number % _GIBBS_EVERY == 0)
