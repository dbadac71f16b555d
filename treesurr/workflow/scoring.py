"""A trial's table with the endpoint added, or the endpoint as an ADaM parameter."""

import re
from pathlib import Path

import pandas as pd

from treesurr.endpoint.endpoint import Endpoint
from treesurr.errors import TreesurrError, caution, collecting, counted
from treesurr.study.file import StudyFile
from treesurr.study.sources import main_source, read_as
from treesurr.tables import adam
from treesurr.tables.columns import as_texts, fold, is_number, matching_names, table_name
from treesurr.tables.read import format_of

_NAMES_OF_IDENTIFIERS = re.compile(r"id$|^id|subj|patient|participant|number", re.I)


def scored_table(
    endpoint: Endpoint,
    described: StudyFile,
    folder: Path,
    *,
    as_text: bool,
    column: str | None = None,
    parameter: str | None = None,
    visit: str | None = None,
) -> pd.DataFrame:
    """The described table, its rows in their order, with the scores in a last `column`.

    With `parameter` it is a BDS table instead. `as_text` says that it will be written as text.
    """
    if (visit and not parameter) or (column and parameter):
        raise TreesurrError("--visit goes with --parameter, and --column without it.")
    table = main_source(described, folder.joinpath, endpoint.variables).table
    column = column or "score"
    if parameter is None and matching_names(table, column):
        raise TreesurrError(
            f'{table_name(table)} already has a column "{column}". Name the new one with --column.'
        )
    scores = endpoint.score(table)
    if missing := int(scores.isna().sum()):
        caution(
            f"The score is missing for {missing:,} of {counted(len(table), 'row')}, for lack of a "
            "value that the rule needs."
        )
    table = _as_spelt(table, described, folder, everywhere=as_text)
    if parameter is not None:
        return adam.as_parameter(
            table,
            scores,
            subject=described.subject or adam.SUBJECT,
            code=parameter,
            name=f"Surrogate endpoint {endpoint.fingerprint}",
            visit=visit,
            keep=[described.treatment] if described.treatment else [],
        )
    table[column] = scores
    label = f"Surrogate endpoint {endpoint.fingerprint[:12]}"
    table.attrs["labels"] = table.attrs.get("labels", {}) | {column: label}
    return table


def _as_spelt(
    table: pd.DataFrame, described: StudyFile, folder: Path, everywhere: bool
) -> pd.DataFrame:
    """A copy whose numbers are spelt as in a text file, "1.10" and not 1.1: in every column, or
    only in identifiers that would otherwise change."""
    table = table.copy()
    if format_of(folder / described.data) != "delimited":
        return table
    with collecting():
        spelt = read_as(
            folder / described.data, described.reading.model_copy(update={"text": True})
        )
    for name in spelt.columns:
        cells, read = spelt[name].loc[table.index], table[name]
        if not pd.api.types.is_numeric_dtype(read):
            continue
        distinct = pd.DataFrame({"cell": cells, "read": read}).dropna().drop_duplicates("cell")
        texts = distinct["cell"].astype(str).str.strip()
        # A decimal comma or a thousands separator is not carried into a comma-separated file.
        if not (texts.map(is_number).all() and (texts.astype(float) == distinct["read"]).all()):
            continue
        identifier = fold(name) == fold(described.subject) or _NAMES_OF_IDENTIFIERS.search(
            str(name)
        )
        changed = identifier and read.is_unique and (texts != as_texts(distinct["read"])).any()
        if everywhere or changed:
            table[name] = cells
    return table
