"""A rule's questions, table and formula in words, for the terminal, diagram and documents."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from treesurr.endpoint.column_text import as_seen, coded, level_names
from treesurr.endpoint.record import Arm, Column, Description
from treesurr.endpoint.rule import Answer, LinearRule, Rule, Split, TreeRule, Variable
from treesurr.endpoint.text import harmless
from treesurr.errors import counted
from treesurr.figures import plain

_MOST_LEVELS_LISTED = 4
# As the name of an arm these say nothing: "12% of 1".
_BARE_CODES = {*"0123456789", "true", "false", "yes", "no", "y", "n"}


@dataclass(frozen=True)
class Question:
    """A split in words. `at_most` is the reply that leads to `Split.yes`, `above` the other."""

    subject: str
    test: str
    at_most: str = "yes"
    above: str = "no"

    def __str__(self) -> str:
        return f"{self.subject} {self.test}".rstrip() + "?"


@dataclass(frozen=True)
class LeafRow:
    """A line of the rule table: a leaf or, with a negative `number`, a gate.

    `shares` pairs each arm's name with its share of subjects who end here.
    """

    number: int
    conditions: tuple[str, ...]
    value: float
    subjects: int | None
    shares: tuple[tuple[str, str], ...]

    @property
    def score(self) -> str:
        """The exact score."""
        return plain(self.value)


def shape(rule: Rule) -> str:
    """The rule's form and size: "tree of depth 3 with 8 leaves"."""
    gates = counted(len(rule.gates), "gate")
    if not rule.variables:
        return f"rule of {gates} alone" if rule.gates else "constant"
    behind = f" behind {gates}" if rule.gates else ""
    if isinstance(rule, TreeRule):
        return f"tree of depth {rule.depth} with {rule.size} leaves{behind}"
    return f"linear formula with {counted(rule.size, 'term')}{behind}"


def place(number: int) -> str:
    """Where a subject ends: "Leaf 3" for 3, and "Gate 1" for −1."""
    return f"Leaf {number}" if number > 0 else f"Gate {-number}"


def question(split: Split | Answer, rule: Rule, description: Description) -> Question:
    """The split as a clinician would ask it."""
    variable, column = as_seen(rule, description, split.variable)
    subject = harmless(column.title)
    if variable.kind == "number":
        return Question(subject, f"≤ {_amount(split.threshold, column)}")
    if variable.kind == "yes-no" and 0 <= split.threshold < 1:
        # "Fever?" with the replies exchanged, rather than the double negative "Fever is no? No."
        return Question(subject.removesuffix("?"), "", at_most="no", above="yes")
    return Question(subject, f"is {_levels_between(variable, -math.inf, split.threshold)}")


def conditions(answers: Sequence[Answer], rule: Rule, description: Description) -> tuple[str, ...]:
    """A path's answers merged into one condition a variable, such as "3 < Pain ≤ 7"."""
    bounds: dict[str, tuple[float, float]] = {}
    for answer in answers:
        above, at_most = bounds.get(answer.variable, (-math.inf, math.inf))
        if answer.yes:
            bounds[answer.variable] = above, min(at_most, answer.threshold)
        else:
            bounds[answer.variable] = max(above, answer.threshold), at_most
    return tuple(
        _condition(*as_seen(rule, description, name), *span) for name, span in bounds.items()
    )


def rule_table(rule: Rule, description: Description) -> list[LeafRow]:
    """A row for each gate, then for each leaf. The first whose conditions are met gives the score.

    Subjects and shares are left out if the description lacks them.
    """
    branches = rule.gate_branches() + (rule.branches() if isinstance(rule, TreeRule) else [])
    arms = [description.treated, description.control]
    names = [harmless(arm.name) for arm in arms]
    if any(name.casefold() in _BARE_CODES for name in names):
        names = ["treated", "control"]
    counts = [_counts(arm, rule) for arm in arms]
    if any(len(each) < len(branches) for each in counts):
        counts = []
    return [
        LeafRow(
            number=branch.number,
            conditions=conditions(branch.answers, rule, description)
            or (("no gate applies",) if rule.gates else ()),
            value=branch.value,
            subjects=sum(each[row] for each in counts) if counts else None,
            shares=tuple((names[side], _share(each, row)) for side, each in enumerate(counts)),
        )
        for row, branch in enumerate(branches)
    ]


def formula(rule: LinearRule, description: Description) -> list[str]:
    """The lines of a linear rule: "If Rescued is yes: Score = 0" for each gate, then the sum."""
    gates = [
        f"{'Else if' if row.number < -1 else 'If'} {row.conditions[0]}: Score = {row.score}"
        for row in rule_table(rule, description)
    ]
    first, *rest = sum_lines(rule, description)
    return [*gates, f"Otherwise: {first}" if gates else first, *rest]


def sum_lines(rule: LinearRule, description: Description) -> list[str]:
    """Past the gates: "Score = 2.5", "− 0.3 × Pain (points)" for each term, then any limits."""
    lines = [f"Score = {plain(rule.intercept)}"]
    for term in rule.terms:
        sign = "−" if term.coefficient < 0 else "+"
        value = coded(term.variable, rule, description)
        lines.append(f"{sign} {plain(abs(term.coefficient))} × {value}")
    if rule.limits is not None:
        lines.append("but no less than {} and no more than {}".format(*map(plain, rule.limits)))
    return lines


def missing_values(rule: Rule) -> str:
    """What becomes of a subject who lacks a value, and first of one who meets a gate."""
    if not rule.variables and not rule.gates:
        return "Every subject gets the same score, so this endpoint cannot show a treatment effect."
    lacks = "any of these values"
    if isinstance(rule, TreeRule):
        lacks = "a value asked for on their own path"
    if not rule.gates:
        return f"A subject who lacks {lacks} gets no score."
    gates = (
        "Gates are asked first, in order: a yes fixes the score and nothing more is needed, and "
        "an unknown answer gives no score."
    )
    past = f"Past the gates, a subject who lacks {lacks} gets no score."
    return f"{gates} {past}" if rule.variables else gates


def _amount(value: float, column: Column) -> str:
    return harmless(f"{plain(value)} {column.unit}") if column.unit else plain(value)


def _condition(variable: Variable, column: Column, above: float, at_most: float) -> str:
    title = harmless(column.title)
    if variable.kind != "number":
        return f"{title} is {_levels_between(variable, above, at_most)}"
    if at_most == math.inf:
        return f"{title} > {_amount(above, column)}"
    lower = "" if above == -math.inf else f"{plain(above)} < "
    return f"{lower}{title} ≤ {_amount(at_most, column)}"


def _levels_between(variable: Variable, above: float, at_most: float) -> str:
    levels = level_names(variable)
    inside = [harmless(level) for code, level in enumerate(levels) if above < code <= at_most]
    if len(inside) > _MOST_LEVELS_LISTED:
        return f"from {inside[0]} to {inside[-1]}"
    if len(inside) > 1:
        return f"{', '.join(inside[:-1])} or {inside[-1]}"
    return inside[0] if inside else "at none of its levels"


def _counts(arm: Arm, rule: Rule) -> tuple[int, ...]:
    """The arm's subjects at each gate, then in each leaf or in the formula; none if unknown."""
    past = arm.leaf_subjects
    if len(arm.gate_subjects) != len(rule.gates):
        return ()
    if not isinstance(rule, TreeRule):
        return (*arm.gate_subjects, max(arm.subjects - sum(arm.gate_subjects), 0))
    return arm.gate_subjects + past if len(past) == rule.size else ()


def _share(counts: tuple[int, ...], row: int) -> str:
    share = counts[row] / max(sum(counts), 1)
    if 0 < share < 0.001:
        return "<0.1%"
    return ">99.9%" if 0.999 < share < 1 else f"{share:.1%}"
