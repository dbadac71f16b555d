"""Subjects with their arm, strata, clusters and weights, and the effect on any of their values."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, Self

import numpy as np

from treesurr.arrays import Flags, Floats, Integers
from treesurr.errors import caution, counted
from treesurr.estimation.estimator import Estimate, LeastSquares, NotEstimable, added
from treesurr.study.attrition import Attrition
from treesurr.study.cohort import Cohort

# With fewer degrees of freedom, a clustered test may not keep its level.
FEWEST_DF = 4


@dataclass(frozen=True, eq=False)
class AnalysisSet:
    """The subjects of two arms, from a past study or a new trial.

    Attributes
    ----------
    row : (n,) a number for each subject.
    treated : (n,) the arm.
    stratum : (n,) the arms are compared among subjects who share a number.
    cluster : (n,) subjects who share a number are not independent. None without clusters.
    covariates : (n, k) to adjust for by least squares.
    weight : (n,) weights that count as known.
    averaged : whether strata count by their size, and not by their precision.
    attrition : who is lost on the way to a value, if the others are to be weighted for them.
    """

    row: Integers
    treated: Flags
    stratum: Integers
    cluster: Integers | None
    covariates: Floats
    weight: Floats
    averaged: bool
    attrition: Attrition | None

    @staticmethod
    def of(cohort: Cohort) -> "AnalysisSet":
        """A study's subjects, who must all have an arm. The effect is their average effect."""
        return AnalysisSet.plain(cohort.treatment, cohort.weight, cohort.stratum, cohort.clusters)

    @staticmethod
    def plain(
        treatment: Floats, weight: Floats, stratum: Integers, cluster: Integers | None = None
    ) -> "AnalysisSet":
        """Subjects with no covariates to adjust for, and of whom none is lost."""
        rows, nothing = np.arange(len(weight)), np.empty((len(weight), 0))
        return AnalysisSet(rows, treatment == 1, stratum, cluster, nothing, weight, True, None)

    def take(self, rows: Flags) -> Self:
        """The chosen subjects. Weights for attrition are then estimated among themselves."""

        def part(value: Any) -> Any:
            if isinstance(value, dict):
                return {name: part(column) for name, column in value.items()}
            if isinstance(value, Attrition):
                return value.take(rows)
            return value[rows] if isinstance(value, np.ndarray) else value

        return type(self)(*(part(getattr(self, field.name)) for field in fields(self)))

    @property
    def weights(self) -> Floats:
        """`weight`, times the inverse probability of not being lost; 0 for those who are."""
        return self.weight if self.attrition is None else self.weight * self.attrition.weights

    @property
    def counted(self) -> Flags:
        """Those whose own values enter the effect."""
        return self.weights > 0

    @property
    def is_simple(self) -> bool:
        """Whether the effect is a difference in means between independent subjects."""
        return self.cluster is None and not np.ptp(self.stratum) and not self.covariates.size

    @property
    def balance(self) -> Floats:
        """One over the share that a subject's own arm has in their stratum."""
        cells = 2 * self.stratum + self.treated
        own, both = (np.bincount(each, self.weights)[each] for each in (cells, self.stratum))
        return np.divide(both, own, out=np.ones(len(own)), where=own > 0)

    @cached_property
    def regression(self) -> LeastSquares:
        """On the arm, the covariates and an intercept for each stratum.

        Weighting by `balance` makes the arm's coefficient Σ (nₛ / n) (ȳ₁ₛ − ȳ₀ₛ), the average
        effect over subjects, which differs if the allocation ratio does.
        """
        return LeastSquares(
            np.column_stack([self.treated, self.covariates]),
            self.weights,
            balance=self.balance if self.averaged and np.ptp(self.stratum) else None,
            stratum=self.stratum,
            cluster=self.cluster,
        )

    @property
    def _arm(self) -> Floats:
        return np.eye(1 + self.covariates.shape[1])[0]

    @property
    def effect_weights(self) -> Floats:
        """The γ (n,) for which γ·values is the effect, whatever the values."""
        return self.regression.subject_weights(self._arm)

    def effect(self, values: Floats, *, corrected: bool = True) -> Estimate:
        """Treated minus control, for a column of `values` (n,). `corrected` is the estimator's."""
        found = self.regression.estimate(self._arm, values, corrected=corrected)
        influence, df, weights = found.influence, found.df, self.weights
        if self.attrition is not None and not self.counted.all():
            if self.cluster is None:
                # Corrected for the adjustment alone: without any, the variance is Greenwood's.
                shares = weights / np.bincount(self.treated, weights)[self.treated * 1]
                influence = influence * np.sqrt(1 - shares)
            influence = self.attrition.influence(influence)
        if self.is_simple:  # Welch's
            sizes = np.bincount(self.treated, self.counted)
            errors = np.sqrt(np.bincount(self.treated, influence**2))
            df = added(*map(Estimate, (0, 0), errors, (sizes - 1).clip(1))).df
        unit = self.row if self.cluster is None else self.cluster
        return Estimate.of(found.effect, influence, unit, df)

    def check(self) -> None:
        """Refuse subjects who cannot give an effect with a standard error."""
        if self.attrition is not None and (arm := self.attrition.stranded()) is not None:
            raise NotEstimable(
                f"Nobody in the {('control', 'treated')[arm]} arm is free of intercurrent events "
                "(gates) and has a score. Check that follow-up reaches any landmark, in the same "
                "units, and for missing values in the columns that the endpoint reads."
            )
        for name, rows in (("treated", self.treated), ("control", ~self.treated)):
            if (size := int((rows & self.counted).sum())) < 2:
                raise NotEstimable(
                    f"The {name} arm has {counted(size, 'score')}, and needs at least 2."
                )
            if self.cluster is not None and not np.ptp(self.cluster[rows & self.counted]):
                raise NotEstimable(
                    "An arm lies within one cluster, so treatment is confounded with cluster. "
                    "Each arm needs at least 2 clusters."
                )
        if not self.regression.determines(self._arm):
            raise NotEstimable(
                "The covariates and strata are collinear with the arm, so the effect cannot be "
                "told apart from them. Leave out the column that repeats the arm; if whole groups "
                "were randomized, name that column as the cluster."
            )
        if self.regression.df < 1:
            raise NotEstimable(
                f"There are too many covariates and strata for {self.counted.sum():,} subjects. "
                "Use fewer."
            )


def mean_of(columns: Sequence[Floats], cohort: Cohort, *, corrected: bool) -> list[Estimate]:
    """The weighted mean of each column (n,) over the cohort's subjects."""
    fit = LeastSquares(np.ones((len(cohort), 1)), cohort.weight, cluster=cohort.clusters)
    return [fit.estimate(np.ones(1), column, corrected=corrected) for column in columns]


def caution_on_clusters(df: float, whose: str) -> None:
    """Say so if clusters leave an estimate too few degrees of freedom."""
    if df < FEWEST_DF:
        caution("design-few-clusters", whose=whose, df=df, fewest=FEWEST_DF)
