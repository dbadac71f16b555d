"""A weighted regression of a label on the surrogates: the problem that most learners pose."""

import math
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import Any, Self

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Lasso, QuantileRegressor

from treesurr.arrays import Floats, Integers
from treesurr.endpoint.record import SolverStatus
from treesurr.endpoint.rule import LinearRule
from treesurr.errors import caution, check_number
from treesurr.learners.base import Solution
from treesurr.learners.locking import lock_linear, scores_on
from treesurr.learners.tuning import N_FOLDS, cross_validate, grid
from treesurr.nuisance.fitted import Prediction
from treesurr.report.numbers import plain
from treesurr.study.cohort import Cohort
from treesurr.study.study import Study

# --------------------------------------------------------------------------------------------------
# Linear fits on standardized surrogates, so that a penalty treats all units alike.
# --------------------------------------------------------------------------------------------------

# Directions weaker than this, relative to the strongest, are repeats of other columns.
# Fitting them would mistake the rounding of a derived column for signal.
RANK_TOLERANCE = 1e-3
TIE = 1e-9
MOST_SUBSETS = 50_000
LASSO_STEPS = np.array([0.3, 0.1, 0.03, 0.01, 0.003, 0.001, 0.0])


def standardizing(surrogates: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Each column's weighted mean, and its standard deviation (infinite if it is constant)."""
    centre = np.average(surrogates, axis=0, weights=weights)
    spread = np.sqrt(np.average((surrogates - centre) ** 2, axis=0, weights=weights))
    return centre, np.where(np.ptp(surrogates[weights > 0], axis=0) > 0, spread, np.inf)


def penalized_least_squares(design: Floats, target: Floats, alpha: float) -> tuple[Floats, bool]:
    """The β that minimizes ½‖target − design·β‖² + alpha·‖β‖₁, and whether it was reached."""
    if alpha == 0 or not target.any():
        return np.linalg.lstsq(design, target, rcond=RANK_TOLERANCE)[0], True
    lasso = Lasso(alpha / len(target), fit_intercept=False, precompute=True, tol=1e-9)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        lasso.set_params(max_iter=200_000).fit(design, target)
    return lasso.coef_, lasso.n_iter_ < lasso.max_iter


def caution_on_repeats(surrogates: Floats) -> None:
    """Say if some surrogates are, to within rounding, combinations of others."""
    varying = surrogates[:, np.ptp(surrogates, axis=0) > 0]
    standard = (varying - varying.mean(axis=0)) / varying.std(axis=0)
    if standard.size and np.linalg.matrix_rank(standard, rtol=RANK_TOLERANCE) < standard.shape[1]:
        caution("surrogates-collinear")


def best_subset(design: Floats, target: Floats, size: int) -> tuple[Floats, bool]:
    """Least squares on the best `size` columns, and whether every subset was tried.

    Where there are too many, columns are added greedily and then swapped until no swap helps.
    """
    n_columns = design.shape[1]
    size = min(size, n_columns)
    small = np.asarray(np.linalg.qr(np.column_stack([design, target]), mode="r"))
    tie = TIE * (target @ target) or 1.0

    def fit(columns: tuple[int, ...]) -> Floats:
        slopes = np.zeros(n_columns)
        slopes[list(columns)] = penalized_least_squares(small[:, columns], small[:, -1], 0)[0]
        return slopes

    def loss(columns: tuple[int, ...]) -> int:
        return round(np.sum((small[:, -1] - small[:, :-1] @ fit(columns)) ** 2) / tie)

    def with_one_more(columns: Iterable[int]) -> list[tuple[int, ...]]:
        return [tuple(sorted({*columns, j})) for j in range(n_columns) if j not in columns]

    if math.comb(n_columns, size) <= MOST_SUBSETS:
        return fit(min(combinations(range(n_columns), size), key=loss)), True
    best: tuple[int, ...] = ()
    for _ in range(size):
        best = min(with_one_more(best), key=loss)
    while True:
        swaps = (new for kept in combinations(best, size - 1) for new in with_one_more(kept))
        swapped = min(swaps, key=loss)
        if loss(swapped) >= loss(best):
            return fit(best), False
        best = swapped


def least_absolute(
    design: Floats, target: Floats, weights: Floats, alpha: float
) -> tuple[Floats, float]:
    """The β and level that minimize half the weighted mean absolute error + alpha·‖β‖₁."""
    # The linear program has absolute tolerances; the solution scales with the target.
    middle, scale = float(np.median(target)), float(target.std()) or 1.0
    model = QuantileRegressor(quantile=0.5, alpha=alpha, solver="highs-ipm")
    model.fit(design, (target - middle) / scale, sample_weight=weights / weights.mean())
    return scale * model.coef_, middle + scale * float(model.intercept_)


def lasso_grid(design: Floats, target: Floats) -> list[float]:
    """Penalties down from the one that would leave no term, to two digits."""
    largest = np.abs(design.T @ target).max()
    return [float(f"{alpha:.2g}") for alpha in largest * LASSO_STEPS]


# --------------------------------------------------------------------------------------------------
# A weighted regression of a label on the surrogates: the problem that most learners pose.
# --------------------------------------------------------------------------------------------------


@dataclass(frozen=True, eq=False)
class Regression:
    """Minimize Σ weights · loss(labels − f(surrogates)) over the subjects of `cohort`.

    `hopeless` says why only a constant can come of it, if that is so.
    """

    cohort: Cohort
    labels: Floats
    weights: Floats
    loss: str = "squared"
    nuisances: dict[str, Prediction] = field(default_factory=dict)
    hopeless: str | None = None

    def take(self, rows: Integers) -> Self:
        """The same problem on some subjects, who count equally should all their weights be 0."""
        weights = self.weights[rows] if self.weights[rows].any() else np.ones(len(rows))
        return replace(
            self, cohort=self.cohort.take(rows), labels=self.labels[rows], weights=weights
        )

    def losses(self, scores: Floats, rows: Integers | slice = slice(None)) -> Floats:
        """The weighted loss of each of `rows`, given their scores."""
        errors = np.abs(self.labels[rows] - scores)
        return self.weights[rows] * (errors**2 if self.loss == "squared" else errors)


@dataclass(frozen=True, eq=False)
class Formula:
    """The score `level + coefficients · (s − centre)`, before rounding."""

    coefficients: Floats
    centre: Floats
    level: float
    converged: bool = True

    def predict(self, surrogates: Floats) -> Floats:
        """The score of each row."""
        return self.level + (surrogates - self.centre) @ self.coefficients

    def lock(self, study: Study) -> LinearRule:
        """The rounded rule."""
        return lock_linear(study, self.coefficients, self.centre, self.level)


def fit_formula(problem: Regression, alpha: float = 0.0) -> Formula:
    """The linear score with the least loss, under a lasso penalty on standardized coefficients."""
    check_number("alpha", alpha, 0)
    surrogates, weights = problem.cohort.surrogates, problem.weights
    centre, spread = standardizing(surrogates, weights)
    converged = True
    if problem.loss == "absolute":
        slopes, level = least_absolute(
            (surrogates - centre) / spread, problem.labels, weights, alpha
        )
    else:
        slopes, converged = penalized_least_squares(*_weighted_rows(problem), alpha)
        level = float(np.average(problem.labels, weights=weights))
    return Formula(slopes / spread, centre, level, converged)


def _weighted_rows(problem: Regression) -> tuple[Floats, Floats]:
    """A design and target whose plain sum of squares is the weighted mean squared error."""
    surrogates, weights = problem.cohort.surrogates, problem.weights
    centre, spread = standardizing(surrogates, weights)
    root = np.sqrt(weights / weights.sum())
    target = problem.labels - np.average(problem.labels, weights=weights)
    return root[:, None] * (surrogates - centre) / spread, root * target


def solve_linear(study: Study, problem: Regression, alpha: Any, seed: int) -> Solution:
    """Fit, cross-validating the penalty if there are several, and lock."""

    def held_out_losses(penalty: float, learn: Integers, held: Integers) -> Floats:
        formula = fit_formula(problem.take(learn), penalty)
        return problem.losses(formula.predict(problem.cohort.surrogates[held]), held)

    design, target = _weighted_rows(problem)
    if problem.loss == "absolute":
        # The slope of an absolute error does not grow with the label's units.
        target = target / (2 * np.linalg.norm(target) or 1.0)
    penalties = grid("alpha", alpha, lasso_grid(design, target), rising=False)
    alpha = cross_validate(
        penalties,
        lambda: problem.cohort.folds(N_FOLDS, seed),
        held_out_losses,
        problem.cohort.numerics,
    )
    formula = fit_formula(problem, alpha)
    rule = formula.lock(study)
    caution_on_repeats(problem.cohort.surrogates)

    lasso = f", under a lasso penalty of {plain(alpha)}" if alpha else ""
    losses = problem.losses(scores_on(rule, study, problem.cohort))
    verdict = "Has the least" if formula.converged else "Not proven: it stopped short of the least"
    status = SolverStatus(
        solver=("lasso" if alpha else "least squares")
        if problem.loss == "squared"
        else "linear program",
        proven_optimal=formula.converged,
        claim=f"{verdict} weighted {problem.loss} error among linear scores{lasso}.",
        objective=float(losses.sum() / problem.weights.sum()),
    )
    why = f"the lasso penalty of {plain(alpha)} removes every term" if alpha else None
    why = problem.hopeless or why or "no surrogate varies with the label"
    return Solution(rule, status, why, {"alpha": float(alpha)}, problem.nuisances)
