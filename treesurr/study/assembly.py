"""A study's one or two tables become one cohort, checked as a whole."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from treesurr.arrays import Integers
from treesurr.endpoint.record import RowCount
from treesurr.errors import old_caution
from treesurr.study.agreement import look_like_the_same_people, range_cautions
from treesurr.study.arms import ArmNames, Arms, assign_arms
from treesurr.study.balance import imbalance_cautions
from treesurr.study.cohort import Cohort, effective_sample_size
from treesurr.study.gaps import check_imputable, imputed, unmeasured_cautions
from treesurr.study.identifiers import check_different_people
from treesurr.study.intake import Intake, Measurements, check_enough, stack, take_in
from treesurr.study.population import Population
from treesurr.study.retention import check_follow_up
from treesurr.study.survival import censored_time_cautions
from treesurr.study.trials import trial_numbers, unit_cautions
from treesurr.tables.columns import check_unique, find_column, matching_names


@dataclass(frozen=True)
class Design:
    """Who the rows are: their arms, identifiers, trials and population, and how they are measured.

    `vouched` says that the user named the identifiers, or said that there are none.
    """

    treatment: str
    arm_names: tuple[ArmNames, ArmNames]
    randomized: bool
    subject: str | None
    vouched: bool
    trial: str | None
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
    losses: tuple[RowCount, ...]
    dropped_out: RowCount


def assemble(frames: Sequence[pd.DataFrame], design: Design) -> Assembly:
    """Take in the table with the arms and, if there is one, the table with the outcomes."""
    reading, outcome = design.measurements, design.measurements.outcome.name
    arms = assign_arms(find_column(frames[0], design.treatment), *design.arm_names)
    if len(frames) == 2 and matching_names(frames[0], outcome) and not reading.gating.survival:
        old_caution(
            f'The first table\'s column "{outcome}" is not used, since outcomes come from the '
            "outcome table. To use both, stack them into one table."
        )
    trials: list[Integers] = [np.zeros(len(frame), dtype=int) for frame in frames]
    names: list[str] = []
    if design.trial:
        trials, names = trial_numbers(frames, design.trial)
    intakes = [
        _intake(frame, design, None if at else arms, at == len(frames) - 1, trials[at], names)
        for at, frame in enumerate(frames)
    ]
    enrolled, cohort = stack([i.enrolled for i in intakes]), stack([i.cohort for i in intakes])
    if reading.gating.survival:
        check_follow_up(enrolled, reading.gating.survival, arms, names)
    check_enough(cohort, arms, outcome)
    check_imputable(cohort, design.surrogates, (arms.control_name, arms.treated_name))
    cohort = imputed(cohort, design.surrogates, with_outcome=True)
    old_caution(*_doubts(cohort, design, names))
    if len(intakes) == 2 and look_like_the_same_people(*(i.cohort for i in intakes)):
        old_caution(
            "The two tables seem to hold the same people, so a comparison would not be held out. "
            "Give one table, with a row a person."
        )
    losses = tuple(line for intake in intakes for line in intake.accounting)
    return Assembly(enrolled, cohort, arms, tuple(names), losses, intakes[0].dropped_out)


def _intake(
    frame: pd.DataFrame,
    design: Design,
    arms: Arms | None,
    with_outcome: bool,
    trial: Integers,
    trial_names: Sequence[str],
) -> Intake:
    reading, outcome = design.measurements, design.measurements.outcome.name
    if design.subject and (arms is not None or matching_names(frame, design.subject)):
        for number in np.unique(trial):
            check_unique(find_column(frame, design.subject)[trial == number])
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
        trial=trial,
        trial_names=trial_names,
    )
    if with_outcome and not reading.gating.survival:
        used = (design.treatment, outcome, *design.surrogates, *design.covariates)
        beside = (*used, *reading.gating.stated)
        old_caution(*censored_time_cautions(frame, outcome, intake.enrolled.outcome, beside))
    return intake


def _doubts(cohort: Cohort, design: Design, trial_names: Sequence[str]) -> list[str]:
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


def _weight_cautions(cohort: Cohort) -> list[str]:
    weights = cohort.weight[cohort.has_treatment & cohort.in_population]
    size = effective_sample_size(weights)
    uneven = (
        f"The density ratios rest on few subjects: the effective sample size is {size:,.0f} of "
        f"{len(weights):,}. The data hold few people like the trial's."
    )
    return [uneven] if size < len(weights) / 4 else []
