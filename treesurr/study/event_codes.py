"""Which codes of a status column are events, and which are censoring."""

import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from treesurr.arrays import Floats
from treesurr.endpoint.gates import EventTime
from treesurr.endpoint.variable import Variable
from treesurr.errors import (
    TreesurrError,
    caution,
    listing,
)
from treesurr.findings.finding import Finding
from treesurr.study.roles import as_list
from treesurr.study.times import durations
from treesurr.tables.columns import (
    as_numbers,
    cell_text,
    distinct_texts,
    find_column,
    is_number,
    refuse_cells,
)
from treesurr.tables.words import YES_NO, normalized

EVENT_KEYS = ("event", "censored", "event_values")
_CENSORED_NAME = re.compile(r"cnsr|censor")
_STATUS_NAME = re.compile(r"(\w+_)?cnsr|censor(ed|ing)?|status|event")
_DEATH_NAME = re.compile(r"status|event|died|dead|death|cens|ind$")
_TIME_NAME = re.compile(r"time|days|weeks|months|years|surv|aval|(\b|_)(os|pfs|dfs|tte)(\b|_)")


def event_time(
    frame: pd.DataFrame, time: str, given: Mapping[str, Any], landmark: float
) -> EventTime:
    if ("event" in given) == ("censored" in given):
        raise TreesurrError(
            f'For the time "{time}", give either "event" (a column that is 1 for an event) or '
            '"censored" (one that is 0 for an event, as ADaM\'s CNSR).'
        )
    column = find_column(frame, given.get("event", given.get("censored")))
    if not (values := _values_of(column)):
        raise TreesurrError(
            f'Column "{column.name}" is empty. It must say, for each time in "{time}", whether an '
            "event or censoring ended it."
        )
    if "event_values" in given:
        if "censored" in given:
            raise TreesurrError('"event_values" goes with "event", not with "censored".')
        variable, events = _coded_status(str(column.name), values, as_list(given["event_values"]))
    else:
        variable, events = _plain_status(column, values, censored="censored" in given)
    durations(times := find_column(frame, time))
    return EventTime(time=str(times.name), event=variable, events=events, landmark=landmark)


def _values_of(column: pd.Series) -> list[str]:
    texts = {normalized(text): text for text in distinct_texts(column)[1] if text is not None}
    return sorted(texts.values(), key=lambda text: (float(text) if is_number(text) else 0, text))


def _plain_status(
    column: pd.Series, values: list[str], *, censored: bool
) -> tuple[Variable, tuple[float, ...]]:
    name = str(column.name)
    if censored and all(map(is_number, values)):
        advice = "but a censoring flag is 0 for an event and above 0 for censoring."
        refuse_cells(column, as_numbers(column) < 0, advice)
        if "0" in values:
            return Variable(name=name), (0.0,)
    elif not censored and marks_censoring(name):
        raise TreesurrError(
            f'"{name}" is given as the event column, but its name says censoring. Give it as '
            '"censored"; or, if 1 does mean an event, add event_values = [1].'
        )
    elif {normalized(value) for value in values} <= YES_NO.keys():
        return Variable(name=name, kind="yes-no"), (0.0 if censored else 1.0,)
    example = values[-1] if is_number(values[-1]) else f'"{values[-1]}"'
    raise TreesurrError(
        f'Column "{name}" has the values {listing(values)}, so it is not plain which are events. '
        f'Give it as "event", and name them, as in event_values = [{example}].'
    )


def _coded_status(
    name: str, values: list[str], events: list[Any]
) -> tuple[Variable, tuple[float, ...]]:
    positions = {normalized(value): at for at, value in enumerate(values)}
    wanted = [normalized(cell_text(event)) for event in events]
    if not wanted or not set(wanted) <= positions.keys():
        raise TreesurrError(
            f'event_values must be values of "{name}" ({listing(values)}); got {events!r}.'
        )
    if len(others := [value for value in values if normalized(value) not in wanted]) > 1:
        caution("competing-events-censored", column=name, values=listing(others))
    variable = Variable(name=name, kind="ordinal", levels=tuple(values))
    return variable, tuple(sorted({float(positions[event]) for event in wanted}))


def marks_censoring(name: str) -> bool:
    """Whether a column's name says that it is 0, not 1, for an event."""
    return bool(_CENSORED_NAME.search(normalized(name)))


def event_columns(frame: pd.DataFrame, beside_a_time: bool) -> list[str]:
    """The columns that look like a time's event column. More names count beside a known time."""
    return [
        str(name)
        for name in frame.columns
        if _STATUS_NAME.fullmatch(normalized(name))
        or (beside_a_time and _DEATH_NAME.search(normalized(name)))
        if not normalized(name).startswith("redcap_") and 2 <= len(_values_of(frame[name])) <= 4
    ]


def censored_time_cautions(
    frame: pd.DataFrame, outcome: str, values: Floats, used: Collection[str]
) -> list[Finding]:
    """A caution if a plain outcome stands beside what looks like its event column."""
    known = values[~np.isnan(values)]
    if (known < 0).any() or len(np.unique(known[:1000])) <= 5:
        return []
    beside_a_time = bool(_TIME_NAME.search(normalized(outcome)))
    events = [name for name in event_columns(frame, beside_a_time) if name not in used]
    return [Finding.of("censoring-ignored", outcome=outcome, event=name) for name in events[:1]]
