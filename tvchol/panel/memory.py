"""How a panel was made from its file, so that new files can be read alike. It travels in the frame's `attrs`.

pandas copies `attrs` through arithmetic and resampling, after which the memory would be a lie. So it travels with
a byte for each value on some dates, and counts only for a frame that is still the one read, or a part of it.
"""

import json
import shlex
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from tvchol.base.labels import even_grid

_ATTRIBUTE, _LAZY = "tvchol", "tvchol_lazy"
_PROBE_BYTES, _PROBED_DATES = 32_768, (24, 256)
_LEAST_KEPT = 0.6  # of the dates within its span, as after `dropna`; every second date is another frequency
Levels = dict[str, float]


@dataclass(frozen=True)
class Reading:
    prices: bool = False
    differences: bool = False
    common_dates: bool = False
    field_name: str | None = None
    last_date: str | None = None
    last_levels: Levels = field(default_factory=dict)  # from which the next change is taken
    nearby: dict[str, Levels] = field(default_factory=dict)  # by date: before a holiday, and those that wait
    options: dict[str, Any] = field(default_factory=dict)  # the others of `read_table` that were given
    took_all: bool | None = None  # whether the panel has every series of its file; None if that is not known
    closed: dict[str, list[int]] | None = None  # see markets.py. If None, a move across any gap is lost
    altered: bool = False  # whether the panel was changed after it was read, which voids all but the levels
    unix_times: list[list[str]] = field(
        default_factory=list
    )  # forms of digits, and the unit that the fit may have read them in

    def given(self) -> dict[str, Any]:
        """As arguments of `read_table`."""
        switches = {"prices": self.prices, "differences": self.differences, "common_dates": self.common_dates}
        return {name: value for name, value in (switches | {"field": self.field_name}).items() if value} | self.options

    def flags(self) -> str:
        def flag(name: str, value: Any) -> str:
            quoted = shlex.quote(",".join(value) if isinstance(value, list) else str(value))
            name = name.replace("_", "-")
            return f"--{name}" if value is True else f"--no-{name}" if value is False else f"--{name}={quoted}"

        return " ".join(flag(name, value) for name, value in self.given().items())

    def attach(self, frame: pd.DataFrame) -> None:
        places = even_grid(len(frame), int(np.clip(_PROBE_BYTES // frame.shape[1], *_PROBED_DATES)))
        probe = {
            "dates": dict(zip(map(str, frame.index[places]), places.tolist(), strict=True)),
            "series": dict(
                zip(
                    map(str, frame.columns),
                    (hashes.tobytes().hex() for hashes in _bytes(frame.iloc[places]).T),
                    strict=True,
                )
            ),
        }
        frame.attrs[_ATTRIBUTE] = json.dumps([asdict(self), probe])  # text, which any file format can hold

    def attach_lazily(self, array: Any) -> None:
        """A lazy array's name stands for its values."""
        array.attrs[_LAZY] = json.dumps([asdict(self), array.data.name])

    @classmethod
    def of_lazy(cls, data: Any) -> "Reading":
        fields, name = json.loads(data.attrs.get(_LAZY, "[{}, null]"))
        return cls(**fields) if name and name == getattr(data, "data", data).name else cls()

    @classmethod
    def of(cls, data: Any, panel: pd.DataFrame) -> "Reading":
        """`panel` is `data` as it will be fitted."""
        try:
            fields, probe = json.loads(getattr(data, "attrs", {})[_ATTRIBUTE])
            reading = cls(**fields)
        except (KeyError, TypeError, ValueError):
            return cls()
        if not _is_part(panel, **probe):
            return replace(cls(), last_levels=reading.last_levels, altered=True)
        return reading if panel.shape[1] == len(probe["series"]) else replace(reading, took_all=False)


def _bytes(frame: pd.DataFrame) -> NDArray:
    """A hash of each value, and 0 for a gap."""
    with np.errstate(invalid="ignore", over="ignore"):  # R's NA is a signalling NaN
        values = np.ascontiguousarray(frame, np.float32)
    mixed = (values + np.float32(0)).view(np.uint32) * np.uint32(2654435761)
    return np.where(np.isnan(values), 0, (mixed >> 24) % 255 + 1).astype(np.uint8)


def _is_part(panel: pd.DataFrame, dates: dict[str, int], series: dict[str, str]) -> bool:
    """Gaps may have been filled or added."""
    places = pd.Index(map(str, panel.index)).get_indexer(pd.Index(dates))
    probed = np.flatnonzero(places >= 0)
    if len(probed) < 2 or not set(map(str, panel.columns)) <= series.keys():
        return False
    then = np.array([np.frombuffer(bytes.fromhex(series[str(name)]), np.uint8) for name in panel.columns]).T[probed]
    now, kept = _bytes(panel.iloc[places[probed]]), np.ptp(places[probed]) / np.ptp(np.array([*dates.values()])[probed])
    return bool(((now == then) | (now == 0) | (then == 0)).all() and _LEAST_KEPT <= kept <= 1)
