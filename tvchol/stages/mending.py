"""Writing again what a copy of a store has lost, other than its rows."""

import json
from collections.abc import Iterable
from itertools import chain

from tvchol.errors import TvcholError
from tvchol.stages.panel import write_values
from tvchol.stages.request import Request
from tvchol.store.checked import DamageError
from tvchol.store.create import group_files, observed_files, result_label_files
from tvchol.store.header import ROOT, nodes_of
from tvchol.store.read import Store
from tvchol.store.variables import PANEL
from tvchol.store.verify import own_metadata
from tvchol.store.write import Writer


def check_encoding(store: Store) -> None:
    results = [cut for cut in store.cuts.values() if cut.is_result]
    if not (store.fit_mark and all(cut.plain and cut.sharded for cut in results)):
        raise TvcholError(f"{store.location} was rewritten in another encoding, so it can be read but not resumed.")


def mend(request: Request, writer: Writer, store: Store, lost: tuple[str, ...]) -> None:
    """Metadata come from the root, and data from the call. A design is never computed twice, so it cannot be."""
    nodes, left = nodes_of(store.root), set(lost)

    def write(files: Iterable[tuple[str, bytes]]) -> None:
        found = {key: content for key, content in files if key in left}
        writer.write(found)
        left.difference_update(found)

    write((f"{path}/{ROOT}", json.dumps(own_metadata(node)).encode()) for path, node in nodes.items())
    if values := {key for key in left if key.startswith(f"{PANEL}/")}:
        write_values(writer, request.source)
        left -= values
    write(observed_files(store.header, request.source.names, request.exog, request.schedule, request.geometry))
    for block in store.blocks if left else ():
        cuts = [
            cut for cut in store.cuts.values() if cut.path.rpartition("/")[0].rpartition("/")[0] == block.prefix[:-1]
        ]
        constants = (cut for cut in cuts if not cut.is_result and len(cut.dims) > 1 and not cut.path.startswith("grid"))
        results = result_label_files(block, [cut for cut in cuts if cut.is_result], request.kept(store.series))
        write(chain(group_files(constants, block.labels(), store.identity), results))
    if left:
        raise DamageError(f"{store.location} has lost {min(left)}. Fit it again, with overwrite=True (--overwrite).")
