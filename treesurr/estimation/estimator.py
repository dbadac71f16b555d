"""Weighted least squares, and the robust error of any one quantity that it estimates.

Every estimate is a weighted sum Σ γ·y of the targets. Subject i's *influence* on it is γᵢ times the
residual, enlarged to undo the fit's shrinking of residuals. The variance is the sum of the squared
influences (HC2), or of their squared totals by cluster (CR2; Bell and McCaffrey 2002).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse, stats

from treesurr.arrays import Floats, Integers
from treesurr.errors import TreesurrError
from treesurr.figures import Interval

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
        if self.std_error == 0:
            return float(self.effect == 0)
        return float(2 * stats.t.sf(abs(self.effect) / self.std_error, self.df))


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

    def _totals(self, summing: sparse.csr_array) -> Floats:
        """The product of `summing` and Z."""
        return np.hstack([(summing @ self._indicators.T).toarray(), summing @ self._basis])

    @cached_property
    def _squared_balance(self) -> Floats:
        """K = Z′B²Z. Errors of unit variance leave residuals of covariance I − H − H′ + ZKZ′."""
        squares, n_strata = self._balance**2, self._indicators.shape[0]
        top = self._totals(_by_group(self._stratum, squares * self._own))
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
        w = self._totals(_by_group(cluster, self._balance * enlarged))
        w -= z @ self._squared_balance / 2
        own, across, variance = np.vecdot(z, w), z.T @ w, loadings @ loadings
        if not variance:
            return loadings, len(d) - 1
        if (trace := (d - 2 * own).sum()) < FITTED_EXACTLY * variance:
            raise NotEstimable(
                f"{len(d):,} clusters are too few: the arms, strata and covariates leave none from "
                "which to estimate a standard error. Use fewer strata and cluster-level covariates."
            )
        squares = d @ (d - 4 * own) + 2 * ((z.T @ z) * (w.T @ w) + across * across.T).sum()
        return enlarged * math.sqrt(variance / trace), float(trace**2 / squares)


def _renumbered(groups: Integers) -> Integers:
    return np.unique(groups, return_inverse=True)[1]


def _by_group(groups: Integers, values: Floats) -> sparse.csr_array:
    """A row for each group, which holds the values of its own subjects."""
    return sparse.csr_array((values, (groups, np.arange(len(groups)))))
