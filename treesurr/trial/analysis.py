"""The effect of treatment on a locked endpoint in a new trial."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pandas as pd

from treesurr.endpoint.endpoint import Endpoint, check_endpoint
from treesurr.endpoint.record import Description
from treesurr.endpoint.survival_text import horizon
from treesurr.errors import TreesurrError, check_number, collecting, holding, listing, old_caution
from treesurr.parallel import one_blas_thread
from treesurr.study.arms import ArmNames, assign_arms
from treesurr.study.identifiers import subject_column
from treesurr.study.study import Study, check_study
from treesurr.tables.columns import as_frame, check_unique, find_column
from treesurr.trial.accounting import (
    by_arm,
    caution_on_clusters,
    caution_on_missing,
    check_scored,
    imputable,
)
from treesurr.trial.contrast import Contrast, contrast
from treesurr.trial.imputing import Strategy, completed_tables, has_gaps, strategy_for
from treesurr.trial.leaf_shares import place_shares
from treesurr.trial.past_trials import predicted
from treesurr.trial.result import Analysis, Estimate
from treesurr.trial.rubins_rules import missing_information, monte_carlo_error, pooled
from treesurr.trial.subgroups import by_subgroup
from treesurr.trial.subjects import Names, Plan, Subjects, plan_for
from treesurr.trial.table import Trial
from treesurr.trial.tipping import tipping

if TYPE_CHECKING:
    from treesurr.learners.base import Learner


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
    impute: str | None = None,
    auxiliary: Names = None,
    n_imputations: int = 50,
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
        A row a subject. Rows without an arm or a score are counted and left out; with gates,
        others are weighted to stand for those who are censored or have no score.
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
    impute : {"mar", "reference"}, optional
        Keeps the subjects who lack a measurement, by multiple imputation: within each arm, or
        from the control arm's model. The result then has a `tipping_point`.
    auxiliary : list of str, optional
        Further columns to impute from, such as earlier visits.
    n_imputations, random_state : int
        The number of completed tables, and their seed.
    study : Study, optional
        The study that the endpoint was learned from. It adds `outcome_effect` and `outcome_ci`.
    learner, n_refits, n_jobs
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
    taken = [plan.cluster, *plan.strata, *plan.subgroups]
    with holding() as doubts:
        subject = subject_column(
            frame, subject, taken, measured=[treatment], beside=endpoint.variables
        )
    if subject:
        check_unique(find_column(frame, subject))
    arms = assign_arms(find_column(frame, treatment), treated, control)
    strategy = strategy_for(
        endpoint,
        frame,
        plan,
        impute=impute,
        auxiliary=auxiliary,
        n_imputations=n_imputations,
        seed=random_state,
    )
    with collecting() as cautions, one_blas_thread:
        read = Trial.read(endpoint, frame, plan, arms, study)
        # Without imputation there is one table, and pooling leaves its results as they are.
        if strategy is not None and has_gaps(read):
            tables = completed_tables(read, strategy)
        else:
            check_scored(read)
            tables = [read.subjects(read.values)]
        each = [contrast(table) for table in tables]
        found = pooled(each)
        caution_on_missing(read, tables[0], imputing=strategy is not None)
        caution_on_clusters(tables[0], "The trial")
        at_gates, in_leaves = place_shares(read, tables, endpoint.description)
        groups = [by_subgroup(read.rows, tables, name, confidence) for name in plan.subgroups]
        on_outcome, outcome_method = None, None
        if study is not None:
            # Imported here so that an analysis without a study never waits for scikit-learn.
            from treesurr.trial.outcome_interval import effect_on_outcome

            check_number("n_refits", n_refits, 2, 100_000, whole=True)
            on_outcome, outcome_method = effect_on_outcome(endpoint, study, read, tables, found)
        prediction = predicted(endpoint, found.effect, found.std_error)
        imputation = _imputation(read, strategy, tables, each, confidence) if strategy else {}
    old_caution(*cautions)
    return Analysis(
        effect=found.effect,
        std_error=found.std_error,
        df=found.df,
        ci=found.interval(confidence),
        p_value=found.p_value,
        confidence=float(confidence),
        method=_method(plan, weighted=not tables[0].counted.all()),
        outcome=_outcome(endpoint.description),
        outcome_effect=on_outcome.effect if on_outcome else None,
        outcome_ci=on_outcome.interval(confidence) if on_outcome else None,
        outcome_std_error=on_outcome.std_error if on_outcome else None,
        outcome_method=outcome_method,
        n_refits=int(n_refits) if on_outcome else None,
        arms=by_arm(read, tables),
        leaf_shares=in_leaves,
        gate_shares=at_gates,
        subgroups=pd.concat(groups, ignore_index=True) if groups else None,
        fingerprint=endpoint.fingerprint,
        cautions=(*doubts, *cautions),
        predicted=prediction,
        **imputation,
    )


def _after_baseline(endpoint: Endpoint, study: Study | None) -> list[str]:
    if study is not None:
        check_study(study)
    others = () if study is None else study.surrogates
    return [*endpoint.variables, *others, endpoint.description.outcome.name]


def _imputation(
    trial: Trial,
    strategy: Strategy,
    tables: list[Subjects],
    found: list[Contrast],
    confidence: float,
) -> dict[str, Any]:
    """The attributes of an `Analysis` that describe its imputation."""
    imputed = imputable(trial)
    point, curve = None, None
    if (shifted := imputed & trial.treated).any():
        point, curve = tipping(tables, found, shifted, confidence)
    try:
        with collecting():
            check_scored(trial)
            plain = contrast(trial.subjects(trial.values))
        complete_case = Estimate(
            plain.effect, plain.std_error, plain.interval(confidence), plain.p_value
        )
    except TreesurrError as error:
        old_caution(f"There is no complete-case estimate. {error}")
        complete_case = None
    information = missing_information(found)
    if information > len(found) / 100:
        old_caution(
            f"With {information:.0%} of the information missing, {len(found)} imputations leave "
            f"much to the seed. Ask for at least {100 * information:.0f} (--imputations, or "
            "n_imputations in Python)."
        )
    return {
        "imputation": str(strategy) if imputed.any() else "No score needed imputing.",
        "imputations": pd.DataFrame(found),
        "missing_information": information,
        "monte_carlo_error": monte_carlo_error(found),
        "complete_case": complete_case,
        "tipping_point": point,
        "tipping_curve": curve,
    }


def _outcome(description: Description) -> str:
    if description.survival is None:
        return description.outcome.title
    if description.survival.measure == "rmst":
        return f"the restricted mean time up to {horizon(description)}"
    return f"the chance of being event-free at {horizon(description)}"


def _method(plan: Plan, *, weighted: bool) -> str:
    if not (plan.covariates or plan.strata or plan.cluster):
        if weighted:
            return "Difference in means, weighted for subjects without a score, with robust errors"
        return "Difference in means, with Welch's t test"
    parts = [
        "Least squares, weighted for subjects without a score" if weighted else "Least squares"
    ]
    if plan.covariates:
        parts.append(f"adjusted for {listing(plan.covariates, 50)}")
    if plan.strata:
        parts.append(f"within strata of {' × '.join(plan.strata)}")
    errors = f"errors clustered by {plan.cluster} (CR1)" if plan.cluster else "robust errors (HC2)"
    return ", ".join([*parts, f"with {errors}"])
