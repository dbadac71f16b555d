"""A worked example. Its values come from the rule and its rounded ranges, not from a subject."""

import math
from decimal import Decimal

import numpy as np

from treesurr.documents.dossier.model import Block, Paragraph, Table
from treesurr.endpoint import text
from treesurr.endpoint.endpoint import Endpoint
from treesurr.endpoint.record import Column, Description
from treesurr.endpoint.rule import Answer, LinearRule, Split, TreeRule, Variable


def worked_example(endpoint: Endpoint) -> list[Block]:
    """One made-up subject, scored step by step. The result is the rule's own."""
    if isinstance(endpoint.rule, TreeRule):
        return _through_tree(endpoint.rule, endpoint.description)
    return _through_formula(endpoint.rule, endpoint.description)


def _through_tree(rule: TreeRule, description: Description) -> list[Block]:
    # The longest path, and of those one with both answers, shows the most.
    branch = max(rule.branches(), key=lambda b: (len(b.answers), len({a.yes for a in b.answers})))
    variables = {variable.name: variable for variable in rule.variables}
    values = {
        name: _meeting([a for a in branch.answers if a.variable == name], variables[name])
        for name in {answer.variable for answer in branch.answers}
    }
    rows: list[tuple[str, ...]] = []
    node = rule.tree
    while isinstance(node, Split):
        question, name = text.question(node, rule, description), node.variable
        at_most = values[name] <= node.threshold
        shown = _shown(values[name], variables[name], description.column(name))
        reply = question.at_most if at_most else question.above
        rows.append((str(len(rows) + 1), str(question), shown, reply))
        node = node.yes if at_most else node.no
    header = ("Step", "Question", "Subject's value", "Answer")
    return [
        Table("Scoring a made-up subject.", header, tuple(rows), (0.7, 5, 2, 1), "llll"),
        Paragraph(f"The subject reaches leaf {branch.number} and scores {text.plain(node.value)}."),
    ]


def _meeting(answers: list[Answer], variable: Variable) -> float:
    """A value that gives these answers: on a threshold if it can be, to show the boundary."""
    limits = [answer.threshold for answer in answers if answer.yes]
    if limits:
        return min(limits) if variable.kind == "number" else math.floor(min(limits))
    above = max(answer.threshold for answer in answers)
    if variable.kind != "number":
        return math.floor(above) + 1
    digits = Decimal(text.plain(above))
    return float(digits + Decimal(1).scaleb(int(digits.as_tuple().exponent)))


def _through_formula(rule: LinearRule, description: Description) -> list[Block]:
    variables = {variable.name: variable for variable in rule.variables}
    values = {name: _middling(v, description.column(name)) for name, v in variables.items()}
    rows = [("Constant", "", "", text.plain(rule.intercept))]
    for term in rule.terms:
        variable, value = variables[term.variable], values[term.variable]
        column = description.column(term.variable)
        code = "" if variable.kind == "number" else f" = {text.plain(value)}"
        shown = _shown(value, variable, column) + code
        product = _tidy(term.coefficient * value)
        rows.append((column.title, shown, text.plain(term.coefficient), product))
    (score,) = rule.evaluate({name: np.array([value]) for name, value in values.items()}, 1)
    rows.append(("Score", "", "", _tidy(score)))
    header = ("Term", "Subject's value", "Coefficient", "Adds")
    caption, last = "Scoring a made-up subject.", len(rows) - 1
    return [Table(caption, header, tuple(rows), (3.5, 2, 1.4, 1.6), "lrrr", strong=last)]


def _middling(variable: Variable, column: Column) -> float:
    if variable.kind != "number":
        return float(len(variable.levels) // 2 if variable.levels else 1)
    if column.low is None or column.high is None:
        return 1.0
    return float(_tidy((column.low + column.high) / 2)) or column.high / 2


def _tidy(value: float) -> str:
    """Without the last digits, which are only binary arithmetic's."""
    return text.plain(value, 12)


def _shown(value: float, variable: Variable, column: Column) -> str:
    if variable.kind == "number":
        return f"{text.plain(value)} {column.unit or ''}".rstrip()
    return (variable.levels or ("no", "yes"))[int(value)]
