"""A study file and its data become a `Study`."""

from pathlib import Path

from treesurr import progress
from treesurr.errors import TreesurrError, collecting, pass_on
from treesurr.files import PathLike, sha256_of
from treesurr.study.file.schema import StudyFile, read_study_file
from treesurr.study.file.sources import Locate, file_names, main_source, outcome_table
from treesurr.study.study import Study

_REQUIRED = ("treatment", "outcome", "surrogates")
_OPTIONAL = (
    *("treated", "control", "randomized", "covariates", "subject", "categorical", "ordinal"),
    *("labels", "composite", "survival", "incomplete", "trial", "strata", "cluster"),
)


def load_study(path: PathLike) -> Study:
    """The study that a `study.toml` describes. Its data files are found relative to it."""
    return open_study(read_study_file(path), Path(path).parent.joinpath)


def input_names(described: StudyFile) -> dict[str, str]:
    """Each data file as the study file writes it, and as a record names it: without its folder."""
    names: dict[str, str] = {}
    for written in file_names(described):
        name = Path(written).name
        names[written] = f"{name} ({len(names) + 1})" if name in names.values() else name
    return names


def open_study(described: StudyFile, locate: Locate) -> Study:
    """Read the data that `described` names, from where `locate` says, and give the roles."""
    for key in _REQUIRED:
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
    study = Study(
        source.table,
        outcome_data=outcomes,
        units={
            n: unit for n, unit in described.units.items() if not (visits and visits.is_visit(n))
        },
        **described.model_dump(include={*_REQUIRED, *_OPTIONAL}),
        **described.population.model_dump(),
    )
    study.cautions = (*cautions, *study.cautions)
    study.exclusions = (*source.accounting, *study.exclusions)
    study.files = {name: sha256_of(locate(file)) for file, name in input_names(described).items()}
    return study
