"""The joint move's map, density and gradient against dense algebra and SciPy."""

import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from tvchol import Model
from tvchol.compiled.lanes import LANES, splat, store
from tvchol.sampler import whitening
from tvchol.sampler.knots import Knots
from tvchol.sampler.state import Data, blank_state, lane_array, prior_of
from tvchol.sampler.workspace import VARIANCE_TERMS, new_workspace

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
    """One lane of a small row with uneven knots, a gap and two drivers."""

    def __init__(self, seed, count, scale, phi, dof, errors="student"):
        generator, self.count, self.shape = np.random.default_rng(seed), count, (scale, phi, dof)
        edges = np.append(0, generator.choice([1, 2, 3], count).cumsum())
        dates, centres, knots = edges[-1], (edges[:-1] + edges[1:]) / 2, Knots.at(edges)
        self.seen, self.prior = np.arange(dates) != dates // 2, prior_of(Model(errors=errors))
        drivers, self.correlation = (
            np.float32(generator.normal(size=(2, dates))),
            phi ** abs(centres[:, None] - centres),
        )
        data = Data.of(np.zeros((0, dates)), 1.0 * self.seen, np.zeros(dates), drivers, np.zeros(2), 0.0)
        self.white = white = new_workspace(data, self.prior, blank_state(data, 0, Model(), (knots, knots), None)).white
        columns = np.eye(count)[knots.of_date[:dates]] * scale, np.ones(dates), drivers.T, np.zeros((dates, 2))
        self.design = np.column_stack(columns) * self.seen[:, None]  # of the log variance, on the path and the shift
        white.based[:dates] = (self.seen * generator.chisquare(1, dates))[:, None]
        white.anchored[:dates] = white.based[:dates] * generator.lognormal(size=(dates, 1))
        white.offset[: count + 3], white.value[:3] = (
            generator.normal(size=(count + 3, 1)),
            generator.normal(size=(3, 1)),
        )
        white.variance[:3], self.noise = (
            generator.uniform(0.1, 3, (3, 1)),
            generator.normal(size=count + VARIANCE_TERMS),
        )

    def at(self, noise):
        arrays = [lane_array(size) for size in (self.count, VARIANCE_TERMS, len(noise), len(noise), 2)]
        evaluate(self.prior, self.white, *self.shape, np.tile(noise[:, None], LANES), *arrays)
        path, shift, gradient, recovered, summary = (array[:, 0] for array in arrays)
        return {"point": np.concatenate([path, shift]), "gradient": gradient, "recovered": recovered} | dict(
            zip(("determinant", "density"), summary, strict=True)
        )

    def exact_density(self, point):
        dof, white, (path, shift) = self.shape[2], self.white, np.split(point, [self.count])
        sd, residual = np.exp(self.design @ point / 2)[self.seen], np.sqrt(white.based[np.flatnonzero(self.seen), 0])
        law = stats.t(dof, 0, sd * np.sqrt(1 - 2 / dof)) if self.prior.student else stats.norm(0, sd)
        return (
            law.logpdf(residual).sum()
            + stats.multivariate_normal.logpdf(path, cov=self.correlation)
            + stats.norm.logpdf(white.value[:, 0] + shift, 0, np.sqrt(white.variance[:, 0])).sum()
        )


@pytest.mark.slow
@settings(max_examples=25)
@given(*CASES)
def test_the_map_is_a_root_of_the_gaussian_posterior_and_recover_inverts_it(seed, count, scale, phi, dof):
    case = Case(seed, count, scale, phi, dof)
    centre, white = case.at(0 * case.noise), case.white
    root = np.array([case.at(unit)["point"] - centre["point"] for unit in np.eye(len(case.noise))]).T
    precision = case.design.T @ case.design * dof / (dof + 3) / 2 + np.diag(
        np.concatenate([np.zeros(count), 1 / white.variance[:, 0]])
    )
    precision[:count, :count] += np.linalg.inv(case.correlation)
    np.testing.assert_allclose(root @ root.T, np.linalg.inv(precision), atol=1e-8)
    constants = np.linalg.slogdet(case.correlation)[1]
    np.testing.assert_allclose(centre["determinant"], np.linalg.slogdet(root)[1] - constants / 2, atol=1e-8)
    found = case.at(case.noise)
    again = case.at(found["recovered"])["point"]
    np.testing.assert_allclose(again, np.concatenate([found["point"][:count], np.zeros(VARIANCE_TERMS)]), atol=1e-8)


@pytest.mark.slow
@settings(max_examples=25)
@given(*CASES, st.sampled_from(["student", "normal"]))
def test_the_density_and_its_gradient_are_the_exact_ones(seed, count, scale, phi, dof, errors):
    case = Case(seed, count, scale, phi, dof, errors)

    def exact(noise):
        return case.exact_density(case.at(noise)["point"])

    here, there = case.at(case.noise), case.at(-case.noise)
    difference = exact(case.noise) - exact(-case.noise)
    np.testing.assert_allclose(here["density"] - there["density"], difference, rtol=1e-4, atol=1e-3)
    direction = np.random.default_rng(seed + 1).normal(size=len(case.noise))
    slope = (exact(case.noise + 1e-5 * direction) - exact(case.noise - 1e-5 * direction)) / 2e-5
    np.testing.assert_allclose((here["gradient"] - case.noise) @ direction, slope, rtol=1e-4, atol=1e-3)
