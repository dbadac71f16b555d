"""A file of any format becomes a DataFrame."""

from collections.abc import Mapping
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from treesurr.errors import TreesurrError, caution, listing
from treesurr.files import PathLike
from treesurr.settings import called_with
from treesurr.tables import dataset_json
from treesurr.tables.columns import (
    as_texts,
    cell_text,
    distinct_texts,
    find_column,
    is_meant_as_numbers,
    is_number,
    split_limit,
)
from treesurr.tables.options import ReadOptions, checked, option
from treesurr.tables.words import normalized

# --------------------------------------------------------------------------------------------------
# Laboratory values beyond a limit, such as "<0.5", become numbers as the user says.
# --------------------------------------------------------------------------------------------------


def with_limits_read(column: pd.Series, rule: str) -> pd.Series:
    """The column with a number for each such cell, and a caution that counts them.

    Groups such as "<65" and "≥65" are no measurements, and stay as they are.
    """
    if column.dtype.kind != "O" or isinstance(column.dtype, pd.PeriodDtype):
        return column
    positions, texts = distinct_texts(column)
    parts = {text: split_limit(text) for text in texts if text is not None}
    numbers = {
        text: _number(sign, float(rest), rule)
        for text, (sign, rest) in parts.items()
        if sign and is_number(rest)
    }
    is_one_limit = len(numbers) == len(parts) == 1  # as where one subject is scored
    if not numbers or not (is_one_limit or is_meant_as_numbers(column)):
        return column
    counts = pd.Series(np.array(texts, dtype=object)[positions]).value_counts()
    told = (f'"{text}" as {number:.10g} ({counts[text]:,})' for text, number in numbers.items())
    caution(
        "values-beyond-limit",
        column=column.name,
        file=column.attrs["source"],
        values=int(counts[list(numbers)].sum()),
        read=listing(told, 5),
    )
    read = [cell_text(numbers[text]) if text in numbers else text for text in texts]
    is_numeric = all(text is None or is_number(text) for text in read)
    return pd.Series(np.array(read, dtype=float if is_numeric else object)[positions])


def _number(sign: str, limit: float, rule: str) -> float:
    # Half of a negative limit would lie above it.
    return limit / 2 if rule == "half" and sign[0] in "<≤" and limit > 0 else limit


# --------------------------------------------------------------------------------------------------
# A file of any format becomes a DataFrame.
# --------------------------------------------------------------------------------------------------

# The module of each format has a function read_<module>. Any other suffix is delimited text.
_FORMATS = {
    "excel": (".xlsx", ".xlsm", ".xls"),
    "sas_spss_stata": (".xpt", ".xpt5", ".xpt8", ".sas7bdat", ".sav", ".zsav", ".por", ".dta"),
    "dataset_json": (".json", ".ndjson", ".dsjc"),
    "parquet": (".parquet",),
    "r_data": (".rds", ".rda", ".rdata"),
}


@dataclass(frozen=True, eq=False)
class _ReadArguments(ReadOptions):
    path: PathLike


@called_with(_ReadArguments)
def read_table(given: _ReadArguments) -> pd.DataFrame:
    """Read delimited text, Excel, R, SAS, SPSS, Stata, Dataset-JSON or Parquet, by the suffix.

    What an option does not say is worked out from the file. A file that could be read two ways is
    refused, and the message names the option that settles it.

    Parameters
    ----------
    $settings
    """
    path, options = given.path, checked(given)
    try:
        file = Path(path)
    except TypeError as error:
        raise TreesurrError(f"Expected a file's path, got {type(path).__name__}.") from error
    form = format_of(file)
    reader = getattr(import_module(f"treesurr.tables.{form}"), f"read_{form}")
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


# --------------------------------------------------------------------------------------------------
# How a file shows its table: what a DataFrame does not hold, and a copy of the table should.
# --------------------------------------------------------------------------------------------------


def read_display(path: Path, encoding: str | None) -> dict[str, Any]:
    """The "table_label" and each column's SAS display "formats", as `attrs` for the writers.

    The file must be one that `read_table` accepts.
    """
    label = ""
    formats: dict[str, str] = {}
    if format_of(path) == "sas_spss_stata":
        from treesurr.tables.sas_spss_stata import label_and_formats  # loads pyreadstat

        label, formats = label_and_formats(path, encoding)
    elif format_of(path) == "dataset_json":
        label, formats = dataset_json.label_and_formats(path, encoding)
    return {"table_label": label, "formats": {name: it for name, it in formats.items() if it}}
