import pickle

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from treesurr.study.imputation import TooFewObserved, completed


def measurements(n, seed=0):
    """A number, an ordinal and a yes/no column that follow one baseline column."""
    rng = np.random.default_rng(seed)
    given = rng.normal(size=(n, 1))
    number = given[:, 0] + rng.normal(size=n)
    ordinal = np.digitize(number + rng.normal(size=n), [-1, 0, 2])
    return np.column_stack([number, ordinal, number + rng.normal(size=n) > 1]), given


def with_gaps(values, share, seed=1):
    return np.where(np.random.default_rng(seed).random(values.shape) < share, np.nan, values)


@pytest.mark.parametrize("width", [0, 1, 300])
def test_observed_values_stay_and_draws_are_among_them(width):
    values, given = measurements(100)
    noise = np.random.default_rng(2).normal(size=(100, width))
    given = np.hstack([given, given, np.ones((100, 1)), noise]) if width else noise
    gappy = with_gaps(values, 0.3)
    before = gappy.copy()
    filled = completed(gappy, given, np.random.default_rng(0))
    seen = ~np.isnan(before)
    np.testing.assert_array_equal(gappy, before)
    np.testing.assert_array_equal(filled[seen], values[seen])
    assert all(set(filled[:, j]) == set(values[seen[:, j], j]) for j in range(3))


def test_a_seed_gives_one_table_on_any_number_of_threads():
    values, given = measurements(3000)
    gappy = with_gaps(values, 0.2)
    with threadpool_limits(1):
        alone = completed(gappy, given, np.random.default_rng(0))
    np.testing.assert_array_equal(alone, completed(gappy, given, np.random.default_rng(0)))
    assert (alone != completed(gappy, given, np.random.default_rng(1))).any()


def test_means_and_correlations_are_restored_when_gaps_depend_on_baseline():
    values, given = measurements(20_000)
    gappy = with_gaps(values, 0.6 / (1 + np.exp(-2 * given)))
    filled = completed(gappy, given, np.random.default_rng(0))
    assert (values.mean(axis=0) - np.nanmean(gappy, axis=0) > 0.05).all()
    np.testing.assert_allclose(filled.mean(axis=0), values.mean(axis=0), atol=0.02)
    np.testing.assert_allclose(np.cov(filled.T), np.cov(values.T), atol=0.04)


@pytest.mark.parametrize("column", [0, 2])
def test_imputations_vary_as_the_posterior_of_the_missing_values_mean_does(column):
    values = measurements(400)[0][:, [column]]
    values[200:] = np.nan
    rng = np.random.default_rng(0)
    means = [completed(values, np.empty((400, 0)), rng)[200:].mean() for _ in range(1000)]
    # Half of this is the doubt about the parameters, which an improper imputation lacks.
    assert np.var(means) == pytest.approx(2 * values[:200].var() / 200, rel=0.15)


def test_donors_alone_give_the_model():
    rng = np.random.default_rng(0)
    given, donors = rng.normal(size=(4000, 1)), np.arange(4000) < 2000
    values = np.where(donors[:, None], given, 5 - given) + rng.normal(size=(4000, 1)) / 4
    values[3000:] = np.nan
    filled = completed(values, given, rng, donors=donors)
    assert np.polyfit(given[3000:, 0], filled[3000:, 0], 1) == pytest.approx([1, 0], abs=0.04)


def test_too_few_observed_values_are_refused_with_their_column():
    values, given = measurements(50)
    values[4:, 1] = np.nan
    with pytest.raises(TooFewObserved, match="Column 2 has 4 observed values") as refusal:
        completed(values, given, np.random.default_rng(0))
    assert pickle.loads(pickle.dumps(refusal.value)).column == 1


def test_many_strata_do_not_flatten_the_slope_on_a_baseline_measurement():
    rng = np.random.default_rng(0)
    baseline = rng.normal(size=(400, 1))
    values = np.where(
        np.arange(400)[:, None] < 200, baseline + rng.normal(size=(400, 1)) / 4, np.nan
    )
    filled = completed(values, np.hstack([baseline, np.eye(100)[np.arange(400) % 100]]), rng)
    assert np.polyfit(baseline[200:, 0], filled[200:, 0], 1)[0] == pytest.approx(1, abs=0.1)
