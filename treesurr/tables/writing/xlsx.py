"""Writing an Excel workbook in which text stays text and numbers keep every digit."""

import io
import math
from pathlib import Path
from typing import Any

import xlsxwriter

from treesurr.errors import TreesurrError
from treesurr.tables.writing.column_values import Column

_MAX_ROWS, _MAX_COLUMNS, _MAX_TEXT = 1_048_575, 16_384, 32_767  # rows below the header
_LARGEST_INTEGER = 10**15 - 1  # Excel keeps 15 digits
_DISPLAYS = {"date": "yyyy-mm-dd", "datetime": "yyyy-mm-dd hh:mm:ss"}
_REMEDY = "Write .csv or .parquet instead."


class _Exact(float):
    """XlsxWriter formats a number with 16 digits, and a float may need 17."""

    def __format__(self, spec: str) -> str:
        return repr(float(self)).upper().removesuffix(".0")


def write_xlsx(columns: list[Column], draft: Path) -> None:
    """Write one sheet, with the names in its first row."""
    n_rows = len(columns[0].cells)
    if n_rows > _MAX_ROWS or len(columns) > _MAX_COLUMNS:
        raise TreesurrError(
            f"The table has {n_rows:,} rows and {len(columns):,} columns; an Excel sheet holds "
            f"{_MAX_ROWS:,} and {_MAX_COLUMNS:,}. {_REMEDY}"
        )
    columns = [_fitted(column) for column in columns]
    content = io.BytesIO()
    with xlsxwriter.Workbook(content, {"in_memory": True}) as book:
        sheet = book.add_worksheet()
        sheet.freeze_panes(1, 0)
        for position, column in enumerate(columns):
            _write_column(book, sheet, position, column)
    draft.write_bytes(content.getvalue())


def _is_too_long(text: str) -> bool:
    return len(text.encode("utf-16-le")) // 2 > _MAX_TEXT


def _fitted(column: Column) -> Column:
    too_long = f"longer than the {_MAX_TEXT:,} characters of an Excel cell. {_REMEDY}"
    if _is_too_long(column.name):
        raise TreesurrError(f'The name of column "{column.name[:60]}" is {too_long}')
    column = column.with_digits_kept(_LARGEST_INTEGER, ".xlsx")
    if column.kind == "number":
        column.refuse(math.isinf, f"which Excel cannot hold. {_REMEDY}")
    if column.kind == "text":
        column.refuse(_is_too_long, f"which is {too_long}")
    # Excel's calendar begins in 1900, and gives that year a leap day that it did not have.
    if column.kind in _DISPLAYS and any(cell and cell.year <= 1900 for cell in column.cells):
        return column.as_text()
    return column


def _write_column(book: Any, sheet: Any, position: int, column: Column) -> None:
    # The typed methods never take text for a formula or a link, as `sheet.write` does.
    sheet.write_string(0, position, column.name)
    sheet.set_column(position, position, 20)
    display = column.kind in _DISPLAYS and book.add_format({"num_format": _DISPLAYS[column.kind]})
    for row, cell in enumerate(column.cells, start=1):
        if cell is None:
            continue
        if column.kind == "text":
            sheet.write_string(row, position, cell)
        elif column.kind == "number":
            sheet.write_number(row, position, _Exact(cell))
        elif column.kind == "boolean":
            sheet.write_boolean(row, position, cell)
        else:
            sheet.write_datetime(row, position, cell, display)
