"""Judging a score on several trials."""

import re
from dataclasses import replace

import numpy as np

from treesurr.arrays import Floats
from treesurr.endpoint.endpoint import Endpoint
from treesurr.errors import TreesurrError, check_number, holding, pass_on
from treesurr.estimation.analysis_set import AnalysisSet
from treesurr.estimation.losses import gate_loss_cautions
from treesurr.evaluation.held_out import HeldOut
from treesurr.evaluation.meta.association import WHY_NO_R2, Association
from treesurr.evaluation.meta.result import MetaAnalysis
from treesurr.evaluation.meta.scores import by_column, by_endpoint, by_refits
from treesurr.evaluation.meta.trial_effects import TrialEffects, trial_effects
from treesurr.findings.finding import Finding
from treesurr.learners.base import Learner, as_seed
from treesurr.learners.competing import competing_findings
from treesurr.learners.describing import outcome_range
from treesurr.parallel import single_threaded
from treesurr.study.cohort import Cohort
from treesurr.study.study import Study, check_study

_NAMES_OF_CENTRES = re.compile("cent(er|re)|site|clinic(?!al)|hospital|country|region|school", re.I)


def meta_analyze(
    study: Study,
    score: Learner | Endpoint | str,
    *,
    n_folds: int = 10,
    random_state: int | None = 0,
    n_jobs: int | None = None,
) -> MetaAnalysis:
    """Assess trial-level surrogacy: whether the effect on a score predicts that on the outcome.

    Parameters
    ----------
    study : Study
        Of several randomized trials, or centres, which its `trial` names.
    score : learner, Endpoint or str
        A learner is learned again without each trial. A name is one of the study's surrogates.
    n_folds : int
        With more trials than this, they are left out in this many groups, and not one at a time.
    random_state : int
        Decides the groups among trials of equal size.
    n_jobs : int, optional
        Processes for the refits; −1 is all cores. The results do not depend on it.
    """
    check_study(study)
    check_number("n_folds", n_folds, 2, whole=True)
    seed = as_seed(random_state)
    if study.trial is None:
        raise TreesurrError(
            'The study does not say which trial a subject was in. Name that column as "trial".'
        )
    with holding() as cautions, single_threaded():
        cohort = study.blinded().with_known_outcome().comparable()
        if not len(cohort):
            raise TreesurrError(
                "No trial has subjects with a known outcome in both arms, so there is no effect on "
                "the outcome to predict."
            )
        if isinstance(score, Learner):
            scores = by_refits(score, study, cohort, n_folds, seed, n_jobs)
        elif isinstance(score, Endpoint):
            scores = by_endpoint(score, study, cohort)
        elif isinstance(score, str):
            scores = by_column(score, study, cohort)
        else:
            raise TreesurrError(
                "The score must be a learner such as AdjustedTree(), an endpoint, or the name of a "
                f"surrogate; got {type(score).__name__}."
            )
        association = Association.of(_effects(cohort, scores.values))
        reach = outcome_range(study) if scores.judged.on_outcome_scale else np.ptp(scores.values)
        association = replace(association, reach=float(reach))
        pass_on(*_on_the_study(study, cohort), *_on_the_fit(association))
        pass_on(*(distortions := _distortions(study)), *competing_findings(study))
    return MetaAnalysis(
        association,
        names=tuple(study.trial_names[code] for code in association.trials.codes),
        outcome=study.column(study.outcome),
        scale=study.survival.scale if study.survival else None,
        design=scores.design,
        judged=scores.judged,
        flattered=scores.flattered or not study.randomized or bool(distortions),
        cautions=tuple(cautions),
        competing=bool(study.survival and study.survival.outcome.competing),
    )


def associations(held: HeldOut) -> dict[str, Association | None]:
    """Each compared method's evidence across trials.

    There is none unless whole randomized trials were held out, nor if one of its fits was constant.
    """
    possible = held.unseen_trials and held.outcome_seen and held.randomized
    return {
        name: replace(Association.of(_effects(held.cohort, scores)), reach=held.outcome_range)
        if possible and all(fit.variables for fit in fits if isinstance(fit, Endpoint))
        else None
        for (name, fits), scores in zip(held.fits.items(), held.scores.T, strict=True)
    }


def _effects(cohort: Cohort, scores: Floats) -> TrialEffects:
    values = np.column_stack([scores, cohort.outcome])
    return trial_effects(AnalysisSet.of(cohort), cohort.trial, values)


def _on_the_study(study: Study, judged: Cohort) -> list[Finding]:
    cautions = []
    if len(lost := np.setdiff1d(study.cohort.trial[study.cohort.has_treatment], judged.trial)):
        names = [study.trial_names[number] for number in lost]
        cautions.append(Finding.of("trials-without-outcomes", count=len(lost), trials=names))
    if not study.randomized:
        cautions.append(Finding.of("trials-not-randomized"))
    if _NAMES_OF_CENTRES.search(study.trial or ""):
        cautions.append(Finding.of("trials-are-centres", column=study.trial))
    return cautions


def _distortions(study: Study) -> list[Finding]:
    """What can move both effects of a trial together, and so bias R² upward."""
    slips = [each for each in study.cautions if each.code == "value-dominates"]
    return [*slips, *gate_loss_cautions(study)]


def _on_the_fit(association: Association) -> list[Finding]:
    if association.obstacle:
        return [Finding.of("trials-no-r2", reason=WHY_NO_R2[association.obstacle])]
    return [Finding.of("trials-boundary")] if association.fit and association.fit.boundary else []
