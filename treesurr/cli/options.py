"""The arguments that several commands share."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from treesurr.errors import TreesurrError

if TYPE_CHECKING:
    from treesurr.study.config import StudyFile

EndpointFile = Annotated[Path, Argument(metavar="FILE", help="An endpoint file.")]
DataFile = Annotated[
    Path,
    Argument(
        metavar="DATA", help="A table with one row per subject, or a study file that describes one."
    ),
]
Input = Annotated[
    Path,
    Argument(
        metavar="INPUT", help="A study file (.toml), or a data file whose columns the options name."
    ),
]
Force = Annotated[bool, Option("--force", help="Overwrite existing output.")]
Font = Annotated[
    Path | None, Option(help="A font file, for characters that the built-in fonts lack.")
]
Jobs = Annotated[int, Option(help="Processes to use; -1 is all cores. No result depends on it.")]
Scheduler = Annotated[
    str | None, Option(metavar="ADDRESS", help="Run the folds and refits on this Dask cluster.")
]
Seed = Annotated[int | None, Option(help="The random seed.  [default: 0]")]


def check_not_an_input(output: Path | None, *inputs: Path, of: "StudyFile | None" = None) -> None:
    """Refuse to write over `inputs`, or over a table `of` the study file that comes last."""
    if of is not None:
        from treesurr.study.sources import file_names

        inputs = (*inputs, *(inputs[-1].parent / name for name in file_names(of)))
    if output and output.exists() and any(p.exists() and output.samefile(p) for p in inputs):
        raise TreesurrError(f'"{output}" is an input of this command. Write to another file.')
