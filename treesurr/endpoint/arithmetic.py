"""A rule applied to columns of numbers: landmarks, then gates, then the sum of its parts.

It stands apart from the rule itself, so that reading, printing and exporting one need no NumPy.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from treesurr.arrays import Floats, Integers
from treesurr.endpoint import conditions
from treesurr.endpoint.rule import (
    CENSORED,
    COMPETING,
    EVENT,
    HALF,
    PASSED,
    UNKNOWN,
    AllOf,
    Clause,
    Condition,
    EventTime,
    GatedRule,
    Lines,
    Part,
    Rule,
    Split,
    Term,
    Tree,
)

Columns = Mapping[str, Floats]

ROWS_AT_ONCE = 2**15  # few enough to stay in the processor's cache on their way through a rule
FEW_LEAVES = 128  # up to here, asking each row every question is quicker than following its path


def event_flags(timed: EventTime, status: Floats) -> Floats:
    """EVENT, COMPETING, CENSORED or NaN for unknown, from the event column's numbers."""
    cases = [np.isnan(status), np.isin(status, timed.events), np.isin(status, timed.competing)]
    return np.select(cases, [np.nan, EVENT, COMPETING], CENSORED)


def at_landmark(columns: Columns, times: Sequence[EventTime]) -> dict[str, Floats]:
    """The columns, with each time and event column replaced by its cut."""
    seen = dict(columns)
    for each in times:
        seen |= _cut(each, columns[each.time], columns[each.event.name])
    return seen


def _cut(timed: EventTime, time: Floats, status: Floats) -> dict[str, Floats]:
    """The time of the event, at most the landmark, and 1 or 0 for each of `timed.answers`.

    All are NaN if that is unknown, as when follow-up ended earlier without an event.
    Follow-up that ends on the landmark itself is long enough.
    """
    ending, landmark = event_flags(timed, status), timed.landmark
    early, competed = ((ending == kind) & (time <= landmark) for kind in (EVENT, COMPETING))
    free = (time > landmark) | ((time == landmark) & (ending == CENSORED))
    known = early | competed | free
    cuts = {timed.time: np.where(early, time, landmark)}
    cuts |= zip(timed.answers, (early, competed), strict=False)
    return {name: np.where(known, cut, np.nan) for name, cut in cuts.items()}


def rounded(values: Floats, decimals: int | None) -> Floats:
    """The values to these decimals, with halves away from zero; as they are for None."""
    if decimals is None:
        return values
    scale = 10.0**decimals
    return np.sign(values) * np.floor(np.abs(values) * scale + HALF) / scale + 0.0


def _as_rounded(rule: GatedRule, columns: Columns) -> Columns:
    return {**columns, **{name: rounded(columns[name], d) for name, d in rule.decimals.items()}}


def stopped_at(rule: GatedRule, columns: Columns, n_rows: int) -> Integers:
    """For each row, the gate (from 1) that stops it; PASSED; or UNKNOWN if it cannot be told.

    `columns` are already cut. A gate after the one that stops a row is not asked, so its answer
    may be missing.
    """
    stopped = np.full(n_rows, PASSED, dtype=np.int32)
    for number, gate in reversed(list(enumerate(rule.gates, 1))):
        answer = columns[gate.variable]
        stopped[answer == 1], stopped[np.isnan(answer)] = number, UNKNOWN
    return stopped


def leaf_numbers(rule: Rule, columns: Columns, n_rows: int) -> Integers:
    """Each row's leaf; −k if gate k stops it; 0 if a question on its path has no answer.

    A sum has no leaves, and counts as one.
    """
    numbers = np.ones(n_rows, dtype=np.int32)
    if rule.branches() and not isinstance(part := rule.parts[0], Term):
        _fill(numbers, part, _leaf_finder(part), _as_rounded(rule, columns))
    stopped = stopped_at(rule, columns, n_rows)
    return np.where(stopped == PASSED, numbers, -stopped.clip(0))


def evaluate(rule: Rule, columns: Columns, n_rows: int) -> Floats:
    """Each row's score, NaN where a value that it needs is missing. `columns` are cut."""
    if rule.unit is None:
        scores = total(rule, columns, n_rows, rule.intercept)
    else:
        scores = rule.intercept + rule.unit * total(rule, columns, n_rows)
    if rule.limits is not None:
        scores = scores.clip(*rule.limits)
    if not rule.gates:
        return scores
    stopped = stopped_at(rule, columns, n_rows)
    fixed = np.array([np.nan, *(gate.score for gate in rule.gates)])
    return np.where(stopped == PASSED, scores, fixed[stopped.clip(0)])


def total(rule: Rule, columns: Columns, n_rows: int, start: float = 0.0) -> Floats:
    """`start` plus each part in turn, gates aside."""
    sums, columns = np.full(n_rows, start), _as_rounded(rule, columns)
    for part in rule.parts:
        sums += part_values(part, columns, n_rows)
    return sums


def part_values(part: Part, columns: Columns, n_rows: int) -> Floats:
    """What one part gives each row, gates aside; NaN where a value that it needs is missing."""
    if isinstance(part, Term):
        return part.coefficient * columns[part.variable]
    by_leaf = np.array([np.nan, *(branch.value for branch in part.branches())])
    values, leaves = np.empty(n_rows), _leaf_finder(part)
    _fill(values, part, lambda block: by_leaf.take(leaves(block)), columns)
    return values


def line_numbers(asked: Sequence[Condition], columns: Columns) -> Any:
    """Each row's first true condition, from 1; the next number if all are false.

    It is 0 if an unknown condition comes first.
    """
    numbers: Any = len(asked) + 1
    for number, condition in reversed(list(enumerate(asked, 1))):
        truth = _truth(condition, columns)
        numbers = np.where(truth == conditions.FALSE, numbers, number * (truth == conditions.TRUE))
    return numbers


def _truth(condition: Condition, columns: Columns) -> Floats:
    if isinstance(condition, Clause):
        values = columns[condition.variable]
        met = conditions.TESTS[condition.sign](values, condition.threshold)
        return np.where(np.isnan(values), conditions.UNKNOWN, met)
    combine = np.minimum if isinstance(condition, AllOf) else np.maximum
    return reduce(combine, (_truth(part, columns) for part in condition.parts))


def _fill(
    results: Any, tree: Tree | Lines, function: Callable[[Columns], Any], columns: Columns
) -> None:
    names = tree.reads
    for start in range(0, len(results), ROWS_AT_ONCE):
        rows = slice(start, start + ROWS_AT_ONCE)
        results[rows] = function(
            {name: np.ascontiguousarray(columns[name][rows]) for name in names}
        )


def _leaf_finder(tree: Tree | Lines) -> Callable[[Columns], Any]:
    """A function for each row's leaf, gates aside; 0 if a question on its path has no answer."""
    if isinstance(tree, Lines):
        return partial(line_numbers, tree.conditions)
    is_small = len(tree.splits()) < FEW_LEAVES
    return partial(_asking_everything, tree) if is_small else _following_paths(tree)


def _following_paths(tree: Tree) -> Callable[[Columns], Any]:
    """All rows take a step at a time. A place is a leaf's number, or minus a split's."""
    names, splits = tree.reads, [(0, 0.0, 0, 0)]

    def listed(split: Split, _: Any, yes: int, no: int) -> int:
        splits.append((names.index(split.variable), split.threshold, yes, no))
        return 1 - len(splits)

    root = tree.walk(lambda branch: branch.number, listed)
    variables, thresholds, on_yes, on_no = map(np.array, zip(*splits, strict=True))

    def leaves(columns: Columns) -> Integers:
        table = np.array([columns[name] for name in names])
        places, rows = np.full(table.shape[1], root), np.arange(table.shape[1])
        while len(rows := rows[places[rows] < 0]):
            at = -places[rows]
            values, limits = table[variables[at], rows], thresholds[at]
            places[rows] = (values <= limits) * on_yes[at] + (values > limits) * on_no[at]
        return places

    return leaves


def _asking_everything(tree: Tree, columns: Columns) -> Any:
    """Products of small integers are far quicker than choices."""

    def choose(split: Split, _: Any, yes: Any, no: Any) -> Any:
        values = columns[split.variable]
        # NaN fails both comparisons, so a missing value gives 0.
        return (values <= split.threshold) * yes + (values > split.threshold) * no

    return tree.walk(lambda branch: np.uint8(branch.number), choose)
