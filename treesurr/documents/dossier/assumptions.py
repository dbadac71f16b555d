"""What the data cannot supply: the identifying assumptions, and the authors' own statements."""

import re

from treesurr.documents.dossier.evidence import Evidence
from treesurr.documents.dossier.model import Block, Heading, Paragraph, ToComplete, facts

_ESTIMAND = {
    "population": ("Population", "the subjects whom the trial's question concerns"),
    "treatment": ("Treatment", "the treatment and its comparator"),
    "endpoint": ("Endpoint", "when and how the score's measurements are taken"),
    "summary": ("Summary measure", "how the arms' scores are compared"),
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
            "An effect on the endpoint speaks for an effect on the outcome only if three "
            "assumptions hold. Data can tell against them, but cannot prove them. Even when all "
            "hold, no score made of the surrogates alone need be exact."
        ),
        *_ignorability(evidence),
        *_surrogacy(evidence),
        *_transportability(evidence),
    ]


def _assumption(name: str, claim: str, shown: list[str], unknown: str) -> list[Block]:
    rows = [("It says", claim), ("The data say", " ".join(shown)), ("They cannot say", unknown)]
    return [Heading(name), facts(rows)]


def _ignorability(evidence: Evidence) -> list[Block]:
    assignment = (
        "Whether randomization was carried out as declared."
        if evidence.study.randomized
        else "Whether an unrecorded factor affected both the choice of arm and the surrogates or "
        "the outcome. The study was not randomized, so every effect shown may be confounded."
    )
    return _assumption(
        "Ignorability",
        "Given the baseline covariates, the past arms are comparable, and any subject could have "
        "been in either.",
        evidence.diagnostics.assumptions.comparability_findings(),
        f"{assignment} Nor whether subjects with missing values are like the others.",
    )


def _surrogacy(evidence: Evidence) -> list[Block]:
    return _assumption(
        "Surrogacy",
        "Given the covariates and the surrogates, the arm says nothing more about the outcome.",
        evidence.diagnostics.assumptions.surrogacy_findings(),
        "That no path from treatment to outcome bypasses the surrogates, or that no unrecorded "
        "factor affects both them and the outcome. A test can miss a small direct effect, or ones "
        f"that cancel. The bound does not cover a {evidence.endpoint.rule.noun}'s own "
        "approximation error.",
    )


def _transportability(evidence: Evidence) -> list[Block]:
    population = (
        "The past subjects were selected or weighted to match the stated trial population."
        if evidence.study.population.columns
        else "No trial population was stated for learning, so the past subjects stand for it."
    )
    return _assumption(
        "Transportability",
        "In the new trial the surrogates respond to treatment, and the outcome follows the "
        "surrogates, as in the past study.",
        [population, f"The results come from {evidence.comparison.standings.design}."],
        "Whether the new treatment works in the same way, or whether care and measurement have "
        "changed. That needs knowledge of the subject, and confirmation on the outcome.",
    )


def estimand(evidence: Evidence) -> list[Block]:
    """The section in the authors' words. What they have not written is marked, never supplied."""
    protocol = evidence.protocol
    stated = {key: _paragraphs(getattr(protocol, key)) for key in _ESTIMAND}
    rows = [(_ESTIMAND[key][0], words) for key, words in stated.items() if words]
    gaps = [f"{name.lower()} ({ask})" for key, (name, ask) in _ESTIMAND.items() if not stated[key]]
    return [
        Heading("Use in the trial", 1),
        Paragraph("The statements in this section are the authors' own, from the study file."),
        Heading("Estimand"),
        *([facts(rows)] if rows else []),
        *([ToComplete(f"{'; '.join(gaps)}.")] if gaps else []),
        Heading("Rationale"),
        *_written(
            protocol.rationale, "why these measurements should carry the treatment's effect."
        ),
        Heading("Confirmation on the outcome"),
        *_written(protocol.confirmation, "how and when the effect on the outcome will be tested."),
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
