"""What would fool an endpoint: each surrogate moved alone, as far as the treatment moved it.

A decoy then moves the score but not the outcome, and an ignored mediator the outcome alone. Closely
correlated surrogates measure one thing, which no treatment could split, so they move together.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import optimize, stats
from scipy.sparse.csgraph import connected_components

from treesurr import progress
from treesurr.arrays import Floats
from treesurr.endpoint.endpoint import Endpoint
from treesurr.learners.locking import scores_on
from treesurr.nuisance.fitted import nuisances_of
from treesurr.nuisance.models import MeanModel, Nuisances
from treesurr.parallel import single_threaded
from treesurr.report.findings import Finding
from treesurr.report.numbers import Interval
from treesurr.study.cohort import Cohort
from treesurr.study.study import Study

# A decoy moves the score by at least this share of all that the surrogates move it or the outcome,
NOTICEABLE = 0.1
# and the outcome by less than this share of that move.
FOLLOWS = 1 / 3
# A pure decoy, which decides the verdict, moves it by less than this share, or not significantly.
HARDLY = 0.1
# Surrogates move together if they correlate this much, given the covariates and the arm.
CLOSE = 0.7
_Z = float(stats.norm.ppf(0.975))
# A surrogate with less of its variance to itself cannot be told from the other columns.
_OWN_VARIANCE = 1e-6


@dataclass(frozen=True)
class StressResponse:
    """The mean change in the score and in the outcome if a surrogate moves by `shift`.

    The `companions` move with it, each by its own shift, and have the same changes. It
    `interacts` if the outcome depends on a product with one of them as a factor.
    """

    surrogate: str
    shift: float
    score: float
    score_error: float
    outcome: Interval
    companions: tuple[str, ...] = ()
    interacts: bool = False

    @property
    def is_pure(self) -> bool:
        """Whether the outcome hardly follows at all. If it follows a little, the rule may merely
        let this surrogate stand for others that it leaves out. A factor of a product may do nothing
        alone, and yet be a cause."""
        if self.interacts:
            return False
        along = self.outcome.value * np.sign(self.score)
        return bool(along < HARDLY * abs(self.score) or not self.outcome.excludes_zero)

    @property
    def unfounded(self) -> bool:
        """Whether the outcome changes little, and significantly less than the score."""
        along = self.outcome.value * np.sign(self.score)
        margin = np.hypot(self.outcome.high - self.outcome.value, _Z * self.score_error)
        return bool(along < FOLLOWS * abs(self.score) and along + margin < abs(self.score))


@dataclass(frozen=True)
class Stress:
    """The response to each of a study's surrogates."""

    responses: tuple[StressResponse, ...]

    @property
    def by_group(self) -> list[StressResponse]:
        """The first response of each group that moves together."""
        groups = {frozenset((r.surrogate, *r.companions)): r for r in reversed(self.responses)}
        return [r for r in self.responses if r in groups.values()]

    @property
    def decoys(self) -> list[StressResponse]:
        """The surrogates that the score follows and the outcome does not, the worst first."""
        groups = self.by_group
        whole = max(sum(abs(r.score) for r in groups), abs(sum(r.outcome.value for r in groups)))
        found = [r for r in self.responses if r.unfounded and abs(r.score) >= NOTICEABLE * whole]
        return sorted(found, key=lambda r: -abs(r.score))

    @property
    def table(self) -> pd.DataFrame:
        """A row a surrogate; docs/topics/diagnostics.md explains the columns."""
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
                "moved_with": ", ".join(r.companions),
            }
            for r in self.responses
        }
        return pd.DataFrame.from_dict(rows, orient="index")

    @property
    def cautions(self) -> list[Finding]:
        """One for each decoy, or group of them."""
        return [
            Finding.of(
                "decoy", columns=[r.surrogate, *r.companions], score=r.score, outcome=r.outcome
            )
            for r in self.decoys
            if r in self.by_group
        ]


def stress(endpoint: Endpoint, study: Study, seed: int) -> Stress:
    """Move the controls' surrogates a group at a time, and see what the score and ĥ make of it."""
    progress.report("Moving each surrogate alone")
    recorded = endpoint.record.settings.get("nuisances")
    settings = Nuisances(interactions=isinstance(recorded, dict) and "interactions" in recorded)
    with single_threaded():
        fitted, cohort = nuisances_of(study, settings, seed), study.treatment_cohort
        model, propensity = fitted.outcome.model, fitted.propensity.values
        assert model is not None
        # Each arm's subjects, reweighted to represent the trial population.
        treated = cohort.weight * cohort.treatment / propensity
        control = cohort.weight * (1 - cohort.treatment) / (1 - propensity)
        goals = np.average(cohort.surrogates, 0, treated)
        controls, shares = cohort.take(control > 0), control[control > 0] / control.sum()

        def score_and_model(subjects: Cohort) -> Floats:
            scores = scores_on(endpoint.rule, study, subjects)
            return np.array([scores, model.predict(subjects.predictors)])

        before, responses, known = score_and_model(controls), {}, study.outcome_cohort
        products = nuisances_of(study, Nuisances(interactions=True), seed).products
        factors = {j - cohort.covariates.shape[1] for pair in products for j in pair}
        for group in _correlated(cohort):
            interacts = not factors.isdisjoint(group)
            supports = [np.unique(cohort.surrogates[:, j]) for j in group]
            moved = {
                j: _shifted(controls.surrogates[:, j], shares, goals[j], support)
                for j, support in zip(group, supports, strict=True)
            }
            score, modelled = _expected(score_and_model, controls, moved, supports) - before
            shifts = np.zeros(len(study.surrogates))
            shifts[group] = [shares @ (moved[j] - controls.surrogates[:, j]) for j in group]
            left_over, error = _left_over(model, known, shifts)
            change, centre = float(shares @ score), float(shares @ modelled + left_over)
            outcome = Interval(centre, centre - _Z * error, centre + _Z * error)
            error = _error(shares * (score - change), controls)
            for j in group:
                others = tuple(study.surrogates[k] for k in group if k != j)
                responses[j] = StressResponse(
                    study.surrogates[j], float(shifts[j]), change, error, outcome, others, interacts
                )
    return Stress(tuple(responses[j] for j in sorted(responses)))


def _correlated(cohort: Cohort) -> list[list[int]]:
    """The surrogates' positions, in groups that chains of close correlations join."""
    given = np.column_stack([np.ones(len(cohort)), cohort.treatment, cohort.covariates])
    rest = cohort.surrogates - given @ np.linalg.lstsq(given, cohort.surrogates, 1e-9)[0]
    lengths = np.linalg.norm(rest, axis=0)
    varies = lengths > 1e-6 * np.linalg.norm(cohort.surrogates, axis=0)
    unit = rest / np.where(varies, lengths, np.inf)
    count, labels = connected_components(np.abs(unit.T @ unit) >= CLOSE, directed=False)
    return [np.flatnonzero(labels == label).tolist() for label in range(count)]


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
    function: Callable[[Cohort], Floats],
    cohort: Cohort,
    moved: dict[int, Floats],
    supports: list[Floats],
) -> Floats:
    """The function with some surrogates `moved`, to values between those that they can take.

    Such a value stands for its two neighbours, mixed to that mean: 0.3 is "yes" for 30%. Closely
    correlated surrogates step up together, so those nearest to their upper neighbour go first.
    """
    uppers, ways, surrogates = [], [], cohort.surrogates.copy()
    for (j, values), support in zip(moved.items(), supports, strict=True):
        above = np.searchsorted(support, values)
        surrogates[:, j], upper = support[np.maximum(above - 1, 0)], support[above]
        step = upper - surrogates[:, j]
        uppers.append(upper)
        ways.append((values - surrogates[:, j]) / np.where(step > 0, step, 1.0))
    rows, columns = np.arange(len(cohort)), np.array([*moved])
    total = latest = function(replace(cohort, surrogates=surrogates))
    for first in np.argsort(-np.array(ways), axis=0, kind="stable"):
        surrogates[rows, columns[first]] = np.array(uppers)[first, rows]
        earlier, latest = latest, function(replace(cohort, surrogates=surrogates))
        total = total + np.array(ways)[first, rows] * (latest - earlier)
    return total


def _error(influence: Floats, cohort: Cohort) -> float:
    """A standard error, enlarged with clusters so that the normal quantile gives Student's."""
    error = float(np.linalg.norm(np.bincount(cohort.cluster, influence)))
    if not cohort.clustered:
        return error
    count = len(np.unique(cohort.cluster))
    return error * float(np.sqrt(count / (count - 1)) * stats.t.ppf(0.975, count - 1)) / _Z


def _left_over(model: MeanModel, cohort: Cohort, shifts: Floats) -> tuple[float, float]:
    """What these shifts of S do to the regression of Y − ĥ on X and S, and its standard error.

    ĥ is shrunk, most of all where surrogates are correlated. Adding this undoes that: for a linear
    ĥ the sum is that of least squares. The error uses held-out residuals. It is infinite for a
    move that the data never make, as of a surrogate that the other columns determine.
    """
    X, n = cohort.predictors, len(cohort)
    spread = np.where(np.ptp(X, axis=0) > 0, X.std(axis=0), 1.0)
    standard = (X - X.mean(axis=0)) / spread
    move = np.append(np.zeros(cohort.covariates.shape[1]), shifts) / spread
    solved = np.linalg.solve(
        standard.T @ standard / n + _OWN_VARIANCE / 1000 * np.eye(len(move)), move
    )
    if move @ solved > move @ move / _OWN_VARIANCE:
        return 0.0, np.inf
    assert model.held_out is not None
    influence = standard @ solved / n
    error = _error(influence * (cohort.outcome - model.held_out), cohort)
    return float((cohort.outcome - model.predict(X)) @ influence), error
