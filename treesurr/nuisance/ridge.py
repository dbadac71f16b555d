"""Ridge regression whose penalty is chosen by leave-one-out error, from one decomposition.

It gives what scikit-learn's `RidgeCV` does, in a tenth of the time on a small table.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from treesurr.arrays import Floats

PENALTIES = np.logspace(-3, 5, 17)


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
        shares, root = weights / weights.sum(), np.sqrt(weights)[:, None]
        centre, mean = shares @ X, shares @ y
        design, targets = root * (X - centre), root * (y - mean).reshape(len(y), -1)
        strengths, directions = np.linalg.eigh(design.T @ design)
        rotated = design @ directions
        inverses = 1 / (strengths.clip(0)[:, None] + PENALTIES)
        # One less each subject's leverage, under each penalty.
        free = 1 - shares[:, None] - rotated**2 @ inverses
        chosen, slopes = [], []
        for target in targets.T:
            candidates = (target @ rotated)[:, None] * inverses
            left_out = (target[:, None] - rotated @ candidates) / free
            chosen.append(np.einsum("ij,ij->j", left_out, left_out).argmin())
            slopes.append(directions @ candidates[:, chosen[-1]])
        shaped = np.transpose(slopes).reshape(X.shape[1], *y.shape[1:])
        return cls(shaped, mean - centre @ shaped, PENALTIES[chosen].reshape(y.shape[1:]))

    def predict(self, X: Floats) -> Floats:
        return X @ self.slopes + self.intercept
