"""What an endpoint's evidence means for a new trial: a forecast, a margin, a threshold effect."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Self

from treesurr.endpoint.endpoint import Endpoint
from treesurr.endpoint.pooling import pooled_effects
from treesurr.endpoint.record import LearnedEffects, StudyEvidence
from treesurr.endpoint.wording import is_from_before_verdicts
from treesurr.errors import TreesurrError, pass_on
from treesurr.estimation.estimator import Estimate
from treesurr.estimation.evidence import share_to_plan_on
from treesurr.evaluation.meta_relation import (
    PredictionLine,
    Relation,
    outcome_forecast,
    relation_in,
)
from treesurr.report.findings import Finding
from treesurr.report.numbers import Interval, plain

# --------------------------------------------------------------------------------------------------
# Which evidence an endpoint has for a forecast of the outcome, and what that assumes.
# --------------------------------------------------------------------------------------------------


def optimism_cautions(evidence: Sequence[StudyEvidence]) -> list[Finding]:
    """A caution if some of the evidence comes from the rule's own subjects in a small study."""
    return [Finding.of("evidence-optimistic")] if any(e.is_optimistic for e in evidence) else []


@dataclass(frozen=True)
class Forecaster:
    """The `relation` across past trials if there is one, or else each study's `evidence`."""

    endpoint: Endpoint
    relation: Relation | None
    evidence: tuple[StudyEvidence, ...]

    @classmethod
    def of(cls, endpoint: Endpoint) -> Self:
        """From the endpoint's record alone."""
        return cls(endpoint, relation_in(endpoint.record), endpoint.record.evidence)

    @property
    def effects(self) -> LearnedEffects | None:
        """What the evidence comes to."""
        return pooled_effects(self.evidence)

    def __call__(self, new: Estimate) -> Interval | None:
        """The effect on the outcome that goes with this effect on the score."""
        most = self.endpoint.description.largest_effect
        return outcome_forecast(self.relation, self.effects, new, most)

    @property
    def assumption(self) -> str:
        """What the forecast assumes, or why there is none."""
        if self.relation is not None:
            return (
                f"It comes from the regression across {self.relation.trials:,} past trials, and "
                "assumes that this treatment is similar to theirs."
            )
        if self.effects is not None:
            n = len(self.evidence)
            where = "In the past study" if n == 1 else f"Pooled over {n:,} past studies,"
            assumed = (
                f"{where} the effect on the score was {plain(self.effects.score, 3)}, "
                "and the residual effect on the outcome, which the score missed, was "
                f"{plain(self.effects.missed, 3)}. The forecast assumes that this treatment "
                "bypasses the score in the same proportion, which may not hold for a treatment "
                "with another mechanism."
            )
            return " ".join([assumed, *optimism_cautions(self.evidence)])
        if is_from_before_verdicts(self.endpoint.record):
            return (
                "The version that wrote this endpoint did not store what the score missed. Give "
                "the study that it was learned from, if that has arms and outcomes together."
            )
        return (
            "Too few subjects of the past study had both an arm and an outcome, as with two "
            "cohorts, so nothing shows how much of the effect the score misses."
        )


# --------------------------------------------------------------------------------------------------
# From the outcome's scale to the score's: the share of an effect, and a non-inferiority margin.
# --------------------------------------------------------------------------------------------------


def share_of(endpoint: Endpoint, wanted: str, remedy: str) -> Interval:
    """The share of the effect on the outcome that the score has shown, which must be positive."""
    evidence = endpoint.record.evidence
    if not evidence:
        why = "The record has no effects from learning, as with two cohorts or an older file."
    elif (share := share_to_plan_on(evidence)) is None:
        why = "The past study had no statistically significant effect on the outcome."
    elif share.value <= 0:
        why = "In the past study the score did not move in the same direction as the outcome."
    else:
        pass_on(*optimism_cautions(evidence))
        return share
    raise TreesurrError(
        f"The {wanted} on the score cannot be derived from that on the outcome. {why} {remedy}"
    )


@dataclass(frozen=True)
class Margin:
    """A non-inferiority margin, which is positive if higher values are better.

    If it was stated `on_outcome`, the margin `on_score` comes from the `share` shown.
    """

    on_score: float
    on_outcome: float | None = None
    share: Interval | None = None

    @classmethod
    def narrowed(cls, endpoint: Endpoint, on_outcome: float, remedy: str) -> Self:
        """By the share's lower confidence limit. A score that overstates earns no wider margin."""
        share = share_of(endpoint, "margin", remedy)
        if share.low <= 0:
            raise TreesurrError(
                "This endpoint cannot show non-inferiority on the outcome. In the past study its "
                f"score showed {share.in_percent} of the effect on the outcome. Since the lower "
                "limit is not positive, the score may show none of a loss, and an inferior "
                "treatment would then pass. Use the outcome itself, or get more evidence."
            )
        return cls(min(share.low, 1) * on_outcome, float(on_outcome), share)

    def is_excluded_by(self, ci: tuple[float, float]) -> bool:
        """Whether this interval for the effect on the score shows non-inferiority."""
        return all((end + self.on_score) * self.on_score > 0 for end in ci)

    @property
    def origin(self) -> str:
        """How the margin on the score was chosen, and why."""
        if self.on_outcome is None or self.share is None:
            return (
                "The margin is applied to the score as given. A score that misses part of a "
                "benefit also misses part of a loss, so the loss on the outcome may be larger."
            )
        return (
            f"The margin of {plain(self.on_outcome, 4)} on the outcome is "
            f"{plain(self.on_score, 4)} on the score. A score that misses part of a benefit also "
            "misses part of a loss, so the margin is narrowed to the lower 95% confidence limit "
            f"of the share shown, {self.share.low:.0%}, if that is below 100%."
        )


# --------------------------------------------------------------------------------------------------
# What the relation in an endpoint's record asks of a new trial: to exceed its threshold effect.
# --------------------------------------------------------------------------------------------------


@dataclass(frozen=True)
class Threshold:
    """The bar for a trial whose true effect on the score is `effect`.

    The trial clears it if the outcome's prediction interval lies wholly on that side of 0.
    """

    line: PredictionLine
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
