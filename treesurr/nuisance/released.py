"""The sampler's models as version 0.1 fitted them, to the last bit.

Its forest chooses between equally good splits by their rounding errors, and every later split
follows from that choice. So a sampling endpoint keeps its fingerprint only if the forest, and the
line whose residuals it is given, are scikit-learn's own.
"""

from typing import Any, Self

from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import RidgeCV
from sklearn.preprocessing import StandardScaler

from treesurr.arrays import Floats
from treesurr.nuisance.models import SMALL_FOREST, Stacked
from treesurr.nuisance.ridge import PENALTIES


class _Linear(RegressorMixin, BaseEstimator):
    def fit(self, X: Floats, y: Floats) -> Self:
        self.scaler_ = StandardScaler().fit(X)
        ridge = RidgeCV(alphas=PENALTIES, alpha_per_target=y.ndim > 1)
        self.model_ = ridge.fit(self.scaler_.transform(X), y)
        return self

    def predict(self, X: Floats) -> Floats:
        return self.model_.predict(self.scaler_.transform(X))


def sampler_families() -> dict[str, Any]:
    """The candidates for the sampler's mean, simplest first."""
    forest = RandomForestRegressor(**SMALL_FOREST)
    return {"linear": _Linear(), "linear+forest": Stacked(_Linear(), forest)}
