"""Judging a score on several trials."""

import re
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from sklearn.base import clone

from treesurr.arrays import Floats, Integers
from treesurr.endpoint.endpoint import Endpoint
from treesurr.endpoint.record import LEARNING_STUDY, StudyEvidence, TrialRow
from treesurr.errors import TreesurrError, caution, check_number, holding, pass_on, suggestion
from treesurr.estimation.estimator import AnalysisSet
from treesurr.estimation.follow_up import gate_loss_cautions
from treesurr.evaluation.another_study import (
    check_fits,
    locked_scores,
    reading_cautions,
    seen_before,
)
from treesurr.evaluation.cross_fit import HeldOut
from treesurr.evaluation.meta_model import WHY_NO_R2, Association, TrialEffects, trial_effects
from treesurr.evaluation.meta_relation import relation_in
from treesurr.evaluation.meta_result import Judged, MetaAnalysis, as_rows
from treesurr.learners.base import Learner, as_seed, competing_findings, outcome_range
from treesurr.learners.locking import scores_on
from treesurr.parallel import map_tasks, single_threaded
from treesurr.report.findings import Finding, Severity, has_code
from treesurr.report.text import harmless
from treesurr.study.cohort import Cohort
from treesurr.study.gates import past_the_gates
from treesurr.study.study import Study, check_study
from treesurr.tables.words import normalized

# --------------------------------------------------------------------------------------------------
# Every trial's subjects, scored by a learner's refits, by a locked endpoint or by one column.
# --------------------------------------------------------------------------------------------------


@dataclass(frozen=True, eq=False)
class Scores:
    """`values` (n,) for a cohort, NaN in a trial that cannot be judged, and what they are.

    `design` completes "The score is …". Scores that are `flattered` cannot support an endpoint.
    """

    values: Floats
    design: str
    judged: Judged
    flattered: bool = False


def by_refits(
    learner: Learner, study: Study, cohort: Cohort, n_folds: int, seed: int, n_jobs: int | None
) -> Scores:
    """Each trial by a rule that was learned without it.

    A refit that fails or is constant is no endpoint, and its effect of exactly 0 no estimate. Its
    trials are left out; those that remain are then a flattering selection.
    """
    n_trials = len(np.unique(cohort.trial))
    if len(np.unique(study.cohort.trial[study.cohort.has_treatment])) < 2:
        raise TreesurrError(
            f'"{study.trial}" has only one trial with both arms, so none can be left out. Use '
            "compare, or give a locked endpoint or a column."
        )
    folds = [
        (learn, rows)
        for learn, held in study.cohort.trial_folds(n_folds, seed)
        if (rows := np.isin(cohort.trial, study.cohort.trial[held])).any()
    ]
    work = partial(_refit, learner, study)
    tasks = [learn for learn, _ in folds]
    refits = map_tasks(work, tasks, stage="Learning without each trial", n_jobs=n_jobs)
    values, lost = np.full(len(cohort), np.nan), []
    for (_, rows), refit in zip(folds, refits, strict=True):
        if isinstance(refit, Endpoint):
            values[rows] = scores_on(refit.rule, study, cohort.take(rows))
        else:
            lost.append(refit)
    if len(lost) == len(folds):
        raise TreesurrError(f"No trial can be judged, since no refit gave an endpoint. {lost[0]}")
    if lost:
        names = [study.trial_names[code] for code in np.unique(cohort.trial[np.isnan(values)])]
        caution("trials-not-judged", count=len(names), trials=names, reason=lost[0])
    records = [refit.record for refit in refits if isinstance(refit, Endpoint)]
    if any(has_code(record.cautions, "time-limit") for record in records):
        caution("trials-time-limit")
    without = "each trial" if len(folds) == n_trials else f"each of {len(folds)} groups of trials"
    design = f"that of {learner.method}, learned again without {without}"
    judged = Judged(method=learner.method, data=study.digest)
    return Scores(values, design, judged, flattered=bool(lost))


def _refit(learner: Learner, study: Study, rows: Integers) -> Endpoint | str:
    """The endpoint, or a sentence on why there is none."""
    try:
        endpoint: Endpoint = clone(learner).fit(study.subset(rows), cross_fit=False).endpoint_
    except TreesurrError as error:
        return str(error)
    return endpoint if endpoint.variables else "The rule was constant."


def by_endpoint(endpoint: Endpoint, study: Study, cohort: Cohort) -> Scores:
    """Every trial by the same locked rule."""
    check_fits(endpoint, study)
    pass_on(*reading_cautions(endpoint, study))
    shared = seen_before(endpoint, study, study).get(LEARNING_STUDY)
    if own := bool(shared and shared.kind != "control"):
        caution("trials-own-data")
    design = f"that of the locked endpoint {endpoint.fingerprint[:12]}"
    judged = Judged(fingerprint=endpoint.fingerprint)
    return Scores(locked_scores(endpoint.rule, study, cohort), design, judged, flattered=own)


def by_column(name: str, study: Study, cohort: Cohort) -> Scores:
    """Every trial by one surrogate, in its own units unless the study has gates.

    A subject behind a gate has a score on the outcome's scale and no measurement, so the column is
    then put on that scale by a straight line.
    """
    found = [each for each in study.surrogates if normalized(each) == normalized(name)]
    if name not in found and len(found) != 1:
        raise TreesurrError(
            f'"{name}" is not one of the study\'s surrogates. {suggestion(name, study.surrogates)}'
        )
    name = name if name in found else found[0]
    values, design = cohort.surrogates[:, study.surrogates.index(name)], f'"{harmless(name)}"'
    measured = values[cohort.passes]
    if len(np.unique(measured)) < 2:
        raise TreesurrError(f'"{name}" is constant, so it has no effect in any trial.')
    if not study.gates:
        return Scores(values, f"the column {design}", Judged(on_outcome_scale=False))
    root = np.sqrt(cohort.weight[cohort.passes])
    line = np.polynomial.Polynomial.fit(measured, cohort.outcome[cohort.passes], 1, w=root)
    scores = past_the_gates(study.gates, cohort.gate, values[:, None], lambda s: line(s[:, 0]))
    design = (
        "fixed for subjects with an intercurrent event (a gate), and otherwise the linear "
        f"regression of the outcome on {design}"
    )
    return Scores(scores, design, Judged())


# --------------------------------------------------------------------------------------------------
# Judging a score on several trials.
# --------------------------------------------------------------------------------------------------

_NAMES_OF_CENTRES = re.compile("cent(er|re)|site|clinic(?!al)|hospital|country|region|school", re.I)
_FLATTERING = ("trials-not-judged", "trials-not-randomized")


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


def across_studies(
    endpoint: Endpoint, study: Study, scores: Floats, cohort: Cohort, entry: StudyEvidence
) -> tuple[StudyEvidence, MetaAnalysis | None]:
    """A validation study's `entry` with its trials, and the regression on all that are recorded.

    There is none unless some study has several trials. One without them counts as one trial.
    """
    if study.trial and study.randomized:
        entry = entry.model_copy(update={"trials": as_rows(_effects(cohort, scores))})
    evidence = (*endpoint.record.evidence, entry)
    has_rows = any(each.trials for each in endpoint.record.evidence)
    if not has_rows and relation_in(endpoint.record):
        caution("trials-not-updated")
        return entry, None
    named = [
        (f"{each.name} {number}" if each.trials else each.name, row)
        for each in evidence
        for number, row in enumerate(each.trials or _as_one_trial(each), 1)
    ]
    if not (has_rows or entry.trials):
        return entry, None
    association = Association.of(_from_rows([row for _, row in named]))
    sources = [each.source for each in evidence if each.source]
    doubted = any(each.doubts or each.correlations for each in sources) or any(
        each.severity is Severity.BIAS or each.code in _FLATTERING
        for each in endpoint.record.cautions
    )
    centres = [each for each in endpoint.record.cautions if each.code == "trials-are-centres"]
    return entry, MetaAnalysis(
        replace(association, reach=outcome_range(study)),
        names=tuple(name for name, _ in named),
        outcome=endpoint.description.outcome,
        scale=endpoint.description.survival,
        design="that of the locked rule, or of its method learned again without a trial",
        judged=Judged(fingerprint=endpoint.fingerprint),
        flattered=doubted,
        cautions=(*centres, *_on_the_study(study, cohort), *_on_the_fit(association)),
        competing=bool(study.survival and study.survival.outcome.competing),
    )


def _as_one_trial(entry: StudyEvidence) -> list[TrialRow]:
    """A randomized validation study's effects; nothing for any other."""
    if entry.source is None or not entry.source.randomized:
        return []
    found, sizes = entry.effects, {trace.arm: trace.subjects for trace in entry.source.traces}
    shared = found.score_variance + found.covariance
    covariances = (found.score_variance, shared), (shared, found.outcome_variance)
    subjects, effects = (sizes[0], sizes[1]), (found.score, found.outcome)
    return [TrialRow(subjects=subjects, effects=effects, covariances=covariances)]


def _from_rows(rows: list[TrialRow]) -> TrialEffects:
    fields = (np.array([getattr(row, name) for row in rows]) for name in TrialRow.model_fields)
    subjects, effects, covariances = fields
    codes, pooled = np.arange(len(rows)), np.zeros(len(rows), dtype=bool)
    return TrialEffects(codes, subjects, effects, covariances, pooled)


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
