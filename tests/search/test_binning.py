from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from treesurr.errors import TreesurrError
from treesurr.search.binning import bin_codes, choose_thresholds


def cuts_of(values, **options):
    return choose_thresholds(np.array(values)[:, None], **options)[0].tolist()


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ([0] * 999 + [1], [0]),
        ([1, 2, 3, 4], [1, 2, 3]),
        ([-1, 1], [0]),
        ([7.4999981, 7.9], [7.5]),
        (np.float32([0.1, 0.2]), [0.11]),
        ([3, 3, 3], []),
    ],
)
def test_few_values_get_every_cut_as_a_short_decimal(values, expected):
    assert cuts_of(values) == expected


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-4, 0), (1e6, 0), (1, 1e6), (1e-4, 1e6)])
@pytest.mark.parametrize("shape", ["normal", "lognormal", "uniform"])
def test_thresholds_are_short_and_near_the_deciles(shape, scale, offset):
    x = getattr(np.random.default_rng(0), shape)(size=10_000) * scale + offset
    cuts = cuts_of(x)
    assert [(x <= cut).mean() for cut in cuts] == pytest.approx(np.arange(1, 10) / 10, abs=0.0201)
    for cut in cuts:
        assert len((Decimal(repr(cut)) - Decimal(offset)).normalize().as_tuple().digits) <= 3


@pytest.mark.parametrize("n_thresholds", [1, 9, 255])
def test_a_long_column_gets_the_same_thresholds_without_weights_as_with_equal_ones(n_thresholds):
    rng = np.random.default_rng(n_thresholds)
    for n in (5000, 20_001):
        x = rng.normal(size=n)
        shapes = [x, x.round(1), x.round(), np.exp(4 * x), x.clip(0), x.clip(max=-1.5), x * 1e300]
        table = np.column_stack([*shapes, x + 1e13, x > 0, np.arange(n), np.where(x > 3, 1e9, x)])
        plain = choose_thresholds(table, n_thresholds=n_thresholds)
        weighted = choose_thresholds(table, n_thresholds=n_thresholds, sample_weight=np.ones(n))
        assert [cuts.tolist() for cuts in plain] == [cuts.tolist() for cuts in weighted]
        for column, cuts, codes in zip(table.T, plain, bin_codes(table, plain).T, strict=True):
            assert (codes == (column[:, None] > cuts).sum(axis=1)).all()


def test_a_floor_or_ceiling_that_most_rows_sit_on_is_cut_off():
    assert cuts_of([0] * 980 + list(range(1, 21))) == [0]
    assert cuts_of(list(range(20)) + [20] * 980) == [19]


def test_a_weight_acts_as_repeated_rows():
    rng = np.random.default_rng(0)
    x, weights = rng.normal(size=80), rng.integers(0, 4, 80)
    assert cuts_of(x, sample_weight=weights / 7) == cuts_of(x.repeat(weights))


def test_few_values_get_every_cut_whatever_their_weights():
    assert cuts_of([1, 2, 3], sample_weight=[1, 0, 1]) == [1, 2]


def test_a_cutoff_is_kept_as_given_and_replaces_a_threshold_that_divides_alike():
    assert cuts_of([1, 2, 3], cutoffs={0: [2.125, 2.125]}) == [1, 2.125]


@settings(deadline=None, derandomize=True, database=None)
@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=25))
def test_any_finite_values_get_cuts_that_divide_them_and_codes_that_agree(values):
    x, cuts = np.array(values), cuts_of(values)
    codes = bin_codes(x[:, None], [np.array(cuts)])[:, 0]
    assert set(codes) == set(range(len(cuts) + 1))
    assert len(set(values)) > 10 or len(cuts) == len(set(values)) - 1
    for k, cut in enumerate(cuts):
        assert ((codes <= k) == (x <= cut)).all()


def test_a_missing_value_gets_no_code():
    with pytest.raises(TreesurrError, match="row 1, column 0"):
        bin_codes(np.array([[0], [np.nan]]), [np.array([0.0])])
