"""Which measurements a study lacks, among the subjects whom no gate stops."""

from dataclasses import dataclass
from itertools import compress

import numpy as np

from treesurr.endpoint.record import RowCount
from treesurr.study.intake import count_rows
from treesurr.study.study import Study

MOST_PATTERNS = 10


@dataclass(frozen=True)
class Gaps:
    """Counts by arm, of all who are `passing` the gates and of those who lack each surrogate.

    `patterns` counts those who lack exactly some set of surrogates, for the commonest sets.
    """

    passing: RowCount
    by_surrogate: dict[str, RowCount]
    patterns: dict[tuple[str, ...], RowCount]


def gaps_in(study: Study) -> Gaps:
    """Count the gaps in the data as read, before anyone is left out or imputed."""
    cohort = study.enrolled.take(study.enrolled.passes)
    kinds, kind, sizes = np.unique(cohort.imputed, axis=0, return_inverse=True, return_counts=True)
    return Gaps(
        count_rows("", cohort, cohort.passes),
        {
            name: count_rows("", cohort, lacking)
            for name, lacking in zip(study.surrogates, cohort.imputed.T, strict=True)
            if lacking.any()
        },
        {
            tuple(compress(study.surrogates, kinds[k])): count_rows("", cohort, kind.ravel() == k)
            for k in np.argsort(-sizes, kind="stable")[:MOST_PATTERNS]
        },
    )
