"""Greedy trees from histograms, many at a time: for a forest, or for the folds of a grid.

They are scikit-learn's trees on the same bin codes, but for ties. There, rounding decides between
equally good splits, and so another processor may grow another tree. Here the first of them wins.
"""

from dataclasses import dataclass

import numpy as np

from treesurr.arrays import Codes, Floats, Integers
from treesurr.search.compiled import inlined, kernel
from treesurr.search.problem import DEEPEST
from treesurr.search.vectors import aligned, load_four, store, zeros_like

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
