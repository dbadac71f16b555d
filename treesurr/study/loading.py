"""A study file and its data become a `Study`."""

from collections.abc import Callable
from pathlib import Path

import pandas as pd

from treesurr import progress
from treesurr.errors import caution, collecting
from treesurr.files import PathLike, sha256_of
from treesurr.study.file import StudyFile, read_study_file
from treesurr.study.study import Study
from treesurr.tables.read import read_table

_ROLES = {
    *("treatment", "treated", "control", "randomized", "outcome", "surrogates", "covariates"),
    *("subject", "categorical", "ordinal", "labels", "units"),
}


def load_study(path: PathLike) -> Study:
    """The study that a `study.toml` describes. Its data files are found relative to it."""
    return open_study(read_study_file(path), Path(path).parent.joinpath)


def input_names(described: StudyFile) -> dict[str, str]:
    """Each data file as the study file writes it, and as a record names it: without its folder."""
    names: dict[str, str] = {}
    for written in dict.fromkeys(filter(None, (described.data, described.outcome_data))):
        name = Path(written).name
        names[written] = f"{name} ({len(names) + 1})" if name in names.values() else name
    return names


def open_study(described: StudyFile, locate: Callable[[str], Path]) -> Study:
    """Read the data that `described` names, from where `locate` says, and give the roles."""
    progress.report("Reading the data")
    paths = [locate(name) for name in (described.data, described.outcome_data) if name is not None]
    with collecting() as cautions:
        tables = [read_source(described, path) for path in paths]
    caution(*cautions)
    study = Study(
        tables[0],
        outcome_data=tables[1] if len(tables) > 1 else None,
        **described.model_dump(include=_ROLES),
        **described.population.model_dump(),
    )
    study.cautions = (*cautions, *study.cautions)
    study.files = {name: sha256_of(locate(file)) for file, name in input_names(described).items()}
    return study


def read_source(described: StudyFile, path: Path) -> pd.DataFrame:
    """One of the study's tables, read as the study file says."""
    return read_table(path)
