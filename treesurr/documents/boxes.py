"""What a diagram shows: a rule of any form as boxes joined by edges, and as Graphviz source.

`drawing.py` decides where the boxes go.
"""

from __future__ import annotations

import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import graphviz

from treesurr.endpoint import wording
from treesurr.endpoint.record import Description
from treesurr.endpoint.rule import Branch, Rule
from treesurr.errors import counted

# Typst carries the first. The others are about as narrow, and come with the common systems.
FONT_FAMILIES = "Libertinus Serif,Times New Roman,Times,Liberation Serif,serif"
INK, LINE = "#16222e", "#4d5a68"
# The shade darkens steadily with the score, so that it survives printing in greyscale.
_LOWEST_RGB, _HIGHEST_RGB = (247, 251, 255), (126, 178, 220)


@dataclass(frozen=True)
class Box:
    """A box, and through its `edges` all that lies below it. "Yes" is always the first edge.

    Each of its `phrases` starts a line, and `bold` is the position of one that stands out.
    `shade` runs from 0 to 1.
    """

    name: str
    kind: Literal["question", "leaf", "link", "item", "formula"]
    phrases: tuple[str, ...]
    bold: int | None = None
    shade: float | None = None
    edges: tuple[Edge, ...] = ()

    @property
    def depth(self) -> int:
        """The most edges on the way to a box that has none."""
        return max((1 + edge.box.depth for edge in self.edges), default=0)

    @property
    def ends(self) -> list[Box]:
        """The boxes at which its paths end, in order."""
        return [box for box, _ in self.levels() if not box.edges]

    def levels(self, level: int = 0) -> Iterator[tuple[Box, int]]:
        """Itself and every box below it, each with the number of edges that lead there."""
        yield self, level
        for edge in self.edges:
            yield from edge.box.levels(level + 1)


@dataclass(frozen=True)
class Edge:
    """The way to a box, with any answer that leads there."""

    box: Box
    answer: str = ""


def fill(shade: float | None) -> str:
    """A box's colour."""
    if shade is None:
        return "white"
    pairs = zip(_LOWEST_RGB, _HIGHEST_RGB, strict=True)
    return "#" + "".join(f"{round(low + shade * (high - low)):02x}" for low, high in pairs)


def boxes_of(rule: Rule, description: Description, *, counts: bool = True) -> list[Box]:
    """A tree's or a formula's first box; or a point table's gates, items and equation."""
    if rule.form != "points":
        return [_first_box(rule, description, counts)]
    summed = wording.sum_lines(rule, description)
    equation = _formula([" ".join(summed[:2]), *summed[2:]])
    return [*_gate_items(rule, description), *_point_items(rule, description), equation]


# --------------------------------------------------------------------------------------------------
# A tree, stated lines or a formula, under a question for each gate.
# --------------------------------------------------------------------------------------------------

_MOST_PADDED = 3


def _first_box(rule: Rule, description: Description, counts: bool) -> Box:
    rows = {row.number: row for row in wording.rule_table(rule, description)}
    scores = [row.value for row in rows.values()]
    printed = _with_equal_decimals([row.score for row in rows.values()])

    def leaf(branch: Branch) -> Box:
        row, place = rows[branch.number], wording.place(branch.number)
        meaning = wording.meaning(row.value, rule, description)
        subjects = f"n = {row.subjects:,}" if counts and row.subjects is not None else ""
        shade = _shade(row.value, scores) if rule.branches() else None
        name = place.lower().replace(" ", "_")
        return Box(name, "leaf", (place, printed[row.score], meaning, subjects), 1, shade)

    def fork(asked: wording.Question, path: str, at_most: Box, above: Box) -> Box:
        yes, no = (at_most, above) if asked.at_most == "yes" else (above, at_most)
        return _question(f"question_{path}", asked, yes, no)

    if rule.branches():
        top = wording.walk_questions(rule, description, leaf, fork)
    else:
        top = _formula(wording.sum_lines(rule, description))
    for gate in reversed(rule.gate_branches()):
        asked = wording.question(gate.answers[0], rule, description)
        top = _question(f"ask_{-gate.number}", asked, leaf(gate), top)
    return top


def _with_equal_decimals(scores: list[str]) -> dict[str, str]:
    """671 is written 671.0 beside 569.8, but is not drawn out to match a long fraction."""
    parts = {score: score.partition(".") for score in scores}
    most = max((len(decimals) for _, _, decimals in parts.values()), default=0)
    if not 0 < most <= _MOST_PADDED or any("e" in score for score in scores):
        return {score: score for score in scores}
    return {score: f"{whole}.{rest.ljust(most, '0')}" for score, (whole, _, rest) in parts.items()}


def _question(name: str, asked: wording.Question, yes: Box, no: Box) -> Box:
    """The comparison is a phrase of its own, so that a threshold stays with its sign and unit."""
    phrases = [asked.subject, f"{asked.test}?"] if asked.test else [f"{asked.subject}?"]
    edges = Edge(yes, "Yes"), Edge(no, "No")
    return Box(name, "question", (*asked.before, *phrases), edges=edges)


def _formula(lines: Sequence[str]) -> Box:
    return Box("formula", "formula", tuple(lines), bold=0)


def _shade(score: float, scores: list[float]) -> float:
    low, high = min(scores) / 2, max(scores) / 2  # Halved so that the difference cannot overflow.
    return (score / 2 - low) / (high - low) if high > low else 0.5


# --------------------------------------------------------------------------------------------------
# A point table. An item asks about one measurement, and has a leaf for each band.
# --------------------------------------------------------------------------------------------------


def _gate_items(rule: Rule, description: Description) -> Iterator[Box]:
    for gate in rule.gate_branches():
        asked, number = wording.question(gate.answers[0], rule, description), -gate.number
        stop = f"Stop: score {wording.with_meaning(gate.value, rule, description)}"
        onward = "Go on" if number == len(rule.gates) else f"Ask gate {number + 1}"
        replies = [Box("", "leaf", ("Yes", stop), 1), Box("", "leaf", ("No", onward))]
        yield _item(f"gate_{number}", f"Gate {number}: {asked}", replies)


def _point_items(rule: Rule, description: Description) -> Iterator[Box]:
    items = wording.item_table(rule, description)
    most = max((points for item in items for _, points in item.bands), default=0) or 1
    for number, item in enumerate(items, 1):
        bands = [Box("", "leaf", (b, counted(n, "point")), 1, n / most) for b, n in item.bands]
        yield _item(f"item_{number}", item.title, bands)


def _item(name: str, title: str, leaves: list[Box]) -> Box:
    edges = (Edge(replace(leaf, name=f"{name}_{at}")) for at, leaf in enumerate(leaves, 1))
    return Box(name, "item", (title,), edges=tuple(edges))


# --------------------------------------------------------------------------------------------------
# The boxes in the DOT language, for whoever wants to edit the diagram in Graphviz.
# --------------------------------------------------------------------------------------------------

_STYLES = {"question": "rounded", "item": "rounded", "link": "dashed"}
_LETTERS_IN_A_BOX, _LETTERS_IN_A_NOTE = 40, 100


def as_dot(tops: Sequence[Box], notes: Sequence[str], *, sideways: bool) -> str:
    """The source of a diagram, with its notes below it."""
    font = {"fontname": FONT_FAMILIES, "fontcolor": INK, "fontsize": "10"}
    order = {"rankdir": "LR" if sideways else "TB", "ordering": "out", "labeljust": "l"}
    graph = graphviz.Digraph(
        "endpoint",
        graph_attr={**font, **order, "label": _label(notes, _LETTERS_IN_A_NOTE, "\\l")},
        node_attr={**font, "shape": "box", "color": LINE},
        edge_attr={**font, "color": LINE, "arrowsize": "0.7"},
    )
    for box, _ in (each for top in tops for each in top.levels()):
        label = _label(box.phrases, _LETTERS_IN_A_BOX, "\\l" if box.kind == "formula" else "\\n")
        graph.node(
            box.name, label, style=_STYLES.get(box.kind, "filled"), fillcolor=fill(box.shade)
        )
        for edge in box.edges:
            graph.edge(box.name, edge.box.name, f"  {edge.answer.lower()} ")
    return graph.source


def _label(phrases: Sequence[str], letters: int, end: str) -> str:
    """Graphviz reads entities and backslash codes, such as \\N, and takes <...> for HTML."""
    lines = (line for phrase in phrases for line in textwrap.wrap(phrase, letters))
    return "".join(
        line.replace("\\", "\\\\").replace("&", "&amp;").replace("<", "&lt;") + end
        for line in lines
    )
