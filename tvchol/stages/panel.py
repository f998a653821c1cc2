"""The first stage: the data go into the store, by groups of series."""

from dataclasses import replace
from functools import partial

import pandas as pd
from numpy.typing import NDArray

from tvchol.panel.geometry import Geometry
from tvchol.panel.schedule import Schedule
from tvchol.panel.source import Source
from tvchol.store.create import observed_files, panel_file
from tvchol.store.header import Header
from tvchol.store.replace import begin
from tvchol.store.write import Writer


def _write_group(writer: Writer, shape: tuple[int, int], number: int, values: NDArray) -> None:
    writer.write_all([panel_file(writer.identity, shape, number, values)])


def write_values(writer: Writer, source: Source) -> str:
    """Returns their fingerprint. Lazy ones are written by the tasks that compute them."""
    if source.is_lazy and writer.location.memory is None:
        return source.fingerprint(partial(_write_group, writer, source.shape))
    source = source.loaded()
    writer.write_all(panel_file(writer.identity, source.shape, *group) for group in source.groups())
    return source.fingerprint()


def write_panel(
    writer: Writer, header: Header, source: Source, exog: pd.DataFrame, schedule: Schedule, geometry: Geometry
) -> None:
    header = replace(header, identity=writer.identity)
    begin(writer, header.attributes())
    fingerprint = write_values(writer, source)
    nodes = writer.write_all(observed_files(header, source.names, exog, schedule, geometry))
    writer.commit(nodes, fingerprint=fingerprint, stages=["panel"])
