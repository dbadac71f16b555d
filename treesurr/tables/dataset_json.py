"""Reading CDISC Dataset-JSON: version 1.1 as one object or a line a row, and version 1.0."""

import json
import re
from collections.abc import Callable, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from treesurr.errors import TreesurrError, caution, listing
from treesurr.tables.columns import is_number
from treesurr.tables.options import (
    ReadOptions,
    check_distinct,
    check_shape,
    damaged,
    file_content,
    integer_column,
    labelled,
    option,
    text_column,
)

_NUMERIC = ("integer", "float", "double", "decimal")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?")  # the standard allows these commas
_DATETIME = re.compile(r"\d{4}-\d\d-\d\d(T\d\d:\d\d(:\d\d(\.\d+)?)?)?")
_TIME = re.compile(r"(\d\d):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?")
_TIME_FORMATS = {"datetime": "DATETIME20.", "time": "TIME8."}
_SPACE = re.compile(r"[ \t\r\n]*")


def read_dataset_json(path: Path, options: ReadOptions) -> pd.DataFrame:
    """The file's table, with its labels, typed as its transport file would be."""
    columns, rows = _parse(path, _text(path, options.encoding))
    for number, row in enumerate(rows, start=1):
        if not isinstance(row, list) or len(row) != len(columns):
            raise damaged(path, f"row {number} is not a list of {len(columns):,} values")
    # Version 1.0 numbers its rows in a first column that is no part of the data.
    table = {
        column["name"]: _column(path, column, [row[position] for row in rows])
        for position, column in enumerate(columns)
        if column["name"] != "ITEMGROUPDATASEQ"
    }
    return labelled(table, {column["name"]: column.get("label") for column in columns}, {})


def label_and_formats(path: Path, encoding: str | None) -> tuple[str, dict[str, str]]:
    """The table's label and each column's SAS display format, of a file that can be read."""
    header = _header(path, _next_value(path, _text(path, encoding), 0)[0])
    formats = {column["name"]: _format(column) for column in header["columns"]}
    return str(header.get("label") or ""), formats


def _format(column: dict[str, Any]) -> str:
    is_number = column.get("targetDataType") == "integer"
    usual = _TIME_FORMATS.get(str(column.get("dataType")), "") if is_number else ""
    return str(column.get("displayFormat") or usual)


def _text(path: Path, encoding: str | None) -> str:
    content = file_content(path)
    encoding = encoding or json.detect_encoding(content)
    try:
        return content.decode(encoding).removeprefix("\ufeff")
    except (UnicodeError, LookupError) as error:
        raise TreesurrError(
            f'The text in "{path}" cannot be read as {encoding}. '
            f"Name its encoding with {option('encoding')}."
        ) from error


def _parse(path: Path, text: str) -> tuple[list[dict[str, Any]], list[Any]]:
    """The descriptions of the columns, and as many rows as the file says that it has."""
    document, position = _next_value(path, text, 0)
    header = _header(path, document)
    columns, records, rows = header.get("columns"), header.get("records"), header.get("rows", [])
    if not isinstance(columns, list) or not columns or not all(map(_has_name, columns)):
        raise damaged(path, '"columns" does not name each column')
    if type(records) is not int or not isinstance(rows, list):
        raise damaged(path, '"records" must be a count and "rows" a list')
    check_shape(path, records, len(columns))
    check_distinct(path, (column["name"] for column in columns))
    while position < len(text) and len(rows) <= records:
        row, position = _next_value(path, text, position)
        rows.append(row)
    if len(rows) != records:
        found = "more" if len(rows) > records else f"{len(rows):,}"
        raise damaged(path, f"it states {records:,} records and holds {found}")
    return columns, rows


def _has_name(column: Any) -> bool:
    return isinstance(column, dict) and isinstance(column.get("name"), str)


def _next_value(path: Path, text: str, position: int) -> tuple[Any, int]:
    try:
        value, end = json.JSONDecoder().raw_decode(text, _past_space(text, position))
    except (ValueError, RecursionError) as error:
        raise damaged(path, f"it is not valid JSON ({error})") from error
    return value, _past_space(text, end)


def _past_space(text: str, position: int) -> int:
    space = _SPACE.match(text, position)
    return space.end() if space else position


def _header(path: Path, document: Any) -> dict[str, Any]:
    """The document in the layout of version 1.1."""
    if isinstance(document, dict) and document.keys() & {"clinicalData", "referenceData"}:
        return _from_version_1_0(path, document)
    if not isinstance(document, dict) or "datasetJSONVersion" not in document:
        raise TreesurrError(
            f'"{path}" is not CDISC Dataset-JSON: it has no "datasetJSONVersion". '
            "Save other tables as CSV."
        )
    version = str(document["datasetJSONVersion"])
    if version.split(".")[:2] != ["1", "1"]:
        raise TreesurrError(
            f'"{path}" states Dataset-JSON version {version[:20]}. Export it as version 1.1.'
        )
    return document


def _from_version_1_0(path: Path, document: dict[str, Any]) -> dict[str, Any]:
    try:
        parts = [document[key] for key in ("clinicalData", "referenceData") if document.get(key)]
        groups = [group for part in parts for group in part["itemGroupData"].items()]
        if len(groups) > 1:
            raise TreesurrError(
                f'"{path}" holds {len(groups)} tables ({listing(name for name, _ in groups)}). '
                "Export the one that you need to a file of its own."
            )
        group = groups[0][1]
        columns = [{**item, "dataType": item.get("type")} for item in group["items"]]
        return {**group, "columns": columns, "rows": group["itemData"]}
    except (LookupError, TypeError, AttributeError) as error:
        raise damaged(path, "it lacks the layout of Dataset-JSON 1.0") from error


def _column(path: Path, column: dict[str, Any], cells: list[Any]) -> pd.Series:
    name, kind = column["name"], column.get("dataType")

    def converted(convert: Callable[[Any], Any]) -> list[Any]:
        values: list[Any] = []
        for row, cell in enumerate(cells, start=1):
            is_blank = cell is None or (isinstance(cell, str) and not cell.strip())
            try:
                values.append(None if is_blank else convert(cell))
            except (ValueError, OverflowError) as error:
                raise TreesurrError(
                    f'Column "{name}" has "{str(cell)[:60]}" in row {row} of "{path}", which does '
                    f"not fit its type, {kind}. Correct the value or the type."
                ) from error
        return values

    if kind in _NUMERIC:
        numbers = converted(_number)
        if kind == "integer" and not any(isinstance(number, float) for number in numbers):
            return integer_column(numbers)
        return pd.Series(converted(lambda cell: float(_number(cell))), dtype=float)
    if kind == "boolean":
        return pd.Series(converted(_boolean), dtype="boolean")
    texts = converted(_string)
    # Without this target a date is text, as in SDTM, where it may be partial.
    if kind in ("date", "datetime", "time") and column.get("targetDataType") == "integer":
        try:
            return _seconds(texts) if kind == "time" else _dates(texts)
        except ValueError:
            caution("dates-read-as-text", file=path, column=name, kind=kind)
    return text_column(texts)


def _number(cell: Any) -> int | float:
    if type(cell) in (int, float):
        return cell
    text = cell.strip() if isinstance(cell, str) else ""
    text = text.replace(",", "") if _THOUSANDS.fullmatch(text) else text
    if not is_number(text):
        raise ValueError(cell)
    return int(text) if text.lstrip("+-").isdigit() else float(text)


def _boolean(cell: Any) -> bool:
    if cell not in (True, False):
        raise ValueError(cell)
    return bool(cell)


def _string(cell: Any) -> str:
    if isinstance(cell, list | dict):
        raise ValueError(cell)
    return str(cell)


def _dates(texts: Sequence[str | None]) -> pd.Series:
    if not all(_DATETIME.fullmatch(text) for text in texts if text):
        raise ValueError("a partial date, or one with a time zone")
    moments = [datetime.fromisoformat(text) if text else None for text in texts]
    return pd.Series(np.array(moments, dtype="datetime64[us]"))


def _seconds(texts: Sequence[str | None]) -> pd.Series:
    """Times of day as seconds since midnight, as SAS keeps them."""

    def seconds(text: str) -> float:
        if not (time := _TIME.fullmatch(text)):
            raise ValueError(text)
        return 3600 * int(time[1]) + 60 * int(time[2]) + float(time[3] or 0)

    return pd.Series([seconds(text) if text else None for text in texts], dtype=float)
