"""What every learner does around its own method: check, learn, lock, record."""

import math
import numbers
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone
from sklearn.utils import check_random_state

from treesurr import progress
from treesurr.arrays import Floats, Integers
from treesurr.endpoint.endpoint import Endpoint
from treesurr.endpoint.noise import noise_cautions
from treesurr.endpoint.record import (
    Arm,
    Column,
    Description,
    Origin,
    Record,
    SolverStatus,
    StudyEvidence,
)
from treesurr.endpoint.response import response_direction
from treesurr.endpoint.rule import Rule
from treesurr.errors import caution, check_number, collecting, pass_on
from treesurr.estimation.estimator import AnalysisSet, NotEstimable
from treesurr.estimation.follow_up import Incidence, gate_loss_cautions
from treesurr.learners.evidence import N_FOLDS, cross_fitted_evidence, own_evidence
from treesurr.learners.locking import columns_of, leaves_on, scores_on
from treesurr.learners.monotone import reversal_cautions
from treesurr.nuisance.fitted import Prediction, Shortcuts, families_without_outcomes
from treesurr.nuisance.models import Nuisances
from treesurr.nuisance.regressors import is_binary
from treesurr.parallel import single_threaded
from treesurr.report.findings import Finding, has_code
from treesurr.report.text import moment
from treesurr.study.cohort import Cohort
from treesurr.study.intake import MIN_SUBJECTS_PER_ARM
from treesurr.study.overlap import hashes_in_common, traces_of
from treesurr.study.roles import as_list
from treesurr.study.study import Study, check_study
from treesurr.version import library_versions

# --------------------------------------------------------------------------------------------------
# The summaries of the learning data that go with a rule. None is one subject's value.
# --------------------------------------------------------------------------------------------------


def describe_on(study: Study, rule: Rule) -> Description:
    """Labels, ranges and each arm's distribution of scores."""
    binary = not study.survival and is_binary(study.cohort.outcome[study.cohort.has_outcome])
    balanced = _balanced(study.cohort)
    return Description(
        outcome=study.column(study.outcome).model_copy(
            update={"low": 0.0, "high": 1.0} if binary else {}
        ),
        columns=tuple(_with_range(study, variable.name) for variable in rule.inputs),
        treated=_arm(study, rule, balanced.take(balanced.treatment == 1), study.treated_name),
        control=_arm(study, rule, balanced.take(balanced.treatment == 0), study.control_name),
        survival=study.survival.scale if study.survival else None,
        stated_better=study.better,
    )


def outcome_range(study: Study) -> float:
    """The width of the outcome's range, which no difference between arms can exceed."""
    if study.survival:
        return study.survival.limits[1]
    return float(np.ptp(study.cohort.outcome[study.cohort.has_outcome]))


def _with_range(study: Study, name: str) -> Column:
    cut = {column for each in study.gating.event_times for column in (each.time, each.event.name)}
    if study.survival and name == study.outcome:
        values = np.array([0, np.nanmax(study.enrolled.time)])
    elif name in cut or name not in study.surrogates:
        return study.column(name)
    else:
        values = study.cohort.surrogates[study.cohort.passes, study.surrogates.index(name)]
    # Rounded outwards to the range's leading digit, so that the extremes stay private.
    decimals = -math.floor(math.log10(np.ptp(values) / 2 or 1.0))
    step = 10.0**-decimals
    low = round(math.floor(values.min() / step) * step, decimals)
    high = round(math.ceil(values.max() / step) * step, decimals)
    return study.column(name).model_copy(update={"low": low, "high": high})


def _arm(study: Study, rule: Rule, cohort: Cohort, name: str) -> Arm:
    weights = cohort.weight

    def tally(places: Integers, size: int) -> tuple[tuple[int, ...], tuple[float, ...]]:
        inside = places >= 0
        shares = np.bincount(places[inside], weights[inside], size) / weights.sum()
        counts = np.bincount(places[inside], minlength=size)
        return tuple(counts.tolist()), tuple(shares.round(6).tolist())

    by_leaf = tally(leaves_on(rule, study, cohort), rule.size) if rule.branches() else ((), ())
    by_gate = tally(cohort.gate - 1, len(rule.gates))
    # Where arms and outcomes are never seen together, the outcome cohort stands for both arms.
    outcomes = cohort if cohort.has_outcome.sum() > 1 else study.cohort
    outcomes = outcomes.take(outcomes.in_population).with_known_outcome()
    return Arm(
        name=name,
        subjects=len(cohort),
        leaf_subjects=by_leaf[0],
        leaf_shares=by_leaf[1],
        gate_subjects=by_gate[0],
        gate_shares=by_gate[1],
        score_sd=_spread(scores_on(rule, study, cohort), weights),
        outcome_sd=_spread(outcomes.outcome, outcomes.weight),
    )


def _balanced(cohort: Cohort) -> Cohort:
    """The eligible subjects with an arm, weighted so that the arms have the same mix of strata."""
    cohort = cohort.comparable()
    return replace(cohort, weight=cohort.weight * AnalysisSet.of(cohort).balance)


def _spread(values: Floats, weights: Floats) -> float | None:
    if len(values) < 2:
        return None
    variance = np.cov(values - values[0], aweights=weights)
    return float(f"{math.sqrt(variance):.6g}") if np.isfinite(variance) else None


def direction_cautions(study: Study, rule: Rule, direction: int = 1) -> list[Finding]:
    """A caution if, in a randomized study, the rule contradicts a significant effect on the
    outcome.

    This looks at the learning data themselves, so passing it is no evidence for the rule.
    The `direction` is −1 if a higher score stands for a lower outcome.
    """
    cohort = study.cohort.with_known_outcome().comparable()
    smaller = min((cohort.treatment == arm).sum() for arm in (0, 1))
    if not study.randomized or not rule.inputs or smaller < MIN_SUBJECTS_PER_ARM:
        return []
    subjects = AnalysisSet.of(cohort)
    on_score, on_outcome = subjects.effect_weights @ np.column_stack(
        [scores_on(rule, study, cohort), cohort.outcome]
    )
    with suppress(NotEstimable):
        opposed = direction * on_outcome * on_score < 0
        if opposed and subjects.effect(cohort.outcome).interval.excludes_zero:
            return [Finding.of("wrong-way", score=on_score, outcome=on_outcome)]
    return []


def nuisance_cautions(study: Study, cautions: Iterable[Finding]) -> list[Finding]:
    """A model's cautions, except one that would blame the surrogates for a data-entry error."""
    slipped = has_code(study.cautions, "value-dominates")
    return [each for each in cautions if not (slipped and each.code == "outcome-hardly-predicted")]


def scale_cautions(study: Study, rule: Rule) -> list[Finding]:
    """A caution if the outcome is 0 or 1 and a score is not between them."""
    scores = scores_on(rule, study, study.cohort.take(study.cohort.passes))
    if is_binary(study.outcome_cohort.outcome) and (scores.min() < 0 or scores.max() > 1):
        return [Finding.of("scores-not-probabilities")]
    return []


# --------------------------------------------------------------------------------------------------
# The treatment's effect on the competing event, which is told beside every result of a study.
# --------------------------------------------------------------------------------------------------


def competing_findings(study: Study) -> list[Finding]:
    """That effect at the horizon or, if the arms are not followed so far, at the landmark."""
    if study.survival is None or not study.survival.outcome.competing:
        return []
    cohort, scale = study.enrolled.comparable(), study.survival.scale
    subjects, X = AnalysisSet.of(cohort), cohort.covariates
    if not study.randomized:
        subjects = replace(subjects, covariates=X)
    for limit in (scale.horizon, scale.landmark):
        try:
            found = Incidence.by(limit, subjects, cohort.time, cohort.event, X)
        except NotEstimable:
            continue
        (low, high), when = found.effect.ci, moment(limit, study.units.get(study.outcome))
        told = Finding.of(
            "competing-effect",
            when=when,
            treated=found.treated,
            control=found.control,
            adjusted=bool(subjects.covariates.size),
            effect=found.effect.effect,
            low=low,
            high=high,
        )
        return [told, *([Finding.of("competing-raised", when=when)] if found.is_raised else [])]
    return [Finding.of("competing-effect-unknown")]


# --------------------------------------------------------------------------------------------------
# What every learner does around its own method: check, learn, lock, record.
# --------------------------------------------------------------------------------------------------


@dataclass(frozen=True, eq=False)
class Solution:
    """A locked rule and what its record should say.

    `why_constant` completes "The endpoint is constant, because …", should the rule read nothing.
    It is None if that is intended. A stated rule may have an `origin`.
    """

    rule: Rule
    status: SolverStatus
    why_constant: str | None
    chosen: dict[str, Any] = field(default_factory=dict)
    nuisances: dict[str, Prediction] = field(default_factory=dict)
    origin: Origin | None = None


class Learner(BaseEstimator):
    """The base of every method that yields an endpoint.

    Attributes
    ----------
    endpoint_ : Endpoint
        The locked rule, after `fit`.
    """

    method: ClassVar[str]
    yields_endpoint: ClassVar[bool] = True

    def fit(
        self, study: Study, *, shortcuts: Shortcuts | None = None, cross_fit: bool = True
    ) -> Self:
        """Learn and lock an endpoint from `study`.

        Parameters
        ----------
        study : Study
        shortcuts
            For our own folds and refits.
        cross_fit : bool
            In a small study, learn the rule again on five folds, so that `power` and the forecast
            rest on held-out subjects. The rule is the same either way.
        """
        check_study(study)
        seed = as_seed(self.get_params().get("random_state", 0))
        with collecting() as cautions, single_threaded():
            solution = self._learn(study, seed, shortcuts)
            rule, description = solution.rule, describe_on(study, solution.rule)
            if not shortcuts:  # nobody hears these of a fold or a resample
                _give_cautions(study, solution, description, response_direction(cautions) or 1)
                if names := as_list(self.get_params(deep=False).get("variables")):
                    caution("variables-fixed", columns=names)
            evidence = None if shortcuts else own_evidence(study, rule)
            if evidence and hashes_in_common(solution.origin, study):
                # No fold is held out from cut-offs that were read off the whole study.
                evidence = evidence.model_copy(update={"basis": "optimistic"})
            elif cross_fit and evidence and evidence.is_optimistic:
                hurried = has_code(cautions, "time-limit")
                evidence = self._cross_fitted(study, seed, hurried) or evidence
        record = Record(
            method=self.method,
            settings=recorded_settings(self),
            chosen=solution.chosen | ({"shortcuts": {**shortcuts.recorded}} if shortcuts else {}),
            seed=seed,
            versions=library_versions(),
            inputs=study.files | {"analysis data": study.digest},
            rows=study.accounting,
            nuisances={name: estimate.summary for name, estimate in solution.nuisances.items()},
            solver=solution.status,
            origin=solution.origin,
            evidence=(evidence,) if evidence else (),
            traces=() if shortcuts else traces_of(study, rule),
            cautions=(*study.cautions, *cautions),
        )
        self.endpoint_ = Endpoint(rule, description, record)
        pass_on(*cautions)
        return self

    def _cross_fitted(self, study: Study, seed: int, hurried: bool) -> StudyEvidence | None:
        """After a search that ran out of time, the folds share as much time again."""
        learner, settings = clone(self), self.get_params(deep=False)
        if hurried and settings.get("time_limit"):
            learner.set_params(time_limit=settings["time_limit"] / N_FOLDS)

        def learn(part: Study) -> Rule:
            return learner.fit(part, shortcuts=shortcuts).endpoint_.rule

        progress.report("Cross-fitting the share of the effect shown")
        with collecting(), progress.listening(None):
            shortcuts = Shortcuts(families_without_outcomes(study, seed, [self]))
            return cross_fitted_evidence(study, learn, seed)

    def judged_on(self, study: Study, held: Cohort) -> tuple[Endpoint, Floats]:
        """What was learned from `study`, and its scores for the held-out subjects."""
        return self.endpoint_, scores_on(self.endpoint_.rule, study, held)

    def for_refits(self) -> Self:
        """A copy to be fitted to each resample of the study, on one core."""
        one_core = {"n_jobs": None} if "n_jobs" in self.get_params(deep=False) else {}
        return clone(self).set_params(**one_core)

    def refit_shortcuts(self, study: Study, record: Record) -> Shortcuts:
        """What those refits keep from the whole study: each nuisance's family of models."""
        models = {role: f for role, f in record.nuisances.items() if isinstance(f, dict)}
        return Shortcuts({role: str(facts.get("model")) for role, facts in models.items()})

    def settings_given(self, settings: dict[str, Any]) -> dict[str, Any]:
        """These settings of its own, as another method in a comparison should have them."""
        return settings

    def settings_taken(self, settings: dict[str, Any]) -> dict[str, Any]:
        """Those of another method's settings that it can use."""
        return settings

    def _learn(self, study: Study, seed: int, shortcuts: Shortcuts | None) -> Solution:
        raise NotImplementedError


def _give_cautions(
    study: Study, solution: Solution, description: Description, direction: int
) -> None:
    rule = solution.rule
    pass_on(*direction_cautions(study, rule, direction), *scale_cautions(study, rule))
    pass_on(*reversal_cautions(rule, description))
    pass_on(*noise_cautions(rule, description, columns_of(study, study.cohort)))
    for estimate in solution.nuisances.values():
        pass_on(*nuisance_cautions(study, estimate.cautions))
    _caution_if_constant(rule, solution.why_constant)
    pass_on(*gate_loss_cautions(study), *competing_findings(study))


def _caution_if_constant(rule: Rule, why: str | None) -> None:
    if rule.variables or why is None:
        return
    if rule.gates:
        caution("constant-past-gates", why=why)
    else:
        caution("constant", why=why)


def as_seed(random_state: Any) -> int:
    """A whole number to seed with and to record, drawn from `random_state` if it is not one."""
    if random_state is None or isinstance(random_state, np.random.RandomState):
        return int(check_random_state(random_state).randint(2**31 - 1))
    check_number("random_state", random_state, 0, 2**32 - 1, whole=True)
    return int(random_state)


def recorded_settings(estimator: BaseEstimator) -> dict[str, Any]:
    """The settings as JSON. `n_jobs` is left out, as it changes no result."""
    settings = estimator.get_params(deep=False)
    return {name: _plain(value) for name, value in settings.items() if name != "n_jobs"}


def _plain(value: Any) -> Any:
    if value is None or isinstance(value, bool | str):
        return value
    if isinstance(value, numbers.Real):
        return int(value) if isinstance(value, numbers.Integral) else float(value)
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, set | frozenset):
        return sorted(map(_plain, value), key=str)
    if isinstance(value, list | tuple | range | np.ndarray | pd.Index | pd.Series):
        return [_plain(item) for item in value]
    if isinstance(value, Nuisances):
        # Left out unless set, so that the records of earlier releases stay as they were.
        unset = () if value.interactions else ("interactions",)
        return {key: item for key, item in recorded_settings(value).items() if key not in unset}
    # A user's own object is named, never stored. Only an estimator's repr is free of addresses.
    name = repr(value) if isinstance(value, BaseEstimator) else type(value).__name__
    return {"custom": " ".join(name.split())}
