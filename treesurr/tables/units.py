"""The unit that a table states for a column, the time of its visit, and converting both."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from treesurr.errors import TreesurrError, caution
from treesurr.tables.columns import (
    as_numbers,
    as_texts,
    find_column,
    holds_durations,
    holds_percentages,
    is_number,
    matching_names,
    table_name,
)
from treesurr.tables.words import (
    INEXACT,
    SECONDS_IN,
    are_same,
    is_known,
    normalized,
    time_unit,
    time_unit_within,
    unit_in_label,
)

# --------------------------------------------------------------------------------------------------
# The unit that a table states for a column, and bringing the column into another.
#
# `attrs["units"]` maps columns to their units. An empty one says that a column has none, whatever
# its label suggests.
# --------------------------------------------------------------------------------------------------

_IN_THE_PARAMETERS_UNIT = ("aval", "base", "chg")


def stated_unit(table: pd.DataFrame, name: str) -> str | None:
    """The column's unit: from its cells, `attrs`, ADaM's AVALU or PARAM, or its label."""
    if len(names := matching_names(table, name)) != 1:
        return None
    (name,) = names
    if holds_durations(table[name]):
        return "days"
    if holds_percentages(table[name]):
        return "%"
    if name in table.attrs.get("units", {}):
        return table.attrs["units"][name] or None
    in_records = normalized(name) in _IN_THE_PARAMETERS_UNIT and _unit_of_records(table, name)
    return in_records or unit_in_label(str(table.attrs.get("labels", {}).get(name, "")))


def _unit_of_records(bds: pd.DataFrame, name: str) -> str | None:
    records = bds[bds[name].notna()]
    units: dict[str, str | None] = {}
    for column, read in (("AVALU", lambda text: time_unit(text) or text), ("PARAM", unit_in_label)):
        if matching_names(records, column):
            texts = filter(None, dict.fromkeys(as_texts(find_column(records, column))))
            units |= {f'the records with {column} "{text}"': read(text) for text in texts}
    return common_unit(name, units, f"Correct {table_name(bds)}, so that it has one unit.")


def common_unit(name: str, units: Mapping[str, str | None], remedy: str) -> str | None:
    """The unit of a column that stands in several places, each with any unit that it states.

    Two different units are refused. If either is not understood, they may only be spelt otherwise.
    """
    stated = [(place, unit) for place, unit in units.items() if unit]
    for at, (place, unit) in enumerate(stated):
        for earlier, other in stated[:at]:
            if are_same(unit, other):
                continue
            both = f"in {other} according to {earlier}, but in {unit} according to {place}"
            if is_known(unit) and is_known(other):
                raise TreesurrError(f'"{name}" is {both}. {remedy}')
            caution("units-spelt-otherwise", column=name, both=both)
    return stated[0][1] if stated else None


def in_units(table: pd.DataFrame, wanted: Mapping[str, str | None], whose: str) -> pd.DataFrame:
    """The table with these columns in the units that `whose` gives them, if it has the columns.

    Times of a fixed length are converted, and any other difference is refused.
    """
    for given, unit in wanted.items():
        if not unit or len(names := matching_names(table, given)) != 1:
            continue
        name, own = names[0], stated_unit(table, given)
        old, new, are_spans = time_unit(own), time_unit(unit), holds_durations(table[name])
        if old and new and (old != new or are_spans) and not {old, new} & INEXACT:
            caution("times-converted", column=name, own="durations" if are_spans else old, unit=new)
            table = table.copy()
            table[name] = _seconds(table[name], old) / SECONDS_IN[new]
        else:
            source = table.attrs.get("source")
            places = {f'the table from "{source}"' if source else "the table": own, whose: unit}
            common_unit(name, places, _remedy(unit, is_time=bool(old and new)))
        table = with_units(table, {name: unit})
    return table


def with_one_clock(table: pd.DataFrame, times: Sequence[str], unit: str | None) -> pd.DataFrame:
    """The table before its follow-up, the first of these `times`, is converted to `unit`.

    Each other time that states no unit takes that of the follow-up, so that it is converted too.
    It does not if it is plainly in `unit`: a time never exceeds the follow-up, and often equals it.
    """
    old, new = time_unit(stated_unit(table, times[0])) if times else None, time_unit(unit)
    if not (old and new) or old == new or {old, new} & INEXACT:
        return table
    seconds = _seconds(find_column(table, times[0]), old).to_numpy()
    for given in times[1:]:
        if len(names := matching_names(table, given)) != 1 or stated_unit(table, given):
            continue
        values, fits = as_numbers(table[names[0]]), {}
        for each in (old, new):
            follow_up = seconds / SECONDS_IN[each]
            tied = np.isclose(values, follow_up)
            is_within = np.sum((values > follow_up) & ~tied) <= EARLY * np.sum(values >= 0)
            fits[each] = is_within, np.sum(tied & (values > 0))
        chosen = max(fits, key=fits.__getitem__)
        if fits[old] == fits[new]:
            caution("time-unit-assumed", column=names[0], unit=old, follow_up=times[0])
        table = with_units(table, {names[0]: chosen})
    return table


def with_units(table: pd.DataFrame, units: Mapping[str, str]) -> pd.DataFrame:
    """The same numbers, stated to be in these units."""
    stated = table.copy(deep=False)
    stated.attrs = table.attrs | {"units": {**table.attrs.get("units", {}), **units}}
    return stated


def _seconds(times: pd.Series, unit: str) -> pd.Series:
    if holds_durations(times):
        return pd.to_timedelta(times).dt.total_seconds().astype(float)
    return pd.Series(as_numbers(times) * SECONDS_IN[unit], index=times.index)


def _remedy(unit: str, is_time: bool) -> str:
    why = (
        "Months and years have no fixed length, so treesurr does not choose one. "
        if is_time
        else ""
    )
    return (
        f"{why}Convert the column to {unit}, and correct its stated unit (in AVALU, PARAM, its "
        'label or [units]; in Python, table.attrs["units"]).'
    )


# --------------------------------------------------------------------------------------------------
# When a column that was picked from a long table was measured, and whether that is too late.
#
# `attrs["taken"]` maps such columns to their `Taken`.
# --------------------------------------------------------------------------------------------------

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
