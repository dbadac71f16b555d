"""The main job: from a study file to a folder."""

from dataclasses import dataclass
from pathlib import Path

from treesurr import progress
from treesurr.datasets import star
from treesurr.documents.diagram import render
from treesurr.documents.plots import plot_effects, plot_risk
from treesurr.endpoint.endpoint import Endpoint
from treesurr.endpoint.file import check_replaceable
from treesurr.errors import TreesurrError, collecting
from treesurr.evaluation.diagnostics import Diagnostics, diagnose
from treesurr.evaluation.results import Comparison, paragraphs
from treesurr.files import PathLike, write_file
from treesurr.study.file import read_study_file
from treesurr.workflow.job import prepare


@dataclass(frozen=True)
class Submission:
    """What `run` found."""

    endpoint: Endpoint
    comparison: Comparison
    diagnostics: Diagnostics

    def __str__(self) -> str:
        standing = self.comparison.contest.standing_of(self.endpoint.record.method)
        return f"{self.comparison}\n\n{paragraphs([standing])}\n\n{self.endpoint}"


def run(
    study_file: PathLike, out: PathLike, *, force: bool = False, n_jobs: int | None = None
) -> Submission:
    """Learn and lock the study file's endpoint, compare it with the others, and write `out`."""
    job, folder = prepare(read_study_file(study_file), Path(study_file).parent), Path(out)
    endpoint = job.learner.fit(job.study).endpoint_
    if not force:
        check_replaceable(folder / "endpoint.json", endpoint.fingerprint)
    with collecting():
        comparison = job.compare(n_jobs, with_own=True)
    diagnostics = diagnose(
        job.learner,
        job.study,
        comparison=comparison,
        n_refits=job.described.comparison.n_refits,
        random_state=endpoint.record.seed,
        n_jobs=n_jobs,
    )
    endpoint = endpoint.with_cautions(*diagnostics.cautions)
    progress.report("Drawing")
    endpoint.save(folder / "endpoint.json", force=force)
    render(endpoint, folder / "tree.svg")
    write_file(folder / "comparison.csv", comparison.table.to_csv(index=False, lineterminator="\n"))
    plot_effects(comparison, folder / "effects.svg", highlight=endpoint.record.method)
    plot_risk(comparison, folder / "risk.svg")
    return Submission(endpoint, comparison, diagnostics)


def demo(out: PathLike, *, force: bool = False, n_jobs: int | None = None) -> Submission:
    """`run` on the STAR trial, whose study file and data are left in `out` to edit."""
    for name, source in (("study.toml", star.STUDY_FILE), ("star.csv", star.DATA_FILE)):
        target, content = Path(out) / name, source.read_bytes()
        if not force and target.is_file() and target.read_bytes() != content:
            raise TreesurrError(
                f'"{target}" is not the demo\'s own. Choose another --out, or --force.'
            )
        write_file(target, content)
    return run(Path(out) / "study.toml", out, force=force, n_jobs=n_jobs)
