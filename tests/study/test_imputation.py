import pickle

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

import treesurr as ts
from tests.trials import QUICK, study_of, trial
from treesurr.evaluation.cross_fit import score_held_out
from treesurr.study.imputation import TooFewObserved, completed


def measurements(n, seed=0):
    """A number, an ordinal and a yes/no column that follow one baseline column."""
    rng = np.random.default_rng(seed)
    given = rng.normal(size=(n, 1))
    number = given[:, 0] + rng.normal(size=n)
    ordinal = np.digitize(number + rng.normal(size=n), [-1, 0, 2])
    return np.column_stack([number, ordinal, number + rng.normal(size=n) > 1]), given


def with_gaps(values, share, seed=1):
    return np.where(np.random.default_rng(seed).random(values.shape) < share, np.nan, values)


@pytest.mark.parametrize("width", [0, 1, 300])
def test_observed_values_stay_and_draws_are_among_them(width):
    values, given = measurements(100)
    noise = np.random.default_rng(2).normal(size=(100, width))
    given = np.hstack([given, given, np.ones((100, 1)), noise]) if width else noise
    gappy = with_gaps(values, 0.3)
    before = gappy.copy()
    filled = completed(gappy, given, np.random.default_rng(0))
    seen = ~np.isnan(before)
    np.testing.assert_array_equal(gappy, before)
    np.testing.assert_array_equal(filled[seen], values[seen])
    assert all(set(filled[:, j]) == set(values[seen[:, j], j]) for j in range(3))


def test_a_seed_gives_one_table_on_any_number_of_threads():
    values, given = measurements(3000)
    gappy = with_gaps(values, 0.2)
    with threadpool_limits(1):
        alone = completed(gappy, given, np.random.default_rng(0))
    np.testing.assert_array_equal(alone, completed(gappy, given, np.random.default_rng(0)))
    assert (alone != completed(gappy, given, np.random.default_rng(1))).any()


def test_means_and_correlations_are_restored_when_gaps_depend_on_baseline():
    values, given = measurements(20_000)
    gappy = with_gaps(values, 0.6 / (1 + np.exp(-2 * given)))
    filled = completed(gappy, given, np.random.default_rng(0))
    assert (values.mean(axis=0) - np.nanmean(gappy, axis=0) > 0.05).all()
    np.testing.assert_allclose(filled.mean(axis=0), values.mean(axis=0), atol=0.02)
    np.testing.assert_allclose(np.cov(filled.T), np.cov(values.T), atol=0.04)


@pytest.mark.parametrize("column", [0, 2])
def test_imputations_vary_as_the_posterior_of_the_missing_values_mean_does(column):
    values = measurements(400)[0][:, [column]]
    values[200:] = np.nan
    rng = np.random.default_rng(0)
    means = [completed(values, np.empty((400, 0)), rng)[200:].mean() for _ in range(1000)]
    # Half of this is the doubt about the parameters, which an improper imputation lacks.
    assert np.var(means) == pytest.approx(2 * values[:200].var() / 200, rel=0.15)


def test_donors_alone_give_the_model():
    rng = np.random.default_rng(0)
    given, donors = rng.normal(size=(4000, 1)), np.arange(4000) < 2000
    values = np.where(donors[:, None], given, 5 - given) + rng.normal(size=(4000, 1)) / 4
    values[3000:] = np.nan
    filled = completed(values, given, rng, donors=donors)
    assert np.polyfit(given[3000:, 0], filled[3000:, 0], 1) == pytest.approx([1, 0], abs=0.04)


def test_too_few_observed_values_are_refused_with_their_column():
    values, given = measurements(50)
    values[4:, 1] = np.nan
    with pytest.raises(TooFewObserved, match="Column 2 has 4 observed values") as refusal:
        completed(values, given, np.random.default_rng(0))
    assert pickle.loads(pickle.dumps(refusal.value)).column == 1


def test_many_strata_do_not_flatten_the_slope_on_a_baseline_measurement():
    rng = np.random.default_rng(0)
    baseline = rng.normal(size=(400, 1))
    values = np.where(
        np.arange(400)[:, None] < 200, baseline + rng.normal(size=(400, 1)) / 4, np.nan
    )
    filled = completed(values, np.hstack([baseline, np.eye(100)[np.arange(400) % 100]]), rng)
    assert np.polyfit(baseline[200:, 0], filled[200:, 0], 1)[0] == pytest.approx(1, abs=0.1)


def trial_with_gaps(n, seed, share=0.3):
    data, rng = trial(n, seed), np.random.default_rng([seed, 1])
    return data.assign(**{name: data[name].mask(rng.random(n) < share) for name in ("s1", "s2")})


def test_a_subject_with_some_surrogates_is_kept_and_no_value_is_changed():
    data = trial_with_gaps(600, 0)
    study, kept = study_of(data, incomplete="impute"), data.dropna(subset=["s1", "s2"], how="all")
    measured, values = kept[["s1", "s2"]].to_numpy(), study.cohort.surrogates
    assert np.array_equal(study.cohort.imputed, np.isnan(measured))
    assert np.array_equal(values[~np.isnan(measured)], measured[~np.isnan(measured)])
    assert np.isin(values[:, 0], data.s1).all()
    rows = {line.step: line.rows for line in study.accounting}
    assert rows["Left out: every surrogate is missing"] == len(data) - len(kept)
    assert rows["Kept with some surrogates imputed"] == kept.isna().any(axis=1).sum()


def test_with_nothing_missing_the_endpoint_is_the_same():
    plain, imputing = (
        ts.AdjustedTree(**QUICK).fit(study_of(incomplete=option)).endpoint_
        for option in ("exclude", "impute")
    )
    assert plain.fingerprint == imputing.fingerprint


def test_imputing_does_not_weaken_the_tie_to_the_outcome():
    study = study_of(trial_with_gaps(8000, 0), incomplete="impute")
    terms = ts.SamplingLinear(**QUICK).fit(study).endpoint_.rule.terms
    assert terms[0].coefficient == pytest.approx(2, abs=0.08)


def test_no_outcome_reaches_a_held_out_subjects_surrogates_or_another_folds():
    data = trial_with_gaps(400, 0)
    study = study_of(data, incomplete="impute")
    other = study_of(data.assign(y=data.y.mask(data.index >= 300, -data.y)), incomplete="impute")
    assert not np.array_equal(study.cohort.surrogates, other.cohort.surrogates)
    assert np.array_equal(study.blinded().surrogates, other.blinded().surrogates)
    first, second = (each.subset(np.arange(200)).cohort.surrogates for each in (study, other))
    assert np.array_equal(first, second)


def test_pure_noise_that_is_half_missing_gains_nothing_by_imputation():
    correlations = []
    for seed in range(12):
        rng = np.random.default_rng([seed, 1])
        noise = np.where(rng.random(200) < 0.5, np.nan, rng.normal(size=200))
        data = trial(200, seed).assign(s1=noise, s2=1.0, y=rng.normal(size=200))
        study, learners = study_of(data, incomplete="impute"), {"line": ts.OutcomeLinear()}
        design = {"n_folds": 2, "holdout": None, "trial": None, "seed": 0, "n_jobs": None}
        held = score_held_out(study, learners, **design)
        correlations.append(np.corrcoef(held.scores[:, 0], held.cohort.outcome)[0, 1])
    assert np.mean(correlations) < 2 / np.sqrt(12 * 200)


def test_weights_allow_for_outcomes_that_are_missing_where_the_surrogates_are_low():
    whole = trial(6000, 0)
    lost = (whole.arm == 1) & (np.random.default_rng(1).logistic(size=6000) > whole.s1)
    effects = {
        option: ts.compare(
            study_of(whole.assign(y=whole.y.mask(lost)), incomplete=option),
            ["outcome-linear"],
            n_folds=2,
            n_bootstrap=40,
        ).table.outcome_effect.iloc[0]
        for option in ("exclude", "impute")
    }
    truth = whole.groupby("arm").y.mean().diff()[1]
    assert abs(effects["impute"] - truth) < 0.15 < 0.5 < effects["exclude"] - truth


def test_a_surrogate_that_one_arm_lacks_is_refused():
    data = trial()
    with pytest.raises(ts.TreesurrError, match='"s2" is known for 0 subjects of arm "Control"'):
        study_of(data.assign(s2=data.s2.mask(data.arm == 0)), incomplete="impute")
