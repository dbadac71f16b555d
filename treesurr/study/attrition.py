"""Inverse-probability weights for subjects who are lost, in a past study or a new trial.

A rule with gates asks its questions in order, and a subject can be lost at each. Those who have the
event early cannot be lost afterwards, so a mean over the others would count events too heavily.
Instead, those of an arm who answer a question are weighted for those who do not.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from treesurr.arrays import Flags, Floats, Integers
from treesurr.study.censoring import inverse, weights_to
from treesurr.study.likelihood import fit_chance

EXTREME_WEIGHT = 20


@dataclass(frozen=True, eq=False)
class Dropout:
    """A question that is answered by an `event`, or by being followed until the `limit`.

    `time` (n,) is NaN for those who are not asked. Being lost may depend on `X` (n, k): by Cox
    regression, or by logistic regression if the question is `instant`.
    """

    time: Floats
    event: Flags
    limit: float
    X: Floats
    instant: bool = False

    @classmethod
    def at_once(cls, asked: Flags, lost: Flags, X: Floats | None = None) -> Self:
        """A question that takes no time."""
        X = np.empty((len(asked), 0)) if X is None else X
        return cls(np.where(asked, ~lost, np.nan), np.zeros_like(asked), 1.0, X, instant=True)

    @property
    def lost(self) -> Flags:
        """Those who are asked, and leave without an answer."""
        return ~self.event & (self.time < self.limit)

    def take(self, rows: Flags) -> Self:
        """The chosen subjects."""
        return replace(self, time=self.time[rows], event=self.event[rows], X=self.X[rows])

    @cached_property
    def fitted(self) -> tuple[Floats, Floats]:
        """For the subjects of one arm, all asked: their weights and relative risks of loss."""
        if self.instant:
            chances = fit_chance(self.X, ~self.lost)(self.X)
            return ~self.lost * inverse(chances), 1 - chances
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
class Attrition:
    """The `dropouts` of some subjects, in order. Weights are estimated within each `arm` (n,)."""

    arm: Integers
    dropouts: tuple[Dropout, ...]

    def then(self, dropout: Dropout) -> Self:
        """With one more question."""
        return replace(self, dropouts=(*self.dropouts, dropout))

    def take(self, rows: Flags) -> Self:
        """The chosen subjects, whose weights are then estimated among themselves."""
        return type(self)(self.arm[rows], tuple(each.take(rows) for each in self.dropouts))

    @property
    def lost(self) -> Flags:
        """Those who are lost at any question."""
        nobody = np.zeros(len(self.arm), dtype=bool)
        return np.any([nobody, *(each.lost for each in self.dropouts)], axis=0)

    @cached_property
    def weights(self) -> Floats:
        """One over each subject's probability of not being lost; 0 for those who are."""
        weights = np.ones(len(self.arm))
        for rows, dropout in self._by_arm:
            weights[rows] *= dropout.fitted[0]
        return weights

    def influence(self, terms: Floats) -> Floats:
        """Each subject's influence on a sum of weighted `terms`, the weights being estimates."""
        total = terms.copy()
        for rows, dropout in self._by_arm:
            total[rows] += dropout.influence(terms[rows])
        return total

    def stranded(self) -> int | None:
        """An arm, if any, in which some are lost and nobody who is followed further remains."""
        for rows, dropout in self._by_arm:
            if dropout.time.max() == dropout.time[dropout.lost].max():
                return int(self.arm[rows][0])
        return None

    @cached_property
    def _by_arm(self) -> list[tuple[Flags, Dropout]]:
        """Each dropout within each arm that it touches, with the rows of those who are asked."""
        asked = [
            ((self.arm == arm) & ~np.isnan(dropout.time), dropout)
            for arm in np.unique(self.arm)[::-1]
            for dropout in self.dropouts
        ]
        return [(rows, dropout.take(rows)) for rows, dropout in asked if dropout.lost[rows].any()]
