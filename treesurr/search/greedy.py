"""The greedy tree (CART) on the bin codes."""

import heapq
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.tree import DecisionTreeRegressor

from treesurr import ties
from treesurr.arrays import Integers
from treesurr.search import kernels
from treesurr.search.problem import Problem
from treesurr.search.tree import Node

MANY_CODES = 500_000  # scikit-learn takes tenths of a second on this many, and ignores Ctrl-C


def greedy_tree(problem: Problem) -> Node:
    """The splits that CART picks one at a time, less those that do not pay for their leaves."""
    limits = problem.limits
    model = DecisionTreeRegressor(
        criterion=f"{problem.loss}_error",
        max_depth=limits.max_depth,
        min_samples_leaf=limits.min_samples_leaf,
        max_leaf_nodes=limits.max_leaves if limits.limits_leaves else None,
        random_state=0,  # it breaks ties between variables at random
    )
    model.fit(problem.codes, ties.coarse(problem.y), sample_weight=ties.coarse(problem.weights))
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
