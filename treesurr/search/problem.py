"""What every solver is asked (rows, limits and objective), and the tree that it gives."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from treesurr.arrays import Codes, Floats, Integers
from treesurr.errors import TreesurrError, check_number
from treesurr.search.compiled import kernel
from treesurr.ties import PORTABLE, Numerics

# --------------------------------------------------------------------------------------------------
# A binary tree over bin codes.
# --------------------------------------------------------------------------------------------------

# Up to this many, asking every row every question is quicker than following each on its path.
FEW_LEAVES = 32


def divided(column: Codes, rows: Integers, cut: int) -> tuple[Integers, Integers]:
    """Those of `rows` whose code is at most `cut`, and the others."""
    yes, no = np.empty(len(rows), np.int64), np.empty(len(rows), np.int64)
    n_yes = _divide(np.ascontiguousarray(column), rows, cut, yes, no)
    return yes[:n_yes], no[: len(rows) - n_yes]


@kernel
def _divide(column: Codes, rows: Integers, cut: int, yes: Integers, no: Integers) -> int:
    n_yes = 0
    for k in range(len(rows)):
        # The copy on the wrong side is overwritten later, which spares a branch.
        yes[np.uint64(n_yes)] = no[np.uint64(k - n_yes)] = rows[k]
        n_yes += column[np.uint64(rows[k])] <= cut
    return n_yes


@dataclass(frozen=True)
class Node:
    """A leaf, or a split that sends a row to `yes` when its code for `feature` is ≤ `cut`.

    `cut` indexes the thresholds of `feature`. `value` is what the node predicts as a leaf.
    """

    value: float
    feature: int = -1
    cut: int = -1
    yes: Node | None = None
    no: Node | None = None

    @property
    def is_leaf(self) -> bool:
        return self.yes is None

    @property
    def children(self) -> tuple[Node, ...]:
        """The yes and no subtrees; none for a leaf."""
        return () if self.yes is None or self.no is None else (self.yes, self.no)

    @property
    def n_leaves(self) -> int:
        return sum(child.n_leaves for child in self.children) or 1

    @property
    def depth(self) -> int:
        return max((child.depth + 1 for child in self.children), default=0)

    def divide(self, codes: Codes, rows: Integers) -> tuple[Integers, Integers]:
        """Those of `rows` that answer yes to this split, and those that answer no."""
        return divided(codes[:, self.feature], rows, self.cut)

    def leaves(self, codes: Codes, rows: Integers) -> Iterator[tuple[Node, Integers]]:
        """Each leaf, yes before no, with those of `rows` that reach it."""
        if self.is_leaf:
            yield self, rows
            return
        for child, part in zip(self.children, self.divide(codes, rows), strict=True):
            yield from child.leaves(codes, part)

    def leaf_indices(self, codes: Codes) -> Integers:
        """The leaf of each row, counted from 0, yes before no."""
        codes = np.asfortranarray(codes)
        if self.n_leaves <= FEW_LEAVES:
            return self._counted_leaves(codes).astype(np.intp)
        indices = np.empty(len(codes), dtype=np.intp)
        for index, (_, rows) in enumerate(self.leaves(codes, np.arange(len(codes)))):
            indices[rows] = index
        return indices

    def _counted_leaves(self, codes: Codes) -> Codes:
        if self.yes is None or self.no is None:
            return np.zeros(len(codes), dtype=np.uint8)
        yes, no = (child._counted_leaves(codes) for child in self.children)
        is_no = codes[:, self.feature] > self.cut
        return yes * ~is_no + (no + self.yes.n_leaves) * is_no

    def predict(self, codes: Codes) -> Floats:
        """The value of each row's leaf."""
        return self.leaf_values().take(self.leaf_indices(codes))

    def leaf_values(self) -> Floats:
        """The value of each leaf, yes before no."""
        parts = [child.leaf_values() for child in self.children]
        return np.concatenate(parts) if parts else np.array([self.value], dtype=float)

    def with_values(self, values: Iterator[float]) -> Node:
        """The same splits, with the next of `values` in each leaf, yes before no."""
        if self.is_leaf:
            return Node(next(values))
        yes, no = (child.with_values(values) for child in self.children)
        return replace(self, yes=yes, no=no)

    def boxes(self, n_features: int) -> tuple[Floats, Floats]:
        """Arrays (leaves, features) of the code that a leaf's rows are above, and are at most."""
        if self.yes is None or self.no is None:
            return np.full((1, n_features), -np.inf), np.full((1, n_features), np.inf)
        (above_yes, at_most_yes), (above_no, at_most_no) = (
            child.boxes(n_features) for child in self.children
        )
        at_most_yes[:, self.feature] = at_most_yes[:, self.feature].clip(max=self.cut)
        above_no[:, self.feature] = above_no[:, self.feature].clip(min=self.cut)
        return np.vstack([above_yes, above_no]), np.vstack([at_most_yes, at_most_no])


# --------------------------------------------------------------------------------------------------
# What every solver is asked: the rows, the limits on the tree, and the objective.
# --------------------------------------------------------------------------------------------------

# Objectives tie when they differ by less than this share of the loss of a single leaf.
TIE = 1e-13
DEEPEST = 30
BLOCK = 256  # rows that are summed apart, so that rounding does not pile up in a long sum


@dataclass(frozen=True)
class TreeLimits:
    """The class of trees to search, the price of a leaf, and the seconds allowed.

    `min_samples_leaf` counts rows, also those of weight zero. A leaf must have positive weight.
    """

    max_depth: int
    min_samples_leaf: int
    leaf_penalty: float = 0.0
    max_leaves: int | None = None
    time_limit: float | None = None

    def __post_init__(self) -> None:
        check_number("max_depth", self.max_depth, 1, DEEPEST, whole=True)
        check_number("min_samples_leaf", self.min_samples_leaf, 1, whole=True)
        check_number("leaf_penalty", self.leaf_penalty, 0)
        if self.max_leaves is not None:
            check_number("max_leaves", self.max_leaves, 1, whole=True)
        if self.time_limit is not None:
            check_number("time_limit", self.time_limit, 0)
            if self.time_limit == 0:
                raise TreesurrError("time_limit must be above 0 seconds; leave it out for none.")

    @property
    def limits_leaves(self) -> bool:
        """Whether `max_leaves` rules out any tree that `max_depth` allows."""
        return self.max_leaves is not None and self.max_leaves < 2 ** int(self.max_depth)


@dataclass(frozen=True)
class Problem:
    """Checked rows whose weights sum to 1, with a loss and the limits on the tree."""

    codes: Codes
    y: Floats
    weights: Floats
    loss: str
    limits: TreeLimits
    numerics: Numerics = PORTABLE

    @cached_property
    def rows(self) -> Integers:
        return np.arange(len(self.y))

    @property
    def most_leaves(self) -> int:
        """No tree within the limits has more leaves than this."""
        by_depth = 2 ** int(self.limits.max_depth)
        by_rows = len(self.y) // int(self.limits.min_samples_leaf)
        return max(1, min(by_depth, by_rows, int(self.limits.max_leaves or by_depth)))

    def leaf_value(self, rows: Integers) -> float:
        """The best constant for `rows`: their weighted mean, or median under absolute loss."""
        if self.loss == "squared":
            return _mean(self.y, self.weights, rows)
        return _weighted_median(self.y[rows], self.weights[rows])

    def leaf_loss(self, rows: Integers) -> float:
        """Σ w·loss over `rows`, when they share one leaf."""
        if self.loss == "squared":
            return self.as_leaf(rows)[1]
        if not self.weights[rows].any():
            return 0.0
        return float((self.weights[rows] * np.abs(self.y[rows] - self.leaf_value(rows))).sum())

    def as_leaf(self, rows: Integers) -> tuple[float, float]:
        """`leaf_value` and `leaf_loss` together."""
        if self.loss == "squared":
            mean = self.leaf_value(rows)
            total, _, loss = _moments(self.y, self.weights, rows, mean)
            return mean, loss if total > 0 else 0.0
        return self.leaf_value(rows), self.leaf_loss(rows)

    def objective(self, tree: Node, rows: Integers) -> float:
        """Loss plus leaf penalties of the tree's splits on `rows`, at the best leaf values."""
        loss = sum(self.leaf_loss(part) for _, part in tree.leaves(self.codes, rows))
        return loss + float(self.limits.leaf_penalty) * tree.n_leaves

    def fitted(self, tree: Node, rows: Integers) -> tuple[Node, float]:
        """The same splits with the best value at every node, and their `objective`."""
        if tree.is_leaf:
            value, loss = self.as_leaf(rows)
            return Node(value), loss + float(self.limits.leaf_penalty)
        (yes, on_yes), (no, on_no) = map(self.fitted, tree.children, tree.divide(self.codes, rows))
        return Node(self.leaf_value(rows), tree.feature, tree.cut, yes, no), on_yes + on_no

    def standardized(self) -> Problem | None:
        """The same problem with y centred and a single leaf's loss 1; None if y is constant."""
        centred = self.y - self.leaf_value(self.rows)
        largest = float(max(centred.max(), -centred.min()))
        if largest == 0:
            return None
        centred /= largest  # first to 1, so that no square underflows
        remainder, loss = replace(self, y=centred).as_leaf(self.rows)
        if loss == 0:
            return None
        spread, penalty = loss, float(self.limits.leaf_penalty) / largest / loss
        if self.loss == "squared":
            spread, penalty = loss**0.5, penalty / largest
        # Any penalty above the whole loss forbids every split; the cap keeps it finite.
        limits = replace(self.limits, leaf_penalty=min(penalty, 2.0))
        # The first centre was rounded at the size of y's offset; this one removes the remainder.
        centred -= remainder
        centred /= spread
        return replace(self, y=centred, limits=limits)

    def pruned(self, tree: Node, rows: Integers) -> Node:
        """Remove, from the leaves up, each split that a leaf or one of its subtrees can replace.

        Rows only join leaves, so leaf sizes stay within the limits. Needs a standardized problem.
        """
        if tree.is_leaf:
            return tree
        parts = tree.divide(self.codes, rows)
        for child, other_part in zip(tree.children, reversed(parts), strict=True):
            if not self.weights[other_part].any():
                return self.pruned(child, rows)
        yes, no = map(self.pruned, tree.children, parts)
        tree = replace(tree, yes=yes, no=no)
        to_match = self.objective(tree, rows) + TIE
        for simpler in dict.fromkeys((Node(0.0), yes, no)):
            if self.objective(simpler, rows) <= to_match:
                return self.pruned(simpler, rows)
        return tree


def _mean(y: Floats, weights: Floats, rows: Integers) -> float:
    """The weighted mean of `rows`."""
    # Measured from one of the values, the mean of equal values is exact and an offset is harmless.
    origin = _at_heaviest(y, weights, rows)
    total, first, _ = _moments(y, weights, rows, origin)
    return origin + first / total if total > 0 else math.nan


@kernel
def _at_heaviest(y: Floats, weights: Floats, rows: Integers) -> float:
    value = heaviest = 0.0
    for k in range(len(rows)):
        row = np.uint64(rows[k])  # which spares the check for a negative index
        if weights[row] > heaviest:
            value, heaviest = y[row], weights[row]
    return value


@kernel
def _moments(
    y: Floats, weights: Floats, rows: Integers, origin: float
) -> tuple[float, float, float]:
    """Σw, Σw·(y − origin) and Σw·(y − origin)² over `rows`."""
    total = first = second = 0.0
    k = 0
    while k < len(rows):
        block_total = block_first = block_second = 0.0
        stop = k + BLOCK if k + BLOCK < len(rows) else len(rows)
        while k < stop:
            row = np.uint64(rows[np.uint64(k)])
            weight, distance = weights[row], y[row] - origin
            block_total += weight
            block_first += weight * distance
            block_second += weight * (distance * distance)
            k += 1
        total, first, second = total + block_total, first + block_first, second + block_second
    return total, first, second


def _weighted_median(y: Floats, weights: Floats) -> float:
    """The middle of the interval of values that minimize Σ w·|y − value|."""
    order = np.argsort(y, kind="stable")
    share = np.cumsum(weights[order]) / weights.sum()
    low, high = y[order[np.searchsorted(share, [0.5 - 1e-12, 0.5 + 1e-12])]]
    return float((low + high) / 2)
