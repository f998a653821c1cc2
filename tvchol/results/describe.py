"""A fit in a few lines, for its repr, `tvchol info` and the report."""

from html import escape
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from tvchol.base.labels import span_text
from tvchol.design.design import Design
from tvchol.design.misfit import autocorrelation_problem, shortfall_problem
from tvchol.design.strangers import strangers_problem
from tvchol.errors import listing, printable
from tvchol.panel import activity
from tvchol.results import findings
from tvchol.results.diagnostics import convergence_problem, diagnostics_table
from tvchol.results.lagged import explosive_problem
from tvchol.results.residuals import checked_rows, fit_findings
from tvchol.results.selection import active_of, by_tiles
from tvchol.store.read import Stored
from tvchol.terms.drivers import active_drivers

_OF_INNOVATIONS = (
    "Covariances and correlations are those of the innovations, which the lags leave unexplained. "
    'of="series" gives those of the series themselves.'
)
_known_facts: WeakKeyDictionary[Stored, dict[str, str]] = WeakKeyDictionary()


def regressors_text(stored: Stored) -> str:
    most = stored.model.max_regressors
    if stored.design.factors.width:
        links = stored.design.slots.regressor[0] >= 0
        return f"the factors, and {links.sum()} links between series; the other coefficients are exactly zero"
    if most is None or most >= len(stored.names) - 1:
        return "all earlier series"
    return f"at most {most} a row, chosen by partial correlation; the other coefficients are exactly zero"


def verdict(stored: Stored) -> str:
    """What the check of convergence found, and no more."""
    if message := stored.store.unfinished_message():
        return message
    table = diagnostics_table(stored)
    return convergence_problem(table, stored.settings, stored.store.location.memory is None) or (
        f"All {len(table)} rows have converged (a row is one series' regression): "
        f"the worst R-hat is {table['rhat'].max():.3f}, "
        f"and the least effective sample size is {table['ess'].min():.0f}. That checks the sampler, not the model."
    )


def _model_checks(stored: Stored) -> str:
    rows = checked_rows(stored)
    panel = pd.DataFrame(stored.panel_of(rows), columns=stored.names[rows])
    persistent = autocorrelation_problem(stored.innovations_of(rows), panel, stored.model)
    left_out = stored.design.lags.left_out(stored.model.lag_count)
    found = [
        persistent or "No marked autocorrelation that the model does not allow for.",
        shortfall_problem(stored.design, stored.model),
        explosive_problem(stored, len(stored.kept_times) - 1)
        if stored.store.done.all() and not stored.is_wide
        else None,
        f"{left_out} coefficients on other series' lags are held at zero." if left_out else None,
    ]
    return " ".join(filter(None, found))


def _run_text(stored: Stored) -> str:
    def used(name: str) -> str:
        if (given := getattr(stored.settings, name)) is not None or not stored.store.done.all():
            return f"{name} {'by row' if given is None else given}"
        values = diagnostics_table(stored)[name]
        return f"{name} {values.min()}" + (f" to {values.max()}" if values.max() > values.min() else "")

    return f"{used('thin')}, {used('tune')}"


def _universe(stored: Stored) -> dict[str, str]:
    names, alive = stored.names, active_of(stored, np.arange(len(stored.names))).sum(axis=1)
    if alive.min() == len(names):
        return {}
    count, pairs = (0, []) if stored.is_wide else activity.never_overlapping(stored.panel.notna().to_numpy())
    text = f"{alive.min()} to {alive.max()} series at a time, {alive[-1]} at the end"
    if count:
        ties = "the factors and " * bool(stored.design.factors.width)
        text += (
            f". {count} pairs never overlap, such as {names[pairs[0][0]]} and {names[pairs[0][1]]}. "
            f"Their covariance rests on {ties}the series that both are tied to, "
            "and not on dates of their own"
        )
    if untied := strangers_problem(stored.strangers, names):
        text += f". {untied}"
    return {"Alive": text}


def missed(found: list[findings.Finding], owner: str) -> str:
    return findings.as_text(found, owner) if found else "Nothing that the search of the residuals can find."


def factor_count(design: Design) -> str:
    return str(design.factors.width or "none")


def choices(stored: Stored) -> dict[str, Any]:
    rows = np.unique(stored.design.mean_term[:, 0]).astype(int)
    return {
        "factors": stored.design.factors.width,
        "lags": stored.model.lag_count or stored.header.forecast_lags,
        "cycles": tuple(stored.model.periods),
        "detrended": tuple(stored.names[rows]),
        "clocks": len(stored.design.known.clock_end),
    }


def choices_text(stored: Stored) -> str:
    """What was left to tvchol. It reads little, as a driver calls it."""
    asked, count, cycles = stored.header.model, stored.sizes.get("factor", 0), stored.model.periods
    found = [f"{count or 'no'} common factor{'s' * (count != 1)}"] * (asked.factors == "auto")
    found += [f"cycles of {listing(cycles)}" if cycles else "no cycle"] * (asked.cycles == "auto")
    if stored.has("constant_data/mean_term"):
        terms = stored.constant("constant_data/mean_term")
        for kind, rows in (("trend", terms[terms[:, 1] > 0, 0]), ("lasting shift", terms[terms[:, 1] == 0, 0])):
            names = stored.names[np.unique(rows).astype(int)]
            found += [f"a {kind} taken out of the mean of {listing(names, 3)}"] * bool(len(names))
    if clocks := stored.sizes.get("clock", 0):
        found.append(f"{clocks} shared change{'s' * (clocks > 1)} over time (clocks)")
    if lags := stored.header.forecast_lags:
        found.append(
            f"persistent series, whose bands allow for that and whose forecasts use {lags} lag{'s' * (lags > 1)}"
        )
    return "; ".join(found + ["no lags"] * (asked.lags == "auto" and not lags))


def _gap_count(stored: Stored, rows: NDArray) -> int:
    return int(np.isnan(stored.panel_of(rows)).sum())


def facts(stored: Stored) -> dict[str, str]:
    """Those of a finished fit are found once."""
    found = _known_facts.get(stored) or _facts(stored)
    if stored.store.done.all():
        _known_facts[stored] = found
    return dict(found)


def _facts(stored: Stored) -> dict[str, str]:
    times, model, settings = stored.times, stored.model, stored.settings
    gaps = sum(by_tiles(stored, _gap_count, np.arange(len(stored.names))))
    parts = [
        f"{model.prior} prior",
        *(["levels"] if model.level else []),
        f"{model.volatility} volatility",
        "Student-t errors" if model.errors == "student" else "normal errors",
        *(
            ["learnt drivers (past moves that raise a variance)"]
            if model.drivers and active_drivers(model).any()
            else ["common scale"] * model.common_scale
        ),
        *(["constant coefficients"] if model.coefficients == "constant" else []),
        *([f"lags {model.lag_count}"] if model.lag_count else []),
        *([f"outside regressors {listing(stored.exog.columns)}"] if stored.exog.size else []),
        *([f"cycles {listing(model.periods)}"] if model.periods else []),
        *([f"covariates {listing(names)}"] if (names := stored.header.timetable.covariates) else []),
    ]
    pooled = f", pooled with {settings.orderings - 1} more" if settings.orderings > 1 else ""
    kept = "all" if len(stored.kept_times) == len(times) else len(stored.kept_times)
    return {
        "Series": f"{len(stored.names)}: {listing(stored.names, 12)}",
        "Dates": f"{len(times)}, {span_text(times)}"
        + (f"; {gaps} values missing" if gaps else "")
        + (f"; {runs + 1} runs" if (runs := stored.schedule.starts.sum()) else ""),
        **(_universe(stored) if gaps else {}),
        "Model": ", ".join(parts),
        **({"Factors": factor_count(stored.design)} if model.factors else {}),
        **({"Chosen": chosen} if (chosen := choices_text(stored)) else {}),
        **({"Results": _OF_INNOVATIONS} if model.lag_count else {}),
        "Order": listing(stored.names[stored.design.order(0)], 12) + pooled,
        "Regressors": regressors_text(stored),
        "Draws": f"{settings.chains} chains of {settings.draws} at {kept} dates; {_run_text(stored)}",
        "Seed": str(stored.header.seed),
        "Checks": _model_checks(stored),
        **({"Missed": missed(fit_findings(stored), "fit")} if stored.store.done.all() else {}),
        "Status": verdict(stored),
    }


def as_text(lines: dict[str, str], title: str) -> str:
    texts = [title, *(f"  {name:<11}{text}" for name, text in lines.items())]
    return "\n".join(printable(text, lines=False) for text in texts)


def as_html(lines: dict[str, str]) -> str:
    cell = 'style="text-align:left"'
    rows = "".join(f"<tr><th {cell}>{name}</th><td {cell}>{escape(text)}</td></tr>" for name, text in lines.items())
    return f"<table><caption {cell}><b>tvchol fit</b></caption>{rows}</table>"
