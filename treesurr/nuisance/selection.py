"""Choosing a model for a conditional mean by cross-validation."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from treesurr import ties
from treesurr.arrays import Floats, Folds
from treesurr.nuisance.linear import is_binary
from treesurr.nuisance.models import fit_mean, mean_at_draws, predict_mean
from treesurr.parallel import on_one_thread
from treesurr.study.cohort import Cohort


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
    candidates: Mapping[str, Any], X: Floats, y: Floats, folds: Folds | None, seed: int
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
        name = list(tried)[simplest_near_best(errors)]
        held_out = tried[name]
    fit = partial(fit_mean, candidates[name], X, y, seed)
    return MeanModel(name, fit, (0, 1) if binary else None, held_out)


def _out_of_fold(template: Any, X: Floats, y: Floats, folds: Folds, seed: int) -> Floats:
    means = np.empty_like(y)
    for learn, held in folds:
        model = fit_mean(template, X.take(learn, axis=0), y.take(learn, axis=0), seed)
        means[held] = predict_mean(model, X.take(held, axis=0)).reshape(-1, *y.shape[1:])
    return means


def simplest_near_best(losses: Sequence[Floats], errors: float = 1) -> int:
    """The first candidate whose mean loss is within `errors` standard errors of the lowest.

    Each entry has a loss for every held-out subject, so the standard error is that of a paired
    difference. Candidates come simplest first.
    """
    best = min(losses, key=np.mean)
    bar = best + ties.slack(best.mean())
    excesses = (loss - bar for loss in losses)
    return next(i for i, x in enumerate(excesses) if x.mean() <= errors * x.std() / np.sqrt(len(x)))
