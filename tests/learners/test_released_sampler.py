"""Categorical covariates make the forest's splits tie, which scikit-learn breaks by rounding."""

import numpy as np
import pandas as pd
import pytest
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import treesurr as ts
from treesurr import ties


class MeanOfVersionOne(RegressorMixin, BaseEstimator):
    """Its "linear+forest", written out."""

    def fit(self, X, y):
        ridge = RidgeCV(alphas=np.logspace(-3, 5, 17), alpha_per_target=True)
        self.line_ = make_pipeline(StandardScaler(), ridge).fit(X, y)
        self.forest_ = RandomForestRegressor(
            40, min_samples_leaf=20, max_features=0.5, max_samples=0.5, random_state=0
        ).fit(X, y - self.line_.predict(X))
        return self

    def predict(self, X):
        return self.line_.predict(X) + self.forest_.predict(X)

    def __sklearn_tags__(self):
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags


def study(nudge=0.0):
    rng, n = np.random.default_rng(0), 1200
    site, sex, arm = rng.integers(0, [[3], [2], [2]], (3, n))
    S = rng.normal(size=(n, 2)) + (arm + 1.5 * (site == 1) * sex)[:, None]
    y = S[:, 0] + S[:, 1] ** 2 + rng.normal(size=n)
    table = pd.DataFrame(S * (1 + nudge * rng.normal(size=S.shape)), columns=["s1", "s2"]).assign(
        site=np.array(["a", "b", "c"])[site], sex=np.array(["f", "m"])[sex], arm=arm, y=y
    )
    roles = {"surrogates": ["s1", "s2"], "covariates": ["site", "sex"]}
    return ts.Study(table, treatment="arm", outcome="y", randomized=True, **roles)


@pytest.mark.parametrize("learner", [ts.SamplingTree, ts.SamplingLinear])
def test_verify_can_sample_as_a_released_learner_did(learner):
    with ties.left_to_last_bits():
        ours, theirs = (
            learner(sampler=sampler, n_draws=5).fit(study()).endpoint_
            for sampler in ("linear+forest", MeanOfVersionOne())
        )
    assert ours.fingerprint == theirs.fingerprint
    assert ours.record.solver.objective == theirs.record.solver.objective


def test_the_adjusted_tree_does_not_depend_on_the_last_bit():
    learner = ts.AdjustedTree(sampler="linear+forest", n_draws=5)
    assert (
        len({learner.fit(study(nudge)).endpoint_.fingerprint for nudge in (0, 1e-15, 2e-15)}) == 1
    )
