"""Whether the data support an endpoint, speak against it, or do not say, and why."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from treesurr.endpoint.endpoint import Endpoint
from treesurr.errors import Weight, listing, weight_of
from treesurr.evaluation.comparing.report import Comparison
from treesurr.evaluation.comparing.standings import Standings
from treesurr.evaluation.diagnosing.diagnose import Diagnostics
from treesurr.evaluation.effects import Interval
from treesurr.evaluation.meta.result import CENTRES, MetaAnalysis
from treesurr.learners.describing import WRONG_WAY

Side = Literal["for", "against", "undecided"]

# To be off by this share of the effect on the outcome is to miss much of it.
MUCH, MUCH_IN_WORDS = 1 / 3, "a third"
_HEADLINES: dict[Side, str] = {
    "for": "The data support this endpoint",
    "against": "The data speak against this endpoint",
    "undecided": "The data do not say whether this endpoint can be trusted",
}


@dataclass(frozen=True)
class Finding:
    """One piece of evidence, in plain sentences. A `fatal` one forbids any use of the endpoint."""

    side: Side
    text: str
    fatal: bool = False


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
        text = "The endpoint is constant, so it cannot show any treatment effect."
        yield Finding("against", text, fatal=True)
    on_record = any(text.startswith(WRONG_WAY) for text in endpoint.record.cautions)
    if on_record or diagnostics.held_out in standings.wrong_way():
        text = f"{WRONG_WAY}: treatment moves it and the outcome in opposite directions."
        yield Finding("against", text, fatal=True)


def _is_much(part: Interval, whole: Interval) -> bool:
    return part.excludes_zero and abs(part.value) > MUCH * abs(whole.value)


def _on_the_effect(standings: Standings, diagnostics: Diagnostics) -> Finding:
    entry, truth = diagnostics.held_out, standings.outcome_effect
    if truth is None or entry.missed is None:
        return Finding(
            "undecided",
            "Too few subjects have both a known arm and a known outcome, so the effect on the "
            "endpoint cannot be checked against the effect on the outcome.",
        )
    if not truth.excludes_zero:
        if _is_much(entry.missed, truth):
            return Finding(
                "against",
                "The treatment has no clear effect on the outcome, and its effect on the endpoint "
                "is clearly another.",
            )
        return Finding(
            "undecided",
            "The treatment has no clear effect on the outcome, so nothing can show that the "
            "endpoint captures one.",
        )
    share = standings.share_captured(entry.method)
    shown = (
        f"The treatment has a clear effect on the outcome, and on held-out subjects the endpoint "
        f"shows {share.value:z.0%} of it (95% interval {share.low:z.0%} to {share.high:z.0%})."
    )
    if _is_much(entry.missed, truth):
        return Finding("against", f"{shown} It is clearly off, probably by over {MUCH_IN_WORDS}.")
    if not 1 - MUCH <= share.low <= share.high <= 1 + MUCH:
        return Finding("undecided", f"{shown} It could be off by more than {MUCH_IN_WORDS}.")
    proviso = "" if standings.randomized else ", if the covariates hold every confounder"
    return Finding(
        "for",
        f"{shown} That rules out its being off by more than {MUCH_IN_WORDS}{proviso}. A treatment "
        "that works in another way may still mislead it.",
    )


def _with_the_trials(
    pooled: Finding, standings: Standings, meta: MetaAnalysis | None
) -> list[Finding]:
    """The finding on the pooled effect, and that across trials unless these can say nothing."""
    if meta is None or (meta.r2 is None and meta.side == "undecided"):
        return [pooled]
    proviso = f" {CENTRES}" * (meta.supported and any(CENTRES in text for text in meta.cautions))
    across, truth = Finding(meta.side, meta.conclusion + proviso), standings.outcome_effect
    # Treatments that help and harm may average to nothing, and are the best test that there is.
    cancels = pooled.side == "undecided" and truth is not None and not truth.excludes_zero
    return [across] if meta.supported and cancels else [across, pooled]


def _on_surrogacy(standings: Standings, diagnostics: Diagnostics) -> Iterator[Finding]:
    direct, truth = diagnostics.assumptions.direct_effect, standings.outcome_effect
    if direct and truth and _is_much(direct.effect, truth):
        yield Finding(
            "against",
            "The treatment seems to act on the outcome by a path that the surrogates miss.",
        )


def _on_decoys(diagnostics: Diagnostics) -> Iterator[Finding]:
    if decoys := [f'"{response.surrogate}"' for response in diagnostics.stress.decoys]:
        yield Finding(
            "against",
            f"The score follows {listing(decoys)} while the outcome does not, so a treatment "
            "that does nothing for the outcome could still move it.",
        )


def _on_bias(diagnostics: Diagnostics) -> Iterator[Finding]:
    if any(weight_of(text) is Weight.BIAS for text in diagnostics.cautions):
        yield Finding(
            "undecided",
            "The arms may not be comparable (see the cautions), which can bias every effect shown.",
        )
