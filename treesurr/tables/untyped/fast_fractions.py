"""A short cut for long text files: pandas parses the columns of long fractions, all in one pass.

The first rows nominate a column. It is kept only if all of it passes what `plain_numbers` asks.
"""

import io
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from treesurr.arrays import Floats
from treesurr.tables.untyped.byte_cells import PackedCells, Positions
from treesurr.tables.untyped.fast_columns import USUAL_GAPS, plain_numbers
from treesurr.tables.untyped.grid import Grid

FEWEST_ROWS, _SAMPLE, _SHORT = 5000, 200, 5
_CELLS_AT_ONCE = 2**16
_BEGINS_PLAINLY = re.compile(rb"[+-]?(?!0\d)[\d.]")
# Before 3.1, pandas' default can miss the nearest float. From then on the option is deprecated.
_IS_EXACT = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)
_EXACTLY: dict[str, Any] = {} if _IS_EXACT else {"float_precision": "round_trip"}


def fractions_in_bulk(
    rows: Grid, indices: Iterable[int], delimiter: str | None, decimal: str | None
) -> dict[int, tuple[pd.Series, int | None]]:
    """The result of `plain_numbers` for some of the columns at `indices`."""
    cells = rows.cells
    if not isinstance(cells, PackedCells) or len(rows) < FEWEST_ROWS:
        return {}
    head = rows.take(slice(_SAMPLE))
    # Short cells repeat, and are read faster once each.
    long = (index for index in indices if max(map(len, head.column(index))) > _SHORT)
    samples = {index: plain_numbers(*head.coded_column(index), decimal) for index in long}
    proofs = {index: found[1] for index, found in samples.items() if found and found[1] is not None}
    if not proofs:
        return {}
    stream = io.BytesIO(cells.content)
    stream.seek(cells.content.rfind(b"\n", 0, cells.starts[rows.starts[0]]) + 1)
    lines = rows.lines - rows.lines[0]
    try:
        chunks = pd.read_csv(
            stream,
            sep=delimiter,
            header=None,
            usecols=list(proofs),
            nrows=int(lines[-1]) + 1,
            skip_blank_lines=False,
            dtype=float,
            na_values=["."] if any("." in head.column(index) for index in proofs) else None,
            chunksize=1 + _CELLS_AT_ONCE // int(rows.widths[0]),
            **_EXACTLY,
        )
        table = pd.concat(chunks)
    except ValueError:
        return {}
    # Row by row is the order in memory, and several times quicker than a column at a time.
    heads = cells.heads(np.add.outer(rows.starts, list(proofs))).T.copy()
    found: dict[int, tuple[pd.Series, int | None]] = {}
    for (index, proof), head_bytes in zip(proofs.items(), heads, strict=True):
        values, which = table[index].to_numpy()[lines], rows.starts + index
        if _is_plain(values, head_bytes, cells, which) and not _has_twins(values, cells, which):
            found[index] = pd.Series(values, copy=False), proof
    return found


def _is_plain(values: Floats, heads: np.ndarray, cells: PackedCells, which: Positions) -> bool:
    """Whether no cell is an identifier, a word or an odd gap, all of which pandas lets pass."""
    is_gap = np.isnan(values)
    if (np.abs(values) >= 1e15).any():
        return False
    # The few different beginnings stand for the whole column.
    beginnings = (int(head).to_bytes(3, "little") for head in pd.unique(heads[~is_gap]))
    if not all(map(_BEGINS_PLAINLY.match, beginnings)):
        return False
    gaps = which[is_gap]
    return set(cells.coded(gaps[cells.starts[gaps] < cells.ends[gaps]])[1]) <= USUAL_GAPS.keys()


def _has_twins(values: Floats, cells: PackedCells, which: Positions) -> bool:
    """Whether the cells may all differ although their values do not, as subjects 1.1 and 1.10."""
    for some in (values[:_SAMPLE], values):
        ordered = np.sort(some)
        if len(tied := ordered[1:][ordered[1:] == ordered[:-1]]):
            texts = cells[which[values == tied[0]][:_SAMPLE]]
            return len(set(texts)) == len(texts)
    return False
