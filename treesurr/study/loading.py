"""A study file and its data become a `Study`."""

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
    return open_study(read_study_file(path), Path(path).parent)


def open_study(described: StudyFile, folder: Path) -> Study:
    """Read the data that `described` names, from `folder`, and give the columns their roles."""
    progress.report("Reading the data")
    paths = [folder / name for name in (described.data, described.outcome_data) if name is not None]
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
    study.files = {path.name: sha256_of(path) for path in paths}
    return study


def read_source(described: StudyFile, path: Path) -> pd.DataFrame:
    """One of the study's tables, read as the study file says."""
    return read_table(path)
