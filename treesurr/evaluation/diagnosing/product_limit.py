"""The Kaplan-Meier estimate, and with competing events Aalen and Johansen's."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from treesurr.arrays import Flags, Floats
from treesurr.endpoint.gates import CENSORED, COMPETING, EVENT


@dataclass(frozen=True, eq=False)
class ProductLimit:
    """One minus the event's cumulative incidence. At a tied time, censorings come last.

    `ends` are all the subjects' times, in order. At each of the distinct `times` of either kind of
    event are counted the `events`, the `competing` events and the subjects `exposed` to risk.
    """

    ends: Floats
    times: Floats
    events: Floats
    competing: Floats
    exposed: Floats

    @classmethod
    def of(cls, time: Floats, ending: Floats | Flags) -> Self:
        """From each subject's end of follow-up, and what ended it, as `event_flags` gives it."""
        ends, times = np.sort(time), np.unique(time[ending > CENSORED])
        events, competing = (
            1.0 * np.bincount(times.searchsorted(time[ending == kind]), minlength=len(times))
            for kind in (EVENT, COMPETING)
        )
        return cls(ends, times, events, competing, 1.0 * len(ends) - ends.searchsorted(times))

    @property
    def of_competing(self) -> Self:
        """The curve of the competing event."""
        return replace(self, events=self.competing, competing=self.events)

    def at_risk(self, time: float) -> int:
        """The subjects followed to `time` or beyond."""
        return int((self.ends >= time).sum())

    def steps(self, start: float, end: float) -> tuple[Floats, Floats]:
        """`start`, each event up to `end`, and `end`; and the curve's height from each onwards."""
        _, other, free = self._hazards(end)
        heights = free + np.r_[0.0, np.cumsum(free[:-1] * other)]
        return np.r_[start, self.times[self.times <= end], end], np.r_[heights, heights[-1]]

    def survival(self, time: float) -> tuple[float, float]:
        """The chance of not having had the event by `time`, and its standard error."""
        return self._with_error(time, self.steps(0, time)[1][-1], 1.0)

    def restricted_mean(self, horizon: float) -> tuple[float, float]:
        """The area under the curve from 0 to `horizon`, and its standard error."""
        times, heights = self.steps(0, horizon)
        return self._with_error(
            horizon, float(np.diff(times) @ heights[:-1]), horizon - times[1:-1]
        )

    def _hazards(self, end: float) -> tuple[Floats, Floats, Floats]:
        """Each kind's hazard at each time up to `end`; the chance of neither, from 1 at first."""
        so_far = self.times <= end
        events, competing, exposed = (
            self.events[so_far],
            self.competing[so_far],
            self.exposed[so_far],
        )
        free = np.append(1.0, np.cumprod(1 - (events + competing) / exposed))
        return events / exposed, competing / exposed, free

    def _with_error(self, end: float, value: float, loss: Floats | float) -> tuple[float, float]:
        """A `value` from which an event at each time takes `loss`, and its standard error.

        That is by the delta method on the multinomial hazards, and without competing events is
        Greenwood's. Beyond the last subject a curve is unknown, unless nobody is left.
        """
        own, other, free = self._hazards(end)
        if not self.at_risk(end) and free[-1] > 0:
            return np.nan, np.nan
        lost = free[:-1] * own * loss
        later = np.r_[np.cumsum(lost[::-1])[::-1], 0.0][1:]
        by_other = -later * free[:-1] / np.where(free[1:] > 0, free[1:], np.inf)
        by_own = free[:-1] * loss + by_other
        spread = by_own**2 * own + by_other**2 * other - (by_own * own + by_other * other) ** 2
        return float(value), float(np.sqrt((spread / self.exposed[: len(own)]).sum()))
