"""When to measure: the sections that compare landmarks, and named sets of measurements."""

from treesurr.documents.dossier.evidence import Evidence
from treesurr.documents.dossier.model import (
    Block,
    Figure,
    Heading,
    Items,
    Paragraph,
    Table,
    trimmed,
)

_TITLES = {"landmarks": "Choice of landmark", "timing": "When to measure"}
_SELECTION = "The estimates of a row that is chosen for its results will be optimistic."


def timing(evidence: Evidence) -> list[Block]:
    """A section for each such comparison that was made."""
    blocks: list[Block] = []
    for name, (found, picture) in evidence.timings.items():
        header, *rows = found.shown()
        caption = "The treatment effect on the endpoint, by the time at which it is measured."
        widths = (1.3, 1.3, *[2.2] * (len(header) - 2))
        blocks += [
            Heading(_TITLES[name], 1),
            Paragraph(f"{found.basis} {_SELECTION}"),
            trimmed(
                Table(caption, header, tuple(rows), widths, "l".ljust(len(header), "r")), "n/a"
            ),
            Figure(caption, picture.svg, "The figures in the table above."),
            *([Items(found.cautions)] if found.cautions else []),
        ]
    return blocks


def timing_files(evidence: Evidence) -> dict[str, str]:
    """Their plots and tables, by their names in the submission folder."""
    return {
        f"{name}.{suffix}": text
        for name, (found, picture) in evidence.timings.items()
        for suffix, text in (("svg", picture.svg), ("csv", found.to_csv()))
    }
