"""The value labels of a SAS table, which are kept in a catalog of formats beside it."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pyreadstat

from treesurr.errors import caution
from treesurr.tables.options import MAX_BYTES

Labels = dict[Any, str]


def catalog_labels(
    path: Path, formats: Mapping[str, str | None], encoding: str | None
) -> dict[str, Labels]:
    """Each column's labels: from the catalog of the same name, or else where all catalogs agree."""
    wanted = {column: _format_name(display) for column, display in formats.items() if display}
    beside = sorted(path.parent.glob("*.[sS][aA][sS]7[bB][cC][aA][tT]")) if wanted else []
    namesakes = [file for file in beside if file.stem.casefold() == path.stem.casefold()]
    catalogs = {file.name: _read_catalog(file, encoding) for file in namesakes or beside}
    labels: dict[str, Labels] = {}
    used: set[str] = set()
    for column, name in wanted.items():
        found = {file: catalog[name] for file, catalog in catalogs.items() if name in catalog}
        versions = list(found.values())
        if any(version != versions[0] for version in versions):
            caution(
                "catalogs-disagree", file=path, column=column, catalogs=list(found), stem=path.stem
            )
        elif versions:
            labels[column] = versions[0]
            used.update(found)
    if used and not namesakes:
        caution("catalog-assumed", file=path, catalogs=sorted(used))
    return labels


def _format_name(display: str) -> str:
    return display.upper().rstrip("0123456789.")


def _read_catalog(path: Path, encoding: str | None) -> dict[str, Labels]:
    try:
        if path.stat().st_size > MAX_BYTES:
            raise ValueError("it is too large")
        formats = pyreadstat.read_sas7bcat(str(path), encoding=encoding)[1].value_labels
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, OSError, ValueError) as error:
        caution("catalog-unreadable", file=path, error=error)
        return {}
    return {_format_name(name): labels for name, labels in formats.items()}
