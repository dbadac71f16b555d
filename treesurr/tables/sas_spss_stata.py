"""Reading the files of SAS, SPSS and Stata, with their value labels and dates."""

import mmap
import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyreadstat

from treesurr.errors import TreesurrError, caution, collecting, listing
from treesurr.files import failing_to
from treesurr.tables.columns import as_written
from treesurr.tables.options import (
    MAX_BYTES,
    MAX_CELLS,
    ReadOptions,
    check_bytes,
    check_shape,
    damaged,
    integer_column,
    labelled,
    option,
    repeated_name,
    text_column,
)

# --------------------------------------------------------------------------------------------------
# Checks that a file holds one whole table, where pyreadstat would return a part or a mixture.
# --------------------------------------------------------------------------------------------------

_RECORD = 80  # bytes; a transport file is a sequence of records, the last padded with blanks


@contextmanager
def _mapped(path: Path) -> Iterator[mmap.mmap]:
    with (
        failing_to("read", path),
        path.open("rb") as file,
        mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content,
    ):
        yield content


def _headers(content: mmap.mmap, kind: bytes) -> list[int]:
    pattern = rb"HEADER RECORD\*{7}(?:%b) *HEADER RECORD!{7}" % kind
    return [at.start() for at in re.finditer(pattern, content) if at.start() % _RECORD == 0]


def check_one_member(path: Path) -> None:
    """Refuse a transport file with several tables, whose later ones would be read as rows."""
    with _mapped(path) as content:
        if content[:14] == b"**COMPRESSED**":
            raise TreesurrError(
                f'"{path}" was made by PROC CPORT, which only SAS reads. '
                "Export the table with the XPORT engine."
            )
        members = _headers(content, b"MEMBER|MEMBV8")
        if len(members) > 1:
            name_length = 32 if b"V8" in content[:_RECORD] else 8
            starts = [member + 2 * _RECORD + 8 for member in members]
            names = [content[at : at + name_length].decode("latin-1").strip() for at in starts]
            raise TreesurrError(
                f'"{path}" holds {len(names)} tables ({listing(names)}). '
                "Export the one that you need to a file of its own."
            )


def transport_rows(path: Path, row_bytes: int) -> int:
    """The most rows that a transport file can hold; refused if it ends inside a row or a record.

    Version 5 states no count, so a cut where both a row and a record end cannot be seen.
    """
    with _mapped(path) as content:
        headers = _headers(content, b"OBS|OBSV8")
        if not headers or row_bytes < 1 or len(content) % _RECORD:
            raise damaged(path, "it ends in the middle of a record")
        start = headers[0] + _RECORD
        n_rows, spare = divmod(len(content) - start, row_bytes)
        if spare >= _RECORD or content[len(content) - spare :].strip(b" "):
            raise damaged(path, "it ends in the middle of a row")
        stated = re.match(rb" +(\d+) ", content[start - 32 : start])  # in version 8
        if stated and int(stated[1]) > n_rows:
            raise damaged(path, f"it states {int(stated[1]):,} rows and holds {n_rows:,}")
    return n_rows


def check_ending(path: Path) -> None:
    """Refuse a Stata or SPSS portable file that lacks the mark with which its format ends."""
    with _mapped(path) as content:
        ending = content[-200:].rstrip(b" \r\n\0\x1a")
        is_cut_stata = content[:11] == b"<stata_dta>" and not ending.endswith(b"</stata_dta>")
    if is_cut_stata or (path.suffix.lower() == ".por" and not ending.endswith(b"Z")):
        raise damaged(path, "its end mark is absent")


# --------------------------------------------------------------------------------------------------
# The value labels of a SAS table, which are kept in a catalog of formats beside it.
# --------------------------------------------------------------------------------------------------

Labels = dict[Any, str]


def catalog_labels(
    path: Path, formats: Mapping[str, str | None], encoding: str | None
) -> dict[str, Labels]:
    """Each column's labels: from the catalog of the same name, or else where all catalogs agree."""
    wanted = {column: _format_name(display) for column, display in formats.items() if display}
    beside = sorted(path.parent.glob("*.[sS][aA][sS]7[bB][cC][aA][tT]")) if wanted else []
    namesakes = [file for file in beside if file.stem.casefold() == path.stem.casefold()]
    catalogs = {file.name: _read_catalog(file, encoding) for file in namesakes or beside}
    labels: dict[str, Labels] = {}
    used: set[str] = set()
    for column, name in wanted.items():
        found = {file: catalog[name] for file, catalog in catalogs.items() if name in catalog}
        versions = list(found.values())
        if any(version != versions[0] for version in versions):
            caution(
                "catalogs-disagree", file=path, column=column, catalogs=list(found), stem=path.stem
            )
        elif versions:
            labels[column] = versions[0]
            used.update(found)
    if used and not namesakes:
        caution("catalog-assumed", file=path, catalogs=sorted(used))
    return labels


def _format_name(display: str) -> str:
    return display.upper().rstrip("0123456789.")


def _read_catalog(path: Path, encoding: str | None) -> dict[str, Labels]:
    try:
        if path.stat().st_size > MAX_BYTES:
            raise ValueError("it is too large")
        formats = pyreadstat.read_sas7bcat(str(path), encoding=encoding)[1].value_labels
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, OSError, ValueError) as error:
        caution("catalog-unreadable", file=path, error=error)
        return {}
    return {_format_name(name): labels for name, labels in formats.items()}


# --------------------------------------------------------------------------------------------------
# Dates in SAS, SPSS and Stata, which store a count since an epoch and a display format.
# --------------------------------------------------------------------------------------------------

DAY, SECOND, MILLISECOND = 86_400_000_000, 1_000_000, 1_000  # in microseconds
SAS_EPOCH = np.datetime64("1960-01-01", "us")
_SPSS_EPOCH = np.datetime64("1582-10-14", "us")
_FIRST, _END = np.datetime64("0001-01-01", "us"), np.datetime64("10000-01-01", "us")


@dataclass(frozen=True)
class Clock:
    """Numbers whose display format matches `formats` count `tick` microseconds from `epoch`."""

    formats: str
    epoch: np.datetime64
    tick: int


# Times of day, durations and Stata's weeks, months and leap-second times stay numbers.
SAS_CLOCKS = (
    Clock(
        r"(DATE|(DDMMYY|MMDDYY|YYMMDD)[BCDNPS]?|(E|B|IS)8601DA|(WEEK|WORD)DAT[EX]|MONYY)[\d.]*",
        SAS_EPOCH,
        DAY,
    ),
    Clock(r"(DATETIME|DATEAMPM|(E|B|IS)8601DT)[\d.]*", SAS_EPOCH, SECOND),
)
SPSS_CLOCKS = (Clock(r"([AEJS]?DATE|DATETIME|YMDHMS)[\d.]*", _SPSS_EPOCH, SECOND),)
STATA_CLOCKS = (
    Clock(r"%-?t?d.*", SAS_EPOCH, DAY),
    Clock(r"%-?tc(?![Hh][Hh][:.MSs_ampAP]*$).*", SAS_EPOCH, MILLISECOND),
)
SAS_DATE, SAS_DATETIME = "DATE9.", "DATETIME20."
# The formats of SPSS and Stata that say more than that a column holds numbers or dates.
_IN_SAS = {r"(DATETIME|YMDHMS)[\d.]*|%-?tc(?![Hh][Hh]).*": SAS_DATETIME, r"TIME[\d.]*": "TIME8."}


def clock_of(display: str, clocks: tuple[Clock, ...]) -> Clock | None:
    """The clock that a display format implies, if any."""
    display = display if display.startswith("%") else display.upper()
    return next((clock for clock in clocks if re.fullmatch(clock.formats, display)), None)


def sas_format(display: str, clocks: tuple[Clock, ...]) -> str:
    """A display format of the program with these clocks, as one of SAS; "" if it needs none."""
    if clocks is SAS_CLOCKS:
        return display
    return next((sas for formats, sas in _IN_SAS.items() if re.fullmatch(formats, display)), "")


def with_dates(
    numbers: pd.Series, display: str, clocks: tuple[Clock, ...], name: str, path: Path
) -> pd.Series:
    """The numbers as dates, if their display format says so and all fall in the years 1 to 9999."""
    if (clock := clock_of(display, clocks)) is None:
        return numbers
    counts = numbers.to_numpy(dtype=float, na_value=np.nan)
    low, high = ((end - clock.epoch).astype(np.int64) / clock.tick for end in (_FIRST, _END))
    if ((counts < low) | (counts >= high)).any():
        caution("dates-read-as-numbers", file=path, column=name)
        return numbers
    # Whole ticks are multiplied as integers: a float does not hold centuries in microseconds.
    fraction, whole = np.modf(np.nan_to_num(counts))
    elapsed = whole.astype(np.int64) * clock.tick + np.rint(fraction * clock.tick).astype(np.int64)
    return pd.Series(clock.epoch + elapsed.astype("timedelta64[us]")).mask(np.isnan(counts))


# --------------------------------------------------------------------------------------------------
# Reading the files of SAS, SPSS and Stata.
# --------------------------------------------------------------------------------------------------

# One character a byte. Text is fetched so and decoded here, because the library's own decoding
# drops a last byte that does not fit: as UTF-8, a cp1252 "café" becomes "caf".
_BYTES = "ISO-8859-1"


@dataclass(frozen=True)
class _Format:
    read: Callable[..., Any]
    clocks: tuple[Clock, ...]
    states_encoding: bool


_XPT = _Format(pyreadstat.read_xport, SAS_CLOCKS, states_encoding=False)
_SAS = _Format(pyreadstat.read_sas7bdat, SAS_CLOCKS, states_encoding=True)
_SAV = _Format(pyreadstat.read_sav, SPSS_CLOCKS, states_encoding=True)
_POR = _Format(pyreadstat.read_por, SPSS_CLOCKS, states_encoding=True)
_DTA = _Format(pyreadstat.read_dta, STATA_CLOCKS, states_encoding=False)
_FORMATS = {
    ".xpt": _XPT,
    ".xpt5": _XPT,
    ".xpt8": _XPT,
    ".sas7bdat": _SAS,
    ".sav": _SAV,
    ".zsav": _SAV,
    ".por": _POR,
    ".dta": _DTA,
}


def read_sas_spss_stata(path: Path, options: ReadOptions) -> pd.DataFrame:
    """The file's table, with its labels. Codes stay codes; every kind of missing is missing."""
    form = _FORMATS[path.suffix.lower()]
    as_bytes = _is_fetched_as_bytes(form, options.encoding)
    fetched_as = _BYTES if as_bytes else None
    cells, header = _fetch_whole(path, form, fetched_as)
    codes = header.variable_value_labels
    if form is _SAS:
        codes = catalog_labels(path, header.original_variable_types, fetched_as)
    labels = {name: label for name, label in header.column_names_to_labels.items() if label}
    is_text = {name: header.readstat_variable_types[name] == "string" for name in cells}

    texts = {*cells, *labels.values()}
    texts.update(*(cells[name] for name in cells if is_text[name]))
    texts.update(*([*pairs, *pairs.values()] for pairs in codes.values()))
    decoded = _decoded(path, texts, options.encoding) if as_bytes else {}

    def decode(text: Any) -> Any:
        return decoded.get(text, text)

    columns, value_labels = {}, {}
    for stored, values in cells.items():
        name = decode(stored)
        if is_text[stored]:
            columns[name] = text_column(map(decode, values))
        else:
            numbers = _numbers(values, header.readstat_variable_types[stored])
            display = header.original_variable_types.get(stored) or ""
            columns[name] = with_dates(numbers, display, form.clocks, name, path)
        # In a numeric column, a code that is text labels a tagged missing value.
        value_labels[name] = {
            _plain(decode(code)): decode(label)
            for code, label in codes.get(stored, {}).items()
            if isinstance(code, str) == is_text[stored] and not pd.isna(code)
        }
    return labelled(columns, {decode(k): decode(v) for k, v in labels.items()}, value_labels)


def label_and_formats(path: Path, encoding: str | None) -> tuple[str, dict[str, str]]:
    """The table's own label, and each column's display format as SAS would write it."""
    form = _FORMATS[path.suffix.lower()]
    as_bytes = _is_fetched_as_bytes(form, encoding)
    header = _fetch(path, form, _BYTES if as_bytes else None, metadataonly=True)[1]
    label, formats = header.file_label or "", header.original_variable_types
    with collecting():  # the table's reader has told of the encoding
        decoded = _decoded(path, {label, *formats}, encoding) if as_bytes else {}
    return decoded.get(label, label), {
        decoded.get(name, name): sas_format(display or "", form.clocks)
        for name, display in formats.items()
    }


def _is_fetched_as_bytes(form: _Format, encoding: str | None) -> bool:
    # A portable file carries its own table of characters, which cannot be overridden.
    return form is not _POR and (encoding is not None or not form.states_encoding)


def _numbers(values: Any, storage: str) -> pd.Series:
    if storage.startswith("int"):
        return integer_column([None if pd.isna(value) else int(value) for value in values])
    if storage == "float":
        return pd.Series(as_written(np.array(values, dtype=np.float32)))
    return pd.Series(values, dtype=float)


def _plain(code: Any) -> Any:
    return int(code) if isinstance(code, float) and code.is_integer() else code


def _fetch_whole(path: Path, form: _Format, encoding: str | None) -> tuple[dict[str, Any], Any]:
    """The cells by column and the metadata, once the file is known to be whole and not too big."""
    with failing_to("read", path):
        size = path.stat().st_size
    check_bytes(path, size)
    if size == 0:
        raise damaged(path, "it is empty")
    if form is _XPT:
        check_one_member(path)
    header = _fetch(path, form, encoding, metadataonly=True)[1]
    check_ending(path)
    n_columns, row_bytes = len(header.column_names), sum(header.variable_storage_width.values())
    if n_columns == 0:
        raise damaged(path, "it has no columns")
    stated = max(header.number_rows or 0, 0)
    n_rows = transport_rows(path, row_bytes) if form is _XPT else stated
    check_shape(path, n_rows, n_columns)
    check_bytes(path, n_rows * row_bytes)

    # SPSS need not state its number of rows: then reading stops one row past the limit.
    row_limit = 0 if n_rows else MAX_CELLS // n_columns + 1
    cells, header = _fetch(path, form, encoding, row_limit=row_limit)
    found = min(map(len, cells.values()))
    check_shape(path, found, n_columns)
    if found < stated:
        raise damaged(path, f"it states {stated:,} rows and holds {found:,}")
    return cells, header


def _fetch(path: Path, form: _Format, encoding: str | None, **settings: Any) -> Any:
    if encoding:
        settings["encoding"] = encoding
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("error", message="column .* is duplicated")
            return form.read(
                str(path), disable_datetime_conversion=True, output_format="dict", **settings
            )
    except Exception as error:  # on a damaged file, the library raises errors of many kinds
        if repeated := re.match("column '(.*)' is duplicated", str(error)):
            raise repeated_name(path, repeated[1]) from error
        if isinstance(error, UnicodeError) or re.search("encoding|character set", str(error)):
            raise TreesurrError(
                f'The text in "{path}" is not in the encoding that the file states. '
                f"Name the right one with {option('encoding')}."
            ) from error
        raise damaged(path, error) from error


def _decoded(path: Path, fetched: set[Any], encoding: str | None) -> dict[str, str]:
    """What each text that was fetched as bytes says, in one encoding for the whole file."""
    texts = [text for text in fetched if isinstance(text, str)]
    candidates = [encoding] if encoding else ["utf-8", "cp1252"]
    for candidate in candidates:
        try:
            decoded = {text: text.encode(_BYTES).decode(candidate) for text in texts}
        except (UnicodeError, LookupError):
            continue
        if candidate != candidates[0]:
            example = min(text for text in decoded.values() if not text.isascii())
            caution(
                "encoding-guessed",
                file=path,
                encoding=candidate,
                has_example=True,
                example=example[:60],
            )
        return decoded
    raise TreesurrError(
        f'The text in "{path}" cannot be read as {" or ".join(candidates)}. '
        f"Name its encoding with {option('encoding')}."
    )
