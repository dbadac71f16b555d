"""Drop-out: inverse-probability weights for subjects who are lost, in a study or a new trial."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from treesurr.arrays import Flags, Floats, Integers
from treesurr.errors import TreesurrError, caution
from treesurr.study.censoring import (
    LARGEST_WEIGHT,
    fit_chance,
    inverse,
    pseudo_outcomes,
    uncensored_outcome,
    weights_to,
)
from treesurr.study.cohort import Cohort
from treesurr.study.design import Arms
from treesurr.study.gates import Gating
from treesurr.study.time_to_event import Survival

# --------------------------------------------------------------------------------------------------
# Inverse-probability weights for subjects who are lost, in a past study or a new trial.
#
# A rule with gates asks its questions in order, and a subject can be lost at each. Those who have
# the event early cannot be lost afterwards, so a mean over the others would count events too
# heavily. Instead, those of an arm who answer a question are weighted for those who do not.
# --------------------------------------------------------------------------------------------------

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


# --------------------------------------------------------------------------------------------------
# A study's subjects who remain, weighted for those who were lost, and freed of censoring.
# --------------------------------------------------------------------------------------------------

EXTREME_SHARE = 0.05  # of the subjects, that extreme weights may make up without a caution
FEW_EVENTS, FEW_AT_RISK = 30, 10


def retained(
    everyone: Cohort, kept: Flags, gate: Integers, gating: Gating, arms: Arms | None
) -> Cohort:
    """The `kept` subjects of one table, with weights, and with outcomes free of censoring.

    `gate` is as `Gating.read` gives it, and so says where an answer is missing.
    """
    outcome = everyone.outcome.copy()
    early = Attrition(np.nan_to_num(everyone.treatment, nan=2).astype(int), ())
    if gating.survival:
        early = early.then(_before_the_landmark(everyone, gating.survival))
    weight = early.weights * Attrition(early.arm, _unanswered(everyone, kept, gate, gating)).weights
    outcome_weight, censoring_weight = np.ones((2, len(everyone)))
    for name, rows in _groups(everyone, arms):
        if not len(stay := rows[kept[rows]]):
            continue
        # Each arm keeps its size, so that its share of the subjects is still the propensity.
        weight[stay] /= weight[stay].mean()
        arm = everyone.take(stay)
        if gating.survival:
            outcome[stay], late = _survival_outcomes(arm, gating.survival, name)
            censoring_weight[stay] = early.weights[stay] * late
        outcome[stay], outcome_weight[stay] = _with_missing_outcomes(arm, outcome[stay], gating)
    _caution_on_weights(censoring_weight[kept], censoring=True)
    _caution_on_weights((weight * outcome_weight)[kept], censoring=False)
    weight *= everyone.weight
    allowed = replace(everyone, weight=weight, outcome=outcome, outcome_weight=outcome_weight)
    return allowed.take(kept)


def _groups(cohort: Cohort, arms: Arms | None) -> Iterator[tuple[str, Integers]]:
    if arms is not None:
        yield f'arm "{arms.treated_name}"', np.flatnonzero(cohort.treatment == 1)
        yield f'arm "{arms.control_name}"', np.flatnonzero(cohort.treatment == 0)
    yield "the subjects without an arm", np.flatnonzero(~cohort.has_treatment)


def _before_the_landmark(cohort: Cohort, survival: Survival) -> Dropout:
    landmark = survival.scale.landmark
    # Past the landmark it does not matter how follow-up ended.
    known = ~np.isnan(cohort.event) | (cohort.time > landmark)
    time = np.where(known, cohort.time, np.nan)
    return Dropout(time, cohort.event > 0, landmark, cohort.covariates)


def _unanswered(cohort: Cohort, kept: Flags, gate: Integers, gating: Gating) -> tuple[Dropout, ...]:
    """Each gate, and then the measurements. At the gate of a time to an event, it is censoring."""
    at_gates = [
        Dropout.at_once(cohort.passes | (np.abs(gate) >= k), gate == -k, cohort.covariates)
        for k in range(2 if gating.survival else 1, len(gating.stated) + 1)
    ]
    return *at_gates, Dropout.at_once(cohort.passes, ~kept, cohort.covariates)


def _filled_predictors(arm: Cohort) -> Floats:
    """X and S, with a gap held at the column's mean."""
    gaps = np.isnan(arm.predictors)
    means = np.nansum(arm.predictors, axis=0) / np.maximum((~gaps).sum(axis=0), 1)
    return np.where(gaps, means, arm.predictors)


def _survival_outcomes(arm: Cohort, survival: Survival, name: str) -> tuple[Floats, Floats]:
    """Each subject's pseudo-outcome, and the censoring weight after the landmark."""
    scale, weights = survival.scale, np.ones(len(arm))
    known = arm.has_outcome & (~np.isnan(arm.event) | (arm.time > scale.horizon))
    later = known & ~((arm.event > 0) & (arm.time <= scale.landmark))
    if not (arm.time[later] > scale.landmark).any():
        return np.full(len(arm), np.nan), weights  # They were followed only to the landmark.
    outcome = np.where(known, uncensored_outcome(scale, arm.time, arm.event == 1), np.nan)
    followed = arm.take(later)
    longest = followed.time.max()
    if longest < scale.horizon and not followed.event[followed.time == longest].all():
        _refuse_horizon(scale.horizon, longest, f" of {name}")
    behind = followed.gate[:, None] == np.unique(followed.gate)[1:]
    outcome[later], weights[later] = pseudo_outcomes(
        scale, followed.time, followed.event, np.hstack([_filled_predictors(followed), behind])
    )
    return outcome, weights


def _refuse_horizon(horizon: float, longest: float, whose: str = "") -> None:
    raise TreesurrError(
        f"The horizon ({horizon:g}) is beyond the follow-up{whose}, which ends at {longest:g}. "
        "Choose an earlier horizon, and check that it is in the units of the times."
    )


def _with_missing_outcomes(arm: Cohort, outcome: Floats, gating: Gating) -> tuple[Floats, Floats]:
    """The outcomes, a stated gate's score standing for a missing one; and weights for the rest."""
    if np.isnan(outcome[arm.passes]).all():
        return outcome, np.ones(len(arm))
    stated = np.array([None, *gating.stated.values()], dtype=float)[arm.gate]
    # In a trial that has no outcomes, those behind a gate must not seem to be its only subjects.
    passing = np.bincount(arm.trial, arm.passes)
    with_outcome = np.bincount(arm.trial, arm.passes & ~np.isnan(outcome))
    stated[((passing >= FEW_AT_RISK) & (with_outcome == 0))[arm.trial]] = np.nan
    if (np.isnan(outcome) & ~np.isnan(stated)).any():
        caution("outcome-from-gate")
    outcome = np.where(np.isnan(outcome), stated, outcome)
    lacking = Dropout.at_once(np.ones(len(arm), bool), np.isnan(outcome), _filled_predictors(arm))
    return outcome, Attrition(arm.gate, (lacking,)).weights


def _caution_on_weights(weights: Floats, *, censoring: bool) -> None:
    extreme = weights[weights > EXTREME_WEIGHT]
    if extreme.sum() > EXTREME_SHARE * len(weights):
        caution(
            "weights-extreme",
            censoring=censoring,
            subjects=len(extreme),
            above=EXTREME_WEIGHT,
            cut=LARGEST_WEIGHT,
        )


def check_follow_up(cohort: Cohort, survival: Survival, arms: Arms, trials: Sequence[str]) -> None:
    """Refuse a horizon that nobody reaches, and caution if few do, or if events are few."""
    scale, timed = survival.scale, cohort.take(cohort.has_outcome)
    if (longest := timed.time.max(initial=0)) < scale.horizon:
        _refuse_horizon(scale.horizon, longest)
    later = (timed.event == 1) & (timed.time > scale.landmark) & (timed.time <= scale.horizon)
    if later.sum() < FEW_EVENTS:
        caution("few-events", events=later.sum())
    for name, rows in _groups(timed, arms):
        at_risk = int((timed.time[rows] >= scale.horizon).sum())
        if at_risk < FEW_AT_RISK and (timed.time[rows] > scale.landmark).any():
            caution("few-at-risk", at_risk=at_risk, whose=name)
    # A small centre may have nobody left by chance; a larger one was not followed for so long.
    censored = np.bincount(timed.trial, timed.event == 0, len(trials))
    reaching = np.bincount(timed.trial, timed.time >= scale.horizon, len(trials))
    if short := [n for k, n in enumerate(trials) if censored[k] >= FEW_AT_RISK and not reaching[k]]:
        caution("horizon-not-reached", count=len(short), trials=short)
