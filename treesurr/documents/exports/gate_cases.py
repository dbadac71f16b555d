"""Test cases for what comes ahead of a rule, and every case as a table would record it."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import count

from treesurr.documents.exports.case_subjects import (
    Case,
    case_with,
    codes_of,
    level_name,
    moved,
    sum_cases,
    tree_cases,
)
from treesurr.endpoint.gates import EventTime
from treesurr.endpoint.record import Description
from treesurr.endpoint.rule import Rule
from treesurr.figures import number


def all_cases(rule: Rule, description: Description) -> Iterator[Case]:
    """The cases of the tree or sum, the gates and the landmarks, with values before any cut."""
    past = list((tree_cases if rule.branches() else sum_cases)(rule, description))
    # These times are never missing: a blank says that there was no event.
    never = {variable.name: variable.cut_at for variable in rule.variables if variable.cut_at}
    for case in (*past, *_gate_cases(rule, past[0])):
        if not (math.isnan(case.expected) and any(math.isnan(case.values[n]) for n in never)):
            yield replace(case, values=_recorded(rule, case.values))
    for name, landmark in never.items():
        if free := case_with(rule, description, {name: landmark}):
            for place, when in (("blank", math.nan), ("after the landmark", 2 * landmark)):
                values = _recorded(rule, free.values) | {name: when}
                yield Case(f"{name} is {place}", values, free.expected)
    for timed in rule.event_times:
        yield from _landmark_cases(timed, rule, description, past[0])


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
