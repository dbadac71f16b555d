"""How a file shows its table: what a DataFrame does not hold, and a copy of the table should."""

from pathlib import Path
from typing import Any

from treesurr.tables.read import format_of
from treesurr.tables.typed import dataset_json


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
        label, formats = dataset_json.label_and_formats(path, encoding)
    return {"table_label": label, "formats": {name: it for name, it in formats.items() if it}}
