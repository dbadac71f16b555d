"""The command that judges a score on several trials."""

import json
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import treesurr
from treesurr.cli import options
from treesurr.cli.console import working
from treesurr.errors import TreesurrError, check_choice


@options.taking(options.roles, options.design, options.reading)
def meta(
    source: options.Input,
    *,
    roles: dict[str, Any],
    design: dict[str, Any],
    method: Annotated[
        str | None, Option(help="Judge this method.  [default: the study file's]")
    ] = None,
    endpoint: Annotated[
        Path | None, Option(metavar="FILE", help="Judge this locked endpoint instead.")
    ] = None,
    column: Annotated[str | None, Option(help="Judge this one surrogate instead.")] = None,
    folds: Annotated[
        int, Option(min=2, help="With more trials than this, leave them out in this many groups.")
    ] = 10,
    form: Annotated[str, Option("--format", help="table, csv or json.")] = "table",
    plots: Annotated[
        Path | None, Option(metavar="DIR", help="Draw trials.svg and trial-effects.svg.")
    ] = None,
    seed: options.Seed = None,
    jobs: options.Jobs = -1,
    scheduler: options.Scheduler = None,
    reading: dict[str, Any],
) -> None:
    """Assess trial-level surrogacy across several trials."""
    with working(scheduler):
        check_choice("--format", form, ["table", "csv", "json"])
        if [method, endpoint, column].count(None) < 2:
            raise TreesurrError("Give only one of --method, --endpoint and --column.")
        described = options.described_by(source, roles | design, reading)
        score = column if endpoint is None else treesurr.load_endpoint(endpoint)
        from treesurr.workflow.job import prepare

        job = prepare(described, source.parent, method, random_state=seed)
        result = job.meta_analyze(jobs, score, n_folds=folds)
        if plots is not None:
            treesurr.plot_trials(result, plots / "trials.svg")
            treesurr.plot_trial_effects(result, plots / "trial-effects.svg")
    if form == "csv":
        print(result.to_csv(), end="")
    else:
        print(result if form == "table" else json.dumps(result.to_dict(), indent=2))


COMMANDS = (meta,)
