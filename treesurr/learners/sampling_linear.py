"""Surrogate sampling with a linear score: least squares on the differences of mean draws."""

from collections.abc import Iterable, Sequence
from itertools import product
from typing import Any

import numpy as np

from treesurr.arrays import Floats, Integers
from treesurr.endpoint.record import SolverStatus
from treesurr.errors import TreesurrError, check_number, counted
from treesurr.figures import plain
from treesurr.learners.base import Learner, Solution
from treesurr.learners.least_squares import (
    best_subset,
    caution_on_repeats,
    lasso_grid,
    penalized_least_squares,
)
from treesurr.learners.locking import lock_linear
from treesurr.learners.matching import Matching, matching_for
from treesurr.learners.tuning import N_FOLDS, cross_validate, grid
from treesurr.nuisance.draws import draws_of
from treesurr.nuisance.fitted import Shortcuts, nuisances_of
from treesurr.nuisance.settings import Nuisances
from treesurr.study.study import Study


class SamplingLinear(Learner):
    """The linear score whose conditional treatment effect is nearest that of the outcome.

    Parameters
    ----------
    alpha : float, list of float or "cv"
        The lasso penalty on standardized coefficients. The paper uses 0.01 or none.
    max_terms : int, list of int or "cv", optional
        The most surrogates in the score, in place of a penalty.
    anchor : float
        λ: the weight of a second term that keeps the score near the outcome model.
    moderators, n_draws, sampler, nuisances, random_state
        As in `SamplingTree`.
    """

    method = "sampling-linear"

    def __init__(
        self,
        *,
        alpha: float | Sequence[float] | str = 0.0,
        max_terms: int | Sequence[int] | str | None = None,
        anchor: float = 0.001,
        moderators: str | Iterable[str] | None = None,
        n_draws: int = 50,
        sampler: Any = None,
        nuisances: Nuisances | str | None = None,
        random_state: int | None = 0,
    ) -> None:
        self.alpha = alpha
        self.max_terms = max_terms
        self.anchor = anchor
        self.moderators = moderators
        self.n_draws = n_draws
        self.sampler = sampler
        self.nuisances = nuisances
        self.random_state = random_state

    def _learn(self, study: Study, seed: int, shortcuts: Shortcuts | None) -> Solution:
        check_number("anchor", self.anchor, 0, 1e6)
        fitted = nuisances_of(study, self.nuisances, seed, shortcuts)
        draws = draws_of(study, fitted, self.sampler, self.n_draws, as_released=True)
        system = _System(matching_for(study, draws, self.moderators), self.anchor)
        design, target = system.rows(system.matching.everyone)

        def held_out_risks(setting: tuple[Any, float], learn: Integers, held: Integers) -> Floats:
            slopes, _ = _solve(*system.rows(learn), *setting)
            changes, effects = system.effect_rows(held)
            return (effects - changes @ slopes) ** 2

        sizes = grid("max_terms", self.max_terms, range(1, design.shape[1] + 1), rising=True)
        penalties = grid("alpha", self.alpha, lasso_grid(design, target), rising=False)
        size, alpha = cross_validate(
            list(product(sizes, penalties)),
            lambda: draws.cohort.folds(N_FOLDS, seed),
            held_out_risks,
        )
        slopes, proven = _solve(design, target, size, alpha)
        caution_on_repeats(draws.cohort.surrogates)
        flat = np.ptp(draws.outcomes) == 0
        why = (
            f"the lasso penalty of {plain(alpha)} removes every term"
            if alpha
            else "no surrogate helps"
        )
        return Solution(
            rule=lock_linear(study, slopes / system.spread, draws.centre[:-1], draws.centre[-1]),
            status=self._status(
                size, alpha, proven, float(np.sum((target - design @ slopes) ** 2))
            ),
            why_constant=fitted.why_flat if flat else why,
            chosen={"alpha": float(alpha), "max_terms": size and int(size)},
            nuisances={
                "outcome model": fitted.outcome,
                "propensity": fitted.propensity,
                "sampler": draws.estimate,
            },
        )

    def _status(self, size: int | None, alpha: float, proven: bool, value: float) -> SolverStatus:
        objective = f"sampling objective (λ = {plain(self.anchor)}, on these draws)"
        scores = "linear scores" + (f" of at most {counted(size, 'term')}" if size else "")
        lasso = f", under a lasso penalty of {plain(alpha)}" if alpha else ""
        verdict = "Has the least" if proven else "Not proven: it may fall short of the least"
        return SolverStatus(
            solver="best subset" if size else "lasso" if alpha else "least squares",
            proven_optimal=proven,
            claim=f"{verdict} {objective} among {scores}{lasso}.",
            objective=value,
        )


class _System:
    """The objective as one sum of squares, in standardized coefficients."""

    def __init__(self, matching: Matching, anchor: float) -> None:
        self.matching, draws = matching, matching.draws
        spreads = np.sqrt(np.diag(draws.covariance).clip(0))
        self.spread = np.where(spreads[:-1] > 0, spreads[:-1], np.inf)
        changes = matching.contrast(draws.means - draws.centre[:-1]) / self.spread
        self._by_subject = np.column_stack([changes, matching.effects])
        # Rows whose products are the covariance of the surrogates and ĥ stand for all the draws.
        units = np.append(self.spread, spreads[-1] or 1.0)
        strengths, directions = np.linalg.eigh(draws.covariance / np.outer(units, units))
        self._anchor_rows = np.sqrt(anchor * strengths.clip(0))[:, None] * directions.T
        self._anchor_rows[:, -1] *= spreads[-1]

    def effect_rows(self, rows: Integers) -> tuple[Floats, Floats]:
        """Each group's change in the surrogates and in ĥ, times the root of its weight."""
        shares, means = self.matching.group_means(rows, self._by_subject)
        scaled = np.sqrt(shares)[:, None] * means
        return scaled[:, :-1], scaled[:, -1]

    def rows(self, rows: Integers) -> tuple[Floats, Floats]:
        """Those, and the rows of the λ term."""
        both = np.vstack([np.column_stack(self.effect_rows(rows)), self._anchor_rows])
        return both[:, :-1], both[:, -1]


def _solve(design: Floats, target: Floats, size: int | None, alpha: float) -> tuple[Floats, bool]:
    check_number("alpha", alpha, 0)
    if size is None:
        return penalized_least_squares(design, target, alpha)
    check_number("max_terms", size, 1, whole=True)
    if alpha:
        raise TreesurrError("Give alpha or max_terms, not both: each alone limits the terms.")
    return best_subset(design, target, size)
