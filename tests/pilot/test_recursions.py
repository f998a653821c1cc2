from itertools import product

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from tvchol.pilot.recursions import state_chances


@given(st.integers(0, 10**6), st.integers(1, 6), st.integers(2, 3))
def test_the_hidden_markov_model_matches_enumeration(seed, dates, count):
    generator = np.random.default_rng(seed)
    likelihoods, transition = generator.lognormal(0, 3, (dates, count)), generator.dirichlet(np.ones(count), count)
    every = np.array(list(product(range(count), repeat=dates)))
    weights = likelihoods[np.arange(dates), every].prod(axis=1) * transition[every[:, :-1], every[:, 1:]].prod(axis=1)
    is_in, (total, chance, moves) = np.eye(count)[every], state_chances(likelihoods, transition)
    np.testing.assert_allclose(total, np.log(weights.sum() / count), atol=1e-9)
    np.testing.assert_allclose(chance, np.average(is_in, 0, weights), atol=1e-9)
    np.testing.assert_allclose(moves, np.average(is_in[:, :-1].mT @ is_in[:, 1:], 0, weights), atol=1e-9)
