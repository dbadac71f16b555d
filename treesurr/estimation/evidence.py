"""From a new trial's effect on the score to its effect on the outcome, when surrogacy is partial.

In the study, the treatment moved the score by a, and the outcome by a + b. The forecast takes the
missed effect b to scale with the effect on the score, as it does between doses of one drug:

    forecast = a′ + r·s·b,   r = (a′·a + v) / (a² + v),   s = b² / (b² + Var b),

where a′ is the new effect on the score, and v = Var a + Var a′. r is a′/a, pulled toward 1 where
neither is known well, and s shrinks a b that may be chance.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import optimize, special, stats

from treesurr.endpoint.pooling import Departure, correlation, pooled_effects
from treesurr.endpoint.record import LearnedEffects, StudyEvidence
from treesurr.estimation.estimator import Estimate, added
from treesurr.report.numbers import Interval

# Where the score cannot tell a′/a, it is taken as 1 with this standard deviation: wide enough that
# an inert treatment is well inside.
DOSE_SD = 1.5
# The scale of the half-normal prior for the standard deviation of the shares between studies. It
# puts 95% of its weight below 0.59, at which shares of 0 and of 1 are both common.
SHARE_SD = 0.3


def forecast(past: LearnedEffects, new: Estimate) -> Interval:
    """The effect on the outcome, with an interval at the confidence of the `new` effect.

    The interval is centred on a′ + r·b, since shrinking b would take it off a true bypass.
    """
    a, b, v = past.score, past.missed, past.score_variance + new.std_error**2
    size = a**2 + v
    r, shrunk = relative_dose(past, new), b**3 / (b**2 + past.missed_variance or 1)
    # The delta method for the interval's centre, which has all of b however small s is.
    by_new, by_a = 1 + b * a / size, b * (new.effect - 2 * a * r) / size
    of_study = by_a**2 * past.score_variance + 2 * by_a * r * past.covariance
    of_study += r**2 * past.missed_variance + (DOSE_SD * shrunk * v / size) ** 2
    whole = added(
        Estimate(new.effect, abs(by_new) * new.std_error, new.df),
        Estimate(r * b, math.sqrt(max(of_study, 0)), past.df),
        Estimate(0, math.sqrt(past.between), max(past.trials - 1, 1)),
    )
    return Interval(new.effect + r * shrunk, *whole.at(new.confidence).ci)


def relative_dose(past: LearnedEffects, new: Estimate) -> float:
    """r, the new effect on the score relative to the study's."""
    v = past.score_variance + new.std_error**2
    return (new.effect * past.score + v) / (past.score**2 + v) if v else 1.0


def intervals_of(past: LearnedEffects) -> tuple[Interval, Interval, Interval]:
    """a, b and a + b, each with its 95% confidence interval."""
    effects = past.score, past.missed, past.outcome
    variances = past.score_variance, past.missed_variance, past.outcome_variance
    reaches = (stats.t.ppf(0.975, past.df) * np.sqrt(variances)).tolist()
    a, b, total = (Interval(x, x - r, x + r) for x, r in zip(effects, reaches, strict=True))
    return a, b, total


def share_shown(past: LearnedEffects) -> Interval | None:
    """a / (a + b), with Fieller's 95% interval; None unless a + b is statistically significant."""
    a, total, squared = past.score, past.score + past.missed, stats.t.ppf(0.975, past.df) ** 2
    shared = past.score_variance + past.covariance
    lead = total**2 - squared * (shared + past.covariance + past.missed_variance)
    if lead <= 0:
        return None
    middle = (a * total - squared * shared) / lead
    reach = math.sqrt(max(middle**2 - (a**2 - squared * past.score_variance) / lead, 0))
    return Interval(a / total, float(middle - reach), float(middle + reach))


def share_to_plan_on(evidence: Sequence[StudyEvidence]) -> Interval | None:
    """The average share, with its interval stretched over that of any study which excludes it.

    The next treatment may be like that study's, however many others outweigh it.
    """
    if (pooled := pooled_effects(evidence)) is None or (average := share_shown(pooled)) is None:
        return None
    shares = filter(None, (share_shown(entry.effects) for entry in evidence))
    ends = [end for s in shares if not s.low <= average.value <= s.high for end in s.ci]
    return Interval(average.value, min([average.low, *ends]), max([average.high, *ends]))


def mean_share(evidence: Sequence[StudyEvidence]) -> Interval | None:
    """The mean share over treatments like those of two or more studies, by random effects.

    So few studies hardly measure the standard deviation τ of their shares, so the interval averages
    over τ, with a half-normal prior (Friede and others 2017). It contains that of `share_shown` for
    the pooled effects, which is about these studies alone.
    """
    pooled = pooled_effects(evidence)
    if pooled is None or len(evidence) < 2 or (own := share_shown(pooled)) is None:
        return None
    departures = [Departure.of(entry.effects, own.value) for entry in evidence]
    e, variance, y = np.array([(d.value, d.variance, d.size) for d in departures]).T
    correlations = np.eye(len(e)) + [[correlation(a, b) for a in evidence] for b in evidence]
    if np.linalg.eigvalsh(correlations)[0] < 0.01:  # only if every arm is shared twice
        correlations = np.eye(len(e))
    tau = (np.arange(500) + 0.5) * SHARE_SD / 100
    # e = (mean − own)·y + noise, by generalized least squares at each τ.
    noise = correlations * np.sqrt(np.outer(variance, variance))
    covariance = noise + tau[:, None, None] ** 2 * np.diag(y**2)
    inverse = np.linalg.inv(covariance)
    precision = y @ inverse @ y
    shift = y @ inverse @ e / precision
    deviance = np.linalg.slogdet(covariance)[1] + np.log(precision) + (tau / SHARE_SD) ** 2
    posterior = special.softmax(-(deviance + e @ inverse @ e - shift**2 * precision) / 2)
    errors = precision**-0.5

    def quantile(level: float) -> float:
        def excess(x: float) -> float:
            return float(posterior @ special.ndtr((x - shift) / errors)) - level

        ends = (shift - 5 * errors).min(), (shift + 5 * errors).max()
        return own.value + float(optimize.brentq(excess, *ends))

    return Interval(quantile(0.5), min(quantile(0.025), own.low), max(quantile(0.975), own.high))
