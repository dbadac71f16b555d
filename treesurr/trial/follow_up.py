"""Weights for subjects who have no score under a rule with gates or event times.

Such a rule asks its questions in order, and a subject can be lost at each. Those who have the event
early cannot be lost afterwards, so a mean of the scored subjects would count events too heavily.
Instead, whoever is lost at a question is represented by those of the arm who answer it.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from treesurr.arrays import Flags, Floats, Integers
from treesurr.endpoint.arithmetic import at_landmark, event_flags, stopped_at
from treesurr.endpoint.gates import PASSED, EventTime
from treesurr.endpoint.rule import GatedRule
from treesurr.errors import TreesurrError
from treesurr.study.censoring import weights_to


class NotEstimable(TreesurrError):
    """These subjects give no effect, or no standard error for it."""


@dataclass(frozen=True, eq=False)
class Loss:
    """A question that is answered by an `event`, or by being followed until the `limit`.

    `time` (n,) is NaN for those who are not asked. Being lost may depend on `X` (n, k).
    """

    time: Floats
    event: Flags
    limit: float
    X: Floats

    @classmethod
    def at_once(cls, asked: Flags, lost: Flags) -> Self:
        """A question that takes no time, and to which answers are missing by chance."""
        time = np.where(asked, ~lost, np.nan)
        return cls(time, np.zeros(len(time), dtype=bool), 1.0, np.empty((len(time), 0)))

    @property
    def lost(self) -> Flags:
        """Those who are asked, and leave without an answer."""
        return ~self.event & (self.time < self.limit)

    def take(self, rows: Flags) -> Self:
        """The chosen subjects."""
        return type(self)(self.time[rows], self.event[rows], self.limit, self.X[rows])

    @cached_property
    def fitted(self) -> tuple[Floats, Floats]:
        """For the subjects of one arm, all asked: their weights and relative risks of loss."""
        weights, hazard = weights_to(self.limit, self.time, self.event, self.X)
        return weights, np.exp(hazard.index(self.X))

    def influence(self, terms: Floats) -> Floats:
        """What each subject adds to Σ `terms` by way of the others' weights, to first order.

        That is Σₜ q(t) dM(t): M is the subject's martingale of being lost, and q the mean term of
        those who stay beyond t. The slopes on X count as known, which errs on the safe side.
        """
        end, lost, risks = np.minimum(self.time, self.limit), self.lost, self.fitted[1]
        times, counts = np.unique(end[lost], return_counts=True)
        outlasted = np.searchsorted(times, end)

        def beyond(values: Floats, steps: Integers) -> Floats:
            return np.bincount(steps, values, len(times) + 1)[::-1].cumsum()[::-1][1:]

        # At a tied time events come first, so they are not at risk of that loss.
        faced = outlasted + lost
        exposure, staying = beyond(risks, faced), beyond(np.ones(len(end)), outlasted)
        q = beyond(risks * terms, outlasted) / exposure * (staying + counts) / staying
        expected = np.append(0, np.cumsum(q * counts / exposure))
        return lost * np.append(q, 0)[outlasted] - risks * expected[faced]


@dataclass(frozen=True, eq=False)
class FollowUp:
    """How far each subject came through a rule's questions.

    Attributes
    ----------
    treated : (n,) the arm.
    stopped : (n,) the gate that stops a subject, from 1; or PASSED or UNKNOWN.
    censored : (n,) those lost while the rule waited for an event, or whose time is not recorded.
    losses : the questions at which somebody was lost, in order.
    """

    treated: Flags
    stopped: Integers
    censored: Flags
    losses: tuple[Loss, ...] = ()

    @classmethod
    def of(cls, rule: GatedRule, values: Mapping[str, Floats], treated: Flags, X: Floats) -> Self:
        """Up to the measurements. `values` are not yet cut, and censoring may depend on `X`."""
        columns = at_landmark(values, rule.event_times)
        found = cls(treated, stopped_at(rule, columns, len(treated)), np.zeros_like(treated))
        times = {each.event.name: each for each in rule.event_times}
        going = np.ones(len(treated), dtype=bool)
        for gate in rule.gates:
            if gate.variable in times:
                found = found._through(times.pop(gate.variable), values, going, X)
            else:
                found = found._with(Loss.at_once(going, np.isnan(columns[gate.variable])))
            going &= columns[gate.variable] == 0
        read = {variable.name for variable in rule.variables}
        for each in times.values():
            if read & {each.time, each.event.name}:
                found = found._through(each, values, found.measurable, X)
        return found

    def _through(
        self, timed: EventTime, values: Mapping[str, Floats], asked: Flags, X: Floats
    ) -> Self:
        time, happened = values[timed.time], event_flags(timed, values[timed.event.name])
        blank = np.isnan(time) | (np.isnan(happened) & (time <= timed.landmark))
        censoring = Loss(np.where(asked & ~blank, time, np.nan), happened == 1, timed.landmark, X)
        found = replace(self, censored=self.censored | (asked & blank) | censoring.lost)
        return found._with(Loss.at_once(asked, blank))._with(censoring)

    def _with(self, loss: Loss) -> Self:
        return replace(self, losses=(*self.losses, loss)) if loss.lost.any() else self

    def without(self, lacking: Flags) -> Self:
        """With a last question, at which those who are `lacking` a measurement are lost."""
        return self._with(Loss.at_once(self.measurable, lacking))

    def take(self, rows: Flags) -> Self:
        """The chosen subjects, whose weights are then estimated among themselves."""
        losses = (loss.take(rows) for loss in self.losses)
        kept = tuple(loss for loss in losses if loss.lost.any())
        return type(self)(self.treated[rows], self.stopped[rows], self.censored[rows], kept)

    @property
    def lost(self) -> Flags:
        """Those who are lost at any question."""
        return np.any([np.zeros_like(self.treated), *(loss.lost for loss in self.losses)], axis=0)

    @property
    def measurable(self) -> Flags:
        """Those who pass every gate, and are not lost."""
        return (self.stopped == PASSED) & ~self.lost

    @cached_property
    def weights(self) -> Floats:
        """One over each subject's chance of not being lost; 0 for those who are."""
        weights = np.ones(len(self.treated))
        for rows, loss in self._by_arm:
            weights[rows] *= loss.fitted[0]
        return weights

    def influence(self, terms: Floats) -> Floats:
        """Each subject's influence on a sum of weighted `terms`, the weights being estimates."""
        total = terms.copy()
        for rows, loss in self._by_arm:
            total[rows] += loss.influence(terms[rows])
        return total

    def check(self) -> None:
        """Refuse an arm in which some who are lost have nobody to stand for them."""
        for rows, loss in self._by_arm:
            if loss.time.max() == loss.time[loss.lost].max():
                arm = "treated" if self.treated[rows].all() else "control"
                raise NotEstimable(
                    f"Nobody in the {arm} arm both passes the gates and has a score. Check that "
                    "follow-up reaches any landmark, in the same units, and for missing values in "
                    "the columns that the endpoint reads."
                )

    @cached_property
    def _by_arm(self) -> list[tuple[Flags, Loss]]:
        """Each loss within each arm that it touches, with the rows of those who are asked."""
        asked = [
            (arm & ~np.isnan(loss.time), loss)
            for arm in (self.treated, ~self.treated)
            for loss in self.losses
        ]
        return [(rows, loss.take(rows)) for rows, loss in asked if loss.lost[rows].any()]
