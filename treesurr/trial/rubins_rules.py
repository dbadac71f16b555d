"""Rubin's rules: the analyses of several completed tables become one."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import stats

from treesurr.trial.contrast import TOLERANCE, Contrast, Differences


def pooled(found: Sequence[Contrast]) -> Contrast:
    """The mean effect, with the variance within the tables plus that between them."""
    if len(set(found)) == 1:
        return found[0]
    within, between = _variances(found)
    df = _barnard_rubin(between / (within + between), len(found) - 1, [each.df for each in found])
    effect = float(np.mean([each.effect for each in found]))
    return Contrast(effect, math.sqrt(within + between), df)


def missing_information(found: Sequence[Contrast]) -> float:
    """The fraction of the information about the effect that is lost with the missing values."""
    if len(set(found)) == 1:
        return 0.0
    within, between = _variances(found)
    return (between + 2 * within / (pooled(found).df + 3)) / (within + between)


def monte_carlo_error(found: Sequence[Contrast]) -> float:
    """The standard deviation of the pooled effect from one seed to another."""
    return math.sqrt(_variances(found)[1] / (len(found) + 1)) if len(set(found)) > 1 else 0.0


def wald_p_value(found: Sequence[Differences]) -> float:
    """The F test that all differences are 0; NaN if their covariance is singular.

    Several tables are pooled by the statistic D₁ of Li, Raghunathan and Rubin.
    """
    values = np.array([each.values for each in found])
    within = np.mean([each.covariance for each in found], axis=0)
    (m, k), mean, df = values.shape, values.mean(axis=0), found[0].df
    if np.linalg.matrix_rank(within, rtol=TOLERANCE) < k:
        return math.nan
    statistic = mean @ np.linalg.solve(within, mean) / k
    if np.ptp(values, axis=0).any():
        increase = (1 + 1 / m) * np.linalg.solve(within, np.cov(values.T).reshape(k, k)).trace() / k
        statistic /= 1 + increase
        df = _barnard_rubin(increase / (1 + increase), k * (m - 1), [each.df for each in found])
    return float(stats.f.sf(statistic, k, df))


def _variances(found: Sequence[Contrast]) -> tuple[float, float]:
    within = float(np.mean([each.std_error**2 for each in found]))
    return within, (1 + 1 / len(found)) * float(np.var([each.effect for each in found], ddof=1))


def _barnard_rubin(share: float, df_between: int, dfs: Sequence[float]) -> float:
    """The degrees of freedom when this `share` of the variance lies between the tables."""
    complete = float(np.mean(dfs))
    observed = (complete + 1) / (complete + 3) * complete * (1 - share)
    return 1 / (share**2 / df_between + 1 / observed)
