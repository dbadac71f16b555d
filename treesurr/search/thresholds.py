"""Short decimal thresholds near the quantiles, and the bin codes that they define."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from treesurr.arrays import Codes, Floats, Integers
from treesurr.errors import TreesurrError, check_number

MOST_THRESHOLDS = 255  # a bin code is one byte
# To become short, a threshold may move past this share of one bin's weight, either way.
LEEWAY = 0.2
BLOCK = 16_384  # rows that are handled together, while they are in the processor's cache
BUCKETS = 4096


def choose_thresholds(
    X: Floats,
    *,
    n_thresholds: int = 9,
    cutoffs: Mapping[int, Sequence[float]] | None = None,
    sample_weight: Floats | None = None,
) -> list[Floats]:
    """Increasing thresholds for each column of X.

    A column with at most `n_thresholds + 1` distinct values gets every cut; any other gets the
    shortest decimals near its evenly spaced quantiles. `cutoffs`, by column position, are added
    as given. In the quantiles, a weight of 2 acts as a repeated row and 0 as an absent one.
    """
    check_number("n_thresholds", n_thresholds, 1, MOST_THRESHOLDS, whole=True)
    table, n_thresholds = _finite_table(X), int(n_thresholds)
    unweighted = sample_weight is None and len(table) > 0
    weights = None if unweighted else checked_weights(sample_weight, len(table))
    own = _checked_cutoffs(cutoffs or {}, table.shape[1])
    thresholds = []
    for j, column in enumerate(_columns(table)):
        near = None if weights is not None or j in own else _near_quantiles(column, n_thresholds)
        values, shares = near or _distribution(column, weights, n_thresholds)
        cuts = _short_cuts(values, shares, n_thresholds)
        thresholds.append(_with_cutoffs(values, cuts, own.get(j, np.empty(0))))
        if len(thresholds[j]) > MOST_THRESHOLDS:
            raise TreesurrError(
                f"Column {j} has {len(thresholds[j])} thresholds, and the limit is "
                f"{MOST_THRESHOLDS}. Give fewer cutoffs or lower n_thresholds."
            )
    return thresholds


def bin_codes(X: Floats, thresholds: Sequence[Floats]) -> Codes:
    """Codes of shape (n, d) such that code ≤ k exactly when x ≤ thresholds[j][k]."""
    table = _finite_table(X)
    if table.shape[1] != len(thresholds):
        raise TreesurrError(f"X has {table.shape[1]} columns; expected {len(thresholds)}.")
    codes = np.empty(table.shape, dtype=np.uint8, order="F")
    for start in range(0, len(table), BLOCK):
        block = slice(start, start + BLOCK)
        for j, cuts in enumerate(thresholds):
            codes[block, j] = _count_below(np.ascontiguousarray(table[block, j]), cuts)
    return codes


def _columns(table: Floats) -> Iterator[Floats]:
    """Each column as an array of its own. Eight are read at once, since they share cache lines."""
    for first in range(0, table.shape[1], 8):
        part = table[:, first : first + 8]
        columns = np.empty(part.shape[::-1])
        for start in range(0, len(part), BLOCK):
            columns[:, start : start + BLOCK] = part[start : start + BLOCK].T
        yield from columns


def _count_below(column: Floats, cuts: Floats) -> Integers:
    """How many of the increasing `cuts` are below each value."""
    if len(cuts) > 64 or len(column) < 500:
        return np.searchsorted(cuts, column, side="left")
    # A pass for each cut is several times as fast as a search for each value.
    counts = np.zeros(len(column), dtype=np.uint8)
    for cut in cuts:
        counts += (column > cut).view(np.uint8)
    return counts


def checked_weights(weights: Any, n_rows: int) -> Floats:
    """One weight a row, scaled by a power of two, which is exact, so that none is above 1."""
    try:
        array = np.ones(n_rows) if weights is None else np.asarray(weights, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise TreesurrError(f"sample_weight must hold numbers: {error}.") from error
    if array.shape != (n_rows,):
        raise TreesurrError(
            f"sample_weight must hold one number for each of the {n_rows:,} rows; "
            f"got shape {array.shape}."
        )
    bad = np.flatnonzero(~np.isfinite(array) | (array < 0))
    if bad.size:
        raise TreesurrError(
            f"sample_weight must be finite and not negative; row {bad[0]} has {array[bad[0]]}."
        )
    if not array.any():
        raise TreesurrError("Every weight is zero. Give at least one row a positive weight.")
    return np.ldexp(array, -math.frexp(array.max())[1])


def _finite_table(X: Floats) -> Floats:
    table = np.asarray(X, dtype=np.float64)
    if table.ndim != 2:
        raise TreesurrError(f"X must have rows and columns; got shape {table.shape}.")
    if not np.isfinite(table).all():
        row, column = np.argwhere(~np.isfinite(table))[0]
        raise TreesurrError(
            f"X has {table[row, column]} in row {row}, column {column}. Remove or impute it."
        )
    return table


def _checked_cutoffs(cutoffs: Mapping[int, Sequence[float]], n_columns: int) -> dict[int, Floats]:
    checked: dict[int, Floats] = {}
    for column, given in cutoffs.items():
        check_number("A column position in cutoffs", column, 0, n_columns - 1, whole=True)
        try:
            values = np.asarray(given, dtype=np.float64)
        except (TypeError, ValueError):
            values = np.array([np.nan])
        if values.ndim > 1 or not np.isfinite(values).all():
            raise TreesurrError(
                f"The cutoffs of column {column} must be a list of finite numbers; got {given!r}."
            )
        checked[column] = np.unique(values)
    return checked


def _distribution(
    column: Floats, weights: Floats | None, n_thresholds: int
) -> tuple[Floats, Floats]:
    """The column's increasing distinct values, and the share of the weight at or below each."""
    if weights is None:  # sorting values is much faster than sorting rows
        values, ranks = _ranked(column)
        return values, ranks / len(column)
    values, position = np.unique(column, return_inverse=True)
    totals = np.bincount(position, weights).astype(np.float64)
    if len(values) > n_thresholds + 1:
        values, totals = values[totals > 0], totals[totals > 0]
    return values, np.cumsum(totals) / totals.sum()


def _ranked(column: Floats) -> tuple[Floats, Integers]:
    """The increasing distinct values, and how many of the column are at or below each."""
    ordered = np.sort(column)
    last = np.flatnonzero(np.concatenate([ordered[1:] != ordered[:-1], [True]]))
    return ordered.take(last), last + 1


def _near_quantiles(column: Floats, n_thresholds: int) -> tuple[Floats, Floats] | None:
    """The part of an unweighted `_distribution` that decides the thresholds, if that saves work.

    `_short_cuts` reads the value at each target share, the next value, and the largest two. The
    rows are counted in buckets of equal width, and only the buckets that hold those are sorted.
    """
    low, high = float(column.min()), float(column.max())
    if len(column) < BUCKETS or not 1e-290 < high - low < 1e290:
        return None

    def bucket(values: Floats) -> Integers:
        return ((values - low) * (BUCKETS / (high - low))).astype(np.intp)

    blocks = [column[start : start + BLOCK] for start in range(0, len(column), BLOCK)]
    counts = np.add.reduce([np.bincount(bucket(block), minlength=BUCKETS + 1) for block in blocks])
    filled = np.flatnonzero(counts > 0)
    found = np.searchsorted(counts.take(filled).cumsum() / len(column), _targets(n_thresholds))
    is_kept = np.zeros(len(counts), dtype=bool)
    is_kept[filled.take([found, found + 1], mode="clip")] = is_kept[filled[-2:]] = True
    kept = [block.compress(is_kept.take(bucket(block))) for block in blocks]
    values, ranks = _ranked(np.concatenate(kept))
    if len(values) <= n_thresholds + 1:  # the column may be one that gets every cut
        return None
    skipped = np.where(is_kept, 0, counts).cumsum()
    return values, (ranks + skipped.take(bucket(values))) / len(column)


def _targets(n_thresholds: int) -> Floats:
    """The least, the ideal and the greatest share at or below each threshold: three rows."""
    steps = np.arange(1, n_thresholds + 1) + np.array([[-LEEWAY], [0.0], [LEEWAY]])
    # The 1e-12 keeps rounding in the sums from deciding a quantile that falls on a row.
    return steps / (n_thresholds + 1) - 1e-12


def _short_cuts(values: Floats, shares: Floats, n_thresholds: int) -> Floats:
    """Thresholds for a column with this distribution."""
    if len(values) <= n_thresholds + 1:
        first = aim = last = np.arange(len(values) - 1)
    else:
        found = np.searchsorted(shares, _targets(n_thresholds))
        # A cut at the largest value would divide nothing, so it moves to just below.
        first, aim, last = np.minimum(found, len(values) - 2)
    # Stop short of the next value: "≤ 0.2" must not be the cut below a stored 0.2000000030.
    ends = np.minimum(0.01 * values[last] + 0.99 * values[last + 1], values[last + 1])
    windows = zip(values[first].tolist(), values[aim].tolist(), ends.tolist(), strict=True)
    return np.array([_shortest_decimal(*window) for window in windows], dtype=np.float64)


def _shortest_decimal(low: float, aim: float, high: float) -> float:
    """The number in [low, high) on the coarsest decimal grid; among several, the nearest `aim`."""
    if 1e-290 < high - low < 1e290:
        # A grid wider than the interval has at most one point in it, so no coarser one is needed.
        coarsest = math.floor(math.log10(high - low)) + 1
        for exponent in range(coarsest, coarsest - 3, -1):
            below = math.floor(aim / 10.0**exponent)
            nearby = (float(f"{digits}e{exponent}") for digits in (below, below + 1))
            inside = [number for number in nearby if low <= number < high]
            if inside:
                return min(inside, key=lambda number: abs(number - aim))
    return aim


def _with_cutoffs(values: Floats, cuts: Floats, cutoffs: Floats) -> Floats:
    """All the user's cutoffs, and each of `cuts` that divides the values in a new way."""
    divisions, first = np.unique(np.searchsorted(values, cuts, side="right"), return_index=True)
    if not cutoffs.size:
        return cuts[first]
    is_new = ~np.isin(divisions, np.searchsorted(values, cutoffs, side="right"))
    return np.sort(np.concatenate([cuts[first[is_new]], cutoffs]))
