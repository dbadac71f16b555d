"""Short cuts for ordinary columns of a text file. Each gives None at the least doubt.

A column is `cells[positions]`. The rules themselves are in `cells.py`, and the result is the same.
"""

import re
import string

import numpy as np
import pandas as pd

from treesurr.arrays import Floats
from treesurr.tables.columns import is_number
from treesurr.tables.untyped.byte_cells import Cells, Positions
from treesurr.tables.untyped.numerals import mark_shown

_LEADING_ZERO = re.compile(rb"\n0\d")
_STAYS_TEXT = re.compile(r"0\d|\d{16,}$")
_USUAL_GAPS = dict.fromkeys(("", ".", "NA", "NaN"), "nan")
_IN_NUMBERS = b"0123456789.+-eENAa"
_IN_WORDS = f"{string.ascii_letters}{string.digits}-_/:".encode()
_SAMPLE = 1000


def plain_numbers(
    positions: Positions, cells: Cells, decimal: str | None
) -> tuple[pd.Series, int | None] | None:
    """The numbers and, if any has a point, a row which proves that it is the decimal mark."""
    if not len(cells) or not (is_number(cells[0]) or cells[0] in _USUAL_GAPS):
        return None
    if _STAYS_TEXT.match(cells[0]):
        return None
    joined, values = _joined(cells, _IN_NUMBERS), _floats(cells.tolist())
    if joined is None or values is None or _LEADING_ZERO.search(joined.translate(None, b"+-")):
        return None
    is_known = ~np.isnan(values)
    if (np.abs(values) >= 1e15).any() or not set(cells[~is_known]) <= _USUAL_GAPS.keys():
        return None
    if _has_twins(cells[is_known], values[is_known]) and _all_differ(positions, is_known):
        return None
    if b"." not in joined:
        is_whole = is_known.all() and b"e" not in joined and b"E" not in joined
        return pd.Series((values.astype(np.int64) if is_whole else values)[positions]), None
    shown = map(mark_shown, cells[positions[:_SAMPLE]])
    row = next((row for row, mark in enumerate(shown) if mark == "."), None)
    return None if row is None or decimal == "," else (pd.Series(values[positions]), row)


def plain_words(positions: Positions, cells: Cells, missing: frozenset[str]) -> pd.Series | None:
    """A column of labels or identifiers in which no cell needs trimming or respelling."""
    first = cells[0] if len(cells) else ""
    if first.lower() in missing or (is_number(first) and not _STAYS_TEXT.match(first)):
        return None
    if (joined := _joined(cells, _IN_WORDS)) is None:
        return None
    if min(map(len, cells.tolist())) <= max(map(len, missing)):
        is_missing = map(missing.__contains__, joined.lower().decode().split("\n")[1:])
        cells = np.where(np.fromiter(is_missing, bool, len(cells)), np.array(None), cells)
    return pd.Series(pd.Series(cells).array.take(positions))


def _joined(cells: Cells, allowed: bytes) -> bytes | None:
    """Each cell after a line end, if the cells hold only the allowed characters."""
    joined = ("\n" + "\n".join(cells.tolist())).encode()
    return joined if len(joined.translate(None, allowed)) == len(cells) else None


def _floats(texts: list[str]) -> Floats | None:
    for spelling in (texts, map(_USUAL_GAPS.get, texts, texts)):
        try:
            return np.fromiter(map(float, spelling), float, len(texts))
        except ValueError:
            continue
    return None


def _has_twins(cells: Cells, values: Floats) -> bool:
    """Whether the cells all differ although some of their values do not, as with 1.1 and 1.10."""
    ordered = np.sort(values)
    if not (ordered[1:] == ordered[:-1]).any():
        return False
    return all(len(set(some)) == len(some) for some in (cells[:_SAMPLE], cells))


def _all_differ(positions: Positions, is_known: np.ndarray) -> bool:
    return bool(is_known[positions].sum() == is_known.sum())
