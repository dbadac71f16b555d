# Fingerprint: 58d451e63d97f77f8b029c841fbf12091aa61b628d4fd8a72b93b238afcfd0fe
# Written by treesurr. The fingerprint does not cover edits to this code.
# Surrogate endpoint for years (years): point table of 1 item with 4 cuts behind 1 gate.
# Verdict: The data do not say whether this endpoint can be trusted.
# The score is on the scale of the chance of being alive at the horizon, 4 years, from what is
#     known by the landmark, 1 years.
# It is fitted to compare arms, and is not one subject's prognosis.
# Each item gives the points of one band. The score is worked out from their total.
# Gates are asked first, in order: a yes fixes the score and nothing more is needed, and an
#     unknown answer gives no score. Past the gates, a subject who lacks any of these values
#     gets no score.
# An event on the landmark itself counts, a later one does not, and a later time counts as the
#     landmark. Follow-up that ends on the landmark is long enough; if it ends earlier without
#     an event, the answer is unknown.
#
# Columns read:
#   died: text, coded here as no = 0, yes = 1; at the time in years, yes (1) for an event, and
#     no (0) for censoring
#   s1: a number
#   years: years (years); a number; time to the event or to censoring, needed only up to the
#     landmark, 1 years

import math
import numbers
import re

_MISSING_WORDS = ['', '#n/a', '.', 'n/a', 'na', 'nan', 'null']
_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?", re.ASCII)


def score(row):
    """One subject's score, or None. `row` maps the names of columns to values.

    An absent column, an unknown level or a value that is not a number raises ValueError.
    """
    x_died = _code(row, 'died', {'no': 0, 'n': 0, 'false': 0, '0': 0, 'yes': 1, 'y': 1, 'true': 1, '1': 1})
    x_s1 = _number(row, 's1')
    x_years = _number(row, 'years', signed=False)
    if x_years is None:
        x_cut_died = None
    elif x_years <= 1.0:
        if x_died is None:
            x_cut_died = None
        elif x_died == 1.0:
            x_cut_died = 1  # an event by the landmark
        else:
            if x_years is None:
                x_cut_died = None
            elif x_years < 1.0:
                x_cut_died = None  # censored before the landmark
            else:
                x_cut_died = 0  # censored on the landmark
    else:
        x_cut_died = 0  # followed past the landmark
    if x_s1 is None:
        x_points_s1 = None
    elif x_s1 <= 0.1:
        if x_s1 is None:
            x_points_s1 = None
        elif x_s1 <= -1.0:
            x_points_s1 = 0.0  # band 1
        else:
            x_points_s1 = 4.0  # band 2
    else:
        if x_s1 is None:
            x_points_s1 = None
        elif x_s1 <= 0.7:
            x_points_s1 = 7.0  # band 3
        else:
            if x_s1 is None:
                x_points_s1 = None
            elif x_s1 <= 1.7:
                x_points_s1 = 10.0  # band 4
            else:
                x_points_s1 = 14.0  # band 5
    if None in [x_points_s1]:
        x_total_points = None
    else:
        x_total_points = (
            x_points_s1
        )
    if None in [x_total_points]:
        x_sum = None
    else:
        x_sum = (
            0.1598
            + 0.0486 * x_total_points
        )
    if x_cut_died is None:
        return None
    elif x_cut_died == 1:
        return 0.0  # gate 1
    else:
        if x_sum is None:
            return None
        elif x_sum < 0.0:
            return 0.0  # lower limit
        else:
            if x_sum is None:
                return None
            elif x_sum <= 1.0:
                return x_sum
            else:
                return 1.0  # upper limit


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
