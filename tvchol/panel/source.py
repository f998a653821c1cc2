"""A panel on its way into a store, by groups of series. One that is lazy stays so, and no process holds it whole."""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import dask
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from tvchol.base.labels import pieces
from tvchol.base.limits import check_shape
from tvchol.base.spread import GROUP
from tvchol.errors import InputError
from tvchol.panel.cells import stand_ins, warn_of_left_out, with_stand_ins
from tvchol.panel.checks import check_panel, warn_if_turned, warn_of_fields
from tvchol.panel.codes import coded, codes_text
from tvchol.panel.frame import as_panel, fingerprint
from tvchol.panel.geometry import Geometry, described, stacked_parts
from tvchol.panel.memory import Reading
from tvchol.panel.mending import mended


class Source(NamedTuple):
    values: Any  # (T, N), of NumPy or Dask
    times: pd.Index
    names: pd.Index

    @classmethod
    def of(cls, panel: pd.DataFrame) -> "Source":
        return cls(panel.to_numpy(), panel.index, panel.columns)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.times), len(self.names)

    @property
    def is_lazy(self) -> bool:
        return dask.is_dask_collection(self.values)

    def loaded(self) -> "Source":
        return self._replace(values=np.asarray(self.values))

    def groups(self) -> Iterator[tuple[int, Any]]:
        return ((number, self.values[:, part]) for number, part in enumerate(pieces(len(self.names), GROUP)))

    def fingerprint(self, also: Callable[[int, NDArray], None] | None = None) -> str:
        """In one pass, which `also` calls a function on each group. A lazy one's runs on Dask's current scheduler."""
        names = [self.names[part] for part in pieces(len(self.names), GROUP)]
        if not self.is_lazy:
            return _joined([_digest(also, self.times, names[at], at, values) for at, values in self.groups()])
        shared = [dask.delayed(each, traverse=False) for each in (also, self.times)]
        groups = self.values.rechunk((-1, GROUP)).to_delayed().ravel()
        return _joined(
            dask.compute(*(dask.delayed(_digest)(*shared, names[at], at, each) for at, each in enumerate(groups)))
        )


def _digest(
    also: Callable[[int, NDArray], None] | None, times: pd.Index, names: pd.Index, number: int, values: NDArray
) -> str:
    if also:
        also(number, values)
    return fingerprint(pd.DataFrame(values, times, names))


def _joined(digests: Sequence[str]) -> str:
    return digests[0] if len(digests) == 1 else hashlib.sha256(" ".join(digests).encode()).hexdigest()


def check_values(panel: pd.DataFrame) -> None:
    check_panel(as_panel(panel) if np.isinf(panel.to_numpy()).any() else panel)  # which names an infinite one
    if (is_code := coded(panel.to_numpy())).any():  # only lazy data come here unmended
        codes, names = codes_text(panel, is_code)
        raise InputError(
            f"{names} hold {codes}, which looks like a code for gaps. Mark it as missing: with data.where, or with "
            f"missing=[{codes}] in read_table (--missing)."
        )
    warn_of_fields(panel)


def _is_lazy(data: Any) -> bool:
    """One that `read_table` made is not: it comes with a memory of its file, which its values must bear out."""
    if not isinstance(data, xr.DataArray | xr.Dataset) or "tvchol" in data.attrs:
        return False
    return dask.is_dask_collection(data) and (isinstance(data, xr.Dataset) or data.dtype.kind in "iuf")


def source_of(data: Any, time_dim: Any, is_subject: bool = False) -> tuple[Source, Geometry, Reading]:
    """Any input of `fit`. The values of a lazy one are still to be checked."""
    if not _is_lazy(data):
        table, geometry = described(data, time_dim)
        source = Source.of(panel := mended(as_panel(table)))
    else:
        parts, times, names, geometry = stacked_parts(data, time_dim)
        check_shape(len(times), len(names))
        order = as_panel(pd.DataFrame(np.arange(len(times)), times.rename(times.name or "time")))
        values = np.concatenate(parts, axis=1).astype(float)
        values = values if order[0].is_monotonic_increasing else values[order[0].to_numpy(int)]
        source = Source(values, order.index, as_panel(pd.DataFrame(np.zeros((1, len(names))), columns=names)).columns)
    if time_dim is None and not isinstance(data, xr.Dataset):
        warn_if_turned(data, source.times, len(source.names))
    if geometry.names or is_subject:
        found = stand_ins(source.values, source.names)
        if len(kept := np.flatnonzero(found == np.arange(len(found)))) < len(found):
            warn_of_left_out(found, source.names, bool(geometry.names))
            geometry = with_stand_ins(geometry, source.names, found) if geometry.names else geometry
            source = source._replace(values=source.values[:, kept], names=source.names[kept])
    if source.is_lazy:
        return source, geometry, Reading.of_lazy(data)
    check_values(panel := panel[source.names] if len(source.names) < panel.shape[1] else panel)
    return source, geometry, Reading.of(table, panel)
