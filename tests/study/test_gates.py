import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import treesurr as ts
from tests.cautions import found
from tests.learners.test_adjusted import difference
from tests.trials import QUICK, study_of, trial
from treesurr.study.cohort import joint_rows


def with_rescue(n, seed):
    """Older controls are often rescued. They have no measurements, and an outcome of 0."""
    data, rng = trial(n, seed), np.random.default_rng([seed, 1])
    rescued = rng.random(n) < data.age / np.where(data.arm, 500, 150)
    data.loc[rescued, ["s1", "s2", "y"]] = np.nan, np.nan, 0
    return data.assign(rescued=rescued.astype(int))


@pytest.mark.parametrize("learner", [ts.AdjustedTree, ts.SamplingTree, ts.SamplingLinear])
def test_the_effect_includes_the_events_that_treatment_prevents(learner):
    study = study_of(with_rescue(4000, 0), composite={"rescued": 0})
    endpoint, new = learner(**QUICK).fit(study).endpoint_, with_rescue(200_000, 1)
    assert (endpoint.score(new)[new.rescued == 1] == 0).all()
    assert difference(endpoint, new) == pytest.approx(new.groupby("arm").y.mean().diff()[1], 0.05)
    assert endpoint.score(new).mean() == pytest.approx(new.y.mean(), abs=0.2)
    arm = endpoint.description.control
    assert sum(arm.gate_shares) == pytest.approx(new.rescued[new.arm == 0].mean(), abs=0.03)


def test_gates_are_asked_in_order_and_a_learned_score_is_the_mean_outcome():
    data = with_rescue(1000, 0).assign(stopped=lambda table: table.index % 7 == 0)
    study = study_of(data, composite={"rescued": -1.5, "stopped": "learn"})
    learned = data.y[data.stopped & (data.rescued == 0)].mean()
    assert [gate.score for gate in study.gates] == pytest.approx([-1.5, learned], abs=1e-3)
    assert found(study.cautions, "event-score-contradicted", event="rescued", score=-1.5, mean=0)


def test_those_who_pass_stand_for_those_of_them_who_lack_a_value():
    whole = with_rescue(6000, 0)
    data = whole.assign(
        s1=whole.s1.mask(whole.index % 2 == 0),
        y=whole.y.mask((whole.index % 3 == 0) | (whole.rescued == 1)),
    )
    cohort = study_of(data, composite={"rescued": 0}).cohort
    for part in (cohort, cohort.with_known_outcome()):
        controls = part.take(part.treatment == 0)
        share = np.average(controls.gate, weights=controls.weight)
        assert share == pytest.approx(whole.rescued[whole.arm == 0].mean(), abs=0.005)


@pytest.mark.parametrize(
    ("composite", "message"),
    [
        (["rescued"], "must map yes/no columns"),
        ({"rescued": "worst"}, 'unless it is "learn"'),
        ({"age": 0}, "two roles"),
        ({"sex": 0}, "neither yes nor no"),
        ({"rescued": "learn"}, "cannot be learned"),
    ],
)
def test_a_bad_gate_is_refused(composite, message):
    data = with_rescue(300, 0)
    with pytest.raises(ts.TreesurrError, match=message):
        study_of(data.assign(y=data.y.mask(data.rescued == 1)), composite=composite)


def test_an_unknown_answer_does_not_inflate_the_gates_before_it():
    whole = with_rescue(2000, 0)
    stopped = pd.Series(whole.index % 7 == 0, dtype=float).mask(whole.index % 2 == 0)
    cohort = study_of(whole.assign(stopped=stopped), composite={"rescued": 0, "stopped": 1}).cohort
    controls = cohort.take(cohort.treatment == 0)
    share = np.average(controls.gate == 1, weights=controls.weight)
    assert share == pytest.approx(whole.rescued[whole.arm == 0].mean(), abs=0.005)


def test_a_learned_score_allows_for_missing_outcomes():
    whole = trial(6000).assign(stopped=lambda table: table.index % 2)
    lost = np.random.default_rng(1).random(6000) < expit((whole.age - 55) / 15)
    study = study_of(whole.assign(y=whole.y.mask(lost)), composite={"stopped": "learn"})
    assert study.gates[0].score == pytest.approx(whole.y[whole.stopped == 1].mean(), abs=0.2)
    assert whole.y[~lost].mean() < whole.y.mean() - 0.6


def test_a_validation_trial_need_stop_nobody():
    study = study_of(with_rescue(400, 0), composite={"rescued": "learn"})
    assert study.on_trial(trial(seed=1).assign(rescued=0)).gates == study.gates


def test_outcomes_known_only_behind_a_gate_do_not_judge_an_endpoint():
    arms = with_rescue(600, 0).assign(y=lambda table: table.y.where(table.rescued == 1))
    data = pd.concat([arms, with_rescue(300, 1).assign(arm=np.nan)])
    assert joint_rows(study_of(data, composite={"rescued": 0}).cohort) is None
