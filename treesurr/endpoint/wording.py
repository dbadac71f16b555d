"""A rule, its columns and its record in words, for the terminal, diagram and documents."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import TypeVar

from treesurr.endpoint.conditions import TESTS
from treesurr.endpoint.record import Arm, Column, Description, Record
from treesurr.endpoint.rule import (
    AllOf,
    Answer,
    Branch,
    Clause,
    Condition,
    EventTime,
    Rule,
    Split,
    Term,
    Variable,
)
from treesurr.errors import counted
from treesurr.report.findings import Finding, Severity, by_severity
from treesurr.report.numbers import plain
from treesurr.report.text import harmless, moment

# --------------------------------------------------------------------------------------------------
# The columns that a rule reads, in words: their titles, contents and codes.
# --------------------------------------------------------------------------------------------------

BLANK_IS_NO = "; a blank is no"


def titled(column: Column) -> str:
    """A column's label with its unit: "Albumin (g/dL)"."""
    unit = f" ({column.unit})" if column.unit else ""
    if re.search(rf"\(cut at \S+ {re.escape(column.unit or '')}\)$", column.title):
        return harmless(column.title)
    # ADaM's labels often hold the unit already.
    return harmless(column.title + (unit if unit.casefold() not in column.title.casefold() else ""))


def event_coding(timed: EventTime) -> str:
    """How an event column is read: "0 for an event, and any other number for censoring"."""
    event = timed.event
    names = ("no (0)", "yes (1)") if event.kind == "yes-no" else event.levels
    named = {*timed.events, *timed.competing}
    others = [name for code, name in enumerate(names) if code not in named]
    censoring = " or ".join(others) if names else "any other number from 0 up"
    words = f"{_named(timed.events, names)} for an event"
    if timed.competing:
        words += f", {_named(timed.competing, names)} for a competing event"
    return harmless(words + (censoring and f", and {censoring} for censoring"))


def contents(variable: Variable, rule: Rule, description: Description) -> str:
    """What a column of the table holds, for one of the rule's `inputs`."""
    column = description.column(variable.name)
    blank = BLANK_IS_NO if variable.name in rule.flags else ""
    for each in rule.event_times:
        if variable.name == each.time:
            landmark = _landmark(each.time, rule, description)
            return f"time to the event or to censoring, needed only up to the landmark, {landmark}"
        if variable.name == each.event.name:
            return harmless(f"at the time in {each.time}, {event_coding(each)}{blank}")
    if variable.cut_at:
        landmark = _landmark(variable.name, rule, description)
        return f"time of the event, or blank if there was none by the landmark, {landmark}"
    if variable.kind != "number":
        return harmless(" < ".join(variable.levels)) or f"yes or no{blank}"
    if column.low is None or column.high is None:
        return "a number"
    return f"learned on {plain(column.low)} to {plain(column.high)}"


def rounding_sentences(rule: Rule, description: Description) -> list[str]:
    """Which measurements the rule rounds, and how; nothing if it rounds none."""
    each = [
        f"{distinct_title(name, rule, description)} to {decimals_text(decimals)}"
        for name, decimals in rule.decimals.items()
    ]
    halves = "Halves are rounded away from zero."
    return [f"The rule first rounds {'; '.join(each)}. {halves}"] if each else []


def boundary_sentence(rule: Rule) -> str:
    """How to read a threshold by hand."""
    return "A value equal to a threshold counts as at most (≤). " + (
        "Round only as stated." if rule.decimals else "Do not round before scoring."
    )


def decimals_text(decimals: int) -> str:
    """What a measurement is rounded to: "2 decimals"."""
    return counted(decimals, "decimal") if decimals else "a whole number"


def distinct_title(name: str, rule: Rule, description: Description) -> str:
    """A column's label, with its name if another has that label too, as two visits often do."""
    title = description.column(name).title
    shared = sum(description.column(other.name).title == title for other in rule.inputs) > 1
    return harmless(f"{title} [{name}]" if shared else title)


def seen_as(name: str, rule: Rule, description: Description) -> Column:
    """How to show a column after the cut at its landmark: "Died by 180 days"."""
    return as_seen(rule, description, name)[1]


def as_seen(rule: Rule, description: Description, name: str) -> tuple[Variable, Column]:
    """A variable after the cut at its landmark, and how to show it."""
    variables = {variable.name: variable for variable in rule.seen}
    column, title = description.column(name), distinct_title(name, rule, description)
    if name in rule.landmarks:
        title = f"{title} (cut at {_landmark(name, rule, description)})"
    for each in rule.event_times:
        landmark = _landmark(each.time, rule, description)
        if name == each.event.name:
            title = _event_by(each, title, landmark)
        elif name in each.answers:
            status = distinct_title(each.event.name, rule, description)
            codes = _named(each.competing, level_names(each.event))
            title = f"Competing event by {landmark} ({status} = {codes})"
    return variables[name], column.model_copy(update={"label": title})


def unit_of(name: str, rule: Rule, description: Description) -> str | None:
    """All of a study's times are in one unit, so the outcome's serves for a time without one."""
    is_time = description.survival and name in rule.landmarks
    return description.column(name).unit or (description.outcome.unit if is_time else None)


def _landmark(time: str, rule: Rule, description: Description) -> str:
    return moment(rule.landmarks[time], unit_of(time, rule, description))


def _event_by(timed: EventTime, title: str, landmark: str) -> str:
    """The column's label names the event only if it is a yes/no whose yes is the event."""
    if timed.event.kind == "yes-no" and timed.events == (1,) and "status" not in title.casefold():
        return f"{title.removesuffix('?')} by {landmark}"
    return f"Event by {landmark} ({title} = {_named(timed.events, level_names(timed.event))})"


def _named(codes: Sequence[float], names: Sequence[str]) -> str:
    return " or ".join(names[int(code)] if names else plain(code) for code in codes)


def level_names(variable: Variable) -> tuple[str, ...]:
    """The names of the codes 0, 1 and so on; none for a number."""
    return ("no", "yes") if variable.kind == "yes-no" else variable.levels


def coded(name: str, rule: Rule, description: Description) -> str:
    """What a formula multiplies. For levels that is a code, so it must show the codes."""
    variable, column = as_seen(rule, description, name)
    if variable.kind == "number":
        return titled(column)
    codes = ", ".join(f"{level} = {code}" for code, level in enumerate(level_names(variable)))
    return harmless(f"{column.title} ({codes})")


# --------------------------------------------------------------------------------------------------
# A rule's questions, table and formula in words, for the terminal, diagram and documents.
# --------------------------------------------------------------------------------------------------

Walked = TypeVar("Walked")

_MOST_LEVELS_LISTED = 4
_SIGNS = {"<=": "≤", ">=": "≥", "==": "=", "!=": "≠"}
IN_ORDER = "The conditions are read in order, and the first that is met gives the score."
# As the name of an arm these say nothing: "12% of 1".
_BARE_CODES = {*"0123456789", "true", "false", "yes", "no", "y", "n"}


@dataclass(frozen=True)
class Question:
    """A split in words. `at_most` is the reply that leads to `Split.yes`, `above` the other.

    A stated condition of several parts has all but the last in `before`.
    """

    subject: str
    test: str
    at_most: str = "yes"
    above: str = "no"
    before: tuple[str, ...] = ()

    def __str__(self) -> str:
        return " ".join([*self.before, self.subject, self.test]).rstrip() + "?"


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
    """An item of a point table in words: its variable, its title, and each band with its points.

    `ends` has the parts of each band, such as "> 3" and "≤ 7.5".
    """

    variable: str
    title: str
    bands: tuple[tuple[str, int], ...]
    ends: tuple[tuple[str, ...], ...]

    @property
    def in_words(self) -> str:
        """The bands on one line: "0 if none or mild; 3 if severe"."""
        return "; ".join(f"{points} if {band}" for band, points in self.bands)


def shape(rule: Rule) -> str:
    """The rule's form and size: "tree of depth 3 with 8 leaves"."""
    gates = counted(len(rule.gates), "gate")
    if not rule.variables:
        return f"rule of {gates} alone" if rule.gates else "constant"
    behind = f" behind {gates}" if rule.gates else ""
    items, depth = counted(len(rule.parts), "item"), max((t.depth for t in rule.trees), default=0)
    shapes = {
        "tree": f"tree of depth {depth} with {rule.size} leaves",
        "lines": f"stated rule of {rule.size} lines",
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


def stated_question(condition: Condition, rule: Rule, description: Description) -> Question:
    """A stated line's condition, with a phrase for each of its parts."""
    if isinstance(condition, Clause):
        return Question(_stated(condition, rule, description), "")
    first, *others = _stated_parts(condition, rule, description)
    *before, last = first, *(f"{condition.word} {other}" for other in others)
    return Question(last, "", before=tuple(before))


def walk_questions(
    rule: Rule,
    description: Description,
    leaf: Callable[[Branch], Walked],
    ask: Callable[[Question, str, Walked, Walked], Walked],
) -> Walked:
    """Combine a rule that has leaves from those up, for a picture of it.

    `ask` gets a question, a "y" or "n" for each reply that leads to it, and what follows each.
    """

    def split(node: Split, answers: tuple[Answer, ...], yes: Walked, no: Walked) -> Walked:
        path = "".join("y" if answer.yes else "n" for answer in answers)
        return ask(question(node, rule, description), path, yes, no)

    if rule.trees:
        return rule.trees[0].walk(leaf, split)
    *lines, last = rule.branches()
    below = leaf(last)
    for line, condition in reversed(list(zip(lines, rule.conditions, strict=True))):
        path = "".ljust(line.number - 1, "n")
        below = ask(stated_question(condition, rule, description), path, leaf(line), below)
    return below


def _stated(condition: Condition, rule: Rule, description: Description) -> str:
    if not isinstance(condition, Clause):
        return f" {condition.word} ".join(_stated_parts(condition, rule, description))
    variable, column = as_seen(rule, description, condition.variable)
    title, sign, threshold = harmless(column.title), condition.sign, condition.threshold
    if variable.kind == "number":
        return f"{title} {_SIGNS.get(sign, sign)} {_amount(threshold, column)}"
    # "Not mild" is shorter than the other levels, and they are no range.
    negative = "not " if sign == "!=" else ""
    codes = range(len(level_names(variable)))
    met = [code for code in codes if TESTS["==" if negative else sign](code, threshold)] or [-1]
    return (
        f"{title.removesuffix('?')} is {negative}{_levels_between(variable, met[0] - 1, met[-1])}"
    )


def _stated_parts(condition: Condition, rule: Rule, description: Description) -> list[str]:
    return [
        text if isinstance(part, Clause) else f"({text})"
        for part in ([condition] if isinstance(condition, Clause) else condition.parts)
        for text in [_stated(part, rule, description)]
    ]


def _met_at(branch: Branch, rule: Rule, description: Description) -> tuple[str, ...]:
    """What holds, all together, of a subject at this gate or leaf."""
    if isinstance(branch.condition, AllOf):
        return tuple(_stated_parts(branch.condition, rule, description))
    if branch.condition:
        return (_stated(branch.condition, rule, description),)
    otherwise = ("otherwise",) if rule.conditions else ("no gate applies",) if rule.gates else ()
    return conditions(branch.answers, rule, description) or otherwise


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
            conditions=_met_at(branch, rule, description),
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
        ends = tuple(_ends(variable, *_bounds(b.answers)[variable.name]) for b in tree.branches())
        points = (round(branch.value) for branch in tree.branches())
        bands = tuple(zip(map(" and ".join, ends), points, strict=True))
        items.append(ItemRows(variable.name, titled(column), bands, ends))
    return items


def item_sentences(rule: Rule, description: Description) -> list[str]:
    """Each item in a sentence: "Points for Pain: 0 if none or mild; 3 if severe."."""
    return [f"Points for {item.title}: {item.in_words}." for item in item_table(rule, description)]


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
    fate = f"subject who lacks {lacks} gets no score."
    if rule.conditions:
        fate = "subject whose missing values leave a condition undecided before any is met gets "
        fate += "no score."
    if any(not isinstance(condition, Clause) for condition in rule.conditions):
        fate += " One false part decides an 'and', and one true part decides an 'or'."
    if not rule.gates:
        return f"A {fate}"
    gates = (
        "Gates are asked first, in order: a yes fixes the score and nothing more is needed, and "
        "an unknown answer gives no score."
    )
    past = f"Past the gates, a {fate}"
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


def _ends(variable: Variable, above: float, at_most: float) -> tuple[str, ...]:
    if variable.kind != "number":
        return (_levels_between(variable, above, at_most),)
    ends = (f"> {plain(above)}", above), (f"≤ {plain(at_most)}", at_most)
    return tuple(text for text, end in ends if math.isfinite(end))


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


# --------------------------------------------------------------------------------------------------
# Words for an endpoint that waits on events: what its scores mean, and how times are cut.
# --------------------------------------------------------------------------------------------------

_IN_A_YEAR = {"d": 365.25, "day": 365.25, "week": 365.25 / 7, "wk": 365.25 / 7, "month": 12}
_DEATH = {"death", "deaths", "died", "dead", "deceased", "dth", "dthfl", "mortality", "os"}
# Any of these suggests that death is only one of the events.
_NOT_ONLY_DEATH = {
    *("or", "and", "free", "composite", "progression", "relapse", "recurrence", "transplant"),
    *("cardiovascular", "cv", "cardiac", "cancer", "specific", "related", "due", "from", "cell"),
    *("pfs", "dfs", "efs", "rfs", "mace", "hospitalization", "hospitalisation", "failure"),
}
_BY_LEAF_MEANS = {"outcome-tree", "single-tree", "gates-alone"}


def scores_are_means(rule: Rule, method: str) -> bool:
    """Whether every score is its subjects' mean outcome. A second gate's may be merely stated."""
    return method in _BY_LEAF_MEANS and len(rule.gates) <= 1


def meaning(score: float, rule: Rule, description: Description) -> str:
    """A leaf's mean in its own terms, rounded: "72% alive at 5 years". Empty for other scores."""
    scale, unit = description.survival, description.outcome.unit
    if scale is None or not description.leaf_means:
        return ""
    if scale.measure == "rmst":
        rounded = f"{score:,.0f}" if abs(score) >= 100 else plain(score, 3)
        return harmless(f"{rounded} {unit}") if unit else ""
    if not 0 <= score <= 1:
        return ""
    percent = "<1%" if 0 < score < 0.01 else ">99%" if 0.99 < score < 1 else f"{score:.0%}"
    return f"{percent} {without_event(rule, description)} at {horizon(description)}"


def with_meaning(score: float, rule: Rule, description: Description) -> str:
    """The exact score, and beside it any meaning: "0.7215 (72% alive at 5 years)"."""
    words = meaning(score, rule, description)
    return f"{plain(score)} ({words})" if words else plain(score)


def horizon(description: Description) -> str:
    """The horizon, in years if its unit is known and it is a whole number of them."""
    assert description.survival is not None
    time, unit = description.survival.horizon, description.outcome.unit
    if length := _IN_A_YEAR.get((unit or "").casefold().removesuffix("s")):
        years = round(time / length)
        # A year is as often counted as 365 days, or as 52 weeks.
        if years and years * math.floor(length) <= time <= math.ceil(years * length):
            return "1 year" if years == 1 else f"{years} years"
    return moment(time, unit)


def scale_sentences(rule: Rule, description: Description) -> list[str]:
    """What a score is, with the exact horizon and landmark. Nothing for a plain outcome."""
    scale, unit = description.survival, description.outcome.unit
    if scale is None:
        return []
    state, exact, rounded = (
        without_event(rule, description),
        moment(scale.horizon, unit),
        horizon(description),
    )
    when = exact if exact == rounded else f"{exact} ({rounded})"
    what = f"the chance of being {state} at the horizon, {when}"
    if scale.measure == "rmst":
        what = f"the restricted mean time {state} up to the horizon, {when}"
    if not description.leaf_means:
        what = f"on the scale of {what}"
    return [
        f"The score is {what}, from what is known by the landmark, {moment(scale.landmark, unit)}.",
        "It is fitted to compare arms, and is not one subject's prognosis.",
    ]


def landmark_sentences(rule: Rule) -> list[str]:
    """How times are cut, if the rule reads any."""
    if not rule.event_times:
        return []
    competing = (
        "A subject who has the competing event never has the event, and so counts as without it "
        "up to the horizon. A treatment that causes competing events therefore raises the score."
    )
    return ([competing] if any(each.competing for each in rule.event_times) else []) + [
        "An event on the landmark itself counts, a later one does not, and a later time counts as "
        "the landmark. Follow-up that ends on the landmark is long enough; if it ends earlier "
        "without an event, the answer is unknown.",
        *(
            harmless(f"A blank in {each.name} means no event, and counts as the landmark.")
            for each in rule.variables
            if each.cut_at
        ),
    ]


def without_event(rule: Rule, description: Description) -> str:
    """The word "alive" if the names and labels say that the event is nothing but death."""
    outcome = description.outcome
    texts = [outcome.name, outcome.title]
    for each in rule.event_times:
        if each.time == outcome.name:
            if each.competing:
                return "without the event"
            if each.event.levels and len(each.events) > 1:
                return "event-free"
            texts += [each.event.name, description.column(each.event.name).title]
            texts += [each.event.levels[int(code)] for code in each.events if each.event.levels]
    spelt = " ".join(texts).casefold().replace("overall survival", "os")
    words = set(re.findall("[a-z]+", spelt))
    is_death = words & _DEATH and not words & _NOT_ONLY_DEATH and "/" not in spelt
    return "alive" if is_death else "event-free"


# --------------------------------------------------------------------------------------------------
# What an endpoint stands in for and how it was learned, in words.
# --------------------------------------------------------------------------------------------------

WEIGHTINGS = {"w1": "the paper's w₁", "w2": "the paper's w₂", "w+": "the paper's w₊"}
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


def heading(description: Description) -> str:
    """What the endpoint stands in for."""
    return f"Surrogate endpoint for {titled(description.outcome)}"


def is_from_before_verdicts(record: Record) -> bool:
    """Whether a version wrote it that stored neither a verdict nor a forecast's numbers."""
    return record.versions.get("treesurr", "").startswith(("0.1.", "0.2."))


def competing_sentences(record: Record) -> list[str]:
    """What the treatment did to the competing event in learning, if there is one."""
    codes = ("competing-effect", "competing-effect-unknown", "competing-raised")
    return [harmless(str(each)) for each in record.cautions if each.code in codes]


def verdict_text(record: Record, *, brief: bool = False) -> str:
    """The verdict with its reasons or, if `brief`, its headline; or else what the record has."""
    if (verdict := record.verdict) is not None:
        return harmless(f"Verdict: {verdict.headline}." if brief else f"Verdict: {verdict}")
    absent = "This endpoint was never judged on held-out subjects"
    if is_from_before_verdicts(record):
        absent = "The version that wrote this endpoint stored no verdict"
    grave = [each for each in by_severity(*record.cautions) if each.severity >= Severity.BIAS]
    recorded = f" Its record cautions: {grave[0]}" if grave else ""
    return harmless(f"Verdict: none. {absent}.{recorded}")


def objections(record: Record) -> list[Finding]:
    """A caution for whoever relies on an endpoint against which its own record speaks."""
    if (verdict := record.verdict) is not None:
        against = verdict.side == "against"
        return (
            [Finding.of("judged-against", headline=verdict.headline, reasons=verdict.reasons)]
            if against
            else []
        )
    return [each.within("In learning") for each in record.cautions if each.side == "against"]


def learned_from(description: Description, record: Record) -> str:
    """The size of each arm in the learning data, and what a stated rule took from them."""
    treated, control = description.treated, description.control
    start = "Learned from"
    if record.method == "stated" and record.nuisances:
        start = "The conditions were stated, and the open scores were fitted to"
    elif record.method == "stated":
        past = "Past its gates, the" if treated.gate_subjects else "The"
        start = f"{past} rule was stated, not learned. It was locked on a study with"
    return harmless(
        f"{start} {counted(treated.subjects, 'subject')} in the treated arm ({treated.name}) "
        f"and {control.subjects:,} in the control arm ({control.name})."
    )


def _in_words(fact: object) -> str:
    text = str(fact)
    return WEIGHTINGS.get(text, text.replace("linear+", "linear plus ").replace(" / ", " or "))


def nuisance_lines(record: Record) -> list[str]:
    """A line for each nuisance: the model chosen, overlap, clipping, effective sample size."""
    return [
        harmless(f"{name.capitalize()}: ")
        + "; ".join(
            harmless(f"{_FACTS.get(key, key)} {_in_words(fact)}".strip())
            for key, fact in facts.items()
        )
        for name, facts in record.nuisances.items()
        if isinstance(facts, dict)
    ]
