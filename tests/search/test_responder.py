"""The two-valued tree against every tree and every labelling of its leaves."""

from functools import cache, partial

import numpy as np
import pytest

from treesurr.learners.monotone import required_order
from treesurr.search.problem import Node, TreeLimits
from treesurr.search.responder import two_valued_tree

SHAPE = (3, 3, 2)
CELLS = np.indices(SHAPE).reshape(len(SHAPE), -1).T


def problem(seed, n=40):
    rng = np.random.default_rng(seed)
    codes = CELLS[rng.integers(len(CELLS), size=n)].astype(np.uint8)
    y = rng.standard_t(2, n) + seed % 3 * codes[:, 0]
    weights = rng.exponential(size=n) ** 2 * (rng.random(n) > 0.15)
    return (codes, y.round(), np.ones(n)) if seed % 4 == 0 else (codes, y, weights)


def every_labelling(codes, limits):
    """Which cells of the grid have the higher value, for every tree within the limits."""
    counts = np.bincount(np.ravel_multi_index(codes.T, SHAPE), minlength=len(CELLS))

    @cache
    def within(cells, depth):
        found = {0: 1, sum(1 << cell for cell in cells): 1}
        for j, cut in [(j, c) for j, size in enumerate(SHAPE) for c in range(size - 1) if depth]:
            sides = [tuple(c for c in cells if (CELLS[c, j] <= cut) == yes) for yes in (1, 0)]
            if min(counts[list(side)].sum() for side in sides) >= limits.min_samples_leaf:
                yes, no = (within(side, depth - 1) for side in sides)
                for a, leaves in yes.items():
                    for b, more in no.items():
                        found[a | b] = min(found.get(a | b, 99), leaves + more)
        return {bits: k for bits, k in found.items() if k <= (limits.max_leaves or 99)}

    bits = np.array([*within(tuple(range(len(CELLS))), limits.max_depth)])
    return (bits[:, None] >> np.arange(len(CELLS))) & 1


def is_monotone(values, directions):
    grid = values.reshape(-1, *SHAPE)
    steps = [sign * np.diff(grid, axis=1 + j) >= 0 for j, sign in enumerate(directions)]
    return np.all([step.reshape(len(grid), -1).all(axis=1) for step in steps], axis=0)


def least_error(codes, y, weights, limits, directions):
    labels = every_labelling(codes, limits)
    higher = labels[is_monotone(labels, directions)][:, np.ravel_multi_index(codes.T, SHAPE)]
    means = [side @ (weights * y) / (side @ weights).clip(1e-300) for side in (1 - higher, higher)]
    fitted = np.where(higher, means[1][:, None], means[0][:, None])
    errors = (y - fitted) ** 2 @ weights / weights.sum()
    return errors[means[1] >= means[0]].min(initial=np.cov(y, aweights=weights, ddof=0))


def searched(codes, y, weights, limits, directions=(0, 0, 0)):
    directions = np.array(directions)
    order = partial(required_order, directions=directions)
    found = two_valued_tree(codes, y, weights, limits, directions, order)
    errors = (y - found.tree.predict(codes)) ** 2
    assert found.objective == pytest.approx(np.average(errors, weights=weights))
    assert len(set(found.tree.leaf_values())) <= 2
    assert found.tree.depth <= limits.max_depth
    assert found.tree.n_leaves <= (limits.max_leaves or 99)
    sizes = np.bincount(found.tree.leaf_indices(codes), minlength=found.tree.n_leaves)
    assert sizes.min() >= limits.min_samples_leaf
    return found


@pytest.mark.parametrize(
    "limits",
    [
        TreeLimits(1, 1),
        TreeLimits(2, 4),
        TreeLimits(3, 1),
        TreeLimits(3, 5),
        TreeLimits(3, 2, max_leaves=4),
        TreeLimits(4, 4, max_leaves=6),
    ],
)
def test_the_two_valued_tree_matches_brute_force(limits):
    for seed in range(8):
        found = searched(*problem(seed), limits)
        assert found.is_optimal
        assert found.objective == pytest.approx(least_error(*problem(seed), limits, (0, 0, 0)))


def test_with_directions_it_is_monotone_and_claims_only_what_brute_force_confirms():
    directions, proven = (1, -1, 0), []
    for seed in range(24):
        limits = TreeLimits(1 + seed // 8, 3)
        found = searched(*problem(seed), limits, directions)
        least = least_error(*problem(seed), limits, directions)
        assert is_monotone(found.tree.predict(CELLS.astype(np.uint8)), directions)
        assert found.objective >= least - 1e-9
        assert found.objective == pytest.approx(least) or not found.is_optimal
        proven.append(found.is_optimal)
    assert all(proven[:8])
    assert 0 < sum(proven[8:]) < 16


def test_a_rule_that_fits_exactly_gets_no_needless_leaf():
    codes = np.tile(CELLS, (2, 1)).astype(np.uint8)
    y = 1.0 * ((codes[:, 0] > 0) & (codes[:, 2] == 0))
    found = searched(codes, y, np.ones(len(y)), TreeLimits(3, 1))
    assert (found.objective, found.tree.n_leaves) == (0, 3)
    assert searched(codes, 0 * y, np.ones(len(y)), TreeLimits(3, 1)).tree == Node(0.0)


def test_a_search_that_runs_out_of_time_keeps_the_best_single_split():
    found = searched(*problem(1), TreeLimits(3, 1, time_limit=1e-9))
    assert (found.is_optimal, found.timed_out) == (False, True)
    assert found.tree == searched(*problem(1), TreeLimits(1, 1)).tree
