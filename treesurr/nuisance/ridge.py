"""Ridge regression whose penalty is chosen by leave-one-out error, from one decomposition.

It gives what scikit-learn's `RidgeCV` does, in a tenth of the time on a small table.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from treesurr.arrays import Floats

PENALTIES = np.logspace(-3, 5, 17)
ROWS_AT_ONCE = 1024  # few enough that their errors under every penalty stay in the cache


@dataclass(frozen=True, eq=False)
class Ridge:
    """A fit to a target (n,), or to several (n, m), each with its own `penalty`."""

    slopes: Floats
    intercept: Floats
    penalty: Floats

    @classmethod
    def fit(cls, X: Floats, y: Floats, weights: Floats | None = None) -> Self:
        """Minimize Σ weights · (y − intercept − X·slopes)² + penalty · ‖slopes‖²."""
        weights = np.ones(len(y)) if weights is None else weights
        shares, root = weights / weights.sum(), np.sqrt(weights)
        centre, mean = shares @ X, shares @ y
        design, targets = (X - centre).T * root, (y - mean).reshape(len(y), -1).T * root
        strengths, directions = np.linalg.eigh(design @ design.T)
        inverses = 1 / (strengths.clip(0) + PENALTIES[:, None])
        # (targets, penalties, directions)
        candidates = (targets @ design.T @ directions)[:, None] * inverses
        errors = np.zeros(candidates.shape[:2])
        for start in range(0, len(y), ROWS_AT_ONCE):
            rows = slice(start, start + ROWS_AT_ONCE)
            rotated = directions.T @ design[:, rows]
            # Leaving a subject out divides their error by one less their leverage.
            stretch = 1 / (1 - shares[rows] - inverses @ rotated**2)
            left_out = candidates @ rotated
            left_out -= targets[:, None, rows]
            left_out *= stretch
            errors += np.vecdot(left_out, left_out)
        chosen = errors.argmin(axis=1)
        slopes = directions @ candidates[np.arange(len(chosen)), chosen].T
        slopes = slopes.reshape(X.shape[1], *y.shape[1:])
        return cls(slopes, mean - centre @ slopes, PENALTIES[chosen].reshape(y.shape[1:]))

    def predict(self, X: Floats) -> Floats:
        return X @ self.slopes + self.intercept
