"""Subjects who are lost at a gate."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import fisher_exact

import treesurr as ts
from tests.cautions import codes, found, warns
from treesurr.estimation.follow_up import gate_loss_cautions


def table(stopping=(20, 120), lost=(0, 0)):
    """Of 400 an arm, so many controls and treated stop, and so many of those lack the outcome."""
    rng, arm, place = np.random.default_rng(0), np.arange(800) % 2, np.arange(800) // 2
    stopped, s = place < np.take(stopping, arm), 0.5 * arm + rng.normal(0, 0.7, 800)
    y = np.where(stopped, -2.2, s) + rng.normal(0, 0.3, 800)
    y[place < np.take(lost, arm)] = np.nan
    return pd.DataFrame({"arm": arm, "stopped": 1.0 * stopped, "s": s, "y": y, "site": place % 5})


def study_of(data, score="learn", **more):
    roles = {"treatment": "arm", "outcome": "y", "surrogates": ["s"]}
    return ts.Study(data, **roles, composite={"stopped": score}, randomized=True, **more)


def test_an_arm_that_loses_all_who_stop_is_told_everywhere_and_not_supported():
    study = study_of(table(lost=(0, 120)))
    with warns("gate-outcomes-absent", subjects=120, arm="Treated") as told:
        endpoint = ts.OutcomeLinear().fit(study).endpoint_
    absent = found(told, "gate-outcomes-absent")
    verdict = ts.diagnose(endpoint, study, n_refits=2).verdict
    assert codes(verdict.findings) == ["verdict-consistent", "verdict-bias"]
    assert verdict.side == "undecided"
    assert absent in ts.analyze(endpoint, table(), treatment="arm").verdict_text
    meta = ts.meta_analyze(study_of(table(lost=(0, 120)), trial="site"), ts.OutcomeLinear())
    assert meta.flattered and "gate-outcomes-absent" in codes(meta.cautions)


def test_a_validation_trial_is_checked_too():
    compared = ts.compare(study_of(table()), ["outcome-linear"], validation=table(lost=(0, 120)))
    assert "gate-outcomes-absent" in codes(compared.assumptions.cautions)


@pytest.mark.parametrize(
    ("lost", "counts"),
    [((0, 60), [[60, 60], [0, 20]]), ((16, 96), [[96, 304], [16, 384]])],
    ids=["among those who stop", "in the whole arms"],
)
def test_unequal_loss_is_tested_by_fisher_s_test(lost, counts):
    (told,) = gate_loss_cautions(study_of(table(lost=lost)))
    assert told.code == "gate-outcomes-lost"
    assert told.facts["shares"]["p_value"] == pytest.approx(fisher_exact(counts).pvalue, 1e-6, 0)


def test_equal_loss_a_stated_score_and_a_trial_without_outcomes_draw_no_caution():
    data = table()
    for study in (
        study_of(data.assign(y=data.y.mask(data.site == 0))),
        study_of(table(lost=(0, 120)), score=-2.2),
        study_of(data.assign(y=data.y.mask(data.site < 3)), trial="site"),
        study_of(data.drop(columns="y"), outcome_data=table(lost=(0, 60)).drop(columns="arm")),
    ):
        assert not gate_loss_cautions(study)


def test_answers_that_one_arm_lacks_are_loss():
    data = table()
    data.loc[(data.arm == 1) & (data.index < 100), "stopped"] = np.nan
    (told,) = gate_loss_cautions(study_of(data))
    shares = told.facts["shares"]
    assert (told.code, shares["treated"], shares["control"]) == ("gate-answers-lost", 0.125, 0)


def test_those_who_stop_and_are_all_censored_are_lost():
    data, life = table(), np.random.default_rng(1).exponential(8, 800) + 1.5
    end = np.where((data.arm == 1) & (data.stopped == 1), 1.2, 9)
    survival = {"event": "died", "landmark": 1, "horizon": 5}
    study = study_of(data.assign(y=np.minimum(life, end), died=life <= end), survival=survival)
    assert codes(gate_loss_cautions(study)) == ["gate-outcomes-absent"]
