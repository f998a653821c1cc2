"""A tracker to Zarr and back."""

from dataclasses import asdict
from typing import Any

import pandas as pd

from tvchol.errors import TvcholError
from tvchol.model import Model
from tvchol.predict.filter.packing import packed, unpacked
from tvchol.predict.risk import hindsight
from tvchol.store.location import Location
from tvchol.store.snapshot import Snapshot, damaged_state, held_state, read_snapshot, saved_attributes
from tvchol.tracking.core import Core, Origin
from tvchol.tracking.journal import Journal
from tvchol.tracking.track import Track


def snapshot_of(track: Track) -> Snapshot:
    journal = track.journal = track.journal.trimmed()
    (blocks, seen, retired, origin, forecasts), (entries, arrays) = journal.base, journal.packed()
    past = {"notes": origin.as_notes(), "entries": entries, "retired": retired.columns.tolist(), "dates": len(seen)}
    attributes = {"model": asdict(track.series.model), "seed": track.series.seed, "notes": track.origin.as_notes()}
    past["forecasts"], earlier = hindsight.packed(forecasts)
    named = (
        packed(blocks) | {"journal": [retired.to_numpy(float), *arrays]} | ({"forecasts": earlier} if earlier else {})
    )
    return Snapshot(
        named,
        seen.reindex(seen.index.append(track.seen.index[len(track.seen) - len(journal.times) :])),
        attributes | {"journal": past},
    )


def _loss_by_replacing(track: Track, location: Location, saved: dict[str, Any]) -> str | None:
    if (known := track.saves.get(location.canonical)) == saved["current"]:
        return None
    ours, theirs = track.origin, Origin.of(saved["notes"])
    if known:
        return "has been saved again since this tracker read or wrote it. Open it again, and repeat the update"
    if not ours.has_followed(theirs):
        return "holds the tracker of another fit. Choose another path"
    if theirs.dates > ours.dates or theirs.longest_record > ours.longest_record:
        return "holds more dates or a longer record than this tracker. Open that one, or choose another path"
    return None


def save(track: Track, location: Location, overwrite: bool) -> None:
    with held_state(location) as held:
        saved = None if overwrite else saved_attributes(held.root)
        if saved and (loss := _loss_by_replacing(track, location, saved)):
            raise TvcholError(f"{location} {loss}, or replace it with overwrite=True.")
        track.saves[location.canonical] = held.replace(snapshot_of(track))


def opened(location: Location) -> Track:
    named, seen, attributes = read_snapshot(location)
    track = _restored(location, named, seen, attributes)
    track.saves[location.canonical] = attributes["current"]
    return track


def _restored(location: Location, named: Any, seen: pd.DataFrame, attributes: dict[str, Any]) -> Track:
    try:
        state = unpacked(named, Model(**attributes["model"]), attributes["seed"])
    except (ValueError, KeyError, IndexError, TypeError) as error:
        raise damaged_state(location, error) from None
    notes = attributes["notes"]
    if (past := attributes.get("journal")) is None:
        return Track(Core(state, seen, seen.iloc[:, :0], Origin.of(notes)))
    arrays, earlier = iter(named["journal"]), seen.iloc[: past["dates"]]
    base = Core(state, earlier, pd.DataFrame(next(arrays), earlier.index, past["retired"]), Origin.of(past["notes"]))
    base = base._replace(forecasts=hindsight.unpacked(past.get("forecasts", ()), named.get("forecasts", ())))
    journal = Journal.unpacked(base, seen.index[len(earlier) :], past["entries"], arrays)
    return Track(journal.replayed(journal.entries)._replace(origin=Origin.of(notes)), journal)
