import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import treesurr as ts
from tests.cautions import found
from tests.trials import QUICK, cluster_trial, public_file, stratified_trial, study_of, trial
from treesurr.evaluation.cross_fit import HeldOut, replicate
from treesurr.nuisance.fitted import nuisances_of
from treesurr.study.design import Groups, active_arms, assign_arms
from treesurr.study.roles import learn_covariates
from treesurr.tables.columns import as_numbers, find_column

# --------------------------------------------------------------------------------------------------
# Strata and clusters in a past study.
# --------------------------------------------------------------------------------------------------

BY_CLINIC = {"cluster": "clinic", "strata": "region"}


def compared(study, **options):
    return ts.compare(study, ["outcome-linear"], **options)


def test_arms_are_compared_within_strata_whose_ratios_differ():
    data = stratified_trial()
    study = study_of(data, strata="site", covariates=[])
    means = data.groupby(["site", "arm"]).y.mean().unstack()
    row = compared(study).table.iloc[0]
    assert row.outcome_effect == pytest.approx((means[1] - means[0])[data.site].mean())
    assert row.effect_low < 0 < row.effect_high and not study.cautions
    shares = data.groupby("site").arm.transform("mean")
    assert nuisances_of(study, None, 0).propensity.values == pytest.approx(shares)


def test_a_ratio_that_differs_by_a_covariate_points_to_strata():
    (told,) = study_of(stratified_trial(), covariates=["age", "site"]).cautions
    assert (told.code, told.facts["covariates"]) == ("design-imbalance", ["site"])
    assert '"strata"' in told


def test_clusters_are_not_taken_for_imbalance():
    data = cluster_trial(per_stratum=24, treated=12)
    assert found(study_of(data, covariates="beds").cautions, "design-imbalance")
    assert not study_of(data, covariates="beds", cluster="clinic").cautions


def test_the_interval_for_matched_pairs_is_the_paired_t_interval():
    data = cluster_trial(uneven=0)
    means = data.groupby(["region", "arm"]).y.mean().unstack()
    low, high = stats.ttest_rel(means[1], means[0]).confidence_interval()
    study = study_of(data, covariates=[], **BY_CLINIC)
    found = compared(study, n_bootstrap=20_000).standings.outcome_effect
    assert found.ci == pytest.approx((low, high), abs=0.03 * (high - low))


@pytest.mark.parametrize(
    ("data", "design", "whole"),
    [
        (cluster_trial(), {"cluster": "clinic"}, "clinic"),
        (cluster_trial(), BY_CLINIC, "region"),
        (cluster_trial(40, 10, 5), BY_CLINIC, "clinic"),
    ],
)
def test_folds_and_resamples_take_whole_clusters_or_pairs(data, design, whole):
    cohort, groups = study_of(data, **design).cohort, data[whole].to_numpy()
    for learn, held in (*cohort.folds(5, 0), *cohort.holdout(0.3, 0)):
        assert not {*groups[learn]} & {*groups[held]}
        by_arm = data.iloc[held].groupby("arm").clinic.nunique()
        assert abs(by_arm[0] - by_arm[1]) <= 1
    times = np.bincount(cohort.resample(np.random.default_rng(0)), minlength=len(data))
    assert (data.assign(times=times).groupby(whole).times.nunique() == 1).all() and times.max() > 1


def test_folds_and_resamples_keep_the_strata_balanced():
    data = stratified_trial()
    cohort = study_of(data, strata="site").cohort
    sizes = data.groupby(["site", "arm"]).size()
    drawn = data.iloc[cohort.resample(np.random.default_rng(0))]
    assert drawn.groupby(["site", "arm"]).size().equals(sizes)
    for _, held in cohort.folds(5, 0):
        assert (data.iloc[held].groupby(["site", "arm"]).size() - sizes / 5).abs().max() < 1


def test_a_stratum_with_one_arm_is_counted_and_left_out():
    data = stratified_trial().query("site != 2 or arm == 1")
    study = study_of(data, strata="site")
    assert found(study.cautions[:1], "design-stratum-one-arm", strata=["2"])
    assert len(study.cohort) == len(data) - study.accounting[1].rows == (data.site != 2).sum()


@pytest.mark.parametrize(
    ("change", "design", "message"),
    [
        ({"region": lambda d: d.sex}, BY_CLINIC, "lies in 2 strata"),
        ({"clinic": lambda d: d.clinic % 6}, {"cluster": "clinic"}, "Too few clusters"),
        ({"clinic": lambda d: d.clinic.mask(d.index == 3)}, BY_CLINIC, "names no cluster"),
        ({}, {"strata": "clinic"}, "No stratum has both arms"),
        ({}, {"strata": "s1"}, "two roles"),
        ({}, {"cluster": "arm"}, "two roles"),
    ],
)
def test_a_bad_design_is_refused(change, design, message):
    with pytest.raises(ts.TreesurrError, match=message):
        study_of(cluster_trial().assign(**change), **design)


def test_the_design_is_part_of_the_studys_identity():
    data = cluster_trial()
    designs = [{}, {"cluster": "clinic"}, {"cluster": "region"}, BY_CLINIC]
    assert len({study_of(data, **design).digest for design in designs}) == 4


def test_further_tables_need_not_have_the_design_columns():
    data, others = cluster_trial(effect=1), trial(seed=3)
    study = study_of(data.drop(columns="y"), outcome_data=others, **BY_CLINIC)
    assert compared(study).standings.clusters == 24
    judged = compared(study_of(data, **BY_CLINIC), validation=others).standings
    assert judged.clusters is None and judged.subjects == 400


def test_each_trials_error_allows_for_its_clusters():
    data = cluster_trial(240, 40, 20, uneven=0)
    study = study_of(data, trial="region", cluster="clinic")
    means = data.groupby(["region", "arm", "clinic"]).y.mean()
    expected = means.groupby(["region", "arm"]).sem().pow(2).groupby("region").sum() ** 0.5
    assert list(ts.meta_analyze(study, "s1").trials.outcome_std_error) == pytest.approx(expected)


def test_the_study_file_and_the_flags_declare_the_same_design(cli, tmp_path):
    cluster_trial(effect=1).to_csv("d.csv", index=False)
    (tmp_path / "s.toml").write_text(
        'data = "d.csv"\ntreatment = "arm"\noutcome = "y"\nsurrogates = ["s1", "s2"]\n'
        'randomized = true\nstrata = "region"\ncluster = "clinic"\n'
    )
    flags = "--treatment arm --outcome y --surrogates s1,s2 --randomized --strata region"
    by_file = cli("compare", "s.toml", "--methods", "outcome-linear", "--jobs", 1).stdout
    more = ["--cluster", "clinic", "--methods", "outcome-linear", "--jobs", 1]
    assert cli("compare", "d.csv", *flags.split(), *more).stdout == by_file
    assert "in 24 clusters" in by_file
    cli("fit", "s.toml", "-o", "e.json", "--method", "outcome-linear")
    assert "clustered by clinic" in cli("analyze", "e.json", "s.toml").stdout


# --------------------------------------------------------------------------------------------------
# Several trials in one study.
# --------------------------------------------------------------------------------------------------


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
    study = study_of(data, trial="site", covariates=[])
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
    assert found(study.cautions, "design-trial-left-out", one_arm=True, count=1, trials=["T0"])
    assert found(study.cautions, "design-trial-left-out", one_arm=False, count=1, trials=["T1"])
    assert len(study.cohort) == 120 == len(data) - study.accounting[1].rows


@pytest.mark.parametrize("n_trials", [2, 5])
def test_a_trial_in_other_units_is_cautioned(n_trials):
    data = pooled(n_trials)
    data["s1"] *= np.where(data.site == "T1", 18, 1)
    (told,) = study_of(data, trial="site").cautions
    assert (told.code, told.facts["column"]) == ("units-differ", "s1")
    assert [trial.split()[0] for trial in told.facts["trials"]] == ["T1"]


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
    assert found(study.cautions, "horizon-not-reached", count=1, trials=["T1"])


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
    assert found(study.cautions, "surrogate-unmeasured", column="s2", trials=["T1"])


# --------------------------------------------------------------------------------------------------
# Labels that look alike, and differ in their Unicode characters.
# --------------------------------------------------------------------------------------------------

COMPOSED, DECOMPOSED = "\u00c9lev\u00e9", "E\u0301leve\u0301"


@pytest.mark.parametrize("other", [DECOMPOSED, COMPOSED + "\u200b", "\u00c9\uff4cev\u00e9"])
def test_two_spellings_are_one_arm(other):
    column = pd.Series([COMPOSED, other, "Placebo"], name="arm")
    for name in (COMPOSED, other, None):
        assert list(assign_arms(column, name, "Placebo").treatment) == [1, 1, 0]
    assert len(active_arms(column, None, "Placebo")) == 1


def test_they_are_one_column_stratum_category_and_level():
    frame = pd.DataFrame({COMPOSED: [COMPOSED, DECOMPOSED, "Nul"]})
    column = find_column(frame, DECOMPOSED)
    assert len(Groups.read([frame], [COMPOSED]).labels) == 2
    assert len(learn_covariates([frame], [COMPOSED], {}, ())[0].categories) == 2
    assert list(as_numbers(column, "ordinal", ["Nul", DECOMPOSED])) == [1, 1, 0]


@pytest.mark.parametrize("label", [COMPOSED, DECOMPOSED])
def test_levels_are_sorted_as_they_are_spelt(label):
    frame = pd.DataFrame({"site": [label, "Nul"]})
    assert Groups.read([frame], ["site"]).labels == sorted(frame.site)
    categories = learn_covariates([frame], ["site"], {}, ())[0].categories
    assert categories.index("nul") == sorted(frame.site).index("Nul")
