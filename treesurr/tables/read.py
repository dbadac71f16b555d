"""A file becomes a DataFrame."""

import io
from pathlib import Path

import pandas as pd

from treesurr.errors import TreesurrError
from treesurr.files import PathLike, read_bytes
from treesurr.tables.columns import MISSING_WORDS, is_number

MAX_BYTES = 2 * 2**30


def read_table(path: PathLike) -> pd.DataFrame:
    """Read a CSV file. A column of plain numbers becomes numeric; any other stays text."""
    content = io.BytesIO(read_bytes(path, most=MAX_BYTES))
    try:
        cells = pd.read_csv(content, dtype=object, keep_default_na=False, header=None)
    except ValueError as error:
        raise TreesurrError(f'Cannot read "{path}" as CSV: {str(error).strip()}') from error
    table = pd.concat([_typed(cells[column].iloc[1:]) for column in cells], axis=1)
    table = table.set_axis(cells.iloc[0].str.strip().tolist(), axis=1).reset_index(drop=True)
    table.attrs["source"] = Path(path).name
    return table


def _typed(cells: pd.Series) -> pd.Series:
    cells = cells.str.strip()
    cells = cells.mask(cells.str.casefold().isin(MISSING_WORDS))
    present = cells.dropna()
    if present.map(is_number).all() and not present.str.match(r"0\d").any():
        return cells.astype(float) if len(present) < len(cells) else pd.to_numeric(cells)
    return cells
