"""Both exact solvers, against brute force and each other."""

import re
from fractions import Fraction

import numpy as np
import pytest

import treesurr as ts
from tests.cautions import warns
from tests.optional import need_module
from tests.search.reference import BruteForce, awkward_rows, shape_of, without_one_split
from treesurr import progress
from treesurr.search import branches, exact
from treesurr.search.exact import check_size
from treesurr.search.solve import TreeLimits, solve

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


@pytest.mark.parametrize("depth", [4, 5])
def test_searches_that_the_bound_prunes_still_find_the_optimum(depth, monkeypatch):
    is_beaten, verdicts = exact.Splitting._is_beaten, []

    def watched(split, number):
        verdicts.append(is_beaten(split, number))
        return verdicts[-1]

    monkeypatch.setattr(exact.Splitting, "_is_beaten", watched)
    monkeypatch.setattr(exact, "MOST_TABLE_CUTS", 0 if depth == 4 else 2000)  # 0 for no screen
    for seed in range(5):
        rng = np.random.default_rng(seed)
        codes = rng.integers(0, 4, (40, 3), dtype=np.uint8)
        y = rng.normal(codes @ [3.0, 1.0, 0.0], 0.3)
        check_against_brute_force(codes, y, np.ones(40), TreeLimits(depth, 2, seed % 2 / 16))
    assert any(verdicts)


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
