"""Additive models: the baseline term g(X), and a smooth curve m_j in each measurement."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.linalg import block_diag, cholesky, solve_triangular
from scipy.optimize import lsq_linear

from treesurr.arrays import Flags, Floats, Integers
from treesurr.nuisance.basis import Basis
from treesurr.nuisance.fitted import Prediction
from treesurr.nuisance.interactions import Pairs
from treesurr.nuisance.regressors import Ridge
from treesurr.study.cohort import Cohort, effective_sample_size

# --------------------------------------------------------------------------------------------------
# The baseline term g(X): what the covariates do to the outcome other than through the surrogates.
#
# Subtracting any g(X) changes no treatment effect. Subtracting this one leaves a tree no reason to
# ask about a surrogate that only mirrors a subject's risk at baseline.
# --------------------------------------------------------------------------------------------------

SUBJECTS_PER_BEND, MOST_BENDS = 10, 60
# The bound holds for every g, so a large study need not fit it on everyone.
MOST_SUBJECTS = 20_000


@dataclass(frozen=True, eq=False)
class BaselineTerm:
    """g(X), which averages 0 in the trial population and so leaves the outcome's level alone."""

    basis: Basis
    slopes: Floats
    mean: float

    def at(self, cohort: Cohort) -> Floats:
        """g for each subject."""
        return self.basis.expand(cohort.covariates) @ self.slopes - self.mean


def fit_baseline(
    cohort: Cohort, labels: Floats, weights: Floats, products: Pairs = ()
) -> tuple[BaselineTerm, Prediction]:
    """Fit labels ≈ g(X) + m(S) by weighted ridge regression, and keep g.

    Without m, g would also take away what X does through S, which the tree needs. Those of the
    outcome model's `products` that lie within X or within S are among the terms of g or of m.
    """
    rows = np.flatnonzero(weights > 0)
    rows = rows[:: -(-len(rows) // MOST_SUBJECTS)]
    X, S, shares = cohort.covariates[rows], cohort.surrogates[rows], weights[rows]
    bends = min(int(effective_sample_size(shares)) // SUBJECTS_PER_BEND, MOST_BENDS)
    of_x, of_s = _terms(X, bends, products, 0), _terms(S, bends, products, X.shape[1])
    terms = of_x.expand(X)
    slopes: Floats = np.zeros(terms.shape[1])
    if terms.size and len(rows) > 2 and np.ptp(labels[rows]) > 0:
        design = np.hstack([terms, of_s.expand(S)])
        ridge = Ridge.fit(design, labels[rows], shares / shares.mean())
        slopes = ridge.slopes[: len(slopes)]
    values = of_x.expand(cohort.covariates) @ slopes
    mean = float(np.average(values, weights=cohort.weight))
    model = f"ridge regression on {len(slopes)} terms" if slopes.any() else "none"
    return BaselineTerm(of_x, slopes, mean), Prediction(None, values - mean, {"model": model})


def _terms(values: Floats, bends: int, products: Pairs, first: int) -> Basis:
    """A basis for some neighbouring predictors, of which the first has the number `first`."""
    basis, width = Basis.of(values, values.shape[1] + bends), values.shape[1]
    own = [(i - first, j - first) for i, j in products if first <= i <= j < first + width]
    return replace(basis, products=tuple(dict.fromkeys([*basis.products, *own])))


# --------------------------------------------------------------------------------------------------
# An additive model: a smooth curve m_j in each measurement, by penalized linear splines.
# --------------------------------------------------------------------------------------------------

KNOTS = (0.0, 0.05, 0.2, 0.4, 0.6, 0.8, 0.95, 1.0)
# On the change of slope at a knot, and on the slopes themselves, in standardized units.
BEND_PENALTIES, SLOPE_PENALTY = np.logspace(2, -5, 15), 1e-6
ROWS_AT_ONCE = 8192


@dataclass(frozen=True, eq=False)
class SplineCurves:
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

    def curves(self, allowed: Flags, directions: Integers) -> SplineCurves:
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
        return SplineCurves(self.knots, heights)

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
