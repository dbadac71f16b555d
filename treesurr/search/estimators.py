"""The exact search and its thresholds as scikit-learn estimators."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator, RegressorMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from treesurr.arrays import Codes, Floats, Integers
from treesurr.errors import TreesurrError, caution, check_choice, listing, suggestion
from treesurr.search.binning import ColumnCutoffs, bin_codes, choose_thresholds
from treesurr.search.solve import SearchResult, TreeLimits, solve
from treesurr.search.subsets import Columns, best_within

# --------------------------------------------------------------------------------------------------
# Checks of X, y and cutoffs that the two scikit-learn estimators share.
# --------------------------------------------------------------------------------------------------


def validated(estimator: Any, *data: Any, **options: Any) -> Any:
    """scikit-learn's checks of X, or of X and y, with its refusals raised as our own."""
    if _are_plain(*data):  # then the checks would take as long as a small search, and find nothing
        options["skip_check_array"] = True
    try:
        return validate_data(estimator, *data, dtype=np.float64, **options)
    except ValueError as error:
        # What follows this phrase is advice about other estimators.
        raise TreesurrError(str(error).partition(" For supervised learning")[0]) from error


def _are_plain(X: Any, *targets: Any) -> bool:
    """Whether X is a table of finite doubles, and each target a finite double for each row."""
    arrays = X, *targets
    return (
        all(type(array) is np.ndarray and array.dtype == np.float64 for array in arrays)
        and X.ndim == 2
        and X.size > 0
        and all(y.shape == (len(X),) for y in targets)
        and all(np.isfinite(array).all() for array in arrays)
    )


def thresholds_for(estimator: Any, X: Floats, sample_weight: Any) -> list[Floats]:
    """The thresholds that the estimator's `n_thresholds` and `cutoffs` ask for."""
    cutoffs = {} if estimator.cutoffs is None else estimator.cutoffs
    if not isinstance(cutoffs, Mapping):
        raise TreesurrError(
            f'cutoffs must map columns to numbers, as in {{"hba1c": [6.5, 7]}}; got {cutoffs!r}.'
        )
    names = list(getattr(estimator, "feature_names_in_", []))
    by_position = {_position(column, names): values for column, values in cutoffs.items()}
    if len(by_position) < len(cutoffs):
        raise TreesurrError("cutoffs gives a column both by name and by position. Keep one.")
    return choose_thresholds(
        X, n_thresholds=estimator.n_thresholds, cutoffs=by_position, sample_weight=sample_weight
    )


def _position(column: str | int, names: list[str]) -> int:
    if not isinstance(column, str):
        return column
    if column not in names:
        remedy = suggestion(column, names) if names else "Pass a DataFrame, or give its position."
        raise TreesurrError(f'cutoffs names "{column}", which is not a column of X. {remedy}')
    return names.index(column)


# --------------------------------------------------------------------------------------------------
# The exact search as a scikit-learn regressor.
# --------------------------------------------------------------------------------------------------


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
    max_variables : int, optional
        The most columns that the tree may split on. The search chooses which.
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
    optimality_gap_ : float
        The most by which `objective_` can exceed the optimum: 0 unless time ran out.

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
        cutoffs: Mapping[Any, ColumnCutoffs] | None = None,
        leaf_penalty: float = 0.0,
        max_leaves: int | None = None,
        max_variables: int | None = None,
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
        self.max_variables = max_variables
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

        def search(columns: Columns, limits: TreeLimits) -> SearchResult:
            part = codes[:, columns]
            return solve(part, y, sample_weight, limits, solver=self.solver, n_jobs=self.n_jobs)

        rows = codes, y, sample_weight
        result = best_within(self.max_variables, rows, limits, search, solver=self.solver)
        self.thresholds_, self.tree_ = thresholds, result.tree
        self.objective_, self.is_optimal_ = result.objective, result.is_optimal
        self.optimality_gap_ = result.gap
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


# --------------------------------------------------------------------------------------------------
# Measurements become cumulative indicators, as a scikit-learn transformer.
# --------------------------------------------------------------------------------------------------


class QuantileDiscretizer(TransformerMixin, BaseEstimator):
    """Turn each column x into the indicators 1{x ≤ q}, at short decimals q near its quantiles.

    Parameters
    ----------
    n_thresholds : int
        The most quantile thresholds for a column. A column with at most `n_thresholds + 1`
        distinct values gets every cut.
    cutoffs : mapping, optional
        Further thresholds, used as given, by column name or position. With {"only": [6.5, 7]} in
        place of a list, the column has no others.

    Attributes
    ----------
    thresholds_ : list of arrays
        The increasing thresholds of each column.

    Examples
    --------
    >>> model = QuantileDiscretizer().fit([[0], [1], [2]])
    >>> model.get_feature_names_out(["grade"]).tolist()
    ['grade ≤ 0', 'grade ≤ 1']
    """

    def __init__(
        self, n_thresholds: int = 9, cutoffs: Mapping[Any, ColumnCutoffs] | None = None
    ) -> None:
        self.n_thresholds = n_thresholds
        self.cutoffs = cutoffs

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Choose the thresholds. `y` is ignored."""
        self.thresholds_ = thresholds_for(self, validated(self, X), sample_weight)
        return self

    def transform(self, X: Any) -> Codes:
        """A column of zeros and ones for each threshold."""
        check_is_fitted(self, "thresholds_")
        table = validated(self, X, reset=False)
        blocks = [table[:, [j]] <= cuts for j, cuts in enumerate(self.thresholds_)]
        return np.hstack(blocks).astype(np.uint8)

    def get_feature_names_out(self, input_features: Any = None) -> NDArray[np.object_]:
        """Names such as "hba1c ≤ 7.5", with each threshold in full."""
        check_is_fitted(self, "thresholds_")
        labels = [
            f"{name} ≤ {repr(threshold).removesuffix('.0')}"
            for name, cuts in zip(self._names(input_features), self.thresholds_, strict=True)
            for threshold in cuts.tolist()
        ]
        return np.array(labels, dtype=object)

    def _names(self, given: Any) -> list[str]:
        fitted = list(getattr(self, "feature_names_in_", []))
        if given is None:
            return fitted or [f"x{j}" for j in range(self.n_features_in_)]
        if fitted and list(given) != fitted:
            raise TreesurrError(
                f"input_features is not equal to feature_names_in_: {listing(fitted)}."
            )
        if len(given) != self.n_features_in_:
            raise TreesurrError(
                "input_features should have length equal to the number of columns, "
                f"{self.n_features_in_}; got {len(given)}."
            )
        return list(given)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = []
        return tags
