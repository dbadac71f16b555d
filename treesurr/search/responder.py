"""The best tree whose leaves take only two values, by a parametric search that is exact.

Standardize y to mean 0 and variance 1, with weights that sum to 1. Let the leaves with the higher
value hold W = Σ w and S = Σ w·y. At the best two values the squared error is 1 − S² / (W (1 − W)).
That *gain* is convex in (W, S), so its maximum is at a vertex of the upper convex hull of all
trees' points. The vertex that a line of slope t touches has the greatest *merit* Σ w (y − t) in its
higher leaves, which is a sum over leaves, and so is found by dynamic programming. Slopes are chosen
as by Eisner and Severance (1976), until no unseen part of the hull can beat the best tree.
"""

import heapq
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from time import monotonic

import numpy as np

from treesurr import progress
from treesurr.arrays import Codes, Floats, Integers
from treesurr.errors import TreesurrError
from treesurr.search.branches import Stopped
from treesurr.search.compiled import inlined, kernel
from treesurr.search.exact import check_size
from treesurr.search.problem import Node, Problem, TreeLimits, divided
from treesurr.search.solve import SearchResult, checked_problem

# Merits, and gains, that differ by less than this count as equal.
TIE = 1e-11
MOST_BINS = 3000  # a table of all pairs of bins then takes 144 MB
SLOWER = 200  # than the search for an ordinary tree, roughly, since it is run for many slopes

# --------------------------------------------------------------------------------------------------
# The search over slopes.
# --------------------------------------------------------------------------------------------------

# For a tree, the pairs of leaves (a, b) that must have value a ≤ value b.
Order = Callable[[Node], Integers]


@dataclass(frozen=True)
class TwoValued(SearchResult):
    """A tree that is not proven optimal has `timed_out`, or else was relabelled to be monotone."""

    timed_out: bool


def two_valued_tree(
    codes: Codes, y: Floats, weights: Floats, limits: TreeLimits, directions: Integers, order: Order
) -> TwoValued:
    """Minimize Σ w (y − tree)² / Σ w among the trees with at most two distinct leaf values.

    `directions` (d,) are 1, −1 or 0, and `order` says what they require of a tree. The search
    itself imposes them only between sibling leaves. If its optimum obeys the whole order, that is
    the optimum among monotone trees. If not, the result is the best monotone relabelling of the
    trees that were met at this or a lesser depth, and is not proven.
    """
    problem = checked_problem(codes, y, weights, "squared", limits)
    standard, best, proven, timed_out = problem.standardized(), Node(0.0), True, False
    if standard is not None and problem.most_leaves > 1 and problem.codes.any():
        check_size(len(y), problem.codes.max(axis=0).tolist(), limits, repeats=SLOWER)
        best, proven, timed_out = _search(standard, directions, order)
    higher = best.predict(problem.codes) == 1
    sides = [problem.as_leaf(np.flatnonzero(higher == side)) for side in (False, True)]
    tree = best.with_values(sides[int(label)][0] for label in best.leaf_values())
    return TwoValued(tree, sides[0][1] + sides[1][1], proven, timed_out)


def _search(problem: Problem, directions: Integers, order: Order) -> tuple[Node, bool, bool]:
    """The tree with leaves of 0 and 1, whether it is proven, and whether time ran out."""
    deadline = monotonic() + (problem.limits.time_limit or math.inf)
    best, bound = _Vertex(Node(0.0), 0.0, 0.0), 0.0
    try:
        # The shallower searches cost little, and leave a tree in hand if the deepest gives none.
        for depth in range(1, min(int(problem.limits.max_depth), problem.most_leaves - 1) + 1):
            progress.report(f"Searching responder trees of depth {depth}")
            program = _Program(problem, directions, depth, math.inf if depth == 1 else deadline)
            for vertex in _hull(problem, program.best_tree):
                bound = max(bound, vertex.gain)
                for tree in _in_order(vertex.tree, order(vertex.tree)):
                    if (found := _Vertex.of(problem, tree)).beats(best):
                        best = found
    except Stopped:
        return best.tree, False, True
    return best.tree, best.gain >= bound - TIE, False


@dataclass(frozen=True)
class _Vertex:
    """A tree with leaves of 0 and 1, and the W and S of the latter."""

    tree: Node
    weight: float
    total: float

    @staticmethod
    def of(problem: Problem, tree: Node) -> "_Vertex":
        weights = problem.weights * tree.predict(problem.codes)
        return _Vertex(tree, float(weights.sum()), float((weights * problem.y).sum()))

    @property
    def gain(self) -> float:
        return _gain(self.weight, self.total)

    def merit(self, slope: float) -> float:
        return self.total - slope * self.weight

    def beats(self, other: "_Vertex") -> bool:
        """Among equal gains, the tree with fewer leaves wins, and then the one found first."""
        margin = -TIE if self.tree.n_leaves < other.tree.n_leaves else TIE
        return self.gain > other.gain + margin


def _gain(weight: float, total: float) -> float:
    spread = weight * (1 - weight)
    return total**2 / spread if total > TIE and spread > 0 else 0.0


def _hull(problem: Problem, best_tree: Callable[[float], Node]) -> Iterator[_Vertex]:
    """Vertices of the upper hull, among which is one with the greatest gain.

    Between two known vertices the hull lies in the triangle of their chord and their tangents. The
    gain, being convex, is at most that at a corner, so only the apex can promise an improvement.
    """
    vertices = [_Vertex(Node(0.0), 0.0, 0.0), _Vertex(Node(1.0), 1.0, 0.0)]
    # No tree has any merit above the largest y, and below the least none beats taking everyone.
    slopes = [float(problem.y.max()), float(problem.y.min())]
    gaps, best = [(-math.inf, 0, 1)], 0.0
    while gaps and -gaps[0][0] > best + TIE:
        _, left, right = heapq.heappop(gaps)
        first, last = vertices[left], vertices[right]
        slope = (last.total - first.total) / (last.weight - first.weight)
        found = _Vertex.of(problem, best_tree(slope))
        if found.merit(slope) <= first.merit(slope) + TIE:
            continue
        yield found
        best, new = max(best, found.gain), len(vertices)
        vertices.append(found)
        slopes.append(slope)
        for a, b in ((left, new), (new, right)):
            if slopes[a] > slopes[b] and vertices[a].weight < vertices[b].weight:
                on_a, on_b = vertices[a].merit(slopes[a]), vertices[b].merit(slopes[b])
                weight = (on_b - on_a) / (slopes[a] - slopes[b])
                promise = _gain(weight, on_a + slopes[a] * weight) if 0 < weight < 1 else math.inf
                heapq.heappush(gaps, (-promise, a, b))


def _in_order(tree: Node, pairs: Integers) -> Iterator[Node]:
    """The tree with as few leaves raised, and then with as few lowered, as obeys the order."""
    low, high = pairs.T
    for mend, changed, by in ((np.maximum, high, low), (np.minimum, low, high)):
        labels = tree.leaf_values()
        while (labels[low] > labels[high]).any():
            mend.at(labels, changed, labels[by])
        yield _merged(tree.with_values(iter(labels.tolist())))


def _merged(tree: Node) -> Node:
    if tree.is_leaf:
        return tree
    yes, no = map(_merged, tree.children)
    return yes if yes == no else replace(tree, yes=yes, no=no)


# --------------------------------------------------------------------------------------------------
# The tree with the greatest merit at one slope, by dynamic programming.
#
# All variables' bins are numbered in one row, and a cut has the number of the last bin below it. A
# frontier holds the greatest merit with exactly 1, 2, … leaves, or −∞ if there is no such tree.
# Sibling leaves have different values, in their variable's direction if it has one.
# --------------------------------------------------------------------------------------------------


class _Program:
    def __init__(self, problem: Problem, directions: Integers, depth: int, deadline: float) -> None:
        self.problem, self.depth, self.deadline = problem, depth, deadline
        sizes = problem.codes.max(axis=0).astype(np.int64) + 1
        self.starts = np.append(0, sizes.cumsum())
        self.variable = np.repeat(np.arange(len(sizes)), sizes)
        self.bins = np.ascontiguousarray(problem.codes + self.starts[:-1])
        self.directions = np.asarray(directions, dtype=np.int64)
        self.least = float(problem.limits.min_samples_leaf)
        self.merits = np.zeros(len(problem.y))
        if depth > 1 and len(self.variable) > MOST_BINS:
            raise TreesurrError(
                f"The surrogates have {len(self.variable):,} bins between their thresholds, and "
                f"the limit for a responder tree is {MOST_BINS:,}. Lower n_thresholds."
            )

    def best_tree(self, slope: float) -> Node:
        """With leaves of 0 and 1. Ties go to fewer leaves, and then to the first cut."""
        self.merits = self.problem.weights * (self.problem.y - slope)
        return self._tree(self.problem.rows, self.depth, range(1, self.problem.most_leaves + 1))

    def _tree(self, rows: Integers, depth: int, sizes: range) -> Node:
        """The best tree whose number of leaves is one of `sizes`."""
        if sizes == range(1, 2):
            return Node(float(self.merits[rows].sum() > TIE))
        sides = self._sides(rows, depth)
        frontier = self._frontier(rows, sides)[sizes.start - 1 : sizes.stop - 1]
        leaves = sizes[_first_best(frontier)]
        if leaves == 1:
            return self._tree(rows, depth, range(1, 2))
        if leaves == 2:
            cut, side = divmod(_first_best(self._stumps(rows)), 2)
            return Node(0.0, *self._question(cut), Node(1.0 - side), Node(float(side)))
        on_yes = np.arange(max(1, leaves - sides.shape[2]), min(leaves, sides.shape[2] + 1))
        joined = sides[:, 0, on_yes - 1] + sides[:, 1, leaves - on_yes - 1]
        cut, k = divmod(_first_best(joined), len(on_yes))
        variable, code = self._question(cut)
        parts = divided(self.problem.codes[:, variable], rows, code)
        yes, no = (
            self._tree(part, depth - 1, range(size, size + 1))
            for part, size in zip(parts, (on_yes[k], leaves - on_yes[k]), strict=True)
        )
        return Node(0.0, variable, code, yes, no)

    def _question(self, cut: int) -> tuple[int, int]:
        variable = int(self.variable[cut])
        return variable, cut - int(self.starts[variable])

    def _below(self, values: Floats, rows: Integers) -> Floats:
        """For each cut, the sum of `values` over those of `rows` that answer yes."""
        bins = self.bins[rows]
        sums = np.bincount(bins.ravel(), values[rows].repeat(bins.shape[1]), len(self.variable))
        return np.concatenate([part.cumsum() for part in np.split(sums, self.starts[1:-1])])

    def _cuts(self, rows: Integers) -> Integers:
        """Those that leave enough rows on each side."""
        counts = self._below(np.ones(len(self.merits)), rows)
        return np.flatnonzero((counts >= self.least) & (len(rows) - counts >= self.least))

    def _stumps(self, rows: Integers) -> Floats:
        """The merits (cuts, 2) of two leaves, of which the yes or the no side is the higher."""
        yes, cuts = self._below(self.merits, rows), self._cuts(rows)
        merits = np.full((len(yes), 2), -np.inf)
        merits[cuts] = np.column_stack([yes, self.merits[rows].sum() - yes])[cuts]
        merits[self.directions[self.variable, None] == (1, -1)] = -np.inf
        return merits

    def _sides(self, rows: Integers, depth: int) -> Floats:
        """The frontiers (cuts, 2, 2^(depth − 1)) of the yes and no side of each cut."""
        sides = np.full((len(self.variable), 2, 2 ** (depth - 1)), -np.inf)
        if depth == 2:
            self._from_table(self._table(rows), sides)
        elif depth == 3:
            self._by_tables(rows, self._cuts(rows), sides)
        elif depth > 3:
            for cut in self._cuts(rows):
                variable, code = self._question(cut)
                for side, part in enumerate(divided(self.problem.codes[:, variable], rows, code)):
                    sides[cut, side] = self._frontier(part, self._sides(part, depth - 1))
        return sides

    def _frontier(self, rows: Integers, sides: Floats) -> Floats:
        """That of `rows`, from those of the `sides` of each cut."""
        size = sides.shape[2]
        frontier = np.full(2 * size, -np.inf)
        for k in range(size):
            joined = (sides[:, 0, k, None] + sides[:, 1]).max(axis=0)
            frontier[k + 1 : k + 1 + size] = frontier[k + 1 : k + 1 + size].clip(joined)
        frontier[:2] = max(self.merits[rows].sum(), 0.0), self._stumps(rows).max()
        return frontier

    def _table(self, rows: Integers) -> Floats:
        table = np.zeros((len(self.variable), len(self.variable), 2))
        _add_rows(self.bins, self.merits, rows, table)
        return table

    def _from_table(self, table: Floats, sides: Floats) -> Floats:
        """Fill in the `sides` of depth 2, and give their frontier."""
        if monotonic() > self.deadline:
            raise Stopped
        frontier, room = np.empty(4), np.empty((3, len(table), 2))
        _two_levels(table, self.starts, self.directions, self.least, room, sides, frontier)
        return frontier

    def _by_tables(self, rows: Integers, cuts: Integers, sides: Floats) -> None:
        """For depth 3: as a cut moves along its variable, each row joins the yes side once."""
        whole, inner = self._table(rows), np.empty((len(self.variable), 2, 2))
        for variable in np.unique(self.variable[cuts]):
            yes, column, last = np.zeros_like(whole), self.bins[rows, variable], -1
            for cut in cuts[self.variable[cuts] == variable]:
                _add_rows(self.bins, self.merits, rows[(last < column) & (column <= cut)], yes)
                sides[cut] = self._from_table(yes, inner), self._from_table(whole - yes, inner)
                last = cut


def _first_best(merits: Floats) -> int:
    """The first flat position that ties with the greatest."""
    return int(np.argmax(merits >= merits.max() - TIE / 100))


COUNT, MERIT = 0, 1


@kernel
def _add_rows(bins: Integers, merits: Floats, rows: Integers, table: Floats) -> None:
    """Add each row's count and merit to table[a, b], for all pairs a, b of its `bins` (n, d)."""
    for row in rows:
        for first in bins[row]:
            for second in bins[row]:
                table[np.uint64(first), np.uint64(second), COUNT] += 1
                table[np.uint64(first), np.uint64(second), MERIT] += merits[row]


@inlined
def _one_level(
    sums: Floats, count: float, merit: float, starts: Integers, directions: Integers, least: float
) -> float:
    """The greatest merit with two leaves, from a count and merit for each bin."""
    best = -np.inf
    for variable in range(len(directions)):
        yes_count = yes = 0.0
        for cut in range(starts[variable], starts[variable + 1] - 1):
            yes_count += sums[np.uint64(cut), COUNT]
            yes += sums[np.uint64(cut), MERIT]
            if least <= yes_count <= count - least:
                if directions[variable] <= 0:
                    best = max(best, yes)
                if directions[variable] >= 0:
                    best = max(best, merit - yes)
    return best


@kernel
def _two_levels(
    table: Floats,
    starts: Integers,
    directions: Integers,
    least: float,
    room: Floats,
    sides: Floats,
    frontier: Floats,
) -> None:
    """From a `table` (bins, bins, 2), fill in `sides` (bins, 2, 2) and their `frontier` (4,)."""
    whole, yes, no = room[0], room[1], room[2]
    count = merit = 0.0
    for b in range(len(table)):
        whole[b, COUNT], whole[b, MERIT] = table[b, b, COUNT], table[b, b, MERIT]
        if b < starts[1]:
            count, merit = count + whole[b, COUNT], merit + whole[b, MERIT]
    sides[:] = -np.inf
    frontier[0] = max(merit, 0.0)
    frontier[1] = _one_level(whole, count, merit, starts, directions, least)
    frontier[2:] = -np.inf
    for variable in range(len(directions)):
        yes[:] = 0.0
        yes_count = on_yes = 0.0
        for cut in range(starts[variable], starts[variable + 1] - 1):
            yes_count, on_yes = yes_count + whole[cut, COUNT], on_yes + whole[cut, MERIT]
            for b in range(len(table)):
                for slot in (COUNT, MERIT):
                    yes[b, slot] += table[cut, b, slot]
                    no[b, slot] = whole[b, slot] - yes[b, slot]
            if least <= yes_count <= count - least:
                on_no, here = merit - on_yes, sides[cut]
                here[0, 0], here[1, 0] = max(on_yes, 0.0), max(on_no, 0.0)
                here[0, 1] = _one_level(yes, yes_count, on_yes, starts, directions, least)
                here[1, 1] = _one_level(no, count - yes_count, on_no, starts, directions, least)
                frontier[2] = max(frontier[2], here[0, 0] + here[1, 1], here[0, 1] + here[1, 0])
                frontier[3] = max(frontier[3], here[0, 1] + here[1, 1])
