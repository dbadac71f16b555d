"""A trial's effect on the outcome: what its table allows, and what the user must be told."""

from dataclasses import replace

import numpy as np
import pandas as pd

from treesurr.arrays import Flags, Floats
from treesurr.endpoint.endpoint import Endpoint
from treesurr.errors import TreesurrError, caution, counted, listing
from treesurr.evaluation.held_out import joint_rows
from treesurr.evaluation.refits import check_learned_from
from treesurr.learners.locking import scores_on
from treesurr.nuisance.series import TooFewSubjects
from treesurr.parallel import on_one_thread
from treesurr.study.agreement import MOSTLY_OUTSIDE
from treesurr.study.covariates import Covariate
from treesurr.study.intake import MIN_OUTCOMES
from treesurr.study.roles import read_variable
from treesurr.study.study import Study
from treesurr.tables.columns import matching_names
from treesurr.trial.bridge import OutcomeModel, corrected_effect, predicted_effect
from treesurr.trial.contrast import Contrast, NotEstimable
from treesurr.trial.subjects import Subjects

LEAST_COMPLETE = 0.5
PREDICTED = (
    "This is the effect on the outcome as predicted from all of the study's surrogates, not from "
    "the rule. It does not allow for an effect that bypasses them."
)
CORRECTED = (
    "This is the effect on the endpoint, plus the effect that the endpoint missed in the study. It "
    "holds only for a treatment and dose like the study's."
)


@on_one_thread
def effect_on_outcome(
    endpoint: Endpoint, study: Study, rows: pd.DataFrame, subjects: Subjects, found: Contrast
) -> tuple[Contrast, str] | tuple[None, None]:
    """The effect and its method in words. `rows` are the `subjects`, and `found` their analysis."""
    check_learned_from(endpoint, study)
    try:
        return _predicted(study, rows, subjects), PREDICTED
    except (NotEstimable, TooFewSubjects) as error:
        reason = str(error)
    try:
        corrected = _corrected(endpoint, study, found)
    except TooFewSubjects as error:
        caution(f"There is no interval for the outcome. {error}")
        return None, None
    caution(
        f"The outcome cannot be predicted for the trial's subjects. {reason} Its interval rests "
        "instead on the effect that the endpoint missed in the study, which assumes a like "
        "treatment at a like dose."
    )
    return corrected, CORRECTED


def _predicted(study: Study, rows: pd.DataFrame, subjects: Subjects) -> Contrast:
    surrogates, complete = _surrogates(study, rows)
    model = _outcome_model(study)
    covariates = [_covariate(rows[complete], covariate) for covariate in study.coding]
    predictors = np.hstack([*covariates, surrogates[complete]])
    found = predicted_effect(model, predictors, subjects.take(complete))
    if not complete.all():
        caution(
            f"The effect on the outcome leaves out {counted(int((~complete).sum()), 'subject')} "
            "with a score, who lack another of the study's surrogates. That biases it if being "
            "missing is related to the outcome."
        )
    _caution_on_covariates(study, covariates)
    _caution_on_ranges(study, predictors, subjects.treated[complete])
    return found


def _corrected(endpoint: Endpoint, study: Study, found: Contrast) -> Contrast:
    everyone, joint = study.cohort, joint_rows(study.cohort)
    cohort = everyone.take(
        everyone.has_treatment & everyone.in_population if joint is None else joint
    )
    return corrected_effect(
        found,
        cohort,
        scores_on(endpoint.rule, study, cohort),
        n_fitted=endpoint.rule.size,
        randomized=study.randomized,
        model=_outcome_model(study) if joint is None else None,
    )


def _outcome_model(study: Study) -> OutcomeModel:
    cohort = study.outcome_cohort
    if cohort.in_population.sum() < MIN_OUTCOMES:
        caution(
            "Too few subjects of the trial population have an outcome, so the effect on the "
            "outcome rests on subjects outside it."
        )
        cohort = replace(cohort, population_weight=np.ones(len(cohort)))
    cohort = cohort.take(cohort.in_population)
    model = OutcomeModel(
        cohort.predictors, cohort.outcome, cohort.population_weight, cohort.covariates.shape[1]
    )
    if model.terms.straight:
        caution(
            "The study has too few subjects to fit curves in so many surrogates. The interval for "
            "the outcome assumes that the outcome is linear in them."
        )
    return model


def _surrogates(study: Study, rows: pd.DataFrame) -> tuple[Floats, Flags]:
    """The study's surrogates in the trial, and the subjects who have them all."""
    if absent := [f'"{name}"' for name in study.surrogates if not matching_names(rows, name)]:
        raise NotEstimable(f"The trial lacks {listing(absent)}, of the study's surrogates.")
    try:
        values = np.column_stack([read_variable(rows, variable) for variable in study.variables])
    except TreesurrError as error:
        raise NotEstimable(str(error)) from None
    complete = ~np.isnan(values).any(axis=1)
    if complete.mean() < LEAST_COMPLETE:
        raise NotEstimable(
            f"Too few subjects have all of the study's surrogates: {complete.sum():,} of "
            f"{len(complete):,}."
        )
    return values, complete


def _covariate(rows: pd.DataFrame, covariate: Covariate) -> Floats:
    """Its columns in the study's coding, with NaN where it is absent, unreadable or new."""
    try:
        block, missing = covariate.encode(rows)
    except TreesurrError:
        return np.full((len(rows), covariate.width), np.nan)
    new_category = (covariate.categories is not None) & ~block.any(axis=1)
    block[missing | new_category] = np.nan
    return block


def _caution_on_covariates(study: Study, blocks: list[Floats]) -> None:
    unknown = (int(np.isnan(block).any(axis=1).sum()) for block in blocks)
    counts = zip(study.covariates, unknown, strict=True)
    if gaps := [f'"{name}" ({counted(n, "subject")})' for name, n in counts if n]:
        caution(
            "Covariates of the study are missing from the trial, or coded otherwise: "
            f"{listing(gaps)}. For the effect on the outcome the study's mean stands in, which "
            "assumes that the surrogates act alike at every value of those covariates."
        )


def _caution_on_ranges(study: Study, predictors: Floats, treated: Flags) -> None:
    seen = study.outcome_cohort.predictors
    outside = (predictors < seen.min(axis=0)) | (predictors > seen.max(axis=0))
    shares = np.maximum(outside[treated].mean(axis=0), outside[~treated].mean(axis=0))
    names = [*(c.variable.name for c in study.coding for _ in range(c.width)), *study.surrogates]
    far = [f'"{name}"' for name, share in zip(names, shares, strict=True) if share > MOSTLY_OUTSIDE]
    if far:
        caution(
            f"Over {MOSTLY_OUTSIDE:.0%} of an arm lie outside the study's range of "
            f"{listing(dict.fromkeys(far))}, so the effect on the outcome is an extrapolation. "
            "Check the units."
        )
