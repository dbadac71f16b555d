"""Columns of times since randomization."""

import re

import pandas as pd

from treesurr.arrays import Floats
from treesurr.errors import TreesurrError
from treesurr.tables.columns import (
    as_numbers,
    distinct_texts,
    holds_durations,
    is_number,
    refuse_cells,
)

_DATE = re.compile(r"\d{4}-\d\d-\d\d.*|\d\d?[./-]\w{1,3}[./-]\d{2,4}|\d\d?[a-z]{3}\d{2,4}", re.I)


def durations(column: pd.Series) -> Floats:
    """A column of times since randomization, as numbers. Spans of time count in days."""
    if holds_durations(column):
        column = pd.to_timedelta(column) / pd.Timedelta(days=1)
    texts = [] if pd.api.types.is_numeric_dtype(column) else distinct_texts(column.dropna()[:20])[1]
    if any(text and not is_number(text) and _DATE.fullmatch(text) for text in texts):
        raise TreesurrError(
            f'Column "{column.name}" holds dates, but a time to an event is a duration. Subtract '
            "the date of randomization, and give the number of days."
        )
    times = as_numbers(column)
    advice = "but a time cannot be negative. Count from randomization, or leave it blank."
    refuse_cells(column, times < 0, advice)
    return times
