"""The sampler's random forest, on up to 255 bins a column."""

from typing import Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin

from treesurr.arrays import Floats
from treesurr.search.cart import MOMENTS, WEIGHT, greedy_trees
from treesurr.search.fine_bins import bin_edges, fine_codes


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
        (n, d), rng = X.shape, np.random.default_rng(self.random_state)
        drawn = rng.integers(n, size=(self.n_estimators, max(int(self.max_samples * n), 1)))
        weights = np.array([np.bincount(rows, minlength=n) for rows in drawn], dtype=float)
        self.edges_, self.level_ = bin_edges(X), y.mean(axis=0)
        targets, n_tried = (y - self.level_).reshape(n, -1), max(int(self.max_features * d), 1)
        self.trees_ = greedy_trees(
            fine_codes(X.T, self.edges_), targets, weights, self.min_samples_leaf, (n_tried, rng)
        )
        return self

    def predict(self, X: Floats) -> Floats:
        codes, sums = fine_codes(X.T, self.edges_), self.trees_.sums
        moments, weights = sums[..., MOMENTS : MOMENTS + self.level_.size], sums[..., WEIGHT, None]
        values = moments / np.where(weights > 0, weights, 1)
        total = np.zeros((len(X), self.level_.size))
        for number, of_nodes in enumerate(values):
            total += of_nodes.take(self.trees_.leaves(number, codes), axis=0)
        return self.level_ + total.reshape(len(X), *self.level_.shape) / len(values)
