"""An endpoint as Graphviz source. Sizes are in points, and no text is smaller than 10.

A rule of any form becomes rows of `Box`es joined by `Edge`s, which say what is drawn. A `Layout`
says how, and `as_dot` writes both. Labels are plain or records: the Graphviz that we carry cannot
read HTML-like ones.
"""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import graphviz

from treesurr.endpoint import wording
from treesurr.endpoint.endpoint import Endpoint
from treesurr.endpoint.record import Description
from treesurr.endpoint.rule import Branch, Rule
from treesurr.errors import check_choice, counted

# --------------------------------------------------------------------------------------------------
# How wide text is, and where to break it, without having a font to measure.
#
# The reader's browser chooses the font of an SVG, so widths are estimated for a broad serif face.
# --------------------------------------------------------------------------------------------------

# Typst carries the first. The others are about as narrow, and come with the common systems.
FONT_FAMILIES = "Libertinus Serif,Times New Roman,Times,Liberation Serif,serif"

_BOLD_FACTOR = 1.1
_EMS = {
    **dict.fromkeys(" .,:;'|ijl", 0.32),
    **dict.fromkeys('!"()[]/\\-ftrIJ', 0.42),
    **dict.fromkeys("abcdeghknopqsuvxyz?*_", 0.58),
    **dict.fromkeys("0123456789", 0.62),
    **dict.fromkeys("ABCDEFGHKLNOPQRSTUVXYZ", 0.76),
    **dict.fromkeys("w<>=+−×≤≥&#~^", 0.84),
}
_OTHER_EMS = 1.02


def text_width(text: str, size: float, *, bold: bool = False) -> float:
    """The room, in points, that one line needs."""
    letters = map(_base_letter, text)
    ems = sum(_EMS.get(letter, _OTHER_EMS) for letter in letters if letter)
    return ems * size * (_BOLD_FACTOR if bold else 1)


def wrap(text: str, room: float, size: float, *, bold: bool = False) -> list[str]:
    """Lines no wider than `room` points, broken at spaces, and inside a word only if need be."""

    def fits(line: str) -> bool:
        return text_width(line, size, bold=bold) <= room

    lines = [""]
    for word in filter(None, re.split(r"(?<![<>≤≥≠]) ", text)):  # A sign stays with its number.
        if fits(joined := f"{lines[-1]} {word}".lstrip(" ")):
            lines[-1] = joined
            continue
        lines.append("")
        for letter in word:
            if not fits(lines[-1] + letter):
                lines.append("")
            lines[-1] += letter
    return [line for line in lines if line]


def _base_letter(letter: str) -> str:
    """An accent adds no width."""
    return "" if unicodedata.combining(letter) else unicodedata.normalize("NFD", letter)[0]


# --------------------------------------------------------------------------------------------------
# Boxes and edges, and how each kind of box looks.
# --------------------------------------------------------------------------------------------------

# templates/diagram.css sets a leaf's score at the same size.
_SMALL, _BODY, _SCORE, _TITLE = 10, 12, 13, 16
_PADDING = 4


@dataclass(frozen=True)
class Box:
    """A box, and through its `edges` all that lies below it.

    `kind` names its look. Each of its `fields` is a compartment, in which each phrase starts a
    line. `shade` runs from 0 to 1.
    """

    name: str
    kind: str
    fields: Sequence[Sequence[str]]
    shade: float | None = None
    edges: tuple[Edge, ...] = ()

    @property
    def depth(self) -> int:
        """The most edges on the way to a box that has none."""
        return max((1 + edge.box.depth for edge in self.edges), default=0)


@dataclass(frozen=True)
class Edge:
    """An arrow to a box, labelled with the answer that leads there; without one, a plain line."""

    box: Box
    answer: str = ""


# Each row lies under the one before it. A tree is one row of one box.
Rows: TypeAlias = Sequence[Sequence[Box]]


@dataclass(frozen=True)
class Look:
    """A kind of box: the size of its text, the `room` for a line, and Graphviz's attributes.

    `bold` is the position and size of a line that the style sheet sets in bold.
    """

    size: int
    room: float
    attributes: dict[str, str]
    bold: tuple[int, int] | None = None
    flush_left: bool = False


_ROUNDED = {"shape": "box", "style": "rounded", "penwidth": "1.2"}
_CARD = {"shape": "record", "style": "filled"}
_LOW = {"height": "0.25", "margin": "0.04,0.04"}
_LOOKS = {
    "question": Look(_BODY, 180, _ROUNDED),
    "leaf": Look(_SMALL, 135, _CARD | {"class": "treesurr-leaf"}, bold=(1, _SCORE)),
    "score": Look(_SMALL, math.inf, {"shape": "box", "style": "filled"}),
    "link": Look(_SMALL, math.inf, {"shape": "box", "style": "dashed"}),
    "item": Look(_SMALL, 200, _ROUNDED | _LOW),
    "band": Look(_SMALL, 90, _CARD | _LOW),
    "reply": Look(_SMALL, 130, _CARD | _LOW),
    "formula": Look(_BODY, 460, _CARD | {"class": "treesurr-formula"}, (0, _BODY), flush_left=True),
}


@dataclass(frozen=True)
class Layout:
    """How boxes are set out. A `tight` layout, for a page, has small questions and small gaps."""

    sideways: bool = False
    tight: bool = False
    question_room: float = _LOOKS["question"].room

    def look(self, box: Box) -> Look:
        """The look of the box's kind, in this layout."""
        look = _LOOKS[box.kind]
        if box.kind == "question":
            return replace(look, size=_SMALL if self.tight else _BODY, room=self.question_room)
        return look

    def lines(self, box: Box) -> list[list[str]]:
        """The lines in each of the box's compartments."""
        if box.kind == "score" and self.sideways:  # Leaves are stacked, so height is scarce.
            return [[": ".join(box.fields[0])]]
        look = self.look(box)
        return [_wrapped(phrases, look.room, look.size) for phrases in box.fields]

    def width(self, box: Box) -> float:
        """The width of the box alone."""
        look, lines = self.look(box), [line for each in self.lines(box) for line in each]
        widths = [text_width(line, look.size) for line in lines]
        if look.bold:
            at, size = look.bold
            widths.append(text_width(lines[at], size, bold=True))
        return max(widths) + 2 * _PADDING


def _wrapped(phrases: Sequence[str], room: float, size: int) -> list[str]:
    return [line for phrase in phrases for line in wrap(phrase, room, size)]


# --------------------------------------------------------------------------------------------------
# A tree or a formula as boxes, under a question for each gate.
# --------------------------------------------------------------------------------------------------

_FORMULA_SHADE = 0.2


def tree_boxes(rule: Rule, description: Description, *, counts: bool = True) -> Box:
    """The first box of the rule. Without `counts`, a leaf has only its number and its score."""
    rows = {row.number: row for row in wording.rule_table(rule, description)}
    scores = [*(row.value for row in rows.values()), *(rule.limits or ())]

    def leaf(branch: Branch) -> Box:
        row, place = rows[branch.number], wording.place(branch.number)
        name, shade = place.lower().replace(" ", "_"), _shade(row.value, scores)
        if not counts:
            return Box(name, "score", [[place, row.score]], shade)
        fields = [[place, f"Score {row.score}", wording.meaning(row.value, rule, description)]]
        if row.subjects is not None:
            shares = [f"{share} of {arm}" for arm, share in row.shares]
            fields.append([counted(row.subjects, "subject"), *shares])
        return Box(name, "leaf", fields, shade)

    def fork(asked: wording.Question, path: str, at_most: Box, above: Box) -> Box:
        edges = Edge(at_most, asked.at_most), Edge(above, asked.above)
        return _question(f"question_{path}", asked, *edges)

    if rule.branches():
        top = wording.walk_questions(rule, description, leaf, fork)
    else:
        top = _formula(wording.sum_lines(rule, description))
    for gate in reversed(rule.gate_branches()):
        asked = wording.question(gate.answers[0], rule, description)
        top = _question(f"ask_{-gate.number}", asked, Edge(leaf(gate), "yes"), Edge(top, "no"))
    return top


def _question(name: str, asked: wording.Question, *edges: Edge) -> Box:
    """The comparison gets a line of its own, so that a threshold stays with its sign and unit."""
    phrases = [asked.subject, f"{asked.test}?"] if asked.test else [f"{asked.subject}?"]
    return Box(name, "question", [[*asked.before, *phrases]], edges=edges)


def _formula(lines: Sequence[str]) -> Box:
    return Box("formula", "formula", [[line] for line in lines], _FORMULA_SHADE)


def _shade(score: float, scores: list[float]) -> float:
    low, high = min(scores) / 2, max(scores) / 2  # Halved so that the difference cannot overflow.
    return (score / 2 - low) / (high - low) if high > low else 0.5


# --------------------------------------------------------------------------------------------------
# A point table as small trees, in rows of a given width.
#
# An item's tree asks about one measurement, so it is drawn as one root with a leaf for each band.
# --------------------------------------------------------------------------------------------------

# What a box needs beside its own width in a row.
_GAP = 10


def point_rows(rule: Rule, description: Description, room: float) -> list[list[Box]]:
    """The rows of the gates, then those of the items, and last the equation alone."""
    items = wording.item_table(rule, description)
    most = max((points for item in items for _, points in item.bands), default=0) or 1
    trees = [tree for item in items for tree in _divided(item.title, _bands(item, most), room)]
    rows = _in_rows(_gate_trees(rule, description), room) + _in_rows(trees, room)
    named = [[_named(box, f"tree_{y}_{x}") for x, box in enumerate(r)] for y, r in enumerate(rows)]
    summed = wording.sum_lines(rule, description)
    return [*named, [_formula([" ".join(summed[:2]), *summed[2:]])]]


def _gate_trees(rule: Rule, description: Description) -> list[Box]:
    trees = []
    for gate, row in zip(rule.gate_branches(), wording.rule_table(rule, description), strict=True):
        asked = wording.question(gate.answers[0], rule, description)
        stop = [f"Stop: score {row.score}", wording.meaning(gate.value, rule, description)]
        onward = "Go on" if -gate.number == len(rule.gates) else f"Ask gate {1 - gate.number}"
        replies = [Box("", "reply", [["yes"], stop]), Box("", "reply", [["no"], [onward]])]
        trees.append(_small_tree(f"{wording.place(gate.number)}: {asked}", replies))
    return trees


def _bands(item: wording.ItemRows, most: int) -> list[Box]:
    # If one band needs two lines, each with two ends gets two, so that the boxes match.
    stacked = any(text_width(band, _SMALL) > _LOOKS["band"].room for band, _ in item.bands)
    boxes = []
    for (band, points), ends in zip(item.bands, item.ends, strict=True):
        phrases = [f"{ends[0]} and", ends[1]] if stacked and len(ends) == 2 else [band]
        boxes.append(Box("", "band", [phrases, [counted(points, "point")]], points / most))
    return boxes


def _small_tree(title: str, leaves: list[Box]) -> Box:
    return Box("", "item", [[title]], edges=tuple(map(Edge, leaves)))


def _divided(title: str, bands: list[Box], room: float) -> list[Box]:
    """One small tree, or several if the bands do not fit in a row."""
    groups: list[list[Box]] = [[]]
    for band in bands:
        if groups[-1] and _breadth(_small_tree(title, [*groups[-1], band])) > room:
            groups.append([])
        groups[-1].append(band)
    return [_small_tree(f"{title}, continued" if at else title, g) for at, g in enumerate(groups)]


def _in_rows(trees: list[Box], room: float) -> list[list[Box]]:
    rows: list[list[Box]] = []
    for tree in trees:
        if not rows or sum(_breadth(each) + 2 * _GAP for each in rows[-1]) + _breadth(tree) > room:
            rows.append([])
        rows[-1].append(tree)
    return rows


def _breadth(box: Box) -> float:
    """The room that a box and those below it take in a row."""
    return max(Layout().width(box) + _GAP, sum(_breadth(edge.box) for edge in box.edges))


def _named(box: Box, name: str) -> Box:
    edges = (replace(e, box=_named(e.box, f"{name}_{at}")) for at, e in enumerate(box.edges))
    return replace(box, name=name, edges=tuple(edges))


# --------------------------------------------------------------------------------------------------
# Rows of boxes in the DOT language.
# --------------------------------------------------------------------------------------------------

_INK, _LINE = "#16222e", "#5b6b7b"
# The shade darkens steadily with the score, so that it survives printing in greyscale.
_LOWEST_RGB, _HIGHEST_RGB = (243, 248, 252), (158, 196, 226)
_CAPTION_ROOM = 560
_POINTS_PER_INCH = 72
_SPACE_EMS = 0.25


def as_dot(rows: Rows, layout: Layout, title: str = "", notes: Sequence[str] = ()) -> str:
    """The source of a diagram, with any title above it and any notes below."""
    graph = _empty_graph(layout, small_trees=any(row[0].kind == "item" for row in rows))
    with graph.subgraph(name="cluster_rule" if title else None) as frame:
        if title:  # A graph has one label, which the notes take, so this goes on an unseen frame.
            frame.attr(label=_title(title), labelloc="t", fontsize=str(_TITLE), labeljust="c")
            frame.attr(peripheries="0", margin="0", **{"class": "treesurr-title"})
        above: list[str] = []
        for row in rows:
            ends = [end for box in row for end in _add_box(frame, box, layout)]
            _stack(frame, above, [box.name for box in row])
            above = ends
    if notes:
        graph.attr(label=_caption(notes), labelloc="b", fontsize=str(_SMALL))
    return graph.source


def _empty_graph(layout: Layout, *, small_trees: bool) -> graphviz.Digraph:
    """A graph with the diagram's fonts, colours and spacing. Graphviz takes these in inches."""
    size = _SMALL if layout.tight else _BODY
    font = {"fontname": FONT_FAMILIES, "fontcolor": _INK, "fontsize": str(size)}
    gaps, boxes = {"nodesep": "0.12", "ranksep": "0.35", "pad": "0.2"}, {"margin": "0.08,0.07"}
    if layout.tight:
        gaps = {"nodesep": "0.07", "ranksep": "0.2" if layout.sideways else "0.3", "pad": "0.02"}
        boxes = {"margin": "0.04,0.05", "height": "0.25"}
    if small_trees:
        gaps |= {"nodesep": "0.12", "ranksep": "0.16"}
    order = {"rankdir": "LR" if layout.sideways else "TB", "ordering": "out", "labeljust": "l"}
    return graphviz.Digraph(
        "endpoint",
        graph_attr={**font, **gaps, **order, "bgcolor": "white"},
        node_attr={**font, **boxes, "color": _LINE},
        edge_attr={**font, "color": _LINE, "arrowsize": "0.7"},
    )


def _add_box(graph: graphviz.Digraph, box: Box, layout: Layout) -> list[str]:
    """The box and all below it. Returns the names of the boxes at which its paths end."""
    ends = [end for edge in box.edges for end in _add_box(graph, edge.box, layout)]
    look, width = layout.look(box), f"{layout.width(box) / _POINTS_PER_INCH:.2f}"
    graph.node(
        box.name,
        _label(box, layout),
        fontsize=str(look.size),
        width=width,
        fillcolor=_fill(box.shade),
        **look.attributes,
    )
    port, gap = "w" if layout.sideways else "n", " " if layout.tight else "  "
    # Sideways in a frame, Graphviz stacks edges from the bottom up, and leaf 1 belongs at the top.
    for edge in reversed(box.edges) if layout.sideways and graph.name else box.edges:
        if edge.answer:
            graph.edge(box.name, edge.box.name, f"{gap}{edge.answer} ", headport=port)
        else:
            graph.edge(box.name, edge.box.name, arrowhead="none", weight="20", headport=port)
    return ends or [box.name]


def _stack(graph: graphviz.Digraph, above: list[str], below: list[str]) -> None:
    """Put one row under another, by unseen edges through an unseen joint."""
    if not above:
        return
    joint = f"above_{below[0]}"
    graph.node(joint, "", shape="point", width="0.01", style="invis")
    for tail, head in [*((name, joint) for name in above), *((joint, name) for name in below)]:
        graph.edge(tail, head, style="invis")


def _label(box: Box, layout: Layout) -> str:
    look, fields = layout.look(box), layout.lines(box)
    if look.attributes["shape"] != "record":
        return "\\n".join(_literal(line) for lines in fields for line in lines)
    end = "\\l" if look.flush_left else "\\n"
    stacked = "|".join("".join(_in_record(line) + end for line in lines) for lines in fields)
    # A record's fields run across the tree's direction, and braces turn them.
    return stacked if layout.sideways else f"{{{stacked}}}"


def _title(title: str) -> str:
    lines = wrap(title, _CAPTION_ROOM, _TITLE, bold=True)
    return "\\n".join(map(_literal, [*lines, _blank(lines, _TITLE, bold=True)]))


def _caption(notes: Sequence[str]) -> str:
    lines = _wrapped(notes, _CAPTION_ROOM, _SMALL)
    return "".join(f"{_literal(line)}\\l" for line in [_blank(lines, _SMALL), *lines])


def _blank(lines: list[str], size: int, *, bold: bool = False) -> str:
    """A blank line with enough spaces to claim room for `lines`: a graph's label has no width."""
    width = max(text_width(line, size, bold=bold) for line in lines)
    return " " * math.ceil(width / (_SPACE_EMS * size))


def _fill(shade: float | None) -> str:
    if shade is None:
        return "white"
    pairs = zip(_LOWEST_RGB, _HIGHEST_RGB, strict=True)
    return "#" + "".join(f"{round(low + shade * (high - low)):02x}" for low, high in pairs)


def _literal(line: str) -> str:
    """Graphviz reads entities and backslash codes, such as \\N, and takes <...> for HTML."""
    return line.replace("\\", "\\\\").replace("&", "&amp;").replace("<", "&lt;")


def _in_record(line: str) -> str:
    return re.sub(r"[{}|>]", lambda mark: f"&#{ord(mark[0])};", _literal(line))


# --------------------------------------------------------------------------------------------------
# An endpoint's whole diagram, with its title and notes.
# --------------------------------------------------------------------------------------------------

DIRECTIONS = ("top-down", "left-to-right")
_MOST_LEAVES_ACROSS = 8
# Stated lines have one question on each level, so it can be wide.
_CONDITION_ROOM = 360
TREE_GUIDE = "Follow the answers to a leaf to find a subject's score. Darker is higher."
POINTS_GUIDE = "Take the points of one band from each item, and add them up. Darker is more points."


def dot_source(endpoint: Endpoint, *, direction: str | None = None, caption: bool = True) -> str:
    """The diagram in the DOT language.

    `direction` is "top-down" or "left-to-right"; by default a tree too wide for the first gets
    the second. Without `caption`, the title and the notes with the fingerprint are left out.
    """
    rule, description = endpoint.rule, endpoint.description
    if direction is None:
        is_wide = rule.size > _MOST_LEAVES_ACROSS and not rule.conditions
        direction = "left-to-right" if is_wide else "top-down"
    check_choice("direction", direction, DIRECTIONS)
    layout = Layout(sideways=direction == "left-to-right" and rule.family == "tree")
    if rule.conditions:
        layout = replace(layout, question_room=_CONDITION_ROOM)
    if rule.form == "points":
        rows = point_rows(rule, description, _CAPTION_ROOM)
    else:
        rows = [[tree_boxes(rule, description)]]
    if not caption:
        return as_dot(rows, layout)
    return as_dot(rows, layout, wording.heading(description), _notes(endpoint))


def _notes(endpoint: Endpoint) -> list[str]:
    rule, description, cautions = endpoint.rule, endpoint.description, endpoint.record.cautions
    notes = [*wording.scale_sentences(rule, description), wording.missing_values(rule)]
    notes += [*wording.rounding_sentences(rule, description), *wording.landmark_sentences(rule)]
    notes.append(wording.learned_from(description, endpoint.record))
    if rule.form == "points" and rule.parts:
        notes.insert(0, POINTS_GUIDE)
    if rule.family == "tree" and rule.inputs:
        notes.insert(0, TREE_GUIDE)
        notes.append("A percentage of an arm is the share of its subjects who end there.")
    notes.append(wording.verdict_text(endpoint.record, brief=True))
    if cautions:
        notes.append(f"The endpoint file records {counted(len(cautions), 'caution')}.")
    return [*notes, f"Fingerprint (SHA-256): {endpoint.fingerprint}"]
