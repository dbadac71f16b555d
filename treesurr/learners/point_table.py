"""The point table: a sum of optimal one-variable trees, in whole points."""

from collections.abc import Callable, Sequence, Sized
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import ndtri

from treesurr import progress
from treesurr.arrays import Flags, Floats, Integers
from treesurr.endpoint.record import SolverStatus
from treesurr.endpoint.rule import MOST_POINTS, PointRule
from treesurr.errors import check_choice, check_number, counted
from treesurr.estimation.estimator import NotEstimable
from treesurr.learners.adjusted import beside_baseline, by_held_out_outcomes
from treesurr.learners.base import Learner, Solution, as_seed
from treesurr.learners.locking import levelled, lock_points, scores_on
from treesurr.learners.monotone import Monotone, directions_for
from treesurr.learners.regression import Regression
from treesurr.learners.tuning import Cutoffs, Rating, grid, leaf_size, thresholds_for
from treesurr.nuisance.additive import AdditiveModel
from treesurr.nuisance.basis import study_effects
from treesurr.nuisance.fitted import FittedNuisances, Shortcuts, nuisances_of
from treesurr.nuisance.models import Nuisances
from treesurr.report.numbers import plain
from treesurr.search.binning import bin_codes
from treesurr.search.steps import TIE, StepProblem, Steps, bands_of, best_steps, milp_steps
from treesurr.settings import Names
from treesurr.study.cohort import Cohort
from treesurr.study.study import Study

# --------------------------------------------------------------------------------------------------
# From an additive model's curves and their best cuts to whole points with one common unit.
# --------------------------------------------------------------------------------------------------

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


# --------------------------------------------------------------------------------------------------
# The point table: a sum of optimal one-variable trees, in whole points.
# --------------------------------------------------------------------------------------------------

SOLVERS = {"native": best_steps, "milp": milp_steps}
# As a share of the outcome's variance. Under a perfect fit, rounding errors must not earn an item.
LEAST_NOISE = 1e-4


class PointTable(Learner):
    """A point score such as Child-Pugh: whole points for ranges of each measurement, added up.

    An additive model g(X) + Σ m_j(S_j) is fitted with the bound's weights. The cuts are proven
    optimal for its curves m_j. The score is an intercept plus a unit times the total of points.

    Parameters
    ----------
    max_cuts : int, list of int or "cv"
        The maximum number of cut-points in the whole table. A list, or "cv" for 4, 8, 16 and 24, is
        chosen by how well the table predicts held-out outcomes.
    max_points : int
        The most points for one item. Fewer are easier to add, but lose more in rounding.
    max_variables : int, optional
        The most items. Of the measurements that the table would otherwise read, it keeps those
        with which the additive model fits best.
    monotone : dict, optional
        By surrogate: 1 if the score must never fall as the value rises, −1 if it must never rise.
    min_samples_leaf : int, optional
        The fewest subjects in a band; by default 5% of all subjects, but from 5 to 50.
    solver : {"native", "milp"}
        Dynamic programming, or the slower integer program with which `verify` confirms it.
    weighting : {"w+", "w2", "w1"}
        The bound's weight. "w+" is the most even, which suits a rule meant for other drugs too.
    variables, n_thresholds, cutoffs, label, nuisances, random_state
        As in `BoundTree`.
    """

    method = "point-table"

    def __init__(
        self,
        *,
        max_cuts: int | Sequence[int] | str = 16,
        max_points: int = 20,
        max_variables: int | None = None,
        variables: Names = None,
        monotone: Monotone = None,
        min_samples_leaf: int | None = None,
        n_thresholds: int = 9,
        cutoffs: Cutoffs = None,
        solver: str = "native",
        weighting: str = "w+",
        label: str = "model",
        nuisances: Nuisances | str | None = None,
        random_state: int | None = 0,
    ) -> None:
        self.max_cuts = max_cuts
        self.max_points = max_points
        self.max_variables = max_variables
        self.variables = variables
        self.monotone = monotone
        self.min_samples_leaf = min_samples_leaf
        self.n_thresholds = n_thresholds
        self.cutoffs = cutoffs
        self.solver = solver
        self.weighting = weighting
        self.label = label
        self.nuisances = nuisances
        self.random_state = random_state

    def rating(self, study: Study, shortcuts: Shortcuts | None) -> Rating:
        """After a fit to `study`: how well the additive model does with each set of surrogates."""
        problem, _ = beside_baseline(study, self, as_seed(self.endpoint_.record.seed), shortcuts)
        model = AdditiveModel.of(problem.cohort.surrogates, problem.labels, problem.weights)
        thresholds = thresholds_for(study, problem.cohort, self.n_thresholds, self.cutoffs)
        explained = model.explained(_has_any(thresholds), directions_for(study, self.monotone))
        return lambda sets: np.array([explained(sorted({*each})) for each in sets.tolist()])

    def _learn(self, study: Study, seed: int, shortcuts: Shortcuts | None) -> Solution:
        sizes = grid("max_cuts", self.max_cuts, [4, 8, 16, 24], rising=True)
        for size in sizes:
            check_number("max_cuts", size, 0, whole=True)
        check_number("max_points", self.max_points, 1, MOST_POINTS, whole=True)
        if self.max_variables is not None:
            check_number("max_variables", self.max_variables, 1, whole=True)
        check_choice("solver", self.solver, list(SOLVERS))
        directions = directions_for(study, self.monotone)
        problem, baseline = beside_baseline(study, self, seed, shortcuts)
        min_rows = leaf_size(self.min_samples_leaf, len(problem.cohort))
        check_number("min_samples_leaf", min_rows, 1, whole=True)
        fitted = nuisances_of(study, self.nuisances, seed, shortcuts)
        search = _Search(
            study, directions, fitted.outcome_limits, item_penalty(fitted), min_rows, self
        )

        thresholds = thresholds_for(
            study, problem.cohort, self.n_thresholds, self.cutoffs, self.variables
        )

        def predicted(size: int, part: Regression, held: Cohort) -> Floats:
            return scores_on(search.table(part, thresholds, size)[0], study, held)

        size = by_held_out_outcomes(study, problem, baseline, sizes, predicted, seed)
        progress.report("Searching for the point table")
        return search.solution(problem, thresholds, int(size))


def _has_any(cuts: Sequence[Sized]) -> Flags:
    return np.array([len(each) > 0 for each in cuts])


def best_subset(pool: list[int], size: int, explained: Callable[[list[int]], float]) -> list[int]:
    """The `size` of the pool that explain the most, by branch and bound (Furnival and Wilson 1974).

    Dropping a member never explains more, so a set that is no better than the best has no part
    that is. The members that are least missed are dropped first.
    """
    tie, best, most = TIE * explained(pool), pool[:size], -np.inf

    def visit(members: list[int], n_settled: int) -> None:
        nonlocal best, most
        if (found := explained(members)) <= most + tie:
            return
        if len(members) == size:
            best, most = members, found
            return
        for place in range(size, n_settled - 1, -1):
            visit(members[:place] + members[place + 1 :], place)

    without = {j: explained([other for other in pool if other != j]) for j in pool}
    visit(sorted(pool, key=lambda j: round(without[j] / (1e4 * tie or 1.0))), 0)
    return sorted(best)


def item_penalty(fitted: FittedNuisances) -> float:
    """Mallows' price for one more parameter, 2σ²/n: chance alone would earn an item half of it."""
    cohort, model = fitted.outcome_cohort, fitted.outcome.model
    assert model is not None
    predicted = model.predict(cohort.predictors) if model.held_out is None else model.held_out
    noise = max(np.mean((cohort.outcome - predicted) ** 2), LEAST_NOISE * cohort.outcome.var())
    return float(f"{2 * noise / len(cohort):.2g}")


@dataclass(frozen=True, eq=False)
class _Search:
    """What stays the same over folds and sizes."""

    study: Study
    directions: Integers
    limits: tuple[float, float]
    item_penalty: float
    min_rows: int
    settings: PointTable

    def table(
        self, problem: Regression, thresholds: Sequence[Floats], max_cuts: int
    ) -> tuple[PointRule, Steps]:
        """The curves are fitted again without any measurement that gets no cut, until all have.

        If too many are then left, the same is done from the best `max_variables` of them.
        """
        cohort, values = problem.cohort, problem.cohort.surrogates
        model = AdditiveModel.of(values, problem.labels, problem.weights)
        codes, allowed = bin_codes(values, thresholds), _has_any(thresholds)
        while True:
            curves = model.curves(allowed, self.directions).at(values)
            steps = SOLVERS[self.settings.solver](
                StepProblem(
                    codes, curves, problem.weights, max_cuts, self.min_rows, self.item_penalty
                )
            )
            if ((is_cut := _has_any(steps.cuts)) < allowed).any():
                allowed &= is_cut
            elif (most := self.settings.max_variables) and allowed.sum() > most:
                explained = model.explained(allowed, self.directions)
                kept = best_subset(np.flatnonzero(allowed).tolist(), int(most), explained)
                allowed = np.isin(np.arange(len(allowed)), kept)
            else:
                break
        read = np.flatnonzero(allowed).tolist()
        bands = [bands_of(codes[:, j], steps.cuts[j]) for j in read]
        heights = [
            band_heights(band, values[:, j], curves[:, j], cohort.weight)
            for j, band in zip(read, bands, strict=True)
        ]
        points = whole_points(heights, bands, cohort.weight, int(self.settings.max_points))
        items = {
            j: (thresholds[j][list(steps.cuts[j])], by_band)
            for j, by_band in zip(read, points.by_band, strict=True)
        }
        level = float(np.average(problem.labels, weights=cohort.weight))
        unit = points.unit
        if read:
            totals = np.sum(
                [p[band] for p, band in zip(points.by_band, bands, strict=True)], axis=0
            )
            unit = matched_unit(problem, totals, unit, self.limits, self.study.randomized)
        return lock_points(self.study, cohort, items, unit, level, self.limits), steps

    def solution(
        self, problem: Regression, thresholds: Sequence[Floats], max_cuts: int
    ) -> Solution:
        """The locked table, with what its record says."""
        rule, steps = self.table(problem, thresholds, max_cuts)
        claim = (
            "Cuts proven optimal: the steps have the least sum of weighted squared errors to the "
            f"additive model's curves, among all tables of at most {counted(max_cuts, 'cut')}, "
            f"with at least {counted(self.min_rows, 'subject')} a band, that cut at the "
            f"{counted(sum(map(len, thresholds)), 'threshold')} fixed beforehand, at a penalty of "
            f"{plain(self.item_penalty)} an item. The proof does not cover the curves, nor the "
            "points, which are scaled to the effect and rounded afterwards."
        )
        if most := self.settings.max_variables:
            claim += (
                f" The curves are those of at most {counted(most, 'measurement')}, with which the "
                "additive model is proven to fit best among those that the table reads without "
                "this limit. A table on other measurements could have a smaller error."
            )
        status = SolverStatus(
            solver=self.settings.solver,
            proven_optimal=True,
            claim=claim,
            objective=steps.objective,
        )
        chosen = {
            "max_cuts": max_cuts,
            "min_samples_leaf": int(self.min_rows),
            "item_penalty": self.item_penalty,
            "thresholds": dict(
                zip(self.study.surrogates, map(np.ndarray.tolist, thresholds), strict=True)
            ),
        }
        why = problem.hopeless or (
            "within max_cuts, min_samples_leaf and monotone, no item explains more of the outcome "
            "than chance would"
        )
        return Solution(rule, status, why, chosen, problem.nuisances)
