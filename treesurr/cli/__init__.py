"""The `treesurr` command: arguments, progress and messages.

Each command imports what it needs when it runs, so that the others start quickly.
"""

import sys
from copy import copy
from typing import Annotated

import typer

from treesurr import process
from treesurr.cli import learning, trial
from treesurr.version import __version__

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (*learning.COMMANDS, *trial.COMMANDS):
    app.command(command.__name__.replace("_", "-"))(command)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"treesurr {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Learn, lock and draw decision-tree surrogate endpoints. Start with: treesurr demo"""


def main() -> None:
    """Run the command line."""
    process.take_over()
    _narrowed(sys.argv[1:2])(prog_name="treesurr")


def _narrowed(named: list[str]) -> typer.Typer:
    """The app with only the command that is named, if one is: Typer builds all that it holds."""
    narrow = copy(app)
    narrow.registered_commands = [
        each for each in app.registered_commands if each.name in named
    ] or app.registered_commands
    return narrow
