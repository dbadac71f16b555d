"""Gradient-boosted trees on binned columns, under squared loss with early stopping.

It gives the predictions of scikit-learn 1.9's `HistGradientBoostingRegressor`, as the tests check.
That one grows each tree in Python, which on a trial's few rows costs a hundred times the
arithmetic, and a run fits hundreds of models. A released endpoint depends on every detail that the
two share: the split for validation, the bins, single-precision gradients and the order of ties.

A tree is a list of splits in the order in which they were made. The root is node 0, and split k
sends the rows of its node to the nodes 2k + 1 and 2k + 2.
"""

import math
from typing import Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin

from treesurr.arrays import Codes, Floats, Integers
from treesurr.search.compiled import inlined, kernel

MOST_BINS, MOST_ROWS_FOR_BINS = 255, 200_000
MOST_SPLITS = 30
N_NODES = 2 * MOST_SPLITS + 1
ROWS_AT_ONCE = 2048
# The slots of a split; of a node, whose rows are those from START to END; of a histogram's bin.
NODE, COLUMN, CUT = range(3)
START, END, DEPTH, BEST_COLUMN, BEST_CUT = range(5)
SUM, COUNT = range(2)


class BoostedTrees(RegressorMixin, BaseEstimator):
    """The parameters mean what they do in scikit-learn."""

    def __init__(
        self,
        *,
        max_depth: int,
        max_iter: int,
        learning_rate: float,
        min_samples_leaf: int,
        validation_fraction: float,
        n_iter_no_change: int,
        tol: float = 1e-7,
        random_state: int | None = None,
    ) -> None:
        self.max_depth = max_depth
        self.max_iter = max_iter
        self.learning_rate = learning_rate
        self.min_samples_leaf = min_samples_leaf
        self.validation_fraction = validation_fraction
        self.n_iter_no_change = n_iter_no_change
        self.tol = tol
        self.random_state = random_state

    def fit(self, X: Floats, y: Floats) -> Self:
        seed = np.random.RandomState(self.random_state).randint(2**32 - 1, dtype="u8")
        order = np.random.RandomState(seed).permutation(len(y))
        held, learn = np.split(order, [math.ceil(self.validation_fraction * len(y))])
        sample = learn
        if len(learn) > MOST_ROWS_FOR_BINS:
            sample = np.random.RandomState(seed).choice(learn, MOST_ROWS_FOR_BINS)
        self.edges_ = _bin_edges(X[sample])
        self.level_ = float(y[learn].mean())

        codes = np.ascontiguousarray(self._codes(X[learn]).T)
        held_codes, target, held_target = self._codes(X[held]), y[learn], y[held]
        fitted, predicted = np.full(len(learn), self.level_), np.full(len(held), self.level_)
        n_cuts, rows = np.isfinite(self.edges_).sum(axis=1), np.empty((2, len(learn)), np.int32)
        histograms = np.empty((N_NODES, X.shape[1], n_cuts.max() + 1, 2))
        splits = np.full((self.max_iter, MOST_SPLITS, 3), -1)
        values = np.zeros((self.max_iter, N_NODES))
        limits = self.max_depth, self.min_samples_leaf, self.learning_rate

        def loss() -> float:
            errors = predicted - held_target
            return float(errors @ errors) / (2 * len(errors))

        losses = [loss()]
        for n in range(self.max_iter):
            _grow(codes, n_cuts, target, fitted, *limits, rows, histograms, splits[n], values[n])
            _add_trees(held_codes, splits[n : n + 1], values[n : n + 1], predicted)
            losses.append(loss())
            reference, *recent = losses[-1 - self.n_iter_no_change :]
            if len(recent) == self.n_iter_no_change and min(recent) >= reference - self.tol:
                break
        self.splits_, self.values_ = splits[: n + 1].copy(), values[: n + 1].copy()
        return self

    def predict(self, X: Floats) -> Floats:
        means = np.full(len(X), self.level_)
        for start in range(0, len(X), ROWS_AT_ONCE):
            rows = slice(start, start + ROWS_AT_ONCE)
            _add_trees(self._codes(X[rows]), self.splits_, self.values_, means[rows])
        return means

    def _codes(self, X: Floats) -> Codes:
        codes = np.empty(X.shape[::-1], dtype=np.uint8)
        _bin(np.require(X, float, ["C", "W"]), self.edges_, codes)
        return codes


def _bin_edges(X: Floats) -> Floats:
    """(columns, 255): midpoints between a column's values, or its quantiles; then infinities."""
    edges = np.full((X.shape[1], MOST_BINS), np.inf)
    percents = np.linspace(0, 100, MOST_BINS + 1)[1:-1]
    for j, column in enumerate(np.sort(X.T, axis=1)):
        distinct = column[np.append(True, column[1:] > column[:-1])]
        cuts = (distinct[:-1] + distinct[1:]) / 2
        if len(distinct) > MOST_BINS:
            cuts = np.percentile(column, percents, method="averaged_inverted_cdf")
        cuts = np.unique(cuts)
        edges[j, : len(cuts)] = cuts
    return edges


@kernel
def _bin(X: Floats, edges: Floats, codes: Codes) -> None:
    """codes[j, i] is the number of `edges[j]` below X[i, j], found by halving without branches."""
    for j in range(X.shape[1]):
        for i in range(X.shape[0]):
            below = 0
            for power in range(7, -1, -1):
                below += (edges[j, np.uintp(below + (1 << power) - 1)] < X[i, j]) << power
            codes[j, i] = below


@kernel
def _add_trees(codes: Codes, splits: Integers, values: Floats, means: Floats) -> None:
    """Add each tree's value to `means` (n,). `codes` is (columns, n), so all rows move at once."""
    at = np.empty(len(means), dtype=np.uint8)
    for tree in range(len(splits)):
        for i in range(len(at)):
            at[i] = 0
        for k in range(MOST_SPLITS):
            if splits[tree, k, NODE] < 0:
                break
            node, cut = np.uint8(splits[tree, k, NODE]), np.uint8(splits[tree, k, CUT])
            column, left = codes[splits[tree, k, COLUMN]], np.uint8(2 * k + 1)
            for i in range(len(at)):
                at[i] = np.uint8(left + (column[i] > cut)) if at[i] == node else at[i]
        for i in range(len(at)):
            means[i] += values[tree, at[i]]


@inlined
def _value(total: float, count: float) -> float:
    """A node's value: minus its mean gradient."""
    return -total / (count + 1e-15)


@kernel
def _tally(codes: Codes, gradients: Floats, rows: Integers, histogram: Floats) -> None:
    """Fill `histogram` (columns, bins, 2) with the sum and count of these rows' gradients."""
    flat = histogram.reshape(-1)
    for at in range(len(flat)):
        flat[at] = 0.0
    for row in rows:
        gradient = np.float64(gradients[np.uintp(row)])
        for j in range(codes.shape[1]):
            slot = np.uintp(2 * (j * histogram.shape[1] + codes[np.uintp(row), j]))
            flat[slot] += gradient
            flat[slot + np.uintp(COUNT)] += 1.0


@kernel
def _best_split(
    histogram: Floats, n_cuts: Integers, node: Integers, total: float, loss: float, fewest: int
) -> tuple[float, float]:
    """Note the first best split in `node`. Return its gain, or 0, and its left side's sum."""
    best, best_left, count = 0.0, 0.0, node[END] - node[START]
    for j in range(len(n_cuts)):
        left, n_left = 0.0, 0.0
        for cut in range(n_cuts[j]):
            left, n_left = left + histogram[j, cut, SUM], n_left + histogram[j, cut, COUNT]
            right, n_right = total - left, count - n_left
            if n_right < fewest:
                break
            gain = loss - left * _value(left, n_left) - right * _value(right, n_right)
            if gain > best and n_left >= fewest:
                best, best_left, node[BEST_COLUMN], node[BEST_CUT] = gain, left, j, cut
    return best, best_left


@kernel
def _divide(codes: Codes, node: Integers, rows: Integers) -> int:
    """Order the node's part of `rows[0]` by its split; return where the right side starts."""
    middle, n_right = node[START], 0
    for at in range(node[START], node[END]):
        row = rows[0, np.uintp(at)]
        is_right = codes[np.uintp(row), node[BEST_COLUMN]] > node[BEST_CUT]
        rows[0, np.uintp(middle)] = rows[1, np.uintp(n_right)] = row
        middle, n_right = middle + 1 - is_right, n_right + is_right
    for at in range(n_right):
        rows[0, middle + at] = rows[1, at]
    return middle


@kernel
def _grow(
    codes: Codes,
    n_cuts: Integers,
    target: Floats,
    fitted: Floats,
    max_depth: int,
    fewest: int,
    rate: float,
    rows: Integers,
    histograms: Floats,
    splits: Integers,
    values: Floats,
) -> None:
    """Grow one tree, best split first, into `splits` and `values`, and add it to `fitted`.

    `codes` is (n, columns). `rows` (2, n) and `histograms` (nodes, columns, bins, 2) are scratch.
    """
    gradients, nodes = np.empty(len(target), np.float32), np.zeros((N_NODES, 5), np.int64)
    totals, lefts, gains = np.zeros(N_NODES), np.zeros(N_NODES), np.zeros(N_NODES)
    for i in range(len(target)):
        gradients[i], rows[0, i] = fitted[i] - target[i], i
    _tally(codes, gradients, rows[0], histograms[0])
    for cut in range(histograms.shape[2]):
        totals[0] += histograms[0, 0, cut, SUM]
    nodes[0, END] = len(target)
    gains[0], lefts[0] = _best_split(histograms[0], n_cuts, nodes[0], totals[0], 0.0, fewest)

    for k in range(MOST_SPLITS):
        parent, left, right = 0, 2 * k + 1, 2 * k + 2
        for node in range(left):
            parent = node if gains[node] > gains[parent] else parent
        if gains[parent] <= 0:
            break
        splits[k, NODE], splits[k, COLUMN] = parent, nodes[parent, BEST_COLUMN]
        splits[k, CUT], gains[parent], values[parent] = nodes[parent, BEST_CUT], -1.0, 0.0
        start, end = nodes[parent, START], nodes[parent, END]
        middle, depth = _divide(codes, nodes[parent], rows), nodes[parent, DEPTH] + 1
        nodes[left, START], nodes[left, END], totals[left] = start, middle, lefts[parent]
        nodes[right, START], nodes[right, END] = middle, end
        totals[right] = totals[parent] - lefts[parent]

        may_split = depth < max_depth and max(middle - start, end - middle) >= 2 * fewest
        if may_split:
            # Only the smaller side is counted. The larger is what it leaves of the parent.
            small, large = (left, right) if middle - start < end - middle else (right, left)
            _tally(
                codes,
                gradients,
                rows[0, nodes[small, START] : nodes[small, END]],
                histograms[small],
            )
            flat = histograms.reshape(N_NODES, -1)
            for slot in range(flat.shape[1]):
                flat[large, slot] = flat[parent, slot] - flat[small, slot]
        for child in range(left, right + 1):
            nodes[child, DEPTH], count = depth, nodes[child, END] - nodes[child, START]
            value = _value(totals[child], count)
            values[child] = value * rate
            if may_split and count >= 2 * fewest:
                gains[child], lefts[child] = _best_split(
                    histograms[child],
                    n_cuts,
                    nodes[child],
                    totals[child],
                    totals[child] * value,
                    fewest,
                )

    for node in range(N_NODES):
        for at in range(nodes[node, START], nodes[node, END] * (gains[node] >= 0)):
            fitted[np.uintp(rows[0, at])] += values[node]
