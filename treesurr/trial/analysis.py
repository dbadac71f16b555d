"""The effect of treatment on a locked endpoint in a new trial."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from treesurr.arrays import Floats
from treesurr.endpoint.endpoint import Endpoint, check_endpoint
from treesurr.endpoint.rule import TreeRule
from treesurr.errors import TreesurrError, caution, check_number, collecting, counted, listing
from treesurr.study.arms import ArmNames, Arms, assign_arms
from treesurr.study.roles import subject_column
from treesurr.study.study import Study, check_study
from treesurr.tables.columns import as_frame, check_unique, find_column
from treesurr.trial.contrast import (
    Contrast,
    NotEstimable,
    contrast,
    fewest_clusters,
    fewest_effective_clusters,
    interaction_p_value,
)
from treesurr.trial.leaf_shares import leaf_shares, shift_caution
from treesurr.trial.result import Analysis
from treesurr.trial.subjects import (
    Names,
    Plan,
    Subjects,
    plan_for,
    subgroups_of,
    subjects_of,
)

if TYPE_CHECKING:
    from treesurr.learners.base import Learner

FEW_CLUSTERS = 15


def analyze(
    endpoint: Endpoint,
    trial: Any,
    *,
    treatment: str,
    treated: ArmNames = None,
    control: ArmNames = None,
    covariates: Names = None,
    strata: Names = None,
    cluster: str | None = None,
    subgroups: Names = None,
    subject: str | None = None,
    confidence: float = 0.95,
    study: Study | None = None,
    learner: Learner | None = None,
    n_refits: int = 200,
    random_state: int = 0,
    n_jobs: int | None = None,
) -> Analysis:
    """Estimate the effect on the endpoint in a randomized trial, by default with Welch's test.

    Parameters
    ----------
    trial : DataFrame
        A row a subject. Rows without an arm or a score are counted and left out.
    treatment, treated, control
        The column of arms and the arms to compare, as in `Study`.
    covariates, strata : list of str, optional
        Baseline columns to adjust for by least squares, with robust (HC2) errors. Each
        combination of the strata's values gets its own intercept.
    cluster : str, optional
        The column of groups whose subjects are not independent.
    subgroups : list of str, optional
        Baseline columns within each of whose values the analysis is repeated.
    subject : str, optional
        A column of identifiers, which must not repeat.
    study : Study, optional
        The study that the endpoint was learned from. It adds `outcome_effect` and `outcome_ci`.
    learner, n_refits, random_state, n_jobs
        Accepted, and without effect: every interval has a closed form.
    """
    check_endpoint(endpoint)
    check_number("confidence", confidence, 0.5, 0.999999)
    frame = as_frame(trial)
    plan = plan_for(
        frame,
        _after_baseline(endpoint, study),
        treatment=treatment,
        covariates=covariates,
        strata=strata,
        cluster=cluster,
        subgroups=subgroups,
    )
    if subject := subject_column(frame, subject, [plan.cluster, *plan.strata, *plan.subgroups]):
        check_unique(find_column(frame, subject))
    arms = assign_arms(find_column(frame, treatment), treated, control)
    with collecting() as cautions:
        scores = _scores(endpoint, frame, arms)
        by_arm = _by_arm(arms, scores)
        subjects = subjects_of(frame, plan, arms.treatment, scores)
        found = contrast(subjects)
        _caution_on_clusters(subjects, "The trial")
        rows = frame.iloc[subjects.row]
        shares = _leaf_shares(endpoint, rows, subjects)
        by_subgroup = [_by_subgroup(rows, subjects, name, confidence) for name in plan.subgroups]
        on_outcome, outcome_method = None, None
        if study is not None:
            # Imported here so that an analysis without a study never waits for scikit-learn.
            from treesurr.trial.outcome_interval import effect_on_outcome

            check_number("n_refits", n_refits, 2, 100_000, whole=True)
            on_outcome, outcome_method = effect_on_outcome(endpoint, study, rows, subjects, found)
    caution(*cautions)
    return Analysis(
        effect=found.effect,
        std_error=found.std_error,
        df=found.df,
        ci=found.interval(confidence),
        p_value=found.p_value,
        confidence=float(confidence),
        method=_method(plan),
        outcome=endpoint.description.outcome.title,
        outcome_effect=on_outcome.effect if on_outcome else None,
        outcome_ci=on_outcome.interval(confidence) if on_outcome else None,
        outcome_std_error=on_outcome.std_error if on_outcome else None,
        outcome_method=outcome_method,
        n_refits=int(n_refits) if on_outcome else None,
        arms=by_arm,
        leaf_shares=shares,
        subgroups=pd.concat(by_subgroup, ignore_index=True) if by_subgroup else None,
        fingerprint=endpoint.fingerprint,
        cautions=tuple(cautions),
    )


def _after_baseline(endpoint: Endpoint, study: Study | None) -> list[str]:
    if study is not None:
        check_study(study)
    others = () if study is None else study.surrogates
    return [*endpoint.variables, *others, endpoint.description.outcome.name]


def _scores(endpoint: Endpoint, frame: pd.DataFrame, arms: Arms) -> Floats:
    """Each row's score. Rows outside the two arms are not read, and get NaN."""
    compared = ~np.isnan(arms.treatment)
    for rows, why in ((arms.other, "in other arms"), (~compared & ~arms.other, "without an arm")):
        if rows.any():
            caution(f"Left out: {counted(int(rows.sum()), 'row')} {why}.")
    scores = np.full(len(frame), np.nan)
    scores[compared] = endpoint.score(frame[compared])
    return scores


def _by_arm(arms: Arms, scores: Floats) -> pd.DataFrame:
    rows = []
    for code, name in ((1, arms.treated_name), (0, arms.control_name)):
        arm = pd.Series(scores[arms.treatment == code])
        if arm.count() < 2:
            raise TreesurrError(
                f'Arm "{name}" has {counted(arm.count(), "score")} among '
                f"{counted(len(arm), 'subject')}, and needs at least 2. Check the column of arms, "
                "and for missing values in the columns that the endpoint reads."
            )
        rows.append((name, len(arm), int(arm.isna().sum()), arm.mean(), arm.std()))
    if any(missing for _, _, missing, _, _ in rows):
        counts = [f'{missing:,} of {size:,} in "{name}"' for name, size, missing, _, _ in rows]
        caution(
            f"Scores are missing for {' and '.join(counts)}. Those subjects are left out, which "
            "biases the effect if being missing is related to the score."
        )
    columns = ["name", "subjects", "missing", "mean", "sd"]
    return pd.DataFrame(rows, columns=columns, index=pd.Index(["treated", "control"], name="arm"))


def _caution_on_clusters(subjects: Subjects, whose: str) -> None:
    too_narrow = (
        f"With fewer than {FEW_CLUSTERS}, clustered intervals tend to be too narrow and p-values "
        "too small."
    )
    if (fewest := fewest_clusters(subjects)) < FEW_CLUSTERS:
        caution(f"{whose} has only {fewest} clusters in an arm. {too_narrow}")
    elif (worth := fewest_effective_clusters(subjects)) < FEW_CLUSTERS:
        caution(
            f"{whose} has clusters of such unequal size that an arm is worth only {int(worth)} "
            f"equal ones. {too_narrow}"
        )


def _leaf_shares(endpoint: Endpoint, rows: pd.DataFrame, subjects: Subjects) -> pd.DataFrame | None:
    if not isinstance(endpoint.rule, TreeRule):
        return None
    # Any caution about these values was given when they were scored.
    with collecting():
        leaves = endpoint.leaves(rows).to_numpy(dtype=int)
    shares = leaf_shares(leaves, subjects.treated, endpoint.rule.size, endpoint.description)
    if message := shift_caution(shares, int((~subjects.treated).sum()), endpoint.description):
        caution(message)
    return shares


def _by_subgroup(
    rows: pd.DataFrame, subjects: Subjects, name: str, confidence: float
) -> pd.DataFrame:
    numbers, levels = subgroups_of(rows, name)
    lines, estimable = [], []
    for number, level in enumerate(levels):
        group, title = subjects.take(numbers == number), f'Subgroup "{name}" = "{level}"'
        try:
            found = contrast(group)
        except NotEstimable as error:
            caution(f"{title} has no estimate and is left out of the interaction test. {error}")
            found = Contrast(np.nan, np.nan, np.nan)
        else:
            estimable.append(group)
            _caution_on_clusters(group, title)
        sizes = int(group.treated.sum()), int((~group.treated).sum())
        estimate = found.effect, found.std_error, *found.interval(confidence), found.p_value
        lines.append((name, level, *sizes, *estimate))
    columns = ["column", "level", "treated", "control", "effect", "std_error", "low", "high"]
    table = pd.DataFrame(lines, columns=[*columns, "p_value"])
    return table.assign(interaction_p=interaction_p_value(estimable))


def _method(plan: Plan) -> str:
    if not (plan.covariates or plan.strata or plan.cluster):
        return "Difference in means, with Welch's t test"
    parts = ["Least squares"]
    if plan.covariates:
        parts.append(f"adjusted for {listing(plan.covariates, 50)}")
    if plan.strata:
        parts.append(f"within strata of {' × '.join(plan.strata)}")
    errors = f"errors clustered by {plan.cluster} (CR1)" if plan.cluster else "robust errors (HC2)"
    return ", ".join([*parts, f"with {errors}"])
