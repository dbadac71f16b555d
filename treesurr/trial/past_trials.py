"""What the relation in an endpoint's record asks of a new trial: to exceed its threshold effect."""

from dataclasses import dataclass
from statistics import NormalDist

from treesurr.endpoint.endpoint import Endpoint
from treesurr.errors import TreesurrError
from treesurr.evaluation.meta.relation import Line, relation_in
from treesurr.figures import plain


@dataclass(frozen=True)
class Threshold:
    """The bar for a trial whose true effect on the score is `effect`.

    The trial clears it if the outcome's prediction interval lies wholly on that side of 0.
    """

    line: Line
    effect: float

    @classmethod
    def of(cls, endpoint: Endpoint, effect: float) -> "Threshold":
        """Refuses an endpoint without a threshold, and an effect that falls short of it."""
        if (relation := relation_in(endpoint.record)) is None:
            raise TreesurrError(
                "The endpoint's record has no evidence across trials, so there is no threshold "
                'effect to exceed. It comes from treesurr run on a study with "trial".'
            )
        reach, direction = endpoint.description.largest_effect, -1 if effect < 0 else 1
        if relation.line.slope_low <= 0 or relation.line.threshold_within(reach, direction) is None:
            raise TreesurrError(
                "The past trials give no surrogate threshold effect: however large the effect on "
                "the endpoint, they do not predict a benefit on the outcome."
            )
        threshold = cls(relation.line, effect)
        if threshold.lead(0) <= 0:
            raise TreesurrError(
                f"An effect of {plain(effect, 6)} does not exceed the surrogate threshold effect, "
                f"{plain(threshold.at(0), 4)}, so no number of subjects makes a trial likely to "
                "exceed it."
            )
        relation.caution_on(effect)
        return threshold

    @property
    def _direction(self) -> int:
        return -1 if self.effect < 0 else 1

    def at(self, std_error: float) -> float:
        """What an estimate with this standard error must pass; with 0, the threshold effect."""
        bar = self.line.threshold(self._direction, std_error)
        assert bar is not None
        return bar

    def lead(self, std_error: float) -> float:
        """How far the true effect is beyond that."""
        return self._direction * (self.effect - self.at(std_error))

    def power(self, std_error: float) -> float:
        """The chance that a trial with this standard error clears it."""
        return NormalDist().cdf(self.lead(std_error) / std_error)

    @property
    def note(self) -> str:
        """What a trial that is sized so will show."""
        return (
            "The trial on the endpoint must also exceed the surrogate threshold effect, "
            f"{plain(self.at(0), 4)}, by enough that the 95% prediction interval for the effect "
            "on the outcome, from the past trials, excludes 0."
        )
