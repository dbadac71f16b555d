"""Censoring, undone within one arm: by weights before the landmark, and by pseudo-outcomes after.

Censoring may depend on the predictors that are given, and on nothing else. At a tied time, events
come before censorings.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import chdtri, expit, log_expit, logit

from treesurr.arrays import Flags, Floats
from treesurr.endpoint.record import SurvivalScale
from treesurr.endpoint.rule import CENSORED, COMPETING, EVENT

# --------------------------------------------------------------------------------------------------
# Logistic and Cox regression for who is lost, which use covariates only if these explain it.
#
# Weights from covariates that explain nothing would only add noise.
# --------------------------------------------------------------------------------------------------

# A log-likelihood at some slopes, with its gradient and its information matrix.
Likelihood = Callable[[Floats], tuple[float, Floats, Floats]]

# The levels of the test of all slopes together, and of the test of the clearest one.
LEVEL, CLEAREST_LEVEL = 0.05, 0.01
# The ridge penalty on a standardized slope. It keeps a rare category's slope finite.
PENALTY = 2.0
MOST_STEPS, CONVERGED = 50, 1e-10


@dataclass(frozen=True, eq=False)
class Index:
    """A linear function of the covariates; its slopes are all 0 if they explain nothing."""

    centre: Floats
    slopes: Floats

    def __call__(self, X: Floats) -> Floats:
        return (X - self.centre) @ self.slopes

    @classmethod
    def fit(cls, X: Floats, likelihood_on: Callable[[Floats], Likelihood]) -> Self:
        """Maximize by Newton's method, and keep the slopes if they explain something.

        The likelihood-ratio test finds many slight slopes. Among many strata it would miss a single
        steep one, so Wald's test of each is asked too, under Bonferroni's rule.
        """
        centre, varies = X.mean(axis=0), np.ptp(X, axis=0) > 0
        spread = np.where(varies, X.std(axis=0), np.inf)
        likelihood, slopes = likelihood_on((X - centre) / spread), np.zeros(X.shape[1])
        if not varies.any():
            return cls(centre, slopes)
        null, gradient, information = likelihood(slopes)
        best, rank = null, np.linalg.matrix_rank(information, rtol=1e-9, hermitian=True)
        ridge = PENALTY * np.eye(len(slopes))
        step = np.linalg.solve(information + ridge, gradient)
        for _ in range(MOST_STEPS):
            tried = slopes + step
            value, gradient, information = likelihood(tried)
            value -= PENALTY / 2 * float(tried @ tried)
            if not value >= best:
                step = step / 2
                continue
            gain, best, slopes = value - best, value, tried
            if gain < CONVERGED:
                break
            step = np.linalg.solve(information + ridge, gradient - PENALTY * slopes)
        clearest = (slopes**2 / np.diag(np.linalg.inv(information + ridge))).max()
        explains = rank > 0 and (
            2 * (best - null) > chdtri(rank, LEVEL) or clearest > chdtri(1, CLEAREST_LEVEL / rank)
        )
        return cls(centre, slopes / spread * explains)


def fit_chance(X: Floats, yes: Flags, weights: Floats | None = None) -> Callable[[Floats], Floats]:
    """The function P(yes | x), by weighted logistic regression."""
    shares = np.ones(len(yes)) if weights is None else weights / weights.mean()
    share = float(np.average(yes, weights=shares))
    if yes.all() or not yes.any():
        return lambda rows: np.full(len(rows), share)

    def level(index: Floats) -> float:
        """The intercept at which the chances average to the share of yes."""
        intercept = float(logit(share))
        for _ in range(MOST_STEPS):
            chances = expit(intercept + index)
            step = shares @ (yes - chances) / (shares @ (chances * (1 - chances)) + CONVERGED)
            intercept += float(np.clip(step, -1, 1))
            if abs(step) < CONVERGED:
                break
        return intercept

    def likelihood_on(Z: Floats) -> Likelihood:
        def at(slopes: Floats) -> tuple[float, Floats, Floats]:
            odds = level(Z @ slopes) + Z @ slopes
            chances = expit(odds)
            spread = shares * chances * (1 - chances)
            centred = Z - spread @ Z / spread.sum()
            value = shares @ log_expit(np.where(yes, odds, -odds))
            return float(value), shares * (yes - chances) @ Z, (centred.T * spread) @ centred

        return at

    index = Index.fit(X, likelihood_on)
    intercept = level(index(X))
    return lambda rows: expit(intercept + index(rows))


@dataclass(frozen=True, eq=False)
class Hazard:
    """Proportional hazards of something that ends follow-up. Without slopes it is Kaplan-Meier's.

    `logs[k]` is the log of the chance of lasting through the first k of `times`, at an index of 0.
    """

    index: Index
    times: Floats
    logs: Floats

    @classmethod
    def fit(cls, time: Floats, ended: Flags, X: Floats, *, ties_last: bool = False) -> Self:
        """With `ties_last`, others who leave at the same time go first, as events do."""
        order = np.lexsort((ended == ties_last, time))
        time, ended, X = time[order], ended[order], X[order]
        times, first, counts = np.unique(time[ended], return_index=True, return_counts=True)
        # In this order, those at risk at a time are the first who ends then, and all after.
        starts = np.flatnonzero(ended)[first]

        def at_risk(values: Floats) -> Floats:
            return np.cumsum(values[::-1], axis=0)[::-1][starts]

        def likelihood_on(Z: Floats) -> Likelihood:
            def at(slopes: Floats) -> tuple[float, Floats, Floats]:
                risks = np.exp(Z @ slopes)
                totals = at_risk(risks)
                means = at_risk(risks[:, None] * Z) / totals[:, None]
                exposure = risks * np.bincount(starts, counts / totals, len(Z)).cumsum()
                value = (Z @ slopes)[ended].sum() - counts @ np.log(totals)
                information = (Z.T * exposure) @ Z - (means.T * counts) @ means
                return float(value), (ended - exposure) @ Z, information

            return at

        index = Index.fit(X, likelihood_on)
        present = len(time) - starts
        with np.errstate(divide="ignore"):
            steps = np.log1p(-counts / present) * present / at_risk(np.exp(index(X)))
        return cls(index, times, np.append(0.0, steps.cumsum()))

    def beyond(self, time: Floats | float, X: Floats) -> Floats:
        """Each subject's chance that it has not happened by `time`."""
        return np.exp(self.logs[self.times.searchsorted(time, "right")] * np.exp(self.index(X)))

    def until(self, time: Floats | float, X: Floats) -> Floats:
        """Each subject's chance that it has not happened before `time`."""
        return np.exp(self.logs[self.times.searchsorted(time, "left")] * np.exp(self.index(X)))


# --------------------------------------------------------------------------------------------------
# Censoring, undone within one arm: by weights before the landmark, and by pseudo-outcomes after.
# --------------------------------------------------------------------------------------------------

LARGEST_WEIGHT = 50.0
N_STEPS = 20


def inverse(chances: Floats) -> Floats:
    """The weight of a subject who had this chance of being seen."""
    return 1 / np.maximum(chances, 1 / LARGEST_WEIGHT)


def weights_to(limit: float, time: Floats, event: Flags, X: Floats) -> tuple[Floats, Hazard]:
    """Inverse-probability-of-censoring weights as far as `limit`, and the model of censoring.

    The weight is 0 for those censored earlier, and otherwise one over the chance of being followed
    to the event or to `limit`, but at most `LARGEST_WEIGHT`.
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
