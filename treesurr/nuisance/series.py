"""Unpenalized least squares on flexible terms, for estimates that need a standard error.

A penalty or a tree would predict better, but shrinks, and no standard error shows that bias. Here
every estimate is a weighted sum of the targets, so its variance has a closed form.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import combinations, product
from typing import Self, TypeVar

import numpy as np

from treesurr.arrays import Floats
from treesurr.errors import TreesurrError, counted
from treesurr.nuisance.basis import KNOTS, Basis
from treesurr.study.cohort import effective_sample_size

Term = TypeVar("Term")

SUBJECTS_PER_TERM = 3
MOST_CURVES = 300
# A column that departs from its commonest value in fewer subjects would let them decide a curve.
FEWEST_UNUSUAL = 20
# A large study would detect the misfit in a skewed column's tails, so it gets knots there too.
TAIL_KNOTS, FEWEST_IN_A_TAIL = (0.05, 0.95), 100
FEWEST_RESIDUALS = 5
# Relative to the largest sum of squares: what is left below this is rounding error.
TOLERANCE = 1e-11


class TooFewSubjects(TreesurrError):
    """The terms leave too few residuals to estimate a variance from."""


@dataclass(frozen=True, eq=False)
class Terms:
    """A constant and a basis. `straight` says that too few subjects kept the squares of S out.

    The basis is taken less its `means`, so that no collinear term shares in the target's level.
    """

    basis: Basis
    means: Floats
    straight: bool

    @classmethod
    def choose(cls, predictors: Floats, n_covariates: int, weights: Floats) -> Self:
        """The terms for these subjects, whose first `n_covariates` predictors are X and the rest S.

        Every line is taken. Then come squares, products and hinges, those of S before those of X,
        each lot whole if there is room. No outcome is consulted, so standard errors stay valid.
        """
        varies = np.ptp(predictors, axis=0) > 0
        centre = weights @ predictors / weights.sum()
        spread = np.where(varies, predictors.std(axis=0), np.inf)
        standard = (predictors - centre) / spread
        counts = [np.unique(column, return_counts=True)[1] for column in predictors.T]
        common = [j for j, n in enumerate(counts) if n.sum() - n.max() >= FEWEST_UNUSUAL]
        X, S = [j for j in common if j < n_covariates], [j for j in common if j >= n_covariates]
        squares = [[(j, j) for j in columns if len(counts[j]) > 2] for columns in (S, X)]
        pairs = [combinations(S, 2), product(S, X), combinations(X, 2)]
        bends = [
            [(j, knot) for j in columns for knot in _knots(standard[:, j], shares, fewest)]
            for shares, fewest in ((KNOTS, FEWEST_UNUSUAL), (TAIL_KNOTS, FEWEST_IN_A_TAIL))
            for columns in (S, X)
        ]

        room = effective_sample_size(weights) / SUBJECTS_PER_TERM - 1 - varies.sum()
        room = min(room, MOST_CURVES)
        products = _taken([*squares, *map(list, pairs)], room)
        hinges = _taken(bends, room - len(products))
        basis = Basis(centre, spread, products, hinges)
        means = weights @ basis.expand(predictors) / weights.sum()
        return cls(basis, means, straight=not set(squares[0]) <= set(products))

    def __call__(self, predictors: Floats) -> Floats:
        """A column for each term. A predictor that is NaN is held at its mean."""
        filled = np.where(np.isnan(predictors), self.basis.centre, predictors)
        return np.column_stack([np.ones(len(filled)), self.basis.expand(filled) - self.means])


def _knots(values: Floats, shares: tuple[float, ...], fewest: int) -> list[float]:
    knots = np.unique(np.quantile(values, shares)).tolist()
    return [k for k in knots if min((values < k).sum(), (values > k).sum()) >= fewest]


def _taken(lots: Iterable[list[Term]], room: float) -> tuple[Term, ...]:
    taken: list[Term] = []
    for lot in lots:
        if len(taken) + len(lot) <= room:
            taken += lot
    return tuple(taken)


@dataclass(frozen=True)
class Variance:
    """An estimate of variance, with its degrees of freedom."""

    value: float
    df: float


class LeastSquares:
    """The fit of a target (n,) on a design (n, p) with positive weights, however collinear.

    A *combination* (p,) names a quantity: its product with the `coefficients`.
    """

    def __init__(self, design: Floats, target: Floats, weights: Floats) -> None:
        weighted = design * weights[:, None]
        strengths, directions = np.linalg.eigh(weighted.T @ design)
        kept = strengths > TOLERANCE * strengths[-1]
        self._seen, self.df = directions[:, kept], len(target) - int(kept.sum())
        if self.df < FEWEST_RESIDUALS:
            raise TooFewSubjects(
                f"{counted(len(target), 'subject')} are too few for so many surrogates and "
                "covariates."
            )
        self._influence = weighted @ ((self._seen / strengths[kept]) @ self._seen.T)
        self.coefficients = target @ self._influence
        squares = (target - design @ self.coefficients) ** 2
        free = 1 - (design * self._influence).sum(axis=1)
        # HC2. A subject who is fitted exactly has no residual, and takes the others' variance.
        exact = free < 1e-6
        self._noise = np.where(exact, squares.sum() / self.df, squares / np.where(exact, 1, free))

    def determines(self, combination: Floats) -> bool:
        """Whether the design tells this quantity apart from the others."""
        unseen = combination - self._seen @ (combination @ self._seen)
        return bool(np.linalg.norm(unseen) <= 1e-4 * np.linalg.norm(combination))

    def subject_weights(self, combination: Floats) -> Floats:
        """The weights γ (n,) for which γ·target is the quantity's estimate."""
        return self._influence @ combination

    def variance(self, combination: Floats) -> Variance:
        """The robust variance of that estimate. Uneven weights leave fewer degrees of freedom."""
        squares = self.subject_weights(combination) ** 2
        df = np.clip(effective_sample_size(squares), 1, self.df)
        return Variance(float(squares @ self._noise), float(df))
