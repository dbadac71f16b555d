"""From a trial's early measurements to its effect on the outcome, by way of a past study.

Arrays in, estimates out. The trial and the study are different people, so their variances add.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from treesurr.arrays import Floats, Integers
from treesurr.nuisance.series import LeastSquares, Terms, Variance
from treesurr.study.cohort import Cohort, effective_sample_size
from treesurr.trial.contrast import Contrast, contrast, effect_weights, satterthwaite
from treesurr.trial.subjects import Subjects


class OutcomeModel:
    """ĥ(x, s), from a study's predictors (n, k + d) with X first, outcome (n,) and weights (n,)."""

    def __init__(
        self, predictors: Floats, outcome: Floats, weights: Floats, n_covariates: int
    ) -> None:
        self.terms = Terms.choose(predictors, n_covariates, weights)
        self._fit = LeastSquares(self.terms(predictors), outcome, weights)

    def predict(self, predictors: Floats) -> Floats:
        """ĥ at each row. A predictor that is NaN is held at the study's mean."""
        return self.terms(predictors) @ self._fit.coefficients

    def variance(self, predictors: Floats, weights: Floats) -> Variance:
        """What the study's noise adds to the variance of Σ weights · ĥ(predictors)."""
        return self._fit.variance(weights @ self.terms(predictors))


@dataclass(frozen=True, eq=False)
class Prediction:
    """Each subject's expected outcome, by the model for where they end.

    Attributes
    ----------
    models : for those who pass the gates, and then for each gate; a number if none is fitted.
    predictors, stopped : (n, k + d) X and S, and (n,) each subject's gate, or 0.
    known : (n,) outcomes that need no model, as after an early event; elsewhere NaN.
    """

    models: Sequence[OutcomeModel | float]
    predictors: Floats
    stopped: Integers
    known: Floats

    @property
    def values(self) -> Floats:
        """NaN where `stopped` is negative."""
        values = np.full(len(self.stopped), np.nan)
        for number, model in enumerate(self.models):
            rows = self.stopped == number
            if isinstance(model, OutcomeModel):
                values[rows] = model.predict(self.predictors[rows])
            else:
                values[rows] = model
        return np.where(np.isnan(self.known), values, self.known)

    def variances(self, weights: Floats) -> list[Variance]:
        """What each model's noise adds to the variance of Σ weights · values."""
        modelled = np.where(np.isnan(self.known), self.stopped, -1)
        return [
            model.variance(self.predictors[rows], weights[rows])
            for number, model in enumerate(self.models)
            if isinstance(model, OutcomeModel) and (rows := modelled == number).any()
        ]


def predicted_effect(prediction: Prediction, subjects: Subjects) -> Contrast:
    """The trial's own analysis with ĥ for the score, allowing for ĥ's having been estimated."""
    scored = subjects.with_scores(prediction.values)
    found, weights = contrast(scored), np.zeros(len(subjects.row))
    weights[np.isin(subjects.row, scored.row)] = effect_weights(scored)
    return _plus(found, 0.0, *prediction.variances(weights))


def corrected_effect(
    found: Contrast,
    cohort: Cohort,
    scores: Floats,
    *,
    n_fitted: int,
    randomized: bool,
    prediction: Prediction | None,
) -> Contrast:
    """`found`, plus the effect on Y − f(S) in a study's `cohort`, whose `scores` are f(S).

    Each arm's mean given X is averaged over everyone. ĥ stands for Y if there is a `prediction`.
    The rule's `n_fitted` numbers were fitted to these subjects, and cost a degree of freedom each.
    """
    weights = cohort.weight
    shares = weights / weights.sum()
    X = cohort.covariates[:, :0] if randomized else cohort.covariates
    gaps = (cohort.outcome if prediction is None else prediction.values) - scores
    optimism = len(cohort) / max(len(cohort) - n_fitted, 1)
    missed, signed, variances = np.zeros(len(cohort)), np.zeros(len(cohort)), []
    for sign, arm in ((1, cohort.treatment == 1), (-1, cohort.treatment == 0)):
        design = Terms.choose(X[arm], X.shape[1], weights[arm])(X)
        fit = LeastSquares(design[arm], gaps[arm], weights[arm])
        missed += sign * design @ fit.coefficients
        signed[arm] = sign * fit.subject_weights(shares @ design)
        variance = fit.variance(shares @ design)
        variances.append(replace(variance, value=optimism * variance.value))
    mean = float(shares @ missed)
    of_covariates = float(shares**2 @ (missed - mean) ** 2)
    variances.append(Variance(of_covariates, effective_sample_size(weights)))
    if prediction is not None:
        variances += prediction.variances(signed)
    return _plus(found, mean, *variances)


def _plus(found: Contrast, shift: float, *added: Variance) -> Contrast:
    variances = [found.std_error**2, *(variance.value for variance in added)]
    df = satterthwaite(variances, [found.df, *(variance.df for variance in added)])
    return Contrast(found.effect + shift, math.sqrt(sum(variances)), df)
