"""The joint move's map, density and gradient against dense algebra and SciPy."""

import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from support import ar1_correlation

from tvchol import Model
from tvchol.compiled.lanes import LANES, splat, store
from tvchol.sampler import whitening
from tvchol.sampler.state import VARIANCE_TERMS, Data, lane_array, new_workspace, prior_of

CASES = st.integers(0, 10**6), st.integers(2, 20), st.floats(0.01, 2), st.floats(0.05, 0.99), st.floats(2.5, 50)


@numba.njit
def evaluate(prior, white, scale, phi, dof, noise, path, shift, gradient, recovered, summary):
    shape = whitening.shape_of(prior, splat(scale), splat(phi), splat(dof))
    determinant = whitening.build(prior, shape, white)
    store(summary, 0, determinant + whitening.border(white))
    whitening.place(shape, white, noise, path, shift)
    store(summary, 1, whitening.log_density(prior, shape, white, path, shift))
    whitening.recover(white, path, recovered)
    whitening.push(prior, shape, white, path, shift.copy(), splat(1.0), gradient)


class Case:
    """One lane of a small row with a gap and two drivers."""

    def __init__(self, seed, dates, scale, phi, dof, errors="student"):
        generator, self.dates, self.shape = np.random.default_rng(seed), dates, (scale, phi, dof)
        self.seen, self.prior = np.arange(dates) != dates // 2, prior_of(Model(errors=errors))
        data = Data(
            np.zeros((0, dates)),
            1.0 * self.seen,
            dates - 1.0,
            np.zeros(dates),
            generator.normal(size=(2, dates)),
            np.zeros(2),
        )
        self.white = white = new_workspace(data, self.prior).white
        white.anchored[:] = (self.seen * generator.chisquare(1, dates))[:, None]
        white.offset[:], white.value[:3] = generator.normal(size=(dates, 1)), generator.normal(size=(3, 1))
        white.variance[:3], self.noise = (
            generator.uniform(0.1, 3, (3, 1)),
            generator.normal(size=dates + VARIANCE_TERMS),
        )

    def at(self, noise):
        arrays = [lane_array(size) for size in (self.dates, VARIANCE_TERMS, len(noise), len(noise), 2)]
        evaluate(self.prior, self.white, *self.shape, np.tile(noise[:, None], LANES), *arrays)
        path, shift, gradient, recovered, summary = (array[:, 0] for array in arrays)
        return {"point": np.concatenate([path, shift]), "gradient": gradient, "recovered": recovered} | dict(
            zip(("determinant", "density"), summary, strict=True)
        )

    def exact_density(self, point):
        (scale, phi, dof), white, (path, shift) = self.shape, self.white, np.split(point, [self.dates])
        sd = np.exp((white.offset[:, 0] + white.columns @ shift + scale * path) / 2)[self.seen]
        residual = np.sqrt(white.anchored[self.seen, 0])
        law = stats.t(dof, 0, sd * np.sqrt(1 - 2 / dof)) if self.prior.student else stats.norm(0, sd)
        return (
            law.logpdf(residual).sum()
            + stats.multivariate_normal.logpdf(path, cov=ar1_correlation(phi, self.dates))
            + stats.norm.logpdf(white.value[:, 0] + shift, 0, np.sqrt(white.variance[:, 0])).sum()
        )


@pytest.mark.slow
@settings(max_examples=25)
@given(*CASES)
def test_the_map_is_a_root_of_the_gaussian_posterior_and_recover_inverts_it(seed, dates, scale, phi, dof):
    case = Case(seed, dates, scale, phi, dof)
    centre, white = case.at(0 * case.noise), case.white
    root = np.array([case.at(unit)["point"] - centre["point"] for unit in np.eye(len(case.noise))]).T
    design = np.hstack([scale * np.diag(1.0 * case.seen), white.columns])
    precision = design.T @ design * dof / (dof + 3) / 2 + np.diag(
        np.concatenate([np.zeros(dates), 1 / white.variance[:, 0]])
    )
    precision[:dates, :dates] += np.linalg.inv(ar1_correlation(phi, dates))
    np.testing.assert_allclose(root @ root.T, np.linalg.inv(precision), atol=1e-8)
    constants = (dates - 1) * np.log(1 - phi**2)
    np.testing.assert_allclose(centre["determinant"], np.linalg.slogdet(root)[1] - constants / 2, atol=1e-8)
    found = case.at(case.noise)
    again = case.at(found["recovered"])["point"]
    np.testing.assert_allclose(again, np.concatenate([found["point"][:dates], np.zeros(VARIANCE_TERMS)]), atol=1e-8)


@settings(max_examples=25)
@given(*CASES, st.sampled_from(["student", "normal"]))
def test_the_density_and_its_gradient_are_the_exact_ones(seed, dates, scale, phi, dof, errors):
    case = Case(seed, dates, scale, phi, dof, errors)

    def exact(noise):
        return case.exact_density(case.at(noise)["point"])

    here, there = case.at(case.noise), case.at(-case.noise)
    difference = exact(case.noise) - exact(-case.noise)
    np.testing.assert_allclose(here["density"] - there["density"], difference, rtol=1e-4, atol=1e-3)
    direction = np.random.default_rng(seed + 1).normal(size=len(case.noise))
    slope = (exact(case.noise + 1e-5 * direction) - exact(case.noise - 1e-5 * direction)) / 2e-5
    np.testing.assert_allclose((here["gradient"] - case.noise) @ direction, slope, rtol=1e-4, atol=1e-3)
