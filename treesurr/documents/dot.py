"""An endpoint as Graphviz source. Sizes are in points, and no text is smaller than 10.

Labels are plain or records: the Graphviz that we carry cannot read HTML-like ones.
"""

import math
import re
import unicodedata
from dataclasses import dataclass, replace

import graphviz

from treesurr.endpoint import wording
from treesurr.endpoint.endpoint import Endpoint
from treesurr.endpoint.record import Description
from treesurr.endpoint.rule import Answer, Branch, Rule, Split
from treesurr.endpoint.wording import landmark_sentences, meaning, scale_sentences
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
    for word in filter(None, text.split(" ")):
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
# A point table as small trees, in rows of a given width. Sizes are in points.
#
# An item's tree asks about one measurement, so it is drawn as one root with a leaf for each band.
# --------------------------------------------------------------------------------------------------

TEXT_SIZE = 10
_ROOT_ROOM, _BAND_ROOM, _RESULT_ROOM = 200, 90, 130
# What a box needs beside its text: its padding, and the gap to the next.
_AROUND = 18
_TIE = "\0"


@dataclass(frozen=True)
class Tip:
    """A leaf: the lines of an answer, and of what it gives. `shade` runs from 0 to 1."""

    answer: list[str]
    result: list[str]
    shade: float | None = None


@dataclass(frozen=True)
class Fan:
    """A gate or an item: the lines of its root, and its leaves."""

    root: list[str]
    tips: list[Tip]

    @property
    def width(self) -> float:
        """The room that it takes in a row."""
        return max(_width(self.root), sum(_width(tip.answer + tip.result) for tip in self.tips))


def fan_rows(rule: Rule, description: Description, room: float) -> list[list[Fan]]:
    """The rows of the gates, then those of the items."""
    items = wording.item_table(rule, description)
    most = max((points for item in items for _, points in item.bands), default=0) or 1
    fans = []
    for item in items:
        # If one band needs two lines, each with two ends gets two, so that the boxes match.
        stacked = any(len(_band(band, stacked=False)) > 1 for band, _ in item.bands)
        tips = [
            Tip(_band(band, stacked), [counted(n, "point")], n / most) for band, n in item.bands
        ]
        fans += _divided(item.title, tips, room)
    return _in_rows(_gates(rule, description), room) + _in_rows(fans, room)


def _gates(rule: Rule, description: Description) -> list[Fan]:
    fans = []
    gates = zip(rule.gate_branches(), wording.rule_table(rule, description), strict=True)
    for gate, row in gates:
        asked = wording.question(gate.answers[0], rule, description)
        words = wrap(meaning(gate.value, rule, description), _RESULT_ROOM, TEXT_SIZE)
        is_last = -gate.number == len(rule.gates)
        onward = "Go on" if is_last else f"Ask gate {1 - gate.number}"
        tips = [Tip(["yes"], [f"Stop: score {row.score}", *words]), Tip(["no"], [onward])]
        root = wrap(f"{wording.place(gate.number)}: {asked}", _ROOT_ROOM, TEXT_SIZE)
        fans.append(Fan(root, tips))
    return fans


def _band(band: str, stacked: bool) -> list[str]:
    """A threshold stays on one line with its sign."""
    if stacked and (ends := re.fullmatch(r"(> [-\d.,]+ and) (≤ [-\d.,]+)", band)):
        return list(ends.groups())
    tied = re.sub("([>≤]) ", rf"\1{_TIE}", band)
    return [line.replace(_TIE, " ") for line in wrap(tied, _BAND_ROOM, TEXT_SIZE)]


def _divided(title: str, tips: list[Tip], room: float) -> list[Fan]:
    """One fan, or several if the bands do not fit in a row."""
    fans = [Fan(wrap(title, _ROOT_ROOM, TEXT_SIZE), [])]
    for tip in tips:
        if replace(fans[-1], tips=[*fans[-1].tips, tip]).width > room:
            fans.append(Fan(wrap(f"{title}, continued", _ROOT_ROOM, TEXT_SIZE), []))
        fans[-1].tips.append(tip)
    return fans


def _in_rows(fans: list[Fan], room: float) -> list[list[Fan]]:
    rows: list[list[Fan]] = []
    for fan in fans:
        if not rows or sum(each.width + _AROUND for each in rows[-1]) + fan.width > room:
            rows.append([])
        rows[-1].append(fan)
    return rows


def _width(lines: list[str]) -> float:
    return max(text_width(line, TEXT_SIZE) for line in lines) + _AROUND


# --------------------------------------------------------------------------------------------------
# An endpoint as Graphviz source. Sizes are in points, and no text is smaller than 10.
# --------------------------------------------------------------------------------------------------

DIRECTIONS = ("top-down", "left-to-right")
_MOST_LEAVES_ACROSS = 8
FAN_SPACING = "0.16"
POINTS_GUIDE = "Take the points of one band from each item, and add them up. Darker is more points."

_INK, _LINE = "#16222e", "#5b6b7b"
# The shade darkens steadily with the score, so that it survives printing in greyscale.
_LOWEST_RGB, _HIGHEST_RGB = (243, 248, 252), (158, 196, 226)
# templates/diagram.css sets the score at the same size.
_SMALL, _BODY, _SCORE, _TITLE = 10, 12, 13, 16
_QUESTION_ROOM, _ARM_ROOM, _FORMULA_ROOM, _CAPTION_ROOM = 180, 135, 460, 560
_PADDING = 4
_POINTS_PER_INCH = 72
_SPACE_EMS = 0.25


def dot_source(endpoint: Endpoint, *, direction: str | None = None, caption: bool = True) -> str:
    """The diagram in the DOT language.

    `direction` is "top-down" or "left-to-right"; by default a tree too wide for the first gets
    the second. Without `caption`, the title and the notes with the fingerprint are left out.
    """
    rule, description = endpoint.rule, endpoint.description
    if direction is None:
        direction = "left-to-right" if rule.size > _MOST_LEAVES_ACROSS else "top-down"
    check_choice("direction", direction, DIRECTIONS)
    sideways = direction == "left-to-right" and bool(rule.branches())
    graph = empty_graph(sideways)
    # A graph has one label, so the title goes on an unseen frame and the caption on the graph.
    with graph.subgraph(name="cluster_rule") as frame:
        title = _title(description) if caption else ""
        frame.attr(label=title, labelloc="t", fontsize=str(_TITLE), peripheries="0", margin="0")
        frame.graph_attr.update({"class": "treesurr-title", "labeljust": "c"})
        if rule.unit:
            graph.attr(ranksep=FAN_SPACING)
            rows = fan_rows(rule, description, _CAPTION_ROOM)
            add_fans(frame, rows, wording.sum_lines(rule, description))
        else:
            _add_rule(frame, rule, description, sideways)
    if caption:
        graph.attr(label=_caption(endpoint), labelloc="b", fontsize=str(_SMALL))
    return graph.source


def empty_graph(sideways: bool) -> graphviz.Digraph:
    """A graph with the diagram's fonts, colours and spacing."""
    font = {"fontname": FONT_FAMILIES, "fontcolor": _INK, "fontsize": str(_BODY)}
    spacing = {"nodesep": "0.12", "ranksep": "0.35", "pad": "0.2"}
    layout = {"rankdir": "LR" if sideways else "TB", "ordering": "out", "labeljust": "l"}
    return graphviz.Digraph(
        "endpoint",
        graph_attr={**font, **spacing, **layout, "bgcolor": "white"},
        node_attr={**font, "color": _LINE, "margin": "0.08,0.07"},
        edge_attr={**font, "color": _LINE, "arrowsize": "0.7"},
    )


def _add_rule(
    graph: graphviz.Digraph, rule: Rule, description: Description, sideways: bool
) -> None:
    rows = {row.number: row for row in wording.rule_table(rule, description)}
    values = [row.value for row in rows.values()]
    values += rule.limits or ()

    def add_leaf(branch: Branch) -> str:
        name = wording.place(branch.number).lower().replace(" ", "_")
        card = _leaf_card(rows[branch.number], meaning(branch.value, rule, description), sideways)
        graph.node(name, fillcolor=shade(branch.value, values), **card)
        return name

    def add_question(name: str, question: wording.Question, replies: list[tuple[str, str]]) -> str:
        graph.node(name, **_question_box(question))
        # Sideways, Graphviz stacks edges from the bottom up, and leaf 1 belongs at the top.
        for child, reply in reversed(replies) if sideways else replies:
            graph.edge(name, child, label=f"  {reply} ", headport="w" if sideways else "n")
        return name

    def add_split(split: Split, path: tuple[Answer, ...], at_most: str, above: str) -> str:
        name = "question_" + "".join("y" if answer.yes else "n" for answer in path)
        question = wording.question(split, rule, description)
        return add_question(name, question, [(at_most, question.at_most), (above, question.above)])

    if rule.branches():
        top = rule.trees[0].walk(add_leaf, add_split)
    else:
        top = _add_formula(graph, wording.sum_lines(rule, description))
    for gate in reversed(rule.gate_branches()):
        question = wording.question(gate.answers[0], rule, description)
        top = add_question(f"ask_{-gate.number}", question, [(add_leaf(gate), "yes"), (top, "no")])


def add_fans(graph: graphviz.Digraph, rows: list[list[Fan]], summed: list[str]) -> None:
    """A point table's small trees, and under them any lines of its sum."""
    above: list[str] = []
    for y, row in enumerate(rows):
        roots = [f"tree_{y}_{x}" for x in range(len(row))]
        tips = [
            tip for root, fan in zip(roots, row, strict=True) for tip in _add_fan(graph, root, fan)
        ]
        _stack(graph, above, roots)
        above = tips
    if summed:
        _stack(graph, above, [_add_formula(graph, [" ".join(summed[:2]), *summed[2:]])])


def _stack(graph: graphviz.Digraph, above: list[str], below: list[str]) -> None:
    """Put one row under another, by unseen edges through an unseen joint."""
    if not above:
        return
    joint = f"above_{below[0]}"
    graph.node(joint, "", shape="point", width="0.01", style="invis")
    for tail, head in [*((name, joint) for name in above), *((joint, name) for name in below)]:
        graph.edge(tail, head, style="invis")


def _add_fan(graph: graphviz.Digraph, root: str, fan: Fan) -> list[str]:
    """One small tree. Returns the names of its leaves."""

    def sized(lines: list[str]) -> dict[str, str]:
        width = box_width([text_width(line, TEXT_SIZE) for line in lines])
        return {"width": width, "height": "0.25", "fontsize": str(TEXT_SIZE), "margin": "0.04,0.04"}

    label = "\\n".join(map(literal, fan.root))
    graph.node(root, label, shape="box", style="rounded", penwidth="1.2", **sized(fan.root))
    names = [f"{root}_{at}" for at in range(len(fan.tips))]
    for name, tip in zip(names, fan.tips, strict=True):
        fields = "|".join("\\n".join(map(_in_record, part)) for part in (tip.answer, tip.result))
        fill = "white" if tip.shade is None else _blend(tip.shade)
        look = {"shape": "record", "style": "filled", "fillcolor": fill}
        graph.node(name, f"{{{fields}}}", **look, **sized(tip.answer + tip.result))
        graph.edge(root, name, arrowhead="none", headport="n", weight="20")
    return names


def _question_box(question: wording.Question) -> dict[str, str]:
    """The comparison gets a line of its own, so that a threshold stays with its sign and unit."""
    parts = [question.subject, f"{question.test}?"] if question.test else [str(question)]
    lines = wrapped(parts, _QUESTION_ROOM, _BODY)
    return {
        "label": "\\n".join(map(literal, lines)),
        "shape": "box",
        "style": "rounded",
        "penwidth": "1.2",
        "width": box_width([text_width(line, _BODY) for line in lines]),
    }


def _leaf_card(row: wording.LeafRow, words: str, sideways: bool) -> dict[str, str]:
    """The leaf's number, its score with any meaning in `words` and, under a rule, who is there."""
    score = f"Score {row.score}"
    fields = [[wording.place(row.number), score, *wrap(words, _ARM_ROOM, _SMALL)]]
    if row.subjects is not None:
        shares = [f"{share} of {arm}" for arm, share in row.shares]
        fields.append(wrapped([counted(row.subjects, "subject"), *shares], _ARM_ROOM, _SMALL))
    widths = [text_width(line, _SMALL) for field in fields for line in field]
    stacked = "|".join("\\n".join(map(_in_record, field)) for field in fields)
    return {
        # A record's fields run across the tree's direction, and braces turn them.
        "label": stacked if sideways else f"{{{stacked}}}",
        "shape": "record",
        "style": "filled",
        "class": "treesurr-leaf",
        "fontsize": str(_SMALL),
        "width": box_width([*widths, text_width(score, _SCORE, bold=True)]),
    }


def _add_formula(graph: graphviz.Digraph, parts: list[str]) -> str:
    fields = [wrap(part, _FORMULA_ROOM, _BODY) for part in parts]
    widths = [
        text_width(line, _BODY, bold=field is fields[0]) for field in fields for line in field
    ]
    stacked = "|".join("".join(f"{_in_record(line)}\\l" for line in field) for field in fields)
    look = {"shape": "record", "style": "filled", "class": "treesurr-formula"}
    graph.node("formula", f"{{{stacked}}}", fillcolor=_blend(0.2), width=box_width(widths), **look)
    return "formula"


def _notes(endpoint: Endpoint) -> list[str]:
    rule, description, cautions = endpoint.rule, endpoint.description, endpoint.record.cautions
    notes = [*scale_sentences(rule, description), wording.missing_values(rule)]
    notes += [*landmark_sentences(rule), wording.learned_from(description)]
    if rule.unit and rule.parts:
        notes.insert(0, POINTS_GUIDE)
    if rule.branches() and rule.inputs:
        notes.insert(0, "Follow the answers to a leaf to find a subject's score. Darker is higher.")
        notes.append("A percentage of an arm is the share of its subjects who end there.")
    notes.append(wording.verdict_text(endpoint.record, brief=True))
    if cautions:
        notes.append(f"The endpoint file records {counted(len(cautions), 'caution')}.")
    return [*notes, f"Fingerprint (SHA-256): {endpoint.fingerprint}"]


def _caption(endpoint: Endpoint) -> str:
    lines = wrapped(_notes(endpoint), _CAPTION_ROOM, _SMALL)
    return "".join(f"{literal(line)}\\l" for line in [_gap(lines, _SMALL), *lines])


def _title(description: Description) -> str:
    lines = wrap(wording.heading(description), _CAPTION_ROOM, _TITLE, bold=True)
    return "\\n".join(map(literal, [*lines, _gap(lines, _TITLE, bold=True)]))


def _gap(lines: list[str], size: int, *, bold: bool = False) -> str:
    """A blank line with enough spaces to claim room for `lines`: a graph's label has no width."""
    width = max(text_width(line, size, bold=bold) for line in lines)
    return " " * math.ceil(width / (_SPACE_EMS * size))


def wrapped(parts: list[str], room: float, size: int) -> list[str]:
    return [line for part in parts for line in wrap(part, room, size)]


def box_width(line_widths: list[float]) -> str:
    return f"{(max(line_widths) + 2 * _PADDING) / _POINTS_PER_INCH:.2f}"


def shade(value: float, values: list[float]) -> str:
    """The fill of a leaf that scores `value`, among leaves that score `values`."""
    low, high = min(values) / 2, max(values) / 2  # Halved so that the difference cannot overflow.
    return _blend((value / 2 - low) / (high - low) if high > low else 0.5)


def _blend(share: float) -> str:
    pairs = zip(_LOWEST_RGB, _HIGHEST_RGB, strict=True)
    return "#" + "".join(f"{round(low + share * (high - low)):02x}" for low, high in pairs)


def literal(line: str) -> str:
    """Graphviz reads entities and backslash codes, such as \\N, and takes <...> for HTML."""
    return line.replace("\\", "\\\\").replace("&", "&amp;").replace("<", "&lt;")


def _in_record(line: str) -> str:
    return re.sub(r"[{}|>]", lambda mark: f"&#{ord(mark[0])};", literal(line))
