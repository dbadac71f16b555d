"""Treatment effects and CATE risks on held-out subjects, with one paired bootstrap for them all."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from treesurr.arrays import Codes, Floats
from treesurr.evaluation.held_out import HeldOut
from treesurr.nuisance.models import families
from treesurr.nuisance.sampler import mean_models
from treesurr.nuisance.selection import choose_mean_model, nuisance_folds
from treesurr.nuisance.settings import DEFAULT_CLIP
from treesurr.study.cohort import Cohort

SUBJECTS_PER_TERM = 50
COUNTS_AT_ONCE, RESAMPLES_AT_ONCE, SUBJECTS_AT_ONCE = 2**26, 500, 256


@dataclass(frozen=True)
class Interval:
    """An estimate with its 95% interval."""

    value: float
    low: float
    high: float

    @classmethod
    def of(cls, replicates: Floats) -> "Interval":
        """From an estimate followed by its bootstrap replicates: the percentile interval."""
        low, high = np.quantile(replicates[1:], [0.025, 0.975], method="nearest")
        return cls(float(replicates[0]), float(low), float(high))

    @property
    def excludes_zero(self) -> bool:
        """Whether the data settle the sign."""
        return self.low > 0 or self.high < 0

    def __str__(self) -> str:
        return f"{self.shown(self.value)} ({self.shown(self.low)} to {self.shown(self.high)})"

    def shown(self, number: float) -> str:
        """A number to the precision that the interval's width warrants."""
        width = self.high - self.low
        width = width if 0 < width < np.inf else abs(self.value)
        decimals = max(0, 1 - int(np.floor(np.log10(width)))) if 0 < width < np.inf else 0
        return f"{round(number, decimals) + 0.0:,.{min(decimals, 30)}f}"


def two_digits(number: float) -> str:
    """A number to two significant digits, without an exponent."""
    return np.format_float_positional(number, precision=2, fractional=False, trim="-")


@dataclass(frozen=True, eq=False)
class Replicates:
    """Row 0 has the estimates, and each later row the same on one resample of the subjects.

    `effects` and `variances` have a column for the outcome and then one for each method; `risks`
    has only the latter, as has `model_risks`, which is measured against ĥ in place of the outcome.
    A variance is the sum of the two arms' in a randomized trial.
    """

    effects: Floats
    risks: Floats
    model_risks: Floats
    variances: Floats

    @property
    def missed(self) -> Floats:
        """The effect on the outcome less that on each score."""
        missed = self.effects[:, :1] - self.effects[:, 1:]
        # A score that equals the outcome misses nothing, whatever the rounding in the sums.
        return np.where(np.abs(missed) > 1e-9 * np.sqrt(self.variances[0]), missed, 0.0)


def replicate(held: HeldOut, n_bootstrap: int, seed: int) -> Replicates:
    """Estimate, and bootstrap with the fitted endpoints held fixed."""
    cohort = held.cohort
    outcomes = cohort.outcome if held.outcome_seen else held.modelled
    values = np.column_stack([outcomes, held.scores, held.modelled])
    values = values - values[0]
    weights = cohort.weight / cohort.weight.sum()
    if held.randomized:
        propensity = cohort.trial_mean(cohort.treatment, weights)
        arms = (weights * (cohort.treatment == arm) for arm in (0, 1))
        means = [np.column_stack([cohort.trial_mean(v, arm) for v in values.T]) for arm in arms]
    else:
        propensity, means = _cross_fitted(cohort, values, seed)
    # Each arm's subjects, reweighted to stand for everyone.
    stand_ins = [(1 - cohort.treatment) / (1 - propensity), cohort.treatment / propensity]
    stretch = _for_small_trials(cohort) if held.randomized else 1.0
    control, treated = (
        m + (stretch * s)[:, None] * (values - m) for m, s in zip(means, stand_ins, strict=True)
    )
    pseudo = treated - control
    variances = sum(_variance(values, weights * stand_in) for stand_in in stand_ins)

    basis = _basis(cohort.covariates, weights)
    resamples = _resamples(cohort, held.randomized, n_bootstrap, np.random.default_rng(seed))
    parts = [_on_resamples(counts, weights, pseudo, basis) for counts in resamples]
    effects, risks = map(np.vstack, zip(*parts, strict=True))
    risk, model_risk = np.hsplit(risks, 2)
    return Replicates(effects, risk, model_risk, np.asarray(variances)[:-1])


def _on_resamples(
    counts: Codes, weights: Floats, pseudo: Floats, basis: Floats
) -> tuple[Floats, Floats]:
    """The effects, and the risks against the first column of `pseudo` and then against the last.

    A risk is the squared length of the errors' projection on the basis, less each subject's product
    with themselves: what remains is unbiased, however noisy a single subject is.
    """

    def errors(columns: Floats) -> Floats:
        return np.concatenate([columns[:, [target]] - columns[:, 1:-1] for target in (0, -1)], 1)

    totals, sums = np.zeros(len(counts)), np.zeros((len(counts), pseudo.shape[1] * basis.shape[1]))
    own = np.zeros((len(counts), 2 * pseudo.shape[1] - 4))
    for start in range(0, len(weights), SUBJECTS_AT_ONCE):
        rows = slice(start, start + SUBJECTS_AT_ONCE)
        drawn, weighted = counts[:, rows].astype(float), weights[rows, None] * basis[rows]
        totals += drawn @ weights[rows]
        sums += drawn @ (pseudo[rows, :, None] * weighted[:, None]).reshape(len(weighted), -1)
        drawn *= drawn
        own += drawn @ (errors(pseudo[rows]) ** 2 * np.vecdot(weighted, weighted)[:, None])
    projections = (sums / totals[:, None]).reshape(len(counts), pseudo.shape[1], -1)
    # The basis begins with the constant 1.
    return projections[:, :-1, 0], (errors(projections) ** 2).sum(2) - own / totals[:, None] ** 2


def _for_small_trials(cohort: Cohort) -> Floats | float:
    """What gives residuals back the variance that they lose to their arm's mean in their trial.

    They add up to 0 in each, so no estimate moves. With k in the arm and m in the trial, resampling
    finds (m/k)²(k − 1) σ² in the residuals and (m/k) σ² in the means, and should find m²σ²/k.
    """
    if not np.ptp(cohort.trial):
        return 1.0
    cells = 2 * cohort.trial + cohort.treatment.astype(int)
    k, m = np.bincount(cells)[cells], np.bincount(cohort.trial)[cohort.trial]
    return np.sqrt((m - 1) * k / (m * np.maximum(k - 1, 1)))


def _variance(values: Floats, weights: Floats) -> Floats:
    return np.average((values - np.average(values, 0, weights)) ** 2, 0, weights)


def _cross_fitted(cohort: Cohort, values: Floats, seed: int) -> tuple[Floats, list[Floats]]:
    """The propensity, and each arm's mean of `values` given X, none from the subject's own row."""
    X = cohort.covariates
    model = choose_mean_model(families(), X, cohort.treatment, nuisance_folds(cohort, seed), seed)
    spread = np.where(values.std(axis=0) > 0, values.std(axis=0), 1.0)
    means = []
    for arm in (0, 1):
        rows = cohort.treatment == arm
        folds = nuisance_folds(cohort.take(rows), seed)
        mean = choose_mean_model(
            mean_models(None, "auto"), X[rows], values[rows] / spread, folds, seed
        )
        predicted = mean.predict(X)
        predicted[rows] = mean.held_out
        means.append(spread * predicted)
    assert model.held_out is not None
    return np.clip(model.held_out, *DEFAULT_CLIP["auto"]), means


def _basis(X: Floats, weights: Floats) -> Floats:
    """Orthonormal functions of X: a constant, lines and, if the data allow, quadratics."""
    most = len(X) // SUBJECTS_PER_TERM
    X = X[:, np.ptp(X, axis=0) > 0]
    X = (X - weights @ X) / np.sqrt(_variance(X, weights))
    # An indicator of a few subjects would let them alone decide a term.
    X = X[:, weights @ X**4 < len(X) / 10]
    if X.shape[1] * (X.shape[1] + 3) // 2 <= min(most, 60):
        products = [X[:, i] * X[:, j] for i, j in combinations(range(X.shape[1]), 2)]
        X = np.column_stack([X, X**2, *products])
    root = np.sqrt(weights)[:, None]
    directions, strengths, _ = np.linalg.svd(root * (X - weights @ X), full_matrices=False)
    kept = directions[:, strengths > 1e-6][:, :most]
    return np.column_stack([np.ones(len(X)), kept / root])


def _resamples(
    cohort: Cohort, by_arm: bool, n_bootstrap: int, rng: np.random.Generator
) -> Iterator[Codes]:
    """How often each subject is drawn, some resamples at a time. First comes everyone once."""
    n = len(cohort)
    groups = [np.flatnonzero(cohort.treatment == t) for t in (0, 1)] if by_arm else [np.arange(n)]
    places = np.argsort(np.concatenate(groups))
    yield np.ones((1, n), dtype=np.uint8)
    step = min(max(1, COUNTS_AT_ONCE // n), RESAMPLES_AT_ONCE)
    for done in range(0, n_bootstrap, step):
        counts = np.empty((min(step, n_bootstrap - done), n), dtype=np.uint8)
        for row in counts:
            drawn = [np.bincount(rng.integers(k, size=k), minlength=k) for k in map(len, groups)]
            np.concatenate(drawn, dtype=np.uint8, casting="unsafe").take(places, out=row)
        yield counts
