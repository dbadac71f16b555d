"""Unpenalized least squares on flexible terms, for estimates that need a standard error."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, product
from typing import Self, TypeVar

import numpy as np

from treesurr.arrays import Floats
from treesurr.errors import counted
from treesurr.estimation.estimator import (
    AnalysisSet,
    Estimate,
    LeastSquares,
    NotEstimable,
    added,
    mean_of,
)
from treesurr.study.cohort import Cohort, effective_sample_size

# --------------------------------------------------------------------------------------------------
# A regression basis of linear terms, squares, linear splines and interactions.
# --------------------------------------------------------------------------------------------------

KNOTS = (0.25, 0.5, 0.75)


@dataclass(frozen=True, eq=False)
class Basis:
    """Functions of some columns, fixed on one table so that another can be expanded alike.

    `products` are pairs of columns, a square being a column with itself. `hinges` are linear spline
    terms, each a column and a knot. Both refer to the standardized columns.
    """

    centre: Floats
    spread: Floats
    products: tuple[tuple[int, int], ...]
    hinges: tuple[tuple[int, float], ...]

    @classmethod
    def of(cls, values: Floats, most: int) -> Self:
        """Linear terms; then squares, splines and interactions, while each block fits in `most`."""
        centre, spread = values.mean(axis=0), values.std(axis=0)
        spread = np.where(np.ptp(values, axis=0) > 0, spread, np.inf)
        ordered = np.sort(values.T.copy())
        levels = (1 + np.count_nonzero(ordered[:, 1:] > ordered[:, :-1], axis=1)).tolist()
        knots = (np.quantile(ordered, KNOTS, axis=1) - centre) / spread
        squares = [(j, j) for j, count in enumerate(levels) if count > 2]
        hinges = [
            (j, float(knot))
            for j, count in enumerate(levels)
            if count > len(KNOTS) + 2
            for knot in sorted(set(knots[:, j]))
        ]
        pairs = list(combinations([j for j, count in enumerate(levels) if count > 1], 2))
        fits = values.shape[1] + np.cumsum([len(squares), len(hinges), len(pairs)]) <= most
        products = (*(squares if fits[0] else ()), *(pairs if fits[2] else ()))
        return cls(centre, spread, products, tuple(hinges if fits[1] else ()))

    def expand(self, values: Floats) -> Floats:
        """The functions at each row, lines first and without a constant."""
        z = (values.T.copy() - self.centre[:, None]) / self.spread[:, None]
        products = (z[i] * z[j] for i, j in self.products)
        hinges = (np.maximum(z[j] - knot, 0) for j, knot in self.hinges)
        return np.vstack([z, *products, *hinges]).T


# --------------------------------------------------------------------------------------------------
# Unpenalized least squares on flexible terms, for estimates that need a standard error.
# --------------------------------------------------------------------------------------------------

Term = TypeVar("Term")

SUBJECTS_PER_TERM = 3
MOST_CURVES = 300
# A column that departs from its commonest value in fewer subjects would let them decide a curve.
FEWEST_UNUSUAL = 20
# A large study would detect the misfit in a skewed column's tails, so it gets knots there too.
TAIL_KNOTS, FEWEST_IN_A_TAIL = (0.05, 0.95), 100
FEWEST_RESIDUALS = 5
# Covariates that take a greater share of the degrees of freedom seldom repay it.
MOST_DF_TAKEN = 1 / 3


@dataclass(frozen=True, eq=False)
class Terms:
    """A constant and a basis. `straight` says that too few subjects kept the squares of S out.

    They are for unpenalized least squares: a penalty would predict better, but no standard error
    shows its bias. The basis is centred at its `means`, so that no collinear term shares in the
    target's level.
    """

    basis: Basis
    means: Floats
    straight: bool

    @classmethod
    def choose(cls, predictors: Floats, n_covariates: int, weights: Floats) -> Self:
        """The terms for these subjects, whose first `n_covariates` predictors are X and the rest S.

        Every linear term is included. Squares, interactions and linear splines are then added in
        blocks, those of S before those of X, while enough subjects per parameter remain. No outcome
        is consulted, so standard errors stay valid.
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


def _taken(blocks: Iterable[list[Term]], room: float) -> tuple[Term, ...]:
    taken: list[Term] = []
    for block in blocks:
        if len(taken) + len(block) <= room:
            taken += block
    return tuple(taken)


class FlexibleRegression:
    """Least squares of any target (n,) on the terms of a cohort's X and S, with its weights."""

    def __init__(self, cohort: Cohort) -> None:
        self.terms = Terms.choose(cohort.predictors, cohort.covariates.shape[1], cohort.weight)
        self.fit = LeastSquares(
            self.terms(cohort.predictors), cohort.weight, cluster=cohort.clusters
        )
        self.outcome = cohort.outcome
        if self.fit.df < FEWEST_RESIDUALS:
            raise NotEstimable(
                f"{counted(len(cohort), 'subject')} are too few for so many surrogates and "
                "covariates."
            )

    def predict(self, predictors: Floats, target: Floats) -> Floats:
        """The fit at each row. A predictor that is NaN is held at the cohort's mean."""
        return self.terms(predictors) @ self.fit.coefficients(target)

    def noise(self, combination: Floats, target: Floats) -> Estimate:
        """What the cohort's noise adds to a combination of the coefficients: 0, with an error."""
        found = with_spread_df(self.fit, combination, target)
        return Estimate(0.0, found.std_error, found.df)


def with_spread_df(fit: LeastSquares, combination: Floats, target: Floats) -> Estimate:
    """Σ γ·y. If few subjects decide it, its degrees of freedom are few: (Σγ²)²/Σγ⁴."""
    found = fit.estimate(combination, target)
    spread = effective_sample_size(fit.subject_weights(combination) ** 2)
    return (
        found if fit.cluster is not None else replace(found, df=float(np.clip(spread, 1, found.df)))
    )


def study_effects(
    cohort: Cohort, columns: Sequence[Floats], *, adjusted: bool
) -> tuple[list[Estimate], Floats]:
    """The treatment's effect on each column (n,), and the weights γ (n,) that give any such effect.

    If `adjusted`, it is by standardization: each arm's mean given X is averaged over everyone.
    """
    if not adjusted:
        subjects = AnalysisSet.of(cohort)
        return [*map(subjects.effect, columns)], subjects.effect_weights
    shares, baseline = (
        cohort.weight / cohort.weight.sum(),
        replace(cohort, surrogates=cohort.surrogates[:, :0]),
    )
    effects, weights, noises = np.zeros((len(columns), len(cohort))), np.zeros(len(cohort)), []
    for sign, arm in ((1, cohort.treatment == 1), (-1, cohort.treatment == 0)):
        model = FlexibleRegression(baseline.take(arm))
        design = model.terms(cohort.covariates)
        effects += [sign * design @ model.fit.coefficients(column[arm]) for column in columns]
        weights[arm] = sign * model.fit.subject_weights(shares @ design)
        noises.append([model.noise(shares @ design, column[arm]) for column in columns])
    means = mean_of([*effects], cohort, corrected=cohort.clustered)
    return [*map(added, means, *noises)], weights


def adjusted_set(cohort: Cohort) -> AnalysisSet:
    """Randomized subjects, to be compared within strata by analysis of covariance.

    The covariates are left out if they are too many, or repeat the arm. No outcome decides that.
    """
    plain, X = AnalysisSet.of(cohort), cohort.covariates
    X = X[:, np.ptp(X, axis=0) > 0]
    if not X.size:
        return plain
    adjusted = replace(plain, covariates=(X - X.mean(axis=0)) / X.std(axis=0))
    try:
        adjusted.check()
        left, whole = (
            each.effect(np.zeros(len(X))).df if cohort.clustered else each.regression.df
            for each in (adjusted, plain)
        )
    except NotEstimable:
        return plain
    return adjusted if left >= (1 - MOST_DF_TAKEN) * whole else plain


def design_effects(
    cohort: Cohort, columns: Sequence[Floats], *, randomized: bool
) -> list[Estimate]:
    """The treatment's effect on each column (n,), given the covariates, strata and clusters."""
    if randomized:
        return [*map(adjusted_set(cohort).effect, columns)]
    return study_effects(cohort, columns, adjusted=True)[0]
