"""The inner loops of `boosting`: growing one tree from histograms, and applying many.

A tree is a list of splits in the order in which they were made. The root is node 0, and split k
sends the rows of its node to the nodes 2k + 1 and 2k + 2. A histogram has the bins of all columns
in one sequence, those of column j from `offsets[j]` up to `offsets[j + 1]`.
"""

import numpy as np

from treesurr.arrays import Codes, Floats, Integers
from treesurr.search.cart import divide
from treesurr.search.compiled import inlined, kernel
from treesurr.search.vectors import aligned, lane, load_two, store, vector_of

MOST_SPLITS = 30
N_NODES = 2 * MOST_SPLITS + 1
# The slots of a split; of a node, whose rows are those from START to END; of its sums; of a bin.
NODE, COLUMN, CUT = range(3)
START, MIDDLE, END, DEPTH, HISTOGRAM, BEST_COLUMN, BEST_CUT = range(7)
TOTAL, LEFT, GAIN = range(3)
SUM, COUNT = range(2)
# A split is passed over unscored only if it loses by far more than rounding could explain.
CLEARLY_BELOW = 1 - 1e-9


def add_trees(codes: Codes, splits: Integers, values: Floats, means: Floats) -> None:
    """Add each tree's value to `means` (n,). `codes` is (columns, n), so all rows move at once."""
    _add_trees(codes, splits, values, np.empty(len(means), np.uint8), means)


@kernel
def _add_trees(codes: Codes, splits: Integers, values: Floats, at: Codes, means: Floats) -> None:
    for tree in range(len(splits)):
        for i in range(len(at)):
            at[i] = 0
        for k in range(MOST_SPLITS):
            if splits[tree, k, NODE] < 0:
                break
            node, cut = np.uint8(splits[tree, k, NODE]), np.uint8(splits[tree, k, CUT])
            column, to_left = codes[splits[tree, k, COLUMN]], np.uint8(2 * k + 1 - node)
            # Every row is written to: only AVX-512 can store some bytes of a vector and not others.
            for i in range(len(at)):
                at[i] += np.uint8(to_left + (column[i] > cut)) * np.uint8(at[i] == node)
        for i in range(len(at)):
            means[i] += values[tree, at[i]]


class Grower:
    """The rows (columns, n) that all the trees of one fit learn from, and room to grow them."""

    def __init__(
        self, codes: Codes, n_cuts: Integers, max_depth: int, fewest: int, rate: float
    ) -> None:
        offsets, n = np.append(0, np.cumsum(n_cuts + 1)), codes.shape[1]
        self.arguments = (
            *(codes.T.copy(), offsets, int(max_depth), int(fewest), float(rate)),
            np.empty(n, np.float32),
            np.empty((2, n), np.uint32),
            aligned((min(MOST_SPLITS + 1, 2 ** (max_depth - 1)), offsets[-1], 2), np.float64),
            np.empty((N_NODES, 7), np.int64),
            np.empty((N_NODES, 3)),
        )

    def grow(self, target: Floats, fitted: Floats, splits: Integers, values: Floats) -> None:
        """Grow the next tree, best split first, into `splits` and `values`."""
        _grow(target, fitted, splits, values, *self.arguments)


@inlined
def _value(total: float, count: float) -> float:
    """A node's value: minus its mean gradient."""
    return -total / (count + 1e-15)


@kernel
def _tally(
    codes: Codes, offsets: Integers, gradients: Floats, rows: Integers, histogram: Floats
) -> None:
    """Fill `histogram` with the sum and count of these rows' gradients."""
    for at in range(len(histogram)):
        histogram[at, SUM] = histogram[at, COUNT] = 0.0
    for k in range(len(rows)):
        row = rows[k]
        added = vector_of((np.float64(gradients[row]), 1.0))
        for j in range(codes.shape[1]):
            slot = offsets[j] + codes[row, j], 0
            store(histogram, slot, load_two(histogram, slot) + added)


@kernel
def _best_split(
    histogram: Floats, offsets: Integers, node: Integers, sums: Floats, loss: float, fewest: int
) -> None:
    """Note the first best split in `node`, and in `sums` its left side and its gain, if any."""
    count, total, best = float(node[END] - node[START]), sums[TOTAL], 0.0
    bar = -loss * CLEARLY_BELOW
    for j in range(len(offsets) - 1):
        running = vector_of((0.0, 0.0))
        for slot in range(offsets[j], offsets[j + 1] - 1):
            running = running + load_two(histogram, (slot, 0))
            left, n_left = lane(running, SUM), lane(running, COUNT)
            right, n_right = total - left, count - n_left
            # This test spares nearly every bin its two divisions.
            if left * left * n_right + right * right * n_left > bar * n_left * n_right:
                gain = loss - left * _value(left, n_left) - right * _value(right, n_right)
                if gain > best and n_left >= fewest and n_right >= fewest:
                    best, bar, sums[LEFT] = gain, (gain - loss) * CLEARLY_BELOW, left
                    node[BEST_COLUMN], node[BEST_CUT] = j, slot - offsets[j]
                    node[MIDDLE] = node[START] + n_left
    sums[GAIN] = best


@kernel
def _grow(
    target: Floats,
    fitted: Floats,
    splits: Integers,
    values: Floats,
    codes: Codes,
    offsets: Integers,
    max_depth: int,
    fewest: int,
    rate: float,
    gradients: Floats,
    rows: Integers,
    histograms: Floats,
    nodes: Integers,
    sums: Floats,
) -> None:
    """`codes` is (n, columns). The arguments after `rate` are scratch."""
    for i in range(len(target)):
        gradients[i], rows[0, i] = fitted[i] - target[i], i
    _tally(codes, offsets, gradients, rows[0], histograms[0])
    nodes[0, START], nodes[0, END], nodes[0, DEPTH], nodes[0, HISTOGRAM] = 0, len(target), 0, 0
    sums[0, TOTAL], n_histograms = 0.0, 1
    for slot in range(offsets[1]):
        sums[0, TOTAL] += histograms[0, slot, SUM]
    _best_split(histograms[0], offsets, nodes[0], sums[0], 0.0, fewest)

    for k in range(MOST_SPLITS):
        parent, left, right = 0, 2 * k + 1, 2 * k + 2
        for other in range(left):
            parent = other if sums[other, GAIN] > sums[parent, GAIN] else parent
        if sums[parent, GAIN] <= 0:
            break
        node, sums[parent, GAIN] = nodes[parent], 0.0
        splits[k, NODE], splits[k, COLUMN] = parent, node[BEST_COLUMN]
        splits[k, CUT], start, middle, end = node[BEST_CUT], node[START], node[MIDDLE], node[END]
        nodes[left, START], nodes[left, END], sums[left, TOTAL] = start, middle, sums[parent, LEFT]
        nodes[right, START], nodes[right, END] = middle, end
        sums[right, TOTAL] = sums[parent, TOTAL] - sums[parent, LEFT]

        may_split = node[DEPTH] + 1 < max_depth and (
            middle - start >= 2 * fewest or end - middle >= 2 * fewest
        )
        if may_split:
            # Only the smaller side is counted. The larger is what it leaves of the parent.
            divide(codes[:, node[BEST_COLUMN]], node[BEST_CUT], start, end, rows)
            small, large = (left, right) if middle - start < end - middle else (right, left)
            nodes[small, HISTOGRAM], nodes[large, HISTOGRAM] = n_histograms, node[HISTOGRAM]
            part, whole = histograms[n_histograms], histograms[node[HISTOGRAM]]
            _tally(
                codes, offsets, gradients, rows[0, nodes[small, START] : nodes[small, END]], part
            )
            for slot in range(len(part)):
                store(whole, (slot, 0), load_two(whole, (slot, 0)) - load_two(part, (slot, 0)))
            n_histograms += 1
        for child in range(left, right + 1):
            nodes[child, DEPTH], count = node[DEPTH] + 1, nodes[child, END] - nodes[child, START]
            value, sums[child, GAIN] = _value(sums[child, TOTAL], count), 0.0
            values[child] = value * rate
            if may_split and count >= 2 * fewest:
                histogram, loss = histograms[nodes[child, HISTOGRAM]], sums[child, TOTAL] * value
                _best_split(histogram, offsets, nodes[child], sums[child], loss, fewest)
