"""Results that keep the covariance in its form, and need no whole matrix."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from tvchol.base.labels import merged
from tvchol.base.limits import check_memory
from tvchol.design.form import FORM_DIMS, MOST_SOLVED, Form, least_variance, normalised, solved_over
from tvchol.engine.dispatch import one_blas_thread
from tvchol.results.blocks import Source, at_date, read_draws
from tvchol.results.lazy import date_groups, dates_in_a_read, dates_together
from tvchol.results.selection import Selection
from tvchol.store.layout import READ_BYTES


def labelled_form(form: xr.Dataset, names: pd.Index, regressor: NDArray, chosen: NDArray) -> xr.Dataset:
    """`linked_to` is the position, among all the series, of the one that a link multiplies; -1 marks none."""
    numbers = np.arange(1, form.sizes["factor"] + 1)
    linked = ("chain", "row", "slot")[-regressor.ndim :], regressor[..., chosen, :]
    return form.assign_coords(row=names[chosen], factor=numbers, other_factor=numbers, linked_to=linked)


def renumbered(form: xr.Dataset, numbers: Sequence[int]) -> xr.Dataset:
    """The first factors under these numbers, and with their sign turned where one is negative."""
    every = np.append(
        numbers, np.abs(numbers).max(initial=0) + 1 + np.arange(form.sizes["factor"] - len(numbers))
    ).astype(int)
    sign, dims = np.sign(every), ("factor", "other_factor")
    form = form.assign(
        loadings=form["loadings"] * sign, factor_covariance=form["factor_covariance"] * np.outer(sign, sign)
    )
    return form.assign_coords(dict.fromkeys(dims, np.abs(every))).sortby(list(dims))


def _by_dates(selection: Selection, source: Source, work: Callable) -> list[tuple[Any, int]]:
    """A delayed call for each group of dates, and their number."""
    check_memory(3 * READ_BYTES / dates_in_a_read(source), "Choose fewer series.")
    shared = dask.delayed(source, traverse=False)
    groups = date_groups(selection.dates, dates_together(source), dates_in_a_read(source) / 2)
    call = dask.delayed(work, traverse=False)
    return [(call(shared, group), len(group)) for group in groups]


def _chosen_form(source: Source, dates: NDArray) -> list[NDArray]:
    drawn, quantity, settings = (
        read_draws(source, slice(None), slice(None), dates),
        source.quantity,
        source.stored.settings,
    )
    by_ordering = [[merged(array[settings.chains_of(at)], 3) for array in drawn] for at in range(settings.orderings)]
    forms = [quantity.form(at, *part) for at, part in enumerate(by_ordering)]
    links, loadings = map(np.concatenate, zip(*((form.links_by_slot(), form.loadings) for form in forms), strict=True))
    by_row = links.reshape(*drawn[1].shape, -1), drawn[1], loadings.reshape(drawn[2].shape)
    return [*(array[:, :, :, quantity.places].astype(float) for array in by_row), drawn[3]]


def factor_form(selection: Selection) -> xr.Dataset:
    stored, settings, design = selection.stored, selection.stored.settings, selection.stored.design
    design.factors.require("factor_form", "covariance()")
    sizes = {"row": len(selection.chosen), "slot": design.slots.width}
    blocks, variables = _by_dates(selection, selection.source("covariance"), _chosen_form), {}
    for at, (name, dims) in enumerate(FORM_DIMS.items()):
        before, after = (
            (settings.chains * settings.orderings, settings.draws),
            [sizes.get(d, design.factors.width) for d in dims],
        )
        values = da.concatenate(
            [da.from_delayed(block[at], (*before, count, *after), float) for block, count in blocks], 2
        )
        variables[name] = selection.with_orderings(selection.labelled(values, "chain", "draw", "time", *dims))
    regressor = design.slots.regressor.repeat(settings.chains, axis=0)
    return labelled_form(xr.Dataset(variables), stored.names, regressor, selection.chosen)


@one_blas_thread()
def _least_variance(source: Source, dates: NDArray, active: dict[int, NDArray]) -> NDArray:
    drawn, quantity, found = read_draws(source, slice(None), slice(None), dates), source.quantity, []
    for date in range(len(dates)):
        held = np.isin(quantity.rows, quantity.chosen[active[dates[date]]])[None]
        forms = [quantity.form(at, *at_date(source, drawn, at, date)) for at in range(len(quantity.graphs))]
        near = Form(forms[0].graph, *(array.mean(axis=0, keepdims=True) for array in forms[0][1:]))

        def times(x: NDArray, forms: list[Form] = forms) -> NDArray:
            return np.mean([form.times(x).mean(axis=0, keepdims=True) for form in forms], axis=0)

        solved = least_variance(times, near, held)[0, quantity.places]
        found.append(normalised(solved))
    return np.array(found)


def _weights(covariance: NDArray, held: NDArray) -> NDArray:
    return normalised(solved_over(covariance, held))


def minimum_variance(selection: Selection) -> xr.DataArray:
    if len(selection.chosen) <= MOST_SOLVED:
        mean, held = selection.summary("covariance", ())["mean"], selection.labelled(selection.active(), "time", "row")
        dims = {"input_core_dims": [["row", "col"], ["row"]], "output_core_dims": [["row"]], "output_dtypes": [float]}
        return xr.apply_ufunc(_weights, mean, held, dask="parallelized", **dims).rename("weight")  # type: ignore[arg-type]
    work = partial(_least_variance, active=dict(zip(selection.dates, selection.active(), strict=True)))
    blocks = _by_dates(selection, selection.source("covariance"), work)
    values = da.concatenate([da.from_delayed(block, (count, len(selection.chosen)), float) for block, count in blocks])
    return selection.labelled(values, "time", "row").rename("weight")
