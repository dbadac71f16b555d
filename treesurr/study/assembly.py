"""A study's one or two tables become one cohort, checked as a whole."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from treesurr.endpoint.record import RowCount
from treesurr.errors import caution, pass_on
from treesurr.findings.finding import Finding
from treesurr.study.agreement import look_like_the_same_people, range_cautions
from treesurr.study.arms import ArmNames, Arms, assign_arms
from treesurr.study.balance import imbalance_cautions
from treesurr.study.cohort import Cohort, effective_sample_size
from treesurr.study.event_codes import censored_time_cautions
from treesurr.study.gaps import check_imputable, imputed, unmeasured_cautions
from treesurr.study.identifiers import check_different_people
from treesurr.study.intake import Intake, Measurements, Places, check_enough, stack, take_in
from treesurr.study.population import Population
from treesurr.study.randomization import (
    Groups,
    Randomization,
    caution_on_blank_strata,
    refuse_blanks,
)
from treesurr.study.retention import check_follow_up
from treesurr.study.roles import as_list
from treesurr.study.trials import unit_cautions
from treesurr.study.units import follow_up_cautions
from treesurr.tables.columns import check_unique, find_column, matching_names


@dataclass(frozen=True)
class Design:
    """The rows' arms, identifiers, randomization and population, and how they are measured.

    `vouched` says that the user named the identifiers, or said that there are none.
    """

    treatment: str
    arm_names: tuple[ArmNames, ArmNames]
    randomized: bool
    subject: str | None
    vouched: bool
    trial: str | None
    strata: tuple[str, ...]
    cluster: str | None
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
    """The tables together. `Intake` explains the cohorts and the counts."""

    enrolled: Cohort
    cohort: Cohort
    arms: Arms
    trial_names: tuple[str, ...]
    exclusions: tuple[RowCount, ...]
    dropped_out: Cohort


def assemble(frames: Sequence[pd.DataFrame], design: Design) -> Assembly:
    """Take in the table with the arms and, if there is one, the table with the outcomes."""
    reading, outcome = design.measurements, design.measurements.outcome.name
    arms = assign_arms(find_column(frames[0], design.treatment), *design.arm_names)
    if len(frames) == 2 and matching_names(frames[0], outcome) and not reading.gating.survival:
        caution("outcome-not-used", column=outcome)
    places, names, randomization = _places(frames, design, arms)
    intakes = [
        _intake(frame, design, None if at else arms, at == len(frames) - 1, places[at], names)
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
    check_imputable(cohort, design.surrogates, (arms.control_name, arms.treated_name))
    cohort = imputed(cohort, design.surrogates, with_outcome=True)
    pass_on(*_doubts(cohort, design, names))
    if len(intakes) == 2 and look_like_the_same_people(*(i.cohort for i in intakes)):
        caution("same-people")
    exclusions = tuple(line for intake in intakes for line in intake.accounting)
    return Assembly(enrolled, cohort, arms, tuple(names), exclusions, intakes[0].dropped_out)


def _places(
    frames: Sequence[pd.DataFrame], design: Design, arms: Arms
) -> tuple[list[Places], list[str], Randomization]:
    """Each table's places, the trials' names, and how those with an arm were randomized.

    Strata and clusters lie within trials, so two trials may use the same names for theirs.
    """
    for name, what in ((design.trial, "trial"), (design.cluster, "cluster")):
        for frame in frames if name else ():
            refuse_blanks(frame, str(name), what)
    within, with_arm = as_list(design.trial), np.flatnonzero(~np.isnan(arms.treatment))
    trials, strata, clusters = (
        Groups.read(frames, [*within, *names])
        for names in ((), design.strata, as_list(design.cluster))
    )
    randomization = Randomization(
        arms.treatment[with_arm] == 1,
        strata.take(with_arm),
        clusters.take(with_arm) if design.cluster else None,
    )
    if design.strata or design.cluster:
        caution_on_blank_strata(frames[0].iloc[with_arm], design.strata)
        randomization.check()
    if design.strata:
        randomization.caution_on_one_arm()
    numbers = (np.split(each.numbers, [len(frames[0])]) for each in (trials, strata, clusters))
    return [*map(Places, *numbers)], trials.labels if design.trial else [], randomization


def _laid_out(cohort: Cohort, design: Design, randomization: Randomization) -> Cohort:
    cluster = cohort.cluster if design.cluster else cohort.person
    matched = bool(design.strata) and randomization.matched
    return replace(cohort, cluster=cluster, clustered=bool(design.cluster), matched=matched)


def _intake(
    frame: pd.DataFrame,
    design: Design,
    arms: Arms | None,
    with_outcome: bool,
    places: Places,
    trial_names: Sequence[str],
) -> Intake:
    reading, outcome = design.measurements, design.measurements.outcome.name
    if design.subject and (arms is not None or matching_names(frame, design.subject)):
        for number in np.unique(places.trial):
            check_unique(find_column(frame, design.subject)[places.trial == number])
    if with_outcome:
        check_different_people(
            frame,
            treatment=None if arms is None else design.treatment,
            outcome=outcome,
            covariates=design.covariates,
            surrogates=design.surrogates,
            vouched=design.vouched,
        )
    # The outcome table only teaches ĥ, which needs no weights, so it may lack their columns.
    weighted = arms is not None or design.population.applies_to(frame)
    intake = take_in(
        frame,
        reading,
        arms=arms,
        with_outcome=with_outcome,
        population_weight=design.population.weights(frame) if weighted else np.ones(len(frame)),
        places=places,
        trial_names=trial_names,
    )
    if with_outcome and not reading.gating.survival:
        used = (design.treatment, outcome, *design.surrogates, *design.covariates)
        beside = (*used, *reading.gating.stated)
        pass_on(*censored_time_cautions(frame, outcome, intake.enrolled.outcome, beside))
    return intake


def _doubts(cohort: Cohort, design: Design, trial_names: Sequence[str]) -> list[Finding]:
    reading = design.measurements
    doubts = [
        *range_cautions(cohort.take(cohort.passes), reading.covariates, design.surrogates),
        *_weight_cautions(cohort),
        *reading.gating.cautions(cohort),
    ]
    if design.randomized:
        doubts += imbalance_cautions(cohort, reading.covariates)
    if len(trial_names) > 1:
        columns = dict(zip(design.surrogates, cohort.surrogates.T, strict=True))
        if not reading.gating.survival:
            columns[reading.outcome.name] = cohort.outcome
        doubts += unit_cautions(columns, cohort.trial, trial_names)
        doubts += unmeasured_cautions(cohort, design.surrogates, trial_names)
    return doubts


def _weight_cautions(cohort: Cohort) -> list[Finding]:
    weights = cohort.weight[cohort.has_treatment & cohort.in_population]
    if (size := effective_sample_size(weights)) >= len(weights) / 4:
        return []
    return [Finding.of("density-ratios-uneven", effective=size, subjects=len(weights))]
