import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import treesurr as ts
from tests.cautions import codes, warns
from tests.trials import public_file, study_of, trial
from treesurr.evaluation.assumptions import check_assumptions
from treesurr.evaluation.stability import bootstrap_refits
from treesurr.nuisance.fitted import Shortcuts


def diagnosed(learner, study, **settings):
    return ts.diagnose(learner.fit(study).endpoint_, study, **{"n_refits": 4} | settings)


def test_an_endpoint_that_points_the_wrong_way_is_called_out():
    study = study_of(trial(800).assign(y=lambda d: d.y - 6 * d.arm * (d.age > 25) - d.s1 / 2))
    with warns("wrong-way"):
        endpoint = ts.OutcomeLinear().fit(study).endpoint_
    with warns("wrong-way-held-out"):
        found = ts.diagnose(endpoint, study, n_refits=2)
    assert found.held_out.captured < 0 and np.isinf(found.held_out.trial_size.value)


def test_job_corps_year_one_work_points_the_wrong_way():
    people = ts.read_table(public_file("jobcorps.csv"))
    people = people.dropna(subset=people.loc[:, "female":"health"].columns)
    roles = {"treatment": "assignment", "outcome": "earny4", "covariates": ["female", "age"]}
    study = study_of(people, **roles, surrogates=["everwkdy1", "earnq4", "pworky1"])
    with warns("methods-wrong-way", methods=["bound-tree", "outcome-linear"]):
        comparison = ts.compare(study, ["bound-tree", "outcome-linear"], n_folds=2, n_bootstrap=200)
    assert comparison.standings.subjects == 9044
    on_outcome = smf.ols("earny4 ~ assignment + female + age", people).fit().params.assignment
    assert comparison.table.outcome_effect.iloc[0] == pytest.approx(on_outcome)
    assert comparison.table.effect["outcome-linear"] == pytest.approx(-9.9, abs=1)


@pytest.mark.parametrize("case", ["e", "f"])
def test_failed_surrogacy_is_detected(case):
    checks = check_assumptions(ts.simulate(case, n=3000, n_trial=1).study, None, 0)
    assert "direct-effect" in codes(checks.cautions)
    if case == "e":
        assert checks.direct_effect.effect.value == pytest.approx(1, abs=0.2)


def test_the_direct_effect_and_the_bias_bound_match_regression():
    data = trial(2000).assign(y=lambda d: d.y + 0.5 * d.arm)
    checks = check_assumptions(study_of(data), None, 0)
    full = smf.ols("y ~ arm + s1 + s2 + age", data).fit()
    direct = checks.direct_effect.effect
    np.testing.assert_allclose([direct.low, direct.high], full.conf_int().loc["arm"], atol=0.03)

    formulas = ("y ~ s1 + s2 + age", "arm ~ s1 + s2 + age", "arm ~ age")
    on_y, on_arm, at_baseline = (smf.ols(formula, data).fit() for formula in formulas)
    k = 1 - full.ssr / on_y.ssr
    bound = np.sqrt(k * on_y.ssr * on_arm.ssr) / at_baseline.ssr
    assert bound == pytest.approx(full.params.arm * on_arm.ssr / at_baseline.ssr)
    assert checks.bias_bound.partial_r2 == pytest.approx(k)
    assert checks.bias_bound.at(k) == pytest.approx(bound)


def test_unequal_drop_out_is_tested_and_told():
    data = trial()
    data.loc[(data.arm == 1) & (data.index < 100), "s1"] = np.nan
    checks = check_assumptions(study_of(data), None, 0)
    table = [[(data.s1.isna() == lost)[data.arm == arm].sum() for arm in (1, 0)] for lost in (1, 0)]
    assert checks.dropout[0].p_value == pytest.approx(stats.fisher_exact(table).pvalue)
    assert checks.dropout[0].control == 0 and checks.cautions[-1].code == "dropout-differs"


def test_a_real_threshold_recurs_and_a_chance_one_does_not():
    data = trial().assign(
        y=lambda d: 5.0 * (d.s1 > 0.5) + np.random.default_rng(1).normal(size=400)
    )
    learner = ts.BoundTree(max_depth=2, label="outcome", weighting="w+", cutoffs={"s1": [0.5]})
    shares = diagnosed(learner, study_of(data), n_refits=20).stability.thresholds
    assert shares.pop(("s1", 0.5)) == 1
    assert max(shares.values()) < 0.9


def test_another_study_is_refused():
    endpoint = ts.OutcomeLinear().fit(study_of()).endpoint_
    with pytest.raises(ts.TreesurrError, match="not the study"):
        ts.diagnose(endpoint, study_of(trial(seed=1)))


def test_the_checks_speak_of_the_trial_population():
    data = trial(1200).assign(y=lambda d: d.y + 2 * d.arm * (d.sex == "M"))
    data.loc[(data.index < 400) & (data.arm == (data.sex == "F")), "s2"] = np.nan
    women = check_assumptions(study_of(data, inclusion='sex == "F"'), None, 0)
    assert women.dropout[0].control == 0 and women.dropout[0].p_value < 1e-6
    data["ratio"] = np.where(data.sex == "F", 1, 1e-6)
    weighted = check_assumptions(
        study_of(data, density_ratio="ratio", covariates=["age", "sex"]), None, 0
    )
    assert abs(weighted.direct_effect.effect.value) < 0.4  # it is 1 on average over both sexes
    assert weighted.bias_bound.scale == pytest.approx(women.bias_bound.scale, rel=1e-3)


def test_with_imputation_drop_out_speaks_of_those_who_lack_every_surrogate():
    data = trial()
    data.loc[:99, "s1"] = data.loc[:9, "s2"] = data.loc[200:219, "y"] = np.nan
    lost, unfollowed = check_assumptions(study_of(data, incomplete="impute"), None, 0).dropout
    assert lost.what == "every surrogate" and "any surrogate" in unfollowed.what
    assert lost.treated == pytest.approx(data.s2[data.arm == 1].isna().mean())


def test_a_large_study_is_refitted_on_halves_and_drawn_for_a_sample():
    study = study_of(trial(10_000))
    models = ts.Nuisances(outcome_model="linear", surrogate_score_model="boosting")
    learner = ts.AdjustedTree(max_depth=1, nuisances=models, sampler="linear", n_draws=4)
    whole = learner.fit(study).endpoint_
    with bootstrap_refits(whole, study, n_refits=2, seed=0, n_jobs=None) as refits:
        halves = refits()
    for half in halves:
        arms = half.description.treated, half.description.control
        assert sum(arm.subjects for arm in arms) == 5000
        assert half.variables == ["s1"]
    sampled = learner.fit(study, shortcuts=Shortcuts({})).endpoint_
    values = [[leaf.value for leaf in each.rule.branches()] for each in (whole, sampled)]
    assert values[1] == pytest.approx(values[0], abs=0.1) and values[1] != values[0]
