"""From an additive model's curves and their best cuts to whole points with one common unit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import ndtri

from treesurr.arrays import Floats, Integers
from treesurr.estimation.estimator import NotEstimable
from treesurr.learners.locking import levelled
from treesurr.learners.regression import Regression
from treesurr.nuisance.flexible import study_effects

# Fewer points serve if rounding to them adds at most this share to the score's variance.
HARMLESS = 0.001
# The prior's standard deviation for the factor on the unit, and the limits of that factor.
STRETCH_SD, STRETCH_LIMITS = 0.25, (0.5, 2.0)


@dataclass(frozen=True, eq=False)
class Points:
    """Each item's points by band, and the worth of a point."""

    by_band: list[Integers]
    unit: float


def band_heights(bands: Integers, values: Floats, curve: Floats, weights: Floats) -> Floats:
    """The height of each band's step, such that shifting the measurement moves it as the curve.

    The bands' means of the curve are too flat, as they ignore the slope within each band. To first
    order, a shift moves any function by its covariance with the measurement's normal score z. So
    the heights are the nearest to those means that have the curve's own covariance with z.
    """
    shares, position = weights / weights.sum(), np.unique(values, return_inverse=True)[1]
    at_value = np.bincount(position, shares)
    z = ndtri((np.cumsum(at_value) - at_value / 2).clip(1e-9, 1 - 1e-9))[position]
    z -= shares @ z
    mass = np.bincount(bands, shares)
    means, mean_z = (np.bincount(bands, shares * each) / mass for each in (curve, z))
    lacking = shares @ (curve * z) - mass @ (means * mean_z)
    return means + mean_z * lacking / (mass @ mean_z**2)


def whole_points(
    heights: Sequence[Floats], bands: Sequence[Integers], weights: Floats, max_points: int
) -> Points:
    """The smallest whole numbers that keep the heights' proportions, or else the best that fit.

    The unit leaves the rounding errors uncorrelated with the unrounded score.
    """
    shares, widest = weights / weights.sum(), max(map(np.ptp, heights), default=0.0)

    def centred_total(by_band: Sequence[Floats | Integers]) -> Floats:
        total = np.sum([each[band] for each, band in zip(by_band, bands, strict=True)], axis=0)
        return total - shares @ total

    best, least = Points([np.zeros(len(each), dtype=int) for each in heights], 1.0), np.inf
    if not widest:
        return best
    exact = centred_total(heights)
    for top in range(1, max_points + 1):
        # The first rounding keeps a last bit from deciding an exact half.
        by_band = [((h - h.min()) * top / widest).round(8).round().astype(int) for h in heights]
        total, variance = centred_total(by_band), shares @ exact**2
        if (covariance := shares @ (total * exact)) <= 0:
            continue
        error = round(shares @ (variance / covariance * total - exact) ** 2 / variance, 10)
        if error < least:
            best, least = Points(by_band, float(variance / covariance)), error
        if error <= HARMLESS:
            break
    return best


def matched_unit(
    problem: Regression, totals: Floats, unit: float, limits: tuple[float, float], randomized: bool
) -> float:
    """The unit at which the treatment's effect on the scores matches its effect on the labels.

    This makes up for items left out, for interactions and for the limits. The gap is shrunk by
    James and Stein's factor, and a normal prior holds the unit if the effect is too weak to tell.
    """
    cohort = replace(problem.cohort, outcome=problem.labels)
    level = float(np.average(problem.labels, weights=cohort.weight))
    usable = cohort.beside_both_arms(cohort.in_population)

    def scores(unit: float) -> Floats:
        sums = unit * totals
        return (levelled(sums, cohort.weight, level, limits) + sums).clip(*limits)[usable]

    subjects = cohort.take(usable)
    try:
        missed = subjects.outcome - scores(unit)
        (error,), contrast = study_effects(subjects, [missed], adjusted=not randomized)
    except NotEstimable:
        return unit

    if abs(error.effect) <= error.std_error:
        return unit
    by_chance = error.std_error**2 / error.effect

    def cost(stretch: float) -> float:
        miss = contrast @ (subjects.outcome - scores(stretch * unit)) - by_chance
        return float(miss**2 + (error.std_error * (stretch - 1) / STRETCH_SD) ** 2)

    return unit * round(minimize_scalar(cost, bounds=STRETCH_LIMITS).x, 3)
