"""The exact search: DL8.5's recursion over branches, with a cache and bounds.

A *branch* is the set of rows that meet some conditions. Its *frontier* is the best merit (see
`kernels`) for each number of leaves. Merits add over leaves, so a frontier follows from those on
the two sides of each cut, and the leaf penalty and leaf limit only pick a point on the root's.
A tree's *value* is its merit less its penalties.

Branches with one or two levels to go are solved from histograms. Deeper ones are first rated
roughly, by the `screen` of their last three levels, and only the cuts that may be best are solved.
Each is given a *floor*, the value that its tree must reach to be of use, and `bounds` shows which
cuts cannot. So a frontier is exact only where the best tree could use it.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from time import monotonic

import numpy as np

from treesurr import progress
from treesurr.arrays import Codes, Floats, Integers
from treesurr.errors import TreesurrError, caution
from treesurr.search import kernels
from treesurr.search.bounds import KMeansBound, best_values, raised_value
from treesurr.search.branches import (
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
FEW_OPEN = 4  # with more cuts still open, it pays to rate all of them one level deeper
FEW_PENALTIES = 3  # with more room than this above a branch's floor, its own bounds seldom pay


def native_tree(problem: Problem, n_threads: int, note: str = "") -> tuple[Node, bool]:
    """The best splits for a standardized problem, and whether the search ran to the end.

    `note` is added to the reports of progress.
    """
    depth = min(int(problem.limits.max_depth), problem.most_leaves - 1)
    _compile(min(depth, 4))
    search, stage = Search(problem, n_threads), "Searching trees of depth {}" + note
    if problem.limits.time_limit is None:
        return search.best_tree(depth, math.inf, stage.format(depth))
    # Shallower searches cost little, and leave a good tree in hand when time runs out.
    deadline = monotonic() + problem.limits.time_limit
    trees: list[Node] = []
    for horizon in range(1, depth + 1):
        tree, finished = search.best_tree(horizon, deadline, stage.format(horizon))
        if not finished:
            return min([*trees, tree], key=lambda t: problem.objective(t, problem.rows)), False
        if horizon > 1 and not problem.limits.limits_leaves:
            search.deadline = deadline
            tree = search.looking_ahead(tree, Subproblem(problem.rows), horizon, depth)
        trees.append(tree)
    return trees[-1], True


@functools.cache
def _compile(depth: int) -> None:
    """Run this depth's kernels, so that compiling is in this thread and outside any time limit."""
    codes, y = np.arange(4, dtype=np.uint8)[:, None], np.arange(4.0)
    problem = Problem(codes, y, np.full(4, 0.25), "squared", TreeLimits(depth, 1, 0.01))
    Search(problem, 1).best_tree(depth, math.inf, None)
    if depth == 3:  # which needs histograms of two levels only now and then
        _compile(2)
        kernels.gathered(codes.T.copy(), problem.rows)
    if depth == 4:
        _compile(3)


class Search:
    """One problem's arrays, and the frontiers of the branches solved so far."""

    def __init__(self, problem: Problem, n_threads: int) -> None:
        self.problem, self.n_threads = problem, n_threads
        self.columns = np.require(problem.codes.T, requirements=["C", "W"])
        self.stats = kernels.row_statistics(problem.y, problem.weights)
        self.min_rows = int(problem.limits.min_samples_leaf)
        self.penalty, self.most_leaves = float(problem.limits.leaf_penalty), problem.most_leaves
        self.limits_leaves = problem.limits.limits_leaves
        self.cache = Cache()
        self.deadline = math.inf
        self.stage: str | None = None

    @functools.cached_property
    def bound(self) -> KMeansBound:
        return KMeansBound.of(self.columns, self.stats, self.penalty)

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
        return self._best_of(split.frontier(), root.conditions, depth), finished

    def looking_ahead(self, tree: Node, branch: Subproblem, horizon: int, depth: int) -> Node:
        """Grow a branch's best `tree` of `horizon` levels to `depth`, for as long as time allows.

        Its first split stays, and each side gets its own best tree of as many levels, and so on.
        """
        if tree.is_leaf or depth == horizon:
            return tree
        children = list(tree.children)
        with contextlib.suppress(Stopped):
            for side in (YES, NO):
                child = branch.child(self.columns, tree.feature, side, tree.cut)
                best = self._best_of(self.solve(child, horizon), child.conditions, horizon)
                children[side] = self.looking_ahead(best, child, horizon, depth - 1)
        return Node(0.0, tree.feature, tree.cut, *children)

    def _best_of(self, frontier: Frontier, conditions: Conditions, depth: int) -> Node:
        values = self.penalized(frontier.merits)
        n_leaves = int(np.argmax(values >= values.max() - TIE)) + 1
        return self._tree(conditions, depth, n_leaves, frontier)

    def _tree(
        self, conditions: Conditions, depth: int, n_leaves: int, frontier: Frontier | None = None
    ) -> Node:
        if n_leaves == 1:
            return Node(0.0)
        frontier = frontier or self.cache.get(conditions, depth)
        if frontier is None or frontier.merits[n_leaves - 1] == -np.inf:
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

    def solve(
        self,
        branch: Subproblem,
        depth: int,
        preview: Preview | None = None,
        floor: float = -math.inf,
        exact: bool = True,
    ) -> Frontier:
        """Work out a branch's frontier from the value `floor` up, and keep it."""
        room = min(self.most_leaves, len(branch.rows) // self.min_rows)
        split = Splitting(self, branch, min(depth, max(1, room - 1)), floor, exact)
        split.rate(preview)
        frontier = split.frontier()
        if floor > -math.inf:
            frontier = replace(frontier, floor=floor)
            if exact:  # below the floor, a tree need not be the best of its size
                frontier.merits[1:][self.penalized(frontier.merits)[1:] < floor] = -np.inf
        self.cache.put(branch.conditions, depth, frontier, exact)
        return frontier

    def solved(
        self, conditions: Conditions, depth: int, floor: float, exact: bool
    ) -> Frontier | None:
        """The frontier in the cache, unless it may have missed a tree that is now of use."""
        frontier = self.cache.get(conditions, depth, exact)
        if frontier is None or frontier.floor <= floor:
            return frontier
        best = self.penalized(frontier.merits).max() - frontier.error - BOUND_MARGIN
        has_its_best = best >= frontier.floor and not self.limits_leaves
        return frontier if has_its_best else None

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
    """The work on one branch: its useful cuts, and the best merits so far on their `sides`.

    Trees whose value is below `floor` are of no use. It rises as better trees are found. Unless
    the work is to be `exact`, the merits may be left rough, and off by `error`.
    """

    def __init__(
        self,
        search: Search,
        branch: Subproblem,
        depth: int,
        floor: float = -math.inf,
        exact: bool = True,
    ) -> None:
        self.search, self.branch, self.depth = search, branch, depth
        self.floor, self.exact, self.error = floor, exact, 0.0
        self.is_root = not branch.conditions
        # Under a leaf limit, the branch above may need the best tree of any size.
        self.needs_every_size = search.limits_leaves and not self.is_root
        if self.is_root:
            self.crew = Crew(search.n_threads, search.check_time, search.stop, search.report)
        else:
            self.crew = Crew(1, search.check_time, search.stop)
        self.cuts, self.leaves, self.as_leaf = kernels.useful_cuts(
            search.columns, search.stats, branch.rows, search.min_rows
        )
        self.can_screen = len(self.cuts) <= MOST_TABLE_CUTS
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
        if self.depth == 2:
            self._two_levels(preview)
        elif self.depth == 3 and self.exact and self.can_screen:
            self._three_levels()
        else:
            BranchAndBound(self).run()
        self.crew.report(1.0)

    def frontier(self) -> Frontier:
        return Frontier.joining(self.sides, self.cuts, self.as_leaf, self.size, self.error)

    def _table(self) -> tuple[Codes, Floats]:
        return self.branch.table(self.search.columns, self.search.stats)

    def _two_levels(self, preview: Preview | None) -> None:
        """Solve the cuts that the parent's screen leaves, if they are few, and otherwise all."""
        if preview:
            rough = self.sides.copy()
            rough[:, :, 1] = preview.at(self.cuts)
            contenders = self.contenders(rough, preview.error)
            if len(contenders) <= FEW_CONTENDERS:
                return self.crew.share(self._solve_sides, contenders)
        return self.from_histograms(self.sides, self.crew)

    def from_histograms(self, sides: Floats, crew: Crew) -> None:
        """Raise `sides` with all trees of two levels."""
        columns, stats = self._table()
        columns, offsets = kernels.recode(columns, self.cuts)

        def new_step() -> Step:
            sums = aligned((kernels.most_cells(offsets), SLOTS), np.float64)
            table = columns, offsets, stats
            return functools.partial(kernels.rate_pairs, *table, self.search.min_rows, sums)

        crew.sweep(new_step, len(columns), sides)

    def rough_sides(self) -> Floats:
        """Room for rough `sides`, with the merits of single leaves."""
        rough = np.full((len(self.cuts), 2, max(4, self.sides.shape[2])), -np.inf)
        rough[:, :, 0] = self.leaves
        return rough

    def screen(self) -> Screen:
        return Screen.of(*self._table(), self.cuts, self.search.min_rows)

    def _three_levels(self) -> None:
        """Rate every tree roughly, and then solve the cuts that may be the best."""
        screen, rough = self.screen(), self.rough_sides()
        try:
            self.preview = functools.partial(screen.preview, screen.rate(rough, self.crew))
            self.crew.quiet().share(self._solve_sides, self.contenders(rough, screen.error))
        except Stopped:
            if self.is_root:  # what has been rated so far still makes a tree
                self.search.deadline = math.inf
                self._solve_sides(self.contenders(rough, 0.0)[0])
            raise

    def contenders(self, rough: Floats, error: float) -> list[int]:
        """The cuts that may be the best, if every tree's merit is within `error` of `rough`."""
        search, found = self.search, np.empty(len(rough), dtype=np.int64)
        best = Frontier.joining(rough, self.cuts, self.as_leaf, self.size).merits
        if not self.needs_every_size:
            prices = search.penalty * np.arange(self.size)
            best = max(self.floor, *(best - prices).tolist()[1:]) + prices
        needed = best - (2 * error + BOUND_MARGIN)
        return found[: kernels.list_cuts_above(rough, needed, found)].tolist()

    def _solve_sides(self, number: int) -> None:
        self.solve_side(number, YES)
        self.solve_side(number, NO)

    def solve_side(self, number: int, side: int, floor: float = -math.inf) -> None:
        merits = self.frontier_of(number, side, floor).merits
        self.sides[number, side, : len(merits)] = merits

    def frontier_of(
        self, number: int, side: int, floor: float, exact: bool = True, screen: Screen | None = None
    ) -> Frontier:
        """The frontier on one side of a cut. This branch's `screen` gives a rough one quickly."""
        search, depth, (variable, cut) = self.search, self.depth - 1, self.cuts[number].tolist()
        conditions = narrowed(self.branch.conditions, variable, side, cut)
        frontier = search.solved(conditions, depth, floor, exact)
        if frontier is None and screen:
            frontier = screen.frontier_below(number, side, self.crew.alone())
            search.cache.put(conditions, depth, frontier, exact)
        if frontier is None:
            child = self.branch.child(search.columns, variable, side, cut)
            frontier = search.solve(child, depth, self.preview(number, side), floor, exact)
        return frontier


class BranchAndBound:
    """Branch and bound over the cuts of a deep `Splitting`, on `rough` merits.

    A tree on one side of a cut is either among the shallow ones rated so far, whose best value is
    `shallow`, or it has more leaves, and then the k-means bound on its value is `deeper`. A cut is
    *open* while the `ceilings` of its two sides together reach the floor.
    """

    def __init__(self, split: Splitting) -> None:
        self.split, self.search, self.rough = split, split.search, split.rough_sides()
        self.errors, self.shallow, self.deeper, self.ceilings = np.zeros((4, len(split.cuts), 2))
        self.screen: Screen | None = None

    def run(self) -> None:
        """Rate the open cuts, the most promising first, and solve those that may be the best."""
        split, still_open = self.split, self._rate_shallow_trees()
        if split.depth == 4 and split.can_screen and not self.search.penalty:
            self.screen = split.screen()
        by_promise = still_open[np.argsort(-self.shallow[still_open].sum(axis=1))]
        split.crew.share(self._rate_cut, by_promise.tolist())
        error = float((self.errors[:, YES] + self.errors[:, NO]).max())
        if split.exact:
            split.crew.quiet().share(self._solve_cut, split.contenders(self.rough, error))
        else:
            split.sides, split.error = self.rough, error

    def _rate_shallow_trees(self) -> Integers:
        """Rate one more level of all cuts while many are open. Returns those that still are."""
        split, penalty, error = self.split, self.search.penalty, 0.0
        bounds = self.search.bound.ceilings(split.branch.rows, split.cuts)
        most_levels = 3 if split.can_screen else 2
        if not penalty and split.depth > 3:  # then more leaves never lower a ceiling
            most_levels = 1
        for levels in range(1, most_levels + 1):
            if levels == 2:
                split.from_histograms(self.rough, split.crew.quiet())
            if levels == 3:
                self.screen = split.screen()
                self.screen.rate(self.rough, split.crew.quiet())
                self.errors[:] = error = self.screen.error
            best_values(self.rough, penalty, self.shallow)
            best = (self.shallow[:, YES] + self.shallow[:, NO]).max()
            self._raise_floor(max(best, split.as_leaf - penalty), self.rough, error)
            self.deeper[:] = bounds[:, :, levels - 1] if levels < split.depth else -np.inf
            np.maximum(self.shallow + error, self.deeper, out=self.ceilings)
            still_open = (self.ceilings[:, YES] + self.ceilings[:, NO] >= split.floor).nonzero()[0]
            if len(still_open) <= FEW_OPEN:
                break
        return still_open

    def _rate_cut(self, number: int) -> None:
        """Rate both sides at their full depth, unless the cut closes first."""
        split, penalty = self.split, self.search.penalty
        values, deeper = self.shallow[number].tolist(), self.deeper[number].tolist()
        ceilings, errors = self.ceilings[number].tolist(), self.errors[number].tolist()
        # The side with less in doubt is quicker to rate, and then leaves the other less room.
        for side in (YES, NO) if deeper[YES] - values[YES] < deeper[NO] - values[NO] else (NO, YES):
            floor = split.floor - ceilings[1 - side]
            if ceilings[side] < floor:
                return
            room = deeper[side] - max(floor, values[side] - errors[side] - BOUND_MARGIN)
            if room >= 0:
                is_roomy = split.depth == 4 and room >= FEW_PENALTIES * penalty
                screen = self.screen if is_roomy else None
                found = split.frontier_of(number, side, floor, exact=False, screen=screen)
                values[side] = raised_value(self.rough, number, side, found.merits, penalty)
                self.errors[number, side] = errors[side] = max(errors[side], found.error)
                self.ceilings[number, side] = ceilings[side] = values[side] + errors[side]
        if sum(ceilings) >= split.floor:
            self._raise_floor(sum(values), self.rough[number : number + 1], sum(errors))
            if split.is_root and self.search.deadline < math.inf:  # to have a tree if time runs out
                self._solve_cut(number)

    def _solve_cut(self, number: int) -> None:
        for side in (YES, NO):
            self.split.solve_side(number, side, self.split.floor - self.ceilings[number, 1 - side])

    def _raise_floor(self, best: float, sides: Floats, error: float) -> None:
        """To just below the `best` value that these `sides` make, so that all its ties survive."""
        split = self.split
        if split.needs_every_size:
            return
        if self.search.limits_leaves:  # the best tree may have too many
            merits = Frontier.joining(sides, split.cuts, split.as_leaf, split.size).merits
            best = self.search.penalized(merits).max()
        split.floor = max(split.floor, float(best) - error - BOUND_MARGIN)
