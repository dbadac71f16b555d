"""The arguments that several commands share."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from treesurr.errors import TreesurrError

if TYPE_CHECKING:
    from treesurr.study.file import StudyFile

EndpointFile = Annotated[Path, Argument(metavar="FILE", help="An endpoint file.")]
DataFile = Annotated[Path, Argument(metavar="DATA", help="A table with a row a subject.")]
Input = Annotated[
    Path,
    Argument(metavar="INPUT", help="A study file (.toml), or a data file with the roles below."),
]
Force = Annotated[bool, Option("--force", help="Replace what is there.")]
Treatment = Annotated[str | None, Option(metavar="COLUMN", help="The column of arms.")]
Outcome = Annotated[str | None, Option(metavar="COLUMN", help="The late outcome.")]
Surrogates = Annotated[str | None, Option(metavar="A,B", help="Early measurements, or patterns.")]
Covariates = Annotated[str | None, Option(metavar="C,D", help="Baseline columns, or patterns.")]
Treated = Annotated[
    list[str] | None, Option(metavar="ARM", help="The treated arm; repeat to pool.")
]
Control = Annotated[
    list[str] | None, Option(metavar="ARM", help="The control arm; repeat to pool.")
]
Randomized = Annotated[bool, Option("--randomized", help="Treatment was assigned at random.")]
Jobs = Annotated[int, Option(help="Processes to use; -1 is all cores. No result depends on it.")]
Seed = Annotated[int | None, Option(help="The seed of all that is random.  [default: 0]")]


def names(text: str | None) -> list[str]:
    """The names in a comma-separated option."""
    return [name.strip() for name in (text or "").split(",") if name.strip()]


def described_by(path: Path, parameters: dict[str, Any]) -> "StudyFile":
    """What INPUT and the role options say, as a study file in INPUT's folder."""
    from treesurr.study.file import StudyFile, read_study_file

    roles = {role: parameters[role] for role in ("treatment", "outcome", "randomized")}
    roles |= {role: names(parameters[role]) for role in ("surrogates", "covariates")}
    roles |= {role: list(parameters[role] or ()) for role in ("treated", "control")}
    given = {role: value for role, value in roles.items() if value}
    if path.suffix.lower() == ".toml":
        if given:
            option = next(iter(given))
            raise TreesurrError(
                f'--{option} is for a data file. Set "{option}" in "{path}" instead.'
            )
        return read_study_file(path)
    if absent := [
        f"--{role}" for role in ("treatment", "outcome", "surrogates") if role not in given
    ]:
        raise TreesurrError(f'"{path}" needs {", ".join(absent)}. Or see: treesurr init --help')
    return StudyFile(data=path.name, **given)


def check_not_an_input(output: Path | None, *inputs: Path) -> None:
    """Refuse to write over a file that the command reads."""
    if output and output.exists() and any(p.exists() and output.samefile(p) for p in inputs):
        raise TreesurrError(f'"{output}" is an input of this command. Write to another file.')
