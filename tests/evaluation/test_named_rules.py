"""Named rules in a comparison, and what is said of an amended rule."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import treesurr as ts
from tests.cautions import codes, found
from tests.trials import LINEAR, ancova
from treesurr.errors import collecting
from treesurr.evaluation.amendment import changes, optimum_for
from treesurr.learners.adjusted import beside_baseline
from treesurr.learners.tuning import thresholds_for

ROLES = {
    "treatment": "arm",
    "outcome": "y",
    "surrogates": ["s", "t"],
    "covariates": ["age"],
    "randomized": True,
}


def trial(n=600, seed=0):
    rng = np.random.default_rng(seed)
    arm, x = rng.integers(2, size=n), rng.normal(size=n)
    s, t = arm + rng.normal(size=n), rng.normal(size=n)
    data = {"arm": arm, "age": x, "s": s, "t": t, "y": s + 0.5 * x + 0.3 * rng.normal(size=n)}
    return pd.DataFrame(data).assign(other=s + rng.normal(size=n)).round(3)


def study_of(data):
    with collecting():
        return ts.Study(data, **ROLES)


def compared(study, rules, **options):
    with collecting():
        first = ts.StatedRule("score = 1 * s", nuisances=LINEAR)
        return ts.compare(study, [first], rules=rules, n_folds=2, n_bootstrap=400, **options)


def test_a_further_column_is_read_for_the_same_subjects_and_changes_nothing_else():
    data = trial()
    data.loc[::7, "t"] = np.nan  # so that the cohort's rows are not the table's
    study, kept = study_of(data), data.dropna()
    both = compared(study, {"usual": "other > 1: 2\notherwise: 0", "half": "score = 0.5 * s"})
    on_y, on_s, on_rule = (ancova(v, kept) for v in (kept.y, kept.s, 2.0 * (kept.other > 1)))
    assert both.rules.captured_difference["usual"] == approx((on_rule - on_s) / on_y)
    spread = [v.groupby(kept.arm).var(ddof=0).sum() for v in (2.0 * (kept.other > 1), kept.s)]
    expected = spread[0] / spread[1] * (on_s / on_rule) ** 2
    assert both.rules.subjects_ratio["usual"] == approx(expected)
    # Only a paired interval can know that a rescaled score needs just the same subjects.
    assert both.rules.filter(like="subjects_ratio").loc["half"].tolist() == approx([1, 1, 1])
    alone = compared(study, None)
    pd.testing.assert_frame_equal(both.table.iloc[:1], alone.table)
    assert both.forms.method.tolist() == ["stated"]
    assert study.surrogates == ("s", "t")


def test_a_separate_trial_supplies_its_own_column_and_open_scores_are_fitted():
    second = trial(seed=1)
    rules = {"line": "score = 1 * other", "open": "other > 1: ?\notherwise: ?"}
    table = compared(study_of(trial()), rules, validation=second).table
    assert table.effect["line"] == approx(ancova(second.other, second))
    assert table.effect["open"] / ancova(1.0 * (second.other > 1), second) > 1


def test_gaps_in_a_further_column_are_imputed_and_counted():
    data = trial()
    data.loc[:29, "other"] = np.nan
    result = compared(study_of(data), {"usual": "score = 1 * other"})
    assert found(result.cautions, "rule-column-imputed", subjects=30)
    assert result.standings.subjects == len(data)


@pytest.mark.parametrize(
    ("rules", "cause"),
    [
        ({"usual": "othre > 1: 1\notherwise: 0"}, 'usual.*Line 1.*"other"'),
        ({"usual": "y > 1: 1\notherwise: 0"}, "is the outcome"),
        ({"usual": "other > 99: ?\notherwise: ?"}, "too few subjects"),
        ({"stated": "score = 1 * t"}, "both a method and a rule"),
        (["score = 1 * t"], "give each rule a name"),
    ],
)
def test_a_bad_rule_is_refused_by_name(rules, cause):
    with pytest.raises(ts.TreesurrError, match=cause):
        compared(study_of(trial()), rules)


def test_only_a_rule_that_never_saw_the_data_gets_a_verdict_in_favour():
    study, fresh = study_of(trial(2000)), study_of(trial(2000, seed=1))
    with collecting():
        text = ts.export(ts.StatedRule("score = 1 * s").fit(study).endpoint_, "rule")
        here, there = (ts.StatedRule(text).fit(each) for each in (study, fresh))
        seen = ts.diagnose(here, study, n_refits=2)
        unseen = ts.diagnose(there, fresh, n_refits=2)
    assert (seen.verdict.side, unseen.verdict.side) == ("undecided", "for")
    assert codes(seen.verdict.findings) == ["verdict-consistent", "verdict-amended"]
    assert seen.verdict.findings[0].facts["optimistic"]
    assert seen.endpoint.record.evidence[0].basis == "optimistic"
    assert unseen.endpoint.record.evidence[0].basis == "large study"
    with collecting():
        assert ts.validate(seen.endpoint, fresh).verdict.side == "for"


def test_the_optimum_is_that_of_a_search_by_hand():
    study = study_of(trial(300))
    with collecting():
        learner = ts.StatedRule("s < 1.5: 0\notherwise: 2").fit(study)
        problem, _ = beside_baseline(study, learner, 0, None)
    y, w, values = problem.labels, problem.weights, problem.cohort.surrogates

    def explained(side):
        means = [np.average(y[rows], weights=w[rows]) for rows in (side, ~side)]
        return 1 - w @ (y - np.where(side, *means)) ** 2 / (w @ (y - w @ y / w.sum()) ** 2)

    cuts = thresholds_for(study, problem.cohort, 9, None)
    best = max(explained(values[:, j] <= cut) for j in (0, 1) for cut in cuts[j])
    optimum = optimum_for(learner.endpoint_, study)
    assert (optimum.own, optimum.best) == approx((explained(values[:, 0] < 1.5), best))
    assert optimum.own < optimum.best and optimum.proven


def test_only_the_lines_that_differ_are_listed_as_changes():
    study, text = study_of(trial(100)), "s < {}: 0\nt < 1: 1\n{}otherwise: 2"
    with collecting():
        texts = text.format(0.93, "t < 2: 3\n"), text.format(1, "")
        rules = [ts.StatedRule(each).fit(study, cross_fit=False).endpoint_.rule for each in texts]
    assert changes(*rules) == [(("s < 0.93: 0",), ("s < 1: 0",)), (("t < 2: 3",), ())]
