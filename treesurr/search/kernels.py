"""The inner loops of the exact search, for one and two levels. `screen` looks deeper.

A leaf's squared error is Σwy² − (Σwy)²/Σw. The first term sums to the same number in every tree,
so the search maximizes the sum over leaves of the *merit* (Σwy)²/Σw. A leaf that is not allowed
has the merit −∞.

Shapes: `columns` is (variables, rows) of bin codes and `stats` is (rows, SLOTS). The cuts of all
variables are numbered in one sequence, those of variable j from `offsets[j]` up to
`offsets[j + 1]`. `sides[cut, side, k]` is the best merit of a subtree with k + 1 leaves on that
side of the cut.
"""

import math

import numpy as np

from treesurr.arrays import Codes, Floats, Integers
from treesurr.search.compiled import inlined, kernel
from treesurr.search.simd import (
    Vector,
    aligned,
    lane,
    larger,
    load_four,
    store,
    vector_of,
    zeros_like,
)

COUNT, WEIGHT, FINE_WEIGHT, MOMENT = range(4)
SLOTS = 4
CODES = 256
YES, NO = range(2)
# A variable with more cuts is divided into several, so that a histogram of two stays small.
MOST_CUTS = 32
VARIABLES_AT_ONCE = 4  # that share one pass over the rows


def row_statistics(y: Floats, weights: Floats) -> Floats:
    """Each row's (1, w, remainder of w, w·y), rounded so that every sum over rows is exact.

    Each slot holds multiples of a power of two, and fewer than 2⁵³ of them in all. Adding and
    subtracting then never rounds: a histogram got by subtraction suffers no cancellation, and
    equal sets of rows get equal merits. The weight takes two slots so that light rows keep their
    digits beside heavy ones; its remainder is rounded up so that a positive weight stays positive.
    """
    stats, coarse = np.empty((len(y), SLOTS)), _grid_step(weights.sum())
    moments = weights * y
    steps = coarse, _grid_step(_remainder(weights, coarse)), _grid_step(np.abs(moments).sum())
    _round_to_grids(weights, moments, steps, stats)
    return stats


def _grid_step(total: float) -> float:
    return 2.0 ** max(math.frexp(total)[1] - 52, -1022)


@kernel
def _remainder(weights: Floats, step: float) -> float:
    total = 0.0
    for row in range(len(weights)):
        total += weights[row] - np.floor(weights[row] * (1 / step)) * step
    return total


@kernel
def _round_to_grids(
    weights: Floats, moments: Floats, steps: tuple[float, float, float], stats: Floats
) -> None:
    for row in range(len(stats)):
        coarse = np.floor(weights[row] * (1 / steps[0])) * steps[0]
        fine = np.ceil((weights[row] - coarse) * (1 / steps[1])) * steps[1]
        moment = np.rint(moments[row] * (1 / steps[2])) * steps[2]
        store(stats, (row, 0), vector_of((1.0, coarse, fine, moment)))


@inlined
def leaf_merit(sums: Vector, min_rows: int) -> float:
    """(Σwy)²/Σw, or −∞ with too few rows or no weight."""
    weight, moment = lane(sums, WEIGHT) + lane(sums, FINE_WEIGHT), lane(sums, MOMENT)
    return moment * moment / weight if (lane(sums, COUNT) >= min_rows) & (weight > 0) else -np.inf


@inlined
def add_to(histogram: Floats, cell: int, sums: Vector) -> None:
    at = 0, SLOTS * cell  # which spares looking up the length of a row
    store(histogram, at, load_four(histogram, at) + sums)


def useful_cuts(
    columns: Codes, stats: Floats, rows: Integers, min_rows: int
) -> tuple[Integers, Floats, float]:
    """Depth 1: each (variable, cut), the merits of its two sides, and the merit of a single leaf.

    Two kinds of cut are left out, since no tree on `rows` uses them at any level. A side that
    is not allowed as a leaf has no part that is. A cut above an empty bin repeats the one below
    it, which wins the tie.
    """
    most = len(columns) * min(len(rows), CODES)
    cuts, leaves = np.empty((most, 2), dtype=np.int64), np.empty((most, 2))
    sums = aligned((CODES * VARIABLES_AT_ONCE, SLOTS), np.float64)
    n_cuts, as_leaf = _list_cuts(columns, stats, rows, min_rows, sums, cuts, leaves)
    return cuts[:n_cuts], leaves[:n_cuts], as_leaf


@kernel
def _list_cuts(
    columns: Codes,
    stats: Floats,
    rows: Integers,
    min_rows: int,
    sums: Floats,
    cuts: Integers,
    leaves: Floats,
) -> tuple[int, float]:
    n_cuts = 0
    whole = nothing = load_four(sums, (0, 0))
    for variable in range(len(columns)):
        place = variable % VARIABLES_AT_ONCE
        if place == 0:
            whole = sum_singly(columns, variable, stats, rows, sums)
        yes, code = nothing, np.int64(0)
        while lane(yes, COUNT) < len(rows):
            in_bin = load_four(sums, (code * VARIABLES_AT_ONCE + place, 0))
            store(sums, (code * VARIABLES_AT_ONCE + place, 0), nothing)
            yes = yes + in_bin
            on_yes, on_no = leaf_merit(yes, min_rows), leaf_merit(whole - yes, min_rows)
            if lane(in_bin, COUNT) > 0 and on_yes + on_no > -np.inf:
                cuts[n_cuts, 0], cuts[n_cuts, 1] = variable, code
                leaves[n_cuts, YES], leaves[n_cuts, NO] = on_yes, on_no
                n_cuts += 1
            code += 1
    return n_cuts, leaf_merit(whole, min_rows)


@inlined
def sum_singly(columns: Codes, first: int, stats: Floats, rows: Integers, sums: Floats) -> Vector:
    """Σ stats over `rows`, and the histograms of the variables from `first` on.

    That of variable first + k is sums[code · VARIABLES_AT_ONCE + k]. The last fills spare places.
    """
    whole, last = zeros_like(load_four(sums, (0, 0))), len(columns) - 1
    for position in range(len(rows)):
        row = np.uint64(rows[position])
        own = load_four(stats, (0, SLOTS * rows[position]))
        whole = whole + own
        for k in range(VARIABLES_AT_ONCE):
            code = columns[np.uint64(first + k if first + k < last else last), row]
            add_to(sums, code * VARIABLES_AT_ONCE + k, own)
    return whole


def gathered(columns: Codes, rows: Integers) -> Codes:
    """`columns[:, rows]`, several times as fast."""
    _gather(columns, rows, part := np.empty((len(columns), len(rows)), dtype=np.uint8))
    return part


@kernel
def _gather(columns: Codes, rows: Integers, part: Codes) -> None:
    for variable in range(len(columns)):
        for k in range(len(rows)):
            part[variable, k] = columns[variable, np.uint64(rows[k])]


def recode(columns: Codes, cuts: Integers) -> tuple[Codes, Integers]:
    """New columns and offsets whose cuts are just `cuts`, in order, at most MOST_CUTS a column."""
    most = len(columns) + len(cuts) // MOST_CUTS
    recoded, offsets = np.zeros((most, columns.shape[1]), np.uint8), np.zeros(most + 1, np.int64)
    n_new = _count_cuts_below(columns, cuts, recoded, offsets)
    return recoded[:n_new], offsets[: n_new + 1]


@kernel
def _count_cuts_below(columns: Codes, cuts: Integers, recoded: Codes, offsets: Integers) -> int:
    new = 0
    for k in range(len(cuts)):
        variable, cut = cuts[k, 0], np.uint8(cuts[k, 1])
        if k and (variable != cuts[k - 1, 0] or k - offsets[new] == MOST_CUTS):
            new += 1
        offsets[new + 1] = k + 1
        for row in range(columns.shape[1]):
            recoded[new, row] += columns[variable, row] > cut
    return new + 1


def most_cells(offsets: Integers) -> int:
    """Room for the histogram of any two variables."""
    return (int((offsets[1:] - offsets[:-1]).max()) + 1) ** 2


@inlined
def advance(pair: Integers, steps: int, n_variables: int) -> None:
    """Move on through the pairs a ≤ b in dictionary order. At the end, a is `n_variables`."""
    pair[1] += steps
    while pair[1] >= n_variables and pair[0] < n_variables:
        pair[0] += 1
        pair[1] += pair[0] - n_variables


@inlined
def sum_pair(a: Codes, b: Codes, stats: Floats, n_a: int, n_b: int, sums: Floats) -> None:
    """sums[i · n_b + j] = Σ stats over the rows with a ≤ i and b ≤ j."""
    nothing = zeros_like(load_four(sums, (0, 0)))
    for cell in range(n_a * n_b):
        store(sums, (cell, 0), nothing)
    for row in range(len(stats)):
        add_to(sums, a[row] * n_b + b[row], load_four(stats, (row, 0)))
    for i in range(n_a):
        running = nothing
        for cell in range(i * n_b, (i + 1) * n_b):
            running = running + load_four(sums, (cell, 0))
            store(sums, (cell, 0), running + load_four(sums, (cell - n_b, 0)) if i else running)


@inlined
def raise_cut(sides: Floats, cut: int, on_yes: float, on_no: float) -> None:
    """Try two leaves on each side of a cut."""
    sides[cut, YES, 1] = larger(sides[cut, YES, 1], on_yes)
    sides[cut, NO, 1] = larger(sides[cut, NO, 1], on_no)


@kernel
def rate_pairs(
    columns: Codes,
    offsets: Integers,
    stats: Floats,
    min_rows: int,
    sums: Floats,
    pair: Integers,
    stride: int,
    work: int,
    sides: Floats,
) -> None:
    """Depth 2: raise `sides` with every way to cut on one variable of a pair, then on the other.

    Both orders end in the same four quadrants, so each is rated once. `sums` is room for
    `most_cells`. Takes every `stride`-th pair from `pair` on, until `work` rows and cells have
    been visited, and leaves `pair` at the next one to do.
    """
    while pair[0] < len(columns) and work > 0:
        a, b = pair[0], pair[1]
        n_a, n_b = offsets[a + 1] - offsets[a] + 1, offsets[b + 1] - offsets[b] + 1
        sum_pair(columns[a], columns[b], stats, n_a, n_b, sums)
        whole = load_four(sums, (n_a * n_b - 1, 0))
        for i in range(n_a - 1):
            first = load_four(sums, (i * n_b + n_b - 1, 0))
            for j in range(i + 1 if a == b else 0, n_b - 1):
                both = load_four(sums, (i * n_b + j, 0))
                no_yes = load_four(sums, ((n_a - 1) * n_b + j, 0)) - both
                yy, yn = leaf_merit(both, min_rows), leaf_merit(first - both, min_rows)
                ny, nn = leaf_merit(no_yes, min_rows), leaf_merit(whole - first - no_yes, min_rows)
                raise_cut(sides, offsets[a] + i, yy + yn, ny + nn)
                raise_cut(sides, offsets[b] + j, yy + ny, yn + nn)
        work -= len(stats) + 10 * n_a * n_b
        advance(pair, stride, len(columns))


@kernel
def join_sides(
    sides: Floats, cuts: Integers, tie: float, merits: Floats, choices: Integers
) -> None:
    """The best merit with k + 1 leaves, for each k ≥ 1, given the best on each side of each cut.

    `choices[k]` is (variable, cut, leaves on the yes side) of the first tree within `tie` of it.
    """
    width = sides.shape[2]
    for k in range(1, len(merits)):
        low, high, best = (k - width, width, -np.inf) if k > width else (0, k, -np.inf)
        for cut in range(len(sides)):
            for yes in range(low, high):
                best = larger(best, sides[cut, YES, yes] + sides[cut, NO, k - 1 - yes])
        merits[k], cut, yes = best, 0, low
        if best > -np.inf:
            while sides[cut, YES, yes] + sides[cut, NO, k - 1 - yes] < best - tie:
                cut, yes = (cut, yes + 1) if yes + 1 < high else (cut + 1, low)
            choices[k, 0], choices[k, 1], choices[k, 2] = cuts[cut, 0], cuts[cut, 1], yes + 1


@kernel
def list_cuts_above(sides: Floats, needed: Floats, found: Integers) -> int:
    """Begin `found` with the cuts that have a tree of k + 1 leaves over `needed[k]`; count them."""
    n_found = 0
    for cut in range(len(sides)):
        is_above = False
        for yes in range(sides.shape[2]):
            for no in range(sides.shape[2]):
                if yes + no + 1 < len(needed):
                    is_above |= sides[cut, YES, yes] + sides[cut, NO, no] > needed[yes + no + 1]
        found[n_found] = cut
        n_found += is_above
    return n_found
