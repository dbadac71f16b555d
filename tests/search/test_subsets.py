"""The best tree on a limited number of variables, against brute force on every set."""

from itertools import combinations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import treesurr as ts
from tests.cautions import warns
from tests.search.reference import BruteForce, shape_of
from treesurr.search import subsets
from treesurr.search.solve import TreeLimits, solve

LIMITS = st.builds(
    TreeLimits,
    max_depth=st.integers(1, 4),
    min_samples_leaf=st.integers(1, 4),
    leaf_penalty=st.sampled_from([0.0, 0.01, 0.1]),
    max_leaves=st.sampled_from([None, None, 2, 3, 5, 7]),
)


def rows_from(seed):
    """With ties, zero weights, and now and then a constant or a repeated column."""
    rng = np.random.default_rng(seed)
    n, d = rng.integers(8, 30), rng.integers(3, 6)
    codes = rng.integers(0, rng.choice([1, 2, 3, 3], d), (n, d)).astype(np.uint8)
    codes[:, -1] = codes[:, rng.choice([0, -1, -1])]
    y = [rng.normal(size=n), rng.integers(0, 3, n) * 1.0][rng.integers(2)]
    weights = [np.ones(n), rng.integers(0, 3, n) * 1.0, rng.exponential(size=n)][rng.integers(3)]
    weights[0] = 1
    return codes, y, weights


def by_brute_force(codes, y, weights, limits, most, loss="squared"):
    sets = combinations(range(codes.shape[1]), most)
    return [float(BruteForce(codes[:, s], y, weights, limits, loss).best()[0]) for s in sets]


def within(most, codes, y, weights, limits, searched=None, **how):
    def search(columns, limits):
        if searched is not None:
            searched.append(columns)
        return solve(codes[:, columns], y, weights, limits, **how)

    return subsets.best_within(most, (codes, y, weights), limits, search, **how)


def read_by(shape):
    return set() if shape is None else {shape[0]} | read_by(shape[2]) | read_by(shape[3])


@settings(max_examples=60)
@given(st.integers(0, 10**6), LIMITS, st.integers(1, 3))
def test_the_tree_is_the_best_of_every_set_by_brute_force(seed, limits, most):
    rows = rows_from(seed)
    each, found = by_brute_force(*rows, limits, most), within(most, *rows, limits)
    reference, shape = BruteForce(*rows, limits), shape_of(found.tree)
    assert found.is_optimal
    assert len(read_by(shape)) <= most
    assert found.tree.depth <= limits.max_depth
    assert found.tree.n_leaves <= (limits.max_leaves or 16)
    assert float(reference.objective(shape, reference.rows)) == approx(min(each), abs=1e-9)
    assert found.objective == approx(min(each), abs=1e-9)
    if limits.max_depth <= 3:
        sets = subsets.sets_of(range(rows[0].shape[1]), most)
        as_leaf = float(reference.objective(None, reference.rows))
        explained = subsets.variance_explained(*rows, limits, sets)
        assert as_leaf - explained == approx(each, abs=1e-9)


@pytest.mark.parametrize("loss", ["squared", "absolute"])
def test_the_second_solver_finds_the_same_optimum(loss):
    pytest.importorskip("pydl85")
    for seed in range(4):
        rows, limits = rows_from(seed), TreeLimits(2, 2)
        found = within(1, *rows, limits, solver="pydl85", loss=loss)
        assert found.objective == approx(min(by_brute_force(*rows, limits, 1, loss)), abs=1e-6)


@pytest.mark.parametrize("most", [1, 2, 3, 4])
def test_one_set_is_searched_and_it_is_the_best(most):
    rng = np.random.default_rng(most)
    codes = rng.integers(0, 6, (400, 8)).astype(np.uint8)
    y, limits, searched = rng.normal(size=400), TreeLimits(3, 10), []
    found = within(most, codes, y, None, limits, searched)
    each = [solve(codes[:, s], y, None, limits).objective for s in combinations(range(8), most)]
    assert found.objective == approx(min(each))
    assert sum(not isinstance(columns, slice) for columns in searched) <= 1


def test_too_many_thresholds_for_the_shared_pass_change_nothing(monkeypatch):
    rng, limits = np.random.default_rng(0), TreeLimits(3, 2, 0.001)
    rows = rng.integers(0, 4, (80, 4)).astype(np.uint8), rng.normal(size=80), rng.random(80)
    sets = np.array([[0, 0], [0, 1], [1, 2]])
    shared = within(2, *rows, limits).objective, *subsets.variance_explained(*rows, limits, sets)
    monkeypatch.setattr(subsets, "MOST_CELLS", 0)
    alone = within(2, *rows, limits).objective, *subsets.variance_explained(*rows, limits, sets)
    assert alone == approx(shared)


def test_the_regressor_finds_a_pair_that_is_useless_apart():
    X = np.random.default_rng(0).integers(0, 2, (300, 6)) * 1.0
    y = 3 * (X[:, 2] != X[:, 4]) + X[:, 0]
    trees = [ts.OptimalTreeRegressor(max_variables=k).fit(X, y) for k in (1, 2, 3)]
    assert [read_by(shape_of(tree.tree_)) for tree in trees] == [{0}, {2, 4}, {0, 2, 4}]
    assert all(tree.is_optimal_ for tree in trees)


def test_a_time_limit_leaves_a_tree_within_the_limit_and_no_proof():
    X = np.random.default_rng(0).normal(size=(200, 8))
    with warns("time-limit"):
        tree = ts.OptimalTreeRegressor(max_variables=2, time_limit=1e-6).fit(X, X.sum(axis=1))
    assert not tree.is_optimal_
    assert len(read_by(shape_of(tree.tree_))) <= 2


@pytest.mark.parametrize("most", [0, 1.5, True, "2"])
def test_max_variables_must_be_a_whole_number(most):
    with pytest.raises(ts.TreesurrError, match="max_variables"):
        ts.OptimalTreeRegressor(max_variables=most).fit([[0], [1]], [0, 1])
