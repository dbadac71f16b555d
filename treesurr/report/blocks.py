"""What a report is made of. Every string is plain text: no renderer reads markup in it.

A result lists its blocks once. `text.text_of`, `html.html_of` and `document.document_files` turn
them into a terminal's text, a notebook's HTML, and PDF and Word.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime

# In points. The text has one width on either paper, and MARGIN above and below it.
PAPERS = {"letter": (612.0, 792.0), "a4": (595.28, 841.89)}
TEXT_WIDTH, MARGIN = 468, 72
# Figures leave room for their caption and for a heading above them.
PORTRAIT_ROOM = (TEXT_WIDTH, 540)
_WIDEST_COLUMN = 17
_ENDINGS = (".", ":", "?", "!", ".”", '."', ".)")

# Running text. Each item of a tuple starts a line on a screen; on paper they run together.
Prose = str | tuple[str, ...]


def statements(prose: Prose) -> tuple[str, ...]:
    """The items of the prose, without any that is empty."""
    return tuple(filter(None, (prose,) if isinstance(prose, str) else prose))


def run_together(prose: Prose) -> str:
    """The prose as one paragraph. Among several items, one that is no sentence gets a full stop."""
    items = statements(prose)
    return " ".join(x if len(items) == 1 or x.endswith(_ENDINGS) else f"{x}." for x in items)


@dataclass(frozen=True)
class Heading:
    """A section (level 1), which the contents list, or a subsection (level 2).

    The first section `in_appendix` starts a page.
    """

    text: str
    level: int = 2
    in_appendix: bool = False


@dataclass(frozen=True)
class Paragraph:
    """Running text."""

    text: Prose


@dataclass(frozen=True)
class Items:
    """A list with bullets."""

    items: tuple[str, ...]


@dataclass(frozen=True)
class Panel:
    """Lines set apart to be copied whole: a formula, or words for the protocol."""

    lines: tuple[str, ...]


@dataclass(frozen=True)
class Verbatim:
    """Lines of code or of a drawing in characters, in a fixed-width font, with their spaces."""

    lines: tuple[str, ...]


@dataclass(frozen=True)
class Callout:
    """The verdict: a title and its reasons. `tone` is "for", "against" or "undecided".

    Its `advice` to the author is shown on a screen, and never in a document that may be submitted.
    """

    title: str
    text: Prose
    tone: str
    advice: str = ""


@dataclass(frozen=True)
class Cautions:
    """Findings under a title, which a screen replaces with "Caution:" before each.

    Those that were `warned` of as they arose are not repeated in a terminal.
    """

    title: str
    items: tuple[str, ...]
    warned: bool = False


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
    note: Prose = ""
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
    anchor: str = ""
    links: tuple[Link, ...] = ()


Block = (
    Heading
    | Paragraph
    | Items
    | Panel
    | Verbatim
    | Callout
    | Cautions
    | ToComplete
    | Table
    | Figure
)


@dataclass(frozen=True)
class Document:
    """The `body` follows the title and the contents. `paper` is a key of `PAPERS`."""

    kind: str
    title: str
    fingerprint: str
    date: datetime | None
    body: tuple[Block, ...]
    paper: str = "letter"

    @property
    def sections(self) -> list[Heading]:
        """What the contents list."""
        return [block for block in self.body if isinstance(block, Heading) and block.level == 1]


def facts(rows: Iterable[tuple[str, Cell]], caption: str = "") -> Table:
    """A table of names and what they stand for."""
    return Table(caption, (), tuple(rows), (1, 3.6), "ll")


def table_of(
    rows: Sequence[Sequence[str]], caption: str = "", *, align: str = "l", note: Prose = ""
) -> Table:
    """A table of these rows, headings first. Columns that `align` leaves out go to the right."""
    header, *body = map(tuple, rows)
    widths = tuple(map(_width, zip(*rows, strict=True)))
    return Table(caption, header, tuple(body), widths, align.ljust(len(header), "r"), note)


def _width(column: Sequence[str]) -> int:
    """In characters: room for a heading's word and a whole number. A long interval may wrap."""
    heading, *cells = column
    return min(max([6, *map(len, heading.split()), *map(len, cells)]), _WIDEST_COLUMN) + 2


def caution_blocks(findings: Sequence[str], *, warned: bool = False) -> list[Block]:
    """The block for these cautions, or none if there are none."""
    title = "Caution" if len(findings) == 1 else f"{len(findings):,} cautions"
    return [Cautions(title, tuple(findings), warned)] if findings else []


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


def subsections(blocks: Iterable[Block]) -> list[Block]:
    """The blocks, with each section made a subsection."""
    return [replace(b, level=2) if isinstance(b, Heading) else b for b in blocks]


def appendices(blocks: Iterable[Block]) -> list[Block]:
    """The blocks, with each section made an appendix."""
    return [replace(b, in_appendix=True) if isinstance(b, Heading) else b for b in blocks]


def numbered(blocks: Iterable[Block]) -> tuple[Block, ...]:
    """The blocks with numbers on their headings and captions, alike in every format."""
    seen: Counter[str] = Counter()
    result, sections = [], {}
    for block in blocks:
        if isinstance(block, Heading):
            block = block if seen["section"] else replace(block, level=1)
            series = "appendix" if block.in_appendix else "section"
            seen[series] += block.level == 1
            seen["subsection"] = 0 if block.level == 1 else seen["subsection"] + 1
            mark = chr(ord("A") - 1 + seen[series]) if block.in_appendix else seen[series]
            number = f"{mark}.{seen['subsection']}".removesuffix(".0")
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
