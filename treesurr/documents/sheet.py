"""A point table as a form to print and fill in by hand."""

import json
import math
from dataclasses import dataclass, field
from pathlib import Path

from treesurr.documents.picture import Picture
from treesurr.documents.typeset import check_covered, compile_template, fonts_with
from treesurr.endpoint import record_text, rule_text
from treesurr.endpoint.endpoint import Endpoint
from treesurr.endpoint.survival_text import landmark_sentences, scale_sentences, with_meaning
from treesurr.errors import TreesurrError
from treesurr.files import PathLike, write_file

_NOTES = (
    "A value equal to a threshold counts as at most (≤). Do not round before scoring.",
    "This is an endpoint for comparing the arms of a trial, and no guide to one patient's care.",
)
_LETTERS_ACROSS, _MOST_ROWS = 90, 40


@dataclass(frozen=True)
class Sheet(Picture):
    """A scoring sheet. `svg` is its first page, for a notebook; `save` writes every page."""

    content: str = field(default="", repr=False)

    def save(self, path: PathLike, *, font: PathLike | None = None) -> None:
        """Write the sheet as PDF, whole or not at all."""
        if Path(path).suffix.lower() != ".pdf":
            raise TreesurrError(f'A scoring sheet is a PDF file. End the name "{path}" in .pdf.')
        write_file(path, _pdf(self.content, font))


def has_sheet(endpoint: Endpoint) -> bool:
    """Whether there are points to add up."""
    return bool(endpoint.rule.unit and endpoint.rule.parts)


def scoring_sheet(endpoint: Endpoint, font: PathLike | None) -> Sheet:
    """The sheet, ready to show or to save."""
    content = _content(endpoint)
    with fonts_with(font) as fonts:
        pages = compile_template("sheet.typ", {"sheet": content}, fonts, format="svg")
    first = pages[0] if isinstance(pages, list) else pages
    return Sheet(record_text.heading(endpoint.description), first.decode(), content=content)


def sheet_pdf(endpoint: Endpoint, font: PathLike | None) -> bytes:
    """The sheet as a PDF file."""
    return _pdf(_content(endpoint), font)


def _pdf(content: str, font: PathLike | None) -> bytes:
    with fonts_with(font) as fonts:
        check_covered(content, fonts, "or change the label")
        return compile_template("sheet.typ", {"sheet": content}, fonts, pdf_standards="1.7")


def _content(endpoint: Endpoint) -> str:
    """All the sheet's words as JSON, which the template never reads as markup."""
    rule, description = endpoint.rule, endpoint.description
    if not has_sheet(endpoint):
        raise TreesurrError(
            "A scoring sheet needs a point table with at least one item, and this endpoint is a "
            f"{rule_text.shape(rule)}. For its diagram, leave out --sheet (sheet= in Python)."
        )
    gates = [
        {
            "question": str(rule_text.question(gate.answers[0], rule, description)),
            "score": with_meaning(gate.value, rule, description),
        }
        for gate in rule.gate_branches()
    ]
    items = rule_text.item_table(rule, description)
    content = {
        "title": record_text.heading(description),
        "verdict": record_text.verdict_text(endpoint.record, brief=True),
        "against": bool(record_text.objections(endpoint.record)),
        "gates": gates,
        "items": [{"title": item.title, "bands": item.bands} for item in items],
        "equation": rule_text.equation(rule, description),
        "totals": _totals(rule_text.total_scores(rule)),
        "notes": [
            *scale_sentences(rule, description),
            rule_text.missing_values(rule),
            *landmark_sentences(rule),
            *_NOTES,
        ],
        "fingerprint": endpoint.fingerprint,
    }
    return json.dumps(content, ensure_ascii=False)


def _totals(scores: list[str]) -> list[list[list[tuple[str, str]]]]:
    """Tables that each fit a page, as columns of totals with their scores."""
    pairs = [(str(total), score) for total, score in enumerate(scores)]
    letters = max(len(pairs[-1][0]), 4) + max(4, *map(len, scores)) + 5
    across = max(_LETTERS_ACROSS // letters, 1)
    down = min(5 * math.ceil(len(pairs) / across / 5), _MOST_ROWS)  # Columns start at round totals.
    columns = [pairs[start : start + down] for start in range(0, len(pairs), down)]
    return [columns[start : start + across] for start in range(0, len(columns), across)]
