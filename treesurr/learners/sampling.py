"""Surrogate sampling, as a tree or a formula: match the effect on counterfactual draws."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from treesurr.arrays import Codes, Floats, Integers
from treesurr.endpoint.record import SolverStatus
from treesurr.errors import TreesurrError, caution, check_number, counted
from treesurr.learners.base import Learner, Solution
from treesurr.learners.bound import BoundTree, bound_regression
from treesurr.learners.locking import lock_linear, lock_tree, score_limits
from treesurr.learners.matching import (
    SMALLEST_ANCHOR,
    Matching,
    Scored,
    matching_for,
    score_leaves,
    without_decoys,
)
from treesurr.learners.monotone import Monotone, directions_for
from treesurr.learners.regression import (
    Regression,
    best_subset,
    caution_on_repeats,
    lasso_grid,
    penalized_least_squares,
)
from treesurr.learners.tuning import (
    N_FOLDS,
    Cutoffs,
    chosen_limits,
    cross_validate,
    grid,
    leaf_size,
    thresholds_for,
    tree_class,
    why_no_split,
)
from treesurr.nuisance.additive import fit_baseline
from treesurr.nuisance.draws import draws_of
from treesurr.nuisance.fitted import Shortcuts, nuisances_of
from treesurr.nuisance.models import Nuisances
from treesurr.report.numbers import plain
from treesurr.search.binning import bin_codes
from treesurr.search.sampling import SamplingResult, solve_sampling
from treesurr.search.sampling_objective import Sample, SamplingProblem
from treesurr.search.solve import TreeLimits, solve
from treesurr.study.study import Study

# --------------------------------------------------------------------------------------------------
# Surrogate sampling with a tree: match the conditional effect itself, on counterfactual draws.
# --------------------------------------------------------------------------------------------------

ANCHORS = (0.3, 0.03, 0.003)
DEEPEST_EXACT_START = 4


class SamplingTree(Learner):
    """The tree whose conditional treatment effect is nearest that of the outcome.

    It is proven optimal to depth 2, and locally optimal beyond.

    Parameters
    ----------
    max_depth, max_leaves : int, list of int or "cv"
        Limits on the tree. A list, or "cv", is chosen by the risk on held-out subjects.
    monotone : dict, optional
        As in `AdjustedTree`. It constrains the scores, once the splits are chosen.
    guard : bool, optional
        Whether to guard against decoys as `AdjustedTree` does. By default it does so only if some
        subjects have an intercurrent event (a gate). A decoy is a surrogate that marks baseline
        risk but does not affect the outcome.
    anchor : float, list of float or "cv"
        λ: the weight of a second term that keeps leaf values near the outcome model's.
    moderators : list of str, optional
        The effect modifiers: covariates within whose values the effect is matched; by default all.
        Every covariate is used to adjust for confounding, whether named here or not.
    n_draws : int
        Draws of the surrogates for each subject and arm.
    sampler : str, regressor or Sampler, optional
        "linear", "linear+forest" or a regressor for the mean of the surrogates in each arm; or an
        object with `fit(covariates, treatment, surrogates)` and
        `sample(covariates, arm, n_draws, rng)`.
    min_samples_leaf, n_thresholds, cutoffs, time_limit, nuisances, random_state
        As in `BoundTree`. A leaf's size counts real subjects, not draws.
    """

    method = "sampling-tree"

    def __init__(
        self,
        *,
        max_depth: int | Sequence[int] | str = 3,
        min_samples_leaf: int | None = None,
        max_leaves: int | Sequence[int] | str | None = None,
        monotone: Monotone = None,
        guard: bool | None = None,
        anchor: float | Sequence[float] | str = 0.01,
        moderators: str | Iterable[str] | None = None,
        n_thresholds: int = 9,
        cutoffs: Cutoffs = None,
        time_limit: float | None = None,
        n_draws: int = 50,
        sampler: Any = None,
        nuisances: Nuisances | str | None = None,
        random_state: int | None = 0,
    ) -> None:
        self.max_depth = max_depth
        self.min_samples_leaf = min_samples_leaf
        self.max_leaves = max_leaves
        self.monotone = monotone
        self.guard = guard
        self.anchor = anchor
        self.moderators = moderators
        self.n_thresholds = n_thresholds
        self.cutoffs = cutoffs
        self.time_limit = time_limit
        self.n_draws = n_draws
        self.sampler = sampler
        self.nuisances = nuisances
        self.random_state = random_state

    def _learn(self, study: Study, seed: int, shortcuts: Shortcuts | None) -> Solution:
        directions = directions_for(study, self.monotone)
        bound = bound_regression(study, BoundTree(nuisances=self.nuisances), seed, shortcuts)
        cohort, fitted = bound.cohort, nuisances_of(study, self.nuisances, seed, shortcuts)
        thresholds = thresholds_for(study, cohort, self.n_thresholds, self.cutoffs)
        draws = draws_of(study, fitted, self.sampler, self.n_draws, as_released=True)
        matching = matching_for(study, draws, self.moderators)
        candidates = self._settings_to_try(len(cohort), draws.share)
        used = {"outcome model": fitted.outcome, "propensity": fitted.propensity}
        baseline: Floats = np.zeros(len(cohort))
        if guarded := self._is_guarded(study):
            _, used["baseline term"] = fit_baseline(
                cohort, bound.labels, bound.weights, fitted.products
            )
            baseline = used["baseline term"].values
        start = replace(bound, labels=bound.labels - baseline).take(draws.rows)
        cohort, baseline = start.cohort, baseline[draws.rows]

        def learn(thresholds: Sequence[Floats]) -> Solution:
            observed, drawn = bin_codes(cohort.surrogates, thresholds), draws.codes(thresholds)
            binned = _Binned(matching, start, baseline, observed, drawn, thresholds)
            limits, anchor = cross_validate(
                candidates,
                lambda: cohort.folds(N_FOLDS, seed),
                binned.held_out_risks,
                cohort.numerics,
            )
            result = binned.search(matching.everyone, limits, anchor)
            status = self._status(result, tree_class(limits, thresholds), anchor)
            tree, why = result.tree, why_no_split(limits, thresholds, len(cohort))
            if directions.any() or study.gates:
                span = score_limits(study) or (-np.inf, np.inf)
                scored = score_leaves(
                    tree, drawn, matching, anchor, directions, baseline=baseline, limits=span
                )
                tree, why = scored.tree, scored.why_constant or why
                status = _rescored(status, scored) if scored.constrained or study.gates else status
            return Solution(
                rule=lock_tree(study, tree, thresholds, tree.predict(observed)),
                status=status,
                why_constant=fitted.why_flat if np.ptp(draws.outcomes) == 0 else why,
                chosen=chosen_limits(study, limits, thresholds) | {"anchor": float(anchor)},
                nuisances=used | {"sampler": draws.estimate},
            )

        return without_decoys(study, fitted, thresholds, learn) if guarded else learn(thresholds)

    def _is_guarded(self, study: Study) -> bool:
        if not isinstance(self.guard, bool | None):
            raise TreesurrError(f"guard must be True or False; got {self.guard!r}.")
        return not study.cohort.passes.all() if self.guard is None else self.guard

    def _settings_to_try(
        self, n_subjects: int, share_drawn: float
    ) -> list[tuple[TreeLimits, float]]:
        depths = grid("max_depth", self.max_depth, [1, 2, 3, 4], rising=True)
        leaves = grid("max_leaves", self.max_leaves, [2, 3, 4, 6, 8], rising=True)
        anchors = grid("anchor", self.anchor, ANCHORS, rising=False)
        for anchor in anchors:
            check_number("anchor", anchor, SMALLEST_ANCHOR, 1e6)
        size = leaf_size(self.min_samples_leaf, n_subjects)
        check_number("min_samples_leaf", size, 1, whole=True)
        size = math.ceil(size * share_drawn)
        return [
            (TreeLimits(depth, size, 0.0, most, self.time_limit), anchor)
            for most, depth, anchor in product(leaves, depths, anchors)
        ]

    def _status(self, result: SamplingResult, trees: str, anchor: float) -> SolverStatus:
        objective = f"sampling objective (λ = {plain(anchor)}, on these draws)"
        claims = {
            "optimal": f"Proven optimal: it has the least {objective} among all {trees}.",
            "local": f"Locally optimal, not proven: neither changing one split nor regrowing one "
            f"subtree lowers its {objective} among {trees}.",
            "out of time": f"Not proven optimal: time ran out in the search among {trees}.",
        }
        if result.status == "out of time":
            caution("time-limit", seconds=self.time_limit)
        return SolverStatus(
            solver="local search" if result.status == "local" else "sampling search",
            proven_optimal=result.status == "optimal",
            claim=claims[result.status],
            objective=result.objective,
        )


def _rescored(status: SolverStatus, scored: Scored) -> SolverStatus:
    claim = (
        "Not proven optimal: its scores allow for any gates, directions and limits, but its splits "
        f"were chosen without them. Of that search: {status.claim}"
    )
    changes = {"claim": claim, "proven_optimal": False, "objective": scored.objective}
    return status.model_copy(update=changes)


@dataclass(frozen=True, eq=False)
class _Binned:
    """The subjects' real and drawn surrogates as bin codes, ready to search on any rows."""

    matching: Matching
    bound: Regression
    baseline: Floats
    observed: Codes
    drawn: Codes
    thresholds: Sequence[Floats]

    def problem(self, rows: Integers, anchor: float) -> SamplingProblem:
        groups = self.matching.groups(rows)
        order = rows[np.argsort(groups, kind="stable")]
        # The usual case is everyone in their own order, which needs no copy of the draws.
        picked = slice(None) if np.array_equal(order, self.matching.everyone) else order
        draws = self.matching.draws
        sample = Sample(
            observed=self.observed[picked],
            codes=self.drawn[picked],
            labels=draws.outcomes[picked],
            weights=draws.cohort.weight[picked],
            groups=np.sort(groups),
            n_cuts=np.array([len(cuts) for cuts in self.thresholds]),
            baseline=self.baseline[picked],
        )
        return SamplingProblem(sample, anchor)

    def held_out_risks(
        self, setting: tuple[TreeLimits, float], learn: Integers, held: Integers
    ) -> Floats:
        return self.problem(held, setting[1]).risks(self.search(learn, *setting).tree)

    def search(self, rows: Integers, limits: TreeLimits, anchor: float) -> SamplingResult:
        part = self.bound.take(rows)
        solver = "native" if limits.max_depth <= DEEPEST_EXACT_START else "cart"
        start = solve(
            self.observed[rows],
            part.labels,
            part.weights,
            limits,
            solver=solver,
            numerics=part.cohort.numerics,
        )
        result = solve_sampling(self.problem(rows, anchor), limits, [start.tree])
        cut_short = solver == "native" and not start.is_optimal and result.status == "local"
        return replace(result, status="out of time") if cut_short else result


# --------------------------------------------------------------------------------------------------
# Surrogate sampling with a linear score: least squares on the differences of mean draws.
# --------------------------------------------------------------------------------------------------


class SamplingLinear(Learner):
    """The linear score whose conditional treatment effect is nearest that of the outcome.

    Parameters
    ----------
    alpha : float, list of float or "cv"
        The lasso penalty on standardized coefficients. The paper uses 0.01 or none.
    max_terms : int, list of int or "cv", optional
        The most surrogates in the score, in place of a penalty.
    anchor : float
        λ: the weight of a second term that keeps the score near the outcome model.
    moderators, n_draws, sampler, nuisances, random_state
        As in `SamplingTree`.
    """

    method = "sampling-linear"

    def __init__(
        self,
        *,
        alpha: float | Sequence[float] | str = 0.0,
        max_terms: int | Sequence[int] | str | None = None,
        anchor: float = 0.001,
        moderators: str | Iterable[str] | None = None,
        n_draws: int = 50,
        sampler: Any = None,
        nuisances: Nuisances | str | None = None,
        random_state: int | None = 0,
    ) -> None:
        self.alpha = alpha
        self.max_terms = max_terms
        self.anchor = anchor
        self.moderators = moderators
        self.n_draws = n_draws
        self.sampler = sampler
        self.nuisances = nuisances
        self.random_state = random_state

    def _learn(self, study: Study, seed: int, shortcuts: Shortcuts | None) -> Solution:
        check_number("anchor", self.anchor, 0, 1e6)
        fitted = nuisances_of(study, self.nuisances, seed, shortcuts)
        draws = draws_of(study, fitted, self.sampler, self.n_draws, as_released=True)
        system = _System(matching_for(study, draws, self.moderators), self.anchor)
        design, target = system.rows(system.matching.everyone)

        def held_out_risks(setting: tuple[Any, float], learn: Integers, held: Integers) -> Floats:
            slopes, _ = _solve(*system.rows(learn), *setting)
            changes, effects = system.effect_rows(held)
            return (effects - changes @ slopes) ** 2

        sizes = grid("max_terms", self.max_terms, range(1, design.shape[1] + 1), rising=True)
        penalties = grid("alpha", self.alpha, lasso_grid(design, target), rising=False)
        size, alpha = cross_validate(
            list(product(sizes, penalties)),
            lambda: draws.cohort.folds(N_FOLDS, seed),
            held_out_risks,
            draws.cohort.numerics,
        )
        slopes, proven = _solve(design, target, size, alpha)
        caution_on_repeats(draws.cohort.surrogates)
        flat = np.ptp(draws.outcomes) == 0
        why = (
            f"the lasso penalty of {plain(alpha)} removes every term"
            if alpha
            else "no surrogate helps"
        )
        return Solution(
            rule=lock_linear(study, slopes / system.spread, draws.centre[:-1], draws.centre[-1]),
            status=self._status(
                size, alpha, proven, float(np.sum((target - design @ slopes) ** 2))
            ),
            why_constant=fitted.why_flat if flat else why,
            chosen={"alpha": float(alpha), "max_terms": size and int(size)},
            nuisances={
                "outcome model": fitted.outcome,
                "propensity": fitted.propensity,
                "sampler": draws.estimate,
            },
        )

    def _status(self, size: int | None, alpha: float, proven: bool, value: float) -> SolverStatus:
        objective = f"sampling objective (λ = {plain(self.anchor)}, on these draws)"
        scores = "linear scores" + (f" of at most {counted(size, 'term')}" if size else "")
        lasso = f", under a lasso penalty of {plain(alpha)}" if alpha else ""
        verdict = "Has the least" if proven else "Not proven: it may fall short of the least"
        return SolverStatus(
            solver="best subset" if size else "lasso" if alpha else "least squares",
            proven_optimal=proven,
            claim=f"{verdict} {objective} among {scores}{lasso}.",
            objective=value,
        )


class _System:
    """The objective as one sum of squares, in standardized coefficients."""

    def __init__(self, matching: Matching, anchor: float) -> None:
        self.matching, draws = matching, matching.draws
        spreads = np.sqrt(np.diag(draws.covariance).clip(0))
        self.spread = np.where(spreads[:-1] > 0, spreads[:-1], np.inf)
        changes = matching.contrast(draws.means - draws.centre[:-1]) / self.spread
        self._by_subject = np.column_stack([changes, matching.effects])
        # Rows whose products are the covariance of the surrogates and ĥ stand for all the draws.
        units = np.append(self.spread, spreads[-1] or 1.0)
        strengths, directions = np.linalg.eigh(draws.covariance / np.outer(units, units))
        self._anchor_rows = np.sqrt(anchor * strengths.clip(0))[:, None] * directions.T
        self._anchor_rows[:, -1] *= spreads[-1]

    def effect_rows(self, rows: Integers) -> tuple[Floats, Floats]:
        """Each group's change in the surrogates and in ĥ, times the root of its weight."""
        shares, means = self.matching.group_means(rows, self._by_subject)
        scaled = np.sqrt(shares)[:, None] * means
        return scaled[:, :-1], scaled[:, -1]

    def rows(self, rows: Integers) -> tuple[Floats, Floats]:
        """Those, and the rows of the λ term."""
        both = np.vstack([np.column_stack(self.effect_rows(rows)), self._anchor_rows])
        return both[:, :-1], both[:, -1]


def _solve(design: Floats, target: Floats, size: int | None, alpha: float) -> tuple[Floats, bool]:
    check_number("alpha", alpha, 0)
    if size is None:
        return penalized_least_squares(design, target, alpha)
    check_number("max_terms", size, 1, whole=True)
    if alpha:
        raise TreesurrError("Give alpha or max_terms, not both: each alone limits the terms.")
    return best_subset(design, target, size)
