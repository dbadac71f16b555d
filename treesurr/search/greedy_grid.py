"""The greedy tree that cross-validation picks from a grid of sizes and pruning strengths.

Growth is greedy, so every tree of the grid with the same leaf size is a pruning of one full tree.
That tree is grown once a fold, and the grid costs only walks over its nodes.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from sklearn.tree import DecisionTreeRegressor

from treesurr.arrays import Floats, Integers
from treesurr.search.problem import DEEPEST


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


def held_out_errors(
    X: Floats, y: Floats, weights: Floats, grid: Sequence[Pruning], learn: Integers, held: Integers
) -> Floats:
    """For each point of the grid, the weighted sum of squared errors on the `held` rows."""
    errors = np.empty(len(grid))
    for size in {point.min_samples_leaf for point in grid}:
        full = Pruning(None, size, 2, 0.0).model().fit(X[learn], y[learn], weights[learn])
        rows, nodes = full.decision_path(X[held]).nonzero()
        misses = weights[held][rows] * (y[held][rows] - full.tree_.value[nodes, 0, 0]) ** 2
        as_leaf = np.bincount(nodes, misses, full.tree_.node_count)
        for position, point in enumerate(grid):
            if point.min_samples_leaf == size:
                errors[position] = _error_after_pruning(full, as_leaf.tolist(), point)
    return errors


def _error_after_pruning(
    full: DecisionTreeRegressor, as_leaf: list[float], point: Pruning
) -> float:
    tree = full.tree_
    left, right, sizes = (
        a.tolist() for a in (tree.children_left, tree.children_right, tree.n_node_samples)
    )
    shares = tree.weighted_n_node_samples / tree.weighted_n_node_samples[0]
    costs = (shares * tree.impurity + point.ccp_alpha).tolist()

    def best(node: int, depth: int) -> tuple[float, float]:
        """The least penalized training loss below a node, and that subtree's held-out error."""
        leaf = costs[node], as_leaf[node]
        if left[node] < 0 or depth == point.max_depth or sizes[node] < point.min_samples_split:
            return leaf
        yes, no = best(left[node], depth + 1), best(right[node], depth + 1)
        return (yes[0] + no[0], yes[1] + no[1]) if yes[0] + no[0] < leaf[0] else leaf

    return best(0, 0)[1]


def best_greedy_tree(
    X: Floats,
    y: Floats,
    weights: Floats,
    grid: Sequence[Pruning],
    folds: Sequence[tuple[Integers, Integers]],
) -> tuple[DecisionTreeRegressor, Pruning]:
    """The fitted tree with the least cross-validated error, and its settings."""
    best = grid[0]
    if len(grid) > 1:
        errors = np.sum([held_out_errors(X, y, weights, grid, *rows) for rows in folds], axis=0)
        best = grid[int(np.argmax(errors <= errors.min() * (1 + 1e-12)))]
    return best.model().fit(X, y, weights), best
