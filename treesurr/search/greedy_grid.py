"""The greedy tree that cross-validation picks from a grid of sizes and pruning strengths.

Growth is greedy, so every tree of the grid with the same leaf size is a pruning of one full tree.
That tree is grown once a fold, and the grid costs only walks over its nodes.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from sklearn.tree import DecisionTreeRegressor

from treesurr.arrays import Codes, Flags, Floats, Folds, Integers
from treesurr.search import cart
from treesurr.search.fine_bins import bin_edges, fine_codes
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


def _grown_from_histograms(
    codes: Codes, y: Floats, weights: Floats, folds: Folds, size: int
) -> Iterator[tuple[_FullTree, Integers]]:
    by_fold = np.array([np.bincount(learn, weights[learn], len(y)) for learn, _ in folds], float)
    trees = cart.greedy_trees(codes, (y - y.mean())[:, None], by_fold, size)
    for number, (_, held) in enumerate(folds):
        used = number, slice(trees.n_nodes[number])
        nodes, sums = trees.nodes[used].T, trees.sums[used].T
        yes, weight = nodes[cart.YES], sums[cart.WEIGHT]
        shape = yes, yes + 1, yes > np.arange(len(yes)), nodes[cart.DEPTH]
        full = _FullTree(*shape, sums[cart.COUNT], weight, sums[cart.MOMENTS] / weight)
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
        grown = partial(_grown_from_histograms, codes)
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
