"""From a title and blocks to a PDF file and a Word file with the same content."""

import os
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor

from treesurr.files import PathLike
from treesurr.report.blocks import Block, Document, numbered
from treesurr.report.text import harmless
from treesurr.report.typeset import REMEDY, check_covered, document_date, fonts_with, pdf_bytes
from treesurr.report.word import word_bytes


def document_files(
    stem: str,
    title: str,
    body: Iterable[Block],
    *,
    kind: str = "",
    fingerprint: str = "",
    front: Iterable[Block] = (),
    font: PathLike | None = None,
) -> dict[str, bytes]:
    """The contents of `stem`.pdf and `stem`.docx, by name. Headings and captions get numbers.

    `kind` stands above the title, and an endpoint's `fingerprint` at the foot of each page. Any
    `front` makes a summary page, which a list of contents follows. `font` adds to the built-in
    fonts. The documents are undated unless SOURCE_DATE_EPOCH is set, so that their bytes repeat.
    """
    date = document_date() if os.environ.get("SOURCE_DATE_EPOCH") else None
    document = Document(kind, title, fingerprint, date, tuple(front), numbered(body))
    # Typst lets Python run meanwhile. If both fail, the PDF's refusal is the one to tell.
    with ThreadPoolExecutor(1) as thread:
        typesetting = thread.submit(pdf_bytes, document, font)
        try:
            word = word_bytes(document, font)
        finally:
            pdf = typesetting.result()
    return {f"{stem}.pdf": pdf, f"{stem}.docx": word}


def check_fonts(texts: Iterable[str], font: PathLike | None) -> None:
    """Refuse now a character that no font covers, rather than after the slow work."""
    with fonts_with(font) as fonts:
        check_covered(harmless(" ".join(texts)), fonts, REMEDY)
