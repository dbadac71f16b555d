"""Censoring, undone within one arm: by weights before the landmark, and by pseudo-outcomes after.

Censoring may depend on the predictors that are given, and on nothing else. At a tied time, events
come before censorings.
"""

import numpy as np

from treesurr.arrays import Flags, Floats
from treesurr.endpoint.record import SurvivalScale
from treesurr.study.likelihood import Hazard

LARGEST_WEIGHT = 50.0
N_STEPS = 20


def inverse(chances: Floats) -> Floats:
    """The weight of a subject who had this chance of being seen."""
    return 1 / np.maximum(chances, 1 / LARGEST_WEIGHT)


def weights_to(limit: float, time: Floats, event: Flags, X: Floats) -> tuple[Floats, Hazard]:
    """For whom each subject stands among all, as far as `limit`; and the model of censoring.

    The weight is 0 for those censored earlier, and otherwise one over the chance of being followed
    to the event or to `limit`.
    """
    censored, end = ~event & (time < limit), np.minimum(time, limit)
    censoring = Hazard.fit(end, censored, X, ties_last=True)
    return np.where(censored, 0.0, inverse(censoring.until(end, X))), censoring


def uncensored_outcome(scale: SurvivalScale, time: Floats, event: Flags) -> Floats:
    """The outcome of subjects followed to their event or to the horizon."""
    if scale.measure == "rmst":
        return np.minimum(time, scale.horizon)
    return 1.0 - (event & (time <= scale.horizon))


def pseudo_outcomes(
    scale: SurvivalScale, time: Floats, event: Flags, X: Floats
) -> tuple[Floats, Floats]:
    """For subjects past the landmark, a number with the outcome's mean given X; and the weights.

    It starts from the outcome that a model of the hazard expects. At each step in time that the
    subject is seen to survive, it adds the change in that expectation, over the chance of still
    being followed; and last, the surprise of the outcome itself. So its mean is right if either
    model is. Where nobody is censored, the steps add up to the outcome.
    """
    outcome = uncensored_outcome(scale, time, event)
    weights, censoring = weights_to(scale.horizon, time, event, X)
    if not len(censoring.times):
        return outcome, weights
    steps = np.linspace(scale.landmark, scale.horizon, N_STEPS + 1)
    expected = _expected_outcomes(scale, steps, time, event, X)
    pseudo, latest = expected[0].copy(), expected[0]
    for step, now in zip(steps[1:-1], expected[1:], strict=True):
        seen = time > step
        pseudo += seen * (now - latest) * inverse(censoring.beyond(step, X))
        latest = np.where(seen, now, latest)
    return pseudo + weights * (outcome - latest), weights


def _expected_outcomes(
    scale: SurvivalScale, steps: Floats, time: Floats, event: Flags, X: Floats
) -> Floats:
    """(steps − 1, n): each subject's expected outcome, were they event-free after each step."""
    hazard = Hazard.fit(np.minimum(time, scale.horizon), event & (time <= scale.horizon), X)
    free = np.array([hazard.beyond(step, X) for step in steps])
    through = free[1:] / np.maximum(free[:-1], np.finfo(float).tiny)
    expected = [np.full(len(time), scale.horizon if scale.measure == "rmst" else 1.0)]
    for start, end, chance in zip(steps[-2::-1], steps[:0:-1], through[::-1], strict=True):
        if_event = (start + end) / 2 if scale.measure == "rmst" else 0.0
        expected.append(chance * expected[-1] + (1 - chance) * if_event)
    return np.array(expected[:0:-1])
