"""The permutation test for a score with a rare value, and the interval that agrees with it.

If the smaller arm has nobody in a rare leaf, its variance is estimated as zero, and the t test
rejects far too often. The randomization distribution of the effect needs no such estimate.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import optimize, special, stats

from treesurr.arrays import Floats, Integers
from treesurr.estimation.estimator import AnalysisSet, Estimate, LeastSquares
from treesurr.report.numbers import Interval

# --------------------------------------------------------------------------------------------------
# What was randomized, and whether the scores are too sparse for the t test.
# --------------------------------------------------------------------------------------------------

FEW_VALUES = 32
# By Edgeworth's expansion, an estimate with this skewness has a one-sided error of 2.9% for 2.5%.
MOST_SKEWNESS = 0.05
FEWEST_EXPECTED = 5  # Cochran's rule
NORMAL_KURTOSIS = 3
MOSTLY = 0.9


def too_sparse(skewness: float, kurtosis: float, smaller_arm: float) -> bool:
    """From the estimate's skewness and the pooled scores' kurtosis, under no effect.

    With one rare value, the kurtosis is about one over its share.
    """
    expected = smaller_arm / kurtosis
    return abs(skewness) > MOST_SKEWNESS or (
        kurtosis > NORMAL_KURTOSIS and expected < FEWEST_EXPECTED
    )


@dataclass(frozen=True, eq=False)
class Allocation:
    """The units that were randomized, subjects or clusters, and the blocks within which they were.

    Attributes
    ----------
    unit : (n,) the unit of each subject who is counted.
    block : (m,) the block of each unit.
    gamma : (n,) the weights that give the effect without covariates.
    follows_design : false if clusters were neither randomized whole nor split between the arms.
    """

    subjects: AnalysisSet
    unit: Integers
    block: Integers
    gamma: Floats
    follows_design: bool

    @classmethod
    def of(cls, subjects: AnalysisSet) -> Self:
        """Read from the arms, strata and clusters alone."""
        counted = subjects.counted
        gamma = replace(subjects, covariates=subjects.covariates[:, :0]).effect_weights[counted]
        block, treated = _numbered(subjects.stratum[counted]), subjects.treated[counted]
        unit: Integers = np.arange(len(block))
        follows = True
        if subjects.cluster is not None:
            cluster = _numbered(subjects.cluster[counted])
            cell = _numbered(cluster * len(block) + block)
            if not (within := _centred(treated * 1.0, cell)).any() and cell.max() == cluster.max():
                unit, block = cell, block[np.unique(cell, return_index=True)[1]]
            elif follows := bool(within.var() >= MOSTLY * _centred(treated * 1.0, block).var()):
                block = cell
        return cls(subjects, unit, block, gamma, follows)

    @cached_property
    def loadings(self) -> Floats:
        """(m,) The mean of `gamma` in each unit. A permutation deals these out afresh."""
        return _means(self.gamma, self.unit)

    def is_sparse(self, scores: Floats) -> bool:
        """By the scores of both arms pooled, so that the choice leaves the test's level alone."""
        values = _means(scores[self.subjects.counted], self.unit)
        deviations, totals = _centred(values, self.block), np.bincount(self.unit, self.gamma)
        second, third = (totals**k @ _means(deviations**k, self.block)[self.block] for k in (2, 3))
        if not second > 0:
            return False
        kurtosis = np.mean(deviations**4) / np.mean(deviations**2) ** 2
        return too_sparse(
            float(third / second**1.5), kurtosis, min((totals > 0).sum(), (totals < 0).sum())
        )

    def totals(self, scores: Floats) -> Floats:
        """(m,) Each unit's total residual from the strata and covariates, fitted without the arm.

        They are scaled so that their product with the `loadings` is the adjusted effect.
        """
        subjects = self.subjects
        fit = LeastSquares(
            np.column_stack([np.zeros(len(scores)), subjects.covariates]),
            subjects.weights,
            balance=subjects.balance if subjects.averaged else None,
            stratum=subjects.stratum,
        )
        of_score, of_arm = (
            (each - subjects.covariates @ fit.coefficients(each)[1:])[subjects.counted]
            for each in (scores, subjects.treated * 1.0)
        )
        residuals = _centred(of_score, _numbered(subjects.stratum[subjects.counted]))
        return np.asarray(np.bincount(self.unit, residuals) / (self.gamma @ of_arm))


def has_few_values(scores: Floats) -> bool:
    """As a tree's scores have, and a formula's have not."""
    return len(np.unique(scores)) <= min(FEW_VALUES, len(scores) / 2)


def _numbered(groups: Integers) -> Integers:
    return np.unique(groups, return_inverse=True)[1]


def _means(values: Floats, groups: Integers) -> Floats:
    return np.bincount(groups, values) / np.bincount(groups)


def _centred(values: Floats, groups: Integers) -> Floats:
    return values - _means(values, groups)[groups]


# --------------------------------------------------------------------------------------------------
# The randomization distribution of Σ loading × total, enumerated or else sampled.
# --------------------------------------------------------------------------------------------------

MOST_STATES = 200_000
MOST_DRAWS, FEWEST_DRAWS, MOST_DEALT = 50_000, 10_000, 5 * 10**7
TIED = 1e-7  # of the statistic's standard deviation

Block = tuple[Floats, Floats]  # its units' loadings and totals, each sorted


def _blocks(loadings: Floats, totals: Floats, block: Integers) -> list[Block]:
    """Centred, and in an order that depends neither on the table's rows nor on its labels."""
    loadings, totals = (_centred(each, block) for each in (loadings, totals))
    rows = np.split(np.argsort(block, kind="stable"), np.cumsum(np.bincount(block))[:-1])
    found = [(np.sort(loadings[each]), np.sort(totals[each])) for each in rows]
    varying = [each for each in found if min(map(np.ptp, each)) > TIED**2]
    return sorted(varying, key=lambda each: np.concatenate(each).round(8).tolist())


def _enumerated(blocks: list[Block]) -> tuple[Floats, Floats] | None:
    """Every value of the statistic and its probability; None if there are too many.

    Of the units that share a total, a hypergeometric number is treated. A state is the sum so far
    and the number of the block's treated who are `left` to be placed.
    """
    sums: Floats = np.zeros(1)
    chances: Floats = np.ones(1)
    for loadings, totals in blocks:
        step, treated = np.ptp(loadings), loadings > 0
        values, counts = np.unique(totals.round(11), return_counts=True)
        order = np.argsort(counts, kind="stable")
        weighted = max(np.ptp(loadings[treated]), np.ptp(loadings[~treated])) > TIED * step
        if weighted or np.log1p(counts[order[:-1]]).sum() > math.log(100 * MOST_STATES):
            return None
        left, rest = np.full(len(sums), treated.sum()), len(totals)
        for value, count in zip(values[order[:-1]], counts[order[:-1]], strict=True):
            if len(sums) * (count + 1) > MOST_STATES:
                return None
            k, rest = np.arange(count + 1), rest - count
            state, k = np.nonzero((k <= left[:, None]) & (left[:, None] - k <= rest))
            left = left[state]
            ways = _log_choose(count, k) + _log_choose(rest, left - k)
            chances = chances[state] * np.exp(ways - _log_choose(rest + count, left))
            sums, left = sums[state] + step * value * k, left - k
        sums = sums + step * values[order[-1]] * left
        _, first, same = np.unique(sums.round(9), return_index=True, return_inverse=True)
        sums, chances = sums[first], np.bincount(same, chances).astype(float)
    return sums, chances


def _log_choose(n: Integers | int, k: Integers) -> Floats:
    return np.asarray(special.gammaln(n + 1) - special.gammaln(k + 1) - special.gammaln(n - k + 1))


def _sampled(blocks: list[Block]) -> Floats:
    """The statistic in random allocations, from a fixed seed."""
    rng, units = np.random.default_rng(0), sum(len(totals) for _, totals in blocks)
    sums = np.zeros(min(max(MOST_DEALT // units, FEWEST_DRAWS), MOST_DRAWS))
    for loadings, totals in blocks:
        for batch in np.array_split(sums, 1 + len(sums) * len(totals) // 10**6):
            batch += rng.permuted(np.tile(totals, (len(batch), 1)), axis=1) @ loadings
    return sums


# --------------------------------------------------------------------------------------------------
# The test, and the interval that agrees with it.
# --------------------------------------------------------------------------------------------------

LARGEST_Z = 37.0  # beyond it, a normal tail underflows


@dataclass(frozen=True)
class PermutationEstimate(Estimate):
    """An estimate whose p-value and interval come from a permutation test.

    The test that the effect is `nulls[k]` has the normal deviate `deviates[k]`, which falls with k.
    `draws` counts the sampled allocations, and is 0 if all were enumerated.
    """

    draws: int = 0
    nulls: Floats = field(default_factory=lambda: np.empty(0), compare=False, repr=False)
    deviates: Floats = field(default_factory=lambda: np.empty(0), compare=False, repr=False)

    @property
    def test(self) -> str:
        """The test's name."""
        return "Monte Carlo permutation" if self.draws else "exact permutation"

    def at(self, confidence: float) -> Self:
        """For reporting, with intervals at this level."""
        return replace(self, confidence=float(confidence))

    @property
    def interval(self) -> Interval:
        """The effects that the test does not reject."""
        z = stats.norm.isf((1 - self.confidence) / 2)
        low, high = np.interp([-z, z], -self.deviates, self.nulls)
        return Interval(self.effect, float(low), float(high))

    def p_value_at(self, null: float) -> float:
        """Twice the smaller one-sided mid-p-value."""
        return float(2 * stats.norm.sf(abs(np.interp(null, self.nulls, self.deviates))))

    def as_t(self) -> Estimate:
        """With a standard error so large that the t interval contains this one."""
        reach = max(abs(limit - self.effect) for limit in self.ci)
        std_error = reach / float(stats.t.isf((1 - self.confidence) / 2, self.df))
        return Estimate(self.effect, max(std_error, self.std_error), self.df, self.confidence)


def permutation_test(allocation: Allocation, scores: Floats, found: Estimate) -> Estimate:
    """The effect that was `found`, referred to its randomization distribution."""
    loadings, totals, block = allocation.loadings, allocation.totals(scores), allocation.block
    loadings, totals, sizes = _centred(loadings, block), _centred(totals, block), np.bincount(block)
    squares = np.bincount(block, loadings**2) * np.bincount(block, totals**2)
    spread = math.sqrt((squares / (sizes - 1).clip(1)).sum())
    if not spread > TIED * found.std_error:  # Every allocation gives the same effect.
        return found
    observed, blocks = loadings @ totals / spread, _blocks(loadings, totals / spread, block)
    if (exact := _enumerated(blocks)) is None:
        sums = np.append(_sampled(blocks), observed)
        chances, draws = np.full(len(sums), 1 / len(sums)), len(sums) - 1
    else:
        (sums, chances), draws = exact, 0
    tied = chances[np.abs(sums - observed) <= TIED].sum() / 2
    above, below = (chances[side * (sums - observed) > TIED].sum() + tied for side in (1, -1))
    deviate = stats.norm.isf(above) if above < below else stats.norm.ppf(below)
    nulls, deviates = _confidence_curve(allocation, scores, found, spread, float(deviate))
    return PermutationEstimate(
        found.effect, found.std_error, found.df, draws=draws, nulls=nulls, deviates=deviates
    )


def all_alike(found: Estimate, step: float, n_treated: int, n_control: int) -> PermutationEstimate:
    """Every subject has the same one of two scores, and the other is `step` above it.

    Every allocation then gives the effect 0. The test of any other effect is Miettinen and
    Nurminen's, which is Wilson's for the arm that would have some subjects at the other score.
    """
    shares = (np.arange(-2000, 2001) / 2000) ** 3
    sizes = np.where(shares > 0, n_treated, n_control)
    odds = np.abs(shares) / (1 - np.abs(shares)).clip(1e-12)
    nulls = step * shares
    order = np.argsort(nulls)
    deviates = (-np.sign(nulls) * np.sqrt(sizes * odds)).clip(-LARGEST_Z, LARGEST_Z)
    return PermutationEstimate(0.0, 0.0, found.df, nulls=nulls[order], deviates=deviates[order])


def _confidence_curve(
    allocation: Allocation, scores: Floats, found: Estimate, spread: float, at_zero: float
) -> tuple[Floats, Floats]:
    """A range of effects, and the normal deviate of the test of each.

    A score with few values cannot be shifted, so permutation tests only the effect 0. Any other has
    the score test of Miettinen and Nurminen (1985), times the design effect that the permutations
    show. The gap between the two tests at 0 is added, and fades within a few standard errors.
    """
    scores, gamma = scores[allocation.subjects.counted], allocation.gamma
    arms = [(gamma > 0) * gamma, (gamma < 0) * -gamma]
    sizes = [1 / float(each @ each) for each in arms]
    pooled = sizes[0] * arms[0] + sizes[1] * arms[1]
    simple = float(np.cov(scores, aweights=pooled, ddof=0)) * (gamma @ gamma)
    effects, of_treated, of_control = restricted_variances(scores, arms, sizes)
    effects += found.effect - gamma @ scores
    variances = (of_treated / sizes[0] + of_control / sizes[1]) * spread**2 / simple
    nulls = np.union1d(found.effect + spread * np.sinh(np.linspace(-8, 8, 1601)), [0])
    deviates = (found.effect - nulls) / np.sqrt(np.interp(nulls, effects, variances))
    if allocation.subjects.cluster is not None:
        deviates = np.sign(deviates) * stats.norm.isf(stats.t.sf(np.abs(deviates), found.df))
    deviates, zero = deviates.clip(-LARGEST_Z, LARGEST_Z), int(np.searchsorted(nulls, 0))
    gap = np.clip(at_zero, -LARGEST_Z, LARGEST_Z) - deviates[zero]
    deviates += gap * np.exp(-0.5 * (nulls / spread) ** 2)
    deviates[zero:] = np.minimum.accumulate(deviates[zero:])
    deviates[zero::-1] = np.maximum.accumulate(deviates[zero::-1])
    return nulls, deviates


def restricted_variances(
    scores: Floats, shares: Sequence[Floats], sizes: Sequence[float]
) -> tuple[Floats, Floats, Floats]:
    """A rising range of effects, and the treated and control arms' likeliest variances under each.

    Each arm has its size, and its `shares` (n,) of the `scores` (n,).
    """
    variance = np.cov(scores, aweights=shares[0] + shares[1]) * (1 / sizes[0] + 1 / sizes[1])
    pulls = np.sinh(np.linspace(-10, 10, 201)) / math.sqrt(variance)
    treated, of_treated = _restricted(scores, shares[0], pulls / sizes[0])
    control, of_control = _restricted(scores, shares[1], -pulls / sizes[1])
    return treated - control, of_treated, of_control


def _restricted(scores: Floats, shares: Floats, pulls: Floats) -> tuple[Floats, Floats]:
    """An arm's mean and variance (k,) by maximum likelihood, under each Lagrange multiplier λ (k,).

    Maximizing Σ share·log p + λ·mean gives p = share / (η + λ(v − score)). Here v is the most
    extreme score of either arm in the direction of λ, and it takes any probability that remains.
    """
    values, which = np.unique(scores[shares > 0], return_inverse=True)
    shares = np.bincount(which, shares[shares > 0]) / shares.sum()
    extreme = np.where(pulls > 0, scores.max(), scores.min())
    away = values - extreme[:, None]
    costs = -pulls[:, None] * away
    eta = (shares - costs).max(axis=1).clip(1e-12)
    for _ in range(12):  # Newton's method for 1 / Σp = 1, which is concave in η, from below.
        p = shares / (eta[:, None] + costs)
        total = p.sum(axis=1)
        eta = (eta + total * (total - 1) / (p**2 / shares).sum(axis=1)).clip(1e-12)
    mean = np.vecdot(p, away)
    return extreme + mean, (np.vecdot(p, away**2) - mean**2).clip(1e-300)


# --------------------------------------------------------------------------------------------------
# A sparse score in a trial that is being planned.
# --------------------------------------------------------------------------------------------------

LOPSIDED = 1.0  # the skewness of a score whose rarer value has a share of 28%


@dataclass(frozen=True, eq=False)
class PlannedScores:
    """A tree's `values` (k,), and their expected `shares` (2, k) among treated and controls."""

    values: Floats
    shares: Floats

    @classmethod
    def of(cls, values: Floats, past: Floats, effect: float) -> Self | None:
        """The `past` shares, with the treated arm's tilted exponentially to have this effect.

        None if no shares of these values give it.
        """
        if not np.ptp(values):
            return None
        start = np.log(past[0] + 1e-3 * past[1] + 1e-12)  # A leaf may have been empty by chance.

        def tilted(slope: float) -> Floats:
            return np.asarray(special.softmax(start + slope * values / np.ptp(values)))

        def excess(slope: float) -> float:
            return float((tilted(slope) - past[1]) @ values - effect)

        if excess(-100) * excess(100) >= 0:
            return None
        return cls(values, np.array([tilted(optimize.brentq(excess, -100, 100)), past[1]]))

    @property
    def sd(self) -> tuple[float, float]:
        """Each arm's standard deviation."""
        treated, control = (math.sqrt(self._moment(each, 2)) for each in self.shares)
        return treated, control

    def _moment(self, shares: Floats, order: int) -> float:
        return float(shares @ (self.values - shares @ self.values) ** order)

    def _shape(self, sizes: Sequence[float]) -> tuple[float, float, float]:
        """The pooled scores' skewness and kurtosis, and the estimate's skewness under no effect."""
        pooled = np.average(self.shares, axis=0, weights=sizes)
        skewness, kurtosis = (
            self._moment(pooled, k) / self._moment(pooled, 2) ** (k / 2) for k in (3, 4)
        )
        treated, control = (1 / size for size in sizes)
        return skewness, kurtosis, skewness * (treated - control) / math.sqrt(treated + control)

    def is_sparse(self, sizes: Sequence[float]) -> bool:
        """Whether the variance depends much on the effect, or the t test is not to be expected."""
        skewness, kurtosis, of_estimate = self._shape(sizes)
        return abs(skewness) > LOPSIDED or too_sparse(of_estimate, kurtosis, min(sizes))

    def handicap(self, sizes: Sequence[float], null: float, alpha: float) -> float:
        """How much farther from the `null` than for the t test the estimate must lie, if at all.

        The variance is that under the null, and the quantile is Cornish and Fisher's.
        """
        z, effect = stats.norm.isf(alpha / 2), (self.shares[0] - self.shares[1]) @ self.values
        effects, treated, control = restricted_variances(self.values, [*self.shares], sizes)
        variance = np.interp(null, effects, treated / sizes[0] + control / sizes[1])
        skew = 0 if null else np.sign(effect) * self._shape(sizes)[2] * (z**2 - 1) / 6
        by_t = z * math.sqrt(sum(sd**2 / n for sd, n in zip(self.sd, sizes, strict=True)))
        return max(0.0, float((z + max(skew, 0)) * math.sqrt(variance) - by_t))
