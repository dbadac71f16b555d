"""Reading the files of SAS, SPSS and Stata."""

import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyreadstat

from treesurr.errors import TreesurrError, caution, collecting
from treesurr.files import failing_to
from treesurr.tables.columns import as_written
from treesurr.tables.options import MAX_CELLS, ReadOptions, check_shape, option
from treesurr.tables.typed.common import (
    check_bytes,
    damaged,
    integer_column,
    labelled,
    repeated_name,
    text_column,
)
from treesurr.tables.typed.completeness import check_ending, check_one_member, transport_rows
from treesurr.tables.typed.day_counts import (
    SAS_CLOCKS,
    SPSS_CLOCKS,
    STATA_CLOCKS,
    Clock,
    sas_format,
    with_dates,
)
from treesurr.tables.typed.sas_catalog import catalog_labels

# One character a byte. Text is fetched so and decoded here, because the library's own decoding
# drops a last byte that does not fit: as UTF-8, a cp1252 "café" becomes "caf".
_BYTES = "ISO-8859-1"


@dataclass(frozen=True)
class _Format:
    read: Callable[..., Any]
    clocks: tuple[Clock, ...]
    states_encoding: bool


_XPT = _Format(pyreadstat.read_xport, SAS_CLOCKS, states_encoding=False)
_SAS = _Format(pyreadstat.read_sas7bdat, SAS_CLOCKS, states_encoding=True)
_SAV = _Format(pyreadstat.read_sav, SPSS_CLOCKS, states_encoding=True)
_POR = _Format(pyreadstat.read_por, SPSS_CLOCKS, states_encoding=True)
_DTA = _Format(pyreadstat.read_dta, STATA_CLOCKS, states_encoding=False)
_FORMATS = {
    ".xpt": _XPT,
    ".xpt5": _XPT,
    ".xpt8": _XPT,
    ".sas7bdat": _SAS,
    ".sav": _SAV,
    ".zsav": _SAV,
    ".por": _POR,
    ".dta": _DTA,
}


def read_statistical(path: Path, options: ReadOptions) -> pd.DataFrame:
    """The file's table, with its labels. Codes stay codes; every kind of missing is missing."""
    form = _FORMATS[path.suffix.lower()]
    as_bytes = _is_fetched_as_bytes(form, options.encoding)
    fetched_as = _BYTES if as_bytes else None
    cells, header = _fetch_whole(path, form, fetched_as)
    codes = header.variable_value_labels
    if form is _SAS:
        codes = catalog_labels(path, header.original_variable_types, fetched_as)
    labels = {name: label for name, label in header.column_names_to_labels.items() if label}
    is_text = {name: header.readstat_variable_types[name] == "string" for name in cells}

    texts = {*cells, *labels.values()}
    texts.update(*(cells[name] for name in cells if is_text[name]))
    texts.update(*([*pairs, *pairs.values()] for pairs in codes.values()))
    decoded = _decoded(path, texts, options.encoding) if as_bytes else {}

    def decode(text: Any) -> Any:
        return decoded.get(text, text)

    columns, value_labels = {}, {}
    for stored, values in cells.items():
        name = decode(stored)
        if is_text[stored]:
            columns[name] = text_column(map(decode, values))
        else:
            numbers = _numbers(values, header.readstat_variable_types[stored])
            display = header.original_variable_types.get(stored) or ""
            columns[name] = with_dates(numbers, display, form.clocks, name, path)
        # In a numeric column, a code that is text labels a tagged missing value.
        value_labels[name] = {
            _plain(decode(code)): decode(label)
            for code, label in codes.get(stored, {}).items()
            if isinstance(code, str) == is_text[stored] and not pd.isna(code)
        }
    return labelled(columns, {decode(k): decode(v) for k, v in labels.items()}, value_labels)


def label_and_formats(path: Path, encoding: str | None) -> tuple[str, dict[str, str]]:
    """The table's own label, and each column's display format as SAS would write it."""
    form = _FORMATS[path.suffix.lower()]
    as_bytes = _is_fetched_as_bytes(form, encoding)
    header = _fetch(path, form, _BYTES if as_bytes else None, metadataonly=True)[1]
    label, formats = header.file_label or "", header.original_variable_types
    with collecting():  # the table's reader has told of the encoding
        decoded = _decoded(path, {label, *formats}, encoding) if as_bytes else {}
    return decoded.get(label, label), {
        decoded.get(name, name): sas_format(display or "", form.clocks)
        for name, display in formats.items()
    }


def _is_fetched_as_bytes(form: _Format, encoding: str | None) -> bool:
    # A portable file carries its own table of characters, which cannot be overridden.
    return form is not _POR and (encoding is not None or not form.states_encoding)


def _numbers(values: Any, storage: str) -> pd.Series:
    if storage.startswith("int"):
        return integer_column([None if pd.isna(value) else int(value) for value in values])
    if storage == "float":
        return pd.Series(as_written(np.array(values, dtype=np.float32)))
    return pd.Series(values, dtype=float)


def _plain(code: Any) -> Any:
    return int(code) if isinstance(code, float) and code.is_integer() else code


def _fetch_whole(path: Path, form: _Format, encoding: str | None) -> tuple[dict[str, Any], Any]:
    """The cells by column and the metadata, once the file is known to be whole and not too big."""
    with failing_to("read", path):
        size = path.stat().st_size
    check_bytes(path, size)
    if size == 0:
        raise damaged(path, "it is empty")
    if form is _XPT:
        check_one_member(path)
    header = _fetch(path, form, encoding, metadataonly=True)[1]
    check_ending(path)
    n_columns, row_bytes = len(header.column_names), sum(header.variable_storage_width.values())
    if n_columns == 0:
        raise damaged(path, "it has no columns")
    stated = max(header.number_rows or 0, 0)
    n_rows = transport_rows(path, row_bytes) if form is _XPT else stated
    check_shape(path, n_rows, n_columns)
    check_bytes(path, n_rows * row_bytes)

    # SPSS need not state its number of rows: then reading stops one row past the limit.
    row_limit = 0 if n_rows else MAX_CELLS // n_columns + 1
    cells, header = _fetch(path, form, encoding, row_limit=row_limit)
    found = min(map(len, cells.values()))
    check_shape(path, found, n_columns)
    if found < stated:
        raise damaged(path, f"it states {stated:,} rows and holds {found:,}")
    return cells, header


def _fetch(path: Path, form: _Format, encoding: str | None, **settings: Any) -> Any:
    if encoding:
        settings["encoding"] = encoding
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("error", message="column .* is duplicated")
            return form.read(
                str(path), disable_datetime_conversion=True, output_format="dict", **settings
            )
    except Exception as error:  # on a damaged file, the library raises errors of many kinds
        if repeated := re.match("column '(.*)' is duplicated", str(error)):
            raise repeated_name(path, repeated[1]) from error
        if isinstance(error, UnicodeError) or re.search("encoding|character set", str(error)):
            raise TreesurrError(
                f'The text in "{path}" is not in the encoding that the file states. '
                f"Name the right one with {option('encoding')}."
            ) from error
        raise damaged(path, error) from error


def _decoded(path: Path, fetched: set[Any], encoding: str | None) -> dict[str, str]:
    """What each text that was fetched as bytes says, in one encoding for the whole file."""
    texts = [text for text in fetched if isinstance(text, str)]
    candidates = [encoding] if encoding else ["utf-8", "cp1252"]
    for candidate in candidates:
        try:
            decoded = {text: text.encode(_BYTES).decode(candidate) for text in texts}
        except (UnicodeError, LookupError):
            continue
        if candidate != candidates[0]:
            example = min(text for text in decoded.values() if not text.isascii())
            caution(
                "encoding-guessed",
                file=path,
                encoding=candidate,
                has_example=True,
                example=example[:60],
            )
        return decoded
    raise TreesurrError(
        f'The text in "{path}" cannot be read as {" or ".join(candidates)}. '
        f"Name its encoding with {option('encoding')}."
    )
