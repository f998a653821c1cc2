"""One ordering's predictive distribution on some dates, as a form over independent errors, in the user's units."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tvchol.design.design import Design
from tvchol.design.form import Form, graph_of, least_variance, less_noise
from tvchol.panel.activity import is_alive
from tvchol.pilot.covariance import row_dots
from tvchol.predict.filter.panel import Stepped
from tvchol.predict.filter.particles import RowForecast
from tvchol.predict.moments import Moments, ordering_moments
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


class Predictive(NamedTuple):
    mean: NDArray  # (T, N)
    form: Form  # whose variances include the parameter_variance
    errors: Errors
    factor_root: NDArray  # (T, K, K) from the factors' errors to the factors; its diagonal is 1

    def part(self, dates: slice) -> "Predictive":
        errors = Errors(*(array[dates] for array in self.errors))
        return Predictive(self.mean[dates], self.form.part(dates), errors, self.factor_root[dates])

    def exposures(self, weights: NDArray) -> NDArray:
        """(T, N + K): of portfolios (T, N) to each error."""
        common = weights[:, None] @ self.form.loadings @ self.factor_root
        return np.hstack([self.form.gather(weights[..., None])[..., 0], common[:, 0]])

    def effects(self, errors: NDArray) -> NDArray:
        """(T, N, m): of errors (T, N + K, m) on the series."""
        own, common = np.split(errors, [self.mean.shape[1]], axis=1)
        return self.form.spread(own) + self.form.loadings @ (self.factor_root @ common)


class OrderingForecast(NamedTuple):
    """What the rows of one ordering predicted for some dates."""

    design: Design
    ordering: int
    rows: list[RowForecast]
    counted: NDArray  # (T, N) the series that the factors' scores lately rest on
    head: "OrderingForecast | None"

    @classmethod
    def of(cls, stepped: Stepped, ordering: int, ahead: bool) -> "OrderingForecast":
        design, found = stepped.state.design, stepped.ahead if ahead else stepped.seen
        rows = [found[Task(ordering, row)] for row in range(len(design.scale))]
        absent = stepped.absent[-1:].repeat(len(rows[0].variance), axis=0) if ahead else stepped.absent[:-1]
        head = cls.of(stepped.head, ordering, ahead) if stepped.head else None
        return cls(design, ordering, rows, is_alive(absent), head)

    def part(self, dates: slice) -> "OrderingForecast":
        rows = [RowForecast(*(array[dates] for array in row)) for row in self.rows]
        return self._replace(rows=rows, counted=self.counted[dates], head=self.head and self.head.part(dates))

    def by_task(self) -> dict[Task, RowForecast]:
        return {Task(self.ordering, row): own for row, own in enumerate(self.rows)}

    def _errors(self, parameter_variance: NDArray) -> Errors:
        fields = (np.column_stack([getattr(row, name) for row in self.rows]) for name in Errors._fields[:-1])
        return Errors._make([*fields, parameter_variance])

    def _coefficients(self) -> tuple[Form, NDArray]:
        """The links, as a standardised form without factors, and how far the loadings lie from the pilot's."""
        regressor, count = self.design.slots.regressor[self.ordering], self.design.factors.width
        links, away = (np.zeros((*self.counted.shape, size)) for size in (regressor.shape[1], count))
        for row, (own, used) in enumerate(zip(self.rows, np.sum(regressor >= 0, axis=1), strict=True)):
            links[:, row, :used], away[:, row] = (
                own.beta_mean[:, :used],
                own.beta_mean[:, own.beta_mean.shape[1] - count :],
            )
        graph = graph_of(regressor, self.design.order(self.ordering))
        return Form(graph, links, np.zeros(self.counted.shape), away[..., :0], np.zeros((len(links), 0, 0))), away

    def _whole_variance(self) -> NDArray:
        """(T, N) of the standardised u, taking each row to leave the share that the pilot's does."""
        slots, tasks = self.design.slots, self.by_task()
        return np.column_stack(
            [own.variance * slots.block(task)[-1, -1] / slots.noise(task) for task, own in tasks.items()]
        )

    def factor_covariances(self) -> tuple[NDArray, NDArray]:
        """Of the scores, and of the factors themselves."""
        assert self.head is not None
        scores = self.head.moments(np.zeros((len(self.counted), 0))).covariance
        noise = self.design.factors.noise(self.counted, self._whole_variance() * self.design.scale**2)
        return scores, less_noise(scores, noise)

    def _shift_and_doubt(self, predictors: NDArray) -> tuple[NDArray, NDArray]:
        """With factors: what each row adds to the pilot mean, and to its error's variance."""
        (shift, parameter_variance), whole = np.zeros((2, *self.counted.shape)), self._whole_variance()
        for row, own in enumerate(self.rows):
            links, x = self.design.regressors(self.ordering, row), predictors[:, self.design.predictors(row)]
            spread, lagged = own.beta_covariance, slice(len(links), len(links) + x.shape[1])
            shift[:, row] = row_dots(own.beta_mean[:, lagged], x)
            parameter_variance[:, row] = spread[:, -1, -1] + row_dots(
                row_dots(spread[:, lagged, lagged], x[:, None]), x
            )
            parameter_variance[:, row] += row_dots(spread.diagonal(axis1=1, axis2=2)[:, : len(links)], whole[:, links])
        return shift, parameter_variance.clip(0)

    def predictive(
        self, predictors: NDArray, pilot_mean: NDArray, gap_variance: NDArray, known: Moments | None
    ) -> Predictive:
        """`known` are the moments, for a fit without factors. `gap_variance` is standardised."""
        design, (form, away), scale = self.design, self._coefficients(), self.design.scale
        if known is None:
            shift, parameter_variance = self._shift_and_doubt(predictors)
            known = Moments(form.spread(shift[..., None])[..., 0], np.zeros(0), parameter_variance)
        errors = self._errors(known.parameter_variance + gap_variance).scaled(scale**2)
        links = form.links * scale[:, None] / scale[design.slots.regressor[self.ordering]]
        form, root = (
            form._replace(links=links, variance=errors.variance + errors.parameter_variance),
            form.factor_covariance,
        )
        if self.head:
            form = form._replace(loadings=design.factors.pilot_loading + form.spread(away * scale[:, None]))
            form = form._replace(factor_covariance=self.factor_covariances()[1])
            root, own = np.linalg.cholesky(form.factor_covariance), self.head._errors(0 * away[:, 0])
            size = root.diagonal(axis1=1, axis2=2)
            root, errors = (
                root / size[:, None],
                Errors(*map(np.hstack, zip(errors, own.scaled(size**2 / own.variance), strict=True))),
            )
        return Predictive(design.centre + pilot_mean + scale * known.mean, form, errors, root)

    def moments(self, predictors: NDArray) -> Moments:
        """Of the standardised innovations, with whole matrices."""
        if self.head is None:
            return ordering_moments(self.design, self.ordering, self.by_task(), predictors)
        scale, none = self.design.scale, np.zeros(self.counted.shape)
        found = self.predictive(predictors, none, none, None)
        covariance, parameter_variance = (
            found.form.block(np.arange(len(scale))),
            found.errors.parameter_variance[:, : len(scale)],
        )
        return Moments(
            (found.mean - self.design.centre) / scale,
            covariance / np.outer(scale, scale),
            parameter_variance / scale**2,
        )


def pooled_times(parts: Sequence[Predictive], x: NDArray) -> NDArray:
    """Sigma x for columns (T, N, m), with Sigma that of an equal mixture of the orderings."""
    centre = sum(part.mean for part in parts) / len(parts)
    gaps = ((part.form, (part.mean - centre)[..., None]) for part in parts)
    return np.sum([form.times(x) + gap * np.sum(gap * x, axis=1, keepdims=True) for form, gap in gaps], 0) / len(parts)


def pooled_least_variance(parts: Sequence[Predictive], held: NDArray) -> NDArray:
    return least_variance(lambda x: pooled_times(parts, x), parts[0].form, held)
