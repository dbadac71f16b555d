"""What comes ahead of a rule: times cut at a landmark, and the questions that fix a score."""

from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np
from pydantic import Field, model_validator

from treesurr.arrays import Floats, Integers
from treesurr.endpoint.variable import Frozen, Variable

PASSED, UNKNOWN = 0, -1


class Gate(Frozen):
    """If the yes/no `variable` is yes, the score is `score`, and no measurement is needed."""

    variable: str
    score: float


class EventTime(Frozen):
    """A time and its event column, of which a rule sees only what was known by the `landmark`.

    `event` says how the event column's cells become numbers, and `events` which of those numbers
    are an event. Any other number means that follow-up ended then without one.
    """

    time: str
    event: Variable
    events: tuple[float, ...] = Field(min_length=1)
    landmark: float = Field(ge=0)

    @model_validator(mode="after")
    def _events_can_occur(self) -> Self:
        codes = range(len(self.event.levels) or 2)
        if min(self.events) < 0 or (self.event.kind != "number" and {*self.events} - {*codes}):
            raise ValueError("an event is not among the values that the event column can take")
        return self

    def happened(self, status: Floats) -> Floats:
        """1 for an event, 0 for none and NaN for unknown, from the event column's numbers."""
        return np.where(np.isnan(status), np.nan, np.isin(status, self.events))

    def cut(self, time: Floats, status: Floats) -> tuple[Floats, Floats]:
        """The time, at most the landmark, and 1 or 0 for an event by the landmark.

        Both are NaN if that is unknown, as when follow-up ended earlier without an event.
        Follow-up that ends on the landmark itself is long enough.
        """
        happened = self.happened(status)
        early = (happened == 1) & (time <= self.landmark)
        free = (time > self.landmark) | ((time == self.landmark) & (happened == 0))
        known = early | free
        return np.where(known, time.clip(max=self.landmark), np.nan), np.where(known, early, np.nan)


def check_ahead(
    times: Sequence[EventTime], gates: Sequence[Gate], variables: Sequence[Variable]
) -> None:
    """Refuse steps that could be read in two ways."""
    timed = [name for each in times for name in (each.time, each.event.name)]
    asked = [gate.variable for gate in gates]
    if len({*timed}) < len(timed):
        raise ValueError("a column stands twice among the times and their events")
    if len({*asked}) < len(asked):
        raise ValueError("a gate is asked twice")
    uses = {(variable.name, variable.kind) for variable in variables}
    uses |= {(name, "yes-no") for name in (*asked, *(each.event.name for each in times))}
    uses |= {(each.time, "number") for each in times}
    if len(uses) > len({name for name, _ in uses}):
        raise ValueError("a gate and an event must be read as yes or no, and a time as a number")


def at_landmark(columns: Mapping[str, Floats], times: Sequence[EventTime]) -> dict[str, Floats]:
    """The columns, with each time and event column replaced by its cut."""
    seen = dict(columns)
    for each in times:
        names = each.time, each.event.name
        seen |= zip(names, each.cut(*(columns[name] for name in names)), strict=True)
    return seen


def first_yes(answers: Sequence[Floats], n_rows: int) -> Integers:
    """For each row, the gate (from 1) that stops it; PASSED; or UNKNOWN if it cannot be told.

    A gate after the one that stops a row is not asked, so its answer may be missing.
    """
    stopped = np.full(n_rows, PASSED, dtype=np.int32)
    for number, answer in reversed(list(enumerate(answers, 1))):
        stopped[answer == 1], stopped[np.isnan(answer)] = number, UNKNOWN
    return stopped
