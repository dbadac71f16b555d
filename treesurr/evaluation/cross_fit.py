"""Cross-fitting: held-out scores, and their effects and risks under a paired bootstrap."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from scipy import stats
from sklearn.base import clone

from treesurr.arrays import Codes, Floats, Integers
from treesurr.endpoint.endpoint import Endpoint
from treesurr.errors import TreesurrError, check_number, counted
from treesurr.estimation.estimator import mean_of
from treesurr.learners.base import outcome_range
from treesurr.learners.baselines import SurrogateIndex
from treesurr.nuisance.basis import Basis, adjusted_set
from treesurr.nuisance.fitted import (
    Shortcuts,
    families_without_outcomes,
    judging_nuisances,
    nuisances_of,
)
from treesurr.nuisance.models import DEFAULT_CLIP, choose_mean_model, families, nuisance_folds
from treesurr.nuisance.sampler import mean_models
from treesurr.parallel import map_tasks
from treesurr.report.numbers import Interval
from treesurr.study.cohort import Cohort, joint_rows
from treesurr.study.gates import past_the_gates
from treesurr.study.overlap import hashes_in_common
from treesurr.study.study import Study

# --------------------------------------------------------------------------------------------------
# Scores for subjects that neither the endpoint nor its nuisances learned from.
# --------------------------------------------------------------------------------------------------

Fit = Endpoint | SurrogateIndex
Splits = list[tuple[Integers | None, Integers]]

FEWEST_IN_AN_ARM = 5
FEWEST_TRIALS = 5


@dataclass(frozen=True, eq=False)
class HeldOut:
    """The judged subjects, each with a score (n, methods) from fits that never saw them.

    `modelled` is ĥ, likewise held out, which stands for Y only under surrogacy. It is all that
    there is unless `outcome_seen`. `fits` has each method's fit for each split. With
    `unseen_trials`, no fit saw any subject of a trial that it scores. `named` lists the fits that
    are named rules and no methods, and `hashes` are those by which the judged study is known.
    """

    cohort: Cohort
    randomized: bool
    scores: Floats
    modelled: Floats
    outcome_seen: bool
    fits: dict[str, list[Fit]]
    design: str
    unseen_trials: bool
    shortcuts: Shortcuts | None
    outcome_range: float = np.inf
    named: tuple[str, ...] = ()
    hashes: frozenset[str] = frozenset()

    def of(self, methods: Sequence[str]) -> "HeldOut":
        """With these methods alone."""
        scores = self.scores.take([list(self.fits).index(name) for name in methods], axis=1)
        return replace(self, scores=scores, fits={name: self.fits[name] for name in methods})


def _smaller_arm(treatment: Floats) -> int:
    return int(min((treatment == 0).sum(), (treatment == 1).sum()))


def score_held_out(
    study: Study,
    learners: Mapping[str, Any],
    *,
    n_folds: int,
    holdout: float | None,
    trial: Study | None,
    seed: int,
    n_jobs: int | None,
) -> HeldOut:
    """Fit every learner, and score the subjects of `trial`, a hold-out, or each fold in turn."""
    judged = trial or study
    everyone, joint = judged.blinded(), joint_rows(judged.cohort)
    eligible = everyone.has_treatment & everyone.in_population if joint is None else joint
    splits, design = _splits(everyone, n_folds, holdout, trial is not None, seed)
    # Arms are compared within a stratum, so one that is judged must have both.
    held_rows = np.concatenate([held[eligible[held]] for _, held in splits])
    eligible = np.isin(everyone.person, everyone.take(held_rows).comparable().person) & eligible
    splits = [(learn, held[eligible[held]]) for learn, held in splits if eligible[held].any()]
    cohort = everyone.take(np.concatenate([held for _, held in splits] or [np.arange(0)]))
    cohort = cohort if joint is None else cohort.with_known_outcome()
    if (size := _smaller_arm(cohort.treatment)) < FEWEST_IN_AN_ARM:
        raise TreesurrError(
            f"Too few rows to compare on: one arm has {counted(size, 'held-out subject')}. "
            "Use cross-fitting, or hold out more."
        )
    tasks = [(learn, everyone.take(held)) for learn, held in splits]
    families = families_without_outcomes(study, seed, learners.values()) if len(tasks) > 1 else {}
    shortcuts = None if trial else Shortcuts(families)
    work = partial(_fit_and_score, study, list(learners.values()), shortcuts, seed)
    results = map_tasks(
        work, tasks, stage="Comparing on held-out subjects", n_jobs=n_jobs if len(tasks) > 1 else 1
    )
    values = np.vstack([values for _, values in results])
    origins = (fit.record.origin for fit in results[0][0] if isinstance(fit, Endpoint))
    return HeldOut(
        cohort=cohort,
        randomized=judged.randomized,
        scores=values[:, 1:],
        modelled=values[:, 0],
        outcome_seen=joint is not None,
        fits={name: [fits[i] for fits, _ in results] for i, name in enumerate(learners)},
        design=design,
        shortcuts=shortcuts,
        hashes=judged.hashes.union(*(hashes_in_common(each, judged) for each in origins)),
        outcome_range=outcome_range(judged if joint is not None else study),
        unseen_trials=all(
            learn is None or not np.isin(everyone.trial[held], everyone.trial[learn]).any()
            for learn, held in splits
        ),
    )


def can_share_folds(
    study: Study, first: Mapping[str, Any], second: Mapping[str, Any], seed: int
) -> bool:
    """Whether two sets of learners, cross-fitted together, get the scores that they would apart."""

    def models(learners: Mapping[str, Any]) -> tuple[dict[str, str], bool]:
        families = families_without_outcomes(study, seed, learners.values())
        return families, judging_nuisances(learners.values()).interactions

    return first.keys().isdisjoint(second) and models(first) == models(second)


def _splits(
    cohort: Cohort, n_folds: int, holdout: float | None, separate: bool, seed: int
) -> tuple[Splits, str]:
    if separate:
        if holdout is not None:
            raise TreesurrError("Give a hold-out share or a validation trial, not both.")
        return [(None, np.arange(len(cohort)))], "a separate validation trial"
    whole = (
        " of whole strata" if cohort.matched else (" of whole clusters" if cohort.clustered else "")
    )
    if holdout is None:
        check_number("n_folds", n_folds, 2, 100, whole=True)
        if len(np.unique(cohort.trial[cohort.has_treatment])) >= max(n_folds, FEWEST_TRIALS):
            return list(cohort.trial_folds(n_folds, seed)), f"{n_folds} folds of whole trials"
        return list(cohort.folds(n_folds, seed)), f"{n_folds}-fold cross-fitting{whole}"
    check_number("holdout", holdout, 0.05, 0.8)
    return list(cohort.holdout(holdout, seed)), f"a stratified {holdout:.0%} hold-out{whole}"


def _fit_and_score(
    study: Study,
    learners: list[Any],
    shortcuts: Shortcuts | None,
    seed: int,
    task: tuple[Integers | None, Cohort],
) -> tuple[list[Fit], Floats]:
    """Each learner's fit, and for the held-out subjects ĥ and then their scores."""
    learn, held = task
    part = study if learn is None else study.subset(learn)
    fits: list[Fit] = []
    model = nuisances_of(part, judging_nuisances(learners), seed, shortcuts).outcome.model
    assert model is not None
    columns = [past_the_gates(part.gates, held.gate, held.predictors, model.predict)]
    for learner in learners:
        fitted = clone(learner).fit(part, shortcuts=shortcuts, cross_fit=False)
        fit, scores = fitted.judged_on(part, held)
        fits.append(fit)
        columns.append(scores)
    return fits, np.column_stack(columns)


# --------------------------------------------------------------------------------------------------
# Treatment effects and CATE risks on held-out subjects, with one paired bootstrap for them all.
# --------------------------------------------------------------------------------------------------

SUBJECTS_PER_TERM = 50
COUNTS_AT_ONCE, RESAMPLES_AT_ONCE, UNITS_AT_ONCE = 2**26, 500, 256


def percentiles(replicates: Floats, level: float = 0.95) -> Interval:
    """From an estimate followed by its bootstrap replicates: the percentile interval."""
    tail = round((1 - level) / 2, 10)
    low, high = np.quantile(replicates[1:], [tail, 1 - tail], method="nearest")
    return Interval(float(replicates[0]), float(low), float(high))


def two_digits(number: float) -> str:
    """A number to two significant digits, without an exponent."""
    return np.format_float_positional(number, precision=2, fractional=False, trim="-")


@dataclass(frozen=True, eq=False)
class Replicates:
    """Row 0 has the estimates, and each later row the same on one resample of the subjects.

    `effects` and `variances` have a column for the outcome and then one for each method; `risks`
    has only the latter, as has `model_risks`, which is measured against ĥ in place of the outcome.
    A variance is the sum of the two arms' in a randomized trial. `df` is that of the effect on the
    outcome. `adjusted` says that the effects are adjusted for covariates.
    """

    effects: Floats
    risks: Floats
    model_risks: Floats
    variances: Floats
    df: float
    adjusted: bool

    @property
    def missed(self) -> Floats:
        """The effect on the outcome less that on each score."""
        missed = self.effects[:, :1] - self.effects[:, 1:]
        # A score that equals the outcome misses nothing, whatever the rounding in the sums.
        return np.where(np.abs(missed) > 1e-9 * np.sqrt(self.variances[0]), missed, 0.0)


def replicate(held: HeldOut, n_bootstrap: int, seed: int) -> Replicates:
    """Estimate, and bootstrap the influence values, with the fitted endpoints held fixed.

    Clusters, and a randomized study's strata and covariates, cost degrees of freedom that no
    bootstrap sees. So with those, the influence values are the corrected ones, and the replicates
    are spread as widely as Student's t.
    """
    cohort = held.cohort
    outcomes = cohort.outcome if held.outcome_seen else held.modelled
    values = np.column_stack([outcomes, held.scores, held.modelled])
    values = values - values[0]
    weights = cohort.weight / cohort.weight.sum()
    if held.randomized:
        subjects = adjusted_set(cohort)
        adjusted, corrected = bool(subjects.covariates.size), not subjects.is_simple
        balance = subjects.balance
        estimates = [subjects.effect(column, corrected=corrected) for column in values.T]
    else:
        adjusted, corrected = bool(cohort.covariates.size), cohort.clustered
        balance, doubly_robust = _doubly_robust(cohort, values, seed)
        estimates = mean_of([*doubly_robust.T], cohort, corrected=corrected)
    influence = np.column_stack([each.influence for each in estimates])
    # A pseudo-effect for each subject, whose weighted mean is the estimate.
    pseudo = [e.effect for e in estimates] + influence / weights[:, None] - influence.sum(axis=0)
    variances = sum(_variance(values, weights * balance * (cohort.treatment == t)) for t in (0, 1))

    unit = np.unique(cohort.cluster, return_inverse=True)[1] if cohort.clustered else None
    arms = cohort.treatment if unit is None else np.bincount(unit, cohort.treatment).clip(max=1)
    resamples = _resamples(arms * held.randomized, n_bootstrap, np.random.default_rng(seed))
    terms = partial(_terms, weights, pseudo, _basis(cohort.covariates, weights), unit)
    df = estimates[0].df
    spread = stats.t.ppf(0.975, df) / stats.norm.ppf(0.975) if corrected else 1.0
    parts = zip(*(_on_resamples(counts, terms()) for counts in resamples), strict=True)
    effects, risks = (rows[0] + spread * (rows - rows[0]) for rows in map(np.vstack, parts))
    risk, model_risk = np.hsplit(risks, 2)
    return Replicates(effects, risk, model_risk, np.asarray(variances)[:-1], df, adjusted)


def _terms(
    weights: Floats, pseudo: Floats, basis: Floats, cluster: Integers | None
) -> Iterator[tuple[Floats, Floats]]:
    """Some subjects or clusters at a time: their weights, and their Σ weight · pseudo · basis."""
    unit = np.arange(len(weights)) if cluster is None else cluster
    order = np.argsort(unit, kind="stable")
    starts = np.searchsorted(unit[order], np.arange(unit.max() + 2))
    for first in range(0, len(starts) - 1, UNITS_AT_ONCE):
        edges = starts[first : first + UNITS_AT_ONCE + 1]
        rows, places = order[edges[0] : edges[-1]], edges[:-1] - edges[0]
        weighted = weights[rows, None] * basis[rows]
        if cluster is None:
            yield weights[rows], pseudo[rows, :, None] * weighted[:, None]
        else:
            sums = [np.add.reduceat(each[:, None] * weighted, places) for each in pseudo[rows].T]
            yield np.add.reduceat(weights[rows], places), np.stack(sums, axis=1)


def _on_resamples(counts: Codes, terms: Iterator[tuple[Floats, Floats]]) -> tuple[Floats, Floats]:
    """The effects, and the risks against the first column of `pseudo` and then against the last.

    A risk is the squared length of the errors' projection on the basis, minus each unit's product
    with itself: what remains is unbiased, however noisy a single subject is.
    """

    def squared_errors(columns: Floats) -> Floats:
        errors = (columns[:, [target]] - columns[:, 1:-1] for target in (0, -1))
        return np.hstack([np.vecdot(each, each) for each in errors])

    done, totals, sums, own = 0, *np.zeros((3, 1))
    for weights, products in terms:
        drawn = counts[:, done : (done := done + len(weights))].astype(float)
        totals = totals + drawn @ weights
        sums = sums + np.tensordot(drawn, products, 1)
        own = own + drawn**2 @ squared_errors(products)
    projections = sums / totals[:, None, None]
    # The basis begins with the constant 1.
    return projections[:, :-1, 0], squared_errors(projections) - own / totals[:, None] ** 2


def _variance(values: Floats, weights: Floats) -> Floats:
    return np.average((values - np.average(values, 0, weights)) ** 2, 0, weights)


def _doubly_robust(cohort: Cohort, values: Floats, seed: int) -> tuple[Floats, Floats]:
    """Each subject's inverse propensity of their own arm, and their augmented (AIPW) effect.

    No model that a subject's row enters has learned from it.
    """
    X = cohort.covariates
    model = choose_mean_model(families(), X, cohort.treatment, nuisance_folds(cohort, seed), seed)
    spread = np.where(values.std(axis=0) > 0, values.std(axis=0), 1.0)
    means = []
    for arm in (0, 1):
        rows = cohort.treatment == arm
        folds = nuisance_folds(cohort.take(rows), seed)
        mean = choose_mean_model(
            mean_models(None, "auto"), X[rows], values[rows] / spread, folds, seed
        )
        predicted = mean.predict(X)
        predicted[rows] = mean.held_out
        means.append(spread * predicted)
    assert model.held_out is not None
    propensity, treated = np.clip(model.held_out, *DEFAULT_CLIP["auto"]), cohort.treatment == 1
    signed = np.where(treated, 1 / propensity, 1 / (propensity - 1))
    residuals = values - np.where(treated[:, None], means[1], means[0])
    return np.abs(signed), means[1] - means[0] + signed[:, None] * residuals


def _basis(X: Floats, weights: Floats) -> Floats:
    """Orthonormal functions of X: a constant, lines and, if the data allow, quadratics."""
    most = len(X) // SUBJECTS_PER_TERM
    X = X[:, np.ptp(X, axis=0) > 0]
    X = (X - weights @ X) / np.sqrt(_variance(X, weights))
    # An indicator of a few subjects would let them alone decide a term.
    X = X[:, weights @ X**4 < len(X) / 10]
    if X.shape[1] * (X.shape[1] + 3) // 2 <= min(most, 60):
        pairs = combinations_with_replacement(range(X.shape[1]), 2)
        X = Basis(np.zeros(X.shape[1]), np.ones(X.shape[1]), tuple(pairs), ()).expand(X)
    root = np.sqrt(weights)[:, None]
    directions, strengths, _ = np.linalg.svd(root * (X - weights @ X), full_matrices=False)
    kept = directions[:, strengths > 1e-6][:, :most]
    return np.column_stack([np.ones(len(X)), kept / root])


def _resamples(arms: Floats, n_bootstrap: int, rng: np.random.Generator) -> Iterator[Codes]:
    """How often each unit is drawn within its arm, some resamples at a time, after each once."""
    n, groups = len(arms), [np.flatnonzero(arms == arm) for arm in np.unique(arms)]
    places = np.argsort(np.concatenate(groups))
    yield np.ones((1, n), dtype=np.uint8)
    step = min(max(1, COUNTS_AT_ONCE // n), RESAMPLES_AT_ONCE)
    for done in range(0, n_bootstrap, step):
        counts = np.empty((min(step, n_bootstrap - done), n), dtype=np.uint8)
        for row in counts:
            drawn = [np.bincount(rng.integers(k, size=k), minlength=k) for k in map(len, groups)]
            np.concatenate(drawn, dtype=np.uint8, casting="unsafe").take(places, out=row)
        yield counts
