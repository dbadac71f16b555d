"""The rule itself: a tree or a linear formula over surrogates. `arithmetic.py` applies it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import count
from typing import Annotated, Literal, Self, TypeVar

from pydantic import Field, model_validator

from treesurr.endpoint.gates import EventTime, Gate, check_ahead
from treesurr.endpoint.variable import Frozen, Variable

Walked = TypeVar("Walked")


class GatedRule(Frozen):
    """What both forms of rule share: the steps ahead of the tree or formula.

    First each of `event_times` is cut at its landmark. Then the `gates` are asked in order, and
    the first yes fixes the score. `variables` are what the tree or formula reads of a subject who
    passes them all; an event column among them is yes/no, since it is read after the cut.
    """

    variables: tuple[Variable, ...]
    event_times: tuple[EventTime, ...] = ()
    gates: tuple[Gate, ...] = ()

    @model_validator(mode="after")
    def _steps_fit_together(self) -> Self:
        check_ahead(self.event_times, self.gates, self.variables)
        return self

    @property
    def inputs(self) -> tuple[Variable, ...]:
        """The columns that a table must have, and how each becomes numbers before any cut."""
        asked = (Variable(name=gate.variable, kind="yes-no") for gate in self.gates)
        inputs = {variable.name: variable for variable in (*asked, *self.variables)}
        for each in self.event_times:
            inputs |= {each.time: Variable(name=each.time), each.event.name: each.event}
        return tuple(inputs.values())

    @property
    def seen(self) -> tuple[Variable, ...]:
        """The `inputs` after the cut, when an event column is yes/no."""
        events = {each.event.name for each in self.event_times}
        return tuple(
            Variable(name=each.name, kind="yes-no") if each.name in events else each
            for each in self.inputs
        )

    @property
    def never_negative(self) -> set[str]:
        """The times, and the event columns that are numbers."""
        coded = {each.event.name for each in self.event_times if each.event.kind == "number"}
        return coded | {each.time for each in self.event_times}

    def gate_branches(self) -> list[Branch]:
        """The gates as leaves numbered −1, −2 and so on, each with the answer that stops there."""
        return [
            Branch(-number, (Answer(gate.variable, 0.5, yes=False),), gate.score)
            for number, gate in enumerate(self.gates, 1)
        ]


class Leaf(Frozen):
    """The score of every subject who arrives here."""

    value: float


class Split(Frozen):
    """The question `variable ≤ threshold`, and what follows each answer."""

    variable: str
    threshold: float
    yes: Leaf | Split
    no: Leaf | Split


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


class TreeRule(GatedRule):
    """A decision tree."""

    form: Literal["tree"] = "tree"
    tree: Leaf | Split

    @model_validator(mode="after")
    def _lists_what_it_reads(self) -> Self:
        _check_variables(self.variables, {split.variable for split in self.splits()})
        return self

    def walk(
        self,
        leaf: Callable[[Branch], Walked],
        split: Callable[[Split, tuple[Answer, ...], Walked, Walked], Walked],
    ) -> Walked:
        """Combine the tree from its leaves up: the one walk behind text, diagram and code.

        `split` gets the node, the answers that lead to it, and the results for "yes" and "no".
        """
        return _walk(self.tree, (), count(1), leaf, split)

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
    def size(self) -> int:
        """The number of leaves."""
        return len(self.branches())


def _walk(
    node: Leaf | Split,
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


class Term(Frozen):
    """One summand of a linear rule."""

    variable: str
    coefficient: float


class LinearRule(GatedRule):
    """The intercept plus each term, added in the order listed, then held within any `limits`."""

    form: Literal["linear"] = "linear"
    intercept: float
    terms: tuple[Term, ...]
    limits: tuple[float, float] | None = None

    @model_validator(mode="after")
    def _lists_what_it_reads(self) -> Self:
        _check_variables(self.variables, {term.variable for term in self.terms})
        if self.limits is not None and self.limits[0] > self.limits[1]:
            raise ValueError("the lower limit is above the upper")
        return self

    @property
    def size(self) -> int:
        """The number of terms."""
        return len(self.terms)


Rule = Annotated[TreeRule | LinearRule, Field(discriminator="form")]


def _check_variables(listed: tuple[Variable, ...], read: set[str]) -> None:
    if sorted(variable.name for variable in listed) != sorted(read):
        raise ValueError("the variables listed are not the ones that the rule reads")
