"""Long format: a line for each date and series."""

import re
import unicodedata
from collections import Counter
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from tvchol.base.limits import check_cells
from tvchol.errors import InputError, listing
from tvchol.files.blocks import Line, TextBlock
from tvchol.files.cells import as_text, is_missing, is_number
from tvchol.files.fields import field_values
from tvchol.files.options import Options
from tvchol.files.values import Column, numbers, unique_times
from tvchol.files.words import plain

_IDENTIFIERS = ("permno", "lpermno", "secid", "securityid", "permid", "figi", "gvkey", "isin", "sedol")  # surest first
_CODE = re.compile(r"\w*(id|code)|ticker|symbol|cusip")
_MOST_PLACES = 4  # columns of numbers that together name a series, as latitude and longitude do
_REMARK = re.compile(r"flag|status|note|remark|comment", re.IGNORECASE)


def _check_spellings(names: list[str], times: pd.Index, body: list[Line]) -> None:
    """Names that differ only in case or punctuation, and share no date, are one series spelt two ways."""
    seen: dict[str, str] = {}
    for name in dict.fromkeys(names):
        twin = seen.setdefault(re.sub(r"\W", "", unicodedata.normalize("NFKC", name)).casefold(), name)
        if twin != name and times[np.isin(names, [name, twin])].is_unique:
            first, second = (f"{spelling} (line {body[names.index(spelling)].number})" for spelling in (twin, name))
            raise InputError(f"{first} and {second} look like one series. Spell it one way.")


def long_frame(
    key: list[Column], columns: list[Column], block: TextBlock, times: pd.Index, delimiter: str | None, options: Options
) -> pd.DataFrame:
    names = [" ".join(map(as_text, parts)) for parts in zip(*(column.cells for column in key), strict=True)]
    keys = pd.MultiIndex.from_arrays([times := unique_times(times, names, block.body, options), names])
    check_cells(times.nunique() * len(set(names)))
    _check_spellings(names, times, block.body)
    fields = {
        column.name: column
        for column in columns
        if column not in key
        and plain(column.name) not in _IDENTIFIERS
        and not column.is_text
        and not all(map(is_missing, column.cells))
    }
    if not fields:
        raise InputError("It is in long format, but has no column of numbers.")
    options.notes.append(f"long format, with the series named by {listing(column.name for column in key)}")

    if len(key) > 1 and all(is_number(cell) for column in key for cell in set(column.cells)):
        places = pd.DataFrame(
            numbers(key, columns, block.body, None, delimiter, options), names, [each.name for each in key]
        )
        options.found.places = places[~places.index.duplicated()]

    def read(name: str) -> pd.DataFrame:
        field_options = options if name == options.found.field else replace(options, notes=[])
        values = numbers([fields[name]], [], block.body, times, delimiter, field_options)
        return pd.Series(values[:, 0], keys).unstack()[list(dict.fromkeys(names))]

    longest = Counter(names).most_common(1)[0][0]
    rows, sample = [at for at, name in enumerate(names) if name == longest], {}
    for name, column in fields.items():
        with suppress(InputError):  # a fault in a field that is not read does not matter
            part, body = Column(name, [column.cells[at] for at in rows]), [block.body[at] for at in rows]
            sample[name] = numbers([part], [], body, None, delimiter, replace(options, notes=[]))[:, 0]
    return field_values(list(fields), read, pd.DataFrame(sample, times[rows]), options)


def _tells_apart(key: list[Column], times: pd.Index) -> bool:
    return bool(key) and len({*zip(times, *(column.cells for column in key), strict=True)}) == len(times)


def series_key(columns: list[Column], times: pd.Index, notes: list[str]) -> list[Column]:
    """The columns that tell apart the lines of one date, if dates repeat as they do in long format."""
    if times.nunique() > 0.9 * len(times):
        return []
    varied = [column for column in columns if len(set(column.cells)) > 1]
    text = [column for column in varied if column.is_text and not column.holds_dates]
    named = [column for column in text if not _REMARK.search(column.name)]
    codes = [column for column in columns[:1] if len(columns) > 1 and 1 < len(set(column.cells)) <= len(times) / 2]
    codes += [column for column in varied if _CODE.fullmatch(plain(column.name))]
    lasting = [
        column for name in _IDENTIFIERS for column in varied if plain(column.name) == name and "" not in column.cells
    ]
    places = [each for each in varied[:-1] if each not in text and len(set(each.cells)) <= len(times) / 2][
        :_MOST_PLACES
    ]
    keys = [*([column] for column in named + lasting), named, text, *([column] for column in codes)]
    keys += [[*named, *places[:count]] for count in range(1, len(places) + 1)]
    key = next((key for key in keys if _tells_apart(key, times)), text[:1])
    # A ticker can change, or pass to another firm.
    identifier = next((column for column in lasting if _tells_apart([column], times)), None)
    if identifier is not None and key != [identifier]:
        labels = list(zip(*(column.cells for column in key), strict=True))
        if not len(set(labels)) == len(set(identifier.cells)) == len({*zip(labels, identifier.cells, strict=True)}):
            notes.append(f"{listing(column.name for column in key)} does not follow {identifier.name} one to one")
            return [identifier]
    return key


def pivoted(table: pd.DataFrame, options: Options) -> pd.DataFrame | None:
    """Of typed columns, without a look at each cell. None unless a date and a name tell each line."""
    dated, fields = (list(table.select_dtypes(kinds)) for kinds in (["datetime", "datetimetz"], "number"))
    key = list(table.columns.drop([*dated, *fields]))
    if (
        len(dated) != 1
        or len(key) != 1
        or options.states_dates
        or options.timezone
        or set(map(plain, fields)) & set(_IDENTIFIERS)
    ):
        return None
    if not fields or not (table := table.set_index([*dated, *key])).index.is_unique:
        return None
    check_cells(len(table.index.levels[0]) * len(table.index.levels[1]))
    options.notes.append(f"long format, with the series named by {key[0]}")
    sample = table.xs(table.index[0][1], level=1)
    return field_values(fields, lambda name: table[name].unstack().rename(columns=str), sample, options)
