"""One self-contained page about a portfolio, from a backtest or a tracker."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr

from tvchol.base.labels import label_text, span_text
from tvchol.errors import readable
from tvchol.plots.report import picture, rendered
from tvchol.plots.risk import BacktestPlots
from tvchol.predict.risk.calibration import LOSSES, Record, as_headline
from tvchol.predict.risk.scores import summary_table

_CALIBRATED = "Calibrated figures are corrected by how this portfolio fared on earlier dates."
_SHOWN_SERIES, _SHOWN_DATES = 15, 10


class Section(NamedTuple):
    title: str
    caption: str
    content: Any  # a picture or a frame


def _past(daily: xr.Dataset) -> list[Section]:
    plot = BacktestPlots(daily)

    def drawn(method: Any) -> str:
        return picture(lambda ax: method(ax=ax).yaxis.set_major_formatter(lambda at, _: readable(at)), 8, 3.5)

    return [
        Section("Losses beyond the value-at-risk", _CALIBRATED, drawn(plot.exceedances)),
        Section("Volatility", "Each date is predicted from earlier ones.", drawn(plot.risk)),
    ]


def backtest_page(daily: xr.Dataset, summary: xr.Dataset) -> str:
    ours = summary.sel(model="tvchol").isel(level=0)
    rest = f", and the calibrated one on {float(ours['calibrated_exceedances']):.1%}"
    rest = ", with calibration" if daily.attrs["calibrated"] else rest
    verdict = (
        f"From {span_text(daily.indexes['time'])}, the loss passed the {100 * float(ours['level']):g}% "
        "value-at-risk on "
        f"{float(ours['exceedances']):.1%} of {int(ours['dates_tested'])} dates tested{rest}. "
        f"Drift: {daily.attrs['drift']}."
    )
    totals = Section(
        "Totals", "Beside an exponentially weighted average. A small p counts against a model.", summary_table(summary)
    )
    return rendered("risk_report.html", verdict=verdict, sections=[*_past(daily), totals], findings=None)


def _recorded(record: Record) -> xr.Dataset:
    level = record.days[-1]["level"][0]
    days = pd.concat(pd.DataFrame({"multiplier": 1.0} | day) for day in record.days).query(f"level == {level}")
    times = pd.to_datetime(days["time"], errors="coerce", format="ISO8601", utc=True)
    days = days.assign(time=days["time"] if times.isna().any() else times.dt.tz_localize(None)).set_index(
        ["time", "level"]
    )
    found = days.to_xarray().rename({"return": "portfolio_return", "volatility": "portfolio_volatility"})
    found["calibrated_volatility"] = found["portfolio_volatility"] * found["multiplier"]
    by_date = "portfolio_return", "portfolio_volatility", "calibrated_volatility"
    return found.assign({name: found[name].isel(level=0, drop=True) for name in by_date})


class Display(NamedTuple):
    """How a portfolio's figures are shown."""

    factor: float
    suffix: str
    text: str

    @classmethod
    def of(cls, is_money: bool, of_data: str | None) -> "Display":
        """`of_data` is "fractions" or "percent", if that is known."""
        if of_data is None:
            return cls(1, "", "the data's units" + " times the positions'" * is_money)
        size = 1 if of_data == "fractions" else 0.01
        return (
            cls(size, "", "the positions' currency") if is_money else cls(100 * size, "%", "percent of the portfolio")
        )

    def __call__(self, number: Any) -> str:
        number = self.factor * float(number)
        return f"{number:.2f}%" if self.suffix else f"{number:,.0f}" if abs(number) >= 100 else f"{number:.3g}"


class Desk(NamedTuple):
    """What the page says of a portfolio."""

    risks: list[xr.Dataset]  # by horizon
    explained: xr.Dataset
    scenarios: pd.DataFrame
    record: Record
    units: Display
    is_active: bool  # whether it is taken less a benchmark

    def parts(self, contributions: pd.Series) -> pd.DataFrame:
        shares = contributions / float(self.explained["volatility"])
        return pd.DataFrame({"volatility": contributions.map(self.units), "share": shares.map("{:.0%}".format)})


def _headline(desk: Desk) -> pd.DataFrame:
    columns = {}
    for risk in desk.risks:
        span = "1 date" if risk.attrs["horizon"] == 1 else f"{risk.attrs['horizon']} dates"
        for prefix, title in (("", span), ("calibrated_", f"{span}, calibrated"))[: 2 - risk.attrs["calibrated"]]:
            columns[title] = {"Tracking error" if desk.is_active else "Volatility": risk[f"{prefix}volatility"]} | {
                f"{name.replace('_', ' ').capitalize()}, {100 * float(figure['level']):g}%": figure
                for name in LOSSES
                for figure in risk[prefix + name]
            }
    return pd.DataFrame(
        {title: {name: desk.units(line) for name, line in lines.items()} for title, lines in columns.items()}
    )


def _splits(desk: Desk) -> Iterator[Section]:
    found, first = desk.explained, desk.risks[0].isel(level=0)
    if "since" in found.attrs:
        caption = (
            f"The volatility went from {desk.units(found['previous_volatility'])} to {desk.units(found['volatility'])}."
        )
        changes = found["change_contribution"].to_series().map(desk.units)
        yield Section(f"The change since {found.attrs['since']}", caption, changes.to_frame("change"))
    if "group" in found.dims:
        yield Section(
            "By group",
            "The parts add up.",
            desk.parts(found["group_contribution"].to_series().sort_values(ascending=False)),
        )
    if "factor" in found.dims:
        parts = pd.concat(
            [found["factor_contribution"].to_series(), pd.Series({"specific": float(found["specific_contribution"])})]
        )
        table = desk.parts(parts).assign(exposure=[*map(readable, found["exposure"].values), ""])
        yield Section("By factor", "An exposure is the position in the factor that follows the portfolio best.", table)
    shares = first[[f"{name}_contribution" for name in ("volatility", *LOSSES)]].reset_coords(drop=True).to_dataframe()
    shares = shares[shares.any(axis=1)].sort_values("volatility_contribution", key=abs, ascending=False)
    if len(rest := shares.iloc[_SHOWN_SERIES:]):
        shares = pd.concat([shares.iloc[:_SHOWN_SERIES], rest.sum().to_frame(f"{len(rest)} others").T])
    losses = {name.replace("_", " "): shares[f"{name}_contribution"].map(desk.units) for name in LOSSES}
    caption = f"Contributions on the next date, with the losses at {100 * float(first['level']):g}%."
    yield Section("By series", caption, desk.parts(shares["volatility_contribution"]).assign(**losses))


def _history(desk: Desk) -> Iterator[Section]:
    if len(desk.record.days) < 2:
        return
    daily, is_calibrated = _recorded(desk.record), desk.risks[0].attrs["calibrated"]
    daily = as_headline(daily, is_calibrated)
    days = daily.isel(level=0).to_dataframe()
    passed = days[-days["portfolio_return"] > days["value_at_risk"]][::-1]
    level = float(daily["level"][0])
    caption = (
        f"The loss passed the {100 * level:g}% value-at-risk on {len(passed)} of the last {len(days)} dates. "
        f"About {level * len(days):.1f} would be expected."
    )
    names = {
        "value_at_risk": "value at risk",
    } | ({} if is_calibrated else {"calibrated_value_at_risk": "calibrated"})
    table = passed.assign(loss=-passed["portfolio_return"])[["loss", *names]].rename(index=label_text, columns=names)
    yield Section("Recent exceedances", caption, table.iloc[:_SHOWN_DATES].map(desk.units))
    yield from _past(desk.units.factor * daily)


def tracker_page(desk: Desk, findings: list[dict[str, Any]], facts: dict[str, str], portfolio: str) -> str:
    ahead, units = desk.risks[0], desk.units
    first, size = ahead.isel(level=0), "tracking error" if desk.is_active else "volatility"
    rest = "" if ahead.attrs["calibrated"] else f", that is {units(first['calibrated_value_at_risk'])}"
    verdict = (
        f"On the date after {ahead.attrs['after']}, {portfolio} has a {size} of {units(ahead['volatility'])} "
        f"and a {100 * float(first['level']):g}% value-at-risk of {units(first['value_at_risk'])}. "
        f"Calibrated on {desk.record.dates} dates of its own record{rest}. Drift: {ahead.attrs['drift']}."
    )
    scenarios = desk.scenarios.set_index("scenario").rename(columns={"sd": "give or take"})
    scenarios = scenarios.assign(**scenarios.iloc[:, 1:].map(units))
    sections = [
        Section("Risk", f"Losses are positive, in {units.text}. {_CALIBRATED}", _headline(desk)),
        *_splits(desk),
        *[Section("Scenarios", "The expected gain on one date, and its standard deviation.", scenarios)]
        * (len(scenarios) > 0),
        *_history(desk),
        Section("The tracker", "", pd.Series(facts).drop("Missed").to_frame()),
    ]
    return rendered("risk_report.html", verdict=verdict, sections=sections, findings=findings)
