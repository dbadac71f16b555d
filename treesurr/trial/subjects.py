"""A trial's table becomes scored subjects, with the baseline columns that the analysis uses."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Self, TypeAlias

import numpy as np
import pandas as pd

from treesurr.arrays import Flags, Floats, Integers
from treesurr.errors import TreesurrError, counted, old_caution
from treesurr.study.covariates import encode_covariates, learn_covariates
from treesurr.study.roles import check_one_role_each, expand
from treesurr.tables.columns import (
    distinct_texts,
    find_column,
    is_number,
    matching_names,
    refuse_cells,
)
from treesurr.tables.words import normalized
from treesurr.trial.follow_up import FollowUp

Names: TypeAlias = str | Iterable[str] | None

MISSING_LEVEL = "(missing)"
MAX_STRATA = 1000
MAX_SUBGROUPS = 20


@dataclass(frozen=True)
class Plan:
    """The columns that an analysis uses, spelt as in the table."""

    treatment: str
    covariates: tuple[str, ...]
    strata: tuple[str, ...]
    cluster: str | None
    subgroups: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Subjects:
    """Subjects who have an arm, and either a score or others whose weights stand for them.

    Attributes
    ----------
    row : (n,) their positions among the subjects of the two arms.
    treated, score : (n,) T and f(S).
    adjustment : (n, k) covariates and indicators of strata; k is 0 in an unadjusted analysis.
    cluster : (n,) a number for each cluster, or None.
    values : the columns that the scores come from.
    follow_up : who is stopped or lost at a gate; None for a rule without gates or event times.
    """

    row: Integers
    treated: Flags
    score: Floats
    adjustment: Floats
    cluster: Integers | None
    values: dict[str, Floats] = field(default_factory=dict)
    follow_up: FollowUp | None = None

    def take(self, rows: Flags) -> Self:
        """The chosen subjects."""
        return type(self)(
            self.row[rows],
            self.treated[rows],
            self.score[rows],
            self.adjustment[rows],
            None if self.cluster is None else self.cluster[rows],
            {name: column[rows] for name, column in self.values.items()},
            None if self.follow_up is None else self.follow_up.take(rows),
        )

    def with_scores(self, scores: Floats) -> Self:
        """With these scores. Whoever has NaN is left out or, past a gate, stood for by others."""
        lacking = np.isnan(scores)
        if self.follow_up is not None:
            return replace(self, score=scores, follow_up=self.follow_up.without(lacking))
        rescored = replace(self, score=scores)
        return rescored.take(~lacking) if lacking.any() else rescored

    @property
    def counted(self) -> Flags:
        """Those whose own scores enter the effect."""
        return np.ones_like(self.treated) if self.follow_up is None else ~self.follow_up.lost

    @property
    def weights(self) -> Floats:
        """For how many subjects each one stands."""
        return np.ones(len(self.row)) if self.follow_up is None else self.follow_up.weights


def plan_for(
    frame: pd.DataFrame,
    after_baseline: Iterable[str],
    *,
    treatment: str,
    covariates: Names,
    strata: Names,
    cluster: str | None,
    subgroups: Names,
) -> Plan:
    """Find the columns, and refuse to condition on any that treatment may have changed."""
    plan = Plan(
        treatment=str(find_column(frame, treatment).name),
        covariates=expand(frame, covariates),
        strata=expand(frame, strata),
        cluster=None if cluster is None else str(find_column(frame, cluster).name),
        subgroups=expand(frame, subgroups),
    )
    late = [str(found) for name in after_baseline for found in matching_names(frame, name)[:1]]
    check_one_role_each({"treatment": [plan.treatment], "surrogate or outcome": late})
    uses = {
        "a covariate": plan.covariates,
        "a stratum": plan.strata,
        "the cluster": (plan.cluster,),
        "a subgroup": plan.subgroups,
    }
    for use, names in uses.items():
        for name in names:
            if name == plan.treatment:
                raise TreesurrError(f'Column "{name}" is the treatment, so it cannot be {use}.')
            if name in late:
                raise TreesurrError(
                    f'Column "{name}" is measured after baseline, so it cannot be {use}: the '
                    "treatment may have changed it. Use only baseline columns."
                )
    return plan


def subjects_of(rows: pd.DataFrame, plan: Plan, treated: Flags, scores: Floats) -> Subjects:
    """The subjects of these rows, with the plan's columns as numbers."""
    blocks = [_covariates(rows, plan.covariates), _strata(rows, plan.strata)]
    cluster = None if plan.cluster is None else _clusters(rows, plan.cluster)
    return Subjects(np.arange(len(rows)), treated, scores, np.hstack(blocks), cluster)


def levels_of(frame: pd.DataFrame, name: str) -> tuple[Integers, list[str]]:
    """Each row's position in the list of a column's values, which is sorted with missing last."""
    column = find_column(frame, name)
    positions, texts = distinct_texts(column)
    keys = [_sort_key(text) for text in texts]
    shown = {keys[at]: texts[at] or MISSING_LEVEL for at in np.unique(positions)[::-1]}
    order = {key: number for number, key in enumerate(sorted(shown))}
    return np.array([order.get(key, -1) for key in keys])[positions], [shown[k] for k in order]


def subgroups_of(frame: pd.DataFrame, name: str) -> tuple[Integers, list[str]]:
    """As `levels_of`, for a column that must have few values."""
    numbers, levels = levels_of(frame, name)
    if len(levels) > MAX_SUBGROUPS:
        raise TreesurrError(
            f'Column "{name}" has {len(levels):,} different values, and subgroups may have '
            f"{MAX_SUBGROUPS}. Add a column that groups them as the protocol says."
        )
    return numbers, levels


def _sort_key(text: str | None) -> tuple[int, float, str]:
    if text is None:
        return 2, 0, ""
    return (0, float(text), text) if is_number(text) else (1, 0, normalized(text))


def _covariates(frame: pd.DataFrame, names: Sequence[str]) -> Floats:
    """The covariates' columns, with a caution for each that is incomplete or redundant."""
    matrix, rank = np.empty((len(frame), 0)), 0
    for covariate in learn_covariates([frame], names, {}, ()):
        name = covariate.variable.name
        block, missing = encode_covariates(frame, [covariate])
        if missing[name].any():
            filled = "the median and " if covariate.categories is None else ""
            old_caution(
                f'Covariate "{name}" is missing for {counted(missing[name].sum(), "subject")}. '
                f"They stay in the analysis, with {filled}an indicator of being missing."
            )
        matrix = np.hstack([matrix, _standardized(block)])
        before, rank = rank, np.linalg.matrix_rank(matrix, rtol=1e-8)
        if rank == before:
            old_caution(
                f'Covariate "{name}" adds nothing: it is constant, or collinear with the '
                "covariates before it. It is left out."
            )
    return matrix


def _standardized(block: Floats) -> Floats:
    varying = np.ptp(block, axis=0) > 0
    return (block - block.mean(axis=0)) * varying / np.where(varying, block.std(axis=0), 1)


def _strata(frame: pd.DataFrame, names: Sequence[str]) -> Floats:
    """An indicator for each combination of the columns' values."""
    if not names:
        return np.empty((len(frame), 0))
    codes = []
    for name in names:
        numbers, levels = levels_of(frame, name)
        codes.append(numbers)
        if levels[-1] == MISSING_LEVEL:
            lacking = counted(int((numbers == len(levels) - 1).sum()), "subject")
            old_caution(
                f'Stratum "{name}" is missing for {lacking}. Missing counts as one more value.'
            )
    combinations, stratum = np.unique(np.column_stack(codes), axis=0, return_inverse=True)
    if len(combinations) > MAX_STRATA:
        raise TreesurrError(
            f"There are {len(combinations):,} strata, and the limit is {MAX_STRATA:,}. Pool small "
            "ones, or give a measurement as a covariate."
        )
    return np.eye(len(combinations))[stratum.ravel()]


def _clusters(frame: pd.DataFrame, name: str) -> Integers:
    numbers, levels = levels_of(frame, name)
    missing = (numbers == len(levels) - 1) & (levels[-1] == MISSING_LEVEL)
    refuse_cells(find_column(frame, name), missing, "which names no cluster. Fill it in.")
    return numbers
