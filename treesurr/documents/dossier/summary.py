"""The verdict, and the evidence for it from each study."""

import math
from dataclasses import replace

from treesurr.documents.dossier.evidence import Evidence
from treesurr.documents.dossier.timing import early_events
from treesurr.documents.validation import forest_figure
from treesurr.endpoint import wording
from treesurr.errors import counted
from treesurr.evaluation.calibration import FEWEST_FOR_AN_INTERVAL, FEWEST_TO_RELY_ON
from treesurr.evaluation.validation_result import studies_table
from treesurr.report.blocks import (
    Block,
    Cautions,
    Heading,
    Paragraph,
    Table,
    caution_blocks,
    facts,
    subsections,
)
from treesurr.report.numbers import Interval, p_text, plain
from treesurr.study.study import Study

# --------------------------------------------------------------------------------------------------
# The verdict, with every caution.
# --------------------------------------------------------------------------------------------------

_UNTESTED = "No other study has been counted as evidence for the locked rule."
_SCOPE = (
    "These results come from past data. They carry over to a new treatment only under the three "
    "conditions in the appendix “Assumptions”, which no past data can prove. This dossier does not "
    "show that the endpoint is a validated surrogate, and claims no compliance with any regulation "
    "or guidance."
)


def verdict(evidence: Evidence) -> list[Block]:
    """The section. The cautions come in the order of their weight."""
    is_untested = not (evidence.endpoint.record.validations or evidence.meta)
    raised = caution_blocks(evidence.endpoint.record.cautions)
    return [
        Heading("Verdict", 1),
        *evidence.verdict.blocks(),
        Paragraph((_UNTESTED if is_untested else "", _SCOPE)),
        *(raised or [Paragraph("No caution was raised.")]),
    ]


def objection(evidence: Evidence) -> list[Block]:
    """A notice against an unusable endpoint, for where a reader might copy from."""
    found = evidence.verdict
    return [Cautions(found.headline, (found.objection,))] if found.objection else []


# --------------------------------------------------------------------------------------------------
# The evidence, study by study.
# --------------------------------------------------------------------------------------------------

_HELD_OUT = (
    "Each subject is scored by a rule that was learned without them, by the same method with any "
    "faster search that the appendix “All the methods compared” names. The figures therefore "
    "describe the method and not the locked rule itself, and their intervals treat the learned "
    "rules as fixed."
)
_AMENDED = "No subject was held out from the choice of its cut-offs, so the figures are optimistic."


def studies(evidence: Evidence) -> list[Block]:
    """The section. A validation trial that counts has taken the place of cross-fitting."""
    found, record = evidence.validation, evidence.endpoint.record
    judged = [*_held_out(evidence), *early_events(evidence)]
    validated = subsections(found.study_blocks("The validation trial")) if found else []
    if found and found.counted:
        judged = []
        validated += early_events(evidence)
        validated += [Heading("All the studies"), studies_table(record), forest_figure(record)]
    return [
        Heading("Evidence, study by study", 1),
        Heading("The learning study"),
        Paragraph(_design(evidence.study)),
        *judged,
        *observed_outcomes(evidence),
        *validated,
    ]


def _design(study: Study) -> str:
    design = "declared randomized" if study.randomized else "observational, not randomized"
    learned = study.cohort.comparable()
    lacking = int((learned.passes & ~learned.has_outcome).sum())
    missing = f", of whom {lacking:,} lack the outcome" if lacking else ""
    subjects = counted(len(learned), "subject")
    arms = (
        f"{study.column(study.treatment).title}: {study.treated_name} against {study.control_name}"
    )
    return (
        f"The study was {design} ({arms}). The rule was locked, or fixed for good, on "
        f"{subjects}{missing}."
    )


def _held_out(evidence: Evidence) -> list[Block]:
    comparison, entry = evidence.comparison, evidence.diagnostics.held_out
    how = _HELD_OUT if evidence.endpoint.record.method != "stated" else ""
    caption = f"{comparison.effects_are}."
    if entry.optimistic:
        how, caption = _AMENDED, caption.replace("held-out subjects", "the rule's own subjects")
    basis = comparison.basis.replace("Judged on", "The endpoint was judged on", 1)
    return [Paragraph((basis, how)), replace(facts(_effects(evidence), caption), widths=(1.5, 1))]


def _effects(evidence: Evidence) -> list[tuple[str, str]]:
    entry, standings = evidence.diagnostics.held_out, evidence.comparison.standings
    rows = [("Effect on the endpoint", str(entry.effect))]
    share = "Share shown (proportion of the effect explained)"
    if (truth := standings.outcome_effect) is None:
        return [*rows, (share, "Not estimable: too few subjects have both an arm and an outcome")]
    shown = "Not estimable: the effect on the outcome is not statistically significant"
    if truth.excludes_zero:
        shown = standings.share_captured(entry.method).in_percent
    rows += [
        ("Effect on the outcome", str(truth)),
        ("Effect missed (outcome minus endpoint)", str(entry.missed)),
        (share, shown),
    ]
    if direct := evidence.diagnostics.assumptions.direct_effect:
        tested = f"{direct.effect}, {p_text(direct.p_value)}"
        rows.append(("Direct effect, given all candidate surrogates", tested))
    return rows


# --------------------------------------------------------------------------------------------------
# The scores beside what was observed.
# --------------------------------------------------------------------------------------------------

_MOST_GROUPS = 40
_WITHHELD = "withheld"
_WHY_THEY_DIFFER = (
    "A score need not equal its subjects' mean outcome, because it is fitted to reproduce the "
    "treatment's effect, whereas an observed mean also reflects the baseline risk of those "
    "subjects, and chance."
)
_WHY_BY_METHOD = {
    "stated": "A stated score need not equal its subjects' mean outcome, and an open one (?) is "
    "fitted to reproduce the treatment's effect, not that mean.",
    "outcome": "The scores are fitted to the outcome in both arms together.",
}


def observed_outcomes(evidence: Evidence) -> list[Block]:
    """Each gate's and leaf's score, beside its subjects and their mean outcome in each arm."""
    groups, endpoint = evidence.groups, evidence.endpoint
    if len(groups) < 2:
        return []
    small = [each.name for each in groups if each.is_small]
    few = f"Fewer than {FEWEST_TO_RELY_ON} subjects with an outcome"
    why = _WHY_BY_METHOD.get(endpoint.record.method.partition("-")[0], _WHY_THEY_DIFFER)
    heading = Heading("Scores beside the observed outcomes")
    if len(groups) > _MOST_GROUPS:
        many = f"The groups are too many to list. {few} are in {len(small):,} of {len(groups):,}."
        return [heading, Paragraph((many, why))]

    means = [mean for each in groups for mean in each.means if mean]
    widths = sorted(mean.high - mean.low for mean in means if mean.high > mean.low)
    typical = widths[len(widths) // 2] if widths else endpoint.description.control.outcome_sd
    scale, most = Interval(0, 0, typical or 1), endpoint.description.largest_effect

    def cell(subjects: int, mean: Interval | None) -> str:
        if mean is None:
            return _WITHHELD if 0 < subjects < FEWEST_FOR_AN_INTERVAL else "n/a"
        if math.isnan(mean.low):
            return scale.shown(mean.value)
        ends: tuple[float, ...] = (mean.value, *mean.ci)
        ends = ends if math.isinf(most) else tuple(min(max(x, 0), most) for x in ends)
        return "{} ({} to {})".format(*map(scale.shown, ends))

    exact = len(endpoint.rule.gates) + len(endpoint.rule.branches())
    decimals = max((len(plain(each.score).partition(".")[2]) for each in groups[:exact]), default=0)
    lacking = _without_outcome(evidence)
    rows = tuple(
        (
            f"{each.name} *" if each.is_small else each.name,
            f"{each.score:.{decimals}f}" if at < exact else scale.shown(each.score),
            *(f"{share:.0%}" for share in lacking[at : at + 1]),
            *(
                text
                for n, mean in zip(each.subjects, each.means, strict=True)
                for text in (f"{n:,}", cell(n, mean))
            ),
        )
        for at, each in enumerate(groups)
    )
    arms = ("Treated", "Control") if len(groups[0].means) > 1 else ("All",)
    by_arm = (name for arm in arms for name in (f"{arm}, n", f"{arm}, mean (95% CI)"))
    header = ("Group", "Score", *(["No outcome"] if lacking else []), *by_arm)
    note = (
        f"* {few}, so its score is uncertain." if small else "",
        "" if endpoint.rule.branches() else "The groups are fifths of the scores, with their mean.",
        "Counts are of the subjects whose outcome is known. Means allow for any others by "
        "weighting, and are not otherwise adjusted."
        if not endpoint.description.survival
        else "Each mean is the unadjusted estimate at the horizon from those subjects' survival "
        "curve, with a logit interval. There is none if follow-up ends before the horizon.",
        f"A mean of fewer than {FEWEST_FOR_AN_INTERVAL} subjects is withheld, so that no subject's "
        "value is disclosed."
        if any(_WITHHELD in row for row in rows)
        else "",
    )
    outcome = wording.titled(endpoint.description.outcome)
    if endpoint.description.survival:
        outcome = evidence.comparison.measure
    caption = f"The scores beside the outcome in the learning study: {outcome}."
    layout = (1.1, 1.1, *([1.2] if lacking else []), *(1.3, 2.6) * len(arms))
    gap = "A gap between the arms within a group is an effect that the score misses."
    return [
        heading,
        Paragraph((why, gap if len(arms) > 1 else "", _on_lacking(lacking))),
        Table(caption, header, rows, layout, "l".ljust(len(header), "r"), note),
    ]


def _without_outcome(evidence: Evidence) -> list[float]:
    """That share of each gate's and leaf's subjects; empty if it is unknown or always 0."""
    description, groups = evidence.endpoint.description, evidence.groups
    arms = (description.treated, description.control)
    counts = zip(*((*arm.gate_subjects, *arm.leaf_subjects) for arm in arms), strict=True)
    totals = [sum(pair) for pair in counts]
    if description.survival or len(totals) != len(groups) or len(groups[0].subjects) < 2:
        return []
    pairs = zip(groups, totals, strict=True)
    shares = [max(1 - sum(each.subjects) / n, 0) if n else 0 for each, n in pairs]
    return shares if sum(totals) > sum(sum(each.subjects) for each in groups) else []


def _on_lacking(shares: list[float]) -> str:
    if not shares:
        return ""
    return (
        f"The outcome is missing for {min(shares):.0%} to {max(shares):.0%} of a group's subjects. "
        "Every figure assumes that it is missing at random, which the data cannot show."
    )
