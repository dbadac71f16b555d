"""Plain text that is safe to print anywhere: users' words, and blocks for a terminal."""

import json
import re
import textwrap
import unicodedata
from collections.abc import Iterable, Mapping
from itertools import zip_longest
from typing import Any

from treesurr.report import blocks
from treesurr.report.numbers import plain

# --------------------------------------------------------------------------------------------------
# Users' words as text that is safe to print anywhere.
# --------------------------------------------------------------------------------------------------

_LINE_WIDTH, _NARROWEST_WRAPPED, _GUTTER = 100, 40, "  "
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
    if not unit:
        return f"time {plain(time)}"
    return harmless(f"{time:,.0f} {unit}" if time == int(time) else f"{plain(time)} {unit}")


def paragraphs(*texts: str) -> str:
    """Texts for a terminal: harmless, wrapped, and each starting a line."""
    return "\n".join(_wrapper().fill(harmless(text)) for text in texts)


def _wrapper(first: str = "") -> textwrap.TextWrapper:
    return textwrap.TextWrapper(
        _LINE_WIDTH, initial_indent=first, subsequent_indent=f"{first}  ", break_on_hyphens=False
    )


# --------------------------------------------------------------------------------------------------
# Blocks as text, and results as JSON.
# --------------------------------------------------------------------------------------------------


def text_of(content: Iterable[blocks.Block]) -> str:
    """The blocks for a terminal, with a blank line between them. Figures are left out."""
    return "\n\n".join(filter(None, map(_block, content)))


def _block(block: blocks.Block) -> str:
    match block:
        case blocks.Heading() | blocks.Paragraph():
            return paragraphs(*blocks.statements(block.text))
        case blocks.Items():
            return paragraphs(*(f"- {item}" for item in block.items))
        case blocks.Panel():
            return "\n".join(_wrapper(first="  ").fill(harmless(line)) for line in block.lines)
        case blocks.Verbatim():
            return "\n".join(map(harmless, block.lines))
        case blocks.Callout():
            lines = blocks.statements((*blocks.statements(block.text), block.advice))
            return paragraphs(f"{block.title}.", *lines)
        case blocks.Cautions():
            return "" if block.warned else paragraphs(*(f"Caution: {x}" for x in block.items))
        case blocks.ToComplete():
            return paragraphs(*cell_lines(block))
        case blocks.Table():
            above = [paragraphs(block.caption)] if block.caption else []
            table = "\n".join([*above, *_table_lines(block)])
            return "\n\n".join(filter(None, [table, paragraphs(*blocks.statements(block.note))]))
        case blocks.Figure():
            return ""


def cell_lines(cell: blocks.Cell) -> list[str]:
    """A table's cell as harmless lines."""
    match cell:
        case blocks.Code():
            cell = cell.text
        case blocks.ToComplete():
            cell = f"{cell.mark} {cell.prompt}"
        case blocks.See():
            cell = cell.titles
    return [harmless(line) for line in blocks.statements(cell)] or [""]


def _table_lines(table: blocks.Table) -> list[str]:
    """If the table is too wide, its widest column of words is wrapped."""
    rows = [list(map(cell_lines, row)) for row in (table.header, *table.rows) if row]

    def measured() -> list[int]:
        columns = zip(*rows, strict=True)
        return [max(len(line) for cell in column for line in cell) for column in columns]

    widths = measured()
    excess = sum(widths) + len(_GUTTER) * (len(widths) - 1) - _LINE_WIDTH
    if excess > 0 and "l" in table.align:
        wide = max((i for i, a in enumerate(table.align) if a == "l"), key=widths.__getitem__)
        room = max(widths[wide] - excess, _NARROWEST_WRAPPED)
        wrapper = textwrap.TextWrapper(
            room, subsequent_indent="  ", break_on_hyphens=False, break_long_words=False
        )
        for row in rows:
            row[wide] = [piece for line in row[wide] for piece in wrapper.wrap(line) or [""]]
        widths = measured()
    return [
        _GUTTER.join(
            piece.ljust(width) if side == "l" else piece.rjust(width)
            for piece, width, side in zip(line, widths, table.align, strict=True)
        ).rstrip()
        for row in rows
        for line in zip_longest(*row, fillvalue="")
    ]


def as_json(content: Mapping[str, Any]) -> dict[str, Any]:
    """In JSON's types. A number that is missing or infinite is None."""
    return dict(json.loads(json.dumps(content), parse_constant=lambda _: None))
