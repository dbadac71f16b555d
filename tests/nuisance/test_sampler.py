import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.linear_model import HuberRegressor
from sklearn.neighbors import KNeighborsRegressor

import treesurr as ts
from tests.cautions import found, warns
from tests.trials import study_of
from treesurr.nuisance.draws import draws_of
from treesurr.nuisance.fitted import nuisances_of
from treesurr.nuisance.sampler import _nearest


@pytest.fixture(scope="module")
def mixed():
    rng, n = np.random.default_rng(0), 3000
    x, arm, shared = rng.normal(size=n), rng.integers(0, 2, n), rng.normal(size=n)
    data = pd.DataFrame({"x": x, "arm": arm, "y": rng.normal(size=n)})
    data["a"] = x + arm + shared
    data["b"] = -x + 0.8 * shared + 0.6 * rng.normal(size=n)
    data["binary"] = (1.5 * x + arm - 1 + rng.logistic(size=n) > 0).astype(int)
    data["grade"] = np.digitize(x + arm + shared, [-1, 0, 2])
    data["floored"] = np.maximum(x + rng.normal(size=n), 0)
    data["points"] = (50 + 10 * (x + rng.normal(size=n))).round()
    return data, ts.Study(
        data, treatment="arm", outcome="y", surrogates=data.columns[3:], covariates="x"
    )


def sampled(study, sampler=None, arm=1):
    draws = draws_of(study, nuisances_of(study, None, 0), sampler, 50)
    values = draws.sampler.sample(study.cohort.covariates, arm, 50, np.random.default_rng(1))
    return dict(zip(study.surrogates, np.moveaxis(values, 2, 0), strict=True))


def test_draws_stay_on_the_observed_support(mixed):
    data, study = mixed
    draws = sampled(study)
    for name in ("binary", "grade", "floored", "points"):
        assert np.isin(draws[name], data[name]).all()
    assert data.a.min() <= draws["a"].min() and draws["a"].max() <= data.a.max()
    assert (draws["floored"] == 0).mean() == pytest.approx(0.5, abs=0.04)


@pytest.mark.parametrize("arm", [0, 1])
def test_a_binary_surrogate_follows_its_true_probability(mixed, arm):
    data, study = mixed
    rates = sampled(study, arm=arm)["binary"].mean(axis=1)
    for rows in (data.x < -1, data.x.abs() < 0.5, data.x > 1):
        assert rates[rows].mean() == pytest.approx(
            expit(1.5 * data.x + arm - 1)[rows].mean(), abs=0.06
        )


def test_residuals_keep_their_correlation(mixed):
    draws = sampled(mixed[1])
    a, b, grade = ((draws[k] - draws[k].mean(axis=1)[:, None]).ravel() for k in ("a", "b", "grade"))
    assert np.corrcoef(a, b)[0, 1] == pytest.approx(0.8, abs=0.03)
    assert np.corrcoef(a, grade)[0, 1] > 0.7


def test_residuals_are_out_of_sample(mixed):
    # One neighbour leaves no residual in sample; out of sample it doubles the noise's variance.
    draws = sampled(mixed[1], KNeighborsRegressor(1))
    assert draws["a"].var(axis=1).mean() == pytest.approx(2, rel=0.15)


def test_a_regressor_with_one_output_is_fitted_to_each_surrogate(mixed):
    data, study = mixed
    assert np.abs(sampled(study, HuberRegressor())["a"].mean(axis=1) - data.x - 1).mean() < 0.15


class Normal:
    """The law of `trial`'s surrogates, with the noise scaled by `spread`."""

    def __init__(self, spread=1.0, seeded=True):
        self.spread, self.seeded = spread, seeded

    def fit(self, covariates, treatment, surrogates):
        pass

    def sample(self, covariates, arm, n_draws, rng):
        rng = rng if self.seeded else np.random.default_rng()
        means = covariates * [arm / 40, 1 / 50]
        return means[:, None] + self.spread * rng.normal(size=(len(covariates), n_draws, 2))


def test_the_check_passes_a_right_sampler_and_cautions_on_a_wrong_one():
    study = study_of()
    for sampler in (None, Normal()):
        record = ts.SamplingLinear(sampler=sampler).fit(study).endpoint_.record
        assert record.nuisances["sampler"]["arms_failing"] == 0
    with warns("sampler-misfit") as told:
        ts.SamplingLinear(sampler=Normal(spread=0.1)).fit(study)
    assert 'the distribution of "s1"' in found(told, "sampler-misfit").facts["features"]


def test_a_sampler_that_ignores_its_generator_is_refused():
    with pytest.raises(ts.TreesurrError, match="different draws for the same seed"):
        ts.SamplingTree(sampler=Normal(seeded=False)).fit(study_of())


def test_a_draw_moves_to_the_nearest_observed_value_as_a_binary_search_would_have_it():
    rng = np.random.default_rng(0)
    for support in (np.unique(rng.lognormal(0, 2, 500).round(2)), np.array([1.0, 2.0]), np.ones(1)):
        borders = (support[1:] + support[:-1]) / 2
        values = np.concatenate([support, borders, rng.uniform(support[0], support[-1], 5000)])
        assert np.array_equal(_nearest(support, values), support[np.searchsorted(borders, values)])
