from fractions import Fraction

import numpy as np
import pytest

from treesurr.search import kernels
from treesurr.search.branches import Crew
from treesurr.search.screen import Screen

CREW = Crew(1, lambda: None, lambda: None)


def plain_merit(y, weights, rows, min_rows):
    return merit_of(rows.sum(axis=-1), rows @ weights, rows @ (weights * y), min_rows)


def merit_of(count, weight, moment, min_rows):
    allowed = (count >= min_rows) & (weight > 0)
    return np.where(allowed, moment**2 / np.where(allowed, weight, 1), -np.inf)


def plain_sides(y, weights, answers, min_rows):
    """The best score of one to four leaves, in two levels, on each side of each cut."""
    sides = np.empty((len(answers), 2, 4))
    flat = answers.reshape(-1, len(y)) * 1.0
    for cut, side in np.ndindex(len(answers), 2):
        halves = answers[cut, side] & answers
        one = plain_merit(y, weights, halves, min_rows)
        sums = [(halves.reshape(flat.shape) * stat) @ flat.T for stat in (1, weights, weights * y)]
        two = merit_of(*sums, min_rows).reshape(one.shape * 2).sum(axis=3).max(axis=2)
        best = [one.sum(axis=1).max(), (one + two[:, ::-1]).max(), two.sum(axis=1).max()]
        sides[cut, side] = plain_merit(y, weights, answers[cut, side], min_rows), *best
    return sides


def test_sums_of_row_statistics_are_exact_and_positive_weights_stay_positive():
    rng = np.random.default_rng(0)
    weights = np.append(10.0 ** rng.uniform(-60, 0, 999), 0)
    stats = kernels.row_statistics(rng.normal(size=1000), weights / weights.sum())
    for slot in stats.T:
        assert Fraction(slot.cumsum()[-1]) == sum(map(Fraction, slot))
    kept = stats[:, kernels.WEIGHT] + stats[:, kernels.FINE_WEIGHT]
    assert ((kept > 0) == (weights > 0)).all()


@pytest.mark.parametrize("bins", [(3, 5, 2), (9, 9), (4, 40, 3, 36, 9)])
def test_histogram_scores_equal_scores_taken_from_the_rows(bins):
    rng = np.random.default_rng(0)
    columns = np.array([rng.integers(0, size, 200) for size in bins], dtype=np.uint8)
    y, weights = rng.normal(size=200), rng.integers(0, 3, 200) / 256
    stats = kernels.row_statistics(y, weights)
    cuts, leaves, as_leaf = kernels.useful_cuts(columns, stats, np.arange(200), 3)
    recoded, offsets = kernels.recode(columns, cuts)
    exact, rough = np.full((len(cuts), 2, 2), -np.inf), np.full((len(cuts), 2, 4), -np.inf)
    room = np.empty((kernels.most_cells(offsets), kernels.SLOTS))
    kernels.rate_pairs(recoded, offsets, stats, 3, room, np.zeros(2, int), 1, 10**12, exact)
    Screen.of(columns, stats, cuts, 3).rate(rough, CREW)

    # Axes are (cut, side) for each question, and last the rows.
    answers = np.array([[columns[j] <= cut, columns[j] > cut] for j, cut in cuts])
    assert as_leaf == pytest.approx(plain_merit(y, weights, y == y, 3))
    assert leaves == pytest.approx(plain_merit(y, weights, answers, 3))
    sides = plain_sides(y, weights, answers, 3)
    assert exact[:, :, 1] == pytest.approx(sides[:, :, 1])
    assert rough == pytest.approx(sides, rel=1e-6, abs=1e-7)


@pytest.mark.parametrize("orders", [0, 2, 8, 14])
def test_the_screen_allows_the_same_trees_and_stays_within_its_error(orders):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        columns, least = rng.integers(0, 4, (3, 300), dtype=np.uint8), [1, 30][seed % 2]
        weights = 10 ** rng.uniform(-orders, 0, 300) * (rng.random(300) < [1, 1, 0.5][seed % 3])
        y = rng.standard_t(2, 300) / np.maximum(weights, 1e-14) ** [0, 0.25][seed // 5]
        stats = kernels.row_statistics(y, weights)
        cuts = kernels.useful_cuts(columns, stats, np.arange(300), least)[0]
        screen, rough = Screen.of(columns, stats, cuts, least), np.full((len(cuts), 2, 4), -np.inf)
        screen.rate(rough, CREW)
        answers = np.array([[columns[j] <= cut, columns[j] > cut] for j, cut in cuts])
        sides = plain_sides(y, weights, answers, least)
        rough, exact = (s[:, 0, :, None] + s[:, 1, None, :] for s in (rough, sides))
        assert rough == pytest.approx(exact, rel=0, abs=screen.error)
        assert orders > 2 or screen.error < 1e-3 * (weights * y**2).sum()
