"""A trial's table becomes scored subjects, and everyone without a score is accounted for."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self, TypeAlias

import numpy as np
import pandas as pd
from scipy.stats import fisher_exact

from treesurr.arrays import Flags, Floats, Integers
from treesurr.endpoint.arithmetic import at_landmark, evaluate, event_flags
from treesurr.endpoint.checks import with_blanks_as_no
from treesurr.endpoint.coding import check_as_in_study
from treesurr.endpoint.endpoint import Endpoint
from treesurr.endpoint.rule import EventTime, GatedRule, Rule
from treesurr.endpoint.scoring import as_values, in_learned_units
from treesurr.errors import TreesurrError, caution, collecting, counted, listing, pass_on
from treesurr.estimation.estimator import AnalysisSet, Estimate, NotEstimable
from treesurr.estimation.inference import pooled
from treesurr.estimation.permutation import Allocation, has_few_values, permutation_test
from treesurr.report.numbers import plain
from treesurr.settings import AnalysisSettings
from treesurr.study.data_checks import dominance_cautions, numeric_covariates
from treesurr.study.design import (
    Arms,
    Design,
    Randomization,
    caution_on_blank_strata,
    refuse_blanks,
)
from treesurr.study.dropout import EXTREME_WEIGHT, Attrition, Dropout
from treesurr.study.roles import (
    Covariate,
    as_categories,
    check_one_role_each,
    encode_covariates,
    expand,
    learn_covariates,
    read_variable,
)
from treesurr.study.study import Study
from treesurr.tables.columns import find_column, matching_names
from treesurr.tables.units import check_taken_by, in_units, with_one_clock

# --------------------------------------------------------------------------------------------------
# A trial's table becomes scored subjects, with the baseline columns that the analysis uses.
# --------------------------------------------------------------------------------------------------


@dataclass(frozen=True)
class AnalysisPlan:
    """What was asked for, and the columns that it names, spelt as in the table."""

    settings: AnalysisSettings
    design: Design
    subgroups: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Subjects(AnalysisSet):
    """A trial's analysis set, with each subject's `score` and the `values` that it comes from.

    `row` is a subject's position among those of the two arms. Under a rule with gates, those who
    are `measurable` pass them all and are not lost.
    """

    score: Floats
    values: dict[str, Floats]
    measurable: Flags

    def with_scores(self, scores: Floats) -> Self:
        """With these scores. Whoever has NaN is left out or, past a gate, weighted for."""
        lacking = np.isnan(scores)
        if self.attrition is not None:
            attrition = self.attrition.then(Dropout.at_once(self.measurable, lacking))
            measurable = self.measurable & ~lacking
            return replace(self, score=scores, attrition=attrition, measurable=measurable)
        rescored = replace(self, score=scores)
        return rescored.take(~lacking) if lacking.any() else rescored

    def contrast(self) -> Estimate:
        """The effect on the scores, unless they cannot give one."""
        self.check()
        treated, control = (self.score[arm & self.counted] for arm in (self.treated, ~self.treated))
        if np.ptp(treated) == 0 and np.ptp(control) == 0:
            raise NotEstimable(
                f"The score is constant within each arm ({plain(treated[0], 6)} treated, "
                f"{plain(control[0], 6)} control), so there is no standard error. Check that the "
                "rule is not a constant, and that its columns are in the units of learning."
            )
        found = self.effect(self.score)
        if not found.std_error > 1e-8 * max(treated.std(), control.std()) / len(self.row) ** 0.5:
            raise NotEstimable(
                "The arm, covariates, strata and clusters leave no variation in the scores, so "
                "there is no standard error. Check that they are all baseline columns."
            )
        return found


def with_its_test(tables: Sequence[Subjects], by_table: Sequence[Estimate], whose: str) -> Estimate:
    """The tables' pooled effect, with a permutation test if the scores are too sparse for t."""
    found, subjects = pooled(by_table), tables[0]
    at_a_gate = subjects.counted & ~subjects.measurable
    if not (at_a_gate.any() or has_few_values(subjects.score[subjects.counted])):
        return found
    allocation = Allocation.of(subjects)
    if not allocation.is_sparse(subjects.score):
        return found
    if (imputed := len(set(by_table)) > 1) or not allocation.follows_design:
        caution("trial-sparse-no-permutation", whose=whose, imputed=imputed)
        return found
    return permutation_test(allocation, subjects.score, found)


def plan_for(
    frame: pd.DataFrame, settings: AnalysisSettings, after_baseline: Iterable[str]
) -> AnalysisPlan:
    """Find the columns, and refuse to condition on any that treatment may have changed."""
    design, subgroups = Design.read(frame, settings), expand(frame, settings.subgroups)
    late = [str(found) for name in after_baseline for found in matching_names(frame, name)[:1]]
    check_one_role_each({"treatment": [design.treatment], "surrogate or outcome": late})
    uses = {
        "a covariate": design.covariates,
        "a stratum": design.strata,
        "the cluster": (design.cluster,),
        "a subgroup": subgroups,
    }
    for use, names in uses.items():
        for name in names:
            if name == design.treatment:
                raise TreesurrError(f'Column "{name}" is the treatment, so it cannot be {use}.')
            if name in late:
                raise TreesurrError(
                    f'Column "{name}" is measured after baseline, so it cannot be {use}: the '
                    "treatment may have changed it. Use only baseline columns."
                )
    return AnalysisPlan(settings, design, subgroups)


def subjects_of(
    rows: pd.DataFrame, design: Design, randomization: Randomization, scores: Floats
) -> Subjects:
    """The subjects of these rows, with the design's columns as numbers."""
    if design.cluster:
        refuse_blanks(rows, design.cluster, "cluster")
    caution_on_blank_strata(rows, design.strata)
    randomization.check()
    return Subjects(
        row=np.arange(len(rows)),
        treated=randomization.treated,
        stratum=randomization.strata.numbers,
        cluster=randomization.clusters.numbers if randomization.clusters else None,
        covariates=_covariates(rows, design.covariates),
        weight=np.ones(len(rows)),
        averaged=randomization.ratios_differ,
        attrition=None,
        score=scores,
        values={},
        measurable=np.ones(len(rows), dtype=bool),
    )


def _covariates(frame: pd.DataFrame, names: Sequence[str]) -> Floats:
    """The covariates' columns, with a caution for each that is incomplete or redundant."""
    matrix, rank = np.empty((len(frame), 0)), 0
    for covariate in learn_covariates([frame], names, {}, ()):
        name = covariate.variable.name
        block, missing = encode_covariates(frame, [covariate])
        if missing[name].any():
            number = covariate.categories is None
            caution(
                "trial-covariate-missing", column=name, subjects=missing[name].sum(), number=number
            )
        matrix = np.hstack([matrix, _standardized(block)])
        before, rank = rank, np.linalg.matrix_rank(matrix, rtol=1e-8)
        if rank == before:
            caution("trial-covariate-redundant", column=name)
    return matrix


def _standardized(block: Floats) -> Floats:
    varying = np.ptp(block, axis=0) > 0
    return (block - block.mean(axis=0)) * varying / np.where(varying, block.std(axis=0), 1)


# --------------------------------------------------------------------------------------------------
# How far each of a trial's subjects came through the gates and event times of a rule.
# --------------------------------------------------------------------------------------------------


@dataclass(frozen=True, eq=False)
class FollowUp:
    """Who is lost ahead of the measurements.

    Attributes
    ----------
    attrition : the questions so far.
    measurable : (n,) those who have passed every gate so far, and are not lost.
    censored : (n,) those lost while the rule waited for an event, or whose time is not recorded.
    """

    attrition: Attrition
    measurable: Flags
    censored: Flags

    @classmethod
    def of(cls, rule: GatedRule, values: Mapping[str, Floats], treated: Flags, X: Floats) -> Self:
        """`values` are not yet cut at their landmarks, and censoring may depend on `X`."""
        columns = at_landmark(values, rule.event_times)
        found = cls(Attrition(treated * 1, ()), np.ones_like(treated), np.zeros_like(treated))
        times = {each.event.name: each for each in rule.event_times}
        for gate in rule.gates:
            answers = columns[gate.variable]
            if gate.variable in times:
                found = found._through(times.pop(gate.variable), values, X)
                attrition = found.attrition
            else:
                attrition = found.attrition.then(
                    Dropout.at_once(found.measurable, np.isnan(answers))
                )
            found = cls(attrition, found.measurable & (answers == 0), found.censored)
        read = {variable.name for variable in rule.variables}
        for each in times.values():
            if read & {each.time, each.event.name}:
                found = found._through(each, values, X)
        return found

    def _through(self, timed: EventTime, values: Mapping[str, Floats], X: Floats) -> Self:
        time, happened = values[timed.time], event_flags(timed, values[timed.event.name])
        asked = self.measurable
        blank = np.isnan(time) | (np.isnan(happened) & (time <= timed.landmark))
        waiting = Dropout(np.where(asked & ~blank, time, np.nan), happened > 0, timed.landmark, X)
        attrition = self.attrition.then(Dropout.at_once(asked, blank)).then(waiting)
        lost = (asked & blank) | waiting.lost
        return type(self)(attrition, asked & ~lost, self.censored | lost)


# --------------------------------------------------------------------------------------------------
# What a trial's table has of the covariates and surrogates of the endpoint's study.
# --------------------------------------------------------------------------------------------------


@dataclass(frozen=True, eq=False)
class StudyColumns:
    """The study's columns in the trial, in the study's coding.

    Attributes
    ----------
    blocks : each covariate's columns, with NaN where it is absent, unreadable or new.
    covariates : (n, k) those side by side.
    surrogates : each as known at any landmark; none if there is a `problem` in reading them.
    timed : the columns of times and their events.
    """

    blocks: list[Floats]
    covariates: Floats
    surrogates: dict[str, Floats]
    problem: str | None
    timed: set[str]

    @classmethod
    def read(cls, study: Study, rows: pd.DataFrame) -> Self:
        """Only another coding is refused, since the effect on the endpoint needs none of them."""
        check_as_in_study(rows, {k: v for k, v in study.value_labels.items() if k != study.outcome})
        blocks = [_covariate(study, rows, covariate) for covariate in study.coding]
        covariates = np.hstack([np.empty((len(rows), 0)), *blocks])
        times = study.gating.event_times
        timed = {name for each in times for name in (each.time, each.event.name)}
        try:
            return cls(blocks, covariates, _surrogates(study, rows), None, timed)
        except TreesurrError as error:
            return cls(blocks, covariates, {}, str(error), timed)

    @property
    def baseline(self) -> Floats:
        """The covariates that the trial has, with the trial's mean in each gap."""
        known = self.covariates[:, ~np.isnan(self.covariates).all(axis=0)]
        return np.where(np.isnan(known), np.nanmean(known, axis=0), known)


def _surrogates(study: Study, rows: pd.DataFrame) -> dict[str, Floats]:
    if absent := [f'"{name}"' for name in study.surrogates if not matching_names(rows, name)]:
        raise TreesurrError(f"The trial lacks {listing(absent)}, of the study's surrogates.")
    times = study.survival.surrogates if study.survival else ()
    flags = tuple(each.event.name for each in times if each.event.name in study.gating.flags)
    rule = GatedRule(variables=study.variables, event_times=times, flags=flags)
    rows = with_blanks_as_no(rows, rule)
    if study.survival:
        rows = with_one_clock(rows, study.survival.times, study.units.get(study.outcome))
    rows = _in_study_units(study, rows, [variable.name for variable in rule.inputs])
    for name in study.surrogates:
        if (survival := study.survival) and not survival.is_cut(name):
            unit = study.units.get(study.outcome)
            check_taken_by(rows, name, survival.scale.landmark, study.outcome, unit)
    cut = at_landmark({each.name: read_variable(rows, each) for each in rule.inputs}, times)
    return {name: cut[name] for name in study.surrogates}


def _in_study_units(study: Study, rows: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    return in_units(rows, {name: study.units.get(name) for name in names}, "the study")


def _covariate(study: Study, rows: pd.DataFrame, covariate: Covariate) -> Floats:
    try:
        block, missing = covariate.encode(_in_study_units(study, rows, [covariate.variable.name]))
    except TreesurrError:
        return np.full((len(rows), covariate.width), np.nan)
    new_category = (covariate.categories is not None) & ~block.any(axis=1)
    block[missing | new_category] = np.nan
    return block


# --------------------------------------------------------------------------------------------------
# A trial's table, read once into the numbers that every part of the analysis works on.
# --------------------------------------------------------------------------------------------------

Columns: TypeAlias = dict[str, Floats]


@dataclass(frozen=True, eq=False)
class Trial:
    """The subjects of the two arms, whether or not they have a score.

    Attributes
    ----------
    rows, positions : their part of the user's table, and where in it they stand.
    randomization : their strata and clusters, numbered as in the whole table.
    arms : each arm's name and rows, the treated first.
    values : the rule's columns, with times not yet cut, and the study's other surrogates.
    of_study : what the table has of the endpoint's study, if that was given.
    """

    rule: Rule
    plan: AnalysisPlan
    rows: pd.DataFrame
    positions: Integers
    randomization: Randomization
    arms: dict[str, Flags]
    values: Columns
    of_study: StudyColumns | None

    @classmethod
    def read(
        cls,
        endpoint: Endpoint,
        frame: pd.DataFrame,
        plan: AnalysisPlan,
        arms: Arms,
        study: Study | None,
    ) -> Self:
        """Rows outside the two arms are counted, and not read."""
        compared = ~np.isnan(arms.treatment)
        for has_arm, out in ((True, arms.other), (False, ~compared & ~arms.other)):
            if out.any():
                caution("trial-rows-left-out", rows=out.sum(), other_arms=has_arm)
        rows, treated, rule = frame[compared], arms.treatment[compared] == 1, endpoint.rule
        rows = with_blanks_as_no(rows, rule)
        rows = as_categories(rows, expand(rows, plan.settings.categorical))
        endpoint.score(rows)  # For its refusals, and its cautions on values unlike learning.
        of_study = None if study is None else StudyColumns.read(study, rows)
        rows = in_learned_units(rows, rule, endpoint.description)
        values = {each.name: as_values(find_column(rows, each.name), each) for each in rule.inputs}
        # Two arms may share a label, and must not share a key.
        control = arms.control_name + (
            " (control)" if arms.control_name == arms.treated_name else ""
        )
        sides = {arms.treated_name: treated, control: ~treated}
        others = {} if of_study is None else of_study.surrogates
        randomization, positions = (
            plan.design.randomization([frame], arms),
            np.flatnonzero(compared),
        )
        return cls(rule, plan, rows, positions, randomization, sides, others | values, of_study)

    @property
    def design(self) -> Design:
        """The columns of arms, covariates, strata and clusters."""
        return self.plan.design

    @property
    def treated(self) -> Flags:
        """Each subject's arm."""
        return self.randomization.treated

    @property
    def timed(self) -> set[str]:
        """The columns of times and their events. They can be censored, and are never imputed."""
        names = {name for each in self.rule.event_times for name in (each.time, *each.answers)}
        return names if self.of_study is None else names | self.of_study.timed

    @cached_property
    def everyone(self) -> Subjects:
        """All subjects, with the scores that they have as the table stands."""
        return subjects_of(self.rows, self.design, self.randomization, self.observed)

    @cached_property
    def observed(self) -> Floats:
        """The scores as the table stands."""
        return self.scores(self.values)

    @cached_property
    def baseline(self) -> Floats:
        """What may explain who is lost: the analysis's covariates and strata, and the study's."""
        blocks = [] if self.of_study is None else [self.of_study.baseline]
        stratum = self.everyone.stratum
        strata = stratum[:, None] == np.unique(stratum)[: None if self.design.strata else 0]
        return np.hstack([self.everyone.covariates, strata, *blocks])

    def seen(self, values: Mapping[str, Floats]) -> Columns:
        """The values as the rule sees them."""
        return at_landmark(values, self.rule.event_times)

    def scores(self, values: Mapping[str, Floats]) -> Floats:
        """The locked rule's scores for these values."""
        return evaluate(self.rule, self.seen(values), len(self.rows))

    def follow_up(self, values: Mapping[str, Floats]) -> FollowUp | None:
        """Who is lost ahead of the measurements; None if the rule asks nothing ahead of them."""
        if not (self.rule.gates or self.rule.event_times):
            return None
        return FollowUp.of(self.rule, values, self.treated, self.baseline)

    def subjects(self, values: Columns) -> Subjects:
        """Those who enter the analysis with these values, which may be partly imputed."""
        scores, follow_up = self.scores(values), self.follow_up(values)
        if follow_up is not None:
            attrition, measurable = follow_up.attrition, follow_up.measurable
            asked = replace(
                self.everyone, values=values, attrition=attrition, measurable=measurable
            )
            return asked.with_scores(scores)
        if (scored := ~np.isnan(scores)).all():
            return replace(self.everyone, values=values, score=scores)
        # The covariates are coded among those who are analyzed.
        some = subjects_of(
            self.rows[scored], self.design, self.randomization.take(scored), scores[scored]
        )
        kept = {name: column[scored] for name, column in values.items()}
        return replace(some, row=np.flatnonzero(scored), values=kept)


# --------------------------------------------------------------------------------------------------
# Typing slips in the columns of a trial that its analysis reads.
# --------------------------------------------------------------------------------------------------


def caution_on_slips(trial: Trial, auxiliary: Sequence[str], study: Study | None) -> None:
    """Name each value that dominates a measurement, a covariate or an auxiliary column."""
    with collecting():  # The analysis itself gives any cautions on reading them.
        coding = learn_covariates([trial.rows], [*trial.design.covariates, *auxiliary], {}, ())
        columns = numeric_covariates(encode_covariates(trial.rows, coding)[0], coding)
    if study is not None and trial.of_study is not None:
        columns = numeric_covariates(trial.of_study.covariates, study.coding) | columns
    # Times are cut at the landmark, so none can dominate.
    columns |= {name: values for name, values in trial.values.items() if name not in trial.timed}
    pass_on(*dominance_cautions(trial.rows, columns))


# --------------------------------------------------------------------------------------------------
# Who is in each arm, who has no score and what became of them, and what the user must be told.
# --------------------------------------------------------------------------------------------------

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
                + (landmark if trial.rule.event_times else "")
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
