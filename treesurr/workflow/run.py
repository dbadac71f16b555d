"""The main job: from a study file to a folder."""

from pathlib import Path

from treesurr import progress
from treesurr.datasets import star
from treesurr.documents.diagram import render
from treesurr.endpoint.endpoint import Endpoint
from treesurr.errors import TreesurrError
from treesurr.files import PathLike, write_file
from treesurr.study.file import read_study_file
from treesurr.workflow.job import prepare


def run(study_file: PathLike, out: PathLike, *, force: bool = False) -> Endpoint:
    """Learn and lock the study file's endpoint, and write it and its diagram to `out`."""
    job = prepare(read_study_file(study_file), Path(study_file).parent)
    endpoint = job.learner.fit(job.study).endpoint_
    progress.report("Drawing")
    endpoint.save(Path(out) / "endpoint.json", force=force)
    render(endpoint, Path(out) / "tree.svg")
    return endpoint


def demo(out: PathLike, *, force: bool = False) -> Endpoint:
    """`run` on the STAR trial, whose study file and data are left in `out` to edit."""
    for name, source in (("study.toml", star.STUDY_FILE), ("star.csv", star.DATA_FILE)):
        target, content = Path(out) / name, source.read_bytes()
        if not force and target.is_file() and target.read_bytes() != content:
            raise TreesurrError(
                f'"{target}" is not the demo\'s own. Choose another --out, or --force.'
            )
        write_file(target, content)
    return run(Path(out) / "study.toml", out, force=force)
