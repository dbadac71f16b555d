"""The exact search: DL8.5's recursion over branches, with a cache and bounds.

A *branch* is the set of rows that meet some conditions. Its *frontier* is the best score (see
`kernels`) for each number of leaves. Scores add over leaves, so a frontier follows from those on
the two sides of each cut, and the leaf penalty and leaf limit only pick a point on the root's.
Branches with three levels or fewer to go are solved from histograms, without recursion.
"""

import functools
import math
from time import monotonic
from typing import Any, TypeAlias

import numpy as np

from treesurr import progress
from treesurr.arrays import Codes, Floats, Integers
from treesurr.search import kernels
from treesurr.search.branches import Branch, Cache, Frontier, narrowed
from treesurr.search.kernels import NO, YES
from treesurr.search.problem import TIE, Problem, TreeLimits
from treesurr.search.size import MOST_TABLE_CUTS
from treesurr.search.threads import Stopped, in_threads
from treesurr.search.tree import Node
from treesurr.search.triples import score_triples
from treesurr.search.vectors import LANES

Table: TypeAlias = tuple[Codes, Integers]  # the `columns` and `offsets` of the kernels

# Rows and histogram cells visited in one kernel call. Time and Ctrl-C are noticed between calls.
WORK_PER_CALL = 20_000_000
# Each thread has its own table of `triples`; fewer threads are used if they would need more.
TABLE_BYTES = 512 * 2**20
# A bound must win by more than rounding and the tie rule can account for.
BOUND_MARGIN = 1e-9


def native_tree(problem: Problem, n_threads: int, note: str = "") -> tuple[Node, bool]:
    """The best splits for a standardized problem, and whether the search ran to the end.

    `note` is added to the reports of progress.
    """
    _compile()
    depth = min(int(problem.limits.max_depth), problem.most_leaves - 1)
    if problem.limits.time_limit is None:
        depths, deadline = [depth], math.inf
    else:
        # Shallower searches cost little, and leave a good tree in hand when time runs out.
        depths, deadline = list(range(1, depth + 1)), monotonic() + problem.limits.time_limit
    search, trees = Search(problem, n_threads), []
    for depth in depths:
        stage = f"Searching trees of depth {depth}{note}"
        tree, finished = search.best_tree(depth, deadline, stage)
        trees.append(tree)
        if not finished:
            return min(trees, key=lambda t: problem.objective(t, problem.rows)), False
    return trees[-1], True


@functools.cache
def _compile() -> None:
    """Run every kernel once, so that compiling is in this thread and outside any time limit."""
    codes, y = np.arange(4, dtype=np.uint8)[:, None], np.arange(4.0)
    problem = Problem(codes, y, np.full(4, 0.25), "squared", TreeLimits(3, 1))
    Search(problem, 1).best_tree(3, math.inf, None)


class Search:
    """One problem's arrays, and the frontiers of the branches solved so far."""

    def __init__(self, problem: Problem, n_threads: int) -> None:
        self.problem, self.n_threads = problem, n_threads
        self.columns = np.require(problem.codes.T, requirements=["C", "W"])
        self.stats = kernels.row_statistics(problem.y, problem.weights)
        self.min_rows = int(problem.limits.min_samples_leaf)
        self.penalty, self.most_leaves = problem.limits.leaf_penalty, problem.most_leaves
        self.n_cuts = int(self.columns.max(axis=1).sum())
        self.cache = Cache()
        self.deadline = math.inf
        self.stage: str | None = None

    def best_tree(self, depth: int, deadline: float, stage: str | None) -> tuple[Node, bool]:
        """The best tree among those scored in time, and whether all of them were."""
        root, finished = Branch(self.problem.rows), True
        self.deadline, self.stage = deadline, stage
        split = Splitting(self, root, depth)
        try:
            split.score()
        except Stopped:
            finished = False
        self.deadline = math.inf  # spelling out a tree already found is quick, and must finish
        frontier = split.frontier()
        values = self.penalized(frontier.scores)
        n_leaves = int(np.argmax(values >= values.max() - TIE)) + 1
        return self._tree(root, depth, n_leaves, frontier), finished

    def _tree(
        self, branch: Branch, depth: int, n_leaves: int, frontier: Frontier | None = None
    ) -> Node:
        frontier = frontier or self.cache.get(branch.conditions, depth) or self.solve(branch, depth)
        if n_leaves == 1:
            return Node(0.0)
        variable, cut, n_yes = frontier.choices[n_leaves - 1].tolist()
        yes, no = (
            self._tree(branch.child(self.columns, variable, side, cut), depth - 1, size)
            if size > 1
            else Node(0.0)
            for side, size in ((YES, n_yes), (NO, n_leaves - n_yes))
        )
        return Node(0.0, variable, cut, yes, no)

    def solve(self, branch: Branch, depth: int) -> Frontier:
        """Work out a branch's frontier, and keep it."""
        room = min(self.most_leaves, len(branch.rows) // self.min_rows)
        split = Splitting(self, branch, min(depth, max(1, room - 1)))
        split.score()
        frontier = split.frontier()
        self.cache.put(branch.conditions, depth, frontier)
        return frontier

    def penalized(self, scores: Floats) -> Floats:
        return scores - self.penalty * np.arange(1, scores.shape[-1] + 1)

    def check_time(self) -> None:
        if monotonic() > self.deadline:
            raise Stopped

    def stop(self) -> None:
        """Make every thread stop at its next look at the clock."""
        self.deadline = -math.inf


class Splitting:
    """The work on one branch: its useful cuts, and the best scores so far on their `sides`."""

    def __init__(self, search: Search, branch: Branch, depth: int) -> None:
        self.search, self.branch, self.depth = search, branch, depth
        self.is_root = not branch.conditions
        self.n_threads = search.n_threads if self.is_root else 1
        self.columns, self.stats = search.columns, search.stats
        if not self.is_root:
            self.columns = self.columns.take(branch.rows, axis=1)
            self.stats = self.stats.take(branch.rows, axis=0)
        cuts, leaves = np.empty((search.n_cuts, 2), dtype=np.int64), np.empty((search.n_cuts, 2))
        n_cuts, self.as_leaf = kernels.useful_cuts(
            self.columns, self.stats, search.min_rows, cuts, leaves
        )
        self.cuts, self.leaves = cuts[:n_cuts], leaves[:n_cuts]
        self.size = min(2**depth, search.most_leaves, len(branch.rows) // search.min_rows)
        self.sides = np.full((n_cuts, 2, max(4, min(2 ** (depth - 1), self.size))), -np.inf)

    def score(self) -> None:
        """Fill `sides`. A cut left at −∞ is never chosen."""
        self.search.check_time()
        # Bound: a split cannot gain more than the branch's whole loss, and it adds a leaf.
        if (
            self.depth > 2
            and self.search.problem.leaf_loss(self.branch.rows) <= self.search.penalty
        ):
            return
        self.sides[:, :, 0] = self.leaves
        if self.depth == 1 or len(self.cuts) < 2:
            return
        if self.depth > 3 or (self.depth == 3 and len(self.cuts) > MOST_TABLE_CUTS):
            self._recurse()
        else:
            self._from_histograms()
        self._report(1.0)

    def frontier(self) -> Frontier:
        frontier = Frontier(np.empty(self.size), np.zeros((self.size, 3), dtype=np.int64))
        frontier.scores[0] = self.as_leaf
        kernels.join_sides(self.sides, self.cuts, TIE, frontier.scores, frontier.choices)
        return frontier

    def _report(self, done: float) -> None:
        if self.is_root and self.search.stage:
            progress.report(self.search.stage, done)

    def _from_histograms(self) -> None:
        """Depths 2 and 3, from every pair and triple of variables."""
        table, splits = kernels.recode(self.columns, self.cuts), np.empty((0, 2, 2, 0))
        try:
            if self.depth == 3:
                splits = np.full((len(self.cuts), 2, 2, len(self.cuts) + LANES), -np.inf)
                self._raise(splits, score_triples, table)
        except Stopped:
            if self.is_root:  # what has been scored so far still makes trees
                self.search.deadline = math.inf
                self._raise(self.sides, kernels.score_pairs, table, splits)
            raise
        self._raise(self.sides, kernels.score_pairs, table, splits)

    def _raise(self, best: Floats, kernel: Any, table: Table, *inputs: Floats) -> None:
        """Raise `best` by a kernel. Threads take separate pairs; a maximum knows no order."""
        n_threads = max(1, min(self.n_threads, TABLE_BYTES // best.nbytes))
        copies: list[Floats] = []

        def work(thread: int) -> None:
            if thread:
                copies.append(own := np.full_like(best, -np.inf))
            self._sweep(kernel, table, thread, n_threads, *inputs, own if thread else best)

        try:
            in_threads(work, n_threads, self.search.stop)
        finally:
            for copy in copies:
                np.maximum(best, copy, out=best)

    def _sweep(self, kernel: Any, table: Table, first: int, stride: int, *scores: Floats) -> None:
        """Run a kernel over every `stride`-th pair of variables, in short calls."""
        (columns, offsets), pair = table, np.zeros(2, dtype=np.int64)
        if first:
            kernels.advance(pair, first, len(columns))
        while pair[0] < len(columns):
            self.search.check_time()
            if pair[0] and (kernel is score_triples or self.depth == 2):
                self._report(1 - (1 - int(pair[0]) / len(columns)) ** self.depth)
            min_rows = self.search.min_rows
            kernel(columns, self.stats, offsets, min_rows, pair, stride, WORK_PER_CALL, *scores)

    def _recurse(self) -> None:
        """Solve the branches on both sides of each cut. Threads write to separate cuts."""
        del self.columns, self.stats  # or each level of the recursion would hold a copy
        waiting = iter(range(len(self.cuts)))

        def work(_: int) -> None:
            for number in waiting:
                self._report(number / len(self.cuts))
                self._solve_side(number, YES)
                if not self._is_beaten(number):
                    self._solve_side(number, NO)

        in_threads(work, self.n_threads, self.search.stop)

    def _solve_side(self, number: int, side: int) -> None:
        search, depth, (variable, cut) = self.search, self.depth - 1, self.cuts[number].tolist()
        frontier = search.cache.get(narrowed(self.branch.conditions, variable, side, cut), depth)
        if frontier is None:
            frontier = search.solve(self.branch.child(search.columns, variable, side, cut), depth)
        self.sides[number, side, : len(frontier.scores)] = frontier.scores

    def _is_beaten(self, number: int) -> bool:
        """Bound: whether a cut loses to a tree already found even if its no side fits perfectly."""
        search, (variable, cut) = self.search, self.cuts[number].tolist()
        if search.problem.limits.limits_leaves:  # a worse tree with fewer leaves may yet be needed
            return False
        if search.cache.get(narrowed(self.branch.conditions, variable, NO, cut), self.depth - 1):
            return False  # there is no work to save
        best = search.penalized(self.sides).max(axis=2)
        rows = self.branch.child(search.columns, variable, NO, cut).rows
        perfect = (search.problem.weights.take(rows) * search.problem.y.take(rows) ** 2).sum()
        ceiling = best[number, YES] + perfect - search.penalty
        return bool(ceiling < best.sum(axis=1).max() - BOUND_MARGIN)
