"""The effect on the outcomes that a trial already has."""

import json

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats
from typer.testing import CliRunner

import treesurr as ts
from tests.cautions import found, with_code
from tests.endpoint.made_up import locked, split
from tests.optional import numbers_from_r
from tests.trial.made_up import DEATH, EARLY, RESCUE, S1, formula, tree, whole, with_censoring
from treesurr.cli import app
from treesurr.endpoint.record import Column, SurvivalScale
from treesurr.endpoint.rule import EventTime, Gate, TreeRule, Variable
from treesurr.estimation.estimator import Estimate
from treesurr.report.numbers import Interval
from treesurr.trial.observed import Predictors, WorkingModel, caution_on_forecast

pytestmark = pytest.mark.filterwarnings("ignore::treesurr.TreesurrWarning")
DESIGNS = [{}, {"covariates": ["frailty", "sex"]}, {"strata": "site"}, {"cluster": "site"}]


def trial(n=400, seed=0, known=1.0):
    """The outcome is the formula's score, less a harm of treatment that the score cannot see."""
    table, rng = whole(n, seed), np.random.default_rng([seed, 1])
    y = table.s1 + 0.5 * table.s2 - table.arm + 0.5 * rng.normal(size=n)
    return table.assign(full=y, y=y.mask(rng.random(n) > known))


def analyzed(table, endpoint=None, **settings):
    return ts.analyze(
        endpoint or formula(), table, **{"treatment": "arm", "outcome": "y"} | settings
    )


def observed(table, endpoint=None, **settings):
    return analyzed(table, endpoint, **settings).observed


def described(endpoint, **changes):
    return ts.Endpoint(
        endpoint.rule, endpoint.description.model_copy(update=changes), endpoint.record
    )


def timed(endpoint, measure="survival", horizon=45):
    scale = SurvivalScale(measure=measure, landmark=DEATH.landmark, horizon=horizon)
    return described(endpoint, outcome=Column(name="days"), survival=scale)


def numbers(result):
    return result.effect, result.std_error, *result.ci


@pytest.mark.parametrize("design", DESIGNS)
def test_with_every_outcome_it_is_the_ordinary_estimate(design):
    table = trial()
    ordinary = ts.analyze(formula(), table.assign(s1=table.y, s2=0), treatment="arm", **design)
    unscored = table.assign(s1=table.s1.mask(table.index < 50))
    assert numbers(observed(unscored, **design)) == approx(numbers(ordinary))
    # And it comes near as the last outcomes come in.
    nearly = observed(table.assign(y=table.y.mask(table.index < 2)), **design)
    assert numbers(nearly) == approx(numbers(ordinary), abs=0.01)


@pytest.mark.parametrize("with_outcomes", [0, 8])
def test_subjects_with_neither_score_nor_outcome_change_no_effect(with_outcomes):
    table = trial(1000, known=0.4)
    gone = table.index >= 600
    kept = table.index >= 1000 - with_outcomes
    table = table.assign(s1=table.s1.mask(gone), y=table.y.mask(gone).mask(kept, table.full))
    result, stayed = analyzed(table), observed(table[~gone | kept])
    found(result.cautions, "observed-left-out", subjects=400 - with_outcomes)
    assert result.observed.effect == approx(stayed.effect, abs=0.1 * stayed.std_error)
    assert result.observed.std_error == approx(stayed.std_error, rel=0.03)


def test_it_is_welchs_test_with_every_outcome():
    table = trial()
    welch = stats.ttest_ind(table.y[table.arm == 1], table.y[table.arm == 0], equal_var=False)
    assert observed(table).p_value == approx(welch.pvalue)


def test_in_a_large_trial_it_is_the_textbook_estimator_with_its_variance():
    table = trial(6000, known=0.3)
    known, Z = table.y.notna(), np.column_stack([np.ones(6000), table[["arm", "s1", "s2"]]])
    m = Z @ np.linalg.lstsq(Z[known], table.y[known])[0]
    by_arm = (m + (table.y - m).fillna(0) / known.groupby(table.arm).transform("mean")).groupby(
        table.arm
    )
    result = observed(table)
    assert result.effect == approx(by_arm.mean().diff()[1], abs=0.003)
    assert result.std_error == approx(np.linalg.norm(by_arm.sem()), rel=0.01)
    assert result.n_outcomes == known.sum() and result.relative_efficiency > 2


@pytest.mark.parametrize("cause", ["s1", "frailty"])
def test_it_removes_the_bias_of_complete_cases(cause):
    table = trial(6000)
    table["full"] += table.frailty
    chance = 1 / (1 + np.exp(-table[cause] * table.arm))
    table["y"] = table.full.mask(np.random.default_rng(2).random(6000) > chance)
    result = observed(table, covariates="frailty" if cause == "frailty" else None)
    truth = observed(table, outcome="full", covariates="frailty" if cause == "frailty" else None)
    assert result.effect == approx(truth.effect, abs=0.04)
    assert abs(observed(table).complete_case.effect - truth.effect) > 0.1


def test_subjects_without_a_score_count_although_fewer_of_them_have_an_outcome():
    table = trial(6000)
    left = (table.arm == 1) & (table.full < -1)
    hidden = np.random.default_rng(4).random(6000) > np.where(left, 0.2, 0.7)
    result = observed(table.assign(s1=table.s1.mask(left), y=table.y.mask(hidden)))
    assert result.effect == approx(observed(table).effect, abs=0.04)
    assert result.complete_case.effect - result.effect > 0.3


@pytest.mark.parametrize("clustered", [False, True])
def test_held_out_residuals_are_those_of_refits(clustered):
    rng = np.random.default_rng(0)
    blocks, treated = rng.normal(size=(5, 40, 2)), np.arange(40) % 2 == 1
    y = np.where(np.arange(40) < 30, blocks.sum(axis=(0, 2)) + rng.normal(size=40), np.nan)
    model, unit = (
        WorkingModel.fit(Predictors(*blocks), treated, y),
        np.arange(40) // (1 + 4 * clustered),
    )
    held_out = model.held_out(np.nan_to_num(y - model.fitted), unit if clustered else None)
    Z, own = model.design, unit == 3
    rest = model.known & ~own
    slopes = np.linalg.solve(model.information - Z[own].T @ Z[own], y[rest] @ Z[rest])
    assert held_out[own] == approx(y[own] - Z[own] @ slopes)
    weights = rng.normal(size=40)
    assert model.through_fit(weights) @ np.nan_to_num(y) == approx(weights @ model.fitted)


def test_auxiliary_columns_help_if_they_predict_and_do_little_harm_if_not():
    table, rng = trial(200, known=0.3), np.random.default_rng(3)
    noise = pd.DataFrame(rng.normal(size=(200, 80))).add_prefix("noise")
    table = table.join(noise).assign(late=table.full + 0.1 * rng.normal(size=200))
    plain = observed(table)
    assert observed(table, auxiliary="late").std_error < 0.92 * plain.std_error
    assert observed(table, auxiliary="noise*").std_error == approx(plain.std_error, rel=0.1)


def test_neither_units_nor_row_order_nor_imputation_change_it():
    table = trial(known=0.4).assign(s2=lambda t: t.s2.mask(t.index % 9 == 0))
    result = observed(table)
    assert numbers(observed(table[::-1])) == approx(numbers(result))
    assert numbers(observed(table, impute="mar", n_imputations=2)) == approx(numbers(result))
    moved = observed(table.assign(y=1e6 + 1000 * table.y))
    assert numbers(moved) == approx(1000 * np.array(numbers(result)))


def test_a_binary_outcome_is_read_as_in_learning():
    endpoint, table = described(tree(), outcome=Column(name="y", low=0, high=1)), trial(known=0.5)
    coded = table.assign(y=np.sign(table.y).clip(0))
    worded = coded.assign(y=coded.y.map({0: "No", 1: "Yes"}))
    assert numbers(observed(worded, endpoint)) == approx(numbers(observed(coded, endpoint)))
    with pytest.raises(ts.TreesurrError, match="0 or 1"):
        observed(coded.assign(y=coded.y + 1), endpoint)


def test_a_gate_after_which_nobody_has_an_outcome_gives_its_score():
    table = trial()
    dead = analyzed(table.assign(y=table.y.mask(table.rescued == 1)), formula(**RESCUE))
    composite = observed(table.assign(y=table.y.mask(table.rescued == 1, -3)))
    assert numbers(dead.observed) == approx(numbers(composite))
    found(dead.cautions, "observed-from-gate", subjects=table.rescued.sum())
    assert not with_code(
        analyzed(trial(known=0.5), formula(**RESCUE)).cautions, "observed-from-gate"
    )


def test_a_gate_after_which_a_few_have_an_outcome_brings_a_caution():
    table = trial()
    few = table.assign(y=table.y.mask((table.rescued == 1) & (table.rescued.cumsum() > 2)))
    found(analyzed(few, formula(**RESCUE)).cautions, "observed-gate-partly", outcomes=2)
    running = analyzed(trial(known=0.5), formula(**RESCUE))
    assert not with_code(running.cautions, "observed-gate-partly")


def test_each_arm_is_analyzed_alone_and_one_without_outcomes_is_named():
    table = trial(600, known=0.5)
    table["dose"] = np.where(table.arm == 1, np.array(["a", "b", "c"])[table.index % 3], "placebo")
    table["y"] = table.y.mask(table.dose == "c")
    arms = {"treatment": "dose", "control": "placebo"}
    result = analyzed(table, each_arm=True, **arms)
    each, alone = result.observed.contrasts, observed(table, treated="b", **arms)
    assert [*each.index] == ["a", "b"]
    assert [*each.loc["b", ["effect", "std_error", "low", "high"]]] == approx(numbers(alone))
    assert (each.p_value < each.adjusted_p_value).all()
    found(result.cautions, "observed-arm-empty")
    found(result.cautions, "observed-arm-predicted", arm="c")
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["observed"]["contrasts"]


@pytest.mark.parametrize("measure", ["survival", "rmst"])
def test_a_censored_outcome_without_predictors_is_kaplan_meiers(measure):
    table = with_censoring(whole(1000)).assign(s1=1.0, s2=1.0)
    result = observed(table, timed(tree(**EARLY), measure), outcome="days")
    code = (
        "fit <- survfit(Surv(days, died) ~ arm, d)\n"
        + {
            "survival": "s <- summary(fit, times = 45); c(s$surv, s$std.err)",
            "rmst": "c(summary(fit, rmean = 45)$table[, c('rmean', 'se(rmean)')])",
        }[measure]
    )
    control, treated, *errors = numbers_from_r(["survival"], code, table)
    assert result.complete_case.effect == approx(treated - control, rel=1e-5)
    assert result.effect == approx(treated - control, abs=0.05 * result.std_error)
    assert result.std_error == approx(np.hypot(*errors), rel=0.03)


def test_a_competing_event_is_a_known_outcome():
    ending = EventTime(
        time="days", event=Variable(name="died"), events=(1,), competing=(2,), landmark=20
    )
    gates = [Gate(variable="died", score=0), Gate(variable=ending.competing_name, score=1)]
    rule = TreeRule(
        variables=[S1], tree=split("s1", 0, 0.4, 0.7), event_times=[ending], gates=gates
    )
    table = whole().assign(died=lambda t: 1 + (t.index % 3 == 0))
    result = observed(table, timed(locked(rule)), outcome="days")
    for code, effect in ((1, -result.effect), (2, result.competing.effect)):
        happened = (table.days <= 45) & (table.died == code)
        assert effect == approx(happened.groupby(table.arm).mean().diff()[1])


@pytest.mark.parametrize(
    ("change", "settings", "words"),
    [
        (lambda t: t.y.mask(t.arm == 1), {}, "0 known outcomes"),
        (lambda t: t.y.where(t.site == 0), {"cluster": "site"}, "one cluster"),
        (lambda t: 0 * t.y + 3, {}, "do not vary"),
        (lambda t: np.where(t.full > 0, "good", "poor"), {}, "levels"),
        (lambda t: t.y * np.nan, {}, "0 known outcomes"),
        (lambda t: t.y, {"outcome": "s1"}, "read by the endpoint"),
        (lambda t: t.y, {"outcome": "arm"}, "two roles"),
        (lambda t: t.y, {"outcome": "full", "covariates": "full"}, "after baseline"),
        (lambda t: t.y, {"outcome": "full", "auxiliary": "full"}, "is the outcome"),
    ],
)
def test_what_gives_no_estimate_is_refused(change, settings, words):
    with pytest.raises(ts.TreesurrError, match=words):
        observed(trial(known=0.5).assign(y=change), **settings)


def test_follow_up_must_reach_the_horizon():
    table = whole().assign(died=lambda t: 1 * (t.days < 30), days=lambda t: t.days.clip(upper=30))
    with pytest.raises(ts.TreesurrError, match="horizon"):
        observed(table, timed(tree(**EARLY)), outcome="days")


def test_few_outcomes_bring_a_caution_and_few_degrees_of_freedom():
    result = analyzed(trial().assign(y=lambda t: t.y.where(t.index < 8)))
    found(result.cautions, "observed-few", outcomes=4, arm="Treated")
    assert result.observed.df <= 6


def test_a_contradiction_is_a_significant_difference():
    estimate, forecast = Estimate(-1, 1 / 1.959964, np.inf), Interval(-3, -9, -2)
    with pytest.warns(ts.TreesurrWarning) as caught:
        caution_on_forecast(estimate, forecast)  # 2 apart, against a margin of √2
        caution_on_forecast(estimate, Interval(-2.4, -9, -1.4))
        caution_on_forecast(Estimate(-7, 0.1, np.inf), forecast)
    assert len(caught) == 1


def test_unless_asked_no_outcome_is_read():
    table, endpoint = trial(), timed(tree(**EARLY))
    blinded = ts.analyze(formula(), table, treatment="arm")
    assert blinded.observed is None and blinded.unread_outcome == "y"
    assert str(blinded) == str(ts.analyze(formula(), table.assign(y="sealed"), treatment="arm"))
    assert ts.analyze(formula(), table.drop(columns="y"), treatment="arm").unread_outcome is None
    cut = table.assign(days=table.days.clip(upper=21), died=1 * (table.days <= 20))
    assert len({str(ts.analyze(endpoint, each, treatment="arm")) for each in (table, cut)}) == 1


def test_the_command_leads_with_it(tmp_path):
    table = trial(known=0.5)
    formula().save(tmp_path / "e.json")
    table.to_csv(tmp_path / "t.csv", index=False)
    files = [str(tmp_path / name) for name in ("e.json", "t.csv")]
    ran = CliRunner().invoke(app, ["analyze", *files, "--treatment", "arm", "--outcome", "y"])
    assert ran.stdout.startswith(str(observed(table)))
