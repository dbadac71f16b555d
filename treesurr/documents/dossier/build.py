"""From the evidence to the dossier's two files."""

from treesurr.documents.dossier import assumptions, learning
from treesurr.documents.dossier.assumptions import checklist
from treesurr.documents.dossier.definition import definition, gaps
from treesurr.documents.dossier.evidence import Evidence
from treesurr.documents.dossier.performance import across_trials, all_methods, performance
from treesurr.documents.dossier.summary import cautions, first_page
from treesurr.documents.dossier.timing import early_events, time_to_event, timing
from treesurr.documents.validation import data_blocks, forest_figure
from treesurr.endpoint.wording import heading
from treesurr.evaluation.validation_result import studies_table
from treesurr.files import PathLike
from treesurr.report.blocks import Block
from treesurr.report.document import check_fonts, document_files

__all__ = ["Evidence", "check_fonts", "dossier_files"]


def _validation(evidence: Evidence) -> list[Block]:
    """The locked rule on the separate trial, if the study names one."""
    if (found := evidence.validation) is None:
        return []
    record = evidence.endpoint.record
    pooled: list[Block] = [studies_table(record), forest_figure(record)] if found.counted else []
    return [*found.study_blocks("The validation trial"), *pooled, *data_blocks(found)]


def _alternatives(evidence: Evidence) -> list[Block]:
    """The answer to "why these measurements?", if the study file asks for it."""
    found = evidence.alternatives
    return found.blocks(evidence.endpoint) if found else []


# The first page refers to the first two by their numbers.
_SECTIONS = (
    cautions,
    definition,
    learning.data,
    gaps,
    learning.method,
    performance,
    _validation,
    early_events,
    time_to_event,
    timing,
    _alternatives,
    across_trials,
    assumptions.assumptions,
    assumptions.estimand,
    checklist,
    assumptions.scope,
    all_methods,
)


def body_of(evidence: Evidence) -> list[Block]:
    """All that follows the first page."""
    return [block for section in _SECTIONS for block in section(evidence)]


def dossier_files(evidence: Evidence, *, font: PathLike | None = None) -> dict[str, bytes]:
    """The dossier as PDF and as Word, by file name. `font` adds to the built-in fonts."""
    title = evidence.title or heading(evidence.endpoint.description)
    return document_files(
        "dossier",
        title,
        body_of(evidence),
        kind="Surrogate endpoint dossier",
        fingerprint=evidence.endpoint.fingerprint,
        front=first_page(evidence, title),
        font=font,
    )
