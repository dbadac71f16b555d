"""A first study file for a table: commented, with the columns listed and the roles left blank."""

import os
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any

import pandas as pd

from treesurr.errors import counted, listing
from treesurr.files import PathLike
from treesurr.study.event_codes import event_columns, marks_censoring
from treesurr.study.file.drafting import long_section, quoted
from treesurr.tables.columns import distinct_texts
from treesurr.tables.read import read_table

_FEW_VALUES = 6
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
    template = Template((files(__package__) / "templates/study.toml").read_text("utf-8"))
    return template.substitute(
        data=quoted(relative.as_posix()),
        study_name=quoted(Path(study_path).name).strip('"'),
        reading="".join(f"{key} = {quoted(value)}\n" for key, value in reading.items()),
        long=long_section(table, relative.as_posix()),
        columns="\n".join(lines),
        incomplete="" if _gaps_matter(table) else "# ",
        event=_event_line(table),
    )


def _gaps_matter(table: pd.DataFrame) -> bool:
    """Whether many rows lack a measurement. A column that is mostly empty will not be one."""
    gaps = table.select_dtypes("number").isna()
    return bool(gaps.loc[:, gaps.mean() < 0.5].any(axis=1).mean() >= _WORTH_IMPUTING)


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
