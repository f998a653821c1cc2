"""From draws on knots to each date's distance from the last, in the half precision that a store holds."""

from typing import NamedTuple

import numpy as np

from tvchol.compiled.half import as_half
from tvchol.compiled.jit import Array, kernel

_single, _word = np.float32, np.uint32


class Movement(NamedTuple):
    """Of some paths: their values on knots, and what features that are known for every date add to those."""

    by_knot: Array  # (chain, draw, path, K)
    position: Array  # (dates,) among the knots
    phase: Array  # (chain, draw), as in `Draws`
    effect: Array  # (chain, draw, path, feature)
    features: Array  # (version, feature, dates)
    version: Array  # (draw,)

    def distances(self, out: Array) -> None:
        """out (path, chain, draw, up to so many dates) <- the paths, less their values on the last of the dates."""
        by_knot, effect = (np.ascontiguousarray(each, _single) for each in (self.by_knot, self.effect))
        features = np.ascontiguousarray(self.features - self.features[..., -1:], _single)
        fill_distances(
            Movement(by_knot, self.position, self.phase.copy(), effect, features, self.version), out.view(np.uint16)
        )


@kernel
def fill_distances(given: Movement, out: Array) -> None:
    paths, chains, draws, dates = out.shape
    knot, line = np.empty(dates, _word), np.empty(dates, _single)
    for chain in range(chains):
        for draw in range(draws):
            phase, features = given.phase[chain, draw], given.features[given.version[draw]]
            for t in range(dates):
                knot[t] = np.int32(given.position[t] + phase)
            for path in range(paths):
                values, taken = given.by_knot[chain, draw, path], out[path, chain, draw]
                last = values[int(given.position[-1] + phase)]
                for t in range(dates):
                    line[t] = values[knot[t]] - last
                for at in range(len(features)):
                    effect, feature = given.effect[chain, draw, path, at], features[at]
                    for t in range(dates if effect else 0):
                        line[t] += effect * feature[t]
                for t in range(dates):
                    taken[t] = as_half(line[t])
