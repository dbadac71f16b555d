"""The rule language: any rule as text that a clinician can edit, and that text read back.

    gate rescued: 0.25
    crp < 7 and pain <= "mild": 420
    otherwise: ?

A formula is `score = 400 - 0.25 * crp`. A point table has lines such as `crp <= 3: 5 points` for
each item, and then `score = 300 + 12.5 * points` or, to have both numbers fitted,
`score = ? + ? * points`. Either may have `limits = 0 to 1`.
A line such as `round crp to 1 decimal` rounds a measurement before any line reads it.
"""

import ast
import base64
import json
import math
import re
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import pairwise, takewhile
from typing import Any

from pydantic import ValidationError

from treesurr.endpoint.conditions import (
    BARE_NAME,
    MAX_LENGTH,
    MAX_NESTING,
    QUOTED,
    TICKED,
    TRUE,
    WORDS,
    Parsed,
    SearchTooLongError,
    always_true,
    constant,
    in_every_interval,
    negated,
    reaching,
    subjects_meeting,
    thresholds_in,
    truth_for,
)
from treesurr.endpoint.file import fingerprint_of, rule_as_json
from treesurr.endpoint.record import Origin, Record, digest_of_all
from treesurr.endpoint.rule import (
    MOST_CLAUSES,
    MOST_DECIMALS,
    MOST_LINES,
    MOST_POINTS,
    AllOf,
    AnyOf,
    Clause,
    Condition,
    Gate,
    GatedRule,
    Item,
    Leaf,
    Line,
    LinearRule,
    LineRule,
    PointRule,
    Rule,
    Sign,
    Split,
    Term,
    Tree,
    TreeRule,
    Variable,
)
from treesurr.endpoint.wording import level_names
from treesurr.errors import TreesurrError, counted, listing, suggestion
from treesurr.report.numbers import number
from treesurr.report.text import harmless
from treesurr.tables.words import YES_NO, normalized

# --------------------------------------------------------------------------------------------------
# A rule as text.
# --------------------------------------------------------------------------------------------------

_WORDS = WORDS | {"is": "is"}
_RESERVED = {*_WORDS, "otherwise", "else", "gate", "score", "limits", "points"}


def rule_lines(rule: Rule) -> list[str]:
    """The rule in the language, without comments. Empty lines set its parts apart."""
    variables = {variable.name: variable for variable in rule.variables}

    def listed(conditions: Sequence[Condition], scores: Sequence[str]) -> list[str]:
        asked = [*(condition_text(each, variables) for each in conditions), "otherwise"]
        return [f"{text}: {score}" for text, score in zip(asked, scores, strict=True)]

    groups = [[f"gate {name_text(gate.variable)}: {number(gate.score)}" for gate in rule.gates]]
    groups.append([_rounding_line(name, decimals) for name, decimals in rule.decimals.items()])
    if leaves := rule.branches():
        groups.append(listed(conditions_of(rule), [number(leaf.value) for leaf in leaves]))
    else:
        for item in rule.items if isinstance(rule, PointRule) else ():
            bands = [_at_most(item.variable, threshold) for threshold in item.thresholds]
            groups.append(listed(bands, [f"{n} point{'' if n == 1 else 's'}" for n in item.points]))
        groups.append(_sum_lines(rule))
    return [line for group in groups if group for line in ("", *group)][1:]


def conditions_of(rule: Rule) -> list[Condition]:
    """The condition of each leaf but the last, to be asked in order.

    A tree's leaf needs only its "yes" answers: earlier lines have taken all who differ otherwise.
    """
    return [
        leaf.condition
        or _joined(AllOf, [_at_most(a.variable, a.threshold) for a in leaf.answers if a.yes])
        for leaf in rule.branches()[:-1]
    ]


def name_text(name: str) -> str:
    """A column's name, in backticks if it needs them."""
    is_bare = re.fullmatch(BARE_NAME, name) and name.lower() not in _RESERVED
    return name if is_bare else _marked(name, "`")


def condition_text(condition: Condition, variables: Mapping[str, Variable]) -> str:
    """A condition in the language, with levels by their names."""
    if not isinstance(condition, Clause):
        texts = [(condition_text(part, variables), part) for part in condition.parts]
        inside = (text if isinstance(part, Clause) else f"({text})" for text, part in texts)
        return f" {condition.word} ".join(inside)
    variable, sign = variables[condition.variable], condition.sign
    name, code = name_text(variable.name), math.floor(condition.threshold)
    if variable.kind == "yes-no":
        return f"{name} is {'yes' if truth_for(condition, {variable.name: 1}) == TRUE else 'no'}"
    if 0 <= code < len(variable.levels):
        return f"{name} {sign} " + _marked(variable.levels[code], '"')
    return f"{name} {sign} {number(condition.threshold)}"


def _rounding_line(name: str, decimals: int) -> str:
    return f"round {name_text(name)} to {counted(decimals, 'decimal')}"


def _marked(text: str, mark: str) -> str:
    return mark + harmless(text).replace(mark, 2 * mark) + mark


def _sum_lines(rule: Rule) -> list[str]:
    lines = [f"score = {number(rule.intercept)}"]
    if rule.unit:
        lines[0] += f" + {number(rule.unit)} * points"
    for term in (part for part in rule.parts if isinstance(part, Term)):
        sign = "-" if term.coefficient < 0 else "+"
        lines.append(f"  {sign} {number(abs(term.coefficient))} * {name_text(term.variable)}")
    return lines + (["limits = {} to {}".format(*map(number, rule.limits))] if rule.limits else [])


def _at_most(name: str, threshold: float) -> Clause:
    return Clause(variable=name, sign="<=", threshold=threshold)


def _joined(kind: type[AllOf | AnyOf], parts: Sequence[Condition]) -> Condition:
    flat = tuple(each for p in parts for each in (p.parts if isinstance(p, kind) else [p]))
    if len(flat) == 1:
        return flat[0]
    return AllOf(all=flat) if kind is AllOf else AnyOf(any=flat)


# --------------------------------------------------------------------------------------------------
# Where a text came from, in comments that are read back.
#
# The original rule is in base 64, so that neither a search-and-replace nor TOML's escapes reach it.
# --------------------------------------------------------------------------------------------------

_ORIGIN = re.compile(r"^[ \t]*#[ \t]*origin (fingerprint|data|copy) +(\S*)\s*?$", re.M)
_COPY_WIDTH = 80


def origin_lines(rule: Rule, record: Record) -> tuple[list[str], list[str]]:
    """The comments that name the endpoint and its data, and those that hold a copy of its rule."""
    data, before = record.inputs.get("analysis data"), record.origin
    named = [f"# origin fingerprint {fingerprint_of(rule)}"]
    named += [f"# origin data {data}"] if data else []
    copy = {
        "method": record.method,
        "files": sorted({*record.inputs.values()} - {data}),
        "subjects": digest_of_all(trace.digest for trace in record.traces),
        "earlier": sorted(before.hashes) if before else [],
        "rule": rule_as_json(rule),
    }
    encoded = base64.b64encode(json.dumps(copy, separators=(",", ":")).encode()).decode()
    return named, [f"# origin copy {piece}" for piece in textwrap.wrap(encoded, _COPY_WIDTH)]


def plain_text(text: str) -> str:
    """Without a byte-order mark, and with one kind of line break."""
    return re.sub(r"\r\n?", "\n", text.removeprefix("\ufeff"))


def origin_of(text: str) -> Origin | None:
    """The endpoint that the text was exported from; None if it names none."""
    found: dict[str, str] = {}
    for key, value in _ORIGIN.findall(plain_text(text)):
        found[key] = found.get(key, "") + value.strip()
    if not found:
        return None
    with suppress(ValueError, TypeError, RecursionError):
        copy = json.loads(base64.b64decode(found.pop("copy"))) if "copy" in found else {}
        origin = Origin.model_validate({**copy, **found})
        if origin.rule is None or fingerprint_of(origin.rule) == origin.fingerprint:
            return origin
    raise TreesurrError(
        'The rule\'s comments that start with "# origin" were changed, and no longer describe one '
        "endpoint. Export that endpoint again, and edit only the lines that are not comments."
    )


# --------------------------------------------------------------------------------------------------
# One line of the text: its condition, its score or its sum.
# --------------------------------------------------------------------------------------------------

MOST_CHARACTERS = 2**22
MOST_LEAVES, MOST_DEPTH, MOST_PARENTHESES = 256, 30, 8

_PIECES = re.compile(rf"{QUOTED}|{TICKED}|.")
_SIGNS: dict[type, Sign] = {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">="}
_SIGNS |= {ast.Eq: "==", ast.Is: "==", ast.NotEq: "!=", ast.IsNot: "!="}
_MIRRORED: dict[Sign, Sign] = {"<": ">", "<=": ">=", ">": "<", ">=": "<="}
_CONDITIONS = (
    'Compare a measurement with a value (crp < 7.5, pain <= "mild", fever is yes), and join '
    "comparisons with and, or, not. Put a name that has spaces in `backticks`."
)
_SUMS = "Write a sum such as: score = 400 - 0.25 * crp"
_NOT_FITTED = (
    'What can be fitted is the score of a line or a gate, or "score = ? + ? * points" as a whole. '
    "Write a number for ? here."
)


@dataclass(frozen=True)
class Vocabulary:
    """What a text may name: the variables and gates of `ahead`, which has all that a study has.

    `barred` has the study's other columns, each with its role, such as "the outcome".
    """

    ahead: GatedRule
    barred: Mapping[str, str]


@dataclass(frozen=True)
class _Source:
    """A line without its comment, and the names that it may use."""

    number: int
    text: str
    vocabulary: Vocabulary

    def fault(self, cause: str) -> TreesurrError:
        shown = self.text if len(self.text) <= 80 else f"{self.text[:77]}..."
        return TreesurrError(harmless(f"Line {self.number} of the rule ({shown}): {cause}"))

    def halves(self) -> tuple[str, str]:
        """What stands before and after the colon."""
        asked, colon, score = self.text.rpartition(":")
        if "\\" in _PIECES.findall(self.text) and "\\n" in self.text:
            raise self.fault("\\n was not read as a line break. Start a new line in its place.")
        if not colon or not asked.strip() or re.search("[`\"']", score):
            raise self.fault('a line is "condition: score", such as "crp < 7.5: 1".')
        return asked.strip(), score.strip()

    def parsed(self, text: str, advice: str) -> tuple[Parsed, ast.expr]:
        if len(text) > MAX_LENGTH:
            raise self.fault(f"it is longer than the limit of {MAX_LENGTH:,} characters.")
        parsed = Parsed(text, _WORDS)
        if parsed.tree is None:
            raise self.fault(f"it cannot be read. {advice}")
        return parsed, parsed.tree

    def value(self, text: str) -> float:
        if "?" in text:
            raise self.fault(_NOT_FITTED)
        tree = Parsed(text).tree if len(text) <= MAX_LENGTH else None
        if tree is None or not isinstance(value := constant(tree), float):
            raise self.fault(f'"{text[:40]}" is not a number. Write one such as -0.25.')
        return value

    def score(self, text: str) -> float | None:
        """None for a score that is to be fitted."""
        if not text:
            raise self.fault("it has no score. After the colon write a number, or ? to fit one.")
        return None if text == "?" else self.value(text)

    def variable(self, name: str) -> Variable:
        ahead, barred = self.vocabulary.ahead, self.vocabulary.barred
        known = {variable.name: variable for variable in ahead.variables}
        if (found := _match(name, list(known))) is not None:
            return known[found]
        if (found := _match(name, [gate.variable for gate in ahead.gates])) is not None:
            raise self.fault(
                f'"{found}" is a gate of the study, which is asked before any line. To set its '
                f'score, write a line such as "gate {name_text(found)}: 0".'
            )
        if (found := _match(name, list(barred))) is not None:
            raise self.fault(
                f'"{found}" is {barred[found]}, and an endpoint may read only surrogates. '
                + suggestion(name, known, always_list=True)
            )
        raise self.fault(
            f'"{name}" is not among the study\'s surrogates. {suggestion(name, known)}'
        )

    def condition(self, text: str) -> Condition:
        parsed, tree = self.parsed(text, _CONDITIONS)
        condition = self._condition(parsed, tree, 0)
        if _depth(condition) > MOST_PARENTHESES:
            raise self.fault(f"it nests and and or past the limit of {MOST_PARENTHESES} levels.")
        return condition

    def _condition(self, parsed: Parsed, node: ast.expr, depth: int) -> Condition:
        match node:
            case _ if depth > MAX_NESTING:
                pass
            case ast.BoolOp(op=op, values=parts):
                inside = [self._condition(parsed, part, depth + 1) for part in parts]
                return _joined(AllOf if isinstance(op, ast.And) else AnyOf, inside)
            case ast.UnaryOp(op=ast.Not(), operand=part):
                return negated(self._condition(parsed, part, depth + 1))
            case ast.Compare(left=first, ops=ops, comparators=rest):
                links = zip(ops, pairwise([first, *rest]), strict=True)
                return _joined(AllOf, [self._compared(parsed, op, *pair) for op, pair in links])
            case _ if (name := parsed.name(node)) is not None:
                if (variable := self.variable(name)).kind == "yes-no":
                    return self._clause(variable, "==", "yes")
        raise self.fault(f"it cannot be read. {_CONDITIONS}")

    def _compared(
        self, parsed: Parsed, op: ast.cmpop, left: ast.expr, right: ast.expr
    ) -> Condition:
        among = right.elts if isinstance(right, ast.List | ast.Tuple) else [right]
        if among and isinstance(op, ast.In | ast.NotIn):
            either = _joined(AnyOf, [self._compared(parsed, ast.Eq(), left, x) for x in among])
            return either if isinstance(op, ast.In) else negated(either)
        if sign := _SIGNS.get(type(op)):
            if parsed.name(left) is None:
                left, right, sign = right, left, _MIRRORED.get(sign, sign)
            # A level needs no quotes if it is one word.
            name, value = parsed.name(left), parsed.name(right) or constant(right)
            if name is not None and value is not None:
                return self._clause(self.variable(name), sign, value)
        raise self.fault(f"it cannot be read. {_CONDITIONS}")

    def _clause(self, variable: Variable, sign: Sign, value: float | str) -> Clause:
        name = variable.name
        clause = Clause(variable=name, sign=sign, threshold=self._code(variable, value))
        if variable.kind == "yes-no":
            if_no, if_yes = (truth_for(clause, {name: code}) for code in (0, 1))
            if if_no == if_yes:
                raise self.fault(f'"{name}" is yes or no. Write "{name_text(name)} is yes".')
            clause = Clause(variable=name, sign=">" if if_yes else "<=", threshold=0)
        return clause

    def _code(self, variable: Variable, value: float | str) -> float:
        if isinstance(value, float) and variable.kind != "ordinal":
            return value
        if variable.kind == "number":
            raise self.fault(f'"{variable.name}" is a number. Compare it with one, not "{value}".')
        word, levels = value if isinstance(value, str) else number(value), level_names(variable)
        if variable.kind == "yes-no" and normalized(word) in YES_NO:
            return YES_NO[normalized(word)]
        if (level := _match(word, levels)) is None:
            hint = suggestion(word, levels, always_list=True)
            raise self.fault(f'"{variable.name}" has no level "{word}". {hint}')
        return levels.index(level)

    def summands(self, text: str) -> Iterator[tuple[float, str | None]]:
        """Each coefficient with the name that it multiplies, which the intercept lacks."""
        if any(piece == "?" for piece in _PIECES.findall(text)):
            raise self.fault(_NOT_FITTED)
        parsed, tree = self.parsed(text, _SUMS)
        waiting = [(1.0, tree)]
        while waiting:
            sign, node = waiting.pop()
            match node:
                case ast.BinOp(left=left, op=ast.Add() | ast.Sub() as op, right=right):
                    waiting += [(-sign if isinstance(op, ast.Sub) else sign, right), (sign, left)]
                case ast.UnaryOp(op=ast.UAdd() | ast.USub() as turn, operand=operand):
                    waiting.append((-sign if isinstance(turn, ast.USub) else sign, operand))
                case ast.BinOp(left=left, op=ast.Mult(), right=right):
                    factor, other = (left, right) if parsed.name(left) is None else (right, left)
                    if not isinstance(size := constant(factor), float):
                        raise self.fault(f"it cannot be read. {_SUMS}")
                    waiting.append((sign * size, other))
                case _ if (name := parsed.name(node)) is not None and math.isfinite(sign):
                    yield sign + 0.0, name
                case _ if isinstance(size := constant(node), float) and abs(sign * size) < 1e300:
                    yield sign * size + 0.0, None
                case _:
                    raise self.fault(f"it cannot be read. {_SUMS}")


def _match(written: str, known: Sequence[str]) -> str | None:
    """The name that is spelt so; or else the one that is, but for letter case and spaces."""
    alike = (name for name in known if normalized(harmless(name)) == normalized(written))
    return written if written in known else next(alike, None)


def _depth(condition: Condition) -> int:
    return 0 if isinstance(condition, Clause) else 1 + max(map(_depth, condition.parts))


# --------------------------------------------------------------------------------------------------
# Lines that end in "otherwise": whether each can match, and whether they are a tree.
# --------------------------------------------------------------------------------------------------


@dataclass
class _List:
    """Lines as they are read. Once it is `closed`, it has one more score than conditions."""

    sources: list[_Source] = field(default_factory=list)
    conditions: list[Condition] = field(default_factory=list)
    scores: list[float | None] = field(default_factory=list)

    @property
    def closed(self) -> bool:
        return len(self.scores) > len(self.conditions)

    def add(self, source: _Source, asked: str, score: float | None) -> None:
        if self.closed:
            raise source.fault('it can never match, since it comes after "otherwise".')
        if asked.lower() == "else":
            raise source.fault('write "otherwise" for the subjects who meet no condition.')
        if asked.lower() != "otherwise":
            self.conditions.append(source.condition(asked))
        self.sources.append(source)
        self.scores.append(score)

    def check_closed(self) -> None:
        if not self.closed:
            raise self.sources[-1].fault(
                'it is not followed by "otherwise". Add a last line such as "otherwise: 0", for '
                "subjects who meet no condition."
            )

    def check_size(self, is_tree: bool) -> None:
        clauses = sum(len(condition.clauses) for condition in self.conditions)
        most = MOST_LEAVES if is_tree else MOST_LINES
        if len(self.sources) > most or (clauses > MOST_CLAUSES and not is_tree):
            raise self.sources[min(most, len(self.sources) - 1)].fault(
                f"the rule has {counted(len(self.sources), 'line')} and "
                f"{counted(clauses, 'comparison')}. The limit is {MOST_LINES} lines and "
                f"{MOST_CLAUSES} comparisons, or {MOST_LEAVES} lines that form a tree. Shorten it."
            )

    def check_reachable(self) -> None:
        """Refuse a line that no values would reach, whatever the data."""
        ahead = self.sources[0].vocabulary.ahead
        facts = always_true(ahead)
        options = {
            each.name: range(len(level_names(each)))
            or in_every_interval(thresholds_in([*self.conditions, *facts], each.name))
            for each in ahead.variables
        }

        def impossible(wanted: list[Condition]) -> bool:
            with suppress(SearchTooLongError):
                return next(subjects_meeting([*facts, *wanted], options, {}), None) is None
            return False

        for at, source in enumerate(self.sources):
            if not impossible(reaching(self.conditions, at)):
                continue
            if at == len(self.conditions):
                cause = 'every subject meets an earlier line. Make the last of those "otherwise"'
            elif impossible([self.conditions[at]]):
                cause = "no values meet its condition. Correct it"
            else:
                cause = "whoever meets it has met an earlier line. Move it up, or delete it"
            raise source.fault(f"it can never match, since {cause}.")

    def tree(self, values: Sequence[float], turned: set[str]) -> Tree | None:
        """The tree that gives the same scores, with missing values too, if the lines spell one.

        A tree asks "at most?". In the variables that may be `turned`, "above?" will do as well.
        """
        paths = [each.parts if isinstance(each, AllOf) else (each,) for each in self.conditions]
        return _grown(list(zip([*paths, ()], values, strict=True)), turned, 0)


def _grown(
    lines: list[tuple[tuple[Condition, ...], float]], turned: set[str], depth: int
) -> Tree | None:
    if not lines[0][0]:
        return Leaf(value=lines[0][1]) if len(lines) == 1 else None
    asked = lines[0][0][0]
    if not isinstance(asked, Clause) or depth == MOST_DEPTH:
        return None
    if asked.sign != "<=" and (asked.sign != ">" or asked.variable not in turned):
        return None
    n_met, sides = len(list(takewhile(lambda line: asked in line[0], lines))), []
    for known, side in ((asked, lines[:n_met]), (negated(asked), lines[n_met:])):
        rest = [(_without(path, known), value) for path, value in side]
        if not rest or (grown := _grown(rest, turned, depth + 1)) is None:
            return None
        sides.append(grown)
    yes, no = sides if asked.sign == "<=" else reversed(sides)
    return Split(variable=asked.variable, threshold=asked.threshold, yes=yes, no=no)


def _without(path: tuple[Condition, ...], known: Condition) -> tuple[Condition, ...]:
    at = path.index(known) if known in path else len(path)
    return path[:at] + path[at + 1 :]


# --------------------------------------------------------------------------------------------------
# The whole text, read and checked.
# --------------------------------------------------------------------------------------------------

_GATE = re.compile(rf"gate\s+({TICKED}|(?!(?:is|in|not|and|or)\b){BARE_NAME})\s*:(.*)", re.I)
_SUM = re.compile(r"score\s*=(?!=)([^:]*|.*[`][^:]*)|([-+−–](?:[^:`]|`[^`]*`)*)", re.I)
_OPEN_SUM = re.compile(r"score\s*=\s*\?\s*\+\s*\?\s*[*×]\s*points", re.I)
_ROUND = re.compile(rf"round\s+({TICKED}|{BARE_NAME})\s+to\s+([0-9]{{1,2}})\s+decimals?", re.I)
_LIMITS = re.compile(r"limits\s*=([^:]*)", re.I)
_POINTS = re.compile(r"(.*)\bpoints?", re.I)


def _meaning(rule: Rule) -> tuple[Any, ...]:
    return rule_lines(rule), {*rule.variables}, rule.event_times, rule.flags


class Statement:
    """A rule as it was written. Any mistake in it is refused, with its line and its cause.

    Attributes
    ----------
    origin : the endpoint that the text was exported from, if any.
    conditions, scores : those of its lines, with None for ?. A sum has no conditions, and has
        scores only if it `is_open_table`: its intercept and the value of a point.
    gates : the score written for each gate, with None for ?.
    """

    def __init__(self, text: str, vocabulary: Vocabulary) -> None:
        if len(text) > MOST_CHARACTERS:
            raise TreesurrError(f"The rule is past the limit of {MOST_CHARACTERS:,} characters.")
        text = plain_text(text)
        self.origin, self._ahead = origin_of(text), vocabulary.ahead
        self.gates: dict[str, float | None] = {}
        self._lines, self._items = _List(), list[_List]()
        self._rounded: dict[str, tuple[_Source, Variable]] = {}
        self._summands: list[tuple[_Source, float, str | None]] = []
        self.is_open_table = False
        self._limits: tuple[_Source, float, float] | None = None
        for at, line in enumerate(text.split("\n"), 1):
            if code := "".join(takewhile("#".__ne__, _PIECES.findall(line))).strip():
                self._take(_Source(at, code, vocabulary))
        self.conditions, self.scores = self._lines.conditions, self._lines.scores
        self._sum = self._checked_sum() if self._summands else None
        if self._sum is None:
            self._check_lines()
        elif self.is_open_table:
            if not self._items:
                raise self._summands[0][0].fault(_NOT_FITTED)
            self.scores = [None, None]
        for name, (source, variable) in self._rounded.items():
            if None in self.scores and variable not in self._ahead.variables:
                raise source.fault(
                    f'to fit a score, the study must round "{name}" too. Set it to '
                    f"{variable.decimals} under [decimals] (decimals in Study)."
                )

    def fault(self, line: int, cause: str) -> TreesurrError:
        """An error about one of the `scores`."""
        return (self._summands[0][0] if self._sum else self._lines.sources[line]).fault(cause)

    def rule(self, scores: Sequence[float]) -> Rule:
        """The rule with these scores for its lines, in the oldest form that holds it."""
        rule, original = self._built(scores), self.origin and self.origin.rule
        # The text does not say where between two levels a threshold lies, nor in what order the
        # study listed its surrogates. Neither changes a score, but the fingerprint has both.
        return original if original and _meaning(original) == _meaning(rule) else rule

    def _built(self, scores: Sequence[float]) -> Rule:
        if self._sum is not None:
            names = {each.variable for each in self._sum.get("terms", self._sum.get("items", ()))}
            kind = PointRule if "unit" in self._sum else LinearRule
            fitted: dict[str, Any] = dict(zip(("intercept", "unit"), scores, strict=False))
            return kind.model_validate(self._reading(names) | self._sum | fitted)
        reading = self._reading({c.variable for each in self.conditions for c in each.clauses})
        if (tree := self._tree(scores)) is not None:
            return TreeRule(**reading, tree=tree)
        pairs = zip(self.conditions, scores, strict=False)
        lines = tuple(Line(condition=condition, value=value) for condition, value in pairs)
        return LineRule(**reading, lines=lines, otherwise=scores[-1])

    def _reading(self, names: set[str]) -> dict[str, Any]:
        reading = self._ahead.reading(names)
        own = {name: variable for name, (_, variable) in self._rounded.items()}
        reading["variables"] = tuple(own.get(each.name, each) for each in reading["variables"])
        reading["gates"] = tuple(
            gate
            if (score := self.gates.get(gate.variable)) is None
            else Gate(variable=gate.variable, score=score)
            for gate in self._ahead.gates
        )
        return reading

    def _tree(self, scores: Sequence[float]) -> Tree | None:
        answered = {each.name for each in self._ahead.variables if each.kind == "yes-no"}
        return self._lines.tree(scores, turned=answered)

    def _take(self, source: _Source) -> None:
        if gate := _GATE.fullmatch(source.text):
            self._take_gate(source, *gate.groups())
        elif rounding := _ROUND.fullmatch(source.text):
            self._take_rounding(source, *rounding.groups())
        elif limits := _LIMITS.fullmatch(source.text):
            ends = [source.value(end.strip()) for end in re.split(r"(?i)\bto\b", limits[1])]
            if len(ends) != 2 or ends[0] > ends[1] or self._limits:
                raise source.fault('write the limits once, the lower first: "limits = 0 to 1".')
            self._limits = source, ends[0], ends[1]
        elif summed := _SUM.fullmatch(source.text):
            if self.is_open_table or bool(self._summands) == (is_first := summed[1] is not None):
                raise source.fault(f'a sum has one line that starts with "score =". {_SUMS}')
            self.is_open_table = bool(_OPEN_SUM.fullmatch(source.text))
            written = "points" if self.is_open_table else summed[2 - is_first]
            self._summands += [(source, *each) for each in source.summands(written)]
        else:
            asked, score = source.halves()
            if points := _POINTS.fullmatch(score):
                if not self._items or self._items[-1].closed:
                    self._items.append(_List())
                self._items[-1].add(source, asked, source.value(points[1].strip()))
            else:
                self._lines.add(source, asked, source.score(score))

    def _take_rounding(self, source: _Source, written: str, digits: str) -> None:
        variable = source.variable(next(iter(Parsed(written, {}).columns), written))
        name, decimals = variable.name, int(digits)
        if variable.kind != "number" or name in self._ahead.landmarks:
            raise source.fault("only a number that is not a time to an event can be rounded.")
        if decimals > MOST_DECIMALS or name in self._rounded:
            raise source.fault(f"round a measurement once, to at most {MOST_DECIMALS} decimals.")
        if variable.decimals is not None and variable.decimals != decimals:
            raise source.fault(
                f'the study rounds "{name}" to {counted(variable.decimals, "decimal")}. Change '
                "this line, or [decimals] (decimals in Study)."
            )
        self._rounded[name] = source, variable.model_copy(update={"decimals": decimals})

    def _take_gate(self, source: _Source, written: str, score: str) -> None:
        names = [gate.variable for gate in self._ahead.gates]
        given = next(iter(Parsed(written, {}).columns))
        if (name := _match(given, names)) is None:
            raise source.fault(
                f'the study has no gate "{given}". Gates come from its settings composite and '
                f"survival. {suggestion(given, names)}"
            )
        if any(names.index(earlier) >= names.index(name) for earlier in self.gates):
            raise source.fault(f"write each gate once, in the study's order: {listing(names)}.")
        if self._lines.sources or self._items or self._summands:
            raise source.fault("gates are asked before all else. Move it to the top.")
        self.gates[name] = source.score(score.strip())

    def _check_lines(self) -> None:
        if self._items:
            advice = 'points need a last line such as "score = 0 + 1 * points".'
            raise self._items[-1].sources[-1].fault(advice)
        if self._limits:
            raise self._limits[0].fault('only a rule with a line "score = …" has limits.')
        if not self._lines.sources:
            raise TreesurrError(
                'The rule has no lines. Write each as "condition: score", and end with '
                '"otherwise: score".'
            )
        self._lines.check_closed()
        if not self._asks_as_its_origin():
            self._lines.check_size(self._tree([0.0] * len(self.scores)) is not None)
            self._lines.check_reachable()

    def _asks_as_its_origin(self) -> bool:
        if self.origin is None or (original := self.origin.rule) is None or not original.branches():
            return False
        variables = {each.name: each for each in (*original.variables, *self._ahead.variables)}
        before = (condition_text(each, variables) for each in conditions_of(original))
        return [*before] == [condition_text(each, variables) for each in self.conditions]

    def _checked_sum(self) -> dict[str, Any]:
        """What a formula or a point table is made from."""
        if self._lines.sources:
            raise self._lines.sources[0].fault(
                'in a rule with a line "score = …", a condition gives points: "crp <= 3: 2 points".'
            )
        named = [(source, size, name) for source, size, name in self._summands if name is not None]
        common = {
            "intercept": math.fsum(size for _, size, name in self._summands if name is None),
            "limits": self._limits and self._limits[1:],
        }
        first, names = self._summands[0][0], [name.lower() for _, _, name in named]
        measured = _match("points", [each.name for each in self._ahead.variables])
        if self._items or (names == ["points"] and not measured):
            if names != ["points"] or named[0][1] <= 0:
                raise first.fault('write "score = a + b * points", with b above 0.')
            return common | {"unit": named[0][1], "items": self._checked_items()}
        terms: dict[str, Term] = {}
        for source, size, name in named:
            if (found := source.variable(name).name) in terms:
                raise source.fault(f'"{found}" is in the sum twice. Give it one coefficient.')
            terms[found] = Term(variable=found, coefficient=size)
        return common | {"terms": tuple(terms.values())}

    def _checked_items(self) -> tuple[Item, ...]:
        items: dict[str, Item] = {}
        for lines in self._items:
            lines.check_closed()
            first, points = lines.sources[0], [score or 0.0 for score in lines.scores]
            names = {clause.variable for each in lines.conditions for clause in each.clauses}
            if len(names) != 1 or names & items.keys():
                raise first.fault('give each measurement one item, which ends in "otherwise".')
            (name,) = names
            lines.check_size(is_tree=True)
            lines.check_reachable()
            if all(isinstance(c, Clause) and c.sign == "<=" for c in lines.conditions):
                cuts = thresholds_in(lines.conditions, name)
            elif (tree := lines.tree(points, turned=names)) is not None:
                cuts = sorted(split.threshold for split in tree.splits())
                points = [band.value for band in tree.branches()]
            else:
                raise first.fault("the bands of a point table are written with <= or with >.")
            with suppress(ValidationError):
                if all(each.is_integer() for each in points):
                    whole = tuple(map(int, points))
                    items[name] = Item(variable=name, thresholds=tuple(cuts), points=whole)
                    continue
            raise first.fault(
                f"an item's points are whole numbers up to {MOST_POINTS:,}, and the least is 0."
            )
        return tuple(items.values())
