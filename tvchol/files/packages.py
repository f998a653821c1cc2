"""The files of statistical packages: Stata, MATLAB, R and Arrow. They are parsed, and nothing in them is run."""

import io
import re
from typing import Any

import numpy as np
import pandas as pd

from tvchol.base.limits import check_cells
from tvchol.errors import InputError, ignoring, listing
from tvchol.files import expansion
from tvchol.files.options import Options
from tvchol.files.words import is_time_name

_MATLAB_UNIX_EPOCH = 719_529  # in its day numbers


def _stata(content: bytes, _: Options) -> pd.DataFrame:
    return pd.read_stata(io.BytesIO(content))


def _parquet(content: bytes, _: Options) -> pd.DataFrame:
    """Out of an archive."""
    expansion.check_parquet(io.BytesIO(content))
    return pd.read_parquet(io.BytesIO(content))


def _feather(content: bytes, _: Options) -> pd.DataFrame:
    import pyarrow.feather

    expansion.check_arrow_buffers(content)
    expansion.check_arrow_table(table := pyarrow.feather.read_table(io.BytesIO(content)))
    return table.to_pandas()


def _one_table(tables: dict[str, Any], options: Options) -> Any:
    if not tables:
        raise InputError("It holds no table or matrix of numbers.")
    if options.field in tables:
        name = options.found.field = options.field
    elif len(tables) == 1:
        (name,) = tables
    else:
        raise InputError(f"It has the tables {listing(tables)}. Choose one of them with field= (--field).")
    options.notes.append(f"read the variable {name}")
    return tables[name]


def _matlab_dates(vector: np.ndarray) -> Any:
    if vector.dtype.kind in "iuf" and vector.min() > 6e5 and vector.max() < 8.1e5:
        return pd.to_datetime(vector.astype(float) - _MATLAB_UNIX_EPOCH, unit="D").round("s")
    return [str(int(value)) for value in vector] if vector.dtype.kind in "iuf" and vector.min() > 1e7 else list(vector)


def _matlab(content: bytes, options: Options) -> pd.DataFrame:
    from scipy.io import loadmat, whosmat

    if content.startswith(b"MATLAB 7.3"):
        raise InputError("It is a MATLAB 7.3 file. Save it again with save(..., '-v7'), or with writetable.")
    expansion.check_matlab(content)
    check_cells(max((int(np.prod(shape)) for _, shape, _ in whosmat(io.BytesIO(content))), default=0))
    loaded = loadmat(io.BytesIO(content), squeeze_me=True)
    arrays = {name: value for name, value in loaded.items() if type(value) is np.ndarray and not name.startswith("__")}
    times = [name for name, value in arrays.items() if value.ndim == 1 and is_time_name(name)]
    numeric = {name: value for name, value in arrays.items() if value.dtype.kind in "iuf" and name not in times}
    vectors = {name: value for name, value in numeric.items() if value.ndim == 1}
    tables = {name: value for name, value in numeric.items() if value.ndim == 2}
    if not tables and len({len(value) for value in vectors.values()}) != 1:
        raise InputError("It holds no matrix of numbers. A MATLAB table or timetable must be saved with writetable.")
    frame = pd.DataFrame(_one_table(tables, options) if tables else vectors)
    texts = [value for name, value in arrays.items() if value.dtype.kind in "OU" and name not in times]
    names = [value for value in texts if value.shape == (frame.shape[1],)]
    if tables and len(names) == 1:
        frame.columns = [str(name).strip() for name in names[0]]
    dates = [arrays[name] for name in times if len(arrays[name]) == len(frame)]
    return frame.set_axis(pd.Index(_matlab_dates(dates[0]))) if dates else frame


def _r_times(seconds: Any, zone: Any = None) -> pd.DatetimeIndex:
    times = pd.to_datetime(np.asarray(seconds, float), unit="s")
    zone = None if zone is None else str(np.ravel(zone)[0])
    return times if zone in (None, "", "UTC") else times.tz_localize("UTC").tz_convert(zone).tz_localize(None)


def _r_series(values: Any, attributes: Any) -> pd.DataFrame:
    """An xts or zoo object. xts counts its index in seconds."""
    index, names = attributes["index"], attributes.get("dimnames", [None, None])[1]
    if not isinstance(index, pd.DatetimeIndex) and "xts" in attributes["class"]:
        index = _r_times(index, attributes.get("tzone"))
    return pd.DataFrame(np.asarray(values).reshape(len(index), -1), index, None if names is None else list(names))


def _r(content: bytes, options: Options) -> pd.DataFrame:
    try:
        import rdata
    except ImportError:
        raise InputError("It is an R file. Install the extra (pip install '.[r]'), or use write.csv in R.") from None
    classes = dict(rdata.conversion.DEFAULT_CLASS_MAP) | {
        "Date": lambda days, _: _r_times(86_400 * np.asarray(days, float)),
        "POSIXct": lambda seconds, attributes: _r_times(seconds, attributes.get("tzone")),
        "xts": _r_series,
        "zoo": _r_series,
    }
    sequences = expansion.bounded_r_sequences(rdata.parser.DEFAULT_ALTREP_MAP)
    with ignoring("Missing constructor for R class|Unknown encoding|Tag not implemented"):  # the values are still read
        extension = ".rda" if content.startswith(b"RD") else ".rds"
        parsed = rdata.parser.parse_data(content, extension=extension, altrep_constructor_dict=sequences)
        found = rdata.conversion.convert(parsed, classes)
    objects = found if isinstance(found, dict) else {"": found}
    tables = {str(name): value for name, value in objects.items() if getattr(value, "ndim", 0) == 2}
    table = tables[""] if "" in tables else _one_table(tables, options)
    options.check_shape(1, table.shape[1])
    frame = pd.DataFrame(table.to_pandas() if hasattr(table, "to_pandas") else table).rename(columns=str)
    numbered = any(list(map(str, frame.index)) == [str(first + n) for n in range(len(frame))] for first in (0, 1))
    return frame.reset_index(drop=True) if numbered else frame


_READERS = {
    rb"<stata_dta>|[\x69-\x73][\x01\x02]\x01\x00": _stata,
    rb"PAR1": _parquet,
    rb"ARROW1|FEA1": _feather,
    rb"MATLAB \d\.\d MAT-file": _matlab,
    rb"(RDX[23]\n)?X\n\x00\x00\x00[\x02\x03]": _r,
}


def package_frame(content: bytes, options: Options) -> pd.DataFrame | None:
    """None if it is none of these."""
    return next((read(content, options) for magic, read in _READERS.items() if re.match(magic, content)), None)
