"""One file for each trial: their tables become one, with a column that names the trial."""

from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import combinations
from pathlib import Path
from typing import Any

import pandas as pd

from treesurr.endpoint.statuses import disagree, quoted, value_labels
from treesurr.errors import TreesurrError, caution, listing
from treesurr.study.file.long_tables import Source
from treesurr.study.file.schema import StudyFile
from treesurr.study.roles import expand
from treesurr.study.units import POOLING
from treesurr.tables.columns import as_texts, matching_names
from treesurr.tables.units import common_unit, in_units, stated_unit
from treesurr.tables.words import normalized


def stacked(sources: Mapping[str, Source], described: StudyFile, used: Sequence[str]) -> Source:
    """The `sources`, by file name, one under another. Names match whatever their letter case.

    The columns that are `used` must have one unit.
    """
    assert described.trial is not None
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
            for key in ("labels", "value_labels", "units", "taken")
        }
        tables[file] = table
    _check_different(tables)
    _name_the_trials(tables, spelling.get(normalized(described.trial), described.trial))
    units = _shared_units(tables, used, described)
    for file, table in tables.items():  # Durations become numbers, like those of other files.
        tables[file] = in_units(table, units, "an earlier file")
    whole = pd.concat(tables.values())
    _check_one_coding(tables, described)
    whole.attrs = {
        **{
            key: {k: v for t in reversed(tables.values()) for k, v in t.attrs[key].items()}
            for key in ("labels", "taken")
        },
        "units": units,
        "value_labels": _value_labels(
            tables,
            [described.treatment, described.outcome, *described.surrogates, *described.covariates],
        ),
    }
    accounting = [
        line.model_copy(update={"step": f"{file}: {line.step}"})
        for file, source in sources.items()
        for line in source.accounting
    ]
    made = dict.fromkeys(name for source in sources.values() for name in source.made)
    _tell_absent(whole, tables, described)
    return Source(whole, tuple(accounting), tuple(made))


def _shared_units(
    tables: Mapping[str, pd.DataFrame], used: Sequence[str], described: StudyFile
) -> dict[str, str]:
    times = (described.survival or {}).get("surrogates")
    columns = pd.concat([table[:0] for table in tables.values()])
    names: list[str] = []
    for given in filter(None, (*used, *(times if isinstance(times, dict) else ()))):
        with suppress(TreesurrError):  # No file has it: [adam] may add it, or the study will say.
            names += expand(columns, given)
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


def _value_labels(tables: Mapping[str, pd.DataFrame], used: Sequence[str]) -> dict[str, Any]:
    """Each column's codes, with a caution if those of a `used` column differ between files."""
    merged: dict[str, dict[Any, str]] = {}
    for file, table in tables.items():
        for name, codes in table.attrs["value_labels"].items():
            for code, label in codes.items():
                first = merged.setdefault(name, {}).setdefault(code, label)
                if normalized(first) != normalized(label) and normalized(name) in map(
                    normalized, used
                ):
                    caution(
                        "value-labels-disagree",
                        column=name,
                        value=code,
                        label=label,
                        file=file,
                        earlier=first,
                    )
    return merged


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
        names: Sequence[str] = ()
        with suppress(TreesurrError):  # No file has it: [adam] may add it, or the study will say.
            names = expand(whole, given)
        for name in names:
            if lacking := [file for file, table in tables.items() if name not in table]:
                if given in needed:
                    files = listing(f'"{file}"' for file in lacking)
                    raise TreesurrError(
                        f'There is no column "{name}" in {files}. Give it one name in every file.'
                    )
                caution("column-absent", column=name, files=lacking)
