"""The first page, which must not mislead someone who reads no further."""

from treesurr.documents.dossier.evidence import Evidence
from treesurr.documents.dossier.model import (
    Block,
    Callout,
    Cautions,
    Cell,
    Code,
    Paragraph,
    Table,
    facts,
)
from treesurr.endpoint import record_text, rule_text, text
from treesurr.errors import counted, listing

_MOST_LABELS = 6
_MOST_LABEL_LETTERS = 400
_PAST_DATA = (
    "These results judge the method on past data. That the endpoint will capture the effect of a "
    "new treatment rests on three assumptions, which no past data can prove."
)


def first_page(evidence: Evidence) -> list[Block]:
    """The verdict, the endpoint, its effect beside the outcome's, and every caution.

    Many cautions run on to a second page, so their count comes earlier.
    """
    verdict, cautions = evidence.verdict, evidence.endpoint.record.cautions
    effects = evidence.comparison.standings.effects_of(evidence.diagnostics.held_out.method)
    names, values = zip(*effects, strict=True)
    note = f"{evidence.comparison.effects_are}."
    blocks: list[Block] = [
        Callout(verdict.headline, f"{verdict.reasons} {verdict.next_step}".rstrip(), verdict.side),
        facts(_identity(evidence)),
        Table("", names, (values,), (1,) * len(names), "l" * len(names), note),
        Paragraph(f"{evidence.comparison.basis} {evidence.standing} {_PAST_DATA}"),
    ]
    if cautions:
        blocks.append(Cautions(counted(len(cautions), "caution"), cautions))
    return blocks


def objection(evidence: Evidence) -> list[Block]:
    """A notice against an unusable endpoint, for wherever a reader might copy from."""
    verdict = evidence.verdict
    return [Cautions(verdict.headline, (verdict.objection,))] if verdict.objection else []


def _identity(evidence: Evidence) -> list[tuple[str, Cell]]:
    endpoint, study = evidence.endpoint, evidence.study
    description, n_cautions = endpoint.description, len(endpoint.record.cautions)
    design = "Randomized" if study.randomized else "Observational, not randomized"
    terms = f", as {evidence.comparison.measure}" if study.survival else ""
    return [
        (
            "Candidate endpoint",
            f"A {rule_text.shape(endpoint.rule)}, learned by the method {endpoint.record.method}",
        ),
        ("Computed from", _measurements(evidence)),
        ("In place of", text.titled(description.outcome) + terms),
        ("Past study", f"{design}. {record_text.learned_from(description)}"),
        (
            "Cautions",
            f"{n_cautions}, all listed below, the weightiest first"
            if n_cautions
            else "None was raised",
        ),
        ("Fingerprint", Code(endpoint.fingerprint)),
    ]


def _measurements(evidence: Evidence) -> str:
    endpoint = evidence.endpoint
    labels = [text.titled(endpoint.description.column(name)) for name in endpoint.variables]
    if len(labels) > _MOST_LABELS or len("".join(labels)) > _MOST_LABEL_LETTERS:
        return f"{counted(len(labels), 'measurement')}, in columns {listing(endpoint.variables)}"
    return "; ".join(labels) or "No measurement"
