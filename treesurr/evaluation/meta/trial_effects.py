"""Each trial's effect on a score and on the outcome, with their sampling covariance."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from treesurr.arrays import Flags, Floats, Integers

# A smaller arm is made up to this size with the covariance that is pooled over all trials.
SUBJECTS_FOR_A_COVARIANCE = 20
# A larger arm borrows this many if its own is singular, as when nobody in it had the event.
BORROWED_IF_SINGULAR = 4


@dataclass(frozen=True, eq=False)
class TrialEffects:
    """A row a trial. The score comes first and the outcome second.

    Attributes
    ----------
    codes : (k,) the trials' numbers in the cohort.
    subjects : (k, 2) in the control and the treated arm.
    effects : (k, 2) treated less control.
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


def trial_effects(
    trial: Integers, treatment: Floats, values: Floats, weights: Floats
) -> TrialEffects:
    """Differences in the weighted means of `values` (n, 2), in each trial that has both arms."""
    codes = np.intersect1d(trial[treatment == 0], trial[treatment == 1])
    arms = []
    for arm in (0, 1):
        rows = (treatment == arm) & np.isin(trial, codes)
        arms.append(_arm(np.searchsorted(codes, trial[rows]), values[rows], weights[rows]))
    subjects, means, covariances, pooled = zip(*arms, strict=True)
    return TrialEffects(
        codes,
        np.column_stack(subjects),
        means[1] - means[0],
        covariances[0] + covariances[1],
        pooled[0] | pooled[1],
    )


def _arm(
    trial: Integers, values: Floats, weights: Floats
) -> tuple[Integers, Floats, Floats, Flags]:
    """For one arm of each trial: subjects, means, their covariance, and whether it borrows."""
    subjects = np.bincount(trial)

    def sums(terms: Floats) -> Floats:
        totals = np.zeros((len(subjects), *terms.shape[1:]))
        np.add.at(totals, trial, terms)
        return totals

    shares = (weights / sums(weights)[trial])[:, None]
    # Measured from one of the arm's own subjects, a constant leaves residuals of exactly 0.
    origins = values[np.unique(trial, return_index=True)[1]]
    means = origins + sums(shares * (values - origins[trial]))
    errors = shares * (values - means[trial])
    size = 1 / sums(shares**2)[:, :, None]  # Kish's effective number of subjects
    squares = size**2 * sums(errors[:, :, None] * errors[:, None, :])
    common = squares.sum(axis=0) / max((size - 1).sum(), 1)
    borrowed = np.maximum(
        (SUBJECTS_FOR_A_COVARIANCE - size).round(6),
        BORROWED_IF_SINGULAR * singular(squares)[:, None, None],
    )
    covariances = (squares + borrowed * common) / (size - 1 + borrowed) / size
    return subjects, means, covariances, borrowed.ravel() > 0


def singular(covariances: Floats) -> Flags:
    """Whether in each 2 × 2 matrix a variance is 0, or the correlation is ±1."""
    return covariances[:, 0, 1] ** 2 >= (1 - 1e-9) * covariances[:, 0, 0] * covariances[:, 1, 1]
