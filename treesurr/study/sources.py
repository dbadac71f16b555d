"""The tables that a study file names, read and joined as it says."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import pandas as pd

from treesurr.endpoint.record import RowCount
from treesurr.errors import TreesurrError, caution, collecting, counted, listing
from treesurr.files import PathLike
from treesurr.study.file import AdamColumn, AdamSection, StudyFile, read_study_file
from treesurr.study.sections import ReadingSection
from treesurr.tables import adam
from treesurr.tables.columns import fold, matching_names, table_name
from treesurr.tables.read import read_table

Locate = Callable[[str], Path]


@dataclass(frozen=True, eq=False)
class Source:
    """A table with a row a subject, and what was left out on the way to it."""

    table: pd.DataFrame
    accounting: tuple[RowCount, ...] = ()


def is_study_file(path: PathLike) -> bool:
    """Whether the file describes data, rather than holding them."""
    return Path(path).suffix.lower() == ".toml"


def describe_table(path: PathLike, **reading: Any) -> StudyFile:
    """A study file, or one that names only this data file. `reading` wins over its [reading]."""
    described = read_study_file(path) if is_study_file(path) else StudyFile(data=Path(path).name)
    return described.model_copy(update={"reading": described.reading.model_copy(update=reading)})


def load_table(path: PathLike) -> pd.DataFrame:
    """The table that a study file describes, with its ADaM measurements joined on.

    The file needs only `data`, with `[reading]` and `[adam]` if any. A measurement of which there
    is no record, such as a visit still to come, is left out with a caution.
    """
    return main_source(describe_table(path), Path(path).parent.joinpath, required=()).table


def file_names(described: StudyFile) -> list[str]:
    """Every data file that the study is learned from, as the study file writes it."""
    long_tables = [_file_of(name, described.adam) for name in described.adam.columns]
    return list(dict.fromkeys(filter(None, (described.data, described.outcome_data, *long_tables))))


def read_as(path: Path, reading: ReadingSection) -> pd.DataFrame:
    """Read one file with a section's options."""
    return read_table(path, **dict(reading))


def read_another(
    path: Path, reading: ReadingSection, own: ReadingSection | None = None
) -> pd.DataFrame:
    """Read a further file like `data`, with the missing codes of whichever columns it has.

    What `own` sets takes precedence.
    """
    given = {} if own is None else own.model_dump(exclude_unset=True)
    reading = reading.for_other_files().model_copy(update=given)
    if isinstance(reading.missing, dict) and "missing" not in given:
        with collecting():
            table = read_as(path, reading.model_copy(update={"missing": []}))
        codes = {
            name: codes for name, codes in reading.missing.items() if matching_names(table, name)
        }
        reading = reading.model_copy(update={"missing": codes})
    return read_as(path, reading)


def main_source(
    described: StudyFile, locate: Locate, required: Collection[str] | None = None
) -> Source:
    """The table `data`, joined as [adam] says. Only the `required` measurements must have records;
    by default all."""
    table, section = read_as(locate(described.data), described.reading), described.adam
    if not section.population and not section.columns:
        return Source(table)
    subjects, kept = adam.subject_ids(table), adam.flagged(table, section.population)
    accounting = []
    if not kept.all():
        flags = " and ".join(section.population)
        if not kept.any():
            raise TreesurrError(f"{table_name(table)} has no subject with {flags}.")
        accounting.append(
            RowCount(step=f"Left out first: without {flags}", rows=int((~kept).sum()))
        )
        caution(
            f"Left out: {accounting[0].rows:,} of {counted(len(kept), 'subject')}, without {flags}."
        )

    long_table = cache(lambda file: read_another(locate(file), described.reading))
    picked = {}
    for name, column in section.columns.items():
        if matching_names(table, name):
            raise TreesurrError(
                f'{table_name(table)} already has a column "{name}". Rename it in [adam].'
            )
        try:
            bds = long_table(_file_of(name, section))
            picked[name] = adam.pick(bds, _measurement(column, section), subjects[kept])
        except adam.NoRecords as error:
            if required is None or fold(name) in map(fold, required):
                raise TreesurrError(f'For "{name}": {error}') from None
            caution(f'"{name}" is left out: {error}')
    for file in dict.fromkeys(_file_of(name, section) for name in picked):
        if strangers := adam.unknown_subjects(long_table(file), subjects):
            caution(
                f'Left out: {counted(strangers, "subject")} of "{file}" not in {table_name(table)}.'
            )

    wide = table[kept].copy()
    for name, measurement in picked.items():
        wide[name] = measurement.values
    labels = table.attrs.get("labels", {}) | {name: found.label for name, found in picked.items()}
    wide.attrs = table.attrs | {"labels": labels}
    return Source(wide, (*accounting, *_derived_records(picked, section)))


def _file_of(name: str, section: AdamSection) -> str:
    if not (file := section.columns[name].file or section.file):
        raise TreesurrError(f'[adam] does not say which table holds "{name}". Add file = "…".')
    return file


def _measurement(column: AdamColumn, section: AdamSection) -> adam.Measurement:
    return adam.Measurement(
        parameter=column.parameter,
        visit=column.visit,
        value=column.value or section.value,
        flags=section.flags if column.flags is None else column.flags,
        where=column.where,
        derived=section.carried_forward
        if column.carried_forward is None
        else column.carried_forward,
    )


def _derived_records(picked: dict[str, adam.Picked], section: AdamSection) -> list[RowCount]:
    """Count and tell the records with a DTYPE, whether they were used or not."""
    lines = []
    for used, fate in ((False, "left out"), (True, "used")):
        counts = {
            f"{kind} for {name}": n
            for name, found in picked.items()
            for kind, n in found.derived.items()
            if _measurement(section.columns[name], section).derived == used
        }
        lines += [
            RowCount(step=f"Derived records {fate}: {what}", rows=n) for what, n in counts.items()
        ]
        if counts:
            told = listing((f"{n:,} {what}" for what, n in counts.items()), 20)
            caution(f"Carried-forward and other derived records (DTYPE) were {fate}: {told}.")
    return lines
