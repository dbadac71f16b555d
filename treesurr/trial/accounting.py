"""Who is in each arm, who has no score and what became of them, and what the user must be told."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.stats import fisher_exact

from treesurr.arrays import Flags
from treesurr.errors import TreesurrError, counted, old_caution
from treesurr.study.retention import EXTREME_WEIGHT
from treesurr.trial.contrast import fewest_clusters, fewest_effective_clusters
from treesurr.trial.subjects import Subjects
from treesurr.trial.table import Trial

FEW_CLUSTERS = 15
MANY_MISSING, UNEQUAL = 0.05, 0.05  # a share of an arm, and a level for Fisher's test


def check_scored(trial: Trial) -> None:
    """Refuse an arm with too few scores."""
    for name, arm in trial.arms.items():
        if (scored := int(np.isfinite(trial.observed[arm]).sum())) < 2:
            landmark = " Check too that follow-up reaches the landmark, in the same units."
            raise TreesurrError(
                f'Arm "{name}" has {counted(scored, "score")} among '
                f"{counted(int(arm.sum()), 'subject')}, and needs at least 2. Check the column of "
                "arms, and for missing values in the columns that the endpoint reads."
                + landmark
                * bool(trial.rule.event_times)
            )


def imputable(trial: Trial) -> Flags:
    """Those whose score is missing for want of a measurement or an answer, and not of follow-up."""
    return np.isnan(trial.observed) & ~_censored(trial)


def _censored(trial: Trial) -> Flags:
    follow_up = trial.follow_up(trial.values)
    return np.zeros(len(trial.rows), dtype=bool) if follow_up is None else follow_up.censored


def by_arm(trial: Trial, tables: Sequence[Subjects]) -> pd.DataFrame:
    """Each arm's counts, and its scores' mean and sd with any weights, averaged over the tables."""
    rows, censored = [], _censored(trial)
    for name, arm in trial.arms.items():
        mean, sd = np.mean([_moments(table, arm[table.row]) for table in tables], axis=0)
        missing = (np.isnan(trial.observed) | censored)[arm]
        rows.append((name, int(arm.sum()), int(missing.sum()), int(censored[arm].sum()), mean, sd))
    table = pd.DataFrame(
        rows,
        columns=["name", "subjects", "missing", "censored", "mean", "sd"],
        index=pd.Index(["treated", "control"], name="arm"),
    )
    return table if trial.rule.event_times else table.drop(columns="censored")


def _moments(subjects: Subjects, arm: Flags) -> tuple[float, float]:
    scores, weights = (each[arm & subjects.counted] for each in (subjects.score, subjects.weights))
    mean, n = np.average(scores, weights=weights), len(scores)
    variance = (weights * (scores - mean) ** 2).sum() / (weights.sum() * (n - 1) / n)
    return float(mean), float(np.sqrt(variance))


def caution_on_missing(trial: Trial, subjects: Subjects, *, imputing: bool) -> None:
    """Say what became of the subjects who have no score."""
    if (censored := _censored(trial)).any():
        given = " and the covariates."
        if not trial.baseline.shape[1]:
            given = ". If it depends on baseline columns too, name them as covariates."
        old_caution(
            "Follow-up ended before the landmark without an event, or is not recorded, for "
            f"{_in_arms(trial, censored)}. Those followed for longer are weighted to stand for "
            "them, which assumes that "
            f"censoring depends only on the arm{given}"
        )
    if extreme := int((subjects.weights > EXTREME_WEIGHT).sum()):
        old_caution(
            f"The weights for subjects without a score are extreme: {counted(extreme, 'subject')} "
            f"each stand for over {EXTREME_WEIGHT}, so the effect and its interval are unstable."
        )
    if imputing or not (missing := imputable(trial)).any():
        return
    fate = "Those subjects are left out, which"
    if subjects.follow_up is not None:
        fate = "Others who came as far through the gates are weighted to stand for them, which"
    old_caution(
        f"Scores are missing for {_in_arms(trial, missing)}. {fate} biases the effect if being "
        f"missing is related to the score.{_remedy(trial, missing)}"
    )


def _in_arms(trial: Trial, chosen: Flags) -> str:
    counts = (f'{chosen[arm].sum():,} of {arm.sum():,} in "{n}"' for n, arm in trial.arms.items())
    return " and ".join(counts)


def _remedy(trial: Trial, missing: Flags) -> str:
    counts = [[missing[arm].sum(), (~missing[arm]).sum()] for arm in trial.arms.values()]
    findings = {
        "many": max(missing[arm].mean() for arm in trial.arms.values()) > MANY_MISSING,
        "unequal between the arms": fisher_exact(counts).pvalue < UNEQUAL,
    }
    if not any(findings.values()):
        return ""
    return (
        f" They are {' and '.join(word for word, found in findings.items() if found)}: keep those "
        'subjects by multiple imputation, with --impute mar (impute="mar" in Python).'
    )


def caution_on_clusters(subjects: Subjects, whose: str) -> None:
    """Say so if the clusters are too few for their standard error."""
    too_narrow = (
        f"With fewer than {FEW_CLUSTERS}, clustered intervals tend to be too narrow and p-values "
        "too small."
    )
    if (fewest := fewest_clusters(subjects)) < FEW_CLUSTERS:
        old_caution(f"{whose} has only {fewest} clusters in an arm. {too_narrow}")
    elif (worth := fewest_effective_clusters(subjects)) < FEW_CLUSTERS:
        old_caution(
            f"{whose} has clusters of such unequal size that an arm is worth only {int(worth)} "
            f"equal ones. {too_narrow}"
        )
