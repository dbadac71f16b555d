import pytest

import treesurr as ts
from tests.learners.test_adjusted import QUICK
from tests.study.test_survival import described
from tests.trials import study_of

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
    assert "event-free at time 1095" in " ".join(str(found).split())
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
