"""The effect of treatment on a locked endpoint in a new trial."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pandas as pd

from treesurr.endpoint.endpoint import Endpoint, check_endpoint
from treesurr.endpoint.record_text import objections, verdict_text
from treesurr.endpoint.survival_text import horizon
from treesurr.endpoint.text import moment
from treesurr.errors import (
    TreesurrError,
    caution,
    check_number,
    collecting,
    holding,
    listing,
    pass_on,
)
from treesurr.estimation.rubins_rules import missing_information, monte_carlo_error
from treesurr.parallel import one_blas_thread
from treesurr.study.arms import ArmNames, Arms, active_arms, assign_arms
from treesurr.study.identifiers import subject_column
from treesurr.study.study import Study, check_study
from treesurr.tables.columns import as_frame, check_unique, find_column
from treesurr.trial.accounting import by_arm, check_scored, imputable
from treesurr.trial.each_arm import contrasts
from treesurr.trial.effects import Effects, effects_in
from treesurr.trial.imputing import Strategy, strategy_for
from treesurr.trial.item_effects import item_effects
from treesurr.trial.leaf_shares import place_shares
from treesurr.trial.result import Analysis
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
    each_arm: bool = False,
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
        One row per subject. Rows without an arm or a score are counted and left out. If the
        endpoint has intercurrent events (gates), censoring and missing scores are handled by
        inverse-probability weighting.
    treatment, treated, control
        The column of arms and the arms to compare, as in `Study`.
    each_arm : bool
        Compare each active arm with the `control`, in the result's `contrasts`.
    covariates, strata : list of str, optional
        Baseline columns to adjust for by least squares, with robust (HC2) standard errors. The arms
        are compared within each combination of the strata's values.
    cluster : str, optional
        The column of groups whose subjects are not independent. The standard errors are then
        cluster-robust (CR2).
    subgroups : list of str, optional
        Baseline columns that define subgroups. The analysis is repeated in each subgroup.
    subject : str, optional
        A column of identifiers, which must not repeat.
    impute : {"mar", "reference", "jump"}, optional
        Keeps the subjects who lack a measurement, by multiple imputation: within each arm, by copy
        reference or by jump to reference. The result then has a `tipping_point`.
    auxiliary : list of str, optional
        Auxiliary variables for the imputation model, such as earlier visits.
    n_imputations, random_state : int
        The number of imputations, and their seed.
    study : Study, optional
        The study that the endpoint was learned from. It adds `outcome_effect` and `outcome_ci`.
        The `forecast` needs it only for an endpoint of version 0.1 or 0.2.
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
    column = find_column(frame, treatment)
    active = active_arms(column, treated, control) if each_arm else []
    arms = assign_arms(column, active or treated, control)
    strategy = strategy_for(
        endpoint,
        frame,
        plan,
        impute=impute,
        auxiliary=auxiliary,
        n_imputations=n_imputations,
        seed=random_state,
    )
    if study is not None:
        check_number("n_refits", n_refits, 2, 100_000, whole=True)

    def compared(arms: Arms) -> Effects:
        return effects_in(Trial.read(endpoint, frame, plan, arms, study), endpoint, strategy, study)

    with collecting() as cautions, one_blas_thread:
        pass_on(*objections(endpoint.record))
        effects = compared(arms)
        read, tables, found = effects.trial, effects.tables, effects.on_score.at(confidence)
        on_outcome = effects.on_outcome and effects.on_outcome.at(confidence)
        at_gates, in_leaves = place_shares(read, tables, endpoint.description)
        items = item_effects(read, tables, confidence)
        groups = [by_subgroup(read.rows, tables, name, confidence) for name in plan.subgroups]
        imputation = _imputation(effects, strategy, confidence) if strategy else {}
        pairs = [assign_arms(column, arm, control) for arm in active]
        each = contrasts(pairs, compared, confidence) if each_arm else None
    pass_on(*cautions)
    return Analysis(
        effect=found.effect,
        std_error=found.std_error,
        df=found.df,
        ci=found.ci,
        p_value=found.p_value,
        confidence=float(confidence),
        method=_method(plan, tables[0]),
        outcome=_outcome(endpoint),
        outcome_effect=on_outcome.effect if on_outcome else None,
        outcome_ci=on_outcome.ci if on_outcome else None,
        outcome_std_error=on_outcome.std_error if on_outcome else None,
        outcome_method=effects.outcome_method,
        n_refits=int(n_refits) if on_outcome else None,
        arms=by_arm(read, tables),
        leaf_shares=in_leaves,
        gate_shares=at_gates,
        item_effects=items,
        competing=effects.competing and effects.competing.at(confidence),
        subgroups=pd.concat(groups, ignore_index=True) if groups else None,
        fingerprint=endpoint.fingerprint,
        cautions=(*doubts, *cautions),
        predicted=effects.predicted,
        contrasts=each,
        forecast=effects.forecaster(found),
        forecast_method=effects.forecaster.assumption,
        verdict=endpoint.verdict,
        verdict_text=verdict_text(endpoint.record),
        **imputation,
    )


def _after_baseline(endpoint: Endpoint, study: Study | None) -> list[str]:
    if study is not None:
        check_study(study)
    others = () if study is None else study.surrogates
    return [*endpoint.variables, *others, endpoint.description.outcome.name]


def _imputation(effects: Effects, strategy: Strategy, confidence: float) -> dict[str, Any]:
    """The attributes of an `Analysis` that describe its imputation."""
    trial, tables, found = effects.trial, effects.tables, effects.by_table
    imputed = imputable(trial)
    point, curve = None, None
    if (shifted := imputed & trial.treated).any():
        point, curve = tipping(tables, found, shifted, confidence)
    try:
        with collecting():
            check_scored(trial)
            complete_case = trial.subjects(trial.values).contrast().at(confidence)
    except TreesurrError as error:
        caution("trial-no-complete-cases", reason=str(error))
        complete_case = None
    information = missing_information(found)
    if information > len(found) / 100:
        caution(
            "trial-few-imputations",
            information=information,
            imputations=len(found),
            needed=100 * information,
        )
    return {
        "imputation": str(strategy) if imputed.any() else "No score needed imputing.",
        "imputations": pd.DataFrame(
            {
                name: [getattr(each, name) for each in found]
                for name in ("effect", "std_error", "df")
            }
        ),
        "missing_information": information,
        "monte_carlo_error": monte_carlo_error(found),
        "complete_case": complete_case,
        "tipping_point": point,
        "tipping_curve": curve,
    }


def _outcome(endpoint: Endpoint) -> str:
    description = endpoint.description
    if description.survival is None:
        return description.outcome.title
    when = horizon(description, moment)
    if description.survival.measure == "rmst":
        return f"the restricted mean time up to {when}"
    competing = any(each.competing for each in endpoint.rule.event_times)
    return f"the chance of being {'without the event' if competing else 'event-free'} at {when}"


def _method(plan: Plan, subjects: Subjects) -> str:
    weighted = not subjects.counted.all()
    if not (plan.covariates or plan.strata or plan.cluster):
        if weighted:
            return (
                "Difference in means, with inverse-probability weighting for missing scores and "
                "robust standard errors"
            )
        return "Difference in means, with Welch's t test"
    parts = [
        "Least squares, with inverse-probability weighting for missing scores"
        if weighted
        else "Least squares"
    ]
    if plan.covariates:
        parts.append(f"adjusted for {listing(plan.covariates, 50)}")
    if plan.strata:
        parts.append(f"within strata of {' × '.join(plan.strata)}")
    errors = "robust errors (HC2)"
    if plan.cluster:
        errors = (
            f"errors clustered by {plan.cluster} (CR2, with Satterthwaite's degrees of freedom)"
        )
    averaged = (
        ". The allocation ratio differs between the strata, so each is weighted by its size, and "
        "the estimate is the average effect over subjects"
    )
    return ", ".join([*parts, f"with {errors}"]) + averaged * subjects.averaged
