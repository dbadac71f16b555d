"""What every reader shares: the user's options, the limits on size, unpacking and refusals."""

import bz2
import io
import lzma
import math
import re
import zlib
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from pathlib import Path
from typing import Any

import pandas as pd

from treesurr.errors import TreesurrError, check_choice, check_number
from treesurr.files import read_bytes
from treesurr.settings import ReadingSettings
from treesurr.tables.columns import is_number
from treesurr.tables.words import means, normalized

# --------------------------------------------------------------------------------------------------
# What the user may say about how to read a file, and the limits on what is read.
# --------------------------------------------------------------------------------------------------

MAX_BYTES = 2 * 2**30  # of a file, after decompression
MAX_COLUMNS = 50_000
MAX_CELLS = 500_000_000
MAX_SHEET_CELLS = 50_000_000  # from A1 to the last filled cell: a sheet is loaded as a rectangle


@dataclass(frozen=True, eq=False)
class ReadOptions(ReadingSettings):
    """The settings of `read_table`, with what the readers ask of them."""

    @property
    def header_rows(self) -> tuple[int, ...]:
        """The rows that are said to hold the names, from the top."""
        return _several(self.header_row)

    def is_text(self, column: str, among: Collection[str]) -> bool:
        """Whether the column, which is `among` the table's, is to stay text."""
        if isinstance(self.text, bool):
            return self.text
        return any(means(name, column, among) for name in self.text)

    def missing_codes(self, column: str | None = None, among: Collection[str] = ()) -> list[str]:
        """The codes declared for the column, or for any column, as normalized text."""
        if not isinstance(self.missing, Mapping):
            return [normalized(code) for code in self.missing]
        names = [name for name in self.missing if column is None or means(name, column, among)]
        return [normalized(code) for name in names for code in self.missing[name]]

    def missing_words(
        self, column: str | None = None, among: Collection[str] = ()
    ) -> frozenset[str]:
        """The codes that are not numbers, which must go before a column can be read as numbers."""
        return frozenset(code for code in self.missing_codes(column, among) if not is_number(code))

    def assay_limits(self, column: str, among: Collection[str]) -> dict[str, float]:
        """The column's limits of quantification, by the sign of a value beyond each."""
        return {
            sign: float(limit)
            for sign, given in (("<", self.lloq), (">", self.uloq))
            for name, limit in (given or {}).items()
            if means(name, column, among)
        }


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
    for key, limits in (("lloq", options.lloq), ("uloq", options.uloq)):
        if limits is not None and not isinstance(limits, Mapping):
            raise TreesurrError(f"{key} must give a limit for each column by name; got {limits!r}.")
        for name, limit in (limits or {}).items():
            check_number(f'The {key} of "{name}"', limit, -math.inf)
    if options.decimal is not None:
        check_choice("decimal", options.decimal, (".", ","))
    if options.encoding is not None:
        _check_encoding(options.encoding)
    missing: Any = options.missing
    if isinstance(missing, Mapping):
        missing = {name: _codes(codes) for name, codes in missing.items()}
    else:
        missing = _codes(missing)
    text = options.text if isinstance(options.text, bool) else _listed("text", options.text, str)
    return replace(
        options,
        delimiter=_delimiter(options.delimiter),
        header_row=rows or None,
        missing=missing,
        text=text,
    )


def _codes(given: Any) -> tuple[Any, ...]:
    return tuple(part for code in _listed("missing", given, str, Real) for part in _parts(code))


def _parts(code: Any) -> list[Any]:
    """A list such as "-95,-96" or "98,99" is split, but not a decimal such as "-99,9"."""
    if not isinstance(code, str) or not re.search("[,;]", code):
        return [code]
    parts = [part.strip() for part in re.split("[,;]", code)]
    if decimal := re.fullmatch(r"[+−-]?([\d.]+),(\d+)", code):
        is_list = len(decimal[1]) == len(decimal[2]) and decimal[1] != decimal[2]
        return parts if is_list and int(decimal[2]) else [code]
    if all(map(is_number, parts)):
        return parts
    return [code] if ", " in code else [code, *filter(None, parts)]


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


# --------------------------------------------------------------------------------------------------
# A file's bytes, unpacked if they are compressed, within the limit on size.
# --------------------------------------------------------------------------------------------------

_GZIP, _BZIP2, _XZ = b"\x1f\x8b", b"BZh", b"\xfd7zXZ"
# "x^" is a zlib header too, but it is also how a line of text may begin.
_ZLIB = (b"\x78\x01", b"\x78\x9c", b"\x78\xda")
_STEP = 2**14  # of packed bytes, which unpack to at most about 1,000 times as many
_MOST_KEPT_ON_TRUST = 2**27


def file_content(path: Path) -> bytes:
    """The bytes of the file, or of the gzip or zlib stream that it holds."""
    content = read_bytes(path, most=MAX_BYTES)
    if content.startswith((_GZIP, *_ZLIB)):
        return _unpack(path, content, _pieces)
    if content.startswith(b"x^") and not _is_text(content):
        return _unpack(path, content, _pieces)
    return content


def any_content(path: Path) -> bytes:
    """As `file_content`, and also of a bzip2 or xz stream, which R writes."""
    content = file_content(path)
    if not content.startswith((_BZIP2, _XZ)):
        return content
    return _unpack(path, content, _archive_pieces)


def _is_text(content: bytes) -> bool:
    try:
        zlib.decompressobj().decompress(content[:_STEP])
    except zlib.error:
        return True
    return len(content) < _STEP and not _is_whole_stream(content)


def _is_whole_stream(content: bytes) -> bool:
    stream = zlib.decompressobj()
    stream.decompress(content)
    return stream.eof


def _unpack(path: Path, packed: bytes, pieces: Callable[[Path, bytes], Iterator[bytes]]) -> bytes:
    """A large stream is measured before it is kept, so a refusal takes little memory."""
    kept, size = [], 0
    for piece in pieces(path, packed):
        size += len(piece)
        if size > MAX_BYTES:
            raise too_large(path)
        if size <= _MOST_KEPT_ON_TRUST:
            kept.append(piece)
    return b"".join(kept if size <= _MOST_KEPT_ON_TRUST else pieces(path, packed))


def too_large(path: Path) -> TreesurrError:
    """The refusal of a file that unpacks to more than the limit."""
    return TreesurrError(
        f'"{path}" unpacks to more than the limit of {MAX_BYTES:,} bytes. '
        "Save only the columns that the study needs."
    )


def _pieces(path: Path, packed: bytes) -> Iterator[bytes]:
    """The unpacked bytes of every member: joining gzip files gives a valid gzip file."""
    source = io.BytesIO(packed)
    stream = zlib.decompressobj(zlib.MAX_WBITS | 32)
    try:
        while step := source.read(_STEP):
            while step := step.lstrip(b"\0") if stream.eof else step:
                if stream.eof:
                    stream = zlib.decompressobj(zlib.MAX_WBITS | 32)
                yield stream.decompress(step)
                step = stream.unused_data
    except zlib.error as error:
        raise TreesurrError(
            f'"{path}" is damaged: it cannot be unpacked. Copy it again.'
        ) from error
    if not stream.eof:
        raise TreesurrError(
            f'"{path}" is cut short: its compressed data do not end. Copy it again.'
        )


def _archive_pieces(path: Path, packed: bytes) -> Iterator[bytes]:
    source = io.BytesIO(packed)
    try:
        with bz2.open(source) if packed.startswith(_BZIP2) else lzma.open(source) as stream:
            yield from iter(lambda: stream.read(2**24), b"")
    except (OSError, EOFError, lzma.LZMAError) as error:
        raise TreesurrError(
            f'"{path}" is cut short or damaged: it cannot be unpacked. Copy it again.'
        ) from error


# --------------------------------------------------------------------------------------------------
# What the readers of files with typed columns share: refusals, and the types that come out.
# --------------------------------------------------------------------------------------------------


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
