"""How long an exact search would take, worked out before any of it is done."""

import math
from collections.abc import Sequence

from treesurr.errors import TreesurrError, caution
from treesurr.search.kernels import MOST_CUTS as CUTS_PER_COLUMN
from treesurr.search.problem import TreeLimits

MOST_CUTS = 100_000
# Depth 3 keeps a table of 32 bytes for each two cuts. With more, it recurses to depth 2 instead.
MOST_TABLE_CUTS = 2000
LONG, TOO_LONG = 600.0, 86_400.0

# Seconds on one core of a server of today. They are fixed, so that every machine refuses alike.
PER_ROW, PER_TWO_CUTS, PER_THREE_CUTS, PER_BRANCH = 1e-9, 12e-9, 7e-9, 1e-4


def estimated_seconds(n_rows: int, n_cuts: Sequence[int], limits: TreeLimits) -> float:
    """About how long the native search takes on one core, without its screen and bounds."""
    cuts = [int(size) for size in n_cuts if size]
    total, n_columns = sum(cuts), sum(math.ceil(size / CUTS_PER_COLUMN) for size in cuts)
    most_leaves = min(n_rows // limits.min_samples_leaf, limits.max_leaves or n_rows)
    depth = max(1, min(int(limits.max_depth), most_leaves - 1))
    by_histograms = min(depth, 3 if total <= MOST_TABLE_CUTS else 2)
    above = depth - by_histograms
    # A branch is a set of conditions, a box of bins and a set of rows: the fewest of these counts.
    branches = min(
        sum(math.comb(2 * total, level) for level in range(above + 1)),
        math.prod((size + 1) * (size + 2) // 2 for size in cuts[:100]),
        2 ** min(n_rows, 200),
    )
    passes = math.comb(n_columns + by_histograms, by_histograms)
    scoring = [0, PER_TWO_CUTS * total**2 / 2, PER_THREE_CUTS * total**3 / 6][by_histograms - 1]
    return float(branches) * (PER_BRANCH + PER_ROW * passes * n_rows / 2**above + scoring)


def check_size(n_rows: int, n_cuts: Sequence[int], limits: TreeLimits) -> None:
    """Refuse a search of more than a day and warn of a long one, unless it has a time limit."""
    total = int(sum(n_cuts))
    if total > MOST_CUTS:
        raise TreesurrError(
            f"The search has {total:,} thresholds, and the limit is {MOST_CUTS:,}. Lower "
            "n_thresholds, or use fewer variables."
        )
    if limits.time_limit is not None:
        return
    seconds = estimated_seconds(n_rows, n_cuts, limits)
    if seconds > TOO_LONG:
        raise TreesurrError(
            f"An exact search of depth {limits.max_depth} over {total:,} thresholds is too large: "
            f"it could take {_span(seconds)}. Lower max_depth or n_thresholds, use fewer "
            "variables, or set a time_limit."
        )
    if seconds > LONG:
        caution("search-long", depth=limits.max_depth, thresholds=total, duration=_span(seconds))


def forecast(seconds: float) -> str:
    """Words for the progress line of a long search, since a caution may be held until the end."""
    return f" (could take {_span(seconds)} on one core)" if seconds > LONG else ""


def _span(seconds: float) -> str:
    for unit, length in (("minutes", 60), ("hours", 3600), ("days", 86_400)):
        if seconds < 100 * length:
            return f"about {seconds / length:.0f} {unit}"
    return "months or more"
