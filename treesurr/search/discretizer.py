"""Measurements become cumulative indicators, as a scikit-learn transformer."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from treesurr.arrays import Codes
from treesurr.errors import TreesurrError, listing
from treesurr.search.inputs import thresholds_for, validated


class QuantileDiscretizer(TransformerMixin, BaseEstimator):
    """Turn each column x into the indicators 1{x ≤ q}, at short decimals q near its quantiles.

    Parameters
    ----------
    n_thresholds : int
        The most quantile thresholds for a column. A column with at most `n_thresholds + 1`
        distinct values gets every cut.
    cutoffs : mapping, optional
        Further thresholds, used as given, by column name or position.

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
        self, n_thresholds: int = 9, cutoffs: Mapping[Any, Sequence[float]] | None = None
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
