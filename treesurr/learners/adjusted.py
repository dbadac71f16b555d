"""The adjusted tree: the bound's optimal splits beside a baseline term, with sampled scores."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, Self

import numpy as np

from treesurr import progress
from treesurr.arrays import Codes, Floats, Integers
from treesurr.endpoint.record import Record, SolverStatus
from treesurr.errors import TreesurrError, caution, check_number
from treesurr.learners.base import Learner, Solution, as_seed
from treesurr.learners.bound import BoundTree, bound_regression
from treesurr.learners.matching import SMALLEST_ANCHOR, matching_for, score_leaves, without_decoys
from treesurr.learners.monotone import Monotone, directions_for, required_order
from treesurr.learners.regression import Regression
from treesurr.learners.tuning import N_FOLDS, Cutoffs, Setting, cross_validate, grid, thresholds_for
from treesurr.nuisance.additive import BaselineTerm, fit_baseline
from treesurr.nuisance.draws import draws_of
from treesurr.nuisance.fitted import Shortcuts, nuisances_of
from treesurr.nuisance.models import Nuisances
from treesurr.parallel import single_threaded
from treesurr.search.binning import bin_codes
from treesurr.search.responder import TwoValued, two_valued_tree
from treesurr.search.solve import SearchResult, TreeLimits
from treesurr.search.subsets import Columns, best_within
from treesurr.settings import Names
from treesurr.study.cohort import Cohort
from treesurr.study.study import Study

# The noise in one subject's draws pulls the scores back to the leaves' means, as an anchor does,
# and so loses part of the effect. The average over subjects has no such noise, so it weighs more.
AVERAGE_WEIGHT = 25.0
# Standard errors by which a larger tree must win, since ĥ has seen the held-out outcomes.
CLEARLY_BETTER = 2
DRAWS_IN_A_REFIT = 2
DEEPEST_RESPONDER_BY_CV = 3


class AdjustedTree(BoundTree):
    """A decision tree adjusted for baseline risk, with scores that match the treatment effect.

    The splits minimize Σ ω w (ĥ − g(X) − f)², in the notation of `BoundTree`. The baseline
    term g keeps the tree from splitting on a marker of baseline risk. The scores then minimize the
    sampling objective, so that the tree shows the whole effect and not part of it.

    Parameters
    ----------
    max_depth : int, list of int or "cv"
        A list, or "cv" for 1 to 4, is chosen by how well the tree predicts held-out outcomes.
    monotone : dict, optional
        By surrogate: 1 if the score must never fall as the value rises, −1 if it must never rise.
    responder : bool
        Allow only two scores, so that the tree defines a responder. It needs the native solver,
        squared loss and no `leaf_penalty`, and "cv" tries depths 1 to 3.
    anchor : float
        λ in the sampling objective: the larger, the nearer each score to its leaf's mean.
    moderators, n_draws, sampler
        As in `SamplingTree`.
    min_samples_leaf, max_leaves, leaf_penalty, n_thresholds, cutoffs, solver, time_limit
        As in `BoundTree`.
    max_variables, variables, weighting, label, loss, nuisances, random_state, n_jobs
        As in `BoundTree`.
    """

    method = "adjusted-tree"
    _proven = (
        "Splits proven optimal: beside the baseline term, they have the least weighted {loss} "
        "error among all {trees}. The proof does not cover the scores, which are fitted to the "
        "effect afterwards."
    )

    def __init__(
        self,
        *,
        max_depth: int | Sequence[int] | str = 3,
        monotone: Monotone = None,
        responder: bool = False,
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
        anchor: float = 0.01,
        moderators: str | Iterable[str] | None = None,
        n_draws: int = 50,
        sampler: Any = None,
        nuisances: Nuisances | str | None = None,
        random_state: int | None = 0,
        n_jobs: int | None = None,
    ) -> None:
        super().__init__(
            max_depth=max_depth,
            min_samples_leaf=min_samples_leaf,
            max_leaves=max_leaves,
            max_variables=max_variables,
            variables=variables,
            leaf_penalty=leaf_penalty,
            n_thresholds=n_thresholds,
            cutoffs=cutoffs,
            solver=solver,
            time_limit=time_limit,
            weighting=weighting,
            label=label,
            loss=loss,
            nuisances=nuisances,
            random_state=random_state,
            n_jobs=n_jobs,
        )
        self.monotone = monotone
        self.responder = responder
        self.anchor = anchor
        self.moderators = moderators
        self.n_draws = n_draws
        self.sampler = sampler

    def for_refits(self) -> Self:
        """With few and cheap draws: refits are read for their splits, which draws do not choose."""
        n_draws = min(self.n_draws, DRAWS_IN_A_REFIT)
        return super().for_refits().set_params(sampler="linear", n_draws=n_draws)

    def refit_shortcuts(self, study: Study, record: Record) -> Shortcuts:
        """The refits also share the whole study's sampler."""
        with single_threaded():
            sampler = nuisances_of(study, self.nuisances, as_seed(record.seed)).sampler("linear")
        return replace(super().refit_shortcuts(study, record), sampler=sampler)

    def settings_given(self, settings: dict[str, Any]) -> dict[str, Any]:
        """Others judge a depth against ĥ, which has no noise, and so would take the greatest."""
        if not isinstance(depths := settings.get("max_depth"), list):
            return settings
        return settings | {"max_depth": grid("max_depth", depths, [], rising=True)[-1]}

    def _regression(self, study: Study, seed: int, shortcuts: Shortcuts | None) -> Regression:
        return beside_baseline(study, self, seed, shortcuts)[0]

    def _learn(self, study: Study, seed: int, shortcuts: Shortcuts | None) -> Solution:
        check_number("anchor", self.anchor, SMALLEST_ANCHOR, 1e6)
        self._check_responder()
        directions = directions_for(study, self.monotone)
        problem, baseline = beside_baseline(study, self, seed, shortcuts)
        fitted = nuisances_of(study, self.nuisances, seed, shortcuts)
        draws = draws_of(study, fitted, self.sampler, self.n_draws)
        matching = matching_for(study, draws, self.moderators)
        used = {"outcome model": fitted.outcome, "sampler": draws.estimate}
        problem = replace(problem, nuisances=problem.nuisances | used)

        def search(part: Regression, codes: Codes, limits: TreeLimits) -> SearchResult:
            if not self.responder:
                return self._search(part, codes, limits)
            targets = part.labels, part.weights

            def two_valued(columns: Columns, limits: TreeLimits) -> SearchResult:
                signs = directions[columns]
                order = partial(required_order, directions=signs)
                return two_valued_tree(codes[:, columns], *targets, limits, signs, order)

            return best_within(self.max_variables, (codes, *targets), limits, two_valued)

        def learn(thresholds: Sequence[Floats]) -> Solution:
            @lru_cache(maxsize=2)
            def codes(cohort: Cohort) -> Codes:
                return bin_codes(cohort.surrogates, thresholds)

            def predicted(limits: TreeLimits, part: Regression, held: Cohort) -> Floats:
                return search(part, codes(part.cohort), limits).tree.predict(codes(held))

            candidates = self._limits_to_try(problem)
            limits = by_held_out_outcomes(study, problem, baseline, candidates, predicted, seed)
            progress.report("Searching for the tree")
            result = search(problem, codes(problem.cohort), limits)
            scored = score_leaves(
                result.tree,
                draws.codes(thresholds),
                matching,
                self.anchor,
                directions,
                baseline=baseline.at(draws.cohort),
                average_weight=AVERAGE_WEIGHT,
                limits=fitted.outcome_limits,
                two_scores=self.responder,
            )
            explained = replace(problem, hopeless=problem.hopeless or scored.why_constant)
            return self._solution(
                study, explained, thresholds, limits, replace(result, tree=scored.tree)
            )

        thresholds = thresholds_for(
            study, problem.cohort, self.n_thresholds, self.cutoffs, self.variables
        )
        return without_decoys(study, fitted, thresholds, learn, named=self.variables is not None)

    def _check_responder(self) -> None:
        if not isinstance(self.responder, bool | np.bool_):
            raise TreesurrError(f"responder must be true or false; got {self.responder!r}.")
        needed: dict[str, Any] = {"solver": "native", "loss": "squared", "leaf_penalty": 0}
        for name, value in needed.items() if self.responder else ():
            if not np.array_equal(given := getattr(self, name), value):
                raise TreesurrError(
                    f"A responder tree can be learned only with {name}={value!r}; got {given!r}."
                )

    def _limits_to_try(self, problem: Regression) -> list[TreeLimits]:
        candidates = super()._limits_to_try(problem)
        if self.responder and isinstance(self.max_depth, str):
            return [each for each in candidates if each.max_depth <= DEEPEST_RESPONDER_BY_CV]
        return candidates

    def _status(self, result: SearchResult, trees: str) -> SolverStatus:
        if not isinstance(result, TwoValued):
            return super()._status(result, trees)
        trees = f"{'monotone ' if any((self.monotone or {}).values()) else ''}two-valued {trees}"
        if result.is_optimal:
            return super()._status(result, trees)
        claim = (
            "Not proven optimal: the best tree found goes against a direction in monotone, so this "
            f"is the best of those that the search met, among the {trees}."
        )
        if result.timed_out:
            claim = f"Not proven optimal: the time limit cut short the search among {trees}."
            caution("responder-time-limit", seconds=self.time_limit)
        return SolverStatus(
            solver=self.solver, proven_optimal=False, claim=claim, objective=result.objective
        )


def beside_baseline(
    study: Study, learner: Learner, seed: int, shortcuts: Shortcuts | None
) -> tuple[Regression, BaselineTerm]:
    """The regression of what the baseline term g(X) leaves of the labels, and that term."""
    bound = bound_regression(study, learner, seed, shortcuts)
    fitted = nuisances_of(study, learner.nuisances, seed, shortcuts)
    baseline, estimate = fitted.once(
        ("baseline term", learner.weighting, learner.label),
        partial(fit_baseline, bound.cohort, bound.labels, bound.weights, fitted.products),
    )
    nuisances = bound.nuisances | {"baseline term": estimate}
    return replace(bound, labels=bound.labels - estimate.values, nuisances=nuisances), baseline


def by_held_out_outcomes(
    study: Study,
    problem: Regression,
    baseline: BaselineTerm,
    candidates: Sequence[Setting],
    predicted: Callable[[Setting, Regression, Cohort], Floats],
    seed: int,
) -> Setting:
    """The smallest rule that predicts held-out outcomes about as well as the best.

    Against ĥ, which has no noise, a larger rule would always win. `predicted` learns a candidate
    on part of the problem, and scores the held-out subjects.
    """
    judged = study.outcome_cohort
    weights = judged.weight if judged.in_population.any() else np.ones(len(judged))

    def parts(held: Integers) -> tuple[Regression, Cohort, Floats, Floats]:
        learn = np.flatnonzero(~np.isin(problem.cohort.person, judged.person[held]))
        subjects = judged.take(held)
        return (
            problem.take(learn),
            subjects,
            subjects.outcome - baseline.at(subjects),
            weights[held],
        )

    def held_out_losses(
        candidate: Setting, part: Regression, held: Cohort, rest: Floats, weight: Floats
    ) -> Floats:
        return weight * (rest - predicted(candidate, part, held)) ** 2

    return cross_validate(
        candidates,
        lambda: (parts(held) for _, held in judged.folds(N_FOLDS, seed)),
        held_out_losses,
        judged.numerics,
        CLEARLY_BETTER,
    )
