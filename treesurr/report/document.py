"""From a title and blocks to a PDF file and a Word file with the same content."""

import os
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

from treesurr.files import PathLike
from treesurr.report.blocks import (
    Block,
    Cautions,
    Document,
    Items,
    Paragraph,
    Table,
    ToComplete,
    numbered,
    statements,
)
from treesurr.report.findings import Finding
from treesurr.report.text import harmless, text_of
from treesurr.report.typeset import REMEDY, check_covered, document_date, fonts_with, pdf_bytes
from treesurr.report.word import word_bytes


def document_files(
    stem: str,
    title: str,
    body: Iterable[Block],
    *,
    kind: str = "",
    fingerprint: str = "",
    font: PathLike | None = None,
    paper: str = "letter",
) -> dict[str, bytes]:
    """The contents of `stem`.pdf and `stem`.docx, by name. Headings and captions get numbers.

    `kind` stands above the title, and an endpoint's `fingerprint` at the foot of each page. `font`
    adds to the built-in fonts. The documents are undated unless SOURCE_DATE_EPOCH is set, so that
    their bytes repeat.
    """
    date = document_date() if os.environ.get("SOURCE_DATE_EPOCH") else None
    document = Document(kind, title, fingerprint, date, numbered(map(_for_submission, body)), paper)
    # Typst lets Python run meanwhile. If both fail, the PDF's refusal is the one to tell.
    with ThreadPoolExecutor(1) as thread:
        typesetting = thread.submit(pdf_bytes, document, font)
        try:
            word = word_bytes(document, font)
        finally:
            pdf = typesetting.result()
    return {f"{stem}.pdf": pdf, f"{stem}.docx": word}


def _for_submission(block: Block) -> Block:
    if not isinstance(block, Cautions):
        return block
    return replace(block, items=tuple(Finding.from_text(each).statement for each in block.items))


def advice_text(blocks: Sequence[Block], *advice: str) -> str:
    """For the author alone: any `advice`, and these blocks' remedies and blanks."""
    cautions = (item for block in blocks if isinstance(block, Cautions) for item in block.items)
    advice += tuple(each for each in cautions if Finding.from_text(each).statement != each)
    cells = (
        cell
        for block in blocks
        for row in (block.rows if isinstance(block, Table) else [[block]])
        for cell in row
    )
    blanks = tuple(cell.prompt for cell in cells if isinstance(cell, ToComplete))
    parts: list[Block] = [Paragraph("Advice to the author. This file is not for submission.")]
    parts.append(Items(told) if (told := statements(advice)) else Paragraph("There is no advice."))
    if blanks:
        parts += [Paragraph("The document has blanks, marked in yellow, for:"), Items(blanks)]
    return text_of(parts) + "\n"


def check_fonts(texts: Iterable[str], font: PathLike | None) -> None:
    """Refuse now a character that no font covers, rather than after the slow work."""
    with fonts_with(font) as fonts:
        check_covered(harmless(" ".join(texts)), fonts, REMEDY)
