"""The files of a submission folder, made from what `run` found.

The libraries behind the documents are slow to load, so they are imported only when `run` has
started its refits.
"""

from treesurr.documents.exports.cases import cases_csv
from treesurr.documents.exports.languages import FILE_NAMES, export
from treesurr.endpoint.file import endpoint_bytes
from treesurr.evaluation.comparing.report import Comparison
from treesurr.files import PathLike
from treesurr.workflow.job import Job
from treesurr.workflow.manifest import CASES, ENDPOINT
from treesurr.workflow.requirements import REQUIREMENTS, requirements_text
from treesurr.workflow.submission import Submission


def check_fonts(texts: list[str], font: PathLike | None) -> None:
    """Refuse a character that no font covers."""
    from treesurr.documents.dossier import build

    build.check_fonts(texts, font)


def plots_of(comparison: Comparison, method: str) -> dict[str, str]:
    """The plots that need only the comparison, and so can be drawn during the refits."""
    from treesurr.documents.dossier.evidence import comparison_plots

    return comparison_plots(comparison, method)


def files_of(
    job: Job, submission: Submission, plots: dict[str, str], font: PathLike | None
) -> dict[str, bytes]:
    """Each file's content, by name."""
    from treesurr.documents.diagram import render
    from treesurr.documents.dossier.build import Evidence, dossier_files
    from treesurr.documents.dossier.survival import survival_files
    from treesurr.documents.dossier.timing import timing_files
    from treesurr.documents.sheet import has_sheet, sheet_pdf

    endpoint, comparison, described = submission.endpoint, submission.comparison, job.described
    evidence = Evidence(
        endpoint,
        job.study,
        comparison,
        plots,
        submission.diagnostics,
        described.title,
        described.protocol,
        submission.meta,
        submission.landmarks,
        submission.timing,
    )
    texts = {
        "tree.svg": render(endpoint).svg,
        "comparison.csv": comparison.table.to_csv(index=False, lineterminator="\n"),
        **plots,
        **({"trials.csv": submission.meta.to_csv()} if submission.meta else {}),
        **survival_files(evidence),
        **timing_files(evidence),
        CASES: cases_csv(endpoint),
        REQUIREMENTS: requirements_text(),
        **{name: export(endpoint, language) for language, name in FILE_NAMES.items()},
    }
    return {
        ENDPOINT: endpoint_bytes(endpoint.rule, endpoint.description, endpoint.record),
        **{name: text.encode() for name, text in texts.items()},
        **({"scoring-sheet.pdf": sheet_pdf(endpoint, font)} if has_sheet(endpoint) else {}),
        **dossier_files(evidence, font=font),
    }
