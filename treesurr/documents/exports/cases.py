"""test_cases.csv: made-up rows with the scores that any implementation must give them."""

import csv
import io
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from decimal import ROUND_FLOOR, ROUND_HALF_UP, Decimal
from itertools import count, islice, pairwise

import numpy as np
import pandas as pd

from treesurr.documents.exports.program import by_code, decimal, level_codes, unused
from treesurr.endpoint import conditions
from treesurr.endpoint.endpoint import Endpoint
from treesurr.endpoint.record import Description
from treesurr.endpoint.rule import (
    AllOf,
    Answer,
    Branch,
    Clause,
    Condition,
    EventTime,
    Lines,
    Rule,
    Split,
    Term,
    Variable,
)
from treesurr.errors import TreesurrError, collecting
from treesurr.report.numbers import number
from treesurr.report.text import harmless
from treesurr.tables.columns import as_numbers, defused, find_column

# --------------------------------------------------------------------------------------------------
# Made-up subjects, each built to reach a known score. Nothing here scores a row.
#
# Values are those that the rule sees, after any cut at a landmark and any rounding, of subjects who
# pass the gates.
# --------------------------------------------------------------------------------------------------

# Spreadsheets keep 15 significant digits, and SAS shows 12.
_MOST_DIGITS = 12
_MOST_TRIES = 20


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


def line_cases(rule: Rule, description: Description) -> Iterator[Case]:
    """Each stated line; each comparison around its threshold; and each value missing.

    The other values are chosen so that the comparison decides its line, where they can be.
    """
    asked = rule.conditions
    for at in range(rule.size):
        for values in islice(subjects_for(rule, description, conditions.reaching(asked, at)), 1):
            yield _read_in_order(rule, "", values)
    variables = {variable.name: variable for variable in rule.variables}
    for at, condition in enumerate(asked):
        earlier = conditions.reaching(asked, at)[1:]
        for clause, others in _deciding(condition):
            name, variable = clause.variable, variables[clause.variable]
            levels = [(f"{name} is {level_name(variable, c)}", c) for c in codes_of(variable)]
            tries = [
                (purpose, {name: value}, [[*others, *earlier], earlier])
                for purpose, value in levels or _near(variable, clause.threshold)
            ]
            if not variable.cut_at:
                blank, opposite = _blank(rule, name), conditions.negated(condition)
                tries += [
                    (f"{name} is missing", blank, [[*others, *earlier]]),
                    (
                        f"{name} is missing, and line {at + 1} is met",
                        blank,
                        [[condition, *earlier]],
                    ),
                    (f"{name} is missing, and line {at + 1} is not", blank, [[opposite, *earlier]]),
                ]
            for purpose, fixed, choices in tries:
                found = (
                    v for each in choices for v in subjects_for(rule, description, each, fixed)
                )
                for values in islice(found, 1):
                    yield _read_in_order(rule, purpose, values)


def _deciding(condition: Condition) -> Iterator[tuple[Clause, list[Condition]]]:
    """Each comparison, with what must hold for the whole condition to turn on it."""
    if isinstance(condition, Clause):
        yield condition, []
        return
    for at, part in enumerate(condition.parts):
        others = [*condition.parts[:at], *condition.parts[at + 1 :]]
        idle = others if isinstance(condition, AllOf) else list(map(conditions.negated, others))
        yield from ((clause, [*inner, *idle]) for clause, inner in _deciding(part))


def _read_in_order(rule: Rule, purpose: str, values: dict[str, float]) -> Case:
    for leaf in rule.branches():
        truth = conditions.truth_for(leaf.condition, values) if leaf.condition else conditions.TRUE
        if truth == conditions.TRUE:
            return Case(f"leaf {leaf.number}: {purpose}".removesuffix(": "), values, leaf.value)
        if truth == conditions.UNKNOWN:
            break
    return Case(f"no leaf: {purpose}", values, math.nan)


def subjects_for(
    rule: Rule,
    description: Description,
    wanted: Sequence[Condition],
    fixed: dict[str, float] | None = None,
) -> Iterator[dict[str, float]]:
    """Subjects who pass the gates and meet these conditions. A value `fixed` may be missing."""
    blank = {name: value for name, value in (fixed or {}).items() if math.isnan(value)}
    facts, options = conditions.always_true(rule), {}
    for variable in rule.variables:
        column = description.column(variable.name)
        cuts = conditions.thresholds_in([*rule.conditions, *facts], variable.name)
        spans = list(pairwise([-math.inf, *cuts, math.inf]))
        short = [value for span in spans for value in _numbers(*span, column.low, column.high)]
        # Values on a threshold come last: the cases that need one fix it.
        any_at_all = filter(math.isfinite, conditions.in_every_interval(cuts))
        numbers = sorted(
            _once_rounded(variable, [*short, *any_at_all], cuts), key=cuts.__contains__
        )
        options[variable.name] = codes_of(variable) or numbers
    facts = [fact for fact in facts if not any(c.variable in blank for c in fact.clauses)]
    with suppress(conditions.SearchTooLongError):
        for found in conditions.subjects_meeting([*facts, *wanted], options, fixed or {}):
            known = {name: value for name, value in found.items() if name not in blank}
            if (values := subject_with(rule, (), description, known)) is not None:
                yield values | blank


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
        changes += [(why, {name: value}) for cut in cuts for why, value in _near(variable, cut)]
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
    if rule.conditions:
        blank = {other: math.nan for name in fixed for other in _blank(rule, name)}
        for at in range(rule.size):
            wanted = conditions.reaching(rule.conditions, at)
            for found in islice(subjects_for(rule, description, wanted, fixed), _MOST_TRIES):
                if math.isnan(_read_in_order(rule, "", found | blank).expected):
                    return _read_in_order(rule, "", found)
        return None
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
        elif not isinstance(part, Lines):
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


def _near(variable: Variable, cut: float) -> list[tuple[str, float]]:
    """The threshold and its neighbours, among the values that the rule can see."""
    places = {"just below": moved(cut, -1, 2), "exactly": cut, "just above": moved(cut, 1, 2)}
    if variable.decimals is not None:
        step = Decimal(1).scaleb(-variable.decimals)
        at_most = _to_decimals(cut, variable.decimals, ROUND_FLOOR)
        places = {"just below": float(at_most)}
        if float(at_most) == cut:
            places = {"just below": float(at_most - step), "exactly": cut}
        places["just above"] = float(at_most + step)
    return [(f"{variable.name} is {place} {number(cut)}", it) for place, it in places.items()]


def _to_decimals(value: float, decimals: int, way: str = ROUND_HALF_UP) -> Decimal:
    """Rounded in decimal arithmetic, as by hand, so that the cases check the formula."""
    return Decimal(number(value)).scaleb(decimals).to_integral_value(way).scaleb(-decimals)


def _once_rounded(variable: Variable, values: list[float], cuts: Sequence[float]) -> list[float]:
    """The values as the rule would see them. Rounding may leave an interval, so add its ends."""
    if variable.decimals is None:
        return values
    ends = [value for cut in cuts if math.isfinite(cut) for _, value in _near(variable, cut)]
    return [float(_to_decimals(value, variable.decimals)) + 0.0 for value in values] + ends


def _around(split: Split, variable: Variable, below: list[_Target]) -> Iterator[Case]:
    """The cases of one question. For levels, the nearest on each side stand in for a step."""
    name, cut = split.variable, split.threshold
    if variable.kind == "number":
        for purpose, value in _near(variable, cut):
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
        candidates = _once_rounded(variable, candidates, () if name in fixed else (above, at_most))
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


# --------------------------------------------------------------------------------------------------
# Test cases for what comes ahead of a rule, and every case as a table would record it.
# --------------------------------------------------------------------------------------------------


def all_cases(rule: Rule, description: Description) -> Iterator[Case]:
    """The cases of the rule's parts, gates and landmarks, with values before any cut."""
    cases = line_cases if rule.conditions else tree_cases if rule.branches() else sum_cases
    past = list(cases(rule, description))
    # These times are never missing: a blank says that there was no event.
    never = {variable.name: variable.cut_at for variable in rule.variables if variable.cut_at}
    for case in (*past, *_rounding_cases(rule, description, past), *_gate_cases(rule, past[0])):
        if not (math.isnan(case.expected) and any(math.isnan(case.values[n]) for n in never)):
            yield replace(case, values=_recorded(rule, case.values))
    for name, landmark in never.items():
        if free := case_with(rule, description, {name: landmark}):
            for place, when in (("blank", math.nan), ("after the landmark", 2 * landmark)):
                values = _recorded(rule, free.values) | {name: when}
                yield Case(f"{name} is {place}", values, free.expected)
    for timed in rule.event_times:
        yield from _landmark_cases(timed, rule, description, past[0])


def _rounding_cases(rule: Rule, description: Description, past: list[Case]) -> Iterator[Case]:
    """Cases with a value beside a threshold, or else of either sign, as it was before rounding."""
    for variable in (each for each in rule.variables if each.name in rule.decimals):
        name, cuts = variable.name, rule.thresholds(variable.name)
        beside = {value for cut in cuts for _, value in _near(variable, cut)}
        found = [case for case in past if case.values[name] in beside]
        if not cuts:
            size = abs(past[0].values[name]) or 1.0
            found = [c for x in (size, -size) if (c := case_with(rule, description, {name: x}))]
        scored = {(c.values[name], c.expected): c for c in found if not math.isnan(c.expected)}
        for (value, _), case in scored.items():
            step = Decimal(-1 if value < 0 else 1).scaleb(-rule.decimals[name])
            shifts = {"from a half": "-0.5", "from under a half": "0.49"}
            if not value:
                shifts = {"from below": "-0.49", "from above": "0.49"}
            if value in cuts:
                shifts |= {
                    "from just short of it": "-1e-7",
                    "from just past it": "1e-7",
                }
            for how, shift in shifts.items():
                raw = float(Decimal(number(value)) + step * Decimal(shift))
                purpose = f"{name} is rounded to {number(value)} {how}"
                yield Case(purpose, case.values | {name: raw}, case.expected)


def _gate_cases(rule: Rule, passing: Case) -> Iterator[Case]:
    """Each gate alone, with nothing else known, ahead of the later ones, and unanswered."""
    names = [gate.variable for gate in rule.gates]
    flags = {*rule.flags} - {timed.event.name for timed in rule.event_times}
    for at, gate in enumerate(rule.gates):
        title, name = f"gate {at + 1}", gate.variable
        yield Case(f"{title}: {name} is yes", passing.values | {name: 1}, gate.score)
        blank = dict.fromkeys(passing.values, math.nan) | dict.fromkeys(names[:at], 0.0)
        yield Case(f"{title}: nothing after it is known", blank | {name: 1}, gate.score)
        later = passing.values | dict.fromkeys(names[at:], 1.0)
        if names[at + 1 :]:
            yield Case(f"{title}: it comes before the later gates", later, gate.score)
        if name in flags:
            yield Case(
                f"{title}: a blank is no", passing.values | {name: math.nan}, passing.expected
            )
        else:
            yield Case(f"no score: {title} has no answer", later | {name: math.nan}, math.nan)


def _recorded(rule: Rule, seen: dict[str, float]) -> dict[str, float]:
    """Times and statuses whose cuts are these values."""
    values = dict(seen)
    for timed in rule.event_times:
        time, event = timed.time, timed.event.name
        competed = values.pop(timed.competing_name) if timed.competing else 0
        if seen[event] == 1:
            values[time] = timed.landmark if math.isnan(seen[time]) else seen[time]
            values[event] = timed.events[0]
        elif seen[event] == 0 and competed == 1:
            values[time], values[event] = timed.landmark, timed.competing[0]
        elif seen[event] == 0 and competed == 0:
            values[time], values[event] = moved(2 * timed.landmark, 1, 0), statuses(timed)[-1]
        else:
            values[time] = values[event] = math.nan
    return values


def statuses(timed: EventTime) -> list[float]:
    """What the event column may hold: the events, competing ones, then the ways of censoring."""
    named = [*timed.events, *timed.competing]
    lowest = next(code for code in count() if code not in named)
    return named + [code for code in codes_of(timed.event) or [lowest] if code not in named]


def _landmark_cases(
    timed: EventTime, rule: Rule, description: Description, passing: Case
) -> Iterator[Case]:
    """Every status just before the landmark, on it and just after it, and with no time."""
    time, event, landmark = timed.time, timed.event, timed.landmark
    gate = next((gate for gate in rule.gates if gate.variable == event.name), None)

    def seeing(cut: float, happened: float) -> Case | None:
        if gate is not None:
            return replace(passing, expected=gate.score) if happened else passing
        return case_with(rule, description, {time: cut, event.name: happened})

    before, after = moved(landmark, -1, 2), moved(landmark, 1, 2)
    free, early = seeing(landmark, 0), seeing(max(before, 0), 1)
    unknown = (some := free or early) and replace(some, expected=math.nan)
    scores = {each.variable: each.score for each in rule.gates}
    competed = free
    if timed.competing_name in scores:
        competed = replace(passing, expected=scores[timed.competing_name])
    # For each time: the case if the status is an event, competing, censoring and missing.
    places = [
        ("just before the landmark", before, early, competed, unknown, unknown),
        ("on the landmark", landmark, seeing(landmark, 1), competed, free, unknown),
        ("just after the landmark", after, free, free, free, free),
        ("missing", math.nan, unknown, unknown, unknown, unknown),
    ]
    for place, when, if_event, if_competing, if_censored, if_missing in places:
        cases = dict.fromkeys(timed.events, if_event) | dict.fromkeys(timed.competing, if_competing)
        blank = cases.get(0, if_censored) if event.name in rule.flags else if_missing
        named = {"missing": (math.nan, blank)}
        for code in statuses(timed):
            name = number(code) if event.kind == "number" else level_name(event, code)
            named[name] = code, cases.get(code, if_censored)
        for name, (status, case) in named.items():
            if case is not None and not when < 0:
                values = _recorded(rule, case.values) | {time: when, event.name: status}
                yield Case(f"{time} is {place}, and {event.name} is {name}", values, case.expected)


# --------------------------------------------------------------------------------------------------
# test_cases.csv: made-up rows with the scores that any implementation must give them.
# --------------------------------------------------------------------------------------------------

_FILE_NAME = "test_cases.csv"


def example_cases(endpoint: Endpoint) -> pd.DataFrame:
    """A row a case: what it tests, the variables, and the score that it was built to get.

    The first and last columns are "test_case" and "expected_score", with a number added if a
    variable has that name.
    """
    made = all_cases(endpoint.rule, endpoint.description)
    cases = list({(case.purpose, repr(case.values)): case for case in made}.values())
    columns = {unused("test_case", endpoint.variables): [harmless(c.purpose) for c in cases]}
    table = pd.DataFrame(columns)
    for variable in endpoint.rule.inputs:
        values = [case.values[variable.name] for case in cases]
        if variable.kind == "number":
            table[variable.name] = values
        else:
            levels = [None if math.isnan(code) else level_name(variable, code) for code in values]
            table[variable.name] = pd.Series(levels, dtype=object)
    table[_expected_name(endpoint)] = [case.expected for case in cases]
    return table


def cases_csv(endpoint: Endpoint) -> str:
    """The example cases as CSV. A missing value is an empty cell."""
    table = example_cases(endpoint)
    rows = [tuple(table.columns), *table.itertuples(index=False, name=None)]
    return "".join(",".join(map(_field, row)) + "\n" for row in rows)


def check_cases(endpoint: Endpoint, text: str) -> int:
    """Score the cases of a CSV text and return their number. Any other score is refused."""
    table = _parsed(endpoint, text)
    expected = as_numbers(find_column(table, _expected_name(endpoint)))
    # Made-up values may lie outside the learned range, which is no news to the user.
    with collecting():
        scores = endpoint.score(table).to_numpy()
    wrong = (scores != expected) & ~(np.isnan(scores) & np.isnan(expected))
    if wrong.any():
        row = int(wrong.argmax())
        raise TreesurrError(
            f'The endpoint fails {wrong.sum():,} of {len(table):,} cases in "{_FILE_NAME}". Row '
            f"{row + 1} expects {_in_words(expected[row])} and gets {_in_words(scores[row])}. "
            "The file was edited, or belongs to another endpoint: restore the original."
        )
    return len(table)


def _expected_name(endpoint: Endpoint) -> str:
    return unused("expected_score", endpoint.variables)


def _in_words(score: float) -> str:
    return "no score" if math.isnan(score) else number(score)


def _field(cell: str | float | None) -> str:
    if not isinstance(cell, str):
        return "" if cell is None or math.isnan(cell) else decimal(cell)
    text = defused(cell)
    # Some spreadsheets also end a cell at a semicolon or a tab.
    return '"' + text.replace('"', '""') + '"' if re.search(r'[,;"\t\r\n]', text) else text


def _parsed(endpoint: Endpoint, text: str) -> pd.DataFrame:
    """The cells as text, without the apostrophes that `defused` put before names and levels."""
    try:
        rows = [row for row in csv.reader(io.StringIO(text, newline=""), strict=True) if row]
    except csv.Error as error:
        raise TreesurrError(f'"{_FILE_NAME}" is not CSV ({error}). Restore it.') from error
    if len(rows) < 2 or len(set(map(len, rows))) > 1:
        raise TreesurrError(f'"{_FILE_NAME}" has no cases, or rows of unequal length. Restore it.')
    words = endpoint.variables + [
        level_name(variable, code)
        for variable in endpoint.rule.inputs
        for code in range(len(variable.levels))
    ]
    original = {defused(word): word for word in words}
    header, *body = ([original.get(cell, cell) for cell in row] for row in rows)
    table = pd.DataFrame(body, columns=header, dtype=object)
    table.attrs["source"] = _FILE_NAME
    return table
