"""The parts that a rule adds up: trees, and slopes."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import count, pairwise
from typing import Annotated, Self, TypeVar, cast

from pydantic import Field, StrictInt, model_validator

from treesurr.endpoint.variable import Frozen

Walked = TypeVar("Walked")

MOST_POINTS = 1000


@dataclass(frozen=True)
class Answer:
    """One step from the root: the subject's `variable` is (or is not) at most `threshold`."""

    variable: str
    threshold: float
    yes: bool


@dataclass(frozen=True)
class Branch:
    """A leaf with the answers that lead to it. Leaves are numbered from 1, "yes" before "no"."""

    number: int
    answers: tuple[Answer, ...]
    value: float


class _Node(Frozen):
    """A leaf or a split, as the root of the tree below it."""

    def walk(
        self,
        leaf: Callable[[Branch], Walked],
        split: Callable[[Split, tuple[Answer, ...], Walked, Walked], Walked],
    ) -> Walked:
        """Combine the tree from its leaves up: the one walk behind text, diagram and code.

        `split` gets the node, the answers that lead to it, and the results for "yes" and "no".
        """
        return _walk(cast(Tree, self), (), count(1), leaf, split)

    def branches(self) -> list[Branch]:
        """The leaves, in the order of their numbers."""
        return self.walk(lambda branch: [branch], lambda _, __, yes, no: yes + no)

    def splits(self) -> list[Split]:
        """The questions, each before those below it."""
        return self.walk(lambda _: [], lambda split, _, yes, no: [split, *yes, *no])

    @property
    def depth(self) -> int:
        """The most questions on the way to any leaf."""
        return self.walk(lambda _: 0, lambda _, __, yes, no: 1 + max(yes, no))

    @property
    def reads(self) -> list[str]:
        """The variables that it asks about."""
        return list(dict.fromkeys(split.variable for split in self.splits()))


class Leaf(_Node):
    """The value for every subject who arrives here."""

    value: float


class Split(_Node):
    """The question `variable ≤ threshold`, and what follows each answer."""

    variable: str
    threshold: float
    yes: Leaf | Split
    no: Leaf | Split


class Term(Frozen):
    """A slope: the coefficient times the variable."""

    variable: str
    coefficient: float

    @property
    def reads(self) -> list[str]:
        """Its one variable."""
        return [self.variable]


Tree = Leaf | Split
Part = Leaf | Split | Term


class Item(Frozen):
    """A tree in one variable, as a point table lists it.

    A value earns `points[k]`, where k counts the `thresholds` that it is above.
    """

    variable: str
    thresholds: tuple[float, ...] = Field(min_length=1, max_length=255)
    points: tuple[Annotated[StrictInt, Field(le=MOST_POINTS)], ...]

    @model_validator(mode="after")
    def _bands_are_in_order(self) -> Self:
        if any(low >= high for low, high in pairwise(self.thresholds)):
            raise ValueError("an item's thresholds do not rise")
        if len(self.points) != len(self.thresholds) + 1 or min(self.points) != 0:
            raise ValueError("an item needs points for each band, of which the least are 0")
        return self

    @property
    def tree(self) -> Tree:
        """The balanced tree whose leaves are the bands, from the lowest values up."""

        def between(first: int, last: int) -> Tree:
            if first == last:
                return Leaf(value=self.points[first])
            cut = (first + last - 1) // 2
            yes, no = between(first, cut), between(cut + 1, last)
            return Split(variable=self.variable, threshold=self.thresholds[cut], yes=yes, no=no)

        return between(0, len(self.thresholds))


def _walk(
    node: Tree,
    answers: tuple[Answer, ...],
    numbers: Iterator[int],
    leaf: Callable[[Branch], Walked],
    split: Callable[[Split, tuple[Answer, ...], Walked, Walked], Walked],
) -> Walked:
    if isinstance(node, Leaf):
        return leaf(Branch(next(numbers), answers, node.value))
    yes, no = (
        _walk(side, (*answers, Answer(node.variable, node.threshold, reply)), numbers, leaf, split)
        for side, reply in ((node.yes, True), (node.no, False))
    )
    return split(node, answers, yes, no)
