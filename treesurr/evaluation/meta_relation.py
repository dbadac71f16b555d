"""What past trials say of the outcome's effect, given the endpoint's: a few numbers in the record.

`analyze` and `power` predict from them, so nothing here needs scikit-learn or any past data.
"""

import math
from statistics import NormalDist
from typing import Self

from pydantic import Field, ValidationError, model_validator

from treesurr.endpoint.record import LearnedEffects, Record
from treesurr.endpoint.rule import Frozen
from treesurr.errors import TreesurrError, caution, check_number
from treesurr.estimation.estimator import Estimate
from treesurr.estimation.evidence import forecast
from treesurr.report.numbers import Interval

KEY = "across_trials"
Z = NormalDist().inv_cdf(0.975)


class PredictionLine(Frozen):
    """A line with a 95% prediction band.

    At an effect `centre` on the score, the outcome's is `level` ± `margin`. Elsewhere the slope's
    own 95% interval widens the band: the two margins add in squares.
    """

    centre: float
    level: float
    margin: float = Field(ge=0)
    slope: float
    slope_low: float
    slope_high: float

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if not self.slope_low <= self.slope <= self.slope_high:
            raise ValueError("the slope lies outside its interval")
        return self

    def _squared_margin(self, std_error: float) -> float:
        """At the centre, for an effect on the score that is estimated with this standard error."""
        doubt = (self.slope_high - self.slope_low) / 2
        return self.margin**2 + std_error**2 * ((Z * self.slope) ** 2 + doubt**2)

    def band(self, effect: float, std_error: float = 0.0) -> Interval:
        """The line and the band at `effect`."""
        distance, fixed = effect - self.centre, math.sqrt(self._squared_margin(std_error))
        value = self.level + self.slope * distance
        down, up = sorted(distance * (end - self.slope) for end in self._slopes)
        return Interval(value, value - math.hypot(fixed, down), value + math.hypot(fixed, up))

    def threshold(self, direction: int, std_error: float = 0.0) -> float | None:
        """The effect on the score beyond which the whole band has the sign of `direction`.

        There is none if the slope could be 0.
        """
        if self.slope_low <= 0 <= self.slope_high:
            return None
        level, slope = direction * self.level, abs(self.slope)
        fixed = self._squared_margin(std_error)
        # Solve level + slope·d = √(fixed + doubt²·d²). Back from the centre, a steep line is worst.
        gentle, steep = sorted(map(abs, self._slopes))
        doubt = steep - slope if level > math.sqrt(fixed) else slope - gentle
        root = math.sqrt(fixed * (slope**2 - doubt**2) + (doubt * level) ** 2)
        if level > 0:
            distance = (fixed - level**2) / (slope * level + root)
        else:
            distance = (root - slope * level) / (slope**2 - doubt**2)
        return self.centre + direction * math.copysign(1, self.slope) * distance

    def threshold_within(self, reach: float, direction: int) -> float | None:
        """`threshold`, or none if it is beyond `reach`, the largest effect that is possible."""
        found = self.threshold(direction)
        return found if found is not None and abs(found) <= reach else None

    @property
    def _slopes(self) -> tuple[float, float]:
        return self.slope_low, self.slope_high


class Relation(Frozen):
    """The `line` through a number of `trials`, whose effects on the score ran from `low` to
    `high`."""

    line: PredictionLine
    trials: int
    low: float
    high: float
    supported: bool

    def predict(self, effect: float, std_error: float = 0.0) -> Interval:
        """For a new trial whose effect on the score is estimated with this standard error."""
        check_number("effect", effect, -math.inf)
        check_number("std_error", std_error, 0)
        self.caution_on(effect)
        return self.line.band(effect, std_error)

    def caution_on(self, effect: float) -> None:
        """Say what weakens a prediction at this effect on the score."""
        if not self.supported:
            caution("past-trials-unsupportive", trials=self.trials)
        if not self.low <= effect <= self.high:
            caution("past-trials-exceeded")

    def kept_in(self, record: Record) -> Record:
        """The record with this relation, among the entries that any version may leave unread."""
        return record.model_copy(update={"chosen": record.chosen | {KEY: self.model_dump()}})


def relation_in(record: Record) -> Relation | None:
    """The relation that `run` left in the record, if the study had enough trials."""
    if KEY not in record.chosen:
        return None
    try:
        return Relation.model_validate(record.chosen[KEY])
    except ValidationError:
        raise TreesurrError(
            f'In the endpoint\'s record, "{KEY}" is damaged. Use the file that run wrote.'
        ) from None


def outcome_forecast(
    relation: Relation | None, effects: LearnedEffects | None, new: Estimate, most: float
) -> Interval | None:
    """The effect on the outcome, up to `most` in size, that goes with a `new` one on the score.

    It comes from the `relation` across past trials if there is one, or else from past `effects`.
    """
    if relation is not None:
        band = relation.line.band(new.effect, new.std_error)
        stretch = NormalDist().inv_cdf((1 + new.confidence) / 2) / Z
        found = Interval(band.value, *(band.value + stretch * (x - band.value) for x in band.ci))
    elif effects is not None:
        found = forecast(effects, new)
    else:
        return None
    return Interval(*(min(max(each, -most), most) for each in (found.value, *found.ci)))
