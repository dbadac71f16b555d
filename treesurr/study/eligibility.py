"""Who is eligible for the future trial: inclusion criteria, and a weight on each past subject."""

import ast
import operator
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from treesurr.arrays import Floats
from treesurr.endpoint.conditions import MAX_LENGTH, MAX_NESTING, TRUE, UNKNOWN, Parsed, constant
from treesurr.errors import TreesurrError, caution, suggestion
from treesurr.study.roles import as_list
from treesurr.tables.columns import (
    as_numbers,
    distinct_texts,
    find_column,
    is_yes_no,
    matching_names,
    refuse_cells,
)
from treesurr.tables.words import YES_NO, normalized

# --------------------------------------------------------------------------------------------------
# Inclusion criteria such as `age >= 18 and region in ["EU", "US"]`.
# --------------------------------------------------------------------------------------------------

_COMPARISONS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
}
_GRAMMAR = (
    'Compare a column with a value (age >= 18, sex == "F", site in [1, 2]) and join comparisons '
    "with and, or, not. Put a name that has spaces in `backticks`."
)


class Criterion:
    """One parsed criterion. `columns` are the names that it reads."""

    def __init__(self, text: str) -> None:
        if not isinstance(text, str) or len(text) > MAX_LENGTH:
            raise TreesurrError(f"A criterion must be text of at most {MAX_LENGTH:,} characters.")
        self.text, self._parsed = text, Parsed(" ".join(text.split()))
        if self._parsed.tree is None:
            raise self._unreadable()
        self.columns, self._tree = self._parsed.columns, self._parsed.tree

    def truth(self, frame: pd.DataFrame) -> Floats:
        """TRUE, FALSE or UNKNOWN for each row."""
        return self._truth(self._tree, frame, 0)

    def _unreadable(self) -> TreesurrError:
        return TreesurrError(f"Cannot read the criterion {self.text!r}. {_GRAMMAR}")

    def _truth(self, node: ast.expr, frame: pd.DataFrame, depth: int) -> Floats:
        match node:
            case _ if depth > MAX_NESTING:
                raise self._unreadable()
            case ast.BoolOp(op=op, values=parts):
                combine = np.minimum if isinstance(op, ast.And) else np.maximum
                return reduce(combine, (self._truth(part, frame, depth + 1) for part in parts))
            case ast.UnaryOp(op=ast.Not(), operand=part):
                return TRUE - self._truth(part, frame, depth + 1)
            case ast.Compare(left=first, ops=ops, comparators=rest):
                links = zip(ops, pairwise([first, *rest]), strict=True)
                return reduce(np.minimum, (self._compare(op, *pair, frame) for op, pair in links))
            case ast.Name():
                return np.nan_to_num(as_numbers(self._operand(node, frame), "yes-no"), nan=UNKNOWN)
        raise self._unreadable()

    def _compare(self, op: ast.cmpop, left: ast.expr, right: ast.expr, frame: Any) -> Floats:
        if isinstance(op, ast.NotEq | ast.NotIn):
            opposite = ast.Eq() if isinstance(op, ast.NotEq) else ast.In()
            return TRUE - self._compare(opposite, left, right, frame)
        if isinstance(op, ast.In) and isinstance(right, ast.List | ast.Tuple) and right.elts:
            return reduce(np.maximum, (self._compare(ast.Eq(), left, x, frame) for x in right.elts))
        sides = [self._operand(left, frame), self._operand(right, frame)]
        columns = [side for side in sides if isinstance(side, pd.Series)]
        words = [side for side in sides if isinstance(side, str)]
        if type(op) not in _COMPARISONS or not columns or (words and not isinstance(op, ast.Eq)):
            raise self._unreadable()
        if words:
            return _equals_text(columns[0], words[0])
        a, b = (_numbers(side) for side in sides)
        return np.where(np.isnan(a) | np.isnan(b), UNKNOWN, _COMPARISONS[type(op)](a, b))

    def _operand(self, node: ast.expr, frame: pd.DataFrame) -> Any:
        if (name := self._parsed.name(node)) is not None:
            return find_column(frame, name)
        if (value := constant(node)) is None:
            raise self._unreadable()
        return value


def _numbers(side: Any) -> Any:
    if not isinstance(side, pd.Series):
        return side
    return as_numbers(side, "yes-no" if is_yes_no(side) else "number")


def _equals_text(column: pd.Series, word: str) -> Floats:
    if normalized(word) in YES_NO and is_yes_no(column):
        answers = as_numbers(column, "yes-no")
        return np.where(np.isnan(answers), UNKNOWN, answers == YES_NO[normalized(word)])
    positions, texts = distinct_texts(column)
    truths = [
        UNKNOWN if text is None else float(normalized(text) == normalized(word)) for text in texts
    ]
    if TRUE not in truths:
        # A misspelt value would otherwise exclude everyone, or no one, unnoticed.
        hint = suggestion(word, filter(None, texts))
        caution("criterion-value-absent", column=column.name, value=word, hint=hint)
    return np.array(truths)[positions]


# --------------------------------------------------------------------------------------------------
# The population of the future trial, as a weight on each past subject.
# --------------------------------------------------------------------------------------------------


class Population:
    """Inclusion criteria, all of which must hold, times an optional column of density ratios."""

    def __init__(self, inclusion: str | Sequence[str] | None, density_ratio: str | None) -> None:
        self.criteria = [Criterion(text) for text in as_list(inclusion)]
        self.density_ratio = density_ratio

    @property
    def columns(self) -> list[str]:
        """The columns that define it; none if it is everyone."""
        names = [name for criterion in self.criteria for name in criterion.columns]
        return [*names, self.density_ratio] if self.density_ratio else names

    def applies_to(self, frame: pd.DataFrame) -> bool:
        """Whether the table has all of those columns."""
        return all(matching_names(frame, name) for name in self.columns)

    def weights(self, frame: pd.DataFrame) -> Floats:
        """ω for each row: 0 outside the population."""
        truth = np.full(len(frame), TRUE)
        for criterion in self.criteria:
            truth = np.minimum(truth, criterion.truth(frame))
        if undecided := int((truth == UNKNOWN).sum()):
            caution("eligibility-unknown", rows=undecided)
        if self.density_ratio is None:
            return (truth == TRUE).astype(float)
        column = find_column(frame, self.density_ratio)
        ratios = np.where(truth == TRUE, as_numbers(column), 0.0)
        refuse_cells(column, ~(ratios >= 0), "but a density ratio must be a number of 0 or more.")
        return ratios
