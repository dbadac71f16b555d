"""A file of any format becomes a DataFrame."""

from collections.abc import Mapping, Sequence
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd

from treesurr.errors import TreesurrError
from treesurr.files import PathLike
from treesurr.tables.columns import as_texts, distinct_texts, find_column, is_number
from treesurr.tables.limits import with_limits_read
from treesurr.tables.options import MissingCodes, ReadOptions, checked, option
from treesurr.tables.words import normalized

# The module of each format has a function read_<module>. Any other suffix is delimited text.
_FORMATS = {
    "excel": (".xlsx", ".xlsm", ".xls"),
    "statistical": (".xpt", ".xpt5", ".xpt8", ".sas7bdat", ".sav", ".zsav", ".por", ".dta"),
    "dataset_json": (".json", ".ndjson", ".dsjc"),
    "parquet": (".parquet",),
    "r_data": (".rds", ".rda", ".rdata"),
}


def read_table(
    path: PathLike,
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header_row: int | Sequence[int] | None = None,
    missing: MissingCodes = (),
    text: Sequence[str] | bool = (),
    limits: str | None = None,
) -> pd.DataFrame:
    """Read delimited text, Excel, R, SAS, SPSS, Stata, Dataset-JSON or Parquet, by the suffix.

    What an option does not say is worked out from the file. A file that could be read two ways is
    refused, and the message names the option that settles it.

    Parameters
    ----------
    sheet : str or int, optional
        The name of a workbook's sheet, or its number from 1; the name of an R data frame.
    encoding : str, optional
        That of the text, such as "cp1250".
    delimiter : str, optional
        One character, "tab" or "space".
    decimal : {".", ","}, optional
    header_row : int or list of int, optional
        The line or sheet row, from 1, that holds the column names; or several, as [1, 2].
    missing : list or dict
        Codes such as -99 that mean missing: a list for all columns, or a dict by column.
    text : list of str, or True
        Columns to keep as text. True keeps every cell of delimited text or a sheet as spelt.
    limits : {"half", "limit"}, optional
        "half" reads "<0.5" as 0.25 and ">100" as 100; "limit" reads both as the limit.
    """
    options = checked(
        ReadOptions(sheet, encoding, delimiter, decimal, header_row, missing, text, limits)
    )
    try:
        file = Path(path)
    except TypeError as error:
        raise TreesurrError(f"Expected a file's path, got {type(path).__name__}.") from error
    form = format_of(file)
    kind = "untyped" if form in ("delimited", "excel") else "typed"
    reader = getattr(import_module(f"treesurr.tables.{kind}.{form}"), f"read_{form}")
    table = _named(file, reader(file, options))
    if options.text is not True:
        _apply_declarations(table, options)
    return table


def format_of(path: Path) -> str:
    """The name of the module that reads the file: "delimited", "excel" and so on."""
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    return next((form for form, suffixes in _FORMATS.items() if suffix in suffixes), "delimited")


def _trimmed(name: object) -> str:
    """A name wrapped in its cell is one line, and a non-breaking space is a space."""
    return " ".join(str(name).replace("\u200b", "").replace("\ufeff", "").split())


def _named(path: Path, table: pd.DataFrame) -> pd.DataFrame:
    names: dict[str, str] = {}
    for name in map(_trimmed, table.columns):
        if (earlier := names.get(normalized(name))) is not None:
            both = f'"{name}"' if name == earlier else f'"{earlier}" and "{name}"'
            raise TreesurrError(
                f'"{path}" has two columns named {both}. Rename one or, if these are not the '
                f"column names, give their line with {option('header_row')}."
            )
        names[normalized(name)] = name
    table.columns, table.index = pd.Index(names.values()), pd.RangeIndex(len(table))
    table.attrs["source"] = path.name
    for key in ("labels", "value_labels", "units"):
        table.attrs[key] = {_trimmed(name): it for name, it in table.attrs.get(key, {}).items()}
    return table


def _apply_declarations(table: pd.DataFrame, options: ReadOptions) -> None:
    for name in options.missing if isinstance(options.missing, Mapping) else ():
        find_column(table, name)  # A misspelt name would leave its codes in the data.
    for name in () if isinstance(options.text, bool) else options.text:
        column = find_column(table, name)
        if pd.api.types.is_numeric_dtype(column):
            table[column.name] = as_texts(column)
    for name in table.columns:
        if codes := options.missing_codes(name):
            table[name] = _blanked(table[name], codes)
        if options.limits and not options.is_text(name):
            table[name] = with_limits_read(table[name], options.limits)


def _blanked(column: pd.Series, codes: list[str]) -> pd.Series:
    numbers = [float(code) for code in codes if is_number(code)]
    if pd.api.types.is_bool_dtype(column):
        return column
    if pd.api.types.is_numeric_dtype(column):
        # Compared one by one, a code takes the precision of a single-precision column.
        matches = [(column == number).to_numpy(bool, na_value=False) for number in numbers]
        coded = np.any([np.zeros(len(column), dtype=bool), *matches], axis=0)
    else:
        positions, texts = distinct_texts(column)
        coded = np.array([_is_code(text, codes, numbers) for text in texts])[positions]
    if not coded.any():
        return column
    if column.dtype.kind in "iu" and column.abs().max() > 2**53:
        column = column.convert_dtypes()  # As floats, long identifiers would change.
    return column.mask(coded)


def _is_code(text: str | None, codes: list[str], numbers: list[float]) -> bool:
    """Subject "099" is not the code 99."""
    if text is None:
        return False
    is_padded = text[0] == "0" and text[1:2].isdigit()
    return normalized(text) in codes or (
        is_number(text) and not is_padded and float(text) in numbers
    )
