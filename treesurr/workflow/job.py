"""A study file as a job: the study that it describes and the learner that it asks for."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from treesurr.endpoint.endpoint import Endpoint
from treesurr.endpoint.language import MOST_CHARACTERS
from treesurr.errors import TreesurrError
from treesurr.evaluation.alternatives import Alternatives, Listing, ListingArguments
from treesurr.evaluation.comparison import compare_beside
from treesurr.evaluation.comparison_result import Comparison
from treesurr.evaluation.cross_fit import HeldOut
from treesurr.evaluation.meta_analysis import meta_analyze
from treesurr.evaluation.meta_result import MetaAnalysis
from treesurr.evaluation.named_rules import with_the_original
from treesurr.evaluation.timing import Timing, compare_landmarks, compare_timing
from treesurr.evaluation.validation import validate
from treesurr.evaluation.validation_result import Validation
from treesurr.files import PathLike, read_bytes
from treesurr.learners.base import Learner
from treesurr.learners.evidence import judged_subjects
from treesurr.learners.methods import (
    DEFAULT_METHOD,
    in_the_manner_of,
    make_learner,
    method_named,
    usual_methods,
)
from treesurr.learners.shortlist import Wishes
from treesurr.settings import AlternativesSettings
from treesurr.study.config import StudyFile
from treesurr.study.sources import SeparateTrial, open_study
from treesurr.study.study import Study
from treesurr.trial.planned import PlannedAnalysis
from treesurr.trial.protocol import check_sizing


@dataclass(frozen=True)
class Job:
    """What a study file says, made ready. Its file names are relative to `folder`."""

    described: StudyFile
    folder: Path
    study: Study
    learner: Learner

    @property
    def rules(self) -> dict[str, str]:
        """The texts of the file's named rules, after that of any origin of the endpoint."""
        written = self.described.comparison.rules
        texts = {name: stated_text(text, self.folder) for name, text in written.items()}
        return with_the_original(self.learner, texts, self.study)

    def compare(
        self, n_jobs: int | None, *, with_own: bool = False, **overrides: Any
    ) -> Comparison:
        """Compare the file's methods, in the manner of its learner. `overrides` win over it."""
        return self._compare_beside({}, n_jobs, with_own, overrides)[0]

    def _compare_beside(
        self, guests: dict[str, Any], n_jobs: int | None, with_own: bool, overrides: dict[str, Any]
    ) -> tuple[Comparison, HeldOut | None]:
        settings = self.described.comparison.model_dump(exclude={"n_refits", "timing", "rules"})
        given = {name: value for name, value in overrides.items() if value}
        if given.keys() & {"n_folds", "holdout", "validation"}:
            settings |= {"holdout": None, "validation": None}
        settings |= given
        names = settings.pop("methods") or usual_methods(self.study)
        rules = self.rules
        if with_own or rules:  # A rule's differences are taken from the first method.
            names = [self.learner.method, *names]
        if with_own and self.study.gates:
            names = [*names, "gates-alone"]
        if settings["validation"] is not None:
            settings["validation"] = self._validation(settings["validation"])
        return compare_beside(
            guests,
            self.study,
            [in_the_manner_of(self.learner, name) for name in dict.fromkeys(names)],
            rules=rules,
            random_state=self.learner.get_params()["random_state"],
            n_jobs=n_jobs,
            **settings,
        )

    def alternatives(self, n_jobs: int | None, **overrides: Any) -> Alternatives:
        """The shortlist for the file's learner. `overrides` win over the file."""
        return self._listing(n_jobs, overrides).judged()

    def compare_and_list(self, n_jobs: int | None) -> tuple[Comparison | None, Alternatives]:
        """The shortlist; and `run`'s comparison if it is cross-fitted too, in the same pass."""
        listing, design = self._listing(n_jobs, {}), self.described.comparison
        if design.holdout is not None or design.validation is not None:
            return None, listing.judged()
        comparison, held = self._compare_beside(listing.learners, n_jobs, True, {"sizes": True})
        return comparison, listing.judged(held)

    def _listing(self, n_jobs: int | None, overrides: dict[str, Any]) -> Listing:
        wishes = dict(self.described.alternatives or {})
        given = {name: value for name, value in overrides.items() if value is not None}
        settings = self._for_folds(n_jobs, None) | wishes | given
        return Listing(ListingArguments(self.study, **settings))

    @property
    def lists_alternatives(self) -> bool:
        """Whether the file asks for them, and its method and surrogates leave a choice."""
        has_choice = hasattr(self.learner, "rating") and len(self.study.surrogates) > 1
        return self.described.alternatives is not None and has_choice

    def meta_analyze(
        self, n_jobs: int | None, score: Endpoint | str | None = None, **settings: Any
    ) -> MetaAnalysis:
        """Judge the file's learner across its trials, or else this `score`."""
        seed = self.learner.get_params()["random_state"]
        judged = self.learner if score is None else score
        return meta_analyze(self.study, judged, random_state=seed, n_jobs=n_jobs, **settings)

    def compare_landmarks(
        self, n_jobs: int | None, landmarks: list[float] | None = None, n_folds: int | None = None
    ) -> Timing:
        """The file's learner at each landmark, by default those of the file."""
        return compare_landmarks(self.study, landmarks, **self._for_folds(n_jobs, n_folds))

    def compare_timing(
        self,
        n_jobs: int | None,
        timing: dict[str, list[str]] | None = None,
        n_folds: int | None = None,
    ) -> Timing:
        """The file's learner on each set of measurements, by default those of the file."""
        sets = timing or self.described.comparison.timing
        return compare_timing(self.study, sets, **self._for_folds(n_jobs, n_folds))

    def _for_folds(self, n_jobs: int | None, n_folds: int | None) -> dict[str, Any]:
        return {
            "method": self.learner,
            "n_folds": n_folds or self.described.comparison.n_folds,
            "n_bootstrap": self.described.comparison.n_bootstrap,
            "random_state": self.learner.get_params()["random_state"],
            "n_jobs": n_jobs,
        }

    def _validation(self, written: PathLike) -> SeparateTrial:
        return SeparateTrial.read(str(written), self.described.reading, self.folder.joinpath)

    def validate(self, endpoint: Endpoint) -> Validation | None:
        """The locked rule on the file's separate trial, if it names one that has outcomes."""
        settings = self.described.comparison
        if settings.validation is None or not endpoint.variables:
            return None
        trial = self._validation(settings.validation).as_study(self.study)
        if judged_subjects(trial) is None:
            return None
        seed = endpoint.record.seed
        return validate(endpoint, trial, n_bootstrap=settings.n_bootstrap, random_state=seed)

    def without_validation(self) -> "Job":
        """The same job, with no separate trial."""
        comparison = self.described.comparison.model_copy(update={"validation": None})
        return replace(self, described=self.described.model_copy(update={"comparison": comparison}))


def stated_text(given: str, folder: Path) -> str:
    """A stated rule's text: as given or, if that is a file's name, from that file."""
    if re.search(r"[\n=<>]|:(?![\\/])", given) or not given.strip():
        return given
    content = read_bytes(folder / given, most=MOST_CHARACTERS)
    try:
        # PowerShell's > writes UTF-16.
        return content.decode(
            "utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
        )
    except UnicodeDecodeError:
        raise TreesurrError(f'"{folder / given}" is not plain text. Save it as UTF-8.') from None


def prepare(described: StudyFile, folder: Path, method: str | None = None, **overrides: Any) -> Job:
    """Check the settings, then read the data. `method` and `overrides` win over the file."""
    for name in described.comparison.methods:
        method_named(name)
    check_sizing(described.protocol)
    PlannedAnalysis.of(described.analysis_settings, described.protocol)
    settings = dict(described.endpoint)
    written = str(settings.pop("method", DEFAULT_METHOD))
    if isinstance(rule := settings.get("rule"), str):
        settings["rule"] = stated_text(rule, folder)
    # `init` writes `interactions`, which must not stop a method that has no outcome model.
    has_models = "nuisances" in method_named(written).make().get_params(deep=False)
    if described.nuisances.keys() - (set() if has_models else {"interactions"}):
        settings["nuisances"] = described.nuisances
    learner = in_the_manner_of(make_learner(written, settings), method or written)
    given = {name: value for name, value in overrides.items() if value is not None}
    learner = make_learner(learner.method, learner.get_params(deep=False) | given)
    study = open_study(described, folder.joinpath)
    for names in described.comparison.timing.values():
        study.with_surrogates(names)  # A mistake is told before the slow work.
    job = Job(described, folder, study, learner)
    if job.lists_alternatives:
        Wishes.of(study, learner, AlternativesSettings(**dict(described.alternatives or {})))
    return job
