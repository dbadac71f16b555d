import numpy as np
import pytest

import treesurr as ts
from tests.learners.test_adjusted import QUICK
from tests.trials import study_of, trial
from treesurr.evaluation.cross_fit import score_held_out


def with_gaps(n, seed, share=0.3):
    data, rng = trial(n, seed), np.random.default_rng([seed, 1])
    return data.assign(**{name: data[name].mask(rng.random(n) < share) for name in ("s1", "s2")})


def test_a_subject_with_some_surrogates_is_kept_and_no_value_is_changed():
    data = with_gaps(600, 0)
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
    study = study_of(with_gaps(8000, 0), incomplete="impute")
    terms = ts.SamplingLinear(**QUICK).fit(study).endpoint_.rule.terms
    assert terms[0].coefficient == pytest.approx(2, abs=0.08)


def test_no_outcome_reaches_a_held_out_subjects_surrogates_or_another_folds():
    data = with_gaps(400, 0)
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
