"""The last stage: search the residuals for what the model misses, and store what is found."""

from typing import Any

from tvchol.design.strangers import strangers_problem
from tvchol.results import findings
from tvchol.results.residuals import searched
from tvchol.stages.placing import beside_the_data
from tvchol.store.write import Writer


def _check(writer: Writer, client: Any) -> tuple[list[Any], str | None]:
    stored = writer.store().series
    found = findings.as_positions(searched(stored, client), stored.times, stored.names)
    return found, strangers_problem(stored.strangers, stored.names)


def write_check(writer: Writer, client: Any) -> str | None:
    """Returns a note for the user, if there is one."""
    found, note = beside_the_data(_check, writer, client)
    writer.commit(stages=["panel", "design", "layout", "check"], findings=found)
    return note
