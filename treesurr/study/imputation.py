"""Missing measurements: one random completion of a table, by chained equations."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg

from treesurr.arrays import Flags, Floats, Integers
from treesurr.errors import TreesurrError, counted
from treesurr.parallel import on_one_thread
from treesurr.report.findings import Finding
from treesurr.study.cohort import Cohort
from treesurr.ties import PORTABLE, Numerics

# --------------------------------------------------------------------------------------------------
# One random completion of a table with gaps, by chained equations. Arrays in, array out.
# --------------------------------------------------------------------------------------------------

FEWEST_OBSERVED = 10
SWEEPS = 5
# A donor is one of about this many subjects on either side, in the order of their predictions.
NEIGHBOURS = 5


class TooFewObserved(TreesurrError):
    """Column number `column` has only `observed` values. The caller knows its name and its arm."""

    def __init__(self, column: int, observed: int) -> None:
        super().__init__(column, observed)
        self.column, self.observed = column, observed

    def __str__(self) -> str:
        return (
            f"Column {self.column + 1} has {counted(self.observed, 'observed value')}, and "
            f"imputing the others needs at least {FEWEST_OBSERVED}."
        )


@on_one_thread
def completed(
    values: Floats,
    given: Floats,
    rng: np.random.Generator,
    *,
    donors: Flags | None = None,
    numerics: Numerics = PORTABLE,
) -> Floats:
    """A copy of `values` in which each NaN is a random draw among its column's observed values.

    The models' parameters are drawn too, so repeated calls are proper multiple imputations.

    Parameters
    ----------
    values : (n, d) the measurements of one arm.
    given : (n, k) complete predictors, which may be none, collinear, or more than the subjects.
    donors : (n,) the rows that the models and the draws come from; by default all.
    """
    gaps = np.isnan(values)
    donors = np.ones(len(values), dtype=bool) if donors is None else donors
    order = [int(j) for j in np.argsort(gaps.sum(axis=0), kind="stable") if gaps[:, j].any()]
    for j in order:
        if (observed := int((donors & ~gaps[:, j]).sum())) < FEWEST_OBSERVED:
            raise TooFewObserved(j, observed)
    if not order:
        return values.copy()
    table = np.hstack([values, given], dtype=float)
    ready = ~np.isnan(table).any(axis=0)
    # The first pass predicts each column from those that have fewer gaps. If the gaps are nested,
    # as when subjects only drop out, that is already a draw from the joint distribution.
    nested = (gaps[:, order[:-1]] <= gaps[:, order[1:]]).all()
    kinds = np.concatenate([np.zeros(values.shape[1], dtype=int), _kinds(given)])
    for j in order * (1 if nested else 1 + SWEEPS):
        ready[j] = False
        predictors, seen = table[:, ready], donors & ~gaps[:, j]
        wanted = predictors[gaps[:, j]]
        table[gaps[:, j], j] = _draw(
            predictors[seen], table[seen, j], wanted, kinds[ready], rng, numerics
        )
        ready[j] = True
    return table[:, : values.shape[1]]


@on_one_thread
def without_effect(
    values: Floats, given: Floats, treated: Flags, rng: np.random.Generator
) -> Floats:
    """A copy of `values` in which the treated rows lack one draw of the treatment's effect.

    That is the difference between the arms' regressions of a column on `given`, if gaps are missing
    at random. Where too few treated subjects have a column to estimate it, theirs become NaN.
    """
    known = np.isfinite(values[treated]).sum(axis=0) >= FEWEST_OBSERVED
    effects, kinds = np.full(values[treated].shape, np.nan), _kinds(given)

    def means(arm: Flags) -> Floats:
        table, weights = completed(values[arm][:, known], given[arm], rng), _weights(arm.sum(), rng)
        fits = [_regress(given[arm], column, weights, given[treated], kinds) for column in table.T]
        return np.column_stack([predicted for _, _, predicted in fits])

    if known.any():
        effects[:, known] = means(treated) - means(~treated)
    untreated = values.copy()
    untreated[treated] -= effects
    return untreated


def _kinds(given: Floats) -> Integers:
    """2 for an indicator and 1 for any other predictor; the measurements are of kind 0.

    Hundreds of strata must not flatten the slope on an earlier visit, so each kind of predictor is
    penalized for its own number.
    """
    indicators = ((given == given.min(axis=0)) | (given == given.max(axis=0))).all(axis=0)
    return np.asarray(1 + indicators)


def _weights(n: int, rng: np.random.Generator) -> Floats:
    """A Bayesian bootstrap's, with a mean of 1."""
    weights = rng.exponential(size=n)
    return np.asarray(weights / weights.mean())


def _draw(
    known: Floats,
    observed: Floats,
    wanted: Floats,
    kinds: Integers,
    rng: np.random.Generator,
    numerics: Numerics,
) -> Floats:
    """For each row of `wanted`, its prediction plus a like subject's residual, on the support.

    The weights are a Bayesian bootstrap. They draw the coefficients and the residuals'
    distribution together, without assuming that it is normal or of constant variance.
    """
    weights = _weights(len(observed), rng)
    fitted, residuals, predicted = _regress(known, observed, weights, wanted, kinds)
    draws = predicted + residuals[_neighbours(fitted, weights, predicted, rng, numerics)]
    support = np.unique(observed)
    return support[np.searchsorted(support[:-1] / 2 + support[1:] / 2, draws)]


def _regress(
    known: Floats, observed: Floats, weights: Floats, wanted: Floats, kinds: Integers
) -> tuple[Floats, Floats, Floats]:
    """Weighted ridge regression: fitted values, residuals freed of leverage, and predictions."""
    varying = np.ptp(known, axis=0) > 0
    known, wanted, kinds = known[:, varying], wanted[:, varying], kinds[varying]
    n, k = known.shape
    centre, spread, mean = weights @ known / n, known.std(axis=0), weights @ observed / n
    known, wanted = (known - centre) / spread, (wanted - centre) / spread
    weighted = known * weights[:, None]
    # The penalty is next to nothing until the predictors are a good share of the subjects.
    penalty = np.diag(np.bincount(kinds)[kinds] * k / n)
    inverse = linalg.inv(weighted.T @ known + penalty) if k else penalty
    slopes = inverse @ (weighted.T @ (observed - mean))
    leverage = weights / n + np.einsum("ij,ij->i", weighted @ inverse, known)
    # Unlike BLAS, einsum gives equal rows equal sums, and so keeps ties.
    fitted, predicted = (mean + np.einsum("ij,j->i", rows, slopes) for rows in (known, wanted))
    return fitted, (observed - fitted) / np.sqrt(1 - leverage), predicted


def _neighbours(
    fitted: Floats, weights: Floats, predicted: Floats, rng: np.random.Generator, numerics: Numerics
) -> Integers:
    """For each prediction, a subject whose fitted value is near or equal, chosen by weight."""
    order = np.argsort(fitted, kind="stable")
    ranks = np.concatenate([[0], weights[order].cumsum()])
    slack = numerics.slack(np.abs(fitted).max())
    first = ranks[np.searchsorted(fitted[order], predicted - slack, side="left")]
    last = ranks[np.searchsorted(fitted[order], predicted + slack, side="right")]
    middle = (first + last) / 2
    low = np.minimum(first, middle - NEIGHBOURS).clip(min=0)
    high = np.maximum(last, middle + NEIGHBOURS).clip(max=ranks[-1])
    return order[np.searchsorted(ranks[1:-1], rng.uniform(low, high))]


# --------------------------------------------------------------------------------------------------
# Missing surrogates in learning: one random completion of each subject who has some of them.
# --------------------------------------------------------------------------------------------------

SEED = 0


def imputed(cohort: Cohort, names: Sequence[str], *, with_outcome: bool) -> Cohort:
    """The cohort with its gaps drawn afresh from its own rows, within each arm.

    To be learned from, the draws must know the outcome, or they would weaken its tie to the
    surrogates. To be judged on, they must not, or a subject's outcome would predict itself.
    """
    if not cohort.imputed.any():
        return cohort
    values, rng = np.where(cohort.imputed, np.nan, cohort.surrogates), np.random.default_rng(SEED)
    given, arm = cohort.covariates, np.nan_to_num(cohort.treatment, nan=2)
    if with_outcome:
        given = np.column_stack([given, np.nan_to_num(cohort.outcome), cohort.has_outcome])
    given = np.column_stack([given, arm == 1, arm == 2])
    groups = [cohort.passes & (arm == code) for code in np.unique(arm[cohort.passes])]
    # An arm with too few values of its own borrows from the others, with the arm as a predictor.
    if any(((~cohort.imputed[rows]).sum(axis=0) < FEWEST_OBSERVED).any() for rows in groups):
        groups = [cohort.passes]
    for rows in groups:
        try:
            values[rows] = completed(values[rows], given[rows], rng, numerics=cohort.numerics)
        except TooFewObserved as error:
            raise TreesurrError(
                f'Surrogate "{names[error.column]}" is known for only '
                f"{counted(error.observed, 'subject')} of those learned from, too few to impute "
                "the others. Leave it out."
            ) from None
    return replace(cohort, surrogates=values)


def check_imputable(cohort: Cohort, names: Sequence[str], arms: Sequence[str]) -> None:
    """Refuse a surrogate whose effect would be made up, since an arm has hardly any of it."""
    for code, arm in enumerate(arms):
        gaps = cohort.imputed[cohort.passes & (cohort.treatment == code)]
        for name, column in zip(names, gaps.T, strict=True):
            if column.any() and (known := int((~column).sum())) < FEWEST_OBSERVED:
                raise TreesurrError(
                    f'Surrogate "{name}" is known for {counted(known, "subject")} of arm "{arm}", '
                    f"and imputing it needs at least {FEWEST_OBSERVED}. Leave it out."
                )


def unmeasured_cautions(
    cohort: Cohort, names: Sequence[str], trials: Sequence[str]
) -> list[Finding]:
    """A caution for each surrogate that some trial never measured."""
    passing, found = cohort.take(cohort.passes), []
    for name, gaps in zip(names, passing.imputed.T, strict=True):
        if lacking := np.setdiff1d(passing.trial, passing.trial[~gaps]).tolist():
            without = [trials[at] for at in lacking]
            found.append(Finding.of("surrogate-unmeasured", column=name, trials=without))
    return found
