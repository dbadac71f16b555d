"""The flags that come from a table of settings, and how they combine with a study file."""

import functools
import inspect
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple, get_args

from typer import BadParameter, Option

from treesurr import settings
from treesurr.errors import TreesurrError
from treesurr.settings import Setting, required_by, settings_of

if TYPE_CHECKING:
    from treesurr.study.config import StudyFile

Command = Callable[..., None]
_KEYWORD = inspect.Parameter.KEYWORD_ONLY


# --------------------------------------------------------------------------------------------------
# Lists, pairs and rows in the text of a flag.
# --------------------------------------------------------------------------------------------------


def names(text: str | None) -> list[str]:
    """The names in a comma-separated option."""
    return [name.strip() for name in (text or "").split(",") if name.strip()]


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


def _cutoffs(given: list[str], flag: str) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for item in given:
        name, _, text = map(str.strip, item.rpartition("="))
        if not name or name in found or "=" in name:
            raise BadParameter(
                'give each column once, as COLUMN=6.5,7 or as "COLUMN=only 6.5,7", and repeat the '
                "option for another.",
                param_hint=flag,
            )
        values = [*map(number, names(text.removeprefix("only")))]
        found[name] = {"only": values} if text.startswith("only") else values
    return found


def _rows(text: str, flag: str) -> int | list[int]:
    try:
        rows = [int(row) for row in text.split(",")]
    except ValueError:
        raise BadParameter(
            f"{text!r} is not a row, as 3, or rows, as 1,2.", param_hint=flag
        ) from None
    return rows if len(rows) > 1 else rows[0]


# --------------------------------------------------------------------------------------------------
# A table of settings becomes flags, and the flags that were given become its values.
# --------------------------------------------------------------------------------------------------


class _Typed(NamedTuple):
    """How a setting is typed: what Typer parses, and how that and the flag give the value."""

    parsed: Any
    read: Callable[[Any, str], Any] = lambda value, _: value
    metavar: str | None = None
    advice: str = ""


_COMMAS = _Typed(str, lambda text, _: names(text), "A,B")
_TYPED: dict[Any, _Typed] = {
    settings.Names: _COMMAS,
    settings.Codes: _COMMAS,
    settings.TextColumns: _COMMAS,
    settings.ArmNames: _Typed(list[str], advice="Repeat the option to pool arms."),
    settings.MissingCodes: _Typed(list[str], advice="Repeat the option for several."),
    settings.Rows: _Typed(str, _rows, advice="Give two rows as 1,2."),
    settings.NumberByColumn: _Typed(str, pairs),
    settings.CutoffsByColumn: _Typed(list[str], _cutoffs, advice="Repeat the option for several."),
}


def _typed(setting: Setting) -> _Typed:
    """Any other setting is typed as it is, or as the first of its alternatives."""
    return _TYPED.get(setting.type) or _Typed((*get_args(setting.type), setting.type)[0])


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


@functools.cache
def _parameters(table: type) -> list[inspect.Parameter]:
    """The table's flags, as Typer reads them. One that is not given is None."""
    found = []
    for setting in settings_of(table):
        told, typed = setting.help, _typed(setting)
        if told.keys:
            found += _parameters(told.keys)
        elif told.flags != ():
            spelt = told.flags or (_flag(setting.name),)
            option = Option(*spelt, metavar=told.metavar or typed.metavar, help=_help(setting))
            annotation = Annotated[typed.parsed | None, option]  # type: ignore[name-defined]
            found.append(
                inspect.Parameter(setting.name, _KEYWORD, default=None, annotation=annotation)
            )
    return found


def _help(setting: Setting) -> str:
    text = f"{setting.help.text} {_typed(setting).advice}".strip()
    is_shown = type(setting.default) in (str, int, float)
    if default := str(setting.default) if is_shown else setting.help.otherwise:
        text += f"  [default: {default}]"
    return re.sub(r"`(\w+)`", lambda name: _flag(name[1]), text)


def _values(table: type, parsed: dict[str, Any]) -> dict[str, Any]:
    """Take the table's flags out of `parsed`, and give the values of those that say something."""
    values = {}
    for setting in settings_of(table):
        if setting.help.keys:
            values[setting.name] = _values(setting.help.keys, parsed)
        elif setting.help.flags != () and (given := parsed.pop(setting.name)) is not None:
            values[setting.name] = _typed(setting).read(given, _flag(setting.name))
    return {name: value for name, value in values.items() if value not in ([], {})}


def taking(**tables: type) -> Callable[[Command], Command]:
    """Give a command each table's flags, in place of its parameter of that name.

    That parameter receives the settings that were given, by name.
    """

    def decorate(command: Command) -> Command:
        parameters = []
        for name, own in inspect.signature(command).parameters.items():
            parameters += (
                _parameters(tables[name]) if name in tables else [own.replace(kind=_KEYWORD)]
            )

        @functools.wraps(command)
        def call(**parsed: Any) -> None:
            values = {name: _values(table, parsed) for name, table in tables.items()}
            command(**parsed, **values)

        call.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        call.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return call

    return decorate


# --------------------------------------------------------------------------------------------------
# The flags and a study file together.
# --------------------------------------------------------------------------------------------------


def without_blanks(given: dict[str, Any], table: type) -> dict[str, Any]:
    """A role given as "" is not given, except that it says that there is no subject identifier."""
    roles = {setting.name for setting in settings_of(table)} - {"subject"}
    return {name: value for name, value in given.items() if value != "" or name not in roles}


def described_by(path: Path, roles: dict[str, Any], reading: dict[str, Any]) -> "StudyFile":
    """What INPUT and its options say, as a study file in INPUT's folder."""
    from treesurr.study.sources import describe_table, is_study_file

    roles = without_blanks(roles, settings.StudySettings)
    if is_study_file(path) and roles:
        role = next(iter(roles))
        flag = _flag(next(iter(roles[role])) if role == "survival" else role)
        raise TreesurrError(f'{flag} is for a data file. Set "{role}" in "{path}" instead.')
    absent = [_flag(role) for role in required_by(settings.StudySettings) if role not in roles]
    if absent and not is_study_file(path):
        raise TreesurrError(f'"{path}" needs {", ".join(absent)}. Or see: treesurr init --help')
    return describe_table(path, **reading).model_copy(update=roles)
