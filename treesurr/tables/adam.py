"""CDISC ADaM: the records of a BDS or time-to-event table become columns of ADSL."""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from treesurr.arrays import Flags
from treesurr.errors import TreesurrError, caution, listing
from treesurr.tables.columns import (
    as_numbers,
    as_texts,
    cell_text,
    check_unique,
    find_column,
    matching_names,
    table_name,
)
from treesurr.tables.occasions import Taken, at_visit, latest
from treesurr.tables.records import NoRecords, Picked, having, identifiers, one_each, worded
from treesurr.tables.units import stated_unit
from treesurr.tables.words import normalized

SUBJECT = "USUBJID"
UNFLAGGED, ONLY_VALUES = "Unflagged records left out", "Only values of a subject left out"
DERIVED_LEFT_OUT, DERIVED_USED = "Derived records left out", "Derived records used"

# The numeric values of a record, and the words that a label gets for each.
_NUMERIC = {
    "aval": "",
    "base": "baseline",
    "chg": "change",
    "pchg": "percent change",
    "cnsr": "censored",
}
_MANY_LOST = 0.1  # the share of subjects with a value who may lose it to a flag without a caution


@dataclass(frozen=True)
class Measurement:
    """Which records of a BDS table make one column.

    `visit` is an AVISIT, or an AVISITN if a number. Each of `flags` must be "Y", and each column of
    `where` must have its value. A record with a DTYPE counts only if `derived` names that type, or
    is None for all.
    """

    parameter: str
    visit: str | float | None = None
    value: str = "AVAL"
    flags: Sequence[str] = ()
    where: Mapping[str, Any] = field(default_factory=dict)
    derived: Sequence[str] | None = ()

    @property
    def conditions(self) -> dict[str, Any]:
        """The value that each column must have."""
        visit = {"AVISIT" if isinstance(self.visit, str) else "AVISITN": self.visit}
        return {"PARAMCD": self.parameter, **({} if self.visit is None else visit), **self.where}

    def takes(self, kind: str | None) -> bool:
        """Whether a record of this DTYPE counts. To ask for it in `where` is to name it."""
        asked = [value for name, value in self.where.items() if normalized(name) == "dtype"]
        return (
            not kind
            or self.derived is None
            or normalized(kind) in map(normalized, [*self.derived, *asked])
        )


def subject_ids(adsl: pd.DataFrame) -> pd.Index:
    """ADSL's identifiers, each present and different."""
    ids = identifiers(adsl, SUBJECT)
    check_unique(find_column(adsl, SUBJECT))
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
    records = bds
    for name, value in measurement.conditions.items():
        records = having(records, name, [value])
    label, flags = _label(records, measurement), " and ".join(measurement.flags)
    has_flags = flagged(records, measurement.flags)
    if not has_flags.any():
        raise NoRecords(f"{table_name(bds)} has no record of {label} with {flags}.")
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
    usable = known & np.array(list(map(measurement.takes, kinds)))
    used = usable & has_flags

    counts: dict[str, Counter[str]] = defaultdict(Counter)
    for kind in sorted(filter(None, kinds[known & has_flags])):
        counts[DERIVED_USED if measurement.takes(kind) else DERIVED_LEFT_OUT][kind] += 1
    if unflagged := int((known & ~has_flags).sum()):
        counts[UNFLAGGED][f"without {flags}"] = unflagged
    has_value = ~pd.isna(as_texts(find_column(records, measurement.value)))
    before = set(ids[usable & has_value])
    if lost := len(before - set(ids[used & has_value])):
        counts[ONLY_VALUES][f"without {flags}"] = lost
    if lost > _MANY_LOST * len(before):
        caution(
            "flag-removes-values",
            flags=flags,
            measurement=label,
            lost=lost,
            subjects=len(before),
            kept=len(before) - lost,
        )

    records = records[used]
    column = find_column(records, measurement.value)
    if normalized(measurement.value) in _NUMERIC:
        column = pd.Series(as_numbers(column), name=column.name)
    remedy = _remedy(records, ids[used], measurement)
    values = one_each(records, SUBJECT, column, subjects, label, remedy)
    taken = None if normalized(measurement.value) == "base" else _taken(records)
    return Picked(values, label, counts, stated_unit(records, measurement.value), taken)


def _taken(records: pd.DataFrame) -> Taken | None:
    """The time in the visit's name, or else the median study day of the records."""
    names = as_texts(find_column(records, "AVISIT")) if matching_names(records, "AVISIT") else ()
    if named := latest(*(at_visit(name, name) for name in set(names) if name)):
        return named
    if matching_names(records, "ADY"):
        day = pd.to_numeric(find_column(records, "ADY"), errors="coerce").median()
        return None if pd.isna(day) else at_visit(f"a median ADY of {day:g}", f"Day {day:g}")
    return None


def _remedy(records: pd.DataFrame, ids: Any, measurement: Measurement) -> str:
    """What to do if a subject has two records. A flag is offered only if it leaves one each."""
    for name in filter(re.compile(r"ANL\w\wFL|ABLFL", re.I).fullmatch, map(str, records.columns)):
        marked = ids[as_texts(records[name]) == "Y"]
        if len(set(marked)) == len(marked) >= (1 - _MANY_LOST) * len(set(ids)):
            flags = ", ".join(f'"{flag}"' for flag in (*measurement.flags, name))
            return f"Single one out under [adam], as with flags = [{flags}]."
    return "Single one out under [adam.columns], as with where = { COLUMN = VALUE }."


def _label(records: pd.DataFrame, measurement: Measurement) -> str:
    def first(name: str, otherwise: Any) -> Any:
        known = matching_names(records, name) and cell_text(find_column(records, name).iloc[0])
        return known or otherwise

    visit = "" if measurement.visit is None else first("AVISIT", f"visit {measurement.visit}")
    value = str(find_column(records, measurement.value).name)
    kind = _NUMERIC.get(normalized(value), records.attrs.get("labels", {}).get(value, value))
    when = kind if kind == "baseline" else " at ".join(filter(None, (kind, visit)))
    parts = (first("PARAM", measurement.parameter), when, *worded(measurement.where))
    return ", ".join(filter(None, parts))
