from fractions import Fraction

import numpy as np
import pytest

from treesurr.search import kernels
from treesurr.search.triples import score_triples


def plain_score(y, weights, rows, min_rows):
    count, weight, moment = np.moveaxis(
        rows @ np.column_stack([y == y, weights, weights * y]), -1, 0
    )
    allowed = (count >= min_rows) & (weight > 0)
    return np.where(allowed, moment**2 / np.where(allowed, weight, 1), -np.inf)


def test_sums_of_row_statistics_are_exact_and_positive_weights_stay_positive():
    rng = np.random.default_rng(0)
    weights = np.append(10.0 ** rng.uniform(-60, 0, 999), 0)
    stats = kernels.row_statistics(rng.normal(size=1000), weights / weights.sum())
    for slot in stats.T:
        assert Fraction(slot.cumsum()[-1]) == sum(map(Fraction, slot))
    kept = stats[:, kernels.WEIGHT] + stats[:, kernels.FINE_WEIGHT]
    assert ((kept > 0) == (weights > 0)).all()


@pytest.mark.parametrize("bins", [(3, 5, 2), (4, 40, 3, 36, 9)])
def test_histogram_scores_equal_scores_taken_from_the_rows(bins):
    rng = np.random.default_rng(0)
    columns = np.array([rng.integers(0, size, 200) for size in bins], dtype=np.uint8)
    y, weights = rng.normal(size=200), rng.integers(0, 3, 200) / 256
    stats = kernels.row_statistics(y, weights)
    cuts, leaves = np.empty((sum(bins), 2), dtype=np.int64), np.empty((sum(bins), 2))
    n_cuts, as_leaf = kernels.useful_cuts(columns, stats, 3, cuts, leaves)
    recoded, offsets = kernels.recode(columns, cuts[:n_cuts])
    splits, sides = np.full((n_cuts, 2, 2, n_cuts + 8), -np.inf), np.full((n_cuts, 2, 4), -np.inf)
    score_triples(recoded, stats, offsets, 3, np.zeros(2, int), 1, 10**12, splits)
    kernels.score_pairs(recoded, stats, offsets, 3, np.zeros(2, int), 1, 10**12, splits, sides)

    # Axes are (cut, side) for each question, and last the rows.
    answers = np.array([[columns[j] <= cut, columns[j] > cut] for j, cut in cuts[:n_cuts]])
    assert as_leaf == pytest.approx(plain_score(y, weights, y == y, 3))
    assert leaves[:n_cuts] == pytest.approx(plain_score(y, weights, answers, 3))
    for cut, side in np.ndindex(n_cuts, 2):
        halves = answers[cut, side] & answers
        one = plain_score(y, weights, halves, 3)
        two = plain_score(y, weights, halves[:, :, None, None] & answers, 3).sum(axis=3).max(axis=2)
        best = [one.sum(axis=1).max(), (one + two[:, ::-1]).max(), two.sum(axis=1).max()]
        assert sides[cut, side, 1:] == pytest.approx(best)
