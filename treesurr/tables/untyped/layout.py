"""Where the table is among a file's rows: under titles and a header, above totals and notes."""

import re
from dataclasses import dataclass
from itertools import zip_longest

import numpy as np

from treesurr.errors import TreesurrError, caution, counted, listing
from treesurr.tables.options import ReadOptions, check_shape, option
from treesurr.tables.untyped.grid import Grid, spelt
from treesurr.tables.untyped.headers import both_rows, check_one_row_names, joined_names
from treesurr.tables.untyped.numerals import is_numeral
from treesurr.tables.words import MISSING_WORDS, normalized

_ROWS_SEEN = 100
_SUMMARY = re.compile(r"((grand )?totals?|sum|mean|average|median|sd):?", re.I)
_BRACKETED = re.compile(r"[(\[].*[)\]]")
_RESULT = re.compile(r"[<>≤≥~=\s]*[-+−]?[.,]?\d|#[A-Z]")  # also if spoilt: <0.5, 12 mg, #DIV/0!


@dataclass(frozen=True)
class Layout:
    """The data rows, and the name of each column by its position in the file."""

    rows: Grid
    names: dict[int, str]


def find_layout(grid: Grid, options: ReadOptions) -> Layout:
    """Find the header and the data. Any other row that holds something is named in a caution."""
    grid = grid.without_empty_rows()
    if not len(grid):
        raise TreesurrError(f'"{grid.path}" is empty. It needs a row of column names, then data.')
    headers = [_row_at(grid, line) for line in options.header_rows] or [_find_header(grid)]
    top = headers[-1]
    names = joined_names(grid, headers)
    if top and len(headers) == 1:
        check_one_row_names(grid, top)
    if above := grid.take(np.setdiff1d(np.arange(top), headers)):
        caution(
            "title-rows-skipped",
            file=grid.path.name,
            rows=len(above),
            shown=_quoted(above),
            unit=grid.unit,
            header=grid.lines[top],
        )
    table = _without_footer(_without_units(grid.take(slice(top, None)), options))
    _check_widths(table)
    check_shape(grid.path, len(table) - 1, int(table.widths.max()))
    return Layout(table.take(slice(1, None)), _names(table, names))


def _quoted(rows: Grid) -> str:
    return listing(map(rows.quote, range(len(rows))), most=5)


def _row_at(grid: Grid, line: int) -> int:
    if line > grid.lines[-1] or line not in grid.lines:
        raise TreesurrError(
            f'"{grid.path}" has no column names on {grid.unit} {line}. '
            f"Check {option('header_row')}, which counts from 1."
        )
    return int(grid.lines.searchsorted(line))


def _head(grid: Grid) -> list[list[str]]:
    return [grid.row(index) for index in range(min(len(grid), _ROWS_SEEN))]


def _filled(row: list[str]) -> list[str]:
    return [cell for cell in row if cell]


def _over_numbers(row: list[str], below: list[list[str]]) -> list[str]:
    """The cells of `row` that stand over a column that is mostly numbers."""
    found = []
    for cell, column in zip(row, zip_longest(*below, fillvalue=""), strict=False):
        present = [text for text in column if text.casefold() not in MISSING_WORDS]
        if 2 * sum(map(is_numeral, present[:20])) > len(present[:20]):
            found.append(cell)
    return found


def _find_header(grid: Grid) -> int:
    head = _head(grid)
    most = max(len(_filled(row)) for row in head)
    top = next(index for index, row in enumerate(head) if not _is_title(row, most))
    header, names = head[top], _filled(head[top])
    over_numbers = _filled(_over_numbers(header, head[top + 1 :]))
    is_data = bool(over_numbers) and all(map(is_numeral, over_numbers))
    # Among words alone, a short header is hard to tell from a title.
    is_unproven = top > 0 and not over_numbers and (most < 3 or len(_filled(head[top - 1])) > 1)
    if is_data or is_unproven or 2 * sum(map(is_numeral, names)) > len(names):
        first = f" {grid.quote(0)} is too short, and" if top else ""
        raise TreesurrError(
            f'Cannot tell where the column names of "{grid.path}" are:{first} {grid.quote(top)} '
            f"may be data. Add the names, or give their {grid.unit} with {option('header_row')}."
            + (f" {both_rows(grid, top)}" if top and not is_data else "")
        )
    return top


def _is_title(row: list[str], most: int) -> bool:
    """Whether the row fills too few cells to name the columns, of which `most` are in use."""
    filled = len(_filled(row))
    if not row[0] and (filled > 1 or len(row) == 2):
        filled += 1  # R and pandas leave the first column unnamed.
    return 2 * filled <= most or (row[0].startswith("#") and row[0] != "#" and filled < most)


def _without_units(table: Grid, options: ReadOptions) -> Grid:
    """Words over every column of numbers are units, or else the true header under a wide title."""
    if len(table) < 3:
        return table
    header, second, *below = _head(table)
    cells = _over_numbers(second, below)
    words = [cell for cell in cells if cell.casefold() not in MISSING_WORDS]
    if not words or second == header or any(map(_RESULT.match, words)):
        return table
    bracketed = all(map(_BRACKETED.fullmatch, _filled(second)))
    if not bracketed and len({normalized(word) for word in words} - options.missing_words()) < 2:
        return table
    if not bracketed and options.header_row is None:
        raise TreesurrError(
            f'The column names of "{table.path}" could be on {table.quote(0)} or on '
            f"{table.quote(1)}. Say which with {option('header_row')}; a row of units or labels "
            f"under them is then skipped. {both_rows(table, 1)}"
        )
    caution("units-row-skipped", file=table.path.name, shown=table.quote(1))
    return table.take(np.arange(len(table)) != 1)


def _without_footer(table: Grid) -> Grid:
    end = len(table)
    while end > max(2, len(table) - _ROWS_SEEN) and _is_footer(table, end - 1):
        end -= 1
    if footer := table.take(slice(end, None)):
        caution(
            "footer-rows-skipped", file=table.path.name, rows=len(footer), shown=_quoted(footer)
        )
    return table.take(slice(end))


def _is_footer(table: Grid, index: int) -> bool:
    """A total, or a sentence alone in its row. A subject with only an identifier is neither."""
    row = table.row(index)
    first, *rest = _filled(row)
    if len(_filled(table.row(0))) < 2 or is_numeral(first):
        return False
    column = table.take(slice(1, min(index, _ROWS_SEEN))).column(row.index(first))
    above = [spelt(cell) for cell in column]
    if _SUMMARY.fullmatch(first):
        return first not in above and all(map(is_numeral, rest))
    if rest or first in above:
        return False
    is_marked = first.startswith(("#", "*", "†")) and not above[0].startswith(first[0])
    return is_marked or len(first.split()) > max(1, len(above[0].split()), _most_words(above))


def _most_words(cells: list[str]) -> int:
    """The most words in a cell, among the earlier half: the later may be notes themselves."""
    return max(len(cell.split()) for cell in cells[: len(cells) // 2 + 1])


def _check_widths(table: Grid) -> None:
    """Rows must be equally wide, or cells may have slipped. All may end in spare delimiters."""
    header, rows = table.row(0), table.take(slice(1, None))
    if not len(rows):
        return
    named = max(index for index, name in enumerate(header) if name) + 1
    usual = int(np.bincount(rows.widths).argmax())
    spare = (cell for index in range(len(header), usual) for cell in rows.column(index))
    if usual < named or (rows.widths == len(header)).any() or any(map(spelt, spare)):
        usual = len(header)
    if (ragged := rows.widths != usual).any():
        first = int(ragged.argmax())
        raise TreesurrError(
            f'"{table.path}" has {counted(int(rows.widths[first]), "cell")} on '
            f"{rows.quote(first)}, but {usual} on {table.quote(0)}, which names the columns. "
            f"Correct the line, or check {option('delimiter')} and {option('header_row')}."
            + " If the first cells are R's row names, name their column, or use row.names = FALSE."
            * bool((rows.widths == usual + 1).all())
        )


def _names(table: Grid, header: list[str]) -> dict[int, str]:
    """A column with neither name nor content is dropped. One with content is never dropped."""
    names = {}
    for index, name in enumerate(header):
        if name:
            names[index] = name
        elif any(map(spelt, table.column(index))):
            names[index] = f"column {index + 1}"
            # R and pandas write their row names first, under no name.
            if len(names) > 1:
                caution("column-unnamed", file=table.path.name, column=names[index])
    return names
