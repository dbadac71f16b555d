"""A rule as a few plain steps: the one walk behind every exported language.

Landmarks, gates, trees and limits all become comparisons, so a language needs to spell only a
comparison and a sum.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal, TypeVar

from treesurr.documents.exports.names import unused
from treesurr.endpoint.gates import EventTime
from treesurr.endpoint.parts import Branch
from treesurr.endpoint.rule import LinearRule, Rule, TreeRule
from treesurr.endpoint.rule_text import place

Walked = TypeVar("Walked")

TOO_SHORT = "censored before the landmark"


@dataclass(frozen=True)
class Result:
    """A number, the value that has this name, or None for missing. `note` is ours, not a user's."""

    value: float | str | None
    note: str = ""


@dataclass(frozen=True)
class Ask:
    """A comparison of the value `name` with a number. If that is missing, so is the result."""

    name: str
    sign: Literal["<=", "<", "=="]
    number: float
    yes: Ask | Result
    no: Ask | Result


@dataclass(frozen=True)
class Sum:
    """The intercept plus each coefficient times its value, in order; missing if any value is."""

    intercept: float
    terms: tuple[tuple[float, str], ...]


Step = Ask | Result | Sum


@dataclass(frozen=True)
class Program:
    """`stages` of named values, each using only columns and earlier stages; then the `score`.

    `seen` names the value that the rule sees of each column: itself, or its cut.
    """

    stages: tuple[dict[str, Step], ...]
    score: Step
    seen: dict[str, str]

    @property
    def derived(self) -> dict[str, Step]:
        """The values of all stages, in order."""
        return {name: step for stage in self.stages for name, step in stage.items()}


def program_of(rule: Rule) -> Program:
    """The steps that give the scores of `Endpoint.score`."""
    seen = {variable.name: variable.name for variable in rule.inputs}
    used = {variable.name for variable in rule.variables} | {gate.variable for gate in rule.gates}
    cuts: dict[str, Step] = {}
    for each in rule.event_times:
        for name, step in _cut(each):
            if name in used:
                seen[name] = unused(f"cut {name}", [*seen, *cuts])
                cuts[seen[name]] = step
    stages = [cuts] if cuts else []
    if isinstance(rule, TreeRule):
        score = _tree(rule, seen)
    elif rule.gates or rule.limits:
        total = unused("sum", [*seen, *cuts])
        stages.append({total: _sum(rule, seen)})
        score = _limited(total, rule.limits)
    else:
        return Program(tuple(stages), _sum(rule, seen), seen)
    for gate in reversed(rule.gate_branches()):
        score = Ask(seen[gate.answers[0].variable], "==", 1, _end(gate), score)
    return Program(tuple(stages), score, seen)


def walk(
    step: Ask | Result,
    result: Callable[[Result], Walked],
    ask: Callable[[Ask, Walked, Walked], Walked],
) -> Walked:
    """Combine a step from its results up. `ask` also gets what came of "yes" and of "no"."""
    if isinstance(step, Result):
        return result(step)
    return ask(step, walk(step.yes, result, ask), walk(step.no, result, ask))


def _cut(timed: EventTime) -> Iterator[tuple[str, Step]]:
    """`EventTime.cut`, for the time and then for the event."""
    time, status, landmark = timed.time, timed.event.name, timed.landmark
    outcomes: list[tuple[str, float | str, float]] = [(time, time, landmark), (status, 1, 0)]
    for name, if_event, if_free in outcomes:
        too_short = Result(None, TOO_SHORT)
        early = Ask(time, "<", landmark, too_short, Result(if_free, "censored on the landmark"))
        for code in reversed(timed.events):
            early = Ask(status, "==", code, Result(if_event, "an event by the landmark"), early)
        yield name, Ask(time, "<=", landmark, early, Result(if_free, "followed past the landmark"))


def _end(branch: Branch) -> Ask | Result:
    return Result(branch.value, place(branch.number).lower())


def _tree(rule: TreeRule, seen: dict[str, str]) -> Ask | Result:
    return rule.walk(
        _end, lambda split, _, yes, no: Ask(seen[split.variable], "<=", split.threshold, yes, no)
    )


def _sum(rule: LinearRule, seen: dict[str, str]) -> Sum:
    return Sum(
        rule.intercept, tuple((term.coefficient, seen[term.variable]) for term in rule.terms)
    )


def _limited(total: str, limits: tuple[float, float] | None) -> Ask | Result:
    if limits is None:
        return Result(total)
    low, high = limits
    upper = Ask(total, "<=", high, Result(total), Result(high, "upper limit"))
    return Ask(total, "<", low, Result(low, "lower limit"), upper)
