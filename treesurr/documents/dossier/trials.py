"""The evidence across trials, for a study that has several."""

from treesurr.documents.dossier.evidence import Evidence
from treesurr.documents.dossier.model import Block, Figure, Heading, Items, Paragraph, Table
from treesurr.documents.plots.trials import MOST_IN_A_FOREST, plot_trial_effects, plot_trials

_MODEL = (
    "The two effects of each trial enter a bivariate random-effects model, fitted by restricted "
    "maximum likelihood. The trial-level R² is the squared correlation of the true effects, apart "
    "from sampling error. Its interval and the prediction band allow for the uncertainty of the "
    "variances. The threshold effect is the least effect on the score for which the band excludes "
    "0. The results judge the method; the locked rule is learned from all trials."
)


def across_trials(evidence: Evidence) -> list[Block]:
    """The section, or nothing for a single trial."""
    if (meta := evidence.meta) is None:
        return []
    header, *rows = meta.shown()
    conclusion, *findings = meta.findings()
    band = (
        " The band is for true effects, so a small trial's estimate may well lie outside it."
        if meta.association.has_slope
        else " These trials give no line."
    )
    most = f" Only the {MOST_IN_A_FOREST} largest are shown." * (len(rows) > MOST_IN_A_FOREST)
    return [
        Heading("Evidence across trials", 1),
        Paragraph(conclusion),
        *([Items(tuple(findings))] if findings else []),
        Figure(
            f"Each trial's effect on the outcome against its effect on the score.{band}",
            plot_trials(meta).svg,
            "A bubble plot of the effects in the table of trials.",
        ),
        Paragraph(f"{meta.basis} {_MODEL}" if meta.association.fit else meta.basis),
        Figure(
            f"The trials in the order of their effect on the score.{most}",
            plot_trial_effects(meta).svg,
            "A paired forest plot of the effects in the table of trials.",
        ),
        Table(
            "The effects in each trial.",
            header,
            tuple(rows),
            (1.2, 0.9, 2, 2, 2)[: len(header)],
            "l".ljust(len(header), "r"),
            note=meta.key,
        ),
    ]
