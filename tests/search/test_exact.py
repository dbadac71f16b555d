"""Both exact solvers, against brute force and each other."""

import itertools
import re
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import treesurr as ts
from tests.cautions import warns
from tests.optional import need_module
from tests.search.reference import BruteForce, awkward_rows, shape_of, without_one_split
from treesurr import progress
from treesurr.search import branches, exact, kernels
from treesurr.search.bounds import KMeansBound
from treesurr.search.exact import check_size
from treesurr.search.solve import SearchResult, TreeLimits, checked_problem, solve, with_bound

UNITS = [(1.0, 0.0), (1e-4, 0.0), (1e6, 0.0), (1.0, 1e6), (1e-4, 1e6)]
# The share of a single leaf's loss by which a solver may miss. PyDL8.5 works in float32.
ACCURACY = {"native": Fraction(1, 10**12), "pydl85": Fraction(1, 10**6)}


def check_against_brute_force(codes, y, weights, limits, solver="native", loss="squared"):
    result = solve(codes, y, weights, limits, solver=solver, loss=loss)
    brute, shape = BruteForce(codes, y, weights, limits, loss), shape_of(result.tree)
    reached, whole = brute.objective(shape, brute.rows), brute.leaf(brute.rows)
    assert result.is_optimal
    assert result.tree.depth <= limits.max_depth
    assert result.tree.n_leaves <= (limits.max_leaves or np.inf)
    assert 0 <= reached - brute.best()[0] <= ACCURACY[solver] * whole
    errors = np.abs(y - result.tree.predict(codes)) ** (2 if loss == "squared" else 1)
    recomputed = np.average(errors, weights=weights) + limits.leaf_penalty * result.tree.n_leaves
    assert result.objective == pytest.approx(recomputed, rel=1e-12, abs=0)
    assert result.objective == pytest.approx(float(reached), rel=1e-9, abs=1e-9 * float(whole))
    for simpler in without_one_split(shape):
        assert brute.objective(simpler, brute.rows) > reached


def random_limits(rng, variance=0.0):
    depth, least = int(rng.integers(1, 6)), int(rng.choice([1, 1, 2, 4]))
    if not variance:
        return TreeLimits(depth, least)
    most = [None, None, int(rng.integers(1, 9))][rng.integers(3)]
    return TreeLimits(depth, least, variance * rng.choice([0, 0, 1 / 128, 1 / 16]), most)


@pytest.mark.parametrize(("scale", "offset"), UNITS)
def test_the_native_solver_finds_the_optimum(scale, offset):
    for seed in range(60):
        rng = np.random.default_rng([seed, UNITS.index((scale, offset))])
        codes, y, weights = awkward_rows(rng)
        check_against_brute_force(codes, y * scale + offset, weights, random_limits(rng, scale**2))


@pytest.mark.parametrize("loss", ["squared", "absolute"])
@pytest.mark.parametrize(("scale", "offset"), UNITS)
def test_pydl85_finds_the_optimum(scale, offset, loss):
    need_module("pydl85")
    for seed in range(15):
        rng = np.random.default_rng([seed, UNITS.index((scale, offset))])
        codes, y, weights = awkward_rows(rng)
        limits = random_limits(rng)
        check_against_brute_force(codes, y * scale + offset, weights, limits, "pydl85", loss)


@pytest.mark.parametrize("spread", ["log-uniform", "one heavy row", "a few light rows"])
def test_weights_that_span_many_orders_of_magnitude_do_not_cancel(spread):
    for seed in range(30):
        rng = np.random.default_rng(seed)
        codes, y, _ = awkward_rows(rng)
        weights = rng.exponential(size=len(y))
        if spread == "log-uniform":
            weights = 10.0 ** rng.uniform(-9, 9, len(y))
        elif spread == "one heavy row":
            weights[0] = 1e17
        else:
            weights[:3] = 1e-40
        check_against_brute_force(codes, y, weights, random_limits(rng))


def test_ties_go_to_fewer_leaves_then_the_earlier_variable_then_the_lower_cut():
    for seed in range(150):
        rng = np.random.default_rng(seed)
        codes, _, _ = awkward_rows(rng)
        y, weights = rng.integers(0, 2, len(codes)) * 1.0, rng.integers(1, 3, len(codes)) * 1.0
        limits = random_limits(rng, 1.0)
        tree = solve(codes, y, weights, limits).tree
        assert shape_of(tree) == BruteForce(codes, y, weights, limits).best()[1]


@pytest.mark.parametrize("depth", [2, 3, 4])
def test_the_tree_does_not_depend_on_threads_row_order_or_the_length_of_a_call(depth, monkeypatch):
    rng = np.random.default_rng(depth)
    codes = np.tile(rng.integers(0, 4, (300, 3), dtype=np.uint8), 2)
    y, weights, limits = rng.normal(size=300), rng.exponential(size=300), TreeLimits(depth, 3)
    first = solve(codes, y, weights, limits)
    assert solve(codes, y, weights, limits, n_jobs=3) == first
    assert shape_of(solve(codes[::-1], y[::-1], weights[::-1], limits).tree) == shape_of(first.tree)
    monkeypatch.setattr(branches, "WORK_PER_CALL", 1)
    assert solve(codes, y, weights, limits) == first


@pytest.mark.parametrize("room", [0, 20_000])
def test_a_tiny_cache_keeps_to_its_cap_and_changes_no_tree(room, monkeypatch):
    rng = np.random.default_rng(0)
    codes = rng.integers(0, 4, (200, 3), dtype=np.uint8)
    problem = codes, rng.normal(size=200), rng.exponential(size=200), TreeLimits(5, 2)
    first, put, kept = solve(*problem), branches.Cache.put, []

    def watched(cache, *entry):
        put(cache, *entry)
        kept.append(sum(map(len, list(cache.by_depth.values()))))

    monkeypatch.setattr(branches, "CACHE_BYTES", room)
    monkeypatch.setattr(branches.Cache, "put", watched)
    assert solve(*problem, n_jobs=1) == first
    assert max(kept) <= room / branches.ENTRY_BYTES < len(kept)
    assert solve(*problem, n_jobs=2) == first


@pytest.mark.parametrize("depth", [3, 4])
def test_the_tree_is_the_same_with_too_many_cuts_for_the_table(depth, monkeypatch):
    rng = np.random.default_rng(depth)
    codes = np.column_stack([rng.integers(0, size, 150, dtype=np.uint8) for size in (40, 3, 35)])
    problem = codes, rng.integers(0, 3, 150) * 1.0, rng.integers(0, 3, 150) * 1.0
    first = solve(*problem, TreeLimits(depth, 8))
    monkeypatch.setattr(exact, "MOST_TABLE_CUTS", 0)
    assert solve(*problem, TreeLimits(depth, 8)) == first


@pytest.mark.parametrize(("penalty", "most"), [(0, None), (0.02, None), (0, 5), (0, 7)])
def test_second_cuts_from_the_screen_give_the_same_tree_as_histograms(penalty, most, monkeypatch):
    for seed in range(12):
        rng = np.random.default_rng(seed)
        codes = rng.integers(0, 5, (150, 5), dtype=np.uint8)
        y = (codes[:, 0] > codes[:, 1]) + seed % 3 * rng.integers(0, 2, 150) * 1.0  # many ties
        problem = codes, y, rng.integers(0, 3, 150) * 1.0, TreeLimits(3, 4, penalty, most)
        monkeypatch.setattr(exact, "FEW_CONTENDERS", -1)
        first = solve(*problem)
        monkeypatch.setattr(exact, "FEW_CONTENDERS", 1000)
        assert solve(*problem) == first


def deep_rows(seed):
    """Rows whose best tree is often deep: with parity, noise or ties, and any kind of weights."""
    rng = np.random.default_rng(seed)
    codes = rng.integers(0, [4, 3, 2, 2], (36, 4)).astype(np.uint8)
    y = codes @ rng.integers(0, 3, 4) + 3.0 * (codes[:, 1:].sum(axis=1) % 2) * rng.integers(2)
    y += rng.choice([0, 0.3, 2]) * rng.normal(size=36)
    weights = [np.ones(36), rng.integers(0, 3, 36) * 1.0, rng.exponential(size=36)][seed % 3]
    return codes, y + (np.arange(36) == 0), weights + (np.arange(36) < 2)


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(
    seed=st.integers(0, 10**6),
    limits=st.builds(
        TreeLimits,
        max_depth=st.integers(4, 6),
        min_samples_leaf=st.integers(1, 3),
        leaf_penalty=st.sampled_from([1 / 4, 1 / 16, 1 / 2, 1 / 128, 0]),
        max_leaves=st.sampled_from([None, None, 5, 7]),
    ),
)
def test_a_pruned_search_returns_the_very_tree_of_brute_force(seed, limits):
    rows = deep_rows(seed)
    least, shape = BruteForce(*rows, limits).best()
    assert shape_of(solve(*rows, limits, n_jobs=1 + seed % 2).tree) == shape
    hurried = checked_problem(*rows, "squared", replace(limits, time_limit=1))
    assert with_bound(SearchResult(None, np.inf, False), hurried).lower_bound <= least + 1e-12


def test_the_k_means_bound_is_just_above_the_best_division_of_each_side():
    rng = np.random.default_rng(0)
    columns, penalty = rng.integers(0, 3, (2, 14), dtype=np.uint8), 0.05
    y, weights, rows = rng.normal(size=14), rng.dirichlet(np.ones(14) * 3), np.arange(14)
    stats = kernels.row_statistics(y, weights)
    cuts = kernels.useful_cuts(columns, stats, rows, 4)[0]
    ceilings = KMeansBound.of(columns, stats, penalty).ceilings(rows, cuts)
    assert len(cuts) >= 2
    for number, side, least in itertools.product(range(len(cuts)), (0, 1), (2, 3, 4)):
        variable, cut = cuts[number]
        part = [row for row in y.argsort() if (columns[variable, row] > cut) == side]
        best = max(
            sum((weights[g] @ y[g]) ** 2 / weights[g].sum() - penalty for g in np.split(part, ends))
            for size in range(least - 1, 5)
            for ends in itertools.combinations(range(1, len(part)), size)
        )
        assert -1e-12 < ceilings[number, side, least - 2] - best < 0.02


def test_a_penalty_spares_nearly_all_branches_of_a_deep_search(monkeypatch):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(700, 10))
    y, solve_branch, solved = X[:, 0] + 0.3 * rng.normal(size=700), exact.Search.solve, []
    monkeypatch.setattr(exact.Search, "solve", lambda *a: solved.append(1) or solve_branch(*a))
    model = ts.OptimalTreeRegressor(max_depth=5, min_samples_leaf=20, leaf_penalty=0.1).fit(X, y)
    assert (model.is_optimal_, model.optimality_gap_) == (True, 0)
    assert len(solved) < 100  # of some 16,000 with three levels to go


def test_repeating_every_row_many_times_changes_no_split():
    rng = np.random.default_rng(0)
    codes, y = rng.integers(0, 5, (100, 3), dtype=np.uint8), rng.normal(size=100)
    long = solve(codes.repeat(200, axis=0), y.repeat(200), None, TreeLimits(3, 3 * 200))
    assert shape_of(long.tree) == BruteForce(codes, y, np.ones(100), TreeLimits(3, 3)).best()[1]


def test_all_256_codes_of_a_byte_can_be_cut():
    codes = np.arange(256, dtype=np.uint8)[:, None]
    y = np.digitize(codes[:, 0], [1, 100, 255]) * 1.0
    result = solve(codes, y, None, TreeLimits(2, 1))
    assert shape_of(result.tree) == (0, 99, (0, 0, None, None), (0, 254, None, None))


def test_both_solvers_agree_on_a_problem_too_large_for_brute_force():
    need_module("pydl85")
    rng = np.random.default_rng(0)
    codes = rng.integers(0, 6, (400, 3), dtype=np.uint8)
    y, weights = rng.normal(codes[:, 0] * 0.1 * codes[:, 1]), rng.exponential(size=400)
    ours, theirs = (
        solve(codes, y, weights, TreeLimits(4, 12), solver=name) for name in ("native", "pydl85")
    )
    assert ours.objective == pytest.approx(theirs.objective, rel=1e-6)


def test_a_hopeless_search_is_refused_unless_it_has_a_time_limit():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(2000, 40)), rng.normal(size=2000)
    with pytest.raises(ts.TreesurrError, match=r"too large.*Lower max_depth"):
        ts.OptimalTreeRegressor(max_depth=8).fit(X, y)
    assert not ts.OptimalTreeRegressor(max_depth=8, time_limit=0.05).fit(X, y).is_optimal_


@pytest.mark.filterwarnings("error")
def test_a_long_search_draws_a_caution_and_a_short_or_limited_one_none():
    with warns("search-long", depth=5, thresholds=360) as told:
        check_size(600, [9] * 40, TreeLimits(5, 20))
    assert re.fullmatch(r"about \d+ hours", told[0].facts["duration"])
    check_size(600, [9] * 40, TreeLimits(5, 20, time_limit=10))
    check_size(600, [9] * 40, TreeLimits(4, 20))
    check_size(1_000_000, [9] * 7, TreeLimits(4, 20))


def test_the_progress_of_a_long_search_says_how_long_from_the_start():
    def give_up(stage, done):
        if stage.startswith("Searching"):
            raise InterruptedError(stage)

    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(600, 40)), rng.normal(size=600)
    with progress.listening(give_up), pytest.raises(InterruptedError, match=r"about \d+ hours"):
        ts.OptimalTreeRegressor(max_depth=5).fit(X, y)


def test_depth_alone_does_not_make_a_small_problem_large():
    X = np.random.default_rng(0).integers(0, 2, (200, 4))
    y = X @ [1, 2, 4, 8]
    np.testing.assert_array_equal(ts.OptimalTreeRegressor(max_depth=30).fit(X, y).predict(X), y)
