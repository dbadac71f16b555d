"""The one estimator: weighted least squares on an analysis set, with robust standard errors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse, stats

from treesurr.arrays import Flags, Floats, Integers
from treesurr.errors import TreesurrError, caution, counted
from treesurr.report.numbers import Interval
from treesurr.study.cohort import Cohort
from treesurr.study.dropout import Attrition

# --------------------------------------------------------------------------------------------------
# Weighted least squares, and the robust error of any one quantity that it estimates.
#
# Every estimate is a weighted sum Σ γ·y of the targets. Subject i's *influence* on it is γᵢ times
# the residual, enlarged to undo the fit's shrinking of residuals. The variance is the sum of the
# squared influences (HC2), or of their squared totals by cluster (CR2; Bell and McCaffrey 2002).
# --------------------------------------------------------------------------------------------------

# Relative to the largest sum of squares, or to the largest target: less is rounding error.
ROUNDING = 1e-11
# A residual with less than this share of its error's variance says nothing of that variance.
FITTED_EXACTLY = 1e-6


class NotEstimable(TreesurrError):
    """These subjects give no estimate, or no standard error for it."""


@dataclass(frozen=True)
class Estimate:
    """An estimate, to be referred to a t distribution with `df` degrees of freedom.

    One that was made from subjects has their `influence` (n,) and the number of each one's
    independent `unit` (n,), which is the subject or the cluster.
    """

    effect: float
    std_error: float
    df: float
    confidence: float = 0.95
    influence: Floats = field(default_factory=lambda: np.empty(0), compare=False, repr=False)
    unit: Integers = field(default_factory=lambda: np.arange(0), compare=False, repr=False)

    @classmethod
    def of(cls, effect: float, influence: Floats, unit: Integers, df: float) -> Self:
        """With the standard error that these influences give."""
        std_error = float(np.linalg.norm(np.bincount(unit, influence)))
        return cls(float(effect), std_error, float(df), influence=influence, unit=unit)

    def at(self, confidence: float) -> Self:
        """For reporting, with intervals at this level."""
        return type(self)(self.effect, self.std_error, self.df, float(confidence))

    @property
    def interval(self) -> Interval:
        """The two-sided confidence interval."""
        margin = float(stats.t.isf((1 - self.confidence) / 2, self.df)) * self.std_error
        return Interval(self.effect, self.effect - margin, self.effect + margin)

    @property
    def ci(self) -> tuple[float, float]:
        """Its limits."""
        return self.interval.ci

    @property
    def p_value(self) -> float:
        """Two-sided, against 0."""
        return self.p_value_at(0)

    def p_value_at(self, null: float) -> float:
        """Two-sided, against this effect."""
        if self.std_error == 0:
            return float(self.effect == null)
        return float(2 * stats.t.sf(abs(self.effect - null) / self.std_error, self.df))

    @property
    def test(self) -> str:
        """The name of the test behind the p-value and the interval."""
        return "t"

    def as_t(self) -> "Estimate":
        """For a formula that reads the standard error, and not the interval."""
        return self


def added(*parts: Estimate) -> Estimate:
    """The sum of independent estimates, with Satterthwaite's degrees of freedom."""
    variance = sum(part.std_error**2 for part in parts)
    shares = [part.std_error**2 / variance if variance else 1 / len(parts) for part in parts]
    df = 1 / sum(share**2 / part.df for share, part in zip(shares, parts, strict=True))
    return Estimate(sum(part.effect for part in parts), math.sqrt(variance), df)


def covariance(estimates: Sequence[Estimate]) -> Floats:
    """The covariance matrix of estimates whose units are numbered alike."""
    size = 1 + max(each.unit.max() for each in estimates)
    totals = np.array([np.bincount(each.unit, each.influence, size) for each in estimates])
    return np.asarray(totals @ totals.T)


class LeastSquares:
    """A design (n, p), however collinear, ready to be fitted to any target (n,).

    A *combination* (p,) names a quantity: its product with the coefficients.

    Parameters
    ----------
    weights : (n,) The correction of residuals takes these as inverse variances. The target of a
        subject whose weight is 0 is not read.
    balance : (n,) Further weights, which the correction takes as sampling weights.
    stratum : (n,) Each stratum gets an intercept beside the design, which then needs none.
    cluster : (n,) Subjects who share a number are not independent.
    """

    def __init__(
        self,
        design: Floats,
        weights: Floats,
        *,
        balance: Floats | None = None,
        stratum: Integers | None = None,
        cluster: Integers | None = None,
    ) -> None:
        n, self.cluster = len(weights), cluster
        self._root, self._balance = np.sqrt(weights), np.ones(n) if balance is None else balance
        # Every row is taken times its root weight. Z, the strata's indicators beside the basis,
        # spans the design and has Z′BZ = I for B = diag(balance). So the hat matrix is H = ZZ′B.
        self._stratum = np.zeros(n, int) if stratum is None else _renumbered(stratum)
        sizes = np.bincount(self._stratum, weights * self._balance) * (stratum is not None)
        self._own = self._root / np.sqrt(np.where(sizes > 0, sizes, np.inf))[self._stratum]
        self._indicators = _by_group(self._stratum, self._own)
        whole = self._root[:, None] * design
        columns = whole if stratum is None else self._within_strata(whole)
        strengths, directions = np.linalg.eigh((columns.T * self._balance) @ columns)
        kept = strengths > ROUNDING * max(strengths[-1], np.vecdot(whole.T, whole.T).max())
        self._seen = directions[:, kept]
        self._whitening = self._seen / np.sqrt(strengths[kept])
        self._basis = columns @ self._whitening
        self.df = int(np.count_nonzero(weights) - np.count_nonzero(sizes) - kept.sum())

    def _within_strata(self, columns: Floats) -> Floats:
        means = self._indicators @ (columns.T * self._balance).T
        return np.asarray(columns - self._indicators.T @ means)

    def _rooted(self, target: Floats) -> Floats:
        return self._root * np.where(self._root > 0, target, 0)

    def determines(self, combination: Floats) -> bool:
        """Whether the design tells this quantity apart from the others."""
        unseen = combination - self._seen @ (combination @ self._seen)
        return bool(np.linalg.norm(unseen) <= 1e-4 * np.linalg.norm(combination))

    def coefficients(self, target: Floats) -> Floats:
        """Those of least length, where columns are collinear."""
        return self._whitening @ ((self._balance * self._rooted(target)) @ self._basis)

    def subject_weights(self, combination: Floats) -> Floats:
        """The γ (n,) for which γ·target is the quantity's estimate, whatever the target."""
        return self._root * self._loadings(combination)

    def _loadings(self, combination: Floats) -> Floats:
        return self._balance * (self._basis @ (combination @ self._whitening))

    def estimate(self, combination: Floats, target: Floats, *, corrected: bool = True) -> Estimate:
        """The quantity. Its degrees of freedom are the residuals', or with clusters
        Satterthwaite's. Unless `corrected`, residuals are left as they are (HC0)."""
        rooted, loadings = self._rooted(target), self._loadings(combination)
        centred = self._within_strata(rooted)
        residuals = centred - self._basis @ ((self._balance * centred) @ self._basis)
        noise = ROUNDING * np.abs(rooted).max()
        residuals[np.abs(residuals) <= noise] = 0
        effect, df = loadings @ np.where(np.abs(centred) > noise, centred, 0), float(self.df)
        if corrected and self.cluster is not None:
            loadings, df = self._by_cluster(loadings)
        elif corrected:
            # A subject who is fitted exactly has no residual, and takes the others' variance.
            typical = np.linalg.norm(residuals) / math.sqrt(max(self.df, 1))
            free = self._residual_variances
            enlarged = residuals / np.sqrt(free.clip(FITTED_EXACTLY))
            residuals = np.where(free < FITTED_EXACTLY, typical, enlarged)
        unit = np.arange(len(target)) if self.cluster is None else self.cluster
        return Estimate.of(float(effect), loadings * residuals, unit, df)

    def _totals(self, summing: sparse.csr_array) -> sparse.csr_array:
        """The product of `summing` and Z, whose strata's columns are mostly zero."""
        parts = [summing @ self._indicators.T, sparse.csr_array(summing @ self._basis)]
        return sparse.hstack(parts, format="csr")

    @cached_property
    def _squared_balance(self) -> Floats:
        """K = Z′B²Z. Errors of unit variance leave residuals of covariance I − H − H′ + ZKZ′."""
        squares, n_strata = self._balance**2, self._indicators.shape[0]
        top = self._totals(_by_group(self._stratum, squares * self._own)).toarray()
        corner = (self._basis.T * squares) @ self._basis
        return np.vstack([top, np.hstack([top[:, n_strata:].T, corner])])

    @cached_property
    def _residual_variances(self) -> Floats:
        """The diagonal of that covariance. Without `balance`, it is one minus the leverage."""
        own, basis, stratum = self._own, self._basis, self._stratum
        leverage = self._balance * (own**2 + np.vecdot(basis, basis))
        if (self._balance == 1).all():
            return np.asarray(1 - leverage)
        K, slopes = self._squared_balance, slice(self._indicators.shape[0], None)
        across = 2 * own[:, None] * K[stratum, slopes] + basis @ K[slopes, slopes]
        return np.asarray(
            1 - 2 * leverage + own**2 * np.diag(K)[stratum] + np.vecdot(across, basis)
        )

    @cached_property
    def _corrections(self) -> list[tuple[Integers, Floats, Floats]]:
        """Each cluster's rows, and the generalized inverse square root of its residuals'
        covariance, as directions and their factors. In any other direction the factor is 1."""
        assert self.cluster is not None
        order = np.argsort(self.cluster, kind="stable")
        found: list[tuple[Integers, Floats, Floats]] = []
        slopes = self._indicators.shape[0] + np.arange(self._basis.shape[1])
        for rows in np.split(order, 1 + np.flatnonzero(np.diff(self.cluster[order]))):
            present = np.unique(self._stratum[rows])
            indicators = self._own[rows, None] * (self._stratum[rows, None] == present)
            Z, used = np.hstack([indicators, self._basis[rows]]), np.append(present, slopes)
            L = self._balance[rows, None] * Z - Z @ self._squared_balance[np.ix_(used, used)] / 2
            span = np.linalg.qr(np.hstack([Z, L]))[0]
            half = (span.T @ Z) @ (L.T @ span)
            variances, directions = np.linalg.eigh(np.eye(len(half)) - half - half.T)
            factors = np.where(variances > FITTED_EXACTLY, variances, np.inf) ** -0.5
            found.append((rows, span @ directions, factors))
        return found

    def _by_cluster(self, loadings: Floats) -> tuple[Floats, float]:
        """CR2's loadings, and the degrees of freedom (tr Ω)² / tr Ω² (Pustejovsky and Tipton 2018).

        Ω = diag(d) − zw′ − wz′ is the covariance of the clusters' influences under errors of unit
        variance. Its trace is the estimate's variance, unless some cluster is fitted exactly.
        """
        assert self.cluster is not None
        enlarged, cluster = loadings.copy(), _renumbered(self.cluster)
        for rows, directions, factors in self._corrections:
            enlarged[rows] += directions @ ((factors - 1) * (loadings[rows] @ directions))
        d, z = np.bincount(cluster, enlarged**2), self._totals(_by_group(cluster, enlarged))
        if not (variance := loadings @ loadings):
            return loadings, len(d) - 1
        # w = v − zK/2 has a number for every cluster and stratum, so only its products are formed.
        v = self._totals(_by_group(cluster, self._balance * enlarged))
        half, n_strata = sparse.csr_array(self._squared_balance / 2), self._indicators.shape[0]
        within, slopes = z[:, :n_strata], z[:, n_strata:].toarray()
        through = 2 * (within @ half[:n_strata, n_strata:]) + slopes @ half[n_strata:, n_strata:]
        own = (z * v).sum(axis=1) - (within * within) @ half.diagonal()[:n_strata]
        own -= np.vecdot(through, slopes)
        zz, zv, vv = ((a.T @ b).toarray() for a, b in ((z, z), (z, v), (v, v)))
        across = zv - zz @ half
        ww = vv - zv.T @ half - half @ across
        if (trace := (d - 2 * own).sum()) < FITTED_EXACTLY * variance:
            raise NotEstimable(
                f"{len(d):,} clusters are too few: the arms, strata and covariates leave none from "
                "which to estimate a standard error. Use fewer strata and cluster-level covariates."
            )
        squares = d @ (d - 4 * own) + 2 * (zz * ww + across * across.T).sum()
        return enlarged * math.sqrt(variance / trace), float(trace**2 / squares)


def _renumbered(groups: Integers) -> Integers:
    return np.unique(groups, return_inverse=True)[1]


def _by_group(groups: Integers, values: Floats) -> sparse.csr_array:
    """A row for each group, which holds the values of its own subjects."""
    return sparse.csr_array((values, (groups, np.arange(len(groups)))))


# --------------------------------------------------------------------------------------------------
# Subjects with their arm, strata, clusters and weights, and the effect on any of their values.
# --------------------------------------------------------------------------------------------------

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
        return self.estimate(found.effect, found.influence, found.df)

    def estimate(self, value: float, influence: Floats, df: float) -> Estimate:
        """A comparison of the arms, from a fit that took the weights for attrition as known."""
        weights = self.weights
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
        return Estimate.of(value, influence, unit, df)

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
