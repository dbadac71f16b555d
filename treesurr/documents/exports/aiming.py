"""Made-up subjects, each built to reach a known score. Nothing here scores a row."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal

from treesurr.documents.exports.names import by_code, level_codes
from treesurr.endpoint.record import Description
from treesurr.endpoint.rule import Answer, Branch, LinearRule, Split, TreeRule, Variable
from treesurr.endpoint.text import number

# Spreadsheets keep 15 significant digits, and SAS shows 12.
_MOST_DIGITS = 12


@dataclass(frozen=True)
class Case:
    """A made-up subject. `values` holds numbers and the codes of levels; NaN is missing."""

    purpose: str
    values: dict[str, float]
    expected: float


def level_name(variable: Variable, code: float) -> str:
    """The text that a table holds for this code."""
    return " ".join((variable.levels or ("no", "yes"))[int(code)].split())


def tree_cases(rule: TreeRule, description: Description) -> Iterator[Case]:
    """Each leaf that can be reached, each threshold, each level and each missing value."""
    leaves = [
        _Target(branch, values)
        for branch in rule.branches()
        if (values := _subject(rule.variables, branch.answers, description)) is not None
    ]
    for leaf in leaves:
        yield Case(f"leaf {leaf.branch.number}", leaf.values, leaf.branch.value)
    variables = {variable.name: variable for variable in rule.variables}
    for split, path in _questions(rule):
        below = [leaf for leaf in leaves if leaf.branch.answers[: len(path)] == path]
        yield from _around(split, variables[split.variable], below)
    for name, variable in variables.items():
        asking = [leaf for leaf in leaves if leaf.asks(name)]
        for code in _codes(variable):
            yield from _aimed(f"{name} is {level_name(variable, code)}", name, code, asking)
        for leaf in [leaf for leaf in leaves if not leaf.asks(name)][:1]:
            purpose = f"leaf {leaf.branch.number}: {name} is missing but not needed"
            yield Case(purpose, leaf.values | {name: math.nan}, leaf.branch.value)


def linear_cases(rule: LinearRule, description: Description) -> Iterator[Case]:
    """A typical subject, then each variable in turn changed and missing."""

    def case(purpose: str, values: dict[str, float]) -> Case:
        total = rule.intercept
        for term in rule.terms:
            total += term.coefficient * values[term.variable]
        return Case(purpose, values, total)

    typical = _subject(rule.variables, (), description) or {}
    yield case("typical values", typical)
    for variable in rule.variables:
        name = variable.name
        for code in _codes(variable):
            yield case(f"level {level_name(variable, code)} of {name}", typical | {name: code})
        if variable.kind == "number":
            for purpose, step in (("lower", -1), ("higher", 1)):
                yield case(f"{purpose} {name}", typical | {name: _moved(typical[name], step, 0)})
        yield Case(f"missing {name}", typical | {name: math.nan}, math.nan)


@dataclass(frozen=True)
class _Target:
    """A leaf, with a subject who reaches it."""

    branch: Branch
    values: dict[str, float]

    def asks(self, name: str) -> bool:
        return any(answer.variable == name for answer in self.branch.answers)


def _questions(rule: TreeRule) -> list[tuple[Split, tuple[Answer, ...]]]:
    return rule.fold(lambda _: [], lambda split, path, yes, no: [(split, path), *yes, *no])


def _around(split: Split, variable: Variable, below: list[_Target]) -> Iterator[Case]:
    """The cases of one question. For levels, the nearest on each side stand in for a step."""
    name, cut = split.variable, split.threshold
    if variable.kind == "number":
        places = {"just below": _moved(cut, -1, 2), "exactly": cut, "just above": _moved(cut, 1, 2)}
        for place, value in places.items():
            yield from _aimed(f"{name} is {place} {number(cut)}", name, value, below)
    else:
        low = [code for code in _codes(variable) if code <= cut]
        high = [code for code in _codes(variable) if code > cut]
        for code in low[-1:] + high[:1]:
            yield from _aimed(f"{name} is {level_name(variable, code)}", name, code, below)
    for leaf in below[:1]:
        purpose = f"no leaf: {name} is missing on the way to leaf {leaf.branch.number}"
        yield Case(purpose, leaf.values | {name: math.nan}, math.nan)


def _aimed(purpose: str, name: str, value: float, leaves: list[_Target]) -> Iterator[Case]:
    """A case for the first of these leaves whose conditions allow the value, if one does."""
    for leaf in leaves:
        above, at_most = _bounds(name, leaf.branch.answers)
        if above < value <= at_most:
            values = leaf.values | {name: value}
            yield Case(f"leaf {leaf.branch.number}: {purpose}", values, leaf.branch.value)
            return


def _subject(
    variables: Sequence[Variable], answers: Sequence[Answer], description: Description
) -> dict[str, float] | None:
    """Values that give these answers; None if the answers contradict each other."""
    values = {}
    for variable in variables:
        above, at_most = _bounds(variable.name, answers)
        if variable.kind == "number":
            column = description.column(variable.name)
            candidates = _numbers(above, at_most, column.low, column.high)
        else:
            candidates = _codes(variable)
        inside = [value for value in candidates if above < value <= at_most]
        if not inside:
            return None
        values[variable.name] = inside[0]
    return values


def _bounds(name: str, answers: Sequence[Answer]) -> tuple[float, float]:
    asked = [answer for answer in answers if answer.variable == name]
    return (
        max((answer.threshold for answer in asked if not answer.yes), default=-math.inf),
        min((answer.threshold for answer in asked if answer.yes), default=math.inf),
    )


def _codes(variable: Variable) -> list[float]:
    return [] if variable.kind == "number" else list(by_code(level_codes(variable)))


def _numbers(above: float, at_most: float, low: float | None, high: float | None) -> list[float]:
    """Values to try for an interval, best first: the middle of its part of the learned range."""
    start = above if low is None else max(above, low)
    end = at_most if high is None else min(at_most, high)
    candidates = [float(f"{start / 2 + end / 2:.{_MOST_DIGITS}g}")]
    if math.isfinite(at_most):
        candidates += [_moved(at_most, -1, 0), at_most]
    candidates.append(_moved(above, 1, 0) if math.isfinite(above) else 1.0)
    return list(filter(math.isfinite, candidates))


def _moved(value: float, steps: int, finer: int) -> float:
    """The value, moved by a unit `finer` places after its last digit: 7.5 to 7.501 for 2."""
    digits = Decimal(number(value))
    place = max(int(digits.as_tuple().exponent) - finer, digits.adjusted() - _MOST_DIGITS + 1)
    return float(digits + Decimal(steps).scaleb(place))
