"""All that follows from a block's design, which its rows and its results would otherwise compute again."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tvchol.base.spread import Run, in_groups
from tvchol.design.blocks import Block, model_of
from tvchol.design.dated import score_noise
from tvchol.design.paths import path_weights
from tvchol.design.strangers import strangers
from tvchol.model import Model
from tvchol.terms.drivers import Driving, fitted_driving


class Settled(NamedTuple):
    block: Block
    driving: list[Driving]  # by ordering
    score_noise: NDArray
    path_weights: list[NDArray]  # by task
    strangers: NDArray | None


def innovations(block: Block) -> NDArray:
    """(T, N) the series less the pilot's mean, where the rows used them."""
    centres = block.design.fitted_centres(block.inputs.known.values)
    return block.panel.to_numpy() - centres - block.inputs.lagged.mean + 0 * block.inputs.values


def strangers_of(block: Block) -> NDArray | None:
    return strangers(block.design, innovations(block)) if np.isnan(block.panel.to_numpy()).any() else None


def settled(block: Block, model: Model, run: Run) -> Settled:
    """`model` is the whole fit's."""
    design, model = block.design, model_of(block.name, model)
    return Settled(
        block=block,
        driving=[fitted_driving(block.inputs, design, at, model) for at in range(len(design.slots.position))],
        score_noise=score_noise(design, block.inputs, run),
        path_weights=in_groups(run, path_weights, (design, model), list(design.tasks())),
        strangers=strangers_of(block),
    )
