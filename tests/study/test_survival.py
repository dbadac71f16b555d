import numpy as np
import pandas as pd
import pytest

import treesurr as ts
from tests.learners.test_adjusted import LINEAR, QUICK
from tests.trials import study_of, trial
from treesurr.learners.methods import METHODS

SURVIVAL = {"event": "died", "landmark": 180, "horizon": 1095}
ENDPOINTS = [name for name, method in METHODS.items() if method.form != "index"]


@pytest.fixture(scope="module")
def world():
    return ts.simulate("survival", n=3000, n_trial=500, random_state=0)


def described(data, survival=None, **changes):
    roles = {"treatment": "arm", "outcome": "days", "surrogates": "med?", "covariates": "x?"}
    return ts.Study(data, randomized=True, survival=SURVIVAL | (survival or {}), **roles | changes)


def formula(study):
    return ts.OutcomeLinear().fit(study).endpoint_


def true_effect(endpoint, world, drug="same"):
    control, treated = map(endpoint.score, world.new_trial(drug, n=100_000).potential_outcomes)
    return (treated - control).mean()


def test_the_simulated_effect_is_that_of_the_potential_outcomes(world):
    control, treated = world.new_trial(n=200_000).potential_outcomes
    change = treated["y"] - control["y"]
    assert world.ate == pytest.approx(change.mean(), abs=4 * change.sem())
    assert world.new_trial("decoy").ate == pytest.approx(0, abs=1e-12)
    censored = (world.data["died"] == 0) & (world.data["days"] < 1095)
    assert censored.mean() == pytest.approx(0.4, abs=0.05)


@pytest.mark.parametrize("measure", ["survival", "rmst"])
@pytest.mark.parametrize("method", ENDPOINTS)
def test_every_learner_gates_early_deaths_and_stays_in_range(method, measure, world):
    learner = METHODS[method].make()
    learner.set_params(**{k: v for k, v in QUICK.items() if k in learner.get_params()})
    endpoint = learner.fit(described(world.data[:600], {"measure": measure})).endpoint_
    data, scores = world.trial, endpoint.score(world.trial)
    early = (data["died"] == 1) & (data["days"] <= 180)
    assert scores.isna().equals(~early & (data["days"] < 180))
    if measure == "survival":
        assert (scores[early] == 0).all() and scores.dropna().between(0, 1).all()
    else:
        assert scores[early].between(60, 120).all()
        assert scores[~early].dropna().between(180, 1095).all()
    cut = data.assign(days=data["days"].clip(upper=180), died=early.astype(int))
    assert endpoint.score(cut).equals(scores)


@pytest.mark.parametrize("learner", [ts.AdjustedTree(**QUICK), ts.BoundTree(nuisances=LINEAR)])
def test_without_censoring_or_early_events_it_equals_the_binary_outcome(learner):
    data = trial(800).assign(y=lambda table: (table.y > table.y.median()).astype(int))
    timed = data.assign(y=np.where(data.y == 1, 1200, 600), died=1 - data.y)
    binary = learner.fit(study_of(data)).endpoint_
    survival = learner.fit(study_of(timed, survival=SURVIVAL)).endpoint_
    assert survival.score(timed).equals(binary.score(data))


def test_the_comparison_finds_the_true_effect_and_what_early_events_alone_show(world):
    learners = [ts.AdjustedTree(**QUICK), "gates-alone", "index-linear"]
    table = ts.compare(world.study, learners, n_folds=2, n_bootstrap=200).table
    tree, gates = table.loc["adjusted-tree"], table.loc["gates-alone"]
    assert tree.outcome_effect_low < world.ate < tree.outcome_effect_high
    assert tree.missed_low < 0 < tree.missed_high
    assert 0 < gates.effect_low < gates.effect_high < tree.effect_low


def test_two_cohorts_need_follow_up_only_to_the_landmark_in_the_first(world):
    early = (world.data["died"] == 1) & (world.data["days"] <= 180)
    arms = world.data.assign(days=world.data["days"].clip(upper=180), died=early.astype(int))
    outcomes = world.new_trial(n=6000).trial.drop(columns="arm")
    endpoint = ts.AdjustedTree(**QUICK).fit(described(arms, outcome_data=outcomes)).endpoint_
    assert true_effect(endpoint, world) == pytest.approx(world.ate, rel=0.25)
    with pytest.warns(ts.TreesurrWarning, match="all count as event-free at the landmark"):
        described(arms.drop(columns=["days", "died"]), outcome_data=outcomes)


def test_every_coding_of_the_event_gives_the_same_scores(world):
    data = world.data[:500]
    other = np.arange(500) % 2
    codings = [
        (data.assign(CNSR=(1 - data.died) * (1 + other)), {"censored": "CNSR"}),
        (data.assign(s=np.where(data.died, 2, other)), {"event": "s", "event_values": [2]}),
        (
            data.assign(s=np.where(data.died, "Dead", "Alive")),
            {"event": "s", "event_values": "dead"},
        ),
        (data.assign(s=np.where(data.died, "Y", "N")), {"event": "s"}),
    ]
    expected = formula(described(data)).score(data)
    for table, event in codings:
        survival = {"landmark": 180, "horizon": 1095} | event
        roles = {"treatment": "arm", "outcome": "days", "surrogates": "med?", "covariates": "x?"}
        study = ts.Study(table, survival=survival, **roles)
        assert formula(study).score(table).equals(expected)


def with_progression(data):
    """Progression comes at a third of the time to death, so its future would give death away."""
    return data.assign(pfs=np.where(data.died, data.days / 3, data.days), progressed=data.died)


def test_a_surrogate_that_is_a_time_is_known_only_to_the_landmark(world):
    data, times = with_progression(world.data[:800]), {"surrogates": {"pfs": "progressed"}}
    endpoint = formula(described(data, times))
    assert {"pfs", "progressed"} <= set(endpoint.variables)
    later = data.pfs > 180
    scrambled = data.assign(
        pfs=data.pfs.mask(later, 5000), progressed=data.progressed.mask(later, 1)
    )
    assert formula(described(scrambled, times)).fingerprint == endpoint.fingerprint
    assert endpoint.score(scrambled).equals(endpoint.score(data))


def test_another_landmark_uses_only_what_was_known_by_then(world):
    data = world.data[:800].fillna(0)
    study = described(data, {"measured": {"med1": 60, "med2": 180, "med3": 365}})
    assert study.surrogates == ("med1", "med2")
    direct = described(data, {"landmark": 90}, surrogates="med1")
    assert formula(study.at_landmark(90)).fingerprint == formula(direct).fingerprint
    assert study.at_landmark(365).surrogates == ("med1", "med2", "med3")
    assert study.at_landmark(30).surrogates == ()


@pytest.mark.parametrize(
    ("change", "survival", "message"),
    [
        ({}, {"horizon": 4000}, r"horizon \(4000\) is beyond the follow-up"),
        ({}, {"landmark": 2000}, "before the horizon"),
        ({}, {"landmark": None}, 'needs "landmark"'),
        ({}, {"horizont": 5}, 'Did you mean "horizon"'),
        ({}, {"censored": "died"}, "give either"),
        ({}, {"event_values": [7]}, "must be values of"),
        ({"days": lambda t: t.days - 50}, {}, "cannot be negative"),
        ({"died": lambda t: t.died + 1}, {}, r"values 1, 2.*event_values = \[2\]"),
        ({"died": lambda t: t.died * (1 + t.index % 2)}, {}, "values 0, 1, 2"),
        ({"days": lambda t: pd.to_datetime(t.days, unit="D")}, {}, "holds dates"),
        ({"died": np.nan}, {}, '"died" is empty'),
        ({"days": "03/04/2021"}, {}, "holds dates"),
        ({"CNSR": lambda t: 1 - t.died}, {"event": "CNSR"}, 'Give it as "censored"'),
    ],
)
def test_bad_input_is_refused_with_the_remedy(change, survival, message, world):
    with pytest.raises(ts.TreesurrError, match=message):
        described(world.data[:300].assign(**change), survival)


def test_thin_follow_up_is_cautioned(world):
    cautions = " ".join(described(world.data[:60], {"horizon": 1400}).cautions)
    assert "few events" in cautions and "Few are still at risk" in cautions
    data = world.data.copy()
    data.loc[(data.days > 300) & (data.index % 40 > 0), ["days", "died"]] = 300, 0
    assert "weights for censoring are extreme" in " ".join(described(data).cautions)
    assert not any("ew " in text or "extreme" in text for text in world.study.cautions)


def test_a_plain_outcome_that_looks_censored_is_cautioned():
    data = trial().assign(y=lambda table: table.y.abs(), status=lambda table: table.index % 2)
    assert "looks like a time to an event" in " ".join(study_of(data).cautions)
    assert not study_of(data.rename(columns={"status": "marital_status"})).cautions
