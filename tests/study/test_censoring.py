import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

from tests.optional import numbers_from_r
from treesurr.endpoint.record import SurvivalScale
from treesurr.study import censoring
from treesurr.study.censoring import Hazard, fit_chance, pseudo_outcomes, weights_to


def follow_up(n, seed, slope=0.0, step=1):
    """Tied times. The hazards of the event and of censoring both rise with x by `slope`."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 2))
    lifetime, last_seen = step * np.ceil(
        rng.exponential([[20], [25]], (2, n)) * np.exp(-slope * X[:, 0]) / step
    )
    return np.minimum(lifetime, last_seen), lifetime <= last_seen, X, lifetime


def test_without_covariates_the_pseudo_outcomes_average_to_kaplan_meier_in_r():
    time, event, X, _ = follow_up(400, 0, step=3)
    code = """
        s <- survfit(Surv(time, event) ~ 1, d)
        c(summary(s, times=30)$surv, summary(s, rmean=30)$table[['rmean']])"""
    table = pd.DataFrame({"time": time, "event": event.astype(int)})
    survival, mean = numbers_from_r(["survival"], code, table)
    for measure, expected in (("survival", survival), ("rmst", mean)):
        scale = SurvivalScale(measure=measure, landmark=1, horizon=30)
        assert pseudo_outcomes(scale, time, event, X[:, :0])[0].mean() == pytest.approx(expected)


def test_a_weight_is_one_over_the_chance_of_being_followed():
    time, event, X, _ = follow_up(200, 0, step=3)
    lost = np.unique(time[~event])
    # The reverse Kaplan-Meier estimate, in which events come before censorings at a tied time.
    staying = [(time > t).sum() / ((time > t) | ((time == t) & ~event)).sum() for t in lost]
    followed = [np.prod(staying, where=lost < min(t, 30)) for t in time]
    expected = (event | (time >= 30)) / np.array(followed)
    assert weights_to(30, time, event, X[:, :0])[0] == pytest.approx(expected)


def test_the_hazard_has_the_slopes_of_coxph(monkeypatch):
    monkeypatch.setattr(censoring, "PENALTY", 1e-9)
    time, event, X, _ = follow_up(400, 1, slope=0.6)
    table = pd.DataFrame({"time": time, "event": event.astype(int), "a": X[:, 0], "b": X[:, 1]})
    code = "coef(coxph(Surv(time, event) ~ a + b, d, ties='breslow'))"
    slopes = numbers_from_r(["survival"], code, table)
    assert Hazard.fit(time, event, X).index.slopes == pytest.approx(slopes, abs=1e-6)


def test_a_chance_is_scikit_learns_weighted_logistic_regression():
    rng = np.random.default_rng(0)
    X, weights = rng.normal(size=(500, 3)), rng.uniform(0.5, 2, 500)
    X, yes = X / X.std(axis=0), rng.random(500) < expit(1 + X[:, 0])
    reference = LogisticRegression(C=1 / censoring.PENALTY, tol=1e-10)
    reference.fit(X, yes, weights / weights.mean())
    assert fit_chance(X, yes, weights)(X) == pytest.approx(reference.predict_proba(X)[:, 1], 1e-5)


def test_covariates_that_explain_nothing_are_seldom_used():
    fits = (Hazard.fit(*follow_up(200, seed)[:3]) for seed in range(100))
    assert sum(fit.index.slopes.any() for fit in fits) <= 10


@pytest.mark.parametrize("measure", ["survival", "rmst"])
def test_censoring_that_depends_on_risk_is_undone_where_kaplan_meier_is_biased(measure):
    time, event, X, lifetime = follow_up(40_000, 2, slope=0.7, step=0.01)
    scale = SurvivalScale(measure=measure, landmark=0.001, horizon=12)
    truth = np.minimum(lifetime, 12) if measure == "rmst" else lifetime > 12
    errors = pseudo_outcomes(scale, time, event, X)[0] - truth
    naive = pseudo_outcomes(scale, time, event, X[:, :0])[0] - truth
    margin = 3 * errors.std() / np.sqrt(len(time))
    assert abs(errors.mean()) < margin < naive.mean()


def test_follow_up_that_ends_on_the_limit_is_complete():
    time, event = np.array([1.0, 2, 2, 3, 3]), np.array([False, True, False, False, True])
    weights, _ = weights_to(3, time, event, np.empty((5, 0)))
    # One of five is censored at 1. At 2 the event comes first, so one of three is censored.
    assert weights == pytest.approx([0, 5 / 4, 0, 15 / 8, 15 / 8])


def test_many_strata_do_not_hide_the_covariate_that_drives_censoring(monkeypatch):
    def found(slope):
        count = 0
        for seed in range(40):
            time, event, X, _ = follow_up(400, seed, slope)
            strata = np.eye(60)[np.random.default_rng([seed, 1]).integers(60, size=400)]
            count += Hazard.fit(time, ~event, np.hstack([X, strata])).index.slopes.any()
        return count

    with_both, by_chance = found(0.4), found(0.0)
    monkeypatch.setattr(censoring, "CLEAREST_LEVEL", 0.0)
    assert with_both > found(0.4) and with_both >= 32 and by_chance <= 6
