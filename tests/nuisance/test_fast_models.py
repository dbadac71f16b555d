"""Released fingerprints rest on these giving what scikit-learn gives."""

import numpy as np
import pytest
import sklearn
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from sklearn.linear_model import RidgeCV

from treesurr.nuisance.boosting import BoostedTrees
from treesurr.nuisance.forest import Forest
from treesurr.nuisance.ridge import PENALTIES, Ridge
from treesurr.parallel import single_threaded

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


@like_version_1_9
@pytest.mark.parametrize("several", [False, True])
def test_the_forest_predicts_what_scikit_learns_does(several):
    (X, y), (new, _) = table(501, 0), table(500, 1)
    y = np.column_stack([y, X[:, 0] ** 2]) if several else y
    settings = {"n_estimators": 5, "min_samples_leaf": 20, "max_features": 0.5, "max_samples": 0.5}
    ours, theirs = (kind(**settings, random_state=3) for kind in (Forest, RandomForestRegressor))
    assert np.array_equal(ours.fit(X, y).predict(new), theirs.fit(X, y).predict(new))
