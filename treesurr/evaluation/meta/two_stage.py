"""The conventional two-stage R², which most publications report. No conclusion rests on it."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from treesurr.arrays import Floats
from treesurr.evaluation.meta.trial_effects import TrialEffects

# A line through two trials fits perfectly.
FEWEST_TRIALS = 3
# A spread below this share of the effects and their errors is rounding.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class TwoStage:
    """Least squares of the estimated effects on the outcome on those on the score, by trial size.

    `r2_of_errors` is the squared correlation of the sampling errors, with the same weights. It is
    what `r2` tends to if no true effect varies.
    """

    r2: float
    r2_of_errors: float

    @classmethod
    def of(cls, trials: TrialEffects) -> Self | None:
        """None if the trials are too few, or one of the two effects is the same in all."""
        if len(trials) < FEWEST_TRIALS:
            return None
        sizes = trials.subjects.sum(axis=1)
        estimates = np.cov(trials.effects.T, aweights=sizes)
        errors = np.average(trials.covariances, axis=0, weights=sizes * (sizes.sum() - sizes))
        scale = (trials.effects**2).mean(axis=0) + errors.diagonal()
        if not (estimates.diagonal() > _ROUNDING**2 * scale).all():
            return None
        return cls(_squared_correlation(estimates), _squared_correlation(errors))

    def __str__(self) -> str:
        return (
            f"For comparison with publications, the conventional two-stage R² is {self.r2:.2f}, "
            "from a regression of the estimated effects weighted by trial size. It is biased, "
            "because it takes sampling error for true variation: the smaller the trials, the "
            f"nearer it is drawn to the R² of their sampling errors, here {self.r2_of_errors:.2f}. "
            "No conclusion rests on it."
        )


def _squared_correlation(covariance: Floats) -> float:
    product = covariance[0, 0] * covariance[1, 1]
    return min(float(covariance[0, 1] ** 2 / product), 1.0) if product > 0 else 0.0
