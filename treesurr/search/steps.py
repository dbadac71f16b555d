"""The best step function in each of several variables, when they share a number of cuts.

For one variable, dynamic programming gives the least error with each number of cuts. A knapsack
then shares the cuts among the variables. Both are exact, for the sum of the separate errors.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse import lil_array

from treesurr.arrays import Codes, Floats, Integers
from treesurr.errors import TreesurrError
from treesurr.search.compiled import kernel

# --------------------------------------------------------------------------------------------------
# The best step function in each of several variables, when they share a number of cuts.
# --------------------------------------------------------------------------------------------------

# A later candidate must win by this share of the uncut error, so that no last bit breaks a tie.
TIE = 1e-10


@dataclass(frozen=True, eq=False)
class StepProblem:
    """Minimize Σ_j [mean (targets_j − step_j)² + item_penalty if variable j is cut at all].

    `codes` (n, d) are bin codes, `targets` (n, d) has a column for each variable, and the mean is
    weighted. A step takes its band's weighted mean. Each band holds at least `min_rows` rows, and
    there are at most `max_cuts` cuts in all.
    """

    codes: Codes
    targets: Floats
    weights: Floats
    max_cuts: int
    min_rows: int = 1
    item_penalty: float = 0.0


@dataclass(frozen=True)
class Steps:
    """Each variable's cuts in order, where cut k parts codes up to k from the rest."""

    cuts: tuple[tuple[int, ...], ...]
    objective: float


def best_steps(problem: StepProblem) -> Steps:
    """The exact solution. Ties go to fewer cuts, then to earlier variables and lower cuts."""
    shares = problem.weights / problem.weights.sum()
    centred = problem.targets - shares @ problem.targets
    uncut = float(np.sum(shares @ centred**2))
    most = min(problem.max_cuts, int(problem.codes.max(axis=0).sum(dtype=int)))
    gains, starts = np.full((centred.shape[1], most + 1), -np.inf), []
    for j, (codes, target) in enumerate(zip(problem.codes.T, centred.T, strict=True)):
        sums = [np.bincount(codes, each) for each in (np.ones(len(codes)), shares, shares * target)]
        running = np.pad(np.cumsum(sums, axis=1, dtype=float), ((0, 0), (1, 0)))
        best = np.full((min(most + 1, len(sums[0])), running.shape[1]), -np.inf)
        starts.append(np.zeros(best.shape, dtype=np.int64))
        _fill_bands(running, problem.min_rows, TIE * uncut, best, starts[j])
        gains[j, : len(best)] = best[:, -1] - problem.item_penalty
    gains[:, 0] = 0.0
    totals, given = np.full((len(gains) + 1, most + 1), -np.inf), np.zeros(gains.shape, np.int64)
    _fill_knapsack(gains, TIE * uncut, totals, given)
    left = int(np.argmax(totals[-1] >= totals[-1].max() - TIE * uncut))
    objective, cuts = max(uncut - float(totals[-1, left]), 0.0), []
    for j in reversed(range(len(gains))):
        cuts.append(_cuts(starts[j], int(given[j, left])))
        left -= len(cuts[-1])
    return Steps(tuple(reversed(cuts)), objective)


def _cuts(starts: Integers, n_cuts: int) -> tuple[int, ...]:
    end, cuts = starts.shape[1] - 1, []
    for k in range(n_cuts, 0, -1):
        end = int(starts[k, end])
        cuts.append(end - 1)
    return tuple(reversed(cuts))


def bands_of(codes: Codes, cuts: Sequence[int]) -> Integers:
    """Each row's band, from 0."""
    return np.searchsorted(cuts, np.arange(256))[codes]


@kernel
def _fill_bands(running: Floats, min_rows: int, tie: float, best: Floats, starts: Integers) -> None:
    """best[k, b]: the greatest Σ (Σwy)² / Σw over bands, for the first b bins and k cuts.

    `running` (3, bins + 1) has the sums of 1, w and wy below each bin. starts[k, b] is the bin at
    which the last of those bands begins. `best` comes filled with −∞.
    """
    rows, weight, moment = running[0], running[1], running[2]
    for k in range(len(best)):
        for end in range(k + 1, len(rows)):
            for start in range(k, end if k else 1):
                mass = weight[end] - weight[start]
                if rows[end] - rows[start] < min_rows:
                    continue
                gain = (moment[end] - moment[start]) ** 2 / mass if mass > TIE else 0.0
                if k:
                    gain += best[k - 1, start]
                if gain > best[k, end] + tie:
                    best[k, end], starts[k, end] = gain, start


@kernel
def _fill_knapsack(gains: Floats, tie: float, totals: Floats, given: Integers) -> None:
    """totals[j, c]: the greatest gain of the first j variables with exactly c cuts between them.

    gains[j, k] is variable j's with k cuts, and given[j, c] is its share of those c. `totals` comes
    filled with −∞.
    """
    totals[0, 0] = 0.0
    for j in range(len(gains)):
        for c in range(gains.shape[1]):
            for k in range(c + 1):
                total = totals[j, c - k] + gains[j, k]
                if total > totals[j + 1, c] + tie:
                    totals[j + 1, c], given[j, c] = total, k


# --------------------------------------------------------------------------------------------------
# The same problem as an integer program, which shares no arithmetic with the search above.
# --------------------------------------------------------------------------------------------------

# HiGHS has absolute tolerances, so the greatest cost is scaled to this.
LARGEST_COST = 1e6


def milp_steps(problem: StepProblem) -> Steps:
    """Choose bands that tile each variable's bins: a path from its first edge to its last."""
    n_bins, n_variables = problem.codes.max(axis=0).astype(int) + 1, problem.codes.shape[1]
    bands, costs = [], []
    for j, (codes, target) in enumerate(zip(problem.codes.T, problem.targets.T, strict=True)):
        for start, end in combinations(range(n_bins[j] + 1), 2):
            inside, is_whole = (start <= codes) & (codes < end), end - start == n_bins[j]
            if is_whole or inside.sum() >= problem.min_rows:
                weights, values = problem.weights[inside], target[inside]
                mean = np.average(values, weights=weights) if weights.any() else 0.0
                error = weights @ (values - mean) ** 2 / problem.weights.sum()
                bands.append((j, start, end))
                costs.append(error + problem.item_penalty * (start == 0 and not is_whole))
    # A row for each edge but a variable's last: bands that begin there, minus those that end there.
    first = np.append(0, np.cumsum(n_bins))
    flow, wanted = lil_array((first[-1], len(bands))), np.isin(np.arange(first[-1]), first) * 1.0
    for column, (j, start, end) in enumerate(bands):
        flow[first[j] + start, column] = 1
        if end < n_bins[j]:
            flow[first[j] + end, column] = -1
    found = milp(
        np.array(costs) * LARGEST_COST / (max(costs) or 1.0),
        constraints=[
            LinearConstraint(flow.tocsr(), wanted, wanted),
            LinearConstraint(np.ones(len(bands)), ub=n_variables + problem.max_cuts),
        ],
        integrality=np.ones(len(bands)),
        bounds=Bounds(0, 1),
        options={"mip_rel_gap": 0},
    )
    if not found.success:
        raise TreesurrError(f"The integer program found no table: {found.message}")
    taken = np.flatnonzero(found.x > 0.5)
    chosen = [bands[column] for column in taken]
    cuts = (tuple(a - 1 for v, a, _ in chosen if v == j and a) for j in range(n_variables))
    return Steps(tuple(cuts), float(np.sum(np.take(costs, taken))))
