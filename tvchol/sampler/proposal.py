"""A Metropolis proposal for three parameters, fitted to their posterior during tuning.

It leaves a Student t with the learnt mean and covariance unchanged (Kamatani, 2017). With a step of 1 it is an
independent draw from that t. Where the t fits badly, tuning shortens the step, and it becomes a random walk.
"""

from tvchol.compiled.jit import Array, helper
from tvchol.compiled.lanes import Lanes, load, splat, sqrt, store, where
from tvchol.compiled.streams import fill_normal, fill_uniform
from tvchol.compiled.vector_math import clamp, exp, log
from tvchol.sampler.state import Proposal

Point = tuple[Lanes, Lanes, Lanes]

_DOF = 5  # with the three parameters, twice the number of uniforms in the t's gamma variate
_LEAST_VARIANCE = 1e-4
_TARGET_ACCEPTANCE = 0.35


@helper
def _root(covariance: Array) -> tuple[Lanes, Lanes, Lanes, Lanes, Lanes, Lanes]:
    """The Cholesky factor, row by row."""
    a = sqrt(load(covariance, 0) + _LEAST_VARIANCE)
    b, d = load(covariance, 3) / a, load(covariance, 6) / a
    c = sqrt(load(covariance, 4) + _LEAST_VARIANCE - b * b)
    e = (load(covariance, 7) - b * d) / c
    return a, b, c, d, e, sqrt(load(covariance, 8) + _LEAST_VARIANCE - d * d - e * e)


@helper
def propose(proposal: Proposal, now: Point, buffer: Array, streams: Array) -> tuple[Point, Lanes]:
    """The new point, and the log of the Hastings ratio. `buffer` has room for four numbers."""
    a, b, c, d, e, f = _root(proposal.covariance)
    mean, step = proposal.mean, load(proposal.step, 0)
    x = (now[0] - load(mean, 0)) / a
    y = (now[1] - load(mean, 1) - b * x) / c
    z = (now[2] - load(mean, 2) - d * x - e * y) / f
    distance = _DOF + x * x + y * y + z * z
    fill_uniform(streams, buffer[:4])
    spread = step * sqrt(-0.5 * distance / log(load(buffer, 0) * load(buffer, 1) * load(buffer, 2) * load(buffer, 3)))
    fill_normal(streams, buffer[:4])
    kept = sqrt(1.0 - step * step)
    x, y, z = (
        kept * x + spread * load(buffer, 0),
        kept * y + spread * load(buffer, 1),
        kept * z + spread * load(buffer, 2),
    )
    new = load(mean, 0) + a * x, load(mean, 1) + b * x + c * y, load(mean, 2) + d * x + e * y + f * z
    return new, (_DOF + 3) / 2 * log((_DOF + x * x + y * y + z * z) / distance)


@helper
def learn(proposal: Proposal, point: Point, accept: Lanes, adapt: float) -> None:
    """After a step that ended at `point`. `adapt` is the learning rate, and 0 after tuning."""
    step = load(proposal.step, 0) * exp(0.5 * adapt * (where(accept, 1.0, 0.0) - _TARGET_ACCEPTANCE))
    store(proposal.step, 0, clamp(step, 0.01, 1.0))
    weight = splat(0.5 * adapt * adapt)
    away = point[0] - load(proposal.mean, 0), point[1] - load(proposal.mean, 1), point[2] - load(proposal.mean, 2)
    for i in range(3):
        store(proposal.mean, i, load(proposal.mean, i) + weight * away[i])
        for j in range(i + 1):
            before = load(proposal.covariance, 3 * i + j)
            store(proposal.covariance, 3 * i + j, before + weight * (away[i] * away[j] - before))
