"""Linear fits on standardized surrogates, so that a penalty treats all units alike."""

import math
import warnings
from collections.abc import Iterable
from itertools import combinations

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Lasso, QuantileRegressor

from treesurr.arrays import Floats
from treesurr.errors import caution

# Directions weaker than this, relative to the strongest, are repeats of other columns.
# Fitting them would mistake the rounding of a derived column for signal.
RANK_TOLERANCE = 1e-3
TIE = 1e-9
MOST_SUBSETS = 50_000
LASSO_STEPS = np.array([0.3, 0.1, 0.03, 0.01, 0.003, 0.001, 0.0])


def standardizing(surrogates: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Each column's weighted mean, and its standard deviation (infinite if it is constant)."""
    centre = np.average(surrogates, axis=0, weights=weights)
    spread = np.sqrt(np.average((surrogates - centre) ** 2, axis=0, weights=weights))
    return centre, np.where(np.ptp(surrogates[weights > 0], axis=0) > 0, spread, np.inf)


def penalized_least_squares(design: Floats, target: Floats, alpha: float) -> tuple[Floats, bool]:
    """The β that minimizes ½‖target − design·β‖² + alpha·‖β‖₁, and whether it was reached."""
    if alpha == 0 or not target.any():
        return np.linalg.lstsq(design, target, rcond=RANK_TOLERANCE)[0], True
    lasso = Lasso(alpha / len(target), fit_intercept=False, precompute=True, tol=1e-9)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        lasso.set_params(max_iter=200_000).fit(design, target)
    return lasso.coef_, lasso.n_iter_ < lasso.max_iter


def caution_on_repeats(surrogates: Floats) -> None:
    """Say if some surrogates are, to within rounding, combinations of others."""
    varying = surrogates[:, np.ptp(surrogates, axis=0) > 0]
    standard = (varying - varying.mean(axis=0)) / varying.std(axis=0)
    if standard.size and np.linalg.matrix_rank(standard, rtol=RANK_TOLERANCE) < standard.shape[1]:
        caution("surrogates-collinear")


def best_subset(design: Floats, target: Floats, size: int) -> tuple[Floats, bool]:
    """Least squares on the best `size` columns, and whether every subset was tried.

    Where there are too many, columns are added greedily and then swapped until no swap helps.
    """
    n_columns = design.shape[1]
    size = min(size, n_columns)
    small = np.asarray(np.linalg.qr(np.column_stack([design, target]), mode="r"))
    tie = TIE * (target @ target) or 1.0

    def fit(columns: tuple[int, ...]) -> Floats:
        slopes = np.zeros(n_columns)
        slopes[list(columns)] = penalized_least_squares(small[:, columns], small[:, -1], 0)[0]
        return slopes

    def loss(columns: tuple[int, ...]) -> int:
        return round(np.sum((small[:, -1] - small[:, :-1] @ fit(columns)) ** 2) / tie)

    def with_one_more(columns: Iterable[int]) -> list[tuple[int, ...]]:
        return [tuple(sorted({*columns, j})) for j in range(n_columns) if j not in columns]

    if math.comb(n_columns, size) <= MOST_SUBSETS:
        return fit(min(combinations(range(n_columns), size), key=loss)), True
    best: tuple[int, ...] = ()
    for _ in range(size):
        best = min(with_one_more(best), key=loss)
    while True:
        swaps = (new for kept in combinations(best, size - 1) for new in with_one_more(kept))
        swapped = min(swaps, key=loss)
        if loss(swapped) >= loss(best):
            return fit(best), False
        best = swapped


def least_absolute(
    design: Floats, target: Floats, weights: Floats, alpha: float
) -> tuple[Floats, float]:
    """The β and level that minimize half the weighted mean absolute error + alpha·‖β‖₁."""
    # The linear program has absolute tolerances; the solution scales with the target.
    middle, scale = float(np.median(target)), float(target.std()) or 1.0
    model = QuantileRegressor(quantile=0.5, alpha=alpha, solver="highs-ipm")
    model.fit(design, (target - middle) / scale, sample_weight=weights / weights.mean())
    return scale * model.coef_, middle + scale * float(model.intercept_)


def lasso_grid(design: Floats, target: Floats) -> list[float]:
    """Penalties down from the one that would leave no term, to two digits."""
    largest = np.abs(design.T @ target).max()
    return [float(f"{alpha:.2g}") for alpha in largest * LASSO_STEPS]
