"""The exact search as a scikit-learn regressor."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted

from treesurr.arrays import Codes, Floats, Integers
from treesurr.errors import TreesurrError, caution, check_choice
from treesurr.search.inputs import thresholds_for, validated
from treesurr.search.solve import TreeLimits, solve
from treesurr.search.thresholds import bin_codes


class OptimalTreeRegressor(RegressorMixin, BaseEstimator):
    """The tree with the least weighted mean squared error, among all trees within the limits.

    Parameters
    ----------
    max_depth : int
        The most splits on the way to a leaf.
    min_samples_leaf : int
        The fewest rows in a leaf, whatever their weights.
    n_thresholds, cutoffs
        Where a tree may split, as in `QuantileDiscretizer`.
    leaf_penalty : float
        Added to the objective for each leaf, in squared units of y.
    max_leaves : int, optional
        The most leaves.
    time_limit : float, optional
        Seconds for the search. When they run out, the best tree so far is kept with a caution.
    solver : {"native", "pydl85"}
        PyDL8.5 takes neither `leaf_penalty` nor `max_leaves`.
    n_jobs : int, optional
        Threads for the native solver; -1 is all cores. By default a large search uses all cores,
        except in a joblib or Dask worker. The tree does not depend on it.

    Attributes
    ----------
    tree_ : Node
        A split asks whether column `feature` is ≤ `thresholds_[feature][cut]`.
    thresholds_ : list of arrays
        The increasing thresholds of each column.
    objective_ : float
        Weighted mean squared error plus `leaf_penalty` times the number of leaves.
    is_optimal_ : bool
        Whether it is proven that no tree on these thresholds, within the limits, does better.

    Examples
    --------
    >>> X, y = [[0, 0], [0, 1], [1, 0], [1, 1]], [0, 1, 1, 0]
    >>> OptimalTreeRegressor(max_depth=2).fit(X, y).predict(X).tolist()
    [0.0, 1.0, 1.0, 0.0]
    """

    def __init__(
        self,
        *,
        max_depth: int = 3,
        min_samples_leaf: int = 1,
        n_thresholds: int = 9,
        cutoffs: Mapping[Any, Sequence[float]] | None = None,
        leaf_penalty: float = 0.0,
        max_leaves: int | None = None,
        time_limit: float | None = None,
        solver: str = "native",
        n_jobs: int | None = None,
    ) -> None:
        self.max_depth = max_depth
        self.min_samples_leaf = min_samples_leaf
        self.n_thresholds = n_thresholds
        self.cutoffs = cutoffs
        self.leaf_penalty = leaf_penalty
        self.max_leaves = max_leaves
        self.time_limit = time_limit
        self.solver = solver
        self.n_jobs = n_jobs

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Choose the thresholds, then search for the best tree on them."""
        check_choice("solver", self.solver, ("native", "pydl85"))
        limits = TreeLimits(
            self.max_depth,
            self.min_samples_leaf,
            self.leaf_penalty,
            self.max_leaves,
            self.time_limit,
        )
        X, y = validated(self, X, y, y_numeric=True)
        if y.dtype.kind not in "biuf":
            raise TreesurrError(f"y must hold numbers; got values such as {str(y[0])!r}.")
        thresholds = thresholds_for(self, X, sample_weight)
        codes, y = bin_codes(X, thresholds), np.asarray(y, dtype=np.float64)
        result = solve(codes, y, sample_weight, limits, solver=self.solver, n_jobs=self.n_jobs)
        self.thresholds_, self.tree_ = thresholds, result.tree
        self.objective_, self.is_optimal_ = result.objective, result.is_optimal
        if not result.is_optimal:
            caution("time-limit", seconds=self.time_limit)
        return self

    def predict(self, X: Any) -> Floats:
        """The value of each row's leaf."""
        codes = self._codes(X)
        return self.tree_.predict(codes)

    def apply(self, X: Any) -> Integers:
        """The leaf of each row, counted from 0, yes before no."""
        codes = self._codes(X)
        return self.tree_.leaf_indices(codes)

    def get_depth(self) -> int:
        """The most splits on the way to a leaf of the fitted tree."""
        check_is_fitted(self, "tree_")
        return self.tree_.depth

    def get_n_leaves(self) -> int:
        """The number of leaves of the fitted tree."""
        check_is_fitted(self, "tree_")
        return self.tree_.n_leaves

    def _codes(self, X: Any) -> Codes:
        check_is_fitted(self, "tree_")
        return bin_codes(validated(self, X, reset=False), self.thresholds_)
