# Fingerprint: efbdbc633302022dff9e0c7c41c0c261bf129d5aa3b61a5f655783aa35ed8261
# Written by treesurr. The fingerprint does not cover edits to this code.
# Surrogate endpoint for y: tree of depth 2 with 4 leaves behind 1 gate.
# Gates are asked first, in order: a yes fixes the score and nothing more is needed, and an
#     unknown answer gives no score. Past the gates, a subject who lacks a value asked for on
#     their own path gets no score.
#
# Columns read:
#   rescued: text, coded here as no = 0, yes = 1
#   s1: Marker (µg/L); a number
#   pain: text, coded here as none = 0, mild = 1, severe = 2

import math
import numbers
import re

_MISSING_WORDS = ['', '#n/a', '.', 'n/a', 'na', 'nan', 'null']
_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?", re.ASCII)


def score(row):
    """One subject's score, or None. `row` maps the names of columns to values.

    An absent column, an unknown level or a value that is not a number raises ValueError.
    """
    x_rescued = _code(row, 'rescued', {'no': 0, 'n': 0, 'false': 0, '0': 0, 'yes': 1, 'y': 1, 'true': 1, '1': 1})
    x_s1 = _number(row, 's1')
    x_pain = _code(row, 'pain', {'none': 0, 'mild': 1, 'severe': 2})
    if x_rescued is None:
        return None
    elif x_rescued == 1:
        return 7.636  # gate 1
    else:
        if x_s1 is None:
            return None
        elif x_s1 <= 1.5:
            if x_s1 is None:
                return None
            elif x_s1 <= 0.4:
                return 4.74  # leaf 1
            else:
                return 9.423  # leaf 2
        else:
            if x_pain is None:
                return None
            elif x_pain <= 1.0:
                return 10.467  # leaf 3
            else:
                return 14.348  # leaf 4


def _fold(text):
    return " ".join(str(text).split()).casefold()


def _cell(row, name):
    """The value in the column `name`, spaces and case aside; None if it is missing."""
    keys = [name] if name in row.keys() else [k for k in row.keys() if _fold(k) == _fold(name)]
    if len(keys) != 1:
        raise ValueError(f"The row needs exactly one column {name!r}.")
    cell = row[keys[0]]
    # The missing values of pandas are known by name, so that pandas is not needed.
    if cell is None or type(cell).__name__ in ("NAType", "NaTType"):
        return None
    return None if _fold(cell) in _MISSING_WORDS else cell


def _number(row, name, signed=True):
    cell = _cell(row, name)
    if cell is None:
        return None
    is_flag = type(cell).__name__ in ("bool", "bool_")
    is_number = is_flag or isinstance(cell, numbers.Real) or _NUMBER.fullmatch(_fold(cell))
    if not is_number or not math.isfinite(float(cell)):
        raise ValueError(f"Column {name!r} has {cell!r}, which is not a finite number.")
    if not signed and float(cell) < 0:
        raise ValueError(f"Column {name!r} has {cell!r}, and cannot be negative.")
    return float(cell)


def _code(row, name, codes):
    cell = _cell(row, name)
    if cell is None:
        return None
    is_whole = isinstance(cell, numbers.Real) and not isinstance(cell, int) and cell % 1 == 0
    text = _fold(int(cell) if is_whole else cell)
    if text not in codes:
        raise ValueError(f"Column {name!r} has {cell!r}, which is not one of {list(codes)}.")
    return codes[text]
