"""An outcome that is a time to an event: what the user says of it."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from treesurr.endpoint.gates import EventTime
from treesurr.endpoint.record import SurvivalScale
from treesurr.endpoint.variable import Variable
from treesurr.errors import TreesurrError, caution, check_choice, check_number, listing, suggestion
from treesurr.study.event_codes import EVENT_KEYS, OUTCOME_KEYS, event_time
from treesurr.study.roles import as_list, expand
from treesurr.tables.columns import find_column, matching_names

_KEYS = (*OUTCOME_KEYS, "landmark", "horizon", "measure", "surrogates", "measured", "landmarks")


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
