"""A quick, rough merit for the best tree of three levels under each cut.

The rows' weights and moments are rounded to 32-bit integers, and every tree is rated on those in
single precision. Rounding changes neither a count nor whether a weight is zero, so the same trees
are allowed. It moves no tree's merit by more than `error`; the manual has the proof.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np

from treesurr.arrays import Codes, Floats, Integers
from treesurr.search import kernels
from treesurr.search.branches import Crew, Frontier, Step
from treesurr.search.compiled import inlined, kernel
from treesurr.search.kernels import CODES, FINE_WEIGHT, MOMENT, NO, WEIGHT, YES, advance
from treesurr.search.simd import (
    LANES,
    Vector,
    aligned,
    as_singles,
    from_lane,
    if_above,
    lane,
    larger,
    largest,
    last_lanes,
    load_across,
    load_four,
    load_lanes,
    load_thrice,
    store,
    thirds,
    zeros_like,
)

# --------------------------------------------------------------------------------------------------
# The inner loops of the `screen`: rough merits for every quadrant that two cuts make.
#
# Three cuts make eight octants, and these are the same leaves in whichever order a tree asks the
# three questions. So each pair of variables a < b meets only the third cuts from b's on, a *block*
# of LANES cuts at a time. Sums are of 32-bit integers, and exact; merits are in single precision.
#
# - `stats[row]` is a row's rounded (1, weight, moment, 0). - `planes[r, i · n_b + j]` sums the rows
# with a = i and b = j that answer yes to the third cut r. Every row answers yes to the spare cuts
# that fill the last block, of which there is at least one. - `sums[i · n_b + j, side]` holds LANES
# counts, LANES weights and LANES moments: of the rows with a ≤ i and b ≤ j on that side of each cut
# of a block. - `table[k, p, side of p, side of q, q]`, for cuts p ≤ q, is that quadrant's best
# merit with k + 1 leaves.
#
# Other names are as in `kernels`.
# --------------------------------------------------------------------------------------------------

ONE_LEAF, TWO_LEAVES = range(2)
CELLS_AT_ONCE = LANES // 4

Octants: TypeAlias = tuple[Vector, Vector, Vector, Vector]  # yes-yes, yes-no, no-yes and no-no


@kernel
def rate_triples(
    columns: Codes,
    offsets: Integers,
    stats: Integers,
    min_rows: int,
    places: Integers,
    planes: Integers,
    last_sums: Integers,
    other_sums: Integers,
    pair: Integers,
    stride: int,
    work: int,
    table: Floats,
) -> None:
    """Raise `table` with the triples that begin with each pair, taken as in `rate_pairs`.

    The last block goes first, since its last lane has the totals that every block needs. Two cuts
    of one variable need no pass over the rows of their own: they go with it and the next variable.
    """
    while pair[0] < len(columns) and work > 0:
        a, b = pair[0], pair[1]
        advance(pair, stride, len(columns))
        if a == b and a + 1 < len(columns):
            continue
        n_a, n_b = offsets[a + 1] - offsets[a] + 1, offsets[b + 1] - offsets[b] + 1
        lowest = a if b == a + 1 else b
        fill_planes(columns, offsets, stats, a, b, lowest, n_a, n_b, places, planes)
        sums, third = last_sums, len(planes) - LANES
        while third + LANES > offsets[lowest]:
            cumulate(planes, third, n_a, n_b, sums, last_sums)
            cuts = offsets[a], offsets[b], offsets[lowest], third
            rate_octants(sums, cuts, n_a, n_b, min_rows, table)
            work -= 2 * len(stats) + 50 * n_a * n_b
            sums, third = other_sums, third - LANES


@inlined
def fill_planes(
    columns: Codes,
    offsets: Integers,
    stats: Integers,
    a: int,
    b: int,
    lowest: int,
    n_a: int,
    n_b: int,
    places: Integers,
    planes: Integers,
) -> None:
    """Fill the planes of each variable from `lowest` on.

    A variable's top bin borrows the next plane, which the next variable then empties. `places` is
    room for where each row's cell begins in a plane: indices of one term make the faster loop.
    The planes of a and b themselves follow from the last, without a pass over the rows.
    """
    nothing = zeros_like(load_lanes(planes, (0, 0, 0)))
    plane_size = 4 * planes.shape[1]
    for row in range(len(stats)):
        places[row] = 4 * (columns[a, row] * n_b + columns[b, row])
    counted = b + 1 if b + 1 < len(columns) else b
    for c in range(counted, len(columns)):
        first, stop = offsets[c], offsets[c + 1] + 1 if c + 1 < len(columns) else len(planes)
        for plane in range(first, stop):
            for cell in range(0, n_a * n_b, CELLS_AT_ONCE):
                store(planes, (plane, cell, 0), nothing)
        for row in range(len(stats)):
            at = first, 0, columns[c, row] * plane_size + places[row]
            store(planes, at, load_four(planes, at) + load_four(stats, (0, 4 * row)))
        for cell in range(0, n_a * n_b, CELLS_AT_ONCE):
            running = nothing
            for plane in range(first, stop):
                running = running + load_lanes(planes, (plane, cell, 0))
                store(planes, (plane, cell, 0), running)
    for plane in range(offsets[lowest], offsets[counted]):
        last_i = plane - offsets[a] if plane < offsets[b] else n_a
        last_j = n_b if plane < offsets[b] else plane - offsets[b]
        for i in range(n_a):
            for j in range(n_b):
                total = load_four(planes, (len(planes) - 1, i * n_b + j, 0))
                is_yes = (i <= last_i) & (j <= last_j)
                store(planes, (plane, i * n_b + j, 0), total if is_yes else zeros_like(total))


@inlined
def cumulate(
    planes: Integers, third: int, n_a: int, n_b: int, sums: Integers, last_sums: Integers
) -> None:
    """Fill `sums` from the block of planes that begins at `third`."""
    for i in range(n_a):
        running = zeros_like(load_thrice(sums, (0, YES, 0)))
        for cell in range(i * n_b, (i + 1) * n_b):
            running = running + load_across(planes, (third, cell, 0))
            yes = running + load_thrice(sums, (cell - n_b, YES, 0)) if i else running
            store(sums, (cell, YES, 0), yes)
            store(sums, (cell, NO, 0), last_lanes(load_thrice(last_sums, (cell, YES, 0))) - yes)


@inlined
def rate_octants(
    sums: Integers,
    cuts: tuple[int, int, int, int],
    n_a: int,
    n_b: int,
    min_rows: int,
    table: Floats,
) -> None:
    """Raise `table` from `sums`. `cuts` has where those of a and b, second and third begin."""
    first_a, first_b, second, third = cuts
    # The planes before `second` are not filled, so no leaf of theirs may be large enough.
    too_few, whole = from_lane(second - third, min_rows - 1), n_a * n_b - 1
    for p in range(first_a, first_a + n_a - 1):
        just_p = (p - first_a + 1) * n_b - 1
        for q in range(p if p > second else second, first_b + n_b - 1):
            if q < first_b:  # a cut of a, so yes to p is yes to q
                corners = just_p, just_p, just_p + (q - p) * n_b, whole
            else:
                back = first_b + n_b - 1 - q
                corners = just_p - back, just_p, whole - back, whole
            yes = octant_merits(sums, corners, YES, too_few)
            raise_sides(table, p, q, YES, third, yes)
            no = octant_merits(sums, corners, NO, too_few)
            raise_sides(table, p, q, NO, third, no)
            raise_quadrant(table, p, YES, YES, q, third, yes[0], no[0])
            raise_quadrant(table, p, YES, NO, q, third, yes[1], no[1])
            raise_quadrant(table, p, NO, YES, q, third, yes[2], no[2])
            raise_quadrant(table, p, NO, NO, q, third, yes[3], no[3])


@inlined
def octant_merits(sums: Integers, corners: tuple[int, ...], side: int, too_few: Vector) -> Octants:
    """The merits of the four quadrants that cuts of a and b make on one side of the third cuts."""
    both, first = load_thrice(sums, (corners[0], side, 0)), load_thrice(sums, (corners[1], side, 0))
    yy, yn = leaf_merits(both, too_few), leaf_merits(first - both, too_few)
    no_yes = load_thrice(sums, (corners[2], side, 0)) - both
    no_no = load_thrice(sums, (corners[3], side, 0)) - first - no_yes
    return yy, yn, leaf_merits(no_yes, too_few), leaf_merits(no_no, too_few)


@inlined
def leaf_merits(sums: Vector, too_few: Vector) -> Vector:
    """As `leaf_merit`, but a leaf without weight gives 0/0, a NaN that `larger` passes over."""
    counts, weights, moments = thirds(sums)
    moment = as_singles(moments)
    return if_above(counts, too_few, moment * moment / as_singles(weights))


@inlined
def raise_sides(table: Floats, p: int, q: int, side: int, third: int, merits: Octants) -> None:
    """Try q on each quadrant that p makes with this side of the third cuts, and p on those of q."""
    yy, yn, ny, nn = merits
    raise_lanes(table, (TWO_LEAVES, p, YES, side, third), yy + yn)
    raise_lanes(table, (TWO_LEAVES, p, NO, side, third), ny + nn)
    raise_lanes(table, (TWO_LEAVES, q, YES, side, third), yy + ny)
    raise_lanes(table, (TWO_LEAVES, q, NO, side, third), yn + nn)


@inlined
def raise_lanes(table: Floats, at: tuple[int, ...], merits: Vector) -> None:
    store(table, at, larger(load_lanes(table, at), merits))


@inlined
def raise_quadrant(
    table: Floats, p: int, side_p: int, side_q: int, q: int, third: int, yes: Vector, no: Vector
) -> None:
    """Try each third cut on a quadrant. In the last block, the last lane leaves it whole."""
    at = TWO_LEAVES, np.uint64(p), side_p, side_q, np.uint64(q)
    table[at] = larger(table[at], largest(yes + no))
    if third + LANES == table.shape[4]:
        at = ONE_LEAF, np.uint64(p), side_p, side_q, np.uint64(q)
        table[at] = larger(table[at], lane(yes, LANES - 1))


@kernel
def join_quadrants(table: Floats, sides: Floats) -> None:
    """Raise `sides` with each as a leaf, and with each second cut and then a third or none."""
    for p in range(len(sides)):
        sides[p, YES, 0] = table[ONE_LEAF, p, YES, YES, p]
        sides[p, NO, 0] = table[ONE_LEAF, p, NO, NO, p]
        for q in range(p + 1, len(sides)):
            yy, yn = frontier(table, p, YES, YES, q), frontier(table, p, YES, NO, q)
            ny, nn = frontier(table, p, NO, YES, q), frontier(table, p, NO, NO, q)
            raise_side(sides, p, YES, yy, yn)
            raise_side(sides, p, NO, ny, nn)
            raise_side(sides, q, YES, yy, ny)
            raise_side(sides, q, NO, yn, nn)


@inlined
def frontier(table: Floats, p: int, side_p: int, side_q: int, q: int) -> tuple[float, float]:
    return table[ONE_LEAF, p, side_p, side_q, q], table[TWO_LEAVES, p, side_p, side_q, q]


@inlined
def raise_side(
    sides: Floats, cut: int, side: int, yes: tuple[float, float], no: tuple[float, float]
) -> None:
    """Try one split of a side, given the best merit of each half with one leaf and with two."""
    sides[cut, side, 1] = larger(sides[cut, side, 1], yes[0] + no[0])
    sides[cut, side, 2] = larger(sides[cut, side, 2], larger(yes[0] + no[1], yes[1] + no[0]))
    sides[cut, side, 3] = larger(sides[cut, side, 3], yes[1] + no[1])


# --------------------------------------------------------------------------------------------------
# A quick, rough merit for the best tree of three levels under each cut.
# --------------------------------------------------------------------------------------------------

MOST_UNITS = 2**31 - 1
# A tree's merit is rounded up to seven times in single precision, each by 2⁻²⁴ of itself.
SINGLE_PRECISION = 2.0**-21


@dataclass(frozen=True)
class Preview:
    """For a branch with two levels to go: the rough merit of two leaves on each side of `cuts`."""

    cuts: Integers
    merits: Floats
    error: float

    def at(self, cuts: Integers) -> Floats:
        """The merits of the branch's own useful cuts, which are among its parent's."""
        return self.merits[(self.cuts @ (CODES, 1)).searchsorted(cuts @ (CODES, 1))]


@dataclass(frozen=True)
class Screen:
    """Some rows as `triples` takes them. One of its merits, times `unit`, is one of the search."""

    cuts: Integers
    columns: Codes
    offsets: Integers
    stats: Integers
    min_rows: int
    unit: float
    error: float

    @staticmethod
    def of(columns: Codes, stats: Floats, cuts: Integers, min_rows: int) -> "Screen":
        """The screen of these rows and their useful cuts, which are as in `kernels`."""
        rounded, unit, error = _rounded(stats)
        return Screen(cuts, *kernels.recode(columns, cuts), rounded, min_rows, unit, error)

    def rate(self, sides: Floats, crew: Crew) -> Floats:
        """Raise `sides` (cuts, 2, 4) with all trees of three levels or, if stopped, with some.

        Returns the `table` of `triples`.
        """
        n_planes = LANES * (len(sides) // LANES + 1)
        table = aligned((2, len(sides), 2, 2, n_planes), np.float32, -np.inf)

        def new_step() -> Step:
            # With an odd number of cache lines each, the planes do not compete for places there.
            n_cells = CELLS_AT_ONCE * (-(-kernels.most_cells(self.offsets) // CELLS_AT_ONCE) | 1)
            planes = aligned((n_planes, n_cells, 4), np.int32)
            sums = aligned((2, n_cells, 2, 3 * LANES), np.int32)
            room = np.empty(len(self.stats), np.uint16), planes, sums[0], sums[1]
            rows = self.columns, self.offsets, self.stats
            return partial(rate_triples, *rows, self.min_rows, *room)

        try:
            crew.sweep(new_step, len(self.columns), table)
        finally:
            found = np.full(sides.shape, -np.inf, dtype=np.float32)
            join_quadrants(table, found)
            np.maximum(sides, found.astype(np.float64) * self.unit, out=sides)
        return table

    def preview(self, table: Floats, cut: int, side: int) -> "Preview":
        """What the `table` of `rate` says of the rows on one side of a cut."""
        earlier = table[TWO_LEAVES, :cut, :, side, cut]
        later = table[TWO_LEAVES, cut, side, :, cut : len(self.cuts)].T
        merits = np.concatenate((earlier, later), dtype=np.float64) * self.unit
        return Preview(self.cuts, merits, self.error)

    def frontier_below(self, cut: int, side: int, crew: Crew) -> Frontier:
        """The rough frontier, for three levels, of the rows on one side of a cut."""
        column = self.offsets.searchsorted(cut, side="right") - 1
        says_yes = self.columns[column] <= int(cut - self.offsets[column])
        rows = (says_yes if side == YES else ~says_yes).nonzero()[0]
        columns, stats = kernels.gathered(self.columns, rows), self.stats.take(rows, axis=0)
        part = replace(self, columns=columns, stats=stats)
        part.rate(sides := np.full((len(self.cuts), 2, 4), -np.inf), crew)
        return Frontier.joining(sides, self.cuts, -np.inf, 8, self.error)


def _rounded(stats: Floats) -> tuple[Integers, float, float]:
    """Each row's weight and moment in whole units, the unit of their merits, and the `error`.

    Weights go up and moments toward zero, so no leaf's mean grows beyond the largest of any row.
    The heaviest weight is a whole number of units, so equal weights lose nothing.
    """
    total, heaviest, reach, perfect, size = _extent(stats)
    per_heaviest = (MOST_UNITS - len(stats) - 1) // (total / heaviest)
    weight_unit, moment_unit = heaviest / per_heaviest, size / MOST_UNITS or 1.0
    rounded = np.zeros((len(stats), 4), dtype=np.int32)
    added = _round_to_units(stats, heaviest, per_heaviest, moment_unit, rounded)
    # The proof holds for any share. This one outweighs the rounding of all but the light rows.
    share = (len(stats) / 4 + 4 * added) / MOST_UNITS
    excess = _excess(stats, rounded, share, weight_unit, moment_unit, reach)
    error = (share + SINGLE_PRECISION) * perfect + excess
    return rounded, moment_unit**2 / weight_unit, min(error, 2 * perfect)


@kernel
def _extent(stats: Floats) -> tuple[float, float, float, float, float]:
    """Σw, the largest w, the largest |y|, Σw·y², and the most that |Σw·y| can be over any rows."""
    coarse = fine = heaviest = reach = perfect = sizes = moments = 0.0
    for row in range(len(stats)):
        weight, size = stats[row, WEIGHT] + stats[row, FINE_WEIGHT], abs(stats[row, MOMENT])
        mean = size / weight if weight > 0 else 0.0
        coarse, fine = coarse + stats[row, WEIGHT], fine + stats[row, FINE_WEIGHT]
        heaviest, reach = larger(heaviest, weight), larger(reach, mean)
        perfect, sizes, moments = perfect + mean * size, sizes + size, moments + stats[row, MOMENT]
    return coarse + fine, heaviest, reach, perfect, (sizes + abs(moments)) / 2


@kernel
def _round_to_units(
    stats: Floats, heaviest: float, per_heaviest: float, moment_unit: float, rounded: Integers
) -> float:
    """Fill `rounded`, and say how many units that adds to the weights."""
    added = 0.0
    for row in range(len(stats)):
        units = (stats[row, WEIGHT] + stats[row, FINE_WEIGHT]) / heaviest * per_heaviest
        rounded[row, 0], rounded[row, 1] = 1, np.int32(np.ceil(units))
        rounded[row, 2] = np.int32(stats[row, MOMENT] / moment_unit)
        added += np.ceil(units) - units
    return added


@kernel
def _excess(
    stats: Floats,
    rounded: Integers,
    share: float,
    weight_unit: float,
    moment_unit: float,
    reach: float,
) -> float:
    """Σ over the rows of the largest 2 · slope · v − curvature · v², for v from 0 to `reach`."""
    total = 0.0
    for row in range(len(stats)):
        weight = stats[row, WEIGHT] + stats[row, FINE_WEIGHT]
        slope = abs(stats[row, MOMENT] - rounded[row, 2] * moment_unit)
        curvature = weight * (1 + share) - rounded[row, 1] * weight_unit
        best = slope / curvature if curvature * reach > slope else reach
        total += (2 * slope - curvature * best) * best
    return total
