"""Each way of coding the same events must give the results of plain 0 and 1, or be refused."""

import json

import numpy as np
import pandas as pd
import pytest

import treesurr as ts
from treesurr.endpoint.checks import sense
from treesurr.errors import collecting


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


def described(table, survival=None, **more):
    survival = {"landmark": 180, "horizon": 730} | (survival or {"event": "status"})
    roles = {"treatment": "arm", "outcome": "days", "surrogates": "marker", "randomized": True}
    return ts.Study(table, survival=survival, composite={"rescued": 0.2}, **roles, **more)


def learned(table, survival=None):
    return ts.OutcomeLinear().fit(described(table, survival)).endpoint_


def codes(action):
    with collecting() as cautions:
        action()
    return {each.code for each in cautions}


def flagged(table, yes="Y"):
    return table.assign(**{name: table[name].map({1: yes}) for name in ("status", "rescued")})


def labelled(table, **labels):
    table = table.copy()
    table.attrs["value_labels"] = labels
    return table


def effect(endpoint, table):
    found = ts.analyze(endpoint, table, treatment="arm")
    return found.effect, found.std_error


@pytest.mark.parametrize(
    ("yes", "survival"),
    [("Y", None), (1, None), (True, None), ("Y", {"event": "status", "event_values": ["Y"]})],
)
def test_a_flag_of_yes_or_blank_is_yes_and_no(data, yes, survival, tmp_path):
    plain, table = learned(data), flagged(data, yes)
    learned(table, survival).save(tmp_path / "e.json")
    endpoint = ts.load_endpoint(tmp_path / "e.json")
    assert "blank-is-no" in {each.code for each in endpoint.record.cautions}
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
    assert "blank-is-unknown" in codes(lambda: endpoint.score(flagged(data)))


def test_a_blank_beside_a_no_is_unknown_unless_the_endpoint_has_a_flag(data):
    table = flagged(data).fillna("N")
    table.loc[:9, "rescued"] = None
    assert learned(table).rule.flags == ()
    assert "blank-beside-no" in codes(lambda: learned(flagged(data)).score(table))


def test_one_pooled_trial_may_use_flags_and_another_yes_and_no(data):
    mixed = pd.concat([flagged(data[:150]), flagged(data[150:]).fillna("N")])
    trial = np.arange(len(data)) // 150
    studies = [described(table.assign(trial=trial), trial="trial") for table in (mixed, data)]
    assert studies[0].digest == studies[1].digest


def test_censoring_that_is_a_blank_among_named_events_is_refused(data):
    table = data.assign(status=data.status.map({1: "Dead"}))
    with pytest.raises(ts.TreesurrError, match="no value of the column means censoring"):
        described(table, {"event": "status", "event_values": ["Dead"]})


def test_a_value_label_names_the_event_and_one_against_the_default_is_refused(data):
    table = labelled(data.assign(status=1 - data.status), status={0: "Dead", 1: "Alive"})
    with pytest.raises(ts.TreesurrError, match=r'0 = "Dead", 1 = "Alive".*--event-values'):
        described(table)
    endpoint = learned(table, {"event": "status", "event_values": ["dead"]})
    pd.testing.assert_series_equal(endpoint.score(table), learned(data).score(data))
    by_code = learned(table, {"event": "status", "event_values": [0]})
    assert endpoint.fingerprint == by_code.fingerprint
    # A trial that is labelled the other way round is refused by either endpoint.
    usual = labelled(data, status={0: "Alive", 1: "Dead"})
    for rule, trial in ((endpoint, usual), (learned(data), table)):
        with pytest.raises(ts.TreesurrError, match="value labels"):
            rule.score(trial)


def test_labels_are_checked_under_censored_and_at_a_gate(data):
    with pytest.raises(ts.TreesurrError, match="value labels"):
        described(labelled(data, status={0: "Censored", 1: "Event"}), {"censored": "status"})
    with pytest.raises(ts.TreesurrError, match='"rescued" has the value labels'):
        described(labelled(data, rescued={0: "Yes", 1: "No"}))


def test_an_event_that_the_user_names_may_be_good_news(data):
    table = labelled(data, status={0: "Died in hospital", 1: "Discharged alive"})
    endpoint = learned(table, {"event": "status", "event_values": [1]})
    assert "labels-contradict" not in codes(lambda: endpoint.score(table))


def test_pooled_files_with_opposite_labels_are_refused(data, tmp_path):
    import pyreadstat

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
    for use in (described, endpoint.score, lambda rows: effect(endpoint, rows)):
        with pytest.raises(ts.TreesurrError, match=who):
            use(table)


def test_times_that_are_missing_at_random_are_not_refused(data):
    table = data.assign(days=data.days.mask(data.index % 3 == 0))
    assert described(table).enrolled.has_outcome.sum() == 200


def test_an_endpoint_remembers_its_censoring_codes_outside_its_rule(data, tmp_path):
    plain = data.assign(CNSR=1 - data.status)
    table = plain.assign(CNSR=plain.CNSR * np.resize([1, 3, 4], len(data)))
    endpoint, other = (learned(each, {"censored": "CNSR"}) for each in (table, plain))
    assert endpoint.fingerprint == other.fingerprint
    for each, version in ((other, 2), (endpoint, 3)):
        each.save(tmp_path / "e.json")
        assert json.loads((tmp_path / "e.json").read_bytes())["format_version"] == version
    endpoint = ts.load_endpoint(tmp_path / "e.json")
    assert "competing-events-censored" in {each.code for each in endpoint.record.cautions}
    assert "event-code-unseen" not in codes(lambda: endpoint.score(table))
    assert "event-code-unseen" in codes(lambda: endpoint.score(table.replace({"CNSR": {3: 2}})))
