"""A rule's diagram cut to fit the page. It is turned or divided, and never scaled.

The boxes are leaner than those of dot.py: on paper, the rule table beside it has the counts.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from treesurr.documents import dot
from treesurr.documents.fans import Fan, fan_rows
from treesurr.documents.layout import lay_out
from treesurr.documents.text_width import text_width
from treesurr.documents.typeset import svg_size
from treesurr.endpoint import rule_text
from treesurr.endpoint.parts import Answer, Branch, Split
from treesurr.endpoint.record import Description
from treesurr.endpoint.rule import Rule
from treesurr.errors import TreesurrError
from treesurr.figures import plain

Room = tuple[float, float]

_SIZE = 10
# Widths for a question's text, in points: narrow boxes fit more leaves, wide ones longer labels.
_QUESTION_ROOMS = (100, 120, 210, 440)
_MOST_LEVELS = 6
_MOST_ROWS = 6


@dataclass(frozen=True)
class Part:
    """One drawing, numbered from 1, with the parts that it comes from and leads to."""

    number: int
    svg: str
    landscape: bool = False
    parent: int | None = None
    children: tuple[int, ...] = ()


@dataclass(frozen=True)
class _Fork:
    """A split or gate with its branches' numbers kept, so that any subtree can be drawn alone."""

    question: rule_text.Question
    yes: "_Fork | Branch"
    no: "_Fork | Branch"
    depth: int


def paged_diagram(
    rule: Rule, description: Description, portrait: Room, landscape: Room
) -> list[Part]:
    """The whole tree if it fits either room, or else parts that each fit `portrait`."""

    def fork(split: Split, _: tuple[Answer, ...], yes: _Fork | Branch, no: _Fork | Branch) -> _Fork:
        question = rule_text.question(split, rule, description)
        return _Fork(question, yes, no, 1 + max(_depth(yes), _depth(no)))

    def leaf(branch: Branch) -> _Fork | Branch:
        return branch

    root = rule.trees[0].walk(leaf, fork)
    for gate in reversed(rule.gate_branches()):
        asked = replace(
            rule_text.question(gate.answers[0], rule, description), at_most="yes", above="no"
        )
        root = _Fork(asked, gate, root, 1 + _depth(root))
    values = [branch.value for branch in (*rule.gate_branches(), *rule.branches())]
    if _depth(root) <= _MOST_LEVELS:
        for room in (portrait, landscape):
            if svg := _fitted(root, _depth(root), 2, values, room):
                return [Part(1, svg, landscape=room is landscape)]
    parts: list[Part] = []
    waiting: list[tuple[_Fork | Branch, int | None]] = [(root, None)]
    for number, (top, parent) in enumerate(waiting, 1):  # The list grows as parts are cut off.
        first = len(waiting) + 1
        svg, rest = _largest_part(top, first, values, portrait)
        waiting += [(node, number) for node in rest]
        parts.append(Part(number, svg, False, parent, tuple(range(first, first + len(rest)))))
    return parts


def paged_items(rule: Rule, description: Description, room: Room) -> list[Part]:
    """A point table's small trees, as many rows to a part as fit, and last its equation."""
    rows = fan_rows(rule, description, room[0])
    parts: list[Part] = []
    while rows:
        for taken in range(min(len(rows), _MOST_ROWS), 0, -1):
            summed = [] if rows[taken:] else rule_text.sum_lines(rule, description)
            width, height = svg_size(svg := _rows_drawn(rows[:taken], summed))
            if width <= room[0] and height <= room[1]:
                break
        else:
            raise TreesurrError("An item of the table is too long for a page. Shorten its label.")
        parts.append(Part(len(parts) + 1, svg))
        rows = rows[taken:]
    return parts


def _rows_drawn(rows: list[list[Fan]], summed: list[str]) -> str:
    graph = dot.empty_graph(sideways=False)
    graph.attr(pad="0.02", ranksep=dot.FAN_SPACING)
    dot.add_fans(graph, rows, summed)
    return lay_out(graph.source)


def _depth(node: _Fork | Branch) -> int:
    return node.depth if isinstance(node, _Fork) else 0


def _largest_part(
    top: _Fork | Branch, first: int, values: list[float], room: Room
) -> tuple[str, list[_Fork]]:
    """As many levels under `top` as fit, and the subtrees left for later parts."""
    depth = _depth(top)
    # Cutting just above the last questions would make a part of each, so stop two levels short.
    most = min(depth if depth <= 3 else depth - 2, 3)
    for levels in ([depth] if 3 < depth <= _MOST_LEVELS else []) + list(range(most, 0, -1)):
        if svg := _fitted(top, levels, first, values, room):
            return svg, list(_cut_off(top, levels))
    raise TreesurrError("A question of the tree is too long for a page. Shorten its label.")


def _cut_off(node: _Fork | Branch, levels: int) -> Iterator[_Fork]:
    if isinstance(node, _Fork) and levels == 0:
        yield node
    elif isinstance(node, _Fork):
        yield from _cut_off(node.yes, levels - 1)
        yield from _cut_off(node.no, levels - 1)


def _fitted(
    top: _Fork | Branch, levels: int, first: int, values: list[float], room: Room
) -> str | None:
    """The first layout that fits: top-down before sideways, and wide boxes before narrow."""
    for sideways in (False, True):
        for question_room in reversed(_QUESTION_ROOMS):
            svg = lay_out(_source(top, levels, first, values, sideways, question_room))
            width, height = svg_size(svg)
            if width <= room[0] and height <= room[1]:
                return svg
    return None


def _source(
    top: _Fork | Branch, levels: int, first: int, values: list[float], sideways: bool, room: int
) -> str:
    """`levels` of questions from `top`. Subtrees below them become parts `first`, `first` + 1…"""
    graph = dot.empty_graph(sideways)
    graph.attr(pad="0.02", nodesep="0.07", ranksep="0.2" if sideways else "0.3")
    graph.attr("node", shape="box", fontsize=str(_SIZE), margin="0.04,0.05", height="0.25")
    graph.attr("edge", fontsize=str(_SIZE), headport="w" if sideways else "n")
    later = iter(range(first, 2**62))

    def box(name: str, lines: list[str], **look: str) -> None:
        width = dot.box_width([text_width(line, _SIZE) for line in lines])
        graph.node(name, "\\n".join(map(dot.literal, lines)), width=width, **look)

    def add(node: _Fork | Branch, name: str, levels: int) -> None:
        if isinstance(node, Branch):
            leaf, score = rule_text.place(node.number), plain(node.value)
            lines = [f"{leaf}: {score}"] if sideways else [leaf, score]
            box(name, lines, style="filled", fillcolor=dot.shade(node.value, values))
        elif levels == 0:
            box(name, ["Go to", f"part {next(later)}"], style="dashed")
        else:
            question = node.question
            words = [question.subject, f"{question.test}?"] if question.test else [str(question)]
            box(name, dot.wrapped(words, room, _SIZE), style="rounded")
            add(node.yes, f"{name}y", levels - 1)
            add(node.no, f"{name}n", levels - 1)
            for side, reply in (("y", question.at_most), ("n", question.above)):
                graph.edge(name, name + side, label=f" {reply} ")

    add(top, "root_", levels)
    return graph.source
