import doctest

import numpy as np
import pandas as pd
import pytest
from sklearn.utils.estimator_checks import parametrize_with_checks

from tests.cautions import warns
from tests.optional import need_module
from treesurr.errors import TreesurrError
from treesurr.search import estimators
from treesurr.search.estimators import OptimalTreeRegressor, QuantileDiscretizer

X = pd.DataFrame({"hba1c": [6.0, 7.0, 8.0, 9.0], "smoker": [0, 1, 0, 1]})
Y = [1.0, 1.0, 4.0, 6.0]


@parametrize_with_checks([OptimalTreeRegressor(), QuantileDiscretizer()])
def test_scikit_learns_estimator_checks_pass(estimator, check):
    check(estimator)


@pytest.mark.parametrize("module", [estimators, estimators])
def test_the_docstring_examples_run(module):
    outcome = doctest.testmod(module)
    assert outcome.attempted and not outcome.failed


@pytest.mark.parametrize("column", ["hba1c", 0])
def test_indicators_are_cumulative_and_named_for_their_thresholds(column):
    model = QuantileDiscretizer(1, {column: [6.5]}).set_output(transform="pandas")
    assert model.fit_transform(X).to_dict("list") == {
        "hba1c ≤ 6.5": [1, 0, 0, 0],
        "hba1c ≤ 7": [1, 1, 0, 0],
        "smoker ≤ 0": [1, 0, 1, 0],
    }


@pytest.mark.parametrize("solver", ["native", "pydl85"])
def test_a_fitted_tree_describes_itself(solver):
    if solver == "pydl85":
        need_module("pydl85")
    model = OptimalTreeRegressor(max_depth=1, solver=solver).fit(X, Y, sample_weight=[1, 1, 3, 1])
    assert model.thresholds_[model.tree_.feature][model.tree_.cut] == 7
    assert model.predict(X) == pytest.approx([1, 1, 4.5, 4.5])
    assert model.apply(X).tolist() == [0, 0, 1, 1]
    assert (model.get_depth(), model.get_n_leaves(), model.is_optimal_) == (1, 2, True)
    assert model.objective_ == pytest.approx(0.5)


def test_a_time_out_draws_a_caution():
    table = np.random.default_rng(0).normal(size=(500, 20))
    with warns("time-limit", seconds=0.01):
        model = OptimalTreeRegressor(max_depth=8, time_limit=0.01).fit(table, table.sum(axis=1))
    assert not model.is_optimal_
    assert 0 < model.optimality_gap_ <= model.objective_


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ({"max_depth": 0}, "max_depth"),
        ({"max_depth": None}, "max_depth"),
        ({"min_samples_leaf": 0.1}, "min_samples_leaf"),
        ({"leaf_penalty": -1}, "leaf_penalty"),
        ({"max_leaves": 0}, "max_leaves"),
        ({"time_limit": 0}, "time_limit"),
        ({"n_thresholds": 256}, "n_thresholds"),
        ({"solver": "cart"}, "solver"),
        ({"cutoffs": [7]}, "must map columns"),
        ({"cutoffs": {"hba1": [7]}}, 'Did you mean "hba1c"'),
        ({"cutoffs": {2: [7]}}, "from 0 to 1"),
        ({"cutoffs": {0: [7], "hba1c": [8]}}, "both by name and by position"),
        ({"cutoffs": {0: ["high"]}}, "finite numbers"),
        ({"cutoffs": {0: range(300)}}, "the limit is 255"),
    ],
)
def test_a_bad_setting_is_refused_by_name(setting, message):
    with pytest.raises(TreesurrError, match=message):
        OptimalTreeRegressor(**setting).fit(X, Y)


@pytest.mark.parametrize(
    ("table", "y"),
    [(X.replace(7.0, np.nan), Y), (X, Y[:3]), (X, list("abcd")), (X.assign(smoker="no"), Y)],
)
def test_bad_data_is_refused(table, y):
    with pytest.raises(TreesurrError):
        OptimalTreeRegressor().fit(table, y)
