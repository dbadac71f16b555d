"""Noticing numbers such as -999 that stand for a missing value, and were not declared."""

import json
from collections.abc import Sequence

import numpy as np

from treesurr.arrays import Floats
from treesurr.errors import counted
from treesurr.findings.finding import Finding

Ends = tuple[float, float]

_NINES = [10.0**digits - 1 for digits in range(2, 10)]
# Surveys count down from the nines, or repeat another digit, for "refused" and "not asked".
_SIZES = [
    *(7, 8, 9, 99.9, 99.99, 999.9, 999.99, 9999.9, 9999.99),
    *(nines - less for nines in _NINES for less in (0, 1, 2)),
    *(nines / 9 * digit for nines in _NINES for digit in (6, 7, 8)),
]
_CODES = np.array([-1, *_SIZES, *(-size for size in _SIZES)], dtype=float)
_NEIGHBOURS, _PILE = 10, 4


def likely_codes(
    values: Floats, usual: Sequence[float] = (), ends: Ends | None = None
) -> dict[float, int]:
    """The customary codes that do not belong among the other values, each with its count.

    `usual` holds more values that the column is known to take, and `ends` its `extremes`.
    """
    if not _may_hold_codes(values, *(ends or extremes(values))):
        return {}
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    is_code = np.isin(distinct, _CODES)
    others = np.union1d(distinct[~is_code], usual)
    if not len(others):
        return {}
    low, high = float(others[0]), float(others[-1])
    found = {}
    # From the nearest outwards: a 7 that belongs makes room for an 8, and that for a 9.
    for at in sorted(
        np.flatnonzero(is_code).tolist(), key=lambda at: abs(distinct[at] - others[0])
    ):
        code, count = float(distinct[at]), int(counts[at])
        if _stands_apart(code, count, low, high, len(others)) or _is_piled(distinct, counts, at):
            found[code] = count
        else:
            low, high = min(low, code), max(high, code)
    return dict(sorted(found.items()))


def _may_hold_codes(values: Floats, lowest: float, highest: float) -> bool:
    """Clears most columns without sorting them. A code that is at neither end can only be piled."""
    if lowest in _CODES or highest in _CODES:
        return True
    for code in (sign * nines for nines in _NINES for sign in (1, -1)):
        if lowest < code < highest and (count := np.count_nonzero(values == code)) >= _PILE:
            close = values[(values >= code - 1) & (values <= code + 1)]
            distinct, counts = np.unique(close, return_counts=True)
            if count >= _PILE * _near(counts, int(distinct.searchsorted(code))).max(initial=0):
                return True
    return False


def extremes(values: Floats) -> Ends:
    """The least and the greatest value that is not missing; NaN if there is none."""
    if not values.size:
        return np.nan, np.nan
    # Adding 0 makes -0.0 plain 0.
    return float(np.fmin.reduce(values)) + 0, float(np.fmax.reduce(values)) + 0


def _near(counts: np.ndarray, at: int) -> np.ndarray:
    return np.r_[counts[max(0, at - _NEIGHBOURS) : at], counts[at + 1 :][:_NEIGHBOURS]]


def _stands_apart(code: float, count: int, low: float, high: float, n_others: int) -> bool:
    """Whether it is a whole range away from the others, or the only kind of negative value."""
    gap = max(low - code, code - high)
    if gap <= 1 or (abs(code) < 99 and (count < 2 or n_others < 2)):
        return False
    return gap >= high - low or (code < 0 <= low and n_others > _NEIGHBOURS)


def _is_piled(distinct: Floats, counts: np.ndarray, at: int) -> bool:
    """Whether a run of nines is far more frequent than any of the values next to it."""
    near = _near(counts, at)
    is_nines = abs(distinct[at]) in _NINES
    return bool(is_nines and len(near) >= _NEIGHBOURS and counts[at] >= _PILE * near.max())


def code_caution(name: str, counts: dict[float, int]) -> Finding:
    """The caution about the likely codes of the column `name`."""
    rows = {int(code) if code.is_integer() else code: count for code, count in counts.items()}
    return Finding.of(
        "missing-code-undeclared",
        column=name,
        codes=list(rows),
        rows=list(rows.values()),
        found=" or ".join(f"{code} ({counted(count, 'row')})" for code, count in rows.items()),
        key=json.dumps(name, ensure_ascii=False),
        options=" ".join(f"--missing {code}" for code in rows),
    )
