"""The algebra of the form, with factors and without, against whole matrices."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_positive_definite

from tvchol.design.form import Form, graph_of, least_variance, less_noise


def random_form(seed, series, count):
    generator = np.random.default_rng(seed)
    order, regressor = generator.permutation(series), np.full((series, 3), -1)
    for place, row in enumerate(order):
        parents = generator.permutation(order[:place])[: generator.integers(4)]
        regressor[row, : len(parents)] = parents
    links, root = generator.normal(0, 0.5, (2, series, 3)), generator.normal(size=(2, count, count + 2))
    variance, loadings = generator.uniform(0.5, 2, (2, series)), generator.normal(size=(2, series, count))
    b = np.zeros((2, series, series))
    for row, slot in np.argwhere(regressor >= 0):
        b[:, row, regressor[row, slot]] = links[:, row, slot]
    mixing, common = np.linalg.inv(np.eye(series) - b), loadings @ root
    dense = (mixing * variance[:, None]) @ mixing.mT + common @ common.mT
    return Form(graph_of(regressor, order), links, variance, loadings, root @ root.mT), dense


@settings(max_examples=30)
@given(st.integers(0, 999), st.integers(2, 12), st.integers(0, 3))
def test_every_operation_equals_that_on_the_whole_matrix(seed, series, count):
    (form, dense), chosen = random_form(seed, series, count), np.arange(series)[::-2]
    np.testing.assert_allclose(form.block(chosen), dense[:, chosen][..., chosen], atol=1e-10)
    np.testing.assert_allclose(form.block(chosen, True), np.linalg.inv(dense)[:, chosen][..., chosen], atol=1e-9)
    np.testing.assert_allclose(form.variances(chosen), dense.diagonal(axis1=1, axis2=2)[:, chosen])
    np.testing.assert_allclose(form.variance_of(np.arange(series)), dense @ np.arange(series) @ np.arange(series))
    np.testing.assert_array_equal(form.block(), form.block().mT)
    held, expected = np.isin(np.arange(series), chosen)[None], np.zeros(series)
    expected[chosen] = np.linalg.solve(dense.mean(axis=0)[np.ix_(chosen, chosen)], np.ones(len(chosen)))
    found = least_variance(lambda x: form.times(x).mean(axis=0, keepdims=True), form.part(slice(1)), held)
    np.testing.assert_allclose(found[0], expected, atol=1e-9)


def test_noise_is_taken_out_exactly_unless_too_little_would_be_left():
    scores = np.array([[[2.0, 0.5], [0.5, 1.0]]] * 2)
    found = less_noise(scores, np.array([0.1 * np.eye(2), np.diag([0.1, 5])]))
    np.testing.assert_allclose(found[0], scores[0] - 0.1 * np.eye(2))
    assert_positive_definite(found)
