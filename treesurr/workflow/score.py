"""A trial's table with the endpoint added, or the endpoint as an ADaM parameter."""

from collections import defaultdict
from collections.abc import Collection
from pathlib import Path
from typing import Any

import pandas as pd

from treesurr.endpoint.endpoint import Endpoint
from treesurr.endpoint.scoring import why_missing
from treesurr.endpoint.wording import place
from treesurr.errors import TreesurrError, caution, collecting
from treesurr.study.config import ReadingSection, StudyFile
from treesurr.study.identifiers import subject_column
from treesurr.study.sources import SourceTable, main_source, read_as
from treesurr.tables import write
from treesurr.tables.columns import as_texts, is_number, matching_names, table_name
from treesurr.tables.long_tables import as_parameter
from treesurr.tables.read import format_of, read_display
from treesurr.tables.words import NAMES_OF_IDENTIFIERS, normalized
from treesurr.trial.observed import outcome_title


def scored_table(
    endpoint: Endpoint,
    described: StudyFile,
    folder: Path,
    *,
    suffix: str,
    column: str | None = None,
    parameter: str | None = None,
    visit: str | None = None,
) -> pd.DataFrame:
    """The described table, its rows in their order, with the scores in a last `column`.

    With `parameter` it is a BDS table instead. `suffix` is that of the file to be written.
    """
    if (visit and not parameter) or (column and parameter):
        raise TreesurrError("--visit goes with --parameter, and --column without it.")
    if len(described.data) > 1:
        raise TreesurrError('"data" lists several files. Score one file at a time.')
    source = main_source(described, folder.joinpath, endpoint.variables)
    column = column or "score"
    if parameter is None and matching_names(source.table, column):
        raise TreesurrError(
            f'{table_name(source.table)} already has a column "{column}". Name the new one with '
            "--column."
        )
    scores = endpoint.score(source.table)
    if missing := int(scores.isna().sum()):
        has_landmark = bool(endpoint.rule.event_times)
        caution("score-missing", missing=missing, rows=len(scores), has_landmark=has_landmark)
    table = _as_given(source, described, folder, as_text=suffix in (".csv", ".tsv"))
    if parameter is not None:
        table = as_parameter(
            table,
            scores,
            subject=described.subject or subject_column(table, None, endpoint.variables),
            treatment=described.treatment,
            code=parameter,
            name=_cut(f"Surrogate score for {outcome_title(endpoint)}", _unit(endpoint)),
            visit=visit,
        )
        with collecting():  # Scoring has told the same cautions.
            for name, values in _beside_the_score(endpoint, source.table, scores).items():
                table[name] = values
        table.attrs["labels"] |= _LABELS
        table.attrs["table_label"] = "Surrogate Endpoint Analysis Dataset"
    else:
        table[column] = scores
        label = f"Surrogate endpoint {endpoint.fingerprint[:12]}"
        table.attrs["labels"] = table.attrs.get("labels", {}) | {column: label}
        table.attrs |= read_display(folder / described.data[0], described.reading.encoding)
    table.attrs["labels"] = _labels(table, described, source.made, for_xpt=suffix == ".xpt")
    return table


_MOST_BYTES = 200
_LABELS = {
    "AVALCAT1": "Analysis Value Category 1",
    "AVALCA1N": "Analysis Value Category 1 (N)",
    "LEAF": "Leaf of the Rule (Negative for a Gate)",
    "AREASND": "Reason Analysis Value Not Derived",
    "ANL01FL": "Analysis Flag 01",
    "RULEHASH": "SHA-256 Fingerprint of the Rule",
}


def _beside_the_score(endpoint: Endpoint, table: pd.DataFrame, scores: pd.Series) -> dict[str, Any]:
    """The columns of a BDS record that follow AVAL."""
    rule, columns = endpoint.rule, {}
    if rule.branches():
        # ADaM gives one AVAL one category, so leaves with the same score share theirs.
        alike = defaultdict(list)
        for branch in (*rule.gate_branches(), *rule.branches()):
            alike[branch.value].append(branch.number)
        names = {value: _cut(" or ".join(map(place, each))) for value, each in alike.items()}
        columns = {
            "AVALCAT1": scores.map(names).astype(object),
            "AVALCA1N": scores.map({value: each[0] for value, each in alike.items()}),
            "LEAF": endpoint.leaves(table),
        }
    reasons = why_missing(rule, endpoint.description, table).map(_cut, na_action="ignore")
    texts = {"AREASND": reasons, "ANL01FL": scores.notna().map({True: "Y", False: ""})}
    columns |= texts | {"RULEHASH": pd.Series(endpoint.fingerprint, index=table.index)}
    # Text stays a character variable even if no subject has any.
    return {
        name: values if name in ("AVALCA1N", "LEAF") else values.astype(object).fillna("")
        for name, values in columns.items()
    }


def _unit(endpoint: Endpoint) -> str:
    """The score's unit, in brackets as ADaM has it. Stated scores may be on any scale."""
    description = endpoint.description
    is_probability = description.survival and description.survival.measure != "rmst"
    unit = "" if is_probability or endpoint.record.method == "stated" else description.outcome.unit
    is_new = unit and f"({unit})" not in description.outcome.title
    return f" ({unit})" if is_new else ""


def _cut(text: str, ending: str = "") -> str:
    """Our own words, within the 200 bytes that ADaM and XPT version 5 allow."""
    if len((text + ending).encode()) <= _MOST_BYTES:
        return text + ending
    return text.encode()[: _MOST_BYTES - 3].decode(errors="ignore") + "..."


def _labels(
    table: pd.DataFrame, described: StudyFile, made: Collection[str], for_xpt: bool
) -> dict[str, str]:
    """[labels] renames the columns that we made, and the user's own only where they do not fit."""
    given = {normalized(name): label for name, label in described.labels.items()}
    labels, cut = {}, []
    for name in table.columns:
        label = table.attrs["labels"].get(name, "")
        if name in made or (for_xpt and not write.fits(label)):
            label = given.get(normalized(name), label)
        if name in made and for_xpt and not write.fits(label):
            label = write.shortened(
                f"{name}: {label}"
            )  # The name keeps apart labels that begin alike.
            cut.append(name)
        labels[name] = label
    if cut:
        caution("column-labels-cut", columns=cut)
    return labels


def _as_given(
    source: SourceTable, described: StudyFile, folder: Path, as_text: bool
) -> pd.DataFrame:
    """A copy of the table, in which reading has changed the user's columns as little as can be."""
    table, path = source.table.copy(), folder / described.data[0]
    if described.visits is not None:
        return table
    if format_of(path) == "delimited":
        return _as_spelt(table, described, path, everywhere=as_text)
    plain = ReadingSection(
        **described.reading.model_dump(exclude={"missing", "limits", "lloq", "uloq"})
    )
    if plain.model_dump() != described.reading.model_dump() and format_of(path) != "excel":
        with collecting():
            for name, cells in read_as(path, plain).loc[table.index].items():
                table[name] = cells
    return table


def _as_spelt(
    table: pd.DataFrame, described: StudyFile, path: Path, everywhere: bool
) -> pd.DataFrame:
    """The table with its numbers spelt as in the text file, "1.10" and not 1.1: in every column, or
    only in identifiers that would otherwise change."""
    with collecting():
        spelt = read_as(path, described.reading.model_copy(update={"text": True}))
    for name in spelt.columns:
        cells, read = spelt[name].loc[table.index], table[name]
        if not pd.api.types.is_numeric_dtype(read):
            continue
        distinct = pd.DataFrame({"cell": cells, "read": read}).dropna().drop_duplicates("cell")
        texts = distinct["cell"].astype(str).str.strip()
        # A decimal comma or a thousands separator is not carried into a comma-separated file.
        if not (texts.map(is_number).all() and (texts.astype(float) == distinct["read"]).all()):
            continue
        identifier = normalized(name) == normalized(
            described.subject
        ) or NAMES_OF_IDENTIFIERS.search(str(name))
        is_key = read.is_unique or normalized(name) == "studyid"
        changed = identifier and is_key and (texts != as_texts(distinct["read"])).any()
        if everywhere or changed:
            table[name] = cells
    return table
