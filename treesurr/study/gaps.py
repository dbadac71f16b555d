"""Missing surrogates in learning: one random completion of each subject who has some of them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from treesurr.errors import TreesurrError, counted
from treesurr.findings.finding import Finding
from treesurr.study.cohort import Cohort
from treesurr.study.imputation import FEWEST_OBSERVED, TooFewObserved, completed

SEED = 0


def imputed(cohort: Cohort, names: Sequence[str], *, with_outcome: bool) -> Cohort:
    """The cohort with its gaps drawn afresh from its own rows, within each arm.

    To be learned from, the draws must know the outcome, or they would weaken its tie to the
    surrogates. To be judged on, they must not, or a subject's outcome would predict itself.
    """
    if not cohort.imputed.any():
        return cohort
    values, rng = np.where(cohort.imputed, np.nan, cohort.surrogates), np.random.default_rng(SEED)
    given, arm = cohort.covariates, np.nan_to_num(cohort.treatment, nan=2)
    if with_outcome:
        given = np.column_stack([given, np.nan_to_num(cohort.outcome), cohort.has_outcome])
    given = np.column_stack([given, arm == 1, arm == 2])
    groups = [cohort.passes & (arm == code) for code in np.unique(arm[cohort.passes])]
    # An arm with too few values of its own borrows from the others, with the arm as a predictor.
    if any(((~cohort.imputed[rows]).sum(axis=0) < FEWEST_OBSERVED).any() for rows in groups):
        groups = [cohort.passes]
    for rows in groups:
        try:
            values[rows] = completed(values[rows], given[rows], rng)
        except TooFewObserved as error:
            raise TreesurrError(
                f'Surrogate "{names[error.column]}" is known for only '
                f"{counted(error.observed, 'subject')} of those learned from, too few to impute "
                "the others. Leave it out."
            ) from None
    return replace(cohort, surrogates=values)


def check_imputable(cohort: Cohort, names: Sequence[str], arms: Sequence[str]) -> None:
    """Refuse a surrogate whose effect would be made up, since an arm has hardly any of it."""
    for code, arm in enumerate(arms):
        gaps = cohort.imputed[cohort.passes & (cohort.treatment == code)]
        for name, column in zip(names, gaps.T, strict=True):
            if column.any() and (known := int((~column).sum())) < FEWEST_OBSERVED:
                raise TreesurrError(
                    f'Surrogate "{name}" is known for {counted(known, "subject")} of arm "{arm}", '
                    f"and imputing it needs at least {FEWEST_OBSERVED}. Leave it out."
                )


def unmeasured_cautions(
    cohort: Cohort, names: Sequence[str], trials: Sequence[str]
) -> list[Finding]:
    """A caution for each surrogate that some trial never measured."""
    passing, found = cohort.take(cohort.passes), []
    for name, gaps in zip(names, passing.imputed.T, strict=True):
        if lacking := np.setdiff1d(passing.trial, passing.trial[~gaps]).tolist():
            without = [trials[at] for at in lacking]
            found.append(Finding.of("surrogate-unmeasured", column=name, trials=without))
    return found
