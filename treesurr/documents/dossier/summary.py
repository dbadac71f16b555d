"""The first page, which must not mislead someone who reads no further."""

from treesurr.documents.dossier.evidence import Evidence
from treesurr.documents.dossier.model import Block, Cautions, Cell, Code, Paragraph, facts
from treesurr.endpoint import text
from treesurr.errors import counted, listing

_MOST_LABELS = 6
_MOST_LABEL_LETTERS = 400


def first_page(evidence: Evidence) -> list[Block]:
    """The endpoint, the evidence and every caution.

    Many cautions run on to a second page, so their count and any objection come first.
    """
    cautions = evidence.cautions
    blocks: list[Block] = [*objection(evidence), facts(_identity(evidence))]
    blocks += [Paragraph(" ".join(sentences)) for sentences in _findings(evidence)]
    if cautions:
        blocks.append(Cautions(counted(len(cautions), "caution"), cautions))
    return blocks


def objection(evidence: Evidence) -> list[Block]:
    """A notice against an unusable endpoint, for wherever a reader might copy from."""
    reason = evidence.objection
    return [Cautions("Do not use this endpoint", (reason,))] if reason else []


def _identity(evidence: Evidence) -> list[tuple[str, Cell]]:
    endpoint, study = evidence.endpoint, evidence.study
    description, n_cautions = endpoint.description, len(evidence.cautions)
    design = "Randomized" if study.randomized else "Observational, not randomized"
    return [
        (
            "Candidate endpoint",
            f"A {text.shape(endpoint.rule)}, learned by the method {endpoint.record.method}",
        ),
        ("Computed from", _measurements(evidence)),
        ("In place of", text.titled(description.outcome)),
        ("Past study", f"{design}. {text.learned_from(description)}"),
        ("Cautions", f"{n_cautions}, all listed below" if n_cautions else "None was raised"),
        ("Fingerprint", Code(endpoint.fingerprint)),
    ]


def _measurements(evidence: Evidence) -> str:
    endpoint = evidence.endpoint
    labels = [text.titled(endpoint.description.column(name)) for name in endpoint.variables]
    if len(labels) > _MOST_LABELS or len("".join(labels)) > _MOST_LABEL_LETTERS:
        return f"{counted(len(labels), 'measurement')}, in columns {listing(endpoint.variables)}"
    return "; ".join(labels) or "No measurement"


def _findings(evidence: Evidence) -> list[list[str]]:
    comparison, contest = evidence.comparison, evidence.comparison.contest
    on_outcome, *_ = contest.findings()
    return [
        [on_outcome, *evidence.diagnostics.effect_findings(), evidence.standing],
        [
            comparison.basis,
            "These results judge the method on past data. That the endpoint will capture the "
            "effect of a new treatment rests on three assumptions, which no past data can prove.",
        ],
    ]
