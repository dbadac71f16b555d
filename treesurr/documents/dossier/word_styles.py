"""The Word file's styles and page set-up, and the pieces of its XML that python-docx lacks."""

import re
from typing import Any

import docx
from docx.document import Document as WordFile
from docx.enum.section import WD_ORIENT
from docx.enum.style import WD_STYLE_TYPE
from docx.oxml import OxmlElement
from docx.oxml.ns import qn
from docx.section import Section
from docx.shared import Pt, RGBColor
from docx.text.paragraph import Paragraph
from docx.text.run import Run

from treesurr.documents.dossier.model import MARGIN, PAGE
from treesurr.endpoint.text import harmless

INK, NAVY, GREY, RUST = "16222E", "173F66", "4D5A68", "8F3410"
HAIRLINE, WASH, BLUSH = "C5CED8", "EFF4F9", "FCF4EE"

# Name: size, colour, bold, space before, space after.
_STYLES = {
    "Normal": (10.5, INK, False, 0, 7),
    "Title": (21, NAVY, True, 0, 12),
    "Subtitle": (11, GREY, True, 0, 4),
    "Heading 1": (15, NAVY, True, 20, 6),
    "Heading 2": (12, NAVY, True, 13, 5),
    "TOC Heading": (15, NAVY, True, 0, 6),
    "toc 1": (10.5, INK, False, 0, 3),
    "Caption": (9.5, NAVY, True, 8, 5),
    "List Bullet": (10.5, INK, False, 0, 4),
    "Footer": (9, GREY, False, 0, 0),
    "Table Text": (9, INK, False, 2, 2),
    "Table Note": (9, GREY, False, 4, 8),
    "Panel": (10.5, INK, False, 0, 4),
    "Caution": (10, INK, False, 0, 4),
}
_ASIDES = {"Panel": (NAVY, WASH), "Caution": (RUST, BLUSH)}
_INTERVAL = re.compile(r"((?:(?<!\S)-[\d.,]+ )?\(-[\d.,]+ to -?[\d.,]+\))")


def blank_file() -> WordFile:
    """An empty Letter document with the dossier's styles."""
    file = docx.Document()
    for name, (size, colour, bold, before, after) in _STYLES.items():
        if name not in file.styles:
            file.styles.add_style(name, WD_STYLE_TYPE.PARAGRAPH).base_style = file.styles["Normal"]
        style = file.styles[name]
        # The template's theme fonts and rules would override ours.
        for inherited in style.element.xpath("w:rPr | w:pPr/w:pBdr | w:pPr/w:tabs"):
            inherited.getparent().remove(inherited)
        style.font.name, style.font.size, style.font.bold = "Times New Roman", Pt(size), bold
        style.font.color.rgb = RGBColor.from_string(colour)
        if name in _ASIDES:
            _set_aside(style, *_ASIDES[name])
        spacing = style.paragraph_format
        spacing.space_before, spacing.space_after, spacing.line_spacing = Pt(before), Pt(after), 1
    set_page(file.sections[0], landscape=False)
    return file


def _set_aside(style: Any, colour: str, fill: str) -> None:
    properties = style.element.get_or_add_pPr()
    border = add(properties, "pBdr")
    add(border, "left", val="single", sz=16, space=8, color=colour)
    add(properties, "shd", val="clear", color="auto", fill=fill)
    style.paragraph_format.left_indent = Pt(10)


def set_style(paragraph: Paragraph, name: str) -> None:
    """Set it by its id, since python-docx would look the name up among all styles."""
    paragraph._p.style = None if name == "Normal" else name.replace(" ", "")


def set_page(section: Section, *, landscape: bool) -> None:
    """Give a section the dossier's paper and margins."""
    section.orientation = WD_ORIENT.LANDSCAPE if landscape else WD_ORIENT.PORTRAIT
    section.page_width, section.page_height = map(Pt, reversed(PAGE) if landscape else PAGE)
    section.left_margin = section.right_margin = Pt(MARGIN)
    section.top_margin = section.bottom_margin = Pt(MARGIN)


def rule_off(properties: Any) -> None:
    """Give a table its horizontal rules and its cells' margins."""
    borders, margins = add(properties, "tblBorders"), add(properties, "tblCellMar")
    for side, colour, eighths in (("top", NAVY, 6), ("bottom", NAVY, 6), ("insideH", HAIRLINE, 4)):
        add(borders, side, val="single", sz=eighths, color=colour)
    for side in ("left", "right"):
        add(margins, side, w=Pt(3).twips, type="dxa")
    # Word insists on the schema's order.
    for element in (borders, margins):
        properties.insert_element_before(element, "w:tblLook")


def add(parent: Any, tag: str, **attributes: object) -> Any:
    """Append a WordprocessingML element."""
    element = OxmlElement(f"w:{tag}", {qn(f"w:{k}"): str(v) for k, v in attributes.items()})
    parent.append(element)
    return element


def add_words(paragraph: Paragraph, words: str) -> Run:
    """Append plain text. Word ends a line at any hyphen, which would cost an interval its sign."""
    first, *rest = _INTERVAL.split(harmless(words))
    run = paragraph.add_run(first)
    for interval, after in zip(rest[::2], rest[1::2], strict=True):
        for position, piece in enumerate(interval.split("-")):
            if position:
                add(run.element, "noBreakHyphen")
            run.add_text(piece)
        run.add_text(after)
    return run


def begin_field(paragraph: Paragraph, instruction: str) -> None:
    """Open a field. What follows, up to `end_field`, stands until Word next updates it."""
    add(paragraph.add_run().element, "fldChar", fldCharType="begin")
    add(paragraph.add_run().element, "instrText").text = instruction
    add(paragraph.add_run().element, "fldChar", fldCharType="separate")


def end_field(paragraph: Paragraph) -> None:
    """Close the open field."""
    add(paragraph.add_run().element, "fldChar", fldCharType="end")


def add_bookmark(paragraph: Paragraph, name: str) -> None:
    """Make the paragraph a target for links."""
    number = len(paragraph.part.element.xpath("//w:bookmarkStart"))
    add(paragraph._p, "bookmarkStart", id=number, name=name)
    add(paragraph._p, "bookmarkEnd", id=number)


def add_link(paragraph: Paragraph, words: str, anchor: str) -> None:
    """Append words that lead to a bookmark."""
    run = paragraph.add_run(words)
    run.underline = True
    add(paragraph._p, "hyperlink", anchor=anchor).append(run.element)
