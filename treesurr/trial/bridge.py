"""From a trial's early measurements to its effect on the outcome, by way of a past study.

Arrays in, estimates out. The trial and the study are different people, so their variances add.
"""

import math
from dataclasses import replace

import numpy as np

from treesurr.arrays import Floats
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


def predicted_effect(model: OutcomeModel, predictors: Floats, subjects: Subjects) -> Contrast:
    """The trial's own analysis with ĥ for the score, allowing for ĥ's having been estimated."""
    found = contrast(replace(subjects, score=model.predict(predictors)))
    return _plus(found, 0.0, model.variance(predictors, effect_weights(subjects)))


def corrected_effect(
    found: Contrast,
    cohort: Cohort,
    scores: Floats,
    *,
    n_fitted: int,
    randomized: bool,
    model: OutcomeModel | None,
) -> Contrast:
    """`found`, plus the effect on Y − f(S) in a study's `cohort`, whose `scores` are f(S).

    Each arm's mean given X is averaged over everyone. ĥ stands for Y if a `model` is given.
    The rule's `n_fitted` numbers were fitted to these subjects, and cost a degree of freedom each.
    """
    weights = cohort.population_weight
    shares = weights / weights.sum()
    X = cohort.covariates[:, :0] if randomized else cohort.covariates
    gaps = (cohort.outcome if model is None else model.predict(cohort.predictors)) - scores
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
    if model is not None:
        variances.append(model.variance(cohort.predictors, signed))
    return _plus(found, mean, *variances)


def _plus(found: Contrast, shift: float, *added: Variance) -> Contrast:
    variances = [found.std_error**2, *(variance.value for variance in added)]
    df = satterthwaite(variances, [found.df, *(variance.df for variance in added)])
    return Contrast(found.effect + shift, math.sqrt(sum(variances)), df)
