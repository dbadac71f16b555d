"""Made-up subjects, each built to reach a known score. Nothing here scores a row.

Values are those that the rule sees, after any cut at a landmark, of subjects who pass the gates.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal

from treesurr.documents.exports.names import by_code, level_codes
from treesurr.endpoint.parts import Answer, Branch, Split, Term
from treesurr.endpoint.record import Description
from treesurr.endpoint.rule import Rule, Variable
from treesurr.figures import number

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


def tree_cases(rule: Rule, description: Description) -> Iterator[Case]:
    """Each leaf that can be reached, each threshold, each level and each missing value."""
    leaves = _targets(rule, description)
    for leaf in leaves:
        yield Case(f"leaf {leaf.branch.number}", leaf.values, leaf.branch.value)
    variables = {variable.name: variable for variable in rule.variables}
    for split, path in _questions(rule):
        below = [leaf for leaf in leaves if leaf.branch.answers[: len(path)] == path]
        yield from _around(split, variables[split.variable], below)
    for name, variable in variables.items():
        asking = [leaf for leaf in leaves if leaf.asks(name)]
        for code in codes_of(variable):
            yield from _aimed(f"{name} is {level_name(variable, code)}", {name: code}, asking)
        blank = _blank(rule, name)
        needless = [leaf for leaf in leaves if not any(map(leaf.asks, blank))]
        if not any(gate.variable in blank for gate in rule.gates):
            for leaf in needless[:1]:
                purpose = f"leaf {leaf.branch.number}: {name} is missing but not needed"
                yield Case(purpose, leaf.values | blank, leaf.branch.value)


def sum_cases(rule: Rule, description: Description) -> Iterator[Case]:
    """A typical subject, each variable changed (around any thresholds) and missing; the ends."""
    typical = subject_with(rule, (), description, {}) or {}
    changes: list[tuple[str, dict[str, float]]] = [("typical values", {})]
    for variable in rule.variables:
        name = variable.name
        for code in codes_of(variable):
            changes.append((f"level {level_name(variable, code)} of {name}", {name: code}))
        if variable.kind != "number":
            continue
        cuts = sorted(split.threshold for split in rule.splits() if split.variable == name)
        changes += [(purpose, {name: value}) for cut in cuts for purpose, value in _near(name, cut)]
        if not cuts:
            for purpose, step in (("lower", -1), ("higher", 1)):
                changes.append((f"{purpose} {name}", {name: moved(typical[name], step, 0)}))
    for purpose, fixed in [*changes, *_ends(rule, description), *_beyond_limits(rule, description)]:
        if case := case_with(rule, description, fixed):
            yield replace(case, purpose=purpose)
    for variable in rule.variables:
        yield Case(f"missing {variable.name}", typical | _blank(rule, variable.name), math.nan)


def case_with(rule: Rule, description: Description, fixed: dict[str, float]) -> Case | None:
    """A subject who passes the gates and whose score needs these values, if there can be one."""
    if rule.branches():
        asking = [leaf for leaf in _targets(rule, description) if any(map(leaf.asks, fixed))]
        return next(_aimed("", fixed, asking), None)
    values = subject_with(rule, (), description, fixed)
    if values is None or (fixed and not any(variable.name in fixed for variable in rule.variables)):
        return None
    low, high = rule.limits or (-math.inf, math.inf)
    return Case("", values, min(max(_total(rule, values), low), high))


def _total(rule: Rule, values: dict[str, float]) -> float:
    total = 0.0 if rule.unit else rule.intercept
    for part in rule.parts:
        if isinstance(part, Term):
            total += part.coefficient * values[part.variable]
        else:
            total += branch_met(part.branches(), values).value
    return rule.intercept + rule.unit * total if rule.unit else total


def branch_met(branches: list[Branch], values: dict[str, float]) -> Branch:
    """The one leaf of a tree whose answers these values give."""
    return next(
        branch
        for branch in branches
        if all((values[a.variable] <= a.threshold) == a.yes for a in branch.answers)
    )


def _ends(rule: Rule, description: Description) -> Iterator[tuple[str, dict[str, float]]]:
    """Values for the lowest and the highest total of points, if a subject can have them."""
    for word, pick in (("lowest", min), ("highest", max)) if rule.trees else ():
        bands = [pick(tree.branches(), key=lambda band: band.value) for tree in rule.trees]
        answers = [answer for band in bands for answer in band.answers]
        if values := subject_with(rule, answers, description, {}):
            yield f"the {word} total", values


def _beyond_limits(rule: Rule, description: Description) -> Iterator[tuple[str, dict[str, float]]]:
    """Values whose sum passes each limit: levels at their extremes, and one number far out."""
    ahead = {*rule.landmarks, *(each.event.name for each in rule.event_times)}
    ahead |= {gate.variable for gate in rule.gates}
    codes = {variable.name: codes_of(variable) for variable in rule.variables}
    slopes = [part for part in rule.parts if isinstance(part, Term)]
    terms = [term for term in slopes if term.coefficient and term.variable not in ahead]
    for limit, side, word in zip(rule.limits or (), (-1, 1), ("lower", "upper"), strict=False):
        values = subject_with(rule, (), description, {}) or {}
        for term in terms:
            if levels := codes[term.variable]:
                values[term.variable] = levels[-1 if side * term.coefficient > 0 else 0]
        for term in [term for term in terms if not codes[term.variable]][:1]:
            gap = limit + side * max(abs(limit) / 10, 0.1) - _total(rule, values)
            values[term.variable] = float(f"{values[term.variable] + gap / term.coefficient:.6g}")
        if 0 < side * (_total(rule, values) - limit) < math.inf:
            yield f"beyond the {word} limit", values


@dataclass(frozen=True)
class _Target:
    """A leaf, with a subject who reaches it."""

    rule: Rule
    description: Description
    branch: Branch
    values: dict[str, float]

    def asks(self, name: str) -> bool:
        return any(answer.variable == name for answer in self.branch.answers)


def _targets(rule: Rule, description: Description) -> list[_Target]:
    return [
        _Target(rule, description, branch, values)
        for branch in rule.branches()
        if (values := subject_with(rule, branch.answers, description, {})) is not None
    ]


def _questions(rule: Rule) -> list[tuple[Split, tuple[Answer, ...]]]:
    return rule.trees[0].walk(lambda _: [], lambda split, path, yes, no: [(split, path), *yes, *no])


def _near(name: str, cut: float) -> list[tuple[str, float]]:
    places = {"just below": moved(cut, -1, 2), "exactly": cut, "just above": moved(cut, 1, 2)}
    return [(f"{name} is {place} {number(cut)}", value) for place, value in places.items()]


def _around(split: Split, variable: Variable, below: list[_Target]) -> Iterator[Case]:
    """The cases of one question. For levels, the nearest on each side stand in for a step."""
    name, cut = split.variable, split.threshold
    if variable.kind == "number":
        for purpose, value in _near(name, cut):
            yield from _aimed(purpose, {name: value}, below)
    else:
        low = [code for code in codes_of(variable) if code <= cut]
        high = [code for code in codes_of(variable) if code > cut]
        for code in low[-1:] + high[:1]:
            yield from _aimed(f"{name} is {level_name(variable, code)}", {name: code}, below)
    for leaf in below[:1]:
        purpose = f"no leaf: {name} is missing on the way to leaf {leaf.branch.number}"
        yield Case(purpose, leaf.values | _blank(leaf.rule, name), math.nan)


def _aimed(purpose: str, fixed: dict[str, float], leaves: list[_Target]) -> Iterator[Case]:
    """A case for the first of these leaves whose conditions allow the values, if one does."""
    for leaf in leaves:
        if values := subject_with(leaf.rule, leaf.branch.answers, leaf.description, fixed):
            yield Case(f"leaf {leaf.branch.number}: {purpose}", values, leaf.branch.value)
            return


def _blank(rule: Rule, name: str) -> dict[str, float]:
    """`name` as missing. A cut time and its event are known together or not at all."""
    pairs = [(each.time, each.event.name) for each in rule.event_times]
    return dict.fromkeys(next((pair for pair in pairs if name in pair), [name]), math.nan)


def subject_with(
    rule: Rule, answers: Sequence[Answer], description: Description, fixed: dict[str, float]
) -> dict[str, float] | None:
    """Values, `fixed` among them, that pass the gates and give these answers; None if none do."""
    answers = [*(Answer(gate.variable, 0.5, yes=True) for gate in rule.gates), *answers]
    landmarks, options = rule.landmarks, {}
    for variable in rule.seen:
        name, column = variable.name, description.column(variable.name)
        above, at_most = _bounds(name, answers)
        if name in fixed:
            candidates = [fixed[name]]
        elif name in landmarks:
            candidates = [*_numbers(above, at_most, 0, landmarks[name]), landmarks[name], 0]
        elif variable.kind == "number":
            candidates = _numbers(above, at_most, column.low, column.high)
        else:
            candidates = codes_of(variable)
        if variable.cut_at:
            candidates = [value for value in candidates if 0 <= value <= variable.cut_at]
        options[name] = [value for value in candidates if above < value <= at_most]
        if not options[name]:
            return None
    values = {name: inside[0] for name, inside in options.items()}
    for each in rule.event_times:
        # Without an event, a cut time is the landmark.
        pairs = [
            {each.time: time, each.event.name: happened}
            for happened in options[each.event.name]
            for time in options[each.time]
            if time == each.landmark or (happened and 0 <= time < each.landmark)
        ]
        if not pairs:
            return None
        values |= pairs[0]
    return values


def _bounds(name: str, answers: Sequence[Answer]) -> tuple[float, float]:
    asked = [answer for answer in answers if answer.variable == name]
    return (
        max((answer.threshold for answer in asked if not answer.yes), default=-math.inf),
        min((answer.threshold for answer in asked if answer.yes), default=math.inf),
    )


def codes_of(variable: Variable) -> list[float]:
    """The codes of the levels that a table can hold; none for a number."""
    return [] if variable.kind == "number" else list(by_code(level_codes(variable)))


def _numbers(above: float, at_most: float, low: float | None, high: float | None) -> list[float]:
    """Values to try for an interval, best first: the middle of its part of the learned range."""
    start = above if low is None else max(above, low)
    end = at_most if high is None else min(at_most, high)
    candidates = [float(f"{start / 2 + end / 2:.{_MOST_DIGITS}g}")]
    if math.isfinite(at_most):
        candidates += [moved(at_most, -1, 0), at_most]
    candidates.append(moved(above, 1, 0) if math.isfinite(above) else 1.0)
    return list(filter(math.isfinite, candidates))


def moved(value: float, steps: int, finer: int) -> float:
    """The value, moved by a unit `finer` places after its last digit: 7.5 to 7.501 for 2."""
    digits = Decimal(number(value))
    place = max(int(digits.as_tuple().exponent) - finer, digits.adjusted() - _MOST_DIGITS + 1)
    return float(digits + Decimal(steps).scaleb(place))
