"""The analysis within each value of a baseline column, and the test that the effects differ."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from treesurr.errors import old_caution
from treesurr.trial.accounting import caution_on_clusters
from treesurr.trial.contrast import Contrast, NotEstimable, contrast, differences
from treesurr.trial.rubins_rules import pooled, wald_p_value
from treesurr.trial.subjects import Subjects, subgroups_of


def by_subgroup(
    rows: pd.DataFrame, tables: Sequence[Subjects], name: str, confidence: float
) -> pd.DataFrame:
    """A row for each value of the column `name`. The `tables` all hold the same subjects."""
    numbers, levels = subgroups_of(rows.iloc[tables[0].row], name)
    lines, estimable = [], []
    for number, level in enumerate(levels):
        groups = [table.take(numbers == number) for table in tables]
        title = f'Subgroup "{name}" = "{level}"'
        try:
            found = pooled([contrast(group) for group in groups])
        except NotEstimable as error:
            old_caution(f"{title} has no estimate and is left out of the interaction test. {error}")
            found = Contrast(np.nan, np.nan, np.nan)
        else:
            estimable.append(groups)
            caution_on_clusters(groups[0], title)
        treated = groups[0].treated[groups[0].counted]
        estimate = found.effect, found.std_error, *found.interval(confidence), found.p_value
        lines.append((name, level, int(treated.sum()), int((~treated).sum()), *estimate))
    columns = ["column", "level", "treated", "control", "effect", "std_error", "low", "high"]
    table = pd.DataFrame(lines, columns=[*columns, "p_value"])
    if len(estimable) < 2:
        return table.assign(interaction_p=math.nan)
    gaps = [differences(groups) for groups in zip(*estimable, strict=True)]
    return table.assign(interaction_p=wald_p_value(gaps))
