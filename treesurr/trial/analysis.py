"""The effect of treatment on a locked endpoint in a new trial."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from treesurr.arrays import Floats
from treesurr.endpoint.arithmetic import event_flags
from treesurr.endpoint.endpoint import Endpoint, check_endpoint
from treesurr.endpoint.record import Description
from treesurr.endpoint.response import response_of, response_sentences
from treesurr.endpoint.wording import objections, verdict_text
from treesurr.errors import (
    TreesurrError,
    caution,
    check_number,
    collecting,
    holding,
    listing,
    pass_on,
)
from treesurr.estimation.estimator import Estimate, NotEstimable, caution_on_clusters, covariance
from treesurr.estimation.follow_up import Incidence
from treesurr.estimation.inference import dunnett, missing_information, monte_carlo_error
from treesurr.estimation.permutation import PermutationEstimate
from treesurr.parallel import one_blas_thread
from treesurr.report.findings import Finding
from treesurr.report.numbers import Interval
from treesurr.report.text import moment
from treesurr.settings import AnalysisSettings, called_with
from treesurr.study.design import Arms, Design, active_arms
from treesurr.study.identifiers import subject_column
from treesurr.study.study import Study, check_study
from treesurr.tables.columns import as_frame, check_unique, find_column, matching_names
from treesurr.trial.data import (
    Subjects,
    Trial,
    by_arm,
    caution_on_missing,
    caution_on_slips,
    check_scored,
    imputable,
    plan_for,
    with_its_test,
)
from treesurr.trial.forecast import Forecaster, Margin
from treesurr.trial.imputation import Strategy, completed_tables, has_gaps, strategy_for, tipping
from treesurr.trial.observed import (
    Observed,
    caution_on_forecast,
    check_outcome_column,
    effect_on_observed,
    outcome_title,
)
from treesurr.trial.power import check_margin, check_possible
from treesurr.trial.rates import ResponseRates, response_rates, without_spread
from treesurr.trial.results import Analysis
from treesurr.trial.secondary import (
    arm_by_arm,
    by_subgroup,
    item_effects,
    naming_other_tests,
    place_shares,
)

if TYPE_CHECKING:
    from treesurr.learners.base import Learner

# --------------------------------------------------------------------------------------------------
# A trial's effect on the competing event, which the score counts in the treatment's favour.
# --------------------------------------------------------------------------------------------------


def competing_effect(trial: Trial, description: Description) -> Estimate | None:
    """On its cumulative incidence by the landmark, under the trial's own design and covariates."""
    timed = next((each for each in trial.rule.event_times if each.competing), None)
    if timed is None:
        return None
    time, ending = trial.values[timed.time], event_flags(timed, trial.values[timed.event.name])
    found = Incidence.by(timed.landmark, trial.everyone, time, ending, trial.baseline)
    if found.is_raised:
        caution("competing-raised", when=moment(timed.landmark, description.outcome.unit))
    return found.effect


# --------------------------------------------------------------------------------------------------
# One comparison of two arms: its effect on the score, and what that says of the outcome.
# --------------------------------------------------------------------------------------------------


@dataclass(frozen=True, eq=False)
class Effects:
    """`by_table` has the effect on the score in each of the `tables`: one, or one an imputation."""

    trial: Trial
    tables: list[Subjects]
    by_table: list[Estimate]
    on_score: Estimate
    on_outcome: Estimate | None
    outcome_method: str | None
    predicted: Interval | None
    forecaster: Forecaster
    competing: Estimate | None

    @property
    def rates(self) -> ResponseRates | None:
        """None unless the endpoint has two scores."""
        response = response_of(self.forecaster.endpoint)
        confidence = self.trial.plan.settings.confidence
        return response_rates(response, self.tables, confidence) if response else None


def effects_in(
    trial: Trial, endpoint: Endpoint, strategy: Strategy | None, study: Study | None
) -> Effects:
    """Estimate them, and caution on what weakens them."""
    if strategy is not None and has_gaps(trial):
        tables = completed_tables(trial, strategy)
    else:
        check_scored(trial)
        tables = [trial.subjects(trial.values)]
    if found := without_spread(response_of(endpoint), tables):
        by_table = [found]
    else:
        by_table = [table.contrast() for table in tables]
        found = with_its_test(tables, by_table, "The trial")
    caution_on_missing(trial, tables[0], imputing=strategy is not None)
    caution_on_slips(trial, strategy.auxiliary if strategy else (), study)
    trial.randomization.take(tables[0].row[tables[0].counted]).caution_on_one_arm()
    if trial.design.cluster:
        caution_on_clusters(found.df, "The trial")
    on_outcome, method, forecaster = None, None, Forecaster.of(endpoint)
    if study is not None:
        # Imported here so that an analysis without a study never waits for scikit-learn.
        from treesurr.learners.evidence import own_evidence
        from treesurr.trial.outcome_interval import effect_on_outcome

        on_outcome, method = effect_on_outcome(endpoint, study, trial, tables, found)
        if not forecaster.evidence and (own := own_evidence(study, endpoint.rule)):
            forecaster = replace(forecaster, evidence=(own,))
    relation = forecaster.relation
    prediction = relation.predict(found.effect, found.as_t().std_error) if relation else None
    competing = competing_effect(trial, endpoint.description)
    return Effects(
        trial, tables, by_table, found, on_outcome, method, prediction, forecaster, competing
    )


# --------------------------------------------------------------------------------------------------
# Each active arm against the control, with Dunnett's adjustment for their number.
# --------------------------------------------------------------------------------------------------

# What one arm's comparison may find although the pooled one does not.
_OF_ONE_ARM = {
    *("design-few-clusters", "design-stratum-one-arm"),
    *("trial-weights-extreme", "trial-outcome-fall-back", "trial-extrapolation"),
    *("competing-raised", "trial-sparse-no-permutation"),
    *("observed-arm-empty", "observed-contradicts-forecast", "observed-few"),
}
_UNEQUAL = 2  # the least `concern` about missing scores that says they differ between the arms


def contrasts(pairs: Sequence[Arms], found: Sequence[Effects], confidence: float) -> pd.DataFrame:
    """A row for each pair, which was analyzed as if the trial had no other arm."""
    estimates = [each.on_score.at(confidence) for each in found]
    rows = []
    tests = _tests(estimates, _correlation([*map(_shared, found)]))
    for arms, each, estimate, test in zip(pairs, found, estimates, tests, strict=True):
        treated = each.tables[0].treated[each.tables[0].counted]
        outcome = (each.on_outcome or Estimate(math.nan, math.nan, math.nan)).at(confidence)
        forecast = each.forecaster(estimate.as_t()) or Interval(math.nan, math.nan, math.nan)
        rows.append(
            {"arm": arms.treated_name, "treated": treated.sum(), "control": (~treated).sum()}
            | test
            | {
                "forecast": forecast.value,
                "forecast_low": forecast.low,
                "forecast_high": forecast.high,
            }
            | {
                "outcome_effect": outcome.effect,
                "outcome_low": outcome.ci[0],
                "outcome_high": outcome.ci[1],
            }
            | _on_competing(each.competing, confidence)
            | {"test": estimate.test}
        )
    return naming_other_tests(pd.DataFrame(rows, index=[arms.treated_name for arms in pairs]))


def _on_competing(found: Estimate | None, confidence: float) -> dict[str, float]:
    if found is None:
        return {}
    low, high = found.at(confidence).ci
    return {"competing": found.effect, "competing_low": low, "competing_high": high}


def _alone(arms: Arms, compared: Callable[[Arms], Effects]) -> Effects:
    place = f'Arm "{arms.treated_name}"'
    try:
        with collecting() as cautions:
            effects = compared(arms)
    except TreesurrError as error:
        raise TreesurrError(f"{place}: {error}") from None
    pass_on(*(each.within(place) for each in cautions if _is_news(each)))
    return effects


def _is_news(finding: Finding) -> bool:
    """The pooled analysis counts the missing scores, but may hide that one arm's share differs."""
    if finding.code == "trial-scores-missing":
        return bool(finding.facts["concern"] >= _UNEQUAL)
    return finding.code in _OF_ONE_ARM


def _tests(estimates: Sequence[Estimate], correlation: Floats) -> list[dict[str, float]]:
    """Each estimate's interval and p-value, plain and adjusted."""
    return [
        {name: getattr(estimate, name) for name in ("effect", "std_error", "df")}
        | {"low": estimate.ci[0], "high": estimate.ci[1], "p_value": estimate.p_value}
        | {"adjusted_low": together.low, "adjusted_high": together.high}
        | {"adjusted_p_value": p_value}
        for estimate, (together, p_value) in zip(
            estimates, dunnett(estimates, correlation), strict=True
        )
    ]


def _in_the_whole_table(found: Estimate, trial: Trial) -> Estimate:
    return found if trial.design.cluster else replace(found, unit=trial.positions[found.unit])


def _shared(effects: Effects) -> Estimate:
    """The effect on the score, with the influences that other arms may share.

    What imputation adds to a variance counts as not shared, which errs towards wide intervals.
    """
    first, error = (
        _in_the_whole_table(effects.by_table[0], effects.trial),
        effects.on_score.std_error,
    )
    if not first.std_error:  # Neither arm varies, so it is correlated with no other.
        return replace(first, std_error=1.0, influence=np.zeros(1), unit=np.zeros(1, dtype=int))
    share = min(1.0, error / first.std_error)
    return replace(first, std_error=error, influence=share * first.influence)


def _correlation(found: Sequence[Estimate]) -> Floats:
    """Of effects, through the subjects or clusters that they share."""
    errors = np.array([each.std_error for each in found])
    correlation = covariance(found) / np.outer(errors, errors)
    np.fill_diagonal(correlation, 1)
    return correlation


# --------------------------------------------------------------------------------------------------
# The effect of treatment on a locked endpoint in a new trial.
# --------------------------------------------------------------------------------------------------


@dataclass(frozen=True, eq=False)
class _AnalyzeArguments(AnalysisSettings):
    endpoint: Endpoint
    trial: Any
    _: KW_ONLY
    study: Study | None = None
    learner: Learner | None = None
    n_refits: int = 200
    n_jobs: int | None = None


@called_with(_AnalyzeArguments)
def analyze(given: _AnalyzeArguments) -> Analysis:
    """Estimate the effect on the endpoint in a randomized trial, by default with Welch's test.

    With covariates or strata it is estimated by least squares, with robust (HC2) standard errors.
    With clusters the standard errors are cluster-robust (CR2). A score with a rare value gets a
    permutation test that follows the design.

    Parameters
    ----------
    trial : DataFrame
        One row per subject. Rows without an arm or a score are counted and left out. If the
        endpoint has intercurrent events (gates), censoring and missing scores are handled by
        inverse-probability weighting.
    $settings
    study : Study, optional
        The study that the endpoint was learned from. It adds `outcome_effect` and `outcome_ci`.
        The `forecast` needs it only for an endpoint of version 0.1 or 0.2.
    learner, n_refits, n_jobs
        Accepted, and without effect: every interval has a closed form.
    """
    endpoint, study, confidence = given.endpoint, given.study, given.confidence
    check_endpoint(endpoint)
    check_number("confidence", confidence, 0.5, 0.999999)
    frame = as_frame(given.trial)
    asked = [] if given.outcome is None else [given.outcome]
    for name in asked:
        check_outcome_column(endpoint, frame, name)
    plan = plan_for(frame, given, [*_after_baseline(endpoint, study), *asked])
    unread = [] if asked else matching_names(frame, endpoint.description.outcome.name)
    design = plan.design
    taken = [*design.grouping, *plan.subgroups]
    with holding() as doubts:
        subject = subject_column(
            frame, given.subject, taken, measured=[design.treatment], beside=endpoint.variables
        )
    if subject:
        check_unique(find_column(frame, subject))
    column = find_column(frame, design.treatment)
    active = active_arms(column, design.treated, design.control) if given.each_arm else []
    arms = replace(design, treated=active or design.treated).arms(frame)
    strategy = strategy_for(endpoint, frame, plan)
    if study is not None:
        check_number("n_refits", given.n_refits, 2, 100_000, whole=True)

    def compared(arms: Arms) -> Effects:
        return effects_in(Trial.read(endpoint, frame, plan, arms, study), endpoint, strategy, study)

    with collecting() as cautions, one_blas_thread:
        pass_on(*objections(endpoint.record))
        margin = _margin(given)
        effects = compared(arms)
        read, tables, found = effects.trial, effects.tables, effects.on_score.at(confidence)
        on_outcome = effects.on_outcome and effects.on_outcome.at(confidence)
        at_gates, in_leaves = place_shares(read, tables, endpoint.description)
        items = item_effects(read, tables, confidence)
        groups = [by_subgroup(read.rows, tables, name, confidence) for name in plan.subgroups]
        imputation = _imputation(effects, strategy, confidence) if strategy else {}
        pairs = [replace(design, treated=arm).arms(frame) for arm in active]
        alone = [_alone(arms, compared) for arms in pairs]
        each = contrasts(pairs, alone, confidence) if given.each_arm else None
        observed = _observed(effects, alone, study) if asked else None
        each_on_its_own = [(each.trial, each.tables) for each in alone or [effects]]
        arm_rows, leaf_rows = arm_by_arm(each_on_its_own, imputing=strategy is not None)
        rates = effects.rates
        arm_rates = {p.treated_name: r for p, e in zip(pairs, alone, strict=True) if (r := e.rates)}
    pass_on(*cautions)
    return Analysis(
        effect=found.effect,
        std_error=found.std_error,
        df=found.df,
        ci=found.ci,
        p_value=found.p_value,
        confidence=float(confidence),
        method=_method(design, tables[0], found),
        test=found.test,
        outcome=outcome_title(endpoint),
        outcome_effect=on_outcome.effect if on_outcome else None,
        outcome_ci=on_outcome.ci if on_outcome else None,
        outcome_std_error=on_outcome.std_error if on_outcome else None,
        outcome_method=effects.outcome_method,
        n_refits=int(given.n_refits) if on_outcome else None,
        arms=by_arm(read, tables),
        by_arm=arm_rows,
        by_leaf=leaf_rows,
        leaf_shares=in_leaves,
        gate_shares=at_gates,
        item_effects=items,
        competing=effects.competing and effects.competing.at(confidence),
        subgroups=naming_other_tests(pd.concat(groups, ignore_index=True)) if groups else None,
        fingerprint=endpoint.fingerprint,
        cautions=(*doubts, *cautions),
        predicted=effects.predicted,
        contrasts=each,
        response=rates,
        response_by_arm=arm_rates or None,
        responder=response_sentences(endpoint),
        margin=margin,
        observed=observed,
        unread_outcome=str(unread[0]) if unread else None,
        forecast=effects.forecaster(found.as_t()),
        better=endpoint.description.better,
        forecast_method=effects.forecaster.assumption,
        verdict=endpoint.verdict,
        verdict_text=verdict_text(endpoint.record),
        **imputation,
    )


def _observed(effects: Effects, alone: Sequence[Effects], study: Study | None) -> Observed:
    """The effect on the outcomes that are in: for the whole trial, and for any arms `alone`."""
    trial, endpoint = effects.trial, effects.forecaster.endpoint
    confidence = trial.plan.settings.confidence
    found = effect_on_observed(trial, endpoint, study)
    caution_on_forecast(
        found.effect.at(confidence), effects.forecaster(effects.on_score.at(confidence).as_t())
    )
    rows, estimates = [], []
    for each in alone:
        arm = next(iter(each.trial.arms))
        with collecting() as cautions:
            try:
                own = effect_on_observed(each.trial, endpoint, study)
            except NotEstimable as error:
                caution("observed-arm-empty", reason=str(error))
            else:
                forecast = each.forecaster(each.on_score.at(confidence).as_t())
                caution_on_forecast(own.effect.at(confidence), forecast)
                rows.append({"arm": arm, "outcomes": own.known[each.trial.treated].sum()})
                estimates.append(_in_the_whole_table(own.effect, each.trial))
        pass_on(*(each.within(f'Arm "{arm}"') for each in cautions if _is_news(each)))
    table = None
    if estimates:
        tests = _tests([each.at(confidence) for each in estimates], _correlation(estimates))
        rows = [row | test for row, test in zip(rows, tests, strict=True)]
        table = pd.DataFrame(rows, index=[row["arm"] for row in rows])
    return Observed.of(found, trial, endpoint, table)


def _margin(given: _AnalyzeArguments) -> Margin | None:
    for name in ("margin", "score_margin"):
        check_number(name, getattr(given, name), -math.inf)
    if given.margin and given.score_margin:
        raise TreesurrError("Give margin or score_margin, not both: one is derived from the other.")
    check_margin(given.endpoint, given.margin or given.score_margin, on_score=not given.margin)
    if given.margin:
        check_possible(given.endpoint, "margin", given.margin)
        remedy = (
            "If the protocol has a margin for the score, give it with --score-margin "
            "(score_margin in Python)."
        )
        return Margin.narrowed(given.endpoint, given.margin, remedy)
    return Margin(float(given.score_margin)) if given.score_margin else None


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
            cases = trial.subjects(trial.values)
            complete_case = with_its_test([cases], [cases.contrast()], "The trial").at(confidence)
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


def _method(design: Design, subjects: Subjects, found: Estimate) -> str:
    if not isinstance(found, PermutationEstimate):
        return _estimator(design, subjects, "Welch's t test")
    draws = f", {found.draws:,} allocations" if found.draws else ""
    return (
        f"{_estimator(design, subjects, 'an unpooled standard error')}. The score is too sparse "
        f"for a t test, so the p-value is from the {found.test} test (mid-p{draws}), and the "
        "confidence interval agrees with it"
    )


def _estimator(design: Design, subjects: Subjects, plainly: str) -> str:
    weighted = not subjects.counted.all()
    if not (design.covariates or design.strata or design.cluster):
        if weighted:
            return (
                "Difference in means, with inverse-probability weighting for missing scores and "
                "robust standard errors"
            )
        return f"Difference in means, with {plainly}"
    parts = [
        "Least squares, with inverse-probability weighting for missing scores"
        if weighted
        else "Least squares"
    ]
    if design.covariates:
        parts.append(f"adjusted for {listing(design.covariates, 50)}")
    if design.strata:
        parts.append(f"within strata of {' × '.join(design.strata)}")
    errors = "robust errors (HC2)"
    if design.cluster:
        errors = (
            f"errors clustered by {design.cluster} (CR2, with Satterthwaite's degrees of freedom)"
        )
    averaged = (
        ". The allocation ratio differs between the strata, so each is weighted by its size, and "
        "the estimate is the average effect over subjects"
    )
    return ", ".join([*parts, f"with {errors}"]) + (averaged if subjects.averaged else "")
