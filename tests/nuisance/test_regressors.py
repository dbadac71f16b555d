"""Our own models, beside scikit-learn's. Released fingerprints rest on their agreeing."""

import numpy as np
import pytest
import sklearn
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from sklearn.linear_model import RidgeCV
from sklearn.preprocessing import StandardScaler

from treesurr.nuisance.models import families, fit_mean, logistic, mean_at_draws
from treesurr.nuisance.regressors import PENALTIES, BoostedTrees, Forest, Linear, Ridge
from treesurr.parallel import single_threaded
from treesurr.search.greedy import bin_edges

like_version_1_9 = pytest.mark.skipif(
    not sklearn.__version__.startswith(("1.9.", "1.10.")), reason="other bins and samples"
)


def table(n, seed):
    """Continuous, rounded and constant columns, and indicators that complement each other."""
    rng = np.random.default_rng(seed)
    Z, group = rng.normal(size=(n, 3)), rng.integers(0, 3, n)
    X = np.column_stack([Z[:, :2], Z[:, 2].round(1), np.eye(3)[group], np.ones(n)])
    return X, np.maximum(Z[:, 0], 0) + Z[:, 1] * Z[:, 2] + group / 2 + rng.normal(size=n) / 2


@like_version_1_9
@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize(
    ("n", "depth", "fewest"), [(4, 4, 5), (60, 4, 5), (400, 4, 16), (4000, 6, 20)]
)
def test_boosted_trees_predict_what_scikit_learns_do(n, depth, fewest, binary):
    (X, y), (new, _) = table(n, n), table(5000, 1)
    y = (y > 0.7).astype(float) if binary else y
    settings = {"max_depth": depth, "min_samples_leaf": fewest, "random_state": n, "tol": 1e-4}
    settings |= {"max_iter": 60, "learning_rate": 0.12}
    settings |= {"validation_fraction": 0.15, "n_iter_no_change": 8}
    theirs = HistGradientBoostingRegressor(**settings, early_stopping=True)
    with single_threaded():
        expected = theirs.fit(X, y).predict(new)
    ours = BoostedTrees(**settings).fit(X, y)
    assert len(ours.splits_) == theirs.n_iter_
    assert ours.predict(new) == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("n", [5, 8, 50, 3000])
def test_ridge_is_ridge_cv_with_weights_and_with_several_targets(n):
    X, y = table(n, n)
    weights, several = (
        np.random.default_rng(0).uniform(0.1, 3, n),
        np.column_stack([y, X[:, 0] ** 2]),
    )
    for target, given in ((y, None), (y, weights), (several, None)):
        theirs = RidgeCV(alphas=PENALTIES, alpha_per_target=target.ndim > 1).fit(X, target, given)
        ours = Ridge.fit(X, target, given)
        assert ours.penalty == pytest.approx(theirs.alpha_)
        assert ours.predict(X + 1) == pytest.approx(theirs.predict(X + 1), abs=1e-8)


@pytest.mark.parametrize("n", [30, 400, 5000])
def test_the_logistic_curve_stops_where_scikit_learns_does(n):
    X, y = table(n, n)
    y, standard = (y > 0.7).astype(float), StandardScaler().fit_transform(X)
    theirs = logistic(float(Ridge.fit(standard, y).penalty) * y.var(), max_iter=1000)
    expected = theirs.fit(standard, y).predict_proba(standard)[:, 1]
    assert Linear().fit(X, y).predict(X) == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize("n", [256, 510, 765, 1000, 4097])
def test_the_edges_of_bins_are_numpys_quantiles(n):
    column, percents = np.random.default_rng(n).normal(size=n), np.linspace(0, 100, 256)[1:-1]
    expected = np.percentile(column, percents, method="averaged_inverted_cdf")
    assert np.array_equal(bin_edges(column[:, None])[0, :-1], expected)


@pytest.mark.parametrize("family", ["linear", "boosting", "linear+boosting"])
@pytest.mark.parametrize("n_covariates", [0, 3])
def test_a_mean_at_draws_is_the_mean_of_the_table_that_they_make(family, n_covariates):
    (X, y), (new, _) = table(400, 0), table(3000, 1)
    model = fit_mean(families((-1, 3))[family], X, y, 0)
    new[:, :n_covariates] = (covariates := new[::30, :n_covariates].copy()).repeat(30, axis=0)
    draws = new[:, n_covariates:].T.reshape(-1, 100, 30)
    assert mean_at_draws(model, covariates, draws).ravel() == pytest.approx(model.predict(new))


FOREST = {"n_estimators": 300, "min_samples_leaf": 20, "max_features": 0.5, "max_samples": 0.5}


def test_the_forest_is_as_near_scikit_learns_as_that_is_to_itself_with_another_seed():
    (X, y), (new, _) = table(600, 0), table(2000, 1)
    y = np.column_stack([y, X[:, 0] ** 2])

    def predicted(kind, seed):
        return kind(**FOREST, random_state=seed).fit(X, y).predict(new)

    theirs = [predicted(RandomForestRegressor, seed) for seed in range(3)]
    chance = np.mean([(theirs[k] - theirs[k - 1]) ** 2 for k in range(3)])
    ours = np.mean([(predicted(Forest, seed) - theirs[seed]) ** 2 for seed in range(3)])
    assert ours < 2 * chance < np.var(theirs[0], axis=0).mean() / 20


def test_the_forest_does_not_follow_rounding_errors():
    X, y = table(600, 0)
    disturbed = y * (1 + 1e-15 * np.random.default_rng(0).normal(size=len(y)))
    first, second = (Forest(**FOREST, random_state=0).fit(X, v).predict(X) for v in (y, disturbed))
    assert first == pytest.approx(second, abs=1e-12)
