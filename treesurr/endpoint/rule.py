"""The rule itself: an intercept plus parts, behind its gates. `arithmetic.py` applies it.

A tree is one part, a formula's parts are slopes, and a point table's are trees in one variable
each. The three classes differ only in how the file spells them, so other code reads what all have:
`intercept`, `parts`, `unit` and `limits`.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Annotated, ClassVar, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from treesurr.endpoint.gates import EventTime, Gate, check_ahead
from treesurr.endpoint.parts import Answer, Branch, Item, Leaf, Part, Split, Term, Tree, Walked
from treesurr.endpoint.variable import Frozen, Variable


def _in_order(limits: tuple[float, float]) -> tuple[float, float]:
    if limits[0] > limits[1]:
        raise ValueError("the lower limit is above the upper")
    return limits


Limits = Annotated[tuple[float, float], AfterValidator(_in_order)]


class GatedRule(Frozen):
    """The steps ahead of a rule's parts.

    First each of `event_times` is cut at its landmark. Then the `gates` are asked in order, and
    the first yes fixes the score. `variables` are what the parts read of a subject who passes them
    all; an event column among them is yes/no, since it is read after the cut. In the gates and
    event columns that are `flags`, a blank means no.
    """

    variables: tuple[Variable, ...]
    event_times: tuple[EventTime, ...] = ()
    gates: tuple[Gate, ...] = ()
    flags: tuple[str, ...] = ()

    @model_validator(mode="after")
    def _steps_fit_together(self) -> Self:
        check_ahead(self.event_times, self.gates, self.variables)
        if {*self.flags} - {*self.asked}:
            raise ValueError("a flag is neither a gate nor an event column of yes and no")
        return self

    @property
    def asked(self) -> tuple[str, ...]:
        """The `inputs` of yes and no that are gates or event columns."""
        ahead = {gate.variable for gate in self.gates} | {t.event.name for t in self.event_times}
        return tuple(v.name for v in self.inputs if v.kind == "yes-no" and v.name in ahead)

    @property
    def inputs(self) -> tuple[Variable, ...]:
        """The columns that a table must have, and how each becomes numbers before any cut."""
        asked = (Variable(name=gate.variable, kind="yes-no") for gate in self.gates)
        inputs = {variable.name: variable for variable in (*asked, *self.variables)}
        for each in self.event_times:
            inputs |= {each.time: Variable(name=each.time), each.event.name: each.event}
        worked_out = {name for each in self.event_times for name in each.answers[1:]}
        return tuple(each for name, each in inputs.items() if name not in worked_out)

    @property
    def seen(self) -> tuple[Variable, ...]:
        """The `inputs` after the cut, when an event column is yes/no, as is a competing event."""
        answers = (name for each in self.event_times for name in each.answers)
        seen = {each.name: each for each in self.inputs}
        return tuple((seen | {n: Variable(name=n, kind="yes-no") for n in answers}).values())

    @property
    def landmarks(self) -> dict[str, float]:
        """Each column of times, with the landmark at which it is cut."""
        alone = {variable.name: variable.cut_at for variable in self.variables if variable.cut_at}
        return alone | {each.time: each.landmark for each in self.event_times}

    @property
    def never_negative(self) -> set[str]:
        """The times, and the event columns that are numbers."""
        coded = {each.event.name for each in self.event_times if each.event.kind == "number"}
        return coded | self.landmarks.keys()

    def gate_branches(self) -> list[Branch]:
        """The gates as leaves numbered −1, −2 and so on, each with the answer that stops there."""
        return [
            Branch(-number, (Answer(gate.variable, 0.5, yes=False),), gate.score)
            for number, gate in enumerate(self.gates, 1)
        ]


class _Sum(GatedRule):
    """Past the gates, the score is the intercept plus each part in turn, held within any `limits`.

    If there is a `unit`, the parts are totalled first, and the total is multiplied by it.
    """

    # What a reader calls the form, and what its `size` counts.
    noun: ClassVar[str]
    sized_in: ClassVar[str]

    @model_validator(mode="after")
    def _lists_what_it_reads(self) -> Self:
        read = {name for part in self.parts for name in part.reads}
        if sorted(variable.name for variable in self.variables) != sorted(read):
            raise ValueError("the variables listed are not the ones that the rule reads")
        return self

    @property
    def parts(self) -> tuple[Part, ...]:
        """What is added up, in order."""
        raise NotImplementedError

    @property
    def trees(self) -> list[Tree]:
        """The parts that are trees."""
        return [part for part in self.parts if not isinstance(part, Term)]

    def splits(self) -> list[Split]:
        """The questions of all its trees."""
        return [split for tree in self.trees for split in tree.splits()]

    def branches(self) -> list[Branch]:
        """The leaves whose values are scores, in order. Only a tree has any."""
        return []


class TreeRule(_Sum):
    """A decision tree."""

    noun: ClassVar[str] = "tree"
    sized_in: ClassVar[str] = "leaves"
    intercept: ClassVar[float] = 0.0
    unit: ClassVar[None] = None
    limits: ClassVar[None] = None

    form: Literal["tree"] = "tree"
    tree: Leaf | Split

    @property
    def parts(self) -> tuple[Tree]:
        return (self.tree,)

    def branches(self) -> list[Branch]:
        return self.tree.branches()

    def walk(
        self,
        leaf: Callable[[Branch], Walked],
        split: Callable[[Split, tuple[Answer, ...], Walked, Walked], Walked],
    ) -> Walked:
        """The tree's own walk."""
        return self.tree.walk(leaf, split)

    @property
    def depth(self) -> int:
        """The most questions on the way to any leaf."""
        return self.tree.depth

    @property
    def size(self) -> int:
        """The number of leaves."""
        return len(self.branches())


class LinearRule(_Sum):
    """A linear formula."""

    noun: ClassVar[str] = "formula"
    sized_in: ClassVar[str] = "terms"
    unit: ClassVar[None] = None

    form: Literal["linear"] = "linear"
    intercept: float
    terms: tuple[Term, ...]
    limits: Limits | None = None

    @property
    def parts(self) -> tuple[Term, ...]:
        return self.terms

    @property
    def size(self) -> int:
        """The number of terms."""
        return len(self.terms)


class PointRule(_Sum):
    """A point table: each item gives whole points, and each point is worth `unit`."""

    noun: ClassVar[str] = "point table"
    sized_in: ClassVar[str] = "cuts"

    form: Literal["points"] = "points"
    intercept: float
    unit: float = Field(gt=0)
    items: tuple[Item, ...]
    limits: Limits | None = None

    @model_validator(mode="after")
    def _one_item_a_variable(self) -> Self:
        if len(self.items) != len(self.variables):
            raise ValueError("a variable has two items")
        return self

    @property
    def parts(self) -> tuple[Tree, ...]:
        return tuple(item.tree for item in self.items)

    @property
    def size(self) -> int:
        """The number of cuts."""
        return sum(len(item.thresholds) for item in self.items)


Rule = Annotated[TreeRule | LinearRule | PointRule, Field(discriminator="form")]
