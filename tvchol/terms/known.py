"""Cycles, covariates and clocks: values x[t] that the rows take as known, as *features* of unit variance.

    mean          centre + a' x[t]                     a is the pilot's, as the centre is
    log variance  gains w' x[t]                        each feature is one more driver
    coefficient   of a term v gains g' x[t]            each *product* x[t] v[t] is one more term, with a level alone

The pilot sets each prior's centre and scale from the whole panel's evidence, so that an effect that is not there costs
little. The clocks come last, and keep their recent levels on later dates.
Products are folded into the coefficients before anything is stored or predicted.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtrc, ndtri

from tvchol.base.labels import pieces
from tvchol.base.spread import GROUP, Run, if_several, in_groups
from tvchol.model import Model
from tvchol.panel.schedule import HARMONICS, Schedule
from tvchol.terms.kind import Evidence, Inputs, Kind, Task, common_columns, stored
from tvchol.terms.parts import Parts

_LEAST_LEFT = 1e-6, 0.1  # of a covariate's and a harmonic's variance, beside the earlier ones, for it to be a feature
_SURE_FEATURES = 4  # of a cycle, which take part whatever the pilot finds
_LEAST_RATIO = 0.003  # of a prior's variance to an estimate's, where there is no evidence. The tails still reach far
_CHANCE = 0.05  # that any one effect of a panel stands out by itself, if there are none
_USUAL_LEVEL = 0.3  # the horseshoe's global scale, about
_MOST_PRODUCTS, _FEW_TERMS, _MOST_PARTNERS = 48, 10, 3  # of a row
_DOUBT, _MOST_RATIO = 0.3, 3.0  # a centre's standard deviation over itself; and its variance over an estimate's
_RECENT_DATES = 40  # a level that a clock has held for less may well not last, so forecasts take only a part of it
_REACH = 1.5  # times a feature's largest fitted value, beyond which its effect grows no further
_CLIP = 4.0  # standard deviations, in the pilot's tests


class Implied(NamedTuple):
    """What the panel's changes imply for one row."""

    feature: NDArray  # (n,) those that move its coefficients
    directions: NDArray  # (n, its slots and then its factors) for one unit of each
    variance: NDArray  # (features,) their effects on its log variance


@dataclass(frozen=True)
class Known(Kind):
    DIM = ON = "product"

    known_centre: NDArray = stored("known_value", "mean of a covariate or harmonic")
    known_weight: NDArray = stored("known_value feature", "from centred known values to uncorrelated features")
    feature_reach: NDArray = stored("feature", "size beyond which a feature's effect grows no further")
    feature_group: NDArray = stored("feature", "features that are judged together, as a harmonic's cosine and sine")
    feature_is_sure: NDArray = stored("feature", "whether a feature takes part whatever the pilot finds")
    mean_effect: NDArray = stored("row feature", "effect of a feature on the mean", "{}")
    variance_effect: NDArray = stored("chain row feature", "the pilot's effect of a feature on the log variance")
    driver_unit: NDArray = stored("chain row feature", "multiplies a feature as a driver of variance; 0 if it is none")
    product_feature: NDArray = stored("chain row product", "feature in a product of a feature and a term")
    product_weight: NDArray = stored("chain row product input", "that term's weights on the row's inputs; 0 if unused")
    product_centre: NDArray = stored("chain row product", "centre of the prior of a product's coefficient")
    driver_centre: NDArray = stored("chain row feature", "centre of the prior of a feature's weight as a driver")
    clock_end: NDArray = stored("clock", "recent level of a clock, which later dates keep")

    @classmethod
    def none(cls, orderings: int, series: int) -> "Known":
        line, rows = np.zeros(0), np.zeros((orderings, series, 0))
        of_features = line, np.zeros((0, 0)), line, line.astype(int), line.astype(bool)
        return cls(*of_features, rows[0], rows, rows, rows.astype(int), rows[..., None], rows, rows, line)

    def without_effects(self, orderings: int, series: int) -> "Known":
        """The same features, for so many rows."""
        none, rows = self.none(orderings, series), np.zeros((orderings, series, self.count))
        products = {name: getattr(none, name) for name in ("product_feature", "product_weight", "product_centre")}
        effects = dict.fromkeys(("variance_effect", "driver_unit", "driver_centre"), rows)
        return replace(self, mean_effect=rows[0], **effects, **products)

    def with_clocks(self, paths: NDArray) -> "Known":
        """For features that have no effects but on the means."""
        count, (orderings, series, _) = paths.shape[1], self.driver_unit.shape
        wider = replace(
            self,
            known_weight=np.pad(self.known_weight, ((0, 0), (0, count))),
            feature_reach=np.append(self.feature_reach, np.abs(paths).max(axis=0)),
            feature_group=np.append(self.feature_group, self.feature_group.max(initial=0) + 1 + np.arange(count)),
            feature_is_sure=np.append(self.feature_is_sure, np.zeros(count, bool)),
            clock_end=np.average(paths, axis=0, weights=np.exp(np.arange(-len(paths), 0) / _RECENT_DATES)),
        )
        means = np.pad(self.mean_effect, ((0, 0), (0, count)))
        return replace(wider.without_effects(orderings, series), mean_effect=means)

    @property
    def is_clock(self) -> NDArray:
        return np.arange(self.count) >= self.count - len(self.clock_end)

    @property
    def width(self) -> int:
        return self.product_feature.shape[2]

    @property
    def count(self) -> int:
        """Of the features."""
        return len(self.feature_reach)

    def _used(self, task: Task) -> int:
        return int(self.product_weight[task].any(axis=1).sum())

    def inputs(self, design: Parts, task: Task) -> Inputs:
        count = self._used(task)
        return Inputs(np.arange(count), np.eye(count), np.ones(count), np.zeros(count))

    def weights(self, design: Parts, task: Task) -> NDArray:
        return np.eye(self._used(task))

    def moving(self, design: Parts, task: Task, evidence: Evidence, model: Model) -> NDArray:
        return np.zeros(self._used(task), bool)

    def features(self, schedule: Schedule) -> Schedule:
        """The same with features as its values, on dates after the fit. A blank one gives the others' means."""
        values = np.zeros((len(schedule.starts), self.count))
        if len(self.known_centre) and schedule.values.shape[1]:
            values = np.einsum("tr,rc->tc", schedule.values - self.known_centre, self.known_weight)
        values[:, self.is_clock] = self.clock_end
        return schedule._replace(values=values.clip(-self.feature_reach, self.feature_reach))

    def means(self, features: NDArray) -> NDArray:
        """(T, N)"""
        return np.einsum("tc,nc->tn", features, self.mean_effect)

    def sizes(self, features: NDArray, ordering: int) -> NDArray | float:
        """(..., N): the pilot's factor on each error's standard deviation."""
        return np.exp(np.einsum("...c,nc->...n", features, self.variance_effect[ordering]) / 2) if self.count else 1.0

    def drivers(self, task: Task, features: NDArray) -> NDArray:
        return features * self.driver_unit[task]

    def products(self, task: Task, inputs: int) -> tuple[NDArray, NDArray]:
        """Each one's feature, and its weights on the row's other `inputs`."""
        count = self._used(task)
        return self.product_feature[task][:count], self.product_weight[task][:count, :inputs].reshape(count, inputs)

    def with_products(self, task: Task, values: NDArray, features: NDArray) -> NDArray:
        """From a row's other inputs (T, I) to all of them."""
        feature, weights = self.products(task, values.shape[-1])
        if not len(feature):
            return values
        return np.concatenate([values, features[..., feature] * np.einsum("...i,mi->...m", values, weights)], axis=-1)

    def maps(self, task: Task, inputs: int, features: NDArray) -> NDArray:
        """(T, I, all inputs): `with_products` as a matrix. It also folds all the coefficients into the first I."""
        return self.with_products(task, np.tile(np.eye(inputs), (len(features), 1, 1)), features[:, None])


def _prior_ratios(scores: NDArray, known: Known) -> tuple[NDArray, NDArray]:
    """A prior's variance over the estimate's, from z-scores (n, features); and where evidence calls for an effect.

    It is what the panel's squared scores have in excess of chance, or an effect's own if that stands out.
    """
    ratio, is_shown = np.zeros(scores.shape), np.zeros(scores.shape, bool)
    for group in np.unique(known.feature_group) if len(scores) else ():
        in_group = known.feature_group == group
        squares, size = np.mean(scores[:, in_group] ** 2, axis=1), in_group.sum()
        is_alone = chdtrc(size, size * squares) * len(scores) * len(np.unique(known.feature_group)) < _CHANCE
        is_shared = chdtrc(size * len(scores), size * squares.sum()) < _CHANCE / 4
        ratio[:, in_group] = np.maximum(is_shared * (squares.mean() - 1), is_alone * (squares - 1))[:, None]
        is_shown[:, in_group] = (is_alone | is_shared)[:, None]
    return ratio.clip(_LEAST_RATIO), is_shown


def mean_slopes(shared: tuple[NDArray, NDArray, NDArray], y: NDArray) -> tuple[NDArray, NDArray]:
    """On the features beside 1 and the outside regressors, with standard errors, allowing for AR(1) errors."""
    (features, exog, starts), seen, carry = shared, ~np.isnan(y), 0.0
    every, follows = np.column_stack([np.ones(len(y)), exog, features, np.nan_to_num(y)]), np.roll(seen, 1) & ~starts
    follows[0], fixed = False, 1 + exog.shape[1]
    for _ in range(2):
        white = np.where(follows[:, None], every - carry * np.roll(every, 1, 0), np.sqrt(1 - carry**2) * every)[seen]
        net = white[:, fixed:] - white[:, :fixed] @ np.linalg.lstsq(white[:, :fixed], white[:, fixed:], rcond=1e-8)[0]
        inverse = np.linalg.inv(net[:, :-1].T @ net[:, :-1] + 1e-6 * np.eye(features.shape[1]))
        slopes = inverse @ (net[:, -1] @ net[:, :-1])
        left = np.nan_to_num((anomaly := y - features @ slopes) - np.nanmean(anomaly))
        carry = float(np.clip(left * follows @ np.roll(left, 1) / (left @ left + 1e-300), -0.9, 0.995))
    noise = np.sum((net[:, -1] - net[:, :-1] @ slopes) ** 2) / max(len(net) - every.shape[1] + 1, 1)
    return slopes, np.sqrt(noise * inverse.diagonal()) + 1e-300


def choose_features(
    schedule: Schedule, values: NDArray, exog: NDArray, model: Model, orderings: int, run: Run
) -> Known:
    """With their effects on the means of the series `values`, and none yet on anything else."""
    none, (dates, count) = Known.none(orderings, values.shape[1]), schedule.values.shape
    if not count:
        return none
    centre, first = schedule.values.mean(axis=0), count - 2 * HARMONICS * len(model.periods)
    centred, weights, kept = schedule.values - centre, np.zeros((count, 0)), list[int]()
    for at, direction in enumerate(np.eye(count)):
        direction = direction - weights @ (centred[:, at] @ centred @ weights) / dates
        if (left := np.mean((centred @ direction) ** 2)) > _LEAST_LEFT[at >= first] and len(kept) < dates // 4:
            weights, kept = np.column_stack([weights, direction / np.sqrt(left)]), [*kept, at]
    if not kept:
        return none
    features, place = centred @ weights, np.array(kept) - first
    cycle = np.where(place < 0, place, place // (2 * HARMONICS))
    is_sure = np.arange(len(kept)) - np.searchsorted(cycle, cycle) < _SURE_FEATURES
    reach, group = _REACH * np.abs(features).max(axis=0), np.where(place < 0, place, place // 2)
    known = replace(none, known_centre=centre, known_weight=weights, feature_reach=reach, feature_group=group)
    found = in_groups(run, mean_slopes, (features, exog, schedule.starts), list(values.T))
    slopes, errors = map(np.array, zip(*found, strict=True))
    ratio = _prior_ratios(slopes / errors, known)[0]
    known = known.without_effects(orderings, len(slopes))
    return replace(known, feature_is_sure=is_sure, mean_effect=slopes * ratio / (1 + ratio))


def _size_slopes(features: NDArray, residual: NDArray) -> tuple[NDArray, NDArray]:
    """Of the log variance, with standard errors: Fisher's scoring for the mean absolute value."""
    seen = ~np.isnan(residual)
    x, size = np.column_stack([np.ones(seen.sum()), features[seen]]), np.abs(residual[seen])
    size, inverse = size / (size.mean() + 1e-300), np.linalg.inv(x.T @ x + np.eye(x.shape[1]))
    slopes = np.zeros(x.shape[1])
    for _ in range(8):
        surprise = np.minimum(size * np.exp(-(x @ slopes).clip(-5, 5)), _CLIP) - 1
        slopes += inverse @ (surprise @ x - slopes)
    return 2 * slopes[1:], 2 * np.sqrt(max(np.mean(surprise**2), 0.5) * inverse.diagonal()[1:])


def with_variance_effects(
    known: Known, features: NDArray, residuals: list[NDArray], implied: NDArray, model: Model, run: Run
) -> Known:
    """`residuals` are the pilot's, by ordering. The effects lie near the `implied` ones (O, N, features)."""
    effects, units, centres = implied.copy(), known.driver_unit.copy(), known.driver_centre.copy()
    for ordering, left in enumerate(residuals if known.count else ()):
        left = left / np.exp(features @ implied[ordering].T / 2)
        slopes, errors = map(np.array, zip(*in_groups(run, _size_slopes, features, list(left.T)), strict=True))
        ratio, is_shown = _prior_ratios(slopes / errors, known)
        is_centred = np.abs(implied[ordering]) > 0.2 * errors
        effects[ordering] = is_centred * implied[ordering] + slopes * ratio / (1 + ratio)
        ratio = np.maximum(ratio, is_centred * np.minimum((_DOUBT * implied[ordering] / errors) ** 2, _MOST_RATIO))
        units[ordering] = (is_shown | is_centred | known.feature_is_sure) * errors * np.sqrt(ratio) / model.driver_scale
        centres[ordering] = is_centred * implied[ordering] / np.where(is_centred, units[ordering], 1)
    return replace(known, variance_effect=effects, driver_unit=units, driver_centre=centres)


def _unit_size(values: NDArray) -> tuple[NDArray, NDArray]:
    """Clipped, with zeros in the gaps; and the size that they had."""
    size = np.sqrt(np.nansum(values**2, axis=0) / np.sum(~np.isnan(values), axis=0).clip(1)) + 1e-300
    return np.nan_to_num(values / size).clip(-_CLIP, _CLIP), size


def _product_scores(
    shared: tuple[Parts, dict[str, NDArray], NDArray], item: tuple[Task, Evidence]
) -> tuple[NDArray, ...]:
    """A row's terms, which of them surely take part, and their products' z-scores and standard errors."""
    (design, common, features), (task, evidence) = shared, item
    weights, moving, place = design.terms(task)
    is_sure = (np.arange(len(place)) < moving) | (len(place) <= _FEW_TERMS)
    kind = np.repeat([each.DIM for each in design.kinds], [each.width for each in design.kinds])[place]
    is_sure, is_term = is_sure & (kind != design.lags.DIM), kind != design.lag_moves.DIM
    columns = common | dict(evidence.columns)
    terms, term_size = _unit_size(
        np.nan_to_num(np.hstack([columns[dim] for dim in design.inputs(task)])) @ weights[is_term].T
    )
    seen = evidence.residual != 0
    residual, size = _unit_size(
        evidence.residual[seen] / np.exp(features[seen] @ design.known.variance_effect[task] / 2)
    )
    moves, x = terms[seen] * residual[:, None], features[seen] - features[seen].sum(axis=0) / max(seen.sum(), 1)
    scores = moves.T @ x / np.sqrt((moves**2).T @ x**2 + 1e-300)
    return weights[is_term], is_sure[is_term], scores, size / term_size / np.sqrt(seen.sum() + 1)


def _implied_products(design: Parts, task: Task, implied: Implied, inputs: int) -> tuple[NDArray, NDArray, NDArray]:
    """Their features, weights and centres. The lags lie between the slots and the factors."""
    weights, links = np.zeros((len(implied.feature), inputs)), implied.directions.shape[1] - design.factors.width
    if weights.size:
        weights[:, :links], weights[:, inputs - design.factors.width :] = np.hsplit(implied.directions, [links])
    scale = _DOUBT / _USUAL_LEVEL
    return implied.feature, scale * weights, np.full(len(weights), 1 / scale)


def with_products(
    design: Parts,
    columns: dict[str, NDArray],
    features: NDArray,
    evidence: list[Any],
    implied: Mapping[Task, Implied],
    run: Run,
    most: int | None = None,
) -> Known:
    """For a design that lacks nothing else. A row takes what the panel implies, and what stands out beside that.

    Without an implied change, a term with a path takes the sure features.
    """
    known, chosen = design.known, dict[Task, list[NDArray]]()
    if not known.count:
        return known
    found = in_groups(run, _product_scores, (design, common_columns(design.kinds, columns), features), evidence)
    for ordering in range(len(known.driver_unit)):
        rows = {task: of_row for (task, _), of_row in zip(evidence, found, strict=True) if task.ordering == ordering}
        weights, sure, scores, errors = zip(*rows.values(), strict=True)
        is_sure, every = np.concatenate(sure), np.vstack(scores)
        ratio, is_shown = _prior_ratios(every, known)
        is_taken = is_shown & (every**2 > ndtri(_CHANCE / every.shape[1] / 2) ** 2)
        of_sure = _prior_ratios(every[is_sure], known)
        ratio[is_sure], is_taken[is_sure] = of_sure[0], of_sure[1] | (known.feature_is_sure & (not implied))
        ends = np.cumsum(list(map(len, sure)))[:-1]
        for at, (task, taken, of_row) in enumerate(
            zip(rows, np.split(is_taken, ends), np.split(ratio, ends), strict=True)
        ):
            best = np.argsort(-np.abs(scores[at][taken]), kind="stable")[: most or _MOST_PRODUCTS]
            term, feature = np.argwhere(taken)[np.sort(best)].T
            scale = np.minimum(errors[at][term] * np.sqrt(of_row[term, feature]) / _USUAL_LEVEL, 1)
            chosen[task] = [feature, scale[:, None] * weights[at][term], np.zeros(len(term))]
            if implied:
                first = _implied_products(design, task, implied[task], weights[at].shape[1])
                chosen[task] = list(map(np.concatenate, zip(first, chosen[task], strict=True)))
    shape = *known.driver_unit.shape[:2], *np.max([of_row[1].shape for of_row in chosen.values()], axis=0)
    feature, weight, centre = np.zeros(shape[:3], int), np.zeros(shape), np.zeros(shape[:3])
    for task, (of_row, on_inputs, centres) in chosen.items():
        feature[task][: len(of_row)], centre[task][: len(of_row)] = of_row, centres
        weight[task][: len(of_row), : on_inputs.shape[1]] = on_inputs
    products = {"product_feature": feature, "product_weight": weight, "product_centre": centre}
    return replace(known, **products) if weight.size else known


def _pair_scores(shared: tuple[NDArray, NDArray], rows: slice) -> NDArray:
    """The largest z-score of each pair's correlation. A change of its variances alone gives none."""
    (values, features), best = shared, np.float32(0)
    some, squares = values[:, rows].T, values**2
    usual = some @ values / len(values)
    for x in features.T:
        of_variances = usual * (((x @ squares)[rows, None] + x @ squares) / 2)
        noise = np.sqrt((some * x) ** 2 @ squares + 1e-30) * (1.02 - usual**2) / np.sqrt(1 + 2 * usual**2)
        best = np.maximum(best, np.abs((some * x) @ values - of_variances) / noise)
    return np.asarray(best)


def following_pairs(known: Known, features: NDArray, residuals: NDArray, run: Run) -> list[tuple[int, int]]:
    """Pairs whose correlation follows a feature, and so may be nil on average. The clearest come first."""
    series, sure = residuals.shape[1], features[:, known.feature_is_sure | known.is_clock].astype(np.float32)
    if not sure.shape[1] or series < 2:
        return []
    shared = _unit_size(residuals)[0].astype(np.float32), sure
    scores = np.triu(np.vstack(if_several(run, _pair_scores, shared, pieces(series, GROUP))), 1)
    pairs = np.argwhere(scores > -ndtri(_CHANCE / (series * (series - 1) * sure.shape[1])))
    return list(map(tuple, pairs[np.argsort(-scores[*pairs.T], kind="stable")[: _MOST_PARTNERS * series]].tolist()))
