"""A change in the last bits, such as another processor makes, must change nothing."""

from decimal import Decimal

import numpy as np
import pytest
from scipy.stats import rankdata

from treesurr.nuisance.models import fit_mean, simplest_near_best
from treesurr.nuisance.sampler import released_families
from treesurr.ties import PORTABLE, Numerics

AS_THEY_COME = Numerics(settles_ties=False)


def nudged(values, seed=0):
    return values * (1 + 4e-16 * np.random.default_rng(seed).normal(size=np.shape(values)))


def test_ranks_are_those_of_the_values_without_their_errors():
    values = np.random.default_rng(0).normal(size=200).round(1)
    assert np.array_equal(PORTABLE.ranks(nudged(values)) + 1, rankdata(values, "dense"))
    assert np.array_equal(AS_THEY_COME.ranks(nudged(values)) + 1, rankdata(nudged(values), "dense"))


@pytest.mark.parametrize("half", [0.3125, 0.1235, -0.9995])
def test_the_neighbours_of_an_exact_half_round_alike(half):
    near = np.nextafter(half, [-1, half, 1])
    for rounding in (Numerics.to_decimals, Numerics.to_digits):
        (rounded,) = {rounding(PORTABLE, value, 3) for value in near}
        assert abs(Decimal(str(rounded)) - Decimal(str(half))) == Decimal("0.0005")
        assert len({rounding(AS_THEY_COME, value, 3) for value in near}) == 2


def test_summable_values_have_one_sum_in_any_order():
    rng = np.random.default_rng(0)
    values = rng.normal(size=1000)
    assert PORTABLE.summable(values) == pytest.approx(values, abs=1e-10)
    assert len({rng.permutation(PORTABLE.summable(values)).cumsum()[-1] for _ in range(20)}) == 1


def test_a_model_that_is_better_only_by_rounding_is_not_chosen():
    losses = np.random.default_rng(0).exponential(size=100)
    assert simplest_near_best([losses, np.nextafter(losses, 0)], PORTABLE) == 0


def test_the_sampling_learners_forest_follows_last_bits_only_as_released():
    rng = np.random.default_rng(0)
    site, sex = rng.integers(0, [[3], [2]], (2, 600))
    # Within two sites, either one's indicator makes the same split, with its sides exchanged.
    X = np.column_stack([np.eye(3)[site], sex, rng.normal(size=600)])
    y = rng.normal(size=600) + sex * (site == 1)

    def change(numerics):
        forest = released_families(numerics)["linear+forest"]
        first, second = (fit_mean(forest, X, each, 0).predict(X) for each in (y, nudged(y)))
        return np.abs(first - second).max()

    assert change(PORTABLE) < 1e-9
    assert change(AS_THEY_COME) > 1e-6
