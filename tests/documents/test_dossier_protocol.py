"""What a protocol writer takes from the dossier: the first page, the forecast, the checklist."""

from dataclasses import replace

import numpy as np
import pytest

import treesurr as ts
from tests.documents import point_tables
from tests.documents.dossiers import around, page_texts, usual
from tests.endpoint import made_up
from tests.trials import trial
from treesurr.datasets.simulation import many_trials
from treesurr.documents.dossier import learning
from treesurr.documents.dossier.assumptions import checklist, forecast
from treesurr.documents.dossier.performance import _iqwig, _risk_in_words, iqwig_rating
from treesurr.documents.dossier.summary import first_page
from treesurr.endpoint.record import Column
from treesurr.learners.base import recorded_settings
from treesurr.learners.methods import METHODS, make_learner
from treesurr.report.blocks import Document, Panel, See, ToComplete
from treesurr.report.pdf import pdf_bytes
from treesurr.study.config import ProtocolSection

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
    assert names - learning.LABELS.keys() == {"nuisances", "random_state"}


def test_only_a_risk_of_zero_is_put_in_words():
    cells = map(_risk_in_words, ("Model risk", "Risk", "Size"), ("0", "0.1", "0"))
    assert list(cells) == ["not detected", "0.1", "0"]
