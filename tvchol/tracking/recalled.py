"""A past date's forecast, in a form that outlives the filter that made it."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from tvchol.design.form import Form
from tvchol.design.substitution import Graph
from tvchol.predict.predictive import Predictive, mixture


class Outlook(NamedTuple):
    """The predicted means and covariances of one date, by ordering."""

    names: pd.Index
    means: list[NDArray]
    forms: list[Form]

    @classmethod
    def of(cls, names: pd.Index, parts: Sequence[Predictive]) -> "Outlook":
        return cls(names, [part.mean[0] for part in parts], [part.form for part in parts])

    def covariance(self, wanted: pd.Index) -> pd.DataFrame:
        """Of those of the wanted series that it has."""
        rows = np.flatnonzero(self.names.isin(wanted))
        parts = ((mean[rows], form.block(rows)[0]) for mean, form in zip(self.means, self.forms, strict=True))
        return pd.DataFrame(mixture(parts)[1], self.names[rows], self.names[rows])


class Recalled(NamedTuple):
    outlook: Outlook
    weights: pd.Series | None  # that were held on its date

    def packed(self) -> tuple[dict[str, Any], list[NDArray]]:
        """A note for JSON, and the arrays in their order."""
        (names, means, forms), weights = self
        note = {"orderings": len(forms), "names": names.tolist(), "is_held": weights is not None}
        arrays = [array for mean, form in zip(means, forms, strict=True) for array in (mean, *form.graph, *form[1:])]
        return note, arrays + ([] if weights is None else [weights.to_numpy()])

    @classmethod
    def unpacked(cls, note: dict[str, Any], arrays: Iterator[NDArray]) -> "Recalled":
        names, means, forms = pd.Index(note["names"]), [], []
        for _ in range(note["orderings"]):
            means.append(next(arrays))
            graph = Graph._make(next(arrays).astype(int) for _ in Graph._fields)
            forms.append(Form._make([graph, *(next(arrays) for _ in Form._fields[1:])]))
        return cls(Outlook(names, means, forms), pd.Series(next(arrays), names) if note["is_held"] else None)
