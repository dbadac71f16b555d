"""The commands that take a locked endpoint."""

import sys
from pathlib import Path
from typing import Annotated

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
    out: Annotated[Path, Option("--out", "-o", metavar="PICTURE", help=".svg, .pdf, .png or .dot")],
    font: Annotated[Path | None, Option(help="A font file, for characters that ours lack.")] = None,
) -> None:
    """Draw an endpoint."""
    with working():
        options.check_not_an_input(out, file)
        treesurr.render(treesurr.load_endpoint(file), out, font=font)
    tell(f'Wrote "{out}".')


def export(
    file: options.EndpointFile,
    to: Annotated[str, Option(metavar="LANGUAGE", help="sas, r, sql, python or define-xml.")],
    out: Annotated[Path | None, Option("--out", "-o", help="The file to write.")] = None,
    table: Annotated[str, Option(metavar="NAME", help="The table for SAS and SQL.")] = "trial",
) -> None:
    """Write an endpoint as code."""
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


def score(
    file: options.EndpointFile,
    data: options.DataFile,
    out: Annotated[Path | None, Option("--out", "-o", help="The table to write.")] = None,
    column: Annotated[str, Option(help="The name of the new column.")] = "score",
) -> None:
    """Add each subject's score to a table."""
    with working():
        from treesurr.workflow.scoring import scored_table

        options.check_not_an_input(out, file, data)
        table = scored_table(treesurr.load_endpoint(file), treesurr.read_table(data), column)
        if out is not None:
            write_file(out, table.to_csv(index=False, lineterminator="\n"))
    if out is None:
        table.to_csv(sys.stdout, index=False, lineterminator="\n")
    else:
        tell(f'Wrote "{out}".')


COMMANDS = (show, render, export, score)
