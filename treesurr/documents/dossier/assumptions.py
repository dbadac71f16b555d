"""What the data cannot supply: the identifying assumptions, and the sponsor's own statements."""

import re

from treesurr.documents.dossier.evidence import Evidence
from treesurr.documents.dossier.forecast import forecast
from treesurr.documents.dossier.model import Block, Heading, Paragraph, ToComplete, facts

_ESTIMAND = {
    "population": ("Population", "the subjects whom the trial's question concerns"),
    "treatment": ("Treatment", "the treatment and its comparator"),
    "endpoint": ("Endpoint", "when and how the score's measurements are taken"),
    "summary": ("Population-level summary", "how the arms' scores are compared"),
    "intercurrent_events": (
        "Intercurrent events",
        "each event that can prevent or alter a measurement, and the strategy for it",
    ),
}
_NOT_CLAIMED = (
    "This dossier reports statistical evidence from past data. It does not show that the endpoint "
    "is a validated surrogate, and claims no compliance with any regulation or guidance."
)


def assumptions(evidence: Evidence) -> list[Block]:
    """The section on the three assumptions."""
    return [
        Heading("Assumptions", 1),
        Paragraph(
            "A treatment effect on the endpoint is evidence of an effect on the outcome only if "
            "three assumptions hold. Data can contradict them, but cannot prove them. Even when "
            "all three hold, a score computed from the surrogates alone may not reproduce the "
            "effect exactly."
        ),
        *_ignorability(evidence),
        *_surrogacy(evidence),
        *_transportability(evidence),
    ]


def _assumption(name: str, claim: str, shown: list[str], unknown: str) -> list[Block]:
    rows = [("Assumption", claim), ("Evidence", " ".join(shown)), ("Not testable", unknown)]
    return [Heading(name), facts(rows)]


def _ignorability(evidence: Evidence) -> list[Block]:
    assignment = (
        "The data cannot show whether randomization was carried out as declared."
        if evidence.study.randomized
        else "The data cannot show whether an unmeasured factor affected both the choice of arm "
        "and the surrogates or the outcome. The study was not randomized, so every effect shown "
        "may be confounded."
    )
    return _assumption(
        "Ignorability",
        "Given the baseline covariates, the past arms are comparable (no unmeasured confounding), "
        "and any subject could have been in either arm (positivity).",
        evidence.diagnostics.assumptions.comparability_findings(),
        f"{assignment} Nor can they show whether values are missing at random.",
    )


def _surrogacy(evidence: Evidence) -> list[Block]:
    return _assumption(
        "Surrogacy",
        "Given the covariates and the surrogates, the outcome is independent of the arm "
        "(Prentice's criterion).",
        evidence.diagnostics.assumptions.surrogacy_findings(),
        "The data cannot show that no path from treatment to outcome bypasses the surrogates, or "
        "that no unmeasured factor affects both them and the outcome. A test can miss a small "
        "direct effect, or direct effects that cancel. The error bound does not cover a "
        f"{evidence.endpoint.rule.noun}'s own approximation error.",
    )


def _transportability(evidence: Evidence) -> list[Block]:
    population = (
        "The past subjects were selected or weighted to match the stated trial population."
        if evidence.study.population.columns
        else "No trial population was stated for learning, so it is taken to be that of the past "
        "study."
    )
    return _assumption(
        "Transportability",
        "In the new trial the surrogates respond to treatment, and the outcome follows the "
        "surrogates, as in the past study.",
        [population, f"The results come from {evidence.comparison.standings.design}."],
        "The data cannot show whether the new treatment has the same mechanism, or whether care "
        "and measurement have changed. That needs clinical knowledge, and confirmation on the "
        "outcome.",
    )


def estimand(evidence: Evidence) -> list[Block]:
    """The sponsor's statements and the forecast. What is not written is marked, not supplied."""
    protocol = evidence.protocol
    stated = {key: _paragraphs(getattr(protocol, key)) for key in _ESTIMAND}
    rows = [(_ESTIMAND[key][0], words) for key, words in stated.items() if words]
    gaps = [f"{name.lower()} ({ask})" for key, (name, ask) in _ESTIMAND.items() if not stated[key]]
    return [
        Heading("Use in the trial", 1),
        Paragraph(
            "The estimand, the rationale and the plan for confirmation are the sponsor's own "
            "statements, taken from the study file. The boxed text on the forecast can be copied "
            "into the protocol."
        ),
        Heading("Estimand"),
        *([facts(rows)] if rows else []),
        *([ToComplete(f"{'; '.join(gaps)}.")] if gaps else []),
        Heading("Rationale"),
        *_written(
            protocol.rationale, "why these measurements should carry the treatment's effect."
        ),
        *forecast(evidence),
        Heading("Confirmation on the outcome"),
        *_written(protocol.confirmation, "how and when the effect on the outcome will be tested."),
    ]


def scope(_: Evidence) -> list[Block]:
    """The section on what is not claimed."""
    return [
        Heading("Scope of this dossier", 1),
        Paragraph(_NOT_CLAIMED),
        Paragraph(
            "The fingerprint in the footer is the SHA-256 hash of the rule: equal fingerprints "
            "mean equal scores. The command “treesurr verify” checks the folder that holds this "
            "dossier and, given the data, learns the endpoint again."
        ),
    ]


def _written(words: str | None, prompt: str) -> list[Block]:
    return [Paragraph(part) for part in _paragraphs(words)] or [ToComplete(prompt)]


def _paragraphs(words: str | None) -> tuple[str, ...]:
    """A blank line starts a paragraph, as does a line that begins like an item of a list."""
    parts = re.split(r"\n\s*\n|\n(?=\s*(?:[-*•]|\d+[.)]) )", words or "")
    return tuple(" ".join(part.split()) for part in parts if part.strip())
