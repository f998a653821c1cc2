"""A row's Rao-Blackwellised particle filter, with the particles in lanes.

    y[t] = shared' v[t] + sum_j x[j] (loading[K[j]] level[j] + scale[K[j]] deviation[j]) + e[t],    x = weights v[t]

Particles sample the regimes, the log variance, the t precision and the static parameters. Given those, each
has a Kalman filter for the levels and deviations. One further Kalman filter, for `shared`, serves them all
and takes their average correction: that is the only approximation.
"""

import math
from typing import NamedTuple

import numpy as np

from tvchol.compiled.jit import Array, helper, inlined, kernel
from tvchol.compiled.lanes import LANES, Lanes, load, splat, sqrt, store, where
from tvchol.compiled.streams import fill_gamma, fill_normal, fill_uniform
from tvchol.compiled.vector_math import exp, log
from tvchol.predict.filter.cloud import Cloud, Rules, renew, resample, round_latents

_RARE, _RARE_SHARE = 2.9, 0.0383  # a normal step beyond this is rare, and such steps hold this share of the variance


class Observations(NamedTuple):
    y: Array  # (T,) NaN skips the date
    inputs: Array  # (T, I)
    drivers: Array  # (T, drivers)
    gap_variance: Array  # (T,) a known addition to the variance of y
    unknown_at: Array  # (T,) which of `unknown` holds on the date, or -1
    unknown: Array  # (n, I, I) the covariance of inputs that were filled in


class RowForecast(NamedTuple):
    """For each date, from earlier dates only."""

    beta_mean: Array  # (T, I)
    beta_covariance: Array  # (T, I, I)
    variance: Array  # (T,) E d
    log_scale: Array  # (T,) E log s, for the t's squared scale s = d (1 - 2 / dof), which the data fix better than d
    log_spread: Array  # (T,) Var log s
    inverse_dof: Array  # (T,) its mean
    log_density: Array  # (T,) 0 on a skipped date
    loading_variance: Array  # (T,) what the uncertainty of the loadings adds to d. It is filled in afterwards


class _Sums(NamedTuple):
    """Over the particles, by their weights, still in lanes."""

    first: Array  # (k, L) of the terms' coefficients
    second: Array  # (k, k, L)
    variance: Array  # (L,), as are the rest
    log_scale: Array
    log_scale_square: Array
    inverse_dof: Array


class _Work(NamedTuple):
    sums: _Sums
    x: Array  # (k,)
    decay: Array  # (2k, L)
    loading: Array  # (2k, L) of a coefficient on its level, then on its deviation
    beta: Array  # (k, L)
    reach: Array  # (2k, L)
    normals: Array  # (2, L)
    uniforms: Array  # (k, L)
    gamma_normal: Array  # (G rounded up to even, L)
    gammas: Array  # (G, L)
    score: Array  # (G, L) log weights
    pull: Array  # (G, L) error / its variance
    information: Array  # (G, L) 1 / that variance
    shared_reach: Array  # (I,)
    spread: Array  # (k, I)


@inlined
def _add(sums: Array, at: int, value: Lanes) -> None:
    store(sums, at, load(sums, at) + value)


@inlined
def _packed(covariance: Array, i: int, j: int) -> Lanes:
    return load(covariance, max(i, j) * (max(i, j) + 1) // 2 + min(i, j))


@helper
def _predict_states(rules: Rules, cloud: Cloud, g: int, work: _Work) -> None:
    """m <- F m,    P <- F P F' + Q,    with F = diag(1, phi) and Q = diag(drift, 1 - phi^2)."""
    count, mean, covariance, at = len(work.x), cloud.latents.mean[g], cloud.latents.covariance[g], 0
    for j in range(count):
        store(work.decay, j, splat(1.0))
        store(work.decay, count + j, load(cloud.terms.persistence, g * count + j))
        at += j + 1
        _add(covariance, at - 1, splat(rules.level_drift[j]))
    for i in range(count, 2 * count):
        decay = load(work.decay, i)
        store(mean, i, decay * load(mean, i))
        for j in range(i + 1):
            store(covariance, at + j, load(covariance, at + j) * (decay * load(work.decay, j)))
        at += i + 1
        _add(covariance, at - 1, 1.0 - decay * decay)


@helper
def _advance_regimes(rules: Rules, cloud: Cloud, g: int, work: _Work) -> None:
    """Add the group's share of E beta and E beta beta', averaged over the coming regimes; then draw those."""
    count, mean, covariance = len(work.x), cloud.latents.mean[g], cloud.latents.covariance[g]
    weight, terms, level_gap = load(cloud.weight, g), cloud.terms, 1 - rules.spike_loading
    fill_uniform(cloud.streams, work.uniforms)
    for i in range(count):
        at, k = g * count + i, count + i
        in_slab = load(cloud.latents.slab, at) > 0.5
        chance = where(in_slab, load(terms.stay_slab, at), 1.0 - load(terms.stay_spike, at))
        store(cloud.latents.slab, at, where(load(work.uniforms, i) < chance, 1.0, 0.0))
        scale_gap = load(terms.slab_scale, at) - load(terms.spike_scale, at)
        of_level, of_deviation = (
            rules.spike_loading + chance * level_gap,
            load(terms.spike_scale, at) + chance * scale_gap,
        )
        beta = of_level * load(mean, i) + of_deviation * load(mean, k)
        store(work.loading, i, of_level)
        store(work.loading, k, of_deviation)
        store(work.beta, i, beta)
        _add(work.sums.first, i, weight * beta)
        jump = level_gap * load(mean, i) + scale_gap * load(mean, k)
        jump = jump * jump + level_gap * level_gap * _packed(covariance, i, i)
        jump += scale_gap * (2 * level_gap * _packed(covariance, k, i) + scale_gap * _packed(covariance, k, k))
        _add(work.sums.second, i * count + i, weight * chance * (1.0 - chance) * jump)
        for j in range(i + 1):
            with_level = of_level * _packed(covariance, i, j) + of_deviation * _packed(covariance, k, j)
            with_deviation = of_level * _packed(covariance, count + j, i) + of_deviation * _packed(
                covariance, k, count + j
            )
            moment = with_level * load(work.loading, j) + with_deviation * load(work.loading, count + j)
            _add(work.sums.second, i * count + j, weight * (moment + beta * load(work.beta, j)))


@inlined
def _log_variance(cloud: Cloud, g: int, drivers: Array) -> Lanes:
    total = load(cloud.errors.level, g) + load(cloud.latents.deviation, g) + load(cloud.latents.drift, g)
    for k in range(len(drivers)):
        total += drivers[k] * load(cloud.errors.driver_weight, g * len(drivers) + k)
    return total


@helper
def _advance_variance(rules: Rules, cloud: Cloud, g: int, drivers: Array, work: _Work) -> None:
    """Add the group's share of the coming variance's moments; then draw it."""
    latents, weight, sums = cloud.latents, load(cloud.weight, g), work.sums
    phi, scale = load(cloud.errors.persistence, g), load(cloud.errors.scale, g)
    store(latents.deviation, g, phi * load(latents.deviation, g))
    centre, fresh = _log_variance(cloud, g, drivers), scale * scale * (1.0 - phi * phi)
    spread = fresh + rules.log_variance_drift**2 * (1.0 + _RARE_SHARE * (rules.leap**2 - 1.0))
    _add(sums.variance, 0, weight * exp(centre + 0.5 * spread))
    centre += log(1.0 - 2.0 / load(cloud.errors.dof, g))
    _add(sums.log_scale, 0, weight * centre)
    _add(sums.log_scale_square, 0, weight * (centre * centre + spread))
    _add(sums.inverse_dof, 0, weight / load(cloud.errors.dof, g))
    fill_normal(cloud.streams, work.normals)
    _add(latents.deviation, g, sqrt(fresh) * load(work.normals, 0))
    step = load(work.normals, 1)
    _add(latents.drift, g, rules.log_variance_drift * step * where(step * step > _RARE**2, rules.leap, 1.0))


@helper
def _write_predictions(rules: Rules, cloud: Cloud, work: _Work, out: RowForecast, t: int) -> None:
    """From the terms' moments to the inputs': E beta = shared + W' m,    Cov beta = S + W' C W."""
    (count, inputs), sums, weights = rules.weights.shape, work.sums, rules.weights
    mean, covariance = out.beta_mean[t], out.beta_covariance[t]
    work.spread[:] = 0.0
    for a in range(inputs):
        mean[a] = cloud.shared_mean[a]
    for i in range(count):
        total = sums.first[i].sum()
        for a in range(inputs):
            mean[a] += total * weights[i, a]
        for j in range(count):
            between = sums.second[max(i, j), min(i, j)].sum() - total * sums.first[j].sum()
            for a in range(inputs):
                work.spread[i, a] += between * weights[j, a]
    row = work.shared_reach
    for a in range(inputs):
        for b in range(inputs):
            row[b] = cloud.shared_covariance[a, b]
        for i in range(count):
            for b in range(inputs if weights[i, a] else 0):
                row[b] += weights[i, a] * work.spread[i, b]
        for b in range(inputs):
            covariance[a, b] = row[b]
    out.variance[t], out.inverse_dof[t] = sums.variance.sum(), sums.inverse_dof.sum()
    out.log_scale[t] = sums.log_scale.sum()
    out.log_spread[t] = max(sums.log_scale_square.sum() - out.log_scale[t] ** 2, 0.0)


@helper
def _predict(rules: Rules, cloud: Cloud, drivers: Array, work: _Work) -> None:
    sums = work.sums
    sums.first[:], sums.second[:], sums.variance[:], sums.inverse_dof[:] = 0.0, 0.0, 0.0, 0.0
    sums.log_scale[:], sums.log_scale_square[:] = 0.0, 0.0
    renew(rules, cloud)
    for a in range(len(cloud.shared_mean)):
        for b in range(len(cloud.shared_mean)):
            cloud.shared_covariance[a, b] += rules.shared_drift[a, b]
    for g in range(len(cloud.weight)):
        _predict_states(rules, cloud, g, work)
        _advance_regimes(rules, cloud, g, work)
        _advance_variance(rules, cloud, g, drivers, work)


@helper
def _innovation(rules: Rules, cloud: Cloud, g: int, y: float, work: _Work) -> tuple[Lanes, Lanes]:
    """The error y - z'm and its variance z'P z from the states alone. Writes reach = P z."""
    count, mean, covariance, z = len(work.x), cloud.latents.mean[g], cloud.latents.covariance[g], work.loading
    for j in range(count):
        at = g * count + j
        in_slab = load(cloud.latents.slab, at) > 0.5
        store(z, j, work.x[j] * where(in_slab, 1.0, rules.spike_loading))
        store(
            z,
            count + j,
            work.x[j] * where(in_slab, load(cloud.terms.slab_scale, at), load(cloud.terms.spike_scale, at)),
        )
    error, spread, at = splat(y), splat(0.0), 0
    for i in range(2 * count):
        driver = load(z, i)
        total = load(covariance, at + i) * driver
        for j in range(i):
            entry = load(covariance, at + j)
            total += entry * load(z, j)
            _add(work.reach, j, entry * driver)
        store(work.reach, i, total)
        at += i + 1
    for i in range(2 * count):
        error -= load(z, i) * load(mean, i)
        spread += load(z, i) * load(work.reach, i)
    return error, where(spread > 0.0, spread, 0.0)


@helper
def _propose_precision(cloud: Cloud, g: int, square: Lanes, work: _Work) -> tuple[Lanes, Lanes]:
    """The t precision, and log(prior / proposal).

    It comes from Gamma((dof + 1) / 2, rate (dof - 2 + square) / 2), knowing the squared standardised error,
    or no particle would survive a jump. `work.gammas` holds that at the rate 1.
    """
    dof, drawn = load(cloud.errors.dof, g), load(work.gammas, g)
    rate = 0.5 * (dof - 2.0 + square)
    correction = load(cloud.errors.log_gamma_ratio, g) + 0.5 * dof * log((0.5 * dof - 1.0) / rate)
    return drawn / rate, correction + 0.5 * square * drawn / rate - 0.5 * log(drawn)


@helper
def _correct(mean: Array, covariance: Array, reach: Array, error: Lanes, information: Lanes) -> None:
    """m += reach error / total,    P -= reach reach' / total,    with information = 1 / total."""
    at = 0
    for i in range(len(mean)):
        gain = load(reach, i) * information
        _add(mean, i, gain * error)
        for j in range(i + 1):
            store(covariance, at + j, load(covariance, at + j) - gain * load(reach, j))
        at += i + 1


@helper
def _dot(left: Array, right: Array) -> float:
    total = 0.0
    for at in range(len(left)):
        total += left[at] * right[at]
    return total


@helper
def _weigh(cloud: Cloud, work: _Work) -> tuple[float, float]:
    """Turn the scores into weights. Returns the log of their sum, and the share of the particles that count."""
    best, concentration = -math.inf, 0.0
    for score in work.score.flat:
        best = max(best, score)
    for g in range(len(cloud.weight)):
        store(cloud.weight, g, exp(load(work.score, g) - best))
    total = cloud.weight.sum()
    for g in range(len(cloud.weight)):
        store(cloud.weight, g, load(cloud.weight, g) / total + 1e-300)
        concentration += _dot(cloud.weight[g], cloud.weight[g])
    return best + math.log(total), 1 / (concentration * cloud.weight.size)


@helper
def _correct_shared(cloud: Cloud, work: _Work) -> None:
    pull = information = 0.0
    for g in range(len(cloud.weight)):
        pull += _dot(cloud.weight[g], work.pull[g])
        information += _dot(cloud.weight[g], work.information[g])
    for a in range(len(cloud.shared_mean)):
        cloud.shared_mean[a] += work.shared_reach[a] * pull
        for b in range(len(cloud.shared_mean)):
            cloud.shared_covariance[a, b] -= information * (work.shared_reach[a] * work.shared_reach[b])


@helper
def _observe(rules: Rules, cloud: Cloud, seen: Observations, t: int, known: float, work: _Work) -> None:
    """Each score gains the log of  N(y; prediction, z'P z + v'S v + known + d / precision) * prior / proposal."""
    inputs = seen.inputs[t]
    for j in range(len(work.x)):
        work.x[j] = _dot(rules.weights[j], inputs)
    for a in range(len(inputs)):
        work.shared_reach[a] = _dot(cloud.shared_covariance[a], inputs)
    y, known = seen.y[t] - _dot(cloud.shared_mean, inputs), known + max(_dot(work.shared_reach, inputs), 0.0)
    if rules.student:
        for g in range(len(cloud.weight)):  # the three results below serve as buffers until they are due
            store(work.score, g, 0.5 * (load(cloud.errors.dof, g) + 1.0))
        fill_gamma(cloud.streams, work.score, work.gammas, work.gamma_normal, work.pull, work.information)
    for g in range(len(cloud.weight)):
        error, spread = _innovation(rules, cloud, g, y, work)
        noise, correction = exp(_log_variance(cloud, g, seen.drivers[t])), splat(0.0)
        if rules.student:
            precision, correction = _propose_precision(cloud, g, error * error / (noise + spread + known), work)
            noise /= precision
        information = 1.0 / (noise + spread + known)
        _correct(cloud.latents.mean[g], cloud.latents.covariance[g], work.reach, error, information)
        density = 0.5 * (log(information / (2 * math.pi)) - error * error * information)
        store(work.score, g, log(load(cloud.weight, g)) + correction + density)
        store(work.pull, g, error * information)
        store(work.information, g, information)


@kernel
def _new_work(count: int, inputs: int, groups: int) -> _Work:
    scalars = np.empty((4, LANES))
    return _Work(
        _Sums(
            np.empty((count, LANES)), np.empty((count, count, LANES)), scalars[0], scalars[1], scalars[2], scalars[3]
        ),
        x=np.empty(count),
        decay=np.empty((2 * count, LANES)),
        loading=np.empty((2 * count, LANES)),
        beta=np.empty((count, LANES)),
        reach=np.empty((2 * count, LANES)),
        normals=np.empty((2, LANES)),
        uniforms=np.empty((count, LANES)),
        gamma_normal=np.empty((groups + groups % 2, LANES)),
        gammas=np.empty((groups, LANES)),
        score=np.empty((groups, LANES)),
        pull=np.empty((groups, LANES)),
        information=np.empty((groups, LANES)),
        shared_reach=np.empty(inputs),
        spread=np.empty((count, inputs)),
    )


@kernel
def filter_dates(rules: Rules, cloud: Cloud, seen: Observations, out: RowForecast) -> None:
    """Predict and then observe each date."""
    work = _new_work(len(rules.weights), len(cloud.shared_mean), len(cloud.weight))
    copies = np.empty(cloud.weight.size, np.intp)
    for t in range(len(seen.y)):
        _predict(rules, cloud, seen.drivers[t], work)
        _write_predictions(rules, cloud, work, out, t)
        if not math.isnan(seen.y[t]):
            known, beta = seen.gap_variance[t], out.beta_mean[t]
            for a in range(len(beta) if seen.unknown_at[t] >= 0 else 0):
                known += beta[a] * _dot(seen.unknown[seen.unknown_at[t], a], beta)
            _observe(rules, cloud, seen, t, known, work)
            out.log_density[t], share = _weigh(cloud, work)
            _correct_shared(cloud, work)
            if share < 0.5:
                resample(cloud, copies)
        if rules.is_rounded:
            round_latents(cloud.latents)
