"""Other views of a posterior: trees for ArviZ, summaries of any draws, and the effect of the order."""

import json
from collections.abc import Sequence
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from scipy.special import stdtr

from tvchol.base.labels import even_grid, time_coordinate
from tvchol.base.limits import BLOCK_BYTES, check_memory
from tvchol.base.settings import Settings
from tvchol.errors import InputError
from tvchol.results.lagged import draws_of, predictor_names
from tvchol.results.selection import Selection, quantile_levels
from tvchol.store.labels import decode_labels
from tvchol.store.read import Stored
from tvchol.store.tree import OnDemand, readable
from tvchol.terms.drivers import driver_names

_DOF = 100  # of a z-score, as its standard deviation comes from a few hundred draws


def labelled_group(group: xr.Dataset) -> xr.Dataset:
    """With time zones and periods restored."""
    return group.assign_coords(time_coordinate(decode_labels(group["time"]))) if "time" in group.dims else group


def _by_ordering(group: xr.Dataset, settings: Settings) -> xr.Dataset:
    """Each ordering has other parameters, so its chains must not be compared with another's."""
    if settings.orderings == 1 or "draw" not in group.dims:
        return group
    lazy = group.drop_vars(["ordering", "chain"]).chunk({"chain": settings.chains})
    parts = [lazy.isel(chain=settings.chains_of(at)) for at in range(settings.orderings)]
    found = xr.concat(
        parts,
        pd.RangeIndex(len(parts), name="ordering"),
        data_vars=[name for name, array in lazy.items() if "chain" in array.dims],
        coords="minimal",
        compat="override",
    )
    return found.assign_coords(chain=np.arange(settings.chains)).transpose("chain", "draw", ..., missing_dims="ignore")


def _computed(array: Any, key: Any) -> np.ndarray:
    return np.asarray(array[key])


def _portable(group: xr.Dataset) -> xr.Dataset:
    """NetCDF has no half precision and no nested attributes, and ArviZ takes no array that is chunked."""
    halves = {name: array.chunk().astype(np.float32) for name, array in group.items() if array.dtype == np.float16}
    plain = {
        name: value if isinstance(value, str | float) or (type(value) is int and value < 2**63) else json.dumps(value)
        for name, value in group.attrs.items()
    }
    group = group.assign(halves)
    unchunked = {
        name: OnDemand(partial(_computed, array.data), array.shape, array.dtype).variable(array.dims, array.attrs)
        for name, array in group.items()
        if array.chunks
    }
    return group.assign(unchunked).drop_encoding().assign_attrs(plain)


def labelled_tree(stored: Stored) -> xr.DataTree:
    stored.store.require_finished()
    return stored.store.tree().map_over_datasets(
        lambda group: _portable(_by_ordering(labelled_group(group), stored.settings))
    )


def compact_tree(selection: Selection) -> xr.DataTree:
    stored, names, rows = selection.stored, selection.stored.names, np.sort(selection.chosen)
    if stored.settings.orderings > 1:
        raise InputError("Pooled orderings have different coefficients. Give ArviZ fit.covariance(time=...) instead.")
    slots = stored.design.slots.regressor[0, rows]
    variables = {}
    for path, along in readable(stored, "posterior").items():
        if "time" in along:
            runs = np.split(selection.dates, np.flatnonzero(np.diff(selection.dates) != 1) + 1)
            values = np.concatenate([stored.read(path, rows, time=slice(run[0], run[-1] + 1)) for run in runs], axis=2)
        else:
            values = stored.read(path, rows)
        is_coefficient = "slot" in along
        dims = (*along[:-2], "coefficient") if is_coefficient else along
        variables[path.split("/")[1]] = dims, values[..., slots >= 0] if is_coefficient else values
    pairs = [f"{names[rows[at]]} on {names[slots[at, slot]]}" for at, slot in np.argwhere(slots >= 0)]
    labels = {dim: selection.labels[dim] for dim in ("chain", "draw")} | {
        "driver": driver_names(stored.design.known.count),
        "row": names[rows],
        "coefficient": pairs,
    }
    if (sources := stored.design.lags.predictor[rows]).size:
        named = np.array([*predictor_names(stored), ""])[sources]
        labels |= (
            {"predictor": named[0]} if (named == named[0]).all() else {"predictor_name": (("row", "predictor"), named)}
        )
    return xr.DataTree.from_dict(
        {"posterior": xr.Dataset(variables, labels).assign_coords(time_coordinate(selection.labels["time"]))}
    )


def order_sensitivity(stored: Stored, time: Any, series: Any) -> xr.Dataset:
    """`spread`: the standard deviation over orderings of the posterior mean. `ratio`: that over the posterior's own."""
    settings = stored.settings
    if settings.orderings < 2:
        raise InputError("This fit has one ordering. Fit it with orderings=2 or more (--orderings) to compare them.")
    time = stored.kept_times[even_grid(len(stored.kept_times), 12)] if time is None else time
    draws = Selection(stored, time, series).draws("covariance")
    apart = [draws.isel(chain=settings.chains_of(ordering)) for ordering in range(settings.orderings)]
    means = xr.concat([part.mean(("chain", "draw"), skipna=False) for part in apart], "ordering")
    within = sum(part.var(("chain", "draw"), skipna=False) for part in apart) / len(apart)
    spread = means.std("ordering", ddof=1)
    return xr.Dataset(
        {"mean": means, "spread": spread, "ratio": spread / within**0.5},
        {"ordering": np.arange(len(apart))},
        {"what": "covariance"},
    )


def draw_summary(draws: xr.DataArray, quantiles: Sequence[float]) -> xr.Dataset:
    """`mean`, `sd` and `quantiles` of any lazy draws."""
    levels, over = quantile_levels(quantiles), ("chain", "draw")
    skips = draws.attrs.get("of") == "series"  # whose explosive draws are NaN
    summary = xr.Dataset({"mean": draws.mean(over, skipna=skips), "sd": draws.std(over, ddof=1, skipna=skips)})
    if "explosive" in draws.coords:
        summary["explosive"] = draws["explosive"].reset_coords(drop=True).mean(over)
    if not len(levels):
        return summary
    check_memory(2.0 * draws.nbytes / draws.sizes.get("time", 1), "Choose fewer series, or ask for no quantiles.")
    whole = {at: -1 if dim in over else "auto" for at, dim in enumerate(draws.dims) if dim != "time"}
    draws = draws.copy(data=draws.data.rechunk(whole, block_size_limit=BLOCK_BYTES))
    return summary.assign(quantiles=draws.quantile(levels, over, skipna=skips))


def summary_of(selection: Selection, name: str, quantiles: Sequence[float], parameter: Any = None) -> xr.Dataset:
    if selection.is_stationary:
        return draw_summary(draws_of(selection, name, parameter), quantiles)
    return selection.summary(name, quantiles, parameter)


def _q_values(mean: NDArray, sd: NDArray) -> NDArray:
    """Benjamini and Hochberg's, over the entries that can change."""
    from scipy.stats import false_discovery_control  # which is slow to import

    found, can_change = np.where(np.isnan(mean), np.nan, 1.0), np.asarray(sd > 1e-9 * np.abs(mean))
    if can_change.any():
        found[can_change] = false_discovery_control(
            2 * stdtr(_DOF, -np.abs(np.asarray(mean)[can_change] / np.asarray(sd)[can_change]))
        )
    return found


def difference(first: xr.DataArray, second: xr.DataArray, quantiles: Sequence[float]) -> xr.Dataset:
    """Draw by draw, as the errors of two dates or periods may be correlated."""
    change = (second - first).assign_attrs(first.attrs)
    rises = ((change > 0) + 0.5 * (change == 0)).where(change.notnull()).mean(("chain", "draw"))
    summary = draw_summary(change, quantiles)
    both = (summary[name].data.rechunk(-1) for name in ("mean", "sd"))
    return summary.assign(probability=rises, q_value=rises.copy(data=da.map_blocks(_q_values, *both, dtype=float)))


def difference_table(first: xr.DataArray, second: xr.DataArray, is_symmetric: bool) -> pd.DataFrame:
    found, over = difference(first, second, (0.05, 0.95)), ("chain", "draw")
    low, high = (found["quantiles"].isel(quantile=at, drop=True) for at in (0, 1))
    columns = {
        "before": first.mean(over),
        "after": second.mean(over),
        "change": found["mean"],
        "low": low,
        "high": high,
    }
    found = xr.Dataset(columns | {name: found[name] for name in ("probability", "q_value")}).compute()
    table = (found if found.dims else found.expand_dims("entry")).to_dataframe(list(first.dims[2:]) or None)
    is_shown = table["low"] < table["high"]  # not a correlation's diagonal, nor a pair that nothing ties
    if is_symmetric and "col" in found.dims:
        is_shown &= np.triu(np.ones(found["change"].shape, bool)).ravel()
    table = table[is_shown].reset_index(drop=not found.dims)
    return table.iloc[np.lexsort((-table["change"].abs(), table["q_value"]))].reset_index(drop=True)
