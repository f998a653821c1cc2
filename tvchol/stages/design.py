"""The second stage: choose the model, and store all that is settled before sampling."""

from collections.abc import Callable
from functools import partial
from typing import Any

from tvchol.design.jumps import warn_of_jumps
from tvchol.engine.dispatch import as_tasks
from tvchol.errors import overhearing
from tvchol.panel.source import check_values
from tvchol.stages.choice import chosen_model
from tvchol.stages.placing import beside_the_data
from tvchol.stages.request import Request
from tvchol.stages.trial import write_blocks
from tvchol.store.write import Nodes, Writer


def _design(is_checked: bool, tell: Callable[[str], None], writer: Writer, client: Any) -> Nodes:
    stored = writer.store().series
    if not is_checked:
        check_values(stored.panel)
    blocks = chosen_model(stored, as_tasks(client), tell).blocks()
    warn_of_jumps(blocks[0].inputs.jumps, stored.panel)
    return write_blocks(writer, blocks, as_tasks(client))


def write_design(request: Request, writer: Writer, client: Any) -> None:
    with overhearing() as said:
        nodes = beside_the_data(partial(_design, not request.source.is_lazy, request.options.tell), writer, client)
    writer.commit(nodes, stages=["panel", "design"], warnings=said)
