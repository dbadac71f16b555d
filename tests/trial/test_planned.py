"""The analysis plan: what a study file plans, and what counts as a departure."""

import pytest

import treesurr as ts
from tests.trial import made_up
from treesurr.settings import AnalysisSettings, settings_of
from treesurr.study.config import ProtocolSection
from treesurr.trial.planned import PlannedAnalysis

CHANGES = {
    **dict.fromkeys(("covariates", "categorical", "strata", "subgroups", "auxiliary"), ("age",)),
    **{"cluster": "ward", "outcome": "y", "each_arm": True, "confidence": 0.9, "margin": 1.0},
    **{"score_margin": -1.0, "impute": "jump", "n_imputations": 7, "random_state": 3},
    **{"treated": "A", "control": "B"},
}


def planned(own, **protocol):
    return PlannedAnalysis.of(own, ProtocolSection(**protocol))


def test_every_setting_reaches_the_text_and_is_watched_for_departures():
    names = {each.name for each in settings_of(AnalysisSettings)}
    assert names == CHANGES.keys() | {"treatment", "subject"}
    base = {"impute": "mar", "treated": "C", "control": "D"}
    plan, endpoint = PlannedAnalysis(base), made_up.tree()
    for name, value in CHANGES.items():
        other = base | {name: list(value) if isinstance(value, tuple) else value}
        assert [each.facts["setting"] for each in plan.departures(other)] == [name]
        assert PlannedAnalysis(other).sentences(endpoint) != plan.sentences(endpoint), name


def test_another_spelling_or_an_idle_setting_is_no_departure():
    plan = planned({"covariates": ["age", "sex"], "treated": [1], "margin": 2.0})
    used = {"covariates": ["SEX", "age"], "treated": ["1"], "margin": 2, "strata": None}
    assert not plan.departures(used | {"treatment": "arm", "control": "0", "random_state": 5})


@pytest.mark.parametrize(
    ("own", "protocol", "expected"),
    [
        ({}, {"missing": "jump", "alpha": 0.1}, {"impute": "jump", "confidence": 0.9}),
        ({}, {"missing": "exclude", "margin": -2.0}, {"impute": None, "margin": -2}),
        ({}, {"margin": 2.0, "effect": 0.0}, {"score_margin": 2}),
        ({"score_margin": 1.0}, {"margin": 2.0}, {"score_margin": 1}),
    ],
)
def test_the_plan_agrees_with_the_protocol(own, protocol, expected):
    assert planned(own, **protocol).stated == expected


@pytest.mark.parametrize(
    "own",
    [{"impute": "jump"}, {"cluster": "ward"}, {"confidence": 95}, {"margin": 1, "score_margin": 1}],
)
def test_a_plan_that_cannot_be_followed_is_refused(own):
    with pytest.raises(ts.TreesurrError, match=r"\[analysis\]"):
        planned(own, missing="mar")
