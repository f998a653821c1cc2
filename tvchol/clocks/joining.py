"""The changes of a wide panel, from those that were found in its patches and in a sample of it."""

import numpy as np
from scipy.special import expit, logit

from tvchol.clocks.events import LEAST_CHANCE, Event


def _are_one(first: Event, second: Event) -> bool:
    meet = first.swing.earliest <= second.swing.latest and second.swing.earliest <= first.swing.latest
    return meet and first.kind == second.kind and (first.after > first.before) == (second.after > second.before)


def joined_events(of_sample: list[Event], of_patches: list[list[Event]]) -> list[Event]:
    """The largest first. A patch's odds are divided by the number of patches, as any one of them could be lucky."""
    found = list(of_sample)
    for event in (event for patch in of_patches for event in patch):
        chance = float(expit(logit(event.swing.chance) - np.log(len(of_patches))))
        found += [event._replace(swing=event.swing._replace(chance=chance))] * (chance > LEAST_CHANCE)
    alike = list[list[Event]]()
    for event in sorted(found, key=lambda each: -each.size * np.sqrt(len(each.series)) * each.swing.chance):
        if (known := next((each for each in alike if _are_one(each[0], event)), None)) is None:
            alike.append(known := [])
        known.append(event)
    return sorted(map(_as_one, alike), key=lambda each: -each.weight)


def _as_one(events: list[Event]) -> Event:
    """It has the dates of the first."""
    series = np.concatenate([each.series for each in events])
    figures = np.average([each[3:] for each in events], 0, [len(each.series) for each in events])
    swing = events[0].swing._replace(chance=max(each.swing.chance for each in events))
    return Event(events[0].kind, swing, series[np.sort(np.unique(series, return_index=True)[1])], *figures)
