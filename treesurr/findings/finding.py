"""A finding: a stable code, a severity and facts, which reads as its sentence."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import is_dataclass
from enum import IntEnum
from itertools import islice
from numbers import Integral, Real
from typing import Any, Literal, Self

from treesurr.figures import as_recorded
from treesurr.findings.wording import catalogue, worded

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
