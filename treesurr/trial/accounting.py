"""Who is in each arm, who has no score and what became of them, and what the user must be told."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.stats import fisher_exact

from treesurr.arrays import Flags
from treesurr.errors import TreesurrError, caution, counted
from treesurr.study.attrition import EXTREME_WEIGHT
from treesurr.trial.subjects import Subjects
from treesurr.trial.table import Trial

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
        adjusted = bool(trial.baseline.shape[1])
        caution("trial-censored", arms=_in_arms(trial, censored), adjusted=adjusted)
    if extreme := int((subjects.weights > EXTREME_WEIGHT).sum()):
        caution("trial-weights-extreme", subjects=extreme, above=EXTREME_WEIGHT)
    if imputing or not (missing := imputable(trial)).any():
        return
    arms = _in_arms(trial, missing)
    many = any(arm.lacking > MANY_MISSING * arm.subjects for arm in arms)
    unequal = fisher_exact([[arm.lacking, arm.subjects - arm.lacking] for arm in arms]).pvalue
    caution(
        "trial-scores-missing",
        arms=arms,
        weighted=subjects.attrition is not None,
        concern=many + 2 * (unequal < UNEQUAL),
        remedy=many or unequal < UNEQUAL,
    )


@dataclass(frozen=True)
class _Count:
    arm: str
    lacking: int
    subjects: int

    def __str__(self) -> str:
        return f'{self.lacking:,} of {self.subjects:,} in "{self.arm}"'


def _in_arms(trial: Trial, chosen: Flags) -> list[_Count]:
    return [
        _Count(name, int(chosen[arm].sum()), int(arm.sum())) for name, arm in trial.arms.items()
    ]
