"""Pooling the studies' shares, against closed forms and metafor."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import integrate, stats

from tests.optional import numbers_from_r
from treesurr.endpoint.pooling import pooled_effects
from treesurr.endpoint.record import LearnedEffects, Source, StudyEvidence
from treesurr.estimation.evidence import SHARE_SD, mean_share, share_shown


def entry(share, error, effect=1.0, data=None, correlations=None):
    """Its effect on the outcome is all but known, so that its share is normal with this error."""
    variance = (error * effect) ** 2
    effects = LearnedEffects(
        score=share * effect,
        missed=(1 - share) * effect,
        score_variance=variance,
        missed_variance=variance + 1e-6 * variance,
        covariance=-variance,
        df=1e7,
    )
    source = Source(
        name="", treated="", control="", randomized=True, correlations=correlations or {}
    )
    return StudyEvidence(data=data, basis="validation", effects=effects, source=source)


@pytest.mark.parametrize("effects", [(1, 1, 1), (0.01, -300, 2)])
def test_alike_studies_get_inverse_variance_weights_whatever_their_effects(effects):
    shares, errors = np.array([0.8, 0.9, 0.85]), np.array([0.1, 0.05, 0.2])
    pooled = share_shown(pooled_effects([*map(entry, shares, errors, effects)]))
    mean, reach = np.average(shares, weights=errors**-2), 1.96 * (errors**-2).sum() ** -0.5
    assert (pooled.value, *pooled.ci) == approx((mean, mean - reach, mean + reach), abs=1e-3)


def test_a_study_without_an_effect_has_no_say():
    null = LearnedEffects(
        score=0, missed=0, score_variance=0.01, missed_variance=0.01, covariance=0, df=100
    )
    idle = StudyEvidence(data=None, basis="validation", effects=null)
    pooled = pooled_effects([entry(0.8, 0.1), idle])
    assert (pooled.score, pooled.score_variance) == approx((0.8, 0.01))


def test_the_variance_between_studies_is_paule_and_mandels():
    table = pd.DataFrame({"share": [0.5, 0.9, 1.1, 0.7], "error": [0.05, 0.1, 0.08, 0.2]})
    code = 'rma(d$share, sei = d$error, method = "PM")$tau2'
    (expected,) = numbers_from_r(["metafor"], code, table)
    pooled = pooled_effects([*map(entry, table.share, table.error)])
    assert pooled.between == approx(expected, rel=0.01)
    assert pooled.score_variance > 3 / (table.error**-2).sum()


def test_a_shared_control_arm_is_not_counted_twice():
    both = [entry(0.8, 0.1, data="a"), entry(0.8, 0.1, correlations={"a": 0.5})]
    assert pooled_effects(both).score_variance == approx(0.01 * (1 + 0.5) / 2)


def test_the_random_effects_interval_is_the_posteriors():
    shares, errors = np.array([0.6, 0.95]), np.array([0.15, 0.05])
    means, taus = np.linspace(-2, 3.5, 2201), np.linspace(0, 1.5, 201)
    spreads = np.hypot(errors, taus[:, None, None])
    likelihood = stats.norm.pdf(shares, means[:, None], spreads).prod(axis=2)
    density = integrate.trapezoid(likelihood.T * stats.halfnorm.pdf(taus, scale=SHARE_SD), taus)
    cumulative = integrate.cumulative_trapezoid(density, means, initial=0)
    expected = np.interp([0.5, 0.025, 0.975], cumulative / cumulative[-1], means)
    found = mean_share([*map(entry, shares, errors)])
    assert (found.value, *found.ci) == approx(expected, abs=2e-3)
