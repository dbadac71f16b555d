"""Reading delimited text: its encoding, its delimiter, and the cells that it is split into."""

import codecs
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
from treesurr.tables.cells import table_of
from treesurr.tables.layout import Grid, PackedCells, Positions, find_layout, is_numeral
from treesurr.tables.options import MAX_CELLS, ReadOptions, check_shape, file_content, option
from treesurr.tables.words import NAMES_OF_IDENTIFIERS

# --------------------------------------------------------------------------------------------------
# A text file's bytes become text. A file that is not text is refused, with its likely format.
# --------------------------------------------------------------------------------------------------

# UTF-32's mark begins with UTF-16's, so it is tried first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_SAVE = "Save the table as CSV"
_SIGNATURES = {
    rb"PK\x03\x04": "an Excel workbook or a zip archive. Name it .xlsx, or unpack it",
    rb"\xd0\xcf\x11\xe0": "an Excel workbook. Name it .xls",
    rb"HEADER RECORD\*{7}": "a SAS transport file. Name it .xpt",
    rb"\0{12}\xc2\xea\x81\x60": "a SAS data set. Name it .sas7bdat",
    rb"\$FL[23]": "an SPSS file. Name it .sav",
    rb"<stata_dta>|[\x6e-\x73][\x01\x02]\x01\0": "a Stata file. Name it .dta",
    rb"PAR1\x15": "a Parquet file. Name it .parquet",
    rb'\s*\{\s*"\w+"\s*:': "a JSON file. If it is Dataset-JSON, name it .json or .ndjson",
    rb"(?i)\s*<(!doctype|html|\?xml|table)": f"a web page or an XML file. {_SAVE}",
    rb"%PDF-": f"a PDF document. {_SAVE}",
    rb"RD[XA][23]\n|X\n\0\0": "an R data file. Name it .rds or .RData",
    rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf": "a compressed archive. Unpack it",
}
_CONTROL = re.compile(r"[\x01-\x08\x0e-\x19]")


def decoded(path: Path, content: bytes, encoding: str | None) -> str:
    """The text by the stated encoding, or else by its mark, as UTF-8, or as Windows-1252."""
    for signature, advice in _SIGNATURES.items():
        if re.match(signature, content[:200]):
            raise TreesurrError(f'"{path}" is not delimited text: it looks like {advice}.')
    marked = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    known = marked or encoding
    chosen = known or _guess(content)
    text = _decode(path, content, chosen).lstrip("\ufeff").removesuffix("\x1a")
    if "\0" in text or len(_CONTROL.findall(text, 0, 1000)) > 10:
        line = text.count("\n", 0, max(0, text.find("\0"))) + 1
        raise TreesurrError(
            f'"{path}" is not text: it has a zero byte or other binary data from line {line}. '
            "Copy it again, give it the suffix of its format, or "
            f"name its encoding with {option('encoding')}."
        )
    if not known and chosen != "utf-8":
        word = re.search(r"\w{0,20}[^\0-\x7f]\w{0,20}", text)
        caution(
            "encoding-guessed",
            file=path.name,
            encoding=chosen,
            has_example=bool(word),
            example=word[0] if word else "",
        )
    return text


def _guess(content: bytes) -> str:
    even, odd = content[0:2000:2], content[1:2000:2]
    if 2 * odd.count(0) > len(odd) and 10 * even.count(0) < len(even):
        return "utf-16-le"
    if 2 * even.count(0) > len(even) and 10 * odd.count(0) < len(odd):
        return "utf-16-be"
    try:
        if not content.isascii():
            content.decode()
    except UnicodeDecodeError:
        # UTF-8 with a stray byte is refused as UTF-8: as cp1252, every accent would be garbled.
        text = content.decode(errors="replace")
        wrong = text.count("\ufffd")
        accents = len(text) - len(text.encode("ascii", errors="ignore")) - wrong
        return "utf-8" if accents >= wrong else "cp1252"
    return "utf-8"


def _decode(path: Path, content: bytes, encoding: str) -> str:
    try:
        text = content.decode(encoding)
        if not text.isascii():
            text.encode()  # Some codecs let through half a character, which cannot be written.
    except UnicodeError as error:
        line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise TreesurrError(
            f'"{path}" cannot be read as {encoding} text at line {line}. Save it as UTF-8, or '
            f"name its encoding with {option('encoding')}."
        ) from error
    return text


# --------------------------------------------------------------------------------------------------
# R's write.table puts each row's name first, with no cell above it.
# --------------------------------------------------------------------------------------------------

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


# --------------------------------------------------------------------------------------------------
# Text whose cells are separated by spaces, or aligned with them.
# --------------------------------------------------------------------------------------------------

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


# --------------------------------------------------------------------------------------------------
# Delimited text is split into cells.
# --------------------------------------------------------------------------------------------------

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
