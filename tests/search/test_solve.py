import itertools
import signal
import sys

import numpy as np
import pytest
from sklearn.tree import DecisionTreeRegressor

from tests.optional import need_module
from tests.search.reference import BruteForce, awkward_rows, shape_of
from treesurr import progress
from treesurr.errors import TreesurrError
from treesurr.search import branches, exact, greedy
from treesurr.search.problem import Node, Problem
from treesurr.search.solve import SOLVERS, TreeLimits, checked_problem, solve

CODES = np.array([[0], [1], [2], [3]], dtype=np.uint8)
Y = np.array([0.0, 1.0, 5.0, 9.0])


@pytest.fixture(params=SOLVERS)
def solver(request):
    if request.param == "pydl85":
        need_module("pydl85")
    return request.param


def noisy_rows(n_rows, n_variables, n_bins=10):
    rng = np.random.default_rng(0)
    codes = rng.integers(0, n_bins, (n_rows, n_variables), dtype=np.uint8)
    return codes, rng.normal((codes[:, -1] - 4.0) * (codes[:, -2] - 4.0)), rng.random(n_rows)


def test_leaves_are_numbered_yes_before_no():
    tree = Node(0, 0, 2, Node(0, 0, 0, Node(7), Node(8)), Node(9))
    assert (tree.n_leaves, tree.depth) == (3, 2)
    assert tree.leaf_indices(CODES).tolist() == [0, 1, 1, 2]
    assert tree.predict(CODES).tolist() == [7, 8, 8, 9]


@pytest.mark.parametrize(
    ("codes", "y", "least"), [(CODES, Y * 0 + 0.1, 1), (CODES * 0 + 1, Y, 1), (CODES, Y, 5)]
)
def test_a_single_leaf_results_when_no_split_is_useful_or_allowed(solver, codes, y, least):
    result = solve(codes, y, None, TreeLimits(3, least), solver=solver)
    assert result.tree == Node(y.mean())
    assert result.is_optimal == (solver != "cart")


@pytest.mark.parametrize("solver", ["native", "pydl85"], indirect=True)
def test_rows_of_weight_zero_count_toward_leaf_size_but_never_make_a_leaf(solver):
    y = np.array([0.0, 1e140, -1e140, 9.0])
    tree = solve(CODES, y, np.array([1.0, 0, 0, 1]), TreeLimits(2, 2), solver=solver).tree
    assert tree.predict(CODES).tolist() == [0, 0, 9, 9]
    assert solve(CODES, Y, np.array([1.0, 1, 0, 0]), TreeLimits(2, 2), solver=solver).tree.is_leaf


@pytest.mark.parametrize("scale", [1e-200, 1e140])
def test_the_splits_do_not_depend_on_the_units_of_target_or_weight(solver, scale):
    codes, y, weights = noisy_rows(100, 2, n_bins=4)
    plain = solve(codes, y, weights, TreeLimits(2, 5), solver=solver)
    scaled = solve(codes, y * scale, weights / scale, TreeLimits(2, 5), solver=solver)
    assert shape_of(scaled.tree) == shape_of(plain.tree)


@pytest.mark.parametrize("most", [None, 5])
def test_cart_is_scikit_learns_tree(most):
    codes, y, weights = noisy_rows(500, 3)
    result = solve(codes, y, weights, TreeLimits(3, 10, max_leaves=most), solver="cart")
    model = DecisionTreeRegressor(max_depth=3, min_samples_leaf=10, max_leaf_nodes=most)
    assert result.tree.predict(codes) == pytest.approx(model.fit(codes, y, weights).predict(codes))
    assert not result.is_optimal


@pytest.mark.parametrize("loss", ["squared", "absolute"])
def test_cart_keeps_to_the_limits_and_reports_its_true_objective(loss):
    for seed in range(40):
        rng = np.random.default_rng(seed)
        codes, y, weights = awkward_rows(rng)
        limits = TreeLimits(1 + seed % 3, 1 + seed % 2, 0.02 * rng.integers(2), 2 + seed % 5)
        result = solve(codes, y, weights, limits, solver="cart", loss=loss)
        brute = BruteForce(codes, y, weights, limits, loss)
        assert result.tree.depth <= limits.max_depth
        assert result.tree.n_leaves <= limits.max_leaves
        reached = brute.objective(shape_of(result.tree), brute.rows)
        assert result.objective == pytest.approx(float(reached))


@pytest.mark.parametrize("most", [None, 5])
def test_the_fallback_for_large_tables_is_scikit_learns_tree_too(most, monkeypatch):
    codes, y, weights = noisy_rows(500, 3)
    monkeypatch.setattr(greedy, "MANY_CODES", 0)
    result = solve(codes, y, weights, TreeLimits(4, 10, max_leaves=most, time_limit=1e-9))
    model = DecisionTreeRegressor(max_depth=4, min_samples_leaf=10, max_leaf_nodes=most)
    assert result.tree.predict(codes) == pytest.approx(model.fit(codes, y, weights).predict(codes))


def test_wherever_time_runs_out_the_tree_is_unproven_and_no_worse_than_greedy(monkeypatch):
    codes, y, weights = noisy_rows(300, 3, n_bins=6)
    greedy = solve(codes, y, weights, TreeLimits(4, 5), solver="cart")
    exact._compile(3)
    # A clock that advances one second each time that it is read.
    monkeypatch.setattr(exact, "monotonic", itertools.count().__next__)
    best = solve(codes, y, weights, TreeLimits(4, 5, time_limit=1e6))
    objectives = []
    for ticks in np.linspace(0.5, 0.75 * exact.monotonic(), 40):
        result = solve(codes, y, weights, TreeLimits(4, 5, time_limit=ticks))
        assert not result.is_optimal
        assert np.bincount(result.tree.leaf_indices(codes)).min() >= 5
        assert result.objective - result.gap <= best.objective
        objectives.append(result.objective)
    assert objectives == sorted(objectives, reverse=True)
    assert best.objective <= objectives[-1] < objectives[0] <= greedy.objective


@pytest.mark.parametrize(
    ("solver", "seconds"), [("native", 0.2), ("pydl85", 1)], indirect=["solver"]
)
def test_a_time_limit_ends_a_search_that_could_never_finish(solver, seconds):
    codes, y, weights = noisy_rows(1000, 30)
    limits = TreeLimits(7, 2, time_limit=seconds)
    result = solve(codes, y, weights, limits, solver=solver, n_jobs=2)
    assert not result.is_optimal
    assert result.objective <= solve(codes, y, weights, limits, solver="cart").objective


def test_time_that_runs_out_at_depth_three_keeps_the_trees_scored_so_far(monkeypatch):
    rng = np.random.default_rng(0)
    codes = rng.integers(0, 2, (400, 8), dtype=np.uint8)
    y = codes[:, :3].sum(axis=1) % 2.0  # no shallower or greedy tree finds this
    exact._compile(3)
    monkeypatch.setattr(branches, "WORK_PER_CALL", 1)
    monkeypatch.setattr(exact, "monotonic", itertools.count().__next__)
    monkeypatch.setattr(exact.Search, "looking_ahead", lambda search, tree, *_: tree)
    solve(codes, y, None, TreeLimits(2, 1, time_limit=1e6), n_jobs=1)
    result = solve(codes, y, None, TreeLimits(3, 1, time_limit=exact.monotonic() + 10), n_jobs=1)
    assert (result.objective, result.is_optimal) == (0, False)


def test_looking_ahead_keeps_each_first_split_of_the_best_shallow_trees():
    codes, y, weights = noisy_rows(300, 3, n_bins=6)

    def grown(rows, depth):
        tree = solve(codes[rows], y[rows], weights[rows], TreeLimits(2, 5)).tree
        if depth == 2 or tree.is_leaf:
            return shape_of(tree)
        return (
            tree.feature,
            tree.cut,
            *(grown(part, depth - 1) for part in tree.divide(codes, rows)),
        )

    problem = checked_problem(codes, y, weights, "squared", TreeLimits(5, 5)).standardized()
    search = exact.Search(problem, 1)
    start = search.best_tree(2, np.inf, None)[0]
    tree = search.looking_ahead(start, branches.Subproblem(problem.rows), 2, 5)
    assert (shape_of(tree), tree.depth) == (grown(problem.rows, 5), 5)


def test_a_time_limit_that_is_not_reached_changes_nothing():
    rows = noisy_rows(200, 3, n_bins=4)
    assert solve(*rows, TreeLimits(4, 5, time_limit=1e6)) == solve(*rows, TreeLimits(4, 5))


@pytest.mark.parametrize("solver", ["native", "pydl85"], indirect=True)
def test_ctrl_c_ends_a_search_and_the_next_one_works(solver, monkeypatch):
    calls, leaf_loss = itertools.count(), Problem.leaf_loss

    def interrupted(problem, rows):
        if next(calls) == 8:
            signal.default_int_handler(signal.SIGINT, None)
        return leaf_loss(problem, rows)

    monkeypatch.setattr(Problem, "leaf_loss", interrupted)
    with pytest.raises(KeyboardInterrupt):
        solve(*noisy_rows(500, 10), TreeLimits(6, 2), solver=solver, n_jobs=2)
    assert solve(CODES, Y, None, TreeLimits(2, 1), solver=solver).objective == 0


@pytest.mark.parametrize("depth", [2, 3, 4])
def test_progress_rises_to_one(depth, monkeypatch):
    exact._compile(3)
    monkeypatch.setattr(branches, "WORK_PER_CALL", 1)
    shares = []
    with progress.listening(lambda stage, done: shares.append(done)):
        solve(*noisy_rows(100, 4, n_bins=3), TreeLimits(depth, 5), n_jobs=1)
    assert shares == sorted(shares)
    assert len(set(shares)) >= 4
    assert shares[-1] == 1


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"loss": "absolute"}, "squared loss only"),
        ({"loss": "huber"}, "loss must be one of"),
        ({"solver": "best"}, "solver must be one of"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"codes": CODES.astype(int)}, "uint8"),
        ({"y": Y[:3]}, "one target for each"),
        ({"y": np.array([0, 1, np.nan, 3])}, "row 2 has nan"),
        ({"weights": np.array([1, -1, 1, 1])}, "row 1 has -1"),
        ({"weights": np.zeros(4)}, "Every weight is zero"),
        ({"solver": "pydl85", "limits": TreeLimits(2, 1, leaf_penalty=0.1)}, "leaf_penalty"),
        ({"solver": "pydl85", "limits": TreeLimits(2, 1, max_leaves=3)}, "max_leaves"),
        ({"solver": "pydl85", "limits": TreeLimits(2, 1, time_limit=0.5)}, "whole seconds"),
    ],
)
def test_a_request_that_cannot_be_met_is_refused(changes, message):
    request = {"codes": CODES, "y": Y, "weights": None, "limits": TreeLimits(2, 1)}
    with pytest.raises(TreesurrError, match=message):
        solve(**request | changes)


def test_without_pydl85_the_message_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "pydl85", None)
    with pytest.raises(TreesurrError, match="pip install"):
        solve(CODES, Y, None, TreeLimits(2, 1), solver="pydl85")
