"""The commands that use a locked endpoint in a trial: to score, analyze and size it."""

import json
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import treesurr
from treesurr.cli import flags, options
from treesurr.cli.console import streams_are_one, tell, working
from treesurr.errors import TreesurrError, holding
from treesurr.settings import AnalysisSettings, DesignSettings, PowerSettings, ReadingSettings

Json = Annotated[bool, Option("--json", help="Print JSON.")]
# Scripts may pass these flags, although the analysis refits nothing.
UNUSED = Option(hidden=True)


@flags.taking(reading=ReadingSettings)
def score(
    file: options.EndpointFile,
    data: options.DataFile,
    *,
    out: Annotated[
        Path | None, Option("--out", "-o", help="The file to write: .csv, .xlsx, .xpt or .parquet.")
    ] = None,
    column: Annotated[str | None, Option(help="The new column's name.  [default: score]")] = None,
    parameter: Annotated[
        str | None, Option(metavar="PARAMCD", help="Write the score as this ADaM parameter.")
    ] = None,
    visit: Annotated[str | None, Option(metavar="AVISIT", help="That parameter's visit.")] = None,
    reading: dict[str, Any],
) -> None:
    """Add each subject's score to a table."""
    with working():
        from treesurr.endpoint.wording import verdict_text
        from treesurr.study.sources import describe_table
        from treesurr.tables.write import check_writable, csv_text, write_table
        from treesurr.workflow.score import scored_table

        described = describe_table(data, **reading)
        if out is not None:
            options.check_not_an_input(out, file, data, of=described)
            check_writable(out)
        endpoint = treesurr.load_endpoint(file)
        table = scored_table(
            endpoint,
            described,
            data.parent,
            suffix=".csv" if out is None else out.suffix.lower(),
            column=column,
            parameter=parameter,
            visit=visit,
        )
        if out is not None:
            write_table(table, out)
        text = csv_text(table) if out is None else ""
    print(text, end="")
    tell(verdict_text(endpoint.record, brief=True))
    if out is not None:
        tell(f'Wrote "{out}".')


@flags.taking(settings=AnalysisSettings, reading=ReadingSettings)
def analyze(
    file: options.EndpointFile,
    data: options.DataFile,
    *,
    settings: dict[str, Any],
    plan: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="A study file whose [analysis] gives the settings. Any departure is named.",
        ),
    ] = None,
    out: Annotated[
        Path | None,
        Option("--out", "-o", metavar="DIR", help="Write the results report and its tables here."),
    ] = None,
    force: options.Force = False,
    font: options.Font = None,
    forest_plot: Annotated[
        Path | None, Option(metavar="FILE", help="Draw each arm's effect: .svg, .pdf or .png.")
    ] = None,
    tipping_plot: Annotated[
        Path | None, Option(metavar="FILE", help="Draw the tipping point: .svg, .pdf or .png.")
    ] = None,
    study: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="The past study's file. Adds an estimate of the effect on the outcome that "
            "assumes surrogacy.",
        ),
    ] = None,
    refits: Annotated[int, UNUSED] = 200,
    jobs: Annotated[int, UNUSED] = -1,
    scheduler: Annotated[str | None, UNUSED] = None,
    as_json: Json = False,
    reading: dict[str, Any],
) -> None:
    """Estimate a trial's treatment effect on an endpoint."""
    with working(), holding() as cautions:
        from treesurr.workflow.results import TrialInputs

        given = flags.without_blanks(settings, DesignSettings)
        inputs = TrialInputs.of(file, data, plan, study, reading, given)
        if tipping_plot and not inputs.settings.get("impute"):
            raise TreesurrError("A tipping point needs imputed scores. Add --impute mar.")
        if forest_plot and not inputs.settings.get("each_arm"):
            raise TreesurrError("The forest plot shows each active arm. Add --each-arm.")
        analysis = treesurr.report_trial(
            file,
            data,
            out,
            plan=plan,
            study=study,
            reading=reading,
            force=force,
            font=font,
            **given,
        )
        if streams_are_one() and not as_json:
            # The report ends with these, on the same screen or in the same log.
            cautions[:] = [message for message in cautions if message not in analysis.cautions]
    _print(analysis, as_json)
    with working():
        if tipping_plot:
            treesurr.plot_tipping_point(analysis, tipping_plot)
        if forest_plot:
            treesurr.plot_contrasts(analysis, forest_plot)
    if out is not None:
        tell(f'Wrote "{out}". Read report.pdf first.')


@flags.taking(settings=PowerSettings)
def power(file: options.EndpointFile, *, settings: dict[str, Any], as_json: Json = False) -> None:
    """Compute the sample size or the power of a new trial."""
    with working():
        sizes = treesurr.power(treesurr.load_endpoint(file), **settings)
    _print(sizes, as_json)


def _print(result: Any, as_json: bool) -> None:
    print(json.dumps(result.to_dict(), indent=2, allow_nan=False) if as_json else result)


COMMANDS = (score, analyze, power)
