"""A table's columns as plain Python values, the form from which every writer starts."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import date, datetime, time
from typing import Any, Literal

import numpy as np
import pandas as pd

from treesurr.errors import TreesurrError, caution
from treesurr.tables.columns import as_frame
from treesurr.tables.typed.day_counts import SAS_CLOCKS, SECOND, clock_of

Kind = Literal["text", "number", "boolean", "date", "datetime"]


@dataclass(frozen=True)
class Column:
    """`cells` are all of one kind, or None where missing. A number is an int or a float."""

    name: str
    label: str
    kind: Kind
    cells: list[Any]
    display: str = ""  # its format in SAS

    def as_text(self) -> "Column":
        """The same column with each value spelt out."""
        cells = [None if cell is None else spelt(cell) for cell in self.cells]
        return replace(self, kind="text", cells=cells)

    def with_digits_kept(self, largest: int, suffix: str) -> "Column":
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


def outgoing_columns(table: pd.DataFrame) -> list[Column]:
    """The table's columns in order, without its index."""
    frame, labels = as_frame(table), table.attrs.get("labels", {})
    if frame.shape[1] == 0:
        raise TreesurrError("The table has no columns, so there is nothing to write.")
    formats = table.attrs.get("formats", {})
    return [
        _column(str(name), str(labels.get(name) or ""), formats.get(name, ""), cells)
        for name, cells in frame.items()
    ]


def _column(name: str, label: str, display: str, values: pd.Series) -> Column:
    pairs = zip(values.astype(object), values.isna(), strict=True)
    cells = [None if is_missing else _plain(cell) for cell, is_missing in pairs]
    present = [cell for cell in cells if cell is not None]
    types = set(map(type, present))
    column = Column(name, label, "text", cells, display)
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
