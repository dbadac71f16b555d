"""How the endpoint did: against other methods, in refits, across trials and in trial size."""

import math
from dataclasses import replace

from treesurr.documents.dossier.amendment import amendment
from treesurr.documents.dossier.assumptions import written
from treesurr.documents.dossier.evidence import (
    EFFECTS_PLOT,
    FORMS_PLOT,
    RISK_PLOT,
    SIZES_PLOT,
    Evidence,
)
from treesurr.documents.dossier.learning import FAMILIES, families_behind, family_of
from treesurr.documents.plots.comparison import MOST_STRESSED, plot_stress
from treesurr.documents.plots.trials import MOST_IN_A_FOREST, plot_trial_effects, plot_trials
from treesurr.endpoint import wording
from treesurr.errors import counted
from treesurr.evaluation.comparison_result import forms_table, methods_table, rules_table
from treesurr.evaluation.meta_result import MetaAnalysis, conclusions, trials_table
from treesurr.evaluation.stability import NEAR
from treesurr.report.blocks import (
    Block,
    Figure,
    Heading,
    Items,
    Panel,
    Paragraph,
    Table,
    ToComplete,
    caution_blocks,
    facts,
    statements,
    table_of,
    trimmed,
)

# --------------------------------------------------------------------------------------------------
# The other endpoints, and the appendix on every method that was compared.
# --------------------------------------------------------------------------------------------------

_PAIRED = (
    "Every rule is judged on the same subjects, and a learned one on subjects who were not used to "
    "learn it. The confidence intervals treat the learned rules as fixed. The appendix “All the "
    "methods compared” reports every method."
)
_NAMED = (
    "The other rules. The first condition that a subject meets gives the score after the colon, "
    "and ? stands for a score that is estimated from the data."
)
_CHOICE = (
    "The choice is judged by stricter (99%) intervals than the table's. The proposed form is "
    "the one that the sponsor specified."
)
_LIMITS = (
    "The confidence intervals are not adjusted for multiplicity, and the estimates of a method "
    "that is chosen for its results will be optimistic. To save time, folds and resamples use "
    "faster greedy trees and forests than the locked rule does, and keep the types of nuisance "
    "model that were chosen on the whole study."
)
_UNDETECTED = "A risk that was estimated as 0 is shown as “not detected”."


def comparison_with_others(evidence: Evidence) -> list[Block]:
    """The section on the accepted rules, the forms side by side, and a stated rule's origin."""
    comparison, own = evidence.comparison, evidence.diagnostics.held_out.method
    blocks: list[Block] = [Heading("Comparison with other endpoints", 1), Paragraph(_PAIRED)]
    if gaps := comparison.gaps:
        rules = list(comparison.written.items())
        blocks += [
            Heading("Rules that the sponsor named"),
            facts(rules, _NAMED),
            rules_table(comparison, gaps),
        ]
    blocks.append(Heading("Tree, point table or formula"))
    if comparison.profiles:
        blocks += [
            Paragraph((comparison.preference, _CHOICE if len(comparison.profiles) > 1 else "")),
            forms_table(comparison, own),
            Figure(
                "The forms of rule compared, with 95% confidence intervals. Hatching counts the "
                "measurements that predict the outcome but that the rule omits.",
                evidence.plots[FORMS_PLOT],
                "The figures in the tables of forms and rules.",
            ),
        ]
    else:
        blocks.append(Paragraph(comparison.preference))
    return [*blocks, *(amendment(evidence) if evidence.endpoint.record.method == "stated" else [])]


def _by_size(evidence: Evidence) -> list[Block]:
    if SIZES_PLOT not in evidence.plots:
        return []
    caption = (
        "Performance by the number of leaves or cut points (the median over the folds), on the "
        "same held-out subjects. The 95% confidence intervals may extend beyond a panel. The "
        "subjects needed are those of the folds' rules, relative to a trial on the outcome; for "
        "the locked rule's, see “Sample size”. The estimates of a size that is chosen for its "
        "results will be optimistic."
    )
    alt = "The share shown, subjects needed and measurements used, by leaves or cuts."
    return [Figure(caption, evidence.plots[SIZES_PLOT], alt)]


def all_methods(evidence: Evidence) -> list[Block]:
    """The appendix."""
    comparison, own = evidence.comparison, evidence.diagnostics.held_out.method
    standings, entries = comparison.standings, comparison.standings.entries.values()
    rivals = {family_of(entry.method) for entry in entries if not entry.named} - set(
        families_behind(own)
    )
    # An estimated risk is truncated at 0, and a bare 0 would read as a claim of no error.
    table = methods_table(comparison, own, no_risk="not detected")
    if table != methods_table(comparison, own):
        table = replace(table, note=(*statements(table.note), _UNDETECTED))
    band = " The band is the outcome's confidence interval." if standings.outcome_effect else ""
    others = tuple(words for name, words in FAMILIES.items() if name in rivals)
    blocks: list[Block] = [
        Heading("All the methods compared", 1),
        Paragraph(_LIMITS),
        *([Items(others)] if others else []),
        table,
        Paragraph((*standings.findings(), evidence.standing)),
        Figure(
            f"The treatment's effect on each method's score, in the table's order.{band}",
            evidence.plots[EFFECTS_PLOT],
            "A forest plot of the effects in the table of held-out results.",
        ),
    ]
    if len(comparison.profiles) > 1:
        blocks.append(
            Figure(
                "CATE risk against the size of the rule. Trees have filled marks, point tables "
                "half-filled ones and formulas open ones. A lower risk is better.",
                evidence.plots[RISK_PLOT],
                "A plot of each endpoint's risk against its number of leaves, cuts or terms.",
            )
        )
    blocks += _by_size(evidence)
    if listed := evidence.alternatives:
        blocks += [Heading("Rules on fewer measurements"), *listed.details(evidence.endpoint)]
    return blocks


# --------------------------------------------------------------------------------------------------
# Why these measurements, how robust the rule is, and the sample size.
# --------------------------------------------------------------------------------------------------

_STRESS = (
    "A new treatment may change the surrogates in other proportions than the past one did. In this "
    "analysis each surrogate is therefore shifted alone among the controls, by the past "
    "treatment's effect on it; closely correlated surrogates are shifted together. A decoy is a "
    "surrogate that changes the score but not the outcome, so a treatment that acts on it would "
    "look better or worse than it is. Conversely, the endpoint would overlook a benefit or harm "
    "through a surrogate that changes only the outcome. The change in the outcome is predicted by "
    "a model, which assumes surrogacy."
)


def measurements(evidence: Evidence) -> list[Block]:
    """The section: the sponsor's rationale, any smaller sets, and what the refits selected."""
    listed, rationale = evidence.alternatives, evidence.protocol.rationale
    return [
        Heading("Why these measurements?", 1),
        *written(rationale, "why these measurements should carry the treatment's effect."),
        Paragraph((*_selected(evidence), _decoys(evidence), *_overstated(evidence))),
        *([Heading("Would fewer do?"), *listed.shortlist(evidence.endpoint)] if listed else []),
    ]


def _selected(evidence: Evidence) -> list[str]:
    study, stability = evidence.study, evidence.diagnostics.stability
    read = [variable.name for variable in evidence.endpoint.rule.variables]
    offered = f"The rule reads {len(read):,} of {counted(len(study.surrogates), 'candidate')}."
    if evidence.endpoint.record.method == "stated" or not read:
        return [offered]
    shares = "; ".join(
        f"{study.column(name).title} ({stability.variables.get(name, 0):.0%})" for name in read
    )
    refits = counted(stability.n_refits, "resample")
    return [offered, f"Each was selected again in this percentage of {refits}: {shares}."]


def _decoys(evidence: Evidence) -> str:
    return " ".join(evidence.diagnostics.stress.cautions) or (
        "No surrogate in the rule was identified as a decoy (one that changes the score but not "
        "the outcome), although a wide confidence interval does not exclude one."
    )


def _overstated(evidence: Evidence) -> list[str]:
    """Each measurement that moves the score by more than it moves the outcome, short of a decoy."""
    stress = evidence.diagnostics.stress
    return [
        f"A shift in {evidence.study.column(row.surrogate).title} moves the score by "
        f"{row.outcome.shown(row.score)}, but the modelled outcome by only {row.outcome} "
        "(appendix “Robustness”)."
        for row in stress.by_group[:MOST_STRESSED]
        if not stress.cautions and abs(row.score) > max(map(abs, row.outcome.ci))
    ]


def robustness(evidence: Evidence) -> list[Block]:
    """The appendix on the stress test and the refits."""
    return [
        Heading("Robustness", 1),
        Heading("Sensitivity to a different mechanism"),
        *_stress_test(evidence),
        Heading("Stability"),
        *_stability(evidence),
    ]


def _stress_test(evidence: Evidence) -> list[Block]:
    stress = evidence.diagnostics.stress
    gated = " The analysis is of the subjects to whom no gate applies."
    most = f" Only the {MOST_STRESSED} most influential are shown."
    return [
        Paragraph(_STRESS + (gated if evidence.study.gates else "")),
        Figure(
            "The result of shifting each surrogate alone, by the amount under its name."
            + (most if len(stress.by_group) > MOST_STRESSED else ""),
            plot_stress(stress, evidence.study).svg,
            "For each surrogate, the change in the score beside the change in the outcome.",
        ),
    ]


def _stability(evidence: Evidence) -> list[Block]:
    endpoint, stability = evidence.endpoint, evidence.diagnostics.stability
    if endpoint.record.method == "stated":
        return [Paragraph("The rule was stated, so no resample could select another.")]
    read = {variable.name for variable in endpoint.rule.variables}
    rows = tuple(
        (
            evidence.study.column(name).title,
            name,
            "yes" if name in read else "no",
            f"{share:.0%}",
        )
        for name, share in stability.variables.items()
    )
    refits = counted(stability.n_refits, "resample")
    header = ("Measurement", "Column", "In the endpoint", "Selected in")
    blocks: list[Block] = [
        Paragraph(f"The endpoint was learned again on {refits} of the subjects."),
        trimmed(
            Table(
                "The percentage of resamples in which each measurement was selected.",
                header,
                rows,
                (3, 1.5, 1.3, 1.5),
                "llrr",
            )
        ),
    ]
    rule = endpoint.rule
    if rule.splits() and stability.thresholds:
        splits = {(split.variable, split.threshold): split for split in rule.splits()}
        cuts = tuple(
            (str(wording.question(splits[key], rule, endpoint.description)), f"{share:.0%}")
            for key, share in sorted(stability.thresholds.items())
        )
        note = (
            "A split counts as selected if the resample's rule splits the same measurement, with "
            f"at most {NEAR:.0%} of the subjects between the two thresholds."
        )
        caption = "The percentage of resamples in which each split was selected."
        titles = ("Split", "Selected in")
        blocks.append(Table(caption, titles, cuts, (5.8, 1.5), "lr", note=note))
    return blocks


def sample_size(evidence: Evidence) -> list[Block]:
    """The section. It alone gives a number of subjects to enrol."""
    return [Heading("Sample size", 1), *_sizes(evidence)]


def _other_share(evidence: Evidence) -> str:
    """Why the share that sizes the trial is not quite the verdict's, if it is not."""
    sizes, standings = evidence.size.sizes, evidence.comparison.standings
    if not (sizes and sizes.share and standings.outcome_effect) or sizes.n_studies > 1:
        return ""
    judged = standings.share_captured(evidence.diagnostics.held_out.method)
    if judged.in_percent == sizes.share.in_percent:
        return ""
    is_own = evidence.endpoint.record.evidence[0].basis != "held out"
    whose = "is the locked rule's own, with" if is_own else "has"
    return f"The share used here {whose} Fieller's interval, and so differs from the verdict's."


def _sizes(evidence: Evidence) -> list[Block]:
    size, stated = evidence.size, evidence.protocol.states_an_effect
    if evidence.verdict.objection:
        return [Paragraph(size.why_not)]
    wanted = ToComplete("the sample size." if stated else "the smallest effect to detect.")
    if (sizes := size.sizes) is None:
        return [Paragraph(size.why_not), wanted]
    opening: list[Block] = [Panel((size.for_the_protocol,))]
    if not stated:
        basis = f"the held-out effect on the outcome, {size.past_effect}"
        opening = [wanted, Paragraph(f"As an illustration only, the sizes below are for {basis}.")]
    header, *rows = sizes.shown()
    caption = "Subjects needed." if stated else "Subjects needed, as an illustration."
    note = (
        "The limits are the 95% confidence limits of the share shown." if sizes.at_limits else "",
        "Inputs are given to four digits, so that the sizes can be reproduced. They are the locked "
        "rule's, whereas the ratios of subjects in other sections are held-out estimates.",
    )
    return [
        *opening,
        table_of([("A trial on the", *header[1:]), *rows], caption, note=note),
        Paragraph((*sizes.assumptions(), _other_share(evidence))),
        *caution_blocks([c for c in sizes.cautions if c not in evidence.endpoint.record.cautions]),
    ]


# --------------------------------------------------------------------------------------------------
# The evidence across trials, for a study that has several.
# --------------------------------------------------------------------------------------------------

_HIGH, _LOW = 0.85, 0.7
_IQWIG = (
    "Germany's Institute for Quality and Efficiency in Health Care (IQWiG) rates a trial-level "
    f"correlation (R, not R²) as high if the lower limit of its 95% interval is at least {_HIGH}, "
    f"as low if the upper limit is at most {_LOW}, and otherwise as medium, which leaves validity "
    "unclear."
)
_MODEL = (
    "The two effects of each trial enter a bivariate random-effects model, fitted by restricted "
    "maximum likelihood. The trial-level R² is the squared correlation of the true effects, "
    "corrected for sampling error. Its interval and the prediction band allow for the uncertainty "
    "of the variances. The surrogate threshold effect (STE) is the smallest effect on the score "
    "for which the band excludes 0. The results evaluate the method; the locked rule is learned "
    "from all trials."
)


def across_trials(evidence: Evidence) -> list[Block]:
    """The subsection, or nothing for a single trial."""
    if (meta := evidence.meta) is None:
        return []
    band = (
        " The band is for true effects, so a small trial's estimate may well lie outside it."
        if meta.association.has_slope
        else " No line can be fitted."
    )
    crowded = len(meta.names) > MOST_IN_A_FOREST
    most = f" Only the {MOST_IN_A_FOREST} largest are shown." if crowded else ""
    return [
        Heading("Evidence across trials"),
        *conclusions(meta),
        Paragraph(_iqwig(meta)),
        Paragraph(f"{meta.basis} {_MODEL}" if meta.association.fit else meta.basis),
        Figure(
            f"Each trial's effect on the outcome against its effect on the score.{band}",
            plot_trials(meta).svg,
            "A bubble plot of the effects in the table of trials.",
        ),
        Figure(
            f"The trials in the order of their effect on the score.{most}",
            plot_trial_effects(meta).svg,
            "A paired forest plot of the effects in the table of trials.",
        ),
        trials_table(meta),
    ]


def iqwig_rating(low: float, high: float) -> str:
    """The rating of a trial-level correlation with these 95% limits."""
    return "high" if low >= _HIGH else "low" if high <= _LOW else "medium"


def _iqwig(meta: MetaAnalysis) -> str:
    posterior = meta.association.posterior
    if meta.r2_ci is None or posterior is None:
        return f"{_IQWIG} These trials give no estimate of the correlation, and so no rating."
    low, high = posterior.correlation_ci()
    # Rounded outwards, so that the limits shown give the same rating.
    limits = f"{math.floor(100 * low) / 100:.2f} to {math.ceil(100 * high) / 100:.2f}"
    optimistic = " The cautions explain why it may be optimistic." if meta.flattered else ""
    return (
        f"{_IQWIG} Here the interval is {limits}, so the rating is {iqwig_rating(low, high)}."
        f"{optimistic} IQWiG also weighs the reliability of the evidence, which is not rated here."
    )
