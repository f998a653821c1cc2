"""What a daily job found, as plain data for a program, and as text for a person."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from tvchol.base.labels import label_text
from tvchol.errors import listing, readable
from tvchol.predict.risk.calibration import LOSSES
from tvchol.results import changes
from tvchol.results.export import inert, written_whole
from tvchol.results.findings import as_records
from tvchol.tracking.checking import checked, new_changes
from tvchol.tracking.desk import Questions
from tvchol.tracking.portfolios import last_day
from tvchol.tracking.tracker import Tracker
from tvchol.tracking.updating import Update


def _splits(explained: xr.Dataset) -> dict[str, Any]:
    found: dict[str, Any] = {
        str(name): float(array) for name, array in explained.items() if not array.dims and name != "volatility"
    }
    for part, dim in {"groups": "group", "factors": "factor", "causes": "cause"}.items():
        if dim in explained.dims:
            table = explained[[name for name, array in explained.items() if array.dims == (dim,)]].to_dataframe()
            table = table.rename(index=str).rename(columns=lambda name: name.split("_")[-1])
            found[part] = table.reset_index(names="name").to_dict("records")
    return found


def _refit(moved: xr.Dataset) -> list[dict[str, Any]]:
    """The series that moved most, and each recorded portfolio."""
    most = moved["volatility"].isel(row=int(np.abs(np.diff(np.log(moved["volatility"].values), axis=0)).argmax()))
    lines = {f"volatility of {most['row'].item()}, which moved most": most}
    for name in ("portfolio_volatility", "calibrated_value_at_risk"):
        lines |= {
            f"{name.replace('_', ' ')} {at + 1}": figures
            for at, figures in enumerate(moved[name].transpose("portfolio", ...))
        }
    return [{"name": name, "before": float(figures[0]), "after": float(figures[1])} for name, figures in lines.items()]


def outcome(tracker: Tracker, step: Update, asked: Questions, horizon: int, moved: xr.Dataset | None) -> dict[str, Any]:
    """`moved` is the result of a refit."""
    active, weights = tracker.active, asked.weights
    found: dict[str, Any] = {"after": label_text(tracker.time), "new_dates": step.dates}
    found |= {"added": list(map(str, step.added)), "dropped": list(map(str, step.dropped))}
    found["inactive"] = list(map(str, active.indexes["row"][~active.values]))
    found["findings"] = as_records(checked(tracker._track, changed := new_changes(tracker._track)))
    found["changes"] = changes.as_records(changed)
    found |= {} if moved is None else {"refit": _refit(moved)}
    if weights is None:
        return found
    risk = asked.risk(tracker, horizon)
    if any(split is not None for split in asked.splits.values()):
        found |= _splits(asked.explained(tracker))
    if asked.scenarios or asked.replays:
        found["scenarios"] = asked.stressed(tracker).to_dict("records")
    found |= {name: risk.attrs[name] for name in ("horizon", "record_dates", "drift")} | {"calibrated": asked.calibrate}
    found |= {name: float(risk[name]) for name in ("volatility", "calibrated_volatility")}
    tails = risk[[*LOSSES, *(f"calibrated_{name}" for name in LOSSES)]].to_dataframe()
    found["risk"] = tails.reset_index().to_dict("records")
    shares = risk[[name for name in risk if str(name).endswith("_contribution")]]
    shares = shares.isel(row=np.flatnonzero(risk["volatility_contribution"].values)).to_dataframe(["row", "level"])
    shares = shares.rename(columns=lambda name: name.removesuffix("_contribution")).reset_index(
        names=["series", "level"]
    )
    found["contributions"] = shares.astype({"series": str}).to_dict("records")
    found["last_date"] = _by_level(day, asked.calibrate) if (day := last_day(tracker._track, weights)) else []
    return found


def _by_level(day: dict[str, Any], calibrate: bool) -> list[dict[str, Any]]:
    """What was predicted one date ahead, beside what happened."""
    table = pd.DataFrame(day)
    multiplier = table.pop("multiplier") if "multiplier" in table else 1
    if calibrate:
        table = table.assign(
            value_at_risk=table["calibrated_value_at_risk"], volatility=multiplier * table["volatility"]
        )
    for name in ("", "calibrated_"):
        table[f"{name}exceeded"] = -table["return"] > table[f"{name}value_at_risk"]
    return json.loads(table.to_json(orient="records", double_precision=15))


def as_text(found: dict[str, Any]) -> list[str]:
    lines = [
        f"{name.capitalize()}: {listing(found[name], 20)}." for name in ("added", "dropped", "inactive") if found[name]
    ]
    for each in found["findings"]:
        title = "Changed" if each["kind"] == "change" else "Missed"
        lines.append(f"{title}, {each['start']} to {each['end']}: {each['advice']}")
    lines += [
        f"Refit: {each['name']}: {readable(each['before'])} to {readable(each['after'])}."
        for each in found.get("refit", ())
    ]
    if "risk" not in found:
        return lines
    if last := found["last_date"]:
        passed = ", ".join(f"{100 * each['level']:g}%" for each in last if each["exceeded"]) or "none"
        lines.append(
            f"On {found['after']} the portfolio returned {readable(last[0]['return'])}. "
            f"Its {100 * last[0]['level']:g}% "
            f"value-at-risk had been {readable(last[0]['value_at_risk'])}. "
            f"Levels passed: {passed}."
        )
    span = "on the next date" if found["horizon"] == 1 else f"over the next {found['horizon']} dates"
    lines.append(f"The portfolio's volatility {span}: {readable(found['volatility'])}")
    basis = f"alibrated on {found['record_dates']} dates of its own record"
    lines.append(
        f"All figures are c{basis}." if found["calibrated"] else f"C{basis}: {readable(found['calibrated_volatility'])}"
    )
    lines.append(f"Drift: {found['drift']} (--drift).")
    for part in (name for name in ("risk", "groups", "factors", "causes", "scenarios") if name in found):
        table = pd.DataFrame(found[part]).rename(columns={"name": part})
        table = table.loc[:, ~(table.columns.str.startswith("calibrated_") & found["calibrated"])]
        lines.append(table.to_string(index=False, float_format=readable))
    return lines


def _as_table(found: dict[str, Any]) -> pd.DataFrame:
    """One line for each figure."""
    lines: list[dict[str, Any]] = []
    for each in found["findings"]:
        lines.append(
            {
                "part": "findings",
                "measure": each["kind"],
                "series": inert(" ".join(each["series"])),
                "value": each["ratio"],
            }
        )
    for part, content in (each for each in found.items() if each[0] not in ("findings", "changes")):
        if not isinstance(content, list):
            lines += [{"part": "summary", "measure": part, "value": content}] * (
                part not in ("after", "drift", "calibrated")
            )
        for entry in content if isinstance(content, list) else ():
            entry = {"series": entry, part: 1} if isinstance(entry, str) else entry
            name = "; ".join(value for key, value in entry.items() if isinstance(value, str) and key != "time") or None
            labels = {"part": part, "level": entry.get("level"), "series": inert(name)}
            figures = (key for key, value in entry.items() if key != "level" and not isinstance(value, str))
            lines += [labels | {"measure": name, "value": float(entry[name])} for name in figures]
    return (
        pd.DataFrame(lines)
        .assign(after=found["after"], drift=found.get("drift"))
        .reindex(columns=["after", "part", "measure", "level", "series", "value", "drift"])
    )


def write_outcome(found: dict[str, Any], path: Path) -> None:
    with written_whole(path) as draft:
        if path.suffix.lower() == ".json":
            draft.write_text(json.dumps(found, indent=1, allow_nan=False), encoding="utf-8")
        else:
            _as_table(found).to_csv(draft, index=False)
