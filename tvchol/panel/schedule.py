"""What is known of each date beforehand: its place in the cycles, the covariates, and whether it begins a run."""

import hashlib
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from tvchol.base.labels import is_mask, label_text, time_positions
from tvchol.errors import InputError, listing, warn
from tvchol.model import Model
from tvchol.panel import calendar
from tvchol.panel.exog import future_exog, new_exog, on_dates

HARMONICS = 12  # of each cycle, of which the pilot keeps those that the dates can tell apart
_MOST_CATEGORIES = 24
_NAME = "covariates"


class Schedule(NamedTuple):
    values: NDArray  # (T, R) of about unit variance: the covariates, then each cycle's cosines and sines in turn
    starts: NDArray  # (T,) whether the date begins a run
    position: NDArray  # (T,) dates since the first, or since a break that the user gave

    @classmethod
    def blank(cls, dates: int) -> "Schedule":
        return cls(np.zeros((dates, 0)), np.zeros(dates, bool), np.arange(dates))

    def part(self, dates: slice) -> "Schedule":
        return Schedule(*(array[dates] for array in self))

    def then(self, later: "Schedule") -> "Schedule":
        if not (len(self.starts) and len(later.starts)):
            return self if len(self.starts) else later
        return Schedule(*map(np.concatenate, zip(self, later, strict=True)))


class Timetable(NamedTuple):
    """How a fit made its schedule, so that later dates get theirs alike. It is kept as JSON."""

    columns: Sequence[str] = ()  # of the coded covariates
    centre: Sequence[float] = ()
    scale: Sequence[float] = ()
    categories: Mapping[str, list[str]] = {}
    hole: float | None = None  # a step between dates beyond which a run begins
    given: str = ""  # a fingerprint of the user's covariates and breaks

    @property
    def covariates(self) -> list[str]:
        dummies = {f"{name}={value}": name for name, values in self.categories.items() for value in values}
        return list(dict.fromkeys(dummies.get(name, name) for name in self.columns))


def _frame(covariates: Any) -> pd.DataFrame:
    if isinstance(covariates, xr.DataArray | xr.Dataset):
        covariates = covariates.reset_coords(drop=True).to_pandas()
    elif type(covariates).__module__.startswith("polars"):
        covariates = pd.DataFrame(covariates.to_pandas())
        covariates = (
            covariates.set_index(dated[0]) if (dated := list(covariates.select_dtypes("datetime"))) else covariates
        )
    try:
        return pd.DataFrame(covariates).infer_objects().rename(columns=str)
    except (TypeError, ValueError):
        raise InputError("covariates must be a table, with a row for each date.") from None


def coded(
    covariates: Any, categories: Mapping[str, list[str]] | None = None, names: Sequence[str] = ()
) -> tuple[Any, dict[str, list[str]]]:
    """As numbers, with a column for each category. What had no dates comes back as a mapping of arrays.

    `categories` and `names` are a fit's. Columns without names of their own are taken for those.
    """
    frame, columns, found = _frame(covariates), dict[str, Any](), dict[str, list[str]]()
    if len(names) == frame.shape[1] and list(frame.columns) == list(map(str, range(len(names)))):
        frame = frame.set_axis(list(names), axis=1)
    for name, column in frame.items():
        is_number = pd.api.types.is_numeric_dtype(column) and not isinstance(column.dtype, pd.CategoricalDtype)
        if is_number if categories is None else name not in categories:
            columns |= {name: column.to_numpy(float, na_value=np.nan)} if is_number else {}
            continue
        texts = column.astype(str).where(column.notna())
        values = found[name] = sorted(texts.dropna().unique()) if categories is None else categories[name]
        if len(values) > _MOST_CATEGORIES:
            raise InputError(f"The covariate {name} has {len(values)} categories. Merge them into {_MOST_CATEGORIES}.")
        if unseen := sorted(set(texts.dropna()) - set(values)):
            raise InputError(f"The covariate {name} has {listing(unseen)}, but the fit saw only {listing(values)}.")
        columns |= {f"{name}={value}": np.where(texts.isna(), np.nan, texts == value) for value in values}
    if not columns:
        raise InputError("covariates has no column that can be used.")
    is_dated = isinstance(covariates, pd.Series | pd.DataFrame) or not frame.index.equals(pd.RangeIndex(len(frame)))
    return pd.DataFrame(columns, frame.index) if is_dated else columns, found


def given_starts(times: pd.Index, breaks: Any) -> NDArray:
    """From labels or a mask. Labels outside these dates are passed over, so one list serves a fit and its filter."""
    starts = np.zeros(len(times), bool)
    if breaks is None or not len(times):
        return starts
    if is_mask(breaks):
        mask = breaks.to_series() if isinstance(breaks, xr.DataArray) else breaks
        if isinstance(mask, pd.Series) and times.isin(mask.index).any():
            return times.isin(mask.index[mask.to_numpy()])
        if np.shape(mask) != starts.shape:
            raise InputError(f"breaks is a mask of the shape {np.shape(mask)}, and there are {len(times)} dates.")
        return np.array(mask)
    for label in breaks if pd.api.types.is_list_like(breaks) else [breaks]:
        with suppress(TypeError, ValueError, KeyError):
            if times.inferred_type != "string" and times.slice_locs(label, label) in ((0, 0), (len(times),) * 2):
                continue
        starts[np.min(time_positions(times, label, "dates that breaks can name"))] = True
    return starts


def phases(times: pd.Index, period: float | str, position: NDArray) -> NDArray:
    return calendar.phases(times, period) if isinstance(period, str) else position % period / period


def with_cycles(schedule: Schedule, times: pd.Index, periods: Sequence[float | str]) -> Schedule:
    """Of a schedule that has none yet."""
    waves = (harmonics(phases(times, period, schedule.position)) for period in periods)
    return schedule._replace(values=np.hstack([schedule.values, *waves]))


def harmonics(phase: NDArray) -> NDArray:
    angles = 2 * np.pi * phase[:, None] * np.arange(1, HARMONICS + 1)
    return np.sqrt(2) * np.stack([np.cos(angles), np.sin(angles)], 2).reshape(len(phase), 2 * HARMONICS)


def _schedule(
    table: Timetable, model: Model, times: pd.Index, covariates: NDArray, given: NDArray, holes: NDArray, first: int
) -> Schedule:
    count = np.arange(len(given))
    position = count - np.maximum.accumulate(np.where(given, count, -first))
    return with_cycles(
        Schedule((covariates - table.centre) / table.scale, given | holes, position), times, model.periods
    )


def _check_cycles(times: pd.Index, model: Model, schedule: Schedule) -> None:
    for period in model.periods:
        if isinstance(period, str):
            if np.ptp(calendar.phases(times, period)) < 0.01:
                raise InputError(f"All these dates lie at one point of the {period}, so they cannot show its cycle.")
            repeats = len(times) / calendar.dates_in_cycles(times)[period]
        else:
            repeats = len(times) / period
            if len(skips := np.flatnonzero(calendar.skips(times) & (schedule.position > 0))):
                warn(
                    f"A cycle of {period:g} counts the data's rows, but dates are missing before "
                    f"{label_text(times[skips[0]])}, which shifts it. Add them as blank rows, mark them with breaks=, "
                    "or name the cycle: 'day', 'week' or 'year'."
                )
        if repeats < 1.9:
            warn(f"The data hold the cycle {period!r} only {repeats:.1f} times, too few to tell it from a slow change.")


def fitted_schedule(times: pd.Index, model: Model, covariates: Any, breaks: Any) -> tuple[Timetable, Schedule]:
    frame, categories = pd.DataFrame(np.zeros((len(times), 0)), times), dict[str, list[str]]()
    if covariates is not None:
        numbers, categories = coded(covariates)
        frame = on_dates(numbers, times, _NAME)
        if not (frame.nunique() > 1).any():
            raise InputError(f"The covariates {listing(_frame(covariates).columns)} are constant on the data's dates.")
    if (model.periods or frame.size) and not (model.level and model.drivers):
        raise InputError("Cycles and covariates need a model with level=True and drivers=True, as the default has.")
    categories = {
        name: [each for each in levels if frame[f"{name}={each}"].any()] for name, levels in categories.items()
    }
    if len(constant := frame.columns[frame.nunique() < 2]):
        if plain := [name for name in constant if name.partition("=")[0] not in categories]:
            warn(f"The covariates {listing(plain)} are constant on the data's dates, and are left out.")
        frame = frame.drop(columns=constant)
    given, values = given_starts(times, breaks) & (np.arange(len(times)) > 0), frame.to_numpy()
    if breaks is not None and np.size(breaks) and not (is_mask(breaks) or given_starts(times, breaks).any()):
        warn("None of the breaks lies among the data's dates. Give the labels of the dates that begin a run.")
    hole = calendar.least_hole(times) if model.lag_count and breaks is None else None
    if (holes := calendar.holes(times, hole)).any():
        warn(
            f"The dates have {holes.sum()} long holes, the first before {label_text(times[holes][0])}. Each is taken "
            "for a break, which no lag reaches across. To choose for yourself, pass breaks=, or breaks=[] for none."
        )
    content = repr(list(frame.columns)).encode() + values.tobytes() + given.tobytes()
    mark = hashlib.sha256(content).hexdigest() if frame.size or given.any() else ""
    table = Timetable(list(frame.columns), values.mean(0).tolist(), values.std(0).tolist(), categories, hole, mark)
    schedule = _schedule(table, model, times, values, given, holes, 0)
    _check_cycles(times, model, schedule)
    return table, schedule


def _later_values(table: Any, name: str, columns: pd.Index, seen: pd.Index, new: pd.Index, horizon: int) -> NDArray:
    """On the new dates and then the coming ones. Rows without dates count from the first new date."""
    first = table[: len(new)] if horizon and isinstance(table, np.ndarray) else table
    if horizon and type(table) is dict:
        first = {column: values[: len(new)] for column, values in table.items()}
    values, every = new_exog(first, columns, new, name), seen.append(new) if len(new) else seen
    return np.vstack([values, future_exog(table, columns, every, horizon, len(new), name)]) if horizon else values


class Given(NamedTuple):
    """What the user has passed beside the data, for dates after a fit's."""

    exog: Any = None
    covariates: Any = None
    breaks: Any = None

    def on(
        self,
        outside: pd.Index,
        table: Timetable,
        model: Model,
        seen: pd.Index,
        past: Schedule,
        new: pd.Index,
        horizon: int,
    ) -> tuple[NDArray, Schedule]:
        """The outside regressors and the schedule of the `new` dates and `horizon` more, after the dates `seen`."""
        numbers = self.covariates
        if numbers is not None and table.columns:
            numbers = coded(numbers, table.categories, table.covariates)[0]
        values, times = _later_values(numbers, _NAME, pd.Index(table.columns), seen, new, horizon), new
        every = seen.append(new) if len(new) else seen
        if horizon and any(isinstance(period, str) for period in model.periods):
            times = calendar.with_following(every, horizon)[len(seen) :]
        holes = calendar.holes(every[len(seen) - 1 :], table.hole)[1:]
        given, holes = (np.append(mask, np.zeros(horizon, bool)) for mask in (given_starts(new, self.breaks), holes))
        schedule = _schedule(table, model, times, values, given, holes, int(past.position[-1:].sum()) + 1)
        return _later_values(self.exog, "exog", outside, seen, new, horizon), schedule
