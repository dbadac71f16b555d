"""Censoring, undone within one arm: by weights before the landmark, and by pseudo-outcomes after.

Censoring may depend on the predictors that are given, and on nothing else. At a tied time, events
come before censorings.
"""

import numpy as np

from treesurr.arrays import Flags, Floats
from treesurr.endpoint.gates import CENSORED, COMPETING, EVENT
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
    """The outcome of subjects followed to their event, a competing one or the horizon."""
    if scale.measure == "rmst":
        return np.where(event, np.minimum(time, scale.horizon), scale.horizon)
    return 1.0 - (event & (time <= scale.horizon))


def pseudo_outcomes(
    scale: SurvivalScale, time: Floats, ending: Floats, X: Floats
) -> tuple[Floats, Floats]:
    """For subjects past the landmark, a number with the outcome's mean given X; and the weights.

    It starts from the outcome that a model of the hazard expects. At each step in time that the
    subject is seen to survive, it adds the change in that expectation, over the chance of still
    being followed; and last, the surprise of the outcome itself. So its mean is right if either
    model is. Where nobody is censored, the steps add up to the outcome.

    `ending` is as `event_flags` gives it. A competing event settles the outcome at its best.
    """
    outcome = uncensored_outcome(scale, time, ending == EVENT)
    weights, censoring = weights_to(scale.horizon, time, ending > CENSORED, X)
    if not len(censoring.times):
        return outcome, weights
    steps = np.linspace(scale.landmark, scale.horizon, N_STEPS + 1)
    expected = _expected_outcomes(scale, steps, time, ending, X)
    pseudo, latest = expected[0].copy(), expected[0]
    for step, now in zip(steps[1:-1], expected[1:], strict=True):
        seen = time > step
        pseudo += seen * (now - latest) * inverse(censoring.beyond(step, X))
        latest = np.where(seen, now, latest)
    return pseudo + weights * (outcome - latest), weights


def _expected_outcomes(
    scale: SurvivalScale, steps: Floats, time: Floats, ending: Floats, X: Floats
) -> Floats:
    """(steps − 1, n): each subject's expected outcome, were they event-free after each step."""

    def spared(kind: int) -> Floats:
        """The chance of passing each step without an ending of this kind, under its own hazard."""
        if not (ended := (ending == kind) & (time <= scale.horizon)).any():
            return np.ones((N_STEPS, 1))
        hazard = Hazard.fit(np.minimum(time, scale.horizon), ended, X)
        free = np.array([hazard.beyond(step, X) for step in steps])
        return np.asarray(free[1:] / np.maximum(free[:-1], np.finfo(float).tiny))

    best = scale.horizon if scale.measure == "rmst" else 1.0
    expected, no_event, no_other = [np.full(len(time), best)], spared(EVENT), spared(COMPETING)
    for k in reversed(range(N_STEPS)):
        if_event = (steps[k] + steps[k + 1]) / 2 if scale.measure == "rmst" else 0.0
        # Where both would come within one step, each is as likely to come first.
        event = (1 - no_event[k]) * ((1 + no_other[k]) / 2)
        other = (1 - no_other[k]) * ((1 + no_event[k]) / 2)
        expected.append(no_event[k] * no_other[k] * expected[-1] + event * if_event + other * best)
    return np.array(expected[:0:-1])
