"""What a tracker's model misses, and its description."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from tvchol.base.labels import label_text
from tvchol.engine.dispatch import as_tasks, one_blas_thread
from tvchol.errors import listing, warn
from tvchol.panel.schedule import Schedule, Timetable
from tvchol.predict.forecast import coming
from tvchol.results import changes, findings
from tvchol.results.describe import factor_count, missed
from tvchol.tracking.track import Track

_RECENT_DATES, _UNSEEN_DATES = 250, 20  # for which a change is new; and at a fit's end, too few to show one
_SURE = 0.95


def as_warned(found: Sequence[findings.Finding]) -> list[list[str]]:
    return [
        [f"{each.kind} {label_text(each.start)}" if each.kind == "spike" else each.kind, *map(str, each.series)]
        for each in found
    ]


def _past_features(track: Track) -> Schedule:
    """Of the remembered dates. They are blank if the tracker did not keep their schedule."""
    state, dates = track.series, len(track.seen)
    return state.design.known.features(state.past if len(state.past.starts) == dates else Schedule.blank(dates))


@one_blas_thread()
def track_findings(track: Track) -> list[findings.Finding]:
    state, alive = track.series, np.where(track.alive(), 1, np.nan)
    errors, seen = state.memory.left[0] * alive, track.seen * alive
    form = coming(*track.ahead_with(np.zeros((1, len(track.origin.exog))), Schedule.blank(1)))[0].form
    # With lags, the errors stand in for the innovations, whose outside regressors are not kept.
    past = _past_features(track)
    centres = state.design.centres(past.values)
    innovations = errors if state.design.lags.width else seen.to_numpy() - centres
    given = findings.Checked(
        seen, innovations, errors, errors[:, :0], form, state.design, state.model, past.starts, is_tracked=True
    )
    return findings.findings(given._replace(is_field=track.geometry.is_field), as_tasks(None))


def new_changes(track: Track) -> pd.DataFrame:
    """The lasting changes that the fit could not have seen. As it is asked daily, it lists only those that are sure."""
    state, seen, origin = track.series, track.seen.loc[:, track.alive()], track.origin
    new = min(origin.dates - origin.fitted_dates if origin.fitted_dates else _RECENT_DATES, _RECENT_DATES)
    features = _past_features(track).values
    values = seen.to_numpy() - state.design.known.means(features)[:, track.alive()]
    some = slice(None if new else 0)
    found = changes.changes_table(
        seen[some], values[some], features[some, ~state.design.known.is_clock], as_tasks(None)
    )
    is_new = seen.index.get_indexer(found["latest"]) >= len(seen) - new - _UNSEEN_DATES
    return found[is_new & (found["probability"] > _SURE)]


def checked(track: Track, changed: pd.DataFrame) -> list[findings.Finding]:
    """What the model misses, and then these changes."""
    texts = changes.as_texts(changed, track.geometry, track.names).itertuples()
    return track_findings(track) + [
        findings.Finding(
            "change",
            line.series,
            line.earliest,
            line.latest,
            line.after / line.before if line.kind == "volatility" else np.nan,
            f"The {line.kind} of {text.series} went from {text.before} to {text.after} around {text.date}.",
        )
        for line, text in zip(changed.itertuples(), texts, strict=True)
    ]


def warn_of_findings(track: Track) -> None:
    """Once for each kind and set of series."""
    found, known = track_findings(track), [(kind, set(names)) for kind, *names in track.origin.warned]
    fresh = [
        each
        for each in found
        if not any(kind == as_warned([each])[0][0] and str(each.series[0]) in names for kind, names in known)
    ]
    track.note(warned=[*track.origin.warned, *as_warned(fresh)])
    if fresh:
        warn(f"The model misses something in the new data. {findings.as_text(fresh, 'tracker')}")


def facts(track: Track) -> dict[str, str]:
    names, state, reading = track.names, track.series, track.origin.reading
    return {
        "Series": f"{len(names)}: {listing(names, 12)}",
        "Alive": f"{track.alive().sum()}"
        + (f"; dropped {listing(dropped)}" if (dropped := [*track.origin.dropped, *track.origin.freed]) else ""),
        "Dates": f"{track.origin.dates}, the last {label_text(track.time)}",
        "Model": repr(state.model)
        + (f", outside regressors {listing(exog)}" if (exog := track.origin.exog) else "")
        + (f", covariates {listing(known)}" if (known := Timetable(**track.origin.timetable).covariates) else ""),
        "Factors": factor_count(state.design),
        "Orderings": str(len(state.design.slots.position)),
        **({"Holding": f"{state.holding:.0f} dates"} if state.held else {}),
        "Seed": str(state.seed),
        "Missed": missed(track_findings(track), "tracker"),
        "Reading": reading.flags() or "as the file stands",
    }
