"""The quick forms of scripts/check_sampler.py."""

import numpy as np
import pytest
from evidence import bands, calibration, geweke, ngar
from evidence.agreement import agreement_scores
from evidence.enumeration import enumeration_scores


def worst(scores):
    return np.abs(list(scores.values()) if isinstance(scores, dict) else scores).max()


@pytest.mark.slow(but="knots")
@pytest.mark.parametrize("case", geweke.CASES)
def test_geweke(case):
    chains = (
        960 if case in ("default", "knots") else 320
    )  # they have skewed statistics, whose means need more to be normal
    assert worst(geweke.geweke(case, chains=chains, steps=60)) < geweke.LIMIT


@pytest.mark.slow(but="default-persistence_from_prior")
@pytest.mark.parametrize(
    ("case", "sabotage"),
    [
        ("nmig fast", geweke.uncorrected_transitions),
        ("nmig gerlach", geweke.uncorrected_transitions),
        ("default", geweke.persistence_from_prior),
        ("default", geweke.driver_variance_from_prior),
    ],
)
def test_geweke_fails_when_a_conditional_is_broken(case, sabotage):
    assert worst(geweke.geweke(case, chains=320, steps=60, sabotage=sabotage)) > geweke.LIMIT


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["fast", "gerlach"])
def test_inclusion_matches_enumeration(sampler):
    assert worst(enumeration_scores(sampler, chains=32, sweeps=2000)) < geweke.LIMIT


@pytest.mark.slow
def test_both_samplers_agree_on_example_1():
    assert worst(agreement_scores(dates=50, chains=20, sweeps=700, tune=500)) < geweke.LIMIT


@pytest.mark.slow
@pytest.mark.parametrize("part", calibration.PARTS)
def test_simulation_based_calibration(part):
    assert min(calibration.p_values(calibration.rank_counts(42, [part])).values()) > calibration.LEAST_P_VALUE


@pytest.mark.slow
def test_the_rival_ngar_sampler_passes_geweke_and_fails_with_a_wrong_prior():
    assert worst(ngar.geweke_scores(200, 20)) < geweke.LIMIT
    assert worst(ngar.geweke_scores(60, 20, believed=ngar.Settings())) > geweke.LIMIT


@pytest.mark.slow
def test_bands_with_factors_cover_what_they_claim():
    assert not [key for key, shares in bands.coverages(5).items() if not bands.holds(key[1], shares)]
