"""What a dossier is made of. Every string is plain text: no renderer reads markup in it."""

import os
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import datetime

from treesurr.report.typeset import document_date

# Letter, in points. Figures leave room for their caption and for a heading above them.
PAGE = (612, 792)
MARGIN = 72
PORTRAIT_ROOM = (468, 540)
LANDSCAPE_ROOM = (648, 410)


@dataclass(frozen=True)
class Heading:
    """A section (level 1), which the contents list, or a subsection (level 2)."""

    text: str
    level: int = 2


@dataclass(frozen=True)
class Paragraph:
    """Running text."""

    text: str


@dataclass(frozen=True)
class Items:
    """A list with bullets."""

    items: tuple[str, ...]


@dataclass(frozen=True)
class Panel:
    """Lines set apart to be copied whole: a formula, or words for the protocol."""

    lines: tuple[str, ...]


@dataclass(frozen=True)
class Callout:
    """The verdict: a title and its reasons. `tone` is "for", "against" or "undecided"."""

    title: str
    text: str
    tone: str


@dataclass(frozen=True)
class Cautions:
    """Warnings under a title, numbered if there are several."""

    title: str
    items: tuple[str, ...]


@dataclass(frozen=True)
class ToComplete:
    """A gap that only the sponsor can fill. `prompt` says with what."""

    prompt: str
    mark: str = "To be completed by the sponsor:"


@dataclass(frozen=True)
class Code:
    """A hash, set in a fixed-width font."""

    text: str


@dataclass(frozen=True)
class See:
    """A reference to the sections with these titles, which `numbered` turns into text."""

    titles: tuple[str, ...]


Cell = str | tuple[str, ...] | Code | ToComplete | See


@dataclass(frozen=True)
class Table:
    """Rows of cells; a tuple is a cell of several lines.

    `widths` are relative, and `align` has "l" or "r" for each column. Without a `header`, the
    first column names the rows. `strong` is the position of a row to set in bold.
    """

    caption: str
    header: tuple[str, ...]
    rows: tuple[tuple[Cell, ...], ...]
    widths: tuple[float, ...]
    align: str
    note: str = ""
    strong: int | None = None


@dataclass(frozen=True)
class Link:
    """Words that lead to the figure with this `anchor`."""

    text: str
    anchor: str


@dataclass(frozen=True)
class Figure:
    """A drawing, always shown at its own size. `alt` describes it to those who cannot see it."""

    caption: str
    svg: str
    alt: str
    landscape: bool = False
    anchor: str = ""
    links: tuple[Link, ...] = ()


Block = Heading | Paragraph | Items | Panel | Callout | Cautions | ToComplete | Table | Figure


@dataclass(frozen=True)
class Document:
    """The title and `front` make the first page; the contents and `body` follow."""

    kind: str
    title: str
    fingerprint: str
    date: datetime | None
    front: tuple[Block, ...]
    body: tuple[Block, ...]


def facts(rows: Iterable[tuple[str, Cell]], caption: str = "") -> Table:
    """A table of names and what they stand for."""
    return Table(caption, (), tuple(rows), (1, 3.6), "ll")


def trimmed(table: Table, blank: str | None = None) -> Table:
    """The table without any column that repeats the first, or holds only `blank`."""
    first, *others = zip(*table.rows, strict=True)
    kept = [0] + [i for i, cells in enumerate(others, 1) if cells != first and {*cells} != {blank}]
    return replace(
        table,
        header=tuple(table.header[i] for i in kept),
        rows=tuple(tuple(row[i] for i in kept) for row in table.rows),
        widths=tuple(table.widths[i] for i in kept),
        align="".join(table.align[i] for i in kept),
    )


def numbered(blocks: Iterable[Block]) -> tuple[Block, ...]:
    """The blocks with numbers on their headings and captions, alike in every format."""
    seen: Counter[str] = Counter()
    result, sections = [], {}
    for block in blocks:
        if isinstance(block, Heading):
            seen["section"] += block.level == 1
            seen["subsection"] = 0 if block.level == 1 else seen["subsection"] + 1
            number = f"{seen['section']}.{seen['subsection']}".removesuffix(".0")
            sections[block.text] = f"{number}  {block.text}"
            block = replace(block, text=sections[block.text])
        elif isinstance(block, Table | Figure) and block.caption:
            kind = type(block).__name__
            seen[kind] += 1
            block = replace(block, caption=f"{kind} {seen[kind]}. {block.caption}")
        result.append(block)
    return tuple(_resolved(b, sections) if isinstance(b, Table) else b for b in result)


def _resolved(table: Table, sections: dict[str, str]) -> Table:
    def resolved(cell: Cell) -> Cell:
        return tuple(sections[title] for title in cell.titles) if isinstance(cell, See) else cell

    return replace(table, rows=tuple(tuple(map(resolved, row)) for row in table.rows))


def stated_date() -> datetime | None:
    """The date that SOURCE_DATE_EPOCH gives. Without it a dossier is undated."""
    return document_date() if os.environ.get("SOURCE_DATE_EPOCH") else None
