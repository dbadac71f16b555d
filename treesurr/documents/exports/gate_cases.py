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
    for at, gate in enumerate(rule.gates):
        title, name = f"gate {at + 1}", gate.variable
        yield Case(f"{title}: {name} is yes", passing.values | {name: 1}, gate.score)
        blank = dict.fromkeys(passing.values, math.nan) | dict.fromkeys(names[:at], 0.0)
        yield Case(f"{title}: nothing after it is known", blank | {name: 1}, gate.score)
        later = passing.values | dict.fromkeys(names[at:], 1.0)
        if names[at + 1 :]:
            yield Case(f"{title}: it comes before the later gates", later, gate.score)
        yield Case(f"no score: {title} has no answer", later | {name: math.nan}, math.nan)


def _recorded(rule: Rule, seen: dict[str, float]) -> dict[str, float]:
    """Times and statuses whose cuts are these values."""
    values = dict(seen)
    for timed in rule.event_times:
        time, event = timed.time, timed.event.name
        if seen[event] == 1:
            values[time] = timed.landmark if math.isnan(seen[time]) else seen[time]
            values[event] = timed.events[0]
        elif seen[event] == 0:
            values[time], values[event] = moved(2 * timed.landmark, 1, 0), statuses(timed)[-1]
        else:
            values[time] = values[event] = math.nan
    return values


def statuses(timed: EventTime) -> list[float]:
    """What the event column may hold: the events, then the ways of being censored."""
    lowest = next(code for code in count() if code not in timed.events)
    others = [code for code in codes_of(timed.event) or [lowest] if code not in timed.events]
    return [*timed.events, *others]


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
    # For each time: the case if the status is an event, if it is censoring, and if it is missing.
    places = [
        ("just before the landmark", before, early, unknown, unknown),
        ("on the landmark", landmark, seeing(landmark, 1), free, unknown),
        ("just after the landmark", after, free, free, free),
        ("missing", math.nan, unknown, unknown, unknown),
    ]
    for place, when, if_event, if_censored, if_missing in places:
        named = {"missing": (math.nan, if_missing)}
        for code in statuses(timed):
            name = number(code) if event.kind == "number" else level_name(event, code)
            named[name] = code, if_event if code in timed.events else if_censored
        for name, (status, case) in named.items():
            if case is not None and not when < 0:
                values = _recorded(rule, case.values) | {time: when, event.name: status}
                yield Case(f"{time} is {place}, and {event.name} is {name}", values, case.expected)
