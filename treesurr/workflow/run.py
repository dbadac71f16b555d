"""The main job: from a study file to a submission folder."""

import tempfile
from dataclasses import dataclass, field, replace
from operator import call
from pathlib import Path
from typing import Any

import numpy as np

from treesurr import progress
from treesurr.datasets import demos
from treesurr.documents.exports.cases import cases_csv
from treesurr.documents.exports.languages import FILE_NAMES, export
from treesurr.endpoint.endpoint import Endpoint, opening_of, rule_blocks
from treesurr.endpoint.wording import titled
from treesurr.errors import TreesurrError, collecting, holding, pass_on
from treesurr.evaluation.alternatives import Alternatives
from treesurr.evaluation.calibration import observed_groups
from treesurr.evaluation.comparison_result import Comparison
from treesurr.evaluation.diagnostics import Diagnostics, across_trials, diagnostics_of
from treesurr.evaluation.meta_result import MetaAnalysis
from treesurr.evaluation.named_rules import named_rules, written_lines
from treesurr.evaluation.stability import bootstrap_refits
from treesurr.evaluation.timing import Timing
from treesurr.evaluation.validation_result import Validation
from treesurr.files import PathLike, as_path, read_bytes, write_file
from treesurr.learners.base import as_seed
from treesurr.nuisance.fitted import forget_draws, squared_contrast
from treesurr.nuisance.models import Boosting, sampler_families
from treesurr.parallel import map_tasks
from treesurr.report.blocks import Block, Cautions, Heading, Paragraph, caution_blocks
from treesurr.report.findings import Verdict, as_dicts, by_severity
from treesurr.report.result import Report
from treesurr.report.text import text_of
from treesurr.search.compiled import COMPILING, is_first_use
from treesurr.search.estimators import OptimalTreeRegressor
from treesurr.search.sampling import solve_sampling
from treesurr.search.sampling_objective import Sample, SamplingProblem
from treesurr.search.solve import TreeLimits
from treesurr.search.steps import StepProblem, best_steps
from treesurr.study.config import MAX_BYTES, read_study_file
from treesurr.trial.power import Power
from treesurr.trial.protocol import ProtocolSize
from treesurr.workflow.folder import (
    ADVICE,
    CASES,
    REQUIREMENTS,
    STUDY,
    SUBMISSION,
    check_is_folder,
    check_nothing_is_lost,
    requirements_text,
    write_folder,
)
from treesurr.workflow.job import Job, prepare

# --------------------------------------------------------------------------------------------------
# Compiling on all cores before the first job, instead of one kernel at a time as it goes.
# --------------------------------------------------------------------------------------------------

_X = np.arange(8.0).reshape(4, 2)


def compile_ahead(n_jobs: int | None) -> None:
    """Have workers leave the kernels on disk, unless they are there."""
    if n_jobs not in (None, 1) and is_first_use():
        map_tasks(call, [_search, _boosting, _forest, _sampling], stage=COMPILING, n_jobs=n_jobs)


def _search() -> None:
    OptimalTreeRegressor().fit(_X.reshape(-1, 1), _X.ravel())
    best_steps(StepProblem(_X.astype(np.uint8), _X, np.ones(4), max_cuts=1))


def _boosting() -> None:
    Boosting(0).fit(_X, _X[:, 0])
    squared_contrast(_X[0] + 0.5, _X[0])


def _forest() -> None:
    sampler_families()["linear+forest"].fit(_X, _X).predict(_X)


def _sampling() -> None:
    codes, rows = np.arange(8, dtype=np.uint8).reshape(4, 2, 1, 1), np.arange(4)
    sample = Sample(codes[:, 0, 0], codes, _X[..., None], np.ones(4), rows, np.array([7]))
    solve_sampling(SamplingProblem(sample, 1.0), TreeLimits(2, 1))


# --------------------------------------------------------------------------------------------------
# What `run` found, on one screen or in full.
# --------------------------------------------------------------------------------------------------

_MOST_LEAVES_OR_TERMS = 16


@dataclass(frozen=True, repr=False)
class Submission(Report):
    """What `run` found: the locked `endpoint`, the `comparison` and the `diagnostics`.

    `summary` has the `verdict` and the essentials on one screen. Printing gives everything.
    With several trials, `meta` has the evidence across them.
    `landmarks` and `timing` compare the landmarks and sets of measurements that the study names.
    `validation` is the locked rule's result on any separate trial that it names.
    `alternatives` is the shortlist of measurements, if the study file has that section.
    """

    endpoint: Endpoint
    comparison: Comparison
    diagnostics: Diagnostics
    meta: MetaAnalysis | None = None
    landmarks: Timing | None = None
    timing: Timing | None = None
    _size: ProtocolSize = field(default_factory=ProtocolSize)
    validation: Validation | None = None
    alternatives: Alternatives | None = None

    @property
    def sizes(self) -> Power | None:
        """The result of `power` that the summary and the dossier quote, if there is one."""
        return self._size.sizes

    @property
    def verdict(self) -> Verdict:
        """Whether the data support the endpoint, and why. Its `side` is the answer in a word."""
        return self.diagnostics.verdict

    @property
    def summary(self) -> str:
        """The verdict, the rule, the effects, the sample size and the cautions."""
        endpoint = self.endpoint
        effects = self.comparison.standings.effects_of(self.diagnostics.held_out.method)
        listed = "; ".join(f"{name.lower()} {effect}" for name, effect in effects)
        blocks = [
            *self.verdict.blocks(),
            *_rule_in_brief(endpoint),
            Paragraph((f"{self.comparison.effects_are}: {listed}.", self._size.in_brief)),
            *caution_blocks(endpoint.record.cautions),
            Paragraph(f"Fingerprint: {endpoint.fingerprint}"),
        ]
        return text_of(blocks)

    def to_dict(self) -> dict[str, Any]:
        """All of it, as JSON's types. `findings` are the cautions in the endpoint's record."""
        judged = ("comparison", "diagnostics", "meta", "landmarks", "timing")
        parts = (*judged, "sizes", "validation", "alternatives")
        return {
            "fingerprint": self.endpoint.fingerprint,
            "verdict": self.verdict.to_dict(),
            **{name: (part := getattr(self, name)) and part.to_dict() for name in parts},
            "findings": as_dicts(self.endpoint.record.cautions),
        }

    def blocks(self) -> list[Block]:
        """The verdict, each comparison that was made, and the locked endpoint."""
        standing = self.comparison.standings.standing_of(self.diagnostics.held_out.method)
        judged = [*self.comparison.blocks(), *(self.meta.blocks() if self.meta else [])]
        return [
            *self.verdict.blocks(),
            # The endpoint's record has the cautions that concern it.
            *(block for block in judged if not isinstance(block, Cautions)),
            *(block for part in (self.landmarks, self.timing) if part for block in part.blocks()),
            *(self.alternatives.blocks() if self.alternatives else []),
            *(self.validation.study_blocks("The validation trial") if self.validation else []),
            Heading("The locked endpoint", 1),
            Paragraph((standing, *self.diagnostics.rule_findings())),
            Paragraph(self._size.in_brief),
            *self.endpoint.blocks(),
        ]


def _rule_in_brief(endpoint: Endpoint) -> list[Block]:
    """A line for each leaf, item or term, unless they would crowd out the rest."""
    rule, opening = endpoint.rule, opening_of(endpoint)
    if len(rule.branches() or rule.parts) > _MOST_LEAVES_OR_TERMS:
        return [opening, Paragraph("The rule is too long to show here. It is in the dossier.")]
    return [opening, *rule_blocks(rule, endpoint.description, brief=True)]


# --------------------------------------------------------------------------------------------------
# The files of a submission folder, made from what `run` found.
#
# The libraries behind the documents are slow to load, so they are imported only when `run` has
# started its refits.
# --------------------------------------------------------------------------------------------------

_SHEET = "scoring-sheet.pdf"


def check_fonts(texts: list[str], font: PathLike | None) -> None:
    """Refuse a character that no font covers."""
    from treesurr.documents.dossier import build

    build.check_fonts(texts, font)


def plots_of(comparison: Comparison, method: str) -> dict[str, str]:
    """The plots that need only the comparison, and so can be drawn during the refits."""
    from treesurr.documents.dossier.evidence import comparison_plots

    return comparison_plots(comparison, method)


def files_of(
    job: Job, submission: Submission, plots: dict[str, str], font: PathLike | None
) -> dict[str, bytes]:
    """Each document's and table's content, by name."""
    from treesurr.documents.diagram import has_sheet, render, sheet_pdf
    from treesurr.documents.dossier.build import Evidence, advice_of, dossier_files
    from treesurr.documents.dossier.timing import survival_files, timing_files

    endpoint, comparison, described = submission.endpoint, submission.comparison, job.described
    evidence = Evidence(
        endpoint,
        job.study,
        comparison,
        plots,
        submission.diagnostics,
        described.title,
        described.protocol,
        submission.meta,
        submission.landmarks,
        submission.timing,
        submission.validation,
        described.analysis_settings,
        submission.alternatives,
        observed_groups(endpoint.rule, job.study),
        described.paper,
    )
    diagram = render(endpoint)
    texts = {
        "tree.svg": diagram.svg,
        "tree-caption.txt": f"{diagram.caption}\n",
        "comparison.csv": comparison.table.to_csv(index=False, lineterminator="\n"),
        **plots,
        **({"trials.csv": submission.meta.to_csv()} if submission.meta else {}),
        **({"alternatives.csv": listed.to_csv()} if (listed := submission.alternatives) else {}),
        **survival_files(evidence),
        **timing_files(evidence),
        ADVICE: advice_of(evidence),
        CASES: cases_csv(endpoint),
        REQUIREMENTS: requirements_text(endpoint.record.solver.solver),
        **{name: export(endpoint, language) for language, name in FILE_NAMES.items()},
    }
    return {
        **{name: text.encode() for name, text in texts.items()},
        **({_SHEET: sheet_pdf(endpoint, font, described.paper)} if has_sheet(endpoint) else {}),
        **dossier_files(evidence, font=font),
    }


# --------------------------------------------------------------------------------------------------
# The main job: from a study file to a submission folder.
# --------------------------------------------------------------------------------------------------

# The files that a user might edit, and so are looked at before the slow work as well as after.
_EDITABLE = ("dossier.docx", *FILE_NAMES.values())


def run(
    study_file: PathLike,
    out: PathLike,
    *,
    force: bool = False,
    font: PathLike | None = None,
    n_jobs: int | None = None,
) -> Submission:
    """Learn, compare and lock a study file's endpoint, and write its submission folder.

    Parameters
    ----------
    study_file, out : path
    force : bool
        Replace a different endpoint in `out`, or files there that were edited.
    font : path, optional
        A font file or folder, for characters that the built-in fonts lack.
    n_jobs : int, optional
        Processes for folds and refits; −1 is all cores. No result depends on it.
    """
    folder, study_text = as_path(out), read_bytes(study_file, most=MAX_BYTES)
    check_is_folder(folder)
    with holding():
        job = prepare(read_study_file(study_file), as_path(study_file).parent)
        with collecting():  # A mistake in a named rule is told before the slow work.
            named_rules(job.study, job.rules, seed=0)
        compile_ahead(n_jobs)
        # The comparison's cross-fit serves the endpoint too, if that is its design.
        design = job.described.comparison
        cross_fit = design.holdout is not None or design.validation is not None
        endpoint = job.learner.fit(job.study, cross_fit=cross_fit).endpoint_
    forget_draws(job.study)
    font = font or (job.folder / job.described.font if job.described.font else None)
    if not force:
        check_nothing_is_lost(folder, endpoint.fingerprint, _EDITABLE)

    submission, plots = _examined(job, font, n_jobs)
    progress.report("Writing the dossier")
    files = {STUDY: study_text, **files_of(job, submission, plots, font)}
    write_folder(folder, SUBMISSION, submission.endpoint, files, force=force)
    return submission


def _users_texts(job: Job) -> list[str]:
    """All the user's own words that the dossier will print."""
    study, described = job.study, job.described
    roles = (study.treatment, study.outcome, *study.surrogates, *study.covariates)
    columns = map(study.column, (*roles, *study.gating.stated))
    return [
        str(job.learner.endpoint_),
        *(f"{column.name} {titled(column)}" for column in columns),
        *(
            text
            for text in (described.title, *dict(described.protocol).values())
            if isinstance(text, str)
        ),
        *described.population.inclusion,
        *map(str, described.analysis_settings.values()),
        *(text for name, rule in job.rules.items() for text in (name, *written_lines(rule))),
        *study.files,
        *study.trial_names,
    ]


def _examined(
    job: Job, font: PathLike | None, n_jobs: int | None
) -> tuple[Submission, dict[str, str]]:
    """The endpoint with every caution in its record, the gravest first; and the comparison's plots.

    The refits run meanwhile, so the work that has only one core is done beside them.
    """
    endpoint, study = job.learner.endpoint_, job.study
    seed, n_refits = as_seed(endpoint.record.seed), job.described.comparison.n_refits
    with bootstrap_refits(
        endpoint, study, learner=job.learner, n_refits=n_refits, seed=seed, n_jobs=n_jobs
    ) as refits:
        check_fonts(_users_texts(job), font)
        with holding() as on_trials:
            meta = across_trials(study, job.learner, seed, n_jobs)
        with collecting():
            compared, listed = (
                job.compare_and_list(n_jobs) if job.lists_alternatives else (None, None)
            )
            endpoint = listed.kept_in(endpoint) if listed else endpoint
            endpoint = meta.kept_in(endpoint) if meta else endpoint
            validation = job.validate(endpoint)
            if validation and validation.counted:
                endpoint = validation.endpoint
            elif validation:  # It is not held out, so the methods are cross-fitted after all.
                job = job.without_validation()
            comparison = compared or job.compare(n_jobs, with_own=True, sizes=True)
            comparison = replace(comparison, locked=(job.learner.method, endpoint.rule))
            several = study.survival and study.survival.landmarks
            landmarks = job.compare_landmarks(n_jobs) if several else None
            timing = job.compare_timing(n_jobs) if job.described.comparison.timing else None
        plots = plots_of(comparison, job.learner.method)
        endpoint = comparison.standings.kept_in(endpoint, job.learner.method, study)
        diagnostics = diagnostics_of(
            endpoint, job.learner.method, study, comparison, refits(), seed, meta
        )
    # The diagnostics say which way this endpoint points, and what a direct effect means for it.
    judged = ("methods-wrong-way", "direct-effect")
    others = [each for each in comparison.cautions if each.code not in judged]
    if validation:
        others += [each.within("Validation trial") for each in validation.cautions]
    others = list(dict.fromkeys(others))
    pass_on(*(each for each in others if each not in diagnostics.cautions))
    record = diagnostics.endpoint.record
    record = record.model_copy(
        update={"cautions": by_severity(*record.cautions, *others, *on_trials)}
    )
    endpoint = replace(endpoint, record=record)
    size = ProtocolSize.of(endpoint, job.described.protocol, comparison, diagnostics)
    return Submission(
        endpoint, comparison, diagnostics, meta, landmarks, timing, size, validation, listed
    ), plots


def demo(
    out: PathLike, *, survival: bool = False, force: bool = False, n_jobs: int | None = None
) -> Submission:
    """`run` on STAR, or on a simulated trial of `survival`. Its inputs are left in `out`."""
    folder = as_path(out)
    check_is_folder(folder)
    inputs = demos.survival_demo_files() if survival else demos.star_files()
    for name, content in inputs.items():
        if not force and (target := folder / name).is_file() and target.read_bytes() != content:
            raise TreesurrError(
                f'"{target}" is not the demo\'s own. Choose another --out, or --force.'
            )
    with tempfile.TemporaryDirectory() as scratch:
        for name, content in inputs.items():
            write_file(Path(scratch) / name, content)
        submission = run(Path(scratch) / "study.toml", out, force=force, n_jobs=n_jobs)
    for name, content in inputs.items():
        write_file(folder / name, content)
    return submission
