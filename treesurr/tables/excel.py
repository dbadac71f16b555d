"""A sheet of an Excel workbook is read as cells."""

import datetime
import io
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from decimal import Decimal
from functools import reduce
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pandas as pd
from python_calamine import CalamineWorkbook, PasswordError, SheetTypeEnum, SheetVisibleEnum

from treesurr.errors import TreesurrError, caution, listing, suggestion
from treesurr.report.findings import MOST_LISTED
from treesurr.tables.cells import table_of
from treesurr.tables.columns import are_fractions, number_in
from treesurr.tables.layout import Grid, Layout, find_layout
from treesurr.tables.options import (
    MAX_BYTES,
    MAX_SHEET_CELLS,
    ReadOptions,
    file_content,
    option,
    too_large,
)
from treesurr.tables.words import normalized

# --------------------------------------------------------------------------------------------------
# What calamine does not tell of a workbook: its size, its error cells and its percentages.
# --------------------------------------------------------------------------------------------------

# A cell that is not written as <c ... />, which would have a style and no content.
_CELL = rb"<(?:\w+:)?c\s(?=[^<>]*?\br=[\"']([A-Za-z]{1,9})(\d{1,12}))"
_FILLED = re.compile(_CELL + rb"[^<>/]*>")
_STYLED = re.compile(_CELL + rb"[^<>]*?\bs=[\"'](\d+)")
_LITERAL = re.compile(r'"[^"]*"|[\\_*].|\[[^\]]*\]')  # in a number format
_FORMULA = rb"\s*<(?:\w+:)?f\b[^<>]*(?:/>|>[^<]*</(?:\w+:)?f>)\s*"
_ERROR = re.compile(
    _CELL + rb"[^<>]*\bt=[\"']e[\"'][^<>]*>(?:" + _FORMULA + rb")?\s*<(?:\w+:)?v>([^<]*)"
)
_UNCALCULATED = re.compile(
    _CELL + rb"(?![^<>]*\bt=[\"']str)[^<>]*>" + _FORMULA + rb"(?:<v ?/>|<v></v>)?</(?:\w+:)?c>"
)
# The xls records of an error, typed or calculated, other than #N/A.
_CODE = rb"[\x00\x07\x0f\x17\x1d\x24]"
_OLD_ERROR = re.compile(
    rb"\x05\x02\x08\0.{6}%b\x01|\x06\0.{8}\x02.%b...\xff\xff" % (_CODE, _CODE), re.S
)


def check_unpacked_size(path: Path, content: bytes) -> None:
    """Refuse an archive that is too large. Reading it through shows that its sizes are true."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
            raise too_large(path)
        if damaged := archive.testzip():
            raise zipfile.BadZipFile(f"{damaged} fails its checksum")


def inspect_sheet(path: Path, content: bytes, name: str) -> dict[tuple[int, int], str]:
    """Refuse a sheet that spans too many cells. Return its error cells by row and column."""
    xml = _sheet_xml(content, name)
    letters, height = set(), 0
    for cell in _FILLED.finditer(xml):
        letters.add(cell[1])
        height = max(height, int(cell[2]))
    width = max(map(_column_number, letters), default=0)
    if height * width > MAX_SHEET_CELLS:
        raise TreesurrError(
            f'Sheet "{name}" of "{path}" spans {height:,} rows and {width:,} columns. The limit is '
            f"{MAX_SHEET_CELLS:,} cells: delete stray cells far from the table, or save it as CSV."
        )
    errors = {}
    if b'"e"' in xml or b"'e'" in xml:
        errors = {_place(cell): cell[3].decode() for cell in _ERROR.finditer(xml)}
    if b"<f" in xml or b":f" in xml:
        errors |= {_place(cell): "#UNCALCULATED!" for cell in _UNCALCULATED.finditer(xml)}
    return errors


def has_old_errors(content: bytes) -> bool:
    """Whether an xls file seems to hold an error cell on any sheet."""
    return _OLD_ERROR.search(content) is not None


def percent_cells(content: bytes, name: str) -> set[tuple[int, int]]:
    """The row and column of each cell whose format shows a hundred times what it stores."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        found = [member for member in archive.namelist() if member.lower().endswith("styles.xml")]
        styles = ElementTree.fromstring(archive.read(min(found, key=len)) if found else b"<none/>")
    formats = {"9": "0%", "10": "0.00%"} | {
        each.get("numFmtId", ""): each.get("formatCode", "")
        for each in styles.iterfind("{*}numFmts/{*}numFmt")
    }
    scaled = {
        b"%d" % at
        for at, style in enumerate(styles.iterfind("{*}cellXfs/{*}xf"))
        if "%" in _LITERAL.sub("", formats.get(style.get("numFmtId", ""), ""))
    }
    cells = _STYLED.finditer(_sheet_xml(content, name)) if scaled else ()
    return {_place(cell) for cell in cells if cell[3] in scaled}


def _sheet_xml(content: bytes, name: str) -> bytes:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = {member.replace("\\", "/").lower(): member for member in archive.namelist()}
        book = ElementTree.fromstring(archive.read(members["xl/workbook.xml"]))
        links = ElementTree.fromstring(archive.read(members["xl/_rels/workbook.xml.rels"]))
        sheet = next(each for each in book.iterfind(".//{*}sheet") if each.get("name") == name)
        key = next(value for field, value in sheet.items() if field.endswith("}id"))
        target = next(link.attrib["Target"] for link in links if link.get("Id") == key)
        return archive.read(members["xl/" + target.lower().lstrip("/").removeprefix("xl/")])


def _column_number(letters: bytes) -> int:
    return reduce(lambda number, letter: 26 * number + letter - 64, letters.upper(), 0)


def _place(cell: re.Match[bytes]) -> tuple[int, int]:
    return int(cell[2]) - 1, _column_number(cell[1]) - 1


# --------------------------------------------------------------------------------------------------
# A sheet of an Excel workbook is read as cells.
# --------------------------------------------------------------------------------------------------

_ZIP, _COMPOUND = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def read_excel(path: Path, options: ReadOptions) -> pd.DataFrame:
    """Read one sheet of an xlsx or xls file."""
    content = file_content(path)
    if not content.startswith((_ZIP, _COMPOUND)):
        raise TreesurrError(
            f'"{path}" is not an Excel workbook. If it is delimited text, name it .csv; '
            "otherwise open it in Excel and save it as .xlsx."
        )
    with _failing_as_damaged(path):
        if content.startswith(_ZIP):
            check_unpacked_size(path, content)
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        if options.sheet is None:
            name = _only_sheet(path, content, book)
        else:
            name = _sheet_name(path, book.sheet_names, options.sheet)
        grid = _grid(path, *_sheet(path, content, book, name), options.header_rows)
        formatted = percent_cells(content, name) if content.startswith(_ZIP) else None
    if content.startswith(_COMPOUND) and has_old_errors(content):
        caution("error-cells", file=path.name)
    layout = find_layout(grid, options)
    facts = {} if options.text is True else _settle_percentages(layout, formatted)
    table = table_of(layout, options, None)
    table.attrs |= {key: columns for key, columns in facts.items() if columns}
    return table


def _settle_percentages(
    layout: Layout, formatted: set[tuple[int, int]] | None
) -> dict[str, dict[str, Any]]:
    """Bring each column's cells to one scale, and give the `attrs` that say which.

    A cell that shows 42.1% stores 0.421, and is read so unless it stands beside numbers like 42.1.
    """
    rows, units, fractions = layout.rows, {}, {}
    if formatted is None:
        _caution_on_two_scales(layout)
    for index in sorted({column for _, column in formatted or ()} & layout.names.keys()):
        name, shown, plain, is_typed = layout.names[index], {}, [], False
        for at, cell in enumerate(rows.column(index)):
            if isinstance(cell, str):
                if (number := number_in(cell.strip())) is not None:
                    plain.append(number)
                    is_typed |= "%" in cell
            elif (rows.lines[at] - 1, index) in (formatted or ()):
                shown[at] = float(Decimal(repr(cell)) * 100)
            elif cell:
                plain.append(cell)
        if not shown:
            continue
        as_shown = is_typed or (any(plain) and not are_fractions(plain, [*shown.values()]))
        if as_shown:
            assert isinstance(rows.cells, np.ndarray)
            rows.cells[rows.starts[[*shown]] + index] = [*shown.values()]
            units[name] = "%"
        else:
            fractions[name] = True
        if any(plain):
            first = next(iter(shown))
            caution(
                "percent-format-on-some",
                file=rows.path.name,
                column=name,
                cells=len(shown),
                rows=rows.lines[[*shown]][:MOST_LISTED].tolist(),
                shown=shown[first],
                read=rows.column(index)[first],
            )
    return {"units": units, "fractions": fractions}


def _caution_on_two_scales(layout: Layout) -> None:
    """The formats of an xls file are not read, so only the numbers can tell."""
    for index, name in layout.names.items():
        sizes = np.abs([cell for cell in layout.rows.column(index) if isinstance(cell, float)])
        small, large = sizes[(sizes > 0) & (sizes < 1)], sizes[sizes > 1]
        if len(small) and len(large) > 1 and large.min() > 3 * small.max():
            scaled = 100 * np.median(small)
            if large.min() <= scaled <= large.max():
                file = layout.rows.path.name
                caution("percent-format-suspected", file=file, column=name, cells=len(small))


@contextmanager
def _failing_as_damaged(path: Path) -> Iterator[None]:
    try:
        yield
    except (TreesurrError, Warning, KeyboardInterrupt, SystemExit):
        raise
    except PasswordError as error:
        raise TreesurrError(f'"{path}" has a password. Save a copy without one.') from error
    except BaseException as error:  # A panic in calamine is not an Exception.
        raise TreesurrError(
            f'Cannot read "{path}" as an Excel workbook: {str(error)[:200]}. It may be cut short '
            "or damaged. Copy or save it again."
        ) from error


def _sheet_name(path: Path, names: list[str], wanted: str | int) -> str:
    """A name comes before a position, because the command line gives both as text."""
    numbered = {str(number): name for number, name in enumerate(names, 1)}
    named = {normalized(name): name for name in names} if isinstance(wanted, str) else {}
    found = wanted if wanted in names else (numbered | named).get(normalized(wanted))
    if found is None:
        hint = suggestion(str(wanted), names, always_list=True)
        raise TreesurrError(f'"{path}" has no sheet "{wanted}"; the first is number 1. {hint}')
    return str(found)


def _only_sheet(path: Path, content: bytes, book: CalamineWorkbook) -> str:
    sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    visible = [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]
    filled = [name for name in visible if _sheet(path, content, book, name)[0].height]
    if len(filled) != 1:
        names = listing(filled or book.sheet_names, most=15)
        problem = "several sheets with data" if filled else "no visible sheet with data"
        raise TreesurrError(f'"{path}" has {problem}: {names}. Name one with {option("sheet")}.')
    if hidden := [sheet.name for sheet in sheets if sheet.name not in visible]:
        caution("hidden-sheets", file=path.name, sheet=filled[0], hidden=hidden)
    return filled[0]


def _sheet(
    path: Path, content: bytes, book: CalamineWorkbook, name: str
) -> tuple[Any, dict[tuple[int, int], str]]:
    errors = inspect_sheet(path, content, name) if content.startswith(_ZIP) else {}
    return book.get_sheet_by_name(name), errors


def _grid(
    path: Path, sheet: Any, errors: dict[tuple[int, int], str], header_rows: tuple[int, ...]
) -> Grid:
    rows = sheet.to_python(skip_empty_area=False)
    width = max([*map(len, rows), *(column + 1 for _, column in errors)], default=0)
    rows += [[] for _ in range(len(rows), max((row + 1 for row, _ in errors), default=0))]
    cells = [_cell(cell) for row in rows for cell in row + [""] * (width - len(row))]
    for (row, column), error in errors.items():
        cells[row * width + column] = error
    is_merged, over_rows = False, []
    for (top, left), (bottom, right) in sheet.merged_cell_ranges or ():
        if top + 1 in header_rows[:-1] and top < len(rows):
            is_merged = True
            for column in range(left + 1, min(right + 1, width)):
                cells[top * width + column] = cells[top * width + left]
        if bottom > top and not (top + 1 in header_rows and bottom + 1 in header_rows):
            over_rows.append((top + 1, bottom + 1))
    if over_rows:
        caution("merged-cells", file=path.name, first=over_rows[0][0], last=over_rows[0][1])
    grid = Grid.of(path, cells, [width] * len(rows), range(1, len(rows) + 1))
    return replace(grid, unit="row", is_merged=is_merged)


def _cell(value: Any) -> str | float:
    """A date is text, so that it is never taken for its serial number."""
    if isinstance(value, bool):
        return "TRUE" if value else "FALSE"
    if isinstance(value, int | float):
        return float(value) if abs(value) < float("inf") else str(value)
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return str(value)
