"""The summaries of the learning data that go with a rule. None is one subject's value."""

import math
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from treesurr.arrays import Floats, Integers
from treesurr.endpoint.record import Arm, Column, Description
from treesurr.endpoint.rule import Rule
from treesurr.estimation.analysis_set import AnalysisSet
from treesurr.estimation.estimator import NotEstimable
from treesurr.findings.finding import Finding, has_code
from treesurr.learners.locking import leaves_on, scores_on
from treesurr.nuisance.linear import is_binary
from treesurr.study.cohort import Cohort
from treesurr.study.intake import MIN_SUBJECTS_PER_ARM
from treesurr.study.study import Study


def describe_on(study: Study, rule: Rule) -> Description:
    """Labels, ranges and each arm's distribution of scores."""
    binary = not study.survival and is_binary(study.cohort.outcome[study.cohort.has_outcome])
    balanced = _balanced(study.cohort)
    return Description(
        outcome=study.column(study.outcome).model_copy(
            update={"low": 0.0, "high": 1.0} if binary else {}
        ),
        columns=tuple(_with_range(study, variable.name) for variable in rule.inputs),
        treated=_arm(study, rule, balanced.take(balanced.treatment == 1), study.treated_name),
        control=_arm(study, rule, balanced.take(balanced.treatment == 0), study.control_name),
        survival=study.survival.scale if study.survival else None,
    )


def outcome_range(study: Study) -> float:
    """The width of the outcome's range, which no difference between arms can exceed."""
    if study.survival:
        return study.survival.limits[1]
    return float(np.ptp(study.cohort.outcome[study.cohort.has_outcome]))


def _with_range(study: Study, name: str) -> Column:
    cut = {column for each in study.gating.event_times for column in (each.time, each.event.name)}
    if study.survival and name == study.outcome:
        values = np.array([0, np.nanmax(study.enrolled.time)])
    elif name in cut or name not in study.surrogates:
        return study.column(name)
    else:
        values = study.cohort.surrogates[study.cohort.passes, study.surrogates.index(name)]
    # Rounded outwards to the range's leading digit, so that the extremes stay private.
    decimals = -math.floor(math.log10(np.ptp(values) / 2 or 1.0))
    step = 10.0**-decimals
    low = round(math.floor(values.min() / step) * step, decimals)
    high = round(math.ceil(values.max() / step) * step, decimals)
    return study.column(name).model_copy(update={"low": low, "high": high})


def _arm(study: Study, rule: Rule, cohort: Cohort, name: str) -> Arm:
    weights = cohort.weight

    def tally(places: Integers, size: int) -> tuple[tuple[int, ...], tuple[float, ...]]:
        inside = places >= 0
        shares = np.bincount(places[inside], weights[inside], size) / weights.sum()
        counts = np.bincount(places[inside], minlength=size)
        return tuple(counts.tolist()), tuple(shares.round(6).tolist())

    by_leaf = tally(leaves_on(rule, study, cohort), rule.size) if rule.branches() else ((), ())
    by_gate = tally(cohort.gate - 1, len(rule.gates))
    # Where arms and outcomes are never seen together, the outcome cohort stands for both arms.
    outcomes = cohort if cohort.has_outcome.sum() > 1 else study.cohort
    outcomes = outcomes.take(outcomes.in_population).with_known_outcome()
    return Arm(
        name=name,
        subjects=len(cohort),
        leaf_subjects=by_leaf[0],
        leaf_shares=by_leaf[1],
        gate_subjects=by_gate[0],
        gate_shares=by_gate[1],
        score_sd=_spread(scores_on(rule, study, cohort), weights),
        outcome_sd=_spread(outcomes.outcome, outcomes.weight),
    )


def _balanced(cohort: Cohort) -> Cohort:
    """The eligible subjects with an arm, weighted so that the arms have the same mix of strata."""
    cohort = cohort.comparable()
    return replace(cohort, weight=cohort.weight * AnalysisSet.of(cohort).balance)


def _spread(values: Floats, weights: Floats) -> float | None:
    if len(values) < 2:
        return None
    variance = np.cov(values - values[0], aweights=weights)
    return float(f"{math.sqrt(variance):.6g}") if np.isfinite(variance) else None


def direction_cautions(study: Study, rule: Rule) -> list[Finding]:
    """A caution if, in a randomized study, the rule contradicts a significant effect on the
    outcome.

    This looks at the learning data themselves, so passing it is no evidence for the rule.
    """
    cohort = study.cohort.with_known_outcome().comparable()
    smaller = min((cohort.treatment == arm).sum() for arm in (0, 1))
    if not study.randomized or not rule.inputs or smaller < MIN_SUBJECTS_PER_ARM:
        return []
    subjects = AnalysisSet.of(cohort)
    on_score, on_outcome = subjects.effect_weights @ np.column_stack(
        [scores_on(rule, study, cohort), cohort.outcome]
    )
    with suppress(NotEstimable):
        if on_outcome * on_score < 0 and subjects.effect(cohort.outcome).interval.excludes_zero:
            return [Finding.of("wrong-way", score=on_score, outcome=on_outcome)]
    return []


def nuisance_cautions(study: Study, cautions: Iterable[Finding]) -> list[Finding]:
    """A model's cautions, except one that would blame the surrogates for a data-entry error."""
    slipped = has_code(study.cautions, "value-dominates")
    return [each for each in cautions if not (slipped and each.code == "outcome-hardly-predicted")]


def scale_cautions(study: Study, rule: Rule) -> list[Finding]:
    """A caution if the outcome is 0 or 1 and a score is not between them."""
    scores = scores_on(rule, study, study.cohort.take(study.cohort.passes))
    if is_binary(study.outcome_cohort.outcome) and (scores.min() < 0 or scores.max() > 1):
        return [Finding.of("scores-not-probabilities")]
    return []
