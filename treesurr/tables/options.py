"""What the user may say about how to read a file, and the limits on what is read."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from treesurr.errors import TreesurrError

MAX_BYTES = 2 * 2**30  # of a file, after decompression
MAX_COLUMNS = 50_000
MAX_CELLS = 500_000_000

MissingCodes = Sequence[str | float] | Mapping[str, Sequence[str | float]]


@dataclass(frozen=True)
class ReadOptions:
    """The arguments of `read_table`. None means: work it out from the file, or refuse."""

    sheet: str | int | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header_row: int | None = None
    missing: MissingCodes = ()
    text: Sequence[str] | bool = ()


def option(name: str) -> str:
    """How a message names a reading option."""
    return f"--{name.replace('_', '-')} ({name} in Python, or under [reading] in a study file)"


def check_shape(path: object, n_rows: int, n_columns: int) -> None:
    """Refuse a table that is past the limits. Call it before making room for the cells."""
    if n_columns > MAX_COLUMNS or n_rows * n_columns > MAX_CELLS:
        raise TreesurrError(
            f'"{path}" has {n_rows:,} rows and {n_columns:,} columns. The limits are {MAX_COLUMNS:,} '
            f"columns and {MAX_CELLS:,} cells: save only the columns that the study needs."
        )
