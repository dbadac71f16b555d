"""Laboratory values beyond a limit, such as "<0.5", become numbers as the user says."""

import numpy as np
import pandas as pd

from treesurr.errors import caution, listing
from treesurr.tables.columns import (
    cell_text,
    distinct_texts,
    is_meant_as_numbers,
    is_number,
    split_limit,
)


def with_limits_read(column: pd.Series, rule: str) -> pd.Series:
    """The column with a number for each such cell, and a caution that counts them.

    Groups such as "<65" and "≥65" are no measurements, and stay as they are.
    """
    if column.dtype.kind != "O" or isinstance(column.dtype, pd.PeriodDtype):
        return column
    positions, texts = distinct_texts(column)
    parts = {text: split_limit(text) for text in texts if text is not None}
    numbers = {
        text: _number(sign, float(rest), rule)
        for text, (sign, rest) in parts.items()
        if sign and is_number(rest)
    }
    is_one_limit = len(numbers) == len(parts) == 1  # as where one subject is scored
    if not numbers or not (is_one_limit or is_meant_as_numbers(column)):
        return column
    counts = pd.Series(np.array(texts, dtype=object)[positions]).value_counts()
    told = (f'"{text}" as {number:.10g} ({counts[text]:,})' for text, number in numbers.items())
    caution(
        "values-beyond-limit",
        column=column.name,
        file=column.attrs["source"],
        values=int(counts[list(numbers)].sum()),
        read=listing(told, 5),
    )
    read = [cell_text(numbers[text]) if text in numbers else text for text in texts]
    is_numeric = all(text is None or is_number(text) for text in read)
    return pd.Series(np.array(read, dtype=float if is_numeric else object)[positions])


def _number(sign: str, limit: float, rule: str) -> float:
    # Half of a negative limit would lie above it.
    return limit / 2 if rule == "half" and sign[0] in "<≤" and limit > 0 else limit
