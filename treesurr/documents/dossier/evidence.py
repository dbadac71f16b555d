"""All that a dossier reports. The sections put it into words, and compute no statistic."""

from dataclasses import dataclass
from functools import cached_property

from treesurr.documents.picture import Picture
from treesurr.documents.plots import plot_effects, plot_risk
from treesurr.endpoint.endpoint import Endpoint
from treesurr.evaluation.diagnostics import Diagnostics
from treesurr.evaluation.results import Comparison
from treesurr.learners.describing import WRONG_WAY
from treesurr.study.file import ProtocolSection
from treesurr.study.study import Study


@dataclass(frozen=True)
class Evidence:
    """A locked endpoint, with every caution in its record, and what is known about it."""

    endpoint: Endpoint
    study: Study
    comparison: Comparison
    diagnostics: Diagnostics
    title: str | None
    protocol: ProtocolSection

    @property
    def cautions(self) -> tuple[str, ...]:
        """Every caution: a wrong direction first, then the diagnostics', then those on the data."""
        found = self.diagnostics.cautions
        every = dict.fromkeys((*found, *self.endpoint.record.cautions))
        return tuple(sorted(every, key=lambda text: not text.startswith(WRONG_WAY)))

    @property
    def objection(self) -> str | None:
        """Why the endpoint must not be used at all, if that is so."""
        if not self.endpoint.variables:
            return "The endpoint is constant, so it cannot show any treatment effect."
        if any(text.startswith(WRONG_WAY) for text in self.cautions):
            return f"{WRONG_WAY}: treatment moves it and the outcome in opposite directions."
        return None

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
