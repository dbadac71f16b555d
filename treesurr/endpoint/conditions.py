"""Conditions such as `age >= 18 and not smoker`: how they are parsed, and who can meet them.

Inclusion criteria and stated rules share the parser. A condition becomes a syntax tree, of which
its reader interprets a few forms; nothing is run. Truth has three values, as in SQL: a comparison
with a missing value is unknown.
"""

import ast
import math
import operator
import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import count, pairwise
from typing import Any

from treesurr.endpoint.rule import AllOf, AnyOf, Clause, Condition, GatedRule, Sign

# --------------------------------------------------------------------------------------------------
# Text as a syntax tree.
# --------------------------------------------------------------------------------------------------

MAX_LENGTH = 2000
MAX_NESTING = 30

# Inside quotes or backticks, the mark is doubled to stand for itself. A word processor curls
# quotation marks, and makes a minus a dash.
QUOTED, TICKED = r"""(?:"[^"]*")+|(?:'[^']*')+|“[^”]*”|‘[^’]*’""", r"(?:`[^`]*`)+"
BARE_NAME = r"[^\W\d][\w.]*"
_TOKENS = re.compile(rf"({QUOTED})|({TICKED})|(?<![\w.])({BARE_NAME})|([<>!=]=|[=≤≥⩽⩾≠−–×])")
_SPELLINGS = {"=": "==", "≤": "<=", "≥": ">=", "≠": "!=", "−": "-", "×": "*"}
_SPELLINGS |= {"⩽": "<=", "⩾": ">=", "–": "-"}
WORDS = {"and": "and", "or": "or", "not": "not", "in": "in", "true": "True", "false": "False"}


class Parsed:
    """Text as a `tree`, which is None if it has no such form. `columns` are the names in it."""

    def __init__(self, text: str, words: Mapping[str, str] = WORDS) -> None:
        self.columns: list[str] = []
        self._words = words
        self.tree: ast.expr | None
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", SyntaxWarning)
                source = " ".join(_TOKENS.sub(self._to_python, text).split())
                self.tree = ast.parse(source, mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            self.tree = None

    def name(self, node: ast.expr) -> str | None:
        """The name that a node stands for, if it is one."""
        found = re.fullmatch(r"column(\d+)", node.id) if isinstance(node, ast.Name) else None
        return self.columns[int(found[1])] if found else None

    def _to_python(self, match: re.Match[str]) -> str:
        quoted, ticked, word, sign = match.groups()
        if quoted:
            return repr(" ".join(_inside(quoted).split()))
        if sign:
            return _SPELLINGS.get(sign, sign)
        if word and word.lower() in self._words:
            return self._words[word.lower()]
        self.columns.append(word or _inside(ticked))
        return f"column{len(self.columns) - 1} "


def _inside(marked: str) -> str:
    return marked[1:-1].replace(2 * marked[0], marked[0])


def constant(node: ast.expr) -> float | str | None:
    """The number or the text that a node is, if it is one."""
    match node:
        case ast.Constant(value=str(text)):
            return text
        case ast.Constant(value=int(number) | float(number)) if abs(number) < 1e300:
            return float(number)
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=ast.Constant() as size):
            if isinstance(value := constant(size), float):
                return 0.0 - value if isinstance(sign, ast.USub) else value
    return None


# --------------------------------------------------------------------------------------------------
# A condition's truth for one subject, and a search for subjects who meet conditions.
# --------------------------------------------------------------------------------------------------

# With these values "and" is a minimum, "or" a maximum and "not" a subtraction from 1.
FALSE, UNKNOWN, TRUE = 0.0, 0.5, 1.0
TESTS: dict[Sign, Callable[[Any, Any], Any]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}
_OPPOSITES: dict[Sign, Sign] = {"<": ">=", "<=": ">", "==": "!="}
_OPPOSITES |= {second: first for first, second in _OPPOSITES.items()}
MOST_STEPS = 20_000


def negated(condition: Condition) -> Condition:
    """The opposite condition, which is unknown for the same subjects."""
    if isinstance(condition, Clause):
        return condition.model_copy(update={"sign": _OPPOSITES[condition.sign]})
    parts = tuple(map(negated, condition.parts))
    return AnyOf(any=parts) if isinstance(condition, AllOf) else AllOf(all=parts)


def truth_for(condition: Condition, values: Mapping[str, float]) -> float:
    """TRUE, FALSE or UNKNOWN for one subject. A value that is absent or NaN is missing."""
    if isinstance(condition, Clause):
        value = values.get(condition.variable, math.nan)
        if math.isnan(value):
            return UNKNOWN
        return float(TESTS[condition.sign](value, condition.threshold))
    combine = min if isinstance(condition, AllOf) else max
    return combine(truth_for(part, values) for part in condition.parts)


def reaching(conditions: Sequence[Condition], line: int) -> list[Condition]:
    """What holds of a subject who ends at this line, from 0; the one past the last is otherwise."""
    return [*conditions[line : line + 1], *map(negated, conditions[:line])]


def always_true(rule: GatedRule) -> list[Condition]:
    """What the cut at a landmark makes true of every subject."""
    names, facts = {variable.name for variable in rule.variables}, list[Condition]()
    for name in sorted(names & rule.landmarks.keys()):
        facts.append(Clause(variable=name, sign=">=", threshold=0))
        facts.append(Clause(variable=name, sign="<=", threshold=rule.landmarks[name]))
    for each in rule.event_times:
        if {each.time, each.event.name} <= names:
            happened = Clause(variable=each.event.name, sign=">", threshold=0)
            late = Clause(variable=each.time, sign="==", threshold=each.landmark)
            facts.append(AnyOf(any=(happened, late)))
    return facts


def thresholds_in(conditions: Sequence[Condition], name: str) -> list[float]:
    """The numbers with which the conditions compare a variable, from the lowest."""
    return sorted({c.threshold for each in conditions for c in each.clauses if c.variable == name})


def in_every_interval(thresholds: Sequence[float]) -> list[float]:
    """A value on each threshold, between each two, and beyond both ends."""
    between = (low / 2 + high / 2 for low, high in pairwise(thresholds))
    return [*thresholds, *between, -math.inf, math.inf]


class SearchTooLongError(Exception):
    """The conditions are too entangled to tell whether a subject can meet them."""


def subjects_meeting(
    wanted: Sequence[Condition], options: Mapping[str, Sequence[float]], fixed: Mapping[str, float]
) -> Iterator[dict[str, float]]:
    """Values from `options` that, with those `fixed`, make all the conditions true.

    A variable is left out if its value does not matter. Of values that no comparison tells apart,
    only the first is tried.
    """
    steps = count()

    def extended(open_: list[Condition], values: dict[str, float]) -> Iterator[dict[str, float]]:
        if next(steps) > MOST_STEPS:
            raise SearchTooLongError
        rest = [_left_of(condition, values) for condition in open_]
        if any(each is False for each in rest):
            return
        if not (left := [each for each in rest if not isinstance(each, bool)]):
            yield values
            return
        name = min((each.clauses for each in left), key=len)[0].variable
        asked = [clause for each in left for clause in each.clauses if clause.variable == name]
        alike: dict[tuple[bool, ...], float] = {}
        for value in options[name]:
            alike.setdefault(tuple(TESTS[c.sign](value, c.threshold) for c in asked), value)
        for value in alike.values():
            yield from extended(left, values | {name: value})

    return extended(list(wanted), dict(fixed))


def _left_of(condition: Condition, values: Mapping[str, float]) -> Condition | bool:
    """What must still hold for the condition to be true, or else whether it is."""
    if isinstance(condition, Clause):
        return truth_for(condition, values) == TRUE if condition.variable in values else condition
    decisive = isinstance(condition, AnyOf)
    parts = [_left_of(part, values) for part in condition.parts]
    if any(part is decisive for part in parts):
        return decisive
    left = tuple(part for part in parts if not isinstance(part, bool))
    if len(left) < 2:
        return left[0] if left else not decisive
    return AnyOf.model_construct(any=left) if decisive else AllOf.model_construct(all=left)
