import numpy as np
import pytest
import statsmodels.api as sm

from treesurr.nuisance.series import LeastSquares, Terms, TooFewSubjects


def drawn(n=200, p=4):
    rng = np.random.default_rng(0)
    design = sm.add_constant(rng.normal(size=(n, p)))
    return design, design[:, 1] * (1 + rng.normal(size=n)), rng.uniform(0.2, 3, n)


def test_a_weighted_fit_matches_statsmodels_with_or_without_a_repeated_column():
    design, target, weights = drawn()
    root, wanted = np.sqrt(weights), np.array([0, 1, -2, 0, 0.5])
    expected = sm.OLS(root * target, root[:, None] * design).fit(cov_type="HC2").t_test(wanted)
    for columns in ([0, 1, 2, 3, 4], [0, 1, 2, 3, 4, 1]):
        fit, combination = LeastSquares(design[:, columns], target, weights), wanted[columns]
        assert combination @ fit.coefficients == pytest.approx(expected.effect.item())
        assert fit.subject_weights(combination) @ target == pytest.approx(expected.effect.item())
        assert fit.variance(combination).value == pytest.approx(expected.sd.item() ** 2)
    assert fit.determines(combination) and not fit.determines(np.eye(6)[1])


def test_a_subject_who_is_fitted_exactly_still_has_noise():
    design, target, _ = drawn()
    design = np.column_stack([design, np.arange(200) == 0])
    variance = LeastSquares(design, target, np.ones(200)).variance(design[0])
    assert (variance.value, variance.df) == pytest.approx((sm.OLS(target, design).fit().scale, 1))


def test_a_fit_without_residuals_is_refused():
    with pytest.raises(TooFewSubjects, match="20 subjects"):
        LeastSquares(*drawn(20, 30))


def test_the_terms_grow_with_the_subjects_and_curve_the_surrogates_first():
    values = np.random.default_rng(0).normal(size=(900, 12))
    few, some, many = (Terms.choose(values[:n], 9, np.ones(n)) for n in (40, 51, 900))
    assert few.straight and few(values).shape[1] == 13
    assert not some.straight and some.basis.products == ((9, 9), (10, 10), (11, 11))
    assert many(values).shape[1] == 1 + 12 + 78 + 36


def test_a_large_study_gets_knots_in_the_tails():
    values = np.arange(4001.0)[:, None]
    basis = Terms.choose(values, 0, np.ones(4001)).basis
    knots = sorted(basis.centre[0] + basis.spread[0] * knot for _, knot in basis.hinges)
    assert knots == pytest.approx([200, 1000, 2000, 3000, 3800])
