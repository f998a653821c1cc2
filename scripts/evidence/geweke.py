"""Geweke's joint-distribution test.

Each chain starts from an exact draw of the prior, then alternates between fresh data and one sweep.
If every move is right it stays in the prior. The chains are independent, so the spread of their
averages gives an honest standard error, whatever the autocorrelation.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from evidence import knotted_prior
from tvchol import Model
from tvchol.compiled.jit import entry_point
from tvchol.compiled.lanes import LANES
from tvchol.compiled.streams import new_streams
from tvchol.model import AS_IN_THE_PAPER, PRIORS, spike_loading
from tvchol.sampler.chains import Stretch, advance
from tvchol.sampler.knots import Knots
from tvchol.sampler.prior_draws import draw_driver_weights
from tvchol.sampler.record import NOTHING, Place, new_draws, new_sums
from tvchol.sampler.reference.gerlach import gerlach_sweep
from tvchol.sampler.start import coefficient_paths, settle_variances
from tvchol.sampler.state import Data, State, blank_state, prior_of
from tvchol.sampler.workspace import new_workspace

DATES, MOVING = 11, 2
UNEVEN = np.array([0, 3, 4, 6, 9, 10, 11]), np.array([0, 2, 4, 5, 8, 11])  # blocks' edges; one holds only a gap
LIMIT = 4.5  # standard errors, for the largest of some sixty statistics

# Proper priors under which a few dates already show switches, and every hyperparameter matters.
_LIVELY = {
    "spike_ratio": 0.1,
    "gamma_shape": 0.7,
    "inverse_gamma_shape": 3.0,
    "scale_prior": (3.0, 2.0),
    "persistence_prior": (6.0, 2.0),
    "stay_spike_prior": (4.0, 2.0),
    "stay_slab_prior": (5.0, 1.5),
    "variance_prior": (4.0, 2.0),
    "proposal_concentration": 12.0,
}
_DEFAULT = Model(
    **_LIVELY,
    level_scale=0.5,
    log_variance_mean=-0.5,
    log_variance_sd=0.7,
    volatility_scale=0.8,
    volatility_persistence_prior=(5.0, 1.5),
    excess_dof_mean=5.0,
    coefficient_limit=1.5,
    driver_scale=0.6,
)
_AS_IN_THE_PAPER = replace(
    _DEFAULT,
    **{name: value for name, value in AS_IN_THE_PAPER.items() if name not in _LIVELY and "volatility" not in name},
)


class Case(NamedTuple):
    model: Model
    sampler: str = "fast"
    static: int = 0  # regressors without a path
    lagged: bool = False  # whether a regressor and a driver are the response's own past
    paths: int = MOVING
    known: int = 0  # further drivers, as cycles and covariates give
    edges: tuple = (np.arange(DATES + 1),) * 2  # of the coefficients' blocks, and of the log variance's

    @property
    def moving(self) -> int:
        return self.paths * (self.model.coefficients == "dynamic")


CASES = {
    **{
        f"{prior} {sampler}": Case(Model.paper(prior, **_LIVELY), sampler)
        for sampler in ("fast", "gerlach")
        for prior in PRIORS
    },
    "default": Case(_DEFAULT, static=1),
    "default, three paths": Case(_DEFAULT, paths=3),  # whose sweeps take turns
    "default, covariates": Case(_DEFAULT, known=5),
    "default, no level": Case(replace(_DEFAULT, level=False)),
    "default, constant variance": Case(replace(_DEFAULT, volatility="constant")),
    "default, normal errors": Case(replace(_DEFAULT, errors="normal")),
    "default, no common scale": Case(replace(_DEFAULT, common_scale=False, drivers=False)),
    "default, laplace-t": Case(replace(_DEFAULT, prior="laplace-t")),
    "default, nmig": Case(replace(_DEFAULT, prior="nmig")),
    "default, ssvs": Case(replace(_DEFAULT, prior="ssvs")),
    "default, priors not shared": Case(replace(_DEFAULT, shared_priors=False)),
    "default, constant coefficients": Case(replace(_DEFAULT, coefficients="constant"), static=2),
    "default, lags": Case(_DEFAULT, lagged=True),
    "first release": Case(_AS_IN_THE_PAPER),
    "knots": Case(_DEFAULT, static=1, edges=UNEVEN),
    "knots, three paths and covariates": Case(_DEFAULT, paths=3, known=5, edges=UNEVEN),
    "knots, normal errors": Case(replace(_DEFAULT, errors="normal"), edges=UNEVEN),
    "knots, priors not shared": Case(replace(_DEFAULT, shared_priors=False), edges=UNEVEN),
    "knots, the paper's model": Case(Model.paper("nmig", **_LIVELY), edges=UNEVEN),
}
_PATH_FIELDS = (
    "deviation",
    "slab",
    "level",
    "level_variance",
    "spike_scale",
    "slab_scale",
    "persistence",
    "mixing_scale",
)
_ROW_FIELDS = ("stay_spike", "stay_slab", "global_variance", "scale_rate")
_NOISE_FIELDS = ("deviation", "level", "slab_scale", "persistence")

Sabotage = Callable[[Model, State, np.random.Generator], None]


def _squash(x):
    """Bounded, as the horseshoe has no moments."""
    return x / (1 + np.abs(x))


def _innovations(part: dict):
    """Their size ties a path to its persistence, which the margins of the two do not."""
    path, phi = part["deviation"], part["persistence"][..., None]
    return _squash(np.abs(path[..., 1:] - phi * path[..., :-1]) / np.sqrt(1 - phi**2))


def _statistics(case: Case, coefficients: dict, noise: dict, regressors, inverse_scale) -> dict:
    """Functions of the unknowns and the data, one value for each copy."""
    model, level = case.model, {name: coefficients[name] for name in ("beta", "level", "level_variance")}
    coefficients = {
        name: value[:, : case.moving] if value.ndim > 1 else value for name, value in coefficients.items()
    } | level
    beta, slab, deviation = (coefficients["beta"], coefficients["slab"].astype(float), coefficients["deviation"])
    log_variance = noise["level"][:, None] + noise["slab_scale"][:, None] * noise["deviation"]
    error = noise["error"][:, inverse_scale > 0]
    fitted = (np.einsum("cjt,jt->ct", beta, regressors) * inverse_scale)[:, inverse_scale > 0]
    standard = error * np.exp(-log_variance[:, inverse_scale > 0] / 2)
    values = {
        "beta": _squash(beta),
        "beta product": _squash(beta[:, 0] * beta[:, 1]),
        "slab": slab,
        "first slab": slab[..., 0],
        "last slab": slab[..., -1],
        "switches": np.abs(np.diff(slab)),
        "deviation": deviation,
        "lagged deviation": deviation[..., 1:] * deviation[..., :-1],
        "innovation": _innovations(coefficients),
        "staying by switches": (coefficients["stay_spike"] + coefficients["stay_slab"])[..., None]
        * np.abs(np.diff(slab)),
        "slab by deviation": slab * np.abs(deviation),
        "scale by deviation": _squash(np.log(coefficients["slab_scale"])[..., None] * deviation**2),
        "scale by staying": np.log(coefficients["slab_scale"])
        * (coefficients["stay_spike"] - coefficients["stay_slab"]),
        "log variance": log_variance,
        "error": _squash(standard),
        "error by fit": _squash(standard) * _squash(fitted),
        **{name: coefficients[name] for name in ("persistence", "stay_spike", "stay_slab")},
        **{name: np.log(coefficients[name]) for name in ("spike_scale", "slab_scale")},
    }
    if case.lagged:  # the regressors differ from copy to copy
        del values["error by fit"]
    if model.shared_priors and case.moving:
        values["scale rate"] = _squash(coefficients["scale_rate"])
        values["scale rate by scale"] = _squash(coefficients["scale_rate"][:, None] / coefficients["slab_scale"] ** 2)
    if model.drivers:
        values |= {f"driver {name}": _squash(noise[name]) for name in ("weight", "weight_variance")}
        values["driver weight by variance"] = _squash(noise["weight"] ** 2 / noise["weight_variance"])
        values["last driver weight"] = _squash(noise["weight"][:, -1])
        values["driver weight by path"] = _squash(
            noise["weight"][:, :1] * noise["deviation"] * np.linspace(-1, 1, DATES)
        )
    if model.prior != "ssvs":
        values["mixing_scale"] = np.log(coefficients["mixing_scale"])
    if model.level:
        values["level"] = _squash(coefficients["level"])
        values |= {name: _squash(coefficients[name]) for name in ("level_variance", "global_variance")}
    if model.volatility == "stochastic":
        values |= {f"volatility {name}": noise[name] for name in _NOISE_FIELDS}
        values["volatility innovation"] = _innovations(noise)
    if model.errors == "student":
        precision = noise["precision"][:, inverse_scale > 0]
        values |= {"dof": np.log(noise["dof"] - 2), "precision": np.log(precision)}
        values["precision by dof"] = _squash(np.sqrt(noise["dof"])[:, None] * np.abs(np.log(precision)))
        values["precision by error"] = _squash(precision * standard**2)
    flat = {name: value.reshape(len(beta), -1) for name, value in values.items() if value.size}
    return {name: value.mean(axis=1) for name, value in flat.items()} | {
        f"{name} squared": (value**2).mean(axis=1) for name, value in flat.items()
    }


def _from_prior(case: Case, data: Data, copies: int, generator: np.random.Generator) -> tuple[dict, dict]:
    coefficients = knotted_prior.coefficients(
        case.model, copies, len(data.regressors), case.edges[0], generator, case.moving
    )
    noise = knotted_prior.noise(case.model, copies, case.edges[1], generator)
    return coefficients, noise | draw_driver_weights(case.model, copies, len(data.drivers), generator)


def _state_from_prior(case: Case, data: Data, generator: np.random.Generator) -> State:
    model, knots = case.model, tuple(map(Knots.at, case.edges))
    state = blank_state(data, case.moving, model, knots, new_streams(generator.bit_generator.seed_seq.spawn(LANES)))
    coefficients, noise = _from_prior(case, data, LANES, generator)
    coefficients |= {name: coefficients[name][..., knots[0].starts] for name in ("deviation", "slab")}
    noise["deviation"] = noise["deviation"][..., knots[1].starts]
    for name in _PATH_FIELDS:
        target = getattr(state.coefficients, name)
        target[:] = np.moveaxis(coefficients[name], 0, -1)[: len(target)]
    for name in _ROW_FIELDS:
        getattr(state, name)[:] = coefficients[name].T
    for name in _NOISE_FIELDS:
        getattr(state.log_variance, name)[0] = noise[name].T
    state.coefficients.bound[:] = (model.coefficient_limit or np.inf) ** -2
    state.log_variance.spike_scale[:] = state.log_variance.slab_scale
    state.tails.dof[:], state.tails.precision[:DATES] = noise["dof"], noise["precision"].T
    state.drivers.weight[:], state.drivers.weight_variance[:] = noise["weight"].T, noise["weight_variance"].T
    settle_variances(data, state)
    state.joint.anchor[:DATES] = generator.normal(size=(DATES, LANES))  # any anchor must do, and any proposal
    root = 0.5 * generator.normal(size=(3, 5, LANES))
    state.joint.proposal.covariance[:] = np.einsum("ikl,jkl->ijl", root, root)
    state.joint.proposal.step[:] = generator.uniform(0.3, 1.2, LANES).clip(max=1)
    if model.prior == "ssvs":  # the state holds the scale of Q's prior
        share = 1 if model.shared_priors else (1 - state.stay_spike) / (2 - state.stay_spike - state.stay_slab)
        state.coefficients.mixing_scale[:] = state.scale_rate / ((1 - share) * model.spike_ratio + share)
    return state


def _snapshot(model: Model, state: State, error) -> tuple[dict, dict]:
    coefficients = {name: getattr(state.coefficients, name) for name in _PATH_FIELDS}
    coefficients |= {name: getattr(state, name) for name in _ROW_FIELDS}
    coefficients["beta"] = coefficient_paths(state.coefficients, spike_loading(model))
    noise = {name: getattr(state.log_variance, name)[0] for name in _NOISE_FIELDS}
    noise |= {"dof": state.tails.dof, "precision": state.tails.precision[:DATES].astype(float), "error": error}
    noise["deviation"] = noise["deviation"].repeat(state.log_variance.knots.lengths, axis=0)
    for name in ("deviation", "slab"):
        coefficients[name] = coefficients[name].repeat(state.coefficients.knots.lengths, axis=1)
    noise |= {"weight": state.drivers.weight, "weight_variance": state.drivers.weight_variance}
    return tuple({name: value.copy() for name, value in part.items()} for part in (coefficients, noise))


def _driven(data: Data, state: State):
    """The inverse scale with the drivers, from their weights and not from the sampler's own book-keeping."""
    return data.inverse_scale[:, None] * np.exp(
        -data.drivers.T[:DATES] @ (data.driver_mean[:, None] + state.drivers.weight) / 2
    )


def _feed_back(model: Model, data: Data, state: State, shocks) -> Data:
    """Make the last regressor and the last driver the first lane's own past response."""
    beta, paths = coefficient_paths(state.coefficients, spike_loading(model))[..., 0], state.log_variance
    undriven = np.sqrt(state.tails.precision[:DATES] * np.exp(-paths.level - paths.slab_scale * paths.deviation[0]))
    weights, past = data.driver_mean + state.drivers.weight[:, 0], 0.0
    for t in range(DATES):
        data.regressors[-1, t], data.drivers[-1, t] = past, _squash(abs(past))
        if data.inverse_scale[t]:
            scale = np.exp(weights @ data.drivers[:, t] / 2) / (data.inverse_scale[t] * undriven[t, 0])
            past = beta[:, t] @ data.regressors[:, t] + scale * shocks[t, 0]
    settle_variances(data, state)
    return Data.of(*data[:2], data.floor, data.drivers[:, :DATES], data.driver_mean, data.log_unit)


def _run_group(case: Case, data: Data, steps: int, generator, sabotage: Sabotage | None) -> dict:
    """Each statistic's average in each of LANES chains. Lanes share their regressors, so only one can feed back."""
    model, state, prior = case.model, _state_from_prior(case, data, generator), prior_of(case.model)
    work = new_workspace(data, prior, state)
    sums, used, history = new_sums(state), data.inverse_scale > 0, []

    nowhere = Place(new_draws(state, LANES, 0, 0, NOTHING), NOTHING, 0, np.zeros(0, int), work.by_lane)
    fast_sweep = entry_point(advance, prior, data, state, work, sums, nowhere, Stretch(0, 0, 1, 0, False))

    def fitted():
        return np.einsum("jt,jtl->tl", data.regressors, coefficient_paths(state.coefficients, spike_loading(model)))

    for step in range(steps):
        shocks = generator.normal(size=(DATES, LANES))
        if case.lagged:
            data = _feed_back(model, data, state, shocks)
            work = new_workspace(data, prior, state)  # it holds a copy of the drivers
        state.residual[used] = shocks[used] / state.root_precision[used]
        response = fitted() + state.residual
        if case.sampler == "gerlach":
            gerlach_sweep(prior, data, state, work, LANES)
        else:
            fast_sweep(
                prior, data, state, work, sums, nowhere, Stretch(step, 0, 1, 0, False)
            )  # steps differ in their moves
        if sabotage:
            sabotage(model, state, generator)
        # From the response, not from the sampler's own residual, so that its book-keeping is tested too.
        history.append(_snapshot(model, state, (response - fitted()) * _driven(data, state)))
    coefficients, noise = (
        {name: np.concatenate(np.moveaxis(np.array([step[name] for step in part]), -1, 1)) for name in part[0]}
        for part in zip(*history, strict=True)
    )
    statistics = _statistics(case, coefficients, noise, data.regressors, data.inverse_scale)
    lanes = 1 if case.lagged else LANES
    return {name: values.reshape(steps, LANES).mean(axis=0)[:lanes] for name, values in statistics.items()}


def geweke(name: str, chains: int, steps: int, seed: int = 0, sabotage: Sabotage | None = None) -> dict[str, float]:
    """Each statistic's distance between the sampler and the prior, in Monte Carlo standard errors."""
    case, generator = CASES[name], np.random.default_rng(seed)
    regressors = generator.normal(size=(case.moving + case.static, DATES)) + generator.normal(size=DATES)
    inverse_scale = np.exp(generator.normal(0, 0.5 * case.model.common_scale, DATES))
    inverse_scale[4] = 0  # a gap
    count = case.model.common_scale + case.model.drivers + case.known
    drivers = np.linspace(-1.5, 1.5, DATES) + generator.normal(size=(count, DATES))
    data = Data.of(regressors, inverse_scale, np.full(DATES, 1e-30), drivers, 0.5 * (np.arange(count) == 0), 0.3)
    groups = [_run_group(case, data, steps, generator, sabotage) for _ in range(chains // LANES)]
    copies = min(chains * steps, 400_000)
    exact = _statistics(case, *_from_prior(case, data, copies, generator), regressors, inverse_scale)
    scores = {}
    for statistic, values in exact.items():
        averages = np.concatenate([group[statistic] for group in groups])
        error = np.sqrt(averages.var(ddof=1) / len(averages) + values.var() / copies)
        scores[statistic] = float((averages.mean() - values.mean()) / error)
    return scores


def uncorrected_transitions(model: Model, state: State, generator: np.random.Generator) -> None:
    """A sabotage: the paper's step 6 as printed, which ignores that Q depends on the staying probabilities."""
    before, after = state.coefficients.slab[:, :-1], state.coefficients.slab[:, 1:]
    for regime, stay, prior in (
        (0, state.stay_spike, model.stay_spike_prior),
        (1, state.stay_slab, model.stay_slab_prior),
    ):
        stays, leaves = (((before == regime) & (after == target)).sum(axis=1) for target in (regime, 1 - regime))
        stay[:] = generator.beta(prior[0] + stays, prior[1] + leaves)


def persistence_from_prior(model: Model, state: State, generator: np.random.Generator) -> None:
    """A sabotage: the volatility's persistence drawn without a look at its path."""
    state.log_variance.persistence[:] = generator.beta(*model.volatility_persistence_prior, LANES)


def driver_variance_from_prior(model: Model, state: State, generator: np.random.Generator) -> None:
    """A sabotage: the variance of a driver's weight drawn without a look at the weight."""
    shape = state.drivers.weight.shape
    state.drivers.weight_variance[:] = draw_driver_weights(model, *shape, generator)["weight_variance"]
