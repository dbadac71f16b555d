"""Writing a table, with its identifiers unchanged and its rows in their order."""

import io
import json
import math
import numbers
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import date, datetime, time
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
import pyreadstat
import xlsxwriter

from treesurr.errors import TreesurrError, caution, listing
from treesurr.files import PathLike, replacing
from treesurr.tables.columns import as_frame, defused
from treesurr.tables.parquet import load_pyarrow
from treesurr.tables.sas_spss_stata import (
    SAS_CLOCKS,
    SAS_DATE,
    SAS_DATETIME,
    SAS_EPOCH,
    SECOND,
    clock_of,
)

# --------------------------------------------------------------------------------------------------
# A table's columns as plain Python values, the form from which every writer starts.
# --------------------------------------------------------------------------------------------------

Kind = Literal["text", "number", "boolean", "date", "datetime"]


@dataclass(frozen=True)
class TypedColumn:
    """`cells` are all of one kind, or None where missing. A number is an int or a float."""

    name: str
    label: str
    kind: Kind
    cells: list[Any]
    display: str = ""  # its format in SAS

    def as_text(self) -> "TypedColumn":
        """The same column with each value spelt out."""
        cells = [None if cell is None else spelt(cell) for cell in self.cells]
        return replace(self, kind="text", cells=cells)

    def with_digits_kept(self, largest: int, suffix: str) -> "TypedColumn":
        """The column, as text if it has an integer beyond the `largest` that the format keeps."""
        if not any(type(cell) is int and abs(cell) > largest for cell in self.cells):
            return self
        caution("long-numbers-as-text", column=self.name, suffix=suffix)
        return self.as_text()

    def refuse(self, is_bad: Callable[[Any], object], problem: str) -> None:
        """Refuse the column at the first cell that `is_bad`."""
        for row, cell in enumerate(self.cells, start=1):
            if cell is not None and is_bad(cell):
                raise TreesurrError(
                    f'Column "{self.name}" has "{spelt(cell)[:60]}" in row {row}, {problem}'
                )


def spelt(cell: Any) -> str:
    """A value as text that reads back the same. SAS's identifier 1001.0 is written 1001."""
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0")
    return cell.isoformat() if isinstance(cell, date) else str(cell)


def outgoing_columns(table: pd.DataFrame) -> list[TypedColumn]:
    """The table's columns in order, without its index."""
    frame, labels = as_frame(table), table.attrs.get("labels", {})
    if frame.shape[1] == 0:
        raise TreesurrError("The table has no columns, so there is nothing to write.")
    formats = table.attrs.get("formats", {})
    return [
        _column(str(name), str(labels.get(name) or ""), formats.get(name, ""), cells)
        for name, cells in frame.items()
    ]


def _column(name: str, label: str, display: str, values: pd.Series) -> TypedColumn:
    pairs = zip(values.astype(object), values.isna(), strict=True)
    cells = [None if is_missing else _plain(cell) for cell, is_missing in pairs]
    present = [cell for cell in cells if cell is not None]
    types = set(map(type, present))
    column = TypedColumn(name, label, "text", cells, display)
    if types == {bool}:
        return replace(column, kind="boolean")
    if types <= {int, float} and (types or pd.api.types.is_numeric_dtype(values)):
        return replace(column, kind="number")
    if types == {date}:
        return replace(column, kind="date")
    may_be_moments = types or pd.api.types.is_datetime64_dtype(values)
    if may_be_moments and all(isinstance(c, datetime) and c.tzinfo is None for c in present):
        clock = clock_of(display, SAS_CLOCKS)
        if (clock and clock.tick == SECOND) or any(cell.time() != time() for cell in present):
            return replace(column, kind="datetime")
        return replace(column, kind="date", cells=[cell and cell.date() for cell in cells])
    return column.as_text()


def _plain(cell: Any) -> Any:
    if isinstance(cell, bool | np.bool_):
        return bool(cell)
    if isinstance(cell, numbers.Integral):
        return int(cell)
    return float(cell) if isinstance(cell, float | np.floating) else cell


# --------------------------------------------------------------------------------------------------
# Writing an Excel workbook in which text stays text and numbers keep every digit.
# --------------------------------------------------------------------------------------------------

_XLSX_MAX_ROWS, _XLSX_MAX_COLUMNS, _XLSX_MAX_TEXT = (
    1_048_575,
    16_384,
    32_767,
)  # rows below the header
_LARGEST_INTEGER = 10**15 - 1  # Excel keeps 15 digits
_DISPLAYS = {"date": "yyyy-mm-dd", "datetime": "yyyy-mm-dd hh:mm:ss"}
_REMEDY = "Write .csv or .parquet instead."


class _Exact(float):
    """XlsxWriter formats a number with 16 digits, and a float may need 17."""

    def __format__(self, spec: str) -> str:
        return repr(float(self)).upper().removesuffix(".0")


def write_xlsx(columns: list[TypedColumn], draft: Path) -> None:
    """Write one sheet, with the names in its first row."""
    n_rows = len(columns[0].cells)
    if n_rows > _XLSX_MAX_ROWS or len(columns) > _XLSX_MAX_COLUMNS:
        raise TreesurrError(
            f"The table has {n_rows:,} rows and {len(columns):,} columns; an Excel sheet holds "
            f"{_XLSX_MAX_ROWS:,} and {_XLSX_MAX_COLUMNS:,}. {_REMEDY}"
        )
    columns = [_fitted_to_xlsx(column) for column in columns]
    content = io.BytesIO()
    with xlsxwriter.Workbook(content, {"in_memory": True}) as book:
        sheet = book.add_worksheet()
        sheet.freeze_panes(1, 0)
        for position, column in enumerate(columns):
            _write_column(book, sheet, position, column)
    draft.write_bytes(content.getvalue())


def _is_too_long(text: str) -> bool:
    return len(text.encode("utf-16-le")) // 2 > _XLSX_MAX_TEXT


def _fitted_to_xlsx(column: TypedColumn) -> TypedColumn:
    too_long = f"longer than the {_XLSX_MAX_TEXT:,} characters of an Excel cell. {_REMEDY}"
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


def _write_column(book: Any, sheet: Any, position: int, column: TypedColumn) -> None:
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


# --------------------------------------------------------------------------------------------------
# Writing a SAS transport file, version 5. Data that do not fit are refused, never cut.
# --------------------------------------------------------------------------------------------------

_NAME = re.compile(r"[A-Za-z_][A-Za-z0-9_]{0,7}")
_NAME_RULE = "1 to 8 letters (A to Z), digits or underscores, not starting with a digit"
_XPT_MAX_LABEL, _XPT_MAX_TEXT, _XPT_MAX_COLUMNS = 40, 200, 9_999
# IBM floating point reaches 2**252, but from 2**249 on pyreadstat writes infinity.
_SMALLEST, _TOO_LARGE = 16.0**-65, 2.0**249
_FORMAT = re.compile(r"(?P<name>\$?([A-Z_](\w*[A-Z_])?)?)\d*(\.\d*)?", re.I | re.A)
_MOMENTS = {"date": SAS_DATE, "datetime": SAS_DATETIME}
_OTHERWISE = "or write .csv or .parquet instead."


def member_name(path: Path) -> str:
    """The name of the table inside the file, which is the file's own."""
    if not _NAME.fullmatch(path.stem):
        raise TreesurrError(
            f'Cannot write "{path}": the table in an XPT file is named after the file, with '
            f'{_NAME_RULE}. Choose a name such as "scores.xpt".'
        )
    return path.stem.upper()


def fits(label: str) -> bool:
    """Whether the label is short enough."""
    return len(label.encode()) <= _XPT_MAX_LABEL


def shortened(label: str) -> str:
    """The label, cut to fit if need be."""
    return (
        label
        if fits(label)
        else label.encode()[: _XPT_MAX_LABEL - 3].decode(errors="ignore") + "..."
    )


def write_xpt(columns: list[TypedColumn], draft: Path, member: str, label: str) -> None:
    """Write the columns as the file's one member, with text in UTF-8."""
    _check_names(columns)
    columns = [_formatted(_fitted_to_xpt(column)) for column in columns]
    if not fits(label):
        caution("table-label-cut", label=shortened(label))
    if all(_ends_blank(column) for column in columns):
        raise TreesurrError(
            "The last row is blank text, which an XPT file cannot tell from its own padding. "
            f"Add a numeric column, {_OTHERWISE}"
        )
    try:
        pyreadstat.write_xport(
            pd.DataFrame({column.name: _stored(column) for column in columns}),
            str(draft),
            table_name=member,
            file_label=shortened(label),
            file_format_version=5,
            column_labels=[column.label or None for column in columns],
            variable_format={column.name: column.display for column in columns if column.display},
        )
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError) as error:
        raise TreesurrError(
            f"The table cannot be written as XPT ({error}). Correct that, {_OTHERWISE}"
        ) from error


def _check_names(columns: list[TypedColumn]) -> None:
    if len(columns) > _XPT_MAX_COLUMNS:
        raise TreesurrError(
            f"XPT version 5 holds {_XPT_MAX_COLUMNS:,} columns, and the table has "
            f"{len(columns):,}. "
            f"Leave some out, {_OTHERWISE}"
        )
    seen: dict[str, str] = {}
    for name in (column.name for column in columns):
        if not _NAME.fullmatch(name):
            raise TreesurrError(
                f'Column "{name}" cannot be written: a name in XPT version 5 has {_NAME_RULE}. '
                f"Rename it, {_OTHERWISE}"
            )
        if name.upper() in seen:
            raise TreesurrError(
                f'Columns "{seen[name.upper()]}" and "{name}" have the same name to SAS, which '
                f"ignores letter case. Rename one, {_OTHERWISE}"
            )
        seen[name.upper()] = name


def _fitted_to_xpt(column: TypedColumn) -> TypedColumn:
    if (size := len(column.label.encode())) > _XPT_MAX_LABEL:
        raise TreesurrError(
            f'The label of column "{column.name}" takes {size} bytes, and XPT version 5 holds '
            f"{_XPT_MAX_LABEL}. Give a shorter one under [labels] in a study file, {_OTHERWISE}"
        )
    column = column.with_digits_kept(2**53, ".xpt")
    if column.kind == "number":
        column.refuse(
            lambda number: number != 0 and not _SMALLEST <= abs(number) < _TOO_LARGE,
            f"outside the range of XPT numbers ({_SMALLEST:.1e} to {_TOO_LARGE:.1e} in size). "
            f"Rescale it, {_OTHERWISE}",
        )
    if column.kind != "text":
        return column
    column.refuse(
        lambda text: len(text.encode()) > _XPT_MAX_TEXT,
        f"longer than the {_XPT_MAX_TEXT} bytes of XPT version 5. Shorten it, {_OTHERWISE}",
    )
    column.refuse(lambda text: "\0" in text, f"with a null character. Remove it, {_OTHERWISE}")
    if any(cell and cell.endswith(" ") for cell in column.cells):
        caution("trailing-spaces-lost", column=column.name)
    return replace(column, cells=[cell or "" for cell in column.cells])


def _formatted(column: TypedColumn) -> TypedColumn:
    """The column with a display format that suits what it holds: its own if possible."""
    own = _FORMAT.fullmatch(column.display)
    if column.kind in _MOMENTS:
        suits = clock_of(column.display, SAS_CLOCKS) is not None
    else:
        suits = column.display.startswith("$") == (column.kind == "text")
    if suits and own and len(own["name"]) <= 8:
        return column
    if column.display:
        caution("display-format-lost", column=column.name, display=column.display)
    return replace(column, display=_MOMENTS.get(column.kind, ""))


def _ends_blank(column: TypedColumn) -> bool:
    return column.kind == "text" and bool(column.cells) and not column.cells[-1].strip(" ")


def _stored(column: TypedColumn) -> pd.Series:
    if column.kind in _MOMENTS and (clock := clock_of(column.display, SAS_CLOCKS)):
        elapsed = np.array(column.cells, dtype="datetime64[us]") - SAS_EPOCH
        return pd.Series(elapsed / np.timedelta64(clock.tick, "us"))
    return pd.Series(column.cells, dtype=object if column.kind == "text" else float)


# --------------------------------------------------------------------------------------------------
# Writing a table, with its identifiers unchanged and its rows in their order.
# --------------------------------------------------------------------------------------------------

SUFFIXES = (".csv", ".tsv", ".xlsx", ".xpt", ".parquet")

# Any delimiter is quoted, not only ours: a spreadsheet may split the line at another.
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]')


def check_writable(path: PathLike) -> None:
    """Refuse, before any work is done, a file name under which no table can be written."""
    suffix = Path(path).suffix.lower()
    if suffix not in SUFFIXES:
        raise TreesurrError(
            f'Cannot write a table to "{path}". End the name with one of {listing(SUFFIXES)}.'
        )
    if suffix == ".xpt":
        member_name(Path(path))
    if suffix == ".parquet":
        load_pyarrow()


def write_table(table: pd.DataFrame, path: PathLike) -> None:
    """Write the table's columns, whole or not at all, in the format that the name ends with.

    XPT and Parquet keep `table.attrs["labels"]`, and XPT also its "formats" and "table_label".
    The index is not written.
    """
    check_writable(path)
    suffix, columns = Path(path).suffix.lower(), outgoing_columns(table)
    try:
        with replacing(path) as draft:
            if suffix == ".xlsx":
                write_xlsx(columns, draft)
            elif suffix == ".xpt":
                write_xpt(
                    columns, draft, member_name(Path(path)), table.attrs.get("table_label", "")
                )
            elif suffix == ".parquet":
                _write_parquet(table, columns, draft)
            else:
                draft.write_bytes(_delimited(columns, "\t" if suffix == ".tsv" else ",").encode())
    except UnicodeEncodeError as error:
        raise TreesurrError(
            f'Cannot write "{path}": {error.object[error.start : error.end]!a} in the table is '
            "not a character. Correct the text."
        ) from error


def csv_text(table: pd.DataFrame) -> str:
    """The text that `write_table` puts in a .csv file."""
    return _delimited(outgoing_columns(table), ",")


def _delimited(columns: list[TypedColumn], delimiter: str) -> str:
    fields, n_changed = [], 0
    for column in columns:
        texts = [column.name, *(cell or "" for cell in column.as_text().cells)]
        n_texts = len(texts) if column.kind == "text" else 1
        safe = [*map(defused, texts[:n_texts]), *texts[n_texts:]]
        n_changed += sum(before != after for before, after in zip(texts, safe, strict=True))
        fields.append(map(_quoted, safe))
    if n_changed:
        caution("formulas-defused", cells=n_changed)
    # A row of one missing cell is quoted, since readers pass over an empty line.
    return "".join((delimiter.join(row) or '""') + "\n" for row in zip(*fields, strict=True))


def _quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def _write_parquet(table: pd.DataFrame, columns: list[TypedColumn], draft: Path) -> None:
    arrow = load_pyarrow()
    arrays, fields = [], []
    for column, (name, values) in zip(columns, table.items(), strict=True):
        try:
            array = arrow.array(values, from_pandas=True)
        except (arrow.ArrowException, OverflowError):
            caution("mixed-column-as-text", column=name)
            array = arrow.array(column.as_text().cells, arrow.string())
        metadata = {"label": column.label} if column.label else {}
        if codes := table.attrs.get("value_labels", {}).get(name):
            # As pairs, because the keys of a JSON object could only be text.
            metadata["value_labels"] = json.dumps(list(codes.items()), default=float)
        arrays.append(array)
        fields.append(arrow.field(column.name, array.type, metadata=metadata))
    stored = arrow.Table.from_arrays(arrays, schema=arrow.schema(fields))
    with draft.open("wb") as file:
        arrow.parquet.write_table(stored, file, write_page_checksum=True)
