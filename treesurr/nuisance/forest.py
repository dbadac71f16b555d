"""The sampler's random forest: scikit-learn's trees, grown in a plain loop.

It gives the predictions of scikit-learn 1.9's `RandomForestRegressor`, as the tests check. That one
spends longer copying, checking and dispatching each small tree than growing it.
"""

from typing import Self

import numpy as np
from sklearn import config_context
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.tree import DecisionTreeRegressor

from treesurr.arrays import Floats


class Forest(RegressorMixin, BaseEstimator):
    """The parameters mean what they do in scikit-learn."""

    def __init__(
        self,
        *,
        n_estimators: int,
        min_samples_leaf: int,
        max_features: float,
        max_samples: float,
        random_state: int | None = None,
    ) -> None:
        self.n_estimators = n_estimators
        self.min_samples_leaf = min_samples_leaf
        self.max_features = max_features
        self.max_samples = max_samples
        self.random_state = random_state

    def fit(self, X: Floats, y: Floats) -> Self:
        X, n, rng = X.astype(np.float32), len(y), np.random.RandomState(self.random_state)
        limits = {"min_samples_leaf": self.min_samples_leaf, "max_features": self.max_features}
        self.trees_ = []
        with config_context(assume_finite=True, skip_parameter_validation=True):
            for seed in rng.randint(2**31 - 1, size=self.n_estimators):
                rng.seed(seed)
                drawn = rng.randint(0, n, max(int(self.max_samples * n), 1))
                rng.seed(seed)
                tree = DecisionTreeRegressor(**limits, random_state=rng)
                weights = np.bincount(drawn, minlength=n).astype(float)
                self.trees_.append(tree.fit(X, y, weights, check_input=False).tree_)
        self.shape_ = y.shape[1:]
        return self

    def predict(self, X: Floats) -> Floats:
        X = X.astype(np.float32)
        total = sum(tree.predict(X) for tree in self.trees_)
        return np.reshape(total, (len(X), *self.shape_)) / len(self.trees_)
