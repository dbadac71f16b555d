"""A rule as a few plain steps: the one walk behind every exported language.

Landmarks, gates, trees and limits all become comparisons, so a language needs to spell only a
comparison and a sum.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from itertools import chain
from typing import Literal, TypeVar

from treesurr.documents.exports.names import unused
from treesurr.endpoint.gates import EventTime
from treesurr.endpoint.parts import Branch, Term, Tree
from treesurr.endpoint.rule import Rule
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


@dataclass(frozen=True)
class Total(Sum):
    """A sum from 0 whose coefficients are all 1, and so are not spelt."""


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
    for variable in rule.variables:
        # Each language reads a blank as the landmark: only there can it tell one from a bad cell.
        if landmark := variable.cut_at:
            name, late = variable.name, Result(landmark, "no event by the landmark")
            seen[name] = unused(f"cut {name}", [*seen, *cuts])
            cuts[seen[name]] = Ask(name, "<", landmark, Result(name), late)
    stages = [cuts] if cuts else []
    if rule.branches():
        score = _tree(rule.trees[0], seen, _end)
    else:
        summed = _sum(rule, seen, stages)
        if not (rule.gates or rule.limits):
            return Program(tuple(stages), summed, seen)
        (name,) = _add_stage(stages, seen, {"sum": summed})
        score = _limited(name, rule.limits)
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
    """`EventTime.cut`, for the time, the event and any competing event."""
    time, status, landmark = timed.time, timed.event.name, timed.landmark
    outcomes: list[tuple[str, float | str, float, float]] = [
        (time, time, landmark, landmark),
        (status, 1, 0, 0),
        *((name, 0, 1, 0) for name in timed.answers[1:]),
    ]
    for name, if_event, if_competing, if_free in outcomes:
        too_short = Result(None, TOO_SHORT)
        early = Ask(time, "<", landmark, too_short, Result(if_free, "censored on the landmark"))
        for code in reversed(timed.competing):
            early = Ask(status, "==", code, Result(if_competing, "a competing event"), early)
        for code in reversed(timed.events):
            early = Ask(status, "==", code, Result(if_event, "an event by the landmark"), early)
        yield name, Ask(time, "<=", landmark, early, Result(if_free, "followed past the landmark"))


def _end(branch: Branch) -> Ask | Result:
    return Result(branch.value, place(branch.number).lower())


def _band(branch: Branch) -> Ask | Result:
    return Result(branch.value, f"band {branch.number}")


def _tree(tree: Tree, seen: dict[str, str], end: Callable[[Branch], Ask | Result]) -> Ask | Result:
    return tree.walk(
        end, lambda split, _, yes, no: Ask(seen[split.variable], "<=", split.threshold, yes, no)
    )


def _sum(rule: Rule, seen: dict[str, str], stages: list[dict[str, Step]]) -> Sum:
    """The sum of the parts. Each item's points, and then their total, are added to `stages`."""
    terms = [(p.coefficient, seen[p.variable]) for p in rule.parts if isinstance(p, Term)]
    if rule.trees:
        items = {f"points {tree.reads[0]}": _tree(tree, seen, _band) for tree in rule.trees}
        total = Total(0, tuple((1, name) for name in _add_stage(stages, seen, items)))
        (name,) = _add_stage(stages, seen, {"total points": total})
        terms.append((rule.unit or 1, name))
    return Sum(rule.intercept, tuple(terms))


def _add_stage(
    stages: list[dict[str, Step]], seen: dict[str, str], steps: Mapping[str, Step]
) -> list[str]:
    """Append the steps under names that nothing else has, and return those names."""
    stages.append({})
    for name, step in steps.items():
        stages[-1][unused(name, chain(seen, *stages))] = step
    return list(stages[-1])


def _limited(total: str, limits: tuple[float, float] | None) -> Ask | Result:
    if limits is None:
        return Result(total)
    low, high = limits
    upper = Ask(total, "<=", high, Result(total), Result(high, "upper limit"))
    return Ask(total, "<", low, Result(low, "lower limit"), upper)
