"""A point table as small trees, in rows of a given width. Sizes are in points.

An item's tree asks about one measurement, so it is drawn as one root with a leaf for each band.
"""

import re
from dataclasses import dataclass, replace

from treesurr.documents.text_width import text_width, wrap
from treesurr.endpoint import rule_text
from treesurr.endpoint.record import Description
from treesurr.endpoint.rule import Rule
from treesurr.endpoint.survival_text import meaning
from treesurr.errors import counted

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
    items = rule_text.item_table(rule, description)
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
    gates = zip(rule.gate_branches(), rule_text.rule_table(rule, description), strict=True)
    for gate, row in gates:
        asked = rule_text.question(gate.answers[0], rule, description)
        words = wrap(meaning(gate.value, rule, description), _RESULT_ROOM, TEXT_SIZE)
        is_last = -gate.number == len(rule.gates)
        onward = "Go on" if is_last else f"Ask gate {1 - gate.number}"
        tips = [Tip(["yes"], [f"Stop: score {row.score}", *words]), Tip(["no"], [onward])]
        root = wrap(f"{rule_text.place(gate.number)}: {asked}", _ROOT_ROOM, TEXT_SIZE)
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
