"""The one place that puts a rule into words, for the terminal, the diagram and documents."""

from __future__ import annotations

import math
import textwrap
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from treesurr.endpoint.record import Arm, Column, Description, Record
from treesurr.endpoint.rule import Answer, LinearRule, Rule, Split, TreeRule, Variable
from treesurr.errors import counted

if TYPE_CHECKING:
    from treesurr.endpoint.endpoint import Endpoint

_LINE_WIDTH = 100
_MOST_LEVELS_LISTED = 4
# Far below any measurement. The zeros of a still smaller number would not fit on a line.
_LEAST_WRITTEN_OUT = 1e-30
# As the name of an arm these say nothing: "12% of 1".
_BARE_CODES = {*"0123456789", "true", "false", "yes", "no", "y", "n"}
_FACTS = {
    "model": "",
    "weighting": "",
    "held_out_r2": "held-out R²",
    "share_extreme": "share outside 0.05 to 0.95",
    "clip": "clipped to",
    "clipped": "subjects clipped",
    "effective_sample_size": "effective sample size",
    "checks": "checks on held-out subjects",
    "arms_failing": "arms that fail them",
}
# Marks that reorder the text around them, and two code points that XML forbids.
_UNSAFE = {*range(0x202A, 0x202F), *range(0x2066, 0x206A), 0x061C, 0x200E, 0x200F, 0xFFFE, 0xFFFF}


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
    """A line of the rule table. `shares` pairs each arm's name with its share in this leaf."""

    number: int
    conditions: tuple[str, ...]
    score: str
    subjects: int | None
    shares: tuple[tuple[str, str], ...]


def number(value: float) -> str:
    """For programs, the shortest text that reads back as exactly `value`: 7.5, 12, 5e-08."""
    if value == 0:
        return "0"
    if 1e-7 <= abs(value) < 1e16:
        return np.format_float_positional(float(value), unique=True, trim="-")
    return repr(float(value))


def plain(value: float, digits: int | None = None) -> str:
    """For people, a number with no exponent: 0.00000005. Exact, or to `digits` significant ones."""
    if digits is not None:
        value = float(f"{value:.{digits}g}")
    if _LEAST_WRITTEN_OUT <= abs(value) < 1:
        return np.format_float_positional(float(value), unique=True, trim="-")
    return number(value)


def harmless(text: str) -> str:
    """The text on one line, with control characters spelt out so that nothing obeys them."""
    return "".join(map(_harmless_character, text))


def _harmless_character(character: str) -> str:
    category = unicodedata.category(character)
    if character in "\t\n\r" or category in ("Zl", "Zp"):
        return " "
    if category in ("Cc", "Cs") or ord(character) in _UNSAFE:
        return character.encode("unicode_escape").decode()
    return character


def titled(column: Column) -> str:
    """A column's label with its unit: "Albumin (g/dL)"."""
    return harmless(f"{column.title} ({column.unit})" if column.unit else column.title)


def shape(rule: Rule) -> str:
    """The rule's form and size: "tree of depth 3 with 8 leaves"."""
    if not rule.variables:
        return "constant"
    if isinstance(rule, TreeRule):
        return f"tree of depth {rule.depth} with {rule.size} leaves"
    return f"linear formula with {counted(rule.size, 'term')}"


def heading(description: Description) -> str:
    """What the endpoint stands in for."""
    return f"Surrogate endpoint for {titled(description.outcome)}"


def question(split: Split, rule: TreeRule, description: Description) -> Question:
    """The split as a clinician would ask it."""
    variable, column = _variable(rule, description, split.variable)
    subject = harmless(column.title)
    if variable.kind == "number":
        return Question(subject, f"≤ {_amount(split.threshold, column)}")
    if variable.kind == "yes-no" and 0 <= split.threshold < 1:
        # "Fever?" with the replies exchanged, rather than the double negative "Fever is no? No."
        return Question(subject.removesuffix("?"), "", at_most="no", above="yes")
    return Question(subject, f"is {_levels_between(variable, -math.inf, split.threshold)}")


def conditions(
    answers: Sequence[Answer], rule: TreeRule, description: Description
) -> tuple[str, ...]:
    """A path's answers merged into one condition a variable, such as "3 < Pain ≤ 7"."""
    bounds: dict[str, tuple[float, float]] = {}
    for answer in answers:
        above, at_most = bounds.get(answer.variable, (-math.inf, math.inf))
        if answer.yes:
            bounds[answer.variable] = above, min(at_most, answer.threshold)
        else:
            bounds[answer.variable] = max(above, answer.threshold), at_most
    return tuple(
        _condition(*_variable(rule, description, name), *span) for name, span in bounds.items()
    )


def rule_table(rule: TreeRule, description: Description) -> list[LeafRow]:
    """A row for each leaf. Subjects and shares are left out if the description lacks them."""
    arms = [description.treated, description.control]
    names = [harmless(arm.name) for arm in arms]
    if any(name.casefold() in _BARE_CODES for name in names):
        names = ["treated", "control"]
    if any(len(arm.leaf_subjects) != rule.size for arm in arms):
        arms = []
    return [
        LeafRow(
            number=branch.number,
            conditions=conditions(branch.answers, rule, description),
            score=plain(branch.value),
            subjects=sum(arm.leaf_subjects[leaf] for arm in arms) if arms else None,
            shares=tuple((names[side], _share(arm, leaf)) for side, arm in enumerate(arms)),
        )
        for leaf, branch in enumerate(rule.branches())
    ]


def formula(rule: LinearRule, description: Description) -> list[str]:
    """The lines of a linear rule: "Score = 2.5", then "− 0.3 × Pain (points)" for each term."""
    lines = [f"Score = {plain(rule.intercept)}"]
    for term in rule.terms:
        variable, column = _variable(rule, description, term.variable)
        sign = "−" if term.coefficient < 0 else "+"
        lines.append(f"{sign} {plain(abs(term.coefficient))} × {_coded(variable, column)}")
    return lines


def missing_values(rule: Rule) -> str:
    """What becomes of a subject who lacks a value."""
    if not rule.variables:
        return "Every subject gets the same score, so this endpoint cannot show a treatment effect."
    if isinstance(rule, TreeRule):
        return "A subject who lacks a value asked for on their own path gets no score."
    return "A subject who lacks any of these values gets no score."


def learned_from(description: Description) -> str:
    """The size of each arm in the learning data."""
    treated, control = description.treated, description.control
    return harmless(
        f"Learned from {counted(treated.subjects, 'subject')} in the treated arm ({treated.name}) "
        f"and {control.subjects:,} in the control arm ({control.name})."
    )


def nuisance_lines(record: Record) -> list[str]:
    """A line for each nuisance: the model chosen, overlap, clipping, effective sample size."""
    return [
        harmless(f"{name.capitalize()}: ")
        + "; ".join(
            harmless(f"{_FACTS.get(key, key)} {fact}".strip()) for key, fact in facts.items()
        )
        for name, facts in record.nuisances.items()
        if isinstance(facts, dict)
    ]


def describe(endpoint: Endpoint) -> str:
    """The whole endpoint as plain text: rule, solver's claim, cautions and fingerprint."""
    rule, description, record = endpoint.rule, endpoint.description, endpoint.record
    if isinstance(rule, TreeRule):
        body = _table_lines(rule_table(rule, description))
    else:
        first, *terms = formula(rule, description)
        body = [first, *(f"      {term}" for term in terms)]
    sections = [
        [heading(description), harmless(f"Method: {record.method} ({shape(rule)})")],
        body,
        [paragraphs(missing_values(rule)), paragraphs(learned_from(description))],
        _column_lines(rule, description),
        [paragraphs(f"Solver ({record.solver.solver}): {record.solver.claim}")],
        [paragraphs(line) for line in nuisance_lines(record)],
        [paragraphs(f"Caution: {message}") for message in record.cautions],
        [f"Fingerprint: {endpoint.fingerprint}"],
    ]
    return "\n\n".join("\n".join(section) for section in sections if section)


def _variable(rule: Rule, description: Description, name: str) -> tuple[Variable, Column]:
    variable = next(variable for variable in rule.variables if variable.name == name)
    column = description.column(name)
    # Two visits of one measurement often share a label, and the reader must tell them apart.
    if sum(description.column(other.name).title == column.title for other in rule.variables) > 1:
        column = column.model_copy(update={"label": f"{column.title} [{name}]"})
    return variable, column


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
    levels = variable.levels or ("no", "yes")
    inside = [harmless(level) for code, level in enumerate(levels) if above < code <= at_most]
    if len(inside) > _MOST_LEVELS_LISTED:
        return f"from {inside[0]} to {inside[-1]}"
    if len(inside) > 1:
        return f"{', '.join(inside[:-1])} or {inside[-1]}"
    return inside[0] if inside else "at none of its levels"


def _coded(variable: Variable, column: Column) -> str:
    """A formula multiplies a level's code, so it must show the codes."""
    if variable.kind == "number":
        return titled(column)
    levels = variable.levels or ("no", "yes")
    codes = ", ".join(f"{level} = {code}" for code, level in enumerate(levels))
    return harmless(f"{column.title} ({codes})")


def _share(arm: Arm, leaf: int) -> str:
    share = arm.leaf_subjects[leaf] / max(sum(arm.leaf_subjects), 1)
    if 0 < share < 0.001:
        return "<0.1%"
    return ">99.9%" if 0.999 < share < 1 else f"{share:.1%}"


def _table_lines(rows: list[LeafRow]) -> list[str]:
    """The rule table in columns. Conditions come last, one a line, since they can be long."""
    counts = ["Subjects", *(f"Share of {arm}" for arm, _ in rows[0].shares)]
    grid = [(["Leaf", "Score", *(counts if rows[0].shares else [])], "Conditions")]
    for row in rows:
        cells = [str(row.number), row.score]
        if row.shares:
            cells += [f"{row.subjects:,}", *(share for _, share in row.shares)]
        first, *others = row.conditions or ("every subject",)
        grid += [(cells, first), *(([""] * len(cells), f"and {other}") for other in others)]
    widths = [max(map(len, column)) for column in zip(*(cells for cells, _ in grid), strict=True)]
    return ["  ".join([*map(str.rjust, cells, widths), last]) for cells, last in grid]


def _column_lines(rule: Rule, description: Description) -> list[str]:
    """Which column of a table holds each measurement that the rule names by its label."""
    lines = []
    for variable in rule.variables:
        column = description.column(variable.name)
        facts = [titled(column)] if column.label or column.unit else []
        if variable.kind != "number":
            facts.append(" < ".join(variable.levels) or "yes or no")
        elif column.low is not None and column.high is not None:
            facts.append(f"learned on {plain(column.low)} to {plain(column.high)}")
        lines.append(harmless(f"  {variable.name}: {'; '.join(facts) or 'a number'}"))
    return ["Columns read:", *lines] if lines else []


def paragraphs(*texts: str) -> str:
    """Texts for a terminal: harmless, wrapped, and each starting a line."""
    wrapper = textwrap.TextWrapper(_LINE_WIDTH, subsequent_indent="  ", break_on_hyphens=False)
    return "\n".join(wrapper.fill(harmless(text)) for text in texts)
