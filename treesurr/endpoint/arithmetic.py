"""A rule applied to columns of numbers: landmarks, then gates, then the tree or formula.

It stands apart from the rule itself, so that reading, printing and exporting one need no NumPy.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from treesurr.arrays import Floats, Integers
from treesurr.endpoint.gates import PASSED, UNKNOWN, EventTime
from treesurr.endpoint.rule import GatedRule, LinearRule, Rule, Split, TreeRule

Columns = Mapping[str, Floats]

ROWS_AT_ONCE = 2**15  # few enough to stay in the processor's cache on their way through a rule
FEW_LEAVES = 128  # up to here, asking each row every question is quicker than following its path


def event_flags(timed: EventTime, status: Floats) -> Floats:
    """1 for an event, 0 for none and NaN for unknown, from the event column's numbers."""
    return np.where(np.isnan(status), np.nan, np.isin(status, timed.events))


def at_landmark(columns: Columns, times: Sequence[EventTime]) -> dict[str, Floats]:
    """The columns, with each time and event column replaced by its cut."""
    seen = dict(columns)
    for each in times:
        names = each.time, each.event.name
        seen |= zip(names, _cut(each, *(columns[name] for name in names)), strict=True)
    return seen


def _cut(timed: EventTime, time: Floats, status: Floats) -> tuple[Floats, Floats]:
    """The time, at most the landmark, and 1 or 0 for an event by the landmark.

    Both are NaN if that is unknown, as when follow-up ended earlier without an event.
    Follow-up that ends on the landmark itself is long enough.
    """
    happened, landmark = event_flags(timed, status), timed.landmark
    early = (happened == 1) & (time <= landmark)
    free = (time > landmark) | ((time == landmark) & (happened == 0))
    known = early | free
    return np.where(known, time.clip(max=landmark), np.nan), np.where(known, early, np.nan)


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


def leaf_numbers(rule: TreeRule, columns: Columns, n_rows: int) -> Integers:
    """Each row's leaf; −k if gate k stops it; 0 if a question on its path has no answer."""
    numbers = np.empty(n_rows, dtype=np.int32)
    leaves = _leaf_finder(rule)
    for rows, block in _blocks(rule, columns, n_rows):
        numbers[rows] = leaves(block)
    if not rule.gates:
        return numbers
    stopped = stopped_at(rule, columns, n_rows)
    return np.where(stopped == PASSED, numbers, -stopped.clip(0))


def evaluate(rule: Rule, columns: Columns, n_rows: int) -> Floats:
    """Each row's score, NaN where a value that it needs is missing. `columns` are cut."""
    if isinstance(rule, TreeRule):
        scores = _tree_scores(rule, columns, n_rows)
    else:
        scores = _sums(rule, columns, n_rows)
    if not rule.gates:
        return scores
    stopped = stopped_at(rule, columns, n_rows)
    fixed = np.array([np.nan, *(gate.score for gate in rule.gates)])
    return np.where(stopped == PASSED, scores, fixed[stopped.clip(0)])


def _blocks(rule: Rule, columns: Columns, n_rows: int) -> Iterator[tuple[slice, Columns]]:
    names = [variable.name for variable in rule.variables]
    for start in range(0, n_rows, ROWS_AT_ONCE):
        rows = slice(start, start + ROWS_AT_ONCE)
        yield rows, {name: np.ascontiguousarray(columns[name][rows]) for name in names}


def _leaf_finder(rule: TreeRule) -> Callable[[Columns], Any]:
    """A function for each row's leaf, gates aside; 0 if a question on its path has no answer."""
    return partial(_asking_everything, rule) if rule.size <= FEW_LEAVES else _following_paths(rule)


def _following_paths(rule: TreeRule) -> Callable[[Columns], Any]:
    """All rows take a step at a time. A place is a leaf's number, or minus a split's."""
    names, splits = [variable.name for variable in rule.variables], [(0, 0.0, 0, 0)]

    def listed(split: Split, _: Any, yes: int, no: int) -> int:
        splits.append((names.index(split.variable), split.threshold, yes, no))
        return 1 - len(splits)

    root = rule.walk(lambda branch: branch.number, listed)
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


def _asking_everything(rule: TreeRule, columns: Columns) -> Any:
    """Products of small integers are far quicker than choices."""

    def choose(split: Split, _: Any, yes: Any, no: Any) -> Any:
        values = columns[split.variable]
        # NaN fails both comparisons, so a missing value gives 0.
        return (values <= split.threshold) * yes + (values > split.threshold) * no

    return rule.walk(lambda branch: np.uint8(branch.number), choose)


def _tree_scores(rule: TreeRule, columns: Columns, n_rows: int) -> Floats:
    values = np.array([np.nan, *(branch.value for branch in rule.branches())])
    scores, leaves = np.empty(n_rows), _leaf_finder(rule)
    for rows, block in _blocks(rule, columns, n_rows):
        scores[rows] = values.take(leaves(block))
    return scores


def _sums(rule: LinearRule, columns: Columns, n_rows: int) -> Floats:
    scores = np.full(n_rows, rule.intercept)
    for term in rule.terms:
        scores += term.coefficient * columns[term.variable]
    return scores if rule.limits is None else scores.clip(*rule.limits)
