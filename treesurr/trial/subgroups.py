"""The analysis within each value of a baseline column, and the test that the effects differ."""

import math
from collections.abc import Sequence

import pandas as pd

from treesurr.errors import TreesurrError, caution
from treesurr.estimation.analysis_set import caution_on_clusters
from treesurr.estimation.estimator import Estimate, NotEstimable
from treesurr.estimation.rubins_rules import pooled, wald_p_value
from treesurr.study.randomization import Groups
from treesurr.trial.subjects import Subjects

MAX_SUBGROUPS = 20
_COLUMNS = [
    "column",
    "level",
    "treated",
    "control",
    "effect",
    "std_error",
    "low",
    "high",
    "p_value",
]


def by_subgroup(
    rows: pd.DataFrame, tables: Sequence[Subjects], name: str, confidence: float
) -> pd.DataFrame:
    """A row for each value of the column `name`. The `tables` all hold the same subjects."""
    levels = Groups.read([rows.iloc[tables[0].row]], [name])
    if len(levels.labels) > MAX_SUBGROUPS:
        raise TreesurrError(
            f'Column "{name}" has {len(levels.labels):,} different values, and subgroups may have '
            f"{MAX_SUBGROUPS}. Add a column that groups them as the protocol says."
        )
    lines, estimable, dfs, clustered = [], [], [], tables[0].cluster is not None
    for number, level in enumerate(levels.labels):
        groups = [table.take(levels.numbers == number) for table in tables]
        try:
            estimable.append([group.contrast() for group in groups])
        except NotEstimable as error:
            caution("trial-subgroup-empty", column=name, level=level, reason=str(error))
            found = Estimate(math.nan, math.nan, math.nan)
        else:
            found = pooled(estimable[-1]).at(confidence)
            dfs.append(found.df if clustered else groups[0].regression.df)
            if clustered:
                caution_on_clusters(found.df, f'Subgroup "{name}" = "{level}"')
        treated = groups[0].treated[groups[0].counted]
        estimate = found.effect, found.std_error, *found.ci, found.p_value
        lines.append((name, level, int(treated.sum()), int((~treated).sum()), *estimate))
    table = pd.DataFrame(lines, columns=_COLUMNS)
    if len(estimable) < 2:
        return table.assign(interaction_p=math.nan)
    # Subgroups may share their clusters, so those degrees of freedom do not add up.
    df = min(dfs) if clustered else sum(dfs)
    return table.assign(interaction_p=wald_p_value([*zip(*estimable, strict=True)], df))
