import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from threadpoolctl import threadpool_info, threadpool_limits

import treesurr as ts
from tests.optional import numbers_from_r
from tests.trials import study_of
from treesurr.estimation.estimator import AnalysisSet
from treesurr.evaluation import meta_model
from treesurr.evaluation.meta_model import (
    Association,
    TrialEffects,
    fit_reml,
    integrate,
    trial_effects,
)
from treesurr.evaluation.meta_relation import PredictionLine

METAFOR = """
lapply(split(d, d[[1]]), function(d) {
  V <- bldiag(lapply(seq_len(nrow(d)), function(i) matrix(unlist(d[i, 4:7]), 2)))
  long <- data.frame(y = c(t(d[2:3])), which = c("a", "b"), trial = rep(seq_len(nrow(d)), each = 2))
  fit <- rma.mv(y, V, mods = ~ which - 1, random = ~ which | trial, struct = "UN", data = long)
  c(coef(fit), fit$se, fit$tau2, fit$rho^2)
})
"""


def made_up(k, correlation, error=0.1, spread=(0.3, 0.3), seed=0):
    rng = np.random.default_rng(seed)
    first, second = rng.normal(size=(2, k))
    true = np.column_stack([first, correlation * first + np.sqrt(1 - correlation**2) * second])
    V = (error * rng.uniform(0.6, 1.5, (k, 1, 1))) ** 2 * np.array([[1, 0.7], [0.7, 1.2]])
    errors = (np.linalg.cholesky(V) @ rng.normal(size=(k, 2, 1)))[:, :, 0]
    effects = 0.4 + true * spread + errors
    return TrialEffects(np.arange(k), np.full((k, 2), 100), effects, V, np.zeros(k, dtype=bool))


def test_the_fit_equals_metafor_to_four_digits():
    cases = [made_up(6, 0.5), made_up(10, -0.8), made_up(30, 0.9), made_up(15, 0, error=0.2)]
    cases += [made_up(12, 1, seed=seed) for seed in range(3)]
    rows = [
        np.column_stack([np.full(len(t), at), t.effects, t.covariances.reshape(-1, 4)])
        for at, t in enumerate(cases)
    ]
    theirs = np.reshape(
        numbers_from_r(["metafor"], METAFOR, pd.DataFrame(np.vstack(rows))), (-1, 7)
    )
    fits = [fit_reml(trials) for trials in cases]
    ours = [[*f.mean, *f.std_errors, *f.between.diagonal(), f.r2] for f in fits]
    np.testing.assert_allclose(ours, theirs, rtol=5e-5, atol=1e-6)
    assert [fit.boundary for fit in fits] == list(theirs[:, -1] > 0.9999)
    assert any(fit.boundary for fit in fits)


@pytest.mark.parametrize("k", [6, 30])
def test_huge_trials_give_the_prediction_interval_of_least_squares(k):
    trials = made_up(k, 0.7, error=1e-4)
    x, y = trials.effects.T
    fit, line = stats.linregress(x, y), integrate(trials).line()
    s = np.sqrt(((y - fit.intercept - fit.slope * x) ** 2).sum() / (k - 2))
    for new in (x.mean(), 1.2):
        margin = stats.t.ppf(0.975, k - 2) * np.hypot(
            s * np.sqrt(1 + 1 / k), fit.stderr * (new - x.mean())
        )
        expected = fit.intercept + fit.slope * new + np.array([-margin, margin])
        assert line.band(new).ci == pytest.approx(expected, abs=0.03 * margin)


def test_taking_a_trial_out_equals_fitting_without_it_even_if_it_is_an_outlier():
    trials = made_up(8, 0.95)
    trials.effects[0, 1] += 5
    whole = integrate(trials)
    for row in (0, 1):
        afresh = integrate(trials.take(np.arange(8) != row)).line()
        assert dict(whole.without(row).line()) == pytest.approx(dict(afresh), rel=0.03, abs=0.03)
    assert not Association.of(trials).covered[0]


def test_results_follow_the_units():
    trials, scale = made_up(20, 0.9), np.array([1e-6, 1e5])
    other = TrialEffects(
        **vars(trials)
        | {"effects": trials.effects * scale}
        | {"covariances": trials.covariances * np.outer(scale, scale)}
    )
    first, second = Association.of(trials), Association.of(other)
    assert (second.r2, *second.r2_ci) == pytest.approx((first.r2, *first.r2_ci), rel=1e-5)
    assert second.threshold(1) == pytest.approx(first.threshold(1) * scale[0], rel=1e-5)


@pytest.mark.parametrize("level", [-0.5, 0, 0.05, 0.8])
@pytest.mark.parametrize("slopes", [(0.4, 1, 2.5), (-1.3, -1, -0.2)])
@pytest.mark.parametrize("direction", [1, -1])
def test_the_band_touches_zero_at_the_threshold_and_clears_it_beyond(level, slopes, direction):
    low, slope, high = slopes
    line = PredictionLine(
        centre=0.3, level=level, margin=0.2, slope=slope, slope_low=low, slope_high=high
    )
    threshold = line.threshold(direction, 0.1)

    def nearest(effect):
        return min(direction * end for end in line.band(effect, 0.1).ci)

    assert nearest(threshold) == pytest.approx(0, abs=1e-12)
    assert all(nearest(threshold + direction * slope * step) > 0 for step in (1e-6, 1, 1e3))
    assert line.model_copy(update={"slope_low": -5, "slope_high": 5}).threshold(direction) is None


@pytest.mark.parametrize(
    ("trials", "obstacle"),
    [
        (made_up(4, 1), "few"),
        (made_up(20, 1, spread=(0, 0)), "flat"),
        (made_up(20, 0, spread=(0, 0.3)), "flat score"),
        (made_up(20, 0, spread=(0.3, 0)), "flat outcome"),
    ],
)
def test_no_r2_and_no_threshold_where_the_trials_cannot_give_them(trials, obstacle):
    found = Association.of(trials)
    assert (found.obstacle, found.r2, found.r2_ci, found.threshold(1)) == (obstacle, *[None] * 3)


def test_a_failed_fit_gives_no_number(monkeypatch):
    monkeypatch.setattr(meta_model, "fit_reml", lambda trials: None)
    found = Association.of(made_up(10, 0.9))
    assert (found.obstacle, found.r2, found.line, found.coverage) == ("failed", None, None, None)


def test_a_large_arm_has_its_own_covariance_and_a_tiny_or_constant_one_borrows():
    rng = np.random.default_rng(0)
    trial, arm = np.repeat([0, 2, 5, 7], [400, 4, 60, 9]), np.r_[np.arange(464) % 2, np.ones(9)]
    values = rng.normal(size=(473, 2)) @ [[1, 0.5], [0, 1]]
    values[trial == 2], values[trial == 5, 0] = 0.1, 0.3
    found = trial_effects(AnalysisSet.plain(arm, np.full(473, 3.0), trial), trial, values)
    control, treated = (values[:400][arm[:400] == t] for t in (0, 1))
    assert list(found.codes) == [0, 2, 5] and list(found.pooled) == [False, True, True]
    np.testing.assert_allclose(found.effects[0], treated.mean(0) - control.mean(0))
    np.testing.assert_allclose(found.covariances[0], (np.cov(treated.T) + np.cov(control.T)) / 200)
    np.testing.assert_allclose(found.covariances[1], 100 * found.covariances[0], rtol=0.25)
    assert np.linalg.eigvalsh(found.covariances).min() > 0


def test_the_weighted_covariance_matches_the_spread_of_the_estimates():
    rng, n = np.random.default_rng(1), 200 * 1000
    weights = rng.uniform(0.2, 3, n)
    values = rng.normal(size=(n, 2)) @ [[1, 0.8], [0, 1]] * weights[:, None]
    # A call reads all its rows for each trial, so the 1,000 trials go in 50 at a time.
    arm, trial = np.arange(10_000) % 2, np.arange(10_000) // 200
    batches = [
        trial_effects(AnalysisSet.plain(arm, weights[rows], trial), trial, values[rows])
        for rows in np.arange(n).reshape(20, -1)
    ]
    effects = np.concatenate([batch.effects for batch in batches])
    covariances = np.concatenate([batch.covariances for batch in batches])
    np.testing.assert_allclose(covariances.mean(0), np.cov(effects.T), rtol=0.12)


@pytest.mark.parametrize("name", ["line", "left_out"])
def test_predictions_made_on_demand_use_one_thread(name, monkeypatch):
    """Thousands of short sums on threads that share a busy core take minutes."""
    found, threads = Association.of(made_up(6, 0.9)), set()

    def predict(*_):
        threads.update(p["num_threads"] for p in threadpool_info() if p["user_api"] == "blas")
        return [0.0, 1.0, 2.0]

    monkeypatch.setattr(type(found.posterior), "predict", predict)
    with threadpool_limits(2):
        getattr(found, name)
    assert threads == {1}


LM = """
fits <- sapply(split(d, d$trial), function(one) {
  c(coef(lm(cbind(s1, y) ~ arm, one))[2, ], nrow(one))
})
summary(lm(fits[2, ] ~ fits[1, ], weights = fits[3, ]))$r.squared
"""


def centres(on_score, on_outcome, k=30):
    """The true effects have these spreads, and are unrelated. Within an arm, R² is 0.64."""
    rng = np.random.default_rng(0)
    trial = np.repeat(np.arange(k), 2 * rng.integers(20, 60, k))
    arm, (shared, own) = np.arange(len(trial)) % 2, rng.normal(size=(2, len(trial)))
    first, second = 0.3 + rng.normal(size=(2, k))[:, trial] * [[on_score], [on_outcome]]
    columns = {"s1": arm * first + shared, "y": arm * second + 0.8 * shared + 0.6 * own}
    return pd.DataFrame({"trial": trial, "arm": arm, **columns})


def judged(data):
    return ts.meta_analyze(study_of(data, surrogates=["s1"], covariates=[], trial="trial"), "s1")


def test_it_equals_weighted_least_squares_in_r():
    data = centres(0.3, 0.3)
    (theirs,) = numbers_from_r([], LM, data)
    assert judged(data).two_stage_r2 == pytest.approx(theirs, rel=1e-9)


@pytest.mark.parametrize(
    ("spreads", "flat"),
    [
        ((0, 0.5), "flat score"),
        ((0.5, 0), "flat outcome"),
        ((0, 0), "flat"),
    ],
)
def test_an_effect_that_does_not_vary_is_named_before_the_two_stage_r2(spreads, flat):
    meta = judged(centres(*spreads))
    content = json.loads(json.dumps(meta.to_dict(), allow_nan=False))
    assert content["r2"] is None and meta.side == "undecided"
    assert meta.association.obstacle == flat
    assert [p < 0.05 for p in content["heterogeneity_p"].values()] == [*map(bool, spreads)]
    assert f"{content['two_stage_r2']:.2f}" in meta.findings()[-2]


def test_without_true_variation_it_repeats_the_correlation_within_arms():
    meta = judged(centres(0, 0, k=200))
    assert meta.two_stage_r2 == pytest.approx(0.64, abs=0.12)
    stated = meta.findings()[-2].partition("sampling errors, here ")[2][:4]
    assert float(stated) == pytest.approx(0.64, abs=0.02)


def test_two_trials_have_none():
    assert judged(centres(0.3, 0.3, k=2)).two_stage_r2 is None
