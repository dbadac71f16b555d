"""A trial's effect on the outcome: what its table allows, and what the user must be told."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from treesurr.arrays import Flags, Floats, Integers
from treesurr.endpoint.arithmetic import stopped_at
from treesurr.endpoint.endpoint import Endpoint
from treesurr.endpoint.rule import PASSED, UNKNOWN
from treesurr.errors import caution
from treesurr.estimation.estimator import Estimate, NotEstimable, added
from treesurr.estimation.inference import pooled
from treesurr.evaluation.stability import check_learned_from
from treesurr.learners.evidence import optimism
from treesurr.learners.locking import scores_on
from treesurr.nuisance.basis import FEWEST_RESIDUALS, FlexibleRegression, study_effects
from treesurr.parallel import on_one_thread
from treesurr.study.censoring import uncensored_outcome
from treesurr.study.cohort import Cohort, joint_rows
from treesurr.study.data_checks import MOSTLY_OUTSIDE
from treesurr.study.intake import MIN_OUTCOMES
from treesurr.study.study import Study
from treesurr.trial.data import Subjects, Trial

# --------------------------------------------------------------------------------------------------
# The arithmetic of `outcome_ci`: a trial's effect on the outcome, by way of a past study.
#
# The trial and the study are different people, so their variances add.
# --------------------------------------------------------------------------------------------------


@dataclass(frozen=True, eq=False)
class ExpectedOutcomes:
    """Each subject's expected outcome, by the model for where they end.

    Attributes
    ----------
    models : for those who pass the gates, and then for each gate; a number if none is fitted.
    predictors, stopped : (n, k + d) X and S, and (n,) each subject's gate, or 0.
    known : (n,) outcomes that need no model, as after an early event; elsewhere NaN.
    """

    models: Sequence[FlexibleRegression | float]
    predictors: Floats
    stopped: Integers
    known: Floats

    @property
    def values(self) -> Floats:
        """NaN where `stopped` is negative."""
        values = np.full(len(self.stopped), np.nan)
        for number, model in enumerate(self.models):
            rows = self.stopped == number
            values[rows] = (
                model.predict(self.predictors[rows], model.outcome)
                if isinstance(model, FlexibleRegression)
                else model
            )
        return np.where(np.isnan(self.known), values, self.known)

    def noise(self, weights: Floats) -> list[Estimate]:
        """What each model's noise adds to Σ weights · values."""
        modelled = np.where(np.isnan(self.known), self.stopped, -1)
        return [
            model.noise(weights[rows] @ model.terms(self.predictors[rows]), model.outcome)
            for number, model in enumerate(self.models)
            if isinstance(model, FlexibleRegression) and (rows := modelled == number).any()
        ]


def predicted_effect(prediction: ExpectedOutcomes, subjects: Subjects) -> Estimate:
    """The trial's own analysis with ĥ for the score, allowing for ĥ's having been estimated."""
    scored = subjects.with_scores(prediction.values)
    found, weights = scored.contrast(), np.zeros(len(subjects.row))
    weights[np.isin(subjects.row, scored.row)] = scored.effect_weights
    return added(found, *prediction.noise(weights))


def missed_effect(
    cohort: Cohort,
    scores: Floats,
    *,
    n_fitted: int,
    adjusted: bool,
    prediction: ExpectedOutcomes | None,
) -> Estimate:
    """The effect on Y − f(S) in a study's `cohort`, whose `scores` are f(S).

    ĥ stands for Y if there is a `prediction`. The rule's `n_fitted` numbers were fitted to these
    subjects.
    """
    gaps = (cohort.outcome if prediction is None else prediction.values) - scores
    (found,), weights = study_effects(cohort, [gaps], adjusted=adjusted)
    found = replace(found, std_error=optimism(len(cohort), n_fitted) * found.std_error)
    return added(found, *(prediction.noise(weights) if prediction else ()))


# --------------------------------------------------------------------------------------------------
# A trial's effect on the outcome: what its table allows, and what the user must be told.
# --------------------------------------------------------------------------------------------------

# A gate's outcome follows the covariates if it stopped this many subjects for each.
SUBJECTS_PER_COVARIATE = 10
LEAST_COMPLETE = 0.5
PREDICTED = (
    "It is predicted from all of the study's surrogates, not from the rule, and assumes that the "
    "treatment has no other path to the outcome."
)
CORRECTED = (
    "This is the effect on the endpoint, plus the effect that the endpoint missed in the study. It "
    "holds only for a treatment and dose like the study's."
)


@on_one_thread
def effect_on_outcome(
    endpoint: Endpoint, study: Study, trial: Trial, tables: Sequence[Subjects], found: Estimate
) -> tuple[Estimate, str] | tuple[None, None]:
    """The effect and its method in words. `found` is the pooled analysis of the `tables`."""
    check_learned_from(endpoint, study)
    try:
        return _predicted(study, trial, tables), PREDICTED
    except NotEstimable as error:
        reason = str(error)
    try:
        corrected = added(found, _missed(endpoint, study))
    except NotEstimable as error:
        caution("trial-no-outcome-interval", reason=str(error))
        return None, None
    caution("trial-outcome-fall-back", reason=reason)
    return corrected, CORRECTED


def _predicted(study: Study, trial: Trial, tables: Sequence[Subjects]) -> Estimate:
    assert trial.of_study is not None
    if trial.of_study.problem:
        raise NotEstimable(trial.of_study.problem)
    unfitted = [_unfitted(study, trial, table) for table in tables]
    first, subjects = unfitted[0], tables[0]
    complete, lacking = (subjects.counted & (first.stopped == at) for at in (PASSED, UNKNOWN))
    if complete.sum() < LEAST_COMPLETE * (complete | lacking).sum():
        raise NotEstimable(
            f"Too few subjects have all of the study's surrogates: {complete.sum():,} of "
            f"{(complete | lacking).sum():,}."
        )
    models = _models(study)
    found = [
        predicted_effect(replace(prediction, models=models), table)
        for prediction, table in zip(unfitted, tables, strict=True)
    ]
    if lacking.any():
        caution("trial-surrogates-missing", subjects=lacking.sum())
    _caution_on_covariates(
        study, [block[subjects.row[complete]] for block in trial.of_study.blocks]
    )
    _caution_on_ranges(study, first.predictors[complete], subjects.treated[complete])
    return pooled(found)


def _unfitted(study: Study, trial: Trial, subjects: Subjects) -> ExpectedOutcomes:
    """All of the subjects' prediction but its models."""
    assert trial.of_study is not None
    seen = trial.seen(subjects.values)
    surrogates = np.column_stack([seen[name] for name in study.surrogates])
    stopped = stopped_at(trial.rule, seen, len(surrogates))
    stopped[(stopped == PASSED) & np.isnan(surrogates).any(axis=1)] = UNKNOWN
    predictors = np.hstack([trial.of_study.covariates[subjects.row], surrogates])
    time = seen[study.survival.outcome.time] if study.survival else None
    return ExpectedOutcomes((), predictors, stopped, _early_outcomes(study, stopped, time))


def _early_outcomes(study: Study, stopped: Integers, time: Floats | None) -> Floats:
    """An event by the landmark, which is the first gate, or a competing one fixes the outcome."""
    if study.survival is None or time is None:
        return np.full(len(stopped), np.nan)
    early = (stopped > 0) & (stopped <= study.gating.n_timed)
    return np.where(early, uncensored_outcome(study.survival.scale, time, stopped == 1), np.nan)


def _missed(endpoint: Endpoint, study: Study) -> Estimate:
    everyone, joint = study.cohort, joint_rows(study.cohort)
    if joint is None:
        cohort = _measured(everyone.take(everyone.has_treatment & everyone.in_population))
        known = _early_outcomes(study, cohort.gate, cohort.time)
        prediction = ExpectedOutcomes(_models(study), cohort.predictors, cohort.gate, known)
    else:
        cohort, prediction = _measured(everyone.take(joint).with_known_outcome()), None
    return missed_effect(
        cohort,
        scores_on(endpoint.rule, study, cohort),
        n_fitted=endpoint.rule.size,
        adjusted=bool(study.trial) or not study.randomized,
        prediction=prediction,
    )


def _unimputed(cohort: Cohort) -> Flags:
    return cohort.imputed.sum(axis=1) == 0


def _measured(cohort: Cohort) -> Cohort:
    """Without imputed rows, which would feign precision. Those who pass keep their share."""
    kept, weights = _unimputed(cohort), cohort.weight.copy()
    for arm in (0, 1):
        rows = cohort.passes & (cohort.treatment == arm)
        if (rows & kept).sum() <= FEWEST_RESIDUALS:
            raise NotEstimable("Too few subjects of an arm have all of the study's surrogates.")
        weights[rows] *= weights[rows].sum() / weights[rows & kept].sum()
    return replace(cohort, weight=weights).take(kept)


def _models(study: Study) -> list[FlexibleRegression | float]:
    """The outcome's model for those who pass, and for each gate one that reads X alone."""
    models: list[FlexibleRegression | float] = [_outcome_model(study)]
    known = study.cohort.with_known_outcome()
    for number, gate in enumerate(study.gates, 1):
        stopped = known.take((known.gate == number) & known.in_population)
        if len(stopped) <= FEWEST_RESIDUALS:
            models.append(gate.score)
            continue
        k = stopped.covariates.shape[1]
        X = stopped.covariates * (len(stopped) >= SUBJECTS_PER_COVARIATE * (k + 1))
        baseline = replace(stopped, covariates=X, surrogates=np.zeros_like(stopped.surrogates))
        models.append(FlexibleRegression(baseline))
    return models


def _outcome_model(study: Study) -> FlexibleRegression:
    cohort = study.outcome_cohort.take(_unimputed(study.outcome_cohort))
    if len(cohort) <= FEWEST_RESIDUALS:
        raise NotEstimable("Too few of the study's subjects have all of its surrogates.")
    if cohort.in_population.sum() < MIN_OUTCOMES:
        caution("trial-population-too-small")
        cohort = replace(cohort, weight=np.ones(len(cohort)))
    cohort = cohort.take(cohort.in_population)
    model = FlexibleRegression(cohort)
    if model.terms.straight:
        caution("trial-outcome-linear")
    return model


def _caution_on_covariates(study: Study, blocks: list[Floats]) -> None:
    unknown = (int(np.isnan(block).any(axis=1).sum()) for block in blocks)
    counts = dict(zip(study.covariates, unknown, strict=True))
    # A new trial is none of the past ones, and has strata of its own.
    if gaps := {name: n for name, n in counts.items() if n and name not in study.design_columns}:
        caution("trial-study-covariates-missing", columns=gaps)


def _caution_on_ranges(study: Study, predictors: Floats, treated: Flags) -> None:
    seen = study.outcome_cohort.predictors
    outside = (predictors < seen.min(axis=0)) | (predictors > seen.max(axis=0))
    shares = np.maximum(outside[treated].mean(axis=0), outside[~treated].mean(axis=0))
    names = [*(c.variable.name for c in study.coding for _ in range(c.width)), *study.surrogates]
    if far := [name for name, share in zip(names, shares, strict=True) if share > MOSTLY_OUTSIDE]:
        caution("trial-extrapolation", share=MOSTLY_OUTSIDE, columns=[*dict.fromkeys(far)])
