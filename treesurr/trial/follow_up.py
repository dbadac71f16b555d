"""How far each of a trial's subjects came through the gates and event times of a rule."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from treesurr.arrays import Flags, Floats
from treesurr.endpoint.arithmetic import at_landmark, event_flags
from treesurr.endpoint.gates import EventTime
from treesurr.endpoint.rule import GatedRule
from treesurr.study.attrition import Attrition, Dropout


@dataclass(frozen=True, eq=False)
class FollowUp:
    """Who is lost ahead of the measurements.

    Attributes
    ----------
    attrition : the questions so far.
    measurable : (n,) those who have passed every gate so far, and are not lost.
    censored : (n,) those lost while the rule waited for an event, or whose time is not recorded.
    """

    attrition: Attrition
    measurable: Flags
    censored: Flags

    @classmethod
    def of(cls, rule: GatedRule, values: Mapping[str, Floats], treated: Flags, X: Floats) -> Self:
        """`values` are not yet cut at their landmarks, and censoring may depend on `X`."""
        columns = at_landmark(values, rule.event_times)
        found = cls(Attrition(treated * 1, ()), np.ones_like(treated), np.zeros_like(treated))
        times = {each.event.name: each for each in rule.event_times}
        for gate in rule.gates:
            answers = columns[gate.variable]
            if gate.variable in times:
                found = found._through(times.pop(gate.variable), values, X)
                attrition = found.attrition
            else:
                attrition = found.attrition.then(
                    Dropout.at_once(found.measurable, np.isnan(answers))
                )
            found = cls(attrition, found.measurable & (answers == 0), found.censored)
        read = {variable.name for variable in rule.variables}
        for each in times.values():
            if read & {each.time, each.event.name}:
                found = found._through(each, values, X)
        return found

    def _through(self, timed: EventTime, values: Mapping[str, Floats], X: Floats) -> Self:
        time, happened = values[timed.time], event_flags(timed, values[timed.event.name])
        asked = self.measurable
        blank = np.isnan(time) | (np.isnan(happened) & (time <= timed.landmark))
        waiting = Dropout(np.where(asked & ~blank, time, np.nan), happened > 0, timed.landmark, X)
        attrition = self.attrition.then(Dropout.at_once(asked, blank)).then(waiting)
        lost = (asked & blank) | waiting.lost
        return type(self)(attrition, asked & ~lost, self.censored | lost)
