"""Several studies' evidence as one set of effects. It needs no NumPy, since any record may ask.

Study i moved the score by aᵢ and the outcome by yᵢ = aᵢ + bᵢ. Treatments differ in strength, so it
is the share aᵢ / yᵢ that the studies have in common, or nearly so. The pooled effects are Σ wᵢ·aᵢ
and Σ wᵢ·bᵢ, with

    wᵢ ∝ ŷᵢ / (Var eᵢ + τ²·ŷᵢ²),   eᵢ = aᵢ − θ·yᵢ,

where θ is the pooled share, and τ² the variance of the true shares. ŷᵢ is yᵢ without the part of
its error that goes with eᵢ, so that no study gains weight by its own luck (Kleibergen 2002). These
are inverse-variance weights for the shares, but stay finite for a study without an effect.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import TYPE_CHECKING

from treesurr.report.numbers import as_recorded

if TYPE_CHECKING:
    from treesurr.endpoint.record import LearnedEffects, StudyEvidence

# The pooled effects allow for as much variance between the studies as is shown at this level.
HETEROGENEITY_LEVEL = 0.1
_STEPS = 30
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Departure:
    """A study's e = a − θ·y for some share θ, the `variance` of that, and its `size` ŷ."""

    value: float
    variance: float
    size: float

    @classmethod
    def of(cls, effects: LearnedEffects, share: float) -> Departure:
        outcome, with_score = effects.outcome, effects.score_variance + effects.covariance
        value = effects.score - share * outcome
        variance = effects.score_variance - share * (
            2 * with_score - share * effects.outcome_variance
        )
        # A score that equals the outcome has no error to weigh it by.
        variance = max(variance, _ROUNDING * effects.outcome_variance) or _ROUNDING
        slope = (with_score - share * effects.outcome_variance) / variance
        return cls(value, variance, outcome - slope * value)

    def spread(self, between: float) -> float:
        """The variance of e, if the true shares have the variance `between`."""
        return self.variance + between * self.size**2


def pooled_effects(evidence: Sequence[StudyEvidence]) -> LearnedEffects | None:
    """The effects from which the verdict, a sample size, a margin and a forecast follow."""
    if len(evidence) < 2:
        return evidence[0].effects if evidence else None
    studies, df = [entry.effects for entry in evidence], len(evidence) - 1
    alike = common_share(studies)
    shown = _between(studies, alike, _chi_squared_above(HETEROGENEITY_LEVEL, df))
    share = common_share(studies, shown) if shown else alike
    weights, departures = _weights(studies, share, shown), [Departure.of(s, share) for s in studies]
    factors = _variance_factors(evidence, weights)

    def mean(name: str, by: Sequence[float]) -> float:
        return math.fsum(w * getattr(study, name) for w, study in zip(by, studies, strict=True))

    numbers = {name: mean(name, weights) for name in ("score", "missed")}
    numbers |= {n: mean(n, factors) for n in ("score_variance", "missed_variance", "covariance")}
    # Shares that differ move a and b in opposite ways, and leave the effect on the outcome alone.
    differing = shown * sum((w * d.size) ** 2 for w, d in zip(weights, departures, strict=True))
    numbers["score_variance"] += differing
    numbers["missed_variance"] += differing
    numbers["covariance"] -= differing
    parts = [f * d.variance for f, d in zip(factors, departures, strict=True)]
    numbers["df"] = sum(parts) ** 2 / sum(p**2 / s.df for p, s in zip(parts, studies, strict=True))
    between = _between(studies, alike, df) * mean("outcome", weights) ** 2
    numbers["between"] = max(between, mean("between", [*map(abs, weights)]))
    recorded = {name: as_recorded(value) for name, value in numbers.items()}
    return studies[0].model_copy(update=recorded | {"trials": sum(s.trials for s in studies)})


def common_share(studies: Sequence[LearnedEffects], between: float = 0.0) -> float:
    """θ: the share at which Σ e² / (Var e + `between`·ŷ²) is least, and so Σ w·e is 0."""
    # As an angle it has no pole, and a grid finds the least among several minima.
    angle, step = 0.0, math.pi / 32
    for reach in (16, 4, 4, 4, 4):
        angles = (angle + step * k for k in range(-reach, reach + 1))
        angle, step = min(angles, key=lambda x: _misfit(studies, math.tan(x), between)), step / 4
    return math.tan(angle)


def _misfit(studies: Sequence[LearnedEffects], share: float, between: float) -> float:
    """Cochran's Q."""
    departures = (Departure.of(study, share) for study in studies)
    return sum(each.value**2 / each.spread(between) for each in departures)


def _between(studies: Sequence[LearnedEffects], share: float, target: float) -> float:
    """The least τ², up to 1, at which Q is no more than `target` (Paule and Mandel 1982)."""
    if _misfit(studies, share, 0.0) <= target:
        return 0.0
    departures, low, high = [Departure.of(study, share) for study in studies], 0.0, 1.0
    for _ in range(_STEPS):
        middle = (low + high) / 2
        weights = [each.size / each.spread(middle) for each in departures]
        pairs = list(zip(weights, departures, strict=True))
        shift = sum(w * d.value for w, d in pairs) / (sum(w * d.size for w, d in pairs) or 1)
        misfit = sum((d.value - shift * d.size) ** 2 / d.spread(middle) for d in departures)
        low, high = (middle, high) if misfit > target else (low, middle)
    return high


def _weights(studies: Sequence[LearnedEffects], share: float, between: float) -> list[float]:
    """Their sizes add up to 1. A study whose treatment worked the other way counts negatively."""
    departures = [Departure.of(study, share) for study in studies]
    raw = [each.size / each.spread(between) for each in departures]
    total = math.copysign(sum(map(abs, raw)), sum(raw))
    return [each / total if total else 1 / len(raw) for each in raw]


def correlation(first: StudyEvidence, second: StudyEvidence) -> float:
    """Between two studies' errors, which is 0 unless they have an arm in common."""
    pairs = ((first, second), (second, first))
    return sum(a.source.correlations.get(b.data or "", 0.0) for a, b in pairs if a.source)


def _variance_factors(evidence: Sequence[StudyEvidence], weights: Sequence[float]) -> list[float]:
    """What multiplies each study's variances: w², and its half of any covariance that adds."""
    errors = [math.sqrt(entry.effects.outcome_variance) or _ROUNDING for entry in evidence]
    rows = list(zip(evidence, weights, errors, strict=True))
    return [
        w**2 + sum(max(correlation(entry, other) * w * v, 0) * t / s for other, v, t in rows)
        for entry, w, s in rows
    ]


def _chi_squared_above(level: float, df: int) -> float:
    """By Wilson and Hilferty's approximation."""
    z, spread = NormalDist().inv_cdf(1 - level), 2 / (9 * df)
    return df * (1 - spread + z * math.sqrt(spread)) ** 3
