"""Text whose cells are separated by spaces, or aligned with them."""

import re
from pathlib import Path

import numpy as np

from treesurr.tables.untyped.grid import Grid

_MOST_CHARACTERS = 2**27  # in the rectangle of an aligned file


def tidied(text: str) -> str:
    """Without the spaces that end its lines, and with R's escaped quotation marks as CSV's."""
    if " " not in text:  # as copied from a web page
        text = text.replace("\xa0", " ")
    return re.sub(r"(?<! ) +(?=[\r\n]|\Z)", "", text).replace('\\"', '""')


def split_aligned(path: Path, text: str, header_line: int | None) -> Grid | None:
    """The cells between the gutters that run down the whole table, if each has one name above it.

    Here a cell may be blank or hold spaces. Only the first column, of row names, may lack a name.
    """
    lines = re.split(r"\r\n?|\n", text)
    top = header_line - 1 if header_line else next(at for at, line in enumerate(lines) if line)
    table = lines[top:]
    width = max(map(len, table), default=0)
    if '"' in text or not 0 < width * len(table) <= _MOST_CHARACTERS:
        return None
    characters = np.array(table, dtype=f"U{width}").view(np.uint32).reshape(len(table), width)
    is_used = (characters > ord(" ")).any(axis=0)
    spans = np.flatnonzero(np.diff(is_used, prepend=False, append=False)).reshape(-1, 2).tolist()
    rows = [[line[start:end].strip() for start, end in spans] for line in table]
    names = rows[0] if rows[0][0] else rows[0][1:]
    is_filled = all(any(row[at] for row in rows[1:]) for at in range(len(spans)))
    if names != table[0].split() or not is_filled:
        return None
    rows = [[line] for line in lines[:top]] + rows
    cells = [cell for row in rows for cell in row]
    return Grid.of(path, cells, list(map(len, rows)), range(1, len(rows) + 1))
