import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import treesurr as ts
from tests.learners.test_adjusted import QUICK
from tests.trials import public_file, study_of
from treesurr.evaluation.cross_fit import HeldOut, replicate
from treesurr.nuisance.fitted import nuisances_of


def pooled(n_trials=2, n=300, effect=0.0):
    """Later trials treat more of their subjects, who also do better whatever their arm."""
    rng, tables = np.random.default_rng(0), []
    for k, share in enumerate(np.linspace(0.4, 0.8, n_trials)):
        arm = (rng.random(n) < share).astype(int)
        s1 = 5 * share + effect * arm + rng.normal(size=n)
        y = 2 * s1 + rng.normal(size=n)
        columns = {"arm": arm, "s1": s1, "s2": rng.normal(size=n), "y": y, "id": np.arange(n)}
        tables.append(pd.DataFrame(columns).assign(age=rng.integers(20, 80, n), site=f"T{k}"))
    return pd.concat(tables, ignore_index=True)


def test_arms_are_compared_within_each_trial():
    data = pooled()
    study = study_of(data, trial="site")
    row = ts.compare(study, ["outcome-linear"], n_bootstrap=400).table.iloc[0]
    by_trial = data.groupby(["site", "arm"]).y.mean().unstack()
    assert row.outcome_effect == pytest.approx((by_trial[1] - by_trial[0]).mean())
    assert row.effect_low < 0 < row.effect_high and not study.cautions
    error = smf.ols("y ~ arm + site", data).fit().bse["arm"]
    assert (row.outcome_effect_high - row.outcome_effect_low) / 3.92 == pytest.approx(error, 0.2)
    assert data.groupby("arm").y.mean().diff()[1] > 1
    shares = data.groupby("site").arm.transform("mean")
    assert nuisances_of(study, None, 0).propensity.values == pytest.approx(shares)


def test_the_field_example_of_unequal_allocation_shows_no_effect():
    data = ts.read_table(public_file("field/pooled.csv"))
    roles = {"outcome": "y", "surrogates": "marker", "treatment": "arm"}
    study = ts.Study(data, randomized=True, trial="study", treated=data.arm.max(), **roles)
    row = ts.compare(study, ["outcome-linear"]).table.iloc[0]
    assert row.outcome_effect_low < 0 < row.outcome_effect_high


def test_the_description_compares_leaf_shares_within_trials():
    endpoint = ts.AdjustedTree(max_depth=1, **QUICK).fit(study_of(pooled(n=3000), trial="site"))
    arms = endpoint.endpoint_.description
    assert arms.treated.leaf_shares == pytest.approx(arms.control.leaf_shares, abs=0.04)


def test_folds_hold_out_whole_trials_when_there_are_enough():
    many = ts.compare(study_of(pooled(6, 80), trial="site"), ["outcome-linear"], n_bootstrap=40)
    few = ts.compare(study_of(pooled(4, 80), trial="site"), ["outcome-linear"], n_bootstrap=40)
    assert many.standings.design == "5 folds of whole trials"
    assert few.standings.design == "5-fold cross-fitting"


def test_identifiers_must_be_unique_only_within_a_trial():
    data = pooled()
    assert study_of(data, trial="site").subject == "id"
    with pytest.raises(ts.TreesurrError, match="repeats an earlier subject"):
        study_of(data.assign(id=data.id // 2), trial="site")


def test_a_trial_that_cannot_compare_the_arms_is_counted_and_told():
    data = pooled(4, 60)
    data = data.drop(data.query("site == 'T0' and arm == 0").index)
    data = data.drop(data.query("site == 'T1' and arm == 0").index[1:])
    study = study_of(data, trial="site")
    told = " ".join(study.cautions)
    assert "1 trial with only one arm (T0)" in told and "subjects in an arm (T1)" in told
    assert len(study.cohort) == 120 == len(data) - study.accounting[1].rows


@pytest.mark.parametrize("n_trials", [2, 5])
def test_a_trial_in_other_units_is_cautioned(n_trials):
    data = pooled(n_trials)
    data["s1"] *= np.where(data.site == "T1", 18, 1)
    (text,) = study_of(data, trial="site").cautions
    assert '"s1" seems to be in other units in trial T1 (' in text


def test_a_row_without_a_trial_is_refused():
    data = pooled()
    with pytest.raises(ts.TreesurrError, match="names no trial"):
        study_of(data.assign(site=data.site.mask(data.index == 3)), trial="site")


def test_the_interval_keeps_its_width_in_tiny_centres():
    data = pooled(n=400).assign(site=np.arange(800) // 4, arm=np.arange(800) % 2)
    cohort = study_of(data, trial="site", covariates=[], subject="").cohort
    values = cohort.surrogates[:, :1]
    held = HeldOut(cohort, True, values, values[:, 0], True, {}, "", False, None)
    effects = replicate(held, 2000, 0).effects[:, 0]
    fit = smf.ols("y ~ arm + C(site)", data).fit()
    assert effects[0] == pytest.approx(fit.params["arm"])
    assert effects[1:].std() == pytest.approx(fit.bse["arm"], rel=0.06)


def test_a_trial_that_ends_before_the_horizon_is_told():
    data = pooled(3)
    lifetime = np.random.default_rng(1).exponential(8, len(data))
    end = np.where(data.site == "T1", 2, 9)
    data = data.assign(y=np.minimum(lifetime, end), died=lifetime <= end)
    study = study_of(data, trial="site", survival={"event": "died", "landmark": 1, "horizon": 5})
    assert any("followed to the horizon in 1 trial (T1)" in text for text in study.cautions)


def test_a_trial_without_outcomes_gets_none_from_a_gate():
    data = pooled(3).assign(died=lambda table: table.index % 5 == 0)
    data.loc[data.died | (data.site == "T1"), "y"] = np.nan
    cohort = study_of(data, trial="site", composite={"died": 0}).cohort
    np.testing.assert_array_equal(cohort.has_outcome, data.site != "T1")


def test_a_surrogate_that_one_trial_never_measured_is_cautioned():
    data = pooled(3, 100)
    study = study_of(
        data.assign(s2=data.s2.mask(data.site == "T1")), trial="site", incomplete="impute"
    )
    assert any('"s2" is never measured in trial T1.' in text for text in study.cautions)
