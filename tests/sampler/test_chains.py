import arviz_stats
import numpy as np
import pytest
import xarray as xr
from scipy import signal

import tvchol
from tvchol.base.settings import Settings
from tvchol.sampler import run_length
from tvchol.sampler.chains import Chains
from tvchol.sampler.convergence import rhat_and_ess
from tvchol.sampler.monitor import Monitor
from tvchol.sampler.start import Regression, _static_fit

DATA = tvchol.simulate.example1(60, 3, seed=0)


def new_chains():
    return Chains(
        Regression.plain(DATA["y"].values, DATA["X"].values.T, np.ones(60)),
        tvchol.Model(),
        4,
        np.random.SeedSequence(0),
    )


def test_any_number_of_chains_works_and_none_depends_on_another():
    def beta(chains):
        return tvchol.regress(DATA["y"], DATA["X"], chains=chains, draws=3, tune=20, seed=1)["posterior/beta"].values

    nine = beta(9)
    assert len(np.unique(nine[:, 0, 0, 0])) == 9
    for chains in (1, 3, 5):
        np.testing.assert_array_equal(beta(chains), nine[:chains])


def test_chains_start_dispersed():
    state = new_chains().states[0]
    assert np.ptp(np.log(state.coefficients.slab_scale), axis=1).min() > 0.5
    assert np.ptp(state.log_variance.level) > 0.3


def test_proposals_adapt_during_tuning_only():
    chains = new_chains()
    state = chains.states[0]

    def steps():
        parts = state.coefficients.step, state.log_variance.step, state.tails.step, state.joint.angle
        mean, covariance, step = state.joint.proposal
        joint = state.joint.anchor[:60], mean, covariance[np.tril_indices(3)], step
        return np.concatenate([part.ravel() for part in (*parts, *joint)])

    before = steps()
    chains.tune(50)
    tuned = steps()
    chains.sample(50)
    assert (tuned != before).all()
    np.testing.assert_array_equal(steps(), tuned)


def test_running_means_cover_every_sweep():
    tree = tvchol.regress(DATA["y"], DATA["X"], draws=30, thin=1, tune=20, seed=1)
    for name in ("beta", "variance"):
        np.testing.assert_allclose(tree["posterior_mean"][name], tree["posterior"][name].mean("draw"), atol=1e-5)


@pytest.mark.parametrize("draws", [20, 101])
def test_rhat_and_ess_equal_arviz(draws):
    generator = np.random.default_rng(0)
    values = signal.lfilter([1], [1, -0.6], generator.standard_t(3, (4, draws, 12)), axis=1)
    values[0, :, :4] += 2
    values[1, :, 4:8] *= 4
    values[..., -1] = values[..., -1].round()  # ties
    labelled = xr.Dataset({"x": (("chain", "draw", "k"), values)})
    rhat, ess = rhat_and_ess(values)
    np.testing.assert_allclose(rhat, arviz_stats.rhat(labelled)["x"], rtol=1e-9)
    np.testing.assert_allclose(ess, arviz_stats.ess(labelled)["x"], rtol=1e-9)


@pytest.mark.parametrize(("block", "room"), [(100, 0), (30, 0), (30, 1e9)])
def test_a_run_that_is_extended_equals_one_that_was_thinned_so_from_the_start(block, room, monkeypatch):
    settings = Settings(4, 100, None, None)
    monkeypatch.setattr(run_length, "_HELD_BYTES", room)
    chains, blocks, rhats = new_chains(), {}, [1.0, 2.0, 2.0]
    verdict = run_length.run(
        chains,
        settings,
        block,
        lambda draws, number: blocks.update({number: draws}),
        lambda monitor, _: monitor.verdict() | {"rhat": rhats.pop()},
    )
    straight = new_chains()
    first_thin, monitor = run_length._tune(straight, settings), Monitor(100)
    expected = straight.draw(100, 4 * first_thin, monitor)
    assert (verdict["thin"], verdict["tune"], verdict["ess"]) == (
        4 * first_thin,
        straight.discarded,
        monitor.verdict()["ess"],
    )
    for name, axis in (("beta", 1), ("log_variance", 1), ("phase", 1), ("per_term", 1), ("per_row", 1)):
        joined = np.concatenate([getattr(draws, name) for draws in blocks.values()], axis)
        np.testing.assert_array_equal(joined, getattr(expected, name))
    np.testing.assert_array_equal(chains.means(np.eye(3), 1.0)["beta"], straight.means(np.eye(3), 1.0)["beta"])


def test_the_start_does_not_magnify_rounding_where_one_term_is_a_sum_of_others():
    x, y = np.random.default_rng(0).normal(size=(2, 3, 200))
    x[2] = 0.3 * x[0] + 0.7 * x[1]
    size = np.sqrt(np.mean(x**2, axis=1))
    least_norm = np.linalg.lstsq((x.T / size), y[0], rcond=1e-9)[0] / size
    np.testing.assert_allclose(_static_fit(y[0], x)[0], least_norm, rtol=1e-9)
