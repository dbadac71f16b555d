"""Delimited text is split into cells."""

import csv
import io
import re
from collections import Counter
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from treesurr.errors import TreesurrError, caution
from treesurr.tables.compression import file_content
from treesurr.tables.options import MAX_CELLS, ReadOptions, check_shape, option
from treesurr.tables.untyped.byte_cells import PackedCells, Positions
from treesurr.tables.untyped.cells import table_of
from treesurr.tables.untyped.decoding import decoded
from treesurr.tables.untyped.grid import Grid
from treesurr.tables.untyped.layout import find_layout
from treesurr.tables.untyped.numerals import is_numeral
from treesurr.tables.untyped.row_names import has_row_names
from treesurr.tables.untyped.spaced import split_aligned, tidied

_DELIMITERS = ",;\t|"
_DECLARATION = re.compile(r'"?sep=([^\w"\r\n])"?[,;\t]*(?=[\r\n])', re.I)
_BLOCK = 2**18
_SAMPLE_CHARACTERS, _SAMPLE_ROWS = 2**20, 200


def read_delimited(path: Path, options: ReadOptions) -> pd.DataFrame:
    """Read text whose cells are separated by a character or by spaces, gzipped or not."""
    text, delimiter = decoded(path, file_content(path), options.encoding), options.delimiter
    if declared := _DECLARATION.match(text):
        # Excel's "sep=;" becomes an empty line, so that the others keep their numbers.
        text, delimiter = text[declared.end() :], delimiter or declared[1]
    delimiter = delimiter or _find_delimiter(path, text)
    if len(text) > MAX_CELLS and text.count(delimiter) + text.count("\n") > MAX_CELLS:
        raise TreesurrError(
            f'"{path}" has more than the limit of {MAX_CELLS:,} cells. '
            "Save only the columns that the study needs."
        )
    if delimiter == " ":
        text = tidied(text)
    grid = _split(path, text, delimiter)
    if delimiter == " " and len(set(grid.widths[grid.widths > 0])) > 1:
        grid = split_aligned(path, text, max(options.header_rows, default=None)) or grid
    if options.header_rows in ((), (1,)) and has_row_names(grid, text):
        grid = _split(path, f'""{delimiter}{text.lstrip(" ")}', delimiter)
    check_shape(path, 1, int(grid.widths.max(initial=0)))
    return table_of(find_layout(grid, options), options, delimiter)


def _reader(text: str, delimiter: str, *, strict: bool) -> Any:
    padded = delimiter == " " or re.search(f'{re.escape(delimiter)} +"[^"]', text) is not None
    lines = io.StringIO(text, newline="")
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=padded, strict=strict)


def _find_delimiter(path: Path, text: str) -> str:
    sample = text[:_SAMPLE_CHARACTERS]
    marks = [mark for mark in _DELIMITERS if mark in sample]
    has_spaces = " " in sample or "\xa0" in sample
    if marks == [","] and not has_spaces:
        return ","
    fits = {mark: _fit(sample, mark) for mark in marks}
    if has_spaces and _is_spaced(path, sample, fits):
        return " "
    best = [mark for mark, fit in fits.items() if fit == max(fits.values()) and fit[0]]
    if len(best) > 1:
        raise TreesurrError(
            f'The columns of "{path}" could be separated by {best[0]!r} or by {best[1]!r}, as in '
            f'"{sample.strip().splitlines()[0][:60]}". Say which with {option("delimiter")}.'
        )
    return best[0] if best else ","


def _is_spaced(path: Path, sample: str, others: dict[str, tuple[int, int, int]]) -> bool:
    """Spaces also stand inside cells, so they must split more rows alike and give more numbers."""
    sample = tidied(sample)
    count, numbers, width = _fit(sample, " ")
    lines = [line.strip() for line in sample.splitlines()[:_SAMPLE_ROWS] if line.strip()]
    whole = sum(map(is_numeral, lines))  # as is "1 234 567"
    unsplit = (
        max(1, whole + sum(" " not in line and not is_numeral(line) for line in lines)),
        whole,
        1,
    )
    # A .csv file with one column of "Grade 2" is likelier than one with two spaced columns.
    fewest = 3 if ".csv" in path.name.lower() else 2
    return width >= fewest and all(
        count > fit[0] and numbers > fit[1] for fit in (unsplit, *others.values())
    )


def _fit(sample: str, delimiter: str) -> tuple[int, int, int]:
    """How many rows split alike, then how many cells are numbers, then the width."""
    rows: list[list[str]] = []
    with suppress(csv.Error):
        split = _reader(sample, delimiter, strict=False)
        rows.extend(islice((row for row in split if "".join(row).strip()), _SAMPLE_ROWS))
    widths = Counter(len(row) for row in rows if len(row) > 1)
    if not widths:
        return 0, 0, 0
    width, count = widths.most_common(1)[0]
    count += delimiter == " " and len(rows[0]) == width - 1  # above R's row names
    return count, sum(is_numeral(cell.strip()) for row in rows for cell in row[:50]), width


def _split(path: Path, text: str, delimiter: str) -> Grid:
    grid = _split_simple(path, text, delimiter)
    return _split_quoted(path, text, delimiter) if grid is None else grid


def _split_simple(path: Path, text: str, delimiter: str) -> Grid | None:
    """The quick way, for a file in which every delimiter and line end does end a cell."""
    if delimiter == " " or not delimiter.isascii():
        return None
    content = text.encode()
    if b"\r" in content:
        content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if not content.endswith(b"\n"):
        content += b"\n"
    codes = np.frombuffer(content, dtype=np.uint8)
    ends, line_ends = _ends(codes, ord(delimiter))
    widths = np.diff(line_ends, prepend=-1)
    starts = np.zeros_like(ends)
    np.add(ends[:-1], 1, out=starts[1:])
    if '"' in text:
        quotes = np.flatnonzero(codes == ord('"'))
        opening, closing = quotes[::2], quotes[1::2]
        # Each pair must wrap one whole cell. Position -1 is the last line end, as it should be.
        if not np.isin(codes[opening - 1], (ord(delimiter), ord("\n"))).all():
            return None
        if not np.array_equal(ends[ends.searchsorted(opening)], closing + 1):
            return None
        is_quoted = codes[starts] == ord('"')
        starts, ends = starts + is_quoted, ends - is_quoted
    cells = PackedCells.of(content, starts, ends)
    return Grid.of(path, cells, widths, np.arange(1, len(widths) + 1))


def _ends(codes: np.ndarray, delimiter: int) -> tuple[Positions, Positions]:
    """Where each cell ends, and which cells end a line. A block at a time stays in the cache."""
    ends, ends_line = [], []
    for start in range(0, len(codes), _BLOCK):
        block = codes[start : start + _BLOCK]
        is_newline = block == ord("\n")
        found = np.flatnonzero((block == delimiter) | is_newline)
        ends.append(found + start)
        ends_line.append(is_newline[found])
    return np.concatenate(ends), np.flatnonzero(np.concatenate(ends_line))


def _split_quoted(path: Path, text: str, delimiter: str) -> Grid:
    reader = _reader(text, delimiter, strict=True)
    cells: list[str] = []
    widths, lines = [], [1]
    try:
        for row in reader:
            if reader.line_num > lines[-1] and _hides_rows(row, delimiter):
                caution("lines-joined", file=path.name, first=lines[-1], last=reader.line_num)
            cells += row
            widths.append(len(row))
            lines.append(reader.line_num + 1)
    except csv.Error as error:
        line = next(islice(io.StringIO(text, newline=""), lines[-1] - 1, None), "").strip()
        raise TreesurrError(
            f'Line {lines[-1]} of "{path}" ({line[:60]}) has a quotation mark that is not closed '
            f"at the end of its cell, or a cell of over {csv.field_size_limit():,} characters. "
            f"Correct it, or check {option('delimiter')}, now {delimiter!r}."
        ) from error
    return Grid.of(path, cells, widths, lines[:-1])


def _hides_rows(row: list[str], delimiter: str) -> bool:
    """Whether a cell of several lines holds a row's worth of delimiters, as after a ditto mark."""
    several = (cell for cell in row if "\n" in cell or "\r" in cell)
    return any(cell.count(delimiter) >= len(row) - 1 for cell in several)
