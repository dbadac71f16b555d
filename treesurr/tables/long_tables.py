"""Long tables, with several records a subject: a row for each visit, and CDISC ADaM."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from treesurr.arrays import Flags, Floats
from treesurr.errors import TreesurrError, caution, counted, listing, suggestion
from treesurr.tables.columns import (
    as_numbers,
    as_texts,
    cell_text,
    check_unique,
    find_column,
    is_beyond_a_limit,
    is_number,
    matching_names,
    refuse_cells,
    table_name,
)
from treesurr.tables.units import EARLY, Taken, at_visit, latest, stated_unit
from treesurr.tables.words import normalized, time_unit, time_unit_within

# --------------------------------------------------------------------------------------------------
# A long table has several records a subject. Choosing one for each makes a column.
# --------------------------------------------------------------------------------------------------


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


# --------------------------------------------------------------------------------------------------
# A table with a row for each visit becomes one with a row a subject.
# --------------------------------------------------------------------------------------------------

UNDATED = "Values without a visit left out"
_REMEDY = "Correct the data, or single one out under [visits.columns] with where = { … }."


@dataclass(frozen=True)
class When:
    """At any of the visits named; or in a window, ends included; or, with neither, at any time.

    In a window the value nearest the `target` counts, the later of two equally near. Without a
    target it is the last.
    """

    visit: Sequence[Any] | None = None
    window: Sequence[float] | None = None
    target: float | None = None


class Visits:
    """A long table, with the columns that say whose row each is, and of which visit."""

    def __init__(self, table: pd.DataFrame, subject: str, visit: str) -> None:
        self.subject, self.visit = (str(find_column(table, name).name) for name in (subject, visit))
        if self.subject == self.visit:
            raise TreesurrError(f'[visits] has "{subject}" as both subject and visit. Change one.')
        ids = pd.Series(identifiers(table, subject), dtype=object)
        # Where exports were stacked, subject 101 may also be spelt 101.0.
        self._person = pd.factorize(ids.str.replace(r"^(\d+)\.0$", r"\1", regex=True))[0]
        self.subjects = pd.Index(ids.groupby(self._person).first().to_numpy())
        self.table = table.copy()
        self.table[self.subject] = self.subjects[self._person]

    def by_subject(self) -> pd.DataFrame:
        """The columns in which no subject has two values. Subjects are in order of appearance."""
        columns = {}
        for name, column in self.table.drop(columns=self.visit).items():
            rows = self._distinct(column, self._person)
            if not pd.Index(self._person[rows]).has_duplicates:
                values = column.iloc[rows].set_axis(self._person[rows])
                columns[name] = values.reindex(range(len(self.subjects)))
        wide = pd.DataFrame(columns)
        wide.attrs = {key: value for key, value in self.table.attrs.items() if key != "first_line"}
        if source := wide.attrs.get("source"):
            wide.attrs["source"] = f"{source}, by subject"
        return wide

    def variation(self, name: str) -> str:
        """An example of why `by_subject` lacks this column."""
        column = find_column(self.table, name)
        rows = self._distinct(column, self._person)
        people = pd.Index(self._person[rows])
        if not people.has_duplicates:
            return "it names the visit"
        person = people[people.duplicated()][0]
        values = listing(map(spelling, column.iloc[rows[people == person]]), 4)
        return f"subject {self.subjects[person]} has {values}"

    def pick(self, name: str, when: When, where: Mapping[str, Any], minus: When | None) -> Picked:
        """Each subject's value of a column, or its change since the time `minus`."""
        if not matching_names(self.table, name):
            try:
                find_column(self.table, name)
            except TreesurrError as error:  # an early export may lack the outcome's form
                raise NoRecords(str(error)) from None
        records = self.table
        for other, value in where.items():
            records = having(records, other, [value])
        column = find_column(records, name)
        records = records[comparable(column).to_numpy() >= 0]
        title = self.table.attrs.get("labels", {}).get(column.name, str(column.name))
        values = self._values(records, name, when, as_number=minus is not None)
        time = self._words(when)
        if minus is not None:
            values = _difference(values, self._values(records, name, minus, as_number=True))
            time = f"change from {self._words(minus)} to {time}"
        undated = int((comparable(records[self.visit]) < 0).sum()) if when != When() else 0
        label = ", ".join(filter(None, (title, time, *worded(where))))
        taken = latest(*(self._taken(records, each) for each in (when, minus) if each))
        counts = {UNDATED: {"": undated}} if undated else {}
        return Picked(values, label, counts, stated_unit(records, name), taken)

    def _taken(self, records: pd.DataFrame, when: When) -> Taken | None:
        words = self._words(when)
        unit = time_unit(stated_unit(self.table, self.visit)) or time_unit_within(self.visit)
        if when.window is None:
            return latest(*(at_visit(words, spelling(visit), unit) for visit in when.visit or ()))
        times = as_numbers(self._nearest(records, when.window, when.target)[self.visit])
        return Taken(f"the window {words}", when.window[1], float(np.quantile(times, EARLY)), unit)

    def _values(self, records: pd.DataFrame, name: str, when: When, as_number: bool) -> Any:
        what = " at ".join(filter(None, (f'"{name}"', self._words(when))))
        if when.visit is not None:
            at_visit = having(self.table, self.visit, when.visit)
            records = records[records.index.isin(at_visit.index)]
        elif when.window is not None:
            records = self._nearest(records, when.window, when.target)
        if records.empty:
            raise NoRecords(f"{table_name(self.table)} has no value of {what}.")
        people = self._person[self.table.index.get_indexer(records.index)]
        records = records.iloc[self._distinct(find_column(records, name), people)]
        column = find_column(records, name)
        values = pd.Series(as_numbers(column), name=column.name) if as_number else column
        return one_each(records, self.subject, values, self.subjects, what, _REMEDY)

    def _nearest(
        self, records: pd.DataFrame, window: Sequence[float], target: float | None
    ) -> pd.DataFrame:
        """Each subject's records at the one time in the window that is nearest to the target."""
        try:
            times = as_numbers(records[self.visit])
        except TreesurrError as error:
            raise TreesurrError(f"A window needs visits that are numbers. {error}") from None
        inside = (window[0] <= times) & (times <= window[1])
        records, times = records[inside], pd.Series(times[inside])
        people = self._person[self.table.index.get_indexer(records.index)]
        if target is not None:
            # Rounded, so that 0.1 and 0.5 are equally near to 0.3.
            distance = (times - target).abs().round(9)
            times = times.where(distance == distance.groupby(people).transform("min"))
        return records[(times == times.groupby(people).transform("max")).to_numpy()]

    @staticmethod
    def _distinct(column: pd.Series, people: Any) -> Any:
        """The positions of each person's first row with each value."""
        pairs = pd.DataFrame({"person": people, "value": comparable(column)})
        return np.flatnonzero((pairs["value"] >= 0) & ~pairs.duplicated())

    def _words(self, when: When) -> str:
        if when.window is not None:
            which = "last" if when.target is None else f"nearest {spelling(when.target)}"
            return f"{self.visit} {' to '.join(map(spelling, when.window))} ({which})"
        visits = [
            v if isinstance(v, str) else f"{self.visit} {spelling(v)}" for v in when.visit or ()
        ]
        return " or ".join(visits)


def _difference(later: Floats, earlier: Floats) -> Floats:
    """Subtracted as decimals: in floating point 0.4 − 0.1 is on the wrong side of "≤ 0.3"."""
    pairs = zip(map(float, later), map(float, earlier), strict=True)
    return np.array(
        [
            math.nan if math.isnan(a + b) else float(Decimal(repr(a)) - Decimal(repr(b)))
            for a, b in pairs
        ]
    )


# --------------------------------------------------------------------------------------------------
# CDISC ADaM: the records of a BDS or time-to-event table become columns of ADSL.
# --------------------------------------------------------------------------------------------------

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
        _caution_on_limits(records[column.isna().to_numpy()], label)
    remedy = _remedy(records, ids[used], measurement)
    values = one_each(records, SUBJECT, column, subjects, label, remedy)
    taken = None if normalized(measurement.value) == "base" else _taken(records)
    return Picked(values, label, counts, stated_unit(records, measurement.value), taken)


def _caution_on_limits(blank: pd.DataFrame, label: str) -> None:
    """ADaM often leaves AVAL blank where AVALC is BLQ or <0.5."""
    texts = as_texts(find_column(blank, "AVALC")) if matching_names(blank, "AVALC") else ()
    if beyond := [text for text in texts if text and is_beyond_a_limit(text)]:
        caution("limit-left-blank", measurement=label, records=len(beyond), words=sorted({*beyond}))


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


# --------------------------------------------------------------------------------------------------
# Scores as a parameter of an ADaM BDS table.
# --------------------------------------------------------------------------------------------------

_TREATMENT = re.compile(r"TRT(\d\d|SEQ)?[PA]", re.I)
_LABELS = {
    "STUDYID": "Study Identifier",
    SUBJECT: "Unique Subject Identifier",
    "TRTP": "Planned Treatment",
    "PARAMCD": "Parameter Code",
    "PARAM": "Parameter",
    "AVISIT": "Analysis Visit",
    "AVAL": "Analysis Value",
}


def as_parameter(
    table: pd.DataFrame,
    scores: pd.Series,
    *,
    subject: str | None,
    treatment: str,
    code: str,
    name: str,
    visit: str | None,
) -> pd.DataFrame:
    """The scores with a record a subject. What BDS requires and `table` lacks is told."""
    if not re.fullmatch(r"[A-Z][A-Z0-9_]{0,7}", code):
        raise TreesurrError(
            f'"{code}" cannot be a PARAMCD: use up to 8 capitals, digits and underscores, starting '
            "with a letter."
        )
    records = pd.DataFrame(index=table.index)
    if matching_names(table, "STUDYID"):
        records["STUDYID"] = _text(find_column(table, "STUDYID"))
    else:
        caution("bds-without-study", table=table_name(table))
    if subject := SUBJECT if matching_names(table, SUBJECT) else subject:
        check_unique(ids := find_column(table, subject))
        records[SUBJECT] = _text(ids)
    else:
        caution("bds-without-subject", table=table_name(table))
    arms = _treatments(table, treatment)
    if not arms:
        caution("bds-without-treatment", table=table_name(table))
    for arm, column in arms.items():
        records[arm] = column
    records["PARAMCD"], records["PARAM"] = code, name
    if visit is not None:
        records["AVISIT"] = visit
    records["AVAL"] = scores
    records.attrs["labels"] = table.attrs.get("labels", {}) | _LABELS
    return records


def _treatments(table: pd.DataFrame, named: str) -> dict[str, pd.Series]:
    """The named column, and unless ADaM knows that name, ADaM's own or else a copy as TRTP."""
    own = [find_column(table, named)] if named else []
    if not _TREATMENT.fullmatch(named):
        standard = [table[name] for name in table.columns if _TREATMENT.fullmatch(str(name))]
        own += standard or [_worded(column).rename("TRTP") for column in own]
    return {str(column.name): column for column in own}


def _worded(column: pd.Series) -> pd.Series:
    labels = column.attrs.get("value_labels", {}).get(column.name, {})
    return _text(column.astype(object).map(lambda code: labels.get(code, code)))


def _text(column: pd.Series) -> pd.Series:
    if pd.api.types.is_string_dtype(column):
        return column
    return pd.Series(as_texts(column), index=column.index, dtype=object)
