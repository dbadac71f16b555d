"""The sampling tree's search: exhaustive to depth two, local beyond."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from time import monotonic
from typing import Literal

import numpy as np

from treesurr import progress
from treesurr.search.problem import TreeLimits
from treesurr.search.sampling.exhaustive import best_under_each_root
from treesurr.search.sampling.local import LEAF, LocalSearch
from treesurr.search.sampling.problem import SamplingProblem
from treesurr.search.tree import Node

# A deeper search also starts from the best depth-2 tree, if groups × cuts³ is at most this.
AFFORDABLE = 10**9
ROOTS_TO_TRY = 3


@dataclass(frozen=True)
class SamplingResult:
    """A tree, its objective J, and what is known of it."""

    tree: Node
    objective: float
    status: Literal["optimal", "local", "out of time"]


class _OutOfTime(Exception):
    pass


def solve_sampling(
    problem: SamplingProblem, limits: TreeLimits, starts: Sequence[Node] = ()
) -> SamplingResult:
    """Minimize J. The result is never worse than any of `starts`, which must keep to the limits."""
    most_leaves = min(2**limits.max_depth, limits.max_leaves or 2**limits.max_depth)
    depth = min(limits.max_depth, most_leaves - 1)
    deadline = math.inf

    def check_time() -> None:
        if monotonic() > deadline:
            raise _OutOfTime

    search = LocalSearch(problem, depth, most_leaves, limits.min_samples_leaf, check_time)
    status: Literal["optimal", "local", "out of time"] = "optimal"
    if depth > 0 and problem.n_cuts > 0 and problem.constant_loss > 0:
        # The greedy tree is grown before the clock starts, so that there is always a fair answer.
        starts = [search.grown(LEAF), *(_bare(problem, tree) for tree in starts)]
        starts = [tree for tree in starts if search.merit(tree) > -math.inf]
        for tree in starts:
            search.offer(tree)
        deadline = monotonic() + (limits.time_limit or math.inf)
        try:
            if depth <= 2:
                search.best = _best_shallow_tree(search, check_time)
            else:
                status = "local"
                _search_locally(search, starts, check_time)
        except _OutOfTime:
            status = "out of time"
    tree = search.pruned(search.best)
    objective = max(problem.constant_loss - search.merit(tree), 0.0)
    return SamplingResult(problem.with_values(tree), objective, status)


def _bare(problem: SamplingProblem, tree: Node) -> Node:
    """The splits without values, so that equal structures are equal."""
    if tree.is_leaf:
        return LEAF
    return problem.split(problem.cut_number(tree), *(_bare(problem, sub) for sub in tree.children))


def _best_shallow_tree(search: LocalSearch, check_time: Callable[[], None]) -> Node:
    """The optimum to depth two. Among ties: the fewest leaves, then the earliest root cut."""
    problem, found = search.problem, [(0.0, LEAF)]
    roots = best_under_each_root(problem, search.min_subjects, min(search.most_leaves, 4))
    try:
        for root, trees in enumerate(roots, 1):
            found += trees
            progress.report("Trying every sampling tree of depth 2", root / problem.n_cuts)
            if root < problem.n_cuts:
                check_time()
    finally:
        top = max(merit for merit, _ in found)
        best = min(
            (t for merit, t in found if merit >= top - problem.tie), key=lambda t: t.n_leaves
        )
        search.offer(best)
    return best


def _search_locally(
    search: LocalSearch, starts: list[Node], check_time: Callable[[], None]
) -> None:
    problem = search.problem
    if len(problem.effects) * problem.n_cuts**3 <= AFFORDABLE:
        starts = [*starts, _best_shallow_tree(search, check_time)]
    starts = [*starts, *_other_roots(search)]
    for done, start in enumerate(starts):
        progress.report("Improving the sampling tree", done / (len(starts) + 1))
        search.with_best_splits(start)
    # Regrowing subtrees costs far more than moving splits, so only the best tree gets it.
    while True:
        best = search.best
        search.with_best_subtrees(search.with_best_splits(search.pruned(best)))
        if search.best is best:
            return


def _other_roots(search: LocalSearch) -> list[Node]:
    """The best single split on each of the few most promising variables."""
    problem = search.problem
    merits = np.round(search.cut_merits(LEAF, (), LEAF, LEAF) / problem.tie)
    best_cuts: dict[int, int] = {}
    for cut in np.argsort(-merits, kind="stable")[: np.isfinite(merits).sum()].tolist():
        best_cuts.setdefault(int(problem.variable_of[cut]), cut)
    return [problem.split(cut, LEAF, LEAF) for cut in list(best_cuts.values())[:ROOTS_TO_TRY]]
