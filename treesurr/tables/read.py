"""A file of any format becomes a DataFrame."""

import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from treesurr.errors import TreesurrError, caution, listing
from treesurr.files import PathLike, as_path
from treesurr.settings import called_with
from treesurr.tables import dataset_json
from treesurr.tables.columns import (
    BY_COLUMN,
    as_texts,
    cell_text,
    distinct_texts,
    find_column,
    holds_percentages,
    is_beyond_a_limit,
    is_meant_as_numbers,
    is_number,
    limit_in,
    number_in,
)
from treesurr.tables.options import ReadOptions, checked, option
from treesurr.tables.words import MISSING_WORDS, normalized

# --------------------------------------------------------------------------------------------------
# Laboratory values beyond a limit, such as "<0.5", become numbers as the user says.
# --------------------------------------------------------------------------------------------------


def with_limits_read(column: pd.Series, rule: str | None, limits: dict[str, float]) -> pd.Series:
    """The column with a number for each such cell, and a caution that counts them.

    `limits` are those that words such as BLQ stand for, by sign. Groups such as "<65" and "≥65"
    are no measurements, and stay as they are.
    """
    if column.dtype.kind != "O" or isinstance(column.dtype, pd.PeriodDtype):
        return column
    positions, texts = distinct_texts(column)
    beyond = {text: found for text in texts if text and (found := limit_in(text, limits))}
    is_one_limit = len(beyond) == len({*texts} - {None}) == 1  # as where one subject is scored
    if not beyond or not (limits or is_one_limit or is_meant_as_numbers(column)):
        return column
    if rule is None:
        raise TreesurrError(
            f'Column "{column.name}" has "{next(iter(beyond))}". Say with {option("limits")} '
            'whether a value below the limit is read as "half" of it, or as the "limit".'
        )
    numbers = {text: _number(sign, limit, rule) for text, (sign, limit) in beyond.items()}
    counts = pd.Series(np.array(texts, dtype=object)[positions]).value_counts()
    told = (f'"{text}" as {number:.10g} ({counts[text]:,})' for text, number in numbers.items())
    caution(
        "values-beyond-limit",
        column=column.name,
        file=column.attrs["source"],
        values=int(counts[list(numbers)].sum()),
        read=listing(told, 5),
    )
    unit = "%" if holds_percentages(column) else ""
    read = [f"{cell_text(numbers[text])}{unit}" if text in numbers else text for text in texts]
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
        file = as_path(path)
    except TypeError as error:
        raise TreesurrError(f"Expected a file's path, got {type(path).__name__}.") from error
    form = format_of(file)
    reader = getattr(import_module(f"treesurr.tables.{form}"), f"read_{form}")
    table = _named(file, reader(file, options))
    blanked = {_trimmed(name): words for name, words in table.attrs.pop("blanked", {}).items()}
    if options.text is not True:
        _apply_declarations(table, options, blanked)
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
        if (key := unicodedata.normalize("NFC", name)) in names:
            raise TreesurrError(
                f'"{path}" has two columns named "{name}". Rename one or, if these are not the '
                f"column names, give their line with {option('header_row')}."
            )
        names[key] = name
    if wrapped := [name for name in table.columns if len(str(name).strip().splitlines()) > 1]:
        table.attrs["wrapped"] = dict.fromkeys(wrapped, True)
    table.columns, table.index = pd.Index(names.values()), pd.RangeIndex(len(table))
    table.attrs["source"] = path.name
    for key in ("labels", "value_labels", "units"):
        table.attrs.setdefault(key, {})
    for key in table.attrs.keys() & BY_COLUMN:
        table.attrs[key] = {_trimmed(name): it for name, it in table.attrs[key].items()}
    return table


def _apply_declarations(
    table: pd.DataFrame, options: ReadOptions, blanked: dict[str, list[str]]
) -> None:
    """`blanked` has the declared words that a reader has already taken out of each column."""
    for name in options.missing if isinstance(options.missing, Mapping) else ():
        find_column(table, name)  # A misspelt name would leave its codes in the data.
    for name in () if isinstance(options.text, bool) else options.text:
        column = find_column(table, name)
        if pd.api.types.is_numeric_dtype(column):
            table[column.name] = as_texts(column)
    names, declared = [*table.columns], options.missing_codes()
    is_matched = bool(MISSING_WORDS.intersection(declared))
    for name in names:
        if codes := options.missing_codes(name, names):
            given = table[name]
            table[name] = kept = _blanked(given, codes)
            lost = {*blanked.get(name, ()), *map(str, given[kept.isna()].dropna().unique())}
            is_matched |= bool(lost)
            if limits := sorted(filter(is_beyond_a_limit, lost)):
                caution("limit-declared-missing", column=name, words=limits)
        own = options.assay_limits(name, names)
        if (options.limits or own) and not options.is_text(name, names):
            table[name] = with_limits_read(table[name], options.limits, own)
    if declared and not is_matched:
        caution("missing-codes-unmatched", file=table.attrs["source"], codes=declared)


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
    return normalized(text) in codes or (not is_padded and number_in(text) in numbers)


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
