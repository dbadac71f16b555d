"""What would fool an endpoint: each surrogate moved alone, as far as the treatment moved it.

A decoy then moves the score but not the outcome, and an ignored mediator the outcome alone.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import optimize, stats

from treesurr import progress
from treesurr.arrays import Floats
from treesurr.endpoint.endpoint import Endpoint
from treesurr.figures import Interval
from treesurr.findings.finding import Finding
from treesurr.learners.locking import scores_on
from treesurr.nuisance.fitted import nuisances_of
from treesurr.nuisance.selection import MeanModel
from treesurr.parallel import single_threaded
from treesurr.study.cohort import Cohort
from treesurr.study.study import Study

# A decoy moves the score by at least this share of all that the surrogates move it or the outcome,
NOTICEABLE = 0.1
# and the outcome by less than this share of that move.
FOLLOWS = 1 / 3
_Z = float(stats.norm.ppf(0.975))
# A surrogate with less of its variance to itself cannot be told from the other columns.
_OWN_VARIANCE = 1e-6


@dataclass(frozen=True)
class Response:
    """The mean change in the score and in the outcome if one surrogate alone moves by `shift`."""

    surrogate: str
    shift: float
    score: float
    score_error: float
    outcome: Interval

    @property
    def unfounded(self) -> bool:
        """Whether the outcome makes little of the score's move, and clearly not all of it."""
        along = self.outcome.value * np.sign(self.score)
        margin = np.hypot(self.outcome.high - self.outcome.value, _Z * self.score_error)
        return bool(along < FOLLOWS * abs(self.score) and along + margin < abs(self.score))


@dataclass(frozen=True)
class Stress:
    """The response to each of a study's surrogates."""

    responses: tuple[Response, ...]

    @property
    def decoys(self) -> list[Response]:
        """The surrogates that the score follows and the outcome does not, the worst first."""
        whole = max(
            sum(abs(r.score) for r in self.responses),
            abs(sum(r.outcome.value for r in self.responses)),
        )
        found = [r for r in self.responses if r.unfounded and abs(r.score) >= NOTICEABLE * whole]
        return sorted(found, key=lambda r: -abs(r.score))

    @property
    def table(self) -> pd.DataFrame:
        """A row a surrogate; docs/guides/comparison.md explains the columns."""
        decoys = self.decoys
        rows = {
            r.surrogate: {
                "surrogate": r.surrogate,
                "shift": r.shift,
                "score_change": r.score,
                "outcome_change": r.outcome.value,
                "outcome_change_low": r.outcome.low,
                "outcome_change_high": r.outcome.high,
                "decoy": r in decoys,
            }
            for r in self.responses
        }
        return pd.DataFrame.from_dict(rows, orient="index")

    @property
    def cautions(self) -> list[Finding]:
        """One for each decoy."""
        return [
            Finding.of("decoy", column=r.surrogate, score=r.score, outcome=r.outcome)
            for r in self.decoys
        ]


def stress(endpoint: Endpoint, study: Study, seed: int) -> Stress:
    """Move the controls' surrogates one at a time, and see what the score and ĥ make of it."""
    progress.report("Moving each surrogate alone")
    with single_threaded():
        fitted, cohort = nuisances_of(study, None, seed), study.treatment_cohort
        model, propensity = fitted.outcome.model, fitted.propensity.values
        assert model is not None
        # Each arm's subjects, reweighted to stand for the trial population.
        treated = cohort.weight * cohort.treatment / propensity
        control = cohort.weight * (1 - cohort.treatment) / (1 - propensity)
        goals = np.average(cohort.surrogates, 0, treated)
        controls, shares = cohort.take(control > 0), control[control > 0] / control.sum()

        def score_and_model(subjects: Cohort) -> Floats:
            scores = scores_on(endpoint.rule, study, subjects)
            return np.array([scores, model.predict(subjects.predictors)])

        before, responses = score_and_model(controls), []
        slopes, errors = _slopes_left_over(model, study.outcome_cohort)
        for j, name in enumerate(study.surrogates):
            support, values = np.unique(cohort.surrogates[:, j]), controls.surrogates[:, j]
            moved = _shifted(values, shares, goals[j], support)
            score, modelled = _expected(score_and_model, controls, j, moved, support) - before
            shift, change = float(shares @ (moved - values)), float(shares @ score)
            centre = float(shares @ modelled + shift * slopes[j])
            margin = float(_Z * abs(shift) * errors[j]) if shift else 0.0
            outcome = Interval(centre, centre - margin, centre + margin)
            error = float(_error(shares * (score - change), controls))
            responses.append(Response(name, shift, change, error, outcome))
    return Stress(tuple(responses))


def _shifted(values: Floats, shares: Floats, goal: float, support: Floats) -> Floats:
    """The values after the common step, held within the support, that makes their mean `goal`."""
    low, high = support[0], support[-1]

    def moved(step: float) -> Floats:
        return np.clip(values + step * (high - low), low, high)

    def excess(step: float) -> float:
        return float(shares @ moved(step) - goal)

    if excess(-1) >= 0 or excess(1) <= 0:
        return moved(-1 if excess(-1) >= 0 else 1)
    return moved(optimize.brentq(excess, -1, 1))


def _expected(
    function: Callable[[Cohort], Floats], cohort: Cohort, j: int, values: Floats, support: Floats
) -> Floats:
    """The function with surrogate `j` at `values`, which may lie between those that it can take.

    Such a value stands for its two neighbours, mixed to that mean: 0.3 is "yes" for 30%.
    """

    def at(column: Floats) -> Floats:
        surrogates = cohort.surrogates.copy()
        surrogates[:, j] = column
        return function(replace(cohort, surrogates=surrogates))

    above = np.searchsorted(support, values)
    lower, upper = support[np.maximum(above - 1, 0)], support[above]
    way = (values - lower) / np.where(upper > lower, upper - lower, 1.0)
    start = at(lower)
    return start + way * (at(upper) - start)


def _error(influence: Floats, cohort: Cohort) -> float:
    """A standard error, enlarged with clusters so that the normal quantile gives Student's."""
    error = float(np.linalg.norm(np.bincount(cohort.cluster, influence)))
    if not cohort.clustered:
        return error
    count = len(np.unique(cohort.cluster))
    return error * float(np.sqrt(count / (count - 1)) * stats.t.ppf(0.975, count - 1)) / _Z


def _slopes_left_over(model: MeanModel, cohort: Cohort) -> tuple[Floats, Floats]:
    """Each surrogate's slope in the regression of Y − ĥ on X and S, and its standard error.

    ĥ is shrunk, most of all where surrogates are correlated. Adding this slope undoes that: for a
    linear ĥ the sum is the least-squares coefficient. The errors use held-out residuals.
    """
    X, n = cohort.predictors, len(cohort)
    spread = np.where(np.ptp(X, axis=0) > 0, X.std(axis=0), 1.0)
    standard = (X - X.mean(axis=0)) / spread
    precision = np.linalg.inv(standard.T @ standard / n + _OWN_VARIANCE / 1000 * np.eye(X.shape[1]))
    columns = slice(cohort.covariates.shape[1], None)
    distinct = np.diag(precision)[columns] < 1 / _OWN_VARIANCE
    influence = standard @ precision[:, columns] / spread[columns] / n * distinct
    assert model.held_out is not None
    errors = [_error(each * (cohort.outcome - model.held_out), cohort) for each in influence.T]
    return (cohort.outcome - model.predict(X)) @ influence, np.where(distinct, errors, np.inf)
