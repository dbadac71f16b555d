"""The evidence across trials, for a study that has several."""

import math

from treesurr.documents.dossier.evidence import Evidence
from treesurr.documents.dossier.model import Block, Figure, Heading, Items, Paragraph, Table
from treesurr.documents.plots.trials import MOST_IN_A_FOREST, plot_trial_effects, plot_trials
from treesurr.evaluation.meta.result import MetaAnalysis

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
    """The section, or nothing for a single trial."""
    if (meta := evidence.meta) is None:
        return []
    header, *rows = meta.shown()
    conclusion, *findings = meta.findings()
    band = (
        " The band is for true effects, so a small trial's estimate may well lie outside it."
        if meta.association.has_slope
        else " No line can be fitted."
    )
    most = f" Only the {MOST_IN_A_FOREST} largest are shown." * (len(rows) > MOST_IN_A_FOREST)
    return [
        Heading("Evidence across trials", 1),
        Paragraph(conclusion),
        *([Items(tuple(findings))] if findings else []),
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
        Table(
            "The effects in each trial.",
            header,
            tuple(rows),
            (1.2, 0.9, 2, 2, 2)[: len(header)],
            "l".ljust(len(header), "r"),
            note=meta.key,
        ),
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
    optimistic = " The cautions explain why it may be optimistic." * meta.flattered
    return (
        f"{_IQWIG} Here the interval is {limits}, so the rating is {iqwig_rating(low, high)}."
        f"{optimistic} IQWiG also weighs the reliability of the evidence, which is not rated here."
    )
