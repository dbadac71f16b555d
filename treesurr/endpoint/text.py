"""The one place that puts a rule into words, for the terminal, the diagram and documents."""

import math
import re
import textwrap
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal

from treesurr.endpoint.gates import EventTime
from treesurr.endpoint.record import Arm, Column, Description, Record
from treesurr.endpoint.rule import Answer, LinearRule, Rule, Split, TreeRule, Variable
from treesurr.errors import counted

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
_UNUSUAL = re.compile("[^ -~]")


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


def number(value: float) -> str:
    """For programs, the shortest text that reads back as exactly `value`: 7.5, 12, 5e-08."""
    if value == 0:
        return "0"
    if 1e-7 <= abs(value) < 1e16:
        return _written_out(value)
    return repr(float(value))


def plain(value: float, digits: int | None = None) -> str:
    """For people, a number with no exponent: 0.00000005. Exact, or to `digits` significant ones."""
    if digits is not None:
        value = float(f"{value:.{digits}g}")
    if _LEAST_WRITTEN_OUT <= abs(value) < 1:
        return _written_out(value)
    return number(value)


def _written_out(value: float) -> str:
    return f"{Decimal(repr(float(value))):f}".removesuffix(".0")


def harmless(text: str) -> str:
    """The text on one line, with control characters spelt out so that nothing obeys them."""
    return _UNUSUAL.sub(lambda found: _harmless_character(found[0]), text)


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


def moment(time: float, unit: str | None) -> str:
    """A time since the start: "1,095 days", or "time 1095" if the unit is unknown."""
    if not unit:
        return f"time {plain(time)}"
    return harmless(f"{time:,.0f} {unit}" if time == int(time) else f"{plain(time)} {unit}")


def heading(description: Description) -> str:
    """What the endpoint stands in for."""
    return f"Surrogate endpoint for {titled(description.outcome)}"


def question(split: Split | Answer, rule: Rule, description: Description) -> Question:
    """The split as a clinician would ask it."""
    variable, column = _variable(rule, description, split.variable)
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
        _condition(*_variable(rule, description, name), *span) for name, span in bounds.items()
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


def event_coding(timed: EventTime) -> str:
    """How an event column is read: "0 for an event, and any other number for censoring"."""
    event = timed.event
    names = ("no (0)", "yes (1)") if event.kind == "yes-no" else event.levels
    others = [name for code, name in enumerate(names) if code not in timed.events]
    censoring = " or ".join(others) if names else "any other number from 0 up"
    events = _events(timed, names)
    return harmless(f"{events} for an event" + (censoring and f", and {censoring} for censoring"))


def contents(variable: Variable, rule: Rule, description: Description) -> str:
    """What a column of the table holds, for one of the rule's `inputs`."""
    column = description.column(variable.name)
    for each in rule.event_times:
        if variable.name == each.time:
            landmark = moment(each.landmark, column.unit)
            return f"time to the event or to censoring, needed only up to the landmark, {landmark}"
        if variable.name == each.event.name:
            return harmless(f"at the time in {each.time}, {event_coding(each)}")
    if variable.kind != "number":
        return harmless(" < ".join(variable.levels)) or "yes or no"
    if column.low is None or column.high is None:
        return "a number"
    return f"learned on {plain(column.low)} to {plain(column.high)}"


def distinct_title(name: str, rule: Rule, description: Description) -> str:
    """A column's label, with its name if another has that label too, as two visits often do."""
    title = description.column(name).title
    shared = sum(description.column(other.name).title == title for other in rule.inputs) > 1
    return harmless(f"{title} [{name}]" if shared else title)


def seen_as(name: str, rule: Rule, description: Description) -> Column:
    """How to show a column after the cut at its landmark: "Died by 180 days"."""
    return _variable(rule, description, name)[1]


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


def _variable(rule: Rule, description: Description, name: str) -> tuple[Variable, Column]:
    variables = {variable.name: variable for variable in rule.seen}
    column, title = description.column(name), distinct_title(name, rule, description)
    for each in rule.event_times:
        landmark = moment(each.landmark, description.column(each.time).unit)
        if name == each.time:
            title = f"{title} (cut at {landmark})"
        elif name == each.event.name:
            title = _event_by(each, title, landmark)
    return variables[name], column.model_copy(update={"label": title})


def _event_by(timed: EventTime, title: str, landmark: str) -> str:
    """The column's label names the event only if it is a yes/no whose yes is the event."""
    if timed.event.kind == "yes-no" and timed.events == (1,) and "status" not in title.casefold():
        return f"{title.removesuffix('?')} by {landmark}"
    return f"Event by {landmark} ({title} = {_events(timed, _levels(timed.event))})"


def _events(timed: EventTime, names: Sequence[str]) -> str:
    return " or ".join(names[int(code)] if names else plain(code) for code in timed.events)


def _levels(variable: Variable) -> tuple[str, ...]:
    return ("no", "yes") if variable.kind == "yes-no" else variable.levels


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
    levels = _levels(variable)
    inside = [harmless(level) for code, level in enumerate(levels) if above < code <= at_most]
    if len(inside) > _MOST_LEVELS_LISTED:
        return f"from {inside[0]} to {inside[-1]}"
    if len(inside) > 1:
        return f"{', '.join(inside[:-1])} or {inside[-1]}"
    return inside[0] if inside else "at none of its levels"


def coded(name: str, rule: Rule, description: Description) -> str:
    """What a formula multiplies. For levels that is a code, so it must show the codes."""
    variable, column = _variable(rule, description, name)
    if variable.kind == "number":
        return titled(column)
    codes = ", ".join(f"{level} = {code}" for code, level in enumerate(_levels(variable)))
    return harmless(f"{column.title} ({codes})")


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


def paragraphs(*texts: str) -> str:
    """Texts for a terminal: harmless, wrapped, and each starting a line."""
    wrapper = textwrap.TextWrapper(_LINE_WIDTH, subsequent_indent="  ", break_on_hyphens=False)
    return "\n".join(wrapper.fill(harmless(text)) for text in texts)
