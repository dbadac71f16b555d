"""A quick, rough merit for the best tree of three levels under each cut.

The rows' weights and moments are rounded to 32-bit integers, and every tree is rated on those in
single precision. Rounding changes neither a count nor whether a weight is zero, so the same trees
are allowed. It moves no tree's merit by more than `error`; the manual has the proof.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from treesurr.arrays import Codes, Floats, Integers
from treesurr.search import kernels, triples
from treesurr.search.branches import Frontier
from treesurr.search.compiled import kernel
from treesurr.search.kernels import CODES, FINE_WEIGHT, MOMENT, WEIGHT, YES
from treesurr.search.sweeps import Crew, Step
from treesurr.search.triples import CELLS_AT_ONCE, TWO_LEAVES
from treesurr.search.vectors import LANES, aligned, larger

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
            return partial(triples.rate_triples, *rows, self.min_rows, *room)

        try:
            crew.sweep(new_step, len(self.columns), table)
        finally:
            found = np.full(sides.shape, -np.inf, dtype=np.float32)
            triples.join_quadrants(table, found)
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
