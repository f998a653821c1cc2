"""How clearly the correlations follow each shape.

No one statistic sees every kind of change, so there are several *views*. Each is made a z-score by the same data with
shuffled dates, and then a Bayes factor. Those are averaged over views and shapes, which pays for trying so many.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_ndtr, logsumexp, ndtri_exp

from tvchol.base.labels import pieces
from tvchol.base.spread import GROUP, Run, in_turn
from tvchol.clocks.scores import Scores

_MODES, _SHUFFLES, _SHUFFLED_SHAPES, _BATCH = 3, 8, 60, 60
_USUAL_VALUES = 48  # imagined beside a block's own, in the estimate of its noise
_STRENGTHS = np.array([2.0, 3.5, 5.0, 8.0])  # z-scores that a real change may have
# A sum over n dates has heavier tails than a normal, and so has a largest eigenvalue. These damp z by z^2 times them.
_TAIL_OF_A_DATE, _TAIL_OF_A_VIEW = 0.5, np.array([0, 0, 0.005, 0.005, 0.02, 0.02])


class Sums(NamedTuple):
    """The blocks' scores, with a mean square of about 1."""

    whitened: NDArray  # (blocks, N, N)
    entries: NDArray  # (blocks, pairs) over their standard deviations
    of_modes: NDArray  # (blocks, 1 + modes^2): along the correlations themselves, and among their first modes

    @classmethod
    def of(cls, scores: Scores, edges: NDArray, order: NDArray | slice = slice(None)) -> "Sums":
        blocks, series = np.split(scores.z[order], edges[1:-1]), len(scores.correlation)
        # Each block over its own noise. Among many entries, a slightly louder block would pass for a change.
        noise, usual = np.sum((scores.z[order] @ scores.whitener) ** 2, axis=1) ** 2, _USUAL_VALUES / series
        noise = (np.add.reduceat(noise / noise.mean(), edges[:-1]) + usual) / (np.diff(edges) + usual)
        raw = scores.of_moments(np.array([z.T @ z for z in blocks]))
        raw /= np.sqrt(noise * np.diff(edges) * scores.span)[:, None, None]
        whitened, pairs, modes = scores.whitened(raw), np.triu_indices(series, 1), scores.modes[:, :_MODES]
        along = np.sum(whitened * scores.whitened(scores.correlation - np.eye(series)), axis=(1, 2))
        entries = raw[:, *pairs] / (1.02 - scores.correlation[pairs] ** 2)
        of_modes = np.column_stack([along, (modes.T @ whitened @ modes).reshape(len(raw), -1)])
        return cls(whitened.astype(np.float32), entries.astype(np.float32), of_modes)


def _views(sums: Sums, paths: NDArray) -> NDArray:
    """(paths, views), each near to normal if nothing changes. The paths have unit length."""
    single = paths.astype(np.float32)
    values, of_modes = np.linalg.eigvalsh(np.tensordot(single, sums.whitened, 1)), (paths @ sums.of_modes) ** 2
    squares = of_modes[:, 0], of_modes[:, 1:].sum(axis=1), np.sum(values**2, axis=1)
    largest = np.abs(single @ sums.entries).max(axis=1).astype(float)
    entry = ndtri_exp(np.minimum(sums.entries.shape[1] * np.log1p(-2 * np.exp(log_ndtr(-largest - 1e-9))), -1e-300))
    return np.column_stack([*np.cbrt(squares), entry, *np.abs([values[:, -1], values[:, 0]]) ** (2 / 3)])


def _on_shuffled(shared: tuple[Scores, NDArray], item: tuple[int, NDArray]) -> NDArray:
    (scores, edges), generator = shared, np.random.default_rng(item[0])
    return _views(Sums.of(scores, edges, scores.shuffled_dates(generator)), generator.permuted(item[1], axis=1))


def _shortness(paths: NDArray) -> NDArray:
    """(paths, 3): 1, then about one over the root of the blocks that a path rests on, and its square."""
    return np.column_stack([np.sum(paths**power, axis=1) for power in (2, 3, 4)])


def _unit_length(paths: NDArray) -> NDArray:
    """And positive on the fewer blocks, as a few dates show a rise of variance otherwise than a fall."""
    signs = np.where(np.sum(paths**3, axis=1, keepdims=True) < 0, -1, 1)
    return signs * paths / (np.linalg.norm(paths, axis=1, keepdims=True) + 1e-9)


class Evidence:
    def __init__(self, scores: Scores, edges: NDArray, shapes: NDArray, run: Run) -> None:
        """`shapes` are like those that it will be asked about."""
        self._run = run if len(scores.correlation) > GROUP else in_turn
        self._sums, self._block_dates = Sums.of(scores, edges), edges[1] / scores.span
        chosen = np.random.default_rng(0).integers(len(shapes), size=(_SHUFFLES, _SHUFFLED_SHAPES))
        paths = _unit_length(shapes - shapes.mean(axis=1, keepdims=True))
        found = np.vstack(self._run(_on_shuffled, (scores, edges), list(enumerate(paths[chosen]))))
        shortness = _shortness(paths[chosen.ravel()])
        self._mean = np.linalg.lstsq(shortness, found, rcond=1e-3)[0]
        spread = np.abs(found - shortness @ self._mean) * np.sqrt(np.pi / 2)
        self._spread, self._least = np.linalg.lstsq(shortness[:, :2], spread, rcond=1e-3)[0], spread.mean(axis=0) / 2

    def _z_scores(self, paths: NDArray) -> NDArray:
        paths = _unit_length(paths)
        found = np.vstack(self._run(_views, self._sums, [paths[part] for part in pieces(len(paths), _BATCH)]))
        shortness = _shortness(paths)
        z = (found - shortness @ self._mean) / (np.maximum(shortness[:, :2] @ self._spread, self._least) + 1e-12)
        return z / np.sqrt(1 + z**2 * (_TAIL_OF_A_VIEW + _TAIL_OF_A_DATE * shortness[:, 2:] / self._block_dates))

    def of_all(self, paths: NDArray) -> float:
        """A z-score for changes along many orthogonal paths at once, in the first modes or in all entries."""
        return float(self._z_scores(paths)[:, 1:3].sum(axis=0).max() / np.sqrt(len(paths)))

    def log_factors(self, paths: NDArray, is_later: bool = False) -> NDArray:
        """(paths,) for a change along each, against none. They have a mean of zero.

        What an earlier clock leaves of its change shows in the extreme eigenvalues, so a later one does without them.
        """
        factors = self._z_scores(paths)[:, : -2 if is_later else None, None] * _STRENGTHS - _STRENGTHS**2 / 2
        return logsumexp(factors, axis=(1, 2)) - np.log(factors[0].size)
