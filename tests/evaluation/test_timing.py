import json

import numpy as np
import pytest

import treesurr as ts
from tests.study.test_time_to_event import described
from tests.trials import QUICK, study_of, trial

FEW = {"n_folds": 2, "n_bootstrap": 40}


@pytest.fixture(scope="module")
def data():
    return ts.simulate("survival", n=1200, n_trial=1).data


def test_each_landmark_is_the_comparison_of_a_study_described_at_it(data):
    study = described(data, {"landmarks": [90, 365]})
    found = ts.compare_landmarks(study, method="outcome-linear", **FEW)
    table = found.table.set_index("landmark")
    # A surrogate with no stated time is not known before the study's own landmark.
    assert table.surrogates.to_dict() == {90: 0, 180: 3, 365: 3}
    assert table.effect[90] == table.early_events[90]
    later = described(data, {"landmark": 365})
    direct = ts.compare(later, ["outcome-linear", "gates-alone"], **FEW).table
    assert [table.effect[365], table.early_events[365]] == pytest.approx(direct.effect.tolist())
    assert "1095" in found.measure
    assert "Early events alone" in ts.plot_landmarks(found).svg


def test_a_direction_for_a_surrogate_that_is_not_yet_known_is_set_aside(data):
    study = described(data.fillna(0), {"measured": {"med1": 60}})
    learner = ts.AdjustedTree(**QUICK, monotone={"med1": 1, "med2": 1})
    table = ts.compare_landmarks(study, [90], method=learner, **FEW).table
    assert table.surrogates.tolist() == [1, 3]


def test_landmarks_need_survival_and_more_than_one_time_before_the_horizon(data):
    with pytest.raises(ts.TreesurrError, match="Only a time to an event"):
        ts.compare_landmarks(study_of(), [90])
    for times, message in [(None, "only one landmark"), ([2000], "before the horizon")]:
        with pytest.raises(ts.TreesurrError, match=message):
            ts.compare_landmarks(described(data), times)


def test_early_events_alone_are_a_reference_and_no_rival(data):
    comparison = ts.compare(described(data), ["outcome-linear", "gates-alone"], **FEW)
    standings, effects = comparison.standings, comparison.table.effect
    assert not any("gates-alone" in text for text in (*comparison.cautions, comparison.summary))
    assert standings.standing_of("outcome-linear").startswith("No other endpoint")
    added = standings.added_by_measurements("outcome-linear").value
    assert added == pytest.approx(effects["outcome-linear"] - effects["gates-alone"])


def test_each_set_of_measurements_is_judged_as_a_study_of_those_alone():
    sets = {"early": "s2", "=late": ["s*"]}
    found = ts.compare_timing(study_of(trial()), sets, method="outcome-linear")
    for name, surrogates in (("early", "s2"), ("=late", ["s1", "s2"])):
        alone = ts.compare(study_of(trial(), surrogates=surrogates), ["outcome-linear"]).table
        columns = ["effect_low", "captured", "trial_size", "trial_size_high"]
        assert list(found.table.loc[name, columns]) == pytest.approx(list(alone.iloc[0][columns]))
    assert "'=late" in found.to_csv() and "no size" not in str(found).splitlines()[-1]
    assert "=late" in ts.plot_timing(found).svg


def test_a_later_measurement_never_helps_to_impute_an_earlier_one():
    data = trial().assign(s2=lambda d: d.s1.mask(d.index % 3 == 0))
    early = study_of(data, incomplete="impute").with_surrogates("s2").blinded()
    gaps = data.s2.isna() & (data.arm == 0)
    assert abs(np.corrcoef(early.surrogates[gaps, 0], data.s1[gaps])[0, 1]) < 0.3


@pytest.mark.parametrize(
    ("sets", "message"),
    [({}, "Name the sets"), ({"a": ["age"]}, 'For "a": "age" is not one'), ({"a": []}, "No surr")],
)
def test_a_wrong_set_is_refused(sets, message):
    with pytest.raises(ts.TreesurrError, match=message):
        ts.compare_timing(study_of(trial()), sets)


def test_the_study_file_the_command_and_the_dossier_have_the_timing(cli, tmp_path):
    trial().to_csv("d.csv", index=False)
    (tmp_path / "s.toml").write_text(
        'data = "d.csv"\ntreatment = "arm"\noutcome = "y"\nsurrogates = ["s1", "s2"]\n'
        'randomized = true\n[endpoint]\nmethod = "outcome-linear"\n'
        '[comparison]\nmethods = ["outcome-linear"]\nn_refits = 2\n'
        '[comparison.timing]\n"year 1" = ["s2"]\n"year 2" = ["s1", "s2"]\n'
    )
    printed = cli("timing", "s.toml", "--format", "csv", "--jobs", 1).stdout
    flags = ["--timing", "year 1=s2", "--timing", "year 2=s1,s2", "--format", "csv", "--jobs", 1]
    assert cli("timing", "s.toml", *flags).stdout == printed
    submission = ts.run("s.toml", "out")
    assert (tmp_path / "out" / "timing.csv").read_text() == printed
    assert ts.load_endpoint("out/endpoint.json").verdict == submission.verdict
    assert json.dumps(submission.to_dict(), allow_nan=False)
