"""The main job: from a study file to a submission folder."""

import tempfile
from dataclasses import replace
from pathlib import Path

from treesurr import progress
from treesurr.datasets import star, survival_demo
from treesurr.documents.exports.languages import FILE_NAMES
from treesurr.endpoint.text import titled
from treesurr.errors import TreesurrError, collecting, holding, pass_on
from treesurr.evaluation.diagnosing.diagnose import across_trials, diagnostics_of
from treesurr.evaluation.refits import bootstrap_refits
from treesurr.files import PathLike, failing_to, read_bytes, write_file
from treesurr.findings.finding import by_severity
from treesurr.learners.base import as_seed
from treesurr.nuisance.fitted import forget_draws
from treesurr.study.file.schema import MAX_BYTES, read_study_file
from treesurr.workflow import contents
from treesurr.workflow.compiling import compile_ahead
from treesurr.workflow.job import Job, prepare
from treesurr.workflow.manifest import (
    MANIFEST,
    STUDY,
    check_nothing_is_lost,
    files_of_another,
    manifest_for,
)
from treesurr.workflow.publishing import check_is_folder, publish
from treesurr.workflow.submission import Submission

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
    folder, study_text = Path(out), read_bytes(study_file, most=MAX_BYTES)
    check_is_folder(folder)
    with holding():
        job = prepare(read_study_file(study_file), Path(study_file).parent)
        compile_ahead(n_jobs)
        endpoint = job.learner.fit(job.study).endpoint_
    forget_draws(job.study)
    font = font or (job.folder / job.described.font if job.described.font else None)
    if not force:
        check_nothing_is_lost(folder, endpoint.fingerprint, _EDITABLE)

    submission, plots = _examined(job, font, n_jobs)
    progress.report("Writing the dossier")
    files = {STUDY: study_text, **contents.files_of(job, submission, plots, font)}
    files[MANIFEST] = manifest_for(endpoint.fingerprint, files)
    if not force:
        check_nothing_is_lost(folder, endpoint.fingerprint, files)
    # A replaced endpoint's scoring sheet, say, must not lie beside the new endpoint.
    outdated = [p for p in files_of_another(folder, endpoint.fingerprint) if p.name not in files]
    publish(folder, files)
    for path in outdated:
        with failing_to("remove", path):
            path.unlink()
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
        contents.check_fonts(_users_texts(job), font)
        with collecting():
            comparison = job.compare(n_jobs, with_own=True, sizes=True)
            several = study.survival and study.survival.landmarks
            landmarks = job.compare_landmarks(n_jobs) if several else None
            timing = job.compare_timing(n_jobs) if job.described.comparison.timing else None
        with holding() as on_trials:
            meta = across_trials(study, job.learner, seed, n_jobs)
        plots = contents.plots_of(comparison, job.learner.method)
        diagnostics = diagnostics_of(
            endpoint, job.learner.method, study, comparison, refits(), seed, meta
        )
    # The diagnostics say which way this endpoint points; the other methods' are in the table.
    others = [each for each in comparison.cautions if each.code != "methods-wrong-way"]
    pass_on(*(each for each in others if each not in diagnostics.cautions))
    record = diagnostics.endpoint.record
    record = record.model_copy(
        update={"cautions": by_severity(*record.cautions, *others, *on_trials)}
    )
    endpoint = replace(endpoint, record=record)
    return Submission(endpoint, comparison, diagnostics, meta, landmarks, timing), plots


def demo(
    out: PathLike, *, survival: bool = False, force: bool = False, n_jobs: int | None = None
) -> Submission:
    """`run` on STAR, or on a simulated trial of `survival`. Its inputs are left in `out`."""
    folder = Path(out)
    check_is_folder(folder)
    inputs = (survival_demo if survival else star).demo_files()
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
