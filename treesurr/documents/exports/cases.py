"""test_cases.csv: made-up rows with the scores that any implementation must give them."""

import csv
import io
import math
import re

import numpy as np
import pandas as pd

from treesurr.documents.exports.case_subjects import level_name
from treesurr.documents.exports.gate_cases import all_cases
from treesurr.documents.exports.names import unused
from treesurr.documents.exports.source import decimal
from treesurr.endpoint.endpoint import Endpoint
from treesurr.endpoint.text import harmless
from treesurr.errors import TreesurrError, collecting
from treesurr.figures import number
from treesurr.tables.columns import as_numbers, find_column
from treesurr.tables.writing.spreadsheet import defused

_FILE_NAME = "test_cases.csv"


def example_cases(endpoint: Endpoint) -> pd.DataFrame:
    """A row a case: what it tests, the variables, and the score that it was built to get.

    The first and last columns are "test_case" and "expected_score", with a number added if a
    variable has that name.
    """
    made = all_cases(endpoint.rule, endpoint.description)
    cases = list({(case.purpose, repr(case.values)): case for case in made}.values())
    columns = {unused("test_case", endpoint.variables): [harmless(c.purpose) for c in cases]}
    table = pd.DataFrame(columns)
    for variable in endpoint.rule.inputs:
        values = [case.values[variable.name] for case in cases]
        if variable.kind == "number":
            table[variable.name] = values
        else:
            levels = [None if math.isnan(code) else level_name(variable, code) for code in values]
            table[variable.name] = pd.Series(levels, dtype=object)
    table[_expected_name(endpoint)] = [case.expected for case in cases]
    return table


def cases_csv(endpoint: Endpoint) -> str:
    """The example cases as CSV. A missing value is an empty cell."""
    table = example_cases(endpoint)
    rows = [tuple(table.columns), *table.itertuples(index=False, name=None)]
    return "".join(",".join(map(_field, row)) + "\n" for row in rows)


def check_cases(endpoint: Endpoint, text: str) -> int:
    """Score the cases of a CSV text and return their number. Any other score is refused."""
    table = _parsed(endpoint, text)
    expected = as_numbers(find_column(table, _expected_name(endpoint)))
    # Made-up values may lie outside the learned range, which is no news to the user.
    with collecting():
        scores = endpoint.score(table).to_numpy()
    wrong = (scores != expected) & ~(np.isnan(scores) & np.isnan(expected))
    if wrong.any():
        row = int(wrong.argmax())
        raise TreesurrError(
            f'The endpoint fails {wrong.sum():,} of {len(table):,} cases in "{_FILE_NAME}". Row '
            f"{row + 1} expects {_in_words(expected[row])} and gets {_in_words(scores[row])}. "
            "The file was edited, or belongs to another endpoint: restore the original."
        )
    return len(table)


def _expected_name(endpoint: Endpoint) -> str:
    return unused("expected_score", endpoint.variables)


def _in_words(score: float) -> str:
    return "no score" if math.isnan(score) else number(score)


def _field(cell: str | float | None) -> str:
    if not isinstance(cell, str):
        return "" if cell is None or math.isnan(cell) else decimal(cell)
    text = defused(cell)
    # Some spreadsheets also end a cell at a semicolon or a tab.
    return '"' + text.replace('"', '""') + '"' if re.search(r'[,;"\t\r\n]', text) else text


def _parsed(endpoint: Endpoint, text: str) -> pd.DataFrame:
    """The cells as text, without the apostrophes that `defused` put before names and levels."""
    try:
        rows = [row for row in csv.reader(io.StringIO(text, newline=""), strict=True) if row]
    except csv.Error as error:
        raise TreesurrError(f'"{_FILE_NAME}" is not CSV ({error}). Restore it.') from error
    if len(rows) < 2 or len(set(map(len, rows))) > 1:
        raise TreesurrError(f'"{_FILE_NAME}" has no cases, or rows of unequal length. Restore it.')
    words = endpoint.variables + [
        level_name(variable, code)
        for variable in endpoint.rule.inputs
        for code in range(len(variable.levels))
    ]
    original = {defused(word): word for word in words}
    header, *body = ([original.get(cell, cell) for cell in row] for row in rows)
    table = pd.DataFrame(body, columns=header, dtype=object)
    table.attrs["source"] = _FILE_NAME
    return table
