"""Short decimal thresholds near the quantiles, and the bin codes that they define."""

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from treesurr.arrays import Codes, Floats
from treesurr.errors import TreesurrError, check_number
from treesurr.search.compiled import kernel

MOST_THRESHOLDS = 255  # a bin code is one byte
# To become short, a threshold may move past this share of one bin's weight, either way.
LEEWAY = 0.2
BLOCK = 16_384  # rows that are handled together, while they are in the processor's cache

# One column's cut-offs: a list to add to its quantiles, or {"only": list} to replace them.
ColumnCutoffs: TypeAlias = Sequence[float] | Mapping[str, Sequence[float]]


def choose_thresholds(
    X: Floats,
    *,
    n_thresholds: int = 9,
    cutoffs: Mapping[int, ColumnCutoffs] | None = None,
    sample_weight: Floats | None = None,
) -> list[Floats]:
    """Increasing thresholds for each column of X.

    A column with at most `n_thresholds + 1` distinct values gets every cut; any other gets the
    shortest decimals near its evenly spaced quantiles. `cutoffs`, by column position, are added
    as given, or under "only" are the column's only thresholds. In the quantiles, a weight of 2 acts
    as a repeated row and 0 as an absent one.
    """
    check_number("n_thresholds", n_thresholds, 1, MOST_THRESHOLDS, whole=True)
    table, n_thresholds = _finite_table(X), int(n_thresholds)
    weights = _unequal_weights(sample_weight, len(table))
    own = {}
    for j, given in (cutoffs or {}).items():
        check_number("A column position in cutoffs", j, 0, table.shape[1] - 1, whole=True)
        own[j] = listed_cutoffs(given, f"column {j}")
    thresholds, by_rank = [], np.arange(1.0, len(table) + 1) / len(table)
    for j, column in enumerate(_columns(table)):
        if weights is None:
            values, shares = _counted(column, by_rank)
        else:
            values, shares = _distribution(column, weights, n_thresholds)
        listed, only = own.get(j, (None, False))
        cuts = [] if only else _short_cuts(values, shares, n_thresholds)
        thresholds.append(_with_cutoffs(values, cuts, listed))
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
    codes = np.zeros(table.shape, dtype=np.uint8, order="F")
    all_cuts = [np.array(cuts, dtype=np.float64) for cuts in thresholds]
    for start in range(0, len(table), BLOCK):
        block = slice(start, start + BLOCK)
        for j, cuts in enumerate(all_cuts):
            _count_below(table[block, j].copy(), cuts, codes[block, j])
    return codes


def _columns(table: Floats) -> Iterator[Floats]:
    """Each column as an array of its own. Eight are read at once, since they share cache lines."""
    for first in range(0, table.shape[1], 8):
        part = table[:, first : first + 8]
        columns = np.empty(part.shape[::-1])
        for start in range(0, len(part), BLOCK):
            columns[:, start : start + BLOCK] = part[start : start + BLOCK].T
        yield from columns


@kernel
def _count_below(column: Floats, cuts: Floats, counts: Codes) -> None:
    """Add how many `cuts` are below each value. A pass for each is faster than a search."""
    for k in range(len(cuts)):
        cut = cuts[k]
        for row in range(len(column)):
            counts[row] += column[row] > cut


def checked_weights(weights: Any, n_rows: int) -> Floats:
    """One weight a row, scaled by a power of two, which is exact, so that none is above 1."""
    if weights is None and n_rows:
        return np.full(n_rows, 0.5)
    try:
        array = np.ones(n_rows) if weights is None else np.asarray(weights, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise TreesurrError(f"sample_weight must hold numbers: {error}.") from error
    if array.shape != (n_rows,):
        raise TreesurrError(
            f"sample_weight must hold one number for each of the {n_rows:,} rows; "
            f"got shape {array.shape}."
        )
    largest = array.max(initial=0)
    if not (array.min(initial=0) == 0 and largest < np.inf):
        bad = np.flatnonzero(~np.isfinite(array) | (array < 0))[0]
        raise TreesurrError(
            f"sample_weight must be finite and not negative; row {bad} has {array[bad]}."
        )
    if largest == 0:
        raise TreesurrError("Every weight is zero. Give at least one row a positive weight.")
    return array * 2.0 ** min(-math.frexp(largest)[1], 1023)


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


def listed_cutoffs(given: ColumnCutoffs, column: str) -> tuple[Floats, bool]:
    """A column's cut-offs in rising order, and whether they are to be its only thresholds."""
    listed = given["only"] if isinstance(given, Mapping) and {*given} == {"only"} else given
    try:
        values = np.asarray(listed, dtype=np.float64)
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if values.ndim > 1 or not np.isfinite(values).all():
        raise TreesurrError(
            f"The cutoffs of {column} must be a list of finite numbers, or such a list under the "
            f'key "only"; got {given!r}.'
        )
    return np.unique(values), isinstance(given, Mapping)


def _unequal_weights(sample_weight: Floats | None, n_rows: int) -> Floats | None:
    """The checked weights; None if they are one power of two, whose shares are those of counts."""
    if sample_weight is None and n_rows:
        return None
    weights = checked_weights(sample_weight, n_rows)
    return None if (weights == 0.5).all() else weights


def _counted(column: Floats, shares: Floats) -> tuple[Floats, Floats]:
    """`_distribution` for equal weights, given the share at or below each rank. Sorts `column`."""
    column.sort()  # sorting values is much faster than sorting rows
    repeats = column[1:] == column[:-1]
    if not repeats.any():
        return column, shares
    last = np.flatnonzero(np.append(~repeats, True))
    return column.take(last), shares.take(last)


def _distribution(column: Floats, weights: Floats, n_thresholds: int) -> tuple[Floats, Floats]:
    """The column's increasing distinct values, and the share of the weight at or below each."""
    values, position = np.unique(column, return_inverse=True)
    totals = np.bincount(position, weights).astype(np.float64)
    if len(values) > n_thresholds + 1:
        values, totals = values[totals > 0], totals[totals > 0]
    return values, np.cumsum(totals) / totals.sum()


@functools.cache
def _targets(n_thresholds: int) -> Floats:
    """The least, the ideal and the greatest share at or below each threshold: three rows."""
    steps = np.arange(1, n_thresholds + 1) + np.array([[-LEEWAY], [0.0], [LEEWAY]])
    # The 1e-12 keeps rounding in the sums from deciding a quantile that falls on a row.
    return steps / (n_thresholds + 1) - 1e-12


def _short_cuts(values: Floats, shares: Floats, n_thresholds: int) -> list[float]:
    """Thresholds for a column with this distribution."""
    if len(values) <= n_thresholds + 1:
        found = np.tile(np.arange(len(values) - 1), (3, 1))
    else:
        # A cut at the largest value would divide nothing, so it moves to just below.
        found = np.minimum(shares.searchsorted(_targets(n_thresholds)), len(values) - 2)
    windows = zip(*values.take(found).tolist(), values[1:].take(found[2]).tolist(), strict=True)
    # Stop short of the next value: "≤ 0.2" must not be the cut below a stored 0.2000000030.
    return [
        _shortest_decimal(first, aim, min(0.01 * last + 0.99 * beyond, beyond))
        for first, aim, last, beyond in windows
    ]


def _shortest_decimal(low: float, aim: float, high: float) -> float:
    """The number in [low, high) on the coarsest decimal grid; among several, the nearest `aim`."""
    if 1e-290 < high - low < 1e290:
        # A grid wider than the interval has at most one point in it, so no coarser one is needed.
        coarsest = math.floor(math.log10(high - low)) + 1
        for exponent in (coarsest, coarsest - 1, coarsest - 2):
            step, times, over = _power_of_ten(exponent)
            digits = math.floor(aim / step)
            # Dividing whole numbers rounds once, just as reading the decimal does.
            below, above = digits * times / over, (digits + 1) * times / over
            if low <= above < high:
                is_nearer = low <= below and abs(below - aim) <= abs(above - aim)
                return below if is_nearer else above
            if low <= below < high:
                return below
    return aim


@functools.cache
def _power_of_ten(exponent: int) -> tuple[float, int, int]:
    """As a float, and as the numerator and denominator of a fraction."""
    return 10.0**exponent, 10 ** max(exponent, 0), 10 ** max(-exponent, 0)


def _with_cutoffs(values: Floats, cuts: list[float], cutoffs: Floats | None) -> Floats:
    """All the user's cutoffs, and each of `cuts` that divides the values in a new way."""
    kept = [] if cutoffs is None else cutoffs.tolist()
    seen = set(values.searchsorted(kept, side="right").tolist())
    for cut, division in zip(cuts, values.searchsorted(cuts, side="right").tolist(), strict=True):
        if division not in seen:
            seen.add(division)
            kept.append(cut)
    return np.array(sorted(kept), dtype=np.float64)
