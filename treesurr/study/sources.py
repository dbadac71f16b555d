"""The tables that a study file names are read, joined and stacked, and become a `Study`."""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import combinations
from pathlib import Path
from typing import Any

import pandas as pd

from treesurr import progress
from treesurr.endpoint.checks import disagree, quoted, value_labels
from treesurr.endpoint.coding import shared_labels
from treesurr.endpoint.record import RowCount
from treesurr.errors import TreesurrError, caution, collecting, holding, listing, pass_on
from treesurr.files import PathLike, as_path, sha256_of
from treesurr.settings import StudySettings, required_by
from treesurr.study.config import (
    AdamColumn,
    AdamSection,
    Occasion,
    ReadingSection,
    StudyFile,
    VisitsSection,
    read_study_file,
)
from treesurr.study.data_checks import POOLING
from treesurr.study.roles import as_categories, expand
from treesurr.study.study import Study
from treesurr.tables import long_tables
from treesurr.tables.columns import (
    BY_COLUMN,
    as_texts,
    cell_text,
    find_column,
    is_factor,
    matching_names,
    table_name,
)
from treesurr.tables.long_tables import NoRecords, Picked, spelling
from treesurr.tables.read import read_table
from treesurr.tables.units import common_unit, in_units, stated_unit, with_one_clock
from treesurr.tables.words import normalized

# --------------------------------------------------------------------------------------------------
# [visits] and [adam]: a table with a row a subject gains columns picked from long tables.
# --------------------------------------------------------------------------------------------------


@dataclass(frozen=True, eq=False)
class SourceTable:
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
) -> SourceTable:
    """The table of visits with a row a subject. Of its columns, `roles` must not be lost."""
    long = long_tables.Visits(table, section.subject, section.visit)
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

    source, codes = (
        _joined(SourceTable(wide), "visits", section.columns, pick, required),
        table.attrs.get("value_labels", {}),
    )
    source.table.attrs["value_labels"] = codes | {
        name: codes.get(find_column(table, column.column).name, {}) if column.minus is None else {}
        for name, column in section.columns.items()
        if name in source.made
    }
    return source


def _when(occasion: Occasion) -> long_tables.When:
    return long_tables.When(occasion.visit, occasion.window, occasion.target)


def with_adam(
    source: SourceTable,
    section: AdamSection,
    read: Callable[[str, tuple[str, ...]], pd.DataFrame],
    required: Collection[str] | None,
) -> SourceTable:
    """ADSL's population, with its measurements. `read` takes a file and its columns of text."""
    table, accounting = source.table, source.accounting
    subjects, kept = long_tables.subject_ids(table), long_tables.flagged(table, section.population)
    if left_out := int((~kept).sum()):
        flags = " and ".join(section.population)
        if not kept.any():
            raise TreesurrError(f"{table_name(table)} has no subject with {flags}.")
        accounting += (RowCount(step=f"Left out first: without {flags}", rows=left_out),)
        caution("subjects-unflagged", left_out=left_out, subjects=len(kept), flags=flags)

    @cache
    def long_table(file: str, text: tuple[str, ...]) -> pd.DataFrame:
        bds = read(file, text)
        if strangers := long_tables.unknown_subjects(bds, subjects):
            caution("subjects-not-in-adsl", subjects=strangers, file=file, table=table_name(table))
        return bds

    def pick(name: str) -> Picked:
        measurement = _measurement(section.columns[name], section)
        bds = long_table(file_of(name, section), codes_like_missing(measurement.conditions.items()))
        return long_tables.pick(bds, measurement, subjects[kept])

    population = SourceTable(table[kept], accounting, source.made)
    return _joined(population, "adam", section.columns, pick, required)


def file_of(name: str, section: AdamSection) -> str:
    """The BDS table that holds this column of [adam]."""
    if not (file := section.columns[name].file or section.file):
        raise TreesurrError(f'[adam] does not say which table holds "{name}". Add file = "…".')
    return file


def _measurement(column: AdamColumn, section: AdamSection) -> long_tables.Measurement:
    says = section if column.derived is None and column.carried_forward is None else column
    return long_tables.Measurement(
        parameter=column.parameter,
        visit=column.visit,
        value=column.value or section.value,
        flags=section.flags if column.flags is None else column.flags,
        where=column.where,
        derived=None if says.carried_forward else says.derived or (),
    )


def _joined(
    source: SourceTable,
    section: str,
    names: Iterable[str],
    pick: Callable[[str], Picked],
    required: Collection[str] | None,
) -> SourceTable:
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
    return SourceTable(wide, (*source.accounting, *_counted(picked)), (*source.made, *picked))


def _counted(picked: Mapping[str, Picked]) -> list[RowCount]:
    """Tell the records that were left out or are derived, and give them as lines of accounting."""
    steps: dict[str, dict[str, int]] = defaultdict(dict)
    for name, found in picked.items():
        for step, kinds in found.counts.items():
            steps[step] |= {f"{kind} for {name}".strip(): n for kind, n in kinds.items()}
    told = {step: [f"{n:,} {what}" for what, n in steps[step].items()] for step in steps}
    if counts := told.get(long_tables.UNFLAGGED):
        caution("records-unflagged", counts=counts)
    if counts := told.get(long_tables.DERIVED_LEFT_OUT):
        caution("derived-records-left-out", counts=counts)
    if counts := told.get(long_tables.DERIVED_USED):
        caution("derived-records-used", counts=counts)
    if counts := told.get(long_tables.UNDATED):
        caution("values-without-visit", counts=counts)
    # Of the records without a flag, the accounting has those that cost a subject their value.
    return [
        RowCount(step=f"{step}: {what}", rows=n)
        for step in sorted(steps.keys() - {long_tables.UNFLAGGED})
        for what, n in steps[step].items()
    ]


# --------------------------------------------------------------------------------------------------
# One file for each trial: their tables become one, with a column that names the trial.
# --------------------------------------------------------------------------------------------------


def stacked(
    sources: Mapping[str, SourceTable], described: StudyFile, used: Sequence[str]
) -> SourceTable:
    """The `sources`, by file name, one under another. Names match whatever their letter case.

    The columns that are `used` must have one unit.
    """
    trial: str = described.trial
    spelling: dict[str, str] = {}
    tables = {}
    for file, source in sources.items():
        keys = Counter(map(normalized, source.table.columns))
        names = {
            name: spelling.setdefault(normalized(name), name)
            for name in source.table.columns
            if keys[normalized(name)] == 1
        }
        table = source.table.rename(columns=names)
        # A message about a cell then says: row 3 of "second.csv".
        table.index = pd.Index([f'{row + 1} of "{file}"' for row in table.index])
        table.attrs = {
            key: {names.get(name, name): it for name, it in source.table.attrs.get(key, {}).items()}
            for key in BY_COLUMN
        }
        tables[file] = table
    _check_different(tables)
    _name_the_trials(tables, spelling.get(normalized(trial), trial))
    units = _shared_units(tables, used, described)
    for file, table in tables.items():  # Durations become numbers, like those of other files.
        tables[file] = in_units(table, units, "an earlier file")
    factors = [name for table in tables.values() for name in table if is_factor(table[name])]
    whole = as_categories(pd.concat(tables.values()), factors)
    _check_one_coding(tables, described)
    coded = (described.treatment, described.outcome, *described.surrogates, *described.covariates)
    shared_labels([*tables.values()], _present(whole, coded), [f'"{file}"' for file in tables])
    whole.attrs = {
        **{
            key: {k: v for t in reversed(tables.values()) for k, v in t.attrs[key].items()}
            for key in BY_COLUMN
        },
        "units": units,
    }
    for table in tables.values():
        for name, labels in table.attrs["value_labels"].items():
            whole.attrs["value_labels"][name] = labels | whole.attrs["value_labels"][name]
    accounting = [
        line.model_copy(update={"step": f"{file}: {line.step}"})
        for file, source in sources.items()
        for line in source.accounting
    ]
    made = dict.fromkeys(name for source in sources.values() for name in source.made)
    _tell_absent(whole, tables, described)
    return SourceTable(whole, tuple(accounting), tuple(made))


def _present(table: pd.DataFrame, patterns: Iterable[str]) -> list[str]:
    names: list[str] = []
    for given in filter(None, patterns):
        with suppress(TreesurrError):  # No file has it: [adam] may add it, or the study will say.
            names += expand(table, given)
    return names


def _shared_units(
    tables: Mapping[str, pd.DataFrame], used: Sequence[str], described: StudyFile
) -> dict[str, str]:
    times = (described.survival or {}).get("surrogates")
    columns = pd.concat([table[:0] for table in tables.values()])
    names = _present(columns, (*used, *(times if isinstance(times, dict) else ())))
    own = {n: {f'"{file}"': stated_unit(t, n) for file, t in tables.items()} for n in names}
    return {name: common_unit(name, units, POOLING) or "" for name, units in own.items()}


def _check_different(tables: Mapping[str, pd.DataFrame]) -> None:
    seen: dict[bytes, str] = {}
    for file, table in tables.items():
        if table.empty:
            raise TreesurrError(f'"{file}" has no rows. Take it out of "data".')
        content = pd.util.hash_pandas_object(table, index=False).to_numpy().tobytes()
        if (twin := seen.setdefault(content, file)) != file:
            raise TreesurrError(f'"{twin}" and "{file}" hold the same table. List it once.')


def _name_the_trials(tables: Mapping[str, pd.DataFrame], column: str) -> None:
    """A file without the column is one trial, named after the file."""
    stems = {file: Path(file).name.partition(".")[0] for file in tables}
    distinct = len({normalized(stem) for stem in stems.values() if stem}) == len(stems)
    homes: dict[str, str] = {}
    for file, table in tables.items():
        if column not in table:
            table[column] = stems[file] if distinct else file
        for name in pd.Series(as_texts(table[column])).dropna().unique():
            if (home := homes.setdefault(normalized(name), file)) != file:
                raise TreesurrError(
                    f'"{home}" and "{file}" both have "{name}" in "{column}", which would merge '
                    'two trials. To name each after its file, set "trial" to a new name.'
                )


def _check_one_coding(tables: Mapping[str, pd.DataFrame], described: StudyFile) -> None:
    """Refuse files that code the event column or a gate differently."""
    survival = described.survival or {}
    names = [
        *described.composite,
        *(str(survival[key]) for key in survival.keys() & {"event", "censored"}),
    ]
    for name in names:
        labelled = {
            file: value_labels(table[found])
            for file, table in tables.items()
            for found in matching_names(table, name)
        }
        for (file, labels), (other, theirs) in combinations(labelled.items(), 2):
            if disagree(labels, theirs):
                raise TreesurrError(
                    f'Column "{name}" has the value labels {quoted(labels)} in "{file}", and '
                    f'{quoted(theirs)} in "{other}". Recode one file to match the other.'
                )


def _tell_absent(
    whole: pd.DataFrame, tables: Mapping[str, pd.DataFrame], described: StudyFile
) -> None:
    """Refuse a file that lacks a column which all need, and tell of one that some may lack."""
    needed = [described.treatment, *described.surrogates, *described.composite]
    for given in filter(None, (*needed, described.outcome, *described.covariates)):
        for name in _present(whole, [given]):
            if lacking := [file for file, table in tables.items() if name not in table]:
                if given in needed:
                    files = listing(f'"{file}"' for file in lacking)
                    raise TreesurrError(
                        f'There is no column "{name}" in {files}. Give it one name in every file.'
                    )
                caution("column-absent", column=name, files=lacking)


# --------------------------------------------------------------------------------------------------
# The tables that a study file names, read and joined as it says.
# --------------------------------------------------------------------------------------------------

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
    return main_source(describe_table(path), as_path(path).parent.joinpath, required=()).table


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
    with holding() as told:  # The codes may be meant for another of the study's files.
        table = read_as(path, reading)
        told[:] = [each for each in told if each.code != "missing-codes-unmatched"]
    return table


def main_source(
    described: StudyFile, locate: Locate, required: Collection[str] | None = None
) -> SourceTable:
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
) -> SourceTable:
    if visits is None:
        return _in_stated_units(SourceTable(table), described)
    of_visits = {name: unit for name, unit in described.units.items() if visits.is_visit(name)}
    table = in_units(table, of_visits, "[units]")
    return _in_stated_units(by_subject(table, visits, required, roles), described)


def _in_stated_units(source: SourceTable, described: StudyFile) -> SourceTable:
    table, units = source.table, described.units
    if isinstance(times := (described.survival or {}).get("surrogates"), dict):
        unstated = [time for time in times if time not in units]
        table = with_one_clock(table, [described.outcome, *unstated], units.get(described.outcome))
        if unit := units.get(described.outcome):
            units = dict.fromkeys(unstated, unit) | units
    return replace(source, table=in_units(table, units, "[units]"))


def outcome_table(described: StudyFile, path: Path) -> pd.DataFrame:
    """The table `outcome_data`, reshaped like `data` if it too has the column of visits."""
    reading, own, section = described.reading, described.outcome_reading, described.visits
    with collecting() as cautions:
        table = read_another(path, reading, own)
    if section is None or not matching_names(table, section.visit):
        pass_on(*cautions)
        return _in_stated_units(SourceTable(table), described).table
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


# --------------------------------------------------------------------------------------------------
# A study file and its data become a `Study`.
# --------------------------------------------------------------------------------------------------


def load_study(path: PathLike) -> Study:
    """The study that a `study.toml` describes. Its data files are found relative to it."""
    return open_study(read_study_file(path), as_path(path).parent.joinpath)


def input_names(described: StudyFile) -> dict[str, str]:
    """Each data file as the study file writes it, and as a record names it: without its folder."""
    names: dict[str, str] = {}
    for written in file_names(described):
        name = Path(written).name
        names[written] = f"{name} ({len(names) + 1})" if name in names.values() else name
    return names


def open_study(described: StudyFile, locate: Locate) -> Study:
    """Read the data that `described` names, from where `locate` says, and give the roles."""
    for key in required_by(StudySettings):
        times = key == "surrogates" and (described.survival or {}).get("surrogates")
        if not (getattr(described, key) or times):
            raise TreesurrError(
                f'In the study file, the key "{key}" is missing or still blank. Fill it in, above '
                "the first [section]."
            )
    progress.report("Reading the data")
    with collecting() as cautions:
        source, outcomes = main_source(described, locate), None
        if described.outcome_data is not None:
            outcomes = outcome_table(described, locate(described.outcome_data))
    pass_on(*cautions)
    visits = described.visits
    roles = described.values_of(StudySettings)
    roles["units"] = {
        name: unit
        for name, unit in described.units.items()
        if not (visits and visits.is_visit(name))
    }
    study = Study(source.table, outcome_data=outcomes, **roles)
    study.cautions = (*cautions, *study.cautions)
    study.exclusions = (*source.accounting, *study.exclusions)
    study.files = {name: sha256_of(locate(file)) for file, name in input_names(described).items()}
    return study


# --------------------------------------------------------------------------------------------------
# The separate trial that `validation` names.
# --------------------------------------------------------------------------------------------------

_OWN_DESIGN = ("treatment", "treated", "control", "strata", "cluster", "subject")


@dataclass(frozen=True, eq=False)
class SeparateTrial:
    """Its `table`, whatever it says of its own arms and `design`, and the hashes of its `files`."""

    table: Any
    design: dict[str, Any] = field(default_factory=dict)
    files: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, given: Any) -> "SeparateTrial":
        """From a table, or from a study of one table."""
        if not isinstance(given, Study):
            return given if isinstance(given, cls) else cls(given)
        if given.given is None or not given.randomized:
            raise TreesurrError("A validation trial must be a table, or a whole randomized study.")
        design = {key: getattr(given.design, key) for key in _OWN_DESIGN[:-1]}
        return cls(given.given.data, design | {"subject": given.subject}, given.files)

    @classmethod
    def read(cls, written: str, reading: ReadingSection, locate: Locate) -> "SeparateTrial":
        """From a data file, which is read like the study's, or from a study file of its own."""
        path = locate(written)
        files = {Path(written).name: sha256_of(path)} if path.is_file() else {}
        if not is_study_file(path):
            return cls(read_another(path, reading), {}, files)
        own = read_study_file(path)

        def beside(file: str) -> Path:
            return locate(str(Path(written).parent / file))

        table = main_source(own, beside, required=()).table
        stated = {key: getattr(own, key) for key in _OWN_DESIGN if key in own.model_fields_set}
        design = {key: value for key, value in stated.items() if value not in ("", [], None)}
        if "strata" in design:
            design["strata"] = expand(table, design["strata"])
        names = input_names(own.model_copy(update={"outcome_data": None}))
        hashes = {name: sha256_of(beside(file)) for file, name in names.items()}
        return cls(table, design, hashes | files)

    def as_study(self, learned_from: Study) -> Study:
        """With that study's roles and coding, so that its models apply."""
        trial = learned_from.on_trial(self.table, self.design)
        trial.files = self.files
        return trial
