"""A two-arm trial's size and power: Welch's test, with allocation, clusters and drop-out."""

import math
from bisect import bisect_left
from dataclasses import dataclass
from typing import TypeAlias

from scipy import stats

from treesurr.errors import TreesurrError
from treesurr.estimation.estimator import Estimate, added
from treesurr.figures import plain
from treesurr.trial.past_trials import Threshold

Spreads: TypeAlias = tuple[float, float]

MOST_SUBJECTS = 10**12


@dataclass(frozen=True)
class Design:
    """A trial on one measure. `sd` is (treated, control), and the sizes count drop-outs too.

    `n_per_arm` is the control arm's size. With a `margin`, the null hypothesis is that the effect
    is minus that or worse. `std_error` is what the trial's estimate will have.
    """

    effect: float
    sd: Spreads
    n_per_arm: int
    power: float
    n_treated: int
    n_total: int
    margin: float
    std_error: float
    df: float


@dataclass(frozen=True)
class Plan:
    """What the trials on every measure share. `allocation` is the treated for each control.

    Either the `power` or the controls' number, `n_per_arm`, is given.
    """

    alpha: float = 0.05
    power: float | None = 0.8
    n_per_arm: int | None = None
    dropout: float = 0.0
    allocation: float = 1.0
    cluster_size: int = 1
    icc: float = 0.0

    @property
    def design_effect(self) -> float:
        """1 + (m − 1)·ICC, where m subjects of a cluster give a value."""
        return 1 + max(self.cluster_size * (1 - self.dropout) - 1, 0) * self.icc

    def design(
        self, effect: float, sd: Spreads, margin: float = 0.0, threshold: Threshold | None = None
    ) -> Design:
        """The smallest trial that has the power, or else the trial of the given size."""

        def of(controls: int, kept: float) -> Design:
            """With this number of subjects or clusters as controls, of whose subjects a share is
            kept."""
            units = _whole(self.allocation * controls), controls
            sizes = [self.cluster_size * each for each in units]
            dfs = [each * (kept if self.cluster_size == 1 else 1) - 1 for each in units]
            errors = (
                s * math.sqrt(self.design_effect / n / kept) for s, n in zip(sd, sizes, strict=True)
            )
            error = added(*map(Estimate, (0, 0), errors, (max(df, 1) for df in dfs)))
            power = _power(effect + margin, error, self.alpha, two_sided=not margin)
            # Significance and the threshold are bars for one estimate, so the higher decides.
            power = min(power, threshold.power(error.std_error)) if threshold else power
            return Design(
                float(effect),
                sd,
                sizes[1],
                power,
                sizes[0],
                sum(sizes),
                float(margin),
                error.std_error,
                error.df,
            )

        kept = 1 - self.dropout
        if self.n_per_arm is not None:
            return of(_whole(self.n_per_arm / self.cluster_size), kept)
        # Single subjects are counted as they finish, and then made up for those who will not.
        counted = 1.0 if self.cluster_size == 1 else kept
        counts = range(max(2, _whole(2 / self.allocation)), MOST_SUBJECTS)
        at = bisect_left(counts, self.power or 0, key=lambda count: of(count, counted).power)
        if at == len(counts):
            raise TreesurrError(
                f"No trial can detect an effect of {plain(effect + margin, 6)}. Give the smallest "
                "difference that matters, in the outcome's units."
            )
        return of(_whole(counts[at] * counted / kept), kept)


def _whole(number: float) -> int:
    """Rounded up, but so that 63 / (1 − 0.3) is 90 and not a hair above."""
    return math.ceil(round(number, 6))


def _power(distance: float, error: Estimate, alpha: float, *, two_sided: bool) -> float:
    """From the noncentral t distribution. A one-sided test is at level alpha / 2."""
    # SciPy gives NaN for a huge noncentrality, where the power has long been 1.
    shift = min(abs(distance) / error.std_error, 1e4)
    tails = stats.nct.sf(stats.t.isf(alpha / 2, error.df), error.df, [shift, -shift])
    return min(1.0, float(tails[: 1 + two_sided].sum()))
