"""A study's tables become one checked cohort, and every row is accounted for."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from treesurr.arrays import Flags, Floats, Integers
from treesurr.endpoint.arithmetic import event_flags
from treesurr.endpoint.record import RowCount
from treesurr.endpoint.rule import UNKNOWN, Variable
from treesurr.errors import TreesurrError, caution, counted, pass_on
from treesurr.report.findings import Finding
from treesurr.study.cohort import Cohort, effective_sample_size
from treesurr.study.data_checks import (
    dominance_cautions,
    follow_up_cautions,
    imbalance_cautions,
    look_like_the_same_people,
    numeric_covariates,
    range_cautions,
)
from treesurr.study.design import (
    Arms,
    Design,
    Randomization,
    caution_on_blank_strata,
    in_unusable_trials,
    refuse_blanks,
    unit_cautions,
)
from treesurr.study.dropout import check_follow_up, retained
from treesurr.study.eligibility import Population
from treesurr.study.gates import Gating
from treesurr.study.identifiers import check_different_people
from treesurr.study.imputation import check_imputable, imputed, unmeasured_cautions
from treesurr.study.roles import Covariate, encode_covariates, read_variable
from treesurr.study.time_to_event import censored_time_cautions
from treesurr.tables.columns import check_unique, find_column, matching_names

# --------------------------------------------------------------------------------------------------
# A table becomes a cohort, and every row is accounted for.
# --------------------------------------------------------------------------------------------------

MIN_SUBJECTS_PER_ARM = 10
MIN_OUTCOMES = 20
MIN_CLUSTERS_PER_ARM = 4
ROWS_IN_THE_TABLE = "Rows in the table"
LACKS_SURROGATE = "Left out: a surrogate is missing"
LACKS_ALL = "Left out: every surrogate is missing"


@dataclass(frozen=True)
class Measurements:
    """How a table's cells become a subject's numbers, and whether gaps in S are to be imputed."""

    covariates: tuple[Covariate, ...]
    surrogates: tuple[Variable, ...]
    outcome: Variable
    gating: Gating
    impute: bool

    def by_the_landmark(self) -> Self:
        """Without the surrogates that are measured only after the landmark, and with times cut."""
        survival = self.gating.survival
        late = [v.name for v in self.surrogates if survival and not survival.is_known(v.name)]
        if late:
            caution("surrogates-after-landmark", columns=late)
        cut = survival.lone_times if survival else {}
        known = (cut.get(v.name, v) for v in self.surrogates if v.name not in late)
        return replace(self, surrogates=tuple(known))


@dataclass(frozen=True, eq=False)
class Places:
    """Each row's trial, stratum and cluster, as in `Cohort`."""

    trial: Integers
    stratum: Integers
    cluster: Integers


@dataclass(frozen=True, eq=False)
class Intake:
    """What came of a table.

    `enrolled` has everyone in the arms and trials compared, as read, and `cohort` the usable among
    them. `dropped_out` has the eligible who are lost for lack of surrogates.
    """

    enrolled: Cohort
    cohort: Cohort
    accounting: tuple[RowCount, ...]
    dropped_out: Cohort


def take_in(
    frame: pd.DataFrame,
    reading: Measurements,
    *,
    arms: Arms | None,
    with_outcome: bool,
    population_weight: Floats,
    places: Places,
    trial_names: Sequence[str],
) -> Intake:
    """Read the roles' columns and leave out the rows that serve neither cohort."""
    unknown, gating = np.full(len(frame), np.nan), reading.gating
    frame = gating.checked(frame, places.trial)
    matrix, filled = encode_covariates(frame, reading.covariates)
    surrogates, gate = gating.read(frame, reading.surrogates)
    time, event = _follow_up(frame, gating)
    everyone = Cohort(
        covariates=matrix,
        surrogates=surrogates,
        treatment=unknown if arms is None else arms.treatment,
        outcome=read_variable(frame, reading.outcome) if with_outcome else unknown,
        weight=population_weight,
        person=np.arange(len(frame)),
        gate=gate.clip(UNKNOWN),
        trial=places.trial,
        time=time,
        event=event,
        imputed=np.isnan(surrogates) & (gate == 0)[:, None],
        outcome_weight=np.ones(len(frame)),
        stratum=places.stratum,
        cluster=places.cluster,
    )
    gaps = everyone.imputed
    lacking = gaps.sum(axis=1) >= max(gaps.shape[1] if reading.impute else 1, 1)
    lacks = LACKS_ALL if reading.impute else LACKS_SURROGATE
    everything = "Rows in the outcome table" if arms is None else ROWS_IN_THE_TABLE
    kept = np.ones(len(frame), dtype=bool)
    accounting = [count_rows(everything, everyone, kept)]

    def leave_out(step: str, lost: Flags) -> Flags:
        """Count and tell those of the `lost` who were still kept, and return them."""
        lost = lost & kept
        if lost.any():
            accounting.append(count_rows(step, everyone, lost))
            _caution_on(accounting[-1], accounting[0], arms)
            kept[lost] = False
        return lost

    elsewhere = leave_out("Left out: in another arm", ~kept if arms is None else arms.other)
    if gating.survival:
        _check_landmark_reached(everyone.take(kept), gating.survival.scale.landmark, arms)
        censored = (time < gating.survival.scale.landmark) & (event == 0)
        leave_out("Left out, and allowed for by weights: censored before the landmark", censored)
    leave_out("Left out: an early event is unknown", gate < 0)
    leave_out(lacks, lacking)
    serves = everyone.has_treatment | everyone.has_outcome
    leave_out("Left out: neither arm nor outcome is known", ~serves)
    for variable, values in zip(reading.surrogates, surrogates.T, strict=True):
        if np.isnan(values).all():
            raise TreesurrError(f'Surrogate "{variable.name}" has no values. Leave it out.')
    if arms is not None and trial_names:
        unusable = in_unusable_trials(everyone, kept, trial_names)
        leave_out("Left out: in a trial that cannot compare the arms", unusable)
        elsewhere |= unusable
    if arms is not None and np.ptp(places.stratum):
        lone = ~everyone.beside_both_arms(kept) & everyone.has_treatment
        if not (kept & everyone.has_treatment & ~lone).any():
            raise TreesurrError(
                "No stratum has both arms, so the arms cannot be compared within one. If whole "
                "groups were randomized, name that column as the cluster."
            )
        elsewhere |= leave_out("Left out: in a stratum with only one arm", lone)

    if told := _gaps(filled, kept):
        caution("covariates-imputed", outcome_table=arms is None, columns=told)
    if told := _gaps({v.name: gaps[:, j] for j, v in enumerate(reading.surrogates)}, kept):
        caution("surrogates-imputed", outcome_table=arms is None, columns=told)
    pass_on(*dominance_cautions(frame, _fitted_columns(everyone, kept, reading)))
    enrolled, cohort = everyone.take(~elsewhere), everyone.take(kept)
    if gating.stated or reading.impute:
        cohort = retained(enrolled, kept[~elsewhere], gate[~elsewhere], gating, arms)
    dropped_out = everyone.take(lacking & everyone.in_population & everyone.has_treatment)
    return Intake(enrolled, cohort, tuple(accounting), dropped_out)


def _check_landmark_reached(cohort: Cohort, landmark: float, arms: Arms | None) -> None:
    """Refuse a table in which the landmark is what leaves too few subjects."""
    groups = {"the outcome table": np.ones(len(cohort), dtype=bool)}
    if arms is not None:
        sides = (arms.treated_name, 1), (arms.control_name, 0)
        groups = {f'arm "{name}"': cohort.treatment == code for name, code in sides}
    for whose, rows in groups.items():
        times = cohort.time[rows & ~np.isnan(cohort.time)]
        if (reaching := int((times >= landmark).sum())) < MIN_SUBJECTS_PER_ARM <= len(times) / 2:
            raise TreesurrError(
                f"The landmark ({landmark:g}) is too late: {reaching} of the {len(times):,} "
                f"subjects of {whose} were followed until then, and the longest follow-up there "
                f"is {times.max():g}. Choose an earlier landmark, and check that it is in the "
                "unit of the times."
            )


def _follow_up(frame: pd.DataFrame, gating: Gating) -> tuple[Floats, Floats]:
    if gating.survival is None:
        return np.full(len(frame), np.nan), np.full(len(frame), np.nan)
    outcome = gating.survival.outcome
    time = read_variable(frame, Variable(name=outcome.time))
    return time, event_flags(outcome, read_variable(frame, outcome.event))


def _fitted_columns(everyone: Cohort, kept: Flags, reading: Measurements) -> dict[str, Floats]:
    """The numbers that enter a fit, NaN in other rows. A time enters only up to the horizon."""
    columns = {} if reading.gating.survival else {reading.outcome.name: everyone.outcome}
    columns |= {v.name: everyone.surrogates[:, j] for j, v in enumerate(reading.surrogates)}
    columns |= numeric_covariates(everyone.covariates, reading.covariates)
    return {name: np.where(kept, values, np.nan) for name, values in columns.items()}


def _gaps(gaps: dict[str, Flags], kept: Flags) -> dict[str, int]:
    return {name: n for name, rows in gaps.items() if (n := int((rows & kept).sum()))}


def _caution_on(lost: RowCount, total: RowCount, arms: Arms | None) -> None:
    if arms is None or lost.treated is None:
        caution("rows-left-out", lost=lost, total=total, outcome_table=arms is None)
    else:
        names = arms.treated_name, arms.control_name
        caution("rows-left-out-by-arm", lost=lost, total=total, arms=names)


def count_rows(step: str, cohort: Cohort, rows: Flags) -> RowCount:
    """A line of the row accounting, by arm if any of the rows has one."""
    arms = cohort.treatment[rows]
    if np.isnan(arms).all():
        return RowCount(step=step, rows=len(arms))
    treated, control = int((arms == 1).sum()), int((arms == 0).sum())
    return RowCount(step=step, rows=len(arms), treated=treated, control=control)


def stack(cohorts: Sequence[Cohort]) -> Cohort:
    """The tables' rows as one cohort of different people."""
    arrays: Any = map(np.concatenate, zip(*(each.arrays for each in cohorts), strict=True))
    both = Cohort(*arrays)
    return replace(both, person=np.arange(len(both)))


def check_enough(cohort: Cohort, arms: Arms, outcome: str) -> None:
    """Refuse a cohort from which nothing can be learned."""
    cohort = cohort.take(cohort.passes)
    for code, name in ((1, arms.treated_name), (0, arms.control_name)):
        rows = (cohort.treatment == code) & cohort.in_population
        if (size := int(rows.sum())) < MIN_SUBJECTS_PER_ARM:
            where = "" if cohort.in_population.all() else " in the trial population"
            raise TreesurrError(
                f'Too few rows: arm "{name}" has {counted(size, "subject")}{where} with every '
                f"surrogate known, and at least {MIN_SUBJECTS_PER_ARM} are needed. Add data, or "
                "leave out surrogates that are often missing."
            )
        if (clusters := len(np.unique(cohort.cluster[rows]))) < MIN_CLUSTERS_PER_ARM:
            raise TreesurrError(
                f'Too few clusters: arm "{name}" has {clusters}, and learning needs at least '
                f"{MIN_CLUSTERS_PER_ARM}, so that some can be held out. If subjects were "
                "randomized within these groups, name the column under strata instead."
            )
    outcomes = cohort.outcome[cohort.has_outcome]
    if len(outcomes) < MIN_OUTCOMES:
        raise TreesurrError(
            f'Too few rows: the outcome "{outcome}" and every surrogate are known together for '
            f"{counted(len(outcomes), 'subject')}, and at least {MIN_OUTCOMES} are needed."
        )


# --------------------------------------------------------------------------------------------------
# A study's one or two tables become one cohort, checked as a whole.
# --------------------------------------------------------------------------------------------------


@dataclass(frozen=True)
class Assignment:
    """The rows' design, identifiers and population, and how they are measured.

    `vouched` says that the user named the identifiers, or said that there are none.
    """

    design: Design
    randomized: bool
    subject: str | None
    vouched: bool
    population: Population
    measurements: Measurements

    @property
    def surrogates(self) -> list[str]:
        return [variable.name for variable in self.measurements.surrogates]

    @property
    def covariates(self) -> list[str]:
        return [covariate.variable.name for covariate in self.measurements.covariates]


@dataclass(frozen=True, eq=False)
class Assembly:
    """The tables together. `Intake` explains the cohorts and the counts.

    `identifiers` has those of `enrolled` and those of `cohort`, if a column holds any. `rows`
    has, for each table, those of its rows that make up `cohort`.
    """

    enrolled: Cohort
    cohort: Cohort
    arms: Arms
    trial_names: tuple[str, ...]
    exclusions: tuple[RowCount, ...]
    dropped_out: Cohort
    identifiers: tuple[Any, Any] | None
    rows: list[Integers]


def assemble(frames: Sequence[pd.DataFrame], assignment: Assignment) -> Assembly:
    """Take in the table with the arms and, if there is one, the table with the outcomes."""
    reading, outcome = assignment.measurements, assignment.measurements.outcome.name
    design = assignment.design
    arms = design.arms(frames[0])
    if len(frames) == 2 and matching_names(frames[0], outcome) and not reading.gating.survival:
        caution("outcome-not-used", column=outcome)
    places, names, randomization = _places(frames, design, arms)
    intakes = [
        _intake(frame, assignment, None if at else arms, at == len(frames) - 1, places[at], names)
        for at, frame in enumerate(frames)
    ]
    enrolled, cohort = stack([i.enrolled for i in intakes]), stack([i.cohort for i in intakes])
    enrolled, cohort = (_laid_out(each, design, randomization) for each in (enrolled, cohort))
    if reading.gating.survival:
        group, groups = enrolled.trial, names
        if len(intakes) == 2 and not names:
            group, groups = ~enrolled.has_treatment * 1, ["the data", "the outcome data"]
        pass_on(*follow_up_cautions(enrolled, reading.gating.survival, group, groups))
        check_follow_up(enrolled, reading.gating.survival, arms, names)
    check_enough(cohort, arms, outcome)
    check_imputable(cohort, assignment.surrogates, (arms.control_name, arms.treated_name))
    cohort = imputed(cohort, assignment.surrogates, with_outcome=True)
    pass_on(*_doubts(cohort, assignment, names))
    if len(intakes) == 2 and look_like_the_same_people(*(i.cohort for i in intakes)):
        caution("same-people")
    exclusions = tuple(line for intake in intakes for line in intake.accounting)
    who = _identifiers(frames, intakes, assignment.subject) if assignment.subject else None
    rows, lost = [intake.cohort.person for intake in intakes], intakes[0].dropped_out
    return Assembly(enrolled, cohort, arms, tuple(names), exclusions, lost, who, rows)


def _identifiers(
    frames: Sequence[pd.DataFrame], intakes: Sequence[Intake], name: str
) -> tuple[Any, Any]:
    """Until the tables are stacked, a cohort's `person` is the row of its own table."""
    enrolled, kept = [], []
    for frame, intake in zip(frames, intakes, strict=True):
        cells = find_column(frame, name) if matching_names(frame, name) else [None] * len(frame)
        enrolled.append(np.asarray(cells, dtype=object)[intake.enrolled.person])
        kept.append(np.asarray(cells, dtype=object)[intake.cohort.person])
    return np.concatenate(enrolled), np.concatenate(kept)


def _places(
    frames: Sequence[pd.DataFrame], design: Design, arms: Arms
) -> tuple[list[Places], list[str], Randomization]:
    """Each table's places, the trials' names, and how those with an arm were randomized."""
    for name, what in ((design.trial, "trial"), (design.cluster, "cluster")):
        for frame in frames if name else ():
            refuse_blanks(frame, str(name), what)
    groups, randomization = design.groups(frames), design.randomization(frames, arms)
    if design.strata or design.cluster:
        caution_on_blank_strata(frames[0].loc[~np.isnan(arms.treatment)], design.strata)
        randomization.check()
    if design.strata:
        randomization.caution_on_one_arm()
    numbers = (np.split(each.numbers, [len(frames[0])]) for each in groups)
    return [*map(Places, *numbers)], groups[0].labels if design.trial else [], randomization


def _laid_out(cohort: Cohort, design: Design, randomization: Randomization) -> Cohort:
    cluster = cohort.cluster if design.cluster else cohort.person
    matched = bool(design.strata) and randomization.matched
    return replace(cohort, cluster=cluster, clustered=bool(design.cluster), matched=matched)


def _intake(
    frame: pd.DataFrame,
    assignment: Assignment,
    arms: Arms | None,
    with_outcome: bool,
    places: Places,
    trial_names: Sequence[str],
) -> Intake:
    reading, outcome = assignment.measurements, assignment.measurements.outcome.name
    if assignment.subject and (arms is not None or matching_names(frame, assignment.subject)):
        for number in np.unique(places.trial):
            check_unique(find_column(frame, assignment.subject)[places.trial == number])
    if with_outcome:
        check_different_people(
            frame,
            treatment=None if arms is None else assignment.design.treatment,
            outcome=outcome,
            covariates=assignment.covariates,
            surrogates=assignment.surrogates,
            vouched=assignment.vouched,
        )
    # The outcome table only teaches ĥ, which needs no weights, so it may lack their columns.
    weighted = arms is not None or assignment.population.applies_to(frame)
    intake = take_in(
        frame,
        reading,
        arms=arms,
        with_outcome=with_outcome,
        population_weight=assignment.population.weights(frame) if weighted else np.ones(len(frame)),
        places=places,
        trial_names=trial_names,
    )
    if with_outcome and not reading.gating.survival:
        used = (
            assignment.design.treatment,
            outcome,
            *assignment.surrogates,
            *assignment.covariates,
        )
        beside = (*used, *reading.gating.stated)
        pass_on(*censored_time_cautions(frame, outcome, intake.enrolled.outcome, beside))
    return intake


def _doubts(cohort: Cohort, assignment: Assignment, trial_names: Sequence[str]) -> list[Finding]:
    reading = assignment.measurements
    doubts = [
        *range_cautions(cohort.take(cohort.passes), reading.covariates, assignment.surrogates),
        *_weight_cautions(cohort),
        *reading.gating.cautions(cohort),
    ]
    if assignment.randomized:
        doubts += imbalance_cautions(cohort, reading.covariates)
    if len(trial_names) > 1:
        columns = dict(zip(assignment.surrogates, cohort.surrogates.T, strict=True))
        if not reading.gating.survival:
            columns[reading.outcome.name] = cohort.outcome
        doubts += unit_cautions(columns, cohort.trial, trial_names)
        doubts += unmeasured_cautions(cohort, assignment.surrogates, trial_names)
    return doubts


def _weight_cautions(cohort: Cohort) -> list[Finding]:
    weights = cohort.weight[cohort.has_treatment & cohort.in_population]
    if (size := effective_sample_size(weights)) >= len(weights) / 4:
        return []
    return [Finding.of("density-ratios-uneven", effective=size, subjects=len(weights))]
