"""A data frame saved by R. The file is only parsed: no function or promise in it is run."""

import math
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from rdata.parser import DEFAULT_ALTREP_MAP, CharFlags, RObject, RObjectType, parse_data

from treesurr.errors import TreesurrError, caution, listing, suggestion
from treesurr.tables.columns import as_factor
from treesurr.tables.options import (
    MAX_CELLS,
    ReadOptions,
    any_content,
    check_distinct,
    check_shape,
    damaged,
    integer_column,
    labelled,
    option,
    text_column,
)
from treesurr.tables.words import time_unit

_WORKSPACE, _SINGLE = (b"RDX", b"RDA", b"RDB"), (b"X\n", b"A\n", b"A\r\n", b"B\n")
_NUMBERS = (RObjectType.LGL, RObjectType.INT, RObjectType.REAL)
_SECONDS_IN = {"Date": 86_400, "POSIXct": 1}
_YEARS_1_TO_9999 = (-62_135_596_800, 253_402_300_799)


def read_r_data(path: Path, options: ReadOptions) -> pd.DataFrame:
    """The file's data frame. Among several, `sheet` names one."""
    return parse_r_data(path, any_content(path), options.sheet, options.encoding)


def parse_r_data(
    path: Path, content: bytes, sheet: str | int | None = None, encoding: str | None = None
) -> pd.DataFrame:
    """The data frame in what R has serialized. Messages call it `path`."""
    if not content.startswith(_WORKSPACE + _SINGLE):
        raise damaged(path, "it does not begin as R's files do")
    try:
        with warnings.catch_warnings(action="ignore"):
            parsed = parse_data(content, altrep_constructor_dict=_COMPACT_FORMS)
        frame = _chosen(path, parsed.object, sheet)
        return _table(path, frame, encoding or parsed.extra.encoding)
    except (TreesurrError, Warning):
        raise
    except Exception as error:  # The parser has no error of its own.
        raise TreesurrError(
            f'Cannot read "{path}" ({str(error)[:100] or type(error).__name__}). It may be cut '
            "short, or hold an unusual R object. Save the data frame alone with saveRDS, or as CSV."
        ) from error


def _sequence(state: RObject) -> tuple[Any, Any]:
    """R stores 9:1 as its length, start and step. rdata 1.1 cuts a falling one short."""
    length, start, step = map(int, state.value)
    if length > MAX_CELLS:
        raise ValueError(f"it has a sequence of {length:,} numbers")
    return replace(state.info, type=RObjectType.INT), start + step * np.arange(length)


def _spelt_numbers(state: RObject) -> tuple[Any, Any]:
    """R stores as.character(x) as the numbers x, and its reluctance to use an exponent.

    R gives an integer no exponent and a fraction 15 digits. rdata 1.1 does neither, and spells NA
    as "nan".
    """
    numbers, scipen = state.value
    if numbers.info.type is RObjectType.INT:
        scipen = replace(scipen, value=math.inf)
    exact = np.ma.filled(numbers.value.astype(float), np.nan).tolist()
    rounded = [number if number.is_integer() else float(f"{number:.15g}") for number in exact]
    state = replace(state, value=(replace(numbers, value=rounded), scipen))
    info, cells = DEFAULT_ALTREP_MAP[b"deferred_string"](state)
    return info, [replace(cell, value=None) if cell.value == b"nan" else cell for cell in cells]


_COMPACT_FORMS = {
    **DEFAULT_ALTREP_MAP,
    b"compact_intseq": _sequence,
    b"deferred_string": _spelt_numbers,
}


def _entries(pairs: RObject | None) -> dict[str, RObject]:
    """A pairlist by its tags: the objects of a workspace, or the attributes of one."""
    entries = {}
    while pairs is not None and pairs.info.type is RObjectType.LIST and pairs.tag is not None:
        symbol = pairs.tag.referenced_object or pairs.tag
        entries[symbol.value.value.decode(errors="replace")], pairs = pairs.value
    return entries


def _texts(vector: RObject | None, encoding: str | None = None) -> list[Any]:
    """A character vector, with None for NA. Anything else has no texts."""
    if vector is None or vector.info.type is not RObjectType.STR:
        return []
    return [None if cell.value is None else _decoded(cell, encoding) for cell in vector.value]


def _decoded(cell: RObject, native: str | None) -> str:
    marked = {CharFlags.UTF8: "utf-8", CharFlags.LATIN1: "cp1252"}
    encoding = next((name for flag, name in marked.items() if cell.info.gp & flag), native)
    for attempt in (encoding or "utf-8", "utf-8"):  # R in the C locale calls UTF-8 ASCII.
        try:
            return str(cell.value.decode(attempt))
        except (UnicodeDecodeError, LookupError):
            continue
    raise TreesurrError(
        f"The text {cell.value[:40]!r} in an R file is not {encoding or 'UTF-8'}. Name its "
        f"encoding with {option('encoding')}."
    )


def _is_frame(thing: RObject) -> bool:
    return "data.frame" in _texts(_entries(thing.attributes).get("class"))


def _chosen(path: Path, top: RObject, wanted: str | int | None) -> RObject:
    """The data frame itself, or one of those in a workspace or a list."""
    if _is_frame(top):
        return top
    things = _entries(top)
    if top.info.type is RObjectType.VEC:
        names = _texts(_entries(top.attributes).get("names")) or [""] * len(top.value)
        things = {name or str(at + 1): top.value[at] for at, name in enumerate(names)}
    frames = {name: thing for name, thing in things.items() if _is_frame(thing)}
    if not frames:
        raise TreesurrError(
            f'"{path}" holds no data frame. Save one: saveRDS(as.data.frame(x), …).'
        )
    if wanted is None and len(frames) > 1:
        raise TreesurrError(
            f'"{path}" has several data frames: {listing(frames, 15)}. Name one with '
            f"{option('sheet')}."
        )
    name = next(iter(frames)) if wanted is None else str(wanted)
    if name not in frames:
        hint = suggestion(name, frames, always_list=True)
        raise TreesurrError(f'"{path}" has no data frame "{name}". {hint}')
    return frames[name]


def _table(path: Path, frame: RObject, encoding: str | None) -> pd.DataFrame:
    about = _entries(frame.attributes)
    names = [name or f"column {at + 1}" for at, name in enumerate(_texts(about["names"], encoding))]
    check_distinct(path, names)
    rows = about["row.names"].value
    # Rows that are only numbered are stored as NA and their number.
    n_rows = abs(int(rows[1])) if np.ma.is_masked(rows) else len(rows)
    check_shape(path, n_rows, len(names))
    columns, value_labels, units = {}, {}, {}
    # As foreign::read.spss leaves them; haven and Hmisc label each column.
    labels = dict(zip(names, _texts(about.get("variable.labels"), encoding), strict=False))
    if row_names := _texts(about["row.names"], encoding):
        columns["row.names"] = text_column(row_names)
    for name, vector in zip(names, frame.value, strict=True):
        own = _entries(vector.attributes)
        if vector.info.type not in (*_NUMBERS, RObjectType.STR) or len(vector.value) != n_rows:
            caution("nested-column-left-out", file=path.name, column=name)
            continue
        columns[name] = _column(vector, own, encoding)
        labels[name] = next(iter(_texts(own.get("label"), encoding)), labels.get(name))
        if any(unit := _texts(own.get("units"), encoding)):  # of a difftime, or from Hmisc
            units[name] = time_unit(unit[0]) or unit[0]
        if (codes := own.get("labels")) is not None:
            words = _texts(_entries(codes.attributes).get("names"), encoding)
            pairs = zip(_column(codes, {}, encoding).tolist(), words, strict=False)
            value_labels[name] = {code: word for code, word in pairs if pd.notna(code)}
    table = labelled(columns, labels, value_labels)
    table.attrs["units"] = units
    return table


def _column(vector: RObject, about: dict[str, RObject], encoding: str | None) -> pd.Series:
    classes, values = _texts(about.get("class")), vector.value
    if vector.info.type is RObjectType.STR:
        column = text_column(_texts(vector, encoding))
    elif "factor" in classes:
        levels = text_column(_texts(about["levels"], encoding))
        column = pd.Series(levels.array.take(np.ma.filled(values, 0) - 1, allow_fill=True))
        if "ordered" in classes:
            return column.astype(pd.CategoricalDtype(levels.dropna().unique(), ordered=True))
        return as_factor(column)
    elif "integer64" in classes:
        whole = np.asarray(values, dtype=float).view(np.int64).tolist()
        column = integer_column([None if number == -(2**63) else number for number in whole])
    elif vector.info.type is RObjectType.LGL:
        column = pd.Series(values.tolist(), dtype="boolean" if np.ma.is_masked(values) else bool)
    elif vector.info.type is RObjectType.INT and not np.ma.is_masked(values):
        column = pd.Series(np.asarray(values, dtype=np.int64))
    else:
        numbers = np.ma.filled(values.astype(float), np.nan)
        column = pd.Series(np.where(np.isnan(numbers), np.nan, numbers))  # NA is a signalling NaN.
    if kind := next((kind for kind in _SECONDS_IN if kind in classes), None):
        return _as_times(column, _SECONDS_IN[kind], _texts(about.get("tzone")))
    return column.mask(_declared_missing(column, about, encoding))


def _as_times(counts: pd.Series, seconds_in_one: int, zone: list[str]) -> pd.Series:
    """As the clock read in the column's time zone, or in UTC if it names none."""
    seconds = counts.astype(float) * seconds_in_one
    if not seconds.dropna().between(*_YEARS_1_TO_9999).all():
        return counts
    times = pd.Series((seconds.to_numpy() * 1e6).round().astype("datetime64[us]"))
    return (
        times.dt.tz_localize("UTC")
        .dt.tz_convert(zone[0] if any(zone) else None)
        .dt.tz_localize(None)
    )


def _declared_missing(column: pd.Series, about: dict[str, RObject], encoding: str | None) -> Any:
    """SPSS's user-defined missing values, which haven keeps beside the column."""
    missing = pd.Series(False, index=column.index)
    if "na_values" in about:
        missing |= column.isin(_column(about["na_values"], {}, encoding))
    if "na_range" in about:
        missing |= column.between(*about["na_range"].value)
    return missing
