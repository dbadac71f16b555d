"""The commands that learn from past data."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from treesurr.cli import options
from treesurr.cli.console import tell, working
from treesurr.errors import TreesurrError
from treesurr.files import write_file

Folder = Annotated[Path, Option("--out", "-o", metavar="DIR", help="The folder to write.")]


def demo(out: Folder = Path("treesurr-demo"), force: options.Force = False) -> None:
    """Run the whole job on a real trial, Tennessee STAR."""
    with working():
        from treesurr.workflow.run import demo

        endpoint = demo(out, force=force)
    print(endpoint)
    tell(f'Wrote "{out}". Open tree.svg there, or edit study.toml and give it to: treesurr run')


def init(
    data: options.DataFile,
    out: Annotated[Path, Option("--out", "-o", help="The file to write.")] = Path("study.toml"),
    force: options.Force = False,
) -> None:
    """Write a study file to fill in, listing a table's columns."""
    with working():
        from treesurr.study.starter import starter_study_file

        options.check_not_an_input(out, data)
        if out.exists() and not force:
            raise TreesurrError(
                f'"{out}" exists. Choose another --out, or replace it with --force.'
            )
        write_file(out, starter_study_file(data, out))
    tell(f'Wrote "{out}". Fill in the roles, then: treesurr run {out}')


def run(
    study: Annotated[Path, Argument(metavar="STUDY", help="A study file.")],
    out: Folder = Path("submission"),
    force: options.Force = False,
) -> None:
    """Learn and lock a study's endpoint, and write its folder."""
    with working():
        from treesurr.workflow.run import run

        endpoint = run(study, out, force=force)
    print(endpoint)
    tell(f'Wrote "{out}".')


def fit(
    source: options.Input,
    out: Annotated[Path, Option("--out", "-o", metavar="FILE", help="The endpoint file to write.")],
    method: Annotated[str | None, Option(help="The learner.  [default: bound-tree]")] = None,
    treatment: options.Treatment = None,
    outcome: options.Outcome = None,
    surrogates: options.Surrogates = None,
    covariates: options.Covariates = None,
    treated: options.Treated = None,
    control: options.Control = None,
    randomized: options.Randomized = False,
    max_depth: Annotated[int | None, Option(help="A tree's depth.  [default: 3]")] = None,
    min_samples_leaf: Annotated[int | None, Option(help="The fewest subjects in a leaf.")] = None,
    solver: Annotated[str | None, Option(help="For bound-tree: native, pydl85 or cart.")] = None,
    time_limit: Annotated[float | None, Option(help="Seconds allowed for a search.")] = None,
    seed: options.Seed = None,
    force: options.Force = False,
) -> None:
    """Learn one endpoint and lock it in a file."""
    with working():
        options.check_not_an_input(out, source)
        described = options.described_by(
            source,
            treatment=treatment,
            outcome=outcome,
            surrogates=options.names(surrogates),
            covariates=options.names(covariates),
            treated=treated,
            control=control,
            randomized=randomized,
        )
        from treesurr.workflow.job import prepare

        job = prepare(
            described,
            source.parent,
            method,
            max_depth=max_depth,
            min_samples_leaf=min_samples_leaf,
            solver=solver,
            time_limit=time_limit,
            random_state=seed,
        )
        endpoint = job.learner.fit(job.study).endpoint_
        endpoint.save(out, force=force)
    print(endpoint)
    tell(f'Wrote "{out}".')


COMMANDS = (demo, init, run, fit)
