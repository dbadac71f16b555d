"""Subjects as arrays, ready for arithmetic."""

import hashlib
from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from treesurr.arrays import Flags, Floats, Integers


@dataclass(frozen=True, eq=False)
class Cohort:
    """Subjects whose surrogates are all known.

    Attributes
    ----------
    covariates : (n, k) X, imputed and with text as indicators.
    surrogates : (n, d) S.
    treatment : (n,) T as 1 or 0, NaN where unknown.
    outcome : (n,) Y, NaN where unknown.
    population_weight : (n,) ω = p_trial(x) / p_observed(x), up to a constant.
    person : (n,) a number for each person, shared by the copies that resampling makes.
    """

    covariates: Floats
    surrogates: Floats
    treatment: Floats
    outcome: Floats
    population_weight: Floats
    person: Integers

    def __len__(self) -> int:
        return len(self.person)

    def take(self, rows: Integers | Flags) -> Self:
        """The cohort of the chosen rows."""
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))

    @property
    def has_treatment(self) -> Flags:
        """The rows of the treatment cohort."""
        return ~np.isnan(self.treatment)

    @property
    def has_outcome(self) -> Flags:
        """The rows of the outcome cohort."""
        return ~np.isnan(self.outcome)

    @property
    def in_population(self) -> Flags:
        """The rows that could enter the trial."""
        return self.population_weight > 0

    @property
    def predictors(self) -> Floats:
        """X and S side by side."""
        return np.hstack([self.covariates, self.surrogates])

    @property
    def strata(self) -> Integers:
        """A number for each combination of arm, known outcome and eligibility."""
        arm = np.where(self.has_treatment, self.treatment, 2).astype(int)
        return 4 * arm + 2 * self.has_outcome + self.in_population

    def folds(
        self, n_folds: int, seed: int | None, strata: Integers | None = None
    ) -> list[tuple[Integers, Integers]]:
        """Rows to learn from and rows to hold out, for each fold.

        Each stratum is dealt out evenly, and the copies of a person stay in one fold.
        """
        strata = self.strata if strata is None else strata
        _, first, person = np.unique(self.person, return_index=True, return_inverse=True)
        shuffled = np.random.default_rng(seed).permutation(len(first))
        order = shuffled[np.argsort(strata[first][shuffled], kind="stable")]
        fold = (np.argsort(order) % n_folds)[person]
        return [(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in np.unique(fold)]

    def resample(self, rng: np.random.Generator) -> Integers:
        """The rows of a bootstrap resample that keeps the size of each stratum."""
        strata = self.strata
        groups = [np.flatnonzero(strata == stratum) for stratum in np.unique(strata)]
        return np.sort(np.concatenate([rng.choice(group, len(group)) for group in groups]))

    def digest(self) -> str:
        """The SHA-256 of the values, whatever file they came from."""
        digest = hashlib.sha256()
        for field in fields(self):
            values = getattr(self, field.name).astype(float)
            # NaN and zero each have several bit patterns.
            digest.update(
                (np.where(np.isnan(values), np.inf, values) + 0.0).astype("<f8").tobytes()
            )
        return digest.hexdigest()


def effective_sample_size(weights: Floats) -> float:
    """Kish's (Σw)² / Σw²: how many equally weighted subjects would be as informative."""
    return float(weights.sum() ** 2 / (weights**2).sum()) if weights.any() else 0.0
