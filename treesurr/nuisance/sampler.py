"""Drawing the surrogates that a subject might have had in either arm."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import RidgeCV
from sklearn.multioutput import MultiOutputRegressor
from sklearn.preprocessing import StandardScaler
from sklearn.utils import get_tags

from treesurr.arrays import Floats, Integers
from treesurr.errors import TreesurrError, check_choice
from treesurr.nuisance import models
from treesurr.nuisance.models import (
    MeanModel,
    Stacked,
    choose_mean_model,
    nuisance_folds,
    small_forest,
)
from treesurr.nuisance.regressors import PENALTIES
from treesurr.study.cohort import Cohort
from treesurr.ties import PORTABLE, Numerics

# --------------------------------------------------------------------------------------------------
# The sampler's models as version 0.1 fitted them.
#
# A sampling endpoint keeps its fingerprint only if the forest is scikit-learn's own. So is the line
# whose residuals it is given, since their last bits broke the forest's ties in released endpoints.
# --------------------------------------------------------------------------------------------------


class _Linear(RegressorMixin, BaseEstimator):
    def fit(self, X: Floats, y: Floats) -> Self:
        self.scaler_ = StandardScaler().fit(X)
        ridge = RidgeCV(alphas=PENALTIES, alpha_per_target=y.ndim > 1)
        self.model_ = ridge.fit(self.scaler_.transform(X), y)
        return self

    def predict(self, X: Floats) -> Floats:
        return self.model_.predict(self.scaler_.transform(X))


class _Forest(RegressorMixin, BaseEstimator):
    def __init__(self, random_state: int | None = None, numerics: Numerics = PORTABLE) -> None:
        self.random_state = random_state
        self.numerics = numerics

    def fit(self, X: Floats, y: Floats) -> Self:
        forest = small_forest(len(y), self.random_state, self.numerics)
        self.model_ = forest.fit(X, self.numerics.summable(y))
        return self

    def predict(self, X: Floats) -> Floats:
        return self.model_.predict(X)


def released_families(numerics: Numerics) -> dict[str, Any]:
    """The candidates for the sampler's mean, simplest first."""
    return {"linear": _Linear(), "linear+forest": Stacked(_Linear(), _Forest(numerics=numerics))}


# --------------------------------------------------------------------------------------------------
# Drawing the surrogates that a subject might have had in either arm.
# --------------------------------------------------------------------------------------------------

# A surrogate is drawn by rank if it has this few values, or this share of subjects at one value.
FEW_VALUES, PILE = 12, 0.1
CELLS_PER_VALUE = 4


class Sampler(Protocol):
    """What a user's own sampler must do. All its chance must come from `rng`."""

    def fit(self, covariates: Floats, treatment: Floats, surrogates: Floats) -> Any:
        """Learn p(S | x, t) from arrays of shapes (n, k), (n,) and (n, d)."""

    def sample(
        self, covariates: Floats, arm: int, n_draws: int, rng: np.random.Generator
    ) -> Floats:
        """Draws of shape (n, n_draws, d) for these subjects in `arm`, which is 0 or 1."""


def mean_models(
    given: Any, preset: str, as_released: bool = False, numerics: Numerics = PORTABLE
) -> dict[str, Any]:
    """The candidates for E[S | x, t], from a name, a regressor or the preset."""
    families = released_families(numerics) if as_released else models.sampler_families()
    if given is None:
        return families if preset == "auto" else {"the paper's forest": RandomForestRegressor()}
    if isinstance(given, str):
        check_choice("sampler", given, list(families))
        return {given: families[given]}
    if not isinstance(given, BaseEstimator) or not hasattr(given, "predict"):
        raise TreesurrError(
            "sampler must be a name, a scikit-learn regressor, or an object with the methods fit "
            f"and sample; got {given!r}."
        )
    many = get_tags(given).target_tags.multi_output
    return {type(given).__name__: given if many else MultiOutputRegressor(given)}


@dataclass(frozen=True, eq=False)
class _Ranked:
    """One discrete surrogate in one arm, whose donors are in equal strata by predicted mean.

    A donor lends a rank within their stratum, which is read off in the subject's stratum. So a
    draw is always an observed value, and still follows the covariates.
    """

    fitted_means: Floats
    quantiles: Floats
    starts: Integers
    ranks: Floats

    @classmethod
    def of(cls, values: Floats, held_out: Floats, fitted: Floats, order_of_ties: Floats) -> Self:
        n = len(values)
        n_strata = max(1, min(round(n ** (1 / 3)), n // 25))
        by_mean = np.lexsort((np.random.default_rng(0).random(n), held_out))
        strata = np.argsort(by_mean) * n_strata // n
        order = np.lexsort((order_of_ties, values, strata))
        starts = np.searchsorted(strata[order], np.arange(n_strata + 1))
        ranks = (np.argsort(order) - starts[strata] + 0.5) / np.diff(starts)[strata]
        return cls(np.sort(fitted), values[order], starts, ranks)

    def draw(self, means: Floats, donors: Integers, rng: np.random.Generator) -> Floats:
        # Subjects with equal means may span several strata; each draw takes one of those.
        low = np.searchsorted(self.fitted_means, means - 1e-9)[:, None]
        high = np.searchsorted(self.fitted_means, means + 1e-9)[:, None]
        place = np.minimum(low + rng.random(donors.shape) * (high - low), len(self.ranks) - 1)
        strata = np.searchsorted(self.starts, place, side="right") - 1
        within = self.ranks[donors] * np.diff(self.starts)[strata]
        return self.quantiles[self.starts[strata] + within.astype(int)]


def _latent(residuals: Floats, j: int, rng: np.random.Generator) -> Floats:
    """A plausible unrounded residual of surrogate j, given each donor's other residuals.

    Ranking tied donors by it, and not at random, keeps j's correlation with the others.
    """
    others = np.delete(residuals, j, axis=1)
    explained = others @ np.linalg.lstsq(others, residuals[:, j], rcond=1e-9)[0]
    return explained + rng.normal(size=len(residuals)) * (residuals[:, j] - explained).std()


@dataclass(frozen=True, eq=False)
class _Arm:
    mean: MeanModel
    residuals: Floats  # (d, donors), in the surrogates' units
    ranked: dict[int, _Ranked]


class ResidualSampler:
    """Each arm's fitted mean plus the out-of-fold residuals of a random donor in that arm.

    A donor lends all residuals at once, so the surrogates keep their correlation.
    """

    def __init__(self, cohort: Cohort, candidates: Sequence[Mapping[str, Any]], seed: int) -> None:
        """Fit to `cohort`, choosing among `candidates[arm]` in each arm."""
        S = cohort.surrogates
        self.centre, self.spread = S.mean(axis=0), np.where(S.std(axis=0) > 0, S.std(axis=0), 1.0)
        tallies = [np.unique(column, return_counts=True) for column in S.T]
        self.support = [values for values, _ in tallies]
        self.discrete = [len(n) <= FEW_VALUES or n.max() >= PILE * len(S) for _, n in tallies]
        # Repeats show that a surrogate is recorded in steps; copies of one person are no repeats.
        people = len(np.unique(cohort.person))
        self.stepped = [len(v) <= people / 2 or (v == v.round()).all() for v in self.support]
        self.arms = [
            self._fit_arm(cohort.take(cohort.treatment == arm), candidates[arm], seed)
            for arm in (0, 1)
        ]

    def _fit_arm(self, cohort: Cohort, candidates: Mapping[str, Any], seed: int) -> _Arm:
        X, standard = cohort.covariates, (cohort.surrogates - self.centre) / self.spread
        folds, numerics = nuisance_folds(cohort, seed), cohort.numerics
        mean = choose_mean_model(candidates, X, standard, folds, seed, numerics)
        assert mean.held_out is not None
        fitted, rng = mean.predict(X).reshape(standard.shape), np.random.default_rng(seed)
        # Centred so that the arm's draws average to the arm's real surrogates.
        residuals = standard - mean.held_out
        residuals += (standard - fitted).mean(axis=0) - residuals.mean(axis=0)
        ranked = {}
        for j in np.flatnonzero(self.discrete).tolist():
            # Without covariates, a held-out mean is a plain sum of the data.
            held_out = numerics.for_data(plain=X.shape[1] == 0).ranks(mean.held_out[:, j])
            latent = numerics.ranks(_latent(residuals, j, rng))
            ranked[j] = _Ranked.of(cohort.surrogates[:, j], held_out, fitted[:, j], latent)
        return _Arm(mean, np.ascontiguousarray((self.spread * residuals).T), ranked)

    def sample(
        self, covariates: Floats, arm: int, n_draws: int, rng: np.random.Generator
    ) -> Floats:
        """Draws of shape (n, n_draws, d), all on the observed support."""
        model = self.arms[arm]
        means = model.mean.predict(covariates).reshape(len(covariates), -1)
        donors = rng.integers(model.residuals.shape[1], size=(len(covariates), n_draws))
        draws = np.empty((len(self.support), *donors.shape))
        for j, (values, drawn) in enumerate(zip(self.support, draws, strict=True)):
            if j in model.ranked:
                drawn[:] = model.ranked[j].draw(means[:, j], donors, rng)
                continue
            model.residuals[j].take(donors, out=drawn, mode="clip")
            drawn += self.centre[j] + self.spread[j] * means[:, j, None]
            drawn.clip(values[0], values[-1], out=drawn)
            if self.stepped[j]:
                drawn[:] = _nearest(values, drawn)
        return np.moveaxis(draws, 0, 2)


def _nearest(support: Floats, values: Floats) -> Floats:
    """The nearest of the sorted `support` to each value in its range; the lower, if two are.

    A binary search for each draw was most of the sampler's time. A table of equal cells gives the
    first candidate instead, and only the few values that lie past it are searched for.
    """
    borders = np.append((support[1:] + support[:-1]) / 2, np.inf)
    n_cells = CELLS_PER_VALUE * len(support)
    scale = n_cells / (support[-1] - support[0] or 1.0)
    cells = ((borders[:-1] - support[0]) * scale).astype(np.intp)
    first = np.searchsorted(cells, np.arange(n_cells + 1))
    places = first.take(((values - support[0]) * scale).astype(np.intp))
    places += borders.take(places) < values
    further = np.flatnonzero(borders.take(places) < values)
    places.put(further, np.searchsorted(borders, values.take(further)))
    return support.take(places)
