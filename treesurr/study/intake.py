"""A table becomes a cohort, and every row is accounted for."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
import pandas as pd

from treesurr.arrays import Flags, Floats
from treesurr.endpoint.record import RowCount
from treesurr.endpoint.rule import Variable
from treesurr.errors import TreesurrError, caution, counted, listing
from treesurr.study.arms import Arms
from treesurr.study.cohort import Cohort
from treesurr.study.covariates import Covariate, encode_covariates
from treesurr.study.roles import read_variable

MIN_SUBJECTS_PER_ARM = 10
MIN_OUTCOMES = 20
LACKS_SURROGATE = "Left out: a surrogate is missing"


@dataclass(frozen=True, eq=False)
class Intake:
    """The usable rows of a table, its row accounting, and the eligible who lack a surrogate."""

    cohort: Cohort
    accounting: tuple[RowCount, ...]
    dropped_out: RowCount


def take_in(
    frame: pd.DataFrame,
    *,
    covariates: Sequence[Covariate],
    surrogates: Sequence[Variable],
    arms: Arms | None,
    outcome: Variable | None,
    population_weight: Floats,
) -> Intake:
    """Read the roles' columns and leave out the rows that serve neither cohort."""
    unknown = np.full(len(frame), np.nan)
    matrix, imputed = encode_covariates(frame, covariates)
    everyone = Cohort(
        covariates=matrix,
        surrogates=np.column_stack([read_variable(frame, variable) for variable in surrogates]),
        treatment=unknown if arms is None else arms.treatment,
        outcome=unknown if outcome is None else read_variable(frame, outcome),
        population_weight=population_weight,
        person=np.arange(len(frame)),
    )
    table = "outcome table" if arms is None else "table"
    kept = np.ones(len(frame), dtype=bool)
    accounting = [count_rows(f"Rows in the {table}", everyone, kept)]
    reasons = {
        "Left out: in another arm": ~kept if arms is None else arms.other,
        LACKS_SURROGATE: np.isnan(everyone.surrogates).any(axis=1),
        "Left out: neither arm nor outcome is known": ~(
            everyone.has_treatment | everyone.has_outcome
        ),
    }
    for step, lost in reasons.items():
        if (lost & kept).any():
            accounting.append(count_rows(step, everyone, lost & kept))
            caution(_loss(accounting[-1], accounting[0], table, arms))
            kept &= ~lost
    for variable, values in zip(surrogates, everyone.surrogates.T, strict=True):
        if np.isnan(values).all():
            raise TreesurrError(f'Surrogate "{variable.name}" has no values. Leave it out.')
    if gaps := [f"{name} ({n:,})" for name, rows in imputed.items() if (n := (rows & kept).sum())]:
        caution(
            f"Missing covariates in the {table} were imputed, with an indicator: {listing(gaps)}."
        )
    dropped_out = count_rows(
        LACKS_SURROGATE, everyone, reasons[LACKS_SURROGATE] & everyone.in_population
    )
    return Intake(everyone.take(kept), tuple(accounting), dropped_out)


def _loss(lost: RowCount, total: RowCount, table: str, arms: Arms | None) -> str:
    text = f"{lost.step} ({lost.rows:,} of {counted(total.rows, 'row')} in the {table}"
    if arms is not None and lost.treated is not None:
        text += (
            f"; {arms.treated_name}: {lost.treated:,} of {total.treated:,}, "
            f"{arms.control_name}: {lost.control:,} of {total.control:,}"
        )
    return text + ")."


def count_rows(step: str, cohort: Cohort, rows: Flags) -> RowCount:
    """A line of the row accounting, by arm if any of the rows has one."""
    arms = cohort.treatment[rows]
    if np.isnan(arms).all():
        return RowCount(step=step, rows=len(arms))
    treated, control = int((arms == 1).sum()), int((arms == 0).sum())
    return RowCount(step=step, rows=len(arms), treated=treated, control=control)


def stack(intakes: Sequence[Intake]) -> Cohort:
    """The tables' rows as one cohort of different people."""
    cohorts = [intake.cohort for intake in intakes]
    both = Cohort(*(np.concatenate([getattr(c, f.name) for c in cohorts]) for f in fields(Cohort)))
    return replace(both, person=np.arange(len(both)))


def check_enough(cohort: Cohort, arms: Arms, outcome: str) -> None:
    """Refuse a cohort from which nothing can be learned."""
    for code, name in ((1, arms.treated_name), (0, arms.control_name)):
        size = int(((cohort.treatment == code) & cohort.in_population).sum())
        if size < MIN_SUBJECTS_PER_ARM:
            where = "" if cohort.in_population.all() else " in the trial population"
            raise TreesurrError(
                f'Too few rows: arm "{name}" has {counted(size, "subject")}{where} with every '
                f"surrogate known, and at least {MIN_SUBJECTS_PER_ARM} are needed. Add data, or "
                "leave out surrogates that are often missing."
            )
    outcomes = cohort.outcome[cohort.has_outcome]
    if len(outcomes) < MIN_OUTCOMES:
        raise TreesurrError(
            f'Too few rows: the outcome "{outcome}" and every surrogate are known together for '
            f"{counted(len(outcomes), 'subject')}, and at least {MIN_OUTCOMES} are needed."
        )
