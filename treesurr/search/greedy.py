"""Greedy trees (CART): one on the bin codes, or many at a time for a forest or a grid."""

import heapq
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.tree import DecisionTreeRegressor

from treesurr.arrays import Codes, Flags, Floats, Folds, Integers
from treesurr.search import kernels
from treesurr.search.compiled import inlined, kernel
from treesurr.search.problem import DEEPEST, Node, Problem
from treesurr.search.simd import aligned, load_four, store, zeros_like

# --------------------------------------------------------------------------------------------------
# The greedy tree (CART) on the bin codes.
# --------------------------------------------------------------------------------------------------

MANY_CODES = 500_000  # scikit-learn takes tenths of a second on this many, and ignores Ctrl-C


def greedy_tree(problem: Problem) -> Node:
    """The splits that CART picks one at a time, less those that do not pay for their leaves."""
    limits, coarse = problem.limits, problem.numerics.coarse
    model = DecisionTreeRegressor(
        criterion=f"{problem.loss}_error",
        max_depth=limits.max_depth,
        min_samples_leaf=limits.min_samples_leaf,
        max_leaf_nodes=limits.max_leaves if limits.limits_leaves else None,
        random_state=0,  # it breaks ties between variables at random
    )
    model.fit(problem.codes, coarse(problem.y), sample_weight=coarse(problem.weights))
    return problem.pruned(as_node(model.tree_), problem.rows)


def fallback_tree(problem: Problem) -> Node:
    """The greedy tree for a search that ran out of time: from histograms, if the table is large."""
    if problem.loss != "squared" or problem.codes.size < MANY_CODES:
        return greedy_tree(problem)
    return problem.pruned(_grown_from_histograms(problem), problem.rows)


def _grown_from_histograms(problem: Problem) -> Node:
    """Split the leaf that gains most, until none is left. Node n has children 2n and 2n + 1."""
    columns = np.require(problem.codes.T, requirements=["C", "W"])
    stats = kernels.row_statistics(problem.y, problem.weights)
    limits, min_rows = problem.limits, int(problem.limits.min_samples_leaf)
    offers: list[tuple[float, int, Node, Integers]] = []
    splits: dict[int, Node] = {}

    def offer(number: int, rows: Integers) -> None:
        if number.bit_length() > limits.max_depth or problem.leaf_loss(rows) == 0:
            return
        cuts, leaves, as_leaf = kernels.useful_cuts(columns, stats, rows, min_rows)
        if len(cuts):
            best = leaves.sum(axis=1).argmax()
            split = Node(0.0, *cuts[best].tolist())
            heapq.heappush(offers, (as_leaf - leaves[best].sum(), number, split, rows))

    def subtree(number: int) -> Node:
        if number not in splits:
            return Node(0.0)
        return replace(splits[number], yes=subtree(2 * number), no=subtree(2 * number + 1))

    offer(1, problem.rows)
    while offers and len(splits) + 1 < problem.most_leaves:
        _, number, split, rows = heapq.heappop(offers)
        splits[number] = split
        for side, part in enumerate(split.divide(problem.codes, rows)):
            offer(2 * number + side, part)
    return subtree(1)


def as_node(tree: Any, level: float = 0.0, index: int = 0) -> Node:
    """A scikit-learn tree that was fitted to bin codes, with `level` added to its values."""
    value = level + float(tree.value[index, 0, 0])
    if tree.children_left[index] < 0:
        return Node(value)
    yes = as_node(tree, level, tree.children_left[index])
    no = as_node(tree, level, tree.children_right[index])
    return Node(value, int(tree.feature[index]), int(tree.threshold[index]), yes, no)


# --------------------------------------------------------------------------------------------------
# Greedy trees from histograms, many at a time: for a forest, or for the folds of a grid.
#
# They are scikit-learn's trees on the same bin codes, but for ties. There, rounding decides between
# equally good splits, and so another processor may grow another tree. Here the first of them wins.
# --------------------------------------------------------------------------------------------------

# A node's slots. Its no side follows its yes side, and a leaf sends every row to itself.
COLUMN, CUT, YES, DEPTH, START, END = range(6)
# A row's and a bin's slots: after these come the weighted targets, and zeros up to a multiple of 4.
COUNT, WEIGHT, MOMENTS = range(3)
CODES = 256
# A split must gain this share of its node's Σ w·y² over the best before it.
TIE = 1e-10


@dataclass(frozen=True, eq=False)
class Trees:
    """`nodes` (trees, room, 6), parents first; their `sums` (trees, room, slots); their number."""

    nodes: Integers
    sums: Floats
    n_nodes: Integers

    def leaves(self, number: int, codes: Codes) -> Integers:
        """The node at which each row of `codes` (columns, n) ends in one tree."""
        leaves = np.zeros(codes.shape[1], dtype=np.uintp)
        _descend(codes, self.nodes[number, : self.n_nodes[number]], leaves)
        return leaves.view(np.intp)  # NumPy 2.0 cannot `take` unsigned indices


def greedy_trees(
    codes: Codes,
    targets: Floats,
    weights: Floats,
    fewest: int,
    at_random: tuple[int, np.random.Generator] | None = None,
) -> Trees:
    """A tree of `targets` (n, m) for each row of `weights`, with `fewest` rows in a leaf.

    A row without weight is absent. Each node tries all columns, or else so many `at_random`, and
    more if those are constant there. The targets should be centred.
    """
    (d, n), slots = codes.shape, -(-(MOMENTS + targets.shape[1]) // 4) * 4
    room = 2 * max(1, int(np.count_nonzero(weights, axis=1).max()) // fewest)
    trees = Trees(
        np.zeros((len(weights), room, 6), np.int64),
        np.zeros((len(weights), room, slots)),
        np.zeros(len(weights), np.int64),
    )
    (n_tried, rng), given = at_random or (d, None), np.zeros((n, slots))
    given[:, COUNT], given[:, WEIGHT] = np.einsum("im,im->i", targets, targets), 1
    given[:, MOMENTS : MOMENTS + targets.shape[1]] = targets
    table = codes, codes.max(axis=1) + np.int64(1), given, int(fewest), n_tried
    scratch = (
        aligned((n, slots), np.float64),
        aligned((CODES + 1, slots), np.float64),
        np.empty((2, n), np.uint32),
    )
    for number, each in enumerate(weights):
        chances = rng.random((room, d)) if rng else np.zeros((room, d))
        tree = trees.nodes[number], trees.sums[number]
        trees.n_nodes[number] = _grow(*table, each, chances, np.arange(d), *scratch, *tree)
    return trees


@kernel
def _grow(
    codes: Codes,
    n_bins: Integers,
    given: Floats,
    fewest: int,
    n_tried: int,
    weights: Floats,
    chances: Floats,
    order: Integers,
    stats: Floats,
    bins: Floats,
    rows: Integers,
    nodes: Integers,
    sums: Floats,
) -> int:
    """Fill `nodes` and `sums`, and say how many. In `given`, Σ y² stands in the count's slot."""
    n_rows, n_nodes, k = 0, 1, 0
    for row in range(len(weights)):
        rows[0, n_rows] = row
        n_rows += weights[row] > 0
    nodes[0, END] = n_rows
    while k < n_nodes:
        node, start, end = nodes[k], nodes[k, START], nodes[k, END]
        node[CUT], node[YES], tie = CODES - 1, k, 0.0
        # The node's rows are copied side by side, since each column passes over them.
        for at in range(end - start):
            row = rows[0, np.uintp(start + at)]
            for slot in range(stats.shape[1]):
                stats[at, slot] = weights[row] * given[row, slot]
            tie, stats[at, COUNT] = tie + TIE * stats[at, COUNT], 1.0
            _add(sums, k, stats, at)
        if end - start >= 2 * fewest and node[DEPTH] < DEEPEST:
            best, varied, tried = _merit(sums[k], sums[k], 0.0), False, 0
            while tried < len(order) and (tried < n_tried or not varied):
                pick = tried + int(chances[k, tried] * (len(order) - tried))
                column, order[pick] = order[pick], order[tried]
                order[tried], tried = column, tried + 1
                for at in range(end - start):
                    _add(bins, codes[np.uintp(column), rows[0, np.uintp(start + at)]], stats, at)
                # The last bin sums those below `code`. Each is emptied once it has been read.
                below, last = bins[CODES], -1
                for code in range(n_bins[column]):
                    if bins[code, COUNT] == 0:
                        continue
                    if fewest <= below[COUNT] <= end - start - fewest:
                        merit = _merit(below, sums[k], 0.0) + _merit(below, sums[k], 1.0)
                        if merit > best + tie:
                            best, node[COLUMN], node[CUT] = merit, column, (last + code) // 2
                    varied, last = varied or last >= 0, code
                    _add(bins, CODES, bins, code)
                    _empty(bins, code)
                _empty(bins, CODES)
        if node[CUT] < CODES - 1:
            middle = divide(codes[node[COLUMN]], node[CUT], start, end, rows)
            node[YES], yes, no = n_nodes, nodes[n_nodes], nodes[n_nodes + 1]
            yes[START], yes[END], no[START], no[END] = start, middle, middle, end
            yes[DEPTH] = no[DEPTH] = node[DEPTH] + 1
            n_nodes += 2
        k += 1
    return n_nodes


@inlined
def _add(totals: Floats, total: int, parts: Floats, part: int) -> None:
    for slot in range(0, totals.shape[1], 4):
        added = load_four(totals, (total, slot)) + load_four(parts, (part, slot))
        store(totals, (total, slot), added)


@inlined
def _empty(totals: Floats, total: int) -> None:
    for slot in range(0, totals.shape[1], 4):
        store(totals, (total, slot), zeros_like(load_four(totals, (total, slot))))


@inlined
def _merit(part: Floats, whole: Floats, rest: float) -> float:
    """Σ (Σ w·y)² / Σ w over the targets, in `part` or, if `rest` is 1, in what it leaves."""
    squares = 0.0
    for slot in range(MOMENTS, len(part)):
        moment = part[slot] - rest * whole[slot]
        squares += moment * moment
    return squares / abs(part[WEIGHT] - rest * whole[WEIGHT])


@inlined
def divide(codes: Codes, cut: int, start: int, end: int, rows: Integers) -> int:
    """Order `rows[0, start:end]` by a split, and return where its no side starts."""
    middle, n_no = start, 0
    for at in range(start, end):
        row = rows[0, np.uintp(at)]
        is_no = codes[row] > cut
        rows[0, np.uintp(middle)] = rows[1, np.uintp(n_no)] = row
        middle, n_no = middle + 1 - is_no, n_no + is_no
    for at in range(n_no):
        rows[0, np.uintp(middle + at)] = rows[1, at]
    return middle


@kernel
def _descend(codes: Codes, nodes: Integers, at: Integers) -> None:
    """All rows go down a level at a time, so that no branch depends on the data."""
    for _ in range(nodes[len(nodes) - 1, DEPTH]):
        for i in range(len(at)):
            k = at[i]
            at[i] = nodes[k, YES] + (codes[np.uintp(nodes[k, COLUMN]), i] > nodes[k, CUT])


# --------------------------------------------------------------------------------------------------
# Up to 255 bins a column, for trees that nobody reads. They are those of scikit-learn 1.9.
# --------------------------------------------------------------------------------------------------

MOST_BINS = 255
_SHARES = np.linspace(0, 100, MOST_BINS + 1)[1:-1] / 100


def bin_edges(X: Floats) -> Floats:
    """(columns, 255): midpoints between a column's values, or its quantiles; then infinities."""
    edges, columns = np.full((X.shape[1], MOST_BINS), np.inf), X.T.copy()
    columns.sort()
    for j, column in enumerate(columns):
        steps = np.flatnonzero(column[1:] > column[:-1])
        if len(steps) < MOST_BINS:
            cuts = (column[steps] + column[steps + 1]) / 2
        else:
            cuts = _quantiles(column)
        cuts = cuts[np.diff(cuts, prepend=-np.inf) > 0]
        edges[j, : len(cuts)] = cuts
    return edges


def _quantiles(column: Floats) -> Floats:
    """NumPy's "averaged_inverted_cdf" quantiles, to the last bit, of a column that is sorted."""
    places = len(column) * _SHARES - 1
    below = places.astype(np.intp)
    low, high = column[below], column[below + 1]
    return np.where(places == below, high - (high - low) * 0.5, high)


def fine_codes(columns: Floats, edges: Floats) -> Codes:
    """The number of `edges[j]` below each value of `columns[j]`."""
    codes = np.empty(columns.shape, dtype=np.uint8)
    _count_edges(np.require(columns, float, ["C", "W"]), edges, codes)
    return codes


@kernel
def _count_edges(columns: Floats, edges: Floats, codes: Codes) -> None:
    for j in range(columns.shape[0]):
        for i in range(columns.shape[1]):
            below = 0
            for power in range(7, -1, -1):  # halving, without branches
                below += (edges[j, np.uintp(below + (1 << power) - 1)] < columns[j, i]) << power
            codes[j, i] = below


# --------------------------------------------------------------------------------------------------
# The greedy tree that cross-validation picks from a grid of sizes and pruning strengths.
#
# Growth is greedy, so every tree of the grid with the same leaf size is a pruning of one full tree.
# That tree is grown once a fold, and the grid costs only walks over its nodes.
# --------------------------------------------------------------------------------------------------


@dataclass(frozen=True)
class Pruning:
    """One point of the grid, in scikit-learn's terms."""

    max_depth: int | None
    min_samples_leaf: int
    min_samples_split: int
    ccp_alpha: float

    def model(self) -> DecisionTreeRegressor:
        """The unfitted tree with these settings."""
        settings = vars(self) | {"max_depth": self.max_depth or DEEPEST}
        return DecisionTreeRegressor(**settings, random_state=0)


@dataclass(frozen=True, eq=False)
class _FullTree:
    """An entry for each node. A leaf's `yes` and `no` mean nothing."""

    yes: Integers
    no: Integers
    is_split: Flags
    depths: Integers
    sizes: Floats
    weights: Floats
    values: Floats

    def pruned_values(self, grid: Sequence[Pruning]) -> Floats:
        """(nodes, points): what the rows of each node are predicted, after each pruning."""
        depths, sizes, alphas = np.transpose(
            [(p.max_depth or DEEPEST, p.min_samples_split, p.ccp_alpha) for p in grid]
        )
        stays = (self.depths[:, None] < depths) & (self.sizes[:, None] >= sizes)
        # The least penalized loss below each node, less the Σ w·y² that all its subtrees share.
        costs = alphas - (self.weights / self.weights[0] * self.values**2)[:, None]
        levels = [
            np.flatnonzero(self.is_split & (self.depths == depth))
            for depth in range(self.depths.max())
        ]
        for splits in reversed(levels):
            below = costs[self.yes[splits]] + costs[self.no[splits]]
            stays[splits] &= below < costs[splits]
            costs[splits] = np.where(stays[splits], below, costs[splits])
        values = self.values[:, None].repeat(len(grid), axis=1)
        for splits in levels:
            for children in (self.yes[splits], self.no[splits]):
                values[children] = np.where(stays[splits], values[children], values[splits])
                stays[children] &= stays[splits]
        return values


def _grown_by_scikit_learn(
    X: Floats | Codes, y: Floats, weights: Floats, folds: Folds, size: int
) -> Iterator[tuple[_FullTree, Integers]]:
    for learn, held in folds:
        model = Pruning(None, size, 2, 0.0).model().fit(X[learn], y[learn], weights[learn])
        tree = model.tree_
        shape = tree.children_left, tree.children_right, tree.children_left >= 0
        sizes = tree.compute_node_depths() - 1, tree.n_node_samples, tree.weighted_n_node_samples
        yield _FullTree(*shape, *sizes, tree.value[:, 0, 0] - y.mean()), model.apply(X[held])


def _grid_from_histograms(
    codes: Codes, y: Floats, weights: Floats, folds: Folds, size: int
) -> Iterator[tuple[_FullTree, Integers]]:
    by_fold = np.array([np.bincount(learn, weights[learn], len(y)) for learn, _ in folds], float)
    trees = greedy_trees(codes, (y - y.mean())[:, None], by_fold, size)
    for number, (_, held) in enumerate(folds):
        used = number, slice(trees.n_nodes[number])
        nodes, sums = trees.nodes[used].T, trees.sums[used].T
        yes, weight = nodes[YES], sums[WEIGHT]
        shape = yes, yes + 1, yes > np.arange(len(yes)), nodes[DEPTH]
        full = _FullTree(*shape, sums[COUNT], weight, sums[MOMENTS] / weight)
        yield full, trees.leaves(number, codes.take(held, axis=1))


def held_out_errors(
    X: Floats | Codes,
    y: Floats,
    weights: Floats,
    grid: Sequence[Pruning],
    folds: Folds,
    *,
    quick: bool,
) -> Floats:
    """For each point of the grid, the weighted sum of squared errors on the held-out rows.

    The `quick` trees see up to 255 bins of each column of X, and break ties in their own way.
    """
    grown = partial(_grown_by_scikit_learn, X)
    if quick:
        table = X.astype(float)
        codes = (
            X.T.astype(np.uint8, "C")
            if X.dtype == np.uint8
            else fine_codes(table.T, bin_edges(table))
        )
        grown = partial(_grid_from_histograms, codes)
    errors, centred = np.zeros(len(grid)), y - y.mean()
    for size in {point.min_samples_leaf for point in grid}:
        places = [k for k, point in enumerate(grid) if point.min_samples_leaf == size]
        for (full, leaves), (_, held) in zip(grown(y, weights, folds, size), folds, strict=True):
            values = full.pruned_values([grid[k] for k in places])
            misses = values.take(leaves, axis=0) - centred[held, None]
            errors[places] += np.einsum("i,ip,ip->p", weights[held], misses, misses)
    return errors


def best_greedy_tree(
    X: Floats | Codes,
    y: Floats,
    weights: Floats,
    grid: Sequence[Pruning],
    folds: Folds,
    *,
    quick: bool,
) -> tuple[DecisionTreeRegressor, Pruning]:
    """The fitted tree with the least cross-validated error, and its settings."""
    best = grid[0]
    if len(grid) > 1:
        errors = held_out_errors(X, y, weights, grid, folds, quick=quick)
        best = grid[int(np.argmax(errors <= errors.min() * (1 + 1e-12)))]
    return best.model().fit(X, y, weights), best
