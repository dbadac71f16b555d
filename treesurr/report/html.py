"""Blocks as HTML, for a notebook. All text is escaped here, so callers pass it as it is."""

from base64 import b64encode
from collections.abc import Iterable, Sequence
from html import escape

from treesurr.report import blocks
from treesurr.report.text import cell_lines, harmless

_LONGEST_INTERVAL = 34  # characters; a longer cell is a sentence, and may be wrapped
_BAR = "border-left: 4px solid {}; padding-left: 0.7em"
_COLOURS = {"for": "#2e8b57", "against": "#c0461b", "undecided": "#4a7db5", "caution": "#d98e04"}
_SIDES = {"l": "left", "r": "right"}


def html_of(content: Iterable[blocks.Block]) -> str:
    """The blocks as one element, which brings no style sheet or script into the page."""
    body = "".join(map(_block, content))
    # These classes keep MathJax 2 and 3 from reading the text between two $ signs as a formula.
    return f'<div class="treesurr tex2jax_ignore mathjax_ignore">{body}</div>'


def _block(block: blocks.Block) -> str:
    match block:
        case blocks.Heading():
            return _element(f"h{block.level + 2}", block.text)
        case blocks.Paragraph():
            return _paragraph(block.text)
        case blocks.Items():
            return f"<ul>{''.join(_element('li', item) for item in block.items)}</ul>"
        case blocks.Panel():
            return _paragraph(block.lines, "padding-left: 1.5em")
        case blocks.Verbatim():
            lines = "\n".join(map(harmless, block.lines))
            return f"<pre>{escape(lines)}</pre>"
        case blocks.Callout():
            text = (*blocks.statements(block.text), block.advice)
            body = _paragraph(f"{block.title}.", "font-weight: bold") + _paragraph(text)
            return f'<div style="{_BAR.format(_COLOURS[block.tone])}">{body}</div>'
        case blocks.Cautions():
            bar = _BAR.format(_COLOURS["caution"])
            return "".join(_paragraph(f"Caution: {item}", bar) for item in block.items)
        case blocks.ToComplete():
            return _paragraph(tuple(cell_lines(block)))
        case blocks.Table():
            note = _paragraph(block.note, "font-size: smaller")
            return _paragraph(block.caption, "font-weight: bold") + _table(block) + note
        case blocks.Figure():
            return _image(block.svg, block.alt) + _paragraph(block.caption)


def _element(tag: str, prose: blocks.Prose, style: str = "") -> str:
    opening = f'{tag} style="{style}"' if style else tag
    lines = "<br>".join(escape(harmless(line)) for line in blocks.statements(prose))
    return f"<{opening}>{lines}</{tag}>"


def _paragraph(prose: blocks.Prose, style: str = "") -> str:
    return _element("p", prose, style) if blocks.statements(prose) else ""


def _table(table: blocks.Table) -> str:
    def line(tag: str, row: Sequence[blocks.Cell], strong: bool = False) -> str:
        cells = (_cell(tag, cell, side) for cell, side in zip(row, table.align, strict=True))
        opening = '<tr style="font-weight: bold">' if strong else "<tr>"
        return f"{opening}{''.join(cells)}</tr>"

    head = f"<thead>{line('th', table.header)}</thead>" if table.header else ""
    body = "".join(line("td", row, i == table.strong) for i, row in enumerate(table.rows))
    return f"<table>{head}<tbody>{body}</tbody></table>"


def _cell(tag: str, cell: blocks.Cell, side: str) -> str:
    lines = tuple(cell_lines(cell))
    wrap = "normal" if max(map(len, lines)) > _LONGEST_INTERVAL else "nowrap"
    style = f"text-align: {_SIDES[side]}; padding: 0.2em 0.6em; white-space: {wrap}"
    return _element(tag, lines, style)


def _image(svg: str, description: str) -> str:
    """As an image, a drawing shares no identifiers or styles with the page."""
    source = f"data:image/svg+xml;base64,{b64encode(svg.encode()).decode()}"
    style = "max-width: 100%; background: white"
    return f'<img src="{source}" alt="{escape(description)}" style="{style}">'
