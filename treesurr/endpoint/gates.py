"""What comes ahead of a rule: times cut at a landmark, and the questions that fix a score."""

from collections.abc import Sequence
from typing import Self

from pydantic import Field, model_validator

from treesurr.endpoint.variable import Frozen, Variable

PASSED, UNKNOWN = 0, -1
# What ended a subject's follow-up.
CENSORED, EVENT, COMPETING = 0, 1, 2


class Gate(Frozen):
    """If the yes/no `variable` is yes, the score is `score`, and no measurement is needed."""

    variable: str
    score: float


class EventTime(Frozen):
    """A time and its event column, of which a rule sees only what was known by the `landmark`.

    `event` says how the event column's cells become numbers, and `events` which of those numbers
    are an event. After a `competing` one the event can never happen. Any other number means that
    follow-up ended then without either.
    """

    time: str
    event: Variable
    events: tuple[float, ...] = Field(min_length=1)
    landmark: float = Field(ge=0)
    competing: tuple[float, ...] = ()

    @model_validator(mode="after")
    def _events_can_occur(self) -> Self:
        codes = range(len(self.event.levels) or 2)
        named = {*self.events, *self.competing}
        if min(named) < 0 or (self.event.kind != "number" and named - {*codes}):
            raise ValueError("an event is not among the values that the event column can take")
        if {*self.events} & {*self.competing}:
            raise ValueError("an event competes with itself")
        return self

    @property
    def competing_name(self) -> str:
        """What a gate calls a competing event by the landmark. No table has such a column."""
        return f"{self.event.name} (competing)"

    @property
    def answers(self) -> tuple[str, ...]:
        """The yes/no values that the cut gives: an event by the landmark, and a competing one."""
        return (self.event.name, self.competing_name) if self.competing else (self.event.name,)


def check_ahead(
    times: Sequence[EventTime], gates: Sequence[Gate], variables: Sequence[Variable]
) -> None:
    """Refuse steps that could be read in two ways."""
    timed = [name for each in times for name in (each.time, *each.answers)]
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
