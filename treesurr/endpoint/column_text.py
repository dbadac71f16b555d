"""The columns that a rule reads, in words: their titles, contents and codes."""

from collections.abc import Sequence

from treesurr.endpoint.gates import EventTime
from treesurr.endpoint.record import Column, Description
from treesurr.endpoint.rule import Rule, Variable
from treesurr.endpoint.text import exported_moment, harmless, titled
from treesurr.figures import plain

BLANK_IS_NO = "; a blank is no"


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
    blank = BLANK_IS_NO * (variable.name in rule.flags)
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
    return exported_moment(rule.landmarks[time], unit_of(time, rule, description))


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
