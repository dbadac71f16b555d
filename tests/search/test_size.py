import numpy as np
import pytest

import treesurr as ts
from treesurr import progress
from treesurr.search.exact import check_size
from treesurr.search.solve import TreeLimits


def test_a_hopeless_search_is_refused_unless_it_has_a_time_limit():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(2000, 40)), rng.normal(size=2000)
    with pytest.raises(ts.TreesurrError, match=r"too large.*Lower max_depth"):
        ts.OptimalTreeRegressor(max_depth=8).fit(X, y)
    assert not ts.OptimalTreeRegressor(max_depth=8, time_limit=0.05).fit(X, y).is_optimal_


@pytest.mark.filterwarnings("error")
def test_a_long_search_draws_a_caution_and_a_short_or_limited_one_none():
    with pytest.warns(ts.TreesurrWarning, match=r"could take about \d+ hours.*Lower max_depth"):
        check_size(600, [9] * 40, TreeLimits(5, 20))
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
