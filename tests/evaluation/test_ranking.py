"""Tree, point table and formula side by side."""

import json

import numpy as np
import pandas as pd
import pytest

import treesurr as ts
from tests.trials import ancova, study_of, trial
from treesurr.evaluation.ranking import representatives
from treesurr.report.blocks import Table

FORMS = ["adjusted-tree", "point-table", "sampling-linear"]
MEDIATORS = ["m0", "m1", "m2", "m3"]


def four_mediators(n, seed):
    """The treatment moves four equal mediators, and a fifth measurement that does nothing."""
    rng = np.random.default_rng(seed)
    data = trial(n, seed)[["age", "arm"]]
    data[[*MEDIATORS, "idle"]] = rng.normal(size=(n, 5)) + data[["arm"]].to_numpy() / 2
    return data.assign(y=data[MEDIATORS].sum(axis=1) + rng.normal(size=n))


def small_tree():
    return ts.AdjustedTree(max_depth=1, n_draws=5)


def subjects_needed(values, data):
    return values.groupby(data.arm).var(ddof=0).sum() / ancova(values, data) ** 2


STUDY = study_of(four_mediators(800, 0), surrogates=[*MEDIATORS, "idle"])
NEW = four_mediators(3000, 1)


def compared(**settings):
    methods = [ts.BoundLinear(), ts.PointTable(), small_tree(), "outcome-linear"]
    return ts.compare(STUDY, methods, validation=NEW, **settings)


@pytest.fixture(scope="module")
def comparison():
    return compared(sizes=True)


def test_the_leading_table_has_the_plainly_computed_figures(comparison):
    forms = comparison.forms
    assert forms.method.to_dict() == {
        "tree": "adjusted-tree",
        "points": "point-table",
        "linear": "bound-linear",
    }
    assert set(comparison.matter) == set(MEDIATORS)
    for form, learner in (("tree", small_tree()), ("points", ts.PointTable())):
        endpoint, row = learner.fit(STUDY).endpoint_, forms.loc[form]
        scores = endpoint.score(NEW)
        on_score, on_outcome = (ancova(v, NEW) for v in (scores, NEW.y))
        assert row.captured == pytest.approx(on_score / on_outcome)
        needs = subjects_needed(scores, NEW) / subjects_needed(NEW.y, NEW)
        assert row.trial_size == pytest.approx(needs)
        assert row.measurements == len(endpoint.variables)
        assert set(row.ignores) == set(MEDIATORS) - set(endpoint.variables)
    assert list(map(len, forms.ignores)) == [3, 0, 0]


def test_the_text_leads_with_the_forms_and_leaves_the_rest_to_an_appendix(comparison):
    lead, appendix = (block for block in comparison.blocks() if isinstance(block, Table))
    assert [row[1] for row in lead.rows] == list(comparison.forms.method)
    assert [row[0] for row in appendix.rows] == list(comparison.table.index)
    assert len(lead.rows) == 3 < len(appendix.rows)
    assert json.loads(json.dumps(comparison.to_dict(), allow_nan=False))["sizes"]


def test_a_stump_is_not_preferred_where_four_measurements_matter(comparison):
    advice = comparison.preference
    assert advice.code == "forms-preferred" and "tree" not in advice.facts["forms"]


def test_each_size_is_the_rule_that_a_user_would_learn_at_that_size(comparison):
    sizes = pd.DataFrame(comparison.to_dict()["sizes"]).set_index(["method", "size"])
    assert list(sizes.loc["adjusted-tree"].index) == [2, 3, 4]
    scores = ts.PointTable(max_cuts=4).fit(STUDY).endpoint_.score(NEW)
    effect = ancova(scores, NEW)
    assert sizes.effect["point-table", 4] == pytest.approx(effect)
    svg = ts.plot_sizes(comparison).svg
    assert ">Leaves</text>" in svg and ">Cuts</text>" in svg


def test_asking_for_sizes_changes_no_other_figure(comparison):
    plain = compared()
    assert plain.table.equals(comparison.table) and str(plain) == str(comparison)
    with pytest.raises(ts.TreesurrError, match="sizes=True"):
        ts.plot_sizes(plain)


def test_rules_that_sort_the_subjects_alike_cannot_be_told_apart():
    data = trial(600).assign(s1=lambda d: 1 * (d.s1 > 0.5))
    data["y"] = 3 * data.s1 + np.random.default_rng(1).normal(size=600)
    found = ts.compare(study_of(data, surrogates=["s1"]), FORMS, n_folds=2)
    assert found.preference.code == "forms-alike"
    assert found.preference.facts["forms"] == ["tree", "points", "linear"]


def test_no_ratio_is_shown_without_an_effect_on_the_outcome():
    data = trial(200).assign(arm=0)
    both_arms_alike = pd.concat([data, data.assign(arm=1)], ignore_index=True)
    methods = ["point-table", "outcome-linear"]
    found = ts.compare(study_of(), methods, validation=both_arms_alike, sizes=True)
    assert found.forms[["captured", "trial_size"]].isna().all(axis=None)
    assert "Share shown" not in str(found) and found.preference.code == "forms-alike"
    assert "Effect on endpoint" in ts.plot_sizes(found).svg


def test_the_order_of_the_methods_chooses_who_stands_for_a_form():
    methods = ["outcome-tree", "single-linear", "outcome-linear", "index-linear"]
    found = ts.compare(study_of(), methods, holdout=0.3, n_bootstrap=40)
    assert representatives(found.standings) == ["outcome-tree", "outcome-linear"]
    alone = ts.compare(study_of(), ["index-linear"], holdout=0.3, n_bootstrap=40)
    assert alone.forms.empty and "index-linear" in str(alone)


def test_a_formula_gets_no_credit_for_the_subjects_that_a_decoy_saves():
    def with_decoy(n, seed):
        """Among the learners the decoy mirrors the outcome; in the new trial the arm moves it."""
        data, noise = trial(n, seed), np.random.default_rng(seed + 9).normal(size=n)
        return data.assign(s2=data.y + noise + 8 * data.arm * seed)

    methods = [ts.OutcomeLinear(), ts.BoundTree(max_depth=1)]
    found = ts.compare(study_of(with_decoy(400, 0)), methods, validation=with_decoy(2000, 1))
    assert found.forms.trial_size.idxmin() == "linear" and found.forms.captured_low["linear"] > 2
    assert found.preference.code == "forms-preferred" and found.preference.facts["forms"] == [
        "tree"
    ]
