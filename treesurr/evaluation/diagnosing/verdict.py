"""Whether the data support an endpoint, speak against it, or do not say, and why."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from treesurr.endpoint.endpoint import Endpoint
from treesurr.evaluation.comparing.report import Comparison
from treesurr.evaluation.comparing.standings import Standings
from treesurr.evaluation.diagnosing.diagnose import Diagnostics
from treesurr.evaluation.meta.result import MetaAnalysis
from treesurr.figures import Interval
from treesurr.findings.finding import Finding, Severity, Side, as_dicts, has_code

# To be off by this share of the effect on the outcome is to miss much of it.
MUCH = 1 / 3
_HEADLINES: dict[Side, str] = {
    "for": "The data support this endpoint",
    "against": "The data speak against this endpoint",
    "undecided": "The data do not say whether this endpoint can be trusted",
}


@dataclass(frozen=True)
class Verdict:
    """The findings on an endpoint, and what they come to."""

    findings: tuple[Finding, ...]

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
        """The verdict in a few words, without a full stop."""
        return "Do not use this endpoint" if self.objection else _HEADLINES[self.side]

    @property
    def reasons(self) -> str:
        """The findings that decide it."""
        return self.objection or " ".join(f.text for f in self.findings if f.side == self.side)

    def to_dict(self) -> dict[str, Any]:
        """In JSON's types."""
        return {"side": self.side, "headline": self.headline, "findings": as_dicts(self.findings)}

    def __str__(self) -> str:
        return f"{self.headline}. {self.reasons}"


def verdict_on(
    endpoint: Endpoint,
    comparison: Comparison,
    diagnostics: Diagnostics,
    meta: MetaAnalysis | None = None,
) -> Verdict:
    """Weigh what one study says of an endpoint, with the evidence across its trials if any."""
    standings = comparison.standings
    return Verdict(
        (
            *_objections(endpoint, standings, diagnostics),
            *_with_the_trials(_on_the_effect(standings, diagnostics), standings, meta),
            *_on_surrogacy(standings, diagnostics),
            *_on_decoys(diagnostics),
            *_on_bias(diagnostics),
        )
    )


def _objections(
    endpoint: Endpoint, standings: Standings, diagnostics: Diagnostics
) -> Iterator[Finding]:
    if not endpoint.variables:
        yield Finding.of("verdict-constant")
    on_record = has_code(endpoint.record.cautions, "wrong-way")
    if on_record or diagnostics.held_out in standings.wrong_way():
        yield Finding.of("verdict-wrong-way")


def _is_much(part: Interval, whole: Interval) -> bool:
    return part.excludes_zero and abs(part.value) > MUCH * abs(whole.value)


def _on_the_effect(standings: Standings, diagnostics: Diagnostics) -> Finding:
    entry, truth = diagnostics.held_out, standings.outcome_effect
    if truth is None or entry.missed is None:
        return Finding.of("verdict-two-cohorts")
    if not truth.excludes_zero:
        if _is_much(entry.missed, truth):
            return Finding.of("verdict-false-effect")
        return Finding.of("verdict-no-effect")
    share = standings.share_captured(entry.method)
    if _is_much(entry.missed, truth):
        return Finding.of("verdict-off", share=share)
    if not 1 - MUCH <= share.low <= share.high <= 1 + MUCH:
        return Finding.of("verdict-imprecise", share=share)
    return Finding.of("verdict-consistent", share=share, randomized=standings.randomized)


def _with_the_trials(
    pooled: Finding, standings: Standings, meta: MetaAnalysis | None
) -> list[Finding]:
    """The finding on the pooled effect, and that across trials unless these can say nothing."""
    if meta is None or (meta.r2 is None and meta.side == "undecided"):
        return [pooled]
    conclusion, centres = meta.conclusion, has_code(meta.cautions, "trials-are-centres")
    across = {
        "for": Finding.of("verdict-trials-for", conclusion=conclusion, centres=centres),
        "against": Finding.of("verdict-trials-against", conclusion=conclusion),
        "undecided": Finding.of("verdict-trials-undecided", conclusion=conclusion),
    }[meta.side]
    truth = standings.outcome_effect
    # Treatments that help and harm may average to nothing, and are the best test that there is.
    cancels = pooled.side == "undecided" and truth is not None and not truth.excludes_zero
    return [across] if meta.supported and cancels else [across, pooled]


def _on_surrogacy(standings: Standings, diagnostics: Diagnostics) -> Iterator[Finding]:
    direct, truth = diagnostics.assumptions.direct_effect, standings.outcome_effect
    if direct and truth and _is_much(direct.effect, truth):
        yield Finding.of("verdict-direct-effect")


def _on_decoys(diagnostics: Diagnostics) -> Iterator[Finding]:
    if decoys := [response.surrogate for response in diagnostics.stress.decoys]:
        yield Finding.of("verdict-decoy", columns=decoys)


def _on_bias(diagnostics: Diagnostics) -> Iterator[Finding]:
    if codes := [each.code for each in diagnostics.cautions if each.severity is Severity.BIAS]:
        yield Finding.of("verdict-bias", codes=codes)
