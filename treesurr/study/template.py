"""A first study file for a table: commented, with the columns listed and the roles left blank."""

import json
import math
import os
import re
import textwrap
from collections.abc import Iterable
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any

import pandas as pd

from treesurr.endpoint.noise import recorded_decimals
from treesurr.errors import TreesurrError, collecting, counted, listing
from treesurr.files import PathLike
from treesurr.settings import (
    LevelsByColumn,
    NumberByColumn,
    StudySettings,
    Subsettings,
    TextByColumn,
    settings_of,
)
from treesurr.study.config import (
    AnalysisSection,
    PopulationSection,
    ProtocolSection,
    Section,
    StudyFile,
)
from treesurr.study.identifiers import FEWEST_PEOPLE, subject_column
from treesurr.study.time_to_event import event_columns, marks_censoring
from treesurr.tables.columns import distinct_texts, is_number, matching_names
from treesurr.tables.long_tables import Visits, When, comparable, spelling
from treesurr.tables.read import read_table
from treesurr.tables.words import normalized

# --------------------------------------------------------------------------------------------------
# Noticing a table with a row for each visit, and drafting its [visits] section.
# --------------------------------------------------------------------------------------------------

# The surest names first, each with the share of repeated rows that may also repeat a visit.
_NAMES_OF_VISITS = (
    ("^redcap_event_name$", 1),
    ("visit|event", 0.5),
    ("week|wk|day|month|year|time|period|cycle|wave|occasion", 0.05),
    ("", 0),
)
_MOST_VISITS = 6  # drafted for one column
_COMMON = 0.2  # the share of subjects who have a value at a visit that is worth drafting
_BDS = """\
# This is an ADaM table with a record for each parameter. Name ADSL as data, and pick from this one:
# [adam]
# file = {file}
# [adam.columns]
# NAME = {{ parameter = "…", visit = "…" }}

"""


def quoted(value: Any) -> str:
    """A TOML value. Its escapes are JSON's, and it can hold no line break or control character."""
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{quoted(key)} = {quoted(it)}' for key, it in value.items())} }}"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def long_section(table: pd.DataFrame, file: str) -> str:
    """The text of a section for a long table; none if the table seems to have a row a subject."""
    if matching_names(table, "PARAMCD") and matching_names(table, "USUBJID"):
        return _BDS.format(file=quoted(file))
    if (keys := _keys(table)) is None:
        return ""
    visits = Visits(table[comparable(table[keys[0]]).to_numpy() >= 0], *keys)
    kept = visits.by_subject().columns
    taken = set(map(normalized, table.columns))
    lines = [
        line
        for name in table.columns
        if name not in kept and name != visits.visit and not normalized(name).startswith("redcap_")
        for line in _entries(visits, name, taken)
    ]
    return "\n".join(
        [
            f"[visits]           # {len(table):,} rows seem to be the visits of "
            f"{len(visits.subjects):,} subjects: check this draft",
            f"subject = {quoted(visits.subject)}",
            f"visit = {quoted(visits.visit)}",
            "",
            "[visits.columns]   # use these names in the roles; a column with one value a subject "
            "needs no line",
            *lines,
            '# change = { column = "…", visit = "…", minus = "…" }   # minus the baseline visit',
            '# early = { column = "…", window = [150, 365] }         # if visits are numbers: the '
            "last value in the window",
            "\n",
        ]
    )


def _keys(table: pd.DataFrame) -> tuple[str, str] | None:
    """The columns of subjects and of visits, if subjects repeat and a column parts their rows."""
    with collecting():
        subject = subject_column(table, None, ())
    if subject is None and len(table.columns):
        # Under an unknown name, only a first column of many codes, which settle another column.
        first = comparable(table.iloc[:, 0])
        settled = sum(_is_settled(first, comparable(table[name])) for name in table.columns[1:])
        subject = table.columns[0] if settled > 1 and first.nunique() >= FEWEST_PEOPLE else None
    if subject is None:
        return None
    people = comparable(table[subject])
    repeats = int(people[people >= 0].duplicated().sum())
    candidates = []
    for name in table.columns.drop(subject) if repeats > 0.1 * people.nunique() else ():
        codes = comparable(table[name])
        clashes = pd.DataFrame({0: people, 1: codes})[people >= 0].duplicated().sum()
        for rank, (pattern, allowed) in enumerate(_NAMES_OF_VISITS):
            fits = clashes <= allowed * repeats and (codes >= 0).mean() > 0.9
            if fits and re.search(pattern, normalized(name)):
                candidates.append((rank, codes.nunique(), name))
    return (subject, min(candidates)[-1]) if candidates else None


def _is_settled(people: pd.Series, codes: pd.Series) -> bool:
    known = codes >= 0
    return codes[known].nunique() > 1 and codes[known].groupby(people[known]).nunique().max() == 1


def _entries(visits: Visits, name: str, taken: set[str]) -> list[str]:
    """A line for each of the column's common visits, as a comment if it would be refused."""
    table = visits.table
    at = table.loc[comparable(table[name]).to_numpy() >= 0, [visits.subject, visits.visit]]
    sizes = at.drop_duplicates()[visits.visit].value_counts(sort=False)
    lines = []
    for cell in sizes.index[sizes >= _COMMON * len(visits.subjects)][:_MOST_VISITS]:
        text = spelling(cell)
        key = re.sub(r"\W+", "_", f"{name}_{re.sub('^-', 'minus_', text).removesuffix('_arm_1')}")
        while normalized(key) in taken:
            key += "_"
        taken.add(normalized(key))
        visit = text if is_number(text) and not isinstance(cell, str) else quoted(text)
        line = f"{key if key.isascii() else quoted(key)} = "
        line += f"{{ column = {quoted(name)}, visit = {visit} }}"
        try:
            visits.pick(name, When([text]), {}, None)
        except TreesurrError:
            line = f"# {line}   # a subject has two values here: add where = {{ … }}"
        lines.append(line)
    return lines


# --------------------------------------------------------------------------------------------------
# A first study file for a table: commented, with the columns listed and the roles left blank.
# --------------------------------------------------------------------------------------------------

_FEW_VALUES = 6
_FEW_DECIMALS = 4
_KEY_WIDTH = 26
_WORTH_IMPUTING = 0.05


def starter_study_file(data: PathLike, study_path: PathLike, reading: dict[str, Any]) -> str:
    """The text of a study file, to be kept at `study_path`, for the table in `data`."""
    table = read_table(data, **reading)
    names = [quoted(str(name)) for name in table.columns]
    width = min(max(map(len, names), default=0), 32)
    lines = [
        f"#   {name:<{width}}  {_summary(table[column])}"
        for name, column in zip(names, table.columns, strict=True)
    ]
    try:
        relative = Path(os.path.relpath(data, Path(study_path).parent))
    except ValueError:  # on another Windows drive
        relative = Path(data).resolve()
    long = long_section(table, relative.as_posix())
    template = Template((files(__package__) / "templates/study.toml").read_text("utf-8"))
    return template.substitute(
        data=quoted(relative.as_posix()),
        study_name=quoted(Path(study_path).name).strip('"'),
        reading="".join(f"{key} = {quoted(value)}\n" for key, value in reading.items()),
        long=long,
        columns="\n".join(lines),
        roles=_roles(table),
        population=_key_lines(PopulationSection, PopulationSection.model_fields),
        analysis=_key_lines(AnalysisSection, ("subgroups", "confidence", "impute")),
        protocol=_key_lines(ProtocolSection, ProtocolSection.model_fields),
        event=_event_line(table),
        decimals="" if long else _decimals_lines(table),
    )


def _roles(table: pd.DataFrame) -> str:
    """The keys above the first section. Those that every study should state come first."""
    stated = ["treatment", "randomized", "outcome", "better", "surrogates", "covariates"]
    values = {name: StudyFile.model_fields[name].default for name in stated}
    values |= {"better": "", "round_scores": True}
    if _gaps_matter(table):
        values["incomplete"] = "impute"
    sections = (NumberByColumn, TextByColumn, LevelsByColumn, Subsettings)
    others = [
        each.name
        for each in settings_of(StudySettings)
        if not (each.name in values or each.type in sections or each.help.section)
    ]
    filled = [_line(f"{name} = {quoted(it)}", StudyFile, name) for name, it in values.items()]
    return "\n".join([*filled, "", _key_lines(StudyFile, [*others, "outcome_data"])])


def _key_lines(section: type[Section], names: Iterable[str]) -> str:
    """A comment for each key, with its default or else a blank to fill in."""
    lines = []
    for name in names:
        field = section.model_fields[name]
        blank = "…" if field.annotation in (int | None, float | None) else '""'
        value = blank if field.default is None else quoted(field.default)
        lines.append(_line(f"# {name} = {value}", section, name))
    return "\n".join(lines)


def _line(start: str, section: type[Section], name: str) -> str:
    """The start of a line, and beside it the key's meaning."""
    meaning = (section.model_fields[name].description or "").replace("`", "")
    margin = f"{'':<{_KEY_WIDTH}} # "
    return textwrap.fill(
        meaning, 100, initial_indent=f"{start:<{_KEY_WIDTH}} # ", subsequent_indent=margin
    )


def _gaps_matter(table: pd.DataFrame) -> bool:
    """Whether many rows lack a measurement. A column that is mostly empty will not be one."""
    gaps = table.select_dtypes("number").isna()
    return bool(gaps.loc[:, gaps.mean() < 0.5].any(axis=1).mean() >= _WORTH_IMPUTING)


def _decimals_lines(table: pd.DataFrame) -> str:
    """A line for each column that is recorded to a few decimals. Whole numbers carry no noise."""
    lines = []
    for name, column in table.select_dtypes("floating").items():
        values = column.to_numpy(float, na_value=math.nan)
        decimals = recorded_decimals(values)
        if decimals is not None and decimals <= _FEW_DECIMALS and (values % 1 > 0).any():
            key = name if re.fullmatch(r"\w+", str(name), re.ASCII) else quoted(str(name))
            lines.append(f"{key} = {decimals}\n")
    return "".join(lines)


def _event_line(table: pd.DataFrame) -> str:
    name = next(iter(event_columns(table, beside_a_time=True)), "")
    if marks_censoring(name):
        return f"censored = {quoted(name)}  # 0 for an event"
    return f"event = {quoted(name)}  # 1 for an event; for other codes add  event_values = [2]"


def _summary(column: pd.Series) -> str:
    positions, texts = distinct_texts(column)
    values = sorted({text for text in texts if text is not None})
    missing = sum(texts[position] is None for position in positions)
    numeric = pd.api.types.is_numeric_dtype(column)
    if len(values) <= _FEW_VALUES:
        kind = listing(value if numeric else quoted(value[:40]) for value in values) or "empty"
    elif numeric:
        kind = f"numbers from {column.min():g} to {column.max():g}"
    else:
        kind = f"text, {counted(len(values), 'different value')}"
    label = column.attrs.get("labels", {}).get(column.name)
    parts = [label and quoted(label), kind, missing and f"{missing:,} missing"]
    return "; ".join(part for part in parts if part)
