"""Stated rules: what is fitted and what is not, their origin, and their use as any endpoint."""

import json
import re

import numpy as np
import pytest
from sklearn.base import clone

import treesurr as ts
from tests.cautions import found, with_code
from tests.trials import LINEAR, QUICK, study_of, trial
from treesurr.evaluation.another_study import seen_before
from treesurr.evaluation.named_rules import with_the_original
from treesurr.evaluation.verdict import verdict_of_all
from treesurr.learners import stated
from treesurr.nuisance import fitted
from treesurr.workflow.job import stated_text

pytestmark = pytest.mark.filterwarnings("ignore::treesurr.TreesurrWarning")

OPEN = "s1 >= 1 and s2 > 1: ?\ns1 >= 1 or s2 > 2: ?\notherwise: ?"


@pytest.fixture(scope="module")
def study():
    return study_of()


@pytest.fixture(scope="module")
def tree(study):
    return ts.AdjustedTree(max_depth=2, **QUICK).fit(study, cross_fit=False).endpoint_


def fit(text, study):
    return ts.StatedRule(text, **QUICK).fit(study, cross_fit=False).endpoint_


def opened(text):
    return re.sub(r"^([^#\n].*): \S+$", r"\1: ?", text, flags=re.M)


def scores(endpoint):
    return [leaf.value for leaf in endpoint.rule.branches()]


def test_open_scores_are_those_of_the_adjusted_tree(study, tree):
    text = ts.export(tree, "rule")
    assert opened(text).count(": ?") == 4
    again = fit(opened(text), study)
    assert again.fingerprint == tree.fingerprint and not again.record.solver.proven_optimal
    # No subject is on a threshold, so "<" asks the same. With one score held, the others stay.
    strict = (
        opened(text).replace("<=", "<").replace("otherwise: ?", f"otherwise: {scores(tree)[3]}")
    )
    assert (held := fit(strict, study)).rule.form == "lines"
    assert scores(held)[3] == scores(tree)[3]
    assert scores(held) == pytest.approx(scores(tree), abs=0.05)


def test_a_draw_on_a_threshold_follows_the_sign():
    data = trial().assign(s1=lambda table: table.s1.round().clip(-1, 3))
    study = study_of(data)
    asked = ("s1 < 1", "s1 <= 0", "not s1 >= 1", "s1 in [-1, 0]", "s1 <= 1")
    *same, other = (scores(fit(f"{each}: ?\notherwise: ?", study)) for each in asked)
    assert same == [same[0]] * 4 and other != same[0]


def test_a_fitted_responder_shows_the_effect_whatever_the_fixed_score():
    data = trial(4000)
    data["y"] -= data.y.mean()
    study, effect = study_of(data), 2 * data.age.mean() / 40
    for other in ("?", "0"):
        means = fit(f"s1 >= 1: ?\notherwise: {other}", study).score(data).groupby(data.arm).mean()
        assert means[1] - means[0] == pytest.approx(effect, rel=0.1)


def test_a_rule_without_open_scores_fits_no_model(monkeypatch):
    monkeypatch.setattr(fitted, "FittedNuisances", None)
    data = trial(60)
    endpoint = ts.StatedRule("s1 >= 1: 1\notherwise: 0").fit(study_of(data)).endpoint_
    np.testing.assert_array_equal(endpoint.score(data), data.s1 >= 1)
    assert endpoint.record.nuisances == {} and endpoint.record.evidence[0].basis == "held out"


def test_written_scores_off_the_outcomes_scale_get_a_caution(study, tree):
    data = trial()
    gap = data.y[data.s1 < 1].mean() - data.y[data.s1 >= 1].mean()
    cautions = fit("s1 < 1: 1\notherwise: 0", study).record.cautions
    found(cautions, "stated-off-scale", slope=pytest.approx(gap), reverse=True)
    for text in (ts.export(tree, "rule"), "score = 2 * s1 + s2"):
        assert not with_code(fit(text, study).record.cautions, "stated-off-scale")


def test_a_response_that_is_a_fall_in_the_outcome_does_not_point_the_wrong_way():
    data = trial()
    falling = study_of(data.assign(y=-10 * data.y))
    endpoint = fit("s1 >= 1: 1\notherwise: 0", falling)
    assert not with_code(endpoint.record.cautions, "wrong-way")
    checked = ts.diagnose(endpoint, falling, n_refits=2)
    assert [each.code for each in checked.verdict.findings] == ["verdict-response"]
    assert not with_code(checked.cautions, "wrong-way-held-out")
    rules = {"1/0": "s1 >= 1: 1  # response\notherwise: 0", "open": "s1 >= 1: ?\notherwise: ?"}
    compared = ts.compare(falling, [ts.OutcomeLinear()], rules=rules, n_bootstrap=50)
    entries = compared.standings.entries
    assert entries["1/0"].captured == entries["open"].captured > 0
    assert not with_code(compared.cautions, "methods-wrong-way")
    # 20 percentage points are not an effect of 0.2 on the outcome.
    sized = ts.power(endpoint, effect=0.2)
    assert sized.outcome is sized.subjects_ratio is sized.forecast_power is None
    both = ts.power(endpoint, effect=0.2, outcome_effect=-5)
    assert (both.n_per_arm, both.outcome.effect) == (sized.n_per_arm, -5)
    other = trial(seed=1)
    second = ts.validate(endpoint, study_of(other.assign(y=-10 * other.y)), n_bootstrap=40)
    rising = ts.validate(
        fit("s1 >= 1: 1\notherwise: 0", study_of()), study_of(other), n_bootstrap=40
    )
    sizes = [each.comparison.standings.entries["stated"].trial_size for each in (second, rising)]
    assert sizes[0].value == pytest.approx(sizes[1].value) and np.isfinite(sizes[0].value)
    # Scores in the outcome's units that are merely exchanged are still wrong.
    found(fit("s1 >= 1: 20\notherwise: 0", falling).record.cautions, "wrong-way")


def test_a_response_that_treatment_makes_rarer_while_it_helps_points_the_wrong_way():
    rng, arm = np.random.default_rng(0), np.arange(400) % 2
    s1 = rng.normal(1 - 0.5 * arm)
    study = study_of(
        trial(400).assign(arm=arm, s1=s1, y=-20 * s1 - 16 * arm + rng.normal(size=400))
    )
    endpoint = fit("s1 >= 1: 1\notherwise: 0", study)
    found(endpoint.record.cautions, "wrong-way")
    found(verdict_of_all(endpoint.record, []).findings, "verdict-response-wrong-way", reverse=True)


def test_each_form_reads_back_in_its_own_format_and_records_its_origin(study, tree, tmp_path):
    others = ts.PointTable(nuisances=LINEAR), ts.BoundLinear(nuisances=LINEAR)
    learned = [tree, *(each.fit(study, cross_fit=False).endpoint_ for each in others)]
    for endpoint, version in zip([*learned, fit(OPEN, study)], (1, 3, 1, 4), strict=True):
        again = fit(ts.export(endpoint, "rule"), study)
        again.save(path := tmp_path / "endpoint.json", force=True)
        assert json.loads(path.read_text())["format_version"] == version
        origin = ts.load_endpoint(path).record.origin
        assert again.fingerprint == origin.fingerprint == endpoint.fingerprint
        assert (origin.rule, origin.data) == (endpoint.rule, study.digest)


def test_an_amended_rule_remembers_the_data_behind_it():
    small = study_of(trial(90))
    first = ts.BoundTree(max_depth=1, nuisances=LINEAR).fit(small, cross_fit=False).endpoint_
    text = re.sub(r"<= \S+:", "<= 1.25:", ts.export(first, "rule"))
    amended = ts.StatedRule(text).fit(small).endpoint_
    assert amended.rule.tree.threshold == 1.25 and amended.record.origin.rule == first.rule
    assert amended.record.evidence[0].basis == "optimistic"
    other = study_of(trial(seed=1))
    later = fit(ts.export(fit(ts.export(amended, "rule"), other), "rule"), other)
    assert later.record.origin.hashes > {small.digest, other.digest}
    assert not with_code(fit(text, other).record.cautions, "rule-amended")
    shuffled = study_of(trial(90).sample(frac=1, random_state=0))
    again = ts.StatedRule(text).fit(shuffled).endpoint_
    assert shuffled.digest != small.digest and again.record.evidence[0].basis == "optimistic"
    found(again.record.cautions, "rule-amended")
    assert seen_before(fit(text, other), shuffled, shuffled)
    from_windows = "\ufeff" + text.replace("\n", "\r\n")
    rules = with_the_original(ts.StatedRule(from_windows), {"amended": from_windows}, shuffled)
    compared = ts.compare(shuffled, [ts.OutcomeLinear()], rules=rules, n_bootstrap=40)
    assert [each.optimistic for each in compared.standings.entries.values()] == [False, True, True]


def test_a_point_table_has_its_intercept_and_the_value_of_a_point_fitted():
    data = trial(2000)
    points = 2 * (data.s1 > 1) + (data.s2 > 1)
    noise = np.random.default_rng(0).normal(size=len(data))
    study = study_of(data.assign(y=10 + 3 * points + 0.5 * noise))
    text = "s1 > 1: 2 points\notherwise: 0 points\ns2 > 1: 1 point\notherwise: 0 points\n"
    text += "score = ? + ? * points"
    learner = ts.StatedRule(text, label="outcome", nuisances=LINEAR)
    rule = learner.fit(study, cross_fit=False).endpoint_.rule
    assert (rule.intercept, rule.unit) == pytest.approx((10, 3), abs=0.2)
    with pytest.raises(ts.TreesurrError, match=r"Line 5 .*does not rise"):
        learner.fit(study_of(data.assign(y=noise - 3 * points)))


def test_a_survival_responder_tree_has_two_chances_and_reads_back():
    data, rng = trial(), np.random.default_rng(0)
    time = rng.exponential(4 * np.exp(0.7 * (data.s1 - data.s1.mean())))
    data = data.assign(y=np.minimum(time, 6), died=1 * (time < 6))
    study = study_of(data, survival={"event": "died", "landmark": 0.5, "horizon": 4})
    endpoint = ts.AdjustedTree(responder=True, **QUICK).fit(study, cross_fit=False).endpoint_
    low, high = sorted({*scores(endpoint)})
    assert 0 <= low < high <= 1
    assert fit(ts.export(endpoint, "rule"), study).fingerprint == endpoint.fingerprint
    by_arm = (endpoint.score(data) == high).groupby(data.arm).mean()
    rates = ts.analyze(endpoint, data, treatment="arm").response
    assert (rates.control, rates.treated) == pytest.approx(tuple(by_arm))


def test_gates_levels_and_imputation():
    data = trial().assign(rescued=lambda table: np.where(table.age > 74, "yes", "no"))
    data["pain"] = np.select([data.s2 < 0.5, data.s2 < 1.5], ["none", "mild"], "severe")
    data.loc[:20, "s1"] = np.nan
    study = study_of(
        data,
        surrogates=["s1", "pain"],
        ordinal={"pain": ["none", "mild", "severe"]},
        composite={"rescued": "learn"},
        incomplete="impute",
    )
    endpoint = fit("pain >= mild and s1 > 1: ?\notherwise: ?", study)
    assert endpoint.rule.gates == study.gates
    assert np.isfinite(ts.analyze(endpoint, data, treatment="arm").effect)
    text = ts.export(endpoint, "rule")
    assert (
        fit(re.sub("gate rescued: .*", "gate rescued: -3", text), study).rule.gates[0].score == -3
    )
    without = fit(re.sub("gate rescued: .*", "", text), study)
    assert without.fingerprint == endpoint.fingerprint
    found(without.record.cautions, "gate-kept", gate="rescued")


def test_compare_and_diagnose_refit_only_the_open_scores(study):
    learner = clone(ts.StatedRule(OPEN.replace("otherwise: ?", "otherwise: 5"), **QUICK))
    rules = [
        clone(learner).fit(study.subset(rows), cross_fit=False).endpoint_.rule
        for rows, _ in study.cohort.folds(2, 0)
    ]
    assert rules[0].conditions == rules[1].conditions and rules[0].lines != rules[1].lines
    assert rules[0].otherwise == rules[1].otherwise == 5
    comparison = ts.compare(study, [learner], n_folds=2, n_bootstrap=40)
    endpoint = learner.fit(study).endpoint_
    diagnostics = ts.diagnose(endpoint, study, comparison=comparison, n_refits=2)
    assert diagnostics.stability.variables == {"s1": 1, "s2": 1}


def test_an_open_score_needs_subjects(study):
    cut = np.sort(trial().s1)[-stated.FEWEST_SUBJECTS]
    assert len(scores(fit(f"s1 >= {cut}: ?\notherwise: ?", study))) == 2
    assert scores(fit(f"s1 > {cut}: 20\notherwise: ?", study))[0] == 20
    with pytest.raises(ts.TreesurrError, match=r"Line 1 .*too few subjects.* 4 of 400"):
        fit(f"s1 > {cut}: ?\notherwise: ?", study)
    with pytest.raises(ts.TreesurrError, match="as text"):
        fit(None, study)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_rule_may_come_from_a_file(study, tmp_path, encoding):
    text = "s1 ≥ 1: 1  # responders\r\notherwise: 0\r\n"
    (tmp_path / "my rule.txt").write_bytes(text.encode(encoding))
    assert stated_text("my rule.txt", tmp_path) == stated_text(text, tmp_path) == text
    assert scores(fit(text, study)) == [1, 0]
