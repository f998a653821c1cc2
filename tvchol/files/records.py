"""JSON and ARFF, as a grid of cells."""

import csv
import json
import re
from typing import Any

from tvchol.base.limits import check_cells
from tvchol.errors import InputError
from tvchol.files.cells import is_number, tidy
from tvchol.files.dates import is_date
from tvchol.files.text import Grid
from tvchol.files.words import is_time_name

_ATTRIBUTE = re.compile(r"""^\s*@attribute\s+(?:'([^']*)'|"([^"]*)"|(\S+))""", re.IGNORECASE | re.MULTILINE)
_HEADER_KEYS = ("columns", "column_names", "fields", "header")


def _flat(record: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in record.items():
        found |= _flat(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
    return found


def _from_records(records: list[dict[str, Any]]) -> list[list[Any]]:
    flat = list(map(_flat, records))
    names = list(dict.fromkeys(name for record in flat for name in record))
    check_cells(len(names) * len(flat))
    return [names, *([record.get(name) for name in names] for record in flat)]


def _are_labels(keys: Any) -> bool:
    return all(is_date(key) or key.lstrip("-").isdecimal() for key in keys)


def _labelled(labels: list[Any], rows: list[list[Any]]) -> list[list[Any]]:
    """Put labels before the rows, unless they only count them."""
    if list(map(str, labels)) == list(map(str, range(len(labels)))):
        return rows
    return [["date", *rows[0]], *([label, *row] for label, row in zip(labels, rows[1:], strict=True))]


def _nested(parts: list[Any], keys: list[str]) -> list[list[Any]]:
    """In long format, if each part is one series with its own points. Its key names it, or else one of its texts."""
    if (
        len(parts) < 2
        or not all(isinstance(part, dict | list) for part in parts)
        or max(len(_rows(part)) for part in parts[:20]) < 3
    ):
        return []
    flat = [_flat(part) if isinstance(part, dict) else {} for part in parts]
    texts = [
        key for key in flat[0] if len({each[key] for each in flat if isinstance(each.get(key), str)}) == len(parts)
    ]
    key = min(texts, key=lambda key: (not re.search("(?i)name|label|title", key), key.count(".")), default=None)
    tables = [
        [["date", "value"]] * (not isinstance(rows[0][-1], str) or is_number(rows[0][-1])) + rows
        if rows and rows[0]
        else []
        for rows in map(_rows, parts)
    ]
    header, first = [*max(tables, key=len), list[Any](), list[Any]()][:2]
    is_time = (
        is_time_name(name) or (isinstance(cell, str) and is_date(cell) and not is_number(cell))
        for name, cell in zip(header, first, strict=False)
    )
    empty = [
        header,
        [cell if stays else None for cell, stays in zip(first, is_time, strict=False)],
    ]  # of a member without points
    tables = [table if len(table) > 2 or table[:1] == [header] else empty for table in tables]
    are_members = key or sum(table is not empty for table in tables) > 1  # and no table beside its metadata
    if not ((keys or key) and are_members) or any(table[0] != header for table in tables) or len(header) != len(first):
        return []
    names = keys or [record[key or ""] for record in flat]
    return [
        ["series", *header],
        *([name, *row] for name, table in zip(names, tables, strict=True) for row in table[1:]),
    ]


def _rows(value: Any) -> list[list[Any]]:
    """The table that this value is, or else the largest within it."""
    parts = list(value.values()) if isinstance(value, dict) else value if isinstance(value, list) else []
    kinds = set(map(type, parts))
    if isinstance(value, list) and len(parts) > 1 and kinds == {dict}:
        return _nested(parts, []) or _from_records(parts)
    if isinstance(value, list) and kinds == {list} and not any(isinstance(c, dict | list) for c in parts[0]):
        return parts
    if isinstance(value, dict) and parts:
        names = next((value[key] for key in _HEADER_KEYS if isinstance(value.get(key), list)), None)
        if names and isinstance(body := value.get("data"), list) and all(isinstance(row, list) for row in body):
            return _labelled(value["index"], [names, *body]) if "index" in value else [names, *body]
        if _are_labels(value) and list not in kinds:
            return _labelled(list(value), _from_records([p if isinstance(p, dict) else {"value": p} for p in parts]))
        if kinds == {dict} and all(part and _are_labels(part) for part in parts):
            labels = list(dict.fromkeys(label for part in parts for label in part))
            check_cells(len(labels) * len(parts))
            return _labelled(labels, _from_records([{n: part.get(k) for n, part in value.items()} for k in labels]))
        if nested := _nested(parts, list(value)):
            return nested
        if (
            kinds == {list}
            and len(set(map(len, parts))) == 1
            and not any(p and isinstance(p[0], list | dict) for p in parts)
        ):
            return [list(value), *map(list, zip(*parts, strict=True))]
    return max(map(_rows, parts), key=len, default=[])


def _json(text: str) -> list[list[Any]]:
    try:
        return _rows(json.loads(text))
    except json.JSONDecodeError as error:
        if error.msg != "Extra data":
            raise InputError(f"It is not valid JSON: {error}.") from None
    records = []
    for number, line in enumerate(text.splitlines(), 1):
        try:
            records += [json.loads(line)] if line.strip() else []
        except json.JSONDecodeError as error:
            raise InputError(f"Line {number} is not valid JSON: {error.msg}.") from None
    return _rows(records)


def _arff(names: list[str], data: str) -> list[list[Any]]:
    lines = [line.strip() for line in data.splitlines() if line.strip() and not line.lstrip().startswith("%")]
    if any(line.startswith("{") for line in lines):
        raise InputError("It is a sparse ARFF file. Export it as CSV.")
    quote = "'" if "'" in data else '"'
    return [names, *csv.reader(lines, quotechar=quote, skipinitialspace=True)]


def record_grid(text: str) -> Grid | None:
    """None if the text is neither. A line's number is that of its record, after one for the names."""
    is_json = re.match(r'\s*(\{\s*["}]|\[\s*[\[{\]])', text)
    data = re.match(r"(\s*%.*\n)*\s*@relation", text, re.IGNORECASE) and re.search(r"(?im)^[ \t]*@data[ \t\r]*$", text)
    if not is_json and not data:
        return None
    check_cells(max(text.count(","), text.count("\n")) // 2)
    if data:
        rows = _arff(["".join(name) for name in _ATTRIBUTE.findall(text[: data.start()])], text[data.end() :])
    elif not (rows := _json(text)):
        raise InputError("It is JSON, but holds no list of records and no table.")
    cells = [[tidy(str(cell) if isinstance(cell, dict | list) else cell) for cell in row] for row in rows]
    return Grid(cells, list(range(1, len(rows) + 1)), None)
