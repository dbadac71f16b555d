"""The best tree that reads at most k variables.

Each set of k variables gets a lower bound on the objective of its trees. The sets are then searched
in the order of their bounds, until none is left that could beat the best tree found. Up to depth 3
the bounds are exact and come from one shared pass, so a single set is searched.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import chain, combinations
from time import monotonic

import numpy as np

from treesurr import progress
from treesurr.arrays import Codes, Floats, Integers
from treesurr.errors import TreesurrError, check_number
from treesurr.search.compiled import inlined, kernel
from treesurr.search.exact import check_size
from treesurr.search.kernels import NO, SLOTS, YES, add_to, leaf_merit, row_statistics
from treesurr.search.problem import Node, Problem, TreeLimits
from treesurr.search.responder import TwoValued
from treesurr.search.simd import Vector, aligned, larger, load_four, store, zeros_like
from treesurr.search.solve import SearchResult, checked_problem, solve, with_bound

# --------------------------------------------------------------------------------------------------
# The search over sets of variables.
# --------------------------------------------------------------------------------------------------

MOST_SETS = 5_000_000
# Sets tie within this share of a single leaf's loss. A leaf costs twice that, so fewer leaves win.
TIE = 1e-12

Columns = Integers | slice
# The best tree on some of the columns, which it numbers from 0, within these limits.
Solver = Callable[[Columns, TreeLimits], SearchResult]


def best_within(
    most: int | None,
    rows: tuple[Codes, Floats, Floats | None],
    limits: TreeLimits,
    search: Solver,
    *,
    solver: str = "native",
    loss: str = "squared",
) -> SearchResult:
    """The best of the trees that `search` finds on `most` variables of the codes, y and weights.

    Ties go to fewer leaves, and then to the set that is searched first. Only the native `solver`
    gets the shared pass, so that another stays an independent check of it.
    """
    everything = slice(None)
    if most is None:
        return search(everything, limits)
    check_number("max_variables", most, 1, whole=True)
    problem = checked_problem(*rows, loss, limits)
    standard, useful = problem.standardized(), np.flatnonzero(problem.codes.any(axis=0))
    if standard is None or most >= min(len(useful), problem.most_leaves - 1):
        return search(everything, limits)

    deadline, timed_out = monotonic() + (limits.time_limit or math.inf), False
    if most > SHARED_DEPTH >= limits.max_depth and solver == "native":
        # This costs little beside so many sets, and its tree may well keep to the limit.
        free = search(everything, limits)
        if len(_variables(free.tree)) <= most:
            return free
    sets = sets_of(useful.tolist(), int(most))
    bounds = _bounds(standard, sets, solver == "native", deadline)
    scale, proven = problem.leaf_loss(problem.rows), True
    best, least = SearchResult(Node(0.0), math.inf, False), math.inf
    while not timed_out and (lowest := bounds.min()) < least - TIE:
        number = int(np.argmax(bounds <= lowest + TIE))
        progress.report("Searching sets of measurements", float(np.mean(bounds >= least)))
        with progress.listening(None):
            found = search(sets[number], _with_time_left(limits, deadline, solver))
        bounds[number], proven = np.inf, proven and found.is_optimal
        if (value := found.objective / scale + 2 * TIE * found.tree.n_leaves) < least - TIE:
            best, least = replace(found, tree=_renumbered(found.tree, sets[number])), value
        timed_out = monotonic() > deadline
    best = with_bound(replace(best, is_optimal=proven and not timed_out), problem)
    return replace(best, timed_out=timed_out) if isinstance(best, TwoValued) else best


def sets_of(variables: Sequence[int], size: int) -> Integers:
    """Each set of `size` of the variables, as a row, in dictionary order."""
    if (count := math.comb(len(variables), size)) > MOST_SETS:
        raise TreesurrError(
            f"There are {count:,} ways to choose {size} of {len(variables):,} variables, and the "
            f"limit is {MOST_SETS:,}. Lower max_variables, or offer fewer variables."
        )
    members = chain.from_iterable(combinations(variables, size))
    return np.fromiter(members, np.int64, count * size).reshape(count, size)


def variance_explained(
    codes: Codes, y: Floats, weights: Floats, limits: TreeLimits, sets: Integers
) -> Floats:
    """For each set: the objective of a single leaf less that of its best tree of depth at most 3.

    A set may name a variable more than once, so that sets of several sizes can share the pass.
    """
    limits = replace(limits, max_depth=min(limits.max_depth, SHARED_DEPTH), time_limit=None)
    problem = checked_problem(codes, y, weights, "squared", limits)
    if (standard := problem.standardized()) is None:
        return np.zeros(len(sets))
    scale = problem.leaf_loss(problem.rows)
    if _can_share(standard, sets):
        objectives = scale * _shared_pass(standard, sets, math.inf)
    else:
        parts = (codes[:, np.unique(each)] for each in sets)
        objectives = np.array([solve(part, y, weights, limits).objective for part in parts])
    return scale + limits.leaf_penalty - objectives


def _bounds(problem: Problem, sets: Integers, is_native: bool, deadline: float) -> Floats:
    """For each set, no tree has a lower objective, unless the deadline has passed."""
    if is_native and _can_share(problem, sets):
        return _shared_pass(problem, sets, deadline)
    widest = np.sort(problem.codes.max(axis=0))[-sets.shape[1] :]
    check_size(len(problem.y), widest.tolist(), problem.limits, repeats=len(sets))
    bounds = np.full(len(sets), problem.limits.leaf_penalty + 2 * TIE)
    for number, columns in enumerate(sets if problem.loss == "squared" else ()):
        bounds[number] += _error_within_cells(problem, columns)
        if monotonic() > deadline:
            bounds[number + 1 :] = np.inf
            break
    return bounds


def _error_within_cells(problem: Problem, columns: Integers) -> float:
    """No tree parts two rows that have the same codes in all these columns."""
    cells = np.zeros(len(problem.y), dtype=np.int64)
    for column in problem.codes.T[columns]:
        cells = cells * (int(column.max()) + 1) + column
        if cells.max() > 4 * len(cells):
            cells = np.unique(cells, return_inverse=True)[1]
    mass, moment = (np.bincount(cells, problem.weights * each) for each in (1.0, problem.y))
    return 1 - float(np.sum(moment[mass > 0] ** 2 / mass[mass > 0]))


def _with_time_left(limits: TreeLimits, deadline: float, solver: str) -> TreeLimits:
    if limits.time_limit is None:
        return limits
    left = max(deadline - monotonic(), limits.time_limit / 10)
    return replace(limits, time_limit=math.ceil(left) if solver == "pydl85" else left)


def _variables(tree: Node) -> set[int]:
    return set() if tree.is_leaf else {tree.feature}.union(*map(_variables, tree.children))


def _renumbered(tree: Node, columns: Integers) -> Node:
    if tree.is_leaf:
        return tree
    yes, no = (_renumbered(child, columns) for child in tree.children)
    return replace(tree, feature=int(columns[tree.feature]), yes=yes, no=no)


# --------------------------------------------------------------------------------------------------
# The best objective of every set in one pass, up to depth 3.
#
# A path asks about at most three variables, so its leaves' merits (see `kernels`) follow from their
# histogram, which is made once for all the sets that hold the three. For one variable at the root,
# `leaves[b]` has the merit of each side of each cut of b, on each side of each of the root's cuts.
# `stumps[places[b, c]]` has the best merit of the same rows when c cuts them once more. Both are
# indexed by the root's cut, its side, the cut of b, and its side.
# --------------------------------------------------------------------------------------------------

SHARED_DEPTH = 3
MOST_CELLS, MOST_MERITS = 2**21, 2**25  # 64 MB of histogram and 256 MB of stumps
SETS_PER_CALL = 1000  # Time and Ctrl-C are noticed between calls.


def _can_share(problem: Problem, sets: Integers) -> bool:
    bins = int(problem.codes.max()) + 1
    fits = bins**3 <= MOST_CELLS and _most_pairs(sets) * 4 * bins**2 <= MOST_MERITS
    return fits and min(problem.limits.max_depth, problem.most_leaves - 1) <= SHARED_DEPTH


def _most_pairs(sets: Integers) -> int:
    """The ordered pairs of variables that share a set with any one variable."""
    n_variables = int(sets.max()) + 1
    return n_variables**2 if sets.shape[1] > 2 else 3 * n_variables


def _shared_pass(problem: Problem, sets: Integers, deadline: float) -> Floats:
    """Each set's least objective for a standardized problem, among the trees rated in time."""
    columns = np.require(problem.codes.T, requirements=["C", "W"])
    n_bins, limits = columns.max(axis=1).astype(np.int64) + 1, problem.limits
    data = columns, n_bins, row_statistics(problem.y, problem.weights), int(limits.min_samples_leaf)
    bins, price = int(n_bins.max()), float(limits.leaf_penalty) + 2 * TIE
    leaves, stumps = (np.empty((n, bins, 2, bins, 2)) for n in (len(columns), _most_pairs(sets)))
    sums, frontiers = aligned((bins**3, SLOTS), np.float64), np.empty((2, 4))
    on_a_side = min(2 ** (int(limits.max_depth) - 1), problem.most_leaves - 1, 4)
    prices = np.where(np.arange(9) <= problem.most_leaves, price * np.arange(9), np.inf)
    merits, roots = np.full(len(sets), -price), np.flatnonzero(np.bincount(sets.ravel()))
    for done, root in enumerate(roots.tolist()):
        progress.report("Rating sets of measurements", done / len(roots))
        own = np.flatnonzero((sets == root).any(axis=1))
        places, n_placed = np.full((len(columns),) * 2, -1), 0
        for numbers in np.split(own, range(SETS_PER_CALL, len(own), SETS_PER_CALL)):
            some, best, tables = sets[numbers], merits[numbers], (places, leaves, stumps)
            n_placed = _fill_tables(*data, root, some, on_a_side, n_placed, sums, *tables)
            _raise_merits(n_bins, root, some, on_a_side, prices, frontiers, *tables, best)
            merits[numbers] = best
            if monotonic() > deadline:
                return 1 - merits
    return 1 - merits


@kernel
def _fill_tables(
    columns: Codes,
    n_bins: Integers,
    stats: Floats,
    min_rows: int,
    root: int,
    sets: Integers,
    on_a_side: int,
    n_placed: int,
    sums: Floats,
    places: Integers,
    leaves: Floats,
    stumps: Floats,
) -> int:
    """Rate each pair in the sets that has no place yet. Returns the number of places taken."""
    for members in sets:
        for b in members:
            for c in members:
                if places[b, c] >= 0 or (b != c and on_a_side <= 2):
                    continue
                places[b, c] = n_placed
                places[c, b] = n_placed + (b != c)
                n_placed = places[c, b] + 1
                shape = n_bins[root], n_bins[b], n_bins[c]
                _sum_triple(columns[root], columns[b], columns[c], stats, shape, sums)
                by_b, by_c = stumps[places[b, c]], stumps[places[c, b]]
                _rate_triple(sums, shape, min_rows, leaves[b], by_b, by_c)
    return n_placed


@inlined
def _sum_triple(
    a: Codes, b: Codes, c: Codes, stats: Floats, shape: tuple[int, int, int], sums: Floats
) -> None:
    """sums[(i · n_b + j) · n_c + k] = Σ stats over the rows with a ≤ i, b ≤ j and c ≤ k."""
    (n_a, n_b, n_c), nothing = shape, zeros_like(load_four(sums, (0, 0)))
    n_cells = n_a * n_b * n_c
    for cell in range(n_cells):
        store(sums, (cell, 0), nothing)
    for row in range(len(stats)):
        add_to(sums, (a[row] * n_b + b[row]) * n_c + c[row], load_four(stats, (row, 0)))
    for step, span in ((np.int64(1), n_c), (n_c, n_b * n_c), (n_b * n_c, n_cells)):
        for start in range(0, n_cells, span):
            for cell in range(start + step, start + span):
                add_to(sums, cell, load_four(sums, (0, SLOTS * (cell - step))))


@inlined
def _on_side(sums: Floats, below: int, everyone: int, side: int, cell: int) -> Vector:
    """A cell's sums on one side of the root's cut, from the planes that start at these cells."""
    yes = load_four(sums, (0, SLOTS * (below + cell)))
    return yes if side == YES else load_four(sums, (0, SLOTS * (everyone + cell))) - yes


@inlined
def _rate_triple(
    sums: Floats,
    shape: tuple[int, int, int],
    min_rows: int,
    leaves: Floats,
    by_b: Floats,
    by_c: Floats,
) -> None:
    """The `leaves` of b, and the stumps of c below b and of b below c, which share their quadrants.

    The last bin counts as a cut, whose yes side has all the rows.
    """
    n_a, n_b, n_c = shape
    plane = n_b * n_c
    by_b.fill(-np.inf)
    by_c.fill(-np.inf)
    for i in range(n_a - 1):
        for side in range(2):
            at, of_b, of_c = (i * plane, (n_a - 1) * plane, side), by_b[i, side], by_c[i, side]
            whole = _on_side(sums, at[0], at[1], at[2], plane - 1)
            for j in range(n_b):
                first = _on_side(sums, at[0], at[1], at[2], j * n_c + n_c - 1)
                leaves[i, side, j, YES] = leaf_merit(first, min_rows)
                leaves[i, side, j, NO] = leaf_merit(whole - first, min_rows)
                for k in range(n_c - 1 if j < n_b - 1 else 0):
                    both = _on_side(sums, at[0], at[1], at[2], j * n_c + k)
                    no_yes = _on_side(sums, at[0], at[1], at[2], plane - n_c + k) - both
                    yy, yn = leaf_merit(both, min_rows), leaf_merit(first - both, min_rows)
                    ny = leaf_merit(no_yes, min_rows)
                    nn = leaf_merit(whole - first - no_yes, min_rows)
                    of_b[j, YES] = larger(of_b[j, YES], yy + yn)
                    of_b[j, NO] = larger(of_b[j, NO], ny + nn)
                    of_c[k, YES] = larger(of_c[k, YES], yy + ny)
                    of_c[k, NO] = larger(of_c[k, NO], yn + nn)


@kernel
def _raise_merits(
    n_bins: Integers,
    root: int,
    sets: Integers,
    on_a_side: int,
    prices: Floats,
    frontiers: Floats,
    places: Integers,
    leaves: Floats,
    stumps: Floats,
    merits: Floats,
) -> None:
    """Raise each set's merit, less the price of its leaves, with the trees that have this root.

    `frontiers` is room for the best merit on each side with 1 to 4 leaves.
    """
    for number, members in enumerate(sets):
        for i in range(n_bins[root] - 1):
            for side in range(2):
                two = three = four = -np.inf
                for b in members:
                    for j in range(n_bins[b] - 1):
                        yes, no = leaves[b, i, side, j, YES], leaves[b, i, side, j, NO]
                        cut_yes = cut_no = -np.inf
                        for m in range(len(members) if on_a_side > 2 else 0):
                            place = places[b, members[m]]
                            cut_yes = larger(cut_yes, stumps[place, i, side, j, YES])
                            cut_no = larger(cut_no, stumps[place, i, side, j, NO])
                        two, four = larger(two, yes + no), larger(four, cut_yes + cut_no)
                        three = larger(three, larger(cut_yes + no, yes + cut_no))
                frontiers[side, 0] = leaves[root, i, side, n_bins[root] - 1, YES]
                frontiers[side, 1], frontiers[side, 2], frontiers[side, 3] = two, three, four
            for p in range(on_a_side):
                for q in range(on_a_side):
                    merit = frontiers[YES, p] + frontiers[NO, q] - prices[p + q + 2]
                    merits[number] = larger(merits[number], merit)
