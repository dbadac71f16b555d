"""A binary tree over bin codes."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from treesurr.arrays import Codes, Floats, Integers
from treesurr.search.compiled import kernel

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
