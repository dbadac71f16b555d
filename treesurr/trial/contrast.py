"""The difference between a trial's arms: Welch's, or by least squares with robust errors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg, stats
from statsmodels.regression.linear_model import OLS

from treesurr.arrays import Flags, Floats
from treesurr.errors import counted
from treesurr.figures import plain
from treesurr.study.cohort import effective_sample_size
from treesurr.trial.follow_up import NotEstimable as NotEstimable
from treesurr.trial.subjects import Subjects

# Relative to a column's length: what is left below this is rounding error.
TOLERANCE = 1e-8


@dataclass(frozen=True)
class Contrast:
    """Treated minus control, to be referred to a t distribution with `df` degrees of freedom."""

    effect: float
    std_error: float
    df: float

    @property
    def p_value(self) -> float:
        """Two-sided, against no effect."""
        return float(2 * stats.t.sf(abs(self.effect) / self.std_error, self.df))

    def interval(self, confidence: float) -> tuple[float, float]:
        """The two-sided confidence interval."""
        margin = float(stats.t.isf((1 - confidence) / 2, self.df)) * self.std_error
        return self.effect - margin, self.effect + margin


@dataclass(frozen=True, eq=False)
class Differences:
    """The effect in each later group less that in the first: (g − 1,), with its covariance."""

    values: Floats
    covariance: Floats
    df: float


def contrast(subjects: Subjects) -> Contrast:
    """The effect on the subjects' scores."""
    _check_arms(subjects)
    scored = subjects if subjects.counted.all() else subjects.take(subjects.counted)
    _check_spread(scored)
    if _is_plain(subjects) and scored is subjects:
        return _welch(subjects.score[subjects.treated], subjects.score[~subjects.treated])
    effects, covariance, df = _effects([subjects])
    std_error = math.sqrt(covariance[0, 0])
    if not std_error > TOLERANCE * scored.score.std() / math.sqrt(len(scored.score)):
        raise NotEstimable(
            "The arm, covariates, strata and clusters leave no variation in the scores, so there "
            "is no standard error. Check that they are all baseline columns."
        )
    return Contrast(float(effects[0]), std_error, df)


def effect_weights(subjects: Subjects) -> Floats:
    """The weights a for which a·score is the effect, whatever the scores."""
    _check_arms(subjects)
    roots = np.sqrt(subjects.weights)
    treated = _unexplained(roots * subjects.treated, _basis(subjects))
    return roots * treated / (treated @ treated)


def differences(groups: Sequence[Subjects]) -> Differences:
    """How the effect differs between groups, each with its own coefficients.

    The groups are fitted together because a cluster may reach into several.
    """
    effects, covariance, df = _effects(groups)
    steps = np.eye(len(groups))[1:] - np.eye(len(groups))[0]
    return Differences(steps @ effects, steps @ covariance @ steps.T, df)


def fewest_clusters(subjects: Subjects) -> float:
    """The number of clusters in the arm that has fewer; infinite if there is no clustering."""
    if subjects.cluster is None:
        return math.inf
    return min(len(set(subjects.cluster[arm])) for arm in _arms(subjects))


def fewest_effective_clusters(subjects: Subjects) -> float:
    """As `fewest_clusters`, but counting how many clusters of one size would be worth as much."""
    if subjects.cluster is None:
        return math.inf
    sizes = (np.bincount(subjects.cluster[arm]) for arm in _arms(subjects))
    return min(effective_sample_size(size.astype(float)) for size in sizes)


def _arms(subjects: Subjects) -> tuple[Flags, Flags]:
    return subjects.treated & subjects.counted, ~subjects.treated & subjects.counted


def _is_plain(subjects: Subjects) -> bool:
    return subjects.cluster is None and subjects.adjustment.shape[1] == 0


def _check_arms(subjects: Subjects) -> None:
    if subjects.follow_up is not None:
        subjects.follow_up.check()
    for name, arm in zip(("treated", "control"), _arms(subjects), strict=True):
        if arm.sum() < 2:
            raise NotEstimable(
                f"The {name} arm has {counted(int(arm.sum()), 'score')}, and needs at least 2."
            )
    if fewest_clusters(subjects) < 2:
        raise NotEstimable(
            "An arm lies within one cluster, so treatment and cluster cannot be told apart. "
            "Each arm needs at least 2 clusters."
        )


def _check_spread(subjects: Subjects) -> None:
    treated, control = subjects.score[subjects.treated], subjects.score[~subjects.treated]
    if np.ptp(treated) == 0 and np.ptp(control) == 0:
        raise NotEstimable(
            f"The score is constant within each arm ({plain(treated[0], 6)} treated, "
            f"{plain(control[0], 6)} control), so there is no standard error. Check that the rule "
            "is not a constant, and that its columns are in the units that it was learned in."
        )


def _welch(treated: Floats, control: Floats) -> Contrast:
    variances = [float(arm.var(ddof=1)) / len(arm) for arm in (treated, control)]
    df = satterthwaite(variances, [len(treated) - 1, len(control) - 1])
    return Contrast(float(treated.mean() - control.mean()), math.sqrt(sum(variances)), df)


def satterthwaite(variances: Sequence[float], dfs: Sequence[float]) -> float:
    """The degrees of freedom of a sum of independent estimates of variance."""
    total = sum(variances)
    return 1 / sum((part / total) ** 2 / df for part, df in zip(variances, dfs, strict=True))


def _basis(subjects: Subjects) -> Floats:
    """Orthonormal columns that span the weighted intercept and adjustment, however collinear."""
    columns = np.column_stack([np.ones(len(subjects.score)), subjects.adjustment])
    return linalg.orth(columns * np.sqrt(subjects.weights)[:, None], rcond=TOLERANCE)


def _unexplained(treated: Any, basis: Floats) -> Floats:
    rest = treated - basis @ (basis.T @ treated)
    if rest @ rest < TOLERANCE * len(rest):
        raise NotEstimable(
            "The covariates and strata are collinear with the arm, so the effect cannot be told "
            "apart from them. Leave out the column that repeats the arm; if whole groups were "
            "randomized, name that column as the cluster."
        )
    return rest


def _design(subjects: Subjects) -> tuple[Subjects, Floats]:
    """The subjects who inform the effect, and their design matrix with the arm first."""
    basis = _basis(subjects)
    treated = _unexplained(subjects.treated, basis)
    leverage = (basis**2).sum(axis=1) + treated**2 / (treated @ treated)
    # A subject who is fitted exactly, such as one alone in a stratum, would make HC2 0/0.
    # Leaving that subject out does not change the effect.
    exact = leverage > 1 - TOLERANCE
    if not exact.any():
        # Centring keeps the digits of scores that lie far from zero.
        centred = replace(subjects, score=subjects.score - subjects.score.mean())
        return centred, np.column_stack([treated, basis])
    rest = subjects.take(~exact)
    if min(rest.treated.sum(), (~rest.treated).sum()) < 2:
        raise NotEstimable(
            f"There are too many covariates and strata for {len(exact):,} subjects. Use fewer."
        )
    _check_arms(rest)
    return _design(rest)


def _effects(groups: Sequence[Subjects]) -> tuple[Floats, Floats, float]:
    """The effect in each group, their robust covariance and its degrees of freedom."""
    if not all(group.counted.all() for group in groups):
        return _weighted_effects(groups)
    groups, matrices = zip(*map(_design, groups), strict=True)
    model = OLS(np.concatenate([group.score for group in groups]), linalg.block_diag(*matrices))
    if groups[0].cluster is None:
        fit, df = model.fit(cov_type="HC2"), float(model.df_resid)
    else:
        clusters = np.concatenate([group.cluster for group in groups])
        fit, df = (
            model.fit(cov_type="cluster", cov_kwds={"groups": clusters}),
            len(set(clusters)) - 1,
        )
    arm = np.cumsum([0, *(matrix.shape[1] for matrix in matrices[:-1])])
    return fit.params[arm], fit.cov_params()[np.ix_(arm, arm)], float(df)


def _weighted_effects(groups: Sequence[Subjects]) -> tuple[Floats, Floats, float]:
    """As `_effects`, by weighted least squares and each subject's influence on the effect."""
    effects, influences, ranks = zip(*map(_weighted_effect, groups), strict=True)
    influence = linalg.block_diag(*(each[:, None] for each in influences))
    n_scored = sum(int(group.counted.sum()) for group in groups)
    if (df := float(n_scored - sum(ranks))) < 1:
        raise NotEstimable(
            f"There are too many covariates and strata for {n_scored:,} subjects. Use fewer."
        )
    if groups[0].cluster is not None:
        clusters = np.concatenate([np.asarray(group.cluster) for group in groups])
        n_clusters = len(set(clusters))
        sums = np.column_stack([np.bincount(clusters, each) for each in influence.T])
        influence = sums * math.sqrt(n_clusters / (n_clusters - 1) * (n_scored - 1) / df)
        df = n_clusters - 1.0
    elif len(groups) == 1 and _is_plain(groups[0]):
        treated = groups[0].treated
        variances = [float((influence[arm] ** 2).sum()) for arm in (treated, ~treated)]
        df = satterthwaite(variances, [int(arm.sum()) - 1 for arm in _arms(groups[0])])
    return np.array(effects), influence.T @ influence, df


def _weighted_effect(subjects: Subjects) -> tuple[float, Floats, int]:
    """The effect, each subject's influence on it, and the number of coefficients."""
    assert subjects.follow_up is not None
    weights, roots, basis = subjects.weights, np.sqrt(subjects.weights), _basis(subjects)
    treated = _unexplained(roots * subjects.treated, basis)
    design = np.column_stack([treated / np.linalg.norm(treated), basis])
    centred = subjects.score - subjects.score[subjects.counted].mean()
    target = roots * np.where(subjects.counted, centred, 0)
    terms = treated / (treated @ treated) * (target - design @ (target @ design))
    if subjects.cluster is None:
        # HC2, but for the leverage of the adjustment alone: without any, this is Greenwood's.
        free = 1 - (design**2).sum(axis=1)
        unadjusted = 1 - weights / np.bincount(subjects.treated, weights)[subjects.treated * 1]
        terms *= np.sqrt(unadjusted / np.where(free > TOLERANCE, free, np.inf))
    effect = float(treated @ target / (treated @ treated))
    return effect, subjects.follow_up.influence(terms), design.shape[1]
