"""The `treesurr` command: arguments, progress and messages.

Each command imports what it needs when it runs, so that the others start quickly.
"""

import functools
import sys
from collections.abc import Callable, Iterable
from importlib import import_module
from pathlib import Path
from typing import Annotated, Any

import typer

from treesurr import process
from treesurr.files import as_path
from treesurr.version import __version__

Commands = Iterable[Callable[..., None]]
# Each of these modules has COMMANDS. `--help` lists them in the first order.
_MODULES = ("learning", "rule", "trial")
_QUICKEST_FIRST = ("rule", "trial", "learning")


def _show_version(asked: bool) -> None:
    if asked:
        print(f"treesurr {__version__}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Learn, lock and draw decision-tree surrogate endpoints. Start with: treesurr demo"""


def main() -> None:
    """Run the command line."""
    process.take_over()
    # On Windows, Click would take a pattern of columns, such as s*, for one of files.
    _app(_needed(sys.argv[1:]))(prog_name="treesurr", windows_expand_args=False)


def _needed(arguments: list[str]) -> Commands:
    """No more than these arguments need, since Typer builds every flag of every command."""
    if arguments in ([], ["--help"], ["-h"]):
        return map(_without_flags, _commands(_MODULES))
    named = (each for each in _commands(_QUICKEST_FIRST) if each.__name__ == arguments[0])
    return [command] if (command := next(named, None)) else _commands(_MODULES)


def _commands(modules: Iterable[str]) -> Commands:
    return (each for name in modules for each in import_module(f"{__name__}.{name}").COMMANDS)


def _without_flags(command: Callable[..., None]) -> Callable[..., None]:
    def listed() -> None: ...

    listed.__name__, listed.__doc__ = command.__name__, command.__doc__
    return listed


def _with_home(command: Callable[..., None]) -> Callable[..., None]:
    """Expand ~ in the command's paths, before any of them is compared or looked for."""

    @functools.wraps(command)
    def call(**given: Any) -> None:
        command(**given | {name: as_path(it) for name, it in given.items() if isinstance(it, Path)})

    return call


def _app(commands: Commands) -> typer.Typer:
    app = typer.Typer(
        callback=_options,
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    for command in commands:
        app.command(command.__name__)(_with_home(command))
    return app


def __getattr__(name: str) -> typer.Typer:
    """`app`, with every command, is built only when it is asked for."""
    if name != "app":
        raise AttributeError(name)
    return _app(_commands(_MODULES))
