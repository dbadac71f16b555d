"""A worked example. Its values come from the rule and its rounded ranges, not from a subject."""

import math
from collections.abc import Sequence

import numpy as np

from treesurr.documents.dossier.model import Block, Paragraph, Table
from treesurr.documents.exports.case_subjects import branch_met, moved, subject_with
from treesurr.endpoint import column_text, rule_text
from treesurr.endpoint.arithmetic import evaluate
from treesurr.endpoint.endpoint import Endpoint
from treesurr.endpoint.parts import Answer, Term
from treesurr.endpoint.record import Column, Description
from treesurr.endpoint.rule import Rule, Variable
from treesurr.endpoint.survival_text import with_meaning
from treesurr.figures import plain


def worked_example(endpoint: Endpoint) -> list[Block]:
    """One made-up subject, who passes any gates, scored step by step by the rule itself."""
    rule = endpoint.rule
    if rule.branches():
        return _through_tree(rule, endpoint.description)
    through = _through_items if rule.unit and rule.parts else _through_formula
    return through(rule, endpoint.description)


def _gate_questions(rule: Rule, description: Description) -> list[str]:
    return [
        str(rule_text.question(gate.answers[0], rule, description)) for gate in rule.gate_branches()
    ]


def _through_tree(rule: Rule, description: Description) -> list[Block]:
    # The longest path, and of those one with both answers, shows the most.
    branch = max(
        (b for b in rule.branches() if subject_with(rule, b.answers, description, {}) is not None),
        key=lambda b: (len(b.answers), len({a.yes for a in b.answers})),
    )
    variables = {variable.name: variable for variable in rule.variables}
    wanted = {
        name: _meeting([a for a in branch.answers if a.variable == name], variables[name])
        for name in sorted({answer.variable for answer in branch.answers})
    }
    values = _as_far_as_possible(wanted, rule, branch.answers, description)
    steps = [(question, "no", "no") for question in _gate_questions(rule, description)]
    for answer in branch.answers:
        question, name = rule_text.question(answer, rule, description), answer.variable
        shown = _shown(values[name], variables[name], description.column(name))
        steps.append((str(question), shown, question.at_most if answer.yes else question.above))
    rows = tuple((str(number), *step) for number, step in enumerate(steps, 1))
    header = ("Step", "Question", "Subject's value", "Answer")
    score = with_meaning(_score(rule, values), rule, description)
    return [
        Table("Scoring a hypothetical subject.", header, rows, (0.7, 5, 2, 1), "llll"),
        Paragraph(f"The subject reaches leaf {branch.number} and scores {score}."),
    ]


def _as_far_as_possible(
    wanted: dict[str, float], rule: Rule, answers: Sequence[Answer], description: Description
) -> dict[str, float]:
    """A subject with the wanted values, but for any that a gate or a landmark rules out."""
    fixed: dict[str, float] = {}
    for name, value in wanted.items():
        if subject_with(rule, answers, description, fixed | {name: value}) is not None:
            fixed[name] = value
    return subject_with(rule, answers, description, fixed) or {}


def _score(rule: Rule, values: dict[str, float]) -> float:
    return float(evaluate(rule, {name: np.array([value]) for name, value in values.items()}, 1)[0])


def _meeting(answers: list[Answer], variable: Variable) -> float:
    """A value that gives these answers: on a threshold if it can be, to show the boundary."""
    limits = [answer.threshold for answer in answers if answer.yes]
    if limits:
        return min(limits) if variable.kind == "number" else math.floor(min(limits))
    above = max(answer.threshold for answer in answers)
    return moved(above, 1, 0) if variable.kind == "number" else math.floor(above) + 1


def _through_items(rule: Rule, description: Description) -> list[Block]:
    variables, wanted = {variable.name: variable for variable in rule.variables}, {}
    for at, tree in enumerate(rule.trees):
        # Each item in another band, so that the example adds up different points.
        bands = [b for b in tree.branches() if subject_with(rule, b.answers, description, {})]
        name = tree.reads[0]
        wanted[name] = _meeting(list(bands[(at + 1) % len(bands)].answers), variables[name])
    values = _as_far_as_possible(wanted, rule, (), description)
    rows, total = [], 0
    for tree, item in zip(rule.trees, rule_text.item_table(rule, description), strict=True):
        band, points = item.bands[branch_met(tree.branches(), values).number - 1]
        column = column_text.seen_as(item.variable, rule, description)
        shown = _shown(values[item.variable], variables[item.variable], column)
        rows.append((column.title, shown, band, str(points)))
        total += points
    rows.append(("Total points", "", "", str(total)))
    header, widths = ("Item", "Subject's value", "Band", "Points"), (3.5, 2, 2.2, 0.9)
    note = " ".join(f"{question} No." for question in _gate_questions(rule, description))
    score = float(rule_text.total_scores(rule)[total])
    free = rule_text.total_scores(rule.model_copy(update={"limits": None}))[total]
    worked = f"{plain(rule.intercept)} + {plain(rule.unit or 0)} × {total}"
    result = with_meaning(score, rule, description)
    return [
        Table(
            "Scoring a hypothetical subject.",
            header,
            tuple(rows),
            widths,
            "lllr",
            note,
            len(wanted),
        ),
        Paragraph(
            f"The subject scores {worked} = {result}."
            if float(free) == score
            else f"{worked} = {free}, which is beyond a limit. So the subject scores {result}."
        ),
    ]


def _through_formula(rule: Rule, description: Description) -> list[Block]:
    variables = {variable.name: variable for variable in rule.variables}
    wanted = {name: _middling(v, description.column(name)) for name, v in variables.items()}
    values = _as_far_as_possible(wanted, rule, (), description)
    rows = [("Constant", "", "", plain(rule.intercept))]
    for term in (part for part in rule.parts if isinstance(part, Term)):
        variable, value = variables[term.variable], values[term.variable]
        column = column_text.seen_as(term.variable, rule, description)
        code = "" if variable.kind == "number" else f" = {plain(value)}"
        shown = _shown(value, variable, column) + code
        product = _tidy(term.coefficient * value)
        rows.append((column.title, shown, plain(term.coefficient), product))
    score, total = _score(rule, values), _score(rule.model_copy(update={"limits": None}), values)
    if score != total:
        rows.append(("Sum, which is beyond a limit", "", "", _tidy(total)))
    rows.append(("Score", "", "", _tidy(score)))
    header = ("Term", "Subject's value", "Coefficient", "Contribution")
    caption, last = "Scoring a hypothetical subject.", len(rows) - 1
    notes = [f"{question} No." for question in _gate_questions(rule, description)]
    widths, note = (3.5, 2, 1.4, 1.6), " ".join(notes)
    return [Table(caption, header, tuple(rows), widths, "lrrr", note=note, strong=last)]


def _middling(variable: Variable, column: Column) -> float:
    if variable.kind != "number":
        return float(len(variable.levels) // 2 if variable.levels else 1)
    if column.low is None or column.high is None:
        return 1.0
    return float(_tidy((column.low + column.high) / 2)) or column.high / 2


def _tidy(value: float) -> str:
    """Without the last digits, which are only binary arithmetic's."""
    return plain(value, 12)


def _shown(value: float, variable: Variable, column: Column) -> str:
    if variable.kind == "number":
        return f"{plain(value)} {column.unit or ''}".rstrip()
    return (variable.levels or ("no", "yes"))[int(value)]
