"""[visits] and [adam]: a table with a row a subject gains columns picked from long tables."""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import pandas as pd

from treesurr.endpoint.record import RowCount
from treesurr.errors import TreesurrError, caution
from treesurr.study.file.long_sections import AdamColumn, AdamSection, Occasion, VisitsSection
from treesurr.tables import adam, visits
from treesurr.tables.columns import cell_text, matching_names, table_name
from treesurr.tables.records import NoRecords, Picked, spelling
from treesurr.tables.words import normalized


@dataclass(frozen=True, eq=False)
class Source:
    """A table with a row a subject, what was left out on the way to it, and the columns made."""

    table: pd.DataFrame
    accounting: tuple[RowCount, ...] = ()
    made: tuple[str, ...] = ()


def codes_like_missing(conditions: Iterable[tuple[str, Any]]) -> tuple[str, ...]:
    """The columns to read as text, since a value wanted of them, such as "NA", would go missing."""
    return tuple(name for name, value in conditions if spelling(value) and not cell_text(value))


def by_subject(
    table: pd.DataFrame,
    section: VisitsSection,
    required: Collection[str] | None,
    roles: Collection[str],
) -> Source:
    """The table of visits with a row a subject. Of its columns, `roles` must not be lost."""
    long = visits.Visits(table, section.subject, section.visit)
    wide = long.by_subject()
    varying = [name for name in table.columns if name not in wide.columns]
    named = set(map(normalized, section.columns))
    for name in varying:
        if normalized(name) in set(map(normalized, roles)) - named:
            raise TreesurrError(
                f'Column "{name}" of {table_name(table)} changes from visit to visit: '
                f"{long.variation(name)}. Correct the data, or say which visit counts under "
                f'[visits.columns], as in {name} = {{ column = "{name}", visit = … }}.'
            )
    read = {normalized(column.column) for column in section.columns.values()} | {
        normalized(long.visit)
    }
    if unread := [name for name in varying if normalized(name) not in read]:
        caution("varying-columns-left-out", columns=unread)
    # A column may take the name of the one that it is picked from.
    own = {
        normalized(name)
        for name, c in section.columns.items()
        if normalized(name) == normalized(c.column)
    }
    wide = wide[[name for name in wide.columns if normalized(name) not in own]]

    def pick(name: str) -> Picked:
        column = section.columns[name]
        minus = None if column.minus is None else _when(column.minus)
        return long.pick(column.column, _when(column), column.where, minus)

    return _joined(Source(wide), "visits", section.columns, pick, required)


def _when(occasion: Occasion) -> visits.When:
    return visits.When(occasion.visit, occasion.window, occasion.target)


def with_adam(
    source: Source,
    section: AdamSection,
    read: Callable[[str, tuple[str, ...]], pd.DataFrame],
    required: Collection[str] | None,
) -> Source:
    """ADSL's population, with its measurements. `read` takes a file and its columns of text."""
    table, accounting = source.table, source.accounting
    subjects, kept = adam.subject_ids(table), adam.flagged(table, section.population)
    if left_out := int((~kept).sum()):
        flags = " and ".join(section.population)
        if not kept.any():
            raise TreesurrError(f"{table_name(table)} has no subject with {flags}.")
        accounting += (RowCount(step=f"Left out first: without {flags}", rows=left_out),)
        caution("subjects-unflagged", left_out=left_out, subjects=len(kept), flags=flags)

    @cache
    def long_table(file: str, text: tuple[str, ...]) -> pd.DataFrame:
        bds = read(file, text)
        if strangers := adam.unknown_subjects(bds, subjects):
            caution("subjects-not-in-adsl", subjects=strangers, file=file, table=table_name(table))
        return bds

    def pick(name: str) -> Picked:
        measurement = _measurement(section.columns[name], section)
        bds = long_table(file_of(name, section), codes_like_missing(measurement.conditions.items()))
        return adam.pick(bds, measurement, subjects[kept])

    population = Source(table[kept], accounting, source.made)
    return _joined(population, "adam", section.columns, pick, required)


def file_of(name: str, section: AdamSection) -> str:
    """The BDS table that holds this column of [adam]."""
    if not (file := section.columns[name].file or section.file):
        raise TreesurrError(f'[adam] does not say which table holds "{name}". Add file = "…".')
    return file


def _measurement(column: AdamColumn, section: AdamSection) -> adam.Measurement:
    says = section if column.derived is None and column.carried_forward is None else column
    return adam.Measurement(
        parameter=column.parameter,
        visit=column.visit,
        value=column.value or section.value,
        flags=section.flags if column.flags is None else column.flags,
        where=column.where,
        derived=None if says.carried_forward else says.derived or (),
    )


def _joined(
    source: Source,
    section: str,
    names: Iterable[str],
    pick: Callable[[str], Picked],
    required: Collection[str] | None,
) -> Source:
    """The source with a column for each name. Only the `required` need records; None is all."""
    table, picked = source.table, {}
    for name in names:
        if matching_names(table, name):
            raise TreesurrError(
                f'{table_name(table)} already has a column "{name}". Rename it in [{section}].'
            )
        try:
            picked[name] = pick(name)
        except NoRecords as error:
            if required is None or normalized(name) in map(normalized, required):
                raise TreesurrError(f'For "{name}": {error}') from None
            caution("measurement-without-records", column=name, why=error)
    uses = Counter(found.label for found in picked.values())
    labels = {
        name: found.label if uses[found.label] == 1 else f"{found.label} ({name})"
        for name, found in picked.items()
    }
    added = pd.DataFrame({name: found.values for name, found in picked.items()}, index=table.index)
    wide = pd.concat([table, added], axis=1)
    facts: dict[str, dict[str, Any]] = {
        "labels": labels,
        "units": {name: found.unit or "" for name, found in picked.items()},
        "taken": {name: found.taken for name, found in picked.items()},
    }
    wide.attrs = table.attrs | {key: table.attrs.get(key, {}) | facts[key] for key in facts}
    return Source(wide, (*source.accounting, *_counted(picked)), (*source.made, *picked))


def _counted(picked: Mapping[str, Picked]) -> list[RowCount]:
    """Tell the records that were left out or are derived, and give them as lines of accounting."""
    steps: dict[str, dict[str, int]] = defaultdict(dict)
    for name, found in picked.items():
        for step, kinds in found.counts.items():
            steps[step] |= {f"{kind} for {name}".strip(): n for kind, n in kinds.items()}
    told = {step: [f"{n:,} {what}" for what, n in steps[step].items()] for step in steps}
    if counts := told.get(adam.UNFLAGGED):
        caution("records-unflagged", counts=counts)
    if counts := told.get(adam.DERIVED_LEFT_OUT):
        caution("derived-records-left-out", counts=counts)
    if counts := told.get(adam.DERIVED_USED):
        caution("derived-records-used", counts=counts)
    if counts := told.get(visits.UNDATED):
        caution("values-without-visit", counts=counts)
    # Of the records without a flag, the accounting has those that cost a subject their value.
    return [
        RowCount(step=f"{step}: {what}", rows=n)
        for step in sorted(steps.keys() - {adam.UNFLAGGED})
        for what, n in steps[step].items()
    ]
