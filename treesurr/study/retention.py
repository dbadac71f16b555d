"""The subjects who remain are made to stand for those who were lost, arm by arm.

This matters most with gates. Nobody behind a gate can lack a measurement, so without weights the
early events would count for more than their share.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from treesurr.arrays import Flags, Floats, Integers
from treesurr.errors import TreesurrError, Weight, counted, listing, old_caution
from treesurr.study.arms import Arms
from treesurr.study.censoring import (
    LARGEST_WEIGHT,
    inverse,
    pseudo_outcomes,
    uncensored_outcome,
    weights_to,
)
from treesurr.study.cohort import Cohort
from treesurr.study.gates import Gating
from treesurr.study.likelihood import fit_chance
from treesurr.study.survival import Survival

# Weights are extreme if those above the first number stand for this share of the subjects.
EXTREME_WEIGHT, EXTREME_SHARE = 20, 0.05
FEW_EVENTS, FEW_AT_RISK = 30, 10


def retained(
    everyone: Cohort, kept: Flags, gate: Integers, gating: Gating, arms: Arms | None
) -> Cohort:
    """The `kept` subjects of one table, with weights, and with outcomes free of censoring.

    `gate` is as `Gating.read` gives it, and so says where an answer is missing.
    """
    outcome = everyone.outcome.copy()
    weight, outcome_weight, censoring_weight = np.ones((3, len(everyone)))
    for name, rows in _groups(everyone, arms):
        if not kept[rows].any():
            continue
        arm, stay = everyone.take(rows), rows[kept[rows]]
        early = _early_weights(arm, gating.survival)
        weight[rows] = early * _one_over_chance(arm.covariates, kept[rows], among=arm.passes)
        weight[rows] *= _answer_weights(arm, gate[rows], gating)
        # Each arm keeps its size, so that its share of the subjects is still the propensity.
        weight[stay] /= weight[stay].mean()
        arm = everyone.take(stay)
        if gating.survival:
            outcome[stay], late = _survival_outcomes(arm, gating.survival, name)
            censoring_weight[stay] = early[kept[rows]] * late
        outcome[stay], outcome_weight[stay] = _with_missing_outcomes(arm, outcome[stay], gating)
    _caution_on_weights("censoring", censoring_weight[kept])
    _caution_on_weights("missing values", (weight * outcome_weight)[kept])
    weight *= everyone.weight
    allowed = replace(everyone, weight=weight, outcome=outcome, outcome_weight=outcome_weight)
    return allowed.take(kept)


def _groups(cohort: Cohort, arms: Arms | None) -> Iterator[tuple[str, Integers]]:
    if arms is not None:
        yield f'arm "{arms.treated_name}"', np.flatnonzero(cohort.treatment == 1)
        yield f'arm "{arms.control_name}"', np.flatnonzero(cohort.treatment == 0)
    yield "the subjects without an arm", np.flatnonzero(~cohort.has_treatment)


def _early_weights(arm: Cohort, survival: Survival | None) -> Floats:
    weights, timed = np.ones(len(arm)), ~np.isnan(arm.time)
    if survival is not None and timed.any():
        # Past the landmark it does not matter how follow-up ended.
        timed &= ~np.isnan(arm.event) | (arm.time > survival.scale.landmark)
        known = arm.take(timed)
        weights[timed], _ = weights_to(
            survival.scale.landmark, known.time, known.event == 1, known.covariates
        )
    return weights


def _answer_weights(arm: Cohort, gate: Integers, gating: Gating) -> Floats:
    """At each gate, those who answer stand for all who come that far."""
    weights = np.ones(len(arm))
    # An unknown answer at the gate of a time to an event is censoring, which has its own weights.
    for number in range(2 if gating.survival else 1, len(gating.stated) + 1):
        asked = arm.passes | (np.abs(gate) >= number)
        weights *= _one_over_chance(arm.covariates, gate != -number, among=asked)
    return weights


def _one_over_chance(predictors: Floats, seen: Flags, among: Flags) -> Floats:
    weights = np.ones(len(seen))
    if seen[among].any():
        weights[among] = inverse(fit_chance(predictors[among], seen[among])(predictors[among]))
    return weights


def _filled_predictors(arm: Cohort) -> Floats:
    """X and S, with a gap held at the column's mean."""
    gaps = np.isnan(arm.predictors)
    means = np.nansum(arm.predictors, axis=0) / np.maximum((~gaps).sum(axis=0), 1)
    return np.where(gaps, means, arm.predictors)


def _survival_outcomes(arm: Cohort, survival: Survival, name: str) -> tuple[Floats, Floats]:
    """Each subject's pseudo-outcome, and the censoring weight after the landmark."""
    scale, weights = survival.scale, np.ones(len(arm))
    known = arm.has_outcome & (~np.isnan(arm.event) | (arm.time > scale.horizon))
    later = known & (arm.gate != 1)
    if not (arm.time[later] > scale.landmark).any():
        return np.full(len(arm), np.nan), weights  # They were followed only to the landmark.
    outcome = np.where(known, uncensored_outcome(scale, arm.time, arm.event == 1), np.nan)
    followed = arm.take(later)
    longest = followed.time.max()
    if longest < scale.horizon and not followed.event[followed.time == longest].all():
        _refuse_horizon(scale.horizon, longest, f" of {name}")
    behind = followed.gate[:, None] == np.unique(followed.gate)[1:]
    outcome[later], weights[later] = pseudo_outcomes(
        scale, followed.time, followed.event == 1, np.hstack([_filled_predictors(followed), behind])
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
        old_caution(
            Weight.NOTE.of(
                "A subject who is stopped at a gate and has no outcome counts at the gate's stated "
                "score in the outcome too."
            )
        )
    outcome = np.where(np.isnan(outcome), stated, outcome)
    predictors, seen = _filled_predictors(arm), ~np.isnan(outcome)
    weights = [_one_over_chance(predictors, seen, arm.gate == gate) for gate in np.unique(arm.gate)]
    return outcome, np.prod(weights, axis=0)


def _caution_on_weights(cause: str, weights: Floats) -> None:
    extreme = weights[weights > EXTREME_WEIGHT]
    if extreme.sum() > EXTREME_SHARE * len(weights):
        old_caution(
            f"The weights for {cause} are extreme: over {EXTREME_WEIGHT} for "
            f"{counted(len(extreme), 'subject')} (cut at {LARGEST_WEIGHT:g}), so estimates are "
            f"unstable.{' Choose an earlier horizon.' if cause == 'censoring' else ''}"
        )


def check_follow_up(cohort: Cohort, survival: Survival, arms: Arms, trials: Sequence[str]) -> None:
    """Refuse a horizon that nobody reaches, and caution if few do, or if events are few."""
    scale, timed = survival.scale, cohort.take(cohort.has_outcome)
    if (longest := timed.time.max(initial=0)) < scale.horizon:
        _refuse_horizon(scale.horizon, longest)
    later = (timed.event == 1) & (timed.time > scale.landmark) & (timed.time <= scale.horizon)
    if later.sum() < FEW_EVENTS:
        old_caution(
            f"There are few events to learn from: {later.sum():,} between the landmark and the "
            "horizon. The rule may be mostly noise."
        )
    for name, rows in _groups(timed, arms):
        at_risk = int((timed.time[rows] >= scale.horizon).sum())
        if at_risk < FEW_AT_RISK and (timed.time[rows] > scale.landmark).any():
            old_caution(
                f"Few are still at risk at the horizon: {at_risk} of {name}. Estimates there are "
                "unstable; consider an earlier horizon."
            )
    # A small centre may have nobody left by chance; a larger one was not followed for so long.
    censored = np.bincount(timed.trial, timed.event == 0, len(trials))
    reaching = np.bincount(timed.trial, timed.time >= scale.horizon, len(trials))
    if short := [n for k, n in enumerate(trials) if censored[k] >= FEW_AT_RISK and not reaching[k]]:
        old_caution(
            Weight.BIAS.of(
                f"Nobody is followed to the horizon in {counted(len(short), 'trial')} "
                f"({listing(short)}), so outcomes there are extrapolated from the other trials. "
                "Choose an earlier horizon, or leave out what ends sooner."
            )
        )
