import numpy as np
import pytest
import statsmodels.formula.api as smf
from sklearn.model_selection import GridSearchCV
from sklearn.tree import DecisionTreeRegressor

import treesurr as ts
from tests.trials import study_of, trial
from treesurr.learners.methods import METHODS, make_learner
from treesurr.search.greedy import held_out_errors


def test_outcome_regression_is_least_squares_weighted_to_the_population():
    data = trial().assign(ratio=np.linspace(0.1, 3, 400))
    endpoint = ts.OutcomeLinear().fit(study_of(data, density_ratio="ratio")).endpoint_
    expected = smf.wls("y ~ s1 + s2", data, weights=data.ratio).fit().fittedvalues
    np.testing.assert_allclose(endpoint.score(data), expected, atol=5e-3)


@pytest.mark.parametrize("quick", [False, True])
def test_the_grid_has_the_errors_that_scikit_learns_search_finds(quick):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1500, 3))
    y = (X[:, 0] * X[:, 1] + rng.normal(size=1500)) / 4
    X = (30 * X + 128).clip(0, 255).astype(np.uint8) if quick else X
    learn, held, grid = np.arange(1100), np.arange(1100, 1500), ts.OutcomeTree().prunings()
    points = [{name: [value] for name, value in vars(point).items()} for point in grid]
    search = GridSearchCV(
        DecisionTreeRegressor(), points, cv=[(learn, held)], scoring="neg_mean_squared_error"
    ).fit(X, y)
    errors = held_out_errors(X, y, np.ones(1500), grid, [(learn, held)], quick=quick) / len(held)
    assert len(grid) == 54 and len(set(errors)) > 5
    np.testing.assert_allclose(errors, -search.cv_results_["mean_test_score"])


def test_an_outcome_trees_leaves_are_the_mean_outcomes():
    data = trial(1000)
    endpoint = ts.OutcomeTree().fit(study_of(data)).endpoint_
    means = data.y.groupby(endpoint.leaves(data)).transform("mean")
    assert endpoint.rule.size > 4
    np.testing.assert_allclose(endpoint.score(data), means, atol=6e-4)


@pytest.mark.parametrize("form", ["linear", "tree"])
def test_the_single_surrogate_is_chosen_whatever_its_units(form):
    data = trial().assign(s1=lambda d: d.s1 * 1000)
    assert ts.SingleSurrogate(form=form).fit(study_of(data)).endpoint_.variables == ["s1"]


def test_the_index_reads_covariates_and_yields_no_endpoint():
    data = trial()
    index = ts.SurrogateIndex(model="linear").fit(study_of(data))
    np.testing.assert_allclose(
        index.predict(data), smf.ols("y ~ s1 + s2 + age", data).fit().predict()
    )
    assert not hasattr(index, "endpoint_")
    with pytest.raises(ts.TreesurrError, match="not a plug-in endpoint"):
        make_learner("index-tree", {})


@pytest.mark.parametrize("method", [name for name in METHODS if METHODS[name].form != "index"])
def test_a_record_is_enough_to_learn_the_endpoint_again(method, tmp_path):
    gates = {"stopped": 0} if method == "gates-alone" else None
    rule = {"rule": "s1 <= 1: ?\notherwise: ?"} if method == "stated" else {}
    data = trial().assign(stopped=lambda table: table.index % 9 == 0)
    learner = make_learner(method, {"random_state": 3} | rule)
    learner.fit(study_of(data, composite=gates)).endpoint_.save(tmp_path / "e.json")
    stored = ts.load_endpoint(tmp_path / "e.json")
    learner = make_learner(stored.record.method, stored.record.settings)
    again = learner.fit(study_of(data, composite=gates)).endpoint_
    assert (again.fingerprint, stored.rule.form) == (stored.fingerprint, METHODS[method].form)


def test_a_long_table_is_scored_like_its_parts():
    data = trial().assign(s2=lambda d: d.s2.mask(d.index % 7 == 0))
    endpoint = ts.OutcomeTree().fit(study_of(data)).endpoint_
    long = data.iloc[np.tile(np.arange(400), 400)]
    np.testing.assert_array_equal(endpoint.score(long), np.tile(endpoint.score(data), 400))
