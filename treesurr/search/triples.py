"""The inner loop of depth 3: the best split of each quadrant that two cuts make.

Three cuts make eight octants, and these are the same leaves in whichever order a tree asks the
three questions. So each triple of variables a ≤ b ≤ c is visited once, and each leaf scored once.

`splits[p, side of p, side of q, q]`, for cuts p < q, is the best score of that quadrant as two
leaves. Its last axis has LANES spare places. Other names are as in `kernels`.

For one pair (a, b), `sums[i · n_b + j, slot, k]` sums the rows with a ≤ i and b ≤ j that answer yes
to the k-th cut of a group of third variables. LANES such cuts are scored at a time.
"""

from typing import TypeAlias

import numpy as np

from treesurr.arrays import Codes, Floats, Integers
from treesurr.search.compiled import inlined, kernel
from treesurr.search.kernels import (
    COUNT,
    FINE_WEIGHT,
    MOMENT,
    NO,
    SLOTS,
    WEIGHT,
    YES,
    add_to,
    advance,
)
from treesurr.search.vectors import (
    LANES,
    Vector,
    if_at_least,
    lane,
    larger,
    load_four,
    load_lanes,
    repeated,
    store,
)

GROUP = 72  # the most cuts in a group of third variables: few enough to stay in the cache
BLOCK = 8192  # rows that serve a whole group while they are in the cache
TOTAL = GROUP  # the place in `sums` of all rows, whatever their third variable

Sums: TypeAlias = tuple[Vector, Vector, Vector, Vector]  # a vector for each slot
Halves: TypeAlias = tuple[Vector, Vector]  # the scores on the yes and no sides of the third cuts


@kernel
def score_triples(
    columns: Codes,
    stats: Floats,
    offsets: Integers,
    min_rows: int,
    pair: Integers,
    stride: int,
    work: int,
    splits: Floats,
) -> None:
    """Raise `splits` with the triples that begin with each pair, taken as in `score_pairs`."""
    most_bins = 0
    for variable in range(len(columns)):
        most_bins = max(most_bins, offsets[variable + 1] - offsets[variable] + 1)
    group_bins = min(offsets[-1], GROUP) + min(len(columns), GROUP)
    histogram = np.zeros((most_bins**2 * group_bins, SLOTS))
    sums = np.empty((most_bins**2, SLOTS, GROUP + LANES))
    cells = np.empty(BLOCK, np.uint16)
    while pair[0] < len(columns) and work > 0:
        a, b = pair[0], pair[1]
        n_a, n_b = offsets[a + 1] - offsets[a] + 1, offsets[b + 1] - offsets[b] + 1
        first = stop = b
        while first < len(columns):
            while stop < len(columns) and offsets[stop + 1] - offsets[first] <= GROUP:
                stop += 1
            add_rows(columns, stats, offsets, (a, b, first, stop), cells, histogram)
            for c in range(first, stop):
                n_before, n_c = offsets[c] - offsets[first], offsets[c + 1] - offsets[c] + 1
                part = histogram[(n_before + c - first) * n_a * n_b :]
                move_to_lanes(part, n_a * n_b, n_c, n_before, sums)
            n_cuts = offsets[stop] - offsets[first]
            cumulate(sums, n_a, n_b, n_cuts)
            ranges = (offsets[a], n_a - 1), (offsets[b], n_b - 1), (offsets[first], n_cuts)
            score_octants(sums, ranges, min_rows, splits)
            work -= len(stats) * (stop - first) + 5 * n_a * n_b * n_cuts
            first = stop
        advance(pair, stride, len(columns))


@inlined
def add_rows(
    columns: Codes,
    stats: Floats,
    offsets: Integers,
    variables: tuple[int, int, int, int],
    cells: Integers,
    histogram: Floats,
) -> None:
    """Add each row at (bin of c, bin of a, bin of b), for each c of a group, one after another."""
    a, b, first, stop = variables
    n_b = offsets[b + 1] - offsets[b] + 1
    n_cells = (offsets[a + 1] - offsets[a] + 1) * n_b
    for start in range(0, len(stats), BLOCK):
        block, codes_a, codes_b = (
            stats[start : start + BLOCK],
            columns[a, start:],
            columns[b, start:],
        )
        for row in range(len(block)):
            cells[row] = codes_a[row] * n_b + codes_b[row]
        for c in range(first, stop):
            part = histogram[(offsets[c] - offsets[first] + c - first) * n_cells :]
            codes_c = columns[c, start:]
            for row in range(len(block)):
                add_to(part, codes_c[row] * n_cells + cells[row], load_four(block, (row, 0)))


@inlined
def move_to_lanes(histogram: Floats, n_cells: int, n_c: int, first: int, sums: Floats) -> None:
    """Cumulate over the third variable into `sums`, from lane `first`, and empty the histogram."""
    for cell in range(n_cells):
        running = load_four(histogram, (cell, 0))
        nothing = running - running
        store(histogram, (cell, 0), nothing)
        for k in range(1, n_c):
            for slot in range(SLOTS):
                sums[cell, slot, np.uint64(first + k - 1)] = lane(running, slot)
            running = running + load_four(histogram, (k * n_cells + cell, 0))
            store(histogram, (k * n_cells + cell, 0), nothing)
        for slot in range(SLOTS):
            store(sums, (cell, slot, TOTAL), repeated(lane(running, slot)))


@inlined
def cumulate(sums: Floats, n_a: int, n_b: int, n_cuts: int) -> None:
    """Cumulate over a and b. Spare lanes get NaN, so that neither of their sides is allowed."""
    for cell in range(n_a * n_b):
        for slot in range(SLOTS):
            for k in range(n_cuts, n_cuts + -n_cuts % LANES):
                sums[cell, slot, k] = np.nan
    for block in range(0, n_cuts + LANES, LANES):
        k = block if block < n_cuts else TOTAL
        for slot in range(SLOTS):
            for i in range(n_a):
                running = repeated(0.0)
                for cell in range(i * n_b, (i + 1) * n_b):
                    running = running + load_lanes(sums, (cell, slot, k))
                    above = load_lanes(sums, (cell - n_b, slot, k)) if i else repeated(0.0)
                    store(sums, (cell, slot, k), running + above)


@inlined
def score_octants(
    sums: Floats, ranges: tuple[tuple[int, int], ...], min_rows: int, splits: Floats
) -> None:
    """Raise `splits` from `sums`. `ranges` has (first cut, how many) for a, b and the group."""
    (start_a, cuts_a), (start_b, cuts_b), (start_c, cuts_c) = ranges
    least, n_b = repeated(min_rows), cuts_b + 1
    for i in range(cuts_a):
        for j in range(i + 1 if start_a == start_b else 0, cuts_b):
            p, q = start_a + i, start_b + j
            corners = i * n_b + j, i * n_b + cuts_b, cuts_a * n_b + j, cuts_a * n_b + cuts_b
            totals = quadrants(sums, corners, TOTAL)
            best_yy = best_yn = best_ny = best_nn = repeated(-np.inf)
            for k in range(0, cuts_c, LANES):
                parts = quadrants(sums, corners, k)
                yy, yn = halves(parts[0], totals[0], least), halves(parts[1], totals[1], least)
                ny, nn = halves(parts[2], totals[2], least), halves(parts[3], totals[3], least)
                best_yy, best_yn = larger(best_yy, yy[0] + yy[1]), larger(best_yn, yn[0] + yn[1])
                best_ny, best_nn = larger(best_ny, ny[0] + ny[1]), larger(best_nn, nn[0] + nn[1])
                raise_lanes(splits, p, YES, start_c + k, yy, yn)
                raise_lanes(splits, p, NO, start_c + k, ny, nn)
                raise_lanes(splits, q, YES, start_c + k, yy, ny)
                raise_lanes(splits, q, NO, start_c + k, yn, nn)
            raise_one(splits, (p, YES, YES, q), best_yy)
            raise_one(splits, (p, YES, NO, q), best_yn)
            raise_one(splits, (p, NO, YES, q), best_ny)
            raise_one(splits, (p, NO, NO, q), best_nn)


@inlined
def quadrants(sums: Floats, corners: tuple[int, ...], k: int) -> tuple[Sums, Sums, Sums, Sums]:
    """The sums of the rows that answer yes-yes, yes-no, no-yes and no-no to cuts of a and b."""
    both, first = load_sums(sums, corners[0], k), load_sums(sums, corners[1], k)
    second, whole = load_sums(sums, corners[2], k), load_sums(sums, corners[3], k)
    no_yes = less(second, both)
    return both, less(first, both), no_yes, less(less(whole, first), no_yes)


@inlined
def load_sums(sums: Floats, cell: int, k: int) -> Sums:
    return (
        load_lanes(sums, (cell, COUNT, k)),
        load_lanes(sums, (cell, WEIGHT, k)),
        load_lanes(sums, (cell, FINE_WEIGHT, k)),
        load_lanes(sums, (cell, MOMENT, k)),
    )


@inlined
def less(whole: Sums, part: Sums) -> Sums:
    return whole[0] - part[0], whole[1] - part[1], whole[2] - part[2], whole[3] - part[3]


@inlined
def halves(yes: Sums, whole: Sums, least: Vector) -> Halves:
    return leaf_scores(yes, least), leaf_scores(less(whole, yes), least)


@inlined
def leaf_scores(sums: Sums, least: Vector) -> Vector:
    """As `leaf_score`, but a leaf without weight scores 0/0, a NaN that `larger` passes over."""
    count, weight, fine, moment = sums
    return if_at_least(count, least, moment * moment / (weight + fine))


@inlined
def raise_lanes(
    splits: Floats, cut: int, side: int, third: int, one: Halves, other: Halves
) -> None:
    """Try two leaves for each quadrant that this side of `cut` makes with the third cuts."""
    on_yes, on_no = (cut, side, YES, third), (cut, side, NO, third)
    store(splits, on_yes, larger(load_lanes(splits, on_yes), one[0] + other[0]))
    store(splits, on_no, larger(load_lanes(splits, on_no), one[1] + other[1]))


@inlined
def raise_one(splits: Floats, quadrant: tuple[int, int, int, int], scores: Vector) -> None:
    best = splits[quadrant]
    for position in range(LANES):
        best = max(best, lane(scores, position))
    splits[quadrant] = best
