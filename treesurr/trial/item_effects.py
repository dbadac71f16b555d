"""How much of a trial's effect each item of a point table, or each term of a formula, carries."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from treesurr.arrays import Floats
from treesurr.endpoint.arithmetic import part_values, stopped_at
from treesurr.endpoint.gates import PASSED
from treesurr.estimation.rubins_rules import pooled
from treesurr.trial.subjects import Subjects
from treesurr.trial.table import Trial

REST = "(gates and limits)"


def item_effects(
    trial: Trial, tables: Sequence[Subjects], confidence: float
) -> pd.DataFrame | None:
    """A row for each part of a sum. The estimator is linear, so they add up to the effect."""
    rule = trial.rule
    if rule.branches() or not rule.parts:
        return None
    names = [part.reads[0] for part in rule.parts] + [REST] * bool(rule.gates or rule.limits)
    by_table = [[*map(table.effect, _summands(trial, table)[: len(names)])] for table in tables]
    found = [pooled(estimates).at(confidence) for estimates in zip(*by_table, strict=True)]
    table = pd.DataFrame(
        [(each.effect, *each.ci) for each in found],
        index=pd.Index(names, name="item"),
        columns=["effect", "low", "high"],
    )
    return table.assign(share=table["effect"] / (table["effect"].sum() or np.nan))


def _summands(trial: Trial, subjects: Subjects) -> list[Floats]:
    """Each part in the score's units, and then what remains of the score.

    Behind a gate a part is taken at its mean, so that the gate's effect falls to the remainder.
    """
    rule, columns, n = trial.rule, trial.seen(subjects.values), len(subjects.row)
    passing = subjects.counted & (stopped_at(rule, columns, n) == PASSED)
    parts = [(rule.unit or 1) * part_values(part, columns, n) for part in rule.parts]
    parts = [np.where(passing, x, x[passing].sum() / max(passing.sum(), 1)) for x in parts]
    return [*parts, subjects.score - np.sum(parts, axis=0)]
