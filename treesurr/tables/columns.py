"""Finding a column and reading its cells as numbers or as text, without guessing."""

import json
import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from treesurr.arrays import Flags, Floats
from treesurr.errors import TreesurrError, caution, counted, listing, suggestion
from treesurr.tables.words import MISSING_WORDS, YES_NO, normalized, side_of_limit

# --------------------------------------------------------------------------------------------------
# Finding a column and reading its cells as numbers or as text, without guessing.
# --------------------------------------------------------------------------------------------------

ONE_ROW_EACH = (
    "Keep one row a subject. If the table has a row for each visit, describe it under [visits] in "
    "a study file (treesurr init drafts one). If the rows are different people, name the "
    'identifiers with --subject ("" if there are none).'
)

# The entries of a table's `attrs` that map its columns to what is known of them.
BY_COLUMN = ("labels", "value_labels", "units", "taken", "merged", "fractions", "wrapped")

_MOST_NUMERIC_CATEGORIES, _MOST_LEVELS = 10, 20
_R_INTEGER_NA = -(2**31)
_NUMBER = re.compile(r"[+-]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?|inf|infinity)", re.I | re.A)
_LIMIT = re.compile(r"(?:[<>]=?|[≤≥])\s*")
_QUANTITY = re.compile(r"([<>≤≥~]=?)?\s*[$€£]?[+-]?[.,]?\d[\d.,]*\s*([^\d\s.,+-].*)?")


def as_frame(table: Any) -> pd.DataFrame:
    """The caller's table as a DataFrame, which must then be read and never changed."""
    if type(table).__module__.partition(".")[0] == "polars" and hasattr(table, "get_columns"):
        return pd.DataFrame({column.name: _from_polars(column) for column in table.get_columns()})
    if not isinstance(table, pd.DataFrame):
        raise TreesurrError(
            f"Expected a DataFrame, got {type(table).__name__}. Read a file with read_table(path)."
        )
    if table.columns.has_duplicates:
        repeated = table.columns[table.columns.duplicated()][0]
        raise TreesurrError(f'{table_name(table)} has two columns named "{repeated}". Rename one.')
    return _without_r_integer_na(table)


def _without_r_integer_na(table: pd.DataFrame) -> pd.DataFrame:
    """R writes an integer NA as −2³¹, and reticulate passes that on as a number."""
    whole = [name for name, kind in table.dtypes.items() if kind in (np.int32, np.int64)]
    spoilt = [name for name in whole if (table[name].to_numpy() == _R_INTEGER_NA).any()]
    if spoilt:
        table = table.copy(deep=False)
        for name in spoilt:
            table[name] = table[name].where(table[name] != _R_INTEGER_NA)
    return table


def _from_polars(column: Any) -> Any:
    """Polars' own conversion needs pyarrow, which is only an extra."""
    if type(column.dtype).__name__ == "Enum":
        return pd.Categorical(column.to_list(), column.dtype.categories.to_list(), ordered=True)
    if type(column.dtype).__name__ == "Categorical":
        return pd.Categorical(column.to_list())
    exact = column.dtype.is_float() or not column.null_count()
    return column.to_numpy() if exact else pd.array(column.to_list())


def table_name(table: pd.DataFrame) -> str:
    """How a message begins when it speaks of the table."""
    source = table.attrs.get("source")
    return f'"{source}"' if source else "The table"


def matching_names(frame: pd.DataFrame, name: str) -> list[Any]:
    """The column called `name` or, failing that, those that differ only in spaces and case."""
    if not isinstance(name, Hashable):
        raise TreesurrError(f"Expected the name of one column; got a {type(name).__name__}.")
    if name in frame.columns:
        return [name]
    return [column for column in frame.columns if normalized(column) == normalized(name)]


def find_column(frame: pd.DataFrame, name: str) -> pd.Series:
    """The one column that `name` means."""
    names = matching_names(frame, name)
    if not names:
        hint = suggestion(str(name), frame.columns)
        raise TreesurrError(f'{table_name(frame)} has no column "{name}". {hint}')
    if len(names) > 1:
        raise TreesurrError(f'"{name}" could mean the columns {listing(names)}. Spell it exactly.')
    return frame[names[0]]


def row_name(column: pd.Series, position: int) -> str:
    """Where a cell is: counted from 1 below the header in a file, by index label in a frame."""
    label, source = column.index[position], column.attrs.get("source")
    if source and isinstance(label, int | np.integer):
        first = column.attrs.get("first_line")
        line = "" if first is None else f" (line {first + label})"
        return f'row {label + 1}{line} of "{source}"'
    return f"row {label}"


def refuse_cells(column: pd.Series, bad: Flags, problem: str) -> None:
    """If any cell is `bad`, refuse the column, naming the first such row and its value."""
    if bad.any():
        first, others = int(bad.argmax()), int(bad.sum()) - 1
        more = f" (and {counted(others, 'more such row')})" if others else ""
        raise TreesurrError(
            f'Column "{column.name}" has "{str(column.iloc[first])[:60]}" in '
            f"{row_name(column, first)}{more}, {problem}"
        )


def cell_text(cell: Any) -> str | None:
    """A cell as trimmed text, so that 1, 1.0 and " 1" agree; None if it is missing."""
    if isinstance(cell, float | np.floating) and float(cell).is_integer():
        return str(int(cell))
    text = " ".join(str(cell).split())
    return None if text.casefold() in MISSING_WORDS else text


def distinct_texts(column: pd.Series) -> tuple[Any, list[str | None]]:
    """Each row's position in a list of the column's distinct cells as text; the last is None."""
    try:
        positions, cells = pd.factorize(column)
    except TypeError as error:
        raise TreesurrError(f'Column "{column.name}" must hold one value in a cell.') from error
    return positions, [*map(cell_text, cells), None]


def as_texts(column: pd.Series) -> Any:
    """The column as an array of trimmed text, with None for missing."""
    positions, texts = distinct_texts(column)
    return np.array(texts, dtype=object)[positions]


def check_unique(identifiers: pd.Series) -> None:
    """Refuse a subject who has two rows."""
    names = pd.Series(as_texts(identifiers))
    repeated = (names.duplicated() & names.notna()).to_numpy()
    refuse_cells(identifiers, repeated, f"which repeats an earlier subject. {ONE_ROW_EACH}")


def is_number(text: str) -> bool:
    """Whether the text is a plain number. Python's `float` also takes "1_0" and other scripts."""
    return _NUMBER.fullmatch(text) is not None


def split_limit(text: str) -> tuple[str, str]:
    """The sign that begins a cell such as "< 0.5", or "" if none does, and the rest."""
    sign = _LIMIT.match(text)
    return (sign[0], text[sign.end() :]) if sign else ("", text)


def limit_in(text: str, limits: dict[str, float]) -> tuple[str, float] | None:
    """The sign and the limit of a cell such as "<0.5", "BLQ (<0.5)" or "BLQ"."""
    if (side := side_of_limit(text)) in limits:
        return side, limits[side]
    both = re.fullmatch(r"(.+?) ?\(?([<>≤≥][^()]+)\)?", text)
    sign, rest = split_limit(both[2] if both and side_of_limit(both[1]) else text)
    return (sign, limit) if sign and (limit := number_in(rest)) is not None else None


def is_beyond_a_limit(text: str) -> bool:
    """Whether the cell surely stands for such a value. ND may also mean "not done"."""
    is_word = side_of_limit(text) and normalized(text).replace(".", "") != "nd"
    return bool(is_word or limit_in(text, {}))


def is_yes_no(column: pd.Series) -> bool:
    """Whether the column holds yes and no, or true and false, rather than numbers."""
    if pd.api.types.is_numeric_dtype(column):
        return pd.api.types.is_bool_dtype(column)
    words = {normalized(text) for text in distinct_texts(column)[1] if text is not None}
    return words <= YES_NO.keys() and not words <= {"0", "1"}


def holds_durations(column: pd.Series) -> bool:
    """Whether the cells are spans of time, such as pandas' Timedelta, rather than numbers."""
    is_object = pd.api.types.is_object_dtype(column)
    return column.dtype.kind == "m" or (
        is_object and pd.api.types.infer_dtype(column) == "timedelta"
    )


def is_meant_as_numbers(column: pd.Series) -> bool:
    """Whether the column holds measurements, even if some are spoilt, as in "<0.5" or "12 mg".

    Groups such as "<65", "65-80" and "1980 Q3" have neither plain numbers among them nor one unit.
    """
    if pd.api.types.is_numeric_dtype(column):
        return True
    positions, texts = distinct_texts(column)
    counts = np.bincount(positions % len(texts), minlength=len(texts))
    cells = [(text, count) for text, count in zip(texts, counts, strict=True) if text is not None]
    quantities = [(match, count) for text, count in cells if (match := _QUANTITY.fullmatch(text))]
    plain = sum(count for text, count in cells if is_number(text))
    if sum(is_number(text) for text, _ in cells) > _MOST_NUMERIC_CATEGORIES:
        return True
    if 2 * max(plain, sum(count for _, count in quantities)) < sum(count for _, count in cells):
        return False
    units = {normalized(match[2]) for match, _ in quantities if not match[1]}
    return plain > 0 or len(units) == 1 or not cells


def as_numbers(column: pd.Series, kind: str = "number", levels: Sequence[str] = ()) -> Floats:
    """The column as floats with NaN for missing. `kind` is "number", "yes-no" or "ordinal"."""
    if kind == "yes-no":
        return _decode(column, YES_NO, "which is neither yes nor no. Correct it or leave it blank.")
    if kind == "ordinal":
        codes = {normalized(level): code for code, level in enumerate(levels)}
        return _decode(column, codes, f"which is not one of its levels: {listing(levels, 20)}.")
    if holds_durations(column):
        raise TreesurrError(
            f'Column "{column.name}" holds spans of time, and no unit is stated in which to count '
            "them. Divide it by its unit, as in column / pd.Timedelta(days=1)."
        )
    width = getattr(column.dtype, "itemsize", 8)
    if pd.api.types.is_float_dtype(column) and width < 8:
        values = as_written(column.to_numpy(dtype=f"f{width}", na_value=np.nan))
    elif pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_complex_dtype(column):
        values = column.to_numpy(dtype=float, na_value=np.nan)
        if (blank := np.isnan(values)).any():  # R's NA is a signalling NaN, on which NumPy warns.
            values = np.where(blank, np.nan, values)
    else:
        texts = distinct_texts(column)[1]
        numbers = {normalized(text): float(text) for text in texts if text and is_number(text)}
        percentages = _percentages(column, texts, [*numbers.values()])
        numbers |= percentages
        unread = next((text for text in texts if text and normalized(text) not in numbers), "")
        remedy = _remedy(column, texts, unread) if unread else ""
        values = _decode(column, numbers, f"which is not a number. {remedy}")
    refuse_cells(column, np.isinf(values), "which is infinite. Correct it or leave it blank.")
    return values


def _remedy(column: pd.Series, texts: Sequence[str | None], first: str) -> str:
    """What to do about the `first` of the column's distinct `texts` that is not a number."""
    sign, rest = split_limit(first)
    is_measured = len(texts) == 2 or is_meant_as_numbers(column)
    side = side_of_limit(first)
    if side and (is_measured or any(number_in(text) is not None for text in texts if text)):
        key, where = ("lloq", "below") if side == "<" else ("uloq", "above")
        doubt = ' If it means "not done", declare it as missing.'
        return (
            f"It stands for a value {where} the assay's limit, and leaving such values out would "
            f'bias the effect. Give the limit, as in --{key} "{column.name}=LIMIT", with --limits '
            f'"half" or "limit" ({key} and limits in read_table, or under [reading] in a study '
            "file)." + ("" if is_beyond_a_limit(first) else doubt)
        )
    if sign and number_in(rest.replace(",", ".")) is not None and is_measured:
        return (
            "Say how to read values beyond a limit with --limits (limits in read_table, or under "
            '[reading] in a study file): "half" reads <0.5 as 0.25, and "limit" as 0.5.'
        )
    levels = {normalized(text): text for text in texts if text}
    if not 2 <= len(levels) <= _MOST_LEVELS or is_meant_as_numbers(column):
        return (
            "Correct it, or declare it with --missing if it means missing. If the column holds "
            'ordered categories, list its levels under "ordinal".'
        )
    name, listed = (
        json.dumps(it, ensure_ascii=False) for it in (str(column.name), sorted(levels.values()))
    )
    return (
        'If it holds ordered categories, put its levels in order, lowest first, under "ordinal" in '
        f"Python or in the study file:\n[ordinal]\n{name} = {listed}"
    )


def as_written(narrow: Floats) -> Floats:
    """Single-precision numbers as the decimals that they stand for.

    Simply widened, 0.1 becomes 0.10000000149, which is on the wrong side of "≤ 0.1".
    """
    distinct, positions = np.unique(narrow, return_inverse=True)
    return distinct.astype(str).astype(float)[positions]


def _decode(column: pd.Series, codes: dict[str, Any], problem: str) -> Floats:
    positions, texts = distinct_texts(column)
    unknown = np.array([text is not None and normalized(text) not in codes for text in texts])
    refuse_cells(column, unknown[positions], problem)
    return np.array([np.nan if text is None else codes[normalized(text)] for text in texts])[
        positions
    ]


# --------------------------------------------------------------------------------------------------
# Percentages, and categories that look like numbers.
# --------------------------------------------------------------------------------------------------

# "1,234%" could be read two ways, and is not read.
_PERCENTAGE = re.compile(r"([+−-]?(?:\d+(?:\.\d*)?|\.\d+|\d+,(?:\d\d?|\d{4,})|0,\d+)) ?[%％]")


def number_in(text: str) -> float | None:
    """The number in a cell that is plain, or is a percentage such as "42.1%" or "42,1 %"."""
    if match := _PERCENTAGE.fullmatch(text):
        return float(match[1].replace(",", ".").replace("−", "-"))
    return float(text) if is_number(text) else None


def holds_percentages(column: pd.Series) -> bool:
    """Whether any cell is a number with a percent sign."""
    if pd.api.types.is_numeric_dtype(column):
        return False
    return any(_PERCENTAGE.fullmatch(text) for text in distinct_texts(column)[1] if text)


def are_fractions(plain: Sequence[float], percentages: Sequence[float]) -> bool:
    """Whether the plain numbers are nearer in size to a hundredth of the percentages."""
    sizes = [[abs(number) for number in each if number] for each in (plain, percentages)]
    return all(sizes) and bool(10 * np.median(sizes[0]) < np.median(sizes[1]))


def _percentages(
    column: pd.Series, texts: Sequence[str | None], plain: Sequence[float]
) -> dict[str, float]:
    """The number in each text with a percent sign. Any `plain` numbers must be on its scale."""
    read = {text: number_in(text) for text in texts if text and not is_number(text)}
    found = {normalized(text): number for text, number in read.items() if number is not None}
    if found and plain:
        signed, bare = next(iter(found)), next(text for text in texts if text and is_number(text))
        if are_fractions(plain, [*found.values()]):
            raise TreesurrError(
                f'Column "{column.name}" has percentages, such as {signed}, beside numbers that '
                f"seem to be fractions, such as {bare}. Write them all in one way."
            )
        caution("percent-sign-on-some", column=column.name, signed=signed, bare=bare)
    return found


def is_factor(column: pd.Series) -> bool:
    """Whether the column's type says that it holds unordered categories."""
    return isinstance(column.dtype, pd.CategoricalDtype) and not column.cat.ordered


def as_factor(column: pd.Series) -> pd.Series:
    """A file's categories, marked as such if any of them could be taken for a number."""
    has_numbers = any(is_number(text) for text in distinct_texts(column)[1] if text)
    return column.astype("category") if has_numbers else column


def twins(texts: Any, values: Floats) -> tuple[str, str] | None:
    """Two of the texts that spell one fraction, as 1.1 and 1.10 do. `values` are their numbers."""
    ordered = np.sort(values)
    repeated = ordered[1:][ordered[1:] == ordered[:-1]]
    spelling: dict[float, str] = {}
    for text in sorted({*texts[np.isin(values, repeated[repeated != np.floor(repeated)])]}):
        if (other := spelling.setdefault(float(text), text)) != text:
            return other, text
    return None


def are_dotted_names(texts: Sequence[str]) -> bool:
    """Whether the texts are names like 1.1 and 1.10. Measurements would also have 2 or 1.05."""
    if len(texts) < 4 or not all(re.fullmatch(r"\d+\.[1-9]\d*", text) for text in texts):
        return False
    return len({*map(float, texts)}) < len({*texts})


def caution_if_merged(column: pd.Series) -> None:
    """On a column of groups in which reading made one number of two spellings."""
    if pair := column.attrs.get("merged", {}).get(column.name):
        caution("spellings-merged", column=column.name, first=pair[0], second=pair[1])


# --------------------------------------------------------------------------------------------------
# Keeping text from running as a formula when a spreadsheet opens our CSV.
# --------------------------------------------------------------------------------------------------

# Apostrophes are passed over too, so that two different texts never come out the same.
_FORMULA = re.compile(r"[\t\r]|[\s']*[=+\-@＝＋－＠]")


def defused(text: str) -> str:
    """The text, after an apostrophe if it could start a formula. "-1.5" stays a number."""
    is_numeral = is_number(text) and not text[-1].isalpha()
    return f"'{text}" if _FORMULA.match(text) and not is_numeral else text
