"""Scores as a parameter of an ADaM BDS table."""

import re

import pandas as pd

from treesurr.errors import TreesurrError, caution
from treesurr.tables.adam import SUBJECT
from treesurr.tables.columns import as_texts, check_unique, find_column, matching_names, table_name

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
