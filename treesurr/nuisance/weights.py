"""The weights that turn a bound on the effect's error into a weighted regression."""

import numpy as np

from treesurr.arrays import Floats
from treesurr.search.compiled import kernel


@kernel
def absolute_contrast(propensity: Floats, surrogate_score: Floats) -> Floats:
    """w1 = |η|, where η = ρ/e − (1−ρ)/(1−e) = (ρ − e) / (e(1−e)). All shapes are (n,)."""
    weights = np.empty(len(propensity))
    for i, e in enumerate(propensity):
        weights[i] = abs(surrogate_score[i] - e) / (e * (1 - e))
    return weights


@kernel
def squared_contrast(propensity: Floats, surrogate_score: Floats) -> Floats:
    """w2 = η². All shapes are (n,)."""
    weights = absolute_contrast(propensity, surrogate_score)
    for i in range(len(weights)):
        weights[i] *= weights[i]
    return weights


@kernel
def summed_ratios(propensity: Floats, surrogate_score: Floats) -> Floats:
    """w+ = ρ/e + (1−ρ)/(1−e). All shapes are (n,)."""
    weights = np.empty(len(propensity))
    for i, e in enumerate(propensity):
        weights[i] = surrogate_score[i] / e + (1 - surrogate_score[i]) / (1 - e)
    return weights


WEIGHTINGS = {"w2": squared_contrast, "w+": summed_ratios, "w1": absolute_contrast}
