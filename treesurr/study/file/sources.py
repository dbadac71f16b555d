"""The tables that a study file names, read and joined as it says."""

from collections.abc import Callable, Collection
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from treesurr.errors import collecting, pass_on
from treesurr.files import PathLike
from treesurr.study.file.long_sections import VisitsSection
from treesurr.study.file.long_tables import (
    Source,
    by_subject,
    codes_like_missing,
    file_of,
    with_adam,
)
from treesurr.study.file.schema import StudyFile, read_study_file
from treesurr.study.file.sections import ReadingSection
from treesurr.study.file.stacking import stacked
from treesurr.tables.columns import matching_names
from treesurr.tables.read import read_table
from treesurr.tables.units import in_units

Locate = Callable[[str], Path]


def is_study_file(path: PathLike) -> bool:
    """Whether the file describes data, rather than holding them."""
    return Path(path).suffix.lower() == ".toml"


def describe_table(path: PathLike, **reading: Any) -> StudyFile:
    """A study file, or one that names only this data file. `reading` wins over its [reading]."""
    described = read_study_file(path) if is_study_file(path) else StudyFile(data=[Path(path).name])
    return described.model_copy(update={"reading": described.reading.model_copy(update=reading)})


def load_table(path: PathLike) -> pd.DataFrame:
    """The table that a study file describes, with one row per subject.

    The file needs only `data`, with `[reading]`, `[visits]` and `[adam]` if any. A measurement of
    which there is no record, such as a visit still to come, is left out with a caution.
    """
    return main_source(describe_table(path), Path(path).parent.joinpath, required=()).table


def file_names(described: StudyFile) -> list[str]:
    """Every data file that the study is learned from, as the study file writes it."""
    long_tables = [file_of(name, described.adam) for name in described.adam.columns]
    return list(
        dict.fromkeys(filter(None, (*described.data, described.outcome_data, *long_tables)))
    )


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
    """The table `data`, reshaped as [visits] says, stacked, and joined as [adam] says.

    Only the `required` measurements must have records; by default all.
    """
    section, reading = described.adam, described.reading
    roles = [described.treatment, *(_roles(described) if required is None else required)]
    if required is None and described.visits and described.outcome_data:
        required = [*described.surrogates, *described.covariates]
    sources = {}
    for file in described.data:
        table = read_as(locate(file), _for_visits(reading, described.visits))
        sources[file] = _a_row_each(table, described, described.visits, required, roles)
    source = stacked(sources, described, roles) if len(sources) > 1 else sources[file]
    if not section.population and not section.columns:
        return source

    def read(file: str, text: tuple[str, ...]) -> pd.DataFrame:
        return read_another(locate(file), reading, ReadingSection(text=list(text)))

    return _in_stated_units(with_adam(source, section, read, required), described)


def _a_row_each(
    table: pd.DataFrame,
    described: StudyFile,
    visits: VisitsSection | None,
    required: Collection[str] | None,
    roles: Collection[str],
) -> Source:
    if visits is None:
        return _in_stated_units(Source(table), described)
    of_visits = {name: unit for name, unit in described.units.items() if visits.is_visit(name)}
    table = in_units(table, of_visits, "[units]")
    return _in_stated_units(by_subject(table, visits, required, roles), described)


def _in_stated_units(source: Source, described: StudyFile) -> Source:
    return replace(source, table=in_units(source.table, described.units, "[units]"))


def outcome_table(described: StudyFile, path: Path) -> pd.DataFrame:
    """The table `outcome_data`, reshaped like `data` if it too has the column of visits."""
    reading, own, section = described.reading, described.outcome_reading, described.visits
    with collecting() as cautions:
        table = read_another(path, reading, own)
    if section is None or not matching_names(table, section.visit):
        pass_on(*cautions)
        return _in_stated_units(Source(table), described).table
    table, roles = read_another(path, reading, _for_visits(own, section)), _roles(described)
    return _a_row_each(table, described, section, roles, roles).table


def _roles(described: StudyFile) -> list[str]:
    survival = described.survival or {}
    events = [survival[key] for key in ("event", "censored") if isinstance(survival.get(key), str)]
    return [
        described.outcome,
        *described.surrogates,
        *described.covariates,
        *described.composite,
        *events,
    ]


def _for_visits(reading: ReadingSection, section: VisitsSection | None) -> ReadingSection:
    """With the subjects read as text, since as numbers 1.1 and 1.10 would be one person."""
    if section is None:
        return reading
    conditions = [pair for column in section.columns.values() for pair in column.where.items()]
    text = [*reading.text, section.subject, *codes_like_missing(conditions)]
    return reading.model_copy(update={"text": text})
