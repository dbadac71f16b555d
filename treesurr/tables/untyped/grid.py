"""The cells of a text file or a sheet, before anything is known of their meaning."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from treesurr.tables.untyped.byte_cells import Cells, PackedCells, Positions


def spelt(cell: str | float) -> str:
    """A cell as text without the spaces around it."""
    return cell.strip() if isinstance(cell, str) else repr(cell).removesuffix(".0")


@dataclass(frozen=True)
class Grid:
    """Rows of any width. Row i is `cells[starts[i]:][:widths[i]]` and begins on `lines[i]`."""

    path: Path
    cells: Cells | PackedCells
    starts: Positions
    widths: Positions
    lines: Positions
    unit: str = "line"
    is_merged: bool = False  # whether merged cells have shown how far each upper name reaches

    @classmethod
    def of(cls, path: Path, cells: list[Any] | PackedCells, widths: Any, lines: Any) -> "Grid":
        """From all the cells, row after row."""
        widths = np.asarray(widths, dtype=np.int64)
        flat = np.fromiter(cells, object, len(cells)) if isinstance(cells, list) else cells
        return cls(path, flat, widths.cumsum() - widths, widths, np.asarray(lines, dtype=np.int64))

    def __len__(self) -> int:
        return len(self.lines)

    def take(self, rows: Any) -> "Grid":
        """Only the rows picked by a slice, a mask or positions."""
        return replace(
            self, starts=self.starts[rows], widths=self.widths[rows], lines=self.lines[rows]
        )

    def row(self, index: int) -> list[str]:
        """One row as trimmed text."""
        start = self.starts[index]
        return [spelt(cell) for cell in self.cells[start : start + self.widths[index]]]

    def column(self, index: int) -> Cells:
        """One column, blank where a row is too short to reach it."""
        reaches = self.widths > index
        if reaches.all():
            return self.cells[self.starts + index]
        column = np.full(len(self), "", dtype=object)
        column[reaches] = self.cells[self.starts[reaches] + index]
        return column

    def coded_column(self, index: int) -> tuple[Positions, Cells]:
        """Each row's position in a list of the column's cells, with few repeats where quick."""
        if isinstance(self.cells, PackedCells) and (self.widths > index).all():
            return self.cells.coded(self.starts + index)
        return np.arange(len(self)), self.column(index)

    def without_empty_rows(self) -> "Grid":
        """Looks along each row only as far as its first filled cell."""
        filled = np.zeros(len(self), dtype=bool)
        if isinstance(self.cells, PackedCells):
            filled = self.cells.begin_visibly(self.starts)
        unsure, index = np.flatnonzero(~filled & (self.widths > 0)), 0
        while len(unsure):
            positions, cells = self.take(unsure).coded_column(index)
            has_text = np.fromiter(map(str.strip, map(str, cells)), bool, len(cells))
            filled[unsure] = has_text[positions]
            index += 1
            unsure = unsure[~filled[unsure] & (self.widths[unsure] > index)]
        return self.take(filled)

    def quote(self, index: int) -> str:
        """A row as a message shows it: where it is and how it begins."""
        text = " | ".join(filter(None, self.row(index)))
        return f'{self.unit} {self.lines[index]} ("{text[:60]}{"…" * (len(text) > 60)}")'
