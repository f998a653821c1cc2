"""Several tables, each with dates of its own, as one frame."""

import glob
import re
from collections import Counter
from pathlib import Path
from typing import Any

import pandas as pd

from tvchol.base.limits import check_cells
from tvchol.errors import InputError, listing

_SUFFIX = re.compile(
    r"\.([ct]sv|txt|dat|xls[xmb]?|ods|parquet|feather|arrow|dta|mat|rds|rdata|rda|nc)(\.(gz|bz2|xz|zip))?$",
    re.IGNORECASE,
)
_NOT_DATA = re.compile(r"[.~]|readme|licen[cs]e", re.IGNORECASE)


def is_zarr(folder: Path) -> bool:
    return any((folder / name).exists() for name in ("zarr.json", ".zgroup"))


def several_files(path: Any) -> list[Path] | None:
    """The files that a list, a folder or a pattern stands for; None for one file."""
    if isinstance(path, list | tuple):
        if not path:
            raise InputError("The list of files is empty.")
        return [file for entry in path for file in several_files(entry) or [Path(entry).expanduser()]]
    place = Path(path).expanduser()
    if place.is_dir() and not is_zarr(place):
        files = sorted(file for file in place.iterdir() if _SUFFIX.search(file.name) and not _NOT_DATA.match(file.name))
        if not files:
            raise InputError(f"The folder {place} holds no files of data, such as .csv, and is not a Zarr group.")
        return files
    if not place.exists() and re.search(r"[*?\[]", str(place)):
        if not (files := sorted(map(Path, glob.glob(str(place), recursive=True)))):
            raise InputError(f"No file matches {place}.")
        return files
    return None


def stem(file: Path) -> str:
    return _SUFFIX.sub("", file.name)


def joined(frames: list[pd.DataFrame], sources: list[str]) -> pd.DataFrame:
    """On the union of their dates, so that no value leaves its own."""
    for frame, source in zip(frames, sources, strict=True):
        if frame.index.equals(pd.RangeIndex(len(frame))):
            raise InputError(f"{source} has no dates, so it cannot be lined up with the others.")
    kinds = {
        (frame.index.dtype.kind == "M", getattr(frame.index, "tz", None) is None): at for at, frame in enumerate(frames)
    }
    if len(kinds) > 1:
        shown = " and ".join(f"{sources[at]} ({frames[at].index.dtype})" for at in kinds.values())
        raise InputError(f"The dates of {shown} are of different kinds, so they cannot be lined up.")
    name, count = Counter(name for frame in frames for name in frame.columns).most_common(1)[0]
    if count > 1:
        holders = listing(source for frame, source in zip(frames, sources, strict=True) if name in frame.columns)
        raise InputError(
            f"The series {name} is in each of {holders}. Rename one, or choose a column with field= (--field)."
        )
    dates = frames[0].index.append([frame.index for frame in frames[1:]]).unique().sort_values()
    check_cells(len(dates) * sum(frame.shape[1] for frame in frames))
    return pd.concat([frame.reindex(dates) for frame in frames], axis=1)
