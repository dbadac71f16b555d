from fractions import Fraction

import numpy as np
import pytest

from treesurr.search import kernels


def plain_score(y, weights, rows, min_rows):
    if rows.sum() < min_rows or not weights[rows].any():
        return -np.inf
    return (weights[rows] @ y[rows]) ** 2 / weights[rows].sum()


def plain_sides(answers, y, weights, rows, min_rows):
    sides = np.empty((len(answers), 2, 2))
    for cut, answer in enumerate(answers):
        for side, part in enumerate([rows & answer, rows & ~answer]):
            sides[cut, side, 0] = plain_score(y, weights, part, min_rows)
            sides[cut, side, 1] = max(
                plain_score(y, weights, part & second, min_rows)
                + plain_score(y, weights, part & ~second, min_rows)
                for second in answers
            )
    return sides


def test_sums_of_row_statistics_are_exact_and_positive_weights_stay_positive():
    rng = np.random.default_rng(0)
    weights = np.append(10.0 ** rng.uniform(-60, 0, 999), 0)
    stats = kernels.row_statistics(rng.normal(size=1000), weights / weights.sum())
    for slot in stats.T:
        assert Fraction(slot.cumsum()[-1]) == sum(map(Fraction, slot))
    kept = stats[:, kernels.WEIGHT] + stats[:, kernels.FINE_WEIGHT]
    assert ((kept > 0) == (weights > 0)).all()


def test_histogram_scores_equal_scores_taken_from_the_rows():
    rng = np.random.default_rng(0)
    columns = np.array([rng.integers(0, bins, 60) for bins in (3, 5, 2)], dtype=np.uint8)
    y, weights = rng.normal(size=60), rng.integers(0, 3, 60) / 64
    answers = [column <= cut for column in columns for cut in range(column.max())]
    stats, offsets = kernels.row_statistics(y, weights), np.array([0, 2, 6, 7])
    pairs, ends = np.column_stack(np.triu_indices(3)), np.array([20, 45, 60])
    below, leaves = np.full((3, 2, 7, 2, 2), -np.inf), np.full((7, 2, 1), np.nan)
    kernels.sweep_pairs(columns, stats, offsets, pairs, ends, 3, below)
    kernels.score_leaves(columns, stats, offsets, 3, leaves)
    for root, end in enumerate(ends):
        for side, rows in enumerate([np.arange(60) < end, np.arange(60) >= end]):
            assert below[root, side] == pytest.approx(plain_sides(answers, y, weights, rows, 3))
    assert leaves[..., 0] == pytest.approx(plain_sides(answers, y, weights, y == y, 3)[..., 0])
