"""Subjects as arrays, ready for arithmetic."""

import hashlib
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from treesurr.arrays import Flags, Floats, Integers


@dataclass(frozen=True, eq=False)
class Cohort:
    """Subjects whose surrogates are all known or imputed, unless a gate stops them.

    Attributes
    ----------
    covariates : (n, k) X, imputed and with text as indicators.
    surrogates : (n, d) S, NaN behind a gate.
    treatment : (n,) T as 1 or 0, NaN where unknown.
    outcome : (n,) Y, NaN where unknown. For a time to an event it is a pseudo-outcome.
    weight : (n,) the population weight ω = p_trial(x) / p_observed(x), up to a constant, times any
        inverse-probability weight for drop-out and for censoring before the landmark.
    person : (n,) a number for each person, shared by the copies that resampling makes.
    gate : (n,) the gate that stops the subject, counted from 1, or 0 for one who passes them all.
    trial : (n,) a number for each trial; 0 if there is only one.
    time, event : (n,) the end of follow-up, and 1 if an event ended it; NaN for other outcomes.
    imputed : (n, d) the surrogates that were not measured.
    outcome_weight : (n,) what makes those who have an outcome stand for those who lack it.
    """

    covariates: Floats
    surrogates: Floats
    treatment: Floats
    outcome: Floats
    weight: Floats
    person: Integers
    gate: Integers
    trial: Integers
    time: Floats
    event: Floats
    imputed: Flags
    outcome_weight: Floats

    def __len__(self) -> int:
        return len(self.person)

    def take(self, rows: Integers | Flags) -> Self:
        """The cohort of the chosen rows. Its arrays may be this one's, so never change them."""
        chosen: Any = np.asarray(rows)
        if chosen.dtype == bool:
            chosen = np.arange(len(self))[chosen]
            if len(chosen) == len(self):
                return self
        return type(self)(*(values.take(chosen, axis=0) for values in vars(self).values()))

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
        return self.weight > 0

    @property
    def passes(self) -> Flags:
        """The rows that no gate stops, and so have surrogates."""
        return self.gate == 0

    def with_known_outcome(self) -> Self:
        """The subjects who have an outcome, weighted to stand for all."""
        weights = self.weight * self.outcome_weight
        return replace(self, weight=weights).take(self.has_outcome)

    def comparable(self) -> Self:
        """The eligible subjects with an arm, less those of a trial that has only one arm here."""
        eligible = self.has_treatment & self.in_population
        sizes = [np.bincount(self.trial, eligible & (self.treatment == arm)) for arm in (0, 1)]
        return self.take(eligible & (np.minimum(*sizes) > 0)[self.trial])

    def trial_mean(self, values: Floats, weights: Floats) -> Floats:
        """For each row, the weighted mean of `values` (n,) in its trial; 0 without weight."""
        totals = np.bincount(self.trial, weights)
        return (np.bincount(self.trial, weights * values) / np.where(totals, totals, 1))[self.trial]

    @property
    def stratum(self) -> Integers:
        return self.trial

    @property
    def treated_shares(self) -> Floats:
        return self.trial_mean(self.treatment, np.ones(len(self)))

    def balanced_weights(self) -> Floats:
        """ω, adjusted so that each arm has the same mix of trials. The rows must be `comparable`.

        A difference in means under these weights compares the arms within each trial.
        """
        treated = self.trial_mean(self.treatment, self.weight)
        return self.weight / np.where(self.treatment == 1, treated, 1 - treated)

    @property
    def predictors(self) -> Floats:
        """X and S side by side."""
        return np.hstack([self.covariates, self.surrogates])

    @property
    def strata(self) -> Integers:
        """A number for each combination of trial, passing, arm, known outcome and eligibility."""
        arm = np.where(self.has_treatment, self.treatment, 2).astype(int)
        kind = 4 * arm + 2 * self.has_outcome + self.in_population
        return kind + 12 * ~self.passes + 24 * self.trial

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
        fold = np.empty(len(order), dtype=np.intp)
        fold[order] = np.arange(len(order)) % n_folds
        held = (fold[person] == k for k in range(min(n_folds, len(order))))
        return [(np.flatnonzero(~rows), np.flatnonzero(rows)) for rows in held]

    def resample(self, rng: np.random.Generator) -> Integers:
        """The rows of a bootstrap resample that keeps the size of each stratum."""
        strata = self.strata
        groups = [np.flatnonzero(strata == stratum) for stratum in np.unique(strata)]
        return np.sort(np.concatenate([rng.choice(group, len(group)) for group in groups]))

    def digest(self, n_fields: int = 6) -> str:
        """The SHA-256 of the values of the first fields, whatever file they came from."""
        digest = hashlib.sha256()
        for field in fields(self)[:n_fields]:
            values = getattr(self, field.name).astype(float)
            # NaN and zero each have several bit patterns.
            digest.update(
                (np.where(np.isnan(values), np.inf, values) + 0.0).astype("<f8").tobytes()
            )
        return digest.hexdigest()


def effective_sample_size(weights: Floats) -> float:
    """Kish's (Σw)² / Σw²: how many equally weighted subjects would be as informative."""
    return float(weights.sum() ** 2 / (weights**2).sum()) if weights.any() else 0.0
