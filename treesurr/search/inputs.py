"""Checks of X, y and cutoffs that the two scikit-learn estimators share."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from sklearn.utils.validation import validate_data

from treesurr.arrays import Floats
from treesurr.errors import TreesurrError, suggestion
from treesurr.search.thresholds import choose_thresholds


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
