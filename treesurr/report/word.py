"""The document as a Word file, in named styles so that a writer can restyle it."""

import io
import re
import zipfile
from concurrent.futures import Future, ThreadPoolExecutor
from copy import deepcopy
from typing import Any

import docx
from docx.document import Document as WordFile
from docx.enum.style import WD_STYLE_TYPE
from docx.enum.text import WD_ALIGN_PARAGRAPH, WD_COLOR_INDEX, WD_TAB_ALIGNMENT
from docx.opc.constants import RELATIONSHIP_TYPE
from docx.opc.part import Part
from docx.oxml import OxmlElement, parse_xml
from docx.oxml.ns import nsdecls, qn
from docx.section import Section
from docx.shared import Pt, RGBColor
from docx.text.paragraph import Paragraph
from docx.text.run import Run

from treesurr.files import PathLike
from treesurr.report import blocks
from treesurr.report.blocks import MARGIN, PAPERS, TEXT_WIDTH
from treesurr.report.text import harmless
from treesurr.report.typeset import svg_size, svg_to_png

# --------------------------------------------------------------------------------------------------
# The Word file's styles and page set-up, and the pieces of its XML that python-docx lacks.
# --------------------------------------------------------------------------------------------------

INK, NAVY, GREY, RUST = "16222E", "173F66", "4D5A68", "8F3410"
HAIRLINE, WASH, BLUSH = "C5CED8", "EFF4F9", "FCF4EE"

# Name: size, colour, bold, space before, space after.
_STYLES = {
    "Normal": (10.5, INK, False, 0, 7),
    "Title": (21, NAVY, True, 0, 12),
    "Subtitle": (11, GREY, True, 0, 4),
    "Heading 1": (15, NAVY, True, 20, 6),
    "Heading 2": (12, NAVY, True, 13, 5),
    "Contents": (9, GREY, False, 0, 0),
    "Caption": (9.5, INK, False, 8, 5),
    "List Bullet": (10.5, INK, False, 0, 4),
    "Footer": (9, GREY, False, 0, 0),
    "Table Text": (9, INK, False, 2, 2),
    "Table Note": (9, GREY, False, 4, 8),
    "Panel": (10.5, INK, False, 0, 4),
    "Caution": (10, INK, False, 0, 4),
    "Code": (9, INK, False, 0, 0),
}
_ASIDES = {"Panel": (NAVY, WASH), "Caution": (RUST, BLUSH)}
_INTERVAL = re.compile(r"((?:(?<!\S)-[\d.,]+ )?\(-[\d.,]+ to -?[\d.,]+\))")


def blank_file(paper: str) -> WordFile:
    """An empty document with our styles."""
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
    file.styles["Code"].font.name = "Courier New"
    set_page(file.sections[0], paper)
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


def set_page(section: Section, paper: str) -> None:
    """Give a section this paper, and our margins."""
    width, height = PAPERS[paper]
    section.page_width, section.page_height = Pt(width), Pt(height)
    section.left_margin = section.right_margin = Pt((width - TEXT_WIDTH) / 2)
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


def add_link(paragraph: Paragraph, words: str, anchor: str) -> Run:
    """Append words that lead to a bookmark."""
    run = paragraph.add_run(words)
    run.underline = True
    add(paragraph._p, "hyperlink", anchor=anchor).append(run.element)
    return run


# --------------------------------------------------------------------------------------------------
# The document as a Word file, in named styles so that a writer can restyle it.
# --------------------------------------------------------------------------------------------------

_MOST_ROWS_KEPT_TOGETHER = 12
_LONGEST_PROPERTY = 255


def word_bytes(document: blocks.Document, font: PathLike | None) -> bytes:
    """A .docx file. `font` serves its pictures; Word finds fonts for its text."""
    file = blank_file(document.paper)
    _set_properties(file, document)
    _add_footer(file, document.fingerprint)
    date = document.date.date().isoformat() if document.date else ""
    if above := ", ".join(filter(None, [document.kind, date])):
        _add_text(file, above, "Subtitle")
    _add_text(file, document.title, "Title")
    with ThreadPoolExecutor(1) as thread:  # Typst lets Python run while it makes the pictures
        pictures = {
            block: thread.submit(svg_to_png, block.svg, title=block.alt, font=font, ppi=200)
            for block in document.body
            if isinstance(block, blocks.Figure)
        }
        first_appendix = next((each for each in document.sections if each.in_appendix), None)
        if len(document.sections) > 1:
            _add_contents(file, document.sections, first_appendix)
        for block in document.body:
            if block is first_appendix:
                _add_text(file, "Appendices", "Subtitle").paragraph_format.page_break_before = True
            _add_block(file, block, pictures)
    return _saved(file)


def _set_properties(file: WordFile, document: blocks.Document) -> None:
    properties = file.core_properties
    properties._element.clear()  # The template has an author and dates of its own.
    properties.title = harmless(document.title)[:_LONGEST_PROPERTY]
    if document.date:
        properties.created = properties.modified = document.date


def _add_footer(file: WordFile, fingerprint: str) -> None:
    footer = file.sections[0].footer.paragraphs[0]
    footer.paragraph_format.tab_stops.add_tab_stop(Pt(TEXT_WIDTH), WD_TAB_ALIGNMENT.RIGHT)
    footer.add_run(f"Fingerprint {fingerprint}\tPage " if fingerprint else "\tPage ")
    begin_field(footer, "PAGE")
    end_field(footer)


def _add_contents(
    file: WordFile, sections: list[blocks.Heading], first_appendix: blocks.Heading | None
) -> None:
    """Linked titles, run together."""
    line = _add_text(file, "Contents: ", "Contents")
    line.runs[0].bold = True
    for section in sections:
        line.add_run("" if section is sections[0] else " · ")
        if section is first_appendix:
            line.add_run("Appendices: ").bold = True
        add_link(line, section.text.replace("  ", "\u00a0"), _anchor(section)).underline = None


def _anchor(heading: blocks.Heading) -> str:
    return "section" + heading.text.split()[0].replace(".", "_")


def _add_text(file: WordFile, words: blocks.Prose, style: str = "Normal") -> Paragraph:
    paragraph = file.add_paragraph()
    set_style(paragraph, style)
    add_words(paragraph, blocks.run_together(words))
    return paragraph


def _add_block(
    file: WordFile, block: blocks.Block, pictures: dict[blocks.Figure, Future[bytes]]
) -> None:
    match block:
        case blocks.Heading():
            heading = _add_text(file, block.text, f"Heading {block.level}")
            add_bookmark(heading, _anchor(block))
        case blocks.Paragraph():
            paragraph = _add_text(file, block.text)
            paragraph.paragraph_format.keep_with_next = paragraph.text.endswith(":") or None
        case blocks.Items():
            for item in block.items:
                _add_text(file, item, "List Bullet")
        case blocks.Panel():
            for line in block.lines:
                _add_text(file, line, "Panel")
        case blocks.Verbatim():
            for position, line in enumerate(block.lines, 1):
                spacing = _add_text(file, line, "Code").paragraph_format
                spacing.space_after = Pt(8 if position == len(block.lines) else 0)
        case blocks.Callout():
            _add_callout(file, block)
        case blocks.Cautions():
            _add_cautions(file, block)
        case blocks.ToComplete():
            _add_gap(file.add_paragraph(), block)
        case blocks.Table():
            _add_table(file, block)
        case blocks.Figure():
            _add_figure(file, block, pictures[block].result())


def _add_caption(file: WordFile, words: str) -> Paragraph:
    number, stop, rest = words.partition(". ")
    caption = _add_text(file, number + stop, "Caption")
    caption.runs[0].bold, caption.runs[0].font.color.rgb = True, RGBColor.from_string(NAVY)
    add_words(caption, rest)
    return caption


def _add_callout(file: WordFile, callout: blocks.Callout) -> None:
    style = "Caution" if callout.tone == "against" else "Panel"
    title = _add_text(file, callout.title, style)
    title.paragraph_format.keep_with_next = title.runs[0].bold = True
    title.runs[0].font.size = Pt(13)
    _add_text(file, callout.text, style).paragraph_format.space_after = Pt(10)


def _add_cautions(file: WordFile, cautions: blocks.Cautions) -> None:
    title = _add_text(file, cautions.title, "Caution")
    title.paragraph_format.keep_with_next = title.runs[0].bold = True
    title.runs[0].font.color.rgb = RGBColor.from_string(RUST)
    for number, item in enumerate(cautions.items, 1):
        last = _add_text(file, f"{number}. {item}" if len(cautions.items) > 1 else item, "Caution")
    last.paragraph_format.space_after = Pt(10)


def _add_gap(paragraph: Paragraph, gap: blocks.ToComplete) -> None:
    for words, bold in ((gap.mark, True), (f" {gap.prompt}", False)):
        run = paragraph.add_run(words)
        run.bold, run.font.highlight_color = bold, WD_COLOR_INDEX.YELLOW


def _add_table(file: WordFile, table: blocks.Table) -> None:
    if table.caption:
        _add_caption(file, table.caption).paragraph_format.keep_with_next = True
    grid = file.add_table(0, len(table.widths))
    rule_off(grid._tbl.tblPr)
    grid.autofit = False
    for column, width in zip(grid.columns, table.widths, strict=True):
        column.width = Pt(TEXT_WIDTH * width / sum(table.widths))
    blank = {keep: _blank_row(grid, table, keep) for keep in (False, True)}
    if table.header:
        add(_add_row(grid, table, table.header, blank[True], bold=True), "tblHeader")
    short = len(table.rows) <= _MOST_ROWS_KEPT_TOGETHER
    for position, cells in enumerate(table.rows):
        keep = short and position < len(table.rows) - 1
        _add_row(grid, table, cells, blank[keep], bold=position == table.strong)
    # Without a paragraph between them, Word would join two tables.
    note = _add_text(file, table.note, "Table Note").paragraph_format
    if not table.note:
        note.space_before = note.space_after = Pt(0)


def _blank_row(grid: Any, table: blocks.Table, keep: bool) -> Any:
    """A row to copy, which is quicker than styling each. `keep` holds it on the next row's page."""
    row = grid.add_row()
    for box, align in zip(row.cells, table.align, strict=True):
        paragraph = box.paragraphs[0]
        set_style(paragraph, "Table Text")
        if keep:
            paragraph.paragraph_format.keep_with_next = True
        if align == "r":
            paragraph.alignment = WD_ALIGN_PARAGRAPH.RIGHT
    grid._tbl.remove(row._tr)
    return row._tr


def _add_row(
    grid: Any, table: blocks.Table, cells: tuple[blocks.Cell, ...], blank: Any, *, bold: bool
) -> Any:
    """Append a row, and return its properties."""
    grid._tbl.append(row := deepcopy(blank))
    for position, (box, cell) in enumerate(zip(row.tc_lst, cells, strict=True)):
        assert not isinstance(cell, blocks.See)
        lines = cell if isinstance(cell, tuple) else (cell,)
        box.extend(deepcopy(box[-1]) for _ in lines[1:])
        for paragraph, line in zip(box.p_lst, lines, strict=False):
            is_bold = bold or (position == 0 and not table.header)
            _add_line(Paragraph(paragraph, grid), line, is_bold)
    properties = row.get_or_add_trPr()
    if all(isinstance(cell, str) for cell in cells) or table.header:
        add(properties, "cantSplit")
    return properties


def _add_line(
    paragraph: Paragraph, line: str | blocks.Code | blocks.ToComplete, bold: bool
) -> None:
    if isinstance(line, blocks.ToComplete):
        _add_gap(paragraph, line)
    elif isinstance(line, blocks.Code):
        paragraph.add_run(harmless(line.text)).font.name = "Courier New"
    else:
        add_words(paragraph, line).bold = bold or None


def _add_figure(file: WordFile, figure: blocks.Figure, png: bytes) -> None:
    holder = file.add_paragraph()
    holder.alignment, holder.paragraph_format.keep_with_next = WD_ALIGN_PARAGRAPH.CENTER, True
    picture = holder.add_run().add_picture(io.BytesIO(png), *map(Pt, svg_size(figure.svg)))
    _add_vector(file, picture._inline, figure.svg)
    picture._inline.docPr.set("descr", figure.alt)
    picture._inline.attrib.update({"distL": "0", "distR": "0"})
    if figure.anchor:
        add_bookmark(holder, figure.anchor)
    caption = _add_caption(file, figure.caption)
    caption.paragraph_format.space_before, caption.paragraph_format.space_after = Pt(0), Pt(12)
    for link in figure.links:
        caption.add_run(" ")
        add_link(caption, link.text, link.anchor)
        caption.add_run(".")


def _add_vector(file: WordFile, inline: Any, svg: str) -> None:
    """Word 2016 and later draw this SVG, and other readers the bitmap that it extends."""
    # Word does not go down a list of fonts, so it is given the one that it has.
    svg = re.sub(r'(font-family(?:="|: ))[^;"<>]*(?=[^<>]*>)', r"\1Times New Roman", svg)
    package = file.part.package
    part = Part(package.next_partname("/word/media/vector%d.svg"), "image/svg+xml", svg.encode())
    link = file.part.relate_to(part, RELATIONSHIP_TYPE.IMAGE)
    inline.xpath(".//a:blip")[0].append(
        parse_xml(
            f'<a:extLst {nsdecls("a", "r")}><a:ext uri="{{96DAC541-7B7A-43D3-8B79-37D633B846F1}}">'
            '<asvg:svgBlip xmlns:asvg="http://schemas.microsoft.com/office/drawing/2016/SVG/main" '
            f'r:embed="{link}"/></a:ext></a:extLst>'
        )
    )


def _saved(file: WordFile) -> bytes:
    """The archive without the clock's time on its members, so that its bytes repeat."""
    stamped, plain = io.BytesIO(), io.BytesIO()
    file.save(stamped)
    with zipfile.ZipFile(stamped) as source, zipfile.ZipFile(plain, "w") as target:
        for name in source.namelist():
            target.writestr(zipfile.ZipInfo(name), source.read(name), zipfile.ZIP_DEFLATED)
    return plain.getvalue()
