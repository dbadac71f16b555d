"""How the endpoint did: against other methods, under resampling, and in trial size."""

from treesurr.documents.dossier.comparison import which_form
from treesurr.documents.dossier.evidence import Evidence
from treesurr.documents.dossier.model import (
    Block,
    Figure,
    Heading,
    Paragraph,
    Table,
    ToComplete,
    trimmed,
)
from treesurr.documents.dossier.summary import objection
from treesurr.documents.plots.comparison import MOST_STRESSED, plot_stress
from treesurr.endpoint import rule_text
from treesurr.errors import counted
from treesurr.evaluation.diagnosing.stability import NEAR
from treesurr.figures import plain
from treesurr.trial.power_result import Power

_STRESS = (
    "A new treatment may change the surrogates in other proportions than the past one did. In this "
    "analysis each surrogate is therefore shifted alone among the controls, by the past "
    "treatment's effect on it; closely correlated surrogates are shifted together. A decoy is a "
    "surrogate that changes the score but not the outcome, so a treatment that acts on it would "
    "look better or worse than it is. Conversely, the endpoint would overlook a benefit or harm "
    "through a surrogate that changes only the outcome. The change in the outcome is predicted by "
    "a model, which assumes surrogacy."
)
_CENSORED = (
    " The outcome's SD is that of the pseudo-outcome, so a trial on the outcome is taken to be "
    "censored as the past study was. A log-rank test may need fewer subjects."
)


def performance(evidence: Evidence) -> list[Block]:
    """The section on the comparison, the diagnostics, stability and sample size."""
    return [
        Heading("Performance", 1),
        Heading("Tree, point table or formula"),
        *which_form(evidence),
        Heading("Diagnostics"),
        *_diagnostics(evidence),
        Heading("Sensitivity to a different mechanism"),
        *_stress_test(evidence),
        Heading("Stability"),
        *_stability(evidence),
        Heading("Sample size"),
        *_sample_size(evidence),
    ]


def _diagnostics(evidence: Evidence) -> list[Block]:
    diagnostics = evidence.diagnostics
    checks = (
        "Where the data allow, the diagnostics examine the direction of the effect, the residual "
        "effect (the effect on the outcome minus that on the endpoint), other methods, decoys, a "
        "direct effect of treatment, overlap, drop-out and stability. They raised"
    )
    raised = f"{counted(len(diagnostics.cautions), 'caution')}, which section 1 includes"
    return [
        Paragraph(" ".join(diagnostics.effect_findings())),
        Paragraph(f"{checks} {raised if diagnostics.cautions else 'no caution'}."),
    ]


def _stress_test(evidence: Evidence) -> list[Block]:
    stress = evidence.diagnostics.stress
    found = " ".join(stress.cautions) or (
        "No surrogate in the rule was identified as a decoy, although a wide confidence interval "
        "does not exclude one."
    )
    gated = " The analysis is of the subjects to whom no gate applies."
    most = f" Only the {MOST_STRESSED} most influential are shown."
    return [
        Paragraph(_STRESS + gated * bool(evidence.study.gates)),
        Paragraph(found),
        Figure(
            "The result of shifting each surrogate alone, by the amount under its name."
            + most * (len(stress.by_group) > MOST_STRESSED),
            plot_stress(stress, evidence.study).svg,
            "For each surrogate, the change in the score beside the change in the outcome.",
        ),
    ]


def _stability(evidence: Evidence) -> list[Block]:
    endpoint, stability = evidence.endpoint, evidence.diagnostics.stability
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
            (str(rule_text.question(splits[key], rule, endpoint.description)), f"{share:.0%}")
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


def _sample_size(evidence: Evidence) -> list[Block]:
    protocol, sizes = evidence.protocol, evidence.sizes
    if evidence.verdict.objection:
        return [*objection(evidence), Paragraph("No sample size is given for such an endpoint.")]
    blocks: list[Block] = []
    if protocol.effect is None:
        blocks.append(ToComplete("the smallest effect that the trial must detect."))
    if evidence.effect_to_detect is None:
        return blocks
    if sizes is None:
        reason = "the effect is too small to detect, or the score did not vary within the arms"
        return [*blocks, ToComplete(f"the sample size. None can be computed, since {reason}.")]
    if protocol.effect is None:
        seen = evidence.comparison.standings.outcome_effect
        basis = f"the held-out effect on the outcome, {seen}"
        blocks.append(Paragraph(f"As an illustration only, the sizes below are for {basis}."))
    saving = _saving(evidence) + _CENSORED * bool(evidence.study.survival)
    return [*blocks, _sizes(sizes, protocol.effect is None), Paragraph(saving + _benefit(sizes))]


def _benefit(sizes: Power) -> str:
    if sizes.forecast_power is None:
        return ""
    return (
        " The trial on the endpoint is sized to detect an effect on the score. The probability "
        "that its forecast for the outcome will also exclude zero, in the same direction, is "
        f"{sizes.forecast_power:.0%}."
    )


def _sizes(sizes: Power, illustration: bool) -> Table:
    rows = tuple(
        (name, *(plain(x, 4) for x in (d.effect, *d.sd)), f"{d.n_per_arm:,}", f"{d.power:.1%}")
        for name, d in (("The endpoint", sizes.endpoint), ("The outcome", sizes.outcome))
        if d is not None
    )
    return Table(
        "Subjects needed, as an illustration." if illustration else "Subjects needed.",
        ("A trial on", "Effect", "SD, treated", "SD, control", "Subjects per arm", "Power"),
        rows,
        (1.3, 1, 1.1, 1.1, 1.5, 0.9),
        "lrrrrr",
        note=f"The sizes are for Welch's two-sided test at level {plain(sizes.alpha)}, with equal "
        "arms and no allowance for drop-out. The standard deviations (SD) are those of the "
        "learning data.",
    )


def _saving(evidence: Evidence) -> str:
    entry, seen = evidence.diagnostics.held_out, evidence.comparison.standings.outcome_effect
    warning = (
        "The two rows assume the same effect, that is, that the endpoint shows the whole effect on "
        "the outcome. An endpoint that shows half of it needs about four times as many subjects."
    )
    if entry.captured is None or seen is None or not seen.excludes_zero:
        return f"{warning} These data cannot estimate the proportion that this one shows."
    return f"{warning} On held-out subjects this one showed {entry.captured:.0%}."
