"""Subjects as arrays, ready for arithmetic."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from treesurr.arrays import Flags, Floats, Integers
from treesurr.ties import PORTABLE, Numerics

FEWEST_JOINT = 10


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
    outcome_weight : (n,) the inverse probability of having an outcome.
    stratum : (n,) a number for each combination of trial and strata.
    cluster : (n,) a number for each cluster; each person's own, unless the study is `clustered`.
    matched : whether the strata are so small, as pairs are, that resampling keeps them whole.
    numerics : how ties are settled in learning from these subjects.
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
    stratum: Integers
    cluster: Integers
    clustered: bool = False
    matched: bool = False
    numerics: Numerics = PORTABLE

    def __len__(self) -> int:
        return len(self.person)

    def take(self, rows: Integers | Flags) -> Self:
        """The cohort of the chosen rows. Its arrays may be this one's, so never change them."""
        chosen: Any = np.asarray(rows)
        if chosen.dtype == bool:
            chosen = np.arange(len(self))[chosen]
            if len(chosen) == len(self):
                return self
        arrays = (values.take(chosen, axis=0) for values in self.arrays)
        parts: Any = (*arrays, self.clustered, self.matched, self.numerics)
        return type(self)(*parts)

    @property
    def arrays(self) -> list[Any]:
        """The fields that have a row for each subject."""
        return [values for values in vars(self).values() if isinstance(values, np.ndarray)]

    @property
    def clusters(self) -> Integers | None:
        """`cluster`, if there are clusters."""
        return self.cluster if self.clustered else None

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
        """The subjects who have an outcome, with inverse-probability weights."""
        weights = self.weight * self.outcome_weight
        return replace(self, weight=weights).take(self.has_outcome)

    def comparable(self) -> Self:
        """The eligible subjects with an arm, except those of a stratum with only one arm here."""
        eligible = self.has_treatment & self.in_population
        return self.take(eligible & self.beside_both_arms(eligible))

    def beside_both_arms(self, rows: Flags) -> Flags:
        """The subjects whose stratum has both arms among these rows."""
        sizes = [np.bincount(self.stratum, rows & (self.treatment == arm)) for arm in (0, 1)]
        return np.asarray(np.minimum(*sizes) > 0)[self.stratum]

    @property
    def treated_shares(self) -> Floats:
        """For each row, the share of its stratum that is treated. All rows must have an arm."""
        sizes = np.bincount(self.stratum).clip(1)
        return (np.bincount(self.stratum, self.treatment) / sizes)[self.stratum]

    @property
    def predictors(self) -> Floats:
        """X and S side by side."""
        return np.hstack([self.covariates, self.surrogates])

    def blocks(self) -> tuple[Integers, Integers]:
        """Each row's block, from 0, and each block's cell.

        A block is a person with their copies, a cluster or a matched set. Folds and resamples take
        whole blocks, and take from every cell in proportion.
        """
        whole = np.where(self.matched & self.has_treatment, -1 - self.stratum, self.cluster)
        _, first, block = np.unique(whole, return_index=True, return_inverse=True)
        arm = np.where(self.has_treatment, self.treatment, 2).astype(int)
        if self.matched:
            cells = self.has_treatment + 2 * self.trial
        elif self.clustered:
            cells = arm + 3 * self.stratum
        else:
            kind = 4 * arm + 2 * self.has_outcome + self.in_population
            cells = kind + 12 * ~self.passes + 24 * self.stratum
        return block, cells[first]

    def folds(self, n_folds: int, seed: int | None) -> list[tuple[Integers, Integers]]:
        """Rows to learn from and rows to hold out, for each fold."""
        block, cells = self.blocks()
        if len(cells) == 1 and (self.clustered or self.matched):  # as a resample's arm may be
            alone = replace(self, cluster=self.person, clustered=False, matched=False)
            return alone.folds(n_folds, seed)
        shuffled = np.random.default_rng(seed).permutation(len(cells))
        fold = np.empty(len(cells), dtype=np.intp)
        fold[shuffled[np.argsort(cells[shuffled], kind="stable")]] = np.arange(len(cells)) % n_folds
        return _splits(fold[block], min(n_folds, len(cells)))

    def trial_folds(self, n_folds: int, seed: int) -> list[tuple[Integers, Integers]]:
        """Each trial, the largest first, joins the smallest fold. One without arms only teaches."""
        sizes = np.bincount(self.trial, self.has_treatment)
        shuffled = np.random.default_rng(seed).permutation(len(sizes))
        filled, fold = np.zeros(n_folds), np.full(len(sizes), -1)
        for trial in shuffled[np.argsort(-sizes[shuffled], kind="stable")][: (sizes > 0).sum()]:
            fold[trial] = filled.argmin()
            filled[fold[trial]] += sizes[trial]
        return _splits(fold[self.trial], n_folds)

    def holdout(self, share: float, seed: int) -> list[tuple[Integers, Integers]]:
        """One fold, which holds out this share of each cell."""
        rng = np.random.default_rng(seed)
        times = self._drawn(lambda cell: rng.permutation(cell)[: round(share * len(cell))])
        return _splits(1 - times, 1)

    def resample(self, rng: np.random.Generator) -> Integers:
        """The rows of a bootstrap resample."""
        return np.arange(len(self)).repeat(self._drawn(lambda cell: rng.choice(cell, len(cell))))

    def _drawn(self, draw: Callable[[Integers], Integers]) -> Integers:
        """How often each row is taken, if `draw` takes from the blocks of each cell."""
        block, cells = self.blocks()
        taken = [draw(np.flatnonzero(cells == cell)) for cell in np.unique(cells)]
        return np.bincount(np.concatenate(taken), minlength=len(cells))[block]

    def digest(self, n_fields: int = 6) -> str:
        """The SHA-256 of the values of the first fields, whatever file they came from."""
        digest = hashlib.sha256()
        for column in self.arrays[:n_fields]:
            values = column.astype(float)
            # NaN and zero each have several bit patterns.
            digest.update(
                (np.where(np.isnan(values), np.inf, values) + 0.0).astype("<f8").tobytes()
            )
        return digest.hexdigest()


def joint_rows(cohort: Cohort) -> Flags | None:
    """The eligible subjects with both an arm and an outcome, if each arm has enough of them.

    Those whom a gate stops do not count as enough: their outcomes alone say nothing of the rest.
    """
    rows = cohort.has_treatment & cohort.has_outcome & cohort.in_population
    arms = cohort.treatment[rows & cohort.passes]
    return rows if min((arms == 0).sum(), (arms == 1).sum()) >= FEWEST_JOINT else None


def _splits(fold: Integers, n_folds: int) -> list[tuple[Integers, Integers]]:
    return [(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in range(n_folds)]


def effective_sample_size(weights: Floats) -> float:
    """Kish's (Σw)² / Σw²: how many equally weighted subjects would be as informative."""
    return float(weights.sum() ** 2 / (weights**2).sum()) if weights.any() else 0.0
