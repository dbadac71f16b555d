"""A table becomes a cohort, and every row is accounted for."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from treesurr.arrays import Flags, Floats, Integers
from treesurr.endpoint.arithmetic import event_flags
from treesurr.endpoint.gates import UNKNOWN
from treesurr.endpoint.record import RowCount
from treesurr.endpoint.variable import Variable
from treesurr.errors import TreesurrError, caution, counted, pass_on
from treesurr.study.arms import Arms
from treesurr.study.cohort import Cohort
from treesurr.study.covariates import Covariate, encode_covariates
from treesurr.study.dominance import dominance_cautions, numeric_covariates
from treesurr.study.gates import Gating
from treesurr.study.retention import retained
from treesurr.study.roles import read_variable
from treesurr.study.trials import in_unusable_trials

MIN_SUBJECTS_PER_ARM = 10
MIN_OUTCOMES = 20
MIN_CLUSTERS_PER_ARM = 4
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
    table = "outcome table" if arms is None else "table"
    kept = np.ones(len(frame), dtype=bool)
    accounting = [count_rows(f"Rows in the {table}", everyone, kept)]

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
