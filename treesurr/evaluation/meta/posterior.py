"""The uncertainty of the variances between trials, carried into R² and into predictions.

The restricted likelihood of `bivariate.py` is integrated over (τ, γ, σ) with the prior

    1 / ((τ² + u) √(σ² + v)),

where u and v are a typical trial's sampling variances, of the effect on the score and about the
line. It is flat near 0, where the data must decide. As the trials grow large it gives exactly the
prediction interval of least squares, with Student's t.
"""

import math
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr, stdtr
from scipy.stats import qmc

from treesurr.arrays import Floats
from treesurr.evaluation.meta.bivariate import Likelihood
from treesurr.evaluation.meta.relation import Line
from treesurr.evaluation.meta.trial_effects import TrialEffects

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

    def line(self) -> Line:
        """The prediction of true effects, in a form that needs none of the nodes."""
        weights, slopes = self.weights, self.factor[1] / self.factor[0]
        centre = self.origin[0] + weights[weights > 0] @ self.likelihood.mean[0, weights > 0]
        low, middle, high = self.predict(centre, np.zeros((2, 2)))
        slope_low, slope, slope_high = _quantiles(slopes, weights, np.array(_LEVELS)).tolist()
        return Line(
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
