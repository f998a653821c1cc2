"""Geweke's joint-distribution test.

Each chain starts from an exact draw of the prior, then alternates between fresh data and one sweep.
If every move is right it stays in the prior. The chains are independent, so the spread of their
averages gives an honest standard error, whatever the autocorrelation.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from tvchol import Model
from tvchol.compiled.lanes import LANES
from tvchol.compiled.streams import new_streams
from tvchol.model import PRIORS
from tvchol.sampler.chains import advance
from tvchol.sampler.prior_draws import draw_coefficients, draw_noise
from tvchol.sampler.record import new_sums
from tvchol.sampler.reference.gerlach import gerlach_sweep
from tvchol.sampler.start import coefficient_paths
from tvchol.sampler.state import Data, State, blank_state, new_workspace, prior_of

DATES, REGRESSORS = 11, 2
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
)
CASES: dict[str, tuple[Model, str]] = {
    **{
        f"{prior} {sampler}": (Model.paper(prior, **_LIVELY), sampler)
        for sampler in ("fast", "gerlach")
        for prior in PRIORS
    },
    "default": (_DEFAULT, "fast"),
    "default, no level": (replace(_DEFAULT, level=False), "fast"),
    "default, constant variance": (replace(_DEFAULT, volatility="constant"), "fast"),
    "default, normal errors": (replace(_DEFAULT, errors="normal"), "fast"),
    "default, no common scale": (replace(_DEFAULT, common_scale=False), "fast"),
    "default, laplace-t": (replace(_DEFAULT, prior="laplace-t"), "fast"),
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
_NOISE_FIELDS = ("deviation", "level", "slab_scale", "persistence")

Sabotage = Callable[[Model, State, np.random.Generator], None]


def _squash(x):
    """Bounded, as the horseshoe has no moments."""
    return x / (1 + np.abs(x))


def _innovations(part: dict):
    """Their size ties a path to its persistence, which the margins of the two do not."""
    path, phi = part["deviation"], part["persistence"][..., None]
    return _squash(np.abs(path[..., 1:] - phi * path[..., :-1]) / np.sqrt(1 - phi**2))


def _statistics(model: Model, coefficients: dict, noise: dict, regressors, inverse_scale) -> dict:
    """Functions of the unknowns and the data, one value for each copy."""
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
    if model.prior != "ssvs":
        values["mixing_scale"] = np.log(coefficients["mixing_scale"])
    if model.level:
        values["level"] = _squash(coefficients["level"])
        values |= {name: _squash(coefficients[name]) for name in ("level_variance", "global_variance")}
    if model.volatility == "stochastic":
        values |= {f"volatility {name}": noise[name] for name in _NOISE_FIELDS}
        values["volatility innovation"] = _innovations(noise)
    if model.errors == "student":
        values |= {"dof": np.log(noise["dof"] - 2), "precision": np.log(noise["precision"])}
        values["precision by dof"] = _squash(np.sqrt(noise["dof"])[:, None] * np.abs(np.log(noise["precision"])))
        values["precision by error"] = _squash(noise["precision"][:, inverse_scale > 0] * standard**2)
    flat = {name: value.reshape(len(beta), -1) for name, value in values.items()}
    return {name: value.mean(axis=1) for name, value in flat.items()} | {
        f"{name} squared": (value**2).mean(axis=1) for name, value in flat.items()
    }


def _state_from_prior(model: Model, data: Data, generator: np.random.Generator) -> State:
    state = blank_state(data, model, new_streams(generator.bit_generator.seed_seq.spawn(LANES)))
    coefficients, noise = (
        draw_coefficients(model, LANES, REGRESSORS, DATES, generator),
        draw_noise(model, LANES, DATES, generator),
    )
    for name in _PATH_FIELDS:
        getattr(state.coefficients, name)[:] = np.moveaxis(coefficients[name], 0, -1)
    for name in ("stay_spike", "stay_slab", "global_variance"):
        getattr(state, name)[:] = coefficients[name].T
    for name in _NOISE_FIELDS:
        getattr(state.log_variance, name)[0] = noise[name].T
    state.log_variance.spike_scale[:] = state.log_variance.slab_scale
    state.tails.dof[:], state.tails.precision[:] = noise["dof"], noise["precision"].T
    state.root_precision[:] = data.inverse_scale[:, None] * np.sqrt(noise["precision"] / noise["variance"]).T
    state.anchor[:] = generator.normal(size=state.anchor.shape)  # any anchor must do
    if model.prior == "ssvs":  # the state holds the scale of Q's prior
        share = (1 - state.stay_spike) / (2 - state.stay_spike - state.stay_slab)
        state.coefficients.mixing_scale[:] = model.scale_prior[1] / ((1 - share) * model.spike_ratio + share)
    return state


def _snapshot(model: Model, state: State, error) -> tuple[dict, dict]:
    coefficients = {name: getattr(state.coefficients, name) for name in _PATH_FIELDS}
    coefficients |= {name: getattr(state, name) for name in ("stay_spike", "stay_slab", "global_variance")}
    coefficients["beta"] = coefficient_paths(state.coefficients, model.spike_ratio)
    noise = {name: getattr(state.log_variance, name)[0] for name in _NOISE_FIELDS}
    noise |= {"dof": state.tails.dof, "precision": state.tails.precision, "error": error}
    return tuple({name: value.copy() for name, value in part.items()} for part in (coefficients, noise))


def _run_group(model: Model, sampler: str, data: Data, steps: int, generator, sabotage: Sabotage | None) -> dict:
    """Each statistic's average in each of LANES chains."""
    state, prior, work = _state_from_prior(model, data, generator), prior_of(model), new_workspace(data)
    sums, used, history = new_sums(REGRESSORS, DATES), data.inverse_scale > 0, []

    def fitted():
        return np.einsum("jt,jtl->tl", data.regressors, coefficient_paths(state.coefficients, model.spike_ratio))

    for _ in range(steps):
        state.residual[used] = generator.normal(size=(used.sum(), LANES)) / state.root_precision[used]
        response = fitted() + state.residual
        if sampler == "gerlach":
            gerlach_sweep(prior, data, state, work, LANES)
        else:
            advance(prior, data, state, work, sums, 0, 1, False)
        if sabotage:
            sabotage(model, state, generator)
        # From the response, not from the sampler's own residual, so that its book-keeping is tested too.
        history.append(_snapshot(model, state, (response - fitted()) * data.inverse_scale[:, None]))
    coefficients, noise = (
        {name: np.concatenate([np.moveaxis(step[name], -1, 0) for step in part]) for name in part[0]}
        for part in zip(*history, strict=True)
    )
    statistics = _statistics(model, coefficients, noise, data.regressors, data.inverse_scale)
    return {name: values.reshape(steps, LANES).mean(axis=0) for name, values in statistics.items()}


def geweke(case: str, chains: int, steps: int, seed: int = 0, sabotage: Sabotage | None = None) -> dict[str, float]:
    """Each statistic's distance between the sampler and the prior, in Monte Carlo standard errors."""
    (model, sampler), generator = CASES[case], np.random.default_rng(seed)
    regressors = generator.normal(size=(REGRESSORS, DATES)) + generator.normal(size=DATES)
    inverse_scale = np.exp(generator.normal(0, 0.5 * model.common_scale, DATES))
    inverse_scale[4] = 0  # a gap
    data = Data(regressors, inverse_scale, DATES - 1.0, 1e-30)
    groups = [_run_group(model, sampler, data, steps, generator, sabotage) for _ in range(chains // LANES)]
    copies = min(chains * steps, 400_000)
    exact = _statistics(
        model,
        draw_coefficients(model, copies, REGRESSORS, DATES, generator),
        draw_noise(model, copies, DATES, generator),
        regressors,
        inverse_scale,
    )
    scores = {}
    for name, values in exact.items():
        averages = np.concatenate([group[name] for group in groups])
        error = np.sqrt(averages.var(ddof=1) / len(averages) + values.var() / copies)
        scores[name] = float((averages.mean() - values.mean()) / error)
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
