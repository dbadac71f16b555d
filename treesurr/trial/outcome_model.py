"""The arithmetic of `outcome_ci`: a trial's effect on the outcome, by way of a past study.

The trial and the study are different people, so their variances add.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from treesurr.arrays import Floats, Integers
from treesurr.estimation.estimator import Estimate, added
from treesurr.learners.learned_effects import optimism
from treesurr.nuisance.flexible import FlexibleRegression, study_effects
from treesurr.study.cohort import Cohort
from treesurr.trial.subjects import Subjects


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
    subjects.
    """
    gaps = (cohort.outcome if prediction is None else prediction.values) - scores
    (found,), weights = study_effects(cohort, [gaps], adjusted=adjusted)
    found = replace(found, std_error=optimism(len(cohort), n_fitted) * found.std_error)
    return added(found, *(prediction.noise(weights) if prediction else ()))
