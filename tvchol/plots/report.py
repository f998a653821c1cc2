"""One self-contained HTML page about a fit."""

import base64
import io
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from numpy.typing import NDArray

from tvchol.base.labels import label_text
from tvchol.base.version import __version__
from tvchol.errors import ignoring
from tvchol.plots import choices
from tvchol.plots.accessor import Plots
from tvchol.plots.changes import draw_timeline, timeline_height
from tvchol.plots.dynamics import autocorrelations
from tvchol.plots.factors import MOST_FACTORS
from tvchol.plots.fields import map_axes
from tvchol.plots.style import BAND
from tvchol.plots.subject import Subject
from tvchol.results.changes import as_texts
from tvchol.results.findings import Finding, as_records
from tvchol.sampler.convergence import RHAT_LIMIT

_PAIR_VALUES = 1_500_000  # pairs times dates in the page, at three bytes each
_MOST_DATES, _MOST_SERIES = 520, 300
_TABLE_ROWS, _HORIZON = 12, 20


def picture(draw: Callable[..., Any], width: float, height: float, panels: int = 1, shares_x: bool = True) -> str:
    figure, content = Figure((width, height), layout="constrained"), io.BytesIO()
    draw(ax=figure.subplots(panels, sharex=shares_x))
    with ignoring("Glyph .* missing"):  # the page's tables still show such names
        figure.savefig(content, format="png", dpi=110)
    return base64.b64encode(content.getvalue()).decode()


def _bands(fit: Subject, what: str, dates: pd.Index, names: pd.Index) -> NDArray:
    """(3, time, ...): the mean and the band's edges."""
    summary = fit.summary(what, BAND, dates, names)[["mean", "quantiles"]].compute()
    return np.concatenate([summary["mean"].values[None], summary["quantiles"].values])


def _encoded(values: NDArray, dtype: str) -> str:
    return base64.b64encode(values.astype(dtype).tobytes()).decode()


def _changes(fit: Subject, table: pd.DataFrame, names: list[str], dates: pd.Index) -> list[dict[str, Any]]:
    """Each line's texts, with the places in the explorer of its first series and of the date by which it was done."""
    times, texts = fit._stored.times, as_texts(table, fit._geometry, fit._stored.names).to_dict("records")
    done = times.get_indexer(dates).searchsorted(times.get_indexer(table["latest"])).clip(max=len(dates) - 1)
    shown = ([names.index(name) for name in map(str, series) if name in names] for series in table["series"])
    return [
        text | {"pair": [*dict.fromkeys([*places, *range(len(names))]), 0][:2], "at": int(at)}  # type: ignore[operator]
        for text, places, at in zip(texts, shown, done, strict=True)
    ]


def _pictures_of_changes(fit: Subject, table: pd.DataFrame) -> list[tuple[str, str]]:
    """The timeline, and the largest change of correlation in full. A grid without one compares its halves."""
    found = [("Timeline", picture(partial(draw_timeline, fit, table), 9, timeline_height(table)))] if len(table) else []
    times, lines, is_map = fit._stored.times, table[table["kind"] == "correlation"], bool(map_axes(fit._geometry))
    if not (is_map or (len(lines) and 2 < len(fit._names) <= _MOST_SERIES)):
        return found
    dates = times.get_indexer(lines["date"]) if len(lines) else np.array([len(times) // 2])
    start, stop = dates[dates < dates[0]].max(initial=0), dates[dates > dates[0]].min(initial=len(times))
    periods = slice(times[start], times[dates[0] - 1]), slice(times[dates[0]], times[stop - 1])
    caption = "The largest change of correlation" if len(lines) else "The second half of the dates, less the first"
    return [*found, (caption, picture(partial(Plots(fit).difference, *periods), 8, 4.8 if is_map else 7))]


def _explorer(fit: Subject, changes: pd.DataFrame) -> dict[str, Any]:
    most = _MOST_SERIES // 3 if fit._stored.is_wide else _MOST_SERIES  # each of whose series has many ancestors
    names = fit._names[np.sort(fit._stored.design.order(0)[:most])]
    dates = choices.dates(fit, min(_PAIR_VALUES // max(len(names) * (len(names) - 1) // 2, 1), _MOST_DATES))
    matrices = _bands(fit, "correlation", dates, names)
    order, (rows, cols) = choices.clustered(matrices[0].mean(axis=0)), np.tril_indices(len(names), -1)
    correlation, (low, high) = matrices[:, :, order[rows], order[cols]], choices.colour_range(matrices[0], True)
    colours = matplotlib.colormaps[choices.colour_map(low, high)](np.linspace(0, 1, 101))
    return {
        "names": list(map(str, names[order])),
        "dates": list(map(label_text, dates)),
        "correlation": _encoded(np.rint(100 * correlation), "i1"),
        "volatility": _encoded(_bands(fit, "volatility", dates, names[order]), "<f4"),
        "range": [low, high],
        "colours": list(map(matplotlib.colors.to_hex, colours)),
        "changes": _changes(fit, changes, list(map(str, names[order])), dates),
    }


def _row_table(fit: Subject) -> pd.DataFrame:
    table = fit.diagnostics().iloc[: len(fit._names)]
    table = table.nlargest(_MOST_SERIES, "rhat") if fit._stored.is_wide else table
    residuals = fit.residuals(series=table.index).values
    checks = {
        "sd": np.nanstd(residuals, axis=0),
        "lagged": autocorrelations(residuals, 1)[0],
        "lagged_size": autocorrelations(np.abs(residuals), 1)[0],
    }
    return table.assign(**checks)


def _figures(fit: Subject, has_regressors: bool) -> list[tuple[str, str, str]]:
    plot, series = Plots(fit), len(fit._names)
    panels = min(series, choices.LINES)
    figures = []
    stored = fit._stored
    # Only the user has the future of known values, and the forecasts of persistent series would take a second fit.
    if not (stored.exog.size or stored.header.timetable.columns or stored.header.forecast_lags or stored.is_wide):
        caption = f"The next {_HORIZON} periods of {panels} series: the mean, and 50%, 90% and 99% bands."
        figures.append(("Forecast", caption, picture(partial(plot.forecast, _HORIZON), 8, 1 + 1.4 * panels, panels)))
    if stored.model.lag_count and not stored.is_wide:
        count, first = min(series, 6), fit._names[0]
        caption = f"How a shock to {first} spreads, at the last date. It assumes no order of the series."
        figures.append(
            ("Responses", caption, picture(partial(plot.impulse_response, first), 8, 1 + 1.3 * count, count))
        )
        if series > 1:
            caption = "The share of the forecast errors' variance, ten periods ahead, that comes from other series."
            figures.append(("Connectedness", caption, picture(plot.connectedness, 8, 3)))
    if series > 1 and map_axes(fit._geometry):
        caption = "The patterns in which the field moves, and their shares of its movement."
        figures.append(("Modes", caption, picture(partial(plot.modes, 2), 8, 9, 3, shares_x=False)))
    elif series > 1 and not stored.is_wide:
        figures += [
            (
                "Moving as one",
                "The share of all movement that one pattern holds.",
                picture(plot.eigenvalue_share, 8, 3),
            ),
            (
                "Direct links",
                "Correlation that is left once all other series are allowed for.",
                picture(plot.network, 7, 7),
            ),
        ]
    if count := min(stored.design.factors.width, MOST_FACTORS):
        caption = "What the series share. The first factor is the strongest."
        figures += [
            ("Factors", caption, picture(plot.factor_volatility, 8, 1 + 1.2 * count, count)),
            ("Loadings", "How far a series moves with one unit of the first factor.", picture(plot.loadings, 8, 3.5)),
        ]
    elif has_regressors:
        figures.append(
            ("Dynamic sparsity", "Bright where one series helps to explain another.", picture(plot.relevance, 8, 6))
        )
    return [
        *figures,
        (
            "Residual checks",
            "A dot for each series. Dots far from the grey show what the model has missed.",
            picture(plot.residuals, 8, 4.5, 2),
        ),
        ("Chains", "The row with the worst R-hat. Chains that agree overlap throughout.", picture(plot.traces, 8, 3)),
    ]


def rendered(template: str, **values: Any) -> str:
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    text = (Path(__file__).parent / template).read_text(encoding="utf-8")
    return environment.from_string(text).render(version=__version__, **values)


def report_page(fit: Subject, facts: dict[str, str]) -> str:
    """`facts` are the lines of the fit's description; "Status" and "Checks" make the verdict."""
    rows, changes = _row_table(fit), fit.changes()
    return rendered(
        "report.html",
        facts=facts,
        findings=as_records([Finding(*line) for line in fit.check().itertuples(index=False)]),
        has_mean=fit._stored.design.lags.width > 0,
        converged=(fit.diagnostics()["rhat"] <= RHAT_LIMIT).all(),
        limit=RHAT_LIMIT,
        series=len(fit._names),
        rows=list(rows.sort_values("rhat", ascending=False).head(_TABLE_ROWS).itertuples()),
        figures=_figures(fit, bool(rows["regressors"].any())),
        explorer=_explorer(fit, changes),
        pictures_of_changes=_pictures_of_changes(fit, changes),
        script=(Path(__file__).parent / "report.js").read_text(encoding="utf-8"),
    )
