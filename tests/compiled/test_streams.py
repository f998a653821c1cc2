import numba
import numpy as np
import pytest
from scipy import stats

from tvchol.compiled import streams, wide_streams
from tvchol.compiled.lanes import LANES, load

LEAST_P_VALUE = 1e-4


def new(seed=0):
    return streams.new_streams(np.random.SeedSequence(seed).spawn(LANES))


@numba.njit
def filled(state, count, normal):
    out = np.empty((count, LANES))
    if normal:
        streams.fill_normal(state, out)
    else:
        streams.fill_uniform(state, out)
    return out


@numba.njit
def scalars(state, kind, a, b, c):
    out = np.empty(40_000)
    for i in range(len(out)):
        if kind == 0:
            out[i] = streams.normal(state, 1)
        elif kind == 1:
            out[i] = streams.gamma(state, 1, a)
        elif kind == 2:
            out[i] = streams.beta(state, 1, a, b)
        else:
            out[i] = streams.generalized_inverse_gaussian(state, 1, a, b, c)
    return out


def test_the_generator_is_xoshiro256_plus_plus():
    def rotate(word, bits):
        return (word << bits | word >> 64 - bits) % 2**64

    state, expected = new(), []
    s = [int(word) for word in state[:, 2]]
    for _ in range(100):
        expected.append(((rotate((s[0] + s[3]) % 2**64, 23) + s[0]) % 2**64 >> 12) / 2**52 + 2**-53)
        shifted = (s[1] << 17) % 2**64
        for target, source in ((2, 0), (3, 1), (1, 2), (0, 3)):
            s[target] ^= s[source]
        s[2], s[3] = s[2] ^ shifted, rotate(s[3], 45)
    np.testing.assert_array_equal(filled(state, 100, False)[:, 2], expected)


@pytest.mark.parametrize("law", ["uniform", "norm"])
def test_each_lane_has_the_right_law(law):
    for lane in filled(new(), 200_000, law == "norm").T:
        assert stats.kstest(lane, law).pvalue > LEAST_P_VALUE


def test_normal_tails():
    draws = np.abs(filled(new(), 1_000_000, True))
    for edge in (3, 4):
        assert stats.binomtest(int((draws > edge).sum()), draws.size, 2 * stats.norm.sf(edge)).pvalue > LEAST_P_VALUE


@pytest.mark.parametrize("power", [1, 2])
def test_lanes_lags_and_seeds_are_uncorrelated(power):
    draws = np.hstack([filled(new(seed), 100_002, True) for seed in (0, 1)]) ** power
    correlation = np.corrcoef(np.hstack([draws[:-2], draws[1:-1], draws[2:]]).T)
    assert np.abs(correlation - np.eye(len(correlation))).max() * np.sqrt(100_000) < 4.5


@pytest.mark.parametrize(
    ("kind", "parameters", "law"),
    [
        (0, (0, 0, 0), stats.norm),
        *((1, (shape, 0, 0), stats.gamma(shape)) for shape in (0.1, 0.9, 1, 3.5, 500)),
        *((2, (a, b, 0), stats.beta(a, b)) for a, b in ((77.6, 2.4), (0.5, 0.7))),
    ],
)
def test_scalar_draws(kind, parameters, law):
    assert stats.kstest(scalars(new(), kind, *map(float, parameters)), law.cdf).pvalue > LEAST_P_VALUE


@pytest.mark.parametrize(("p", "g", "h"), [(0.5, 1, 1), (-99.5, 20, 3), (3, 1e4, 1e-3), (0, 1e-3, 1e-3), (-46, 2e3, 9)])
def test_generalized_inverse_gaussian(p, g, h):
    grid = np.linspace(-25, 25, 400_001)  # of log x
    log_density = p * grid - (g * np.exp(grid) + h * np.exp(-grid)) / 2
    mass = np.exp(log_density - log_density.max()).cumsum()
    draws = np.log(scalars(new(), 3, float(p), float(g), float(h)))
    assert stats.kstest(draws, lambda x: np.interp(x, grid, mass / mass[-1])).pvalue > LEAST_P_VALUE


@numba.njit
def wide_draws(state, shapes):
    out = np.empty((4, 200_000, LANES), np.float32)
    uniforms, normals, gammas, spare = out[0], out[1], out[2], out[3]
    wide_streams.draw_uniforms(state, uniforms)
    wide_streams.draw_normals(state, normals)
    wide_streams.draw_gammas(state, load(shapes, 0), shapes.min() < 1, gammas, spare, np.empty(LANES))
    return uniforms, normals, gammas


@pytest.mark.slow(but="shapes1")
@pytest.mark.parametrize("shapes", [(1.5, 2.0, 7.3, 400.0), (0.3, 0.9, 1.0, 3.0)])
def test_wide_draws_have_the_right_laws_and_are_uncorrelated(shapes):
    uniforms, normals, gammas = wide_draws(new(), np.array(shapes))
    for lane, shape in enumerate(shapes):
        for draws, law in ((uniforms, stats.uniform), (normals, stats.norm), (gammas, stats.gamma(shape))):
            assert stats.kstest(draws[:, lane], law.cdf).pvalue > LEAST_P_VALUE
    for draws in (uniforms, normals, normals**2, gammas):
        correlation = np.corrcoef(draws.reshape(-1, 8 * LANES).T)  # of all that two vectors hold
        assert np.abs(correlation - np.eye(8 * LANES)).max() * np.sqrt(25_000) < 5
