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
from treesurr.errors import TreesurrError, collecting, counted
from treesurr.evaluation.diagnosing.stability import NEAR
from treesurr.figures import plain
from treesurr.trial.power import power
from treesurr.trial.power_result import Power

_STRESS = (
    "A new treatment may move the surrogates in other proportions. So each is moved alone among "
    "the controls, as far as the past treatment moved it; closely correlated ones move together. "
    "A decoy moves the score but not the "
    "outcome, and a treatment that acts on it would look better or worse than it is. A surrogate "
    "that moves the outcome alone is one whose benefit or harm the endpoint would overlook. The "
    "outcome's change comes from a model, which assumes surrogacy."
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
        Heading("What would fool it"),
        *_stress_test(evidence),
        Heading("Stability"),
        *_stability(evidence),
        Heading("Sample size"),
        *_sample_size(evidence),
    ]


def _diagnostics(evidence: Evidence) -> list[Block]:
    diagnostics = evidence.diagnostics
    checks = (
        "The diagnostics look, where the data allow, at the direction of the effect, the effect "
        "missed, rival methods, decoys, a direct effect of treatment, overlap, drop-out and "
        "stability. They raised"
    )
    raised = f"{counted(len(diagnostics.cautions), 'caution')}, listed in the summary"
    return [
        Paragraph(" ".join(diagnostics.effect_findings())),
        Paragraph(f"{checks} {raised if diagnostics.cautions else 'no caution'}."),
    ]


def _stress_test(evidence: Evidence) -> list[Block]:
    stress = evidence.diagnostics.stress
    found = " ".join(stress.cautions) or (
        "The rule follows no clear decoy. Where an interval is wide, one could be hidden."
    )
    most = f" Only the {MOST_STRESSED} that matter most are shown."
    return [
        Paragraph(_STRESS + " It concerns those who pass the gates." * bool(evidence.study.gates)),
        Paragraph(found),
        Figure(
            "What each surrogate does alone. Its move is given under its name."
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
    header = ("Measurement", "Column", "In the endpoint", "Refits that read it")
    blocks: list[Block] = [
        Paragraph(f"The endpoint was learned again on {refits} of the subjects."),
        trimmed(
            Table("How often each measurement recurs.", header, rows, (3, 1.5, 1.3, 1.5), "llrr")
        ),
    ]
    rule = endpoint.rule
    if rule.splits() and stability.thresholds:
        splits = {(split.variable, split.threshold): split for split in rule.splits()}
        cuts = tuple(
            (str(rule_text.question(splits[key], rule, endpoint.description)), f"{share:.0%}")
            for key, share in stability.thresholds.items()
        )
        note = (
            "A question recurs if a refit splits the same measurement with at most "
            f"{NEAR:.0%} of the subjects between the two thresholds."
        )
        caption, titles = "How often each question recurs.", ("Question", "Refits that ask it")
        blocks.append(Table(caption, titles, cuts, (5.8, 1.5), "lr", note=note))
    return blocks


def _sample_size(evidence: Evidence) -> list[Block]:
    protocol, seen = evidence.protocol, evidence.comparison.standings.outcome_effect
    if evidence.verdict.objection:
        return [*objection(evidence), Paragraph("No sample size is given for such an endpoint.")]
    blocks: list[Block] = []
    effect = protocol.effect
    if effect is None:
        blocks.append(ToComplete("the smallest effect that the trial must detect."))
        if seen is None or not seen.excludes_zero:
            return blocks
        effect = float(seen.shown(seen.value).replace(",", ""))
    try:
        with collecting():
            sizes = power(
                evidence.endpoint, effect=effect, power=protocol.power, alpha=protocol.alpha
            )
    except TreesurrError:
        reason = "the effect is too small to detect, or the score did not vary within the arms"
        return [*blocks, ToComplete(f"the sample size. None can be computed, since {reason}.")]
    if protocol.effect is None:
        basis = f"the held-out effect on the outcome, {seen}"
        blocks.append(Paragraph(f"As an illustration only, the sizes below are for {basis}."))
    saving = _saving(evidence) + _CENSORED * bool(evidence.study.survival)
    return [*blocks, _sizes(sizes, protocol.effect is None), Paragraph(saving)]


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
        note=f"Welch's two-sided test at level {plain(sizes.alpha)}, with equal arms and no "
        "allowance for drop-out. The standard deviations (SD) are those of the learning data.",
    )


def _saving(evidence: Evidence) -> str:
    entry, seen = evidence.diagnostics.held_out, evidence.comparison.standings.outcome_effect
    warning = (
        "These sizes suppose that the endpoint captures the whole effect on the outcome. One that "
        "shows half of it needs about four times the subjects."
    )
    if entry.captured is None or seen is None or not seen.excludes_zero:
        return f"{warning} These data cannot show how much it captures."
    return f"{warning} On held-out subjects it captured {entry.captured:.0%}."
