"""A score reads as a prognosis only if it is its subjects' mean outcome."""

from dataclasses import replace
from functools import cache

import pytest
from statsmodels.duration.survfunc import SurvfuncRight

import treesurr as ts
from tests.documents import point_tables
from tests.endpoint import made_up
from treesurr.documents.diagram import _content
from treesurr.documents.dossier.definition import _rule
from treesurr.documents.dossier.evidence import Evidence
from treesurr.workflow.verify import _forms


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
    cells = {row[0]: row[2] for row in _rule(endpoint, evidence.observed)[-1].rows}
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
    assert any("72% alive at 5 years" in form for form in _forms(endpoint, "html")) == accepted
