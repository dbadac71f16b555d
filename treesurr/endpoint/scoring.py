"""A table's scores, leaves and points: its cells are read and checked, and the rule is applied."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from treesurr.arrays import Flags, Floats
from treesurr.endpoint.arithmetic import (
    at_landmark,
    evaluate,
    event_flags,
    leaf_numbers,
    line_numbers,
    stopped_at,
    total,
)
from treesurr.endpoint.checks import (
    caution_on_flags,
    check_labels,
    check_timed,
    event_caution,
    follow_up_caution,
    range_caution,
    time_caution,
)
from treesurr.endpoint.coding import check_as_learned
from treesurr.endpoint.noise import noise_cautions
from treesurr.endpoint.record import Description
from treesurr.endpoint.rule import PASSED, EventTime, Rule, Variable
from treesurr.endpoint.wording import event_coding, unit_of
from treesurr.errors import TreesurrError, pass_on
from treesurr.tables.columns import as_frame, as_numbers, distinct_texts, find_column, refuse_cells
from treesurr.tables.units import check_taken_by, in_units, with_one_clock

# --------------------------------------------------------------------------------------------------
# A table's cells as the numbers that a rule sees. What it would misread is refused or told.
# --------------------------------------------------------------------------------------------------

# 2024-01-31, 31/01/2024, 31JAN2024, 31 Jan 24 and 20240131.
_DATE = re.compile(
    r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}\b|\d{4}-\d\d-\d\dT|\d{1,2}[- ]?[a-z]{3}[- ]?\d{2}"
    r"|(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d$",
    re.IGNORECASE,
)


def read_columns(frame: pd.DataFrame, rule: Rule, description: Description) -> dict[str, Floats]:
    """Each column that the rule reads, with times and events cut at their landmarks."""
    times = {each.time: each for each in rule.event_times}
    events = {each.event.name: each for each in rule.event_times}
    frame, columns = in_learned_units(frame, rule, description), {}
    read_as: dict[Any, str] = {}
    for variable in rule.inputs:
        name = variable.name
        cells, shown = find_column(frame, name), description.column(name)
        if (other := read_as.setdefault(cells.name, name)) != name:
            raise TreesurrError(
                f'The endpoint reads both "{other}" and "{name}", but the table has only '
                f'"{cells.name}". Add the other column, spelt exactly.'
            )
        if name in times:
            columns[name] = as_durations(cells)
            pass_on(*time_caution(columns[name], times[name].landmark, shown, description.survival))
        elif name in events:
            columns[name] = _as_statuses(cells, events[name])
            pass_on(*event_caution(columns[name], events[name], shown))
        else:
            check_as_learned(cells, shown)
            columns[name] = as_values(cells, variable)
            if variable.kind == "number" and not variable.cut_at:
                pass_on(*range_caution(columns[name], shown, cells))
    columns |= {name: np.nan_to_num(columns[name]) for name in rule.flags}
    check_labels(frame, rule, lambda name: dict(description.column(name).codes))
    for each in rule.event_times:
        check_timed(each, columns[each.time], columns[each.event.name])
    caution_on_flags(frame, rule)
    if description.survival and (timed := times.get(description.outcome.name)):
        cut = {*rule.landmarks, *events}
        for name in (variable.name for variable in rule.inputs if variable.name not in cut):
            check_taken_by(frame, name, timed.landmark, timed.time, description.outcome.unit)
        happened = event_flags(timed, columns[timed.event.name])
        pass_on(*follow_up_caution(columns[timed.time], happened, description))
    seen = at_landmark(columns, rule.event_times)
    pass_on(*noise_cautions(rule, description, seen))
    return seen


def in_learned_units(frame: pd.DataFrame, rule: Rule, description: Description) -> pd.DataFrame:
    """The table with the rule's columns in the endpoint's units, wherever both state one."""
    units = {variable.name: unit_of(variable.name, rule, description) for variable in rule.inputs}
    if (outcome := description.outcome).name in rule.landmarks:
        others = [name for name in rule.landmarks if name != outcome.name]
        frame = with_one_clock(frame, [outcome.name, *others], outcome.unit)
    return in_units(frame, units, "the endpoint")


def as_values(cells: pd.Series, variable: Variable) -> Floats:
    """The variable's cells as numbers, with NaN for missing."""
    if variable.cut_at:
        return np.fmin(as_durations(cells), variable.cut_at)  # Of NaN and a number, the number.
    return as_numbers(cells, variable.kind, variable.levels)


def as_durations(cells: pd.Series) -> Floats:
    """A column of times since the start of follow-up. Dates and negative times are refused."""
    # Of numbers, only the largest can tell: the column may be long, and every value distinct.
    suspects = cells.nlargest(1) if pd.api.types.is_numeric_dtype(cells) else cells
    positions, texts = distinct_texts(suspects)
    refuse_cells(
        suspects,
        np.array([bool(text and _DATE.match(text)) for text in texts])[positions],
        "which is a date, not a duration. Subtract each subject's date of randomization, in the "
        "unit of the landmark.",
    )
    times = as_numbers(cells)
    refuse_cells(
        cells,
        times < 0,
        "which is a negative time. Count time from randomization; if it is a code for missing, "
        "declare it with --missing (missing in read_table).",
    )
    return times


def _as_statuses(cells: pd.Series, timed: EventTime) -> Floats:
    """An event column, which must be coded as it was in learning."""
    try:
        statuses = as_numbers(cells, timed.event.kind, timed.event.levels)
        refuse_cells(cells, statuses < 0, "which is negative.")
    except TreesurrError as error:
        # The general remedy, to leave the cell blank, would lose the events of a 1/2 coding.
        found = str(error).partition(" Correct it")[0]
        raise TreesurrError(
            f"{found} The endpoint reads this column as {event_coding(timed)}. Recode the whole "
            "column to match."
        ) from None
    return statuses


# --------------------------------------------------------------------------------------------------
# A table's scores, leaves and points: its columns are checked, and the rule is applied.
# --------------------------------------------------------------------------------------------------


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


def why_missing(rule: Rule, description: Description, table: Any) -> pd.Series:
    """For each row without a score, what it lacks; None for a row that has one."""
    frame = as_frame(table)
    columns, n = read_columns(frame, rule, description), len(frame)
    lacking: list[list[str]] = [[] for _ in range(n)]
    unscored = np.isnan(evaluate(rule, columns, n))
    for name, rows in _unanswered(rule, columns, unscored):
        for row in np.flatnonzero(rows):
            lacking[row].append(name)
    timed = {name for each in rule.event_times for name in (each.time, *each.answers)}
    gates = {gate.variable for gate in rule.gates}

    def reason(names: list[str]) -> str | None:
        if timed.intersection(names):
            return "Not followed to the landmark"
        kind = "Intercurrent event unknown" if gates.intersection(names) else "Measurement missing"
        return f"{kind}: {', '.join(names)}" if names else None

    return pd.Series([*map(reason, lacking)], index=frame.index, dtype=object)


def _unanswered(rule: Rule, columns: dict[str, Floats], rows: Flags) -> Iterator[tuple[str, Flags]]:
    """Each column, and those of the `rows` that the rule asks for it in vain."""
    for gate in rule.gates:
        yield gate.variable, rows & np.isnan(columns[gate.variable])
        rows = rows & (columns[gate.variable] == 0)
    asked = {variable.name: rows for variable in rule.variables}
    if rule.conditions:
        asked = {name: np.zeros_like(rows) for name in asked}
        for at, condition in enumerate(rule.conditions):
            # These rows come to this line, since every earlier condition is false.
            here = rows & (line_numbers(rule.conditions[:at], columns) == at + 1)
            for clause in condition.clauses:
                asked[clause.variable] |= here
    elif rule.branches():
        asked = {name: np.zeros_like(rows) for name in asked}
        for branch in rule.branches():
            here = rows
            for answer in branch.answers:
                asked[answer.variable] |= here
                values = columns[answer.variable]
                here = here & (
                    values <= answer.threshold if answer.yes else values > answer.threshold
                )
    for name, here in asked.items():
        yield name, here & np.isnan(columns[name])
