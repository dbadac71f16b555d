"""What every exported language shares: the rule as plain steps, names, numbers and the heading."""

from __future__ import annotations

import math
import re
import string
import textwrap
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from importlib.resources import files
from itertools import chain, count
from string import Template
from typing import Literal, TypeVar

from treesurr.endpoint import wording
from treesurr.endpoint.endpoint import Endpoint
from treesurr.endpoint.rule import (
    HALF,
    AllOf,
    AnyOf,
    Branch,
    Clause,
    Condition,
    EventTime,
    Rule,
    Term,
    Tree,
    Variable,
)
from treesurr.endpoint.wording import landmark_sentences, place, scale_sentences
from treesurr.report import text
from treesurr.report.numbers import number
from treesurr.tables.words import MISSING_WORDS, YES_NO, folded, normalized

# --------------------------------------------------------------------------------------------------
# Names and levels as other languages can spell them.
# --------------------------------------------------------------------------------------------------

# SAS allows 32 characters, and a name may yet get a prefix and a number.
_LONGEST_STEM = 26
_ASCII_LOWER = str.maketrans(string.ascii_uppercase, string.ascii_lowercase)


def unused(name: str, taken: Iterable[str]) -> str:
    """`name`, or else `name_2` and so on: the first that is not taken in any letter case."""
    keys = set(map(normalized, taken))
    numbered = (f"{name}_{number}" if number > 1 else name for number in count(1))
    return next(candidate for candidate in numbered if normalized(candidate) not in keys)


def result_name(columns: Sequence[str]) -> str:
    """The new column: "score", unless the rule reads a column of that name."""
    return unused("endpoint_score" if "score" in map(normalized, columns) else "score", columns)


def identifiers(names: Sequence[str], prefix: str, taken: Iterable[str] = ()) -> dict[str, str]:
    """For each name a distinct one of ASCII letters, digits and underscores."""
    chosen: dict[str, str] = {}
    taken = list(taken)
    for name in names:
        letters = [c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c)]
        stem = "_".join(re.findall("[A-Za-z0-9]+", "".join(letters)))
        stem = stem if stem[:1].isalpha() else f"v{stem}"
        chosen[name] = unused(prefix + stem[:_LONGEST_STEM], [*taken, *chosen.values()])
    return chosen


def column_names(names: Sequence[str], is_legal: Callable[[str], object]) -> dict[str, str]:
    """Each column's name in a language that ignores case: its own wherever that is possible."""
    kept: dict[str, str] = {}
    for name in filter(is_legal, names):
        kept.setdefault(name.lower(), name)
    mapped = identifiers([name for name in names if name not in kept.values()], "", kept)
    return {name: mapped.get(name, name) for name in names}


def _forms(level: str) -> tuple[str, str]:
    """With accented letters whole, and with combining accents. Exported code lists both."""
    return unicodedata.normalize("NFC", level), unicodedata.normalize("NFD", level)


def level_codes(variable: Variable) -> dict[str, int]:
    """The code of each text that `score` accepts, folded. A level like "N/A" means missing."""
    if variable.kind == "yes-no":
        return YES_NO
    levels = enumerate(variable.levels)
    codes = {folded(text): code for code, level in levels for text in _forms(level)}
    return {text: code for text, code in codes.items() if text not in MISSING_WORDS}


def spellings(variable: Variable) -> dict[str, int]:
    """`level_codes` for a language that can be trusted to lower A to Z, and no other letter."""
    codes = level_codes(variable)
    found = dict(codes)
    for level in chain.from_iterable(map(_forms, variable.levels)):
        tidy = " ".join(level.split())
        for spelt in (tidy, tidy.lower(), tidy.upper(), tidy.capitalize(), tidy.title()):
            if normalized(spelt) in codes:
                found[spelt.translate(_ASCII_LOWER)] = codes[normalized(spelt)]
    # Neither R nor SQL can hold a null character in a string.
    return {text: code for text, code in found.items() if "\0" not in text}


def by_code(codes: dict[str, int]) -> dict[int, list[str]]:
    """The texts that stand for each code, lowest code first."""
    return {
        code: [text for text in codes if codes[text] == code] for code in sorted({*codes.values()})
    }


# --------------------------------------------------------------------------------------------------
# A rule as a few plain steps: the one walk behind every exported language.
#
# Landmarks, gates, trees and limits all become comparisons, so a language needs to spell only a
# comparison, a sum, a stated condition and a rounding.
# --------------------------------------------------------------------------------------------------

Walked = TypeVar("Walked")

TOO_SHORT = "censored before the landmark"


@dataclass(frozen=True)
class Result:
    """A number, the value that has this name, or None for missing. `note` is ours, not a user's."""

    value: float | str | None
    note: str = ""


@dataclass(frozen=True)
class Ask:
    """A comparison of the value `name` with a number. If that is missing, so is the result."""

    name: str
    sign: Literal["<=", "<", "=="]
    number: float
    yes: Ask | Result
    no: Ask | Result


@dataclass(frozen=True)
class Sum:
    """The intercept plus each coefficient times its value, in order; missing if any value is."""

    intercept: float
    terms: tuple[tuple[float, str], ...]


@dataclass(frozen=True)
class Total(Sum):
    """A sum from 0 whose coefficients are all 1, and so are not spelt."""


@dataclass(frozen=True)
class Truth:
    """1 if the condition is true, 0 if it is false, and missing if it is unknown."""

    condition: Condition


@dataclass(frozen=True)
class Rounded:
    """The value `name` to some decimals, with halves away from zero; missing if it is.

    No language's own function will do: some round halves to even, and some by the binary value.
    """

    name: str
    decimals: int

    def formula(
        self, value: str, functions: str = "sign floor abs", number: Callable[[float], str] = number
    ) -> str:
        """`arithmetic.rounded`, in a language that has these `functions`."""
        (sign, floor, size), scale = functions.split(), number(10.0**self.decimals)
        return f"{sign}({value}) * {floor}({size}({value}) * {scale} + {number(HALF)}) / {scale}"


Step = Ask | Result | Sum | Truth | Rounded


@dataclass(frozen=True)
class Program:
    """`stages` of named values, each using only columns and earlier stages; then the `score`.

    `seen` names the value that the rule sees of each column: itself, its cut, or it rounded.
    """

    stages: tuple[dict[str, Step], ...]
    score: Step
    seen: dict[str, str]

    @property
    def derived(self) -> dict[str, Step]:
        """The values of all stages, in order."""
        return {name: step for stage in self.stages for name, step in stage.items()}


def program_of(rule: Rule) -> Program:
    """The steps that give the scores of `Endpoint.score`."""
    seen = {variable.name: variable.name for variable in rule.inputs}
    used = {variable.name for variable in rule.variables} | {gate.variable for gate in rule.gates}
    cuts: dict[str, Step] = {}
    for each in rule.event_times:
        for name, step in _cut(each):
            if name in used:
                seen[name] = unused(f"cut {name}", [*seen, *cuts])
                cuts[seen[name]] = step
    for variable in rule.variables:
        # Each language reads a blank as the landmark: only there can it tell one from a bad cell.
        if landmark := variable.cut_at:
            name, late = variable.name, Result(landmark, "no event by the landmark")
            seen[name] = unused(f"cut {name}", [*seen, *cuts])
            cuts[seen[name]] = Ask(name, "<", landmark, Result(name), late)
    for name, decimals in rule.decimals.items():
        seen[name] = unused(f"rounded {name}", [*seen, *cuts])
        cuts[seen[name]] = Rounded(name, decimals)
    stages = [cuts] if cuts else []
    if rule.conditions:
        score = _lines(rule, seen, stages)
    elif rule.branches():
        score = _tree(rule.trees[0], seen, _end)
    else:
        summed = _sum(rule, seen, stages)
        if not (rule.gates or rule.limits):
            return Program(tuple(stages), summed, seen)
        (name,) = _add_stage(stages, seen, {"sum": summed})
        score = _limited(name, rule.limits)
    for gate in reversed(rule.gate_branches()):
        score = Ask(seen[gate.answers[0].variable], "==", 1, _end(gate), score)
    return Program(tuple(stages), score, seen)


def walk(
    step: Ask | Result,
    result: Callable[[Result], Walked],
    ask: Callable[[Ask, Walked, Walked], Walked],
) -> Walked:
    """Combine a step from its results up. `ask` also gets what came of "yes" and of "no"."""
    if isinstance(step, Result):
        return result(step)
    return ask(step, walk(step.yes, result, ask), walk(step.no, result, ask))


def _cut(timed: EventTime) -> Iterator[tuple[str, Step]]:
    """`EventTime.cut`, for the time, the event and any competing event."""
    time, status, landmark = timed.time, timed.event.name, timed.landmark
    outcomes: list[tuple[str, float | str, float, float]] = [
        (time, time, landmark, landmark),
        (status, 1, 0, 0),
        *((name, 0, 1, 0) for name in timed.answers[1:]),
    ]
    for name, if_event, if_competing, if_free in outcomes:
        too_short = Result(None, TOO_SHORT)
        early = Ask(time, "<", landmark, too_short, Result(if_free, "censored on the landmark"))
        for code in reversed(timed.competing):
            early = Ask(status, "==", code, Result(if_competing, "a competing event"), early)
        for code in reversed(timed.events):
            early = Ask(status, "==", code, Result(if_event, "an event by the landmark"), early)
        yield name, Ask(time, "<=", landmark, early, Result(if_free, "followed past the landmark"))


def _end(branch: Branch) -> Ask | Result:
    return Result(branch.value, place(branch.number).lower())


def _band(branch: Branch) -> Ask | Result:
    return Result(branch.value, f"band {branch.number}")


def _tree(tree: Tree, seen: dict[str, str], end: Callable[[Branch], Ask | Result]) -> Ask | Result:
    return tree.walk(
        end, lambda split, _, yes, no: Ask(seen[split.variable], "<=", split.threshold, yes, no)
    )


def _lines(rule: Rule, seen: dict[str, str], stages: list[dict[str, Step]]) -> Ask | Result:
    """The first line that is true. The truth of each is added to `stages`."""

    def renamed(condition: Condition) -> Condition:
        if isinstance(condition, Clause):
            return condition.model_copy(update={"variable": seen[condition.variable]})
        parts = tuple(map(renamed, condition.parts))
        return AllOf(all=parts) if isinstance(condition, AllOf) else AnyOf(any=parts)

    truths = {f"condition {n}": Truth(renamed(each)) for n, each in enumerate(rule.conditions, 1)}
    *lines, last = rule.branches()
    score = _end(last)
    for name, line in reversed(list(zip(_add_stage(stages, seen, truths), lines, strict=True))):
        score = Ask(name, "==", 1, _end(line), score)
    return score


def _sum(rule: Rule, seen: dict[str, str], stages: list[dict[str, Step]]) -> Sum:
    """The sum of the parts. Each item's points, and then their total, are added to `stages`."""
    terms = [(p.coefficient, seen[p.variable]) for p in rule.parts if isinstance(p, Term)]
    if rule.trees:
        items = {f"points {tree.reads[0]}": _tree(tree, seen, _band) for tree in rule.trees}
        total = Total(0, tuple((1, name) for name in _add_stage(stages, seen, items)))
        (name,) = _add_stage(stages, seen, {"total points": total})
        terms.append((rule.unit or 1, name))
    return Sum(rule.intercept, tuple(terms))


def _add_stage(
    stages: list[dict[str, Step]], seen: dict[str, str], steps: Mapping[str, Step]
) -> list[str]:
    """Append the steps under names that nothing else has, and return those names."""
    stages.append({})
    for name, step in steps.items():
        stages[-1][unused(name, chain(seen, *stages))] = step
    return list(stages[-1])


def _limited(total: str, limits: tuple[float, float] | None) -> Ask | Result:
    if limits is None:
        return Result(total)
    low, high = limits
    upper = Ask(total, "<=", high, Result(total), Result(high, "upper limit"))
    return Ask(total, "<", low, Result(low, "lower limit"), upper)


# --------------------------------------------------------------------------------------------------
# What all exported code shares: numbers, the heading, the sum and the templates.
# --------------------------------------------------------------------------------------------------

_COMMENT_WIDTH = 92
_BY_POINTS = "Each item gives the points of one band. The score is worked out from their total."


@dataclass(frozen=True)
class Templates:
    """The fixed text of exported code: today's, or that of an earlier `release`.

    Today's files are in templates/, and may change freely. A release's are in a folder of its name
    there, and never change, since `verify` writes that release's code from them.
    """

    release: str = ""

    def text(self, name: str) -> str:
        """One file, as it is. A file that the release lacked is for a part that it does not use."""
        folder = files(__package__) / "templates"
        kept = folder / self.release / name if self.release else None
        return (kept if kept and kept.is_file() else folder / name).read_text("utf-8")

    def filled(self, template: str, **parts: str | list[str]) -> str:
        """A file with its parts in place. A list of lines is indented like its `$name`.

        Parts are put in once and never scanned, so a "$" in a user's text stays text.
        """
        return "\n".join(self.lines(template, **parts)) + "\n"

    def lines(self, template: str, **parts: str | list[str]) -> list[str]:
        """`filled`, to go into another template. A line break in a name starts no new line."""
        lines = []
        for line in self.text(template).splitlines():
            block = parts.get(line.strip()[1:]) if line.strip().startswith("$") else None
            if isinstance(block, list):
                lines += indented(block, line.index("$"))
            else:
                lines.append(Template(line).substitute(parts))
        return lines


def indented(lines: Iterable[str], spaces: int = 2) -> list[str]:
    """The lines moved to the right."""
    return [" " * spaces + line if line else "" for line in lines]


def decimal(value: float) -> str:
    """The shortest decimal that reads back as exactly `value`, in R and SQLite as well.

    Those two round twice, first to 64 bits, and so misread a decimal that lies almost halfway
    between two floats, such as 0.00116619. It is written with 17 digits, which lie nearer.
    """
    short = number(value)
    error = Fraction(short) - Fraction(value)
    neighbour = math.nextafter(value, math.copysign(math.inf, error))
    # Far from 1 their powers of ten are inexact too.
    margin = 2**-11 if 1e-10 < abs(value) < 1e22 else 2**-5
    is_fragile = abs(error / Fraction(abs(neighbour - value) if error else 1)) > 0.5 - margin
    return f"{value:.17g}" if is_fragile else short


def summands(
    total: Sum, names: Mapping[str, str], number: Callable[[float], str] = decimal
) -> list[str]:
    """The intercept, then "- 0.25 * crp" for each term: the order in which `score` adds them."""
    if isinstance(total, Total):
        first, *others = (names[name] for _, name in total.terms)
        return [first, *(f"+ {name}" for name in others)]
    return [number(total.intercept)] + [
        f"{'-' if coefficient < 0 else '+'} {number(abs(coefficient))} * {names[name]}"
        for coefficient, name in total.terms
    ]


def condition_lines(
    condition: Condition, clause: Callable[[Clause], str], words: tuple[str, str] = ("and", "or")
) -> list[str]:
    """A condition with a comparison on each line, in a language that has these `words`."""
    if isinstance(condition, Clause):
        return [clause(condition)]
    lines = []
    for at, part in enumerate(condition.parts):
        first, *rest = condition_lines(part, clause, words)
        start = f"{words[isinstance(condition, AnyOf)]} " if at else ""
        lines += [f"{start}(", *indented([first, *rest]), ")"] if rest else [start + first]
    return lines


def spelt(
    end: Result, names: Mapping[str, str], missing: str, number: Callable[[float], str] = decimal
) -> str:
    """A result in a language that has these `names`, and this word for `missing`."""
    if end.value is None:
        return missing
    return names[end.value] if isinstance(end.value, str) else number(end.value)


def heading(endpoint: Endpoint, columns: Mapping[str, str] | None = None) -> list[str]:
    """What the code is and what it reads, a sentence a line. `columns` are the names in use."""
    rule = endpoint.rule
    lines = [
        f"Fingerprint: {endpoint.fingerprint}",
        "Written by treesurr. The fingerprint does not cover edits to this code.",
        f"{wording.heading(endpoint.description)}: {wording.shape(rule)}.",
        wording.verdict_text(endpoint.record, brief=True),
        *scale_sentences(rule, endpoint.description),
        *([_BY_POINTS] if rule.unit and rule.parts else []),
        *([wording.IN_ORDER] if rule.conditions else []),
        *wording.rounding_sentences(rule, endpoint.description),
        wording.missing_values(rule),
        *landmark_sentences(rule),
        *wording.competing_sentences(endpoint.record),
    ]
    if rule.inputs:
        lines += ["", "Columns read:"]
    for variable in rule.inputs:
        name = (columns or {}).get(variable.name, variable.name)
        renamed = "" if name == variable.name else f' (RENAME "{variable.name}" to this first)'
        lines.append(text.harmless(f"  {name}{renamed}: {_contents(endpoint, variable)}"))
    return lines


def commented(lines: Iterable[str], mark: str) -> list[str]:
    """Lines that are already `harmless`, wrapped, each after the comment mark."""
    return [
        f"{mark} {piece}".rstrip()
        for line in lines
        for piece in textwrap.wrap(line, _COMMENT_WIDTH, subsequent_indent="    ") or [""]
    ]


def in_ascii(line: str) -> str:
    """A comment that any locale can read: "<U+00B5>g" for micrograms."""
    return "".join(c if c.isascii() else f"<U+{ord(c):04X}>" for c in line)


def _contents(endpoint: Endpoint, variable: Variable) -> str:
    column = endpoint.description.column(variable.name)
    codes = (f"{level} = {code}" for code, level in enumerate(variable.levels or ("no", "yes")))
    kind = "a number" if variable.kind == "number" else f"text, coded here as {', '.join(codes)}"
    events = [each.event.name for each in endpoint.rule.event_times]
    if variable.name in (*endpoint.rule.landmarks, *events):
        kind += f"; {wording.contents(variable, endpoint.rule, endpoint.description)}"
    elif variable.name in endpoint.rule.flags:
        kind += wording.BLANK_IS_NO
    return f"{wording.titled(column)}; {kind}" if column.label or column.unit else kind
