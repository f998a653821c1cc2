"""What a fit or a tracker still misses, from the search of its errors, in the user's words."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from tvchol.base.labels import label_text
from tvchol.base.spread import Run, by_series
from tvchol.design.design import Design
from tvchol.design.form import Form
from tvchol.errors import listing
from tvchol.model import Model
from tvchol.panel import calendar
from tvchol.pilot import cycles, search, sizes
from tvchol.pilot.baskets import DATES_A_SERIES, find_baskets
from tvchol.pilot.search import Found
from tvchol.pilot.tails import shared_inverse_dof
from tvchol.results import timing
from tvchol.terms.factors import SURE_PATHS

_MOST_OF_A_KIND, _MOST_FACTORS, _MOST_TOLD = 10, 3, 3
_MISSED_HEDGE = 1.5  # the model's volatility over the data's
_HIDDEN_BASKET = 0.03  # of a series' variance that the factors leave, where the dates are too few to look for members
_THIN_SHARE, _LEAST_DATES = 0.2, 30
_MISSED_TAIL = 0.1  # in 1 / the degrees of freedom
_MISSED_SWING, _CLIP = 0.05, 4.0  # of a portfolio's volatility, and a limit for the errors


class Finding(NamedTuple):
    kind: str
    series: tuple[Any, ...]
    start: Any
    end: Any
    ratio: float
    advice: str


def as_positions(found: Sequence[Finding], times: pd.Index, names: pd.Index) -> list[list[Any]]:
    """For JSON, which has neither their labels nor NaN."""
    return [
        [
            each.kind,
            [names.get_loc(name) for name in each.series],
            *(int(times.get_loc(date)) for date in (each.start, each.end)),
            float(each.ratio) if np.isfinite(each.ratio) else None,
            each.advice,
        ]
        for each in found
    ]


def from_positions(stored: Sequence[Any], times: pd.Index, names: pd.Index) -> list[Finding]:
    return [
        Finding(kind, tuple(names[series]), times[start], times[end], np.nan if ratio is None else ratio, advice)
        for kind, series, start, end, ratio, advice in stored
    ]


class Checked(NamedTuple):
    """A model beside its data. The arrays end with the panel, and may begin later."""

    panel: pd.DataFrame
    innovations: NDArray  # (T, N) in the user's units
    errors: NDArray  # (T, N) each row's, over its standard deviation
    scores: NDArray  # (T, K) on the dates of the errors
    form: Form | None  # of one typical date; None if these are a sample of the series
    design: Design
    model: Model
    starts: NDArray  # (T,) of runs
    is_tracked: bool = False  # whether some of the dates came after the fit
    has_sought_cycles: bool = False
    has_forecast_lags: bool = False
    is_field: bool = False  # whose series are measurements, with no portfolios among them and no closing times

    def finding(self, kind: str, found: Found, of: NDArray, advice: str) -> Finding:
        """`of` is the array that was searched. `advice` may have a place for the series' names."""
        dates, names = self.panel.index[len(self.panel) - len(of) :][found.dates], self.panel.columns[found.series]
        return Finding(kind, tuple(names), dates[0], dates[-1], found.ratio, advice.replace("{}", listing(names, 5), 1))


def _has_enough_dates(values: NDArray) -> NDArray:
    """For each series. A gap or a zero does not count."""
    return np.sum(np.abs(values) > 0, axis=0) >= _LEAST_DATES


def _refit(checked: Checked) -> str:
    if checked.model.factors != "auto":
        return "Leave the factors to tvchol, with Model(factors='auto') (--factors auto)."
    return "A refit takes in these dates." if checked.is_tracked else "Their own bands are too narrow there."


def _structure(checked: Checked, run: Run) -> Iterator[Finding]:
    usable = np.flatnonzero(_has_enough_dates(checked.errors))
    if len(usable) < 2:
        return
    values = search.prepared(checked.errors[:, usable], run)
    factors = search.brief_factors(values, checked.scores[:, :SURE_PATHS], run, _MOST_FACTORS)
    for found in factors:
        values = search.without(values, found.size).astype(np.float32)
    factors += search.lasting_factor(values, checked.design.factors.width, run)
    for found in factors:
        advice = f"{{}} move together more than the model has it, so their sum is up to {found.ratio:.1f} "
        yield checked.finding(
            "factor",
            found._replace(series=usable[found.series]),
            values,
            f"{advice}times as variable. {_refit(checked)}",
        )
    pairs = [
        pair
        for pair in search.moving_pairs(values, run)
        if not any(np.isin(pair.series, each.series).all() for each in factors)
    ]
    for found in pairs[:_MOST_OF_A_KIND]:
        advice = (
            f"What the model leaves of {{}} has a correlation of {found.size:.2f} on these dates. {_refit(checked)}"
        )
        yield checked.finding("pair", found._replace(series=usable[found.series]), values, advice)


def _hedges(checked: Checked) -> Iterator[Finding]:
    if checked.is_field or checked.form is None:
        return
    values, every = checked.innovations, slice(None)
    enough = _has_enough_dates(values)
    whole = checked.form.variances(np.arange(len(enough)))[0]
    for basket in find_baskets(values, enough) if values is not checked.errors else ():
        ratio = np.sqrt(basket.left * whole[basket.row] / checked.form.variance_of(basket.hedge)[0])
        if ratio * _MISSED_HEDGE < 1:
            members = np.argsort(-np.abs(basket.weights), kind="stable")[: np.count_nonzero(basket.weights)]
            names = checked.panel.columns
            advice = (
                f"{names[basket.row]} is nearly a portfolio of {listing(names[members], 5)}, and the model's tracking "
                f"error between them is {1 / ratio:.1f} times too high. Leave it out, and give its weights as "
                "a portfolio."
            )
            yield checked.finding("portfolio", Found(np.append(basket.row, members), every, ratio), values, advice)
    specific = checked.form.variance[0] / whole
    if enough.sum() > len(values) / DATES_A_SERIES and len(
        rows := np.flatnonzero(enough & (specific < min(_HIDDEN_BASKET, np.median(specific) / 10)))
    ):
        advice = (
            "Little of {} is its own. If it is an index of other series, its tracking error against them is too "
            "high: there are too few dates to learn its weights. Leave it out, and give them as a portfolio."
        )
        yield checked.finding("portfolio", Found(rows, every, np.nan), values, advice)


def _timing(checked: Checked, run: Run) -> Iterator[Finding]:
    usable = np.flatnonzero(_has_enough_dates(checked.innovations))
    if not len(usable):
        return
    values, names = checked.innovations[:, usable], checked.panel.columns[usable]

    def finding(kind: str, found: Found, advice: str) -> Finding:
        return checked.finding(kind, found._replace(series=usable[found.series]), values, advice)

    tamed = by_series(run, sizes.tamed, values)
    for found in () if checked.has_forecast_lags or checked.is_field else timing.leaders(tamed, run):
        more = checked.model.lag_count + 1
        advice = (
            f"Moves of {{}} foretell those of {listing(names[found.size], 5)} on the next date, as when they are "
            f"recorded at different times. If so, try Model(lags={more}) (--lags {more}), or longer periods."
        )
        yield finding("lead", found, advice)
    # What the model's own cycles explain is gone only from the errors.
    left = by_series(run, sizes.tamed, checked.errors[:, usable]) if checked.design.known.count else tamed
    for found in () if checked.has_sought_cycles else cycles.cycle(left, run):
        periods = [*checked.model.periods, period := cycles.named_period(checked.panel.index, found.size)]
        advice = (
            f"The volatility or correlation of {{}} has a cycle with a period of {found.size:.3g} dates, which the "
            "model averages away. "
            + (
                "It is too sharp for the model's harmonics: give its phases as covariates."
                if period in periods[:-1]
                else f"Fit again with Model(cycles={periods}) (--cycles {','.join(map(str, periods))})."
            )
        )
        yield checked.finding("cycle", found._replace(series=usable[found.series]), left, advice)
    for found in sorted(timing.spikes(values, run), key=lambda each: -each.ratio)[:_MOST_OF_A_KIND]:
        advice = (
            f"Nearly all series spike at once, by {found.ratio:.0f} standard deviations, which raises the "
            "correlations nearby. If that is an artefact, as at the start of a scan, leave these dates blank."
        )
        yield finding("spike", found, advice)
    for found in timing.outruns(checked.errors, run):
        advice = "The volatility of {} rose faster than the model followed, and may still be too low."
        advice += " A refit takes in these dates." * checked.is_tracked
        yield checked.finding("volatility", found, checked.errors, advice)
    tail = shared_inverse_dof(checked.errors, run)
    if tail > checked.design.shared_tail[0] + _MISSED_TAIL:
        advice = "All series are wild on the same dates, so extremes of their sum are likelier than the model has it."
        advice += " Fit again with errors='student'." * (checked.model.errors != "student")
        yield checked.finding("tails", Found(usable, slice(None), np.sqrt(1 + 4 * tail)), checked.errors, advice)


def _calendar(checked: Checked) -> Iterator[Finding]:
    panel, values = checked.panel, checked.panel.to_numpy()
    traded = np.abs(values) > 0
    open_dates = (traded.sum(axis=1, keepdims=True) > 0.5 * panel.count(axis=1).to_numpy()[:, None]) & ~np.isnan(values)
    idle = np.sum(open_dates & ~traded, axis=0) / np.maximum(open_dates.sum(axis=0), _LEAST_DATES)
    if len(rows := np.flatnonzero((idle > _THIN_SHARE) & (panel.min() < 0) & (panel.max() > 0))):
        advice = (
            f"{{}} do not move on {idle[rows].mean():.0%} of the dates on which others do. If those are stale values, "
            "their correlations with the others are too low, and longer periods would mend that."
        )
        yield checked.finding(
            "thin trading", Found(rows, slice(None), 1 / np.sqrt(1 - idle[rows].mean().clip(max=0.99))), values, advice
        )
    is_blank, holes = np.isnan(values).all(axis=1), calendar.holes(panel.index, calendar.least_hole(panel.index))
    if checked.model.lag_count and len(
        holes := np.flatnonzero(holes & ~checked.starts & ~is_blank & ~np.roll(is_blank, 1))
    ):
        advice = (
            f"The dates have {len(holes)} long holes, and the lags reach across each as if it were one step. Fit "
            "again, with the dates after them as breaks= (--breaks)."
        )
        yield checked.finding(
            "break", Found(np.arange(panel.shape[1]), slice(holes[0] - 1, holes[-1] + 1), np.nan), values, advice
        )


def smoothed_apart(checked: Checked) -> Iterator[Finding]:
    """Of a fit alone. Each row smooths its own links, so where all change at once, their errors add up."""
    if checked.form is None:
        return
    form, errors = checked.form, np.where(np.isnan(checked.errors), 0, checked.errors).clip(-_CLIP, _CLIP)
    size = np.sqrt(form.variance[0])
    for found in timing.links_in_step(errors, form.spread((errors * size).T[None])[0].T / size - errors):
        weights = form.variances(np.arange(len(size)))[0] ** -0.5
        moved = [form._replace(links=form.links * (1 + share)).variance_of(weights)[0] for share in found.size]
        ratio = max(np.sqrt(moved / form.variance_of(weights)), key=lambda swing: abs(np.log(swing)))
        if abs(ratio - 1) > _MISSED_SWING:
            advice = (
                "The correlations of {} rise and fall together, by more than the model follows. The volatility of a "
                f"mean of many is off by {abs(ratio - 1):.0%} or more at times, and its bands and those "
                "of a mode's share are too narrow."
            )
            yield checked.finding("links", found._replace(ratio=ratio), errors, advice)


def findings(checked: Checked, run: Run) -> list[Finding]:
    return [*_structure(checked, run), *_hedges(checked), *_timing(checked, run), *_calendar(checked)]


def for_the_user(found: Sequence[Finding], asked: Model) -> list[Finding]:
    """Those of a fit that call for the user's knowledge, or that follow from a setting of theirs."""
    kinds = {"spike", "thin trading", "lead", "break", "cycle", "portfolio"}
    kinds |= {"factor", "pair"} if asked.factors != "auto" else set()
    return [each for each in found if each.kind in kinds or (each.kind == "tails" and asked.errors != "student")]


def as_frame(found: Sequence[Finding]) -> pd.DataFrame:
    return pd.DataFrame(list(found), columns=Finding._fields).astype({"ratio": float})


def as_records(found: Sequence[Finding]) -> list[dict[str, Any]]:
    """For JSON."""
    return [
        each._asdict()
        | {"series": list(map(str, each.series)), "start": label_text(each.start), "end": label_text(each.end)}
        | {"ratio": None if np.isnan(each.ratio) else float(each.ratio)}
        for each in found
    ]


def as_text(found: Sequence[Finding], owner: str) -> str:
    """The first of each kind comes first, so that a long list of one hides no other."""
    ranked = sorted(found, key=lambda each: [other.kind for other in found[: found.index(each)]].count(each.kind))
    told = ranked[: max(_MOST_TOLD, len({each.kind for each in found}))]
    lines = [
        f"{each.kind.capitalize()}, {label_text(each.start)} to {label_text(each.end)}: {each.advice}" for each in told
    ]
    return " ".join([*lines, f"{owner}.check() gives {'them' if len(found) > 1 else 'it'} as a table."])
