"""The bivariate random-effects model of the trials' two effects, and the trial-level R²."""

import math
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Literal, Self

import numpy as np
from scipy.optimize import brentq, minimize
from scipy.special import chdtrc, ndtr, stdtr
from scipy.stats import qmc

from treesurr.arrays import Flags, Floats, Integers
from treesurr.estimation.estimator import AnalysisSet, NotEstimable
from treesurr.evaluation.meta_relation import PredictionLine
from treesurr.parallel import on_one_thread
from treesurr.study.cohort import effective_sample_size

# --------------------------------------------------------------------------------------------------
# Each trial's effect on a score and on the outcome, with their sampling covariance.
# --------------------------------------------------------------------------------------------------

# The covariance of an arm with fewer subjects or clusters is shrunk toward the pooled one.
UNITS_FOR_A_COVARIANCE = 20
# A larger arm borrows this many if its own is singular, as when nobody in it had the event.
BORROWED_IF_SINGULAR = 4


@dataclass(frozen=True, eq=False)
class TrialEffects:
    """A row a trial. The score comes first and the outcome second.

    Attributes
    ----------
    codes : (k,) the trials' numbers in the cohort.
    subjects : (k, 2) in the control and the treated arm.
    effects : (k, 2) treated minus control.
    covariances : (k, 2, 2)
    pooled : (k,) whether the covariance draws on the other trials.
    """

    codes: Integers
    subjects: Integers
    effects: Floats
    covariances: Floats
    pooled: Flags

    def __len__(self) -> int:
        return len(self.codes)

    def take(self, rows: Integers | Flags) -> Self:
        """The chosen trials."""
        return type(self)(*(values[rows] for values in vars(self).values()))

    @property
    def variances(self) -> Floats:
        """(k, 2) the squared standard errors."""
        return np.diagonal(self.covariances, axis1=1, axis2=2)


def trial_effects(everyone: AnalysisSet, trial: Integers, values: Floats) -> TrialEffects:
    """The effects on a score and the outcome, `values` (n, 2), in each trial that has them."""
    known = ~np.isnan(values[:, 0])
    codes = np.intersect1d(trial[known & everyone.treated], trial[known & ~everyone.treated])
    found = [_in_one(everyone.take(rows := trial == code), values[rows]) for code in codes]
    effects, subjects, sizes, squares = map(np.array, zip(*found, strict=True))
    size = sizes[:, :, None, None]
    common = squares.sum(axis=0) / np.maximum((size - 1).sum(axis=0), 1)
    is_singular = singular(squares.reshape(-1, 2, 2)).reshape(size.shape)
    borrowed = np.maximum(
        (UNITS_FOR_A_COVARIANCE - size).round(6), BORROWED_IF_SINGULAR * is_singular
    )
    covariances = (squares + borrowed * common) / (size - 1 + borrowed) / size
    return TrialEffects(
        codes, subjects, effects, covariances.sum(axis=1), borrowed.any(axis=(1, 2, 3))
    )


def _in_one(trial: AnalysisSet, values: Floats) -> tuple[Floats, Integers, Floats, Floats]:
    """A trial's two effects; and by arm its subjects, effective size and sum of squares (2, 2).

    The size counts clusters, if there are any. The squares are scaled as those of a plain sample.
    """
    corrected = not trial.is_simple
    try:
        estimates = [trial.effect(column, corrected=corrected) for column in values.T]
    except NotEstimable:  # Its covariance is then wholly the other trials'.
        estimates = [trial.effect(column, corrected=False) for column in values.T]
    unit = np.unique(estimates[0].unit, return_inverse=True)[1]
    totals = np.array([np.bincount(unit, each.influence) for each in estimates])
    weights = np.array([np.bincount(unit, trial.weights * (trial.treated == t)) for t in (0, 1)])
    sizes = np.array([*map(effective_sample_size, weights)])
    variances = (totals * (weights / weights.sum(axis=0))[:, None]) @ totals.T
    squares = variances * (sizes * (sizes - corrected))[:, None, None]
    return np.array([each.effect for each in estimates]), np.bincount(trial.treated), sizes, squares


def singular(covariances: Floats) -> Flags:
    """Whether in each 2 × 2 matrix a variance is 0, or the correlation is ±1."""
    return covariances[:, 0, 1] ** 2 >= (1 - 1e-9) * covariances[:, 0, 0] * covariances[:, 1, 1]


# --------------------------------------------------------------------------------------------------
# The bivariate random-effects model, and its fit by restricted maximum likelihood (REML).
#
# A trial's two estimates are normal about its true effects, with a known covariance V. The true
# effects are normal about a mean, with the covariance D = LL′ and L = [[τ, 0], [γ, σ]]. So τ is the
# spread of the effects on the score, γ/τ the slope of the outcome's effect on them, and σ the
# spread about that line. A `factor` is (τ, γ, σ) along the first axis.
# --------------------------------------------------------------------------------------------------

# A spread below this share of the sampling error is 0, as far as an optimizer can tell.
NEGLIGIBLE = 0.01
_STEP = 1e-5
_TERMS_AT_ONCE = 2**14


@dataclass(frozen=True, eq=False)
class Likelihood:
    """The restricted likelihood at m factors, as sums over trials, so that one can be taken out.

    With W = (D + V)⁻¹ and the estimates y, `sums` (6, m) holds the three entries of ΣW, the two of
    ΣWy, and Σ(log|D + V| + y′Wy).
    """

    sums: Floats

    @classmethod
    def at(cls, factor: Floats, effects: Floats, covariances: Floats) -> "Likelihood":
        """Of these trials, at each `factor` (3, m)."""
        tau, gamma, sigma = factor
        sums, step = np.zeros((6, len(tau))), max(1, _TERMS_AT_ONCE // len(tau))
        for start in range(0, len(effects), step):
            a, b = effects[start : start + step].T[:, :, None]
            V = covariances[start : start + step, :, :, None]
            aa, ab = V[:, 0, 0] + tau**2, V[:, 0, 1] + tau * gamma
            bb = V[:, 1, 1] + gamma**2 + sigma**2
            det = aa * bb - ab**2
            waa, wab, wbb = bb / det, -ab / det, aa / det
            wa, wb = waa * a + wab * b, wab * a + wbb * b
            terms = (waa, wab, wbb, wa, wb, np.log(det) + a * wa + b * wb)
            sums += [term.sum(axis=0) for term in terms]
        return cls(sums)

    @property
    def mean_covariance(self) -> Floats:
        """(3, m) the variances of the two estimated means, with their covariance between them."""
        waa, wab, wbb = self.sums[:3]
        return np.array([wbb, -wab, waa]) / (waa * wbb - wab**2)

    @property
    def mean(self) -> Floats:
        """(2, m) the mean true effects, by generalized least squares."""
        (aa, ab, bb), (wa, wb) = self.mean_covariance, self.sums[3:5]
        return np.array([aa * wa + ab * wb, ab * wa + bb * wb])

    @property
    def log(self) -> Floats:
        """(m,) up to a constant."""
        waa, wab, wbb = self.sums[:3]
        explained = (self.mean * self.sums[3:5]).sum(axis=0)
        return -(self.sums[5] - explained + np.log(waa * wbb - wab**2)) / 2


@dataclass(frozen=True, eq=False)
class Fit:
    """The REML estimates of the true effects' `mean` (2,) and covariance, `between` (2, 2).

    On the `boundary`, a variance is 0 or the correlation is ±1.
    """

    mean: Floats
    std_errors: Floats
    between: Floats
    boundary: bool

    @property
    def r2(self) -> float:
        """The squared correlation of the true effects."""
        return float(self.between[0, 1] ** 2 / (self.between[0, 0] * self.between[1, 1]))


def fit_reml(trials: TrialEffects) -> Fit | None:
    """The best of several starts, or None if that is not a maximum."""
    centre = trials.effects.mean(axis=0)
    scale = np.sqrt(trials.effects.var(axis=0) + np.median(trials.variances, axis=0))
    effects = (trials.effects - centre) / scale
    covariances = trials.covariances / np.outer(scale, scale)
    steps = _STEP * np.hstack([np.zeros((3, 1)), np.eye(3), -np.eye(3)])

    def loss(factor: Floats) -> tuple[float, Floats]:
        values = -Likelihood.at(factor[:, None] + steps, effects, covariances).log / len(trials)
        return values[0], (values[1:4] - values[4:]) / (2 * _STEP)

    starts = [(0.7, 0.6, 0.3), (0.7, -0.6, 0.3), (0.1, 0.0, 0.1)]
    with np.errstate(all="ignore"):
        runs = [minimize(loss, start, jac=True, options={"gtol": 1e-7}) for start in starts]
    best = min(runs, key=lambda run: np.nan_to_num(run.fun, nan=np.inf))
    # Newton's decrement: what one more step would gain.
    if not abs(best.jac @ best.hess_inv @ best.jac) < 1e-8:
        return None
    tau, gamma, sigma = best.x
    at_best = Likelihood.at(best.x[:, None], effects, covariances)
    root = scale[:, None] * np.array([[tau, 0], [gamma, sigma]])
    # The sampling errors of the effect on the score, and of that on the outcome given it.
    errors = np.linalg.cholesky(covariances).diagonal(axis1=1, axis2=2).min(axis=0)
    return Fit(
        mean=centre + scale * at_best.mean[:, 0],
        std_errors=scale * np.sqrt(at_best.mean_covariance[::2, 0]),
        between=root @ root.T,
        boundary=bool((np.abs([tau, sigma]) < NEGLIGIBLE * errors).any()),
    )


def homogeneity(trials: TrialEffects) -> Floats:
    """(2,) the p-value of Cochran's Q, for one true effect on the score, and on the outcome."""
    weights = 1 / trials.variances
    deviations = trials.effects - np.average(trials.effects, axis=0, weights=weights)
    return np.asarray(chdtrc(len(trials) - 1, (weights * deviations**2).sum(axis=0)))


# --------------------------------------------------------------------------------------------------
# The uncertainty of the variances between trials, carried into R² and into predictions.
#
# The restricted likelihood above is integrated over (τ, γ, σ) with the prior
#
#     1 / ((τ² + u) √(σ² + v)),
#
# where u and v are a typical trial's sampling variances, of the effect on the score and about the
# line. It is flat near 0, where the data must decide. As the trials grow large it gives exactly the
# prediction interval of least squares, with Student's t.
# --------------------------------------------------------------------------------------------------

# Few trials give heavy tails, which take more nodes.
NODES, MORE_NODES, FEW_TRIALS = 2**12, 2**14, 8
# The nodes are moved until they are as informative as this share of them would be if equal.
EFFICIENT, USABLE = 0.25, 0.02
MOST_ROUNDS = 8
FURTHEST = 6  # no spread is taken to be over e⁶ times that of the estimates
_LEVELS = (0.025, 0.5, 0.975)
_TAILS = (0.025, 0.05, 0.95, 0.975)


@dataclass(frozen=True, eq=False)
class Posterior:
    """Nodes `factor` (3, m), and at each the likelihood and log(prior / density of nodes).

    The likelihood is of the effects minus `origin`, which keeps its sums small.
    """

    trials: TrialEffects
    origin: Floats
    factor: Floats
    likelihood: Likelihood
    log_prior: Floats

    @property
    def weights(self) -> Floats:
        """(m,) adding up to 1."""
        with np.errstate(all="ignore"):
            logs = np.nan_to_num(self.likelihood.log + self.log_prior, nan=-np.inf)
        weights = np.exp(logs - logs.max())
        return np.asarray(weights / weights.sum())

    @property
    def efficiency(self) -> float:
        """The effective share of the nodes."""
        return float(1 / (self.weights**2).sum() / len(self.log_prior))

    def without(self, row: int) -> "Posterior":
        """Given all trials but one: on the same nodes, unless that trial had placed them."""
        one, others = self.trials.take(np.array([row])), np.arange(len(self.trials)) != row
        own = Likelihood.at(self.factor, one.effects - self.origin, one.covariances)
        rest = Likelihood(self.likelihood.sums - own.sums)
        reweighted = replace(self, trials=self.trials.take(others), likelihood=rest)
        enough = reweighted.efficiency > self.efficiency / 2
        return reweighted if enough else integrate(reweighted.trials)

    def r2(self) -> tuple[float, float, float]:
        """The median and a 95% interval.

        The correlation's interval has equal tails. Since those could never hold ±1, a tail is
        added to it where the angle arcsin(correlation) is denser than at the other end.
        """
        ends, angles = np.array(self.correlation_ci()), np.arctan2(self.factor[1], self.factor[2])
        low = 0.0 if ends.prod() < 0 else float((ends**2).min())
        median = _quantiles(np.sin(angles) ** 2, self.weights, np.array([0.5]))[0]
        return float(median), low, float((ends**2).max())

    def correlation_ci(self) -> tuple[float, float]:
        """The 95% interval of the signed correlation, as `r2` describes it."""
        angles, weights = np.arctan2(self.factor[1], self.factor[2]), self.weights
        first, second, third, fourth = _quantiles(angles, weights, np.array(_TAILS))
        ends = np.sin([first, fourth])
        if first + math.pi / 2 < fourth - third:
            ends[0] = -1
        if math.pi / 2 - fourth < second - first:
            ends[1] = 1
        return float(ends[0]), float(ends[1])

    def predict(self, effect: float, sampling: Floats) -> list[float]:
        """The 2.5%, 50% and 97.5% points of a new trial's effect on the outcome.

        `effect` is that on the score. Both are estimates with the (2, 2) covariance `sampling`.
        """
        weights = self.weights
        kept = weights > 1e-9
        (tau, gamma, sigma), weights = self.factor[:, kept], weights[kept]
        likelihood, slopes = Likelihood(self.likelihood.sums[:, kept]), gamma / tau
        on_score, on_outcome = likelihood.mean
        aa, ab, bb = likelihood.mean_covariance + sampling[np.triu_indices(2)][:, None]
        means = on_outcome + slopes * (effect - self.origin[0] - on_score)
        spreads = np.sqrt(sigma**2 + bb - 2 * slopes * ab + slopes**2 * aa)
        return [self.origin[1] + _mixture_quantile(means, spreads, weights, p) for p in _LEVELS]

    def line(self) -> PredictionLine:
        """The prediction of true effects, in a form that needs none of the nodes."""
        weights, slopes = self.weights, self.factor[1] / self.factor[0]
        centre = self.origin[0] + weights[weights > 0] @ self.likelihood.mean[0, weights > 0]
        low, middle, high = self.predict(centre, np.zeros((2, 2)))
        slope_low, slope, slope_high = _quantiles(slopes, weights, np.array(_LEVELS)).tolist()
        return PredictionLine(
            centre=float(centre),
            level=float(middle),
            margin=float(high - low) / 2,
            slope=slope,
            slope_low=slope_low,
            slope_high=slope_high,
        )


def integrate(trials: TrialEffects) -> Posterior:
    """Importance sampling on Sobol's points, which involves no chance.

    The coordinates are τ, and the length and angle of (γ, σ) with γ measured from a rough line.
    Lengths are the arcsinh of a multiple of the sampling error. There the posterior is close to
    three independent bells, which the nodes follow with the heavy tails of Student's t₂.
    """
    precision = 1 / (trials.variances / np.median(trials.variances, axis=0)).sum(axis=1)
    origin = np.average(trials.effects, axis=0, weights=precision)
    effects, typical = trials.effects - origin, np.average(trials.covariances, 0, precision)
    observed = np.cov(effects.T, aweights=precision) + typical / len(trials)
    about_line = np.array([-observed[0, 1] / observed[0, 0], 1])
    u, v = typical[0, 0], about_line @ typical @ about_line
    spreads = [observed[0, 0] / u, 0, about_line @ observed @ about_line / v]
    centres, widths = np.arcsinh(np.sqrt(spreads))[:, None], np.full((3, 1), 0.5)
    floors, ceilings = np.array([[0], [-math.pi / 2], [0]]), centres + FURTHEST
    ceilings[1] = math.pi / 2
    for _ in range(MOST_ROUNDS):
        below, above = (stdtr(2, (end - centres) / widths) for end in (floors, ceilings))
        levels = below + (above - below) * _points(
            NODES if len(trials) > FEW_TRIALS else MORE_NODES
        )
        bells = 2 * levels * (1 - levels)  # t₂'s density is this to the power 3/2
        first, angle, third = nodes = centres + widths * (2 * levels - 1) / np.sqrt(bells)
        tau, length = math.sqrt(u) * np.sinh(first), math.sqrt(v) * np.sinh(third)
        sigma = length * np.cos(angle)
        factor = np.array([tau, length * np.sin(angle) - about_line[0] * tau, sigma])
        jacobian = np.cosh(first) * np.cosh(third) * length
        prior = jacobian / ((tau**2 + u) * np.sqrt(sigma**2 + v))
        log_prior = np.log(prior / bells.prod(axis=0) ** 1.5)
        with np.errstate(all="ignore"):
            likelihood = Likelihood.at(factor, effects, trials.covariances)
        posterior = Posterior(trials, origin, factor, likelihood, log_prior)
        if posterior.efficiency > EFFICIENT:
            break
        weights = posterior.weights
        centres = (nodes @ weights)[:, None]
        widths = np.maximum(0.8 * np.sqrt((nodes - centres) ** 2 @ weights)[:, None], widths / 3)
    return posterior


@cache
def _points(n: int) -> Floats:
    return np.asarray(qmc.Sobol(3, scramble=False).random(n).T + 0.5 / n)


def _quantiles(values: Floats, weights: Floats, levels: Floats) -> Floats:
    order = np.argsort(values)
    return np.interp(levels, weights[order].cumsum() - weights[order] / 2, values[order])


def _mixture_quantile(means: Floats, spreads: Floats, weights: Floats, level: float) -> float:
    unit = _quantiles(spreads, weights, np.array([0.5]))[0]
    low, high = (means - 3 * spreads).min(), (means + 3 * spreads).max()
    return float(
        brentq(lambda y: weights @ ndtr((y - means) / spreads) - level, low, high, xtol=1e-8 * unit)
    )


# --------------------------------------------------------------------------------------------------
# How closely the trials' two effects go together, and what may be concluded from that.
# --------------------------------------------------------------------------------------------------

FEWEST_TRIALS = 5
# True effects vary if Cochran's Q says so at this level.
LEVEL = 0.05
# The trials support a score if its R² is significantly above this, and are against it if below.
STRONG = 0.5

Obstacle = Literal["few", "singular", "failed", "flat", "flat score", "flat outcome"]
WHY_NO_R2: dict[Obstacle, str] = {
    "few": f"it takes at least {FEWEST_TRIALS} trials",
    "singular": "within the arms the score or the outcome is constant, or one fixes the other",
    "failed": "the fit of the model did not converge",
    "flat": "the true effects on both the score and the outcome hardly vary between the trials",
    "flat score": "the true effects on the score hardly vary between the trials",
    "flat outcome": "the true effects on the outcome hardly vary between the trials",
}


@dataclass(frozen=True, eq=False)
class Association:
    """The bivariate model for these trials. Where there is an `obstacle`, R² is None.

    On the boundary REML's own R² is 1 or undefined, so `r2` is the posterior's median instead.
    No effect on the score can exceed `reach`.
    """

    trials: TrialEffects
    obstacle: Obstacle | None
    fit: Fit | None = None
    posterior: Posterior | None = None
    r2: float | None = None
    r2_ci: tuple[float, float] | None = None
    reach: float = math.inf

    @classmethod
    def of(cls, trials: TrialEffects) -> "Association":
        """Fit the model, if the trials allow."""
        if len(trials) < FEWEST_TRIALS:
            return cls(trials, "few")
        if singular(trials.covariances).any():
            return cls(trials, "singular")
        fit, posterior = fit_reml(trials), integrate(trials)
        if fit is None or not posterior.efficiency > USABLE:
            return cls(trials, "failed")
        on_score, on_outcome = homogeneity(trials) < LEVEL
        if not (on_score and on_outcome):
            flat: Obstacle = "flat outcome" if on_score else "flat score" if on_outcome else "flat"
            return cls(trials, flat, fit, posterior)
        median, low, high = posterior.r2()
        r2 = median if fit.boundary else fit.r2
        return cls(trials, None, fit, posterior, r2, (min(low, r2), max(high, r2)))

    @cached_property
    @on_one_thread
    def line(self) -> PredictionLine | None:
        """The prediction for a new trial."""
        return self.posterior.line() if self.posterior else None

    @property
    def heterogeneity(self) -> dict[str, float] | None:
        """The p-values of Cochran's Q, on which it depends whether a fit has an R²."""
        if self.fit is None:
            return None
        return dict(zip(("score", "outcome"), homogeneity(self.trials).tolist(), strict=True))

    @property
    def r2_span(self) -> str:
        """The interval of R² in words, rounded outwards."""
        low, high = self.r2_ci or (0, 1)
        return f"{math.floor(100 * low) / 100:.2f} to {math.ceil(100 * high) / 100:.2f}"

    @property
    def has_slope(self) -> bool:
        """Whether the effects on the score vary enough to draw a line through them."""
        return self.obstacle in (None, "flat outcome")

    def threshold(self, direction: int) -> float | None:
        """The threshold effect for a rise (1) or fall (−1) in the outcome. It needs an R²."""
        line = None if self.obstacle else self.line
        return line.threshold_within(self.reach, direction) if line else None

    @property
    def direction(self) -> int:
        """−1 if the past treatments significantly lowered the outcome on average, and otherwise
        1."""
        return -1 if self.fit and self.fit.mean[1] < -2 * self.fit.std_errors[1] else 1

    @cached_property
    @on_one_thread
    def left_out(self) -> Floats:
        """(k, 3) each trial's estimated effect on the outcome as the others predict it.

        That is a value and its 95% interval, which allows for the trial's own sampling error.
        """
        predictions = np.full((len(self.trials), 3), np.nan)
        for row, V in enumerate(self.trials.covariances):
            if self.posterior and (others := self.posterior.without(row)).efficiency > USABLE:
                low, middle, high = others.predict(self.trials.effects[row, 0], V)
                predictions[row] = middle, low, high
        return predictions

    @property
    def covered(self) -> Flags:
        """Whether each trial's effect on the outcome fell in that interval."""
        _, low, high = self.left_out.T
        return (low <= self.trials.effects[:, 1]) & (self.trials.effects[:, 1] <= high)

    @property
    def coverage(self) -> float | None:
        """The share of the trials for which it did."""
        predicted = ~np.isnan(self.left_out[:, 0])
        return float(self.covered[predicted].mean()) if predicted.any() else None


# --------------------------------------------------------------------------------------------------
# The conventional two-stage R², which most publications report. No conclusion rests on it.
# --------------------------------------------------------------------------------------------------

# A line through two trials fits perfectly.
FEWEST_FOR_TWO_STAGES = 3
# A spread below this share of the effects and their errors is rounding.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class TwoStage:
    """Least squares of the estimated effects on the outcome on those on the score, by trial size.

    `r2_of_errors` is the squared correlation of the sampling errors, with the same weights. It is
    what `r2` tends to if no true effect varies.
    """

    r2: float
    r2_of_errors: float

    @classmethod
    def of(cls, trials: TrialEffects) -> Self | None:
        """None if the trials are too few, or one of the two effects is the same in all."""
        if len(trials) < FEWEST_FOR_TWO_STAGES:
            return None
        sizes = trials.subjects.sum(axis=1)
        estimates = np.cov(trials.effects.T, aweights=sizes)
        errors = np.average(trials.covariances, axis=0, weights=sizes * (sizes.sum() - sizes))
        scale = (trials.effects**2).mean(axis=0) + errors.diagonal()
        if not (estimates.diagonal() > _ROUNDING**2 * scale).all():
            return None
        return cls(_squared_correlation(estimates), _squared_correlation(errors))

    def __str__(self) -> str:
        return (
            f"For comparison with publications, the conventional two-stage R² is {self.r2:.2f}, "
            "from a regression of the estimated effects weighted by trial size. It is biased, "
            "because it takes sampling error for true variation: the smaller the trials, the "
            f"nearer it is drawn to the R² of their sampling errors, here {self.r2_of_errors:.2f}. "
            "No conclusion rests on it."
        )


def _squared_correlation(covariance: Floats) -> float:
    product = covariance[0, 0] * covariance[1, 1]
    return min(float(covariance[0, 1] ** 2 / product), 1.0) if product > 0 else 0.0
