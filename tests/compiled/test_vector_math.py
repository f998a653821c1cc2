import numba
import numpy as np
import pytest

from tvchol.compiled import single, wide
from tvchol.compiled.lanes import LANES, WIDE_DATES, load, store
from tvchol.compiled.vector_math import exp, log

GENERATOR = np.random.default_rng(0)


@numba.njit
def apply_all(x, out):
    for i in range(len(x)):
        store(out[0], i, exp(load(x, i)))
        store(out[1], i, log(load(x, i)))


def in_lanes(name, x):
    out = np.empty((2, len(x) // LANES, LANES))
    apply_all(np.ascontiguousarray(x).reshape(-1, LANES), out)
    return out[["exp", "log"].index(name)].ravel()


def test_exp_over_its_whole_range():
    x = np.concatenate([np.linspace(-708, 709, 400_000), GENERATOR.normal(size=100_000), [0, 1e-300, -1e-17, 1]])
    np.testing.assert_allclose(in_lanes("exp", x), np.exp(x), rtol=2e-14)


def test_exp_saturates_beyond_its_range():
    found = in_lanes("exp", np.array([-np.inf, -1e4, 1e4, np.inf]))
    np.testing.assert_allclose(found, np.exp([-708, -708, 709, 709]), rtol=2e-14)


def test_log_over_its_whole_range():
    near_one = 1 + np.geomspace(1e-16, 0.5, 50_000) * GENERATOR.choice([-1, 1], 50_000)
    x = np.concatenate([np.geomspace(2.3e-308, 1.7e308, 400_000), near_one, [1, 2, 0.5, np.sqrt(0.5)]])
    np.testing.assert_allclose(in_lanes("log", x), np.log(x), rtol=2e-14)


@numba.njit
def in_single_precision(x, y):
    out, logs = np.empty((2, *x.shape), np.float32), np.empty(y.shape)
    for i in range(len(x) // WIDE_DATES):
        wide.store_wide(out[0], i, wide.wide_exp(wide.load_wide(x, i)))
        wide.store_wide(out[1], i, wide.wide_log(wide.load_wide(y, i)))
    single.take_logs(y, logs)
    return out[0], out[1], logs


def test_single_precision_exp_and_log():
    x, y = np.float32([np.linspace(-80, 80, 400_000), np.geomspace(1e-37, 1e38, 400_000)]).reshape(2, -1, LANES)
    powers, *logs = in_single_precision(x, y)
    np.testing.assert_allclose(powers, np.exp(x, dtype=float), rtol=5e-7)
    np.testing.assert_allclose(logs, [np.log(y, dtype=float)] * 2, rtol=5e-7, atol=2e-7)
    beyond = in_single_precision(np.float32([[-np.inf, -1e30, 1e30, np.inf]] * 4), y[:4])[0]
    np.testing.assert_allclose(beyond[0], np.exp([-80, -80, 80, 80]), rtol=5e-7)


@numba.njit
def log_product(factors, out):
    product = wide.new_product()
    for i in range(len(factors) // WIDE_DATES):
        product = wide.multiplied(product, wide.load_wide(factors, i))
    store(out, 0, wide.log_of(product))


@pytest.mark.parametrize("size", [1e-3, 1, 1e30])
def test_a_long_product_neither_overflows_nor_drifts(size):
    factors, found = np.float32(1 + size * GENERATOR.chisquare(1, (100_000, LANES))), np.empty(LANES)
    log_product(factors, found)
    np.testing.assert_allclose(found, np.log(factors, dtype=float).sum(axis=0), rtol=0, atol=1e-3)


def test_single_precision_normals_are_box_and_mullers():
    size, turn = np.geomspace(2.0**-53, 0.99, 100_001), GENERATOR.random(100_001)
    first, second = size.copy(), turn.copy()
    numba.njit(lambda a, b: single.make_normal(a, b))(first, second)
    exact = np.sqrt(-2 * np.log(size)) * np.exp(2j * np.pi * (turn - 0.5))
    np.testing.assert_allclose(first + 1j * second, exact, rtol=1e-5)
