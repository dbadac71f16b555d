"""Gradient-boosted trees on binned columns, under squared loss with early stopping.

It gives the predictions of scikit-learn 1.9's `HistGradientBoostingRegressor`, as the tests check.
That one grows each tree in Python, which on a trial's few rows costs a hundred times the
arithmetic, and a run fits hundreds of models. A released endpoint depends on every detail that the
two share: the split for validation, the bins, single-precision gradients and the order of ties.
"""

import math
from typing import Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin

from treesurr.arrays import Floats
from treesurr.nuisance.boosting_kernels import MOST_SPLITS, N_NODES, Grower, add_trees
from treesurr.search.fine_bins import bin_edges, fine_codes

MOST_ROWS_FOR_BINS = 200_000
ROWS_AT_ONCE = 2048


class BoostedTrees(RegressorMixin, BaseEstimator):
    """The parameters mean what they do in scikit-learn."""

    def __init__(
        self,
        *,
        max_depth: int,
        max_iter: int,
        learning_rate: float,
        min_samples_leaf: int,
        validation_fraction: float,
        n_iter_no_change: int,
        tol: float = 1e-7,
        random_state: int | None = None,
    ) -> None:
        self.max_depth = max_depth
        self.max_iter = max_iter
        self.learning_rate = learning_rate
        self.min_samples_leaf = min_samples_leaf
        self.validation_fraction = validation_fraction
        self.n_iter_no_change = n_iter_no_change
        self.tol = tol
        self.random_state = random_state

    def fit(self, X: Floats, y: Floats) -> Self:
        rng = np.random.RandomState(self.random_state)
        rng.seed(seed := rng.randint(2**32 - 1, dtype="u8"))
        order, n_held = rng.permutation(len(y)), math.ceil(self.validation_fraction * len(y))
        sample = order[n_held:]
        if len(sample) > MOST_ROWS_FOR_BINS:
            sample = np.random.RandomState(seed).choice(sample, MOST_ROWS_FOR_BINS)
        self.edges_ = bin_edges(X.take(sample, axis=0))
        codes, y = fine_codes(X.take(order, axis=0).T, self.edges_), y[order]
        self.level_ = float(y[n_held:].mean())

        limits = self.max_depth, self.min_samples_leaf, self.learning_rate
        grower = Grower(codes[:, n_held:], np.isfinite(self.edges_).sum(axis=1), *limits)
        means = np.full(len(y), self.level_)
        splits = np.full((self.max_iter, MOST_SPLITS, 3), -1)
        values = np.zeros((self.max_iter, N_NODES))

        def loss() -> float:
            errors = means[:n_held] - y[:n_held]
            return float(errors @ errors) / (2 * n_held)

        losses = [loss()]
        for n in range(self.max_iter):
            grower.grow(y[n_held:], means[n_held:], splits[n], values[n])
            add_trees(codes, splits[n : n + 1], values[n : n + 1], means)
            losses.append(loss())
            reference, *recent = losses[-1 - self.n_iter_no_change :]
            if len(recent) == self.n_iter_no_change and min(recent) >= reference - self.tol:
                break
        self.splits_, self.values_ = splits[: n + 1].copy(), values[: n + 1].copy()
        return self

    def predict(self, X: Floats) -> Floats:
        return self.predict_draws(X[:, :0], X.T[:, :, None])[:, 0]

    def predict_draws(self, X: Floats, draws: Floats) -> Floats:
        """As `mean_at_draws`."""
        (d, n, n_draws), k = draws.shape, X.shape[1]
        means, step = np.full((n, n_draws), self.level_), -(-ROWS_AT_ONCE // n_draws)
        for start in range(0, n, step):
            rows = slice(start, start + step)
            part = means[rows].reshape(-1)
            fixed = fine_codes(X[rows].T, self.edges_[:k]).repeat(n_draws, axis=1)
            drawn = fine_codes(draws[:, rows].reshape(d, len(part)), self.edges_[k:])
            add_trees(np.concatenate([fixed, drawn]), self.splits_, self.values_, part)
        return means
