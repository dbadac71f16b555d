"""Findings as data: a stable code, a severity and facts. The files in `catalogue/` word them."""

import math
import re
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, is_dataclass
from enum import IntEnum
from functools import cache
from itertools import islice
from numbers import Integral, Real
from pathlib import Path
from string import Formatter
from typing import Any, Literal, Self

from treesurr.report.blocks import Block, Callout
from treesurr.report.numbers import as_recorded, p_text, plain
from treesurr.report.result import Report

# --------------------------------------------------------------------------------------------------
# The catalogue of findings, and how their facts are put into its sentences.
#
# A sentence is a `str.format` template. Beside Python's own formats, a field may have one of these:
#
#     {rows:#row}            "1 row" or "2,687 rows"; an odd plural follows a bar: #row is|rows are
#     {names:list}           "a, b, c", cut short after 8 items, or after 3 with list3
#     {names:quoted}         the same, with each item in quotation marks
#     {columns:counts}       a mapping of names to counts, as the list "a (3), b (1,200)"
#     {effect:plain3}        3 significant digits and no exponent; plain alone is exact
#     {p_value:p}            "p = 0.0312" or "p < 0.0001"
#     {flag:?if no|if yes}   one of the phrases, chosen by a flag or by a position
# --------------------------------------------------------------------------------------------------

MOST_LISTED = 8


def listing(items: Iterable[object], most: int = MOST_LISTED) -> str:
    """Join items with commas, cutting a long list short."""
    words = [str(item) for item in items]
    rest = f" and {len(words) - most:,} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest


def counted(number: int, noun: str, plural: str | None = None) -> str:
    """Write "1 row" or "2,687 rows"."""
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


@cache
def catalogue() -> dict[str, dict[str, str]]:
    """Each code's `text`, on one line, and its `severity` if that is not "caution".

    Any `remedy` has the words with which the text turns from what was found to what to do.
    """
    return {
        code: entry | {"text": " ".join(entry["text"].split())}
        for path in sorted(Path(__file__).with_name("catalogue").glob("*.toml"))
        for code, entry in tomllib.loads(path.read_text("utf-8")).items()
    }


class _Sentences(Formatter):
    def format_field(self, value: Any, spec: str) -> str:
        if spec.startswith("#"):
            return counted(value, *spec[1:].split("|"))
        if spec.startswith("?"):
            return spec[1:].split("|")[int(value)]
        if not (named := re.fullmatch(r"(list|quoted|counts|plain|p)(\d*)", spec)):
            return format(value, spec)
        kind, size = named[1], int(named[2] or 0)
        if kind == "p":
            return p_text(value)
        if kind == "plain":
            return plain(value, size or None)
        if kind == "counts":
            value = (f"{name} ({count:,})" for name, count in value.items())
        items = (f'"{item}"' for item in value) if kind == "quoted" else value
        return listing(items, size or MOST_LISTED)


def worded(code: str, facts: dict[str, Any]) -> str:
    """The code's sentences, with these facts."""
    return _Sentences().vformat(catalogue()[code]["text"], (), facts)


# --------------------------------------------------------------------------------------------------
# A finding: a stable code, a severity and facts, which reads as its sentence.
# --------------------------------------------------------------------------------------------------

Side = Literal["for", "against", "undecided"]

UNCODED = "uncoded"
MOST_ITEMS_KEPT = 20
# Versions 0.1 and 0.2 stored sentences alone. These are theirs, and can no longer change.
_RELEASED = {
    "The endpoint points the wrong way: ": "wrong-way",
    "The endpoint is constant, because ": "constant",
    "The endpoint misstates the effect: ": "effect-misstated",
    "The treatment seems to affect the outcome by a path": "direct-effect",
    'The score follows "': "decoy",
    "The search stopped at its time limit": "time-limit",
    "The search was too large for its time limit": "time-limit",
}


class Severity(IntEnum):
    """How much a finding should count with someone who must decide on an endpoint."""

    SUPPORT = 0  # speaks for the endpoint
    NOTE = 1  # says nothing against it
    CAUTION = 2
    BIAS = 3  # the estimated effects may be wrong, so they cannot support an endpoint
    FAULT = 4  # the endpoint falls short
    FATAL = 5  # it must not be used


class Finding(str):
    """It is a `str`, so it prints as its sentence. Programs read `code`, `severity` and `facts`."""

    code: str
    severity: Severity
    facts: dict[str, Any]

    @classmethod
    def of(cls, code: str, /, **facts: Any) -> Self:
        """The catalogue's finding for this code."""
        return cls._made(worded(code, facts), code, _severity_of(code), _as_json(facts))

    @classmethod
    def _made(cls, text: str, code: str, severity: Severity, facts: dict[str, Any]) -> Self:
        finding = cls(text)
        finding.code, finding.severity, finding.facts = code, severity, facts
        return finding

    @classmethod
    def from_text(cls, text: str) -> "Finding":
        """A finding as it is; or else a user's own sentence, or one that a release stored."""
        if isinstance(text, Finding):
            return text
        code = next((code for start, code in _RELEASED.items() if text.startswith(start)), None)
        severity = _severity_of(code) if code else Severity.CAUTION
        return cls._made(text, code or UNCODED, severity, {})

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> Self:
        """The inverse of `to_dict`. The sentence stays as it was first worded."""
        severity = Severity[stored["severity"].upper()]
        return cls._made(stored["text"], stored["code"], severity, dict(stored["facts"]))

    def to_dict(self) -> dict[str, Any]:
        """In JSON's types."""
        severity = self.severity.name.lower()
        return {"code": self.code, "severity": severity, "facts": self.facts, "text": self.text}

    def within(self, place: str) -> Self:
        """The same finding, said of a `place` such as "Validation trial"."""
        facts = self.facts | {"within": place}
        return self._made(f"[{place}] {self}", self.code, self.severity, facts)

    @property
    def text(self) -> str:
        """The sentence, as a plain string."""
        return str(self)

    @property
    def statement(self) -> str:
        """What was found, without any remedy. That is what a document for submission says."""
        start = catalogue().get(self.code, {}).get("remedy")
        return (start and self.rpartition(f" {start}")[0]) or self.text

    @property
    def side(self) -> Side:
        """Which way it weighs in a verdict."""
        if self.severity is Severity.SUPPORT:
            return "for"
        return "against" if self.severity >= Severity.FAULT else "undecided"

    @property
    def fatal(self) -> bool:
        """Whether it forbids any use of the endpoint."""
        return self.severity is Severity.FATAL


def by_severity(*findings: Finding) -> tuple[Finding, ...]:
    """Each finding once, the gravest first, and otherwise as they came."""
    return tuple(sorted(dict.fromkeys(findings), key=lambda each: -each.severity))


def has_code(findings: Iterable[Finding], code: str) -> bool:
    """Whether any of the findings has this code."""
    return any(finding.code == code for finding in findings)


def as_dicts(findings: Iterable[Finding]) -> list[dict[str, Any]]:
    """The findings, for a result's `to_dict`."""
    return [finding.to_dict() for finding in findings]


def _severity_of(code: str) -> Severity:
    return Severity[catalogue()[code].get("severity", "caution").upper()]


def _as_json(fact: Any) -> Any:
    fact = fact.tolist() if hasattr(fact, "tolist") else fact  # NumPy's types become Python's
    if fact is None or isinstance(fact, bool):
        return fact
    if isinstance(fact, Integral):
        return int(fact)
    if isinstance(fact, Real):
        return as_recorded(float(fact)) if math.isfinite(fact) else None
    if isinstance(fact, Mapping):
        return {str(name): _as_json(value) for name, value in fact.items()}
    if isinstance(fact, list | tuple):
        return [_as_json(item) for item in islice(fact, MOST_ITEMS_KEPT)]
    is_record = is_dataclass(fact) or hasattr(fact, "model_dump")
    return _as_json(vars(fact)) if is_record else str(fact)


# --------------------------------------------------------------------------------------------------
# The verdict on an endpoint: its findings, and what they come to.
# --------------------------------------------------------------------------------------------------


@dataclass(frozen=True)
class Verdict(Report):
    """The `findings` for an endpoint, against it or neither, and `advice` on what to do next."""

    findings: tuple[Finding, ...]
    advice: tuple[Finding, ...] = ()

    @property
    def side(self) -> Side:
        """Any finding against decides. Support needs a finding for, and no doubt left open."""
        sides = {finding.side for finding in self.findings}
        return "against" if "against" in sides else "for" if sides == {"for"} else "undecided"

    @property
    def objection(self) -> str | None:
        """Why the endpoint must not be used at all, if that is so."""
        return next((finding.text for finding in self.findings if finding.fatal), None)

    @property
    def headline(self) -> str:
        """The verdict in a few words, without a full stop. Only several trials can support."""
        if self.objection:
            return "Do not use this endpoint"
        if self.side == "against":
            return "The data speak against this endpoint"
        if self.side == "undecided":
            return "The data do not say whether this endpoint can be trusted"
        if has_code(self.findings, "verdict-trials-for"):
            return "The evidence across trials supports this endpoint"
        if has_code(self.findings, "verdict-pooled-consistent"):
            return "This endpoint is consistent with the outcome in its studies so far"
        return "This endpoint is consistent with the outcome in this trial"

    @property
    def reasons(self) -> str:
        """The findings against it if there are any, and otherwise all."""
        against = [finding for finding in self.findings if finding.side == "against"]
        return self.objection or " ".join(against or self.findings)

    @property
    def next_step(self) -> str:
        """The advice, as one paragraph."""
        return " ".join(self.advice)

    def to_dict(self) -> dict[str, Any]:
        """In JSON's types."""
        parts = {"findings": as_dicts(self.findings), "advice": as_dicts(self.advice)}
        return {"side": self.side, "headline": self.headline, **parts}

    @classmethod
    def read(cls, stored: Any) -> Self:
        """The inverse of `to_dict`."""
        if isinstance(stored, cls):
            return stored
        try:
            return cls(*(tuple(map(Finding.from_dict, stored[k])) for k in ("findings", "advice")))
        except (KeyError, TypeError, AttributeError):
            raise ValueError("the verdict is damaged") from None

    def blocks(self) -> list[Block]:
        """The headline, with the reasons and the next step."""
        return [Callout(self.headline, self.reasons, self.side, self.next_step)]

    def __str__(self) -> str:
        """One paragraph, for a message or a program's comment."""
        return f"{self.headline}. {self.reasons} {self.next_step}".rstrip()
