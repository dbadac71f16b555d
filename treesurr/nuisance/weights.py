"""The weights that turn a bound on the effect's error into a weighted regression."""

import numpy as np

from treesurr.arrays import Floats
from treesurr.search.compiled import kernel


def absolute_contrast(propensity: Floats, surrogate_score: Floats) -> Floats:
    """w1 = |η|, where η = ρ/e − (1−ρ)/(1−e) = (ρ − e) / (e(1−e)). All shapes are (n,)."""
    _fill_contrasts(propensity, surrogate_score, weights := np.empty(len(propensity)))
    return weights


def squared_contrast(propensity: Floats, surrogate_score: Floats) -> Floats:
    """w2 = η². All shapes are (n,)."""
    return absolute_contrast(propensity, surrogate_score) ** 2


def summed_ratios(propensity: Floats, surrogate_score: Floats) -> Floats:
    """w+ = ρ/e + (1−ρ)/(1−e). All shapes are (n,)."""
    _fill_ratios(propensity, surrogate_score, weights := np.empty(len(propensity)))
    return weights


@kernel
def _fill_contrasts(e: Floats, rho: Floats, weights: Floats) -> None:
    for i in range(len(weights)):
        weights[i] = abs(rho[i] - e[i]) / (e[i] * (1 - e[i]))


@kernel
def _fill_ratios(e: Floats, rho: Floats, weights: Floats) -> None:
    for i in range(len(weights)):
        weights[i] = rho[i] / e[i] + (1 - rho[i]) / (1 - e[i])


WEIGHTINGS = {"w2": squared_contrast, "w+": summed_ratios, "w1": absolute_contrast}
