"""From the evidence to the dossier's two files."""

from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor

from treesurr.documents.dossier import assumptions, learning
from treesurr.documents.dossier.assumptions import checklist
from treesurr.documents.dossier.definition import definition, gaps
from treesurr.documents.dossier.evidence import Evidence
from treesurr.documents.dossier.performance import across_trials, all_methods, performance
from treesurr.documents.dossier.summary import cautions, first_page
from treesurr.documents.dossier.timing import early_events, time_to_event, timing
from treesurr.endpoint.wording import heading
from treesurr.files import PathLike
from treesurr.report.blocks import Document, numbered, stated_date
from treesurr.report.pdf import REMEDY, pdf_bytes
from treesurr.report.text import harmless
from treesurr.report.typeset import check_covered, fonts_with
from treesurr.report.word import word_bytes

__all__ = ["Evidence", "check_fonts", "dossier_files"]

# The first page refers to the first two by their numbers.
_SECTIONS = (
    cautions,
    definition,
    learning.data,
    gaps,
    learning.method,
    performance,
    early_events,
    time_to_event,
    timing,
    across_trials,
    assumptions.assumptions,
    assumptions.estimand,
    checklist,
    assumptions.scope,
    all_methods,
)


def dossier_files(evidence: Evidence, *, font: PathLike | None = None) -> dict[str, bytes]:
    """The dossier as PDF and as Word, by file name. `font` adds to the built-in fonts."""
    title = evidence.title or heading(evidence.endpoint.description)
    document = Document(
        kind="Surrogate endpoint dossier",
        title=title,
        fingerprint=evidence.endpoint.fingerprint,
        date=stated_date(),
        front=tuple(first_page(evidence, title)),
        body=numbered(block for section in _SECTIONS for block in section(evidence)),
    )
    # Typst lets Python run meanwhile. If both fail, the PDF's refusal is the one to tell.
    with ThreadPoolExecutor(1) as thread:
        typesetting = thread.submit(pdf_bytes, document, font)
        try:
            word = word_bytes(document, font)
        finally:
            pdf = typesetting.result()
    return {"dossier.pdf": pdf, "dossier.docx": word}


def check_fonts(texts: Iterable[str], font: PathLike | None) -> None:
    """Refuse now a character that no font covers, rather than after the slow work."""
    with fonts_with(font) as fonts:
        check_covered(harmless(" ".join(texts)), fonts, REMEDY)
