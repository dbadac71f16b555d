"""A rule's questions, table and formula in words, for the terminal, diagram and documents."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal

from treesurr.endpoint.column_text import as_seen, coded, level_names
from treesurr.endpoint.parts import Answer, Split, Term
from treesurr.endpoint.record import Arm, Column, Description
from treesurr.endpoint.rule import Rule, Variable
from treesurr.endpoint.text import harmless, titled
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


@dataclass(frozen=True)
class ItemRows:
    """An item of a point table in words: its variable, its title, and each band with its points."""

    variable: str
    title: str
    bands: tuple[tuple[str, int], ...]


def shape(rule: Rule) -> str:
    """The rule's form and size: "tree of depth 3 with 8 leaves"."""
    gates = counted(len(rule.gates), "gate")
    if not rule.variables:
        return f"rule of {gates} alone" if rule.gates else "constant"
    behind = f" behind {gates}" if rule.gates else ""
    items, depth = counted(len(rule.parts), "item"), max((t.depth for t in rule.trees), default=0)
    shapes = {
        "tree": f"tree of depth {depth} with {rule.size} leaves",
        "points": f"point table of {items} with {counted(rule.size, 'cut')}",
        "linear": f"linear formula with {counted(rule.size, 'term')}",
    }
    return shapes[rule.form] + behind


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
    return tuple(
        _condition(*as_seen(rule, description, name), *span)
        for name, span in _bounds(answers).items()
    )


def _bounds(answers: Sequence[Answer]) -> dict[str, tuple[float, float]]:
    """What each variable is above, and is at most."""
    bounds: dict[str, tuple[float, float]] = {}
    for answer in answers:
        above, at_most = bounds.get(answer.variable, (-math.inf, math.inf))
        if answer.yes:
            bounds[answer.variable] = above, min(at_most, answer.threshold)
        else:
            bounds[answer.variable] = max(above, answer.threshold), at_most
    return bounds


def rule_table(rule: Rule, description: Description) -> list[LeafRow]:
    """A row for each gate, then for each leaf. The first whose conditions are met gives the score.

    Subjects and shares are left out if the description lacks them.
    """
    branches = rule.gate_branches() + rule.branches()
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


def item_table(rule: Rule, description: Description) -> list[ItemRows]:
    """The items whose points are added up; none unless the rule has a unit."""
    items = []
    for tree in rule.trees if rule.unit else ():
        variable, column = as_seen(rule, description, tree.reads[0])
        bands = (
            (_band(variable, *_bounds(branch.answers)[variable.name]), round(branch.value))
            for branch in tree.branches()
        )
        items.append(ItemRows(variable.name, titled(column), tuple(bands)))
    return items


def item_sentences(rule: Rule, description: Description) -> list[str]:
    """Each item in a sentence: "Points for Pain: 0 if none or mild; 3 if severe."."""
    return [
        f"Points for {item.title}: "
        + "; ".join(f"{points} if {band}" for band, points in item.bands)
        + "."
        for item in item_table(rule, description)
    ]


def total_scores(rule: Rule) -> list[str]:
    """The score for each total of points, from 0 to the most; none unless the rule has a unit.

    They are worked in decimals, as by hand, so they lack the last-digit noise of binary arithmetic.
    """
    if rule.unit is None:
        return []
    most = sum(max(branch.value for branch in tree.branches()) for tree in rule.trees)
    intercept, unit = Decimal(repr(rule.intercept)), Decimal(repr(rule.unit))
    low, high = rule.limits or (-math.inf, math.inf)
    return [plain(min(max(float(intercept + unit * k), low), high)) for k in range(int(most) + 1)]


def formula(rule: Rule, description: Description) -> list[str]:
    """The lines of a sum: "If Rescued is yes: Score = 0" for each gate, then `sum_lines`."""
    gates = [
        f"{'Else if' if row.number < -1 else 'If'} {row.conditions[0]}: Score = {row.score}"
        for row in rule_table(rule, description)
    ]
    first, *rest = sum_lines(rule, description)
    return [*gates, f"Otherwise: {first}" if gates else first, *rest]


def sum_lines(rule: Rule, description: Description) -> list[str]:
    """Past the gates: "Score = 2.5", "− 0.3 × Pain (points)" for each summand, then any limits.

    There are none if the score is a leaf's value.
    """
    if rule.branches():
        return []
    lines = [f"Score = {plain(rule.intercept)}"]
    for term in (part for part in rule.parts if isinstance(part, Term)):
        sign = "−" if term.coefficient < 0 else "+"
        value = coded(term.variable, rule, description)
        lines.append(f"{sign} {plain(abs(term.coefficient))} × {value}")
    if rule.unit and rule.parts:
        lines.append(f"+ {plain(rule.unit)} × total points")
    if rule.limits is not None:
        lines.append("but no less than {} and no more than {}".format(*map(plain, rule.limits)))
    return lines


def equation(rule: Rule, description: Description) -> str:
    """`sum_lines` on one line."""
    return " ".join(sum_lines(rule, description))


def missing_values(rule: Rule) -> str:
    """What becomes of a subject who lacks a value, and first of one who meets a gate."""
    if not rule.variables and not rule.gates:
        return "Every subject gets the same score, so this endpoint cannot show a treatment effect."
    lacks = "a value asked for on their own path" if rule.branches() else "any of these values"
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


def _band(variable: Variable, above: float, at_most: float) -> str:
    if variable.kind != "number":
        return _levels_between(variable, above, at_most)
    ends = (f"> {plain(above)}", above), (f"≤ {plain(at_most)}", at_most)
    return " and ".join(text for text, end in ends if math.isfinite(end))


def _levels_between(variable: Variable, above: float, at_most: float) -> str:
    levels = level_names(variable)
    inside = [harmless(level) for code, level in enumerate(levels) if above < code <= at_most]
    if len(inside) > _MOST_LEVELS_LISTED:
        return f"from {inside[0]} to {inside[-1]}"
    if len(inside) > 1:
        return f"{', '.join(inside[:-1])} or {inside[-1]}"
    return inside[0] if inside else "at none of its levels"


def _counts(arm: Arm, rule: Rule) -> tuple[int, ...]:
    """The arm's subjects at each gate, then in each leaf or in the sum; none if unknown."""
    past = arm.leaf_subjects
    if len(arm.gate_subjects) != len(rule.gates):
        return ()
    if not rule.branches():
        return (*arm.gate_subjects, max(arm.subjects - sum(arm.gate_subjects), 0))
    return arm.gate_subjects + past if len(past) == rule.size else ()


def _share(counts: tuple[int, ...], row: int) -> str:
    share = counts[row] / max(sum(counts), 1)
    if 0 < share < 0.001:
        return "<0.1%"
    return ">99.9%" if 0.999 < share < 1 else f"{share:.1%}"
