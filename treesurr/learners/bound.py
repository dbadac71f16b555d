"""Bound regression: minimize an upper bound on the error in the conditional treatment effect."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from treesurr import progress
from treesurr.arrays import Codes, Floats, Integers
from treesurr.endpoint.record import SolverStatus
from treesurr.errors import TreesurrError, caution, check_choice, counted
from treesurr.learners.base import Learner, Solution, as_seed
from treesurr.learners.locking import lock_tree
from treesurr.learners.regression import Regression, solve_linear
from treesurr.learners.tuning import (
    N_FOLDS,
    Cutoffs,
    Rating,
    chosen_limits,
    cross_validate,
    grid,
    leaf_size,
    penalty_grid,
    thresholds_for,
    tree_class,
    why_no_split,
)
from treesurr.nuisance.fitted import WEIGHTINGS, Prediction, Shortcuts, nuisances_of
from treesurr.nuisance.models import Nuisances
from treesurr.report.findings import Finding
from treesurr.search.binning import bin_codes
from treesurr.search.solve import SearchResult, TreeLimits, solve
from treesurr.search.subsets import Columns, best_within, variance_explained
from treesurr.settings import Names
from treesurr.study.cohort import effective_sample_size
from treesurr.study.intake import MIN_OUTCOMES
from treesurr.study.study import Study

FEW_EFFECTIVE_SUBJECTS = 30


class BoundTree(Learner):
    """The tree that minimizes Σ ω w (ĥ − f)², a bound on the error in the conditional effect.

    Here f(S) is the tree's score, ĥ the outcome model E[Y | X, S], w the bound's weight (see
    `weighting`), and ω the subject's weight in the population of the future trial.

    Parameters
    ----------
    max_depth : int, list of int or "cv"
        The maximum depth of the tree. A list, or "cv" for 1 to 4, is cross-validated.
    min_samples_leaf : int, optional
        The fewest subjects in a leaf; by default 5% of all subjects, but from 5 to 50.
    max_leaves : int, optional
        The maximum number of leaves.
    max_variables : int, optional
        The most surrogates that the tree may read. The search chooses which.
    variables : list of str, optional
        The only surrogates that the tree may read. The nuisance models still read them all.
    leaf_penalty : float, list of float or "cv"
        A leaf is kept only if it lowers the weighted mean loss by this much.
    n_thresholds : int
        Quantiles of each surrogate at which the tree may split.
    cutoffs : dict, optional
        Further thresholds by surrogate, such as {"hba1c": [6.5, 7]}. With
        {"hba1c": {"only": [6.5, 7]}} that surrogate is cut nowhere else.
    solver : {"native", "pydl85", "cart"}
        The first two prove their tree optimal; "cart" is greedy.
    time_limit : float, optional
        Seconds after which a search returns its best tree so far, not proven.
    weighting : {"w2", "w+", "w1"}
        The bound's weight w.
    label : {"model", "outcome"}
        Regress on ĥ, or on Y itself where arm and outcome are known together.
    loss : {"squared", "absolute"}
        "absolute" needs the solver "pydl85" or "cart".
    nuisances : Nuisances or "paper", optional
    random_state : int
    n_jobs : int, optional
        Threads for the search. The tree does not depend on it.
    """

    method = "bound-tree"
    _proven = "Proven optimal: it has the least weighted {loss} error among all {trees}."

    def __init__(
        self,
        *,
        max_depth: int | Sequence[int] | str = 3,
        min_samples_leaf: int | None = None,
        max_leaves: int | None = None,
        max_variables: int | None = None,
        variables: Names = None,
        leaf_penalty: float | Sequence[float] | str = 0.0,
        n_thresholds: int = 9,
        cutoffs: Cutoffs = None,
        solver: str = "native",
        time_limit: float | None = None,
        weighting: str = "w2",
        label: str = "model",
        loss: str = "squared",
        nuisances: Nuisances | str | None = None,
        random_state: int | None = 0,
        n_jobs: int | None = None,
    ) -> None:
        self.max_depth = max_depth
        self.min_samples_leaf = min_samples_leaf
        self.max_leaves = max_leaves
        self.max_variables = max_variables
        self.variables = variables
        self.leaf_penalty = leaf_penalty
        self.n_thresholds = n_thresholds
        self.cutoffs = cutoffs
        self.solver = solver
        self.time_limit = time_limit
        self.weighting = weighting
        self.label = label
        self.loss = loss
        self.nuisances = nuisances
        self.random_state = random_state
        self.n_jobs = n_jobs

    def settings_taken(self, settings: dict[str, Any]) -> dict[str, Any]:
        # Only the sampling tree cross-validates the number of leaves.
        return {k: v for k, v in settings.items() if k != "max_leaves" or isinstance(v, int)}

    def rating(self, study: Study, shortcuts: Shortcuts | None) -> Rating:
        """After a fit to `study`: how well other sets of surrogates do, within the same limits."""
        record = self.endpoint_.record
        problem = self._regression(study, as_seed(record.seed), shortcuts)
        chosen: dict[str, Any] = record.chosen
        thresholds = thresholds_for(study, problem.cohort, self.n_thresholds, self.cutoffs)
        names = ("max_depth", "min_samples_leaf", "leaf_penalty", "max_leaves")
        limits = TreeLimits(**{name: chosen[name] for name in names})
        codes = bin_codes(problem.cohort.surrogates, thresholds)
        return partial(variance_explained, codes, problem.labels, problem.weights, limits)

    def _regression(self, study: Study, seed: int, shortcuts: Shortcuts | None) -> Regression:
        return bound_regression(study, self, seed, shortcuts)

    def _learn(self, study: Study, seed: int, shortcuts: Shortcuts | None) -> Solution:
        problem = self._regression(study, seed, shortcuts)
        cohort = problem.cohort
        thresholds = thresholds_for(study, cohort, self.n_thresholds, self.cutoffs, self.variables)
        codes = bin_codes(cohort.surrogates, thresholds)

        def held_out_losses(limits: TreeLimits, learn: Integers, held: Integers) -> Floats:
            tree = self._search(problem.take(learn), codes[learn], limits).tree
            return problem.losses(tree.predict(codes[held]), held)

        candidates = self._limits_to_try(problem)
        limits = cross_validate(
            candidates, lambda: cohort.folds(N_FOLDS, seed), held_out_losses, cohort.numerics
        )
        progress.report("Searching for the tree")
        result = self._search(problem, codes, limits)
        return self._solution(study, problem, thresholds, limits, result)

    def _search(self, problem: Regression, codes: Codes, limits: TreeLimits) -> SearchResult:
        search, rows = partial(self._on_columns, problem, codes), (problem.labels, problem.weights)
        return best_within(
            self.max_variables, (codes, *rows), limits, search, solver=self.solver, loss=self.loss
        )

    def _on_columns(
        self, problem: Regression, codes: Codes, columns: Columns, limits: TreeLimits
    ) -> SearchResult:
        options: dict[str, Any] = {"solver": self.solver, "loss": self.loss, "n_jobs": self.n_jobs}
        return solve(
            codes[:, columns],
            problem.labels,
            problem.weights,
            limits,
            numerics=problem.cohort.numerics,
            **options,
        )

    def _solution(
        self,
        study: Study,
        problem: Regression,
        thresholds: Sequence[Floats],
        limits: TreeLimits,
        result: SearchResult,
    ) -> Solution:
        cohort = problem.cohort
        scores = result.tree.predict(bin_codes(cohort.surrogates, thresholds))
        return Solution(
            rule=lock_tree(study, result.tree, thresholds, scores),
            status=self._status(result, tree_class(limits, thresholds, self.max_variables)),
            why_constant=problem.hopeless or why_no_split(limits, thresholds, len(cohort)),
            chosen=chosen_limits(study, limits, thresholds),
            nuisances=problem.nuisances,
        )

    def _limits_to_try(self, problem: Regression) -> list[TreeLimits]:
        level = np.average(problem.labels, weights=problem.weights)
        root_loss = problem.losses(np.array(level)).sum() / problem.weights.sum()
        depths = grid("max_depth", self.max_depth, [1, 2, 3, 4], rising=True)
        penalties = grid("leaf_penalty", self.leaf_penalty, penalty_grid(root_loss), rising=False)
        size = leaf_size(self.min_samples_leaf, len(problem.cohort))
        return [
            TreeLimits(depth, size, penalty, self.max_leaves, self.time_limit)
            for depth, penalty in product(depths, penalties)
        ]

    def _status(self, result: SearchResult, trees: str) -> SolverStatus:
        gap = None
        if result.is_optimal:
            claim = self._proven.format(loss=self.loss, trees=trees)
        elif self.solver == "cart":
            claim = f"Not proven optimal: it was grown greedily among {trees}."
        else:
            gap = result.gap
            claim = (
                f"Not proven optimal: the time limit cut short the search among {trees}. Its "
                f"objective, {result.objective:.4g}, exceeds the optimum by at most {gap:.4g}."
            )
            caution("time-limit", seconds=self.time_limit)
        return SolverStatus(
            solver=self.solver,
            proven_optimal=result.is_optimal,
            claim=claim,
            objective=result.objective,
            optimality_gap=gap,
        )


class BoundLinear(Learner):
    """The linear score that minimizes the same bound as `BoundTree`, Σ ω w (ĥ − f)².

    Parameters
    ----------
    alpha : float, list of float or "cv"
        The lasso penalty on standardized coefficients; 0 gives weighted least squares.
    weighting, label, loss, nuisances, random_state
        As in `BoundTree`.
    """

    method = "bound-linear"

    def __init__(
        self,
        *,
        alpha: float | Sequence[float] | str = 0.0,
        weighting: str = "w2",
        label: str = "model",
        loss: str = "squared",
        nuisances: Nuisances | str | None = None,
        random_state: int | None = 0,
    ) -> None:
        self.alpha = alpha
        self.weighting = weighting
        self.label = label
        self.loss = loss
        self.nuisances = nuisances
        self.random_state = random_state

    def _learn(self, study: Study, seed: int, shortcuts: Shortcuts | None) -> Solution:
        return solve_linear(study, bound_regression(study, self, seed, shortcuts), self.alpha, seed)


def bound_regression(
    study: Study, learner: Learner, seed: int, shortcuts: Shortcuts | None
) -> Regression:
    """The labels and weights of the bound, on the treatment cohort within the trial population."""
    check_choice("weighting", learner.weighting, list(WEIGHTINGS))
    check_choice("label", learner.label, ["model", "outcome"])
    loss = getattr(learner, "loss", "squared")
    check_choice("loss", loss, ["squared", "absolute"])
    fitted, cohort = nuisances_of(study, learner.nuisances, seed, shortcuts), study.treatment_cohort
    if learner.label == "model":
        used, labels = {"outcome model": fitted.outcome}, fitted.outcome.values
    else:
        used, labels = {}, cohort.outcome
    rows = np.flatnonzero(cohort.in_population & ~np.isnan(labels))
    if learner.label == "outcome" and len(rows) < MIN_OUTCOMES // 2:
        raise TreesurrError(
            f'label="outcome" needs the arm and the outcome of the same subjects, but has them for '
            f'{counted(len(rows), "subject")}. Use label="model".'
        )
    bound = WEIGHTINGS[learner.weighting](fitted.propensity.values, fitted.surrogate_score.values)
    # Below this, ρ and e differ by rounding alone.
    weights = cohort.weight * np.where(bound > 1e-12, bound, 0.0)
    used |= {
        "propensity": fitted.propensity,
        "surrogate score": fitted.surrogate_score,
        "weights": _weights_report(learner.weighting, weights[rows]),
    }
    problem = Regression(cohort, labels, weights, loss, used).take(rows)
    if not weights[rows].any():
        flat = np.full(len(rows), problem.labels.mean())
        why = "the surrogates say nothing of which arm a subject is in, so every weight is 0"
        return replace(problem, labels=flat, hopeless=why)
    if np.ptp(problem.labels) == 0:
        why = fitted.why_flat if learner.label == "model" else "everyone has the same outcome"
        return replace(problem, hopeless=why)
    return problem


def _weights_report(weighting: str, weights: Floats) -> Prediction:
    size = effective_sample_size(weights)
    summary = {
        "weighting": weighting,
        "subjects": len(weights),
        "effective_sample_size": round(size),
    }
    is_few = 0 < size < min(len(weights) / 2, max(FEW_EFFECTIVE_SUBJECTS, len(weights) / 20))
    few = Finding.of("weights-concentrated", effective=round(size), subjects=len(weights))
    return Prediction(None, weights, summary, (few,) if is_few else ())
