"""What all exported code shares: numbers, the heading, the sum and the templates."""

import math
import textwrap
from collections.abc import Callable, Iterable, Mapping
from fractions import Fraction
from importlib.resources import files
from string import Template

from treesurr.documents.exports.steps import Result, Sum, Total
from treesurr.endpoint import column_text, record_text, rule_text, text
from treesurr.endpoint.endpoint import Endpoint
from treesurr.endpoint.rule import Variable
from treesurr.endpoint.survival_text import landmark_sentences, scale_sentences
from treesurr.figures import number

_COMMENT_WIDTH = 92
_BY_POINTS = "Each item gives the points of one band. The score is worked out from their total."


def filled(template: str, **parts: str | list[str]) -> str:
    """A file of templates/ with its parts in place. A list of lines is indented like its `$name`.

    Parts are put in once and never scanned, so a "$" in a user's text stays text.
    """
    return "\n".join(filled_lines(template, **parts)) + "\n"


def filled_lines(template: str, **parts: str | list[str]) -> list[str]:
    """`filled`, to go into another template. A line break in a user's name starts no new line."""
    lines = []
    for line in template_text(template).splitlines():
        block = parts.get(line.strip()[1:]) if line.strip().startswith("$") else None
        if isinstance(block, list):
            lines += indented(block, line.index("$"))
        else:
            lines.append(Template(line).substitute(parts))
    return lines


def template_text(name: str) -> str:
    """A file of templates/, as it is."""
    return (files(__package__) / "templates" / name).read_text("utf-8")


def indented(lines: Iterable[str], spaces: int = 2) -> list[str]:
    """The lines moved to the right."""
    return [" " * spaces + line if line else "" for line in lines]


def decimal(value: float) -> str:
    """The shortest decimal that reads back as exactly `value`, in R and SQLite as well.

    Those two round twice, first to 64 bits, and so misread a decimal that lies almost halfway
    between two floats, such as 0.00116619. It is written with 17 digits, which lie nearer.
    """
    short = number(value)
    error = Fraction(short) - Fraction(value)
    neighbour = math.nextafter(value, math.copysign(math.inf, error))
    # Far from 1 their powers of ten are inexact too.
    margin = 2**-11 if 1e-10 < abs(value) < 1e22 else 2**-5
    is_fragile = abs(error / Fraction(abs(neighbour - value) if error else 1)) > 0.5 - margin
    return f"{value:.17g}" if is_fragile else short


def summands(
    total: Sum, names: Mapping[str, str], number: Callable[[float], str] = decimal
) -> list[str]:
    """The intercept, then "- 0.25 * crp" for each term: the order in which `score` adds them."""
    if isinstance(total, Total):
        first, *others = (names[name] for _, name in total.terms)
        return [first, *(f"+ {name}" for name in others)]
    return [number(total.intercept)] + [
        f"{'-' if coefficient < 0 else '+'} {number(abs(coefficient))} * {names[name]}"
        for coefficient, name in total.terms
    ]


def spelt(
    end: Result, names: Mapping[str, str], missing: str, number: Callable[[float], str] = decimal
) -> str:
    """A result in a language that has these `names`, and this word for `missing`."""
    if end.value is None:
        return missing
    return names[end.value] if isinstance(end.value, str) else number(end.value)


def heading(endpoint: Endpoint, columns: Mapping[str, str] | None = None) -> list[str]:
    """What the code is and what it reads, a sentence a line. `columns` are the names in use."""
    rule = endpoint.rule
    lines = [
        f"Fingerprint: {endpoint.fingerprint}",
        "Written by treesurr. The fingerprint does not cover edits to this code.",
        f"{record_text.heading(endpoint.description)}: {rule_text.shape(rule)}.",
        record_text.verdict_text(endpoint.record, brief=True),
        *scale_sentences(rule, endpoint.description),
        *([_BY_POINTS] if rule.unit and rule.parts else []),
        rule_text.missing_values(rule),
        *landmark_sentences(rule),
        *record_text.competing_sentences(endpoint.record),
    ]
    if rule.inputs:
        lines += ["", "Columns read:"]
    for variable in rule.inputs:
        name = (columns or {}).get(variable.name, variable.name)
        renamed = "" if name == variable.name else f' (RENAME "{variable.name}" to this first)'
        lines.append(text.harmless(f"  {name}{renamed}: {_contents(endpoint, variable)}"))
    return lines


def commented(lines: Iterable[str], mark: str) -> list[str]:
    """Lines that are already `harmless`, wrapped, each after the comment mark."""
    return [
        f"{mark} {piece}".rstrip()
        for line in lines
        for piece in textwrap.wrap(line, _COMMENT_WIDTH, subsequent_indent="    ") or [""]
    ]


def in_ascii(line: str) -> str:
    """A comment that any locale can read: "<U+00B5>g" for micrograms."""
    return "".join(c if c.isascii() else f"<U+{ord(c):04X}>" for c in line)


def _contents(endpoint: Endpoint, variable: Variable) -> str:
    column = endpoint.description.column(variable.name)
    codes = (f"{level} = {code}" for code, level in enumerate(variable.levels or ("no", "yes")))
    kind = "a number" if variable.kind == "number" else f"text, coded here as {', '.join(codes)}"
    events = [each.event.name for each in endpoint.rule.event_times]
    if variable.name in (*endpoint.rule.landmarks, *events):
        kind += f"; {column_text.contents(variable, endpoint.rule, endpoint.description)}"
    elif variable.name in endpoint.rule.flags:
        kind += column_text.BLANK_IS_NO
    return f"{text.titled(column)}; {kind}" if column.label or column.unit else kind
