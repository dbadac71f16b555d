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
from treesurr.search.kernels import FINE_WEIGHT, MOMENT, WEIGHT, YES
from treesurr.search.sweeps import Crew, Step
from treesurr.search.triples import CELLS_AT_ONCE
from treesurr.search.vectors import LANES, aligned

MOST_UNITS = 2**31 - 1
# A tree's merit is rounded up to seven times in single precision, each by 2⁻²⁴ of itself.
SINGLE_PRECISION = 2.0**-21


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

    def rate(self, sides: Floats, crew: Crew) -> None:
        """Raise `sides` (cuts, 2, 4) with all trees of three levels or, if stopped, with some."""
        n_planes = LANES * (len(sides) // LANES + 1)
        table = aligned((2, len(sides), 2, 2, n_planes), np.float32, -np.inf)

        def new_step() -> Step:
            # With an odd number of cache lines each, the planes do not compete for places there.
            n_cells = CELLS_AT_ONCE * (-(-kernels.most_cells(self.offsets) // CELLS_AT_ONCE) | 1)
            planes = aligned((n_planes, n_cells, 4), np.int32)
            sums = aligned((2, n_cells, 3 * LANES), np.int32)
            room = np.empty(len(self.stats), np.uint16), planes, sums[0], sums[1]
            rows = self.columns, self.offsets, self.stats
            return partial(triples.rate_triples, *rows, self.min_rows, *room)

        try:
            crew.sweep(new_step, len(self.columns), table)
        finally:
            found = np.full(sides.shape, -np.inf, dtype=np.float32)
            triples.join_quadrants(table, found)
            np.maximum(sides, found.astype(np.float64) * self.unit, out=sides)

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
    weights, moments = stats[:, WEIGHT] + stats[:, FINE_WEIGHT], stats[:, MOMENT]
    reach, perfect, size = _extent(weights, moments)
    heaviest = float(weights.max())
    weights /= heaviest
    weights *= (per_heaviest := float((MOST_UNITS - len(stats) - 1) // weights.sum()))
    weight_unit, moment_unit = heaviest / per_heaviest, size / MOST_UNITS or 1.0
    rounded = np.zeros((len(stats), 4), dtype=np.int32)
    rounded[:, 0], rounded[:, 1], rounded[:, 2] = 1, np.ceil(weights), moments / moment_unit
    # The proof holds for any share. This one outweighs the rounding of all but the light rows.
    share = (len(stats) / 2 + 4 * float(rounded[:, 1].sum() - weights.sum())) / MOST_UNITS
    weights *= 1 + share
    weights -= rounded[:, 1]
    weights *= weight_unit
    error = (share + SINGLE_PRECISION) * perfect + _excess(weights, moment_unit, reach)
    return rounded, moment_unit**2 / weight_unit, min(error, 2 * perfect)


def _extent(weights: Floats, moments: Floats) -> tuple[float, float, float]:
    """The largest |y|, Σw·y² and the most that Σw·y can be in size over any of the rows."""
    sizes = np.abs(moments)
    means = np.divide(sizes, weights, out=np.zeros(len(sizes)), where=weights > 0)
    size = (sizes.sum() + abs(moments.sum())) / 2
    return float(means.max()), float(np.einsum("i,i", means, sizes)), float(size)


def _excess(curvatures: Floats, slope: float, reach: float) -> float:
    """Σ of the largest 2 · slope · v − curvature · v², for v from 0 to `reach`."""
    best = reach * slope / np.maximum(curvatures * reach, slope)
    with np.errstate(over="ignore"):  # an infinite error only means that nothing is ruled out
        return float(((2 * slope - curvatures * best) * best).sum())
