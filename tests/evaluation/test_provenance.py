"""A verdict rests on the endpoint's own study, settings and rule, and is not lost."""

from dataclasses import replace
from functools import cache

import pytest

import treesurr as ts
from tests.trials import LINEAR, study_of, trial

pytestmark = pytest.mark.filterwarnings("ignore::treesurr.TreesurrWarning")
STUDY = study_of(trial(200))


def tree(depth=1, **settings):
    return ts.BoundTree(max_depth=depth, nuisances=LINEAR, **settings)


def compared(methods, study=STUDY, **settings):
    return ts.compare(study, methods, n_folds=2, n_bootstrap=40, **settings)


@cache
def fitted_and_compared():
    return tree().fit(STUDY), compared({"bound-tree": tree(2), "stump": tree(random_state=5)})


def diagnose(endpoint, comparison=None):
    comparison = comparison or fitted_and_compared()[1]
    return ts.diagnose(endpoint, STUDY, comparison=comparison, n_refits=2)


def test_a_learner_is_found_by_its_settings_under_any_name():
    learner, comparison = fitted_and_compared()
    for given in (learner, learner.endpoint_):
        assert diagnose(given).held_out == comparison.standings.entries["stump"]


@pytest.mark.parametrize(
    ("methods", "study", "message"),
    [
        ([tree()], study_of(trial(200, seed=1)), "another study"),
        ([tree()], STUDY.with_surrogates("s1"), "another study"),
        ([tree(min_samples_leaf=40)], STUDY, "in min_samples_leaf"),
        ({"bound-tree": ts.BoundLinear(nuisances=LINEAR)}, STUDY, "does not include"),
    ],
)
def test_a_comparison_of_something_else_is_refused(methods, study, message):
    with pytest.raises(ts.TreesurrError, match=message):
        diagnose(fitted_and_compared()[0], compared(methods, study))


@pytest.mark.parametrize("edit", ["threshold", "leaves", "score"])
def test_an_edited_rule_does_not_get_its_methods_verdict(edit):
    endpoint = fitted_and_compared()[0].endpoint_
    split = endpoint.rule.tree
    change = {
        "threshold": {"threshold": split.threshold + 1},
        "leaves": {"yes": split.no, "no": split.yes},
        "score": {"no": split.no.model_copy(update={"value": 99.0})},
    }[edit]
    rule = endpoint.rule.model_copy(update={"tree": split.model_copy(update=change)})
    with pytest.raises(ts.TreesurrError, match="not the rule"):
        diagnose(replace(endpoint, rule=rule))


def test_a_learner_whose_settings_changed_since_its_fit_is_refused():
    with pytest.raises(ts.TreesurrError, match="not the rule"):
        diagnose(tree().fit(STUDY).set_params(max_depth=2))


def test_only_force_replaces_a_judged_endpoint_by_an_unjudged_one(tmp_path):
    learner, path = fitted_and_compared()[0], tmp_path / "endpoint.json"
    judged = diagnose(learner).endpoint
    for endpoint in (learner.endpoint_, learner.endpoint_, judged, judged):
        endpoint.save(path)
    with pytest.raises(ts.TreesurrError, match="a verdict"):
        learner.endpoint_.save(path)
    assert ts.load_endpoint(path).verdict == judged.verdict
    learner.endpoint_.save(path, force=True)
    assert ts.load_endpoint(path).verdict is None


def test_the_proposed_row_ignores_just_what_the_locked_rule_does():
    learner, comparison = fitted_and_compared()
    stumps = replace(compared([tree()]), matter=("s1", "s2"))
    assert stumps.profiles[0].ignores == ("s2",)
    both = ts.BoundLinear(nuisances=LINEAR).fit(STUDY).endpoint_.rule
    assert {each.name for each in both.variables} == {"s1", "s2"}
    assert replace(stumps, locked=("bound-tree", both)).profiles[0].ignores == ()
    trees = replace(comparison, matter=("s1", "s2"), locked=("bound-tree", learner.endpoint_.rule))
    assert trees.forms.ignores.tolist() == [["s2"]]


def test_a_study_with_fewer_surrogates_is_judged_on_a_validation_trial():
    new = trial(200, seed=1)
    fewer = compared([tree()], STUDY.with_surrogates("s1"), validation=new.drop(columns="s2"))
    alone = compared([tree()], study_of(trial(200), surrogates="s1"), validation=new)
    assert fewer.standings.entries == alone.standings.entries
