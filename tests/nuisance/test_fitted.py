import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression

import treesurr as ts
from tests.cautions import found, warns
from tests.trials import study_of, trial
from treesurr.nuisance.fitted import WEIGHTINGS, nuisances_of
from treesurr.study.cohort import effective_sample_size


def confounded(strength, n=3000):
    rng = np.random.default_rng(0)
    x = rng.normal(size=n)
    arm = rng.random(n) < expit(strength * x)
    s = x + arm + rng.normal(size=n)
    data = pd.DataFrame({"x": x, "arm": arm, "s": s, "y": s + x + rng.normal(size=n)})
    return ts.Study(data, treatment="arm", outcome="y", surrogates="s", covariates="x"), x


def test_weight_kernels_match_their_formulas():
    e, rho = np.random.default_rng(0).uniform(0.02, 0.98, (2, 500))
    eta = rho / e - (1 - rho) / (1 - e)
    np.testing.assert_allclose(WEIGHTINGS["w2"](e, rho), eta**2)
    np.testing.assert_allclose(WEIGHTINGS["w1"](e, rho), np.abs(eta))
    np.testing.assert_allclose(WEIGHTINGS["w+"](e, rho), rho / e + (1 - rho) / (1 - e))
    np.testing.assert_allclose(WEIGHTINGS["w+"](np.full(500, 0.5), rho), 2)


def test_effective_sample_size_counts_equal_weights():
    assert effective_sample_size(np.array([3.0, 3, 3, 0])) == pytest.approx(3)


def test_cross_validation_picks_the_family_that_fits():
    data = trial(1500)
    assert nuisances_of(study_of(data), None, 0).outcome.summary["model"] == "linear"
    bent = data.assign(y=data.y + 2 * data.s2**2)
    assert "boosting" in nuisances_of(study_of(bent), None, 0).outcome.summary["model"]


def test_the_propensity_is_recovered_or_constant_if_randomized():
    study, x = confounded(1.0)
    assert np.abs(nuisances_of(study, None, 0).propensity.values - expit(x)).mean() < 0.02
    np.testing.assert_allclose(
        nuisances_of(study_of(), None, 0).propensity.values, trial().arm.mean()
    )


def test_clipping_is_counted():
    study, x = confounded(1.0)
    standard = ((x - x.mean()) / x.std())[:, None]
    raw = LogisticRegression().fit(standard, study.cohort.treatment).predict_proba(standard)[:, 1]
    propensity = nuisances_of(study, "paper", 0).propensity
    np.testing.assert_allclose(propensity.values, raw.clip(0.3, 0.7), atol=1e-6)
    assert propensity.summary["clipped"] == ((raw < 0.3) | (raw > 0.7)).sum()


def test_poor_overlap_is_told_and_recorded():
    with warns("overlap-poor"):
        endpoint = ts.BoundLinear().fit(confounded(4.0)[0]).endpoint_
    assert found(endpoint.record.cautions, "propensity-clipped", subjects=3000)
    assert 0 < endpoint.record.nuisances["weights"]["effective_sample_size"] < 3000


class Counting(LinearRegression):
    fits = 0

    def fit(self, X, y):
        Counting.fits += 1
        return super().fit(X, y)


def test_learners_share_one_fit_of_a_users_model():
    study = study_of()
    for learner in (ts.BoundTree, ts.BoundLinear):
        learner(nuisances=ts.Nuisances(outcome_model=Counting())).fit(study)
    assert Counting.fits == 1


def test_a_yes_no_outcome_gives_probabilities():
    data = trial()
    study = study_of(data.assign(y=np.where(data.y > 9, "yes", "no")))
    values = nuisances_of(study, None, 0).outcome.values
    assert 0 <= values.min() < 0.1 and 0.9 < values.max() <= 1
    assert values.mean() == pytest.approx((data.y > 9).mean(), abs=0.01)
