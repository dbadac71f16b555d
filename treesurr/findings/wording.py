"""The catalogue of findings, and how their facts are put into its sentences.

A sentence is a `str.format` template. Beside Python's own formats, a field may have one of these:

    {rows:#row}            "1 row" or "2,687 rows"; an odd plural follows a bar: #row is|rows are
    {names:list}           "a, b, c", cut short after 8 items, or after 3 with list3
    {names:quoted}         the same, with each item in quotation marks
    {columns:counts}       a mapping of names to counts, as the list "a (3), b (1,200)"
    {effect:plain3}        3 significant digits and no exponent; plain alone is exact
    {p_value:p}            "p = 0.0312" or "p < 0.0001"
    {flag:?if no|if yes}   one of the phrases, chosen by a flag or by a position
"""

import re
import tomllib
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from string import Formatter
from typing import Any

from treesurr.figures import p_text, plain

MOST_LISTED = 8


def listing(items: Iterable[object], most: int = MOST_LISTED) -> str:
    """Join items with commas, cutting a long list short."""
    words = [str(item) for item in items]
    rest = f" and {len(words) - most:,} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest


def counted(number: int, noun: str, plural: str | None = None) -> str:
    """Write "1 row" or "2,687 rows"."""
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


@cache
def catalogue() -> dict[str, dict[str, str]]:
    """Each code's `text`, on one line, and its `severity` if that is not "caution"."""
    return {
        code: entry | {"text": " ".join(entry["text"].split())}
        for path in sorted(Path(__file__).parent.glob("*.toml"))
        for code, entry in tomllib.loads(path.read_text("utf-8")).items()
    }


class _Sentences(Formatter):
    def format_field(self, value: Any, spec: str) -> str:
        if spec.startswith("#"):
            return counted(value, *spec[1:].split("|"))
        if spec.startswith("?"):
            return spec[1:].split("|")[int(value)]
        if not (named := re.fullmatch(r"(list|quoted|counts|plain|p)(\d*)", spec)):
            return format(value, spec)
        kind, size = named[1], int(named[2] or 0)
        if kind == "p":
            return p_text(value)
        if kind == "plain":
            return plain(value, size or None)
        if kind == "counts":
            value = (f"{name} ({count:,})" for name, count in value.items())
        items = (f'"{item}"' for item in value) if kind == "quoted" else value
        return listing(items, size or MOST_LISTED)


def worded(code: str, facts: dict[str, Any]) -> str:
    """The code's sentences, with these facts."""
    return _Sentences().vformat(catalogue()[code]["text"], (), facts)
