"""The arguments that several commands share."""

import functools
import inspect
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, BadParameter, Option

from treesurr.errors import TreesurrError

if TYPE_CHECKING:
    from treesurr.study.config import StudyFile

Command = Callable[..., None]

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
Treatment = Annotated[str | None, Option(metavar="COLUMN", help="The column of treatment arms.")]
Covariates = Annotated[
    str | None, Option(metavar="C,D", help="Baseline covariates, by name or by pattern.")
]
Treated = Annotated[
    list[str] | None, Option(metavar="ARM", help="The treated arm. Repeat the option to pool arms.")
]
Control = Annotated[
    list[str] | None, Option(metavar="ARM", help="The control arm. Repeat the option to pool arms.")
]
Subject = Annotated[
    str | None,
    Option(metavar="COLUMN", help="The column of subject identifiers, which must be unique."),
]
Strata = Annotated[
    str | None, Option(metavar="A,B", help="The columns that stratified the randomization.")
]
Cluster = Annotated[
    str | None, Option(metavar="COLUMN", help="The column of clusters, if groups were randomized.")
]
Jobs = Annotated[int, Option(help="Processes to use; -1 is all cores. No result depends on it.")]
Scheduler = Annotated[
    str | None, Option(metavar="ADDRESS", help="Run the folds and refits on this Dask cluster.")
]
Seed = Annotated[int | None, Option(help="The random seed.  [default: 0]")]


def names(text: str | None) -> list[str]:
    """The names in a comma-separated option."""
    return [name.strip() for name in (text or "").split(",") if name.strip()]


def roles(
    treatment: Treatment = None,
    outcome: Annotated[
        str | None,
        Option(metavar="COLUMN", help="The true outcome, which the endpoint is to replace."),
    ] = None,
    surrogates: Annotated[
        str | None,
        Option(
            metavar="A,B",
            help="The candidate surrogates (early measurements), by name or by pattern.",
        ),
    ] = None,
    covariates: Covariates = None,
    treated: Treated = None,
    control: Control = None,
    randomized: Annotated[bool, Option("--randomized", help="Treatment was randomized.")] = False,
    subject: Subject = None,
    categorical: Annotated[
        str | None,
        Option(
            metavar="C,D",
            help="Covariates to treat as categories although they are coded as numbers.",
        ),
    ] = None,
    trial: Annotated[
        str | None, Option(metavar="COLUMN", help="The column of trials, or of centres.")
    ] = None,
    strata: Strata = None,
    cluster: Cluster = None,
) -> dict[str, Any]:
    """The roles of a data file's columns, under the study file's keys."""
    lists = {"surrogates": surrogates, "covariates": covariates, "categorical": categorical}
    given: dict[str, Any] = {role: names(text) for role, text in lists.items()}
    given |= {"treatment": treatment, "outcome": outcome, "treated": treated, "control": control}
    given |= {"randomized": randomized, "subject": subject, "trial": trial}
    given |= {"strata": names(strata), "cluster": cluster}
    return {
        role: value for role, value in given.items() if value or (role, value) == ("subject", "")
    }


def design(
    event: Annotated[
        str | None,
        Option(
            metavar="COLUMN",
            help="For a time-to-event outcome, the event indicator (1 for an event).",
        ),
    ] = None,
    event_values: Annotated[
        str | None, Option(metavar="A,B", help="The values of --event that are events.")
    ] = None,
    censored: Annotated[
        str | None,
        Option(
            metavar="COLUMN",
            help="In place of --event, a censoring indicator such as CNSR (0 for an event).",
        ),
    ] = None,
    competing: Annotated[
        str | None,
        Option(metavar="A,B", help="The values of the indicator that are competing events."),
    ] = None,
    landmark: Annotated[
        float | None,
        Option(
            metavar="TIME",
            help="The time by which the surrogates are measured, in the outcome's unit.",
        ),
    ] = None,
    horizon: Annotated[
        float | None,
        Option(
            metavar="TIME", help="The time at which survival is compared, in the outcome's unit."
        ),
    ] = None,
    measure: Annotated[
        str | None,
        Option(
            help="survival for the survival probability, or rmst for the restricted mean survival "
            "time.  [default: survival]"
        ),
    ] = None,
    composite: Annotated[
        str | None,
        Option(
            metavar="A=0,B=learn",
            help="Intercurrent events (gates): yes/no columns, each with the score that a subject "
            "with the event gets.",
        ),
    ] = None,
    incomplete: Annotated[
        str | None,
        Option(help="For subjects who lack a surrogate: exclude or impute.  [default: exclude]"),
    ] = None,
) -> dict[str, Any]:
    """Survival, intercurrent events and missing values, under the study file's keys."""
    survival = {"event": event, "event_values": names(event_values) or None, "censored": censored}
    survival["competing"] = names(competing) or None
    times = {"landmark": landmark, "horizon": horizon, "measure": measure}
    given = {
        "survival": {key: value for key, value in (survival | times).items() if value is not None},
        "composite": pairs(composite, "--composite"),
        "incomplete": incomplete,
    }
    return {key: value for key, value in given.items() if value}


def pairs(text: str | None, flag: str) -> dict[str, Any]:
    """The columns and values in an option such as a=1,b=-1. A value is a number if it can be."""
    found = {}
    for item in names(text):
        name, _, value = map(str.strip, item.rpartition("="))
        if not name or name in found:
            raise BadParameter("give each column once, as COLUMN=VALUE.", param_hint=flag)
        found[name] = number(value)
    return found


def number(text: str) -> Any:
    """The number that `text` spells; or else the text, for whoever takes it to judge."""
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return text


def reading(
    sheet: Annotated[
        str | None, Option(help="The sheet of an Excel file, or an R data frame.")
    ] = None,
    encoding: Annotated[str | None, Option(help="The file's encoding, such as cp1252.")] = None,
    delimiter: Annotated[str | None, Option(help="What separates a text file's cells.")] = None,
    decimal: Annotated[str | None, Option(help='The decimal mark: "." or ",".')] = None,
    header_row: Annotated[
        str | None,
        Option(
            metavar="ROW", help="The row of column names, counted from 1. Give two rows as 1,2."
        ),
    ] = None,
    missing: Annotated[
        list[str] | None,
        Option(metavar="CODE", help="A code for a missing value. Repeat the option for several."),
    ] = None,
    text: Annotated[str | None, Option(metavar="A,B", help="Columns to keep as text.")] = None,
    limits: Annotated[
        str | None,
        Option(
            metavar="RULE",
            help='Read a value such as <0.5 as "half" the detection limit, or as the "limit".',
        ),
    ] = None,
) -> dict[str, Any]:
    """How to read a data file, under the keys of [reading]."""
    given = {"sheet": sheet, "encoding": encoding, "delimiter": delimiter, "decimal": decimal}
    more = {
        "header_row": _rows(header_row),
        "missing": missing or None,
        "text": names(text) or None,
    }
    every = given | more | {"limits": limits}
    return {name: value for name, value in every.items() if value is not None}


def _rows(text: str | None) -> int | list[int] | None:
    if text is None:
        return None
    try:
        rows = [int(row) for row in text.split(",")]
    except ValueError:
        raise BadParameter(
            f"{text!r} is not a row, as 3, or rows, as 1,2.", param_hint="--header-row"
        ) from None
    return rows if len(rows) > 1 else rows[0]


def taking(*groups: Callable[..., dict[str, Any]]) -> Callable[[Command], Command]:
    """Give a command the options of each group, in place of its parameter of the group's name."""

    def decorate(command: Command) -> Command:
        members = {group: inspect.signature(group).parameters for group in groups}
        expanded = {group.__name__: list(members[group].values()) for group in groups}
        parameters = [
            member.replace(kind=inspect.Parameter.KEYWORD_ONLY)
            for parameter in inspect.signature(command).parameters.values()
            for member in expanded.get(parameter.name, [parameter])
        ]

        @functools.wraps(command)
        def call(**given: Any) -> None:
            grouped = {
                g.__name__: g(**{name: given.pop(name) for name in members[g]}) for g in groups
            }
            command(**given, **grouped)

        call.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        call.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return call

    return decorate


def described_by(path: Path, roles: dict[str, Any], reading: dict[str, Any]) -> "StudyFile":
    """What INPUT and its options say, as a study file in INPUT's folder."""
    from treesurr.study.sources import describe_table, is_study_file

    if is_study_file(path) and roles:
        role = next(iter(roles))
        flag = next(iter(roles[role])).replace("_", "-") if role == "survival" else role
        raise TreesurrError(f'--{flag} is for a data file. Set "{role}" in "{path}" instead.')
    absent = [f"--{role}" for role in ("treatment", "outcome", "surrogates") if role not in roles]
    if absent and not is_study_file(path):
        raise TreesurrError(f'"{path}" needs {", ".join(absent)}. Or see: treesurr init --help')
    return describe_table(path, **reading).model_copy(update=roles)


def check_not_an_input(output: Path | None, *inputs: Path, of: "StudyFile | None" = None) -> None:
    """Refuse to write over `inputs`, or over a table `of` the study file that comes last."""
    if of is not None:
        from treesurr.study.sources import file_names

        inputs = (*inputs, *(inputs[-1].parent / name for name in file_names(of)))
    if output and output.exists() and any(p.exists() and output.samefile(p) for p in inputs):
        raise TreesurrError(f'"{output}" is an input of this command. Write to another file.')
