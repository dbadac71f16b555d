"""Results as HTML, for a notebook. All text is escaped here, so callers pass it as it is."""

from base64 import b64encode
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any, TypeAlias

from treesurr.report.text import harmless

# A paragraph, lines that are already laid out, or the rows of a table with its headings first.
Block: TypeAlias = str | Sequence[Sequence[str]]

_LONGEST_INTERVAL = 34  # characters; a longer cell is a sentence, and may be wrapped
_WARNING = ' style="border-left: 4px solid #d98e04; padding-left: 0.7em"'


def as_html(
    result: Any,
    *blocks: Block,
    verdict: str = "",
    cautions: Iterable[str] = (),
    svg: str | None = None,
) -> str:
    """A result's verdict, picture, blocks and cautions, and then its printed text, folded away."""
    parts = [
        _element("p", verdict, _WARNING) if verdict else "",
        _image(svg, repr(result)) if svg else "",
        *map(_block, filter(None, blocks)),
        *(_element("p", f"Caution: {message}", _WARNING) for message in cautions),
        f"<details><summary>The full report</summary><pre>{escape(str(result))}</pre></details>",
    ]
    # These classes keep MathJax 2 and 3 from reading the text between two $ signs as a formula.
    return f'<div class="treesurr tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def unwrapped(*texts: str) -> list[str]:
    """The paragraphs that `text.paragraphs` wrapped for a terminal, each on one line again."""
    return [line for text in texts for line in text.replace("\n  ", " ").splitlines()]


def _block(block: Block) -> str:
    if not isinstance(block, str):
        return _table(block)
    return f"<pre>{escape(block)}</pre>" if "\n" in block else _element("p", block)


def _element(tag: str, text: str, attributes: str = "") -> str:
    return f"<{tag}{attributes}>{escape(harmless(text))}</{tag}>"


def _table(rows: Sequence[Sequence[str]]) -> str:
    def line(tag: str, row: Sequence[str]) -> str:
        cells = (_element(tag, cell, _cell_style(cell)) for cell in row)
        return f"<tr>{''.join(cells)}</tr>"

    body = "".join(line("td", row) for row in rows[1:])
    return f"<table><thead>{line('th', rows[0])}</thead><tbody>{body}</tbody></table>"


def _cell_style(text: str) -> str:
    wrap = "normal" if len(text) > _LONGEST_INTERVAL else "nowrap"
    return f' style="text-align: left; padding: 0.2em 0.6em; white-space: {wrap}"'


def _image(svg: str, description: str) -> str:
    """As an image, a drawing shares no identifiers or styles with the page."""
    source = f"data:image/svg+xml;base64,{b64encode(svg.encode()).decode()}"
    style = "max-width: 100%; background: white"
    return f'<img src="{source}" alt="{escape(description)}" style="{style}">'
