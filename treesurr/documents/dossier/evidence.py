"""All that a dossier reports. The sections put it into words, and compute no statistic."""

from dataclasses import dataclass
from functools import cached_property

from treesurr.documents.picture import Picture
from treesurr.documents.plots import plot_effects, plot_risk
from treesurr.endpoint.endpoint import Endpoint
from treesurr.evaluation.diagnostics import Diagnostics
from treesurr.evaluation.meta.result import MetaAnalysis
from treesurr.evaluation.results import Comparison
from treesurr.evaluation.verdict import Verdict, verdict_on
from treesurr.study.file import ProtocolSection
from treesurr.study.study import Study


@dataclass(frozen=True)
class Evidence:
    """A locked endpoint, with every caution in its record by weight, and what is known about it."""

    endpoint: Endpoint
    study: Study
    comparison: Comparison
    diagnostics: Diagnostics
    title: str | None
    protocol: ProtocolSection
    meta: MetaAnalysis | None = None

    @cached_property
    def verdict(self) -> Verdict:
        """Whether the data support the endpoint, and why."""
        return verdict_on(self.endpoint, self.comparison, self.diagnostics, self.meta)

    @property
    def standing(self) -> str:
        """Where the endpoint's method stands among those compared."""
        return self.comparison.contest.standing_of(self.diagnostics.held_out.method)

    @cached_property
    def effects_plot(self) -> Picture:
        """The forest plot, drawn once for the dossier and the folder."""
        return plot_effects(self.comparison, highlight=self.diagnostics.held_out.method)

    @cached_property
    def risk_plot(self) -> Picture:
        """Risk against size, likewise."""
        return plot_risk(self.comparison)
