"""Each trial's effect on a score and on the outcome, with their sampling covariance."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from treesurr.arrays import Flags, Floats, Integers
from treesurr.estimation.analysis_set import AnalysisSet
from treesurr.estimation.estimator import NotEstimable
from treesurr.study.cohort import effective_sample_size

# The covariance of an arm with fewer subjects or clusters is shrunk toward the pooled one.
UNITS_FOR_A_COVARIANCE = 20
# A larger arm borrows this many if its own is singular, as when nobody in it had the event.
BORROWED_IF_SINGULAR = 4


@dataclass(frozen=True, eq=False)
class TrialEffects:
    """A row a trial. The score comes first and the outcome second.

    Attributes
    ----------
    codes : (k,) the trials' numbers in the cohort.
    subjects : (k, 2) in the control and the treated arm.
    effects : (k, 2) treated minus control.
    covariances : (k, 2, 2)
    pooled : (k,) whether the covariance draws on the other trials.
    """

    codes: Integers
    subjects: Integers
    effects: Floats
    covariances: Floats
    pooled: Flags

    def __len__(self) -> int:
        return len(self.codes)

    def take(self, rows: Integers | Flags) -> Self:
        """The chosen trials."""
        return type(self)(*(values[rows] for values in vars(self).values()))

    @property
    def variances(self) -> Floats:
        """(k, 2) the squared standard errors."""
        return np.diagonal(self.covariances, axis1=1, axis2=2)


def trial_effects(everyone: AnalysisSet, trial: Integers, values: Floats) -> TrialEffects:
    """The effects on a score and the outcome, `values` (n, 2), in each trial that has them."""
    known = ~np.isnan(values[:, 0])
    codes = np.intersect1d(trial[known & everyone.treated], trial[known & ~everyone.treated])
    found = [_in_one(everyone.take(rows := trial == code), values[rows]) for code in codes]
    effects, subjects, sizes, squares = map(np.array, zip(*found, strict=True))
    size = sizes[:, :, None, None]
    common = squares.sum(axis=0) / np.maximum((size - 1).sum(axis=0), 1)
    is_singular = singular(squares.reshape(-1, 2, 2)).reshape(size.shape)
    borrowed = np.maximum(
        (UNITS_FOR_A_COVARIANCE - size).round(6), BORROWED_IF_SINGULAR * is_singular
    )
    covariances = (squares + borrowed * common) / (size - 1 + borrowed) / size
    return TrialEffects(
        codes, subjects, effects, covariances.sum(axis=1), borrowed.any(axis=(1, 2, 3))
    )


def _in_one(trial: AnalysisSet, values: Floats) -> tuple[Floats, Integers, Floats, Floats]:
    """A trial's two effects; and by arm its subjects, effective size and sum of squares (2, 2).

    The size counts clusters, if there are any. The squares are scaled as those of a plain sample.
    """
    corrected = not trial.is_simple
    try:
        estimates = [trial.effect(column, corrected=corrected) for column in values.T]
    except NotEstimable:  # Its covariance is then wholly the other trials'.
        estimates = [trial.effect(column, corrected=False) for column in values.T]
    unit = np.unique(estimates[0].unit, return_inverse=True)[1]
    totals = np.array([np.bincount(unit, each.influence) for each in estimates])
    weights = np.array([np.bincount(unit, trial.weights * (trial.treated == t)) for t in (0, 1)])
    sizes = np.array([*map(effective_sample_size, weights)])
    variances = (totals * (weights / weights.sum(axis=0))[:, None]) @ totals.T
    squares = variances * (sizes * (sizes - corrected))[:, None, None]
    return np.array([each.effect for each in estimates]), np.bincount(trial.treated), sizes, squares


def singular(covariances: Floats) -> Flags:
    """Whether in each 2 × 2 matrix a variance is 0, or the correlation is ±1."""
    return covariances[:, 0, 1] ** 2 >= (1 - 1e-9) * covariances[:, 0, 0] * covariances[:, 1, 1]
