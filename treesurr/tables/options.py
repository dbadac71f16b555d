"""What the user may say about how to read a file, and the limits on what is read."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

from treesurr.errors import TreesurrError, check_choice, check_number
from treesurr.tables.columns import is_number
from treesurr.tables.words import normalized

MAX_BYTES = 2 * 2**30  # of a file, after decompression
MAX_COLUMNS = 50_000
MAX_CELLS = 500_000_000
MAX_SHEET_CELLS = 50_000_000  # from A1 to the last filled cell: a sheet is loaded as a rectangle

MissingCodes = Sequence[str | float] | Mapping[str, Sequence[str | float]]


@dataclass(frozen=True)
class ReadOptions:
    """The arguments of `read_table`. None means: work it out from the file, or refuse."""

    sheet: str | int | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header_row: int | Sequence[int] | None = None
    missing: MissingCodes = ()
    text: Sequence[str] | bool = ()
    limits: str | None = None

    @property
    def header_rows(self) -> tuple[int, ...]:
        """The rows that are said to hold the names, from the top."""
        return _several(self.header_row)

    def is_text(self, column: str) -> bool:
        """Whether the column is to stay text."""
        return (
            self.text
            if isinstance(self.text, bool)
            else normalized(column) in map(normalized, self.text)
        )

    def missing_codes(self, column: str | None = None) -> list[str]:
        """The codes declared for the column, or for any column, as normalized text."""
        if not isinstance(self.missing, Mapping):
            return [normalized(code) for code in self.missing]
        names = [
            name
            for name in self.missing
            if column is None or normalized(name) == normalized(column)
        ]
        return [normalized(code) for name in names for code in self.missing[name]]

    def missing_words(self, column: str | None = None) -> frozenset[str]:
        """The codes that are not numbers, which must go before a column can be read as numbers."""
        return frozenset(code for code in self.missing_codes(column) if not is_number(code))


def checked(options: ReadOptions) -> ReadOptions:
    """The options in one form, or a refusal of the first that makes no sense."""
    if options.sheet is not None and not isinstance(options.sheet, str):
        check_number("sheet", options.sheet, 1, whole=True)
    for row in (rows := options.header_rows):
        check_number("header_row", row, 1, whole=True)
    if list(rows) != sorted(set(rows)):
        raise TreesurrError(f"header_row must list its rows from the top; got {list(rows)}.")
    if options.limits is not None:
        check_choice("limits", options.limits, ("half", "limit"))
    if options.decimal is not None:
        check_choice("decimal", options.decimal, (".", ","))
    if options.encoding is not None:
        _check_encoding(options.encoding)
    missing: Any = options.missing
    if isinstance(missing, Mapping):
        missing = {name: _listed("missing", codes, str, Real) for name, codes in missing.items()}
    else:
        missing = _listed("missing", missing, str, Real)
    text = options.text if isinstance(options.text, bool) else _listed("text", options.text, str)
    return replace(
        options,
        delimiter=_delimiter(options.delimiter),
        header_row=rows or None,
        missing=missing,
        text=text,
    )


def _check_encoding(encoding: str) -> None:
    try:
        "a".encode(encoding)
    except (LookupError, TypeError, ValueError) as error:
        raise TreesurrError(
            f'encoding must be a name such as "utf-8" or "cp1252"; got {encoding!r}.'
        ) from error


def _delimiter(given: Any) -> str | None:
    mark = {"tab": "\t", "\\t": "\t", "space": " "}.get(given, given) if type(given) is str else ""
    if given is not None and (len(mark) != 1 or mark.isalnum() or mark in '"\r\n\0'):
        raise TreesurrError(f'delimiter must be one character or "tab" or "space"; got {given!r}.')
    return mark or None


def _several(given: Any) -> tuple[Any, ...]:
    """One value stands for a list of one."""
    is_several = isinstance(given, Iterable) and not isinstance(given, str | bytes)
    return tuple(given) if is_several else () if given is None else (given,)


def _listed(name: str, given: Any, *kinds: type) -> tuple[Any, ...]:
    values = _several(given)
    if not all(isinstance(value, kinds) for value in values):
        what = "numbers or words" if Real in kinds else "column names"
        raise TreesurrError(f"{name} must be a list of {what}; got {given!r}.")
    return values


def option(name: str) -> str:
    """How a message names a reading option."""
    return f"--{name.replace('_', '-')} ({name} in Python, or under [reading] in a study file)"


def check_shape(path: object, n_rows: int, n_columns: int) -> None:
    """Refuse a table that is past the limits. Call it before making room for the cells."""
    if n_columns > MAX_COLUMNS or n_rows * n_columns > MAX_CELLS:
        raise TreesurrError(
            f'"{path}" has {n_rows:,} rows and {n_columns:,} columns. The limits are '
            f"{MAX_COLUMNS:,} columns and {MAX_CELLS:,} cells: save only the columns that the "
            "study needs."
        )
