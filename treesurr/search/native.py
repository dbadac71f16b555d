"""The exact search: DL8.5's recursion over branches, with a cache and bounds.

A *branch* is the set of rows that meet some conditions. Its *frontier* is the best score (see
`kernels`) for each number of leaves. Scores add over leaves, so a frontier follows from those on
the two sides of each cut, and the leaf penalty and leaf limit only pick a point on the root's.
Branches with three levels or fewer to go are solved from histograms, without recursion.
"""

import functools
import math
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from time import monotonic

import numpy as np

from treesurr import progress
from treesurr.arrays import Codes, Floats, Integers
from treesurr.search import kernels
from treesurr.search.kernels import NO, YES
from treesurr.search.problem import TIE, Problem, TreeLimits
from treesurr.search.tree import Node

# Rows and histogram cells visited in one kernel call. Time and Ctrl-C are noticed between calls.
WORK_PER_CALL = 4_000_000

# A bound must win by more than rounding and the tie rule can account for.
BOUND_MARGIN = 1e-9

Mapper = Callable[[Callable[[int], None], Iterable[int]], Iterable[None]]


class _OutOfTime(Exception):
    pass


@dataclass(frozen=True)
class Branch:
    """Some rows, and the (variable, side, cut) conditions that select them."""

    rows: Integers
    conditions: frozenset[tuple[int, int, int]] = frozenset()

    def child(self, column: Codes, variable: int, cut: int, side: int) -> "Branch":
        # A later cut on the same side of a variable is tighter, so it replaces the earlier one.
        kept = {condition for condition in self.conditions if condition[:2] != (variable, side)}
        rows = self.rows[(column[self.rows] <= cut) == (side == YES)]
        return Branch(rows, frozenset({*kept, (variable, side, cut)}))


@dataclass(frozen=True)
class Frontier:
    """For k + 1 leaves: the best score, and that tree's (first cut, leaves on its yes side)."""

    scores: Floats
    choices: Integers


def native_tree(problem: Problem, n_threads: int) -> tuple[Node, bool]:
    """The best splits for a standardized problem, and whether the search ran to the end."""
    depth = min(int(problem.limits.max_depth), problem.most_leaves - 1)
    if problem.limits.time_limit is None:
        depths, deadline = [depth], math.inf
    else:
        _compile()
        # Shallower searches cost little, and leave a good tree in hand when time runs out.
        depths, deadline = list(range(1, depth + 1)), monotonic() + problem.limits.time_limit
    trees = []
    with ThreadPoolExecutor(n_threads) as pool:
        search = Search(problem, pool.map if n_threads > 1 else map)
        try:
            for depth in depths:
                tree, finished = search.best_tree(depth, deadline)
                trees.append(tree)
                if not finished:
                    return min(trees, key=lambda t: problem.objective(t, problem.rows)), False
        finally:
            search.deadline = -math.inf  # after Ctrl-C, the other threads stop at their next call
    return trees[-1], True


@functools.cache
def _compile() -> None:
    """Run every kernel once, so that compiling does not count toward a time limit."""
    codes, y = np.arange(4, dtype=np.uint8)[:, None], np.arange(4.0)
    with progress.listening(None):
        native_tree(Problem(codes, y, np.full(4, 0.25), "squared", TreeLimits(3, 1)), 1)


class Search:
    """One problem's arrays, and the frontiers of the branches solved so far."""

    def __init__(self, problem: Problem, mapper: Mapper) -> None:
        self.problem, self.mapper = problem, mapper
        self.columns = np.require(problem.codes.T, requirements=["C", "W"])
        self.stats = kernels.row_statistics(problem.y, problem.weights)
        self.min_rows = int(problem.limits.min_samples_leaf)
        self.penalty = problem.limits.leaf_penalty
        self.n_cuts = self.columns.max(axis=1).astype(np.int64)
        self.offsets = np.concatenate([[0], self.n_cuts.cumsum()])
        self.variables: list[int] = np.flatnonzero(self.n_cuts).tolist()
        self.cache: dict[tuple[frozenset[tuple[int, int, int]], int], Frontier] = {}
        self.deadline = math.inf

    @functools.cached_property
    def pairs(self) -> Integers:
        """Each pair of variables once, and each variable with itself."""
        positions = np.column_stack(np.triu_indices(len(self.variables)))
        return np.array(self.variables, dtype=np.int64)[positions]

    def best_tree(self, depth: int, deadline: float) -> tuple[Node, bool]:
        """The best tree among the root cuts finished in time, and whether all of them were."""
        root, finished = Branch(self.problem.rows), True
        sides = self._unscored_sides(root, depth)
        self.deadline = deadline
        try:
            self._score_sides(root, depth, sides)
        except _OutOfTime:
            finished = False
        self.deadline = math.inf  # spelling out a tree already found is quick, and must finish
        frontier = self._joined(root, sides)
        values = self._penalized(frontier.scores)
        n_leaves = int(np.argmax(values >= values.max() - TIE)) + 1
        return self._tree(root, depth, n_leaves, frontier), finished

    def _tree(
        self, branch: Branch, depth: int, n_leaves: int, frontier: Frontier | None = None
    ) -> Node:
        if n_leaves == 1:
            return Node(0.0)
        number, n_yes = (frontier or self._frontier(branch, depth)).choices[n_leaves - 1].tolist()
        variable = int(np.searchsorted(self.offsets, number, side="right")) - 1
        cut = number - int(self.offsets[variable])
        yes, no = (
            self._tree(branch.child(self.columns[variable], variable, cut, side), depth - 1, size)
            for side, size in ((YES, n_yes), (NO, n_leaves - n_yes))
        )
        return Node(0.0, variable, cut, yes, no)

    def _frontier(self, branch: Branch, depth: int) -> Frontier:
        depth = min(depth, max(1, self._most_leaves(branch, depth) - 1))
        # Conditions are a set, so a branch reached in any order has one entry.
        key = (branch.conditions, depth)
        if key not in self.cache:
            sides = self._unscored_sides(branch, depth)
            self._score_sides(branch, depth, sides)
            self.cache[key] = self._joined(branch, sides)
        return self.cache[key]

    def _most_leaves(self, branch: Branch, depth: int) -> int:
        return min(2**depth, self.problem.most_leaves, len(branch.rows) // self.min_rows)

    def _unscored_sides(self, branch: Branch, depth: int) -> Floats:
        width = max(4, self._most_leaves(branch, depth - 1)) if depth > 3 else 2 ** (depth - 1)
        return np.full((self.offsets[-1], 2, width), -np.inf)

    def _joined(self, branch: Branch, sides: Floats) -> Frontier:
        size = min(2 * sides.shape[2], self.problem.most_leaves, len(branch.rows) // self.min_rows)
        frontier = Frontier(np.empty(size), np.zeros((size, 2), dtype=np.int64))
        count, weight, fine, moment = self.stats.take(branch.rows, axis=0).sum(axis=0)
        frontier.scores[0] = kernels.leaf_score(count, weight, fine, moment, self.min_rows)
        kernels.join_sides(sides, TIE, frontier.scores, frontier.choices)
        return frontier

    def _penalized(self, scores: Floats) -> Floats:
        return scores - self.penalty * np.arange(1, len(scores) + 1)

    def _check_time(self) -> None:
        if monotonic() > self.deadline:
            raise _OutOfTime

    def _score_sides(self, branch: Branch, depth: int, sides: Floats) -> None:
        """Fill `sides` for the trees of this depth. A cut left at −∞ is never chosen."""
        self._check_time()
        # Bound: a split cannot gain more than the branch's whole loss, and it adds a leaf.
        if self.problem.leaf_loss(branch.rows) <= self.penalty:
            return
        columns, stats = (
            self.columns.take(branch.rows, axis=1),
            self.stats.take(branch.rows, axis=0),
        )
        if depth == 2:
            # Depth 2 is the yes side of a root cut that sends every row there.
            sides[:] = self._sweep(columns, stats, np.array([len(stats)]))[0, YES]
            return
        kernels.score_leaves(columns, stats, self.offsets, self.min_rows, sides)
        if depth == 1:
            return
        if depth == 3:
            sweep = functools.partial(self._sweep_root, columns, stats, sides)
            steps = self.mapper(sweep, self.variables)
        else:
            steps = map(functools.partial(self._recurse, branch, depth, sides), self.variables)
        for done, _ in enumerate(steps, 1):
            if not branch.conditions:
                progress.report(f"Searching trees of depth {depth}", done / len(self.variables))

    def _root_cuts(self, column: Codes, variable: int, sides: Floats) -> tuple[Integers, Integers]:
        """The variable's cuts that are worth a search, and how many rows each sends to yes."""
        counts = np.bincount(column, minlength=self.n_cuts[variable] + 1)[:-1]
        as_leaves = sides[self.offsets[variable] : self.offsets[variable + 1], :, 0]
        # A cut above an empty bin repeats the one below it, which wins the tie.
        cuts = np.flatnonzero((counts > 0) & np.isfinite(as_leaves).all(axis=1))
        return cuts, counts.cumsum()[cuts]

    def _sweep_root(self, columns: Codes, stats: Floats, sides: Floats, variable: int) -> None:
        """Depth 3: score both sides of one variable's cuts. Threads write to separate cuts."""
        self._check_time()
        cuts, ends = self._root_cuts(columns[variable], variable, sides)
        if not cuts.size:
            return
        order = np.argsort(columns[variable], kind="stable")
        below = self._sweep(columns.take(order, axis=1), stats.take(order, axis=0), ends)
        yes, no = below[:, :, :, YES], below[:, :, :, NO]
        numbers = self.offsets[variable] + cuts
        three_leaves = np.maximum(yes[..., 0] + no[..., 1], yes[..., 1] + no[..., 0])
        sides[numbers, :, 1] = (yes[..., 0] + no[..., 0]).max(axis=2)
        sides[numbers, :, 2] = three_leaves.max(axis=2)
        sides[numbers, :, 3] = (yes[..., 1] + no[..., 1]).max(axis=2)

    def _sweep(self, columns: Codes, stats: Floats, ends: Integers) -> Floats:
        """Run `kernels.sweep_pairs` over all pairs, in short calls."""
        below = np.full((len(ends), 2, self.offsets[-1], 2, 2), -np.inf)
        work_per_pair = len(stats) + len(ends) * (int(self.n_cuts.max()) + 1) ** 2
        step = max(1, WORK_PER_CALL // work_per_pair)
        for start in range(0, len(self.pairs), step):
            self._check_time()
            pairs = self.pairs[start : start + step]
            kernels.sweep_pairs(columns, stats, self.offsets, pairs, ends, self.min_rows, below)
        return below

    def _recurse(self, branch: Branch, depth: int, sides: Floats, variable: int) -> None:
        """Depth 4 and more: solve the branches on both sides of one variable's cuts."""
        column = self.columns[variable]
        for cut in self._root_cuts(column[branch.rows], variable, sides)[0].tolist():
            yes, no = (branch.child(column, variable, cut, side) for side in (YES, NO))
            number = self.offsets[variable] + cut
            scores = self._frontier(yes, depth - 1).scores
            sides[number, YES, : len(scores)] = scores
            if not self._is_beaten(scores, no, sides):
                scores = self._frontier(no, depth - 1).scores
                sides[number, NO, : len(scores)] = scores

    def _is_beaten(self, yes_scores: Floats, no: Branch, sides: Floats) -> bool:
        """Bound: whether a cut loses to a tree already found even if its no side fits perfectly."""
        if self.problem.limits.limits_leaves:  # a worse tree with fewer leaves may yet be needed
            return False
        penalties = self.penalty * np.arange(1, sides.shape[2] + 1)
        found = (sides - penalties).max(axis=2).sum(axis=1).max()
        perfect = (self.problem.weights[no.rows] * self.problem.y[no.rows] ** 2).sum()
        ceiling = self._penalized(yes_scores).max() + perfect - self.penalty
        return bool(ceiling < found - BOUND_MARGIN)
