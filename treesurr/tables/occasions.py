"""When a column that was picked from a long table was measured, and whether that is too late.

`attrs["taken"]` maps such columns to their `Taken`.
"""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from treesurr.errors import TreesurrError
from treesurr.tables.columns import as_numbers, find_column, is_number, matching_names
from treesurr.tables.unit_names import SECONDS_IN, time_unit, time_unit_within

# Across units a visit's name is only nominal: week 26 and month 6 both pass for day 180.
NOMINAL = 1.05
EARLY = 0.05  # the quantile that stands for the earliest of some times


class Taken(NamedTuple):
    """A visit or window in `words`. It ends at `end`, and its earliest values are from `early`."""

    words: str
    end: float
    early: float
    unit: str | None


def at_visit(words: str, visit: str, unit: str | None = None) -> Taken | None:
    """The time of a visit that is a number in `unit`, or is named like "Week 12" or "6_months"."""
    if is_number(visit):
        return Taken(words, float(visit), float(visit), unit)
    if re.search("before|prior|screen|run.?in", visit, re.I):
        return None
    # "Cycle 3 Day 1" gives a time that is too early, which refuses nothing.
    number, word = r"(\d+(?:\.\d+)?)", "([a-z]{2,}|d)"
    pairs = re.findall(f"{word}[ _]?{number}", visit, re.I)
    pairs += [pair[::-1] for pair in re.findall(f"{number}[ _-]?{word}", visit, re.I)]
    for spelt, count in pairs:
        if unit := time_unit(spelt):
            time = float(count) - (unit == "days")  # Day 1 is often that of randomization.
            return Taken(words, time, time, unit)
    return None


def latest(*occasions: Taken | None) -> Taken | None:
    """The last of these to end."""
    return max(
        filter(None, occasions),
        key=lambda taken: taken.end * SECONDS_IN.get(taken.unit or "", 1),
        default=None,
    )


def check_taken_by(
    table: pd.DataFrame, name: str, landmark: float, follow_up: str, unit: str | None
) -> None:
    """Refuse a column whose visit or window ends after the landmark, which is in `unit`."""
    found = matching_names(table, name)
    if not found or not (stored := table.attrs.get("taken", {}).get(found[0])):
        return
    taken, unit = Taken(*stored), time_unit(unit) or time_unit_within(follow_up)
    if unit and taken.unit:
        end = taken.end * SECONDS_IN[taken.unit] / SECONDS_IN[unit]
        is_late = end > landmark * (1 if unit == taken.unit else NOMINAL)
    else:
        is_late = taken.end > landmark and _may_share_a_unit(table, name, follow_up, taken)
    if is_late:
        doubt = " If visits and follow-up differ in unit, state both under [units]."
        raise TreesurrError(
            f'"{name}" is taken at {taken.words}, which ends after the landmark, '
            f"{landmark:g}{f' {unit}' if unit else ''}. The rule may see only what is known by "
            "then. Choose an earlier visit or window, or learn the endpoint with a later landmark."
            + ("" if unit and taken.unit else doubt)
        )


def _may_share_a_unit(table: pd.DataFrame, name: str, follow_up: str, taken: Taken) -> bool:
    """Nobody has a visit after their follow-up, so visits that seem to are in a smaller unit."""
    if not matching_names(table, follow_up):
        return False
    times = as_numbers(find_column(table, follow_up))[find_column(table, name).notna().to_numpy()]
    times = times[~np.isnan(times)]
    return bool(times.size and np.quantile(times, EARLY) >= taken.early)
