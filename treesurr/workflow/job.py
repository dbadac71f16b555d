"""A study file as a job: the study that it describes and the learner that it asks for."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from treesurr.errors import TreesurrError
from treesurr.learners.base import Learner
from treesurr.learners.methods import DEFAULT_METHOD, in_the_manner_of, make_learner
from treesurr.study.file import StudyFile
from treesurr.study.loading import open_study
from treesurr.study.study import Study

_REQUIRED = ("data", "treatment", "outcome", "surrogates")


@dataclass(frozen=True)
class Job:
    """What a study file says, made ready."""

    described: StudyFile
    study: Study
    learner: Learner


def prepare(described: StudyFile, folder: Path, method: str | None = None, **overrides: Any) -> Job:
    """Check the settings, then read the data. `method` and `overrides` win over the file."""
    for key in _REQUIRED:
        if not getattr(described, key):
            raise TreesurrError(f'The study file\'s "{key}" is still blank. Fill it in.')
    settings = dict(described.endpoint)
    written = str(settings.pop("method", DEFAULT_METHOD))
    if described.nuisances:
        settings["nuisances"] = described.nuisances
    learner = in_the_manner_of(make_learner(written, settings), method or written)
    given = {name: value for name, value in overrides.items() if value is not None}
    learner = make_learner(learner.method, learner.get_params(deep=False) | given)
    return Job(described, open_study(described, folder), learner)
