"""An outcome that is a time to an event: its landmark, horizon, times and event codes."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from treesurr.arrays import Floats
from treesurr.endpoint.checks import (
    FEWEST_UNTIMED,
    blanks,
    contradicts,
    is_flag,
    quoted,
    value_labels,
)
from treesurr.endpoint.record import SurvivalScale
from treesurr.endpoint.rule import EventTime, Variable
from treesurr.endpoint.wording import event_coding
from treesurr.errors import TreesurrError, caution, check_choice, check_number, listing, suggestion
from treesurr.report.findings import Finding
from treesurr.settings import SurvivalSettings, settings_of
from treesurr.study.roles import as_list, expand
from treesurr.tables.columns import (
    as_numbers,
    cell_text,
    distinct_texts,
    find_column,
    holds_durations,
    is_number,
    matching_names,
    refuse_cells,
)
from treesurr.tables.words import YES_NO, normalized

# --------------------------------------------------------------------------------------------------
# Columns of times since randomization.
# --------------------------------------------------------------------------------------------------

_DATE = re.compile(r"\d{4}-\d\d-\d\d.*|\d\d?[./-]\w{1,3}[./-]\d{2,4}|\d\d?[a-z]{3}\d{2,4}", re.I)


def durations(column: pd.Series) -> Floats:
    """A column of times since randomization, as numbers. Spans of time count in days."""
    if holds_durations(column):
        column = pd.to_timedelta(column) / pd.Timedelta(days=1)
    texts = [] if pd.api.types.is_numeric_dtype(column) else distinct_texts(column.dropna()[:20])[1]
    if any(text and not is_number(text) and _DATE.fullmatch(text) for text in texts):
        raise TreesurrError(
            f'Column "{column.name}" holds dates, but a time to an event is a duration. Subtract '
            "the date of randomization, and give the number of days."
        )
    times = as_numbers(column)
    advice = "but a time cannot be negative. Count from randomization, or leave it blank."
    refuse_cells(column, times < 0, advice)
    return times


# --------------------------------------------------------------------------------------------------
# Which codes of a status column are events, which compete with them, and which are censoring.
# --------------------------------------------------------------------------------------------------

EVENT_KEYS = ("event", "censored", "event_values")
_CENSORED_NAME = re.compile(r"cnsr|censor")
_STATUS_NAME = re.compile(r"(\w+_)?cnsr|censor(ed|ing)?|status|event")
_DEATH_NAME = re.compile(r"status|event|died|dead|death|cens|ind$")
_TIME_NAME = re.compile(r"time|days|weeks|months|years|surv|aval|(\b|_)(os|pfs|dfs|tte)(\b|_)")


def event_time(
    frame: pd.DataFrame, time: str, given: Mapping[str, Any], landmark: float
) -> EventTime:
    """The time with its event column, read as the `given` keys say."""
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
    if "event_values" in given and "censored" in given:
        raise TreesurrError('"event_values" goes with "event", not with "censored".')
    durations(times := find_column(frame, time))
    competing = (
        _named(column, values, given, "competing") if as_list(given.get("competing")) else []
    )
    if "event_values" in given:
        events = _named(column, values, given, "event_values")
    else:
        others = [value for value in values if value not in competing]
        variable, events = _plain_status(column, others or values, censored="censored" in given)
    if "event_values" in given and is_flag(column, times):
        variable = Variable(name=str(column.name), kind="yes-no")
    elif "event_values" in given or (competing and variable.kind != "number"):
        variable = Variable(name=str(column.name), kind="ordinal", levels=tuple(values))
    _check_codes(column, times, values, events, competing, variable)
    timed = EventTime(
        time=str(times.name),
        event=variable,
        events=_numbers(events, variable),
        competing=_numbers(competing, variable),
        landmark=landmark,
    )
    if "event_values" not in given and contradicts(labels := value_labels(column), timed):
        raise TreesurrError(
            f'Column "{column.name}" has the value labels {quoted(labels)}, but would be read as '
            f'{event_coding(timed)}. Give it as "event", and name the event by its label or code '
            "with --event-values (event_values in a study file or Python)."
        )
    return timed


def codes_seen(column: pd.Series, variable: Variable) -> dict[str, str]:
    """What an endpoint remembers of an event column beside its rule, as `Column.codes`."""
    labels, values = value_labels(column), _values_of(column)
    if not labels and (variable.kind != "number" or {*values} <= {"0", "1"}):
        return {}
    return {value: labels.get(value, "") for value in values}


def _values_of(column: pd.Series) -> list[str]:
    texts = {normalized(text): text for text in distinct_texts(column)[1] if text is not None}
    return sorted(texts.values(), key=lambda text: (float(text) if is_number(text) else 0, text))


def _plain_status(
    column: pd.Series, values: list[str], *, censored: bool
) -> tuple[Variable, list[str]]:
    """How to read a column whose events are not named, and the values that are events."""
    name = str(column.name)
    if censored and all(map(is_number, values)):
        advice = "but a censoring flag is 0 for an event and above 0 for censoring."
        refuse_cells(column, as_numbers(column) < 0, advice)
        if "0" in values:
            return Variable(name=name), ["0"]
    elif not censored and marks_censoring(name):
        raise TreesurrError(
            f'"{name}" is given as the event column, but its name says censoring. Give it as '
            '"censored"; or, if 1 does mean an event, add event_values = [1].'
        )
    elif {normalized(value) for value in values} <= YES_NO.keys():
        events = [value for value in values if YES_NO[normalized(value)] != censored]
        return Variable(name=name, kind="yes-no"), events or ["0" if censored else "1"]
    example = values[-1] if is_number(values[-1]) else f'"{values[-1]}"'
    shown = quoted(value_labels(column)) or listing(values)
    raise TreesurrError(
        f'Column "{name}" has the values {shown}, so it is unclear which are events. Give it as '
        f'"event", and name them, as in event_values = [{example}].'
    )


def _named(column: pd.Series, values: list[str], given: Mapping[str, Any], key: str) -> list[str]:
    """The values that a setting names, each by itself or else by its label."""
    labels, found = value_labels(column), []
    for name in as_list(given[key]):
        wanted = normalized(cell_text(name))
        by_label = [value for value in values if normalized(labels.get(value, "")) == wanted]
        found.append([value for value in values if normalized(value) == wanted] or by_label)
    if not found or not all(found):
        shown = listing(values) + (f"; labelled {quoted(labels)}" if labels else "")
        raise TreesurrError(
            f'{key} must be values of "{column.name}" ({shown}); got {as_list(given[key])!r}.'
        )
    return [value for each in found for value in each]


def _numbers(values: list[str], variable: Variable) -> tuple[float, ...]:
    cells = pd.Series(values, dtype=object, name=variable.name)
    return tuple(np.unique(as_numbers(cells, variable.kind, variable.levels)).tolist())


def _check_codes(
    column: pd.Series,
    times: pd.Series,
    values: list[str],
    events: list[str],
    competing: list[str],
    variable: Variable,
) -> None:
    """Refuse a code with two meanings, or censoring without a code; caution on several codes."""
    if both := [value for value in competing if value in events]:
        raise TreesurrError(
            f'In "{column.name}", {listing(both)} cannot be both the event and competing. Name '
            'the event under "event_values", and other values under "competing".'
        )
    if variable.kind == "yes-no":
        return
    censoring = [value for value in values if value not in (*events, *competing)]
    if len(censoring) > 1:
        caution("competing-events-censored", column=str(column.name), values=listing(censoring))
    if not censoring and (blank := blanks(column) & ~blanks(times)).sum() >= FEWEST_UNTIMED:
        advice = (
            "although the row has a time, and no value of the column means censoring. If a blank "
            "does, write a code in its place. If the status is unknown, leave the time blank too."
        )
        refuse_cells(column, blank, advice)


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


# --------------------------------------------------------------------------------------------------
# An outcome that is a time to an event: what the user says of it.
# --------------------------------------------------------------------------------------------------

_KEYS = tuple(setting.name for setting in settings_of(SurvivalSettings))


@dataclass(frozen=True)
class Survival:
    """The checked `survival` of a study.

    `measured` says when some surrogates are known, and `landmarks` are other candidates. Any
    other surrogate is known by the landmark that the user gave, `stated_landmark`, and no sooner.
    `blank_if_never` names the surrogates that are times without an event column.
    """

    scale: SurvivalScale
    outcome: EventTime
    surrogates: tuple[EventTime, ...]
    measured: dict[str, float]
    landmarks: tuple[float, ...]
    stated_landmark: float
    blank_if_never: tuple[str, ...] = ()

    @classmethod
    def of(cls, given: Any, outcome: str, frames: list[pd.DataFrame]) -> Self:
        """Check the setting against the tables, of which the last has the outcome."""
        _check_keys("survival", given, _KEYS)
        scale = _scale(given)
        for key in ("surrogates", "measured"):
            if not isinstance(given.get(key, {}), Mapping):
                raise TreesurrError(f'survival\'s "{key}" must map columns; got {given[key]!r}.')
        surrogates, never = [], []
        for time, event in given.get("surrogates", {}).items():
            columns = {"event": event} if isinstance(event, str) else event
            _check_keys(f'survival\'s surrogate "{time}"', columns, (*EVENT_KEYS, "blank"))
            if "blank" not in columns:
                surrogates.append(event_time(frames[0], time, columns, scale.landmark))
            elif columns == {"blank": "never"}:
                never.append(str(find_column(frames[0], time).name))
            else:
                raise TreesurrError(
                    f'For the time "{time}", give either its event column, or blank = "never" '
                    f"alone; got {columns!r}."
                )
        measured: dict[str, float] = {}
        for name, when in given.get("measured", {}).items():
            check_number(f'The time at which "{name}" is measured', when, 0)
            measured |= dict.fromkeys(expand(frames[0], name), float(when))
        landmarks = as_list(given.get("landmarks"))
        for landmark in landmarks:
            _check_landmark(landmark, scale.horizon)
        timed = event_time(frames[-1], outcome, given, scale.landmark)
        candidates = tuple(sorted({*landmarks}))
        return cls(
            scale, timed, tuple(surrogates), measured, candidates, scale.landmark, tuple(never)
        )

    def at_landmark(self, landmark: float) -> Self:
        """The same, at another landmark."""
        _check_landmark(landmark, self.scale.horizon)
        moved = {"landmark": float(landmark)}
        return replace(
            self,
            scale=self.scale.model_copy(update=moved),
            outcome=self.outcome.model_copy(update=moved),
            surrogates=tuple(each.model_copy(update=moved) for each in self.surrogates),
        )

    def with_early_follow_up(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The table with the arms. If it has no follow-up at all, nobody had an early event."""
        time, event = self.outcome.time, self.outcome.event.name
        if matching_names(frame, time) or matching_names(frame, event):
            return frame
        caution("early-follow-up-absent", time=time, event=event)
        return frame.assign(**{time: self.scale.horizon, event: np.nan})

    def is_known(self, surrogate: str) -> bool:
        """Whether the surrogate is measured by the landmark. A time is cut there, so always is."""
        known = self.measured.get(surrogate, self.stated_landmark)
        return self.is_cut(surrogate) or known <= self.scale.landmark

    def is_cut(self, column: str) -> bool:
        """Whether the column is a time, or a time's event column."""
        events = [name for each in (self.outcome, *self.surrogates) for name in each.answers]
        return column in (*self.times, *events)

    @property
    def times(self) -> tuple[str, ...]:
        """The columns of times, the outcome's first. They share the landmark's unit."""
        return (*(each.time for each in (self.outcome, *self.surrogates)), *self.blank_if_never)

    @property
    def lone_times(self) -> dict[str, Variable]:
        """How each time that is blank if never is read."""
        return {n: Variable(name=n, cut_at=self.scale.landmark) for n in self.blank_if_never}

    @property
    def limits(self) -> tuple[float, float]:
        """The range of the outcome of a subject who is event-free at the landmark."""
        scale = self.scale
        return (scale.landmark, scale.horizon) if scale.measure == "rmst" else (0.0, 1.0)


def _check_keys(owner: str, given: Any, known: Collection[str]) -> None:
    if not isinstance(given, Mapping):
        raise TreesurrError(f"{owner} must be a mapping with the keys {listing(known, 10)}.")
    for key in given:
        if key not in known:
            raise TreesurrError(f'{owner} has no key "{key}". {suggestion(str(key), known)}')


def _scale(given: Mapping[str, Any]) -> SurvivalScale:
    meanings = {
        "landmark": "the time by which the surrogates are measured",
        "horizon": "the time at which the outcome is judged",
    }
    for key, meaning in meanings.items():
        if given.get(key) is None:
            raise TreesurrError(f'survival needs "{key}": {meaning}, in the units of the outcome.')
    check_number("The horizon", given["horizon"], 0)
    _check_landmark(given["landmark"], given["horizon"])
    measure = given.get("measure", "survival")
    check_choice("measure", measure, ["survival", "rmst"])
    return SurvivalScale(measure=measure, landmark=given["landmark"], horizon=given["horizon"])


def _check_landmark(landmark: Any, horizon: float) -> None:
    check_number("The landmark", landmark, 0)
    if not 0 < landmark < horizon:
        raise TreesurrError(
            f"The landmark ({landmark:g}) must be after 0 and before the horizon ({horizon:g}). "
            "Give the time of the early measurements as the landmark, and a later horizon."
        )
