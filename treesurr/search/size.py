"""How much work an exact search would be, worked out before any of it is done."""

import math
from collections.abc import Sequence

from treesurr.errors import TreesurrError
from treesurr.search.problem import TreeLimits

MOST_CUTS = 100_000
# Steps are visits to a row or a histogram cell. This many take weeks.
MOST_STEPS = 1e15


def estimated_steps(n_rows: int, n_cuts: Sequence[int], limits: TreeLimits) -> float:
    """About how many steps the search takes if no bound prunes it."""
    cuts = [int(size) for size in n_cuts if size]
    total, most_leaves = (
        sum(cuts),
        min(n_rows // limits.min_samples_leaf, limits.max_leaves or n_rows),
    )
    above = min(int(limits.max_depth), most_leaves - 1) - 2
    if above < 0:
        return float(n_rows * len(cuts))
    # A branch is a set of conditions, a box of bins and a set of rows: the fewest of these counts.
    branches = min(
        sum(math.comb(2 * total, depth) for depth in range(above + 1)),
        math.prod((size + 1) * (size + 2) // 2 for size in cuts[:100]),
        2 ** min(n_rows, 200),
    )
    return float(branches) * (n_rows / 2**above * len(cuts) ** 2 + total**2) / 2


def check_size(n_rows: int, n_cuts: Sequence[int], limits: TreeLimits) -> None:
    """Refuse a search that could not finish, unless it has a time limit."""
    total = int(sum(n_cuts))
    if total > MOST_CUTS:
        raise TreesurrError(
            f"The search has {total:,} thresholds, and the limit is {MOST_CUTS:,}. Lower "
            "n_thresholds, or use fewer variables."
        )
    if (
        limits.time_limit is None
        and (steps := estimated_steps(n_rows, n_cuts, limits)) > MOST_STEPS
    ):
        raise TreesurrError(
            f"An exact search of depth {limits.max_depth} over {total:,} thresholds is too large: "
            f"about {steps:.0e} steps, against a limit of {MOST_STEPS:.0e}. Lower max_depth or "
            "n_thresholds, use fewer variables, or set a time_limit."
        )
