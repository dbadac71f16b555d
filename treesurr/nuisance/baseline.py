"""The baseline term g(X): what the covariates do to the outcome other than through the surrogates.

Subtracting any g(X) changes no treatment effect. Subtracting this one leaves a tree no reason to
ask about a surrogate that only mirrors a subject's risk at baseline.
"""

from dataclasses import dataclass

import numpy as np

from treesurr.arrays import Floats
from treesurr.nuisance.basis import Basis
from treesurr.nuisance.fitted import Estimate
from treesurr.nuisance.ridge import Ridge
from treesurr.study.cohort import Cohort, effective_sample_size

SUBJECTS_PER_BEND, MOST_BENDS = 10, 60
# The bound holds for every g, so a large study need not fit it on everyone.
MOST_SUBJECTS = 20_000


@dataclass(frozen=True, eq=False)
class BaselineTerm:
    """g(X), which averages 0 in the trial population and so leaves the outcome's level alone."""

    basis: Basis
    slopes: Floats
    mean: float

    def at(self, cohort: Cohort) -> Floats:
        """g for each subject."""
        return self.basis.expand(cohort.covariates) @ self.slopes - self.mean


def fit_baseline(cohort: Cohort, labels: Floats, weights: Floats) -> tuple[BaselineTerm, Estimate]:
    """Fit labels ≈ g(X) + m(S) by weighted ridge regression, and keep g.

    Without m, g would also take away what X does through S, which the tree needs.
    """
    rows = np.flatnonzero(weights > 0)
    rows = rows[:: -(-len(rows) // MOST_SUBJECTS)]
    X, S, shares = cohort.covariates[rows], cohort.surrogates[rows], weights[rows]
    bends = min(int(effective_sample_size(shares)) // SUBJECTS_PER_BEND, MOST_BENDS)
    of_x, of_s = (Basis.of(part, part.shape[1] + bends) for part in (X, S))
    terms = of_x.expand(X)
    slopes: Floats = np.zeros(terms.shape[1])
    if terms.size and len(rows) > 2 and np.ptp(labels[rows]) > 0:
        design = np.hstack([terms, of_s.expand(S)])
        ridge = Ridge.fit(design, labels[rows], shares / shares.mean())
        slopes = ridge.slopes[: len(slopes)]
    values = of_x.expand(cohort.covariates) @ slopes
    mean = float(np.average(values, weights=cohort.weight))
    model = f"ridge regression on {len(slopes)} terms" if slopes.any() else "none"
    return BaselineTerm(of_x, slopes, mean), Estimate(None, values - mean, {"model": model})
