"""The first page, which must not mislead someone who reads no further, and all the cautions."""

import math

from treesurr.documents.dossier.evidence import Evidence
from treesurr.endpoint import wording
from treesurr.endpoint.endpoint import Endpoint, rule_blocks
from treesurr.endpoint.response import response_sentences
from treesurr.errors import counted
from treesurr.evaluation.comparison_result import unbounded
from treesurr.report.blocks import (
    Block,
    Callout,
    Cautions,
    Heading,
    Panel,
    Paragraph,
    Table,
    facts,
    run_together,
)

_MOST_CAUTIONS, _MOST_RULES = 3, 3
# The first page's layout in document.typ, in points, with a margin for error.
_ROOM, _TITLE_LINE, _LINE, _ROW_PADDING, _FRAME = 600, 24, 12, 2, 40
_LETTERS_IN_A_LINE, _LETTERS_IN_A_TITLE_LINE = 108, 48
_PAST_DATA = (
    "These results come from past data. They carry over to a new treatment only under the three "
    "conditions in the section “Assumptions”, which no past data can prove."
)


def first_page(evidence: Evidence, title: str) -> list[Block]:
    """The verdict, the main results, the rule and the most serious cautions, on one page.

    Room goes first to one caution, then to the rule in full, then to further cautions.
    """
    verdict, endpoint = evidence.verdict, evidence.endpoint
    opening: list[Block] = [
        *verdict.blocks(),
        facts(_results(evidence)),
    ]
    room = _ROOM - _TITLE_LINE * math.ceil(len(title) / _LETTERS_IN_A_TITLE_LINE)
    pages = [
        [*opening, *rule, _main_cautions(endpoint, n), Paragraph(_PAST_DATA)]
        for counts in (range(_MOST_CAUTIONS, 0, -1), [0])
        for rule in (_whole_rule(endpoint), [_rule_in_brief(endpoint)])
        for n in counts
    ]
    return next((page for page in pages if sum(map(_height, page)) <= room), pages[-1])


def cautions(evidence: Evidence) -> list[Block]:
    """The section that lists every caution."""
    raised = evidence.endpoint.record.cautions
    order = ", the most serious first" if len(raised) > 1 else ""
    return [
        Heading("Cautions", 1),
        Cautions(counted(len(raised), "caution") + order, raised)
        if raised
        else Paragraph("No caution was raised."),
    ]


def objection(evidence: Evidence) -> list[Block]:
    """A notice against an unusable endpoint, for wherever a reader might copy from."""
    verdict = evidence.verdict
    return [Cautions(verdict.headline, (verdict.objection,))] if verdict.objection else []


def _results(evidence: Evidence) -> list[tuple[str, str]]:
    description, study = evidence.endpoint.description, evidence.study
    design = "Randomized" if study.randomized else "Observational, not randomized"
    terms = f", as {evidence.comparison.measure}" if study.survival else ""
    learned = study.cohort.comparable()
    lacking = int((learned.passes & ~learned.has_outcome).sum())
    missing = f" The outcome is missing for {lacking:,} of them." if lacking else ""
    source = wording.learned_from(description, evidence.endpoint.record)
    return [
        ("Target outcome", wording.titled(description.outcome) + terms),
        ("Past study", f"{design}. {source}{missing}"),
        ("Share of the effect", _effect_explained(evidence)),
        *([("Other rules", others)] if (others := _other_rules(evidence)) else []),
        ("Subjects needed", evidence.size.in_brief),
    ]


def _other_rules(evidence: Evidence) -> str:
    """The first few named rules that never saw these data, if a share can be given."""
    gaps = [gap for gap in evidence.comparison.gaps if not gap.entry.optimistic]
    return " ".join(
        f"“{gap.entry.method}” shows {gap.shown.in_percent}, and needs {unbounded(gap.subjects)} "
        "times this endpoint's subjects."
        for gap in gaps[:_MOST_RULES]
        if gap.shown and gap.subjects
    )


def _effect_explained(evidence: Evidence) -> str:
    entry, standings = evidence.diagnostics.held_out, evidence.comparison.standings
    subjects = "the subjects that shaped the rule" if entry.optimistic else "held-out subjects"
    effects = f"On {subjects}, treated minus control is {entry.effect} on the endpoint"
    intervals = "Brackets give 95% confidence intervals."
    if (truth := standings.outcome_effect) is None:
        share = "Not estimable, because too few subjects have both an arm and an outcome."
        return f"{share} {effects}. {intervals}"
    share = (
        f"The endpoint shows {standings.share_captured(entry.method).in_percent} of the treatment "
        "effect on the outcome (the proportion explained)."
        if truth.excludes_zero
        else "Not estimable, because the effect on the outcome is not statistically significant."
    )
    return f"{share} {effects} and {truth} on the outcome. {intervals}"


def _whole_rule(endpoint: Endpoint) -> list[Block]:
    rule, description = endpoint.rule, endpoint.description
    shape = Paragraph((f"The rule is a {wording.shape(rule)}.", *response_sentences(endpoint)))
    return [shape, *rule_blocks(rule, description, brief=True)]


def _rule_in_brief(endpoint: Endpoint) -> Paragraph:
    return Paragraph(
        f"The rule is a {wording.shape(endpoint.rule)}, computed from "
        f"{counted(len(endpoint.variables), 'measurement')}. It is too long for this page, and "
        "section 2 gives it in full."
    )


def _main_cautions(endpoint: Endpoint, most: int) -> Block:
    raised = endpoint.record.cautions
    if not raised:
        return Paragraph("No caution was raised.")
    if not most:
        return Cautions(counted(len(raised), "caution"), ("Read section 1 before going on.",))
    if len(raised) <= most:
        return Cautions(counted(len(raised), "caution"), raised)
    title = f"The most serious of {len(raised):,} cautions (section 1 lists them all)"
    return Cautions(title, raised[:most])


def _height(block: Block) -> float:
    """About how many points the block takes. It is worked out here so that both formats agree."""

    def lines(words: object, share_of_width: float = 1.0) -> int:
        text = run_together(words) if isinstance(words, tuple) else str(words)
        return math.ceil(len(text) / (_LETTERS_IN_A_LINE * share_of_width))

    match block:
        case Callout():
            return _FRAME + _LINE * lines(block.text, 0.95)
        case Cautions():
            return _FRAME + sum(_LINE * lines(item, 0.92) + _ROW_PADDING for item in block.items)
        case Panel():
            return _FRAME + sum(_LINE * lines(line, 0.92) + _ROW_PADDING for line in block.lines)
        case Table():
            shares = [width / sum(block.widths) for width in block.widths]
            rows = [max(map(lines, row, shares)) for row in (block.header, *block.rows) if row]
            return _LINE * (1 + sum(rows) + lines(block.note)) + _ROW_PADDING * len(rows)
    assert isinstance(block, Paragraph)
    return _LINE * (0.5 + lines(block.text))
