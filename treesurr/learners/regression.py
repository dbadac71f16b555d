"""A weighted regression of a label on the surrogates: the problem that most learners pose."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from treesurr.arrays import Floats, Integers
from treesurr.endpoint.record import SolverStatus
from treesurr.endpoint.rule import LinearRule
from treesurr.errors import check_number
from treesurr.figures import plain
from treesurr.learners.base import Solution
from treesurr.learners.least_squares import (
    caution_on_repeats,
    lasso_grid,
    least_absolute,
    penalized_least_squares,
    standardizing,
)
from treesurr.learners.locking import lock_linear, scores_on
from treesurr.learners.tuning import N_FOLDS, cross_validate, grid
from treesurr.nuisance.fitted import Estimate
from treesurr.study.cohort import Cohort
from treesurr.study.study import Study


@dataclass(frozen=True, eq=False)
class Regression:
    """Minimize Σ weights · loss(labels − f(surrogates)) over the subjects of `cohort`.

    `hopeless` says why only a constant can come of it, if that is so.
    """

    cohort: Cohort
    labels: Floats
    weights: Floats
    loss: str = "squared"
    nuisances: dict[str, Estimate] = field(default_factory=dict)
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
    alpha = cross_validate(penalties, lambda: problem.cohort.folds(N_FOLDS, seed), held_out_losses)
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
