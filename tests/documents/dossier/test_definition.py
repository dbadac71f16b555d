from copy import copy
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import stats
from statsmodels.duration.survfunc import SurvfuncRight

import treesurr as ts
from tests.documents import point_tables
from tests.documents.dossiers import usual
from tests.endpoint import made_up
from tests.trials import study_of, trial
from treesurr.datasets.simulation import many_trials
from treesurr.documents.diagram import _content
from treesurr.documents.dossier import definition as section
from treesurr.documents.dossier import learning
from treesurr.documents.dossier.assumptions import checklist, forecast, forecast_equation
from treesurr.documents.dossier.performance import _iqwig, iqwig_rating
from treesurr.documents.dossier.summary import observed_outcomes
from treesurr.documents.exports.released import forms_of
from treesurr.evaluation.calibration import observed_groups
from treesurr.evaluation.comparison_result import methods_table
from treesurr.learners.base import recorded_settings
from treesurr.learners.methods import METHODS, make_learner
from treesurr.report.blocks import Panel, See, ToComplete
from treesurr.report.numbers import Interval
from treesurr.report.text import text_of
from treesurr.study.config import ProtocolSection

# --------------------------------------------------------------------------------------------------
# What a protocol writer takes from the dossier: the forecast, the checklist.
# --------------------------------------------------------------------------------------------------


def test_the_printed_equation_gives_the_forecast_that_analyze_reports():
    past, found = (
        usual().endpoint.record.effects,
        ts.analyze(usual().endpoint, trial(seed=5), treatment="arm"),
    )
    blocks = [*forecast(usual()), *forecast_equation(usual())]
    protocol, equation = (b.lines[0] for b in blocks if isinstance(b, Panel))
    assert f"a = {past.score:.2f}" in text_of(blocks) and "another mechanism" in protocol
    assert "a′ + r·s·b" in equation
    a, b, v = past.score, past.missed, past.score_variance + found.std_error**2
    r, s = (found.effect * a + v) / (a**2 + v), b**2 / (b**2 + past.missed_variance)
    assert found.forecast.value == pytest.approx(found.effect + r * s * b)


def test_the_checklist_points_to_the_sponsors_words_only_once_they_are_written():
    def answers(**stated):
        table = checklist(replace(usual(), protocol=ProtocolSection(**stated)))[-1]
        return [answer for _, answer in table.rows]

    blank, written = answers(rationale=" "), answers(rationale="A", confirmation="B", effect=0.5)
    assert sum(isinstance(each, ToComplete) for each in blank) == 7
    assert sum(isinstance(each, ToComplete) for each in written) == 4
    assert {*written} - {*blank} >= {See(("Why these measurements?",))}


@pytest.mark.parametrize(
    ("low", "high", "rating"),
    [
        (0.85, 1, "high"),
        (0.849, 1, "medium"),
        (0, 0.701, "medium"),
        (0, 0.7, "low"),
        (-1, -0.9, "low"),
    ],
)
def test_iqwigs_rating_at_its_limits(low, high, rating):
    assert iqwig_rating(low, high) == rating


@pytest.mark.parametrize(("sign", "rating"), [(1, "high"), (-1, "low")])
def test_iqwigs_rating_is_of_the_signed_correlation(sign, rating):
    world = many_trials("faithful", 14, 5600, None, np.random.default_rng(0))
    roles = {"treatment": "arm", "outcome": "y", "surrogates": ["s1"], "trial": "trial"}
    study = ts.Study(world.data.assign(s1=sign * world.data.s1), randomized=True, **roles)
    meta = ts.meta_analyze(study, "s1")
    limits = meta.association.posterior.correlation_ci()
    assert sorted(np.square(limits)) == pytest.approx(meta.r2_ci)
    assert f"so the rating is {rating}." in _iqwig(meta)


def test_every_setting_of_every_method_has_a_label():
    learners = [make_learner(name, {}) for name in METHODS if "index" not in name]
    estimators = [ts.Nuisances(), *learners]
    names = {name for each in estimators for name in recorded_settings(each)}
    assert names - learning.LABELS.keys() == {"nuisances", "random_state", "rule"}


def test_only_a_risk_of_zero_is_put_in_words():
    comparison = usual().comparison
    first, second = comparison.standings.entries.values()
    entries = [
        replace(first, model_risk=Interval(0, 0, 1), size=0),
        replace(second, model_risk=Interval(0.1, 0, 1)),
    ]
    standings = copy(comparison.standings)
    vars(standings)["entries"] = {each.method: each for each in entries}
    table = methods_table(replace(comparison, standings=standings), no_risk="none")
    cells = dict(zip(table.header, zip(*table.rows, strict=True), strict=True))
    assert cells["Model risk"] == ("none", "0.1") and cells["Size"][0] == "0"


# --------------------------------------------------------------------------------------------------
# The dossier's definition of an endpoint with gates, event times and limits.
# --------------------------------------------------------------------------------------------------


@pytest.mark.parametrize(
    ("endpoint", "protocol", "example"),
    [
        (
            made_up.gated_tree(),
            [
                "If Died by 180 days is yes, the score is 0. Otherwise, if "
                "Rescue therapy is yes, the score is 0.25",
                "the horizon, 1,825 days (5 years)",
                "the landmark, 180 days",
            ],
            "reaches leaf 2 and scores 0.7215.",
        ),
        (
            made_up.gated_linear(),
            ["restricted mean", "Otherwise it is computed", "no less than 180"],
            # 1400 − 8.5 × 100 + 2.25 × 90 − 310
            "('Score', '', '', '442.5')",
        ),
        (made_up.gates_alone(), ["Otherwise it is 0.7."], "scores 0.7"),
    ],
    ids=["tree", "linear", "gates alone"],
)
def test_the_protocol_and_the_example_state_what_comes_first(endpoint, protocol, example):
    _, panel, *_ = section.definition_for_the_protocol(endpoint)
    assert all(words in panel.lines[0] for words in protocol)
    assert example in str(section.worked_example(endpoint))


# --------------------------------------------------------------------------------------------------
# A score reads as a prognosis only if it is its subjects' mean outcome.
# --------------------------------------------------------------------------------------------------


@cache
def learned():
    world = ts.simulate("survival", n=1000, n_trial=1)
    return world, ts.OutcomeTree(max_depth=2).fit(world.study).endpoint_


def by(method, endpoint, **record):
    record = endpoint.record.model_copy(update={"method": method, **record})
    description = endpoint.description.model_copy(update={"leaf_means": None})
    return replace(endpoint, description=description, record=record)


@pytest.mark.parametrize(
    ("method", "worded"), [("outcome-tree", True), ("adjusted-tree", False), ("bound-tree", False)]
)
def test_only_leaf_means_are_worded_as_chances(method, worded, tmp_path):
    by(method, learned()[1]).save(tmp_path / "endpoint.json")
    assert "leaf_means" not in (tmp_path / "endpoint.json").read_text()
    endpoint = ts.load_endpoint(tmp_path / "endpoint.json")
    for text in (str(endpoint), ts.render(endpoint).dot, ts.export(endpoint, "html")):
        assert ("% alive" in text) == worded


def test_nor_are_a_stated_gate_and_a_scoring_sheet():
    assert "% alive" not in str(by("outcome-tree", made_up.gated_tree()))
    assert "% alive" not in _content(point_tables.gated())


def test_each_leaf_s_observed_survival_is_its_kaplan_meier_estimate():
    world, endpoint = learned()
    leaves = endpoint.leaves(world.data).fillna(0)
    for number, group in enumerate(observed_groups(endpoint.rule, world.study)[1:], 1):
        for arm, mean in zip((1, 0), group.means, strict=True):
            own = world.data[(leaves == number) & (world.data.arm == arm)]
            curve = SurvfuncRight(own.days, own.died)
            estimate = curve.surv_prob[curve.surv_times <= 1095][-1]
            assert mean.value == pytest.approx(estimate, abs=1e-9)


def test_each_leaf_s_observed_mean_is_its_arm_s_own_and_few_subjects_are_withheld():
    data, evidence = trial(), usual()
    leaves = evidence.endpoint.leaves(data)
    for number, group in enumerate(evidence.groups, 1):
        for arm, n, mean in zip((1, 0), group.subjects, group.means, strict=True):
            own = data.y[(leaves == number) & (data.arm == arm)]
            assert n == len(own)
            if n < 5:
                assert mean is None
                continue
            assert mean.value == pytest.approx(own.mean())
            assert mean.ci == pytest.approx(stats.ttest_1samp(own, 0).confidence_interval())

    top = data.s1.nlargest(4).min()
    lone = ts.StatedRule(f"s1 >= {top}: 1\notherwise: 0").fit(study_of()).endpoint_
    few, rest = groups = observed_groups(lone.rule, study_of())
    assert sum(few.subjects) == 4 and few.means == (None, None) and not rest.is_small
    table = observed_outcomes(replace(evidence, endpoint=lone, groups=groups))[-1]
    assert table.rows[0][0] == "Leaf 1 *" and "withheld" in table.rows[0]


@pytest.mark.parametrize(("version", "accepted"), [("0.2.0", True), ("0.3.0", False)])
def test_verify_accepts_the_wording_of_version_0_2_from_that_version_alone(version, accepted):
    endpoint = by("adjusted-tree", made_up.gated_tree(), versions={"treesurr": version})
    assert any("72% alive at 5 years" in form for form in forms_of(endpoint, "html")) == accepted
