import numpy as np
import pytest
import statsmodels.formula.api as smf

import treesurr as ts
from tests.cautions import warns
from tests.trials import study_of, trial
from treesurr.evaluation.stress import stress

LINEAR = ts.Nuisances(outcome_model="linear", surrogate_score_model="linear")


def table_for(data, learner=None, **changes):
    study = study_of(data, **changes)
    endpoint = (learner or ts.OutcomeLinear()).fit(study).endpoint_
    return stress(endpoint, study, 0).table, endpoint


def effect_on(data, name):
    return data.groupby("arm")[name].mean().diff()[1]


def test_the_changes_are_the_shift_times_the_formulas_and_the_least_squares_coefficients():
    # Among correlated surrogates the outcome model's penalty shrinks the most.
    data = trial().assign(s2=lambda d: 0.8 * d.s1 + d.s2)
    table, endpoint = table_for(data)
    regression = smf.ols("y ~ s1 + s2 + age", data).fit(cov_type="HC3")
    assert table.index.tolist() == table.surrogate.tolist() == ["s1", "s2"]
    for term in endpoint.rule.terms:
        row, shift = table.loc[term.variable], effect_on(data, term.variable)
        assert row["shift"] == pytest.approx(shift)
        assert row.score_change == pytest.approx(shift * term.coefficient)
        assert row.outcome_change == pytest.approx(shift * regression.params[term.variable])
        width = shift * np.ptp(regression.conf_int().loc[term.variable])
        assert row.outcome_change_high - row.outcome_change_low == pytest.approx(width, rel=0.05)


def test_a_yes_no_surrogate_changes_for_the_share_of_subjects_that_treatment_changed():
    data = trial().assign(s1=lambda d: 1 * (d.s1 > 0.5), y=lambda d: 5 * d.s1 + d.y / 10)
    table, endpoint = table_for(data, ts.BoundTree(max_depth=1, nuisances=LINEAR))
    no, yes = (branch.value for branch in endpoint.rule.branches())
    assert table.score_change.tolist() == pytest.approx([effect_on(data, "s1") * (yes - no), 0])


def test_a_tree_that_splits_on_a_marker_of_baseline_risk_is_cautioned():
    data = trial().assign(
        s2=lambda d: d.age / 15 + d.arm + d.s2 / 2, y=lambda d: (d.y - trial().s2) + d.age / 5
    )
    study = study_of(data)
    endpoint = ts.BoundTree(nuisances=LINEAR).fit(study).endpoint_
    with warns("decoy", columns=["s2"]):
        found = ts.diagnose(endpoint, study, n_refits=2)
    assert found.stress_test.decoy.to_dict() == {"s1": False, "s2": True}


def test_faithful_rules_on_small_samples_are_seldom_cautioned():
    tables = [table_for(trial(100, seed), ts.BoundTree(nuisances=LINEAR))[0] for seed in range(8)]
    assert sum(table.decoy.any() for table in tables) <= 1


def test_confounding_is_not_taken_for_a_move():
    data = trial(2000).assign(s2=lambda d: d.s2 + d.age / 10)
    data = data[
        np.random.default_rng(1).random(2000) < np.where(data.arm == (data.age > 50), 1, 0.4)
    ]
    assert effect_on(data, "s2") > 1
    assert abs(table_for(data, randomized=False)[0]["shift"]["s2"]) < 0.35


def test_closely_correlated_surrogates_move_together_and_a_constant_one_not_at_all():
    data = trial().assign(copy=lambda d: 2 * d.s1, flat=3.0)
    table, _ = table_for(data, surrogates=["s1", "s2", "copy", "flat"])
    assert table.moved_with.tolist() == ["copy", "", "s1", ""]
    assert table.score_change["s1"] == pytest.approx(table_for(data)[0].score_change["s1"], 1e-3)
    assert not table.decoy.any() and not table.loc["flat", "shift":].any()


def test_a_rule_that_reads_a_close_proxy_of_the_cause_is_no_decoy():
    data = trial(3000).assign(proxy=lambda d: d.s1 + np.random.default_rng(1).normal(0, 0.3, 3000))
    study = study_of(data, surrogates=["s1", "s2", "proxy"])
    on_proxy = ts.OutcomeLinear().fit(study_of(data, surrogates="proxy")).endpoint_
    assert not stress(on_proxy, study, 0).decoys


def test_a_surrogate_that_the_others_determine_cannot_be_judged():
    data = trial().assign(s3=lambda d: np.random.default_rng(1).normal(size=400) + d.arm)
    data = data.assign(s4=data.age % 7 / 2, total=lambda d: d.s1 + d.s2 + d.s3 + d.s4)
    table, _ = table_for(data, surrogates=["s1", "s2", "s3", "s4", "total"])
    assert np.isinf(table.outcome_change_high).all() and not table.decoy.any()
