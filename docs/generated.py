"""The parts of the manual that are made from what is known elsewhere.

    python docs/generated.py

rewrites the page of commands from the Typer app, that of the study file's keys from its schema,
and that of the Python interface from the docstrings of `treesurr.__all__`. As a Sphinx extension,
it makes the menu from the index's lists.
"""

import inspect
import json
import re
import textwrap
from collections.abc import Iterable, Iterator
from functools import cached_property
from pathlib import Path
from typing import Any, get_args

import typer

import treesurr
from treesurr.cli import app as command_line
from treesurr.learners.methods import METHODS
from treesurr.settings import StudySettings, SurvivalSettings, required_by
from treesurr.study.config import Section, StudyFile, keys_of

REFERENCE = Path(__file__).parent / "reference"
MARK = "<!-- `python docs/generated.py` writes the rest of this page. -->"
LISTS = {"Parameters", "Attributes", "Returns", "Raises"}  # the sections that become tables
# Members that treesurr's own modules call, and that are no part of the public interface.
INTERNAL = {
    *("at_landmark", "blinded", "column", "digest", "on_trial", "subset"),  # of a study
    "with_numerics",
    *("for_refits", "judged_on", "prunings", "refit_shortcuts", "solve"),  # of a learner
    *("settings_given", "settings_taken", "yields_endpoint"),
    *("effect_findings", "effects_are", "key", "relation", "rule_findings", "shown"),  # of a result
}


def menu(index: str) -> Iterator[str]:
    """A part of the menu for each heading, with the pages that are listed under it."""
    for section in index.split("\n## ")[1:]:
        if pages := re.findall(r"^- \[(.+?)\]\((.+?)\.(?:md|ipynb)\)", section, flags=re.M):
            entries = "\n".join(f"{title} <{page}>" for title, page in pages)
            yield f"```{{toctree}}\n:hidden:\n:caption: {section.splitlines()[0]}\n\n{entries}\n```"


def commands() -> Iterator[str]:
    """A table of the commands, and then each one's usage and options."""
    by_name = typer.main.get_command(command_line).commands
    rows = [(f"[`{name}`](#{name})", _plain(each.help)) for name, each in by_name.items()]
    yield _table("Command", rows)
    for name, command in by_name.items():
        context = typer.Context(command)
        usage = " ".join(command.collect_usage_pieces(context)).replace("{", "").replace("}", "")
        yield f"## {name}\n\n{_plain(command.help)}\n\n```text\ntreesurr {name} {usage}\n```"
        records = filter(None, (each.get_help_record(context) for each in command.params))
        yield _table("Argument", [(f"`{flag}`", _plain(text)) for flag, text in records])


def _plain(text: str) -> str:
    """Help text as one line of Markdown that shows every character, with its flags as code."""
    return re.sub(r"--[\w-]+", r"`\g<0>`", _escaped(" ".join(text.split())))


def _table(heading: str, rows: list[tuple[str, str]]) -> str:
    lines = (" | ".join(cell.replace("|", r"\|") for cell in row) for row in rows)
    return "\n".join([f"| {heading} | Meaning |", "|---|---|", *(f"| {line} |" for line in lines)])


def study_keys() -> Iterator[str]:
    """The keys above the first section, and then each section's."""
    schemas = {name: _schema(field.annotation) for name, field in StudyFile.model_fields.items()}
    schemas["survival"] = keys_of(SurvivalSettings)
    fields = StudyFile.model_fields
    sections = [name for name in fields if schemas[name] or fields[name].default == {}]
    yield "## Above the first section"
    plain = dict.fromkeys(name for name in ("data", *fields) if name not in sections)
    yield _keys(StudyFile, plain, required_by(StudySettings))
    told = set()
    for name in sections:
        yield f"## [{name}]\n\n{_prose(fields[name].description)}"
        if (schema := schemas[name]) and schema not in told:
            told.add(schema)
            yield _keys(
                schema,
                schema.model_fields,
                required_by(SurvivalSettings) if name == "survival" else [],
            )
            if "columns" in schema.model_fields:
                column = _schema(schema.model_fields["columns"].annotation)
                yield f"Each entry of `[{name}.columns]` has these keys."
                yield _keys(column, column.model_fields, [])
        elif name == "endpoint":
            yield _learners_keys()
        elif name == "nuisances":
            yield "[The Python interface](python.md#nuisances) lists them."


def _schema(annotation: Any) -> type[Section] | None:
    """The section in a type such as `VisitsSection | None`."""
    kinds = (annotation, *get_args(annotation))
    return next((k for k in kinds if isinstance(k, type) and issubclass(k, Section)), None)


def _keys(section: type[Section], names: Iterable[str], required: list[str]) -> str:
    rows = []
    for name in names:
        field = section.model_fields[name]
        meaning = _prose(field.description)
        if field.is_required() or name in required:
            meaning += " Required."
        elif field.default not in (None, [], {}):
            meaning += f" Default: `{json.dumps(field.default)}`."
        rows.append((f"`{name}`", meaning))
    return _table("Key", rows)


def _learners_keys() -> str:
    """Each method, with its learner and that learner's keywords."""
    learners = {name: each.make() for name, each in METHODS.items() if each.form != "index"}
    rows = []
    for name, learner in learners.items():
        kind = type(learner).__name__
        keywords = ", ".join(f"`{key}`" for key in learner.get_params(deep=False))
        link = f"[`{kind}`](python.md#{kind.lower()}). " if kind in treesurr.__all__ else ""
        rows.append((f"`{name}`", f"{link}It takes {keywords}."))
    return _table("Method", rows)


def interface() -> Iterator[str]:
    """The public functions and classes, and the classes of what those functions return."""
    public = {name: getattr(treesurr, name) for name in sorted(treesurr.__all__)}
    classes = {name: each for name, each in public.items() if inspect.isclass(each)}
    functions = {name: each for name, each in public.items() if name not in classes}
    returned = {kind for each in functions.values() for kind in _returned(each)}
    results = {kind.__name__: kind for kind in returned - set(classes.values())}

    summaries = [
        (f"[`{name}`](#{name.lower()})", next(_docstring(each)))
        for name, each in (functions | classes).items()
    ]
    yield _table("Name", summaries)
    for heading, group in (("Functions", functions), ("Classes", classes)):
        yield f"## {heading}"
        for name, each in group.items():
            yield f"### {name}\n\n```text\n{_call(f'ts.{name}', each)}\n```"
            yield from _entry(each)
    yield "## Results\n\nThe functions return these. You do not make or import them yourself."
    for name, kind in sorted(results.items()):
        yield f"### {name}"
        yield from _entry(kind)


def _returned(function: Any) -> list[type]:
    annotation = inspect.signature(function).return_annotation
    if isinstance(annotation, str):
        annotation = inspect.unwrap(function).__globals__.get(annotation)
    return [kind for kind in get_args(annotation) or [annotation] if _is_ours(kind)]


def _is_ours(thing: Any) -> bool:
    return getattr(thing, "__module__", "").startswith("treesurr.")


def _entry(thing: Any) -> Iterator[str]:
    """Its docstring and, for a class, the members that treesurr gives it, not scikit-learn's."""
    yield from _docstring(thing)
    members = {
        name: value
        for base in filter(_is_ours, reversed(getattr(thing, "__mro__", ())))
        for name, value in vars(base).items()
        if isinstance(value, property | cached_property) or (callable(value) and _is_ours(value))
        if not name.startswith("_") and name not in INTERNAL and value.__doc__
    }
    for name, value in sorted(members.items()):
        first, *others = _docstring(value)
        yield f"**`.{_call(name, value, wrap=False) if callable(value) else name}`**: {first}"
        yield from others


def _call(name: str, function: Any, *, wrap: bool = True) -> str:
    """How it is called, with defaults and without annotations."""
    if inspect.isclass(function) and issubclass(function, BaseException):
        return name
    given = inspect.signature(function).parameters.values()
    bare = [each.replace(annotation=each.empty) for each in given if each.name != "self"]
    call = f"{name}{inspect.Signature(bare)}"
    return (
        textwrap.fill(call, 80, subsequent_indent="    ", break_on_hyphens=False) if wrap else call
    )


def _docstring(thing: Any) -> Iterator[str]:
    """A docstring in NumPy's style, as blocks of Markdown."""
    for block in inspect.cleandoc(thing.__doc__).split("\n\n"):
        if section := re.match(r"(.+)\n-{3,}\n", block):
            block = block[section.end() :]
            if section[1] in LISTS:
                entries = re.split(r"\n(?=\S)", block)
                yield _table(section[1].removesuffix("s"), [*map(_row, entries)])
                continue
            yield f"**{section[1]}**"
        is_code = block.startswith((">>>", " "))
        yield f"```text\n{textwrap.dedent(block)}\n```" if is_code else _prose(block)


def _row(entry: str) -> tuple[str, str]:
    """An entry such as "a, b : float", with its meaning on the lines below."""
    heading, _, meaning = entry.partition("\n")
    names, _, kind = heading.partition(" : ")
    code = ", ".join(f"`{name}`" for name in names.split(", "))
    return code, f"{f'*{_prose(kind)}.*' if kind else ''} {_prose(meaning)}".strip()


def _prose(text: str) -> str:
    """One line of Markdown that shows every character. What is between backticks stays code."""
    parts = re.split(r"(`[^`]+`)", " ".join(text.split()))
    return "".join(each if each.startswith("`") else _escaped(each) for each in parts)


def _escaped(text: str) -> str:
    return re.sub(r"[\\`*<$]|\b_|_\b|\](?=\()", r"\\\g<0>", text)


def pages() -> dict[Path, str]:
    """What each generated page should hold: its own opening, the mark, and the rest."""
    endings = {
        REFERENCE / "commands.md": commands(),
        REFERENCE / "study-keys.md": study_keys(),
        REFERENCE / "python.md": interface(),
    }
    return {
        page: "\n\n".join([page.read_text("utf-8").partition(MARK)[0].rstrip(), MARK, *rest]) + "\n"
        for page, rest in endings.items()
    }


def _add_menu(_: Any, page: str, source: list[str]) -> None:
    if page == "index":
        source[0] = "\n\n".join([source[0], *menu(source[0])])


def setup(app: Any) -> None:
    app.connect("source-read", _add_menu)


if __name__ == "__main__":
    for page, text in pages().items():
        page.write_text(text, "utf-8", newline="\n")
