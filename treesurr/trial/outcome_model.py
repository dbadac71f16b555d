"""The arithmetic of `outcome_ci`: a trial's effect on the outcome, by way of a past study.

The trial and the study are different people, so their variances add.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from treesurr.arrays import Floats, Integers
from treesurr.errors import counted
from treesurr.estimation.analysis_set import AnalysisSet, mean_of
from treesurr.estimation.estimator import Estimate, LeastSquares, NotEstimable, added
from treesurr.nuisance.basis import Terms
from treesurr.study.cohort import Cohort, effective_sample_size
from treesurr.trial.subjects import Subjects

FEWEST_RESIDUALS = 5


class FlexibleRegression:
    """Least squares of a `target` on flexible terms in a cohort's X and S, with its weights."""

    def __init__(self, cohort: Cohort, target: Floats) -> None:
        self.terms = Terms.choose(cohort.predictors, cohort.covariates.shape[1], cohort.weight)
        self.fit = LeastSquares(
            self.terms(cohort.predictors), cohort.weight, cluster=cohort.clusters
        )
        if self.fit.df < FEWEST_RESIDUALS:
            raise NotEstimable(
                f"{counted(len(cohort), 'subject')} are too few for so many surrogates and "
                "covariates."
            )
        self._target, self._coefficients = target, self.fit.coefficients(target)

    def predict(self, predictors: Floats) -> Floats:
        """The fit at each row. A predictor that is NaN is held at the cohort's mean."""
        return self.terms(predictors) @ self._coefficients

    def noise(self, predictors: Floats, weights: Floats) -> Estimate:
        """What the cohort's noise adds to Σ weights · predict(predictors): 0, with an error.

        Without clusters, its degrees of freedom are the effective size of the subjects' γ².
        """
        combination = weights @ self.terms(predictors)
        found = self.fit.estimate(combination, self._target)
        spread = effective_sample_size(self.fit.subject_weights(combination) ** 2)
        df = found.df if self.fit.cluster is not None else float(np.clip(spread, 1, found.df))
        return Estimate(0.0, found.std_error, df)


@dataclass(frozen=True, eq=False)
class Prediction:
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
                model.predict(self.predictors[rows])
                if isinstance(model, FlexibleRegression)
                else model
            )
        return np.where(np.isnan(self.known), values, self.known)

    def noise(self, weights: Floats) -> list[Estimate]:
        """What each model's noise adds to Σ weights · values."""
        modelled = np.where(np.isnan(self.known), self.stopped, -1)
        return [
            model.noise(self.predictors[rows], weights[rows])
            for number, model in enumerate(self.models)
            if isinstance(model, FlexibleRegression) and (rows := modelled == number).any()
        ]


def predicted_effect(prediction: Prediction, subjects: Subjects) -> Estimate:
    """The trial's own analysis with ĥ for the score, allowing for ĥ's having been estimated."""
    scored = subjects.with_scores(prediction.values)
    found, weights = scored.contrast(), np.zeros(len(subjects.row))
    weights[np.isin(subjects.row, scored.row)] = scored.effect_weights
    return added(found, *prediction.noise(weights))


def missed_effect(
    cohort: Cohort, scores: Floats, *, n_fitted: int, adjusted: bool, prediction: Prediction | None
) -> Estimate:
    """The effect on Y − f(S) in a study's `cohort`, whose `scores` are f(S).

    ĥ stands for Y if there is a `prediction`. The rule's `n_fitted` numbers were fitted to these
    subjects, and cost a degree of freedom each.
    """
    gaps = (cohort.outcome if prediction is None else prediction.values) - scores
    optimism = math.sqrt(len(cohort) / max(len(cohort) - n_fitted, 1))
    if adjusted:
        found, weights = _standardized(cohort, gaps, optimism)
    else:
        subjects = AnalysisSet.of(cohort)
        found, weights = subjects.effect(gaps), subjects.effect_weights
        found = replace(found, std_error=optimism * found.std_error)
    return added(found, *(prediction.noise(weights) if prediction else ()))


def _standardized(cohort: Cohort, values: Floats, optimism: float) -> tuple[Estimate, Floats]:
    """The effect with each arm's mean given X averaged over everyone, and its weights γ."""
    X, shares = cohort.covariates, cohort.weight / cohort.weight.sum()
    baseline = replace(cohort, surrogates=cohort.surrogates[:, :0])
    effects, weights, parts = np.zeros(len(cohort)), np.zeros(len(cohort)), []
    for sign, arm in ((1, cohort.treatment == 1), (-1, cohort.treatment == 0)):
        model = FlexibleRegression(baseline.take(arm), values[arm])
        effects += sign * model.predict(X)
        weights[arm] = sign * model.fit.subject_weights(shares @ model.terms(X))
        noise = model.noise(X, shares)
        parts.append(replace(noise, std_error=optimism * noise.std_error))
    return added(*mean_of([effects], cohort, corrected=cohort.clustered), *parts), weights
