"""The inner loops of the exact search.

A leaf's squared error is Σwy² − (Σwy)²/Σw. The first term sums to the same number in every tree,
so the search maximizes the sum over leaves of the *score* (Σwy)²/Σw. A leaf that is not allowed
scores −∞.

Shapes: `columns` is (variables, rows) of bin codes and `stats` is (rows, SLOTS). The cuts of all
variables are numbered in one sequence, those of variable j from `offsets[j]` up to
`offsets[j + 1]`. `sides[cut, side, k]` is the best score of a subtree with k + 1 leaves on that
side of the cut.
"""

import math

import numpy as np

from treesurr.arrays import Codes, Floats, Integers
from treesurr.search.compiled import kernel

COUNT, WEIGHT, FINE_WEIGHT, MOMENT = range(4)
SLOTS = 4
YES, NO = range(2)


def row_statistics(y: Floats, weights: Floats) -> Floats:
    """Each row's (1, w, remainder of w, w·y), rounded so that every sum over rows is exact.

    Each slot holds multiples of a power of two, and fewer than 2⁵³ of them in all. Adding and
    subtracting then never rounds: a histogram got by subtraction suffers no cancellation, and
    equal sets of rows get equal scores. The weight takes two slots so that light rows keep their
    digits beside heavy ones; its remainder is rounded up so that a positive weight stays positive.
    """
    stats = np.ones((len(y), SLOTS))
    stats[:, WEIGHT] = _on_grid(weights, np.floor)
    stats[:, FINE_WEIGHT] = _on_grid(weights - stats[:, WEIGHT], np.ceil)
    stats[:, MOMENT] = _on_grid(weights * y, np.rint)
    return stats


def _on_grid(values: Floats, rounding: np.ufunc) -> Floats:
    step = math.frexp(np.abs(values).sum())[1] - 52
    return np.ldexp(rounding(np.ldexp(values, -step)), step)


@kernel
def leaf_score(count: float, weight: float, fine: float, moment: float, min_rows: int) -> float:
    """(Σwy)²/Σw, or −∞ with too few rows or no weight."""
    total = weight + fine
    return moment * moment / total if (count >= min_rows) & (total > 0) else -np.inf


@kernel
def halves(sums: Floats, slot: int, cut: int) -> tuple[float, float]:
    """A slot's sum over the rows that answer yes and no to a cut, from a cumulated histogram."""
    return sums[cut, slot], sums[-1, slot] - sums[cut, slot]


@kernel
def score_leaves(
    columns: Codes, stats: Floats, offsets: Integers, min_rows: int, sides: Floats
) -> None:
    """Depth 1: fill `sides[:, :, 0]`, the score of each side of each cut as one leaf."""
    for variable in range(len(columns)):
        n_cuts = offsets[variable + 1] - offsets[variable]
        sums = np.zeros((n_cuts + 1, SLOTS))
        for row in range(len(stats)):
            for slot in range(SLOTS):
                sums[columns[variable, row], slot] += stats[row, slot]
        for cut in range(n_cuts):
            for slot in range(SLOTS):
                sums[cut + 1, slot] += sums[cut, slot]
        for cut in range(n_cuts):
            n, m = halves(sums, COUNT, cut), halves(sums, MOMENT, cut)
            w, f = halves(sums, WEIGHT, cut), halves(sums, FINE_WEIGHT, cut)
            for side in range(2):
                score = leaf_score(n[side], w[side], f[side], m[side], min_rows)
                sides[offsets[variable] + cut, side, 0] = score


@kernel
def add_rows(a: Codes, b: Codes, stats: Floats, start: int, stop: int, histogram: Floats) -> None:
    """Add rows `start` to `stop` to the pair histogram (bins of a, bins of b, SLOTS)."""
    for row in range(start, stop):
        i, j = a[row], b[row]
        for slot in range(SLOTS):
            histogram[i, j, slot] += stats[row, slot]


@kernel
def cumulate(histogram: Floats, sums: Floats) -> None:
    """sums[slot, i, j] = Σ histogram[≤ i, ≤ j, slot]. Slots come first, for the scoring loop."""
    for slot in range(SLOTS):
        for i in range(histogram.shape[0]):
            running = 0.0
            for j in range(histogram.shape[1]):
                running += histogram[i, j, slot]
                sums[slot, i, j] = running + (sums[slot, i - 1, j] if i else 0.0)


@kernel
def quadrants(sums: Floats, slot: int, i: int, j: int) -> tuple[float, float, float, float]:
    """A slot's sum over the rows that answer yes-yes, yes-no, no-yes and no-no to cuts i and j."""
    both, first, second = sums[slot, i, j], sums[slot, i, -1], sums[slot, -1, j]
    return both, first - both, second - both, (sums[slot, -1, -1] - first) - (second - both)


@kernel
def score_pair(sums: Floats, start_a: int, start_b: int, min_rows: int, sides: Floats) -> None:
    """Raise `sides` with every way to split on one variable of a pair and then on the other.

    The cuts of the two variables are numbered from `start_a` and `start_b`. Both orders of
    splitting end in the same four leaves, so each leaf is scored once.
    """
    for i in range(sums.shape[1] - 1):
        best_yes, best_no = sides[start_a + i, YES, 1], sides[start_a + i, NO, 1]
        for j in range(sums.shape[2] - 1):
            n, m = quadrants(sums, COUNT, i, j), quadrants(sums, MOMENT, i, j)
            w, f = quadrants(sums, WEIGHT, i, j), quadrants(sums, FINE_WEIGHT, i, j)
            yes_yes = leaf_score(n[0], w[0], f[0], m[0], min_rows)
            yes_no = leaf_score(n[1], w[1], f[1], m[1], min_rows)
            no_yes = leaf_score(n[2], w[2], f[2], m[2], min_rows)
            no_no = leaf_score(n[3], w[3], f[3], m[3], min_rows)
            best_yes, best_no = max(best_yes, yes_yes + yes_no), max(best_no, no_yes + no_no)
            sides[start_b + j, YES, 1] = max(sides[start_b + j, YES, 1], yes_yes + no_yes)
            sides[start_b + j, NO, 1] = max(sides[start_b + j, NO, 1], yes_no + no_no)
        sides[start_a + i, YES, 1] = max(sides[start_a + i, YES, 1], best_yes)
        sides[start_a + i, NO, 1] = max(sides[start_a + i, NO, 1], best_no)


@kernel
def score_margin(sums: Floats, start: int, min_rows: int, sides: Floats) -> None:
    """Fill `sides[:, :, 0]` for a variable from its pair with itself, whose rows are diagonal."""
    for i in range(sums.shape[1] - 1):
        n, m = quadrants(sums, COUNT, i, i), quadrants(sums, MOMENT, i, i)
        w, f = quadrants(sums, WEIGHT, i, i), quadrants(sums, FINE_WEIGHT, i, i)
        sides[start + i, YES, 0] = leaf_score(n[0], w[0], f[0], m[0], min_rows)
        sides[start + i, NO, 0] = leaf_score(n[3], w[3], f[3], m[3], min_rows)


@kernel
def subtract(whole: Floats, part: Floats, rest: Floats) -> None:
    """rest = whole − part, for cumulated pair histograms."""
    for slot in range(SLOTS):
        for i in range(whole.shape[1]):
            for j in range(whole.shape[2]):
                rest[slot, i, j] = whole[slot, i, j] - part[slot, i, j]


@kernel
def sweep_pairs(
    columns: Codes,
    stats: Floats,
    offsets: Integers,
    pairs: Integers,
    ends: Integers,
    min_rows: int,
    below: Floats,
) -> None:
    """Score the depth-2 trees on `pairs` of variables, on both sides of each root cut.

    The rows are sorted so that root cut r sends the first `ends[r]` of them to yes, and `ends`
    increases. `below[r, side]` is the `sides` array of the rows on that side. The yes histogram
    grows by one bin's rows at a time; the no histogram is the whole less that.
    """
    for pair in range(len(pairs)):
        a, b = pairs[pair, 0], pairs[pair, 1]
        n_a, n_b = offsets[a + 1] - offsets[a] + 1, offsets[b + 1] - offsets[b] + 1
        sums, histograms = np.zeros((3, SLOTS, n_a, n_b)), np.zeros((2, n_a, n_b, SLOTS))
        whole, start = sums[2], 0
        add_rows(columns[a], columns[b], stats, start, len(stats), histograms[1])
        cumulate(histograms[1], whole)
        for root in range(len(ends)):
            add_rows(columns[a], columns[b], stats, start, ends[root], histograms[0])
            start = ends[root]
            cumulate(histograms[0], sums[YES])
            subtract(whole, sums[YES], sums[NO])
            for side in range(2):
                score_pair(sums[side], offsets[a], offsets[b], min_rows, below[root, side])
                if a == b:
                    score_margin(sums[side], offsets[a], min_rows, below[root, side])


@kernel
def join_sides(sides: Floats, tie: float, scores: Floats, choices: Integers) -> None:
    """The best score with k + 1 leaves, for each k ≥ 1, given the best on each side of each cut.

    `choices[k]` is (cut, leaves on its yes side) for the first tree within `tie` of `scores[k]`.
    """
    width = sides.shape[2]
    for k in range(1, len(scores)):
        low, high, best = max(0, k - width), min(k, width), -np.inf
        for cut in range(len(sides)):
            for yes in range(low, high):
                best = max(best, sides[cut, YES, yes] + sides[cut, NO, k - 1 - yes])
        scores[k] = best
        # Backwards, so that the first of the tied trees is the last to be written.
        for cut in range(len(sides) - 1, -1, -1):
            for yes in range(high - 1, low - 1, -1):
                if sides[cut, YES, yes] + sides[cut, NO, k - 1 - yes] >= best - tie:
                    choices[k, 0], choices[k, 1] = cut, yes + 1
