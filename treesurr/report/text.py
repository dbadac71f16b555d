"""Plain text that is safe to print anywhere: users' words, paragraphs and aligned tables."""

import json
import re
import textwrap
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

from treesurr.report.numbers import plain

# --------------------------------------------------------------------------------------------------
# Users' words as text that is safe to print anywhere.
# --------------------------------------------------------------------------------------------------

_LINE_WIDTH = 100
# Marks that reorder the text around them, and two code points that XML forbids.
_UNSAFE = {*range(0x202A, 0x202F), *range(0x2066, 0x206A), 0x061C, 0x200E, 0x200F, 0xFFFE, 0xFFFF}
_UNUSUAL = re.compile("[^ -~]")
_PLURAL_TIMES = {"minutes", "hours", "days", "weeks", "months", "years"}


def harmless(text: str) -> str:
    """The text on one line, with control characters spelt out so that nothing obeys them."""
    return _UNUSUAL.sub(lambda found: _harmless_character(found[0]), text)


def _harmless_character(character: str) -> str:
    category = unicodedata.category(character)
    if character in "\t\n\r" or category in ("Zl", "Zp"):
        return " "
    if category in ("Cc", "Cs") or ord(character) in _UNSAFE:
        return character.encode("unicode_escape").decode()
    return character


def moment(time: float, unit: str | None) -> str:
    """A time since the start: "1,095 days", "1 year", or "time 1095" if the unit is unknown."""
    if time == 1 and unit and unit.casefold() in _PLURAL_TIMES:
        unit = unit[:-1]
    return exported_moment(time, unit)


def exported_moment(time: float, unit: str | None) -> str:
    """The same with the unit always as given, as `verify` expects it in released code."""
    if not unit:
        return f"time {plain(time)}"
    return harmless(f"{time:,.0f} {unit}" if time == int(time) else f"{plain(time)} {unit}")


def paragraphs(*texts: str) -> str:
    """Texts for a terminal: harmless, wrapped, and each starting a line."""
    wrapper = textwrap.TextWrapper(_LINE_WIDTH, subsequent_indent="  ", break_on_hyphens=False)
    return "\n".join(wrapper.fill(harmless(text)) for text in texts)


# --------------------------------------------------------------------------------------------------
# Results as aligned text and as JSON.
# --------------------------------------------------------------------------------------------------


def aligned(rows: Sequence[Sequence[str]]) -> str:
    """The rows as lines, with the first column to the left and the others to the right."""
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return "\n".join(
        "  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]) for row in rows
    )


def as_json(content: Mapping[str, Any]) -> dict[str, Any]:
    """In JSON's types. A number that is missing or infinite is None."""
    return dict(json.loads(json.dumps(content), parse_constant=lambda _: None))
