"""The problem of `steps.py` as an integer program, which shares no arithmetic with it."""

from itertools import combinations

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse import lil_array

from treesurr.errors import TreesurrError
from treesurr.search.steps import StepProblem, Steps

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
