"""A design with one more series, last in every ordering. Nothing changes for the others.

The newcomer's pilot leans on what is typical of the living series, and the more so the fewer dates it has.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tvchol.design.dated import Dated
from tvchol.design.design import SHORT_HISTORY, STORED, Design
from tvchol.design.form import less_noise
from tvchol.model import Model
from tvchol.pilot import movement
from tvchol.pilot.covariance import best_regressors, significant_share
from tvchol.pilot.factor_analysis import LEAST_NOISE
from tvchol.pilot.links import MOST_LINKS, SCREENED, local_moments
from tvchol.terms.factors import SURE_PATHS

_TYPICAL_DATES = 25.0  # that the typical series' slopes and noise are worth
_LEAST_SIGNAL = 0.6  # of the scores' variance, so that a weak factor's loading is not blown up
_LEAST_SPREAD = 0.3  # of log standard deviations between series


class _Pilot(NamedTuple):
    """Of the newcomer in units of its own standard deviation."""

    regressors: NDArray
    slopes: NDArray
    loadings: NDArray
    noise: float


def _centre_and_size(design: Design, others: NDArray, alive: NDArray, history: NDArray) -> tuple[float, float]:
    """Posterior means under priors from the others, which are vague where their units differ. `own` has no gaps."""
    centres, count = design.centre[alive], len(history)
    with np.errstate(invalid="ignore"):
        now = np.sqrt(np.nansum((others - centres) ** 2, axis=0) / np.sum(~np.isnan(others), axis=0))
    sizes = np.log(_sizes(design)[alive])
    typical, prior_variance = np.median(sizes), sizes.var() + _LEAST_SPREAD**2
    spread = centres.var() + (0.02 * np.exp(typical)) ** 2
    centre = np.median(centres) + (history.mean() - np.median(centres)) * spread / (
        spread + np.exp(2 * typical) / count
    )
    if count >= SHORT_HISTORY:
        return history.mean() * centres.any(), history.std()
    # Its few dates may have been calm or wild for all.
    lately = np.mean(ratios) if len(ratios := (now / np.exp(sizes))[now > 0]) else 1.0
    seen = np.log(max(np.sqrt(np.mean((history - centre) ** 2)) / lately, 0.05 * np.exp(typical))) + 0.5 / count
    return centre * centres.any(), np.exp(typical + (seen - typical) * prior_variance / (prior_variance + 0.7 / count))


def _sizes(design: Design) -> NDArray:
    """Each series' standard deviation in the pilot."""
    return np.sqrt(design.residual_sizes() ** 2 + np.sum(design.factors.pilot_loading**2, axis=1))


def _leaning(x: NDArray, y: NDArray, moments: NDArray, typical: NDArray) -> tuple[NDArray, float]:
    """Slopes and noise from these dates, and from `_TYPICAL_DATES` of a series that has the slopes `typical`."""
    slopes = np.linalg.solve(x.T @ x + _TYPICAL_DATES * moments, x.T @ y + _TYPICAL_DATES * moments @ typical)
    left = _TYPICAL_DATES * max(1 - typical @ moments @ typical, 0.03) * (len(y) < SHORT_HISTORY)
    return slopes, (np.sum((y - x @ slopes) ** 2) + left) / (len(y) + _TYPICAL_DATES * (len(y) < SHORT_HISTORY))


def _clear_links(values: NDArray, y: NDArray, alive: NDArray, most: int) -> NDArray:
    if len(y) < SHORT_HISTORY:
        return alive[:0]
    best = alive[np.argsort(-np.abs(y @ np.nan_to_num(values[:, alive])))[: max(SCREENED, 4 * most)]]
    block, least = (
        local_moments(np.column_stack([values[:, best], y]), np.arange(len(best) + 1)),
        significant_share(len(alive), len(y)),
    )
    return best[best_regressors(block, len(best), np.arange(len(best)), most, (), least)]


def _pilot(design: Design, values: NDArray, scores: NDArray, y: NDArray, alive: NDArray, model: Model) -> _Pilot:
    most = len(alive) if model.max_regressors is None else model.max_regressors
    if design.factors.width:
        typical = np.median(design.factors.pilot_loading[alive] / _sizes(design)[alive, None], axis=0)
        loadings, noise = _leaning(scores, y, np.eye(len(typical)), typical)
        if design.tuning.say_ratio and len(y) >= SHORT_HISTORY:  # the scores' noise shrinks slopes, and it would add up
            seen, moments = (
                1.0 * ~np.isnan(values[-1:]),
                (scores.T @ scores + _TYPICAL_DATES * np.eye(len(typical)))[None],
            )
            extra = (len(y) + _TYPICAL_DATES) * design.factors.noise(seen, design.residual_sizes()[None] ** 2)
            loadings = np.linalg.solve(less_noise(moments, extra, _LEAST_SIGNAL)[0], moments[0] @ loadings)
        links = np.sort(_clear_links(values, y - scores @ loadings, alive, min(most, MOST_LINKS)))
        return _Pilot(links, np.zeros(len(links)), loadings, noise)
    covariance = design.slots.pilot_covariance[np.ix_(alive, alive)]
    size = np.sqrt(covariance.diagonal())
    usual = ((covariance / size).sum(axis=1) - size) / max(len(alive) - 1, 1)  # each one's with a typical other
    clear = np.searchsorted(alive, _clear_links(values, y, alive, most))
    chosen = np.sort(np.array(list(dict.fromkeys([*clear, *np.argsort(-np.abs(usual / size))]))[:most], int))
    block = covariance[np.ix_(chosen, chosen)]
    # With a ridge, as near-copies would turn a small inconsistency into wild slopes.
    typical = np.linalg.solve(block + 0.05 * np.diag(block.diagonal()), usual[chosen])
    slopes, noise = _leaning(np.nan_to_num(values[:, alive[chosen]]), y, block, typical)
    return _Pilot(alive[chosen], slopes, np.zeros(0), noise)


def _appended(design: Design, newcomer: dict[str, NDArray], slots: int) -> Design:
    """Each stored field gains a row, and is widened where that row needs it. What `own` does not name is zero."""
    variables, more = design.variables(), slots - design.slots.width
    variables["has_path"] = np.insert(variables["has_path"], [design.slots.width] * more, False, axis=2)
    growth = {"row": 1, "col": 1, "slot": more, "member": more, "other_member": more}
    for entry in STORED:
        dims, old = entry.metadata["dims"], variables[entry.name]
        if "row" in dims and old.shape[dims.index("row")] and old.ndim == len(dims):
            widths = [(0, growth.get(dim, 0) * bool(size)) for dim, size in zip(dims, old.shape, strict=True)]
            new = variables[entry.name] = np.pad(old, widths, constant_values=-1 * (entry.name == "regressor"))
            if entry.name in newcomer and new.size:
                line = np.moveaxis(new, dims.index("row"), 0)[-1:]
                part: Any = (..., *map(slice, np.shape(newcomer[entry.name])))
                line[part] = newcomer[entry.name]
    if (covariance := variables["pilot_covariance"]).size:
        covariance[:, -1] = covariance[-1]
    return Design.of(variables)


def with_newcomer(
    design: Design, model: Model, seen: NDArray, dated: Dated, alive: NDArray, history: NDArray
) -> Design:
    """`seen` and `dated` are the others on some dates, and `own` the newcomer on the same."""
    when, alive = ~np.isnan(history), np.flatnonzero(alive)
    centre, size = _centre_and_size(design, seen[when][:, alive], alive, history[when])
    y, values, is_short = (history[when] - centre) / size, dated.values[when], when.sum() < SHORT_HISTORY
    links, slopes, loadings, noise = _pilot(design, values, dated.scores[when], y, alive, model)
    unexplained = noise
    scale = size * np.sqrt(noise if design.factors.width else 1) if model.standardize else 1.0
    unit, left = size / scale, y - dated.scores[when] @ loadings
    fields: dict[str, Any] = {}
    if design.factors.width:
        block = local_moments(np.column_stack([values[:, links], unit * left]), np.arange(len(links) + 1))
        block = block + 1e-9 * np.eye(len(block)) if len(links) else np.full((1, 1), noise * unit**2)
        slopes = np.linalg.solve(block[:-1, :-1], block[:-1, -1])
        fields["pilot_block"], noise = block, block[-1, -1] - slopes @ block[:-1, -1]
    else:
        slopes, noise = slopes * unit, noise * unit**2
        cross = slopes @ design.slots.pilot_covariance[links]
        block = design.slots.pilot_covariance[np.ix_(links, links)]
        fields["pilot_covariance"] = np.append(cross, cross[links] @ slopes + noise)
        if len(links) > 1 and not is_short and design.composites.width:  # the regressors' first principal component
            leading = np.linalg.eigh(block)[1][:, -1]
            fields["composite"] = (leading * np.sqrt(block.diagonal().mean() / (leading @ block @ leading)))[None]
    slots = max(design.slots.width, len(links))
    has_path = np.zeros(slots + design.has_path.shape[2] - design.slots.width, bool)
    if model.coefficients == "dynamic" and not is_short:
        has_path[: len(links)] = movement.strongest(slopes, block[: len(links), : len(links)])
        has_path[slots:][: max(min(design.factors.width, SURE_PATHS), "composite" in fields)] = True
    fields |= {
        "centre": centre,
        "scale": scale,
        "borrows": is_short and model.level,
        "has_path": has_path | (not model.level),
        "position": len(design.scale),
        "regressor": links,
        "pilot_slopes": slopes,
        "pilot_weight": 1 / np.sqrt(0.6 * noise),  # of a residual's size, which is about 0.78 standard deviations
        "pilot_noise": size**2,
        **{
            name: np.median(getattr(design.known, name)[0, alive], axis=0) * ~design.known.is_clock
            for name in ("variance_effect", "driver_unit")
        },
        "pilot_loading": size * loadings,
        "score_weight": (design.tuning.learns_structure > 0) / (size**2 * max(unexplained, LEAST_NOISE)),
    }
    return _appended(design, fields, slots)
