"""The rule: an intercept plus trees and slopes, behind its gates. `arithmetic.py` applies it."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import count, pairwise
from typing import Annotated, Any, ClassVar, Literal, Self, TypeVar, cast

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, StrictInt, model_validator

# --------------------------------------------------------------------------------------------------
# A column that a rule reads, and the base of every part of the endpoint file.
# --------------------------------------------------------------------------------------------------


MOST_DECIMALS = 10
# x rounded to d decimals is sign(x) × floor(|x| × 10^d + HALF) / 10^d, here and in exported code.
# The last digit makes a half of 1.005, which floating point holds as 1.00499999999999989.
HALF = 0.500001


class Frozen(BaseModel):
    """A part of the endpoint file: unchangeable, finite, and without unknown keys."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)


class Variable(Frozen):
    """A column that the rule reads, and how its cells become numbers.

    "number" is read as it is, "yes-no" as 1 and 0, "ordinal" as the position in `levels` from 0.
    A number with `cut_at` is a time that is blank if its event never happened: a blank, like any
    later time, is read as that landmark. Any other number may be rounded to `decimals`.
    """

    name: str
    kind: Literal["number", "yes-no", "ordinal"] = "number"
    levels: tuple[str, ...] = ()
    cut_at: float | None = Field(default=None, gt=0)
    decimals: StrictInt | None = Field(default=None, ge=0, le=MOST_DECIMALS)

    @model_validator(mode="after")
    def _only_ordinals_have_levels(self) -> Self:
        if (self.kind == "ordinal") != bool(self.levels):
            raise ValueError("an ordinal variable, and no other, lists its levels")
        if self.cut_at is not None and self.kind != "number":
            raise ValueError("only a number can be cut at a landmark")
        if self.decimals is not None and (self.kind != "number" or self.cut_at):
            raise ValueError("only a number that is not a time can be rounded")
        return self


# --------------------------------------------------------------------------------------------------
# The conditions of a stated rule. There is no "not": it has turned the signs within it.
# --------------------------------------------------------------------------------------------------

Sign = Literal["<", "<=", ">", ">=", "==", "!="]


class Clause(Frozen):
    """One comparison. A level is compared by its code."""

    variable: str
    sign: Sign
    threshold: float

    @property
    def clauses(self) -> list[Clause]:
        """Itself."""
        return [self]


class _Joined(Frozen):
    """Conditions joined by one `word`."""

    word: ClassVar[str]

    @property
    def parts(self) -> tuple[Condition, ...]:
        """What is joined."""
        raise NotImplementedError

    @property
    def clauses(self) -> list[Clause]:
        """All its comparisons, in order."""
        return [clause for part in self.parts for clause in part.clauses]


class AllOf(_Joined):
    """False if any part is false; or else unknown if any is unknown."""

    word: ClassVar[str] = "and"
    all: tuple[Clause | AllOf | AnyOf, ...] = Field(min_length=2)

    @property
    def parts(self) -> tuple[Condition, ...]:
        return self.all


class AnyOf(_Joined):
    """True if any part is true; or else unknown if any is unknown."""

    word: ClassVar[str] = "or"
    any: tuple[Clause | AllOf | AnyOf, ...] = Field(min_length=2)

    @property
    def parts(self) -> tuple[Condition, ...]:
        return self.any


Condition = Clause | AllOf | AnyOf


# --------------------------------------------------------------------------------------------------
# The parts that a rule adds up: trees, slopes, and lines that are read in order.
# --------------------------------------------------------------------------------------------------

Walked = TypeVar("Walked")

MOST_POINTS = 1000
# Exported code nests a level for each line, and R stops at 50. A bin code is one byte.
MOST_LINES, MOST_CLAUSES = 32, 120


@dataclass(frozen=True)
class Answer:
    """One step from the root: the subject's `variable` is (or is not) at most `threshold`."""

    variable: str
    threshold: float
    yes: bool


@dataclass(frozen=True)
class Branch:
    """A leaf with the answers that lead to it. Leaves are numbered from 1, "yes" before "no".

    A line of a stated rule is a leaf too. In place of answers it has any `condition`.
    """

    number: int
    answers: tuple[Answer, ...]
    value: float
    condition: Condition | None = None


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
        return [self, *self.yes.splits(), *self.no.splits()] if isinstance(self, Split) else []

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


class Line(Frozen):
    """The value for a subject who meets the condition, and is known to meet no earlier one."""

    condition: Clause | AllOf | AnyOf
    value: float


@dataclass(frozen=True)
class Lines:
    """Lines that are read in order. Reading stops at a condition that is true, or is unknown."""

    lines: tuple[Line, ...]
    otherwise: float

    @property
    def conditions(self) -> list[Condition]:
        """The condition of each line."""
        return [line.condition for line in self.lines]

    def branches(self) -> list[Branch]:
        """The lines and then `otherwise`, as leaves."""
        lines = [Branch(n, (), each.value, each.condition) for n, each in enumerate(self.lines, 1)]
        return [*lines, Branch(len(lines) + 1, (), self.otherwise)]

    @property
    def depth(self) -> int:
        """The most questions on the way to any leaf."""
        return len(self.lines)

    @property
    def reads(self) -> list[str]:
        """The variables that it asks about."""
        return list(dict.fromkeys(c.variable for each in self.conditions for c in each.clauses))


Tree = Leaf | Split
Part = Leaf | Split | Term | Lines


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


# --------------------------------------------------------------------------------------------------
# What comes ahead of a rule: times cut at a landmark, and the questions that fix a score.
# --------------------------------------------------------------------------------------------------

PASSED, UNKNOWN = 0, -1
# What ended a subject's follow-up.
CENSORED, EVENT, COMPETING = 0, 1, 2


class Gate(Frozen):
    """If the yes/no `variable` is yes, the score is `score`, and no measurement is needed."""

    variable: str
    score: float


class EventTime(Frozen):
    """A time and its event column, of which a rule sees only what was known by the `landmark`.

    `event` says how the event column's cells become numbers, and `events` which of those numbers
    are an event. After a `competing` one the event can never happen. Any other number means that
    follow-up ended then without either.
    """

    time: str
    event: Variable
    events: tuple[float, ...] = Field(min_length=1)
    landmark: float = Field(ge=0)
    competing: tuple[float, ...] = ()

    @model_validator(mode="after")
    def _events_can_occur(self) -> Self:
        codes = range(len(self.event.levels) or 2)
        named = {*self.events, *self.competing}
        if min(named) < 0 or (self.event.kind != "number" and named - {*codes}):
            raise ValueError("an event is not among the values that the event column can take")
        if {*self.events} & {*self.competing}:
            raise ValueError("an event competes with itself")
        return self

    @property
    def competing_name(self) -> str:
        """What a gate calls a competing event by the landmark. No table has such a column."""
        return f"{self.event.name} (competing)"

    @property
    def answers(self) -> tuple[str, ...]:
        """The yes/no values that the cut gives: an event by the landmark, and a competing one."""
        return (self.event.name, self.competing_name) if self.competing else (self.event.name,)


def check_ahead(
    times: Sequence[EventTime], gates: Sequence[Gate], variables: Sequence[Variable]
) -> None:
    """Refuse steps that could be read in two ways."""
    timed = [name for each in times for name in (each.time, *each.answers)]
    asked = [gate.variable for gate in gates]
    if len({*timed}) < len(timed):
        raise ValueError("a column stands twice among the times and their events")
    if len({*asked}) < len(asked):
        raise ValueError("a gate is asked twice")
    if any(each.decimals is not None and each.name in timed for each in variables):
        raise ValueError("only a number that is not a time can be rounded")
    uses = {(variable.name, variable.kind) for variable in variables}
    uses |= {(name, "yes-no") for name in (*asked, *(each.event.name for each in times))}
    uses |= {(each.time, "number") for each in times}
    if len(uses) > len({name for name, _ in uses}):
        raise ValueError("a gate and an event must be read as yes or no, and a time as a number")


# --------------------------------------------------------------------------------------------------
# The rule itself: an intercept plus parts, behind its gates. `arithmetic.py` applies it.
#
# A tree is one part, and so are stated lines. A formula's parts are slopes, and a point table's are
# trees in one variable each. The classes differ only in how the file spells them, so other code
# reads what all have: `intercept`, `parts`, `unit` and `limits`.
# --------------------------------------------------------------------------------------------------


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
    def decimals(self) -> dict[str, int]:
        """Each column that is rounded before the parts read it, with its decimals."""
        return {each.name: each.decimals for each in self.variables if each.decimals is not None}

    @property
    def never_negative(self) -> set[str]:
        """The times, and the event columns that are numbers."""
        coded = {each.event.name for each in self.event_times if each.event.kind == "number"}
        return coded | self.landmarks.keys()

    def reading(self, names: set[str]) -> dict[str, Any]:
        """What a rule that reads only these of the variables needs beside its parts."""
        read = names | {gate.variable for gate in self.gates}
        times = tuple(t for t in self.event_times if read & {t.time, t.event.name})
        read |= {each.event.name for each in times}
        return {
            "variables": tuple(variable for variable in self.variables if variable.name in names),
            "event_times": times,
            "gates": self.gates,
            "flags": tuple(name for name in self.flags if name in read),
        }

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
        return [part for part in self.parts if isinstance(part, Leaf | Split)]

    @property
    def conditions(self) -> list[Condition]:
        """The conditions of any stated lines, in order."""
        return [each for part in self.parts if isinstance(part, Lines) for each in part.conditions]

    @property
    def family(self) -> str:
        """The form among which it is compared. Stated lines make groups, as a tree does."""
        return "tree" if self.branches() else cast("Rule", self).form

    def splits(self) -> list[Split]:
        """The questions of all its trees."""
        return [split for tree in self.trees for split in tree.splits()]

    def thresholds(self, name: str) -> list[float]:
        """The numbers with which it compares the variable `name`, in rising order."""
        clauses = [clause for each in self.conditions for clause in each.clauses]
        asked: list[Split | Clause] = [*self.splits(), *clauses]
        return sorted({each.threshold for each in asked if each.variable == name})

    def branches(self) -> list[Branch]:
        """The leaves whose values are scores, in order. A sum has none."""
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


class LineRule(_Sum):
    """Stated lines that no tree can show as they were written."""

    noun: ClassVar[str] = "stated rule"
    sized_in: ClassVar[str] = "lines"
    intercept: ClassVar[float] = 0.0
    unit: ClassVar[None] = None
    limits: ClassVar[None] = None

    form: Literal["lines"] = "lines"
    lines: tuple[Line, ...] = Field(min_length=1, max_length=MOST_LINES - 1)
    otherwise: float

    @model_validator(mode="after")
    def _can_be_written_out(self) -> Self:
        clauses = [clause for each in self.conditions for clause in each.clauses]
        if len(clauses) > MOST_CLAUSES:
            raise ValueError(f"it has more than {MOST_CLAUSES} comparisons")
        return self

    @property
    def parts(self) -> tuple[Lines]:
        return (Lines(self.lines, self.otherwise),)

    def branches(self) -> list[Branch]:
        return self.parts[0].branches()

    @property
    def size(self) -> int:
        """The number of lines, with `otherwise`."""
        return len(self.lines) + 1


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


Rule = Annotated[TreeRule | LineRule | LinearRule | PointRule, Field(discriminator="form")]
