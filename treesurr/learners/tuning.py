"""Settings left to cross-validation: "cv" for a standard grid, or a list of values to try."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import numpy as np

from treesurr import progress
from treesurr.arrays import Floats
from treesurr.errors import TreesurrError, check_number
from treesurr.nuisance.selection import simplest_near_best

Setting = TypeVar("Setting")

N_FOLDS = 5


def grid(name: str, given: Any, standard: Sequence[Any], *, rising: bool) -> list[Any]:
    """The values to try for one setting, the one that gives the simplest rule first."""
    if isinstance(given, str):
        if given != "cv":
            raise TreesurrError(
                f'{name} must be a number, a list of numbers or "cv"; got "{given}".'
            )
        given = standard
    if not isinstance(given, list | tuple | range | np.ndarray):
        return [given]
    if len(given) == 0:
        raise TreesurrError(f"{name} is an empty list. Give at least one value to try.")
    for value in given:
        check_number(f"Each value of {name}", value, 0)
    return sorted((np.asarray(value).item() for value in given), reverse=not rising)


def penalty_grid(root_loss: float) -> list[float]:
    """Leaf penalties from a thirtieth of a single leaf's loss down to none, to two digits."""
    return [float(f"{share * root_loss:.2g}") for share in (0.03, 0.01, 0.003, 0.001, 0.0)]


def cross_validate(
    candidates: Sequence[Setting],
    folds: Callable[[], Iterable[tuple[Any, ...]]],
    held_out_losses: Callable[..., Floats],
    errors: float = 1,
) -> Setting:
    """The simplest candidate that predicts held-out subjects within `errors` SE of the best.

    `held_out_losses` gets a candidate and the parts of a fold, usually its two sets of rows.
    """
    if len(candidates) == 1:
        return candidates[0]
    losses: list[list[Floats]] = [[] for _ in candidates]
    for done, fold in enumerate(folds()):
        for tried, candidate in enumerate(candidates):
            progress.report("Cross-validating", (done + tried / len(candidates)) / N_FOLDS)
            with progress.listening(None):
                losses[tried].append(held_out_losses(candidate, *fold))
    return candidates[simplest_near_best(list(map(np.concatenate, losses)), errors)]
