"""One self-contained page about a portfolio, from a backtest or a tracker."""

from typing import Any, NamedTuple

import pandas as pd
import xarray as xr

from tvchol.base.labels import span_text
from tvchol.plots.report import picture, rendered
from tvchol.plots.risk import BacktestPlots
from tvchol.predict.risk.calibration import LOSSES, Record
from tvchol.predict.risk.scores import summary_table

_CALIBRATED = "Calibrated figures are corrected by how this portfolio fared on earlier dates."
_SHOWN_SERIES = 20


class Section(NamedTuple):
    title: str
    caption: str
    content: Any  # a picture or a frame


def _past(daily: xr.Dataset) -> list[Section]:
    plot = BacktestPlots(daily)
    return [
        Section("Losses beyond the value-at-risk", _CALIBRATED, picture(plot.exceedances, 8, 3.5)),
        Section("Volatility", "Each date is predicted from earlier ones.", picture(plot.risk, 8, 3.5)),
    ]


def backtest_page(daily: xr.Dataset, summary: xr.Dataset) -> str:
    own = summary.sel(model="tvchol").isel(level=0)
    verdict = (
        f"From {span_text(daily.indexes['time'])}, the loss passed the {100 * float(own['level']):g}% value-at-risk on "
        f"{float(own['exceedances']):.1%} of {int(own['dates_tested'])} dates tested, and the calibrated one on "
        f"{float(own['calibrated_exceedances']):.1%}. Drift: {daily.attrs['drift']}."
    )
    totals = Section(
        "Totals", "Beside an exponentially weighted average. A small p counts against a model.", summary_table(summary)
    )
    return rendered("risk_report.html", verdict=verdict, sections=[*_past(daily), totals])


def _recorded(record: Record) -> xr.Dataset:
    level = record.days[-1]["level"][0]
    days = pd.concat(map(pd.DataFrame, record.days)).query(f"level == {level}")
    times = pd.to_datetime(days["time"], errors="coerce", format="ISO8601", utc=True)
    days = days.assign(time=days["time"] if times.isna().any() else times.dt.tz_localize(None)).set_index(
        ["time", "level"]
    )
    found = days.to_xarray().rename({"return": "portfolio_return", "volatility": "portfolio_volatility"})
    return found.assign({name: found[name].isel(level=0, drop=True) for name in found if "portfolio" in str(name)})


def tracker_page(ahead: xr.Dataset, record: Record, facts: dict[str, str], portfolio: str) -> str:
    first = ahead.isel(level=0)
    verdict = (
        f"On the date after {ahead.attrs['after']}, {portfolio} has a volatility of {float(ahead['volatility']):.4g} "
        f"and a {100 * float(first['level']):g}% value-at-risk of {float(first['value_at_risk']):.4g}. "
        f"Calibrated on {record.dates} dates of its own record, that is "
        f"{float(first['calibrated_value_at_risk']):.4g}. Drift: {ahead.attrs['drift']}."
    )
    tails = ahead[[prefix + name for name in LOSSES for prefix in ("", "calibrated_")]].to_dataframe()
    shares = first[[f"{name}_contribution" for name in ("volatility", *LOSSES)]].drop_vars("level").to_dataframe()
    shares = shares[shares.any(axis=1)].sort_values("volatility_contribution", key=abs, ascending=False)

    def readable(table: pd.DataFrame) -> pd.DataFrame:
        return table.rename(columns=lambda name: name.removesuffix("_contribution").replace("_", " ")).rename_axis(None)

    sections = [
        Section("The next date", _CALIBRATED, readable(tails.rename(lambda level: f"{100 * level:g}%"))),
        Section(
            "Contributions", f"The largest, at {100 * float(first['level']):g}%.", readable(shares[:_SHOWN_SERIES])
        ),
        *(_past(_recorded(record)) if len(record.days) > 1 else ()),
        Section("The tracker", "", pd.Series(facts).to_frame()),
    ]
    return rendered("risk_report.html", verdict=verdict, sections=sections)
