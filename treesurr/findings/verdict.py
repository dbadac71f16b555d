"""The verdict on an endpoint: its findings, and what they come to."""

from dataclasses import dataclass
from typing import Any, Self

from treesurr.findings.finding import Finding, Side, as_dicts, has_code


@dataclass(frozen=True)
class Verdict:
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

    def __str__(self) -> str:
        return f"{self.headline}. {self.reasons} {self.next_step}".rstrip()
