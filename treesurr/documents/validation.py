"""The report on a validation, and the forest plot of an endpoint's studies."""

from dataclasses import astuple
from pathlib import PureWindowsPath

import numpy as np
from matplotlib.figure import Figure as Drawing
from matplotlib.ticker import MultipleLocator, PercentFormatter

from treesurr.documents.plots.style import BAND, COLOURS, GREY, INK, WIDTH, as_rows, drawn, short
from treesurr.endpoint.endpoint import opening_of, rule_blocks
from treesurr.endpoint.record import Record
from treesurr.endpoint.wording import heading
from treesurr.evaluation.validation_result import StudyRow, Validation, study_rows
from treesurr.evaluation.verdict import MUCH
from treesurr.files import PathLike
from treesurr.report.blocks import (
    Block,
    Code,
    Figure,
    Heading,
    Paragraph,
    caution_blocks,
    facts,
    table_of,
)
from treesurr.report.document import document_files
from treesurr.report.numbers import Interval

# --------------------------------------------------------------------------------------------------
# The forest plot.
# --------------------------------------------------------------------------------------------------

FOREST = "evidence.svg"
_AXIS = (-1.0, 2.5)  # A ratio's interval may be far wider.


def forest_figure(record: Record) -> Figure:
    """The share shown in each study and in all, for a document."""
    caption = (
        "The share of the effect on the outcome that the endpoint shows, with 95% confidence "
        "intervals. A verdict in favour needs the average's interval to lie within the band, "
        "and no study to speak against the endpoint. An arrow marks an interval that is cut off."
    )
    picture = drawn("Evidence by study", lambda: _forest(study_rows(record)), None, None)
    return Figure(caption, picture.svg, "A forest plot of the shares in the table of evidence.")


def _forest(rows: list[StudyRow]) -> Drawing:
    figure = Drawing((WIDTH, min(0.8 + 0.3 * len(rows), 7)), layout="constrained")
    panel = figure.subplots()
    panel.axvspan(1 - MUCH, 1 + MUCH, color=BAND, linewidth=0)
    panel.axvline(1, color=GREY, linewidth=0.8, linestyle="--", zorder=1)
    ends = [0.0, 1.5]
    for at, row in enumerate(rows):
        if row.share is None:
            panel.text(0.03, at, "no significant effect", va="center", color=GREY, fontsize=9)
            continue
        share = Interval(*np.clip(astuple(row.share), *_AXIS))
        ends += share.ci
        if row.effects:
            panel.plot(share.ci, [at, at], color=COLOURS["tree"], linewidth=1.3)
            panel.plot(share.value, at, "s", color=COLOURS["tree"])
        else:
            corners = [share.low, share.value, share.high, share.value]
            panel.fill(corners, at + np.array([0, 0.25, 0, -0.25]), color=INK, zorder=2)
        for drawn_end, end, arrow in zip(share.ci, row.share.ci, "<>", strict=True):
            if drawn_end != end:
                panel.plot(drawn_end, at, arrow, color=INK)
    panel.set(xlim=(min(ends) - 0.05, max(ends) + 0.05), ylim=(len(rows) - 0.4, -0.6))
    as_rows(panel)
    panel.xaxis.set(major_formatter=PercentFormatter(1), major_locator=MultipleLocator(0.5))
    panel.set_xlabel("Share of the effect shown")
    panel.set_yticks(range(len(rows)), [short(row.name) for row in rows])
    return figure


# --------------------------------------------------------------------------------------------------
# The report.
# --------------------------------------------------------------------------------------------------

_MOST_LEAVES_OR_TERMS = 40


def report_blocks(found: Validation) -> list[Block]:
    """The verdict and this study first; then all the evidence, the rule and the data."""
    record = found.endpoint.record
    return [
        Heading("Verdict", 1),
        *found.verdict.blocks(),
        *caution_blocks(found.cautions),
        *found.study_blocks(),
        *found.evidence_blocks(),
        *([forest_figure(record)] if record.evidence else []),
        *found.leaf_blocks(),
        *_the_rule(found),
        Heading("Data", 1),
        *data_blocks(found),
    ]


def _the_rule(found: Validation) -> list[Block]:
    rule, description = found.endpoint.rule, found.endpoint.description
    blocks: list[Block] = [Heading("The locked rule", 1), opening_of(found.endpoint)]
    if len(rule.branches() or rule.parts) > _MOST_LEAVES_OR_TERMS:
        return [*blocks, Paragraph("The rule is too long to show here. It is in the dossier.")]
    return [*blocks, *rule_blocks(rule, description, brief=True)]


def data_blocks(found: Validation) -> list[Block]:
    """What became of the validation study's rows, and the hashes of its data."""
    assert found.entry.source is not None
    rows = [("Step", "Rows", "Treated", "Control")]
    for line in found.accounting:
        treated, control = ("" if n is None else f"{n:,}" for n in (line.treated, line.control))
        rows.append((line.step, f"{line.rows:,}", treated, control))
    inputs = found.entry.source.files | {"analysis data": found.entry.data or ""}
    hashes = [(PureWindowsPath(name).name, Code(sha)) for name, sha in inputs.items()]
    return [
        table_of(rows, "The flow of subjects in the validation study."),
        facts(hashes, "SHA-256 hashes of the validation study's inputs."),
    ]


def report_files(
    found: Validation, title: str | None, font: PathLike | None, paper: str = "letter"
) -> dict[str, bytes]:
    """The report as PDF and as Word, by file name."""
    return document_files(
        "report",
        title or heading(found.endpoint.description),
        report_blocks(found),
        kind="Validation of a locked endpoint",
        fingerprint=found.endpoint.fingerprint,
        font=font,
        paper=paper,
    )
