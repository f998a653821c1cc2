"""From flags, and the files that they name, to arguments."""

from argparse import Namespace
from contextlib import suppress
from dataclasses import fields
from pathlib import Path
from typing import Any

import pandas as pd

import tvchol
from tvchol.cli.parser import READING
from tvchol.engine.progress import say
from tvchol.errors import InputError
from tvchol.objects.fitted import Fit
from tvchol.panel.following import side_table
from tvchol.panel.memory import Reading
from tvchol.panel.weights import listed_weights
from tvchol.results.export import written_whole

PAGES = (".html", ".htm")


def given(options: Namespace, names: Any) -> dict[str, Any]:
    return {name: getattr(options, name) for name in names if hasattr(options, name)}


def opened(options: Namespace) -> Fit:
    return tvchol.open(options.store, storage_options=dict(options.storage_option))


def model_of(options: Namespace) -> tvchol.Model:
    changes = given(options, (setting.name for setting in fields(tvchol.Model)))
    if options.paper:
        return tvchol.Model.paper(example=int(options.paper) if options.paper.isdigit() else options.paper, **changes)
    return tvchol.Model(**changes)


def files_of(options: Namespace) -> Any:
    return options.file[0] if len(options.file) == 1 else options.file


def reading_of(options: Namespace) -> dict[str, Any]:
    access = {"storage_options": dict(getattr(options, "storage_option", ())) or None}
    return {name: value for name, value in (given(options, READING) | access).items() if value is not None}


def _side_table(path: Any, options: Namespace, known: Reading | None = None) -> Any:
    """Outside regressors or weights, as they stand in their file."""
    if not isinstance(path, str | Path):
        return path
    table, said = side_table(path, known or Reading(), reading_of(options))
    say(said)
    return table


def _covariates(path: Any, options: Namespace, known: Reading | None) -> Any:
    """A CSV file may have categories, which a table of series cannot."""
    if path is not None and Path(path).suffix.lower() == ".csv":
        with suppress(OSError, ValueError):
            if len((table := pd.read_csv(path)).iloc[:, 1:].select_dtypes(exclude=["number", "bool"]).columns):
                times = table.iloc[:, 0]
                return table.iloc[:, 1:].set_index(
                    times if times.dtype.kind in "iuf" else pd.to_datetime(times, format="ISO8601")
                )
    return _side_table(path, options, known)


def known_of(options: Namespace, known: Reading | None = None) -> dict[str, Any]:
    found = {
        "exog": _side_table(options.exog, options, known),
        "covariates": _covariates(options.covariates, options, known),
    }
    return found | given(options, ["breaks"])


def weights_of(given: Any, options: Namespace, known: Reading | None = None) -> Any:
    listed = listed_weights(given) if isinstance(given, Path) else None
    return listed or _side_table(given, options, known)


def drift_of(options: Namespace) -> Any:
    if not isinstance(options.drift, Path):
        return options.drift
    if not (listed := listed_weights(options.drift)):
        raise InputError(f"--drift takes fitted, none, A=M,B=M or a file of name,mean lines, not {options.drift}.")
    return listed


def write_page(page: str, path: Path) -> None:
    with written_whole(path) as draft:
        draft.write_text(page, encoding="utf-8")
