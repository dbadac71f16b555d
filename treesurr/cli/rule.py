"""The commands that give a locked rule as text, as a picture or as code."""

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
    out: Annotated[
        Path,
        Option(
            "--out",
            "-o",
            metavar="PICTURE",
            help="The file to write: .svg, .pdf, .png, .tiff or .dot; or .txt for the caption.",
        ),
    ],
    width: Annotated[
        str | None,
        Option(metavar="LENGTH", help="Lay the figure out to this width, such as 170mm or 3.3in."),
    ] = None,
    direction: Annotated[
        str | None, Option(metavar="WAY", help="top-down or left-to-right; by default, what fits.")
    ] = None,
    caption: Annotated[bool, Option(help="Draw the caption, or else print it as text.")] = True,
    counts: Annotated[bool, Option(help="Show each leaf's number of subjects.")] = True,
    font: options.Font = None,
    sheet: Annotated[
        bool, Option("--sheet", help="Write a point table's scoring sheet (.pdf) instead.")
    ] = False,
) -> None:
    """Draw an endpoint as a diagram."""
    with working():
        options.check_not_an_input(out, file)
        picture = treesurr.render(
            treesurr.load_endpoint(file),
            out,
            width=width,
            direction=direction,
            caption=caption,
            counts=counts,
            font=font,
            sheet=sheet,
        )
    if picture.caption and not caption:
        print(picture.caption)
    tell(f'Wrote "{out}".')


def export(
    file: options.EndpointFile,
    to: Annotated[
        str, Option(metavar="LANGUAGE", help="sas, r, sql, python, define-xml, html or rule.")
    ],
    out: Annotated[Path | None, Option("--out", "-o", help="The file to write.")] = None,
    table: Annotated[
        str, Option(metavar="NAME", help="The input table's name in SAS and SQL code.")
    ] = "trial",
) -> None:
    """Write an endpoint as code, as a web page on which to try it, or as text to edit."""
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


COMMANDS = (show, render, export)
