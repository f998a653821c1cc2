"""The second stage: choose the model, and store all that is settled before sampling."""

from functools import partial
from typing import Any

from tvchol.base.spread import Run
from tvchol.design.basis import make_basis
from tvchol.design.blocks import Block
from tvchol.design.jumps import warn_of_jumps
from tvchol.design.pilots import Pilot, choose_pilot
from tvchol.design.settled import settled
from tvchol.design.tiles.shared import takes_tiles
from tvchol.engine.dispatch import as_tasks, one_blas_thread
from tvchol.errors import overhearing
from tvchol.panel.source import check_values
from tvchol.stages.placing import beside_the_data
from tvchol.stages.wide_design import wide_design
from tvchol.store.create import design_files
from tvchol.store.read import Stored
from tvchol.store.write import Nodes, Writer


def chosen_model(stored: Stored, run: Run) -> Pilot:
    """Of a store that has its panel."""
    header, data = stored.header, (stored.panel, stored.exog, stored.schedule)
    order, orderings = None if header.order is None else stored.order, header.settings.orderings
    geometry, takes_all = stored.geometry, len(stored.names) <= (header.model.max_regressors or len(stored.names)) + 1
    field = geometry.is_field, None if takes_all else geometry.points(stored.names)
    return choose_pilot(make_basis(*data, header.model, order, orderings, header.seed, run, *field))


def _write_blocks(writer: Writer, stored: Stored, blocks: list[Block], run: Run) -> Nodes:
    every = (design_files(stored.header, settled(block, stored.model, run), stored.geometry) for block in blocks)
    return writer.write_all(file for files in every for file in files)


def _design(is_checked: bool, writer: Writer, client: Any) -> tuple[Nodes, dict[str, Any]]:
    stored = writer.store().series
    if not is_checked:
        check_values(stored.panel)
    blocks = (pilot := chosen_model(stored, as_tasks(client))).blocks()
    warn_of_jumps(blocks[0].inputs.jumps, stored.panel)
    chosen = {"cycles": list(pilot.basis.model.periods), "forecast_lags": pilot.basis.forecast_lags}
    return _write_blocks(writer, stored, blocks, as_tasks(client)), chosen


def write_design(writer: Writer, client: Any, is_checked: bool) -> None:
    """`is_checked` says whether the panel's values are."""
    stored = writer.store().series
    with overhearing() as said:
        if takes_tiles(stored.header.model, stored.sizes["time"], stored.sizes["row"]):
            with one_blas_thread():  # no worker can reach a store in memory
                nodes, chosen = wide_design(
                    writer, stored, as_tasks(client if writer.location.memory is None else None)
                )
        else:
            nodes, chosen = beside_the_data(partial(_design, is_checked), writer, client)
    writer.commit(nodes, stages=["panel", "design"], warnings=said, chosen=chosen)
