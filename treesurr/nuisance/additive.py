"""Additive models: the baseline term g(X), and a smooth curve m_j in each measurement."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse
from scipy.linalg import cholesky, solve_triangular
from scipy.linalg.blas import daxpy
from scipy.linalg.lapack import dtrtri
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
WIDE = 1.25  # ramps for each subject, above which the dual equations are the cheaper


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
    """Some labels, and a ramp between each two neighbouring knots, all weighted and centred.

    A ramp's coefficient is the curve's slope there, so a monotone curve is a bound on their signs.
    `table` has a column for each ramp, and last the labels. If the ramps far outnumber the subjects
    it `is_wide`, and has a row for each subject. Otherwise it has the moments of those columns.
    """

    knots: list[Floats]
    spreads: Floats
    table: Floats
    is_wide: bool
    size: float

    @classmethod
    def of(cls, values: Floats, labels: Floats, weights: Floats) -> Self:
        """From measurements (n, d), labels (n,) and weights (n,)."""
        knots = [np.unique(np.quantile(x, KNOTS, method="inverted_cdf")) for x in values.T]
        spreads, shares = values.std(axis=0), weights / weights.sum()
        owner = np.repeat(np.arange(len(knots)), [len(each) - 1 for each in knots])
        low, high = (np.concatenate([k[part] for k in knots]) for part in (np.s_[:-1], np.s_[1:]))
        centred, size = labels - shares @ labels, effective_sample_size(weights)

        def columns(rows: slice) -> Floats:
            ramps = (values[rows, owner].clip(low, high) - low) / spreads[owner]
            return np.column_stack([ramps, centred[rows]])

        if len(owner) > WIDE * len(labels):
            both = columns(slice(None))
            return cls(
                knots, spreads, np.sqrt(shares)[:, None] * (both - shares @ both), True, size
            )
        means, moments = np.zeros(len(owner) + 1), np.zeros((len(owner) + 1,) * 2)
        for start in range(0, len(labels), ROWS_AT_ONCE):
            both = columns(rows := slice(start, start + ROWS_AT_ONCE))
            means += shares[rows] @ both
            both *= np.sqrt(shares[rows, None])
            moments += both.T @ both
        moments -= np.outer(means, means)
        return cls(knots, spreads, moments, False, size)

    @cached_property
    def widths(self) -> Integers:
        """The number of ramps of each measurement."""
        return np.array([len(each) - 1 for each in self.knots])

    def curves(self, allowed: Flags, directions: Integers) -> SplineCurves:
        """The fit in the `allowed` measurements. One whose direction is 1 never falls; −1, rises.

        The penalty on bends has the least generalized cross-validation error.
        """
        widths = self.widths
        used, slopes = allowed.repeat(widths), np.zeros(widths.sum())
        if used.any():
            penalty, slopes[used] = self._best_fit(allowed)
            if (signs := directions.repeat(widths)[used]).any():
                slopes[used] = _signed_solution(*self._equations(allowed, penalty), signs)
        rises = np.split(slopes / np.repeat(self.spreads, widths), np.cumsum(widths)[:-1])
        heights = [np.cumsum([0, *r * np.diff(k)]) for r, k in zip(rises, self.knots, strict=True)]
        return SplineCurves(self.knots, heights)

    def explained(self, allowed: Flags, directions: Integers) -> Callable[[Sequence[int]], float]:
        """For some of the `allowed` measurements: the variance that they explain, less the penalty.

        All sets have the penalty of the whole, so a set never explains less than a part of it.
        """
        if not allowed.any():
            return lambda members: 0.0
        system, cross = self._equations(allowed, self._best_fit(allowed)[0])
        widths = self.widths * allowed
        places, signs = np.split(np.arange(len(cross)), widths.cumsum()), directions.repeat(widths)

        def of(members: Sequence[int]) -> float:
            own = np.concatenate([places[j] for j in members])
            return float(
                cross[own] @ _signed_solution(system[own[:, None], own], cross[own], signs[own])
            )

        return of

    def _moments(self, allowed: Flags) -> Floats:
        used = np.append(allowed.repeat(self.widths), True)
        if self.is_wide:
            return (part := self.table[:, used]).T @ part
        return self.table if used.all() else self.table[np.ix_(used, used)]

    def _equations(self, allowed: Flags, penalty: float) -> tuple[Floats, Floats]:
        moments = self._moments(allowed)
        return _penalized(moments[:-1, :-1], self.widths[allowed], penalty), moments[:-1, -1]

    def _best_fit(self, allowed: Flags) -> tuple[float, Floats]:
        """The penalty on bends, and the slopes of any sign that it gives."""
        widths = self.widths[allowed]
        if widths.sum() > WIDE * len(self.table) and self.is_wide:
            labels = self.table[:, -1]
            ramps = self.table[:, :-1][:, allowed.repeat(self.widths)]
            fits, variance = _fits_by_subject(ramps, labels, widths), _squares(labels)
        else:
            moments = self._moments(allowed)
            fits, variance = _fits_by_ramp(moments, widths), moments[-1, -1]

        def error(fit: _Fit) -> float:
            return (fit.left + 1e-9 * variance) / max(1 - (1 + fit.df) / self.size, 1e-3) ** 2

        best = min(fits, key=error)
        return best.penalty, best.slopes


class _Fit(NamedTuple):
    """At one penalty on bends: the slopes, the variance left, and the smoother's trace."""

    penalty: float
    slopes: Floats
    left: float
    df: float


def _fits_by_ramp(moments: Floats, widths: Integers) -> Iterator[_Fit]:
    """From the normal equations, which have an unknown for each ramp."""
    gram, cross, before = moments[:-1, :-1], moments[:-1, -1], _before_a_bend(widths)
    for penalty in BEND_PENALTIES:
        root = _inverse_root(_penalized(gram, widths, penalty))
        slopes, bends = root @ (cross @ root), root[before + 1] - root[before]
        left = moments[-1, -1] - 2 * slopes @ cross + slopes @ gram @ slopes
        shrunk = SLOPE_PENALTY * _squares(root) + penalty * _squares(bends)
        yield _Fit(penalty, slopes, left, len(cross) - shrunk)


def _fits_by_subject(ramps: Floats, labels: Floats, widths: Integers) -> Iterator[_Fit]:
    """The same fits from the dual equations, in a time that is linear in the number of ramps.

    Along the eigenvectors of the bends the penalty P is diagonal, and has few distinct values. The
    residuals r solve (I + Z P⁻¹ Z') r = y, and the slopes are P⁻¹ Z' r.
    """
    changes = (np.diff(np.eye(width), axis=0) for width in widths if width)
    sizes, vectors = zip(*(np.linalg.eigh(change.T @ change) for change in changes), strict=True)
    rotation, bending = sparse.block_diag(vectors, format="csr"), np.concatenate(sizes).round(12)
    ramps = ramps @ rotation
    products = {b: (part := ramps[:, bending == b]) @ part.T for b in np.unique(bending)}
    for penalty in BEND_PENALTIES:
        system = np.eye(len(labels))
        for b, product in products.items():
            daxpy(product.ravel(), system.ravel(), a=1 / (SLOPE_PENALTY + penalty * b))
        root = _inverse_root(system)
        residuals = root @ (labels @ root)
        slopes = rotation @ (residuals @ ramps / (SLOPE_PENALTY + penalty * bending))
        yield _Fit(penalty, slopes, _squares(residuals), len(labels) - _squares(root))


def _before_a_bend(widths: Integers) -> Integers:
    """The ramps that are followed by another of the same measurement."""
    return np.flatnonzero(np.diff(np.arange(len(widths)).repeat(widths)) == 0)


def _penalized(gram: Floats, widths: Integers, penalty: float) -> Floats:
    system, before = gram.copy(), _before_a_bend(widths)
    system[np.diag_indices_from(system)] += SLOPE_PENALTY
    for this, other in ((before, before + 1), (before + 1, before)):
        system[this, this] += penalty
        system[this, other] -= penalty
    return system


def _inverse_root(system: Floats) -> Floats:
    """The triangular R for which R R' is the inverse of `system`, which it overwrites."""
    factor = cholesky(system.T, lower=True, overwrite_a=True, check_finite=False)
    return dtrtri(factor, lower=True, overwrite_c=True)[0].T


def _squares(matrix: Floats) -> float:
    return float(np.vdot(matrix, matrix))


def _signed_solution(system: Floats, cross: Floats, signs: Integers) -> Floats:
    """The b that minimizes b·system·b − 2 b·cross, with sign · b ≥ 0."""
    if not signs.any() or not cross.any():
        return np.linalg.solve(system, cross)
    root, scale = cholesky(system), np.abs(cross).max()
    bounds = np.where(signs > 0, 0, -np.inf), np.where(signs < 0, 0, np.inf)
    target = solve_triangular(root, cross / scale, trans="T")
    return scale * lsq_linear(root, target, bounds, method="bvls").x.clip(*bounds)
