"""Whether arms that are said to be randomized look it: the covariates must not predict them."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from treesurr.arrays import Floats
from treesurr.findings.finding import Finding
from treesurr.study.cohort import Cohort
from treesurr.study.covariates import Covariate

FALSE_ALARM_RATE = 0.001
MOST_SUBJECTS = 50_000  # a random sample of this size shows any imbalance that matters
FEWEST_EXPECTED = 3  # in the smaller arm, of those off a column's commonest value


def imbalance_cautions(cohort: Cohort, coding: Sequence[Covariate]) -> list[Finding]:
    """A caution if the covariates predict the arm beyond chance, in the trial population."""
    p_value, by_column = balance_test(cohort)
    if p_value >= FALSE_ALARM_RATE:
        return []
    owners = [covariate.variable.name for covariate in coding for _ in range(covariate.width)]
    clear = max(FALSE_ALARM_RATE, by_column.min())
    names = dict.fromkeys(owners[at] for at in by_column.argsort() if by_column[at] <= clear)
    return [Finding.of("design-imbalance", level=FALSE_ALARM_RATE, covariates=[*names])]


def balance_test(cohort: Cohort) -> tuple[float, Floats]:
    """A p-value for "the arm is independent of X", and one for each column of X alone.

    The arm is regressed on the columns' ranks. The F test of all together finds many slight
    differences, the smallest single p-value one large difference; Bonferroni's rule joins them.
    """
    rows = np.flatnonzero(cohort.has_treatment & cohort.in_population)
    if len(rows) > MOST_SUBJECTS:
        rows = np.random.default_rng(0).choice(rows, MOST_SUBJECTS, replace=False)
    arm, columns, stratum = cohort.treatment[rows], cohort.covariates[rows], cohort.stratum[rows]
    if cohort.clustered:  # A cluster's subjects in one arm count once, at their mean.
        means = pd.DataFrame(columns).groupby([arm, stratum, cohort.cluster[rows]]).mean()
        arm, stratum = (means.index.get_level_values(level).to_numpy() for level in (0, 1))
        columns = means.to_numpy()
    n = len(arm)
    by_column = np.ones(columns.shape[1])
    if n < 2 * FEWEST_EXPECTED or not columns.size:
        return 1.0, by_column
    # The F distribution is too short in the tail for a category of a few subjects.
    unusual = (columns != np.quantile(columns, 0.5, axis=0, method="lower")).sum(axis=0)
    tested = unusual * min(arm.mean(), 1 - arm.mean()) >= FEWEST_EXPECTED
    if not tested.any():
        return 1.0, by_column
    # Arms are compared within strata, which may differ both in allocation and in whom they enrol.
    both = pd.DataFrame(columns[:, tested]).rank().assign(arm=arm)
    by_stratum = both.groupby(stratum)
    centred, n = (both - by_stratum.transform("mean")).to_numpy(), n - by_stratum.ngroups + 1
    lengths = np.linalg.norm(centred, axis=0)
    unit = centred / np.where(lengths > 1e-6, lengths, np.inf)
    ranks, arm = unit[:, :-1], unit[:, -1]
    correlations = arm @ ranks
    by_column[tested] = _f_test(correlations**2, 1, n)
    slopes, _, rank, _ = np.linalg.lstsq(ranks.T @ ranks, correlations, rcond=1e-10)
    together = _f_test(slopes @ correlations, int(rank), n) if 0 < rank < n - 1 else 1.0
    return float(min(1, 2 * together, 2 * tested.sum() * by_column.min())), by_column


def _f_test(r_squared: Floats, n_columns: int, n: int) -> Floats:
    spare = n - 1 - n_columns
    return fdtrc(n_columns, spare, r_squared / n_columns * spare / np.maximum(1 - r_squared, 1e-15))
