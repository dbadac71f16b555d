"""The questions that a tree may ask, and the words for the class of trees that was searched."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from treesurr.arrays import Floats
from treesurr.errors import TreesurrError, counted, suggestion
from treesurr.figures import plain
from treesurr.search.solve import TreeLimits
from treesurr.search.thresholds import choose_thresholds
from treesurr.study.cohort import Cohort
from treesurr.study.study import Study
from treesurr.tables.words import normalized

Cutoffs = Mapping[str, Sequence[float]] | None


def thresholds_for(
    study: Study, cohort: Cohort, n_thresholds: int, cutoffs: Cutoffs
) -> list[Floats]:
    """Each surrogate's thresholds: quantiles in the trial population, and the user's cut-offs."""
    given = by_surrogate(study, "cutoffs", cutoffs, "a list of numbers")
    by_position = {j: np.atleast_1d(values).tolist() for j, values in given.items()}
    return choose_thresholds(
        cohort.surrogates,
        n_thresholds=n_thresholds,
        cutoffs=by_position,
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


def tree_class(limits: TreeLimits, thresholds: Sequence[Floats]) -> str:
    """The trees that a claim of optimality speaks of."""
    most = f" and at most {limits.max_leaves} leaves" if limits.max_leaves else ""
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
