"""Writing a table, with its identifiers unchanged and its rows in their order."""

import json
import re
from pathlib import Path

import pandas as pd

from treesurr.errors import TreesurrError, caution, listing
from treesurr.files import PathLike, replacing
from treesurr.tables.typed.parquet import load_pyarrow
from treesurr.tables.writing.column_values import Column, outgoing_columns
from treesurr.tables.writing.spreadsheet import defused
from treesurr.tables.writing.xlsx import write_xlsx
from treesurr.tables.writing.xpt import member_name, write_xpt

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


def _delimited(columns: list[Column], delimiter: str) -> str:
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


def _write_parquet(table: pd.DataFrame, columns: list[Column], draft: Path) -> None:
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
