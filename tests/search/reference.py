"""Slow, plain references for the search, in exact rational arithmetic."""

from fractions import Fraction
from functools import cache
from math import lcm

import numpy as np


def leaf_loss(y, weights, loss):
    """The weighted sum of errors about the best centre. Whole numbers keep it exact and quick."""
    pairs = list(zip(y, weights, strict=True))
    if loss == "absolute":
        return min(sum(w * abs(v - centre) for v, w in pairs) for centre in y)
    total, weighted = sum(weights), sum(w * v for v, w in pairs)  # the mean is their ratio
    return Fraction(sum(w * (v * total - weighted) ** 2 for v, w in pairs), total**2)


def in_whole_units(values):
    """Whole numbers, and the unit that makes them exactly these floats."""
    fractions = [Fraction(value) for value in values.tolist()]
    unit = Fraction(1, lcm(*(each.denominator for each in fractions)))
    return [int(each / unit) for each in fractions], unit


class BruteForce:
    """Tries every split at every node. A shape is None or (variable, cut, yes shape, no shape)."""

    def __init__(self, codes, y, weights, limits, loss="squared"):
        self.codes, self.limits, self.loss = codes.tolist(), limits, loss
        self.splits = [(j, cut) for j, top in enumerate(codes.max(axis=0)) for cut in range(top)]
        (self.y, unit), (self.weights, _) = in_whole_units(y), in_whole_units(weights)
        self.unit_of_loss = (unit if loss == "absolute" else unit**2) / sum(self.weights)
        self.rows = tuple(range(len(y)))
        self.leaf, self.by_size = cache(self.leaf), cache(self.by_size)

    def leaf(self, rows):
        y, weights = [self.y[i] for i in rows], [self.weights[i] for i in rows]
        return self.unit_of_loss * leaf_loss(y, weights, self.loss)

    def allowed(self, rows):
        return len(rows) >= self.limits.min_samples_leaf and any(self.weights[i] for i in rows)

    def divide(self, rows, variable, cut):
        yes = tuple(i for i in rows if self.codes[i][variable] <= cut)
        return yes, tuple(i for i in rows if i not in yes)

    def by_size(self, rows, depth):
        """For each number of leaves, the least loss and the first shape to reach it."""
        best = {1: (self.leaf(rows), None)}
        for split in self.splits if depth else []:
            yes, no = self.divide(rows, *split)
            if not (self.allowed(yes) and self.allowed(no)):
                continue
            for m, (yes_loss, yes_shape) in sorted(self.by_size(yes, depth - 1).items()):
                for n, (no_loss, no_shape) in self.by_size(no, depth - 1).items():
                    if m + n not in best or yes_loss + no_loss < best[m + n][0]:
                        best[m + n] = (yes_loss + no_loss, (*split, yes_shape, no_shape))
        return best

    def best(self):
        """The least objective, and the shape that the tie rule picks."""
        objective, _, shape = min(
            (loss + Fraction(self.limits.leaf_penalty) * size, size, shape)
            for size, (loss, shape) in self.by_size(self.rows, self.limits.max_depth).items()
            if size <= (self.limits.max_leaves or size)
        )
        return objective, shape

    def objective(self, shape, rows):
        """The objective of one shape, which must keep to the minimum leaf size."""
        if shape is None:
            assert rows == self.rows or self.allowed(rows)
            return self.leaf(rows) + Fraction(self.limits.leaf_penalty)
        yes, no = self.divide(rows, *shape[:2])
        return self.objective(shape[2], yes) + self.objective(shape[3], no)


def shape_of(tree):
    if tree.is_leaf:
        return None
    return (tree.feature, tree.cut, shape_of(tree.yes), shape_of(tree.no))


def without_one_split(shape):
    """Each shape got by putting a leaf or one of its subtrees in the place of one split."""
    if shape is not None:
        variable, cut, yes, no = shape
        yield from (None, yes, no)
        yield from ((variable, cut, other, no) for other in without_one_split(yes))
        yield from ((variable, cut, yes, other) for other in without_one_split(no))


def awkward_rows(rng):
    """A small table with ties, zero weights, and often a duplicate and a constant column."""
    n = rng.integers(6, 30)
    columns = [rng.integers(0, rng.integers(2, 5), n) for _ in range(rng.integers(1, 4))]
    columns += [columns[0]] * rng.integers(2) + [np.full(n, rng.integers(2))] * rng.integers(2)
    codes = rng.permutation(columns).T.astype(np.uint8)
    y = [rng.normal(size=n), rng.integers(0, 3, n), (columns[0] + columns[-1]) % 2][rng.integers(3)]
    weights = [np.ones(n), rng.integers(0, 3, n), rng.exponential(size=n)][rng.integers(3)]
    weights[0] = 1
    return codes, y.astype(float), weights.astype(float)
