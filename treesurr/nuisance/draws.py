"""Counterfactual draws for every subject of the trial population, and ĥ on them.

They are made a chunk at a time. A large study's are too many to keep, so they are made again from
the same seeds when a tree needs their bin codes.
"""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import combinations
from typing import Any

import numpy as np
from scipy import stats

from treesurr import progress
from treesurr.arrays import Codes, Floats
from treesurr.errors import TreesurrError, check_number
from treesurr.nuisance.fitted import FittedNuisances, Prediction
from treesurr.nuisance.sampler import ResidualSampler, mean_models
from treesurr.report.findings import Finding
from treesurr.search.binning import bin_codes
from treesurr.study.cohort import Cohort
from treesurr.study.study import Study

# --------------------------------------------------------------------------------------------------
# Do a sampler's draws look like the real surrogates of subjects that it never saw?
# --------------------------------------------------------------------------------------------------

FALSE_ALARM_RATE = 0.01
# Smaller differences are let pass even where the data are plentiful enough to prove them.
LARGE_DISTANCE, LARGE_CORRELATION_GAP = 0.1, 0.2


@dataclass(frozen=True)
class Mismatch:
    """How far one feature of the draws is from the real values, and the p-value of that."""

    what: str
    distance: float
    p_value: float
    large: bool


def mismatches(
    real: Floats, draws: Floats, names: Sequence[str], n_learned: int, rng: np.random.Generator
) -> list[Mismatch]:
    """Compare one arm's held-out subjects (n, d) with their own draws (n, L, d).

    A real value's rank among its draws is uniform if the sampler is right. That is tested among
    all subjects, and in the thirds with the lowest and highest draws, where a wrong spread shows.
    """
    below, level = (draws < real[:, None]).sum(axis=1), (draws == real[:, None]).sum(axis=1)
    ranks = (below + rng.random(real.shape) * (level + 1)) / (draws.shape[1] + 1)
    found = []
    for j, name in enumerate(names):
        low, _, high = np.array_split(np.argsort(draws[..., j].mean(axis=1), kind="stable"), 3)
        for rows in (np.arange(len(real)), low, high):
            distance = float(stats.kstest(ranks[rows, j], "uniform", method="asymp").statistic)
            p_value = stats.kstwobign.sf(distance * np.sqrt(_effective(len(rows), real, n_learned)))
            what = f'the distribution of "{name}"'
            found.append(Mismatch(what, distance, p_value, distance > LARGE_DISTANCE))
    gaps = np.abs(_correlations(real) - _correlations(draws.reshape(-1, len(names))))
    for j, k in combinations(range(len(names)), 2):
        p_value = 2 * stats.norm.sf(gaps[j, k] * np.sqrt(_effective(len(real), real, n_learned)))
        what = f'the correlation of "{names[j]}" with "{names[k]}"'
        found.append(Mismatch(what, gaps[j, k], p_value, gaps[j, k] > LARGE_CORRELATION_GAP))
    return found


def alarms(found: Sequence[Mismatch]) -> list[str]:
    """The features that differ by much, and by more than chance would give in so many tests."""
    level = FALSE_ALARM_RATE / max(len(found), 1)
    return list(dict.fromkeys(m.what for m in found if m.large and m.p_value < level))


def _effective(n_tested: int, real: Floats, n_learned: int) -> float:
    """The size of a one-sample test that allows for the sampler's own sampling error."""
    return n_tested / (1 + len(real) / n_learned)


def _correlations(values: Floats) -> Floats:
    """Rank correlations, which a few extreme values cannot sway; 0 for a constant."""
    centred = stats.rankdata(values, axis=0) - (len(values) + 1) / 2
    lengths = np.linalg.norm(centred, axis=0)
    unit = centred / np.where(lengths > 0, lengths, 1.0)
    return unit.T @ unit


# --------------------------------------------------------------------------------------------------
# Counterfactual draws for every subject of the trial population, and ĥ on them.
# --------------------------------------------------------------------------------------------------

VALUES_PER_CHUNK = 1_000_000  # each chunk has its own seed, so released endpoints depend on this
DRAWS_AT_ONCE = 100_000
MOST_DRAWS, MOST_VALUES_KEPT = 2 * 10**8, 16_000_000
MOST_CHECKED, DRAWS_TO_CHECK = 6000, 20


class Draws:
    """L draws in each arm for the n subjects of `cohort`.

    Attributes
    ----------
    rows, share : the places of those subjects in the trial population, and their share of it. That
        is 1, but for a large study's folds and resamples, which take a random sample.
    outcomes : (n, 2, L) ĥ at each draw; the middle axis is the arm.
    means : (n, 2, d) each subject's mean draw in each arm.
    centre, covariance : the ω-weighted moments over all draws of the d surrogates and, last, ĥ.
    passing : (n, 2) each subject's chance of passing the gates in each arm; the draws are of the
        surrogates that follow if they do.
    """

    def __init__(
        self, study: Study, fitted: FittedNuisances, sampler: Any, n_draws: int, as_released: bool
    ) -> None:
        everyone = study.treatment_cohort
        self.seed, self._given, self._unheard = fitted.seed, sampler, bool(fitted.shortcuts)
        eligible = np.flatnonzero(everyone.in_population)
        most = fitted.shortcuts.most_drawn if fitted.shortcuts else None
        self.rows = np.sort(np.random.default_rng(self.seed).permutation(len(eligible))[:most])
        self.cohort, self.share = everyone.take(eligible[self.rows]), len(self.rows) / len(eligible)
        self.passing, self.n_draws = fitted.passing[eligible[self.rows]], n_draws
        if 2 * n_draws * len(self.cohort) > MOST_DRAWS:
            raise TreesurrError(
                f"{n_draws:,} draws an arm for {len(self.cohort):,} subjects exceed the limit of "
                f"{MOST_DRAWS:,} draws in all. Lower n_draws."
            )
        outcome_model = fitted.outcome.model
        progress.report("Fitting the sampler")
        if hasattr(sampler, "sample"):
            self._candidates, self.names = [], [type(sampler).__name__] * 2
            self.sampler = self._fit(everyone)
        else:
            models = mean_models(sampler, fitted.settings.preset, as_released, everyone.numerics)
            self.sampler = fitted.sampler(sampler, as_released)
            self.names = [arm.mean.name for arm in self.sampler.arms]
            self._candidates = [{name: models[name]} for name in self.names]
        self._everyone, self._surrogates = everyone, study.surrogates
        self._arm_names = study.control_name, study.treated_name
        # A user's sampler is always asked again, which shows whether it keeps to its seed.
        few = 2 * n_draws * self.cohort.surrogates.size <= MOST_VALUES_KEPT
        self._kept = list(self._chunks()) if few and self._candidates else None
        self._last_codes: tuple[str, Codes] | None = None
        self._evaluate(outcome_model)

    def batches(self) -> Iterator[slice]:
        """The subjects in batches, sized so that a copy of their draws' outcomes is small."""
        step = max(1, DRAWS_AT_ONCE // (2 * self.n_draws))
        return (slice(start, start + step) for start in range(0, len(self.cohort), step))

    @cached_property
    def arm_means(self) -> Floats:
        """(n, 2): the mean of ĥ over each subject's draws in each arm."""
        return self.outcomes.mean(axis=2)

    @cached_property
    def arm_squares(self) -> Floats:
        """(n, 2): the sum of squares about that mean."""
        parts = (self.outcomes[rows] - self.arm_means[rows, :, None] for rows in self.batches())
        return np.concatenate([np.vecdot(part, part) for part in parts])

    @property
    def estimate(self) -> Prediction:
        """What the record should say of the sampler."""
        # The check costs a second fit, which is wasted where nobody will read its cautions.
        n_checks, cautions = (0, []) if self._unheard else self._check
        summary = {
            "model": " / ".join(dict.fromkeys(self.names)),
            "draws": self.n_draws,
            "checks": n_checks,
            "arms_failing": len(cautions),
        }
        return Prediction(None, np.empty(0), summary, tuple(cautions))

    def _fit(self, cohort: Cohort) -> Any:
        if self._candidates:
            return ResidualSampler(cohort, list(self._candidates), self.seed)
        sampler = copy.deepcopy(self._given)
        sampler.fit(cohort.covariates.copy(), cohort.treatment.copy(), cohort.surrogates.copy())
        return sampler

    def _sample(self, sampler: Any, X: Floats, arm: int, n_draws: int, stream: int) -> Floats:
        rng = np.random.default_rng([self.seed, arm, stream])
        draws = np.asarray(sampler.sample(X, arm, n_draws, rng), dtype=float)
        shape = (len(X), n_draws, self.cohort.surrogates.shape[1])
        if draws.shape != shape or not np.isfinite(draws).all():
            raise TreesurrError(
                f"The sampler must return finite numbers of shape {shape}: subjects, draws, "
                f"surrogates. It returned shape {draws.shape}."
            )
        return draws

    def _chunks(self) -> Iterator[tuple[slice, int, Floats]]:
        """Some subjects, an arm and their draws (d, subjects, L): NumPy likes a long last axis."""
        n, width = self.cohort.predictors.shape
        step = max(1, VALUES_PER_CHUNK // (self.n_draws * width))
        for start in range(0, n, step):
            rows = slice(start, start + step)
            for arm in (0, 1):
                X = self.cohort.covariates[rows]
                draws = self._sample(self.sampler, X, arm, self.n_draws, start)
                yield rows, arm, np.ascontiguousarray(np.moveaxis(draws, 2, 0))

    def _evaluate(self, outcome_model: Any) -> None:
        (n, d), L = self.cohort.surrogates.shape, self.n_draws
        self.outcomes, self.means = np.empty((n, 2, L)), np.empty((n, 2, d))
        shares = self.cohort.weight / (2 * L * self.cohort.weight.sum())
        # Moments about a point near the mean lose no digits to a large offset.
        origin = np.append(
            self.cohort.surrogates[0], outcome_model.predict(self.cohort.predictors[:1])
        )
        first, second = np.zeros(d + 1), np.zeros((d + 1, d + 1))
        for rows, arm, draws in self._kept or self._chunks():
            progress.report("Evaluating the outcome model on the draws", rows.start / n)
            values = outcome_model.predict_draws(self.cohort.covariates[rows], draws)
            self.outcomes[rows, arm], self.means[rows, arm] = values, _means(draws)
            both, root = np.concatenate([draws, values[None]]), np.sqrt(shares[rows]).repeat(L)
            both = both.reshape(d + 1, -1)
            both -= origin[:, None]
            both *= root
            first += both @ root
            second += both @ both.T
        self.centre, self.covariance = origin + first, second - np.outer(first, first)

    def codes(self, thresholds: Sequence[Floats]) -> Codes:
        """The draws' bin codes, of shape (n, 2, L, d)."""
        key = repr([cuts.tolist() for cuts in thresholds])
        if self._last_codes and self._last_codes[0] == key:
            return self._last_codes[1]
        codes = np.empty((*self.outcomes.shape, len(thresholds)), dtype=np.uint8)
        for rows, arm, draws in self._kept or self._chunks():
            if not (self._kept or np.allclose(_means(draws), self.means[rows, arm], 1e-9, 0)):
                raise TreesurrError(
                    "The sampler gave different draws for the same seed. All its randomness must "
                    "come from the argument rng."
                )
            flat = bin_codes(draws.reshape(len(draws), -1).T, thresholds)
            for j, column in enumerate(flat.T):
                codes[rows, arm, :, j] = column.reshape(-1, self.n_draws)
        self._last_codes = key, codes
        return codes

    @cached_property
    def _check(self) -> tuple[int, list[Finding]]:
        """Fit again without a third of the subjects, and compare their draws with their values."""
        rng, cohort = np.random.default_rng(self.seed), self._everyone
        learn, held = (
            cohort.take(np.sort(rng.permutation(rows)[:MOST_CHECKED]))
            for rows in cohort.folds(3, self.seed)[0]
        )
        found: list[Mismatch] = []
        cautions = []
        sizes = [[int((part.treatment == arm).sum()) for part in (learn, held)] for arm in (0, 1)]
        sampler = self._fit(learn) if np.min(sizes) >= 3 else None
        for arm, name in enumerate(self._arm_names if sampler else ()):
            real = held.take(held.treatment == arm)
            draws = self._sample(sampler, real.covariates, arm, DRAWS_TO_CHECK, 0)
            in_arm = mismatches(real.surrogates, draws, self._surrogates, sizes[arm][0], rng)
            found += in_arm
            if differing := alarms(in_arm):
                cautions.append(Finding.of("sampler-misfit", arm=name, features=differing))
        return len(found), cautions


def _means(draws: Floats) -> Floats:
    return np.einsum("jil->ij", draws) / draws.shape[2]


def draws_of(
    study: Study, fitted: FittedNuisances, sampler: Any, n_draws: int, *, as_released: bool = False
) -> Draws:
    """The study's draws under these settings: made once, and shared between learners.

    A learner of version 0.1 asks for them `as_released`, to keep its fingerprints.
    """
    check_number("n_draws", n_draws, 1, 10_000, whole=True)
    as_released = as_released and not fitted.shortcuts
    make = partial(Draws, study, fitted, sampler, int(n_draws), as_released)
    return fitted.once(("draws", sampler, n_draws, as_released), make)
