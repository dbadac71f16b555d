"""How good a tree could be at most, whatever it asks: the k-means bound.

No tree with k leaves has more merit than the best division of its rows into k groups, and the best
groups are intervals of y. To make them quick to find, each row's weight is shared between the two
nearest points of a short grid, in such a way that its mean stays y. That can only add merit; the
manual has the proof. A tree's *value* is its merit less its leaf penalties.
"""

from dataclasses import dataclass, replace

import numpy as np

from treesurr.arrays import Codes, Floats, Integers
from treesurr.search import kernels
from treesurr.search.compiled import inlined, kernel
from treesurr.search.kernels import CODES, FINE_WEIGHT, MOMENT, NO, WEIGHT, YES
from treesurr.search.problem import Problem
from treesurr.search.simd import LANES, aligned, in_lanes, larger, load_lanes, load_two, store

POINTS = 16  # the grid has this many evenly spaced points, and as many quantiles
MOST_COUNTED = 4  # there are bounds for trees of at least 2, 3 and 4 leaves
SURCHARGES = 0.0, 0.001, 0.004, 0.016, 0.064  # on each leaf, as shares of a single leaf's loss


@dataclass(frozen=True)
class KMeansBound:
    """Row i has the weights `shares[i]` at the point `below[i]` of the `grid`, and at the next."""

    columns: Codes
    grid: Floats
    below: Integers
    shares: Floats
    penalty: float

    @staticmethod
    def of(columns: Codes, stats: Floats, penalty: float) -> "KMeansBound":
        """The bound for all rows' `columns` and `stats`, which are as in `kernels`."""
        weights = stats[:, WEIGHT] + stats[:, FINE_WEIGHT]
        y = stats[:, MOMENT] / np.where(weights > 0, weights, 1)
        quantiles = np.sort(y)[np.linspace(0, len(y) - 1, POINTS).astype(np.intp)]
        grid = np.union1d(quantiles, np.linspace(min(y.min(), -1), max(y.max(), 1), POINTS))
        below = grid[1:-1].searchsorted(y)
        low, high = grid.take(below), grid.take(below + 1)
        shares = np.column_stack([high - y, y - low]) * (weights / (high - low))[:, None]
        return KMeansBound(columns, grid, below, shares, penalty)

    def ceilings(self, rows: Integers, cuts: Integers) -> Floats:
        """[cut, side, k]: no tree there with k + 2 leaves or more has a higher value."""
        n_points, n_lanes = len(self.grid), LANES * -(-len(cuts) // LANES)
        masses = np.zeros((2, n_points, n_lanes))
        table = self.columns, self.below, self.shares
        _weigh_sides(*table, rows, cuts, np.empty((CODES, n_points)), masses)
        best = aligned((n_points + 1, MOST_COUNTED + 1, LANES), np.float64)
        values = np.empty((MOST_COUNTED + 1, 2, n_lanes))
        _group(masses, self.grid, self.penalty, best, values)
        return values[2:, :, : len(cuts)].T


def least_objective(problem: Problem) -> float:
    """No tree has a lower objective on this standardized problem.

    The bound knows nothing of `most_leaves`, so it is also taken at higher penalties, and the most
    that a tree could have been overcharged is given back (a Lagrangian relaxation).
    """
    penalty, min_rows = float(problem.limits.leaf_penalty), int(problem.limits.min_samples_leaf)
    least = min(1 + penalty, 2 * penalty)  # a single leaf, or two that fit perfectly
    if problem.loss != "squared":
        return least
    columns = np.require(problem.codes.T, requirements=["C", "W"])
    stats = kernels.row_statistics(problem.y, problem.weights)
    cuts, leaves, as_leaf = kernels.useful_cuts(columns, stats, problem.rows, min_rows)
    bound = KMeansBound.of(columns, stats, penalty)
    for surcharge in SURCHARGES:
        price = penalty + surcharge
        deeper = replace(bound, penalty=price).ceilings(problem.rows, cuts)[:, :, 0]
        best = np.maximum(leaves - price, deeper).sum(axis=1).max(initial=as_leaf - price)
        least = max(least, 1 - float(best) - surcharge * problem.most_leaves)
    return least


@inlined
def _best_value(merits: Floats, penalty: float) -> float:
    best = -np.inf
    for k in range(len(merits)):
        best = larger(best, merits[k] - penalty * (k + 1))
    return best


@kernel
def best_values(sides: Floats, penalty: float, values: Floats) -> None:
    """values[cut, side] = the best value among the merits `sides[cut, side]`."""
    for cut in range(len(sides)):
        for side in range(2):
            values[cut, side] = _best_value(sides[cut, side], penalty)


@kernel
def raised_value(sides: Floats, cut: int, side: int, merits: Floats, penalty: float) -> float:
    """Raise `sides[cut, side]` with these `merits`, and give its best value."""
    for k in range(min(len(merits), sides.shape[2])):
        sides[cut, side, k] = larger(sides[cut, side, k], merits[k])
    return _best_value(sides[cut, side], penalty)


@kernel
def _weigh_sides(
    columns: Codes,
    below: Integers,
    shares: Floats,
    rows: Integers,
    cuts: Integers,
    bins: Floats,
    masses: Floats,
) -> None:
    """masses[side, point, cut] = the weight that the `rows` on that side have at that point.

    Each side is summed from its own end, since a difference would lose the light rows.
    """
    first = 0
    while first < len(cuts):
        variable, stop = cuts[first, 0], first
        while stop < len(cuts) and cuts[stop, 0] == variable:
            stop += 1
        top = cuts[stop - 1, 1] + 1  # the bins above the last cut are taken as one
        for code in range(top + 1):
            for point in range(bins.shape[1]):
                bins[code, point] = 0.0
        for k in range(len(rows)):
            row = np.uint64(rows[k])
            own = np.int64(columns[variable, row])
            at = own if own < top else top, below[row]
            store(bins, at, load_two(bins, at) + load_two(shares, (row, 0)))
        for point in range(bins.shape[1]):
            _sum_from_each_end(bins, point, cuts, first, stop, masses)
        first = stop


@inlined
def _sum_from_each_end(
    bins: Floats, point: int, cuts: Integers, first: int, stop: int, masses: Floats
) -> None:
    total, code = 0.0, 0
    for cut in range(first, stop):
        while code <= cuts[cut, 1]:
            total, code = total + bins[code, point], code + 1
        masses[YES, point, cut] = total
    total = 0.0
    for cut in range(stop - 1, first - 1, -1):
        while code > cuts[cut, 1]:
            total, code = total + bins[code, point], code - 1
        masses[NO, point, cut] = total


@kernel
def _group(masses: Floats, grid: Floats, penalty: float, best: Floats, values: Floats) -> None:
    """values[k, side, cut] = the best value of k or more intervals of the grid, LANES cuts at once.

    `best[stop, k]` is the same for the points before `stop`, and follows from its last interval.
    """
    for side in range(2):
        for cut in range(0, masses.shape[2], LANES):
            for stop in range(len(best)):
                for k in range(MOST_COUNTED + 1):
                    store(best, (stop, k, 0), in_lanes(-np.inf if stop or k else 0.0))
            for start in range(len(grid)):
                weight, moment = in_lanes(1e-300), in_lanes(0.0)  # so that no rows have no merit
                for last in range(start, len(grid)):
                    mass = load_lanes(masses, (side, last, cut))
                    weight, moment = weight + mass, moment + mass * in_lanes(grid[last])
                    value = moment * moment / weight - in_lanes(penalty)
                    for k in range(MOST_COUNTED + 1):
                        found, at = load_lanes(best, (start, k and k - 1, 0)), (last + 1, k, 0)
                        store(best, at, larger(load_lanes(best, at), found + value))
            for k in range(MOST_COUNTED + 1):
                store(values, (k, side, cut), load_lanes(best, (len(grid), k, 0)))
