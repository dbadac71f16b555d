"""The cells of a text file or a sheet, and where the table is among titles, headers and notes."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from treesurr.arrays import Flags
from treesurr.errors import TreesurrError, caution, counted, listing
from treesurr.tables.columns import split_limit
from treesurr.tables.options import ReadOptions, check_shape, option
from treesurr.tables.words import MISSING_WORDS, normalized, side_of_limit

# --------------------------------------------------------------------------------------------------
# The cells of a large text file, left as bytes: making a string of each is what takes the time.
# --------------------------------------------------------------------------------------------------

Cells: TypeAlias = NDArray[np.object_]  # text or, where a sheet stores a number, a float
Positions: TypeAlias = NDArray[np.intp]

_WORD, _WIDEST, _SAMPLE = 8, 64, 1000
_MASKS = np.array([256**length - 1 for length in range(_WORD + 1)], dtype=np.uint64)
_NEWLINE = ord("\n")


@dataclass(frozen=True)
class PackedCells:
    """Cell i is the UTF-8 from `starts[i]` up to `ends[i]`. None holds a line end or a zero."""

    content: bytes  # with spare bytes at the end, so that a window can start at any cell
    starts: Positions
    ends: Positions

    @classmethod
    def of(cls, content: bytes, starts: Positions, ends: Positions) -> "PackedCells":
        """From the file's bytes and where its cells are."""
        return cls(content + bytes(_WIDEST), starts, ends)

    def __getitem__(self, which: Any) -> Cells:
        starts, ends = self.starts[which], self.ends[which]
        lengths = ends - starts
        width = int(lengths.max(initial=0)) + 1
        if width > _WIDEST or len(starts) < 100:
            spans = zip(starts.tolist(), ends.tolist(), strict=True)
            texts = [self.content[start:end].decode() for start, end in spans]
        else:
            windows = sliding_window_view(np.frombuffer(self.content, np.uint8), width)[starts]
            windows[np.arange(len(starts)), lengths] = _NEWLINE
            if lengths.min() + 1 < width:
                windows = windows[np.arange(width) <= lengths[:, None]]
            texts = str(windows.data, "utf-8").split("\n")
        return np.fromiter(texts, dtype=object, count=len(starts))

    def coded(self, which: Positions) -> tuple[Positions, Cells]:
        """`positions` and `cells` such that `cells[positions]` is `self[which]`."""
        starts = self.starts[which]
        lengths = self.ends[which] - starts
        width = int(lengths.max(initial=0))
        if width > _WIDEST or (width > _WORD and len(set(self[which[:_SAMPLE]])) > _SAMPLE / 2):
            return np.arange(len(which)), self[which]
        # Eight bytes are one integer, and equal integers are found quickly.
        words = np.ndarray(len(self.content) - _WORD + 1, "<u8", self.content, strides=(1,))
        positions = pd.factorize(words[starts] & _MASKS[lengths.clip(max=_WORD)])[0]
        for offset in range(_WORD, width, _WORD):
            word = words[starts + offset] & _MASKS[(lengths - offset).clip(0, _WORD)]
            positions = pd.factorize(positions * len(which) + pd.factorize(word)[0])[0]
        examples = np.empty(positions.max(initial=-1) + 1, dtype=np.intp)
        examples[positions] = which
        return positions, self[examples]

    def begin_visibly(self, which: Positions) -> Flags:
        """Which cells begin with a visible ASCII character, and so are surely not blank."""
        starts = self.starts[which]
        first = np.frombuffer(self.content, np.uint8)[starts]
        return (first > ord(" ")) & (first <= ord("~")) & (starts < self.ends[which])


# --------------------------------------------------------------------------------------------------
# The cells of a text file or a sheet, before anything is known of their meaning.
# --------------------------------------------------------------------------------------------------


def spelt(cell: str | float) -> str:
    """A cell as text without the spaces around it."""
    return cell.strip() if isinstance(cell, str) else repr(cell).removesuffix(".0")


@dataclass(frozen=True)
class Grid:
    """Rows of any width. Row i is `cells[starts[i]:][:widths[i]]` and begins on `lines[i]`."""

    path: Path
    cells: Cells | PackedCells
    starts: Positions
    widths: Positions
    lines: Positions
    unit: str = "line"
    is_merged: bool = False  # whether merged cells have shown how far each upper name reaches

    @classmethod
    def of(cls, path: Path, cells: list[Any] | PackedCells, widths: Any, lines: Any) -> "Grid":
        """From all the cells, row after row."""
        widths = np.asarray(widths, dtype=np.int64)
        flat = np.fromiter(cells, object, len(cells)) if isinstance(cells, list) else cells
        return cls(path, flat, widths.cumsum() - widths, widths, np.asarray(lines, dtype=np.int64))

    def __len__(self) -> int:
        return len(self.lines)

    def take(self, rows: Any) -> "Grid":
        """Only the rows picked by a slice, a mask or positions."""
        return replace(
            self, starts=self.starts[rows], widths=self.widths[rows], lines=self.lines[rows]
        )

    def row(self, index: int) -> list[str]:
        """One row as trimmed text."""
        start = self.starts[index]
        return [spelt(cell) for cell in self.cells[start : start + self.widths[index]]]

    def column(self, index: int) -> Cells:
        """One column, blank where a row is too short to reach it."""
        reaches = self.widths > index
        if reaches.all():
            return self.cells[self.starts + index]
        column = np.full(len(self), "", dtype=object)
        column[reaches] = self.cells[self.starts[reaches] + index]
        return column

    def coded_column(self, index: int) -> tuple[Positions, Cells]:
        """Each row's position in a list of the column's cells, with few repeats where quick."""
        if isinstance(self.cells, PackedCells) and (self.widths > index).all():
            return self.cells.coded(self.starts + index)
        return np.arange(len(self)), self.column(index)

    def without_empty_rows(self) -> "Grid":
        """Looks along each row only as far as its first filled cell."""
        filled = np.zeros(len(self), dtype=bool)
        if isinstance(self.cells, PackedCells):
            filled = self.cells.begin_visibly(self.starts)
        unsure, index = np.flatnonzero(~filled & (self.widths > 0)), 0
        while len(unsure):
            positions, cells = self.take(unsure).coded_column(index)
            has_text = np.fromiter(map(str.strip, map(str, cells)), bool, len(cells))
            filled[unsure] = has_text[positions]
            index += 1
            unsure = unsure[~filled[unsure] & (self.widths[unsure] > index)]
        return self.take(filled)

    def quote(self, index: int) -> str:
        """A row as a message shows it: where it is and how it begins."""
        text = " | ".join(filter(None, self.row(index)))
        return f'{self.unit} {self.lines[index]} ("{text[:60]}{("…" if len(text) > 60 else "")}")'


# --------------------------------------------------------------------------------------------------
# Column names on several rows, as where each visit is written once above its measurements.
# --------------------------------------------------------------------------------------------------


def joined_names(grid: Grid, rows: Sequence[int]) -> list[str]:
    """Each column's cells in these rows, joined by spaces: "Week 12 crp".

    Where no merged cells say how far an upper name reaches, it reaches to the next one, or to a
    column that has no name beneath.
    """
    names = []
    above = [""] * (len(rows) - 1)
    for *upper, own in zip_longest(*map(grid.row, rows), fillvalue=""):
        first_new = next((at for at, cell in enumerate(upper) if cell), len(upper))
        if own and not grid.is_merged:
            upper[:first_new] = above[:first_new]
        above = upper if own else [""] * len(upper)
        names.append(" ".join(dict.fromkeys(filter(None, (*upper, own)))))
    return names


def check_one_row_names(grid: Grid, header: int) -> None:
    """Refuse names that repeat, if the row above them tells them apart."""
    own = [name for name in grid.row(header) if name]
    keys = list(map(normalized, own))
    both = [normalized(name) for name in joined_names(grid, [header - 1, header]) if name]
    if len(set(keys)) < len(keys) and len(set(both)) == len(both):
        repeated = next(name for at, name in enumerate(own) if keys[at] in keys[:at])
        raise TreesurrError(
            f'"{grid.path}" has two columns named "{repeated}", under {grid.quote(header - 1)}. '
            + both_rows(grid, header)
        )


def both_rows(grid: Grid, lower: int) -> str:
    """The suggestion to take the names from this row and the one above."""
    first, second = grid.lines[lower - 1 : lower + 1]
    return (
        f"If the names take both {grid.unit}s, give {first},{second} to {option('header_row')}, "
        f"as in header_row = [{first}, {second}]."
    )


# --------------------------------------------------------------------------------------------------
# Numbers as people spell them, and which decimal mark a file uses.
# --------------------------------------------------------------------------------------------------

_TYPOGRAPHY = str.maketrans("−–\xa0\u202f\u2009’", "--   '")


def _pattern(mark: str, other: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<gap>[{other} '])\d{{3}}(?:(?P=gap)\d{{3}})*(?:[{mark}]\d+)?"
    ungrouped = rf"(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?"
    return re.compile(rf"[+-]?(?:{ungrouped}|{grouped})", re.A)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def as_plain(text: str, decimal: str) -> str | None:
    """The number as Python spells it, if the text is a number with this decimal mark."""
    text = text if text.isascii() else text.translate(_TYPOGRAPHY)
    if not (match := _PATTERNS[decimal].fullmatch(text)):
        return None
    return (text.replace(match["gap"], "") if match["gap"] else text).replace(decimal, ".")


def is_numeral(text: str) -> bool:
    """Whether the text is a number with either decimal mark."""
    return bool(as_plain(text, ".") or as_plain(text, ","))


def mark_shown(text: str) -> str | None:
    """The only decimal mark that makes the text a number, or "?" if each gives another number."""
    if "." not in text and "," not in text:
        return None
    point, comma = as_plain(text, "."), as_plain(text, ",")
    return "?" if point and comma else "." if point else "," if comma else None


@dataclass(frozen=True)
class Example:
    """A cell, and words that say where it is."""

    text: str
    place: str

    def __str__(self) -> str:
        return f'"{self.text[:60]}" in {self.place}'


Evidence = dict[str, Example]  # a column's cell for each result of `mark_shown` that it has


def decimal_marks(
    source: str, columns: Sequence[Evidence], declared: str | None, delimiter: str | None
) -> list[str]:
    """Each column's decimal mark. `delimiter` is None for a sheet."""
    seen = {mark: cell for column in reversed(columns) for mark, cell in column.items()}
    marks = seen.keys() - {"?"}
    usual = "," if delimiter == ";" else "."
    chosen = declared or (next(iter(marks)) if len(marks) == 1 else usual)
    # Here "1,2" may as well be a list of answers, and 1.234 is what it seems.
    favours_point = delimiter in (",", None)
    if not declared and "," in marks and (favours_point or "." in marks):
        caution(
            "decimal-mark-guessed",
            file=source,
            with_comma=seen[","],
            with_point=seen.get(".", ""),
            mixed="." in marks,
            comma=chosen == ",",
        )
    is_settled = bool(declared) or (len(marks) == 1 and not (favours_point and chosen == ","))
    result = []
    for column in columns:
        own, doubtful = column.keys() - {"?"}, column.get("?")
        if doubtful is None:
            result.append(chosen)
        elif declared == "," and "." in own and "." in doubtful.text:
            raise TreesurrError(
                f'"{source}" has {column["."]}, though the decimal mark is said to be a comma, so '
                f"{doubtful} could be read two ways. Correct the column, or check "
                f"{option('decimal')}."
            )
        elif is_settled or own == {chosen}:
            result.append(chosen)
        elif "." in doubtful.text and (own == {"."} or (favours_point and chosen == ".")):
            result.append(".")
        else:
            number = split_limit(doubtful.text)[1]
            raise TreesurrError(
                f'"{source}" has {doubtful}, which could be {as_plain(number, ".")} or '
                f'{as_plain(number, ",")}. Say whether the decimal mark is "." or "," '
                f"with {option('decimal')}."
            )
    return result


# --------------------------------------------------------------------------------------------------
# Where the table is among a file's rows: under titles and a header, above totals and notes.
# --------------------------------------------------------------------------------------------------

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
    if not words or second == header or any(_RESULT.match(w) or side_of_limit(w) for w in words):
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
            + (
                " If the first cells are R's row names, name their column, or use "
                "row.names = FALSE."
                if (rows.widths == usual + 1).all()
                else ""
            )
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
