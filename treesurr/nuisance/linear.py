"""The linear family of models for a conditional mean: a ridge line, or a logistic curve."""

from typing import Any, Self

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit
from sklearn.base import BaseEstimator, RegressorMixin

from treesurr.arrays import Floats
from treesurr.nuisance.ridge import Ridge

Limits = tuple[float, float] | None

# scikit-learn's `LogisticRegression` stops here, a little short of the optimum, and released
# endpoints depend on where.
_AS_IN_SCIKIT_LEARN = {"maxiter": 1000, "maxls": 50, "gtol": 1e-4, "ftol": 64 * np.finfo(float).eps}
_TO_THE_END = {"gtol": 1e-12, "ftol": 1e-12}


class Linear(RegressorMixin, BaseEstimator):
    """Ridge regression on standardized columns, or logistic regression for a 0/1 target.

    The penalty is chosen by leave-one-out error. With `limits`, the mean is a logistic curve
    between them, even if the target strays outside, as a pseudo-outcome does.
    """

    def __init__(self, limits: Limits = None) -> None:
        self.limits = limits

    def fit(self, X: Floats, y: Floats) -> Self:
        columns = X.T.astype(float, order="C")  # NumPy is slow along a short last axis
        self.centre_, varies = columns.mean(axis=1), np.ptp(columns, axis=1) > 0
        columns -= self.centre_[:, None]
        spread = np.where(varies, np.sqrt(np.einsum("ji,ji->j", columns, columns) / len(X)), 1)
        columns /= spread[:, None]
        ridge = Ridge.fit(columns.T, y)
        slopes, self.intercept_ = ridge.slopes, ridge.intercept
        self.span_: Limits = None
        if y.ndim == 1 and is_binary(y):
            # Near its optimum the logistic loss is the squared loss times p(1 − p), so the
            # ridge penalty carries over and no second search is needed.
            self.span_, strength = (0, 1), float(ridge.penalty) * y.var()
            slopes, self.intercept_ = _logistic(columns, y, strength, _AS_IN_SCIKIT_LEARN)
        elif self.limits and self.limits[0] < y.mean() < self.limits[1]:
            self.span_, share = self.limits, (y - self.limits[0]) / np.ptp(self.limits)
            # A target outside the limits pays for an ever steeper curve, so there is a floor.
            strength = max(float(ridge.penalty) * share.mean() * (1 - share.mean()), 1.0)
            slopes, self.intercept_ = _logistic(columns, share, strength, _TO_THE_END)
        self.slopes_ = (slopes.T / spread).T
        return self

    def predict(self, X: Floats) -> Floats:
        return self._mean((X - self.centre_) @ self.slopes_)

    def predict_draws(self, X: Floats, draws: Floats) -> Floats:
        """As `mean_at_draws`."""
        k = X.shape[1]
        drawn = np.tensordot(self.slopes_[k:], draws - self.centre_[k:, None, None], 1)
        return self._mean(drawn + ((X - self.centre_[:k]) @ self.slopes_[:k])[:, None])

    def _mean(self, sums: Floats) -> Floats:
        sums += self.intercept_
        return self.span_[0] + (self.span_[1] - self.span_[0]) * expit(sums) if self.span_ else sums


def _logistic(
    columns: Floats, shares: Floats, penalty: float, stopping: dict[str, Any]
) -> tuple[Floats, Floats]:
    """The slopes and intercept of a ridge logistic regression, whose target need not be 0 or 1."""

    def loss(coefficients: Floats) -> tuple[float, Floats]:
        slopes = coefficients[:-1]
        odds = slopes @ columns + coefficients[-1]
        softplus = np.maximum(odds, 0) + np.log1p(np.exp(-np.abs(odds)))
        misses = np.exp(odds - softplus) - shares
        value = softplus.sum() - shares @ odds + penalty * (slopes @ slopes) / 2
        gradient = np.append(columns @ misses + penalty * slopes, misses.sum())
        return value / len(odds), gradient / len(odds)

    start = np.zeros(len(columns) + 1)
    found = minimize(loss, start, jac=True, method="L-BFGS-B", options=stopping).x
    return found[:-1], found[-1]


def is_binary(values: Floats) -> bool:
    """Whether the values are 0 and 1, with both present."""
    ones = np.count_nonzero(values == 1)
    return bool(0 < ones < values.size and ones == np.count_nonzero(values))
