"""What the data can say of the assumptions, whichever endpoint is chosen."""

from dataclasses import dataclass, replace

import numpy as np

from treesurr import progress
from treesurr.arrays import Floats
from treesurr.endpoint.record import LEARNING_STUDY
from treesurr.estimation.estimator import LeastSquares, NotEstimable
from treesurr.estimation.follow_up import MissingShares, gate_loss_cautions, missing_shares
from treesurr.evaluation.cross_fit import two_digits
from treesurr.nuisance import models
from treesurr.nuisance.basis import FEWEST_RESIDUALS, Terms, adjusted_set, with_spread_df
from treesurr.nuisance.fitted import nuisances_of
from treesurr.report.blocks import Block, Paragraph
from treesurr.report.findings import Finding
from treesurr.report.numbers import Interval, p_text
from treesurr.study.cohort import Cohort, joint_rows
from treesurr.study.intake import stack
from treesurr.study.study import Study

LEVEL = 0.05
SMALL_PARTIAL_R2 = 0.01
ROUNDING = 1e-8
# A ridge penalty: without it, ρ follows each subject's own arm in a small study, which costs power.
SCORE_PENALTY = 30


@dataclass(frozen=True)
class DirectEffect:
    """The arm's effect on the outcome at fixed covariates and surrogates: 0 under surrogacy."""

    effect: Interval
    p_value: float


@dataclass(frozen=True)
class BiasBound:
    """If the arm explains a share k of the outcome's remaining variance, a linear index's effect is
    biased by at most `scale` · √k. `partial_r2` is the k in the data, where it can be seen."""

    scale: float
    partial_r2: float | None

    def at(self, partial_r2: float) -> float:
        """The bound at a given k."""
        return float(self.scale * np.sqrt(partial_r2))


@dataclass(frozen=True)
class Assumptions:
    """The checks on a study. `propensity_range` is None if it is randomized.

    With a `separate` validation trial, `tested_there` says that only it allowed surrogacy's test.
    """

    direct_effect: DirectEffect | None
    bias_bound: BiasBound
    propensity_range: tuple[float, float] | None
    dropout: tuple[MissingShares, ...]
    cautions: tuple[Finding, ...]
    separate: bool = False
    tested_there: bool = False

    def _on_whom(self, checks: str, there: bool) -> list[str]:
        studies = "the validation trial", "the learning study"
        used, other = studies if there else reversed(studies)
        return [f"The checks of {checks} are on {used}, not on {other}."] if self.separate else []

    def blocks(self) -> list[Block]:
        """What the data say of surrogacy and of the arms' comparability."""
        return [Paragraph((*self.surrogacy_findings(), *self.comparability_findings()))]

    def surrogacy_findings(self) -> list[str]:
        """What the data say of surrogacy, in sentences."""
        return [*self._on_whom("surrogacy", self.tested_there), *self._on_surrogacy()]

    def _on_surrogacy(self) -> list[str]:
        bound, direct = self.bias_bound, self.direct_effect
        small = (
            f"If the arm explained {SMALL_PARTIAL_R2:.0%} of the outcome's variance that the "
            "surrogates leave unexplained, a linear endpoint's effect could be off by up to "
            f"{two_digits(bound.at(SMALL_PARTIAL_R2))}."
        )
        if bound.partial_r2 is None:
            return ["Arm and outcome are not seen together, so surrogacy cannot be tested.", small]
        if direct is None:
            untested = (
                "Surrogacy cannot be tested: the covariates and surrogates are too many for the "
                "subjects, or separate the arms perfectly."
            )
            return [untested, small]
        return [
            "Adjusted for the covariates and the surrogates, the direct effect of treatment on "
            f"the outcome is {direct.effect}, {p_text(direct.p_value)}. Surrogacy (Prentice's "
            "criterion) requires it to be 0.",
            f"{small} In these data it explains {bound.partial_r2:.2%}, which allows a bias of up "
            f"to {two_digits(bound.at(bound.partial_r2))}. That bound is from a linear model, "
            "so it can differ from the test.",
        ]

    def comparability_findings(self) -> list[str]:
        """What the data say of the arms' comparability, in sentences."""
        overlap = "Treatment is declared randomized, so the arms overlap by design."
        if self.propensity_range is not None:
            low, high = self.propensity_range
            overlap = f"The estimated propensity score runs from {low:.3f} to {high:.3f}."
        return [*self._on_whom("comparability", False), overlap, *map(str, self.dropout)]


def check_assumptions(study: Study, trial: Study | None, seed: int) -> Assumptions:
    """Test surrogacy where arm and outcome meet (in `study`, or else in `trial`), and the rest."""
    progress.report("Checking the assumptions")
    joint = _joint_study(study) or (trial and _joint_study(trial))
    direct = direct_effect(_as_measured(joint.outcome_cohort)) if joint else None
    dropout = _dropout(study)
    cautions: list[Finding] = []
    if direct is not None and direct.p_value < LEVEL:
        cautions.append(Finding.of("direct-effect", effect=direct.effect, p_value=direct.p_value))
    cautions += [Finding.of("dropout-differs", shares=x) for x in dropout if x.p_value < LEVEL]
    cautions += gate_loss_cautions(study)
    there = joint is not None and joint_rows(study.cohort) is None
    if trial is not None:
        tested = {"direct-effect": "Validation trial"} if there else {}
        cautions = [each.within(tested.get(each.code, LEARNING_STUDY)) for each in cautions]
        cautions += [each.within("Validation trial") for each in gate_loss_cautions(trial)]
    overlap = None
    if not study.randomized:
        propensity = nuisances_of(study, None, seed).propensity
        facts, values = propensity.summary, propensity.values
        overlap = facts.get("lowest", float(values[0])), facts.get("highest", float(values[0]))
        cautions += propensity.cautions
    bound = _bias_bound(joint or study)
    return Assumptions(direct, bound, overlap, dropout, tuple(cautions), trial is not None, there)


def _joint_study(study: Study) -> Study | None:
    rows = joint_rows(study.cohort)
    return None if rows is None else study if rows.all() else study.subset(rows)


def _as_measured(cohort: Cohort) -> Cohort:
    """Without subjects whose surrogates were imputed, unless few others would be left."""
    measured = cohort.take(cohort.imputed.sum(axis=1) == 0)
    return cohort if joint_rows(measured) is None else measured


def direct_effect(cohort: Cohort) -> DirectEffect | None:
    """The arm's coefficient, beside flexible terms in X and S and ρ; None if they leave no room.

    It is biased only by the product of what those miss of Y and what they miss of T. This ρ is
    logistic in the terms. It needs no folds, since the outcome has no part in it.
    """
    weights = cohort.weight
    terms = Terms.choose(cohort.predictors, cohort.covariates.shape[1], weights)(cohort.predictors)
    logistic = models.logistic(SCORE_PENALTY, solver="newton-cholesky")
    surrogate_score = logistic.fit(terms, cohort.treatment).predict_proba(terms)[:, 1]
    design = np.column_stack([cohort.treatment, terms, surrogate_score])
    fit = LeastSquares(design, weights, stratum=cohort.stratum, cluster=cohort.clusters)
    arm = np.eye(design.shape[1])[0]
    if fit.df < FEWEST_RESIDUALS or not fit.determines(arm):
        return None
    try:
        found = with_spread_df(fit, arm, cohort.outcome)
    except NotEstimable:
        return None
    # An outcome that the terms fit exactly leaves only rounding error, which is no evidence.
    error = max(found.std_error, ROUNDING * float(np.abs(cohort.outcome).max()))
    found = replace(found, std_error=error)
    return DirectEffect(found.interval, found.p_value)


def _bias_bound(study: Study) -> BiasBound:
    """√(k · Var(Y | S) · Var(T | S)) / Var(T), by least squares; given X too, as effects are."""
    arms, outcomes = study.treatment_cohort, study.outcome_cohort
    simple = study.randomized and not (study.trial or study.strata)
    adjusted = not simple or bool(adjusted_set(arms).covariates.size)

    def left_over(values: Floats, cohort: Cohort, with_surrogates: bool = True) -> Floats:
        """Residuals times the root of each weight's share: their squares add up to a variance."""
        given = ([cohort.surrogates] if with_surrogates else []) + (
            [cohort.covariates] if adjusted else []
        )
        X = np.column_stack([np.zeros(len(cohort)), *given])
        shares = cohort.weight / cohort.weight.sum()
        X = (X - shares @ X) / np.where(X.std(axis=0) > 0, X.std(axis=0), 1.0)
        X, target = np.sqrt(shares)[:, None] * X, np.sqrt(shares) * (values - shares @ values)
        return target - X @ np.linalg.lstsq(X, target, 1e-9)[0]

    if not outcomes.in_population.any():
        outcomes = replace(outcomes, weight=np.ones(len(outcomes)))
    arm, outcome = left_over(arms.treatment, arms), left_over(outcomes.outcome, outcomes)
    spread = float(np.linalg.norm(arm) * np.linalg.norm(outcome))
    scale = spread / ((left_over(arms.treatment, arms, with_surrogates=False) ** 2).sum() or np.nan)
    if not len(arms) == len(outcomes) == study.cohort.passes.sum():
        return BiasBound(float(scale), None)
    return BiasBound(float(scale), float(arm @ outcome / spread) ** 2 if spread else 0.0)


def _dropout(study: Study) -> tuple[MissingShares, ...]:
    cohort, found = study.treatment_cohort.take(study.treatment_cohort.in_population), []
    # With imputation, a subject is lost only for lack of all the surrogates.
    lacked, had = ("every", "any") if study.incomplete == "impute" else ("a", "every")
    if study.dropped_out:
        everyone = replace(stack([cohort, study.dropped_out]), clustered=cohort.clustered)
        lost = np.arange(len(everyone)) >= len(cohort)
        found.append(missing_shares(f"{lacked} surrogate", everyone, lost))
    if 0 < cohort.has_outcome.sum() < len(cohort):
        what = f"the outcome, among those with {had} surrogate,"
        found.append(missing_shares(what, cohort, ~cohort.has_outcome))
    return tuple(found)
