"""Where the dossier answers what SPIRIT-Surrogate asks of a protocol, and where it cannot."""

from treesurr.documents.dossier import forecast
from treesurr.documents.dossier.evidence import Evidence
from treesurr.documents.dossier.model import Block, Cell, Heading, Paragraph, See, Table, ToComplete

_SOURCE = (
    "SPIRIT-Surrogate is the reporting guideline for protocols of trials whose primary outcome is "
    "a surrogate endpoint (Manyara and others, BMJ 2024;386:e078525). The table paraphrases its "
    "topics, and shows where this dossier has material for each. It is an aid to drafting and not "
    "a statement of compliance: complete the published checklist against the protocol itself."
)


def checklist(evidence: Evidence) -> list[Block]:
    """The section. A topic on which the sponsor has written nothing is a marked blank."""
    protocol = evidence.protocol
    across = ["Evidence across trials"] * (evidence.meta is not None)

    def stated(words: str | None, section: str, prompt: str) -> Cell:
        return See((section,)) if words and words.strip() else ToComplete(prompt)

    rows: tuple[tuple[Cell, ...], ...] = (
        (
            "That the primary outcome is a surrogate endpoint, and the target outcome it replaces",
            See(("Definition of the endpoint",)),
        ),
        (
            "The practical or scientific reasons for using a surrogate endpoint",
            ToComplete("why the trial cannot use the target outcome."),
        ),
        (
            "The other surrogate endpoints considered, and why this one was chosen",
            See(("Tree, point table or formula", "Appendix: all the methods compared")),
        ),
        (
            "The evidence for the surrogate's validity, or the lack of it",
            See(("Cautions", "Performance", *across, "Assumptions")),
        ),
        (
            "Why that evidence applies to this treatment, disease and population",
            stated(protocol.rationale, "Rationale", "the clinical and biological rationale."),
        ),
        (
            "Whether the trial is sized to detect an effect that predicts benefit on the target "
            "outcome",
            See(("Sample size", forecast.TITLE))
            if protocol.effect is not None and evidence.sizes
            else ToComplete("the effect to detect, and the benefit that it would predict."),
        ),
        (
            "Whether the trial is large and long enough to reveal the treatment's harms",
            ToComplete("the safety follow-up. This dossier does not assess harms."),
        ),
        (
            "How participants will be told that the trial relies on a surrogate endpoint",
            ToComplete("the information given before consent."),
        ),
        (
            "The plans to confirm the findings on the target outcome",
            stated(
                protocol.confirmation,
                "Confirmation on the outcome",
                "the follow-up or later study.",
            ),
        ),
        (
            "Access for other researchers to the data on the surrogate and the target outcome",
            ToComplete("the arrangements for sharing data."),
        ),
    )
    header = ("What the protocol should state", "Section of this dossier")
    return [
        Heading("SPIRIT-Surrogate topics", 1),
        Paragraph(_SOURCE),
        Table("The guideline's topics, and where each is addressed.", header, rows, (1, 1), "ll"),
    ]
