"""The files that a path stands for, and the series that each is a part of."""

import glob
import re
from collections import Counter, defaultdict
from pathlib import Path
from typing import Any

import pandas as pd

from tvchol.errors import InputError

_SUFFIX = re.compile(
    r"(?i)\.([ct]sv|txt|dat|xls[xmb]?|ods|(\w+\.)?parquet|pq|feather|arrow|dta|mat|rds|rdata|rda|nc4?|zarr)"
    r"(\.(gz|bz2|xz|zip))?$"
)
_NOT_DATA = re.compile(r"(?i)[.~_]|readme|licen[cs]e")
_NUMBERED = re.compile(r"(?i)(part|chunk|data)([-_.]?\d[-\w.]*)?|[0-9a-f]{32}-\d+|\d+_\d+|0{4}\d+")
_PERIOD = re.compile(r"(?i)(?<!\d)(1[89]|2[01])\d\d([-_./]?(\d\d?|[qh]\d)){0,2}(?!\d)")


def is_zarr(folder: Path) -> bool:
    return any((folder / name).exists() for name in ("zarr.json", ".zgroup"))


def as_path(path: Any, storage_options: Any = None) -> Path:
    if "://" not in str(path):
        return Path(path).expanduser()
    from upath import UPath

    return UPath(path, **storage_options or {})  # type: ignore[return-value]


def _within(folder: Path) -> list[Path]:
    """Its own files of data, or if it has none, those of its folders."""
    entries = sorted((entry for entry in folder.iterdir() if not _NOT_DATA.match(entry.name)), key=str)
    files = [entry for entry in entries if _SUFFIX.search(entry.name) and (entry.is_file() or is_zarr(entry))]
    return files or [file for entry in entries if entry.is_dir() for file in _within(entry)]


def several_files(path: Any, storage_options: Any = None) -> list[Path] | None:
    """The files that a list, a folder or a pattern stands for; None for one file."""
    if isinstance(path, list | tuple):
        if not path:
            raise InputError("The list of files is empty.")
        return [file for one in path for file in several_files(one, storage_options) or [as_path(one, storage_options)]]
    place: Any = as_path(path, storage_options)
    if str(place).startswith(("http:", "https:")):
        return None
    if place.is_dir() and not is_zarr(place):
        if not (files := _within(place)):
            raise InputError(f"The folder {place} holds no files of data, such as .csv, and is not a Zarr group.")
        return files
    if not place.exists() and re.search(r"[*?\[]", str(place)):
        found = place.fs.glob(place.path) if hasattr(place, "fs") else glob.glob(str(place), recursive=True)
        if not found:
            raise InputError(f"No file matches {place}.")
        prefix = f"{place.protocol}://" if hasattr(place, "fs") else ""
        return [as_path(prefix + name, storage_options) for name in sorted(found)]
    return None


def stem(file: Path) -> str:
    return _SUFFIX.sub("", file.name)


def is_numbered_part(file: Path) -> bool:
    return bool(_NUMBERED.fullmatch(stem(file)))


def _without_period(text: str) -> str:
    return _PERIOD.sub("", text).strip("-_. ")


def series_names(files: list[Path], frames: list[pd.DataFrame]) -> list[str]:
    """Of files that hold one series each. Files that differ only by a period, as their dates do, share a name."""
    kin, names = defaultdict[str, list[int]](list), list(map(stem, files))
    for at, file in enumerate(files):
        folders = [part.partition("=")[2] for part in file.parts[-4:-1]] + list(file.parts[-2:-1])
        own = "" if is_numbered_part(file) else _without_period(stem(file))
        kin[next(filter(None, [own, *map(_without_period, folders)]), str(frames[at].columns[0]))].append(at)
    counts = Counter(names)
    for name, members in kin.items():
        dates = [date for at in members for date in frames[at].index]
        is_split = len(members) > 1 and len(set(dates)) > 0.6 * len(dates)
        for at in members:
            is_nameless = is_numbered_part(files[at]) or counts[names[at]] > len(members)
            names[at] = name if is_split or (is_nameless and len(members) == 1) else names[at]
    return names
