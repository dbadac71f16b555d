from copy import copy
from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
from statsmodels.duration.survfunc import SurvfuncRight

import treesurr as ts
from tests.documents import point_tables
from tests.documents.dossiers import around, page_texts, usual
from tests.endpoint import made_up
from tests.trials import study_of, trial
from treesurr.datasets.simulation import many_trials
from treesurr.documents.diagram import _content
from treesurr.documents.dossier import definition as section
from treesurr.documents.dossier import learning
from treesurr.documents.dossier.assumptions import checklist, forecast
from treesurr.documents.dossier.definition import _rule
from treesurr.documents.dossier.evidence import Evidence
from treesurr.documents.dossier.performance import _iqwig, iqwig_rating
from treesurr.documents.dossier.summary import first_page
from treesurr.documents.exports.released import forms_of
from treesurr.endpoint.record import Column
from treesurr.evaluation.comparison_result import methods_table
from treesurr.learners.base import recorded_settings
from treesurr.learners.methods import METHODS, make_learner
from treesurr.report.blocks import Document, Panel, See, ToComplete
from treesurr.report.numbers import Interval
from treesurr.report.typeset import pdf_bytes
from treesurr.study.config import ProtocolSection

# --------------------------------------------------------------------------------------------------
# What a protocol writer takes from the dossier: the first page, the forecast, the checklist.
# --------------------------------------------------------------------------------------------------

CAUTION = "Drop-out differs between the arms, which can bias every effect shown. "


def first_two_pages(evidence, title="A title"):
    document = Document("Dossier", title, "0" * 64, None, tuple(first_page(evidence, title)), ())
    return page_texts({"dossier.pdf": pdf_bytes(document, None)})[:2]


def test_the_first_page_has_the_verdict_the_rule_the_share_and_the_subjects():
    evidence = replace(usual(), protocol=ProtocolSection(effect=0.5, power=0.9))
    first, _ = first_two_pages(evidence)
    held_out = evidence.diagnostics.held_out
    assert evidence.verdict.headline in first
    assert f"The endpoint shows {held_out.captured:.0%} (" in first
    assert f"{ts.power(evidence.endpoint, effect=0.5, power=0.9).n_per_arm} per arm" in first
    assert all(f" {leaf.value:g} " in first for leaf in evidence.endpoint.rule.branches())


@pytest.mark.parametrize(
    "endpoint",
    [
        made_up.gated_tree(),
        made_up.gated_linear(),
        point_tables.awkward(),
        made_up.full_tree([Column(name=f"v{k}", label=f"Haemoglobin, week {k}") for k in range(3)]),
        made_up.full_tree([Column(name=f"v{k}") for k in range(6)]),
    ],
    ids=["gates", "formula", "points", "8 leaves", "64 leaves"],
)
@pytest.mark.parametrize("sentences", [3, 12, 80])
def test_the_first_page_is_one_page_and_counts_the_cautions(endpoint, sentences):
    endpoint = endpoint.with_cautions(*(f"{k}: {CAUTION * sentences}" for k in range(5)))
    first, second = first_two_pages(around(endpoint), "A title that takes two lines " * 3)
    assert second.startswith("Contents")
    assert f"{len(endpoint.record.cautions)} cautions" in first


def test_the_printed_equation_gives_the_forecast_that_analyze_reports():
    past, found = (
        usual().endpoint.record.effects,
        ts.analyze(usual().endpoint, trial(seed=5), treatment="arm"),
    )
    protocol, equation = (b.lines[0] for b in forecast(usual()) if isinstance(b, Panel))
    assert f"the score was {past.score:.3g}" in protocol and "another mechanism" in protocol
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
    assert See(("Rationale",)) in written and See(("Rationale",)) not in blank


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
def test_the_protocol_and_the_example_state_what_comes_first(
    monkeypatch, endpoint, protocol, example
):
    monkeypatch.setattr(section, "objection", lambda _: [])
    blocks = section.definition(
        SimpleNamespace(
            study=study_of(), endpoint=endpoint, protocol=ProtocolSection(), observed={}
        )
    )
    assert all(words in blocks[-1].lines[0] for words in protocol)
    assert example in str(blocks)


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


def test_the_dossier_sets_each_leaf_s_kaplan_meier_estimate_beside_its_score():
    world, endpoint = learned()[0], by("adjusted-tree", learned()[1])
    evidence = Evidence(endpoint, world.study, None, {}, None, None, None)
    cells = {row[0]: row[2] for row in _rule(endpoint, evidence.observed)[1].rows}
    leaves = endpoint.leaves(world.data).fillna(0)
    for branch in endpoint.rule.branches():
        own = world.data[leaves == branch.number]
        curve = SurvfuncRight(own.days, own.died)
        score, observed = cells[f"Leaf {branch.number}"]
        assert float(score) == branch.value
        assert float(observed.removeprefix("observed ")) == pytest.approx(
            curve.surv_prob[curve.surv_times <= 1095][-1], abs=5e-4
        )


@pytest.mark.parametrize(("version", "accepted"), [("0.2.0", True), ("0.3.0", False)])
def test_verify_accepts_the_wording_of_version_0_2_from_that_version_alone(version, accepted):
    endpoint = by("adjusted-tree", made_up.gated_tree(), versions={"treesurr": version})
    assert any("72% alive at 5 years" in form for form in forms_of(endpoint, "html")) == accepted
