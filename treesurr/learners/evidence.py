"""What a study shows about a rule: the treatment's effects on its score and on what that misses.

A rule that was chosen among many shows more of the effect on its own subjects than it will on
others. So unless the study is large, its evidence comes from cross-fitting: each subject is scored
by the rule that the same method learns without them.
"""

import math
from collections.abc import Callable

import numpy as np

from treesurr.arrays import Floats
from treesurr.endpoint.record import LearnedEffects, StudyEvidence
from treesurr.endpoint.rule import Rule
from treesurr.errors import TreesurrError
from treesurr.estimation.estimator import NotEstimable
from treesurr.estimation.evidence import relative_dose
from treesurr.learners.locking import scores_on
from treesurr.nuisance.basis import adjusted_set, design_effects
from treesurr.report.numbers import as_recorded
from treesurr.study.cohort import Cohort, joint_rows
from treesurr.study.study import Study

N_FOLDS = 5
# The share shown is overstated by roughly the parameters per subject, which is then 0.02 at most.
SUBJECTS_PER_PARAMETER = 50
FEWEST_IN_A_TRIAL = 10  # subjects in each arm, for its own effects to have a standard error


def judged_subjects(study: Study) -> Cohort | None:
    """Those with both an arm and an outcome, weighted for the others; None if they are too few."""
    if (joint := joint_rows(study.cohort)) is None:
        return None
    cohort = study.blinded().take(joint).with_known_outcome().comparable()
    return None if joint_rows(cohort) is None else cohort


def own_evidence(study: Study, rule: Rule) -> StudyEvidence | None:
    """From the subjects that the rule was learned on; None if they allow no estimate."""
    if (cohort := judged_subjects(study)) is None:
        return None
    scores = scores_on(rule, study, cohort)
    if (effects := effects_on(cohort, scores, study.randomized, n_fitted=rule.size)) is None:
        return None
    # Clusters, weights and unequal arms make a study worth fewer subjects than it has.
    variance = effects.score_variance + 2 * effects.covariance + effects.missed_variance
    worth = min(len(cohort), 4 * cohort.outcome.var() / variance) if variance > 0 else len(cohort)
    n_parameters = max(len(study.surrogates), rule.size) if rule.variables else 0
    return StudyEvidence(
        data=study.digest,
        basis="large study" if worth >= SUBJECTS_PER_PARAMETER * n_parameters else "optimistic",
        subjects=len(cohort),
        effects=effects,
    )


def held_out_evidence(study: Study, cohort: Cohort, scores: Floats) -> StudyEvidence | None:
    """From subjects of the study whose `scores` (n,) come from rules that never saw them."""
    if (effects := effects_on(cohort, scores, study.randomized)) is None:
        return None
    return StudyEvidence(data=study.digest, basis="held out", subjects=len(cohort), effects=effects)


def cross_fitted_evidence(
    study: Study, learn: Callable[[Study], Rule], seed: int
) -> StudyEvidence | None:
    """From the rules that `learn` makes of the other folds; None if one cannot be learned."""
    if (cohort := judged_subjects(study)) is None:
        return None
    scores = np.full(len(cohort), np.nan)
    for others, fold in study.cohort.folds(N_FOLDS, seed):
        held = np.isin(cohort.person, study.cohort.person[fold])
        try:
            part = study.subset(others)
            scores[held] = scores_on(learn(part), part, cohort.take(held))
        except TreesurrError:
            return None
    return held_out_evidence(study, cohort, scores)


def effects_on(
    cohort: Cohort, scores: Floats, randomized: bool, n_fitted: int = 0
) -> LearnedEffects | None:
    """a, b and their covariance, given the design. `n_fitted` parameters used these subjects."""
    columns = [scores, cohort.outcome - scores, cohort.outcome]
    try:
        a, b, total = design_effects(cohort, columns, randomized=randomized)
    except NotEstimable:
        return None
    numbers = {
        "score": a.effect,
        "missed": b.effect,
        "score_variance": a.std_error**2,
        "missed_variance": (optimism(len(cohort), n_fitted) * b.std_error) ** 2,
        "covariance": (total.std_error**2 - a.std_error**2 - b.std_error**2) / 2,
        "df": max(b.df, 1),
    }
    found = LearnedEffects.model_validate({name: as_recorded(x) for name, x in numbers.items()})
    return _across_trials(found, cohort, scores) if randomized else found


def optimism(n_subjects: int, n_fitted: int) -> float:
    """The factor on an error, when some of a rule's parameters were fitted to the same subjects."""
    return math.sqrt(n_subjects / max(n_subjects - n_fitted, 1))


def _across_trials(pooled: LearnedEffects, cohort: Cohort, scores: Floats) -> LearnedEffects:
    """With DerSimonian and Laird's variance of the trials' missed effects about their forecasts."""
    residuals, variances = [], []
    sizes = np.minimum(*(np.bincount(cohort.trial, cohort.treatment == arm) for arm in (0, 1)))
    trials = np.flatnonzero(sizes >= FEWEST_IN_A_TRIAL)
    for trial in trials if len(trials) > 1 else ():
        subjects = adjusted_set(cohort.take(rows := cohort.trial == trial))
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
