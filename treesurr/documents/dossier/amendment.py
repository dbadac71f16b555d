"""A stated rule: what was changed from its origin, at what cost, and how far the optimum is."""

from treesurr.documents.dossier.evidence import Evidence
from treesurr.evaluation.amendment import changes, optimum_for
from treesurr.evaluation.comparison_result import unbounded
from treesurr.evaluation.named_rules import ORIGINAL
from treesurr.evaluation.ranking import FORMS
from treesurr.report.blocks import Block, Cell, Code, Heading, Paragraph, Table, facts

_AS_IT_STANDS = (
    "The rule is judged as it stands, and only its open scores (?) are fitted again in each fold. "
    "That is valid only if whoever wrote it had not seen these subjects' data."
)
_OPTIMISTIC = (
    "The original was learned on these data, so no subject was held out from the choice of the "
    "cut-offs. Every estimate on these data is therefore optimistic, the share of the effect that "
    "the sample size assumes included. No verdict in favour is given until the locked rule has "
    "been validated on another study."
)
_AS_LOCKED = (
    "The original is scored as it was locked, whereas any open scores (?) of the amended rule are "
    "fitted again in each fold, which may count against it."
)


def amendment(evidence: Evidence) -> list[Block]:
    """Where a stated rule came from."""
    endpoint, origin = evidence.endpoint, evidence.endpoint.record.origin
    if origin is None:
        return [Heading("Origin of the rule"), Paragraph(f"It names no origin. {_AS_IT_STANDS}")]
    rows: list[tuple[str, Cell]] = [("Fingerprint", Code(origin.fingerprint))]
    rows += [("Method", origin.method)] if origin.method else []
    rows += [("Analysis data", Code(origin.data))] if origin.data else []
    blocks: list[Block] = [
        Heading("Origin of the rule"),
        facts(rows, "The original endpoint, from whose text this rule was written."),
    ]
    if origin.fingerprint == endpoint.fingerprint:
        blocks.append(Paragraph("Nothing was changed."))
    elif origin.rule is None:
        blocks.append(
            Paragraph("The text had lost its copy of the original, so no change is shown.")
        )
    else:
        lines = [
            (old or "(none)", new or "(none)") for old, new in changes(origin.rule, endpoint.rule)
        ]
        caption = "The lines that were changed. The first that a subject meets gives the score."
        blocks += (
            [Table(caption, ("Original", "Amended"), tuple(lines), (1, 1), "ll")] if lines else []
        )
        blocks.append(Paragraph(_cost(evidence)))
    if evidence.diagnostics.held_out.optimistic:
        return [*blocks, Paragraph(_OPTIMISTIC)]
    other = "The data that the rule is judged on do not have the hashes of the original's."
    return [*blocks, Paragraph(f"{other} {_AS_IT_STANDS}")]


def _cost(evidence: Evidence) -> str:
    if ORIGINAL not in evidence.comparison.standings.entries:
        return "This study lacks a column or gate of the original, so the cost cannot be estimated."
    return f"{_against(evidence, ORIGINAL, 'the original')} {_AS_LOCKED}"


def _against(evidence: Evidence, other: str, noun: str) -> str:
    """The endpoint's paired differences from another rule."""
    standings, own = evidence.comparison.standings, evidence.diagnostics.held_out.method
    if not (standings.outcome_effect and standings.outcome_effect.excludes_zero):
        return (
            f"The effect on this rule's score minus that on the score of {noun} is "
            f"{standings.effect_gained(own, other)}. Shares and subjects needed require a "
            "significant effect on the outcome."
        )
    return (
        f"The share of the effect that this rule shows, minus that of {noun}, is "
        f"{standings.share_gained(own, other).in_percent}, and it needs "
        f"{unbounded(standings.subjects_ratio(own, other, 0.95))} times as many subjects. The 95% "
        "confidence intervals are paired."
    )


def distance_from_the_optimum(evidence: Evidence) -> list[Block]:
    """In the adjusted tree's objective, and from the first learned rule of its form."""
    endpoint, sentences = evidence.endpoint, []
    if found := optimum_for(endpoint, evidence.study):
        best = "The best" if found.proven else "The best that was found in the time allowed"
        sentences.append(
            f"With its best scores, the rule explains {found.own:.1%} of the weighted variance "
            "of the modelled outcome beyond the baseline term, which is the adjusted tree's "
            f"criterion. {best} among all {found.among} explains {found.best:.1%}."
        )
        if round(found.own, 3) > round(found.best, 3):
            sentences.append("The stated rule is outside that class, and so can exceed it.")
    entries, own = evidence.comparison.standings.entries.values(), evidence.diagnostics.held_out
    learned = [e.method for e in entries if e.candidate and e.form == own.form and e != own]
    if learned:
        noun = f"the {FORMS[own.form].noun} that {learned[0]} learns without the subjects judged"
        sentences.append(_against(evidence, learned[0], noun))
    return [Paragraph(sentence) for sentence in sentences]
