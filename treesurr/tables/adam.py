"""CDISC ADaM: long BDS tables become one row a subject, and a score becomes a parameter."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from treesurr.arrays import Flags
from treesurr.errors import TreesurrError, counted, listing, suggestion
from treesurr.tables.columns import (
    as_numbers,
    as_texts,
    cell_text,
    check_unique,
    find_column,
    fold,
    matching_names,
    refuse_cells,
    table_name,
)

SUBJECT = "USUBJID"
# The numeric values of a BDS record, and the words that a label gets for each.
_NUMERIC = {"aval": "", "base": "baseline", "chg": "change", "pchg": "percent change"}


class NoRecords(TreesurrError):
    """The table has no record of a measurement, as when its visit is still to come."""


@dataclass(frozen=True)
class Measurement:
    """Which records of a BDS table make one column.

    `visit` is an AVISIT, or an AVISITN if a number. Each of `flags` must be "Y", and each column of
    `where` must have its value. Records with a DTYPE are derived, and count only if `derived`.
    """

    parameter: str
    visit: str | float | None = None
    value: str = "AVAL"
    flags: Sequence[str] = ()
    where: Mapping[str, Any] = field(default_factory=dict)
    derived: bool = False


@dataclass(frozen=True, eq=False)
class Picked:
    """A measurement for each subject, its label, and its derived records (used or not) by DTYPE."""

    values: Any
    label: str
    derived: dict[str, int]


def subject_ids(adsl: pd.DataFrame) -> pd.Index:
    """ADSL's identifiers, each present and different."""
    column = find_column(adsl, SUBJECT)
    ids = as_texts(column)
    refuse_cells(column, pd.isna(ids), "but every subject needs an identifier.")
    check_unique(column)
    return pd.Index(ids)


def flagged(table: pd.DataFrame, flags: Sequence[str]) -> Flags:
    """The rows in which every flag says yes."""
    rows = np.ones(len(table), dtype=bool)
    for flag in flags:
        rows &= as_numbers(find_column(table, flag), "yes-no") == 1
    return rows


def unknown_subjects(bds: pd.DataFrame, subjects: pd.Index) -> int:
    """How many of the table's subjects are not among `subjects`."""
    return len(set(as_texts(find_column(bds, SUBJECT))) - set(subjects))


def pick(bds: pd.DataFrame, measurement: Measurement, subjects: pd.Index) -> Picked:
    """One measurement of each of `subjects`, missing where they have no record of it."""
    visit = "AVISIT" if isinstance(measurement.visit, str) else "AVISITN"
    wanted = {"PARAMCD": measurement.parameter, visit: measurement.visit, **measurement.where}
    records = bds
    for name, value in wanted.items():
        records = records if value is None else _having(records, name, value)
    label = _label(records, measurement)
    records = records[flagged(records, measurement.flags)]
    if records.empty:
        raise NoRecords(
            f"{table_name(bds)} has no record of {label} with {listing(measurement.flags)}."
        )
    ids = as_texts(find_column(records, SUBJECT))
    known = subjects.get_indexer(ids) >= 0
    if not known.any():
        raise TreesurrError(
            f"No {SUBJECT} of {table_name(bds)} is among the subjects: it has {listing(ids, 2)}, "
            f"and they are {listing(subjects, 2)}."
        )
    kinds = np.full(len(records), None)
    if matching_names(records, "DTYPE"):
        kinds = as_texts(find_column(records, "DTYPE"))
    used = known & (pd.isna(kinds) | measurement.derived)
    _check_one_each(bds, ids[used], label)
    column = find_column(records[used], measurement.value)
    numeric = fold(measurement.value) in _NUMERIC
    values = pd.Series(as_numbers(column) if numeric else column.to_numpy(), index=ids[used])
    derived = pd.Series(kinds[known]).value_counts().sort_index()
    return Picked(
        values.reindex(subjects).to_numpy(),
        label,
        {str(kind): int(n) for kind, n in derived.items()},
    )


def _having(records: pd.DataFrame, name: str, value: Any) -> pd.DataFrame:
    texts = pd.Series(as_texts(find_column(records, name)), dtype=object)
    present = {fold(text): text for text in texts.dropna().unique()}
    if fold(cell_text(value)) not in present:
        hint = suggestion(str(value), present.values(), always_list=True)
        raise NoRecords(f'{table_name(records)} has no such record with {name} "{value}". {hint}')
    return records[(texts.str.casefold() == fold(cell_text(value))).to_numpy()]


def _label(records: pd.DataFrame, measurement: Measurement) -> str:
    def first(name: str, otherwise: Any) -> Any:
        known = matching_names(records, name) and cell_text(find_column(records, name).iloc[0])
        return known or otherwise

    visit = "" if measurement.visit is None else first("AVISIT", f"visit {measurement.visit}")
    kind = _NUMERIC.get(fold(measurement.value), "")
    when = kind if kind == "baseline" else " at ".join(filter(None, (kind, visit)))
    return ", ".join(filter(None, (first("PARAM", measurement.parameter), when)))


def _check_one_each(bds: pd.DataFrame, ids: Any, label: str) -> None:
    counts = pd.Series(ids).value_counts().sort_index()
    if len(repeated := counts[counts > 1]):
        examples = listing((f"{subject} ({n} records)" for subject, n in repeated.items()), 3)
        flags = [name for name in map(str, bds.columns) if re.fullmatch(r"ANL\w\wFL", name, re.I)]
        remedy = f'an analysis flag, as in flags = ["{flags[0]}"]' if flags else "an analysis flag"
        raise TreesurrError(
            f"{table_name(bds)} has more than one record of {label} for "
            f"{counted(len(repeated), 'subject')}: {examples}. Single one out under [adam] with "
            f"{remedy}, a visit, or where."
        )


def as_parameter(
    table: pd.DataFrame,
    scores: pd.Series,
    *,
    subject: str,
    code: str,
    name: str,
    visit: str | None,
    keep: Sequence[str] = (),
) -> pd.DataFrame:
    """The scores as a BDS table with a record a subject, and the columns `keep` of `table`."""
    if not re.fullmatch(r"[A-Z][A-Z0-9_]{0,7}", code):
        raise TreesurrError(
            f'"{code}" cannot be a PARAMCD: use up to 8 capitals, digits and underscores, starting '
            "with a letter."
        )
    check_unique(ids := find_column(table, subject))
    records = pd.DataFrame(index=table.index)
    if matching_names(table, "STUDYID"):
        records["STUDYID"] = find_column(table, "STUDYID")
    records[SUBJECT] = ids
    for column in (find_column(table, other) for other in keep):
        records[column.name] = column
    records["PARAMCD"], records["PARAM"] = code, name
    if visit is not None:
        records["AVISIT"] = visit
    records["AVAL"] = scores
    records.attrs["labels"] = table.attrs.get("labels", {}) | {
        "STUDYID": "Study Identifier",
        SUBJECT: "Unique Subject Identifier",
        "PARAMCD": "Parameter Code",
        "PARAM": "Parameter",
        "AVISIT": "Analysis Visit",
        "AVAL": "Analysis Value",
    }
    return records
