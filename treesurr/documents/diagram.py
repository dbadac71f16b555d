"""The picture of an endpoint: of a stated width, divided among pages, or as a scoring sheet."""

import json
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import count
from pathlib import Path

from treesurr.documents.boxes import Box, as_dot, boxes_of
from treesurr.documents.drawing import DIRECTIONS, Drawing, Legend, fit
from treesurr.endpoint import wording
from treesurr.endpoint.endpoint import Endpoint, check_endpoint
from treesurr.endpoint.response import better_score
from treesurr.endpoint.rule import Rule
from treesurr.endpoint.wording import landmark_sentences, scale_sentences, with_meaning
from treesurr.errors import TreesurrError, check_choice, counted
from treesurr.files import PathLike, write_file
from treesurr.report.blocks import PORTRAIT_ROOM, Figure, Link, run_together
from treesurr.report.typeset import Picture, check_covered, compile_template, fonts_with

# --------------------------------------------------------------------------------------------------
# A point table as a form to print and fill in by hand.
# --------------------------------------------------------------------------------------------------

_PURPOSE = (
    "This is an endpoint for comparing the arms of a trial, and no guide to one patient's care."
)
_LETTERS_ACROSS, _MOST_SHEET_ROWS = 90, 40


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
    return Sheet(wording.heading(endpoint.description), first.decode(), content=content)


def sheet_pdf(endpoint: Endpoint, font: PathLike | None, paper: str) -> bytes:
    """The sheet as a PDF file."""
    return _pdf(_content(endpoint), font, paper)


def _pdf(content: str, font: PathLike | None, paper: str = "letter") -> bytes:
    with fonts_with(font) as fonts:
        check_covered(content, fonts, "or change the label")
        inputs = {"sheet": content, "paper": paper}
        return compile_template("sheet.typ", inputs, fonts, pdf_standards="1.7")


def _content(endpoint: Endpoint) -> str:
    """All the sheet's words as JSON, which the template never reads as markup."""
    rule, description = endpoint.rule, endpoint.description
    if not has_sheet(endpoint):
        raise TreesurrError(
            "A scoring sheet needs a point table with at least one item, and this endpoint is a "
            f"{wording.shape(rule)}. For its diagram, leave out --sheet (sheet= in Python)."
        )
    gates = [
        {
            "question": str(wording.question(gate.answers[0], rule, description)),
            "score": with_meaning(gate.value, rule, description),
        }
        for gate in rule.gate_branches()
    ]
    items = wording.item_table(rule, description)
    content = {
        "title": wording.heading(description),
        "verdict": wording.verdict_text(endpoint.record, brief=True),
        "against": bool(wording.objections(endpoint.record)),
        "gates": gates,
        "items": [{"title": item.title, "bands": item.bands} for item in items],
        "equation": wording.equation(rule, description),
        "totals": _totals(wording.total_scores(rule)),
        "notes": [
            *scale_sentences(rule, description),
            wording.missing_values(rule),
            *landmark_sentences(rule),
            *wording.rounding_sentences(rule, description),
            wording.boundary_sentence(rule),
            _PURPOSE,
        ],
        "fingerprint": endpoint.fingerprint,
    }
    return json.dumps(content, ensure_ascii=False)


def _totals(scores: list[str]) -> list[list[list[tuple[str, str]]]]:
    """Tables that each fit a page, as columns of totals with their scores."""
    pairs = [(str(total), score) for total, score in enumerate(scores)]
    letters = max(len(pairs[-1][0]), 4) + max(4, *map(len, scores)) + 5
    across = max(_LETTERS_ACROSS // letters, 1)
    down = min(
        5 * math.ceil(len(pairs) / across / 5), _MOST_SHEET_ROWS
    )  # Columns start at round totals.
    columns = [pairs[start : start + down] for start in range(0, len(pairs), down)]
    return [columns[start : start + across] for start in range(0, len(columns), across)]


# --------------------------------------------------------------------------------------------------
# The words around a diagram: its key, any warning, and its caption.
# --------------------------------------------------------------------------------------------------


def _legend(endpoint: Endpoint) -> Legend:
    """What stays on a figure that has no caption."""
    rule = endpoint.rule
    shaded = bool(rule.trees or rule.conditions) and bool(rule.variables)
    darker = (
        "Darker is more points."
        if rule.form == "points"
        else "Scores are in bold, and darker is higher."
    )
    better = (better_score(endpoint) or "").capitalize()
    key = run_together((darker if shaded else "", f"{better} scores are better." if better else ""))
    warning = ""
    if wording.objections(endpoint.record):
        warning = wording.verdict_text(endpoint.record, brief=True)
    return Legend(warning, key, shaded)


def _guide(endpoint: Endpoint, tops: Sequence[Box]) -> str:
    """How to read the boxes."""
    rule = endpoint.rule
    if rule.form == "points":
        return "Take the points of one band from each item, and add them up." if rule.parts else ""
    leaves = [box for box in tops[0].ends if box.kind == "leaf"]
    counts = " and its number of subjects (n)" if any(box.phrases[-1] for box in leaves) else ""
    return (
        f"Each {'leaf' if rule.branches() else 'gate'} gives its score{counts}." if leaves else ""
    )


def _scoring_rules(rule: Rule) -> tuple[list[str], list[str]]:
    """Those that change what the figure means, and those needed only to score a subject."""
    missing, times = [wording.missing_values(rule)], landmark_sentences(rule)
    if not rule.inputs:
        return missing, []
    on_competing = 1 if any(each.competing for each in rule.event_times) else 0
    return times[:on_competing], missing + times[on_competing:]


def _notes(endpoint: Endpoint, tops: Sequence[Box]) -> tuple[str, ...]:
    """The paragraphs of the caption that is drawn."""
    rule, description, record = endpoint.rule, endpoint.description, endpoint.record
    reading = (
        _guide(endpoint, tops),
        *scale_sentences(rule, description),
        *_scoring_rules(rule)[0],
        *wording.rounding_sentences(rule, description),
        wording.learned_from(description, record),
    )
    verdict = "" if wording.objections(record) else wording.verdict_text(record, brief=True)
    if record.cautions:
        verdict += f" The endpoint file records {counted(len(record.cautions), 'caution')}."
    return run_together(reading), verdict.strip(), f"Fingerprint (SHA-256): {endpoint.fingerprint}"


def _caption(endpoint: Endpoint, legend: Legend) -> str:
    """The caption as text, which has room for the rules on missing values and times as well."""
    reading, *others = legend.notes
    rules = _scoring_rules(endpoint.rule)[1]
    return run_together((f"{legend.title}.", reading, *rules, legend.warning, *others))


# --------------------------------------------------------------------------------------------------
# The picture of an endpoint, for a file or a notebook.
# --------------------------------------------------------------------------------------------------

_POINTS_IN = {"mm": 72 / 25.4, "cm": 72 / 2.54, "in": 72.0, "pt": 1.0}
_MM = _POINTS_IN["mm"]
# The text of an A4 page with margins of an inch. That of a Letter page is wider.
_TEXT_WIDTH = 451.0
_MOST_HEIGHT_MM, _MOST_WIDTH_MM = 240, 2000
_SIZES = (10, 9, 8)


def render(
    endpoint: Endpoint,
    path: PathLike | None = None,
    *,
    width: str | None = None,
    direction: str | None = None,
    caption: bool = True,
    counts: bool = True,
    font: PathLike | None = None,
    sheet: bool = False,
) -> Picture:
    """Draw an endpoint.

    Parameters
    ----------
    endpoint : Endpoint
        A learner's `endpoint_`, or the result of `load_endpoint`.
    path : path, optional
        A .svg, .pdf, .png, .tiff or .dot file to write, or a .txt file for the caption.
    width : str, optional
        The figure's width, such as "170mm", "8.5cm", "6.5in" or "468pt". The rule is laid out to
        fit it, with no text under 8 pt and a height of at most 240 mm, or else is refused. By
        default the figure fits the text of an A4 or Letter page, and grows if it must.
    direction : {"top-down", "left-to-right"}, optional
        By default top-down if that fits. Only a tree or a stated rule turns.
    caption : bool
        Whether to draw the caption under the figure. Either way the result's `caption` has it as
        text, and a verdict against the endpoint is drawn.
    counts : bool
        Whether each leaf shows its number of subjects.
    font : path, optional
        A font file or folder, for characters that the built-in fonts lack in PDF, PNG and TIFF.
    sheet : bool
        Instead of the diagram, a point table's scoring sheet, to print and fill in by hand. Its
        `path` ends in .pdf.
    """
    check_endpoint(endpoint)
    if sheet and width is not None:
        raise TreesurrError("A scoring sheet fills a page. Leave out --width (width= in Python).")
    if sheet:
        picture: Picture = scoring_sheet(endpoint, font)
    else:
        picture = _diagram(endpoint, width, direction, caption, counts)
    if path is not None:
        picture.save(path, font=font)
    return picture


def _diagram(
    endpoint: Endpoint, width: str | None, direction: str | None, caption: bool, counts: bool
) -> Picture:
    tops, bare = boxes_of(endpoint.rule, endpoint.description, counts=counts), _legend(endpoint)
    title = wording.heading(endpoint.description)
    whole = replace(bare, title=title, notes=_notes(endpoint, tops))
    legend, ways = whole if caption else bare, _ways(endpoint)
    if direction is not None:
        check_choice("direction", direction, DIRECTIONS)
        ways = (direction,)
    if width is None:
        drawing = _at_any_size(tops, legend, ways)
    else:
        drawing = _at_width(tops, legend, ways, width)
    notes = [legend.warning, legend.key, legend.title, *legend.notes]
    dot = as_dot(tops, notes, sideways=drawing.sideways)
    return Picture(title, drawing.svg(title), dot, caption=_caption(endpoint, whole))


def _ways(endpoint: Endpoint) -> tuple[str, ...]:
    """Stated lines read best as a flow chart, which is the sideways arrangement."""
    return DIRECTIONS[::-1] if endpoint.rule.conditions else DIRECTIONS


def _at_any_size(tops: Sequence[Box], legend: Legend, ways: Sequence[str]) -> Drawing:
    """A page's text if that is room enough; or else taller, and as much wider as it must be."""
    rooms = ((_TEXT_WIDTH * 1.2**step, math.inf) for step in count())
    on_a_page = fit(tops, legend, (_TEXT_WIDTH, _MOST_HEIGHT_MM * _MM), _SIZES, ways)
    return on_a_page or next(filter(None, (fit(tops, legend, r, _SIZES, ways) for r in rooms)))


def _at_width(tops: Sequence[Box], legend: Legend, ways: Sequence[str], width: str) -> Drawing:
    def fitted(mm: float) -> Drawing | None:
        return fit(tops, legend, (mm * _MM, _MOST_HEIGHT_MM * _MM), _SIZES, ways)

    if drawing := fitted(asked := _millimetres(width)):
        return drawing
    problem = (
        f"The figure does not fit a width of {width} and a height of {_MOST_HEIGHT_MM} mm with "
        f"text of {_SIZES[-1]} pt."
    )
    narrow, wide = math.floor(asked), _MOST_WIDTH_MM
    if not fitted(wide):
        raise TreesurrError(
            f"{problem} No width is enough. Leave out --width (width= in Python) for a taller "
            "figure, or take the dossier's."
        )
    while wide - narrow > 1:
        middle = (narrow + wide) // 2
        narrow, wide = (narrow, middle) if fitted(middle) else (middle, wide)
    raise TreesurrError(
        f"{problem} It needs {wide}mm. Shorter labels, or leaving out the caption or the counts, "
        "can make it smaller."
    )


def _millimetres(width: object) -> float:
    found = re.fullmatch(r"(\d*\.?\d+) *(mm|cm|in|pt)", str(width).strip().lower())
    mm = float(found[1]) * _POINTS_IN[found[2]] / _MM if found else 0
    if not 10 <= mm <= _MOST_WIDTH_MM:
        raise TreesurrError(
            f"The width must be a length from 10mm to {_MOST_WIDTH_MM}mm, with its unit (mm, cm, "
            f'in or pt), such as "170mm"; got {width!r}.'
        )
    return mm


# --------------------------------------------------------------------------------------------------
# A rule's diagram in a document. One that is too large for a page is divided, and never scaled.
# --------------------------------------------------------------------------------------------------

# The FDA asks for 9 pt or more in a submission, inside figures too.
_SIZES_IN_DOCUMENTS = (10, 9)


@dataclass(frozen=True)
class DiagramPart:
    """One drawing, numbered from 1, with the parts that it comes from and leads to."""

    number: int
    drawing: Drawing
    parent: int | None = None
    children: tuple[int, ...] = ()


def figures(endpoint: Endpoint) -> list[Figure]:
    """The rule's diagram as a document's figures. A formula needs none."""
    rule = endpoint.rule
    if rule.family != "tree" and not rule.trees:
        return []
    tops = boxes_of(rule, endpoint.description)
    parts = (_paged_tree if rule.family == "tree" else _paged_items)(endpoint, tops)
    name = f"The {rule.noun}" if rule.family == "tree" else "The point table"
    return [_figure(part, len(parts), name, _guide(endpoint, tops)) for part in parts]


def _figure(part: DiagramPart, n_parts: int, name: str, guide: str) -> Figure:
    name += f", part {part.number} of {n_parts}" if n_parts > 1 else ""
    links = [Link(f"From part {part.parent}", f"part{part.parent}")] if part.parent else []
    links += [Link(f"To part {child}", f"part{child}") for child in part.children]
    return Figure(
        caption=f"{name}. {guide}" if part.number == 1 else f"{name}.",
        svg=part.drawing.svg(name),
        alt=f"{name}, as a diagram. The rule table gives the same rule as text.",
        anchor=f"part{part.number}",
        links=tuple(links),
    )


def _on_a_page(endpoint: Endpoint, tops: Sequence[Box]) -> Drawing | None:
    room = min(PORTRAIT_ROOM[0], _TEXT_WIDTH), PORTRAIT_ROOM[1]
    return fit(tops, _legend(endpoint), room, _SIZES_IN_DOCUMENTS, _ways(endpoint))


def _paged_items(endpoint: Endpoint, boxes: Sequence[Box]) -> list[DiagramPart]:
    """A point table's items, as many to a part as fit, and with the last its equation."""
    *items, equation = boxes
    parts: list[DiagramPart] = []
    while items:
        for taken in range(len(items), 0, -1):
            if drawing := _on_a_page(
                endpoint, items[:taken] if items[taken:] else [*items, equation]
            ):
                break
        else:
            raise TreesurrError("An item of the table is too long for a page. Shorten its label.")
        parts.append(DiagramPart(len(parts) + 1, drawing))
        items = items[taken:]
    return parts


def _paged_tree(endpoint: Endpoint, tops: Sequence[Box]) -> list[DiagramPart]:
    """The whole tree if it fits a page, or else parts that each do."""
    parts: list[DiagramPart] = []
    waiting: list[tuple[Box, int | None]] = [(tops[0], None)]
    for number, (top, parent) in enumerate(waiting, 1):  # The list grows as parts are cut off.
        first = len(waiting) + 1
        drawing, rest = _largest_part(endpoint, top, first)
        waiting += [(box, number) for box in rest]
        parts.append(DiagramPart(number, drawing, parent, tuple(range(first, first + len(rest)))))
    return parts


def _largest_part(endpoint: Endpoint, top: Box, first: int) -> tuple[Drawing, list[Box]]:
    """As many levels under `top` as fit, and the subtrees left for later parts."""
    depth = top.depth
    # Cutting just above the last questions would make a part of each, so stop three levels short.
    for levels in (depth, *range(depth - 3 if depth > 3 else depth - 1, 0, -1)):
        kept, rest = _cut(top, levels, first)
        if drawing := _on_a_page(endpoint, [kept]):
            return drawing, rest
    raise TreesurrError("A question of the tree is too long for a page. Shorten its label.")


def _cut(top: Box, levels: int, first: int) -> tuple[Box, list[Box]]:
    """`levels` of questions, and the subtrees below them, which are parts `first`, `first` + 1…"""
    rest: list[Box] = []

    def kept(box: Box, levels: int) -> Box:
        if box.edges and levels == 0:
            rest.append(box)
            return Box(
                box.name, "link", ("Go to", f"part\N{NO-BREAK SPACE}{first + len(rest) - 1}")
            )
        edges = (replace(edge, box=kept(edge.box, levels - 1)) for edge in box.edges)
        return replace(box, edges=tuple(edges))

    return kept(top, levels), rest
