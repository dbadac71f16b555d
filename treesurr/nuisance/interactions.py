"""Products of two columns in the outcome model: which to include, and the regression on them."""

from typing import Self

import numpy as np
from scipy.special import expit, logit
from sklearn.base import BaseEstimator, RegressorMixin

from treesurr.arrays import Floats
from treesurr.estimation.estimator import LeastSquares, NotEstimable
from treesurr.nuisance.basis import Basis, with_spread_df
from treesurr.nuisance.regressors import Limits, Linear, Ridge, is_binary
from treesurr.study.cohort import Cohort

Pairs = tuple[tuple[int, int], ...]

# The chance of admitting any product where there is none is at most about this.
LEVEL = 0.1
MOST_PRODUCTS, TESTED_AT_A_STEP, FEWEST_RESIDUALS, MOST_SUBJECTS = 20, 3, 20, 10_000
# A column that is stretched by this factor bears a penalty smaller by its square.
STRETCH = 300.0
NEWTON_STEPS, LEAST_VARIANCE = 8, 0.02


class WithProducts(RegressorMixin, BaseEstimator):
    """As `Linear`, with the products of some `pairs` of columns. A square is a column with itself.

    The products and their factors are hardly penalized: a penalty that suits many idle columns
    would shrink away much of the effect that passes through these few.
    """

    def __init__(self, pairs: Pairs, limits: Limits = None) -> None:
        self.pairs = pairs
        self.limits = limits

    def fit(self, X: Floats, y: Floats) -> Self:
        self.basis_, self.range_ = _basis(X, self.pairs), (X.min(axis=0), X.max(axis=0))
        self.stretch_ = np.full(X.shape[1] + len(self.pairs), STRETCH)
        self.stretch_[np.setdiff1d(np.arange(X.shape[1]), self.pairs)] = 1
        design, self.span_ = self._design(X), _span(y, self.limits)
        if self.span_ is None:
            self.ridge_ = Ridge.fit(design, y)
            return self
        # Iteratively reweighted least squares, with the penalty chosen anew at each step (Gu 1992).
        shares = (y - self.span_[0]) / np.ptp(self.span_)
        odds = np.full(len(y), logit(shares.mean()))
        for _ in range(NEWTON_STEPS):
            steps, weights = _linearized(shares, expit(odds))
            self.ridge_ = Ridge.fit(design, odds + steps, weights)
            odds = self.ridge_.predict(design)
        return self

    def predict(self, X: Floats) -> Floats:
        sums = self.ridge_.predict(self._design(X))
        return self.span_[0] + np.ptp(self.span_) * expit(sums) if self.span_ else sums

    def _design(self, X: Floats) -> Floats:
        """A product is not to be trusted beyond the data, so values are held within their range."""
        return self.basis_.expand(X.clip(*self.range_)) * self.stretch_


def _basis(X: Floats, pairs: Pairs) -> Basis:
    return Basis(X.mean(axis=0), np.where(np.ptp(X, axis=0) > 0, X.std(axis=0), np.inf), pairs, ())


def _span(y: Floats, limits: Limits) -> Limits:
    """The range of a logistic curve for this target, as in `Linear`; None for a straight line."""
    if is_binary(y):
        return (0, 1)
    return limits if limits and limits[0] < y.mean() < limits[1] else None


def _linearized(shares: Floats, means: Floats) -> tuple[Floats, Floats]:
    """The working residuals and weights of a logistic regression."""
    variances = np.maximum(means * (1 - means), LEAST_VARIANCE)
    return (shares - means) / variances, variances


def chosen_products(cohort: Cohort, limits: Limits) -> Pairs:
    """The pairs of predictors whose products the outcome depends on, by forward selection.

    A product enters if its robust t-test is significant after Bonferroni's correction for all the
    products. Squares compete, lest the product of two correlated columns stand in for a curve, but
    are kept only beside a true product.
    """
    rows = np.unique(cohort.person, return_index=True)[1]  # a resample's copies are no evidence
    cohort = cohort.take(rows[:: max(-(-len(rows) // MOST_SUBJECTS), 1)])
    pairs: Pairs = ()
    while len(pairs) < MOST_PRODUCTS and (pair := _next_product(cohort, limits, pairs)):
        pairs += (pair,)
    return tuple(sorted(pairs)) if any(i != j for i, j in pairs) else ()


def _next_product(cohort: Cohort, limits: Limits, pairs: Pairs) -> tuple[int, int] | None:
    """The most promising product that is significant beside the lines and these `pairs`, if any."""
    X, y = cohort.predictors, cohort.outcome
    if len(y) - X.shape[1] - len(pairs) < FEWEST_RESIDUALS or not np.ptp(y):
        return None
    target: Floats = y - y.mean()
    weights: Floats = np.ones(len(y))
    if span := _span(y, limits):
        means = (WithProducts(pairs, limits) if pairs else Linear(limits)).fit(X, y).predict(X)
        target, weights = _linearized(*((each - span[0]) / np.ptp(span) for each in (y, means)))
    basis = _basis(X, pairs)
    design = np.column_stack([np.ones(len(y)), basis.expand(X)])
    residuals = target - design @ LeastSquares(design, weights).coefficients(target)
    if np.abs(residuals).max() <= 1e-8 * np.abs(target).max():
        return None
    # Two matrix products give every pair's score statistic, so that few need a regression.
    z = design[:, 1 : 1 + X.shape[1]]
    scores, sizes = z.T * (weights * residuals) @ z, (z**2).T * weights @ z**2
    first, second = np.triu_indices(X.shape[1])
    promise = (scores**2 / sizes.clip(1e-12))[first, second]
    for k in np.argsort(-promise, kind="stable")[:TESTED_AT_A_STEP]:
        wider = np.column_stack([design, z[:, first[k]] * z[:, second[k]]])
        fit = LeastSquares(wider, weights, cluster=cohort.clusters)
        if fit.determines(last := np.eye(wider.shape[1])[-1]):
            try:
                if with_spread_df(fit, last, residuals).p_value < LEVEL / len(promise):
                    return int(first[k]), int(second[k])
            except NotEstimable:
                continue
    return None
