"""A Sphinx extension that ends three pages with what is known elsewhere.

The menu comes from the index's lists, the commands from the Typer app, and the Python interface
from `treesurr.__all__`.
"""

import inspect
import re
from collections.abc import Iterator
from functools import cached_property
from typing import Any, get_args

import typer
from sphinx.application import Sphinx

import treesurr
from treesurr.cli import app as command_line

# Members that treesurr's own modules call, and that are no part of the public interface.
INTERNAL = {
    *("at_landmark", "blinded", "column", "digest", "on_trial", "subset"),  # of a study
    *("prunings", "solve"),  # of a learner
    *("effect_findings", "effects_are", "key", "relation", "rule_findings", "shown"),  # of a result
}


def menu(index: str) -> Iterator[str]:
    """A part of the menu for each heading, with the pages that are listed under it."""
    for section in index.split("\n## ")[1:]:
        if pages := re.findall(r"^- \[(.+?)\]\((.+?)\.md\)", section, flags=re.M):
            entries = "\n".join(f"{title} <{page}>" for title, page in pages)
            yield f"```{{toctree}}\n:hidden:\n:caption: {section.splitlines()[0]}\n\n{entries}\n```"


def commands(_: str) -> Iterator[str]:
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
    escaped = re.sub(r"([\\`*_<\[])", r"\\\1", " ".join(text.split()))
    return re.sub(r"--[\w-]+", r"`\g<0>`", escaped)


def _table(heading: str, rows: list[tuple[str, str]]) -> str:
    lines = (" | ".join(cell.replace("|", r"\|") for cell in row) for row in rows)
    return "\n".join([f"| {heading} | Meaning |", "|---|---|", *(f"| {line} |" for line in lines)])


def interface(_: str) -> Iterator[str]:
    """The public functions and classes, and the classes of what those functions return."""
    public = {name: getattr(treesurr, name) for name in treesurr.__all__}
    classes = {name: each for name, each in public.items() if inspect.isclass(each)}
    functions = [name for name in public if name not in classes]
    results = {kind for name in functions for kind in _returned(public[name])}

    summary = "".join(f"\n   {name}" for name in (*functions, *classes))
    yield _rst(".. currentmodule:: treesurr", f".. autosummary::\n   :signatures: none\n{summary}")
    yield "## Functions"
    yield _rst(*(f".. autofunction:: {name}" for name in functions))
    yield "## Classes"
    yield _rst(*(_autoclass(name, each) for name, each in classes.items()))
    yield "## Results\n\nThe functions return these. You do not make or import them yourself."
    for kind in sorted(results - set(classes.values()), key=lambda kind: kind.__name__):
        yield _rst(_autoclass(f"{kind.__module__}::{kind.__name__}()", kind))


def _returned(function: Any) -> list[type]:
    annotation = inspect.signature(function).return_annotation
    if isinstance(annotation, str):
        annotation = inspect.unwrap(function).__globals__.get(annotation)
    return [kind for kind in get_args(annotation) or [annotation] if _is_ours(kind)]


def _is_ours(thing: Any) -> bool:
    return getattr(thing, "__module__", "").startswith("treesurr.")


def _autoclass(name: str, kind: type) -> str:
    """A class with the methods and properties that treesurr gives it, and not scikit-learn's."""
    members = {
        member
        for base in filter(_is_ours, kind.__mro__)
        for member, value in vars(base).items()
        if isinstance(value, property | cached_property) or (callable(value) and _is_ours(value))
        if not member.startswith("_") and value.__doc__
    }
    listed = ", ".join(sorted(members - INTERNAL))
    return f".. autoclass:: {name}" + (f"\n   :members: {listed}" if listed else "")


def _rst(*directives: str) -> str:
    return "```{eval-rst}\n" + "\n\n".join(directives) + "\n```"


ENDINGS = {"index": menu, "reference/commands": commands, "reference/python": interface}


def _complete(_: Sphinx, page: str, source: list[str]) -> None:
    if page in ENDINGS:
        source[0] = "\n\n".join([source[0], *ENDINGS[page](source[0])])


def _keep_colons(_: Sphinx, what: str, name: str, obj: Any, options: Any, lines: list[str]) -> None:
    """Napoleon takes a property's words before the first colon for its type, so give it none."""
    if what == "property" and lines:
        lines[0] = f": {lines[0]}"


def setup(app: Sphinx) -> None:
    app.connect("autodoc-process-docstring", _keep_colons, priority=0)
    app.connect("source-read", _complete)
