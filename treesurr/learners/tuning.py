"""The class of rules that is searched: its questions, and the settings left to cross-validation."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from treesurr import progress
from treesurr.arrays import Floats, Integers
from treesurr.errors import TreesurrError, caution, check_number, counted, suggestion
from treesurr.nuisance.models import simplest_near_best
from treesurr.report.numbers import plain
from treesurr.search.binning import ColumnCutoffs, choose_thresholds, listed_cutoffs
from treesurr.search.solve import TreeLimits
from treesurr.settings import Names
from treesurr.study.cohort import Cohort
from treesurr.study.roles import as_list
from treesurr.study.study import Study
from treesurr.tables.words import normalized
from treesurr.ties import Numerics

# --------------------------------------------------------------------------------------------------
# Settings left to cross-validation: "cv" for a standard grid, or a list of values to try.
# --------------------------------------------------------------------------------------------------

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
    numerics: Numerics,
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
    return candidates[simplest_near_best(list(map(np.concatenate, losses)), numerics, errors)]


# --------------------------------------------------------------------------------------------------
# The questions that a tree may ask, and the words for the class of trees that was searched.
# --------------------------------------------------------------------------------------------------

Cutoffs = Mapping[str, ColumnCutoffs] | None
# For sets (m, k) of surrogates' positions, the variance of the labels that each one's best rule
# explains. A set may repeat a member.
Rating = Callable[[Integers], Floats]


def thresholds_for(
    study: Study, cohort: Cohort, n_thresholds: int, cutoffs: Cutoffs, variables: Names = None
) -> list[Floats]:
    """Each surrogate's thresholds: quantiles in the trial population, and the user's cut-offs.

    If `variables` names some surrogates, the others have none.
    """
    given = by_surrogate(study, "cutoffs", cutoffs, "a list of numbers")
    if variables is not None:
        if not (named := positions_of(study, "variables", variables)):
            raise TreesurrError("variables is empty. Name at least one surrogate, or leave it out.")
        given |= {j: {"only": []} for j in range(len(study.surrogates)) if j not in named}
    for j, values in given.items():
        name, column = study.surrogates[j], cohort.surrogates[:, j]
        listed, only = listed_cutoffs(values, f'"{name}"')
        if only and listed.size and not ((column.min() <= listed) & (listed < column.max())).any():
            caution("cutoffs-divide-nobody", column=name)
    return choose_thresholds(
        cohort.surrogates,
        n_thresholds=n_thresholds,
        cutoffs=given,
        sample_weight=cohort.weight / cohort.weight.max(),
    )


def by_surrogate(study: Study, setting: str, given: Any, what: str) -> dict[int, Any]:
    """A setting that maps surrogates to `what`, under each surrogate's position."""
    if given is not None and not isinstance(given, Mapping):
        raise TreesurrError(f"{setting} must map a surrogate to {what}; got {given!r}.")
    positions = {normalized(name): j for j, name in enumerate(study.surrogates)}
    for name in given or {}:
        if normalized(name) not in positions:
            hint = suggestion(str(name), study.surrogates)
            raise TreesurrError(f'{setting} names "{name}", which is not a surrogate. {hint}')
    return {positions[normalized(name)]: value for name, value in (given or {}).items()}


def positions_of(study: Study, setting: str, names: Names) -> tuple[int, ...]:
    """The positions, in order, of the surrogates that a setting names."""
    return tuple(sorted(by_surrogate(study, setting, dict.fromkeys(map(str, as_list(names))), "")))


def leaf_size(given: int | None, n_subjects: int) -> int:
    """The minimum leaf size: as given, or a twentieth of the subjects, kept within 5 and 50."""
    return int(np.clip(n_subjects // 20, 5, 50)) if given is None else given


def chosen_limits(study: Study, limits: TreeLimits, thresholds: Sequence[Floats]) -> dict[str, Any]:
    """The class of trees that was searched, for the record."""
    return {
        "max_depth": int(limits.max_depth),
        "min_samples_leaf": int(limits.min_samples_leaf),
        "max_leaves": limits.max_leaves and int(limits.max_leaves),
        "leaf_penalty": float(limits.leaf_penalty),
        "thresholds": {n: t.tolist() for n, t in zip(study.surrogates, thresholds, strict=True)},
    }


def tree_class(
    limits: TreeLimits, thresholds: Sequence[Floats], max_variables: int | None = None
) -> str:
    """The trees that a claim of optimality speaks of."""
    most = f" and at most {limits.max_leaves} leaves" if limits.max_leaves else ""
    most += f", on at most {counted(max_variables, 'measurement')}" if max_variables else ""
    penalty = (
        f", at a penalty of {plain(limits.leaf_penalty)} a leaf" if limits.leaf_penalty else ""
    )
    return (
        f"trees of depth at most {limits.max_depth}{most}, with at least "
        f"{counted(limits.min_samples_leaf, 'subject')} a leaf, that split at the "
        f"{counted(sum(map(len, thresholds)), 'threshold')} fixed beforehand{penalty}"
    )


def why_no_split(limits: TreeLimits, thresholds: Sequence[Floats], n_subjects: int) -> str:
    """Why a search returned a single leaf, given that its target does vary."""
    if not any(map(len, thresholds)):
        return "no surrogate varies between subjects"
    if limits.max_depth == 0 or limits.max_leaves == 1:
        return "the limit on depth or leaves, as given or as cross-validated, allows no split"
    if n_subjects < 2 * limits.min_samples_leaf:
        return (
            f"{n_subjects:,} subjects cannot fill two leaves of {limits.min_samples_leaf:,} "
            "(lower min_samples_leaf)"
        )
    if limits.leaf_penalty:
        return f"no split gains as much as the leaf penalty of {plain(limits.leaf_penalty)}"
    return (
        f"no split that leaves {limits.min_samples_leaf:,} subjects on each side improves the fit"
    )
