"""From the evidence to the dossier's two files, and the advice that is kept out of them."""

from treesurr.documents.dossier import (
    assumptions,
    definition,
    learning,
    performance,
    summary,
    timing,
)
from treesurr.documents.dossier.evidence import Evidence
from treesurr.endpoint.wording import heading
from treesurr.files import PathLike
from treesurr.report.blocks import Block, appendices
from treesurr.report.document import advice_text, check_fonts, document_files

__all__ = ["Evidence", "advice_of", "check_fonts", "dossier_files"]

# In the order of a reviewer's questions.
_SECTIONS = (
    definition.definition,
    summary.verdict,
    summary.studies,
    performance.across_trials,
    performance.comparison_with_others,
    performance.measurements,
    performance.sample_size,
    assumptions.protocol_text,
)
_APPENDICES = (
    definition.scoring,
    assumptions.assumptions,
    learning.data,
    definition.gaps,
    timing.time_to_event,
    learning.method,
    performance.robustness,
    performance.all_methods,
    timing.timing,
    assumptions.forecast_equation,
    assumptions.checklist,
)
_WITH_ADVICE = (
    summary.verdict,
    performance.measurements,
    performance.sample_size,
    assumptions.protocol_text,
    assumptions.checklist,
)


def body_of(evidence: Evidence) -> list[Block]:
    """The sections and the appendices. A verdict against comes even before the rule."""
    first, second, *others = _SECTIONS
    opening = (second, first) if evidence.verdict.side == "against" else (first, second)
    return [
        *(block for section in (*opening, *others) for block in section(evidence)),
        *appendices(block for section in _APPENDICES for block in section(evidence)),
    ]


def dossier_files(evidence: Evidence, *, font: PathLike | None = None) -> dict[str, bytes]:
    """The dossier as PDF and as Word, by file name. `font` adds to the built-in fonts."""
    return document_files(
        "dossier",
        evidence.title or heading(evidence.endpoint.description),
        body_of(evidence),
        kind="Surrogate endpoint dossier",
        fingerprint=evidence.endpoint.fingerprint,
        font=font,
        paper=evidence.paper,
    )


def advice_of(evidence: Evidence) -> str:
    """For the author: what to do next, and what the dossier still lacks."""
    silent = (
        "The study file states nothing under [analysis], so the text for the analysis plan has the "
        "defaults. State there any covariates, strata, imputation and subgroups."
    )
    unknown = 'State which outcomes are better, with better = "higher" or "lower".'
    return advice_text(
        [block for section in _WITH_ADVICE for block in section(evidence)],
        *evidence.verdict.advice,
        "" if evidence.analysis else silent,
        "" if evidence.endpoint.description.better else unknown,
        "Complete the published SPIRIT-Surrogate checklist against the protocol itself.",
    )
