"""Greedy growth by exact gain, then changes to splits and subtrees until none improves the tree."""

from collections.abc import Callable, Iterator
from functools import cache
from typing import TypeAlias

import numpy as np

from treesurr.arrays import Floats
from treesurr.search.sampling import kernels
from treesurr.search.sampling.problem import (
    EVERYWHERE,
    MASS,
    MOMENT,
    Box,
    SamplingProblem,
    is_allowed,
)
from treesurr.search.tree import Node

# The answers that lead from the root to a node.
Path: TypeAlias = tuple[bool, ...]

LEAF = Node(0.0)
SIDE_FLIPS = {True: 0, False: 2**64 - 1}


class LocalSearch:
    """Improves trees within the limits. `best` is the best tree that it has settled on so far."""

    def __init__(
        self,
        problem: SamplingProblem,
        max_depth: int,
        most_leaves: int,
        min_subjects: int,
        check_time: Callable[[], None],
    ) -> None:
        self.problem, self.max_depth, self.most_leaves = problem, max_depth, most_leaves
        self.min_subjects, self.check_time = min_subjects, check_time
        self.merit = cache(lambda tree: problem.merit(tree, min_subjects))
        # Not a cache of the method, whose cycle would keep the problem's arrays in memory.
        self._known: dict[tuple[Node, Path, Node, Node], Floats] = {}
        self.best = LEAF

    def offer(self, tree: Node) -> None:
        """Keep the tree if it beats the best so far."""
        if self._beats(tree, self.best):
            self.best = tree

    def _beats(self, tree: Node, other: Node) -> bool:
        return self.merit(tree) > self.merit(other) + self.problem.tie

    def grown(self, tree: Node) -> Node:
        """Add the split with the largest exact gain, again and again, while one gains anything."""
        while tree.n_leaves < self.most_leaves:
            best = tree
            for path, node in nodes(tree):
                if node.is_leaf and len(path) < self.max_depth:
                    candidate = self._with_best_cut(tree, path, LEAF, LEAF)
                    best = candidate if self._beats(candidate, best) else best
            if best is tree:
                break
            tree = best
        return tree

    def with_best_splits(self, tree: Node) -> Node:
        """Give each split in turn its best cut, keeping all others, until none changes."""
        while True:
            before = tree = self.grown(tree)
            for path, _ in [(path, node) for path, node in nodes(tree) if not node.is_leaf]:
                candidate = self._with_best_cut(tree, path, *node_at(tree, path).children)
                tree = candidate if self._beats(candidate, tree) else tree
            self.offer(tree)
            if tree is before:
                return tree

    def with_best_subtrees(self, tree: Node) -> Node:
        """Cut off each subtree in turn and regrow the tree, until that improves nothing."""
        while True:
            paths = [path for path, node in nodes(tree) if path and not node.is_leaf]
            regrown = (self.with_best_splits(grafted(tree, path, LEAF)) for path in paths)
            better = next((other for other in regrown if self._beats(other, tree)), None)
            if better is None:
                return tree
            tree = better

    def pruned(self, tree: Node) -> Node:
        """Without any split that gains nothing."""
        for path, node in nodes(tree):
            for smaller in (grafted(tree, path, child) for child in node.children):
                if not self._beats(tree, smaller):
                    return self.pruned(smaller)
        return tree

    def _with_best_cut(self, tree: Node, path: Path, yes: Node, no: Node) -> Node:
        """The tree with `yes` and `no` hanging from the best cut at `path`, if any is allowed."""
        key = grafted(tree, path, LEAF), path, yes, no
        if (merits := self._known.get(key)) is None:
            merits = self._known[key] = self.cut_merits(*key)
        if merits.max() == -np.inf:
            return tree
        cut = int(np.argmax(merits >= merits.max() - self.problem.tie))
        return grafted(tree, path, self.problem.split(cut, yes, no))

    def cut_merits(self, trunk: Node, path: Path, yes: Node, no: Node) -> Floats:
        """The tree's exact merit for each cut that could join `yes` and `no` at the leaf `path`."""
        self.check_time()
        problem, here = self.problem, self._box_at(trunk, path)
        moving = [
            (box, side)
            for side, sub in ((True, yes), (False, no))
            for box in problem.boxes(sub, here)
        ]
        totals = np.array([problem.side_totals(box, side) for box, side in moving])
        allowed = is_allowed(totals.swapaxes(0, 1), self.min_subjects).all(axis=0)
        merits = np.full(problem.n_cuts, -np.inf)
        if not allowed.any():
            return merits

        others = [leaf for leaf in problem.leaves(trunk) if leaf[0] != here]
        columns, gram, right = problem.equations(others)
        n_kept, n_new = len(others), len(moving)
        regions = {box: problem.region(box) for box in {box for box, _ in moving}}
        products = kernels.cut_products(
            problem.masks,
            np.array([regions[box] for box, _ in moving]),
            np.array([SIDE_FLIPS[side] for _, side in moving], dtype=np.uint64),
            problem.scales,
            problem.groups,
            problem.starts,
            columns,
        )
        products, totals = (
            x.transpose(2, 0, 1)[np.flatnonzero(allowed)] for x in (products, totals)
        )
        with_kept, lower = products[..., :n_kept], products[..., n_kept + 1 :]
        among = lower + np.tril(lower, -1).swapaxes(1, 2)
        among += problem.anchor * totals[..., MASS, None] * np.eye(n_new)
        # The kept leaves' values move too: project their columns out, then solve for the new.
        projected = with_kept @ np.linalg.inv(gram)
        residual = products[..., n_kept] + problem.anchor * totals[..., MOMENT] - projected @ right
        values = np.linalg.solve(among - projected @ with_kept.swapaxes(1, 2), residual[..., None])
        merits[allowed] = right @ np.linalg.solve(gram, right) + (residual * values[..., 0]).sum(1)
        return merits

    def _box_at(self, tree: Node, path: Path) -> Box:
        box = EVERYWHERE
        for yes in path:
            box |= {(self.problem.cut_number(tree), yes)}
            tree = tree.children[not yes]
        return box


def nodes(tree: Node, path: Path = ()) -> Iterator[tuple[Path, Node]]:
    """Every node with its path, each before those below it."""
    yield path, tree
    for child, yes in zip(tree.children, (True, False), strict=False):
        yield from nodes(child, (*path, yes))


def node_at(tree: Node, path: Path) -> Node:
    """The subtree at the end of the path."""
    return node_at(tree.children[not path[0]], path[1:]) if path else tree


def grafted(tree: Node, path: Path, subtree: Node) -> Node:
    """The tree with `subtree` in place of the one at `path`."""
    if not path:
        return subtree
    child = grafted(tree.children[not path[0]], path[1:], subtree)
    yes, no = (child, tree.no) if path[0] else (tree.yes, child)
    return Node(tree.value, tree.feature, tree.cut, yes, no)
