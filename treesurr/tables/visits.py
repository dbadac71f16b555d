"""A table with a row for each visit becomes one with a row a subject."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from treesurr.arrays import Floats
from treesurr.errors import TreesurrError, listing
from treesurr.tables.columns import as_numbers, find_column, matching_names, table_name
from treesurr.tables.occasions import EARLY, Taken, at_visit, latest
from treesurr.tables.records import (
    NoRecords,
    Picked,
    comparable,
    having,
    identifiers,
    one_each,
    spelling,
    worded,
)
from treesurr.tables.unit_names import time_unit, time_unit_within
from treesurr.tables.units import stated_unit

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
