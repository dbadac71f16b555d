"""The difference between a trial's arms: Welch's, or by least squares with robust errors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg, stats
from statsmodels.regression.linear_model import OLS

from treesurr.arrays import Floats
from treesurr.errors import TreesurrError, counted
from treesurr.study.cohort import effective_sample_size
from treesurr.trial.subjects import Subjects

# Relative to a column's length: what is left below this is rounding error.
TOLERANCE = 1e-8


class NotEstimable(TreesurrError):
    """These subjects give no effect, or no standard error for it."""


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


def contrast(subjects: Subjects) -> Contrast:
    """The effect on the subjects' scores."""
    _check_arms(subjects)
    _check_spread(subjects)
    if _is_plain(subjects):
        return _welch(subjects.score[subjects.treated], subjects.score[~subjects.treated])
    fit, df = _regress([_design(subjects)])
    if not fit.bse[0] > TOLERANCE * subjects.score.std() / math.sqrt(len(subjects.score)):
        raise NotEstimable(
            "The arm, covariates, strata and clusters leave no variation in the scores, so there "
            "is no standard error. Check that they are all baseline columns."
        )
    return Contrast(float(fit.params[0]), float(fit.bse[0]), df)


def effect_weights(subjects: Subjects) -> Floats:
    """The weights a for which a·score is the effect, whatever the scores."""
    _check_arms(subjects)
    treated = _unexplained(subjects.treated, _basis(subjects))
    return treated / (treated @ treated)


def interaction_p_value(groups: Sequence[Subjects]) -> float:
    """Wald's F test that the effect is the same in all groups, each with its own coefficients.

    The groups are fitted together because a cluster may reach into several. NaN if there are too
    few groups or clusters.
    """
    if len(groups) < 2:
        return math.nan
    designs = [_design(group) for group in groups]
    fit, df = _regress(designs)
    effects = np.cumsum([0, *(matrix.shape[1] for _, matrix in designs[:-1])])
    picked = np.eye(len(fit.params))[effects]
    differences = picked[1:] - picked[0]
    covariance = differences @ fit.cov_params() @ differences.T
    if np.linalg.matrix_rank(covariance, rtol=TOLERANCE) < len(differences):
        return math.nan
    gaps = differences @ fit.params
    return float(stats.f.sf(gaps @ np.linalg.solve(covariance, gaps) / len(gaps), len(gaps), df))


def fewest_clusters(subjects: Subjects) -> float:
    """The number of clusters in the arm that has fewer; infinite if there is no clustering."""
    if subjects.cluster is None:
        return math.inf
    return min(len(set(subjects.cluster[arm])) for arm in (subjects.treated, ~subjects.treated))


def fewest_effective_clusters(subjects: Subjects) -> float:
    """As `fewest_clusters`, but counting how many clusters of one size would be worth as much."""
    if subjects.cluster is None:
        return math.inf
    sizes = (np.bincount(subjects.cluster[arm]) for arm in (subjects.treated, ~subjects.treated))
    return min(effective_sample_size(size.astype(float)) for size in sizes)


def _is_plain(subjects: Subjects) -> bool:
    return subjects.cluster is None and subjects.adjustment.shape[1] == 0


def _check_arms(subjects: Subjects) -> None:
    for name, arm in (("treated", subjects.treated), ("control", ~subjects.treated)):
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
            f"The score is constant within each arm ({treated[0]:g} treated, {control[0]:g} "
            "control), so there is no standard error. Check that the rule is not a constant, and "
            "that its columns are in the units that it was learned in."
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
    """Orthonormal columns that span the intercept and the adjustment, however collinear."""
    columns = np.column_stack([np.ones(len(subjects.score)), subjects.adjustment])
    return linalg.orth(columns, rcond=TOLERANCE)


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


def _regress(designs: Sequence[tuple[Subjects, Floats]]) -> tuple[Any, float]:
    """The robust fit of each design to its own subjects, and its degrees of freedom."""
    groups, matrices = zip(*designs, strict=True)
    model = OLS(np.concatenate([group.score for group in groups]), linalg.block_diag(*matrices))
    if groups[0].cluster is None:
        return model.fit(cov_type="HC2"), float(model.df_resid)
    clusters = np.concatenate([group.cluster for group in groups])
    return model.fit(cov_type="cluster", cov_kwds={"groups": clusters}), len(set(clusters)) - 1.0
