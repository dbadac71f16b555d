"""The families of models for a conditional mean, and the paper's own settings."""

import warnings
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import sklearn
from scipy.optimize import minimize
from scipy.special import expit
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from sklearn.linear_model import LogisticRegression
from sklearn.multioutput import MultiOutputRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from treesurr.arrays import Floats
from treesurr.nuisance.boosting import BoostedTrees
from treesurr.nuisance.forest import Forest
from treesurr.nuisance.ridge import Ridge

_VERSION = tuple(map(int, sklearn.__version__.split(".")[:2]))
# Our quicker models give what scikit-learn 1.9 gives. Earlier versions bin and resample otherwise,
# and an endpoint that was locked with one must still verify, so there its own models serve.
_BEFORE_1_9 = _VERSION < (1, 9)

Limits = tuple[float, float] | None


class Linear(RegressorMixin, BaseEstimator):
    """Ridge regression on standardized columns, or logistic regression for a 0/1 target.

    The penalty is chosen by leave-one-out error. With `limits`, the mean is a logistic curve
    between them, even if the target strays outside, as a pseudo-outcome does.
    """

    def __init__(self, limits: Limits = None) -> None:
        self.limits = limits

    def fit(self, X: Floats, y: Floats) -> Self:
        self.centre_, self.spread_ = X.mean(axis=0), np.where(np.ptp(X, axis=0), X.std(axis=0), 1)
        standard = (X - self.centre_) / self.spread_
        ridge = Ridge.fit(standard, y)
        self.model_: Any = ridge
        if y.ndim == 1 and is_binary(y):
            # Near its optimum the logistic loss is the squared loss times p(1 − p), so the
            # ridge penalty carries over and no second search is needed.
            strength = float(ridge.penalty) * y.var()
            self.model_ = logistic(strength, max_iter=1000).fit(standard, y)
        elif self.limits and self.limits[0] < y.mean() < self.limits[1]:
            self.model_ = _Logistic.fit(standard, y, self.limits, float(ridge.penalty))
        return self

    def predict(self, X: Floats) -> Floats:
        return predict_mean(self.model_, (X - self.centre_) / self.spread_)


@dataclass(frozen=True, eq=False)
class _Logistic:
    """A logistic curve between two limits. scikit-learn's takes no target but 0 and 1."""

    limits: tuple[float, float]
    coefficients: Floats

    @classmethod
    def fit(cls, X: Floats, y: Floats, limits: tuple[float, float], alpha: float) -> Self:
        share = (y - limits[0]) / (limits[1] - limits[0])
        design = np.column_stack([np.ones(len(X)), X])
        # A target outside the limits pays for an ever steeper curve, so the penalty has a floor.
        strength = max(alpha * share.mean() * (1 - share.mean()), 1.0)
        ridge = np.append(0, np.full(X.shape[1], strength))

        def loss(slopes: Floats) -> tuple[float, Floats]:
            odds = design @ slopes
            value = np.logaddexp(0, odds).sum() - share @ odds + ridge @ slopes**2 / 2
            return value / len(X), ((expit(odds) - share) @ design + ridge * slopes) / len(X)

        start = np.zeros(len(ridge))
        return cls(limits, minimize(loss, start, jac=True, method="L-BFGS-B", tol=1e-12).x)

    def predict(self, X: Floats) -> Floats:
        low, high = self.limits
        return low + (high - low) * expit(self.coefficients[0] + X @ self.coefficients[1:])


class Boosting(RegressorMixin, BaseEstimator):
    """Shallow boosted trees with early stopping, whose leaves shrink with the data."""

    def __init__(self, random_state: int | None = None) -> None:
        self.random_state = random_state

    def fit(self, X: Floats, y: Floats) -> Self:
        # Early stopping has an absolute tolerance, so the target's units must not matter.
        self.centre_, self.scale_ = y.mean(), y.std() or 1.0
        self.model_ = _boosted_trees(
            max_depth=4,
            max_iter=250,
            learning_rate=0.12,
            min_samples_leaf=int(np.clip(len(y) // 25, 5, 20)),
            validation_fraction=0.15,
            n_iter_no_change=8,
            tol=1e-4,
            random_state=self.random_state,
        ).fit(X, (y - self.centre_) / self.scale_)
        return self

    def predict(self, X: Floats) -> Floats:
        return self.centre_ + self.scale_ * self.model_.predict(X)


def logistic(penalty: float, **settings: Any) -> LogisticRegression:
    """Logistic regression with this ridge penalty, which scikit-learn 1.10 has renamed."""
    strength = {"C": 1 / penalty} if _VERSION < (1, 10) else {"alpha": penalty}
    return LogisticRegression(**strength, **settings)


def _boosted_trees(**settings: Any) -> Any:
    if _BEFORE_1_9:
        return HistGradientBoostingRegressor(**settings, early_stopping=True)
    return BoostedTrees(**settings)


class Stacked(RegressorMixin, BaseEstimator):
    """A linear model, plus a flexible one fitted to what that leaves unexplained."""

    def __init__(self, flexible: Any, limits: Limits = None) -> None:
        self.flexible = flexible
        self.limits = limits

    def fit(self, X: Floats, y: Floats) -> Self:
        self.linear_ = Linear(self.limits).fit(X, y)
        self.flexible_ = clone(self.flexible).fit(X, y - self.linear_.predict(X))
        return self

    def predict(self, X: Floats) -> Floats:
        return self.linear_.predict(X) + self.flexible_.predict(X)


def families(limits: Limits = None) -> dict[str, Any]:
    """The default candidates, simplest first."""
    return {
        "linear": Linear(limits),
        "boosting": Boosting(),
        "linear+boosting": Stacked(Boosting(), limits),
    }


def small_forest() -> Any:
    """The flexible part of the sampler's mean."""
    forest = RandomForestRegressor if _BEFORE_1_9 else Forest
    return forest(n_estimators=40, min_samples_leaf=20, max_features=0.5, max_samples=0.5)


def paper_boosting() -> Any:
    """The paper's outcome model."""
    return _boosted_trees(
        max_depth=6,
        min_samples_leaf=50,
        learning_rate=0.05,
        max_iter=400,
        validation_fraction=0.1,
        n_iter_no_change=20,
    )


def paper_logistic() -> Any:
    """The paper's propensity and surrogate score."""
    return make_pipeline(StandardScaler(), logistic(1.0, max_iter=1000))


def is_binary(values: Floats) -> bool:
    """Whether the values are 0 and 1, with both present."""
    return bool(np.isin(values, (0, 1)).all() and np.ptp(values) == 1)


def fit_mean(template: Any, X: Floats, y: Floats, seed: int) -> Any:
    """A seeded and fitted copy of `template`; the mean if there is nothing to learn from."""
    if X.shape[1] == 0 or len(y) < 4 or not np.ptp(y, axis=0).any():
        return DummyRegressor().fit(X, y)
    if y.shape[1:] == (1,) and not isinstance(template, MultiOutputRegressor):
        y = y[:, 0]
    model = clone(template)
    unseeded = [
        k for k, v in model.get_params().items() if k.endswith("random_state") and v is None
    ]
    with warnings.catch_warnings():
        # A forest on a handful of subjects complains of its half-samples, and then loses anyway.
        warnings.filterwarnings("ignore", message=".*max_samples")
        return model.set_params(**dict.fromkeys(unseeded, seed)).fit(X, y)


def predict_mean(model: Any, X: Floats) -> Floats:
    """The conditional mean from a regressor, or the probability of 1 from a classifier."""
    if hasattr(model, "predict_proba"):
        return model.predict_proba(X)[:, 1]
    return np.asarray(model.predict(X), dtype=float)
