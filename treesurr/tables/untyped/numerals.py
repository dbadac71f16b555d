"""Numbers as people spell them, and which decimal mark a file uses."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from treesurr.errors import TreesurrError, caution
from treesurr.tables.columns import split_limit
from treesurr.tables.options import option

_TYPOGRAPHY = str.maketrans("−–\xa0\u202f\u2009’", "--   '")


def _pattern(mark: str, other: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<gap>[{other} '])\d{{3}}(?:(?P=gap)\d{{3}})*(?:[{mark}]\d+)?"
    ungrouped = rf"(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?"
    return re.compile(rf"[+-]?(?:{ungrouped}|{grouped})", re.A)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def as_plain(text: str, decimal: str) -> str | None:
    """The number as Python spells it, if the text is a number with this decimal mark."""
    text = text if text.isascii() else text.translate(_TYPOGRAPHY)
    if not (match := _PATTERNS[decimal].fullmatch(text)):
        return None
    return (text.replace(match["gap"], "") if match["gap"] else text).replace(decimal, ".")


def is_numeral(text: str) -> bool:
    """Whether the text is a number with either decimal mark."""
    return bool(as_plain(text, ".") or as_plain(text, ","))


def mark_shown(text: str) -> str | None:
    """The only decimal mark that makes the text a number, or "?" if each gives another number."""
    if "." not in text and "," not in text:
        return None
    point, comma = as_plain(text, "."), as_plain(text, ",")
    return "?" if point and comma else "." if point else "," if comma else None


@dataclass(frozen=True)
class Example:
    """A cell, and words that say where it is."""

    text: str
    place: str

    def __str__(self) -> str:
        return f'"{self.text[:60]}" in {self.place}'


Evidence = dict[str, Example]  # a column's cell for each result of `mark_shown` that it has


def decimal_marks(
    source: str, columns: Sequence[Evidence], declared: str | None, delimiter: str | None
) -> list[str]:
    """Each column's decimal mark. `delimiter` is None for a sheet."""
    seen = {mark: cell for column in reversed(columns) for mark, cell in column.items()}
    marks = seen.keys() - {"?"}
    usual = "," if delimiter == ";" else "."
    chosen = declared or (next(iter(marks)) if len(marks) == 1 else usual)
    # Here "1,2" may as well be a list of answers, and 1.234 is what it seems.
    favours_point = delimiter in (",", None)
    if not declared and "," in marks and (favours_point or "." in marks):
        caution(
            "decimal-mark-guessed",
            file=source,
            with_comma=seen[","],
            with_point=seen.get(".", ""),
            mixed="." in marks,
            comma=chosen == ",",
        )
    is_settled = bool(declared) or (len(marks) == 1 and not (favours_point and chosen == ","))
    result = []
    for column in columns:
        own, doubtful = column.keys() - {"?"}, column.get("?")
        if doubtful is None:
            result.append(chosen)
        elif declared == "," and "." in own and "." in doubtful.text:
            raise TreesurrError(
                f'"{source}" has {column["."]}, though the decimal mark is said to be a comma, so '
                f"{doubtful} could be read two ways. Correct the column, or check "
                f"{option('decimal')}."
            )
        elif is_settled or own == {chosen}:
            result.append(chosen)
        elif "." in doubtful.text and (own == {"."} or (favours_point and chosen == ".")):
            result.append(".")
        else:
            number = split_limit(doubtful.text)[1]
            raise TreesurrError(
                f'"{source}" has {doubtful}, which could be {as_plain(number, ".")} or '
                f'{as_plain(number, ",")}. Say whether the decimal mark is "." or "," '
                f"with {option('decimal')}."
            )
    return result
