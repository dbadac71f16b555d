"""How closely the trials' two effects go together, and what may be concluded from that."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from treesurr.arrays import Flags, Floats
from treesurr.evaluation.meta.bivariate import Fit, fit_reml, homogeneity
from treesurr.evaluation.meta.posterior import USABLE, Posterior, integrate
from treesurr.evaluation.meta.relation import Line
from treesurr.evaluation.meta.trial_effects import TrialEffects, singular
from treesurr.parallel import on_one_thread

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
    """The model of `bivariate.py` for these trials. Where there is an `obstacle`, R² is None.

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
    def line(self) -> Line | None:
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
