"""A trial's table becomes scored subjects, with the baseline columns that the analysis uses."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Self, TypeAlias

import numpy as np
import pandas as pd

from treesurr.arrays import Flags, Floats
from treesurr.errors import TreesurrError, caution
from treesurr.estimation.analysis_set import AnalysisSet
from treesurr.estimation.estimator import Estimate, NotEstimable
from treesurr.figures import plain
from treesurr.study.attrition import Dropout
from treesurr.study.covariates import encode_covariates, learn_covariates
from treesurr.study.randomization import Randomization, caution_on_blank_strata, refuse_blanks
from treesurr.study.roles import check_one_role_each, expand
from treesurr.tables.columns import find_column, matching_names

Names: TypeAlias = str | Iterable[str] | None


@dataclass(frozen=True)
class Plan:
    """The columns that an analysis uses, spelt as in the table."""

    treatment: str
    covariates: tuple[str, ...]
    strata: tuple[str, ...]
    cluster: str | None
    subgroups: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Subjects(AnalysisSet):
    """A trial's analysis set, with each subject's `score` and the `values` that it comes from.

    `row` is a subject's position among those of the two arms. Under a rule with gates, those who
    are `measurable` pass them all and are not lost.
    """

    score: Floats
    values: dict[str, Floats]
    measurable: Flags

    def with_scores(self, scores: Floats) -> Self:
        """With these scores. Whoever has NaN is left out or, past a gate, weighted for."""
        lacking = np.isnan(scores)
        if self.attrition is not None:
            attrition = self.attrition.then(Dropout.at_once(self.measurable, lacking))
            measurable = self.measurable & ~lacking
            return replace(self, score=scores, attrition=attrition, measurable=measurable)
        rescored = replace(self, score=scores)
        return rescored.take(~lacking) if lacking.any() else rescored

    def contrast(self) -> Estimate:
        """The effect on the scores, unless they cannot give one."""
        self.check()
        treated, control = (self.score[arm & self.counted] for arm in (self.treated, ~self.treated))
        if np.ptp(treated) == 0 and np.ptp(control) == 0:
            raise NotEstimable(
                f"The score is constant within each arm ({plain(treated[0], 6)} treated, "
                f"{plain(control[0], 6)} control), so there is no standard error. Check that the "
                "rule is not a constant, and that its columns are in the units of learning."
            )
        found = self.effect(self.score)
        if not found.std_error > 1e-8 * max(treated.std(), control.std()) / len(self.row) ** 0.5:
            raise NotEstimable(
                "The arm, covariates, strata and clusters leave no variation in the scores, so "
                "there is no standard error. Check that they are all baseline columns."
            )
        return found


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


def subjects_of(rows: pd.DataFrame, plan: Plan, design: Randomization, scores: Floats) -> Subjects:
    """The subjects of these rows, with the plan's columns as numbers."""
    if plan.cluster:
        refuse_blanks(rows, plan.cluster, "cluster")
    caution_on_blank_strata(rows, plan.strata)
    design.check()
    return Subjects(
        row=np.arange(len(rows)),
        treated=design.treated,
        stratum=design.strata.numbers,
        cluster=design.clusters.numbers if design.clusters else None,
        covariates=_covariates(rows, plan.covariates),
        weight=np.ones(len(rows)),
        averaged=design.ratios_differ,
        attrition=None,
        score=scores,
        values={},
        measurable=np.ones(len(rows), dtype=bool),
    )


def _covariates(frame: pd.DataFrame, names: Sequence[str]) -> Floats:
    """The covariates' columns, with a caution for each that is incomplete or redundant."""
    matrix, rank = np.empty((len(frame), 0)), 0
    for covariate in learn_covariates([frame], names, {}, ()):
        name = covariate.variable.name
        block, missing = encode_covariates(frame, [covariate])
        if missing[name].any():
            number = covariate.categories is None
            caution(
                "trial-covariate-missing", column=name, subjects=missing[name].sum(), number=number
            )
        matrix = np.hstack([matrix, _standardized(block)])
        before, rank = rank, np.linalg.matrix_rank(matrix, rtol=1e-8)
        if rank == before:
            caution("trial-covariate-redundant", column=name)
    return matrix


def _standardized(block: Floats) -> Floats:
    varying = np.ptp(block, axis=0) > 0
    return (block - block.mean(axis=0)) * varying / np.where(varying, block.std(axis=0), 1)
