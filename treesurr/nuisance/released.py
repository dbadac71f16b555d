"""The sampler's models as version 0.1 fitted them.

A sampling endpoint keeps its fingerprint only if the forest is scikit-learn's own. So is the line
whose residuals it is given, since their last bits broke the forest's ties in released endpoints.
"""

from typing import Any, Self

from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.linear_model import RidgeCV
from sklearn.preprocessing import StandardScaler

from treesurr import ties
from treesurr.arrays import Floats
from treesurr.nuisance.models import Stacked, small_forest
from treesurr.nuisance.ridge import PENALTIES


class _Linear(RegressorMixin, BaseEstimator):
    def fit(self, X: Floats, y: Floats) -> Self:
        self.scaler_ = StandardScaler().fit(X)
        ridge = RidgeCV(alphas=PENALTIES, alpha_per_target=y.ndim > 1)
        self.model_ = ridge.fit(self.scaler_.transform(X), y)
        return self

    def predict(self, X: Floats) -> Floats:
        return self.model_.predict(self.scaler_.transform(X))


class _Forest(RegressorMixin, BaseEstimator):
    def __init__(self, random_state: int | None = None) -> None:
        self.random_state = random_state

    def fit(self, X: Floats, y: Floats) -> Self:
        self.model_ = small_forest(len(y), self.random_state).fit(X, ties.summable(y))
        return self

    def predict(self, X: Floats) -> Floats:
        return self.model_.predict(X)


def sampler_families() -> dict[str, Any]:
    """The candidates for the sampler's mean, simplest first."""
    return {"linear": _Linear(), "linear+forest": Stacked(_Linear(), _Forest())}
