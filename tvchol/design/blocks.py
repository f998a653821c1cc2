"""A fit's rows come in blocks. Each block's scores are the data of the next, and each stage loops over them."""

from dataclasses import replace
from typing import NamedTuple

import pandas as pd

from tvchol.design.dated import Dated
from tvchol.design.design import Design
from tvchol.model import Model
from tvchol.panel.schedule import Schedule

SERIES, FACTORS = BLOCKS = "series", "factors"


class Block(NamedTuple):
    """Ready to be sampled."""

    name: str
    panel: pd.DataFrame
    exog: pd.DataFrame
    schedule: Schedule
    design: Design
    inputs: Dated


def model_of(block: str, model: Model) -> Model:
    """The factors are uncorrelated on average, and have unit variance."""
    plain = replace(
        model,
        factors=0,
        lags=0 if model.lag_count else model.lags,
        standardize=False,
        composites=0,
        max_regressors=None,
    )
    return model if block == SERIES else plain


def seed_of(block: str, seed: int) -> int:
    """So that no two blocks share a stream."""
    return seed + 2**64 * BLOCKS.index(block)


def prefix_of(block: str, separator: str) -> str:
    """Of its names in a store or a saved tracker."""
    return "" if block == SERIES else block + separator
