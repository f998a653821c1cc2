"""A short pass of the rows in memory, for a stage that must see draws before it can decide."""

import numpy as np
from numpy.typing import NDArray

from tvchol.base.spread import Run
from tvchol.design.blocks import Block
from tvchol.design.settled import settled
from tvchol.engine.dispatch import as_tasks
from tvchol.panel.geometry import Geometry
from tvchol.panel.source import Source
from tvchol.stages.panel import write_panel
from tvchol.stages.rows import Sampling
from tvchol.store.create import design_files, lay_out
from tvchol.store.header import Header
from tvchol.store.location import Location
from tvchol.store.read import Stored
from tvchol.store.write import Nodes, Writer


def write_blocks(writer: Writer, blocks: list[Block], run: Run) -> Nodes:
    stored = writer.store().series
    every = (design_files(stored.header, settled(block, stored.model, run), stored.geometry) for block in blocks)
    return writer.write_all(file for files in every for file in files)


def short_pass(header: Header, blocks: list[Block], kept: NDArray) -> Stored:
    """Of a design, with the settings of the `header`."""
    writer, series = Writer(Location(), "", header.identity), blocks[0]
    write_panel(writer, header, Source.of(series.panel), series.exog, series.schedule, Geometry())
    writer.commit(write_blocks(writer, blocks, as_tasks(None)), stages=["panel", "design"])
    store = lay_out(writer, kept)
    Sampling(store, writer, ~store.done, redone=np.zeros(0, int), is_shown=False, client=None).complete()
    return writer.store().series
