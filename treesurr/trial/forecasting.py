"""Which evidence an endpoint has for a forecast of the outcome, and what that assumes."""

from dataclasses import dataclass
from statistics import NormalDist
from typing import Self

from treesurr.endpoint.endpoint import Endpoint
from treesurr.endpoint.record import LearnedEffects
from treesurr.endpoint.record_text import is_from_before_verdicts
from treesurr.estimation.estimator import Estimate
from treesurr.estimation.forecast import forecast
from treesurr.evaluation.meta.relation import Relation, Z, relation_in
from treesurr.figures import Interval, plain


@dataclass(frozen=True)
class Forecaster:
    """The `relation` across past trials if there is one, or else the study's own `effects`."""

    endpoint: Endpoint
    relation: Relation | None
    effects: LearnedEffects | None

    @classmethod
    def of(cls, endpoint: Endpoint) -> Self:
        """From the endpoint's record alone."""
        return cls(endpoint, relation_in(endpoint.record), endpoint.record.effects)

    def __call__(self, new: Estimate) -> Interval | None:
        """The effect on the outcome that goes with this effect on the score."""
        if self.relation is not None:
            band = self.relation.line.band(new.effect, new.std_error)
            stretch = NormalDist().inv_cdf((1 + new.confidence) / 2) / Z
            found = Interval(
                band.value, *(band.value + stretch * (end - band.value) for end in band.ci)
            )
        elif self.effects is not None:
            found = forecast(self.effects, new)
        else:
            return None
        most = self.endpoint.description.largest_effect
        return Interval(*(min(max(each, -most), most) for each in (found.value, *found.ci)))

    @property
    def assumption(self) -> str:
        """What the forecast assumes, or why there is none."""
        if self.relation is not None:
            return (
                f"It comes from the regression across {self.relation.trials:,} past trials, and "
                "assumes that this treatment is similar to theirs."
            )
        if self.effects is not None:
            return (
                f"In the past study the effect on the score was {plain(self.effects.score, 3)}, "
                "and the residual effect on the outcome, which the score missed, was "
                f"{plain(self.effects.missed, 3)}. The forecast assumes that this treatment "
                "bypasses the score in the same proportion, which may not hold for a treatment "
                "with another mechanism."
            )
        if is_from_before_verdicts(self.endpoint.record):
            return (
                "The version that wrote this endpoint did not store what the score missed. Give "
                "the study that it was learned from, if that has arms and outcomes together."
            )
        return (
            "Too few subjects of the past study had both an arm and an outcome, as with two "
            "cohorts, so nothing shows how much of the effect the score misses."
        )
