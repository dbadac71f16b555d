from itertools import product

import numpy as np
import pytest
from scipy import optimize
from sklearn.isotonic import isotonic_regression

from treesurr.learners.monotone import leaves_in_line, ordered_least_squares
from treesurr.search.solve import TreeLimits, solve

FREE = (-np.inf, np.inf)


@pytest.mark.parametrize("seed", range(10))
def test_a_chain_of_leaves_is_isotonic_regression(seed):
    rng = np.random.default_rng(seed)
    y, w = 1e6 * rng.normal(size=8), rng.uniform(0.01, 1, 8)
    chain = np.column_stack([np.arange(7), np.arange(1, 8)])
    found = ordered_least_squares(np.diag(w), w * y, chain, FREE)
    assert found == pytest.approx(isotonic_regression(y, sample_weight=w), abs=1e-3)
    assert (np.diff(found) >= 0).all()


@pytest.mark.parametrize("seed", range(20))
def test_coupled_values_under_any_order_and_limits_match_a_general_solver(seed):
    rng = np.random.default_rng(seed)
    design, target = rng.normal(size=(12, 6)), 3 * rng.normal(size=12)
    pairs = np.array([rng.choice(6, 2, replace=False) for _ in range(7)])
    found = ordered_least_squares(design.T @ design, design.T @ target, pairs, (0, 1))
    reference = optimize.minimize(
        lambda v: np.sum((design @ v - target) ** 2),
        np.full(6, 0.5),
        bounds=[(0, 1)] * 6,
        constraints={"type": "ineq", "fun": lambda v: v[pairs[:, 1]] - v[pairs[:, 0]]},
        method="SLSQP",
        tol=1e-12,
    )
    assert found == pytest.approx(reference.x, abs=1e-5)
    assert (found[pairs[:, 0]] <= found[pairs[:, 1]]).all()
    assert 0 <= found.min() <= found.max() <= 1


@pytest.mark.parametrize("seed", range(5))
def test_the_leaves_in_line_are_those_that_raising_one_value_connects(seed):
    rng = np.random.default_rng(seed)
    codes = rng.integers(0, 5, (300, 3)).astype(np.uint8)
    tree = solve(codes, rng.normal(size=300), None, TreeLimits(4, 3), solver="cart").tree
    cells = np.array(list(product(range(5), repeat=3)), dtype=np.uint8)
    leaves = tree.leaf_indices(cells).reshape(5, 5, 5)
    for j in range(3):
        lines = np.moveaxis(leaves, j, -1).reshape(-1, 5).tolist()
        met = {(a, b) for line in lines for i, a in enumerate(line) for b in line[i:] if a != b}
        assert set(map(tuple, leaves_in_line(*tree.boxes(3), j).tolist())) == met
