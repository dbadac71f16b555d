"""Dunnett's adjustment, for several effects that are correlated through a shared control arm."""

from collections.abc import Sequence

import numpy as np
from scipy import optimize, stats

from treesurr.arrays import Floats
from treesurr.estimation.estimator import Estimate
from treesurr.figures import Interval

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
