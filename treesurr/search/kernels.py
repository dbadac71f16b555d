"""The inner loops of the exact search, for one and two levels. `triples` has the third.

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
from treesurr.search.compiled import inlined, kernel
from treesurr.search.vectors import Vector, lane, load_four, store

COUNT, WEIGHT, FINE_WEIGHT, MOMENT = range(4)
SLOTS = 4
YES, NO = range(2)
# A variable with more cuts is divided into several, so that a histogram of three stays small.
MOST_CUTS = 32


def row_statistics(y: Floats, weights: Floats) -> Floats:
    """Each row's (1, w, remainder of w, w·y), rounded so that every sum over rows is exact.

    Each slot holds multiples of a power of two, and fewer than 2⁵³ of them in all. Adding and
    subtracting then never rounds: a histogram got by subtraction suffers no cancellation, and
    equal sets of rows get equal scores. The weight takes two slots so that light rows keep their
    digits beside heavy ones; its remainder is rounded up so that a positive weight stays positive.
    """
    stats = np.empty((len(y), SLOTS))
    stats[:, COUNT] = 1
    stats[:, WEIGHT] = coarse = _on_grid(weights, np.floor)
    stats[:, FINE_WEIGHT] = _on_grid(weights - coarse, np.ceil)
    stats[:, MOMENT] = _on_grid(weights * y, np.rint)
    return stats


def _on_grid(values: Floats, rounding: np.ufunc) -> Floats:
    step = math.frexp(np.abs(values).sum())[1] - 52
    scaled = np.ldexp(values, -step)
    return np.ldexp(rounding(scaled, out=scaled), step, out=scaled)


@inlined
def leaf_score(sums: Vector, min_rows: int) -> float:
    """(Σwy)²/Σw, or −∞ with too few rows or no weight."""
    weight, moment = lane(sums, WEIGHT) + lane(sums, FINE_WEIGHT), lane(sums, MOMENT)
    return moment * moment / weight if (lane(sums, COUNT) >= min_rows) & (weight > 0) else -np.inf


@inlined
def add_to(histogram: Floats, cell: int, sums: Vector) -> None:
    store(histogram, (cell, 0), load_four(histogram, (cell, 0)) + sums)


@kernel
def useful_cuts(
    columns: Codes, stats: Floats, min_rows: int, cuts: Integers, leaves: Floats
) -> tuple[int, float]:
    """Depth 1: list (variable, cut) in `cuts`, and the scores of its two sides in `leaves`.

    Returns how many cuts there are, and the score of all rows as one leaf. Two kinds are left
    out, since no tree on these rows uses them at any level. A side that is not allowed as a leaf
    has no part that is. A cut above an empty bin repeats the one below it, which wins the tie.
    """
    sums, n_cuts, as_one = np.zeros((256, SLOTS)), 0, -np.inf
    nothing = load_four(sums, (0, 0))
    for variable in range(len(columns)):
        top = 0
        for row in range(len(stats)):
            add_to(sums, columns[variable, row], load_four(stats, (row, 0)))
            top = max(top, columns[variable, row])
        yes = whole = nothing
        for code in range(top + 1):
            whole = whole + load_four(sums, (code, 0))
        as_one = leaf_score(whole, min_rows)
        for code in range(top + 1):
            yes = yes + load_four(sums, (code, 0))
            on_yes, on_no = leaf_score(yes, min_rows), leaf_score(whole - yes, min_rows)
            if sums[code, COUNT] > 0 and on_yes + on_no > -np.inf:
                cuts[n_cuts, 0], cuts[n_cuts, 1] = variable, code
                leaves[n_cuts, YES], leaves[n_cuts, NO] = on_yes, on_no
                n_cuts += 1
            store(sums, (code, 0), nothing)
    return n_cuts, as_one


@kernel
def recode(columns: Codes, cuts: Integers) -> tuple[Codes, Integers]:
    """New columns and offsets whose cuts are just `cuts`, in order, at most MOST_CUTS a column."""
    offsets, n_new = np.empty(len(cuts) + 1, np.int64), 0
    for k in range(len(cuts)):
        if k == 0 or cuts[k, 0] != cuts[k - 1, 0] or k - offsets[n_new - 1] == MOST_CUTS:
            offsets[n_new] = k
            n_new += 1
    offsets[n_new] = len(cuts)
    recoded, new_code = np.empty((n_new, columns.shape[1]), np.uint8), np.empty(256, np.uint8)
    for new in range(n_new):
        first, passed = offsets[new], 0
        for code in range(256):
            new_code[code] = passed
            if first + passed < offsets[new + 1] and cuts[first + passed, 1] == code:
                passed += 1
        source, target = columns[cuts[first, 0]], recoded[new]
        for row in range(len(source)):
            target[row] = new_code[source[row]]
    return recoded, offsets[: n_new + 1]


@inlined
def advance(pair: Integers, steps: int, n_variables: int) -> None:
    """Move on through the pairs a ≤ b in dictionary order. At the end, a is `n_variables`."""
    pair[1] += steps
    while pair[1] >= n_variables and pair[0] < n_variables:
        pair[0] += 1
        pair[1] += pair[0] - n_variables


@inlined
def sum_pair(a: Codes, b: Codes, stats: Floats, n_a: int, n_b: int, sums: Floats) -> None:
    """sums[i · n_b + j] = Σ stats over the rows with a ≤ i and b ≤ j, given `sums` of zero."""
    for row in range(len(stats)):
        add_to(sums, a[row] * n_b + b[row], load_four(stats, (row, 0)))
    for i in range(n_a):
        for cell in range(i * n_b + 1, (i + 1) * n_b):
            add_to(sums, cell, load_four(sums, (cell - 1, 0)))
    for cell in range(n_b, n_a * n_b):
        add_to(sums, cell, load_four(sums, (cell - n_b, 0)))


@inlined
def raise_side(
    sides: Floats, cut: int, side: int, yes: tuple[float, float], no: tuple[float, float]
) -> None:
    """Try one split of a side, given the best score of each half with one leaf and with two."""
    sides[cut, side, 1] = max(sides[cut, side, 1], yes[0] + no[0])
    sides[cut, side, 2] = max(sides[cut, side, 2], max(yes[0] + no[1], yes[1] + no[0]))
    sides[cut, side, 3] = max(sides[cut, side, 3], yes[1] + no[1])


@inlined
def two_leaves(splits: Floats, p: int, side_p: int, side_q: int, q: int) -> float:
    return splits[p, side_p, side_q, q] if len(splits) else -np.inf


@kernel
def score_pairs(
    columns: Codes,
    stats: Floats,
    offsets: Integers,
    min_rows: int,
    pair: Integers,
    stride: int,
    work: int,
    splits: Floats,
    sides: Floats,
) -> None:
    """Raise `sides` with every way to cut on one variable of a pair and then on the other.

    Both orders end in the same four quadrants, so each is scored once. `splits` is the table of
    `triples` at depth 3, and empty at depth 2. Takes every `stride`-th pair from `pair` on, until
    `work` rows and cells have been visited, and leaves `pair` at the next one to do.
    """
    while pair[0] < len(columns) and work > 0:
        a, b = pair[0], pair[1]
        n_a, n_b = offsets[a + 1] - offsets[a] + 1, offsets[b + 1] - offsets[b] + 1
        sums = np.zeros((n_a * n_b, SLOTS))
        sum_pair(columns[a], columns[b], stats, n_a, n_b, sums)
        whole = load_four(sums, (n_a * n_b - 1, 0))
        for i in range(n_a - 1):
            first = load_four(sums, (i * n_b + n_b - 1, 0))
            for j in range(i + 1 if a == b else 0, n_b - 1):
                both = load_four(sums, (i * n_b + j, 0))
                no_yes = load_four(sums, ((n_a - 1) * n_b + j, 0)) - both
                no_no = (whole - first) - no_yes
                p, q = offsets[a] + i, offsets[b] + j
                yy = leaf_score(both, min_rows), two_leaves(splits, p, YES, YES, q)
                yn = leaf_score(first - both, min_rows), two_leaves(splits, p, YES, NO, q)
                ny = leaf_score(no_yes, min_rows), two_leaves(splits, p, NO, YES, q)
                nn = leaf_score(no_no, min_rows), two_leaves(splits, p, NO, NO, q)
                raise_side(sides, p, YES, yy, yn)
                raise_side(sides, p, NO, ny, nn)
                raise_side(sides, q, YES, yy, ny)
                raise_side(sides, q, NO, yn, nn)
        work -= len(stats) + 10 * n_a * n_b
        advance(pair, stride, len(columns))


@kernel
def join_sides(
    sides: Floats, cuts: Integers, tie: float, scores: Floats, choices: Integers
) -> None:
    """The best score with k + 1 leaves, for each k ≥ 1, given the best on each side of each cut.

    `choices[k]` is (variable, cut, leaves on the yes side) of the first tree within `tie` of it.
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
                    choices[k, 0], choices[k, 1], choices[k, 2] = (
                        cuts[cut, 0],
                        cuts[cut, 1],
                        yes + 1,
                    )
