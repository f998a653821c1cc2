"""One name for each column, from one header row or several."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import zip_longest

import pandas as pd

from tvchol.files.cells import is_number
from tvchol.files.dates import is_date
from tvchol.files.fields import are_fields, asked_for, pick_field
from tvchol.files.options import Options
from tvchol.files.words import are_units, is_time_name

NAME_LABEL = re.compile(r"(\b|_)(id|identifier|name|code|ticker|symbol|mnemonic|title|series)s?\b", re.IGNORECASE)


def _unwrapped(levels: list[list[str]]) -> list[str | None]:
    """Names that run over several lines: the last line where it tells a column apart, and else all of them."""
    counts = Counter(levels[-1])
    return [
        words[-1] if words[-1] and counts[words[-1]] == 1 else " ".join(filter(None, words))
        for words in zip(*levels, strict=True)
    ]


def is_about_names(label: str) -> bool:
    return not label or is_time_name(label) or bool(NAME_LABEL.search(label))


def header_names(levels: list[list[str]], options: Options, labels: Sequence[str] = ()) -> list[str | None]:
    """One name for each column from several header rows; None for a column of another field.

    `labels` are what the rows call themselves above the dates, such as Source or Ticker.
    """
    given, remarks = len(levels), [levels[at] for at, label in enumerate(labels) if not is_about_names(label)]
    units = [level for level, label in zip_longest(levels, labels, fillvalue="") if are_units([label, *level])]
    named = [level for level in levels if not all(is_number(cell) or is_date(cell) or cell == "" for cell in level)]
    levels = [level for level in named if level not in units] or named or levels[:1]
    if len(levels) < given:
        options.notes.append(f"skipped {given - len(levels)} of the {given} header rows, for holding no names")
    if len(levels) == 1:
        return list(levels[0])
    spread = [pd.Series(level).replace("", None).ffill().fillna("").tolist() for level in levels]
    varied = [level for level in spread if len(set(level)) > 1] or spread[:1]
    unique = [level for level in varied if len(set(level)) == len(level) and (all(level) or level is spread[-1])]
    if unique:
        constant = [level[0] for level in spread if len(set(level)) == 1 and level[0]]
        options.found.asset = constant[0] if constant and are_fields(unique[0]) else None
        return list(min(unique, key=lambda level: (any(len(name) > 30 for name in level), level in remarks)))
    for level in varied:
        fields = list(dict.fromkeys(level))
        if len(varied) > 1 and (chosen := asked_for(fields, options)) is not None:
            names = list(map(" ".join, zip(*(other for other in varied if other is not level), strict=True)))
            if 4 * len({name for name, label in zip(names, level, strict=True) if label == chosen}) < 3 * len(
                set(names)
            ):
                return _unwrapped(levels)  # most series would lack the field, so it is only a word
            pick_field(fields, options)
            return [name if label == chosen else None for name, label in zip(names, level, strict=True)]
    if len({*zip(*varied, strict=True)}) < len(varied[0]):
        return list(varied[0])  # true duplicates, which are reported by name
    return [" ".join(parts).strip() for parts in zip(*varied, strict=True)]
