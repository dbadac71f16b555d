import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

from tests.trials import study_of, trial
from treesurr.study.data_checks import balance_test


def pooled():
    """Two trials, allocated 1:1 and 3:1."""
    data = trial().assign(source=np.repeat(["A", "B"], 200))
    return data.assign(arm=np.r_[np.arange(200) % 2, np.arange(200) % 4 > 0])


def test_unequal_allocation_in_pooled_trials_is_named():
    (told,) = study_of(pooled(), covariates=["age", "source"]).cautions
    assert "said to be randomized" in told and "above all source." in told
    assert not study_of(pooled(), covariates=["age", "source"], randomized=False).cautions
    assert not study_of(pooled(), covariates=[]).cautions


@pytest.mark.parametrize("data", [pooled(), trial().assign(source=lambda data: data.s1 > 0.5)])
def test_the_p_value_joins_the_f_test_and_spearmans(data):
    cohort = study_of(data, covariates=["age", "sex", "source"]).cohort
    singles = [stats.spearmanr(column, cohort.treatment).pvalue for column in cohort.covariates.T]
    ranks = stats.rankdata(cohort.covariates, axis=0)[:, [0, 1, 3]]
    together = sm.OLS(cohort.treatment, sm.add_constant(ranks)).fit().f_pvalue
    p_value, by_column = balance_test(cohort)
    np.testing.assert_allclose(by_column, singles, rtol=1e-6)
    np.testing.assert_allclose(p_value, 2 * min(together, len(singles) * min(singles)), rtol=1e-6)


def test_a_covariate_that_is_the_arm_or_a_constant_is_handled():
    data = trial().assign(dose=lambda data: 10 * data.arm, one=1)
    assert "above all dose." in study_of(data, covariates=["one", "dose", "age"]).cautions[0]
    assert not study_of(data, covariates=["one"]).cautions
