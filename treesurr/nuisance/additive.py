"""An additive model: a smooth curve m_j in each measurement, by penalized linear splines."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import block_diag, cholesky, solve_triangular
from scipy.optimize import lsq_linear

from treesurr.arrays import Flags, Floats, Integers
from treesurr.study.cohort import effective_sample_size

KNOTS = (0.0, 0.05, 0.2, 0.4, 0.6, 0.8, 0.95, 1.0)
# On the change of slope at a knot, and on the slopes themselves, in standardized units.
BEND_PENALTIES, SLOPE_PENALTY = np.logspace(2, -5, 15), 1e-6
ROWS_AT_ONCE = 8192


@dataclass(frozen=True, eq=False)
class Curves:
    """Each measurement's knots, and its curve's height at each."""

    knots: list[Floats]
    heights: list[Floats]

    def at(self, values: Floats) -> Floats:
        """m_j of each of the values (n, d)."""
        pieces = zip(values.T, self.knots, self.heights, strict=True)
        return np.column_stack([np.interp(*piece) for piece in pieces])


@dataclass(frozen=True, eq=False)
class AdditiveModel:
    """The weighted moments of some labels and of a ramp between each two neighbouring knots.

    A ramp's coefficient is the curve's slope there, so a monotone curve is a bound on their signs.
    """

    knots: list[Floats]
    spreads: Floats
    gram: Floats
    cross: Floats
    variance: float
    size: float

    @classmethod
    def of(cls, values: Floats, labels: Floats, weights: Floats) -> Self:
        """From measurements (n, d), labels (n,) and weights (n,)."""
        knots = [np.unique(np.quantile(x, KNOTS, method="inverted_cdf")) for x in values.T]
        spreads, shares = values.std(axis=0), weights / weights.sum()
        owner = np.repeat(np.arange(len(knots)), [len(each) - 1 for each in knots])
        low, high = (np.concatenate([k[part] for k in knots]) for part in (np.s_[:-1], np.s_[1:]))
        centred = labels - shares @ labels
        means, moments = np.zeros(len(owner) + 1), np.zeros((len(owner) + 1,) * 2)
        for start in range(0, len(labels), ROWS_AT_ONCE):
            rows = slice(start, start + ROWS_AT_ONCE)
            ramps = (values[rows, owner].clip(low, high) - low) / spreads[owner]
            both = np.column_stack([ramps, centred[rows]])
            means += shares[rows] @ both
            moments += both.T * shares[rows] @ both
        moments -= np.outer(means, means)
        size = effective_sample_size(weights)
        return cls(knots, spreads, moments[:-1, :-1], moments[:-1, -1], moments[-1, -1], size)

    def curves(self, allowed: Flags, directions: Integers) -> Curves:
        """The fit in the `allowed` measurements. One whose direction is 1 never falls; −1, rises.

        The penalty on bends has the least generalized cross-validation error.
        """
        widths = np.array([len(each) - 1 for each in self.knots])
        used, slopes = allowed.repeat(widths), np.zeros(widths.sum())
        if used.any():
            changes = [np.diff(np.eye(width), axis=0) for width in widths[allowed]]
            bends = block_diag(*(change.T @ change for change in changes))
            gram, cross = self.gram[np.ix_(used, used)], self.cross[used]
            signs = directions.repeat(widths)[used]
            slopes[used] = _signed_solution(self._penalized(gram, cross, bends), cross, signs)
        rises = np.split(slopes / np.repeat(self.spreads, widths), np.cumsum(widths)[:-1])
        heights = [np.cumsum([0, *r * np.diff(k)]) for r, k in zip(rises, self.knots, strict=True)]
        return Curves(self.knots, heights)

    def _penalized(self, gram: Floats, cross: Floats, bends: Floats) -> Floats:
        def error(system: Floats) -> float:
            solved = np.linalg.solve(system, np.column_stack([cross, gram]))
            slopes, df = solved[:, 0], 1 + np.trace(solved[:, 1:])
            left = self.variance - 2 * slopes @ cross + slopes @ gram @ slopes
            return float((left + 1e-9 * self.variance) / max(1 - df / self.size, 1e-3) ** 2)

        steady = gram + SLOPE_PENALTY * np.eye(len(gram))
        return min((steady + penalty * bends for penalty in BEND_PENALTIES), key=error)


def _signed_solution(system: Floats, cross: Floats, signs: Integers) -> Floats:
    """The b that minimizes b·system·b − 2 b·cross, with sign · b ≥ 0."""
    if not signs.any() or not cross.any():
        return np.linalg.solve(system, cross)
    root, scale = cholesky(system), np.abs(cross).max()
    bounds = np.where(signs > 0, 0, -np.inf), np.where(signs < 0, 0, np.inf)
    target = solve_triangular(root, cross / scale, trans="T")
    return scale * lsq_linear(root, target, bounds, method="bvls").x.clip(*bounds)
