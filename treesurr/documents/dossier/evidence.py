"""All that a dossier reports. The sections put it into words, and compute no statistic."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from treesurr.documents.plots.comparison import (
    plot_effects,
    plot_forms,
    plot_landmarks,
    plot_risk,
    plot_sizes,
    plot_timing,
)
from treesurr.documents.plots.trials import plot_curves
from treesurr.endpoint.endpoint import Endpoint
from treesurr.evaluation.alternatives import Alternatives
from treesurr.evaluation.calibration import ObservedGroup
from treesurr.evaluation.comparison_result import Comparison
from treesurr.evaluation.diagnostics import Diagnostics
from treesurr.evaluation.meta_result import MetaAnalysis
from treesurr.evaluation.survival_curves import Curves, curves_by_arm, curves_by_score
from treesurr.evaluation.timing import Timing
from treesurr.evaluation.validation_result import Validation
from treesurr.report.findings import Verdict
from treesurr.report.typeset import Picture
from treesurr.study.config import ProtocolSection
from treesurr.study.study import Study
from treesurr.trial.protocol import ProtocolSize

EFFECTS_PLOT, RISK_PLOT = "effects.svg", "risk.svg"
FORMS_PLOT, SIZES_PLOT = "forms.svg", "sizes.svg"


def comparison_plots(comparison: Comparison, method: str) -> dict[str, str]:
    """The `plots` of the evidence for one method: SVG, by file name."""
    return {
        **({FORMS_PLOT: plot_forms(comparison).svg} if comparison.profiles else {}),
        **({SIZES_PLOT: plot_sizes(comparison).svg} if comparison.by_size else {}),
        EFFECTS_PLOT: plot_effects(comparison, highlight=method).svg,
        RISK_PLOT: plot_risk(comparison).svg,
    }


@dataclass(frozen=True)
class Evidence:
    """A locked endpoint, with every caution in its record by weight, and what is known about it."""

    endpoint: Endpoint
    study: Study
    comparison: Comparison
    plots: dict[str, str]
    diagnostics: Diagnostics
    title: str | None
    protocol: ProtocolSection
    meta: MetaAnalysis | None = None
    landmarks: Timing | None = None
    timing: Timing | None = None
    validation: Validation | None = None
    analysis: dict[str, Any] = field(default_factory=dict)  # what [analysis] states
    alternatives: Alternatives | None = None
    groups: tuple[ObservedGroup, ...] = ()
    paper: str = "letter"

    @property
    def verdict(self) -> Verdict:
        """Whether the data support the endpoint, and why."""
        return self.diagnostics.verdict

    @property
    def standing(self) -> str:
        """Where the endpoint's method stands among those compared."""
        return self.comparison.standings.standing_of(self.diagnostics.held_out.method)

    @cached_property
    def size(self) -> ProtocolSize:
        """The sample size, which every section quotes."""
        return ProtocolSize.of(self.endpoint, self.protocol, self.comparison, self.diagnostics)

    @cached_property
    def curves(self) -> dict[str, tuple[Curves, Picture]]:
        """Kaplan-Meier curves and their plot, by "arm" and by "score", where there are any."""
        if self.study.survival is None:
            return {}
        both = {
            "arm": curves_by_arm(self.study),
            "score": curves_by_score(self.endpoint, self.study),
        }
        return {by: (curves, plot_curves(curves)) for by, curves in both.items() if curves.groups}

    @cached_property
    def timings(self) -> dict[str, tuple[Timing, Picture]]:
        """The comparisons of "landmarks" and of "timing" that were made, each with its plot."""
        both = {"landmarks": (self.landmarks, plot_landmarks), "timing": (self.timing, plot_timing)}
        return {name: (found, plot(found)) for name, (found, plot) in both.items() if found}
