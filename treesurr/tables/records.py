"""A long table has several records a subject. Choosing one for each makes a column."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from treesurr.errors import TreesurrError, counted, listing, suggestion
from treesurr.tables.columns import (
    as_texts,
    cell_text,
    find_column,
    is_number,
    refuse_cells,
    table_name,
)
from treesurr.tables.occasions import Taken
from treesurr.tables.words import normalized


class NoRecords(TreesurrError):
    """The table has no record of a measurement, as when its visit is still to come."""


@dataclass(frozen=True, eq=False)
class Picked:
    """A measurement in the subjects' order, with its label and a count of notable records."""

    values: Any
    label: str
    counts: Mapping[str, Mapping[str, int]] = field(default_factory=dict)
    unit: str | None = None
    taken: Taken | None = None


def identifiers(table: pd.DataFrame, subject: str) -> Any:
    """Each row's subject, as text."""
    column = find_column(table, subject)
    ids = as_texts(column)
    shown = column.astype(object).where(column.notna(), "")
    refuse_cells(shown, pd.isna(ids), "but every row needs its subject's identifier.")
    return ids


def spelling(cell: Any) -> str:
    """A code as text. Unlike a measurement, "NA" is a code like any other; only "" is none."""
    return cell_text(cell) or (" ".join(cell.split()) if isinstance(cell, str) else "")


def having(records: pd.DataFrame, name: str, values: Sequence[Any]) -> pd.DataFrame:
    """The records in which the column has one of these values, each of which must occur."""
    positions, cells = pd.factorize(find_column(records, name))
    texts = [*map(spelling, cells), ""]
    present = {normalized(texts[position]) for position in np.unique(positions)}
    wanted = [normalized(spelling(value)) for value in values]
    for value, text in zip(values, wanted, strict=True):
        if text not in present:
            known = [text or '""' for text in texts if normalized(text) in present]
            hint = suggestion(str(value), known, always_list=True)
            raise NoRecords(
                f'{table_name(records)} has no such record with {name} "{value}". {hint}'
            )
    return records[np.array([normalized(text) in wanted for text in texts])[positions]]


def comparable(column: pd.Series) -> pd.Series:
    """A number for each different value, and -1 for missing. "1.0" is 1, and case is ignored."""
    if not pd.api.types.is_numeric_dtype(column):
        positions, texts = pd.factorize(as_texts(column))
        keys = [cell_text(float(text)) if _is_decimal(text) else normalized(text) for text in texts]
        return pd.Series(np.append(pd.factorize(np.array(keys, dtype=object))[0], -1)[positions])
    return pd.Series(pd.factorize(column)[0])


def _is_decimal(text: str) -> bool:
    return "." in text and is_number(text)


def one_each(
    records: pd.DataFrame,
    subject: str,
    values: pd.Series,
    subjects: pd.Index,
    what: str,
    remedy: str,
) -> Any:
    """The records' `values` in the order of `subjects`. A subject with two records is refused."""
    ids = pd.Index(as_texts(find_column(records, subject)))
    if not ids.has_duplicates:
        return values.set_axis(ids).reindex(subjects).array
    repeated = ids.duplicated(keep=False)
    records, values, ids = records[repeated], values[repeated], ids[repeated]
    names = sorted(set(ids))
    examples = [
        f"{name} ({(ids == name).sum()} records) has {listing(map(_shown, values[ids == name]), 4)}"
        for name in names[:3]
    ]
    differing = _differing(records.drop(columns=values.name), ids)
    how = (
        f"They differ in {listing(differing, 6)}." if differing else "They differ in nothing else."
    )
    raise TreesurrError(
        f"{table_name(records)} has more than one record of {what} for "
        f"{counted(len(names), 'subject')}: {'; '.join(examples)}"
        f"{'; and others' if len(names) > 3 else ''}. {how} {remedy}"
    )


def _shown(cell: Any) -> str:
    return '""' if pd.isna(cell) else spelling(cell)[:40]


def _differing(records: pd.DataFrame, ids: pd.Index) -> list[str]:
    """The columns that tell a subject's records apart, those that would best serve `where` first.

    Such a column differs within most subjects, and has few values, which are then shown.
    """
    found: list[tuple[Any, ...]] = []
    for name, column in records.items():
        codes = comparable(column)
        if share := (codes.groupby(ids.to_numpy()).nunique() > 1).mean():
            values = list(map(_shown, column[~codes.duplicated().to_numpy()]))
            is_few = len(values) <= 4
            text = f"{name} ({listing(sorted(values))})" if is_few else str(name)
            is_number_like = pd.api.types.is_numeric_dtype(column)
            found.append((not is_few, -share, is_number_like, len(found), text))
    return [text for *_, text in sorted(found)]


def worded(where: Mapping[str, Any]) -> list[str]:
    """Conditions as parts of a label. A short code or a number needs its column's name."""
    texts = {name: spelling(value) for name, value in where.items()}
    return [
        text if len(text) > 3 and not is_number(text) else f"{name} {text or 'blank'}"
        for name, text in texts.items()
    ]
