"""Parquet files, with a column's labels in the metadata of its field."""

import importlib
import json
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from treesurr.errors import TreesurrError
from treesurr.files import failing_to
from treesurr.tables.columns import as_factor
from treesurr.tables.options import (
    ReadOptions,
    check_bytes,
    check_distinct,
    check_shape,
    damaged,
    integer_column,
    labelled,
    text_column,
)


def load_pyarrow() -> Any:
    """The optional library, with its Parquet module."""
    try:
        importlib.import_module("pyarrow.parquet")
        return importlib.import_module("pyarrow")
    except ImportError as error:
        raise TreesurrError(
            'Parquet files need pyarrow. Install it with: pip install "treesurr[parquet]"'
        ) from error


def read_parquet(path: Path, options: ReadOptions) -> pd.DataFrame:
    """The file's table; a stored pandas index becomes a column. Parquet's text is always UTF-8."""
    arrow = load_pyarrow()
    with failing_to("read", path), path.open("rb") as stream:
        check_bytes(path, path.stat().st_size)
        try:
            file = arrow.parquet.ParquetFile(stream, page_checksum_verification=True)
            _check_size(path, file)
            return _frame(arrow, file.read())
        except TreesurrError:
            raise
        except (arrow.ArrowException, OSError, ValueError, OverflowError) as error:
            raise damaged(path, error) from error


def _check_size(path: Path, file: Any) -> None:
    metadata = file.metadata
    check_shape(path, metadata.num_rows, metadata.num_columns)
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    check_bytes(path, sum(group.total_byte_size for group in groups))
    check_distinct(path, file.schema_arrow.names)


def _frame(arrow: Any, stored: Any) -> pd.DataFrame:
    columns = _named_range(stored)
    factors = _factors(arrow, stored.schema)
    labels, value_labels = _pandas_labels(stored.schema), {}
    for field, cells in zip(stored.schema, stored.columns, strict=True):
        is_bare_index = field.name == "__index_level_0__" and "index" not in stored.schema.names
        name = "index" if is_bare_index else field.name
        columns[name] = _column(arrow, cells)
        if field.name in factors:
            columns[name] = as_factor(columns[name])
        metadata = field.metadata or {}
        if b"label" in metadata:
            labels[name] = metadata[b"label"].decode(errors="replace")
        with suppress(KeyError, ValueError, TypeError):
            pairs = json.loads(metadata[b"value_labels"])
            value_labels[name] = {code: str(label) for code, label in pairs}
    return labelled(columns, labels, value_labels)


def _column(arrow: Any, cells: Any) -> pd.Series:
    types = arrow.types
    if types.is_dictionary(cells.type):
        cells = cells.cast(cells.type.value_type)
    kind = cells.type
    if str(kind) in ("string", "large_string", "string_view"):
        return text_column(cells.to_pylist())
    if types.is_integer(kind) or (types.is_decimal(kind) and kind.scale <= 0):
        return integer_column([None if cell is None else int(cell) for cell in cells.to_pylist()])
    if types.is_decimal(kind):
        return pd.Series(cells.to_pylist(), dtype=float)
    if types.is_boolean(kind) and cells.null_count:
        return pd.Series(cells.to_pylist(), dtype="boolean")
    return cells.to_pandas(date_as_object=False)


def _factors(arrow: Any, schema: Any) -> set[str]:
    """The unordered categories. Only pandas' own notes tell of those that are numbers."""
    coded = (field for field in schema if arrow.types.is_dictionary(field.type))
    names = {field.name for field in coded if not field.type.ordered}
    with suppress(LookupError, TypeError, ValueError):
        for column in schema.pandas_metadata["columns"]:
            if column["pandas_type"] == "categorical" and not column["metadata"]["ordered"]:
                names.add(column["field_name"])
    return names


def _named_range(stored: Any) -> dict[str, pd.Series]:
    """An index of evenly spaced identifiers, of which pandas stores only the ends and the step."""
    with suppress(LookupError, ValueError, TypeError):
        (index,) = stored.schema.pandas_metadata["index_columns"]
        numbers = range(index["start"], index["stop"], index["step"])
        name = index["name"]
        if name is not None and name not in stored.schema.names and len(numbers) == len(stored):
            return {str(name): pd.Series(numbers)}
    return {}


def _pandas_labels(schema: Any) -> dict[str, Any]:
    """The labels of a frame that pandas saved together with its `attrs`."""
    with suppress(KeyError, ValueError, TypeError):
        return dict(json.loads(schema.metadata[b"PANDAS_ATTRS"])["labels"])
    return {}
