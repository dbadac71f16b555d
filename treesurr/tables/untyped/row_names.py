"""R's write.table puts each row's name first, with no cell above it."""

import re

from treesurr.errors import caution
from treesurr.tables.untyped.grid import Grid
from treesurr.tables.untyped.numerals import is_numeral
from treesurr.tables.words import NAMES_OF_IDENTIFIERS

# Fewer cells may well differ by chance.
_FEWEST_ROWS = 3


def has_row_names(grid: Grid, text: str) -> bool:
    """Whether the header is one name short for that reason.

    A name may as well be lacking elsewhere, so unless the row names are quoted there is a caution.
    """
    width = int(grid.widths[0]) if len(grid) > 1 else 0
    if not width or grid.widths[1] != width + 1:
        return False
    rows = grid.take(slice(1, None)).without_empty_rows()
    # A delimiter that ends every row leaves the last cells empty.
    if (rows.widths != width + 1).any() or not any(rows.column(width)):
        return False
    header, names = grid.row(0), rows.column(0).tolist()
    if re.match(r'"[^\r\n]*"(\r\n?|\n)"', text):
        is_title = width == 1 and not names[0].isdigit()
        return len(set(names)) == len(names) and not is_title
    is_counted = names == list(map(str, range(1, len(rows) + 1)))
    if width == 1 or not (is_counted or _are_named(rows, header)):
        return False
    caution(
        "row-numbers-assumed",
        file=grid.path.name,
        numbered=all(map(str.isdigit, names)),
        first=names[0],
        column=header[0],
        value=rows.row(0)[1],
    )
    return True


def _are_named(rows: Grid, header: list[str]) -> bool:
    """Whether the first cells tell the rows apart, and are not the identifiers of the header."""
    if not all(header) or header[0].startswith("#") or not _identifies(rows, 0):
        return False
    return not NAMES_OF_IDENTIFIERS.search(header[0]) or _identifies(rows, 1)


def _identifies(rows: Grid, index: int) -> bool:
    """Whether the column's cells all differ, and are words or whole numbers."""
    cells = [cell.strip() for cell in rows.column(index)]
    are_names = all(cell.isdigit() or (cell and not is_numeral(cell)) for cell in cells)
    return are_names and len(set(cells)) == len(cells) >= _FEWEST_ROWS
