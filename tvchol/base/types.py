"""The types of public arguments."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, Literal, Protocol, TypeAlias

import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike


class OtherFrame(Protocol):
    """Such as polars'."""

    def to_pandas(self) -> Any: ...


class DaskClient(Protocol):
    """A `distributed.Client`, which is slow to import."""

    def nthreads(self) -> Any: ...


Table: TypeAlias = (
    pd.DataFrame | pd.Series | xr.DataArray | xr.Dataset | OtherFrame | Mapping | ArrayLike
)  # dates by series
Name: TypeAlias = Hashable  # of a series, or a date's label
Names: TypeAlias = Name | Iterable[Name]
Groups: TypeAlias = str | Mapping | pd.Series | xr.DataArray  # a coordinate's name, groups by series, or their members
Pairs: TypeAlias = Sequence[tuple[Name, Name]] | tuple[Name, Name]
Dates: TypeAlias = Names | slice | None
Weights: TypeAlias = Mapping | pd.Series | ArrayLike  # by name, or one for each series
DatedWeights: TypeAlias = Weights | pd.DataFrame
Means: TypeAlias = Literal["fitted", "none"] | Weights | None
Cluster: TypeAlias = DaskClient | str | None
Benchmark: TypeAlias = Name | DatedWeights | None
