"""The commands that take a locked endpoint."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option, echo

import treesurr
from treesurr.cli import options
from treesurr.cli.console import tell, working
from treesurr.files import write_file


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
        from treesurr.endpoint.record_text import verdict_text
        from treesurr.study.file.sources import describe_table
        from treesurr.tables.writing.write import check_writable, csv_text, write_table
        from treesurr.workflow.scoring import scored_table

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


COMMANDS = (show, render, export, score)
