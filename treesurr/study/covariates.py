"""Covariates become a complete numeric matrix."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from treesurr.arrays import Flags, Floats
from treesurr.endpoint.rule import Variable
from treesurr.errors import TreesurrError, collecting
from treesurr.study.roles import measure, read_variable
from treesurr.tables.columns import distinct_texts, find_column, is_meant_as_numbers, is_yes_no
from treesurr.tables.words import folded, normalized

MAX_CATEGORIES = 200


@dataclass(frozen=True)
class Covariate:
    """How one covariate is coded: as a number, or as an indicator for each of its `categories`.

    If it was ever missing, a last column says so, and a missing number is replaced by `fill`.
    """

    variable: Variable
    categories: tuple[str, ...] | None
    fill: float
    ever_missing: bool

    @property
    def width(self) -> int:
        """The number of columns that it takes in the matrix."""
        return (1 if self.categories is None else len(self.categories)) + self.ever_missing

    def encode(self, frame: pd.DataFrame) -> tuple[Floats, Flags]:
        """Its columns for the rows of `frame`, and which rows lack it."""
        if self.categories is None:
            values = _numbers(frame, self.variable)
            missing = np.isnan(values)
            columns = [np.where(missing, self.fill, values)]
        else:
            words = _words(frame, self.variable.name)
            missing = words == ""
            columns = [words == category for category in self.categories]
        return np.column_stack(columns + [missing] * self.ever_missing).astype(float), missing


def learn_covariates(
    frames: Sequence[pd.DataFrame],
    names: Sequence[str],
    ordinal: Mapping[str, Sequence[Any]],
    categorical: Collection[str],
) -> tuple[Covariate, ...]:
    """One coding for each covariate, the same in all of `frames`."""
    return tuple(_learn(frames, name, ordinal.get(name), name in categorical) for name in names)


def encode_covariates(
    frame: pd.DataFrame, covariates: Sequence[Covariate]
) -> tuple[Floats, dict[str, Flags]]:
    """The matrix X, and for each covariate the rows that lack it."""
    encoded = {covariate.variable.name: covariate.encode(frame) for covariate in covariates}
    matrix = np.hstack([np.empty((len(frame), 0)), *(block for block, _ in encoded.values())])
    return matrix, {name: missing for name, (_, missing) in encoded.items()}


def _learn(
    frames: Sequence[pd.DataFrame], name: str, levels: Sequence[Any] | None, categorical: bool
) -> Covariate:
    column = find_column(frames[0], name)
    if not categorical and (levels is not None or is_yes_no(column) or is_meant_as_numbers(column)):
        variable = measure(column, levels)
        with collecting():  # Any caution is given when the values are encoded.
            values = np.concatenate([_numbers(frame, variable) for frame in frames])
        missing = np.isnan(values)
        _check_present(name, missing)
        return Covariate(variable, None, float(np.median(values[~missing])), bool(missing.any()))
    words = np.concatenate([_words(frame, name) for frame in frames])
    _check_present(name, words == "")
    texts = [text for frame in frames for text in distinct_texts(find_column(frame, name))[1]]
    order = {normalized(text): folded(text) for text in texts if text}
    categories = tuple(sorted(order, key=order.__getitem__))
    if len(categories) > min(MAX_CATEGORIES, max(10, len(words) // 2)):
        raise TreesurrError(
            f'Covariate "{name}" is text with {len(categories):,} different values, too many to be '
            "categories. If it is an identifier, leave it out; if a date, make it a number."
        )
    return Covariate(Variable(name=name), categories, 0.0, bool((words == "").any()))


def _check_present(name: str, missing: Flags) -> None:
    if missing.all():
        raise TreesurrError(f'Covariate "{name}" has no values. Leave it out.')


def _numbers(frame: pd.DataFrame, variable: Variable) -> Floats:
    try:
        return read_variable(frame, variable)
    except TreesurrError as error:
        if "not a number" not in str(error):
            raise
        raise TreesurrError(
            f'{error} If it holds unordered categories, name it under "categorical".'
        ) from None


def _words(frame: pd.DataFrame, name: str) -> Any:
    positions, texts = distinct_texts(find_column(frame, name))
    return np.array([normalized(text or "") for text in texts], dtype=object)[positions]
