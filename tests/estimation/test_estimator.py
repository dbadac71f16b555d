import numpy as np
import pytest
import statsmodels.api as sm

from treesurr.estimation.estimator import Estimate, LeastSquares, NotEstimable, added


def drawn(n=200, p=4):
    rng = np.random.default_rng(0)
    design = sm.add_constant(rng.normal(size=(n, p)))
    return design, design[:, 1] * (1 + rng.normal(size=n)), rng.uniform(0.2, 3, n)


def test_a_weighted_fit_matches_statsmodels_with_or_without_a_repeated_column():
    design, target, weights = drawn()
    root, wanted = np.sqrt(weights), np.array([0, 1, -2, 0, 0.5])
    expected = sm.OLS(root * target, root[:, None] * design).fit(cov_type="HC2").t_test(wanted)
    for columns in ([0, 1, 2, 3, 4], [0, 1, 2, 3, 4, 1]):
        fit, combination = LeastSquares(design[:, columns], weights), wanted[columns]
        found = fit.estimate(combination, target)
        assert (found.effect, found.std_error) == pytest.approx((*expected.effect, *expected.sd[0]))
        assert combination @ fit.coefficients(target) == pytest.approx(found.effect)
        assert fit.subject_weights(combination) @ target == pytest.approx(found.effect)
    assert fit.determines(combination) and not fit.determines(np.eye(6)[1])


def test_a_subject_who_is_fitted_exactly_still_has_noise():
    design, target, _ = drawn()
    design = np.column_stack([design, np.arange(200) == 0])
    found = LeastSquares(design, np.ones(200)).estimate(design[0], target)
    assert found.std_error**2 == pytest.approx(sm.OLS(target, design).fit().scale)


@pytest.mark.parametrize("cluster", [None, np.arange(60) // 4, np.arange(60) % 7])
def test_the_variance_is_unbiased_under_independent_errors_with_any_balance(cluster):
    """The estimate of variance is a quadratic form, so its mean is its sum over a basis."""
    design, _, balance = drawn(60, 2)
    stratum, weights = np.arange(60) // 12, balance[::-1]
    fit = LeastSquares(design[:, 1:], weights, balance=balance, stratum=stratum, cluster=cluster)
    found = [fit.estimate(np.array([1, 0]), errors) for errors in np.diag(weights**-0.5)]
    assert sum(each.std_error**2 for each in found) == pytest.approx(
        sum(each.effect**2 for each in found)
    )


def test_two_clusters_leave_no_error_for_their_difference():
    cluster = np.arange(20) // 10
    fit = LeastSquares(sm.add_constant(cluster * 1.0), np.ones(20), cluster=cluster)
    with pytest.raises(NotEstimable, match="2 clusters are too few"):
        fit.estimate(np.array([0, 1]), np.arange(20.0) ** 2)


def test_independent_estimates_add_with_satterthwaites_degrees_of_freedom():
    total = added(Estimate(1, 3, 5), Estimate(2, 4, 10))
    assert total == Estimate(3, 5, pytest.approx(25**2 / (9**2 / 5 + 16**2 / 10)))
