"""Which column plays which part, and how covariates become a complete numeric matrix."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any

import numpy as np
import pandas as pd

from treesurr.arrays import Flags, Floats
from treesurr.endpoint.checks import code_caution, labelled_missing, likely_codes, value_labels
from treesurr.endpoint.rule import Variable
from treesurr.endpoint.scoring import as_values
from treesurr.errors import TreesurrError, caution, collecting, listing, pass_on, suggestion
from treesurr.tables.columns import (
    BY_COLUMN,
    are_dotted_names,
    as_numbers,
    caution_if_merged,
    cell_text,
    distinct_texts,
    find_column,
    is_factor,
    is_meant_as_numbers,
    is_number,
    is_yes_no,
    matching_names,
    refuse_cells,
    table_name,
)
from treesurr.tables.words import TWO_VALUED, folded, normalized

# --------------------------------------------------------------------------------------------------
# Which column plays which part.
# --------------------------------------------------------------------------------------------------


def as_list(given: Any) -> list[Any]:
    """None, one name or several, as a list."""
    if isinstance(given, Iterable) and not isinstance(given, str):
        return list(given)
    return [] if given is None else [given]


def expand(frame: pd.DataFrame, names: str | Iterable[str] | None) -> tuple[str, ...]:
    """The columns meant by names and patterns such as "*_24m", spelt as in the table."""
    found: list[str] = []
    for name in as_list(names):
        if matching_names(frame, name) or not set("*?") & set(str(name)):
            found.append(str(find_column(frame, name).name))
            continue
        # Brackets are common in column names, as in "weight [kg]", so they match themselves.
        pattern = normalized(name).replace("[", "[[]")
        matches = [
            str(column) for column in frame.columns if fnmatchcase(normalized(column), pattern)
        ]
        if not matches:
            raise TreesurrError(
                f'{table_name(frame)} has no column that matches "{name}". '
                f"Its columns are: {listing(frame.columns, 15)}."
            )
        found += matches
    return tuple(dict.fromkeys(found))


def respelt(frame: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """The frame with the user's spelling of `names`, so that a header's case changes no rule."""
    spelling = {
        found[0]: " ".join(name.split())
        for name in names
        if isinstance(name, str)
        and len(found := matching_names(frame, name)) == 1
        and found[0] not in names
    }
    renamed = frame.set_axis([spelling.get(name, name) for name in frame.columns], axis=1)
    renamed.attrs = frame.attrs | {
        key: {spelling.get(name, name): label for name, label in frame.attrs[key].items()}
        for key in BY_COLUMN
        if key in frame.attrs
    }
    return renamed


def check_one_role_each(roles: Mapping[str, Iterable[str]]) -> None:
    """Refuse a column that is listed under two roles."""
    seen: dict[str, str] = {}
    for role, names in roles.items():
        for name in names:
            if seen.setdefault(name, role) != role:
                raise TreesurrError(
                    f'Column "{name}" has two roles: {seen[name]} and {role}. Give it one, '
                    "narrowing any pattern that takes it in."
                )


def measure(column: pd.Series, levels: Sequence[Any] | None) -> Variable:
    """How the column's cells are to become numbers, given its declared levels if any."""
    name = str(column.name)
    is_ordered = isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered
    if levels is None and is_ordered and not (is_yes_no(column) or is_plain_numbers(column)):
        levels = list(column.cat.categories)
    if levels is None and (levels := _two_valued(column)) is None:
        return Variable(name=name, kind="yes-no" if is_yes_no(column) else "number")
    texts = [] if isinstance(levels, str) else [cell_text(level) or "" for level in levels]
    if len(texts) < 2 or "" in texts or len(set(map(normalized, texts))) < len(texts):
        raise TreesurrError(
            f'The levels of "{name}" must be a list of two or more different values, none of '
            f"which means missing; got {levels!r}."
        )
    if not all(map(is_number, texts)):
        return Variable(name=name, kind="ordinal", levels=tuple(texts))
    # Numbers stay numbers, so that a threshold reads in the scale's own values.
    numbers = [float(text) for text in texts]
    if numbers != sorted(numbers):
        raise TreesurrError(f'The levels of "{name}" are numbers: list them in rising order.')
    values = pd.Series(as_numbers(column))
    unknown = (values.notna() & ~values.isin(numbers)).to_numpy()
    refuse_cells(column, unknown, f"which is not one of its levels: {listing(texts, 20)}.")
    return Variable(name=name)


def _two_valued(column: pd.Series) -> tuple[str, str] | None:
    if pd.api.types.is_numeric_dtype(column):
        return None
    words = {normalized(text) for text in distinct_texts(column)[1] if text is not None}
    return next(
        (pair for pair in TWO_VALUED if words and words <= set(map(normalized, pair))), None
    )


def is_plain_numbers(column: pd.Series) -> bool:
    """Whether every category of a categorical column is a number."""
    return all(is_number(str(category)) for category in column.cat.categories)


def read_variable(frame: pd.DataFrame, variable: Variable) -> Any:
    """The variable's values in `frame`, as floats with NaN for missing.

    A value that looks like a code for missing is read as it stands, with a caution.
    """
    cells = find_column(frame, variable.name)
    values = as_values(cells, variable)
    is_plain = variable.kind == "number" and not variable.cut_at
    if is_plain and (codes := likely_codes(values) | labelled_missing(cells, values)):
        pass_on(code_caution(variable.name, codes))
    return values


def by_column(
    frames: Sequence[pd.DataFrame], given: Mapping[str, Any] | None, setting: str
) -> dict[str, Any]:
    """A setting's entries under the tables' own spelling of each column."""
    columns = [str(column) for frame in frames for column in frame.columns]
    if given and not hasattr(given, "items"):
        raise TreesurrError(
            f'"{setting}" needs a column\'s name for each value: a dict, or in R a named list.'
        )
    entries: dict[str, Any] = {}
    for name, value in (given or {}).items():
        found = (
            [name] if name in columns else [c for c in columns if normalized(c) == normalized(name)]
        )
        if not found:
            hint = suggestion(str(name), columns)
            raise TreesurrError(f'"{setting}" names "{name}", which is not a column. {hint}')
        if setting != "ordinal" and not isinstance(value, str):
            raise TreesurrError(f'"{setting}" must give text for "{name}"; got {value!r}.')
        entries |= dict.fromkeys(found, value)
    return entries


# --------------------------------------------------------------------------------------------------
# Covariates become a complete numeric matrix.
# --------------------------------------------------------------------------------------------------

MAX_CATEGORIES = 200


@dataclass(frozen=True)
class Covariate:
    """How one covariate is coded: as a number, or as an indicator for each of its `categories`.

    If it was ever missing, a last column says so, and a missing number is replaced by `fill`.
    """

    variable: Variable
    categories: tuple[str, ...] | None
    fill: float
    ever_missing: bool

    @property
    def width(self) -> int:
        """The number of columns that it takes in the matrix."""
        return (1 if self.categories is None else len(self.categories)) + self.ever_missing

    def encode(self, frame: pd.DataFrame) -> tuple[Floats, Flags]:
        """Its columns for the rows of `frame`, and which rows lack it."""
        if self.categories is None:
            values = _numbers(frame, self.variable)
            missing = np.isnan(values)
            columns = [np.where(missing, self.fill, values)]
        else:
            words = _words(frame, self.variable.name)
            missing = words == ""
            columns = [words == category for category in self.categories]
        indicator = [missing] if self.ever_missing else []
        return np.column_stack(columns + indicator).astype(float), missing


def learn_covariates(
    frames: Sequence[pd.DataFrame],
    names: Sequence[str],
    ordinal: Mapping[str, Sequence[Any]],
    categorical: Collection[str],
) -> tuple[Covariate, ...]:
    """One coding for each covariate, the same in all of `frames`."""
    return tuple(_learn(frames, name, ordinal.get(name), name in categorical) for name in names)


def encode_covariates(
    frame: pd.DataFrame, covariates: Sequence[Covariate]
) -> tuple[Floats, dict[str, Flags]]:
    """The matrix X, and for each covariate the rows that lack it."""
    encoded = {covariate.variable.name: covariate.encode(frame) for covariate in covariates}
    matrix = np.hstack([np.empty((len(frame), 0)), *(block for block, _ in encoded.values())])
    return matrix, {name: missing for name, (_, missing) in encoded.items()}


def _learn(
    frames: Sequence[pd.DataFrame], name: str, levels: Sequence[Any] | None, categorical: bool
) -> Covariate:
    column = find_column(frames[0], name)
    most = min(MAX_CATEGORIES, max(10, sum(map(len, frames)) // 2))
    if not categorical and (levels is not None or _is_number(frames, name, most)):
        variable = measure(column, levels)
        with collecting():  # Any caution is given when the values are encoded.
            values = np.concatenate([_numbers(frame, variable) for frame in frames])
        missing = np.isnan(values)
        _check_present(name, missing)
        return Covariate(variable, None, float(np.median(values[~missing])), bool(missing.any()))
    caution_if_merged(column)
    words = np.concatenate([_words(frame, name) for frame in frames])
    _check_present(name, words == "")
    texts = [text for frame in frames for text in distinct_texts(find_column(frame, name))[1]]
    order = {normalized(text): folded(text) for text in texts if text}
    categories = tuple(sorted(order, key=order.__getitem__))
    if len(categories) > most:
        raise TreesurrError(
            f'Covariate "{name}" is text with {len(categories):,} different values, too many to be '
            "categories. If it is an identifier, leave it out; if a date, make it a number."
        )
    return Covariate(Variable(name=name), categories, 0.0, bool((words == "").any()))


def _is_number(frames: Sequence[pd.DataFrame], name: str, most: int) -> bool:
    """Whether an undeclared covariate has a slope, with a caution if it may hold categories.

    With two values it makes no difference. With over `most`, they cannot be categories.
    """
    columns = [find_column(frame, name) for frame in frames]
    first, labels = columns[0], value_labels(columns[0])
    if is_yes_no(first) or not is_meant_as_numbers(first):
        return is_yes_no(first)
    has_factor = any(map(is_factor, columns))
    is_text = first.dtype.kind == "O" and not isinstance(first.dtype, pd.CategoricalDtype)
    if not (has_factor or labels or is_text):
        return True
    texts = [*{text for column in columns for text in distinct_texts(column)[1] if text}]
    if len(texts) <= 2:
        return not has_factor or all(map(is_number, texts))
    if len(texts) <= most and (has_factor or are_dotted_names(texts)):
        return False
    # Where every column is text, being text says nothing.
    is_text &= any(map(pd.api.types.is_numeric_dtype, frames[0].dtypes))
    are_names = is_text and all(map(str.isdigit, texts)) and len(texts) <= most
    if has_factor or are_names or labels.keys() >= {*texts}:
        sign = 0 if has_factor else 1 if are_names else 2
        caution("categories-as-slope", column=name, values=len(texts), sign=sign)
    return True


def as_categories(frame: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
    """The table with those of these columns that it has marked as unordered categories."""
    marked = frame.copy(deep=False)
    for name in (found for given in names for found in matching_names(frame, given)):
        marked[name] = frame[name].astype("category").cat.as_unordered()
    return marked


def without_categories(frame: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
    """The table with nothing to show that the numbers in these columns are categories."""
    plain = frame.copy(deep=False)
    for name in (found for given in names for found in matching_names(frame, given)):
        if are_dotted_names([text for text in distinct_texts(frame[name])[1] if text]):
            plain[name] = as_numbers(frame[name])
        elif is_factor(frame[name]):
            plain[name] = frame[name].astype(object)
    return plain


def _check_present(name: str, missing: Flags) -> None:
    if missing.all():
        raise TreesurrError(f'Covariate "{name}" has no values. Leave it out.')


def _numbers(frame: pd.DataFrame, variable: Variable) -> Floats:
    try:
        return read_variable(frame, variable)
    except TreesurrError as error:
        if "not a number" not in str(error):
            raise
        raise TreesurrError(
            f'{error} If it holds unordered categories, name it under "categorical".'
        ) from None


def _words(frame: pd.DataFrame, name: str) -> Any:
    positions, texts = distinct_texts(find_column(frame, name))
    return np.array([normalized(text or "") for text in texts], dtype=object)[positions]
