"""The exact search: DL8.5's recursion over branches, with a cache and bounds.

A *branch* is the set of rows that meet some conditions. Its *frontier* is the best merit (see
`kernels`) for each number of leaves. Merits add over leaves, so a frontier follows from those on
the two sides of each cut, and the leaf penalty and leaf limit only pick a point on the root's.
Branches with one or two levels to go are solved from histograms. With three or four, the `screen`
rules out most cuts first, also of the branches just below, so a frontier is exact only where the
best tree could use it.
"""

import functools
import math
from collections.abc import Callable, Sequence
from time import monotonic

import numpy as np

from treesurr import progress
from treesurr.arrays import Codes, Floats
from treesurr.errors import TreesurrError, caution
from treesurr.search import kernels
from treesurr.search.branches import (
    ROUGH,
    Cache,
    Conditions,
    Crew,
    Frontier,
    Step,
    Stopped,
    Subproblem,
    narrowed,
)
from treesurr.search.kernels import MOST_CUTS as CUTS_PER_COLUMN
from treesurr.search.kernels import NO, SLOTS, YES
from treesurr.search.problem import TIE, Node, Problem, TreeLimits
from treesurr.search.screen import Preview, Screen
from treesurr.search.simd import aligned

# --------------------------------------------------------------------------------------------------
# How long an exact search would take, worked out before any of it is done.
# --------------------------------------------------------------------------------------------------

MOST_CUTS = 100_000
# Depth 3 keeps a table of 32 bytes for each two cuts. With more, it recurses to depth 2 instead.
MOST_TABLE_CUTS = 2000
LONG, TOO_LONG = 600.0, 86_400.0

# Seconds on one core of a server of today. They are fixed, so that every machine refuses alike.
PER_ROW, PER_TWO_CUTS, PER_THREE_CUTS, PER_BRANCH = 1e-9, 12e-9, 7e-9, 1e-4


def estimated_seconds(n_rows: int, n_cuts: Sequence[int], limits: TreeLimits) -> float:
    """About how long the native search takes on one core, without its screen and bounds."""
    cuts = [int(size) for size in n_cuts if size]
    total, n_columns = sum(cuts), sum(math.ceil(size / CUTS_PER_COLUMN) for size in cuts)
    most_leaves = min(n_rows // limits.min_samples_leaf, limits.max_leaves or n_rows)
    depth = max(1, min(int(limits.max_depth), most_leaves - 1))
    by_histograms = min(depth, 3 if total <= MOST_TABLE_CUTS else 2)
    above = depth - by_histograms
    # A branch is a set of conditions, a box of bins and a set of rows: the fewest of these counts.
    branches = min(
        sum(math.comb(2 * total, level) for level in range(above + 1)),
        math.prod((size + 1) * (size + 2) // 2 for size in cuts[:100]),
        2 ** min(n_rows, 200),
    )
    passes = math.comb(n_columns + by_histograms, by_histograms)
    scoring = [0, PER_TWO_CUTS * total**2 / 2, PER_THREE_CUTS * total**3 / 6][by_histograms - 1]
    return float(branches) * (PER_BRANCH + PER_ROW * passes * n_rows / 2**above + scoring)


def check_size(n_rows: int, n_cuts: Sequence[int], limits: TreeLimits, repeats: int = 1) -> None:
    """Refuse a search of more than a day and warn of a long one, unless it has a time limit."""
    total = int(sum(n_cuts))
    if total > MOST_CUTS:
        raise TreesurrError(
            f"The search has {total:,} thresholds, and the limit is {MOST_CUTS:,}. Lower "
            "n_thresholds, or use fewer variables."
        )
    if limits.time_limit is not None:
        return
    seconds = repeats * estimated_seconds(n_rows, n_cuts, limits)
    if seconds > TOO_LONG:
        raise TreesurrError(
            f"An exact search of depth {limits.max_depth} over {total:,} thresholds is too large: "
            f"it could take {_span(seconds)}. Lower max_depth or n_thresholds, use fewer "
            "variables, or set a time_limit."
        )
    if seconds > LONG:
        caution("search-long", depth=limits.max_depth, thresholds=total, duration=_span(seconds))


def forecast(seconds: float) -> str:
    """Words for the progress line of a long search, since a caution may be held until the end."""
    return f" (could take {_span(seconds)} on one core)" if seconds > LONG else ""


def _span(seconds: float) -> str:
    for unit, length in (("minutes", 60), ("hours", 3600), ("days", 86_400)):
        if seconds < 100 * length:
            return f"about {seconds / length:.0f} {unit}"
    return "months or more"


# --------------------------------------------------------------------------------------------------
# The exact search: DL8.5's recursion over branches, with a cache and bounds.
# --------------------------------------------------------------------------------------------------

# A bound must win by more than rounding and the tie rule can account for.
BOUND_MARGIN = 1e-9
FEW_CONTENDERS = 3  # with two levels to go, histograms of all cuts are quicker than solving more


def native_tree(problem: Problem, n_threads: int, note: str = "") -> tuple[Node, bool]:
    """The best splits for a standardized problem, and whether the search ran to the end.

    `note` is added to the reports of progress.
    """
    depth = min(int(problem.limits.max_depth), problem.most_leaves - 1)
    _compile(min(depth, 3))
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
def _compile(depth: int) -> None:
    """Run this depth's kernels, so that compiling is in this thread and outside any time limit."""
    codes, y = np.arange(4, dtype=np.uint8)[:, None], np.arange(4.0)
    problem = Problem(codes, y, np.full(4, 0.25), "squared", TreeLimits(depth, 1))
    Search(problem, 1).best_tree(depth, math.inf, None)
    if depth == 3:  # which needs histograms of two levels only now and then
        _compile(2)
        kernels.gathered(codes.T.copy(), problem.rows)


class Search:
    """One problem's arrays, and the frontiers of the branches solved so far."""

    def __init__(self, problem: Problem, n_threads: int) -> None:
        self.problem, self.n_threads = problem, n_threads
        self.columns = np.require(problem.codes.T, requirements=["C", "W"])
        self.stats = kernels.row_statistics(problem.y, problem.weights)
        self.min_rows = int(problem.limits.min_samples_leaf)
        self.penalty, self.most_leaves = problem.limits.leaf_penalty, problem.most_leaves
        self.cache = Cache()
        self.deadline = math.inf
        self.stage: str | None = None

    def best_tree(self, depth: int, deadline: float, stage: str | None) -> tuple[Node, bool]:
        """The best tree among those rated in time, and whether all of them were."""
        root, finished = Subproblem(self.problem.rows), True
        self.deadline, self.stage = deadline, stage
        split = Splitting(self, root, depth)
        try:
            split.rate()
        except Stopped:
            finished = False
        self.deadline = math.inf  # spelling out a tree already found is quick, and must finish
        frontier = split.frontier()
        values = self.penalized(frontier.merits)
        n_leaves = int(np.argmax(values >= values.max() - TIE)) + 1
        return self._tree(root.conditions, depth, n_leaves, frontier), finished

    def _tree(
        self, conditions: Conditions, depth: int, n_leaves: int, frontier: Frontier | None = None
    ) -> Node:
        if n_leaves == 1:
            return Node(0.0)
        frontier = frontier or self.cache.get(conditions, depth)
        if frontier is None:
            branch = Subproblem(self.problem.rows)
            for condition in conditions:
                branch = branch.child(self.columns, *condition)
            frontier = self.solve(branch, depth)
        variable, cut, n_yes = frontier.choices[n_leaves - 1].tolist()
        yes, no = (
            self._tree(narrowed(conditions, variable, side, cut), depth - 1, size)
            for side, size in ((YES, n_yes), (NO, n_leaves - n_yes))
        )
        return Node(0.0, variable, cut, yes, no)

    def solve(self, branch: Subproblem, depth: int, preview: Preview | None = None) -> Frontier:
        """Work out a branch's frontier, and keep it."""
        room = min(self.most_leaves, len(branch.rows) // self.min_rows)
        split = Splitting(self, branch, min(depth, max(1, room - 1)))
        split.rate(preview)
        frontier = split.frontier()
        self.cache.put(branch.conditions, depth, frontier)
        return frontier

    def penalized(self, merits: Floats) -> Floats:
        return merits - self.penalty * np.arange(1, merits.shape[-1] + 1)

    def report(self, done: float) -> None:
        if self.stage:
            progress.report(self.stage, done)

    def check_time(self) -> None:
        if monotonic() > self.deadline:
            raise Stopped

    def stop(self) -> None:
        """Make every thread stop at its next look at the clock."""
        self.deadline = -math.inf


class Splitting:
    """The work on one branch: its useful cuts, and the best merits so far on their `sides`."""

    def __init__(self, search: Search, branch: Subproblem, depth: int) -> None:
        self.search, self.branch, self.depth = search, branch, depth
        self.is_root = not branch.conditions
        if self.is_root:
            self.crew = Crew(search.n_threads, search.check_time, search.stop, search.report)
        else:
            self.crew = Crew(1, search.check_time, search.stop)
        self.cuts, self.leaves, self.as_leaf = kernels.useful_cuts(
            search.columns, search.stats, branch.rows, search.min_rows
        )
        self.size = min(2**depth, search.most_leaves, len(branch.rows) // search.min_rows)
        self.sides = np.full((len(self.cuts), 2, min(2 ** (depth - 1), self.size)), -np.inf)
        self.preview: Callable[[int, int], Preview | None] = lambda number, side: None

    def rate(self, preview: Preview | None = None) -> None:
        """Fill `sides`. A cut left at −∞ is never chosen."""
        search = self.search
        search.check_time()
        # Bound: a split cannot gain more than the branch's whole loss, and it adds a leaf.
        if self.depth > 2 and search.problem.leaf_loss(self.branch.rows) <= search.penalty:
            return
        self.sides[:, :, 0] = self.leaves
        if self.depth == 1 or len(self.cuts) < 2:
            return
        # When time runs out in a screen of four levels, it has no tree to show.
        deepest_screen = 3 if self.is_root and search.deadline < math.inf else 4
        if self.depth == 2:
            self._two_levels(preview)
        elif self.depth <= deepest_screen and len(self.cuts) <= MOST_TABLE_CUTS:
            self._screen_and_confirm()
        else:
            self.crew.share(self._solve_unless_beaten, range(len(self.cuts)))
        self.crew.report(1.0)

    def frontier(self) -> Frontier:
        return Frontier.joining(self.sides, self.cuts, self.as_leaf, self.size)

    def _table(self) -> tuple[Codes, Floats]:
        return self.branch.table(self.search.columns, self.search.stats)

    def _two_levels(self, preview: Preview | None) -> None:
        """Solve the cuts that the parent's screen leaves, if they are few, and otherwise all."""
        if preview:
            rough = self.sides.copy()
            rough[:, :, 1] = preview.at(self.cuts)
            contenders = self._contenders(rough, preview.error)
            if len(contenders) <= FEW_CONTENDERS:
                return self.crew.share(self._solve_sides, contenders)
        return self._from_histograms()

    def _from_histograms(self) -> None:
        columns, stats = self._table()
        columns, offsets = kernels.recode(columns, self.cuts)

        def new_step() -> Step:
            sums = aligned((kernels.most_cells(offsets), SLOTS), np.float64)
            table = columns, offsets, stats
            return functools.partial(kernels.rate_pairs, *table, self.search.min_rows, sums)

        self.crew.sweep(new_step, len(columns), self.sides)

    def _screen_and_confirm(self) -> None:
        screen = Screen.of(*self._table(), self.cuts, self.search.min_rows)
        rough = np.full((len(self.cuts), 2, 2 ** (self.depth - 1)), -np.inf)
        rough[:, :, 0] = self.leaves
        try:
            if self.depth == 3:
                self.preview = functools.partial(screen.preview, screen.rate(rough, self.crew))
            error = screen.error if self.depth == 3 else self._screen_sides(screen, rough)
            self.crew.quiet().share(self._solve_sides, self._contenders(rough, error))
        except Stopped:
            if self.is_root and self.depth == 3:  # what has been rated so far still makes a tree
                self.search.deadline = math.inf
                self._solve_sides(self._contenders(rough, 0.0)[0])
            raise

    def _screen_sides(self, screen: Screen, rough: Floats) -> float:
        """Four levels: fill `rough` from the three on each side of each cut. Returns its error."""
        cache, errors = self.search.cache, np.zeros((len(self.cuts), 2))

        def screen_cut(number: int) -> None:
            for side in (YES, NO):
                conditions = self._conditions(number, side)
                frontier = cache.get(conditions, ROUGH)
                if frontier is None:
                    frontier = screen.frontier_below(number, side, self.crew.alone())
                    cache.put(conditions, ROUGH, frontier)
                rough[number, side, 1:], errors[number, side] = frontier.merits[1:], frontier.error

        self.crew.share(screen_cut, range(len(self.cuts)))
        return float(errors.sum(axis=1).max())

    def _contenders(self, rough: Floats, error: float) -> list[int]:
        """The cuts that may be the best, if every tree's merit is within `error` of `rough`."""
        search, found = self.search, np.empty(len(rough), dtype=np.int64)
        best = Frontier.joining(rough, self.cuts, self.as_leaf, self.size).merits
        # Under a leaf limit, the branch above may need the best tree of any size.
        if self.is_root or not search.problem.limits.limits_leaves:
            prices = search.penalty * np.arange(self.size)
            best = max((best - prices).tolist()[1:]) + prices
        needed = best - (2 * error + BOUND_MARGIN)
        return found[: kernels.list_cuts_above(rough, needed, found)].tolist()

    def _solve_sides(self, number: int) -> None:
        self._solve_side(number, YES)
        self._solve_side(number, NO)

    def _solve_unless_beaten(self, number: int) -> None:
        self._solve_side(number, YES)
        if not self._is_beaten(number):
            self._solve_side(number, NO)

    def _conditions(self, number: int, side: int) -> Conditions:
        variable, cut = self.cuts[number].tolist()
        return narrowed(self.branch.conditions, variable, side, cut)

    def _solve_side(self, number: int, side: int) -> None:
        search, depth, (variable, cut) = self.search, self.depth - 1, self.cuts[number].tolist()
        frontier = search.cache.get(self._conditions(number, side), depth)
        if frontier is None:
            child = self.branch.child(search.columns, variable, side, cut)
            frontier = search.solve(child, depth, self.preview(number, side))
        self.sides[number, side, : len(frontier.merits)] = frontier.merits

    def _is_beaten(self, number: int) -> bool:
        """Bound: whether a cut loses to a tree already found even if its no side fits perfectly."""
        search, (variable, cut) = self.search, self.cuts[number].tolist()
        if search.problem.limits.limits_leaves:  # a worse tree with fewer leaves may yet be needed
            return False
        if search.cache.get(self._conditions(number, NO), self.depth - 1):
            return False  # there is no work to save
        best = search.penalized(self.sides).max(axis=2)
        rows = self.branch.child(search.columns, variable, NO, cut).rows
        perfect = (search.problem.weights.take(rows) * search.problem.y.take(rows) ** 2).sum()
        ceiling = best[number, YES] + perfect - search.penalty
        return bool(ceiling < best.sum(axis=1).max() - BOUND_MARGIN)
