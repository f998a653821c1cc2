"""One ordering's predictive distribution on some dates, as a form over independent errors, in the user's units."""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tvchol.base.labels import merged, pieces
from tvchol.base.limits import BLOCK_BYTES
from tvchol.design.design import Design
from tvchol.design.form import Form, graph_of, least_variance, less_noise
from tvchol.pilot.covariance import row_dots
from tvchol.predict.filter.particles import RowForecast
from tvchol.terms.kind import Task


class Errors(NamedTuple):
    """Of the N series and then the K factors, each (T, N + K). The fields are as in `RowForecast`."""

    variance: NDArray
    log_scale: NDArray
    log_spread: NDArray
    inverse_dof: NDArray
    parameter_variance: NDArray  # a normal addition to the variance, from the coefficients and from gaps in the lags

    def scaled(self, factor: NDArray) -> "Errors":
        changed = {"variance": self.variance * factor, "parameter_variance": self.parameter_variance * factor}
        return self._replace(log_scale=self.log_scale + np.log(factor), **changed)


class Learnt(NamedTuple):
    """Factors of unit variance that the filter has added, in units of each row's error."""

    loadings: NDArray  # (T, N, M)
    kept: NDArray  # (T, N) the share of its variance that the error keeps
    dof: float  # of their t distribution

    def part(self, dates: slice | NDArray) -> "Learnt":
        return Learnt(self.loadings[dates], self.kept[dates], self.dof)


class Predictive(NamedTuple):
    mean: NDArray  # (T, N)
    form: Form  # whose variances include `parameter_variance`
    errors: Errors
    factor_root: NDArray  # (T, K, K) from the factors' errors to the factors; its diagonal is 1
    shared_tail: float  # as in the design

    def part(self, dates: slice | NDArray) -> "Predictive":
        errors = Errors(*(array[dates] for array in self.errors))
        return Predictive(self.mean[dates], self.form.part(dates), errors, self.factor_root[dates], self.shared_tail)

    def with_learnt(self, learnt: Learnt | None) -> "Predictive":
        if learnt is None:
            return self
        (dates, _, count), form = learnt.loadings.shape, self.form
        loadings = np.concatenate([form.loadings, form.spread(learnt.loadings * np.sqrt(form.variance)[..., None])], 2)
        covariance, root = (
            np.pad(array, ((0, 0), (0, count), (0, count))) for array in (form.factor_covariance, self.factor_root)
        )
        covariance[:, -count:, -count:] = root[:, -count:, -count:] = np.eye(count)
        specific = self.errors.scaled(np.hstack([learnt.kept, np.ones((dates, self.factor_root.shape[1]))]))
        added = 1.0, np.log(1 - 2 / learnt.dof), 0.0, 1 / learnt.dof, 0.0
        errors = Errors(
            *(
                np.pad(array, ((0, 0), (0, count)), constant_values=value)
                for array, value in zip(specific, added, strict=True)
            )
        )
        form = Form(form.graph, form.links, form.variance * learnt.kept, loadings, covariance)
        return self._replace(form=form, errors=errors, factor_root=root)

    def exposures(self, weights: NDArray) -> NDArray:
        """(T, N + K): of portfolios (T, N) to each error."""
        common = weights[:, None] @ self.form.loadings @ self.factor_root
        return np.hstack([self.form.gather(weights[..., None])[..., 0], common[:, 0]])

    def effects(self, errors: NDArray) -> NDArray:
        """(T, N, m): of errors (T, N + K, m) on the series."""
        specific, common = np.split(errors, [self.mean.shape[1]], axis=1)
        return self.form.spread(specific) + self.form.loadings @ (self.factor_root @ common)


class OrderingForecast(NamedTuple):
    """What the rows of one ordering predicted for some dates, in standardised units."""

    design: Design
    ordering: int
    rows: list[RowForecast]
    counted: NDArray  # (T, N) each series' recent say in the factors' scores
    centres: NDArray  # (T, N) in the user's units
    later: list["OrderingForecast"]  # of the factors' own rows, if there are any
    learnt: Learnt | None = None

    def part(self, dates: slice) -> "OrderingForecast":
        rows = [RowForecast(*(array[dates] for array in row)) for row in self.rows]
        later, learnt = [each.part(dates) for each in self.later], self.learnt and self.learnt.part(dates)
        return self._replace(
            rows=rows, counted=self.counted[dates], centres=self.centres[dates], later=later, learnt=learnt
        )

    def _stacked(self, name: str) -> NDArray:
        return np.column_stack([getattr(row, name) for row in self.rows])

    def coefficients(self) -> list[NDArray]:
        """(T, N, width) each: the links, and how far those on the lags and on the factors lie from the pilot's."""
        design = self.design
        found = [np.zeros((*self.counted.shape, kind.width)) for kind in (design.slots, design.lags, design.factors)]
        for row, forecast in enumerate(self.rows):
            links = len(design.regressors(self.ordering, row))
            ends = [0, links, links + len(design.predictors(row)), forecast.beta_mean.shape[1]]
            for values, (first, last) in zip(found, pairwise(ends), strict=True):
                values[:, row, : last - first] = forecast.beta_mean[:, first:last]
        return found

    def _whole_variance(self) -> NDArray:
        """(T, N) of the standardised u, taking each row to leave the share that the pilot's does."""
        slots, tasks = self.design.slots, (Task(self.ordering, row) for row in range(len(self.rows)))
        return self._stacked("variance") * [slots.block(task)[-1, -1] / slots.noise(task) for task in tasks]

    def factor_covariances(self) -> tuple[NDArray, NDArray]:
        """Of the scores, and of the factors themselves."""
        (factors,) = self.later
        scores = factors.of_innovations().form.block()
        noise = self.design.factors.noise(self.counted, self._whole_variance() * self.design.scale**2)
        return scores, less_noise(scores, noise)

    def _parameter_variance(self, form: Form, mean: NDArray, predictors: NDArray) -> NDArray:
        """(T, N): trace(Cov[beta] E[v v']) for each row's inputs v, of which its coefficients are independent.

        Beside factors a row's links have the pilot's correlations and a mean of zero, so no N by N matrix is needed.
        """
        found, links = self._stacked("loading_variance"), dict(form.linked())
        whole = self._whole_variance() if self.later else None
        for row, forecast in enumerate(self.rows):
            parents = links.get(row, form.graph.source[:0])
            if predictors.shape[1]:
                inputs = np.hstack([mean[:, parents] * (whole is None), predictors[:, self.design.predictors(row)]])
                found[:, row] += row_dots(row_dots(forecast.beta_covariance, inputs[:, None]), inputs)
            spread = forecast.beta_covariance[:, : len(parents), : len(parents)]
            if whole is not None and len(parents) and self.design.tuning.ties_links:
                block = self.design.slots.block(Task(self.ordering, row))[:-1, :-1]
                found[:, row] += (
                    row_dots(merged(spread.T, 2).T, block.ravel()) * whole[:, parents].sum(1) / block.trace()
                )
            elif whole is not None:
                found[:, row] += row_dots(spread.diagonal(axis1=1, axis2=2), whole[:, parents])
        slots = form.links.shape[2]
        for dates in pieces(len(found), BLOCK_BYTES // (4 * len(self.rows) * slots**2)) if whole is None else ():
            spread = np.zeros((*found[dates].shape, slots, slots), np.float32)
            for row, count in ((row, len(parents)) for row, parents in links.items()):
                spread[:, row, :count, :count] = self.rows[row].beta_covariance[dates, :count, :count]
            known = form.part(dates)._replace(variance=form.variance[dates] + found[dates])
            found[dates] = known.with_uncertain_links(spread).variance - form.variance[dates]
        return found.clip(0)

    def predictive(self, predictors: NDArray, pilot_mean: NDArray | float, gap_variance: NDArray | float) -> Predictive:
        """`gap_variance` is standardised."""
        design, (links, lags, loadings), scale = self.design, self.coefficients(), self.design.scale
        regressor = design.slots.regressor[self.ordering]
        form = Form.plain(graph_of(regressor, design.order(self.ordering)), links, self._stacked("variance"))
        mean = form.spread(row_dots(lags, predictors[:, design.lags.predictor])[..., None])[..., 0]
        added = self._parameter_variance(form, mean, predictors) + gap_variance
        errors = Errors._make([*map(self._stacked, Errors._fields[:-1]), added]).scaled(scale**2)
        form = Form.plain(
            form.graph, links * scale[:, None] / scale[regressor], errors.variance + errors.parameter_variance
        )
        root = form.factor_covariance
        for factors in self.later:
            loadings = design.factors.pilot_loading + form.spread(loadings * scale[:, None])
            form = form._replace(loadings=loadings, factor_covariance=self.factor_covariances()[1])
            root = np.linalg.cholesky(form.factor_covariance)
            size = root.diagonal(axis1=1, axis2=2)
            factor_errors = Errors._make([*map(factors._stacked, Errors._fields[:-1]), 0 * size])
            errors = Errors(
                *map(np.hstack, zip(errors, factor_errors.scaled(size**2 / factor_errors.variance), strict=True))
            )
            root = root / size[:, None]
        mean = self.centres + pilot_mean + scale * mean
        return Predictive(mean, form, errors, root, float(design.shared_tail[0])).with_learnt(self.learnt)

    def of_innovations(self) -> Predictive:
        """With all the predictors of the mean at zero."""
        return self.predictive(np.zeros((len(self.counted), len(self.design.lags.predictor_scale))), 0.0, 0.0)


def own_inverse_dof(inverse_dof: NDArray, shared: float) -> NDArray:
    """What is left of a t's tail beside a shared weight. The variances of the weights' logs add up."""
    if not shared:
        return inverse_dof
    return (np.sqrt(1 + 4 * (inverse_dof * (1 + inverse_dof) - shared * (1 + shared)).clip(0)) - 1) / 2


def mixture(parts: Iterable[tuple[NDArray, NDArray]]) -> tuple[NDArray, NDArray]:
    """The mean and covariance of an equal mixture, from each part's. It sums into the first covariance."""
    means, total = [], None
    for mean, covariance in parts:
        means.append(mean)
        total = covariance if total is None else np.add(total, covariance, out=total)
    assert total is not None
    pooled = sum(means[1:], means[0]) / len(means)
    for gap in (mean - pooled for mean in means):
        if gap.any():
            total += gap[..., :, None] * gap[..., None, :]
    total /= len(means)
    return pooled, total


def pooled_times(parts: Sequence[Predictive], x: NDArray) -> NDArray:
    """Sigma x for columns (T, N, m), with Sigma that of an equal mixture of the orderings."""
    centre = sum(part.mean for part in parts) / len(parts)
    gaps = ((part.form, (part.mean - centre)[..., None]) for part in parts)
    return np.sum([form.times(x) + gap * np.sum(gap * x, axis=1, keepdims=True) for form, gap in gaps], 0) / len(parts)


def pooled_least_variance(parts: Sequence[Predictive], held: NDArray) -> NDArray:
    return least_variance(lambda x: pooled_times(parts, x), parts[0].form, held)
