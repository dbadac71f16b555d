import numpy as np
import pytest
import statsmodels.api as sm
from sklearn.base import clone
from sklearn.linear_model import Lasso

import treesurr as ts
from tests.cautions import found, warns
from tests.optional import need_module
from tests.trials import study_of, trial
from treesurr.nuisance.fitted import nuisances_of


def ingredients(study):
    """ĥ and η, computed plainly from the nuisances."""
    fitted = nuisances_of(study, None, 0)
    e, rho = fitted.propensity.values, fitted.surrogate_score.values
    return fitted.outcome.values, rho / e - (1 - rho) / (1 - e)


def coefficients(endpoint):
    return [endpoint.rule.intercept, *(term.coefficient for term in endpoint.rule.terms)]


@pytest.mark.parametrize(("weighting", "power"), [("w2", 2), ("w1", 1)])
@pytest.mark.parametrize("label", ["model", "outcome"])
def test_the_linear_endpoint_is_weighted_least_squares(weighting, power, label):
    data = trial().assign(ratio=np.linspace(0.1, 3, 400))
    study = study_of(data, density_ratio="ratio")
    h, eta = ingredients(study)
    weights = data.ratio * np.abs(eta) ** power
    expected = sm.WLS(
        h if label == "model" else data.y, sm.add_constant(data[["s1", "s2"]]), weights
    )
    endpoint = ts.BoundLinear(weighting=weighting, label=label).fit(study).endpoint_
    np.testing.assert_allclose(coefficients(endpoint), expected.fit().params, rtol=1e-3)


def test_the_lasso_penalizes_standardized_coefficients():
    data, study = trial(), study_of()
    h, eta = ingredients(study)
    S = data[["s1", "s2"]].to_numpy()
    spread = np.sqrt(np.diag(np.cov(S.T, aweights=eta**2, ddof=0)))
    expected = Lasso(0.5, tol=1e-10).fit(S / spread, h, sample_weight=eta**2).coef_ / spread
    endpoint = ts.BoundLinear(alpha=0.5).fit(study).endpoint_
    np.testing.assert_allclose(coefficients(endpoint)[1:], expected, rtol=1e-3)


def test_absolute_loss_is_a_weighted_median_regression():
    data, study = trial(), study_of()
    h, eta = ingredients(study)
    w = np.abs(eta)
    expected = sm.QuantReg(w * h, w[:, None] * sm.add_constant(data[["s1", "s2"]].to_numpy())).fit()
    endpoint = ts.BoundLinear(weighting="w1", loss="absolute").fit(study).endpoint_
    np.testing.assert_allclose(coefficients(endpoint), expected.params, rtol=5e-3)


def test_a_stump_is_the_best_weighted_split_in_the_trial_population():
    data = trial()
    study = study_of(data, inclusion="age >= 40")
    h, eta = ingredients(study)
    eligible = (data.age >= 40).to_numpy()
    data, h, w = data[eligible], h[eligible], eta[eligible] ** 2
    endpoint = ts.BoundTree(max_depth=1, min_samples_leaf=20).fit(study).endpoint_

    def fitted(side):
        return np.where(side, *(np.average(h[s], weights=w[s]) for s in (side, ~side)))

    cuts = endpoint.record.chosen["thresholds"]
    sides = [(data[name] <= cut).to_numpy() for name in cuts for cut in cuts[name]]
    allowed = [side for side in sides if 20 <= side.sum() <= len(side) - 20]
    best = min(map(fitted, allowed), key=lambda scores: w @ (h - scores) ** 2)
    np.testing.assert_allclose(endpoint.score(data), best, atol=6e-4)
    assert endpoint.record.solver.proven_optimal
    assert sum(endpoint.description.treated.leaf_subjects) == data.arm.sum()


def test_a_time_out_records_how_far_the_optimum_can_be(tmp_path):
    study, limits = study_of(), {"max_depth": 2, "leaf_penalty": 0.0}
    best = ts.BoundTree(**limits).fit(study).endpoint_.record.solver
    ts.BoundTree(**limits, time_limit=1e-9).fit(study).endpoint_.save(tmp_path / "endpoint.json")
    status = ts.load_endpoint(tmp_path / "endpoint.json").record.solver
    assert (best.optimality_gap, status.proven_optimal) == (None, False)
    assert 0 < status.objective - status.optimality_gap <= best.objective <= status.objective
    assert f"{status.optimality_gap:.4g}" in status.claim


def test_greedy_is_no_better_and_claims_no_proof():
    study = study_of()
    exact, greedy = (ts.BoundTree(solver=s).fit(study).endpoint_ for s in ("native", "cart"))
    assert exact.record.solver.objective < greedy.record.solver.objective
    assert not greedy.record.solver.proven_optimal


def test_pydl85_minimizes_absolute_loss_and_native_refuses_it():
    with pytest.raises(ts.TreesurrError, match="absolute"):
        ts.BoundTree(loss="absolute").fit(study_of())
    need_module("pydl85")
    study, settings = study_of(), {"loss": "absolute", "weighting": "w1", "max_depth": 2}
    exact, greedy = (ts.BoundTree(solver=s, **settings).fit(study) for s in ("pydl85", "cart"))
    assert exact.endpoint_.record.solver.objective <= greedy.endpoint_.record.solver.objective


@pytest.mark.parametrize("tuned", [{"max_depth": "cv"}, {"leaf_penalty": "cv"}])
def test_cross_validation_finds_a_single_step(tuned):
    data = trial(800)
    data["y"] = 5.0 * (data.s1 > 0.5) + np.random.default_rng(1).normal(size=800)
    learner = ts.BoundTree(label="outcome", weighting="w+", cutoffs={"s1": [0.5]}, **tuned)
    rule = learner.fit(study_of(data)).endpoint_.rule
    assert [(split.variable, split.threshold) for split in rule.splits()] == [("s1", 0.5)]


def test_cross_validation_keeps_the_terms_that_matter():
    data = trial(800)
    data["y"] = 2 * data.s1 + np.random.default_rng(1).normal(size=800)
    endpoint = ts.BoundLinear(alpha="cv", label="outcome").fit(study_of(data)).endpoint_
    assert endpoint.variables == ["s1"]


@pytest.mark.parametrize(
    ("learner", "data", "why"),
    [
        (ts.BoundTree(nuisances="paper"), trial(100), "predicts one value for everyone"),
        (ts.BoundLinear(nuisances="paper"), trial(100), "predicts one value for everyone"),
        (ts.BoundTree(min_samples_leaf=300), trial(), "cannot fill two leaves of 300"),
        (ts.BoundTree(leaf_penalty=1e3), trial(), "leaf penalty"),
        (ts.BoundLinear(alpha=1e3), trial(), "lasso penalty"),
        (ts.BoundTree(), trial().assign(y=3.1), "same outcome"),
        (ts.BoundLinear(), trial().assign(y=3.1), "same outcome"),
        (ts.BoundTree(), trial().assign(s1=1, s2=2), "no surrogate varies"),
    ],
)
def test_a_constant_endpoint_says_why(learner, data, why):
    with warns("constant") as told:
        endpoint = learner.fit(study_of(data)).endpoint_
    assert why in found(told, "constant").facts["why"]
    assert endpoint.score(data).nunique() == 1


@pytest.mark.parametrize("learner", [ts.BoundTree(), ts.BoundLinear()])
@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_the_outcomes_units_only_scale_the_scores(learner, scale):
    data = trial()
    plain = clone(learner).fit(study_of(data)).endpoint_
    scaled = clone(learner).fit(study_of(data.assign(y=data.y * scale))).endpoint_
    np.testing.assert_allclose(scaled.score(data), plain.score(data) * scale, rtol=1e-9)


def test_separate_cohorts_give_the_endpoint_of_one_table():
    data = trial()
    apart = study_of(data.drop(columns="y"), outcome_data=data.drop(columns="arm"))
    together = ts.BoundTree().fit(study_of(data)).endpoint_
    assert ts.BoundTree().fit(apart).endpoint_.fingerprint == together.fingerprint
    with pytest.raises(ts.TreesurrError, match="same subjects"):
        ts.BoundTree(label="outcome").fit(apart)


@pytest.mark.parametrize(
    "settings",
    [
        {"max_depth": -1},
        {"max_depth": "deep"},
        {"max_depth": []},
        {"min_samples_leaf": 0.5},
        {"n_thresholds": 0},
        {"weighting": "w3"},
        {"solver": "best"},
        {"cutoffs": {"age": [50]}},
        {"cutoffs": {"s1": ["high"]}},
        {"nuisances": "papers"},
        {"nuisances": ts.Nuisances(clip=(0.7, 0.3))},
        {"random_state": "one"},
    ],
)
def test_bad_settings_are_refused(settings):
    with pytest.raises(ts.TreesurrError):
        ts.BoundTree(**settings).fit(study_of())


@pytest.mark.parametrize(
    "learner", [ts.BoundLinear(), ts.OutcomeLinear(), ts.BoundLinear(loss="absolute")]
)
@pytest.mark.parametrize("decimals", [2, 3, 4, 6, 12])
def test_a_derived_surrogate_leaves_a_formulas_effect_as_it_was(learner, decimals):
    data = trial().assign(mean=lambda d: (d.s1 / 3 + 2 * d.s2 / 3).round(decimals))
    effects = []
    for surrogates in (["s1", "s2"], ["s1", "s2", "mean"]):
        endpoint = clone(learner).fit(study_of(data, surrogates=surrogates)).endpoint_
        effects.append(np.diff(endpoint.score(data).groupby(data.arm).mean())[0])
    assert effects[1] == pytest.approx(effects[0], rel=0.03)
    assert decimals < 3 or found(endpoint.record.cautions, "surrogates-collinear")


def test_scores_outside_zero_and_one_are_not_passed_off_as_probabilities():
    with warns("scores-not-probabilities"):
        ts.BoundLinear().fit(study_of(trial().assign(y=lambda d: d.y > 9)))
