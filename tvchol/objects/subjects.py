"""One fit for each of many subjects or sites, and what they say together."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from inspect import signature
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

import numpy as np
import pandas as pd
import xarray as xr

from tvchol.base.settings import QUANTILES
from tvchol.base.types import Cluster, Dates, Table
from tvchol.engine.cluster import unfit_worker, worker_address
from tvchol.engine.dispatch import connected, run_fits
from tvchol.engine.progress import say
from tvchol.errors import InputError, TvcholError, collecting, listing, warn, whole_number
from tvchol.objects import fitting
from tvchol.objects.fitted import Fit
from tvchol.panel.schedule import Given
from tvchol.panel.subjects import by_subject, own_parts, without_padding
from tvchol.results.contrast import contrast
from tvchol.results.selection import quantile_levels
from tvchol.stages.request import Options
from tvchol.stages.run import fitted, warn_of_findings
from tvchol.store.location import Location
from tvchol.store.migrate import open_store
from tvchol.store.replace import holds_a_store

_USUAL_LEVEL = 0.05
_LONGEST_NAME = 250  # bytes, which leaves room for .zarr


class Fits(Mapping[Hashable, Fit]):
    """From `tvchol.fit_each`: a mapping from each subject's name to its `Fit`.

    `failed` maps those that could not be fitted to the reason. The methods' examples go on from the one below.

    Examples:
        >>> import tvchol
        >>> returns = tvchol.demo_data()[["USD", "JPY"]]
        >>> halves = {f"half {at}": returns.iloc[125 * at : 125 * at + 125] for at in range(8)}
        >>> fits = tvchol.fit_each(halves, seed=1, progress=False)
    """

    def __init__(self, fits: dict[Any, Fit], failed: dict[Any, str], dim: str, labels: xr.Dataset) -> None:
        self._fits, self.failed, self._dim, self._labels = fits, failed, dim, labels

    def __getitem__(self, name: Hashable) -> Fit:
        return self._fits[name]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def __repr__(self) -> str:
        return f"tvchol fits of {len(self)}: {listing(self)}" + f"; failed: {listing(self.failed)}" * bool(self.failed)

    def _each(self, names: list[Any], time: Any, result: Callable[[Fit, Any], xr.Dataset]) -> list[xr.Dataset]:
        found, times = [], own_parts(time, names, self._dim)
        for name in names:
            try:
                found.append(result(self[name], times[name]))
            except TvcholError as error:
                raise type(error)(f"{name}: {error}") from None
        return found

    def _stacked(self, parts: list[xr.Dataset], names: list[Any]) -> xr.Dataset:
        """Series keep their order, and one that a subject lacks is NaN."""
        every = {
            dim: list(dict.fromkeys(name for part in parts for name in part.indexes[dim]))
            for dim in ("row", "col")
            if dim in parts[0].indexes
        }
        parts = [part.reindex(every) for part in parts]
        found = xr.concat(parts, pd.Index(names, name=self._dim), join="outer", coords="different", compat="equals")
        return found.assign_coords(self._labels.sel({self._dim: names}).coords)

    def summary(
        self,
        what: str | Callable = "covariance",
        quantiles: Sequence[float] = QUANTILES,
        time: Dates = None,
        **options: object,
    ) -> xr.Dataset:
        """Every subject's `Fit.summary`, stacked. Dates and series that a subject lacks are NaN.

        Args:
            what: As for `Fit.summary`.
            quantiles: The probabilities of the band.
            time: As for `Fit.summary`, or a mapping of such by subject.
            **options: For `Fit.summary`, such as `series` and `groups`.

        Returns:
            Its variables, with the dimension that `over` named, or else `subject`.

        Examples:
            >>> fits.summary("correlation", time="latest")["mean"].dims
            ('subject', 'row', 'col')
        """
        given: dict[str, Any] = options
        parts = self._each(list(self), time, lambda fit, dates: fit.summary(what, quantiles, dates, **given))
        return self._stacked(parts, list(self))

    def _groups(self, groups: Any) -> dict[Any, list[Any]]:
        if isinstance(groups, str):
            if groups not in self._labels.coords:
                raise InputError(f"The subjects have no coordinate {groups}. They have {listing(self._labels.coords)}.")
            groups = self._labels[groups]
        if isinstance(groups, xr.DataArray):
            groups = groups.to_series()
        if not isinstance(groups, Mapping | pd.Series):
            if len(groups) != len(every := self._labels.indexes[self._dim]):
                raise InputError(f"groups has {len(groups)} labels, and there are {len(every)} subjects.")
            groups = dict(zip(every, groups, strict=True))
        found = dict[Any, list[Any]]()
        for key, value in groups.items():
            for name, label in [(name, key) for name in value] if pd.api.types.is_list_like(value) else [(key, value)]:
                if name not in self and name not in self.failed:
                    raise InputError(f"There is no subject named {name}. There are {listing(self)}.")
                if name in self and not pd.isna(label):
                    found.setdefault(label, []).append(name)
        members = [name for result in found.values() for name in result]
        if len(found) != 2 or min(map(len, found.values())) < 2 or len(set(members)) < len(members):
            sizes = listing(f"{len(result)} in {label}" for label, result in found.items())
            raise InputError(f"contrast needs two separate groups of at least two fitted subjects, not {sizes}.")
        return found

    def contrast(
        self,
        groups: Mapping | Sequence | str,
        what: str | Callable = "correlation",
        quantiles: Sequence[float] = QUANTILES,
        time: Dates = None,
        **options: object,
    ) -> xr.Dataset:
        """How two groups of subjects differ: the second group that is named, less the first.

        Each subject counts once, by its mean over the dates, estimated as for `Fit.difference`. The p-values and bands
        come from shuffling the subjects' labels, and hold for all the pairs at once.

        Args:
            groups: Each subject's label, as a mapping, a list or a coordinate's name; or each label's subjects.
            what: As for `Fit.summary`.
            quantiles: The probabilities of the band.
            time: The dates to average over, such as a task's; or a mapping of such by subject. By default all.
            **options: For `Fit.summary`, such as `series` and `of`.

        Returns:
            `mean`, `quantiles` and `p_value`, with the dimensions of one date's `what`.

        Examples:
            >>> fits.contrast(["early"] * 4 + ["late"] * 4)["p_value"].dims
            ('row', 'col')
        """
        (first, before), (second, after) = self._groups(groups).items()
        levels, names = quantile_levels(quantiles), [*before, *after]
        given: dict[str, Any] = options
        means = self._each(
            names, time, lambda fit, dates: fit._period_summary(what, dates, **given)[["mean"]].compute()
        )
        values = self._stacked(means, names)["mean"]
        is_second, one = np.arange(len(names)) >= len(before), values.isel({self._dim: 0}, drop=True)
        difference, bands, p_value, least = contrast(values.values.reshape(len(names), -1), is_second, levels)
        if least > _USUAL_LEVEL:
            warn(
                f"With {len(before)} and {len(after)} subjects no p-value can be below {least:.2f}, "
                "and the bands may be too narrow."
            )
        mean = one.copy(data=difference.reshape(one.shape))
        mean.attrs["long_name"] = f"{one.attrs.get('long_name', what)}: {second} less {first}"
        return xr.Dataset(
            {
                "mean": mean,
                "quantiles": (("quantile", *one.dims), bands.reshape(len(levels), *one.shape), mean.attrs),
                "p_value": (one.dims, p_value.reshape(one.shape), {"long_name": "p-value, for all entries at once"}),
            },
            {"quantile": levels},
            {"first": str(first), "second": str(second)},
        )


class _Fitted(NamedTuple):
    files: dict[str, bytes] | None  # if it has no store
    identity: str
    messages: list[str]  # its warnings, as a worker's would reach only its log


def _fit_one(folder: Path | None, call: dict[str, Any], client: Any = None) -> _Fitted:
    if folder and worker_address() and not folder.is_dir():  # which the driver has made
        raise unfit_worker(f"cannot see the folder {folder}")
    with collecting() as messages:
        options: dict[str, Any] = (
            (fitting.fit.__kwdefaults__ or {}) | call | {"client": client, "progress": False, "is_subject": True}
        )
        data, store = without_padding(options.pop("data"), call.get("time_dim")), options.pop("store")
        stored = fitted(data, store, Options(**options))
        assert stored
        warn_of_findings(stored, client)  # which a store without a check does not
    return _Fitted(stored.store.location.memory, stored.store.identity, list(dict.fromkeys(messages)))


def _store_name(name: Any) -> str:
    """A name that no file could have is cut short, and told from others by its hash."""
    text = quote(str(name), " ")
    if len(text) > _LONGEST_NAME:
        text = f"{text[: _LONGEST_NAME - 17]}-{hashlib.sha256(text.encode()).hexdigest()[:16]}"
    return f"{text}.zarr"


def fit_each(
    data: Table | Mapping[Hashable, Table],
    over: str | None = None,
    store: str | os.PathLike[str] | None = None,
    *,
    seed: int | None = None,
    client: Cluster = None,
    progress: bool = True,
    **options: object,
) -> Fits:
    """Fit many subjects or sites, each alone, in one run. Repeating the call resumes it, or opens it if it is done.

    Subjects may differ in length. One that fails is named in a warning and in `failed`, and the others go on.

    Args:
        data: A mapping from names to panels; or xarray data or a frame that holds all the subjects.
        over: The dimension, index level or column of the subjects. None for a mapping.
        store: A folder or URL, in which each subject gets the store `NAME.zarr`. None keeps them in memory.
        seed: Each subject's seed follows from it and from its name.
        client: As for `fit`. While the subjects fill the cluster, each is one task.
        progress: Report each subject on standard error.
        **options: For `fit`. `covariates`, `breaks` and `exog` are the same for all, or by subject as the data are.

    Returns:
        The `Fits`.

    Examples:
        >>> import tvchol
        >>> returns = tvchol.demo_data()[["USD", "JPY"]]
        >>> years = {year: returns.loc[year] for year in ("2007", "2008")}
        >>> tvchol.fit_each(years, None, "years", seed=1, progress=False)
        tvchol fits of 2: 2007, 2008
    """
    if unknown := options.keys() - (signature(fitting.fit).parameters.keys() - {"dry_run", "redo"}):
        raise InputError(f"fit_each does not take {listing(sorted(unknown))}.")
    panels, dim, fits, failed = by_subject(data, over), over or "subject", dict[Any, Fit](), dict[Any, str]()
    names, said, access = list(panels), dict[str, list[Any]](), options.get("storage_options")

    whole = Location(store, access)  # type: ignore[arg-type]
    # A worker's working folder may be another.
    base = None if store is None else os.fspath(whole.folder or store).rstrip("/")
    parts = {key: own_parts(options[key], names, over) for key in options.keys() & Given._fields}

    def place(name: Any) -> str | None:
        return base and f"{base}/{_store_name(name)}"

    def call(name: Any) -> dict[str, Any]:
        subject = {key: by_name[name] for key, by_name in parts.items()}
        if seed is not None:
            subject["seed"] = int(
                hashlib.sha256(f"{whole_number('seed', seed, 0)} {name}".encode()).hexdigest()[:12], 16
            )
        return options | subject | {"data": panels[name], "store": place(name)}

    def on_result(name: Any, result: Any) -> None:
        if isinstance(result, Exception):
            failed[name] = str(result) if isinstance(result, TvcholError) else type(result).__name__
        else:
            (location := Location(place(name), access)).write(result.files or {})  # type: ignore[arg-type]
            if (
                not (result.files or holds_a_store(location))
                or (found := open_store(location)).identity != result.identity
            ):
                raise TvcholError(f"A worker's {location} is not the one that is seen here. Use a shared file system.")
            fits[name] = Fit(found.series)
            for message in result.messages:
                said.setdefault(message, []).append(name)
        if progress:
            say(f"{name} {'failed' if name in failed else 'is done'}: {len(fits) + len(failed)} of {len(names)}.")

    with connected(client) as cluster:
        if cluster and whole.folder:
            with whole.failing_to("write to"):
                whole.folder.mkdir(parents=True, exist_ok=True)
        run_fits(_fit_one, whole.folder, names, cluster, on_result, call)
    if not fits:
        raise InputError(f"No subject could be fitted. {names[0]}: {failed[names[0]]}")
    for message, subjects in said.items():
        warn(f"{listing(subjects)}: {message}")
    for name, reason in failed.items():
        warn(f"{name} could not be fitted, and the others are kept. {reason}")
    labels = xr.Dataset(coords={dim: pd.Index(names)})
    if isinstance(data, xr.DataArray | xr.Dataset):
        labels = labels.assign_coords(
            {key: coordinate.variable for key, coordinate in data.coords.items() if coordinate.dims == (over,)}
        )
    return Fits({name: fits[name] for name in names if name in fits}, failed, dim, labels)
