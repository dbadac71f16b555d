"""Writing a SAS transport file, version 5. Data that do not fit are refused, never cut."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat

from treesurr.errors import TreesurrError, caution
from treesurr.tables.typed.day_counts import SAS_CLOCKS, SAS_DATE, SAS_DATETIME, SAS_EPOCH, clock_of
from treesurr.tables.writing.column_values import Column

_NAME = re.compile(r"[A-Za-z_][A-Za-z0-9_]{0,7}")
_NAME_RULE = "1 to 8 letters (A to Z), digits or underscores, not starting with a digit"
_MAX_LABEL, _MAX_TEXT, _MAX_COLUMNS = 40, 200, 9_999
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
    return len(label.encode()) <= _MAX_LABEL


def shortened(label: str) -> str:
    """The label, cut to fit if need be."""
    return (
        label if fits(label) else label.encode()[: _MAX_LABEL - 3].decode(errors="ignore") + "..."
    )


def write_xpt(columns: list[Column], draft: Path, member: str, label: str) -> None:
    """Write the columns as the file's one member, with text in UTF-8."""
    _check_names(columns)
    columns = [_formatted(_fitted(column)) for column in columns]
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


def _check_names(columns: list[Column]) -> None:
    if len(columns) > _MAX_COLUMNS:
        raise TreesurrError(
            f"XPT version 5 holds {_MAX_COLUMNS:,} columns, and the table has {len(columns):,}. "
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


def _fitted(column: Column) -> Column:
    if (size := len(column.label.encode())) > _MAX_LABEL:
        raise TreesurrError(
            f'The label of column "{column.name}" takes {size} bytes, and XPT version 5 holds '
            f"{_MAX_LABEL}. Give a shorter one under [labels] in a study file, {_OTHERWISE}"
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
        lambda text: len(text.encode()) > _MAX_TEXT,
        f"longer than the {_MAX_TEXT} bytes of XPT version 5. Shorten it, {_OTHERWISE}",
    )
    column.refuse(lambda text: "\0" in text, f"with a null character. Remove it, {_OTHERWISE}")
    if any(cell and cell.endswith(" ") for cell in column.cells):
        caution("trailing-spaces-lost", column=column.name)
    return replace(column, cells=[cell or "" for cell in column.cells])


def _formatted(column: Column) -> Column:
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


def _ends_blank(column: Column) -> bool:
    return column.kind == "text" and bool(column.cells) and not column.cells[-1].strip(" ")


def _stored(column: Column) -> pd.Series:
    if column.kind in _MOMENTS and (clock := clock_of(column.display, SAS_CLOCKS)):
        elapsed = np.array(column.cells, dtype="datetime64[us]") - SAS_EPOCH
        return pd.Series(elapsed / np.timedelta64(clock.tick, "us"))
    return pd.Series(column.cells, dtype=object if column.kind == "text" else float)
