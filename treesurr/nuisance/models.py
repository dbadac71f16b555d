"""The families of models for a conditional mean, and the paper's own settings."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from copy import copy
from typing import Any, Self

import numpy as np
import sklearn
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
from treesurr.nuisance.linear import Limits, Linear

_VERSION = tuple(map(int, sklearn.__version__.split(".")[:2]))
_borrowing: ContextVar[bool] = ContextVar("borrowing", default=False)

SMALL_FOREST: dict[str, Any] = {
    "n_estimators": 40,
    "min_samples_leaf": 20,
    "max_features": 0.5,
    "max_samples": 0.5,
}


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

    def predict_draws(self, X: Floats, draws: Floats) -> Floats:
        return self.centre_ + self.scale_ * mean_at_draws(self.model_, X, draws)


def logistic(penalty: float, **settings: Any) -> LogisticRegression:
    """Logistic regression with this ridge penalty, which scikit-learn 1.10 has renamed."""
    strength = {"C": 1 / penalty} if _VERSION < (1, 10) else {"alpha": penalty}
    return LogisticRegression(**strength, **settings)


@contextmanager
def as_older_scikit_learn(condition: bool) -> Iterator[None]:
    """Inside the block, if `condition` holds, the models follow the installed scikit-learn.

    Otherwise they give what its version 1.9 gives. Earlier ones bin and sample differently, and
    `verify` needs them for an endpoint that treesurr 0.1 or 0.2 locked with one.
    """
    token = _borrowing.set(condition)
    try:
        yield
    finally:
        _borrowing.reset(token)


def small_forest(n_rows: int, seed: int | None) -> RandomForestRegressor:
    """scikit-learn's forest. It gets a count of rows, as its versions round a share otherwise."""
    count = {"max_samples": max(int(SMALL_FOREST["max_samples"] * n_rows), 1)}
    settings = SMALL_FOREST if _borrowing.get() else SMALL_FOREST | count
    return RandomForestRegressor(**settings, random_state=seed)


def _boosted_trees(**settings: Any) -> Any:
    if _borrowing.get():
        return HistGradientBoostingRegressor(**settings, early_stopping=True)
    return BoostedTrees(**settings)


class Stacked(RegressorMixin, BaseEstimator):
    """A linear model, plus a flexible one fitted to what that leaves unexplained."""

    def __init__(self, linear: Any, flexible: Any) -> None:
        self.linear = linear
        self.flexible = flexible

    def fit(self, X: Floats, y: Floats) -> Self:
        self.linear_ = copy(self.linear).fit(X, y)
        self.flexible_ = copy(self.flexible).fit(X, y - self.linear_.predict(X))
        return self

    def predict(self, X: Floats) -> Floats:
        return self.linear_.predict(X) + self.flexible_.predict(X)

    def predict_draws(self, X: Floats, draws: Floats) -> Floats:
        return mean_at_draws(self.linear_, X, draws) + mean_at_draws(self.flexible_, X, draws)


def families(limits: Limits = None) -> dict[str, Any]:
    """The default candidates, simplest first."""
    return {
        "linear": Linear(limits),
        "boosting": Boosting(),
        "linear+boosting": Stacked(Linear(limits), Boosting()),
    }


def sampler_families() -> dict[str, Any]:
    """The candidates for the sampler's mean, simplest first."""
    return {"linear": Linear(), "linear+forest": Stacked(Linear(), Forest(**SMALL_FOREST))}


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


def mean_at_draws(model: Any, X: Floats, draws: Floats) -> Floats:
    """`predict_mean` (n, L) for each row of X (n, k) beside each of its draws (d, n, L).

    Our own models read X once, and not once for every draw.
    """
    if isinstance(model, Linear | Boosting | BoostedTrees | Stacked):
        return model.predict_draws(X, draws)
    d, n, n_draws = draws.shape
    table = np.hstack([X.repeat(n_draws, axis=0), draws.reshape(d, -1).T])
    return predict_mean(model, table).reshape(n, n_draws)
