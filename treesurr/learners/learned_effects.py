"""What a rule shows and misses of the treatment's effect in its own study, for later forecasts."""

import math

import numpy as np

from treesurr.arrays import Floats
from treesurr.endpoint.record import LearnedEffects
from treesurr.endpoint.rule import Rule
from treesurr.estimation.estimator import AnalysisSet, NotEstimable
from treesurr.estimation.forecast import relative_dose
from treesurr.learners.locking import scores_on
from treesurr.nuisance.basis import study_effects
from treesurr.report.numbers import as_recorded
from treesurr.study.cohort import Cohort, joint_rows
from treesurr.study.study import Study

FEWEST_IN_A_TRIAL = 10  # subjects in each arm, for its own effects to have a standard error


def learned_effects(study: Study, rule: Rule) -> LearnedEffects | None:
    """None if too few subjects have both an arm and an outcome.

    They are the locked rule's own. Rules learned on folds would miss other amounts than it does.
    """
    if (joint := joint_rows(study.cohort)) is None:
        return None
    cohort = study.blinded().take(joint).with_known_outcome().comparable()
    if joint_rows(cohort) is None:
        return None
    scores = scores_on(rule, study, cohort)
    columns = [scores, cohort.outcome - scores, cohort.outcome]
    try:
        (a, b, total), _ = study_effects(cohort, columns, adjusted=not study.randomized)
    except NotEstimable:
        return None
    numbers = {
        "score": a.effect,
        "missed": b.effect,
        "score_variance": a.std_error**2,
        "missed_variance": (optimism(len(cohort), rule.size) * b.std_error) ** 2,
        "covariance": (total.std_error**2 - a.std_error**2 - b.std_error**2) / 2,
        "df": max(b.df, 1),
    }
    found = LearnedEffects.model_validate({name: as_recorded(x) for name, x in numbers.items()})
    return _across_trials(found, cohort, scores) if study.randomized else found


def optimism(n_subjects: int, n_fitted: int) -> float:
    """The factor on an error, when some of a rule's parameters were fitted to the same subjects."""
    return math.sqrt(n_subjects / max(n_subjects - n_fitted, 1))


def _across_trials(pooled: LearnedEffects, cohort: Cohort, scores: Floats) -> LearnedEffects:
    """With DerSimonian and Laird's variance of the trials' missed effects about their forecasts."""
    everyone, residuals, variances = AnalysisSet.of(cohort), [], []
    sizes = np.minimum(*(np.bincount(cohort.trial, cohort.treatment == arm) for arm in (0, 1)))
    trials = np.flatnonzero(sizes >= FEWEST_IN_A_TRIAL)
    for trial in trials if len(trials) > 1 else ():
        subjects = everyone.take(rows := cohort.trial == trial)
        try:
            a, b = (subjects.effect(each[rows]) for each in (scores, cohort.outcome - scores))
        except NotEstimable:
            continue
        if b.std_error:
            residuals.append(b.effect - relative_dose(pooled, a) * pooled.missed)
            variances.append(b.std_error**2)
    if len(residuals) < 2:
        return pooled
    weights = 1 / np.array(variances)
    excess = weights @ np.square(residuals) - (len(weights) - 1)
    between = max(excess / (weights.sum() - weights @ weights / weights.sum()), 0)
    return pooled.model_copy(update={"between": as_recorded(between), "trials": len(weights)})
