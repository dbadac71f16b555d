"""The document as a Word file, in named styles so that a writer can restyle it."""

import io
import zipfile
from concurrent.futures import Future, ThreadPoolExecutor
from copy import deepcopy
from typing import Any

from docx.document import Document as WordFile
from docx.enum.text import WD_ALIGN_PARAGRAPH, WD_COLOR_INDEX, WD_TAB_ALIGNMENT
from docx.shared import Pt, RGBColor
from docx.text.paragraph import Paragraph

from treesurr.documents.dossier import model
from treesurr.documents.dossier import word_styles as styles
from treesurr.documents.dossier.word_styles import add
from treesurr.documents.typeset import svg_size, svg_to_png
from treesurr.endpoint.text import harmless
from treesurr.files import PathLike

_TEXT_WIDTH = model.PAGE[0] - 2 * model.MARGIN
_MOST_ROWS_KEPT_TOGETHER = 12
_LONGEST_PROPERTY = 255


def word_bytes(document: model.Document, font: PathLike | None) -> bytes:
    """A .docx file. `font` serves its pictures; Word finds fonts for its text."""
    file = styles.blank_file()
    _set_properties(file, document)
    _add_footer(file, document.fingerprint)
    date = f", {document.date.date().isoformat()}" if document.date else ""
    _add_text(file, document.kind + date, "Subtitle")
    _add_text(file, document.title, "Title")
    with ThreadPoolExecutor(1) as thread:  # Typst lets Python run while it makes the pictures
        pictures = {
            block: thread.submit(svg_to_png, block.svg, title=block.alt, font=font)
            for block in (*document.front, *document.body)
            if isinstance(block, model.Figure)
        }
        for block in document.front:
            _add_block(file, block, pictures)
        _add_contents(file, document.body)
        for block in document.body:
            _add_block(file, block, pictures)
    return _saved(file)


def _set_properties(file: WordFile, document: model.Document) -> None:
    properties = file.core_properties
    properties._element.clear()  # The template has an author and dates of its own.
    properties.title = harmless(document.title)[:_LONGEST_PROPERTY]
    if document.date:
        properties.created = properties.modified = document.date


def _add_footer(file: WordFile, fingerprint: str) -> None:
    footer = file.sections[0].footer.paragraphs[0]
    footer.paragraph_format.tab_stops.add_tab_stop(Pt(_TEXT_WIDTH), WD_TAB_ALIGNMENT.RIGHT)
    footer.add_run(f"Fingerprint {fingerprint}\tPage ")
    styles.begin_field(footer, "PAGE")
    styles.end_field(footer)


def _add_contents(file: WordFile, body: tuple[model.Block, ...]) -> None:
    """Linked titles. Only Word knows the page numbers, and adds them when the field is updated."""
    _add_text(file, "Contents", "TOC Heading").paragraph_format.page_break_before = True
    sections = [b for b in body if isinstance(b, model.Heading) and b.level == 1]
    lines = [file.add_paragraph() for _ in sections]
    styles.begin_field(lines[0], r'TOC \o "1-1" \h')
    for line, section in zip(lines, sections, strict=True):
        styles.set_style(line, "toc 1")
        styles.add_link(line, section.text, _anchor(section))
    styles.end_field(lines[-1])


def _anchor(heading: model.Heading) -> str:
    return "section" + heading.text.split()[0].replace(".", "_")


def _add_text(file: WordFile, words: str, style: str = "Normal") -> Paragraph:
    paragraph = file.add_paragraph()
    styles.set_style(paragraph, style)
    styles.add_words(paragraph, words)
    return paragraph


def _add_block(
    file: WordFile, block: model.Block, pictures: dict[model.Figure, Future[bytes]]
) -> None:
    match block:
        case model.Heading():
            heading = _add_text(file, block.text, f"Heading {block.level}")
            styles.add_bookmark(heading, _anchor(block))
        case model.Paragraph():
            _add_text(file, block.text)
        case model.Items():
            for item in block.items:
                _add_text(file, item, "List Bullet")
        case model.Panel():
            for line in block.lines:
                _add_text(file, line, "Panel")
        case model.Callout():
            _add_callout(file, block)
        case model.Cautions():
            _add_cautions(file, block)
        case model.ToComplete():
            _add_gap(file.add_paragraph(), block)
        case model.Table():
            _add_table(file, block)
        case model.Figure():
            _add_figure(file, block, pictures[block].result())


def _add_callout(file: WordFile, callout: model.Callout) -> None:
    style = "Caution" if callout.tone == "against" else "Panel"
    title = _add_text(file, callout.title, style)
    title.paragraph_format.keep_with_next = title.runs[0].bold = True
    title.runs[0].font.size = Pt(13)
    _add_text(file, callout.text, style).paragraph_format.space_after = Pt(10)


def _add_cautions(file: WordFile, cautions: model.Cautions) -> None:
    title = _add_text(file, cautions.title, "Caution")
    title.paragraph_format.keep_with_next = title.runs[0].bold = True
    title.runs[0].font.color.rgb = RGBColor.from_string(styles.RUST)
    for number, item in enumerate(cautions.items, 1):
        last = _add_text(file, f"{number}. {item}" if len(cautions.items) > 1 else item, "Caution")
    last.paragraph_format.space_after = Pt(10)


def _add_gap(paragraph: Paragraph, gap: model.ToComplete) -> None:
    for words, bold in ((gap.mark, True), (f" {gap.prompt}", False)):
        run = paragraph.add_run(words)
        run.bold, run.font.highlight_color = bold, WD_COLOR_INDEX.YELLOW


def _add_table(file: WordFile, table: model.Table) -> None:
    if table.caption:
        _add_text(file, table.caption, "Caption").paragraph_format.keep_with_next = True
    grid = file.add_table(0, len(table.widths))
    styles.rule_off(grid._tbl.tblPr)
    grid.autofit = False
    for column, width in zip(grid.columns, table.widths, strict=True):
        column.width = Pt(_TEXT_WIDTH * width / sum(table.widths))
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


def _blank_row(grid: Any, table: model.Table, keep: bool) -> Any:
    """A row to copy, which is quicker than styling each. `keep` holds it on the next row's page."""
    row = grid.add_row()
    for box, align in zip(row.cells, table.align, strict=True):
        paragraph = box.paragraphs[0]
        styles.set_style(paragraph, "Table Text")
        if keep:
            paragraph.paragraph_format.keep_with_next = True
        if align == "r":
            paragraph.alignment = WD_ALIGN_PARAGRAPH.RIGHT
    grid._tbl.remove(row._tr)
    return row._tr


def _add_row(
    grid: Any, table: model.Table, cells: tuple[model.Cell, ...], blank: Any, *, bold: bool
) -> Any:
    """Append a row, and return its properties."""
    grid._tbl.append(row := deepcopy(blank))
    for position, (box, cell) in enumerate(zip(row.tc_lst, cells, strict=True)):
        assert not isinstance(cell, model.See)
        lines = cell if isinstance(cell, tuple) else (cell,)
        box.extend(deepcopy(box[-1]) for _ in lines[1:])
        for paragraph, line in zip(box.p_lst, lines, strict=False):
            is_bold = bold or (position == 0 and not table.header)
            _add_line(Paragraph(paragraph, grid), line, is_bold)
    properties = row.get_or_add_trPr()
    if all(isinstance(cell, str) for cell in cells) or table.header:
        add(properties, "cantSplit")
    return properties


def _add_line(paragraph: Paragraph, line: str | model.Code | model.ToComplete, bold: bool) -> None:
    if isinstance(line, model.ToComplete):
        _add_gap(paragraph, line)
    elif isinstance(line, model.Code):
        paragraph.add_run(harmless(line.text)).font.name = "Courier New"
    else:
        styles.add_words(paragraph, line).bold = bold or None


def _add_figure(file: WordFile, figure: model.Figure, png: bytes) -> None:
    if figure.landscape:
        styles.set_page(file.add_section(), landscape=True)
    holder = file.add_paragraph()
    holder.alignment, holder.paragraph_format.keep_with_next = WD_ALIGN_PARAGRAPH.CENTER, True
    picture = holder.add_run().add_picture(io.BytesIO(png), *map(Pt, svg_size(figure.svg)))
    picture._inline.docPr.set("descr", figure.alt)
    picture._inline.attrib.update({"distL": "0", "distR": "0"})
    if figure.anchor:
        styles.add_bookmark(holder, figure.anchor)
    caption = _add_text(file, figure.caption, "Caption")
    caption.paragraph_format.space_before, caption.paragraph_format.space_after = Pt(0), Pt(12)
    for link in figure.links:
        caption.add_run(" ")
        styles.add_link(caption, link.text, link.anchor)
        caption.add_run(".")
    if figure.landscape:
        styles.set_page(file.add_section(), landscape=False)


def _saved(file: WordFile) -> bytes:
    """The archive without the clock's time on its members, so that its bytes repeat."""
    stamped, plain = io.BytesIO(), io.BytesIO()
    file.save(stamped)
    with zipfile.ZipFile(stamped) as source, zipfile.ZipFile(plain, "w") as target:
        for name in source.namelist():
            target.writestr(zipfile.ZipInfo(name), source.read(name), zipfile.ZIP_DEFLATED)
    return plain.getvalue()
