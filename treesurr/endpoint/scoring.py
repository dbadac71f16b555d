"""A table's scores, leaves and points: its columns are checked, and the rule is applied."""

from typing import Any

import numpy as np
import pandas as pd

from treesurr.endpoint.arithmetic import evaluate, leaf_numbers, stopped_at, total
from treesurr.endpoint.gates import PASSED
from treesurr.endpoint.reading import read_columns
from treesurr.endpoint.record import Description
from treesurr.endpoint.rule import Rule
from treesurr.errors import TreesurrError
from treesurr.tables.columns import as_frame


def scores(rule: Rule, description: Description, table: Any) -> pd.Series:
    """See `Endpoint.score`."""
    frame = as_frame(table)
    columns = read_columns(frame, rule, description)
    try:
        with np.errstate(over="raise"):
            values = evaluate(rule, columns, len(frame))
    except FloatingPointError:
        raise TreesurrError(
            "Some values are so large that their score overflows. Check the table's units, "
            "and any codes for missing values."
        ) from None
    return pd.Series(values, index=frame.index, name="score", dtype=float, copy=False)


def leaves(rule: Rule, description: Description, table: Any) -> pd.Series:
    """See `Endpoint.leaves`."""
    if not rule.branches():
        raise TreesurrError(f"This endpoint is a {rule.noun}, and has no leaves. Use its score.")
    frame = as_frame(table)
    numbers = leaf_numbers(rule, read_columns(frame, rule, description), len(frame))
    masked = pd.arrays.IntegerArray(numbers.astype(np.int64), mask=numbers == 0)
    return pd.Series(masked, index=frame.index, name="leaf")


def points(rule: Rule, description: Description, table: Any) -> pd.Series:
    """See `Endpoint.points`."""
    if rule.unit is None:
        raise TreesurrError(f"This endpoint is a {rule.noun}, and has no points. Use its score.")
    frame = as_frame(table)
    columns, n = read_columns(frame, rule, description), len(frame)
    totals = np.where(stopped_at(rule, columns, n) == PASSED, total(rule, columns, n), np.nan)
    return pd.Series(totals, index=frame.index, name="points").astype("Int64")
