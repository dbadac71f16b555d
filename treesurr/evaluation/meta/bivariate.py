"""The bivariate random-effects model, and its fit by restricted maximum likelihood (REML).

A trial's two estimates are normal about its true effects, with a known covariance V. The true
effects are normal about a mean, with the covariance D = LL′ and L = [[τ, 0], [γ, σ]]. So τ is the
spread of the effects on the score, γ/τ the slope of the outcome's effect on them, and σ the spread
about that line. A `factor` is (τ, γ, σ) along the first axis.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.special import chdtrc

from treesurr.arrays import Floats
from treesurr.evaluation.meta.trial_effects import TrialEffects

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
