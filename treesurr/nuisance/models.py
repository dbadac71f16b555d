"""The models for a conditional mean: the settings, the families, and the choice among them."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import sklearn
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from sklearn.linear_model import LogisticRegression
from sklearn.multioutput import MultiOutputRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from treesurr.arrays import Floats, Folds
from treesurr.errors import TreesurrError, check_choice, check_number
from treesurr.nuisance.interactions import Pairs, WithProducts
from treesurr.nuisance.regressors import BoostedTrees, Forest, Limits, Linear, is_binary
from treesurr.parallel import on_one_thread
from treesurr.study.cohort import Cohort
from treesurr.ties import PORTABLE, Numerics

# --------------------------------------------------------------------------------------------------
# The families of models for a conditional mean, and the paper's own settings.
# --------------------------------------------------------------------------------------------------

_VERSION = tuple(map(int, sklearn.__version__.split(".")[:2]))

SMALL_FOREST: dict[str, Any] = {
    "n_estimators": 40,
    "min_samples_leaf": 20,
    "max_features": 0.5,
    "max_samples": 0.5,
}


class Boosting(RegressorMixin, BaseEstimator):
    """Shallow boosted trees with early stopping, whose leaves shrink with the data."""

    def __init__(self, random_state: int | None = None, numerics: Numerics = PORTABLE) -> None:
        self.random_state = random_state
        self.numerics = numerics

    def fit(self, X: Floats, y: Floats) -> Self:
        # Early stopping has an absolute tolerance, so the target's units must not matter.
        self.centre_, self.scale_ = y.mean(), y.std() or 1.0
        self.model_ = _boosted_trees(
            self.numerics,
            max_depth=4,
            max_iter=250,
            learning_rate=0.12,
            min_samples_leaf=int(np.clip(len(y) // 25, 5, 20)),
            validation_fraction=0.15,
            n_iter_no_change=8,
            tol=1e-4,
            random_state=self.random_state,
        ).fit(X, (y - self.centre_) / self.scale_)
        return self

    def predict(self, X: Floats) -> Floats:
        return self.centre_ + self.scale_ * self.model_.predict(X)

    def predict_draws(self, X: Floats, draws: Floats) -> Floats:
        return self.centre_ + self.scale_ * mean_at_draws(self.model_, X, draws)


def logistic(penalty: float, **settings: Any) -> LogisticRegression:
    """Logistic regression with this ridge penalty, which scikit-learn 1.10 has renamed."""
    strength = {"C": 1 / penalty} if _VERSION < (1, 10) else {"alpha": penalty}
    return LogisticRegression(**strength, **settings)


def small_forest(n_rows: int, seed: int | None, numerics: Numerics) -> RandomForestRegressor:
    """scikit-learn's forest. It gets a count of rows, as its versions round a share otherwise."""
    count = {"max_samples": max(int(SMALL_FOREST["max_samples"] * n_rows), 1)}
    settings = SMALL_FOREST if numerics.follows_scikit_learn else SMALL_FOREST | count
    return RandomForestRegressor(**settings, random_state=seed)


def _boosted_trees(numerics: Numerics, **settings: Any) -> Any:
    if numerics.follows_scikit_learn:
        return HistGradientBoostingRegressor(**settings, early_stopping=True)
    return BoostedTrees(**settings)


class Stacked(RegressorMixin, BaseEstimator):
    """A linear model, plus a flexible one fitted to what that leaves unexplained."""

    def __init__(self, linear: Any, flexible: Any) -> None:
        self.linear = linear
        self.flexible = flexible

    def fit(self, X: Floats, y: Floats) -> Self:
        self.linear_ = copy(self.linear).fit(X, y)
        self.flexible_ = copy(self.flexible).fit(X, y - self.linear_.predict(X))
        return self

    def predict(self, X: Floats) -> Floats:
        return self.linear_.predict(X) + self.flexible_.predict(X)

    def predict_draws(self, X: Floats, draws: Floats) -> Floats:
        return mean_at_draws(self.linear_, X, draws) + mean_at_draws(self.flexible_, X, draws)


def families(
    limits: Limits = None, numerics: Numerics = PORTABLE, products: Pairs = ()
) -> dict[str, Any]:
    """The default candidates, simplest first. The linear models include any `products`."""
    linear = WithProducts(products, limits) if products else Linear(limits)
    return {
        "linear": linear,
        "boosting": Boosting(numerics=numerics),
        "linear+boosting": Stacked(linear, Boosting(numerics=numerics)),
    }


def sampler_families() -> dict[str, Any]:
    """The candidates for the sampler's mean, simplest first."""
    return {"linear": Linear(), "linear+forest": Stacked(Linear(), Forest(**SMALL_FOREST))}


def paper_boosting(numerics: Numerics) -> Any:
    """The paper's outcome model."""
    return _boosted_trees(
        numerics,
        max_depth=6,
        min_samples_leaf=50,
        learning_rate=0.05,
        max_iter=400,
        validation_fraction=0.1,
        n_iter_no_change=20,
    )


def paper_logistic() -> Any:
    """The paper's propensity and surrogate score."""
    return make_pipeline(StandardScaler(), logistic(1.0, max_iter=1000))


def fit_mean(template: Any, X: Floats, y: Floats, seed: int) -> Any:
    """A seeded and fitted copy of `template`; the mean if there is nothing to learn from."""
    if X.shape[1] == 0 or len(y) < 4 or not np.ptp(y, axis=0).any():
        return DummyRegressor().fit(X, y)
    if y.shape[1:] == (1,) and not isinstance(template, MultiOutputRegressor):
        y = y[:, 0]
    model = clone(template)
    unseeded = [
        k for k, v in model.get_params().items() if k.endswith("random_state") and v is None
    ]
    with warnings.catch_warnings():
        # A forest on a handful of subjects complains of its half-samples, and then loses anyway.
        warnings.filterwarnings("ignore", message=".*max_samples")
        return model.set_params(**dict.fromkeys(unseeded, seed)).fit(X, y)


def predict_mean(model: Any, X: Floats) -> Floats:
    """The conditional mean from a regressor, or the probability of 1 from a classifier."""
    if hasattr(model, "predict_proba"):
        return model.predict_proba(X)[:, 1]
    return np.asarray(model.predict(X), dtype=float)


def mean_at_draws(model: Any, X: Floats, draws: Floats) -> Floats:
    """`predict_mean` (n, L) for each row of X (n, k) beside each of its draws (d, n, L).

    Our own models read X once, and not once for every draw.
    """
    if isinstance(model, Linear | Boosting | BoostedTrees | Stacked):
        return model.predict_draws(X, draws)
    d, n, n_draws = draws.shape
    table = np.hstack([X.repeat(n_draws, axis=0), draws.reshape(d, -1).T])
    return predict_mean(model, table).reshape(n, n_draws)


# --------------------------------------------------------------------------------------------------
# What the user may say about the nuisance models.
# --------------------------------------------------------------------------------------------------

DEFAULT_CLIP = {"auto": (0.02, 0.98), "paper": (0.3, 0.7)}


class Nuisances(BaseEstimator):
    """How to estimate the conditional means that a learner needs.

    Each model is None (as the preset says), "linear", "boosting", "linear+boosting", or any
    scikit-learn estimator.

    Parameters
    ----------
    preset : {"auto", "paper"}
        "auto" chooses each model by cross-validation; "paper" uses the paper's fixed settings.
    outcome_model
        For ĥ(x, s) = E[Y | x, s].
    propensity_model
        For e(x) = P(T=1 | x). A randomized study uses the treated share instead.
    surrogate_score_model
        For ρ(x, s) = P(T=1 | x, s).
    clip : (float, float), optional
        Bounds on an estimated propensity score: (0.02, 0.98) by default, (0.3, 0.7) in the paper.
    interactions : bool
        Add to the linear outcome models the products of two columns that the data clearly call
        for. If there are none, or the outcome model has no linear part, nothing changes.
    """

    def __init__(
        self,
        *,
        preset: str = "auto",
        outcome_model: Any = None,
        propensity_model: Any = None,
        surrogate_score_model: Any = None,
        clip: tuple[float, float] | None = None,
        interactions: bool = False,
    ) -> None:
        self.preset = preset
        self.outcome_model = outcome_model
        self.propensity_model = propensity_model
        self.surrogate_score_model = surrogate_score_model
        self.clip = clip
        self.interactions = interactions


def as_nuisances(given: Nuisances | str | None) -> Nuisances:
    """A learner's `nuisances` argument as checked settings."""
    if not isinstance(given, Nuisances):
        given = Nuisances(preset="auto" if given is None else given)
    check_choice("The nuisance preset", given.preset, list(DEFAULT_CLIP))
    for role in ("outcome_model", "propensity_model", "surrogate_score_model"):
        candidates(given, role)
    clip_bounds(given)
    if not isinstance(given.interactions, bool | np.bool_):
        raise TreesurrError(f"interactions must be true or false; got {given.interactions!r}.")
    return given


def candidates(
    settings: Nuisances,
    role: str,
    limits: Limits = None,
    numerics: Numerics = PORTABLE,
    products: Pairs = (),
) -> dict[str, Any]:
    """The models to choose among for one role, by name and simplest first."""
    given = getattr(settings, role)
    if given is None and settings.preset == "auto":
        return families(limits, numerics, products)
    if given is None and role == "outcome_model":
        return {"the paper's boosting": paper_boosting(numerics)}
    if given is None:
        return {"the paper's logistic regression": paper_logistic()}
    if isinstance(given, str):
        check_choice(role, given, list(families()))
        return {given: families(limits, numerics, products)[given]}
    if isinstance(given, type) or not (hasattr(given, "fit") and hasattr(given, "get_params")):
        raise TreesurrError(f"{role} must be a name or a scikit-learn estimator; got {given!r}.")
    return {type(given).__name__: given}


def clip_bounds(settings: Nuisances) -> tuple[float, float]:
    """The lowest and highest propensity allowed."""
    bounds = DEFAULT_CLIP[settings.preset] if settings.clip is None else settings.clip
    if not isinstance(bounds, list | tuple) or len(bounds) != 2:
        raise TreesurrError(f"clip must be two numbers, such as (0.05, 0.95); got {bounds!r}.")
    check_number("The lower bound of clip", bounds[0], 1e-6, 0.5)
    check_number("The upper bound of clip", bounds[1], 0.5, 1 - 1e-6)
    return float(bounds[0]), float(bounds[1])


# --------------------------------------------------------------------------------------------------
# Choosing a model for a conditional mean by cross-validation.
# --------------------------------------------------------------------------------------------------


@dataclass(frozen=True, eq=False)
class MeanModel:
    """A conditional mean, with its out-of-fold predictions if it was cross-validated.

    Those are often all that is wanted, so the `model` on everyone is fitted only when first used.
    """

    name: str
    fit: Callable[[], Any]
    limits: tuple[float, float] | None
    held_out: Floats | None

    @cached_property
    def model(self) -> Any:
        return self.fit()

    @on_one_thread
    def predict(self, X: Floats) -> Floats:
        """The mean at each row of X; within any `limits`, as a probability has."""
        return self._limited(predict_mean(self.model, X))

    @on_one_thread
    def predict_draws(self, X: Floats, draws: Floats) -> Floats:
        """Likewise, for each row of X beside each of its draws."""
        return self._limited(mean_at_draws(self.model, X, draws))

    def _limited(self, means: Floats) -> Floats:
        return np.clip(means, *self.limits) if self.limits else means


def nuisance_folds(cohort: Cohort, seed: int) -> Folds:
    """Five folds, or three where there are rows enough for that to lose little."""
    return cohort.folds(5 if len(cohort) < 1000 else 3, seed)


@on_one_thread
def choose_mean_model(
    candidates: Mapping[str, Any],
    X: Floats,
    y: Floats,
    folds: Folds | None,
    seed: int,
    numerics: Numerics = PORTABLE,
) -> MeanModel:
    """Fit the candidate that cross-validation prefers; with no `folds`, the first."""
    binary = y.ndim == 1 and is_binary(y)
    name, held_out = next(iter(candidates)), None
    if folds is not None:
        tried = {key: _out_of_fold(model, X, y, folds, seed) for key, model in candidates.items()}
        if binary:
            tried = {key: np.clip(means, 0, 1) for key, means in tried.items()}
        misses = ((y - means).reshape(len(y), -1) for means in tried.values())
        errors = [np.einsum("ij,ij->i", miss, miss) for miss in misses]
        name = list(tried)[simplest_near_best(errors, numerics)]
        held_out = tried[name]
    fit = partial(fit_mean, candidates[name], X, y, seed)
    return MeanModel(name, fit, (0, 1) if binary else None, held_out)


def _out_of_fold(template: Any, X: Floats, y: Floats, folds: Folds, seed: int) -> Floats:
    means = np.empty_like(y)
    for learn, held in folds:
        model = fit_mean(template, X.take(learn, axis=0), y.take(learn, axis=0), seed)
        means[held] = predict_mean(model, X.take(held, axis=0)).reshape(-1, *y.shape[1:])
    return means


def simplest_near_best(losses: Sequence[Floats], numerics: Numerics, errors: float = 1) -> int:
    """The first candidate whose mean loss is within `errors` standard errors of the lowest.

    Each entry has a loss for every held-out subject, so the standard error is that of a paired
    difference. Candidates come simplest first.
    """
    best = min(losses, key=np.mean)
    bar = best + numerics.slack(best.mean())
    excesses = (loss - bar for loss in losses)
    return next(i for i, x in enumerate(excesses) if x.mean() <= errors * x.std() / np.sqrt(len(x)))
