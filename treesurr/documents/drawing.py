"""Boxes laid out to a given width, and written as SVG. Lengths are in points, and y runs down.

Nothing is scaled. Each arrangement wraps its text into the width that it is given, and gives every
box a strip of the page to itself, so that none can overlap. It returns None if a word does not fit.
"""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from html import escape
from itertools import groupby, product

from treesurr.documents.boxes import FONT_FAMILIES, INK, LINE, Box, fill

# --------------------------------------------------------------------------------------------------
# How wide text is, and where to break it, without having a font to measure.
#
# The reader's program chooses the font of an SVG, so each width is at least that in Libertinus
# Serif and in Times.
# --------------------------------------------------------------------------------------------------

_EMS = {
    **dict.fromkeys(" \N{NO-BREAK SPACE}.,:;'|ijl", 0.28),
    **dict.fromkeys("!()[]/\\-ftrI", 0.37),
    **dict.fromkeys('"Jsacez?', 0.46),
    **dict.fromkeys("0123456789bdgkopqvxy*_#$", 0.52),
    **dict.fromkeys("hnu", 0.55),
    **dict.fromkeys("EFLPSTZ<>=+−×≤≥≠", 0.62),
    **dict.fromkeys("ABCDGHKNOQRUVXY", 0.74),
    **dict.fromkeys("mw&", 0.8),
}
_OTHER_EMS, _BOLD_FACTOR = 1.0, 1.12
# Only a word that is longer than this is ever broken.
_LONGEST_WORD_EMS = 13
_LEADING = 1.2


@lru_cache(maxsize=4096)
def _ems(text: str) -> float:
    """An accent adds no width."""
    letters = (
        each for each in unicodedata.normalize("NFD", text) if not unicodedata.combining(each)
    )
    return sum(_EMS.get(letter, _OTHER_EMS) for letter in letters)


def _words(text: str) -> list[str]:
    """A sign stays with its number, and a negative number gets a true minus."""
    text = re.sub(r"(^|[<>≤≥=≠] )-(?=\d)", r"\1−", text)
    return [word for word in re.split(r"(?<![<>≤≥=≠]) (?!and ≤)", text) if word]


def _wrap(text: str, ems: float) -> list[str]:
    """Lines of at most `ems`, but for one that holds a single word of ordinary length."""
    lines = [""]
    for word in _words(text):
        if _ems(joined := f"{lines[-1]} {word}".lstrip(" ")) <= ems:
            lines[-1] = joined
            continue
        lines.append("")
        for letter in word:
            if _ems(lines[-1] + letter) > max(ems, _LONGEST_WORD_EMS):
                lines.append("")
            lines[-1] += letter
    return [line for line in lines if line]


def _wrap_evenly(text: str, ems: float) -> list[str]:
    """As few lines as `_wrap` gives, without a last word left on its own."""
    lines = _wrap(text, ems)
    least = max(map(_ems, _words(text)), default=0)
    while len(lines) > 1 and (ems := 0.93 * ems) > least:
        if len(narrower := _wrap(text, ems)) > len(lines):
            break
        lines = narrower
    return lines


# --------------------------------------------------------------------------------------------------
# What is drawn. `group` is the name of the box, or other part, to which a shape belongs.
# --------------------------------------------------------------------------------------------------


@dataclass(frozen=True)
class _Text:
    """One line, whose middle is at the height `y`."""

    text: str
    size: float
    bold: bool = False
    x: float = 0
    y: float = 0
    anchor: str = "start"
    group: str = ""

    @property
    def width(self) -> float:
        return _ems(self.text) * self.size * (_BOLD_FACTOR if self.bold else 1)

    def svg(self) -> str:
        weight = ' font-weight="bold"' if self.bold else ""
        return (
            f'<text x="{self.x:.2f}" y="{self.y + 0.3 * self.size:.2f}" font-size="{self.size:g}" '
            f'font-family="{FONT_FAMILIES}" text-anchor="{self.anchor}" fill="{INK}"{weight}>'
            f"{escape(self.text, quote=False)}</text>"
        )


@dataclass(frozen=True)
class _Frame:
    x: float
    y: float
    width: float
    height: float
    colour: str
    outline: str
    group: str

    def svg(self) -> str:
        return (
            f'<rect x="{self.x:.2f}" y="{self.y:.2f}" width="{self.width:.2f}" '
            f'height="{self.height:.2f}" fill="{self.colour}" {self.outline}/>'
        )


@dataclass(frozen=True)
class _Line:
    """From (x, y) by `steps` across and down. An arrow ends pointing right or down."""

    x: float
    y: float
    steps: tuple[tuple[float, float], ...]
    group: str
    arrow: bool = True

    def svg(self) -> str:
        start = f"M{self.x:.2f} {self.y:.2f}" + "".join(f"l{x:.2f} {y:.2f}" for x, y in self.steps)
        line = f'<path d="{start}" fill="none" {_THIN}/>'
        if not self.arrow:
            return line
        x, y = map(sum, zip((self.x, self.y), *self.steps, strict=True))
        head = "l-4.5 -2.2v4.4z" if self.steps[-1][0] else "l-2.2 -4.5h4.4z"
        return f'{line}<path d="M{x:.2f} {y:.2f}{head}" fill="{LINE}"/>'


_Point = tuple[float, float]
_Shape = _Text | _Frame | _Line
_THIN = f'stroke="{LINE}" stroke-width="0.7"'
_OUTLINES = {"question": f'{_THIN} rx="4"', "link": f'{_THIN} stroke-dasharray="2.5 2"'}
_WARNING = 'stroke="#8f3410" stroke-width="1.4"'
# Around the drawing, inside a box, between boxes, and between the parts of a figure.
_MARGIN, _PAD, _GAP, _APART = 2, 3.5, 4, 9
_SLACK = 1e-6  # for rounding error in a sum of widths


@dataclass(frozen=True)
class Drawing:
    """Shapes within a rectangle. `most_lines` is that of a top-down tree's longest question."""

    width: float
    height: float
    shapes: Sequence[_Shape]
    most_lines: int = 0
    sideways: bool = False

    def svg(self, title: str) -> str:
        """Plain elements with no style sheet, which Word and every browser read alike."""
        size = f'width="{self.width:.2f}pt" height="{self.height:.2f}pt"'
        lines = [
            '<?xml version="1.0" encoding="UTF-8"?>',
            f'<svg xmlns="http://www.w3.org/2000/svg" {size} '
            f'viewBox="0 0 {self.width:.2f} {self.height:.2f}">',
            f"<title>{escape(title, quote=False)}</title>",
            _Frame(0, 0, self.width, self.height, "white", "", "").svg(),
        ]
        for group, shapes in groupby(self.shapes, lambda shape: shape.group):
            lines += [f'<g id="{group}">', *(shape.svg() for shape in shapes), "</g>"]
        return "\n".join([*lines, "</svg>\n"])


def _lines(
    phrases: Iterable[str], room: float, size: float, bold: int | None = None
) -> list[_Text]:
    """Phrases wrapped to fit a box that is `room` wide."""
    return [
        _Text(line, size, at == bold)
        for at, phrase in enumerate(phrases)
        for line in _wrap_evenly(
            phrase, (room - 2 * _PAD) / size / (_BOLD_FACTOR if at == bold else 1)
        )
    ]


def _box_lines(box: Box, room: float, size: float) -> list[_Text]:
    """A leaf's score is a size larger than the rest."""
    lines = _lines(box.phrases, room, size, box.bold)
    is_score = box.kind == "leaf"
    return [replace(line, size=size + 1) if line.bold and is_score else line for line in lines]


def _width(lines: Iterable[_Text]) -> float:
    return max((line.width for line in lines), default=0) + 2 * _PAD


def _height(lines: Iterable[_Text]) -> float:
    return sum(_LEADING * line.size for line in lines) + 1.5 * _PAD


def _stacked(
    lines: Sequence[_Text], x: float, middle: float, anchor: str, group: str
) -> list[_Text]:
    top, placed = middle - sum(_LEADING * line.size for line in lines) / 2, []
    for line in lines:
        y = top + _LEADING * line.size / 2
        placed.append(replace(line, x=x, y=y, anchor=anchor, group=group))
        top += _LEADING * line.size
    return placed


def _boxed(
    box: Box,
    lines: Sequence[_Text],
    x: float,
    y: float,
    size: tuple[float, float],
    left: bool = False,
) -> list[_Shape]:
    """A box whose top left corner is (x, y), with its text centred or flush `left`."""
    width, height = size
    frame = _Frame(x, y, width, height, fill(box.shade), _OUTLINES.get(box.kind, _THIN), box.name)
    at, anchor = (x + _PAD + 1, "start") if left else (x + width / 2, "middle")
    return [frame, *_stacked(lines, at, y + height / 2, anchor, box.name)]


def _edge_name(box: Box, side: int) -> str:
    return f"{box.name}-{box.edges[side].box.name}"


# --------------------------------------------------------------------------------------------------
# A tree from the top down. Each leaf has a column, and a question those of the leaves below it.
# --------------------------------------------------------------------------------------------------

_WIDEST_COLUMN_EMS, _WIDEST_QUESTION_EMS, _WIDEST_LEAF_EMS = 15, 26, 10
_STEM = 6


def top_down(top: Box, width: float, size: float) -> Drawing | None:
    """The leaves are in a row at the foot, and "Yes" is on the left."""
    ends = top.ends
    column = min((width + _GAP) / len(ends), _WIDEST_COLUMN_EMS * size)
    lines, levels = {}, dict.fromkeys(range(top.depth + 1), 0.0)
    for box, level in top.levels():
        room = len(box.ends) * column - _GAP
        widest = _WIDEST_QUESTION_EMS if box.edges else _WIDEST_LEAF_EMS
        lines[box.name] = _box_lines(box, min(room, widest * size), size)
        if _width(lines[box.name]) > room:
            return None
        row = level if box.edges else top.depth
        levels[row] = max(levels[row], _height(lines[box.name]))
    leaf_width = min(column - _GAP, max(_width(lines[end.name]) for end in ends) + 2 * size)
    drop = _STEM + 1.9 * size
    tops = [sum(levels[above] + drop for above in range(level)) for level in levels]
    shapes: list[_Shape] = []

    def place(box: Box, level: int, start: float) -> _Point:
        """Draw a box whose first column is at `start`, and return where an arrow meets it."""
        own, room = lines[box.name], len(box.ends) * column - _GAP
        if not box.edges:
            x = start + (room - leaf_width) / 2
            shapes.extend(_boxed(box, own, x, tops[-1], (leaf_width, levels[top.depth])))
            return start + room / 2, tops[-1]
        yes, no = (edge.box for edge in box.edges)
        heads = place(yes, level + 1, start), place(no, level + 1, start + len(yes.ends) * column)
        middle, wide = (heads[0][0] + heads[1][0]) / 2, min(_width(own) + _PAD, room)
        x = min(max(middle - wide / 2, start), start + room - wide)
        shapes.extend(_boxed(box, own, x, tops[level], (wide, levels[level])))
        foot = tops[level] + levels[level]
        for side, (head_x, head_y) in enumerate(heads):
            steps = (0, _STEM), (head_x - middle, 0), (0, head_y - foot - _STEM)
            name, answer = _edge_name(box, side), box.edges[side].answer
            at, anchor = (head_x + 3, "start") if side else (head_x - 3, "end")
            shapes.append(_Line(middle, foot, steps, name))
            shapes.append(_Text(answer, size, False, at, foot + _STEM + 0.7 * size, anchor, name))
        return middle, tops[level]

    place(top, 0, 0)
    most_lines = max(len(lines[box.name]) for box, _ in top.levels() if box.edges or not top.edges)
    return Drawing(len(ends) * column - _GAP, tops[-1] + levels[top.depth], shapes, most_lines)


# --------------------------------------------------------------------------------------------------
# A tree on its side. The leaves are in a column on the right, and each question lies between the
# arrows to two of them. First come any questions whose "Yes" is a leaf, as gates and stated lines
# are. They make a flow chart, with "Yes" across and "No" down.
# --------------------------------------------------------------------------------------------------

_NARROWEST_QUESTION_EMS, _WIDEST_LINE_EMS, _STACKED_LEAF_EMS = 8, 42, 7.5
# How far inside a question's left side its arrows start, and an arrow's length beside its answer.
_INSET, _ARROW = 9, 14
# The height that the answers take beside a question of a tree, and under one of a flow chart.
_BAND_EMS, _DROP_EMS = 1.5, 1.8


def sideways(top: Box, width: float, size: float, *, flat: bool) -> Drawing | None:
    """The upper branch is "Yes". A `flat` leaf has its phrases side by side, to save height."""
    plan = _Sideways(top, width, size, flat)
    return plan.draw() if plan.width <= width + _SLACK else None


class _Sideways:
    """The flow `chart`, and the `rest` that its last "No" leads to: a tree, a leaf or a formula."""

    def __init__(self, top: Box, room: float, size: float, flat: bool) -> None:
        self.size, self.rest = size, top
        self.chart: list[Box] = []
        self.shapes: list[_Shape] = []
        while self.rest.edges and not self.rest.edges[0].box.edges:
            self.chart.append(self.rest)
            self.rest = self.rest.edges[1].box
        self.leaves = _Leaves([box for box in top.ends if box.kind != "formula"], size, flat)
        arrow = _Text("Yes", size).width + _ARROW
        self.indent = _INSET + arrow
        self.start = self.indent if self.chart else 0.0
        # Each question, with where it starts and the space that it leaves on its right.
        spans = [(box, 0.0, arrow + _PAD) for box in self.chart]
        spans += [
            (box, self.start + level * self.indent, 2.0 * _GAP)
            for box, level in self.rest.levels()
            if box.edges
        ]
        self.lines = {
            box.name: _question_lines(box, room - self.leaves.width - left - right, size)
            for box, left, right in spans
        }
        self.widths = {name: _width(own) + _PAD for name, own in self.lines.items()}
        widest = max((self.widths[box.name] for box in self.chart), default=0)
        self.widths |= {box.name: widest for box in self.chart}
        reach = (left + max(self.widths[b.name] + right, self.indent) for b, left, right in spans)
        self.width = max(reach, default=0) + self.leaves.width
        if self.rest.kind == "formula":
            lines = _box_lines(self.rest, min(room, _WIDEST_LINE_EMS * size) - _PAD, size)
            self.lines[self.rest.name] = lines
            self.width = max(self.width, _width(lines) + _PAD)
        self.column = self.width - self.leaves.width

    def draw(self) -> Drawing:
        """The chart's rows, and then the rest."""
        above, foot, free = None, -math.inf, 0.0
        for box in self.chart:
            high = _height(self.lines[box.name])
            row = max(high, self.leaves.height)
            middle = max(free + row / 2, foot + _DROP_EMS * self.size + high / 2)
            self._ask(box, 0, middle)
            self._turn(box, 0, (self.widths[box.name], middle), (self.column, middle))
            self.shapes += self.leaves.shapes(box.edges[0].box, self.column, middle)
            if above:
                self._down(above, foot, middle - high / 2)
            above, foot, free = box, middle + high / 2, middle + row / 2 + _GAP
        if self.rest.kind == "formula":
            lines, y = self.lines[self.rest.name], max(free, foot + _DROP_EMS * self.size)
            high = _height(lines) + _PAD
            self.shapes += _boxed(self.rest, lines, 0, y, (self.width, high), left=True)
            if above:
                self._down(above, foot, y)
            return Drawing(self.width, y + high, self.shapes)
        first = max(free + self.leaves.height / 2, foot + _BAND_EMS * self.size)
        head, last = self._tree(self.rest, self.start, first)
        if above:
            self._turn(above, 1, (_INSET, foot), head)
        return Drawing(self.width, last + self.leaves.height / 2, self.shapes, sideways=True)

    def _tree(self, box: Box, x: float, y: float) -> tuple[_Point, float]:
        """Start with a leaf at the height `y`. Return the tree's head and its last leaf's y."""
        if not box.edges:
            self.shapes += self.leaves.shapes(box, self.column, y)
            return (self.column, y), y
        yes, y = self._tree(box.edges[0].box, x + self.indent, y)
        high = _height(self.lines[box.name])
        band = max(high + _BAND_EMS * self.size, self.leaves.height + _GAP)
        no, last = self._tree(box.edges[1].box, x + self.indent, y + band)
        middle = y + band / 2
        self._ask(box, x, middle)
        self._turn(box, 0, (x + _INSET, middle - high / 2), yes)
        self._turn(box, 1, (x + _INSET, middle + high / 2), no)
        return (x, middle), last

    def _ask(self, box: Box, x: float, middle: float) -> None:
        lines = self.lines[box.name]
        size = self.widths[box.name], _height(lines)
        self.shapes += _boxed(box, lines, x, middle - size[1] / 2, size, left=True)

    def _turn(self, box: Box, side: int, tail: _Point, head: _Point) -> None:
        """An arrow that goes up or down and then across, with its answer in a gap."""
        name, (x, y), (head_x, head_y) = _edge_name(box, side), tail, head
        answer = _Text(box.edges[side].answer, self.size, x=x + _GAP + 1.5, y=head_y, group=name)
        past = answer.x + answer.width + 1
        corner = _Line(x, y, ((0, head_y - y), (_GAP, 0)), name, arrow=False)
        self.shapes += [corner, answer, _Line(past, head_y, ((head_x - past, 0),), name)]

    def _down(self, box: Box, foot: float, head: float) -> None:
        name, y = _edge_name(box, 1), foot + 0.8 * self.size
        answer = _Text(box.edges[1].answer, self.size, x=_INSET + _GAP, y=y, group=name)
        self.shapes += [_Line(_INSET, foot, ((0, head - foot),), name), answer]


def _question_lines(box: Box, room: float, size: float) -> list[_Text]:
    """On one line if it fits, unless it is a stated condition of several parts."""
    room = min(max(room - _PAD, _NARROWEST_QUESTION_EMS * size), _WIDEST_LINE_EMS * size)
    apart = _lines(box.phrases, room, size)
    joined = _lines([" ".join(box.phrases)], room, size)
    is_stated = box.phrases[-1].startswith(("and ", "or "))
    return joined if len(joined) < len(apart) and not is_stated else apart


class _Leaves:
    """Leaves of one size, whose phrases are stacked, or else `flat` and in aligned columns."""

    def __init__(self, ends: Sequence[Box], size: float, flat: bool) -> None:
        self.flat = flat
        if not flat:
            self.lines = {box.name: _box_lines(box, _STACKED_LEAF_EMS * size, size) for box in ends}
            self.width = max((_width(own) + size for own in self.lines.values()), default=0)
            self.height = max(map(_height, self.lines.values()), default=0)
            return
        self.lines = {box.name: [] for box in ends}
        self.width, self.height = 0, _height([_Text("", size + 1)])
        for at in range(max((len(box.phrases) for box in ends), default=0)):
            cells = {
                box.name: line
                for box in ends
                for line in _box_lines(_only_phrase(box, at), math.inf, size)
            }
            self.width += max((cell.width + size for cell in cells.values()), default=0)
            for name, cell in cells.items():
                self.lines[name].append(replace(cell, x=self.width - size / 2, anchor="end"))

    def shapes(self, box: Box, x: float, middle: float) -> list[_Shape]:
        """The leaf, with its left side at `x`."""
        lines, place = (
            self.lines[box.name],
            (x, middle - self.height / 2, (self.width, self.height)),
        )
        if not self.flat:
            return _boxed(box, lines, *place)
        cells = (replace(cell, x=x + cell.x, y=middle, group=box.name) for cell in lines)
        return [*_boxed(box, [], *place), *cells]


def _only_phrase(box: Box, at: int) -> Box:
    return replace(box, phrases=box.phrases[at : at + 1], bold=0 if at == box.bold else None)


# --------------------------------------------------------------------------------------------------
# A point table as a score card: each item's title, and beside or under it a cell for each band.
# --------------------------------------------------------------------------------------------------

_TITLES_BESIDE_EMS, _TITLE_SHARE, _WIDEST_CELL_EMS, _WIDEST_CARD_EMS = 36, 0.34, 10, 54


def score_card(boxes: Sequence[Box], width: float, size: float) -> Drawing | None:
    """The items in turn, and then any equation."""
    items = [box for box in boxes if box.edges]
    width, start = min(width, _WIDEST_CARD_EMS * size), 0.0
    if items and width >= _TITLES_BESIDE_EMS * size:
        start = max(_width(_box_lines(item, _TITLE_SHARE * width, size)) for item in items) + _GAP
    bands = [band for item in items for band in item.ends]
    widest = _WIDEST_CELL_EMS * size
    # A cell is wide enough for its points on one line. Its band may take two.
    points = (_lines(band.phrases[1:], widest, size + 1, 0) for band in bands)
    words = (_box_lines(band, 0.6 * widest, size) for band in bands)
    narrowest = max(map(_width, [*points, *words]), default=size)
    across = min(int((width - start) // narrowest), max((len(i.edges) for i in items), default=1))
    if across < 1:
        return None
    shapes: list[_Shape] = []
    y = 0.0
    for box in boxes:
        lines = _box_lines(box, (start if box.edges else 0) or width, size)
        if _width(lines) > width:
            return None
        if not box.edges:
            shapes += _boxed(box, lines, 0, y, (width, _height(lines) + _PAD))
            y += _height(lines) + _PAD + 1.5 * _GAP
            continue
        cell = (width - start) / min(across, len(box.edges))
        cells = [_lines(band.phrases, cell, size, band.bold) for band in box.ends]
        rows = math.ceil(len(cells) / across)
        high = max(*map(_height, cells), _height(lines) / rows if start else 0)
        title = rows * high if start else _height(lines)
        shapes += _stacked(lines, 0, y + title / 2, "start", box.name)
        y += 0 if start else title
        for at, (band, own) in enumerate(zip(box.ends, cells, strict=True)):
            row, column = divmod(at, across)
            shapes += _boxed(band, own, start + column * cell, y + row * high, (cell, high))
        y += rows * high + 1.5 * _GAP
    return Drawing(width, y - 1.5 * _GAP, shapes)


# --------------------------------------------------------------------------------------------------
# A whole figure: the boxes, with a warning above them, and a key and a caption below.
# --------------------------------------------------------------------------------------------------

DIRECTIONS = ("top-down", "left-to-right")
_SWATCHES, _EASY_SIZE = 5, 9
# A top-down question of more lines than this reads better with the tree on its side.
_MOST_LINES = 4


@dataclass(frozen=True)
class Legend:
    """The words around the boxes. The `key` follows a scale of shades if the boxes are `shaded`."""

    warning: str = ""
    key: str = ""
    shaded: bool = False
    title: str = ""
    notes: tuple[str, ...] = ()


def fit(
    tops: Sequence[Box],
    legend: Legend,
    room: tuple[float, float],
    sizes: Sequence[float],
    ways: Sequence[str],
) -> Drawing | None:
    """The best figure that is as wide as `room` and no taller, in one of these `DIRECTIONS`.

    A tree is turned before its text becomes small, and a cramped one is the last resort.
    """
    (width, height), cramped = room, None
    for way, size in sorted(product(ways, sizes), key=lambda pair: pair[1] < _EASY_SIZE):
        for body in _bodies(tops, width - 2 * _MARGIN, size, way):
            figure = _with_legend(body, legend, width, min(size, _EASY_SIZE))
            if figure is None or figure.height > height:
                continue
            if body.most_lines <= _MOST_LINES:
                return figure
            cramped = cramped or figure
    return cramped


def _bodies(tops: Sequence[Box], room: float, size: float, way: str) -> list[Drawing]:
    if tops[0].kind == "item":
        tried = [score_card(tops, room, size)]
    elif way == "top-down" and tops[0].ends[-1].kind != "formula":
        tried = [top_down(tops[0], room, size)]
    else:
        tried = [sideways(tops[0], room, size, flat=flat) for flat in (True, False)]
    return sorted(filter(None, tried), key=lambda body: body.height)


def _with_legend(body: Drawing, legend: Legend, width: float, size: float) -> Drawing | None:
    room = width - 2 * _MARGIN
    parts = [_warning(legend.warning, room, size), body, _key(legend, room, size)]
    parts.append(_caption(legend, room, size))
    shapes, y = [], float(_MARGIN)
    for part in (part for part in parts if part.shapes):
        if part.width > room + _SLACK:
            return None
        x = (width - part.width) / 2
        shapes += [replace(shape, x=shape.x + x, y=shape.y + y) for shape in part.shapes]
        y += part.height + _APART
    return replace(body, width=width, height=y - _APART + _MARGIN, shapes=shapes)


def _warning(text: str, room: float, size: float) -> Drawing:
    lines = _lines([text], room, size, bold=0)
    high = _height(lines) + _PAD
    frame = _Frame(0, 0, room, high, "white", _WARNING, "warning")
    words = _stacked(lines, room / 2, high / 2, "middle", "warning")
    return Drawing(max(room, _width(lines)), high, [frame, *words] if words else [])


def _key(legend: Legend, room: float, size: float) -> Drawing:
    count = _SWATCHES if legend.shaded else 0
    start = (count + 0.6) * size if count else 0
    lines = _lines([legend.key], room - start, size)
    high = len(lines) * _LEADING * size
    shapes: list[_Shape] = [
        _Frame(at * size, (high - size) / 2, size, size, fill(at / (count - 1)), _THIN, "key")
        for at in range(count)
    ]
    shapes += _stacked(lines, start, high / 2, "start", "key")
    return Drawing(start + _width(lines) - 2 * _PAD, high, shapes)


def _caption(legend: Legend, room: float, size: float) -> Drawing:
    lines = _lines([legend.title], room, size, bold=0)
    lines += [_Text(line, size) for note in legend.notes for line in _wrap(note, room / size)]
    high = len(lines) * _LEADING * size
    shapes = _stacked(lines, 0, high / 2, "start", "caption")
    return Drawing(max(room, _width(lines) - 2 * _PAD), high, shapes)
