from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import treesurr as ts
from tests.cautions import warns
from tests.trials import LINEAR, QUICK, study_of, trial
from treesurr.datasets.demos import STAR_DATA_FILE
from treesurr.learners import regression
from treesurr.ties import Numerics

LEARNERS = [ts.SamplingLinear, ts.SamplingTree]


def slopes(endpoint):
    return {term.variable: term.coefficient for term in endpoint.rule.terms}


def test_the_confounded_example_gives_one_where_regression_gives_17_sevenths():
    world = ts.simulate("confounded", n=20_000, n_trial=2000)
    assert np.polyfit(world.data.s, world.data.y, 1)[0] == pytest.approx(17 / 7, abs=0.08)
    assert slopes(ts.SamplingLinear(**QUICK).fit(world.study).endpoint_)["s"] == pytest.approx(
        1, abs=0.03
    )
    tree = ts.SamplingTree(**QUICK).fit(world.study).endpoint_
    assert world.effect_on(tree, n_draws=20).mean() == pytest.approx(1, abs=0.1)


def test_a_linear_outcome_is_recovered_and_its_level_matched():
    data = trial(3000)
    endpoint = ts.SamplingLinear(**QUICK).fit(study_of(data)).endpoint_
    assert slopes(endpoint)["s1"] == pytest.approx(2, abs=0.06)
    assert endpoint.score(data).mean() == pytest.approx(data.y.mean(), abs=0.1)


@pytest.mark.parametrize("learner", LEARNERS)
def test_no_effect_is_found_in_case_c(learner):
    world = ts.simulate("c", n=4000, n_trial=2000)
    S = world.data[list(world.study.surrogates)]
    regression = np.linalg.lstsq(S.assign(one=1), world.data.y)[0][:-1]
    naive = world.effect_on(lambda table: table[S.columns] @ regression, n_draws=1)
    effects = world.effect_on(learner(**QUICK).fit(world.study).endpoint_, n_draws=20)
    assert abs(effects.mean()) < 0.1
    assert (effects**2).mean() < (naive**2).mean() / 20


@pytest.mark.parametrize("weighting", ["w+", "w1"])
def test_two_weightings_of_the_bound_match_the_average_effect_in_case_b(weighting):
    world = ts.simulate("b", n=10_000, n_trial=10)
    endpoint = ts.BoundLinear(weighting=weighting, nuisances=LINEAR).fit(world.study).endpoint_
    assert world.effect_on(endpoint, n_draws=1).mean() == pytest.approx(world.ate, abs=0.15)


def test_the_sampling_tree_misses_less_than_the_bound_tree_and_saves_like_any_other(tmp_path):
    world = ts.simulate("d", n=3000, n_trial=1000)
    bound = ts.BoundTree(nuisances=LINEAR).fit(world.study).endpoint_
    sampling = ts.SamplingTree(**QUICK).fit(world.study).endpoint_
    errors = [
        ((world.effect_on(e, n_draws=50) - world.cate) ** 2).mean() for e in (bound, sampling)
    ]
    assert errors[1] < errors[0] / 2
    assert not sampling.record.solver.proven_optimal and "Locally" in sampling.record.solver.claim
    sampling.save(tmp_path / "e.json")
    assert (
        ts.load_endpoint(tmp_path / "e.json").score(world.trial).equals(sampling.score(world.trial))
    )


def two_kinds(n=3000):
    """Treatment raises s by 1; that raises y by 1 in kind 0 and by 3 in kind 1."""
    rng = np.random.default_rng(0)
    kind, noise, arm = rng.integers(0, 2, (3, n))
    s = arm * (1 + noise) + rng.normal(size=n)
    y = s * (1 + 2 * kind) + rng.normal(size=n) / 4
    return pd.DataFrame({"kind": kind, "noise": noise, "arm": arm, "s": s, "y": y})


@pytest.mark.parametrize("learner", LEARNERS)
def test_the_trial_population_sets_the_effect_that_is_matched(learner):
    data = two_kinds().assign(ratio=lambda d: np.where(d.kind, 1e-3, 1.0))
    roles = {"surrogates": "s", "covariates": ["kind", "noise"]}
    for population, truth in [({"inclusion": "kind == 1"}, 4.5), ({"density_ratio": "ratio"}, 1.5)]:
        endpoint = learner(sampler="linear").fit(study_of(data, **roles, **population)).endpoint_
        means = endpoint.score(data).groupby(data.arm).mean()
        assert means[1] - means[0] == pytest.approx(truth, rel=0.1)


def test_moderators_choose_the_effects_that_are_matched():
    # The effects on (s, y) are (1, 1) in kind 0 and (2, 6) in kind 1.
    data = two_kinds().query("noise == kind")
    study = study_of(data, surrogates="s", covariates=["kind", "noise"])
    for moderators, slope in [("kind", (1 + 2 * 6) / (1 + 2 * 2)), ([], 3.5 / 1.5)]:
        endpoint = ts.SamplingLinear(moderators=moderators, sampler="linear").fit(study).endpoint_
        assert slopes(endpoint)["s"] == pytest.approx(slope, rel=0.05)
    with pytest.raises(ts.TreesurrError, match='Did you mean "kind"'):
        ts.SamplingTree(moderators=["kinds"]).fit(study)


@pytest.mark.parametrize("learner", LEARNERS)
def test_without_covariates_only_the_average_effect_is_matched(learner):
    data = trial(2000)
    with warns("average-effect-only", cause=0):
        endpoint = learner(nuisances=LINEAR).fit(study_of(data, covariates=[])).endpoint_
    index = np.column_stack([np.ones(2000), data.s1, data.s2])
    fitted = pd.Series(index @ np.linalg.lstsq(index, data.y)[0])
    effects = [np.diff(v.groupby(data.arm).mean())[0] for v in (endpoint.score(data), fitted)]
    assert effects[0] == pytest.approx(effects[1], rel=0.05)
    assert endpoint.score(data).corr(fitted) > 0.85


@pytest.mark.parametrize("learner", LEARNERS)
def test_separate_cohorts_give_the_endpoint_of_one_table(learner):
    data = trial()
    apart = study_of(data.drop(columns="y"), outcome_data=data.drop(columns="arm"))
    assert (
        len({learner(**QUICK).fit(s).endpoint_.fingerprint for s in (apart, study_of(data))}) == 1
    )


def test_binary_and_ordinal_surrogates():
    data = trial(1500)
    data["rash"] = np.where(data.s1 > 1, "yes", "no")
    data["pain"] = pd.cut(data.s2, [-9, 0, 1.5, 9], labels=["none", "mild", "severe"])
    data["y"] = 3.0 * (data.rash == "yes") + 1.0 * (data.pain == "severe")
    levels = {"pain": ["none", "mild", "severe"]}
    study = study_of(data, surrogates=["rash", "pain"], ordinal=levels)
    endpoint = ts.SamplingTree(max_depth=2).fit(study).endpoint_
    assert endpoint.record.solver.proven_optimal
    np.testing.assert_allclose(endpoint.score(data), data.y, atol=0.15)


@pytest.mark.parametrize("learner", LEARNERS)
def test_a_real_trial_of_200_gives_a_sensible_endpoint(learner):
    pupils = ts.read_table(STAR_DATA_FILE).dropna()
    few, others = pupils.iloc[::13], pupils.drop(pupils.index[::13])
    roles = {"treatment": "class_size", "treated": "small", "outcome": "score3"}
    study = study_of(few, **roles, surrogates=["read?", "math?"], covariates=["gender", "lunchk"])
    scores = learner().fit(study).endpoint_.score(others)
    assert 190 < len(few) < 210
    assert scores.corr(others.score3) > 0.55
    assert scores.mean() == pytest.approx(others.score3.mean(), abs=8)


def test_leaf_sizes_count_subjects():
    data = trial()
    endpoint = ts.SamplingTree(min_samples_leaf=70, **QUICK).fit(study_of(data)).endpoint_
    assert endpoint.rule.size > 2 and endpoint.leaves(data).value_counts().min() >= 70


def test_held_out_risk_chooses_the_size_and_the_anchor():
    data = trial(600).assign(s1=lambda d: d.s1.clip(0, 2).round(), y=lambda d: d.s1)
    learner = ts.SamplingTree(max_leaves=[2, 3], max_depth=[1, 2], anchor=[0.01, 10], **QUICK)
    chosen = learner.fit(study_of(data)).endpoint_.record.chosen
    assert (chosen["max_leaves"], chosen["max_depth"]) == (3, 2)
    assert learner.endpoint_.variables == ["s1"]


@pytest.mark.parametrize("limit", [{"alpha": 0.2}, {"max_terms": 1}, {"max_terms": [1]}])
def test_a_sparse_score_keeps_the_surrogate_that_treatment_moves(limit):
    assert ts.SamplingLinear(**limit, **QUICK).fit(study_of()).endpoint_.variables == ["s1"]


@pytest.mark.parametrize("most", [50_000, 1])
def test_the_best_subset_matches_brute_force(monkeypatch, most):
    monkeypatch.setattr(regression, "MOST_SUBSETS", most)
    rng = np.random.default_rng(0)
    design = rng.normal(size=(40, 7)) + rng.normal(size=(40, 1))
    target = design @ rng.normal(size=7)
    best = min(np.linalg.lstsq(design[:, c], target)[1][0] for c in combinations(range(7), 3))
    found, proven = regression.best_subset(design, target, 3)
    assert ((target - design @ found) ** 2).sum() == pytest.approx(best)
    assert proven == (most > 1)


# --------------------------------------------------------------------------------------------------
# Categorical covariates make the forest's splits tie, which scikit-learn breaks by rounding.
# --------------------------------------------------------------------------------------------------


class MeanOfVersionOne(RegressorMixin, BaseEstimator):
    """Its "linear+forest", written out."""

    def fit(self, X, y):
        ridge = RidgeCV(alphas=np.logspace(-3, 5, 17), alpha_per_target=True)
        self.line_ = make_pipeline(StandardScaler(), ridge).fit(X, y)
        self.forest_ = RandomForestRegressor(
            40, min_samples_leaf=20, max_features=0.5, max_samples=0.5, random_state=0
        ).fit(X, y - self.line_.predict(X))
        return self

    def predict(self, X):
        return self.line_.predict(X) + self.forest_.predict(X)

    def __sklearn_tags__(self):
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags


def tying_study(nudge=0.0):
    rng, n = np.random.default_rng(0), 1200
    site, sex, arm = rng.integers(0, [[3], [2], [2]], (3, n))
    S = rng.normal(size=(n, 2)) + (arm + 1.5 * (site == 1) * sex)[:, None]
    y = S[:, 0] + S[:, 1] ** 2 + rng.normal(size=n)
    table = pd.DataFrame(S * (1 + nudge * rng.normal(size=S.shape)), columns=["s1", "s2"]).assign(
        site=np.array(["a", "b", "c"])[site], sex=np.array(["f", "m"])[sex], arm=arm, y=y
    )
    roles = {"surrogates": ["s1", "s2"], "covariates": ["site", "sex"]}
    return ts.Study(table, treatment="arm", outcome="y", randomized=True, **roles)


@pytest.mark.parametrize("learner", [ts.SamplingTree, ts.SamplingLinear])
def test_verify_can_sample_as_a_released_learner_did(learner):
    early = Numerics(settles_ties=False)
    ours, theirs = (
        learner(sampler=sampler, n_draws=5).fit(tying_study().with_numerics(early)).endpoint_
        for sampler in ("linear+forest", MeanOfVersionOne())
    )
    assert ours.fingerprint == theirs.fingerprint
    assert ours.record.solver.objective == theirs.record.solver.objective


def test_the_adjusted_tree_does_not_depend_on_the_last_bit():
    learner = ts.AdjustedTree(sampler="linear+forest", n_draws=5)
    assert (
        len({learner.fit(tying_study(nudge)).endpoint_.fingerprint for nudge in (0, 1e-15, 2e-15)})
        == 1
    )
