"""Combining estimates: Dunnett's adjustment for several arms, and Rubin's rules for imputations."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import optimize, stats

from treesurr.arrays import Floats
from treesurr.estimation.estimator import Estimate, covariance
from treesurr.report.numbers import Interval

# --------------------------------------------------------------------------------------------------
# Dunnett's adjustment, for several effects that are correlated through a shared control arm.
# --------------------------------------------------------------------------------------------------

POINTS = 5000  # of a fixed lattice, for an error of about 0.00005 in a probability


def dunnett(estimates: Sequence[Estimate], correlation: Floats) -> list[tuple[Interval, float]]:
    """Each estimate's simultaneous interval at its own confidence, and its adjusted p-value.

    The largest |t| is referred to a multivariate t, with each estimate's own degrees of freedom.
    """
    return [_adjusted(estimate, correlation) for estimate in estimates]


def _adjusted(estimate: Estimate, correlation: Floats) -> tuple[Interval, float]:
    k, df, alpha = len(correlation), estimate.df, 1 - estimate.confidence
    if k == 1:
        return estimate.interval, estimate.p_value
    if estimate.test != "t":  # Sparse scores say little of the correlation, so Bonferroni's.
        return estimate.at(1 - alpha / k).interval, min(1.0, k * estimate.p_value)
    joint = stats.multivariate_t(shape=correlation, df=df, allow_singular=True)

    def beyond(t: float) -> float:
        """P(max |T| > t). Far in the tail, Bonferroni's bound is closer than the lattice."""
        alone, box = 2 * stats.t.sf(t, df), np.full(k, t)
        if k * alone < 1e-4:
            return float(k * alone)
        inside = joint.cdf(box, lower_limit=-box, maxpts=POINTS, random_state=0)
        return float(np.clip(1 - inside, alone, min(1, k * alone)))

    ends = stats.t.isf([alpha / 2 * 1.001, alpha / 2 / k / 1.001], df)
    margin = optimize.brentq(lambda t: beyond(t) - alpha, *ends, xtol=1e-4) * estimate.std_error
    interval = Interval(estimate.effect, estimate.effect - margin, estimate.effect + margin)
    return interval, beyond(abs(estimate.effect) / estimate.std_error)


# --------------------------------------------------------------------------------------------------
# Rubin's rules: the analyses of several completed tables become one.
# --------------------------------------------------------------------------------------------------


def pooled(found: Sequence[Estimate]) -> Estimate:
    """The mean effect, with the variance within the tables plus that between them."""
    if len(set(found)) == 1:
        return found[0]
    within, between = _variances(found)
    df = _barnard_rubin(between / (within + between), len(found) - 1, [each.df for each in found])
    effect = float(np.mean([each.effect for each in found]))
    return Estimate(effect, math.sqrt(within + between), df)


def missing_information(found: Sequence[Estimate]) -> float:
    """The fraction of the information about the effect that is lost with the missing values."""
    if len(set(found)) == 1:
        return 0.0
    within, between = _variances(found)
    return (between + 2 * within / (pooled(found).df + 3)) / (within + between)


def monte_carlo_error(found: Sequence[Estimate]) -> float:
    """The standard deviation of the pooled effect from one seed to another."""
    return math.sqrt(_variances(found)[1] / (len(found) + 1)) if len(set(found)) > 1 else 0.0


def wald_p_value(found: Sequence[Sequence[Estimate]], df: float) -> float:
    """The F test that groups have equal effects; NaN if their covariance is singular.

    `found` has the groups' effects in each table, and `df` is the denominator's in one table.
    Several tables are pooled by the statistic D₁ of Li, Raghunathan and Rubin.
    """
    steps = np.diff(np.eye(len(found[0])), axis=0)
    values = np.array([[each.effect for each in groups] for groups in found]) @ steps.T
    within = steps @ np.mean([covariance(groups) for groups in found], axis=0) @ steps.T
    (m, k), mean = values.shape, values.mean(axis=0)
    if np.linalg.matrix_rank(within, rtol=1e-8) < k:
        return math.nan
    statistic = mean @ np.linalg.solve(within, mean) / k
    if np.ptp(values, axis=0).any():
        increase = (1 + 1 / m) * np.linalg.solve(within, np.cov(values.T).reshape(k, k)).trace() / k
        statistic /= 1 + increase
        df = _barnard_rubin(increase / (1 + increase), k * (m - 1), [df])
    return float(stats.f.sf(statistic, k, df))


def _variances(found: Sequence[Estimate]) -> tuple[float, float]:
    within = float(np.mean([each.std_error**2 for each in found]))
    return within, (1 + 1 / len(found)) * float(np.var([each.effect for each in found], ddof=1))


def _barnard_rubin(share: float, df_between: int, dfs: Sequence[float]) -> float:
    """The degrees of freedom when this `share` of the variance lies between the tables."""
    complete = float(np.mean(dfs))
    observed = (complete + 1) / (complete + 3) * complete * (1 - share)
    return 1 / (share**2 / df_between + 1 / observed)
