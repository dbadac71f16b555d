"""Strata and clusters in a past study."""

import numpy as np
import pytest
from scipy import stats

import treesurr as ts
from tests.trials import cluster_trial, stratified_trial, study_of, trial
from treesurr.nuisance.fitted import nuisances_of

BY_CLINIC = {"cluster": "clinic", "strata": "region"}


def compared(study, **options):
    return ts.compare(study, ["outcome-linear"], **options)


def test_arms_are_compared_within_strata_whose_ratios_differ():
    data = stratified_trial()
    study, means = study_of(data, strata="site"), data.groupby(["site", "arm"]).y.mean().unstack()
    row = compared(study).table.iloc[0]
    assert row.outcome_effect == pytest.approx((means[1] - means[0])[data.site].mean())
    assert row.effect_low < 0 < row.effect_high and not study.cautions
    shares = data.groupby("site").arm.transform("mean")
    assert nuisances_of(study, None, 0).propensity.values == pytest.approx(shares)


def test_a_ratio_that_differs_by_a_covariate_points_to_strata():
    (told,) = study_of(stratified_trial(), covariates=["age", "site"]).cautions
    assert told.code == "design-imbalance" and '"strata"' in told


def test_clusters_are_not_taken_for_imbalance():
    data = cluster_trial(per_stratum=24, treated=12)
    assert study_of(data, covariates="beds").cautions
    assert not study_of(data, covariates="beds", cluster="clinic").cautions


def test_the_interval_for_matched_pairs_is_the_paired_t_interval():
    data = cluster_trial(uneven=0)
    means = data.groupby(["region", "arm"]).y.mean().unstack()
    low, high = stats.ttest_rel(means[1], means[0]).confidence_interval()
    found = compared(study_of(data, **BY_CLINIC), n_bootstrap=20_000).standings.outcome_effect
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
    assert study.cautions[0].facts["strata"] == ["2"]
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
