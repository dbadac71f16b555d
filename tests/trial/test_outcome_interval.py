from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

import treesurr as ts
from tests.cautions import codes, with_code
from tests.endpoint import made_up
from tests.trial.made_up import LANDMARK, whole, with_censoring, with_drop_out
from tests.trial.test_analysis import analyze, told
from tests.trials import study_of, trial
from treesurr.endpoint.record import Column
from treesurr.nuisance.basis import Terms
from treesurr.trial.outcome_interval import CORRECTED

PAST, NEW = trial(300), trial(200, seed=1).assign(site=np.arange(200) % 40)
PREDICTORS = ["age", "s1", "s2"]


def stump_of(study):
    """A rule that reads s1 alone, with the record of an endpoint of this study."""
    record = ts.OutcomeLinear().fit(study).endpoint_.record
    return replace(made_up.stump(Column(name="s1")), record=record)


def on(study, table=NEW, **options):
    return analyze(stump_of(study), table, study=study, **options)


def difference(values, table):
    return values[table.arm == 1].mean(axis=0) - values[table.arm == 0].mean(axis=0)


@pytest.mark.parametrize("options", [{}, {"covariates": "age"}])
def test_the_estimate_and_both_variances_match_two_regressions(options):
    terms = Terms.choose(PAST[PREDICTORS].to_numpy(), 1, np.ones(300))
    past, new = (terms(table[PREDICTORS].to_numpy()) for table in (PAST, NEW))
    model = sm.OLS(PAST.y.to_numpy(), past).fit(cov_type="HC2")
    design = sm.add_constant(NEW[["arm", "age"] if "covariates" in options else ["arm"]]).to_numpy()
    errors = {"cov_type": "HC2"}
    in_trial = sm.OLS(model.predict(new), design).fit(**errors)
    in_study = model.t_test(np.linalg.lstsq(design, new)[0][1])

    found = on(study_of(PAST), **options)
    assert found.outcome_effect == pytest.approx(in_trial.params[1])
    assert found.outcome_std_error == pytest.approx(np.hypot(in_trial.bse[1], in_study.sd.item()))
    assert np.mean(found.outcome_ci) == pytest.approx(found.outcome_effect)


def test_its_degrees_of_freedom_are_satterthwaites_over_the_trial_and_the_study():
    terms = Terms.choose(PAST[PREDICTORS].to_numpy(), 1, np.ones(300))
    past, new = (terms(table[PREDICTORS].to_numpy()) for table in (PAST, NEW))
    gamma = difference(new, NEW) @ np.linalg.pinv(past)
    model = sm.OLS(PAST.y.to_numpy(), past).fit(cov_type="HC2")
    of_study = model.t_test(difference(new, NEW)).sd.item() ** 2
    predicted = NEW.assign(h=model.predict(new)).groupby("arm").h
    variances = np.array([*predicted.sem() ** 2, of_study])
    dfs = [*predicted.size() - 1, (gamma**2).sum() ** 2 / (gamma**4).sum()]
    df = variances.sum() ** 2 / (variances**2 / dfs).sum()
    expected = stats.t.interval(0.95, df, gamma @ PAST.y, variances.sum() ** 0.5)
    assert on(study_of(PAST)).outcome_ci == pytest.approx(expected)


def test_the_outcomes_interval_is_the_same_for_every_endpoint_and_leaves_ci_alone():
    study, intervals = study_of(PAST), set()
    for learner in (ts.BoundTree(max_depth=2), ts.OutcomeLinear(), ts.SingleSurrogate()):
        endpoint = learner.fit(study).endpoint_
        found = analyze(endpoint, NEW, study=study, learner=learner, n_refits=7, n_jobs=2)
        assert (found.ci, found.n_refits) == (analyze(endpoint, NEW).ci, 7)
        intervals.add(found.outcome_ci)
    assert len(intervals) == 1


def test_a_curved_outcome_without_noise_gives_the_trials_own_difference():
    past, new = (t.assign(y=t.s1**2 + t.s1 * t.s2 + t.age * t.s2 / 50) for t in (PAST, NEW))
    welch = stats.ttest_ind(new.y[new.arm == 1], new.y[new.arm == 0], equal_var=False)
    found = on(study_of(past), new.drop(columns="y"))
    assert found.outcome_ci == pytest.approx(tuple(welch.confidence_interval()))


@pytest.mark.parametrize(
    "table",
    [NEW.drop(columns="age"), NEW.assign(age=np.nan), NEW.assign(age="old")],
    ids=["absent", "empty", "unreadable"],
)
def test_a_covariate_that_the_trial_lacks_still_takes_out_confounding(table):
    found = on(study_of(PAST.assign(y=2 * PAST.s1 + PAST.age)), table)
    assert found.outcome_effect == pytest.approx(2 * difference(NEW.s1, NEW))
    assert told(found, "trial-study-covariates-missing", columns={"age": 200})


def test_gaps_and_new_categories_are_counted_and_keep_their_subjects():
    table = NEW.assign(age=NEW.age.mask(NEW.index < 7), sex=NEW.sex.mask(NEW.index < 3, "X"))
    found = on(study_of(PAST.assign(y=PAST.s2), covariates=["age", "sex"]), table)
    assert found.outcome_effect == pytest.approx(difference(NEW.s2, NEW))
    assert told(found, "trial-study-covariates-missing", columns={"age": 7, "sex": 3})


def test_subjects_who_lack_another_surrogate_are_left_out_of_the_outcome_alone():
    study = study_of(PAST)
    found = on(study, NEW.assign(s2=NEW.s2.mask(NEW.index < 7)))
    assert (found.ci, found.outcome_ci) == (on(study).ci, on(study, NEW[7:]).outcome_ci)
    assert told(found, "trial-surrogates-missing", subjects=7)


def test_only_the_trial_population_teaches_the_outcome():
    past = PAST.assign(y=PAST.s1 * np.where(PAST.sex == "F", 3, -1))
    found = on(study_of(past, inclusion='sex == "F"'))
    assert found.outcome_effect == pytest.approx(3 * difference(NEW.s1, NEW))


def test_extrapolation_and_a_straight_model_are_told():
    assert told(
        on(study_of(PAST), NEW.assign(s2=NEW.s2 * 10)), "trial-extrapolation", columns=["s2"]
    )
    assert {*codes(on(study_of(PAST)).cautions)} <= {"trial-leaf-shares"}
    noise = {f"n{j}": np.random.default_rng(j).normal(size=300) for j in range(60)}
    wide = PAST.assign(**noise)
    assert told(
        on(study_of(wide[:200], surrogates=["s1", *noise]), wide[200:]), "trial-outcome-linear"
    )
    crowded = on(study_of(wide[:50], surrogates=["s1", *noise]), wide[200:])
    assert "50" in with_code(crowded.cautions, "trial-outcome-fall-back")[0].facts["reason"]


@pytest.mark.parametrize(
    "table", [NEW.drop(columns="s2"), NEW.assign(s2=np.nan)], ids=["absent", "empty"]
)
def test_without_the_other_surrogates_the_effect_missed_in_the_study_is_added(table):
    study = study_of(PAST)
    found, gaps = on(study, table), PAST.y - stump_of(study).score(PAST)
    variance = gaps.groupby(PAST.arm).sem().pow(2).sum() * 300 / (300 - 2)
    assert found.outcome_effect == pytest.approx(found.effect + difference(gaps, PAST))
    assert found.outcome_std_error**2 == pytest.approx(found.std_error**2 + variance)
    assert told(found, "trial-outcome-fall-back") and found.outcome_method == CORRECTED


def test_the_effect_missed_is_adjusted_for_confounding():
    past = PAST[(PAST.arm == (PAST.age > 50)) | (PAST.index % 3 == 0)]
    scores = stump_of(study_of(PAST)).score(past)
    study = study_of(
        past.assign(y=scores + past.age * (1 + past.arm / 10)), randomized=False, subject=""
    )
    found = on(study, NEW.drop(columns="s2"))
    assert found.outcome_effect - found.effect == pytest.approx(past.age.mean() / 10)
    assert found.outcome_std_error == pytest.approx(
        np.hypot(found.std_error, past.age.sem() / 10), rel=0.01
    )


def test_two_cohorts_serve_both_estimates():
    others = trial(300, seed=2).eval("y = s1 ** 2 + s2")
    study = study_of(PAST.drop(columns="y"), outcome_data=others)
    assert on(study).outcome_effect == pytest.approx(difference(NEW.s1**2 + NEW.s2, NEW))
    found = on(study, NEW.drop(columns="s2"))
    gaps = PAST.s1**2 + PAST.s2 - stump_of(study).score(PAST)
    assert found.outcome_effect == pytest.approx(found.effect + difference(gaps, PAST))


def test_a_new_trial_is_not_expected_among_the_past_ones():
    study = study_of(PAST.assign(protocol=np.arange(len(PAST)) % 3), trial="protocol")
    found = on(study, NEW.assign(protocol=7))
    assert found.outcome_ci and not told(found, "trial-study-covariates-missing")


# --------------------------------------------------------------------------------------------------
# The effect on the outcome with gates, censoring and imputation.
# --------------------------------------------------------------------------------------------------

ROLES = {"treatment": "arm", "surrogates": ["s1", "s2"], "randomized": True}


def rescued(table):
    """The outcome is a curve for those who pass, and follows frailty for those who do not."""
    return table.assign(y=np.where(table.rescued, -2 * table.frailty, table.s1**2 + table.s2))


def learned(table, **roles):
    study = ts.Study(table, **ROLES | roles)
    return ts.SingleSurrogate().fit(study).endpoint_, study


@pytest.fixture(scope="module")
def composite():
    past = rescued(whole(600, seed=1))
    return learned(past, outcome="y", covariates="frailty", composite={"rescued": -9})


def test_gated_subjects_count_at_their_gates_outcome_and_not_its_score(composite):
    (endpoint, study), new = composite, rescued(whole())
    found = analyze(endpoint, new.assign(s1=new.s1.mask(new.rescued == 1)), study=study)
    assert found.outcome_effect == pytest.approx(difference(new.y, new))


def test_the_fall_back_counts_the_gates_too(composite):
    (endpoint, study), past = composite, rescued(whole(600, seed=1))
    (other,) = {"s1", "s2"} - set(endpoint.variables)
    found = analyze(endpoint, whole().drop(columns=other), study=study)
    missed = difference(past.y - endpoint.score(past), past)
    assert found.outcome_effect == pytest.approx(found.effect + missed)


def test_the_studys_other_surrogates_are_imputed_too(composite):
    (endpoint, study), new = composite, rescued(whole(20_000))
    gappy, options = with_drop_out(new), {"impute": "mar", "auxiliary": "week4", "n_imputations": 3}
    found, truth = analyze(endpoint, gappy, study=study, **options), difference(new.y, new)
    assert found.outcome_effect == pytest.approx(truth, abs=0.05)
    assert analyze(endpoint, gappy, study=study).outcome_effect > truth + 0.2
    assert not told(found, "trial-surrogates-missing")


@pytest.mark.parametrize(("measure", "tolerance"), [("survival", 0.02), ("rmst", 0.7)])
def test_the_effect_on_survival_allows_for_censoring_by_the_studys_covariates(measure, tolerance):
    def drawn(seed):
        """Treatment acts on early deaths, and afterwards through s1 alone."""
        table = whole(20_000, seed)
        later = np.random.default_rng(seed + 9).exponential(30 * np.exp(table.s1 / 2))
        return table.assign(days=table.days.where(table.days <= LANDMARK, LANDMARK + later))

    survival = {"event": "died", "landmark": LANDMARK, "horizon": 45, "measure": measure}
    past, new = with_censoring(drawn(1), slope=0.5), drawn(3)
    endpoint, study = learned(past, outcome="days", covariates="frailty", survival=survival)
    found = analyze(endpoint, with_censoring(new, slope=0.8), study=study)
    outcome = new.days.clip(upper=45) if measure == "rmst" else new.days > 45
    assert found.outcome_effect == pytest.approx(difference(outcome, new), abs=tolerance)
    assert told(found, "trial-censored", adjusted=True) and "time 45" in found.outcome
