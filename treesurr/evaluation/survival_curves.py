"""Survival curves of a study's subjects, by arm and by what an endpoint makes of them."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from treesurr.arrays import Flags, Floats
from treesurr.endpoint import wording
from treesurr.endpoint.endpoint import Endpoint
from treesurr.endpoint.rule import CENSORED, COMPETING, EVENT
from treesurr.learners.locking import leaves_on, scores_on
from treesurr.report.findings import Finding
from treesurr.report.numbers import plain
from treesurr.study.cohort import Cohort
from treesurr.study.study import Study

# --------------------------------------------------------------------------------------------------
# The Kaplan-Meier estimate, and with competing events Aalen and Johansen's.
# --------------------------------------------------------------------------------------------------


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


# --------------------------------------------------------------------------------------------------
# Survival curves of a study's subjects, by arm and by what an endpoint makes of them.
# --------------------------------------------------------------------------------------------------

# More curves than this cannot be told apart, so a larger tree is grouped as a formula is.
MOST_LEAVES, N_SCORE_GROUPS = 8, 4
# A score is far from its curve if off by this share of its range, and by so many standard errors.
FAR, CLEAR = 0.1, 3.0


@dataclass(frozen=True)
class GroupCurve:
    """Some subjects' curve, and their mean score if it is the score that groups them."""

    name: str
    curve: ProductLimit
    score: float = np.nan


@dataclass(frozen=True)
class Curves:
    """Curves to be read together, from `start` to the horizon. `unit` is that of the times."""

    groups: tuple[GroupCurve, ...]
    start: float
    landmark: float
    horizon: float
    unit: str | None
    has_competing: bool = False

    @property
    def estimator(self) -> str:
        """The name of the curves."""
        return "Aalen-Johansen" if self.has_competing else "Kaplan-Meier"

    @property
    def table(self) -> pd.DataFrame:
        """A row a group, at the horizon; docs/topics/survival.md explains the columns."""
        rows = [
            (
                group.name,
                group.score,
                len(group.curve.ends),
                int(group.curve.events[group.curve.times <= self.horizon].sum()),
                group.curve.at_risk(self.horizon),
                *group.curve.survival(self.horizon),
                *group.curve.restricted_mean(self.horizon),
            )
            for group in self.groups
        ]
        counts = ["group", "score", "subjects", "events", "at_risk"]
        table = pd.DataFrame(rows, columns=[*counts, "survival", "survival_se", "rmst", "rmst_se"])
        if self.has_competing:
            others = [group.curve.of_competing.survival(self.horizon) for group in self.groups]
            table["competing"] = [1 - free for free, _ in others]
            table["competing_se"] = [error for _, error in others]
        return table


def curves_by_arm(study: Study) -> Curves:
    """Each arm from randomization, with or without measurements."""
    followed = followed_subjects(study)
    names = (("Treated", study.treated_name, 1), ("Control", study.control_name, 0))
    arms = {
        role if name == role else f"{role}: {name}": followed.treatment == code
        for role, name, code in names
    }
    groups = [GroupCurve(name, _curve(followed, rows)) for name, rows in arms.items() if rows.any()]
    return _curves(study, groups, from_landmark=False)


def curves_by_score(endpoint: Endpoint, study: Study, most_leaves: int = MOST_LEAVES) -> Curves:
    """Those event-free at the landmark whose own measurements give a score, from the landmark."""
    followed, rule = followed_subjects(study), endpoint.rule
    scores = scores_on(rule, study, followed)
    scored = ~np.isnan(scores)
    passing = scored & followed.passes
    members = {
        wording.place(-number): scored & (followed.gate == number)
        for number in range(study.gating.n_timed + 1, len(rule.gates) + 1)
    }
    if 0 < len(rule.branches()) <= most_leaves:
        leaves = leaves_on(rule, study, followed)
        members |= {
            wording.place(leaf + 1): passing & (leaves == leaf) for leaf in range(rule.size)
        }
    elif passing.any():
        members |= _score_groups(scores, passing)
    groups = [
        GroupCurve(name, _curve(followed, rows), float(scores[rows].mean()))
        for name, rows in members.items()
        if rows.any()
    ]
    return _curves(study, groups, from_landmark=True)


def prognosis_cautions(endpoint: Endpoint, study: Study) -> list[Finding]:
    """A caution if some group's score reads as a prognosis that its own curve contradicts."""
    if study.survival is None:
        return []
    (low, high), measure = study.survival.limits, study.survival.scale.measure
    table = curves_by_score(endpoint, study).table
    # A small group without events has no standard error, so take the largest that its size allows.
    error = np.maximum(table[f"{measure}_se"], (high - low) / 2 / table["subjects"] ** 0.5)
    off = (table["score"] - table[measure]).abs() > np.maximum(FAR * (high - low), CLEAR * error)
    far = [
        f"{row['group']} scores {plain(row['score'], 3)} against {plain(row[measure], 3)}"
        for row in table[off].to_dict("records")
    ]
    return [Finding.of("score-not-prognosis", groups=far)] if far else []


def _score_groups(scores: Floats, among: Flags) -> dict[str, Flags]:
    """Groups of about equal size, named for their range. Equal scores stay together."""
    cuts = np.quantile(scores[among], np.arange(1, N_SCORE_GROUPS) / N_SCORE_GROUPS)
    group = np.searchsorted(cuts, scores)
    members = [among & (group == number) for number in np.unique(group[among])]
    return {
        f"Group {number} ({plain(scores[rows].min(), 3)} to {plain(scores[rows].max(), 3)})": rows
        for number, rows in enumerate(members, 1)
    }


def followed_subjects(study: Study) -> Cohort:
    """The eligible subjects whose follow-up is known, as read: none is weighted or imputed."""
    assert study.survival is not None
    everyone = study.enrolled
    known = ~np.isnan(everyone.event) | (everyone.time > study.survival.scale.horizon)
    return everyone.take(known & ~np.isnan(everyone.time) & everyone.in_population)


def _curve(cohort: Cohort, rows: Flags) -> ProductLimit:
    return ProductLimit.of(cohort.time[rows], cohort.event[rows])


def _curves(study: Study, groups: list[GroupCurve], *, from_landmark: bool) -> Curves:
    assert study.survival is not None
    scale, unit = study.survival.scale, study.units.get(study.outcome)
    start, competing = scale.landmark * from_landmark, bool(study.survival.outcome.competing)
    return Curves(tuple(groups), start, scale.landmark, scale.horizon, unit, competing)
