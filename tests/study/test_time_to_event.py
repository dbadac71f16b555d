import json

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import treesurr as ts
from tests.cautions import codes, codes_told_by, found, warns
from tests.trials import LINEAR, QUICK, study_of, trial
from treesurr.endpoint.checks import sense
from treesurr.learners.methods import METHODS

SURVIVAL = {"event": "died", "landmark": 180, "horizon": 1095}
ENDPOINTS = [
    name for name, method in METHODS.items() if method.form != "index" and name != "stated"
]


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
    with warns("early-follow-up-absent", time="days", event="died"):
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
    cautions = described(world.data[:60], {"horizon": 1400}).cautions
    assert found(cautions, "few-events") and found(cautions, "few-at-risk")
    data = world.data.copy()
    data.loc[(data.days > 300) & (data.index % 40 > 0), ["days", "died"]] = 300, 0
    assert found(described(data).cautions, "weights-extreme", censoring=True)
    assert codes(world.study.cautions) == ["rows-left-out-by-arm"]


def test_a_plain_outcome_that_looks_censored_is_cautioned():
    data = trial().assign(y=lambda table: table.y.abs(), status=lambda table: table.index % 2)
    assert found(study_of(data).cautions, "censoring-ignored", outcome="y", event="status")
    assert not study_of(data.rename(columns={"status": "marital_status"})).cautions


# --------------------------------------------------------------------------------------------------
# Each way of coding the same events must give the results of plain 0 and 1, or be refused.
# --------------------------------------------------------------------------------------------------


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(0), 300
    arm, marker = np.arange(n) % 2, rng.normal(size=n)
    death, last_seen = rng.exponential(600 * np.exp(marker / 2 + arm / 2)), rng.uniform(50, 1500, n)
    return pd.DataFrame(
        {
            "arm": arm,
            "marker": marker,
            "days": np.minimum(death, last_seen).round(),
            "status": 1 * (death < last_seen),
            "rescued": 1 * (rng.random(n) < 0.2),
        }
    )


def study_from(table, survival=None, **more):
    survival = {"landmark": 180, "horizon": 730} | (survival or {"event": "status"})
    roles = {"treatment": "arm", "outcome": "days", "surrogates": "marker", "randomized": True}
    return ts.Study(table, survival=survival, composite={"rescued": 0.2}, **roles, **more)


def learned(table, survival=None):
    return ts.OutcomeLinear().fit(study_from(table, survival)).endpoint_


def flagged(table, yes="Y"):
    return table.assign(**{name: table[name].map({1: yes}) for name in ("status", "rescued")})


def labelled(table, **labels):
    table = table.copy()
    table.attrs["value_labels"] = labels
    return table


def effect(endpoint, table):
    result = ts.analyze(endpoint, table, treatment="arm")
    return result.effect, result.std_error


@pytest.mark.parametrize(
    ("yes", "survival"),
    [("Y", None), (1, None), (True, None), ("Y", {"event": "status", "event_values": ["Y"]})],
)
def test_a_flag_of_yes_or_blank_is_yes_and_no(data, yes, survival, tmp_path):
    plain, table = learned(data), flagged(data, yes)
    learned(table, survival).save(tmp_path / "e.json")
    endpoint = ts.load_endpoint(tmp_path / "e.json")
    assert found(endpoint.record.cautions, "blank-is-no")
    pd.testing.assert_series_equal(endpoint.score(table), plain.score(data))
    nobody = (data.status == 0) & (data.rescued == 0)
    pd.testing.assert_series_equal(endpoint.score(table[nobody]), plain.score(data[nobody]))
    assert effect(endpoint, table) == effect(plain, data)


def test_a_flag_of_censoring_is_blank_for_an_event(data):
    table = data.assign(gone=data.status.map({0: "Y"}))
    scores = learned(table, {"censored": "gone"}).score(table)
    pd.testing.assert_series_equal(scores, learned(data).score(data))


@pytest.mark.parametrize("named", [{}, {"event_values": ["Y"]}])
def test_a_trial_with_flags_is_analyzed_by_an_endpoint_of_yes_and_no(data, named):
    endpoint = learned(flagged(data).fillna("N"), {"event": "status"} | named)
    assert effect(endpoint, flagged(data)) == effect(learned(data), data)
    assert "blank-is-unknown" in codes_told_by(endpoint.score, flagged(data))


def test_a_blank_beside_a_no_is_unknown_unless_the_endpoint_has_a_flag(data):
    table = flagged(data).fillna("N")
    table.loc[:9, "rescued"] = None
    assert learned(table).rule.flags == ()
    assert "blank-beside-no" in codes_told_by(learned(flagged(data)).score, table)


def test_one_pooled_trial_may_use_flags_and_another_yes_and_no(data):
    mixed = pd.concat([flagged(data[:150]), flagged(data[150:]).fillna("N")])
    trial = np.arange(len(data)) // 150
    studies = [study_from(table.assign(trial=trial), trial="trial") for table in (mixed, data)]
    assert studies[0].digest == studies[1].digest


def test_censoring_that_is_a_blank_among_named_events_is_refused(data):
    table = data.assign(status=data.status.map({1: "Dead"}))
    with pytest.raises(ts.TreesurrError, match="no value of the column means censoring"):
        study_from(table, {"event": "status", "event_values": ["Dead"]})


def test_a_value_label_names_the_event_and_one_against_the_default_is_refused(data):
    table = labelled(data.assign(status=1 - data.status), status={0: "Dead", 1: "Alive"})
    with pytest.raises(ts.TreesurrError, match=r'0 = "Dead", 1 = "Alive".*--event-values'):
        study_from(table)
    endpoint = learned(table, {"event": "status", "event_values": ["dead"]})
    pd.testing.assert_series_equal(endpoint.score(table), learned(data).score(data))
    by_code = learned(table, {"event": "status", "event_values": [0]})
    assert endpoint.fingerprint == by_code.fingerprint
    # A trial that is labelled the other way round is refused by either endpoint.
    usual = labelled(data, status={0: "Alive", 1: "Dead"})
    for rule, later in ((endpoint, usual), (learned(data), table)):
        with pytest.raises(ts.TreesurrError, match="value labels"):
            rule.score(later)


def test_labels_are_checked_under_censored_and_at_a_gate(data):
    with pytest.raises(ts.TreesurrError, match="value labels"):
        study_from(labelled(data, status={0: "Censored", 1: "Event"}), {"censored": "status"})
    with pytest.raises(ts.TreesurrError, match='"rescued" has the value labels'):
        study_from(labelled(data, rescued={0: "Yes", 1: "No"}))


def test_an_event_that_the_user_names_may_be_good_news(data):
    table = labelled(data, status={0: "Died in hospital", 1: "Discharged alive"})
    endpoint = learned(table, {"event": "status", "event_values": [1]})
    assert "labels-contradict" not in codes_told_by(endpoint.score, table)


def test_pooled_files_with_opposite_labels_are_refused(data, tmp_path):
    for name, rows, words in (("a", data[:150], "Alive Dead"), ("b", data[150:], "Died Living")):
        labels = {"status": dict(enumerate(words.split()))}
        pyreadstat.write_sav(rows, tmp_path / f"{name}.sav", variable_value_labels=labels)
    (tmp_path / "study.toml").write_text(
        'data = ["a.sav", "b.sav"]\ntrial = "trial"\ntreatment = "arm"\noutcome = "days"\n'
        'surrogates = ["marker"]\n[survival]\nevent = "status"\nlandmark = 180\nhorizon = 730\n'
    )
    with pytest.raises(ts.TreesurrError, match=r'1 = "Dead" in "a.sav".*"b.sav"'):
        ts.load_study(tmp_path / "study.toml")


def test_the_sense_of_labels():
    events = ["Dead", "Death without relapse", "not censored", "Relapsed", "Not alive"]
    others = ["Alive, no relapse", "No event", "Event-free", "Censored (death)", "Did not relapse"]
    assert [*map(sense, [*events, *others, "Transplant"])] == [1] * 5 + [-1] * 5 + [0]


@pytest.mark.parametrize("as_flags", [False, True])
@pytest.mark.parametrize(("status", "who"), [(0, "censored subjects"), (1, "with an event")])
def test_times_that_one_kind_of_subject_alone_lacks_are_refused(data, status, who, as_flags):
    table = data.assign(days=data.days.mask(data.status == status))
    table, endpoint = (
        (flagged(table), learned(flagged(data))) if as_flags else (table, learned(data))
    )
    for use in (study_from, endpoint.score, lambda rows: effect(endpoint, rows)):
        with pytest.raises(ts.TreesurrError, match=who):
            use(table)


def test_times_that_are_missing_at_random_are_not_refused(data):
    table = data.assign(days=data.days.mask(data.index % 3 == 0))
    assert study_from(table).enrolled.has_outcome.sum() == 200


def test_an_endpoint_remembers_its_censoring_codes_outside_its_rule(data, tmp_path):
    plain = data.assign(CNSR=1 - data.status)
    table = plain.assign(CNSR=plain.CNSR * np.resize([1, 3, 4], len(data)))
    endpoint, other = (learned(each, {"censored": "CNSR"}) for each in (table, plain))
    assert endpoint.fingerprint == other.fingerprint
    for each, version in ((other, 2), (endpoint, 3)):
        each.save(tmp_path / "e.json")
        assert json.loads((tmp_path / "e.json").read_bytes())["format_version"] == version
    endpoint = ts.load_endpoint(tmp_path / "e.json")
    assert found(endpoint.record.cautions, "competing-events-censored", column="CNSR")
    assert "event-code-unseen" not in codes_told_by(endpoint.score, table)
    assert "event-code-unseen" in codes_told_by(endpoint.score, table.replace({"CNSR": {3: 2}}))
