"""How a file shows its table: what a DataFrame does not hold, and a copy of the table should."""

import json
from pathlib import Path
from typing import Any

from treesurr.tables.compression import file_content
from treesurr.tables.read import format_of

_TIMES = {"datetime": "DATETIME20.", "time": "TIME8."}


def read_display(path: Path, encoding: str | None) -> dict[str, Any]:
    """The "table_label" and each column's SAS display "formats", as `attrs` for the writers.

    The file must be one that `read_table` accepts.
    """
    label = ""
    formats: dict[str, str] = {}
    if format_of(path) == "statistical":
        from treesurr.tables.typed.statistical import label_and_formats  # loads pyreadstat

        label, formats = label_and_formats(path, encoding)
    elif format_of(path) == "dataset_json":
        content = file_content(path)
        text = content.decode(encoding or json.detect_encoding(content))
        header = json.JSONDecoder().raw_decode(text.removeprefix("\ufeff").lstrip())[0]
        label = str(header.get("label") or "")
        formats = {column["name"]: _format(column) for column in header.get("columns", ())}
    return {"table_label": label, "formats": {name: it for name, it in formats.items() if it}}


def _format(column: dict[str, Any]) -> str:
    is_number = column.get("targetDataType") == "integer"
    usual = _TIMES.get(str(column.get("dataType")), "") if is_number else ""
    return str(column.get("displayFormat") or usual)
