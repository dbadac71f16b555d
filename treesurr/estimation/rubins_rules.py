"""Rubin's rules: the analyses of several completed tables become one."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import stats

from treesurr.estimation.estimator import Estimate, covariance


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
