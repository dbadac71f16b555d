"""What the readers of files with typed columns share: refusals, and the types that come out."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from treesurr.errors import TreesurrError
from treesurr.tables.options import MAX_BYTES


def damaged(path: Path, reason: object) -> TreesurrError:
    """The refusal of a file that is not whole, or not what its name says."""
    return TreesurrError(
        f'Cannot read "{path}": {str(reason)[:300].rstrip(". ")}. It may be cut short, damaged or '
        f"not a {path.suffix} file. Copy or export it again."
    )


def check_bytes(path: Path, size: int) -> None:
    """Refuse a file whose content, once decompressed, takes `size` bytes, if that is too many."""
    if size > MAX_BYTES:
        raise TreesurrError(
            f'"{path}" holds more than the limit of {MAX_BYTES / 2**20:,.0f} MiB. '
            "Save only the columns that the study needs."
        )


def repeated_name(path: Path, name: str) -> TreesurrError:
    """The refusal of a file in which two columns have this name."""
    return TreesurrError(f'"{path}" has two columns named "{name}". Rename one.')


def check_distinct(path: Path, names: Iterable[str]) -> None:
    """Refuse repeated names before one column can take the place of another."""
    for name, count in Counter(names).items():
        if count > 1:
            raise repeated_name(path, name)


def text_column(cells: Iterable[Any]) -> pd.Series:
    """Text as it was stored, with blank cells missing."""
    return pd.Series([cell if isinstance(cell, str) and cell.strip() else None for cell in cells])


def integer_column(cells: Sequence[int | None]) -> pd.Series:
    """Whole numbers with every digit kept: as text, if 64 bits do not hold them."""
    if any(cell is not None and not -(2**63) <= cell < 2**63 for cell in cells):
        return text_column(None if cell is None else str(cell) for cell in cells)
    return pd.Series(pd.array(list(cells), dtype="Int64" if None in cells else "int64"))


def labelled(
    columns: Mapping[str, pd.Series],
    labels: Mapping[str, Any],
    value_labels: Mapping[str, Mapping[Any, str]],
) -> pd.DataFrame:
    """The table, with those labels that are not blank."""
    table = pd.DataFrame(columns)
    table.attrs["labels"] = {
        name: label.strip()
        for name, label in labels.items()
        if name in columns and isinstance(label, str) and label.strip()
    }
    table.attrs["value_labels"] = {name: codes for name, codes in value_labels.items() if codes}
    return table
