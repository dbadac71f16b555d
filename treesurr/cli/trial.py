"""The commands that take a locked endpoint: to show, export, score, size and analyze."""

import json
import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Option, echo

import treesurr
from treesurr.cli import options
from treesurr.cli.console import streams_are_one, tell, working
from treesurr.errors import TreesurrError, holding
from treesurr.files import write_file

# --------------------------------------------------------------------------------------------------
# The commands that take a locked endpoint.
# --------------------------------------------------------------------------------------------------


def show(file: options.EndpointFile) -> None:
    """Print an endpoint's rule."""
    with working():
        endpoint = treesurr.load_endpoint(file)
    print(endpoint)


def render(
    file: options.EndpointFile,
    out: Annotated[
        Path,
        Option(
            "--out", "-o", metavar="PICTURE", help="The file to write: .svg, .pdf, .png or .dot."
        ),
    ],
    font: options.Font = None,
    sheet: Annotated[
        bool, Option("--sheet", help="Write a point table's scoring sheet (.pdf) instead.")
    ] = False,
) -> None:
    """Draw an endpoint as a diagram."""
    with working():
        options.check_not_an_input(out, file)
        treesurr.render(treesurr.load_endpoint(file), out, font=font, sheet=sheet)
    tell(f'Wrote "{out}".')


def export(
    file: options.EndpointFile,
    to: Annotated[str, Option(metavar="LANGUAGE", help="sas, r, sql, python, define-xml or html.")],
    out: Annotated[Path | None, Option("--out", "-o", help="The file to write.")] = None,
    table: Annotated[
        str, Option(metavar="NAME", help="The input table's name in SAS and SQL code.")
    ] = "trial",
) -> None:
    """Write an endpoint as code, or as a web page on which to try it."""
    with working():
        options.check_not_an_input(out, file)
        code = treesurr.export(treesurr.load_endpoint(file), to, table=table)
        if out is not None:
            write_file(out, code)
    if out is None:
        # As bytes, since a terminal's encoding could change a name or a level in the code.
        echo(code.encode(), nl=False)
    else:
        tell(f'Wrote "{out}".')


@options.taking(options.reading)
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


# --------------------------------------------------------------------------------------------------
# The commands that plan and analyze a trial on a locked endpoint.
# --------------------------------------------------------------------------------------------------

Json = Annotated[bool, Option("--json", help="Print JSON.")]
# Scripts may pass these flags, although the analysis refits nothing.
UNUSED = Option(hidden=True)


@options.taking(options.reading)
def analyze(
    file: options.EndpointFile,
    data: options.DataFile,
    *,
    treatment: options.Treatment = None,
    treated: options.Treated = None,
    control: options.Control = None,
    each_arm: Annotated[
        bool, Option("--each-arm", help="Compare each active arm with --control.")
    ] = False,
    forest_plot: Annotated[
        Path | None, Option(metavar="FILE", help="Draw each arm's effect: .svg, .pdf or .png.")
    ] = None,
    covariates: options.Covariates = None,
    strata: options.Strata = None,
    cluster: options.Cluster = None,
    subgroups: Annotated[
        str | None, Option(metavar="A,B", help="Baseline columns that define subgroups.")
    ] = None,
    subject: options.Subject = None,
    confidence: Annotated[float, Option(help="The confidence level.")] = 0.95,
    impute: Annotated[
        str | None,
        Option(
            metavar="mar|reference|jump",
            help="Use multiple imputation for missing measurements: missing at random, copy "
            "reference or jump to reference.",
        ),
    ] = None,
    auxiliary: Annotated[
        str | None,
        Option(metavar="A,B", help="Auxiliary variables for the imputation, such as other visits."),
    ] = None,
    imputations: Annotated[
        int, Option("--imputations", "--n-imputations", help="The number of imputations.")
    ] = 50,
    seed: Annotated[int, Option(help="The seed of the imputations.")] = 0,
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
    with working(scheduler), holding() as cautions:
        from treesurr.study.sources import describe_table, main_source

        endpoint, described = treesurr.load_endpoint(file), describe_table(data, **reading)
        if not (treatment or described.treatment):
            raise TreesurrError("Name the column of arms with --treatment.")
        if tipping_plot and not impute:
            raise TreesurrError("A tipping point needs imputed scores. Add --impute mar.")
        if forest_plot and not each_arm:
            raise TreesurrError("The forest plot shows each active arm. Add --each-arm.")
        if treatment in (None, described.treatment) and not (treated or control):
            treated, control = described.treated, described.control  # type: ignore[assignment]
        analysis = treesurr.analyze(
            endpoint,
            main_source(described, data.parent.joinpath, endpoint.variables).table,
            treatment=treatment or described.treatment,
            treated=treated or None,
            control=control or None,
            each_arm=each_arm,
            covariates=options.names(covariates),
            strata=options.names(strata) or described.strata,
            cluster=cluster or described.cluster,
            subgroups=options.names(subgroups),
            subject=described.subject if subject is None else subject,
            confidence=confidence,
            impute=impute,
            auxiliary=options.names(auxiliary),
            n_imputations=imputations,
            study=None if study is None else _past_study(study),
            n_refits=refits,
            random_state=seed,
            n_jobs=jobs,
        )
        if (sys.stdout.isatty() or streams_are_one()) and not as_json:
            # The report ends with these, on the same screen or in the same log.
            cautions[:] = [message for message in cautions if message not in analysis.cautions]
    _print(analysis, as_json)
    with working():
        if tipping_plot:
            treesurr.plot_tipping_point(analysis, tipping_plot)
        if forest_plot:
            treesurr.plot_contrasts(analysis, forest_plot)


def _past_study(path: Path) -> "treesurr.Study":
    """The study, with its cautions marked so that they are not taken for the trial's."""
    with holding() as cautions:
        study = treesurr.load_study(path)
        cautions[:] = [message.within(f'In the past study, "{path}"') for message in cautions]
    return study


def power(
    file: options.EndpointFile,
    effect: Annotated[
        float | None,
        Option(
            help="The difference in mean score to detect.  [default: --outcome-effect times the "
            "share that the score showed in the past study]"
        ),
    ] = None,
    n_per_arm: Annotated[
        int | None, Option(help="Compute the power for this number of subjects per arm.")
    ] = None,
    power: Annotated[float | None, Option(help="The power to reach.  [default: 0.8]")] = None,
    alpha: Annotated[float, Option(help="The two-sided significance level.")] = 0.05,
    outcome_effect: Annotated[
        float | None, Option(help="The difference in mean outcome to detect.  [default: --effect]")
    ] = None,
    dropout: Annotated[
        float, Option(help="The expected proportion of subjects who drop out.")
    ] = 0.0,
    sd: Annotated[
        float | None, Option(help="The score's standard deviation.  [default: the past study's]")
    ] = None,
    outcome_sd: Annotated[
        float | None, Option(help="The outcome's standard deviation.  [default: the past study's]")
    ] = None,
    clear_threshold: Annotated[
        bool,
        Option(
            "--clear-threshold",
            help="Size the trial to exceed the past trials' surrogate threshold effect (STE).",
        ),
    ] = False,
    allocation: Annotated[float, Option(help="The allocation ratio, treated to control.")] = 1.0,
    cluster_size: Annotated[
        int | None, Option(help="The number of subjects in each cluster.")
    ] = None,
    icc: Annotated[float | None, Option(help="The intracluster correlation.")] = None,
    margin: Annotated[
        float, Option(help="A non-inferiority margin; negative if lower values are better.")
    ] = 0.0,
    as_json: Json = False,
) -> None:
    """Compute the sample size or the power of a new trial."""
    with working():
        sizes = treesurr.power(
            treesurr.load_endpoint(file),
            effect=effect,
            n_per_arm=n_per_arm,
            power=power,
            alpha=alpha,
            outcome_effect=outcome_effect,
            dropout=dropout,
            sd=sd,
            outcome_sd=outcome_sd,
            clear_threshold=clear_threshold,
            allocation=allocation,
            cluster_size=cluster_size,
            icc=icc,
            margin=margin,
        )
    _print(sizes, as_json)


def _print(result: Any, as_json: bool) -> None:
    print(json.dumps(result.to_dict(), indent=2, allow_nan=False) if as_json else result)


COMMANDS = (show, render, export, score, analyze, power)
