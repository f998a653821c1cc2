"""What a panel's changes mean for each row. Its priors are centred there, so that it need not find them alone."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tvchol.clocks.changes import Changes
from tvchol.design.dated import Dated
from tvchol.pilot.sizes import size_around
from tvchol.terms.factors import Factors
from tvchol.terms.known import Implied
from tvchol.terms.slots import Slots

_LEAST_EVIDENCE = 0.05  # a direction's squared z-score if it were true, below which it is not worth a term
_CONFLICT = 4.0  # a squared z-score, from which a row's own dates overrule the panel
_ROW_DOUBT = 0.3  # how far rows differ in the share that suits them
_RECENT_DATES = 60
_SURE_POWER = 9.0  # a squared z-score, at which the power of the scales is halved
_LEAST_SWING, _CLIP = 0.02, 4.0  # of a log scale that is worth following; standard deviations


class Centred(NamedTuple):
    implied: list[Implied]  # by series
    residuals: NDArray  # (T, N) of the pilot's regressions with those changes
    explained: NDArray  # (T, N, 2) of each row: its fitted value, and that with each link times its log scale


def _ends(path: NDArray) -> tuple[float, float]:
    """A line through these two is exact for a path with two values."""
    return float(path[path <= path.mean()].mean()), float(path[path > path.mean()].mean())


def _of_inputs(changes: Changes, features: NDArray, factors: Factors, scale: NDArray) -> dict[int, NDArray]:
    """For each feature, the covariance of the standardised innovations and the scores at its two ends."""
    if not changes.matrices:
        return {}
    found = factors.scores(np.eye(len(scale)))
    to_inputs = np.hstack([np.nan_to_num(found.residuals) / scale, found.values])
    return {
        at: np.array([to_inputs.T @ changes.covariance(at, end) @ to_inputs for end in _ends(features[:, at])])
        for at in changes.matrices
    }


def _regression(both: NDArray, row: int, inputs: NDArray) -> NDArray:
    """The change from one end to the other of the slopes, and last of the log variance."""
    blocks, cross = both[:, inputs[:, None], inputs], both[:, inputs, row]
    slopes = np.linalg.solve(blocks * (1 + 1e-7 * np.eye(len(inputs))), cross[..., None])[..., 0]
    noise = np.maximum(both[:, row, row] - np.sum(slopes * cross, axis=1), 1e-12 * both[:, row, row])
    return np.diff(np.column_stack([slopes, np.log(noise)]), axis=0)[0]


def _evidence(residual: NDArray, moves: NDArray, inputs: NDArray) -> tuple[NDArray, NDArray]:
    """The normal equations of a row's residual on its `moves` (T, n), beside its inputs."""
    weight = (~np.isnan(residual) / size_around(residual))[:, None]
    inputs, both = inputs * weight, np.column_stack([moves, np.nan_to_num(residual)]) * weight
    both -= inputs @ np.linalg.lstsq(inputs, both, rcond=1e-8)[0]
    target = both[:, -1].clip(-(limit := _CLIP * both[:, -1].std()), limit)
    moves = both[:, :-1] / (target.std() + 1e-150)
    return moves.T @ moves, moves.T @ target / (target.std() + 1e-150)


def _shares(grams: NDArray, targets: NDArray) -> NDArray:
    """(rows, n): how much of each move to take. It is what all the rows bear out, unless one's own dates differ."""
    even = 1 / (1 + _ROW_DOUBT**2 * grams.diagonal(axis1=1, axis2=2).sum(axis=1))  # so that no tight row decides alone
    identity = np.eye(targets.shape[1])
    usual = np.linalg.solve(np.tensordot(even, grams, 1) + identity, even @ targets + 1).clip(0, 1)
    inverse = np.linalg.inv(grams + 1e-3 * identity)
    apart = (inverse @ (targets - grams @ usual)[..., None])[..., 0]
    excess = (apart**2 / inverse.diagonal(axis1=1, axis2=2) - _CONFLICT).clip(0)
    shares = usual + apart * excess / (1 + excess)
    return shares * (shares**2 * grams.diagonal(axis1=1, axis2=2) > _LEAST_EVIDENCE)


def centred(changes: Changes, dated: Dated, slots: Slots, factors: Factors, scale: NDArray, ordering: int) -> Centred:
    features, series, residuals = dated.known.values, len(scale), slots.residuals(dated.values, ordering)
    ends, explained = _of_inputs(changes, features, factors, scale), np.zeros((*residuals.shape, 2))
    columns, moved = np.hstack([np.nan_to_num(dated.cleaned), dated.scores]), np.array(list(ends), int)
    spans, sources, effects = np.reshape([np.diff(_ends(features[:, at])) for at in moved], (-1, 1)), [], []
    for row, source in enumerate(slots.regressor[ordering]):
        links = np.count_nonzero(source >= 0)
        sources.append(inputs := np.append(source[:links], series + np.arange(factors.width)))
        slopes = np.append(slots.pilot_slopes[ordering, row, :links], factors.pilot_loading[row] / scale[row])
        explained[:, row, 0] = columns[:, inputs] @ slopes
        explained[:, row, 1] = (columns[:, source[:links]] * changes.log_scale[:, source[:links]]) @ slopes[:links]
        found = np.reshape([_regression(both, row, inputs) for both in ends.values()], (len(moved), len(inputs) + 1))
        effects.append(found / spans * (row not in factors.basket_row))
    if not len(moved):
        return Centred([], residuals, explained)

    def moves(row: int) -> NDArray:
        return features[:, moved] * (columns[:, sources[row]] @ effects[row][:, :-1].T)

    evidence = (_evidence(residuals[:, row], moves(row), columns[:, sources[row]]) for row in range(series))
    implied = []
    for row, shares in enumerate(_shares(*map(np.array, zip(*evidence, strict=True)))):
        x, taken, seen = columns[:, sources[row]], moves(row) @ shares, ~np.isnan(residuals[:, row])
        residuals[:, row] -= taken - x @ np.linalg.lstsq(x[seen], taken[seen], rcond=1e-8)[0]
        variance = np.bincount(moved, effects[row][:, -1], features.shape[1])
        implied.append(Implied(moved[shares != 0], (shares[:, None] * effects[row][:, :-1])[shares != 0], variance))
    return Centred(implied, residuals, explained)


def followed_scales(log_scale: NDArray, found: Centred, counts: NDArray) -> NDArray:
    """(T, N) the log scales times the power by which the coefficients follow them; empty if they do not.

    The power is 1 where correlations stay put as volatilities move, and 0 where loadings do. The rows that `counts`
    names tell it, by one Newton step from 0. The last dates have a scale of about 1, which forecasts keep.
    """
    if not counts.any():
        return np.zeros((0, 0), np.float32)
    slope = (found.explained[..., 0] * log_scale - found.explained[..., 1])[:, counts]
    fitted, residuals = found.explained[:, counts, 0], found.residuals[:, counts]
    weight = ~np.isnan(residuals) * 0.8 / size_around(residuals)
    slope, fitted, residuals = slope * weight, fitted * weight, np.nan_to_num(residuals * weight).clip(-_CLIP, _CLIP)
    slope -= fitted * np.sum(slope * fitted, axis=0) / (np.sum(fitted**2, axis=0) + 1e-300)
    even = 1 / (1 + np.mean(slope**2, axis=0))  # so that no tight row decides alone
    scores, information = (slope * residuals) @ even, np.sum(slope**2 @ even) + 1e-300
    clearness = scores.sum().clip(0) ** 2 / (scores @ scores + 1e-300)
    power = min(scores.sum() / information * clearness**2 / (clearness**2 + _SURE_POWER**2), 1)
    if power * log_scale[:, counts].std() < _LEAST_SWING:
        return np.zeros((0, 0), np.float32)
    return (power * counts * (log_scale - log_scale[-_RECENT_DATES:].mean(axis=0))).astype(np.float32)
