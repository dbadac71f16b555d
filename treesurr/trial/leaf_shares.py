"""Where a trial's subjects fall among a rule's gates and leaves, here and in learning."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.stats import fisher_exact

from treesurr.arrays import Floats
from treesurr.endpoint.arithmetic import leaf_numbers, stopped_at
from treesurr.endpoint.record import Arm, Description
from treesurr.endpoint.rule import Rule
from treesurr.errors import caution
from treesurr.trial.subjects import Subjects
from treesurr.trial.table import Trial

# The share of control subjects who must be in excess of learning before the user is told.
GREAT_SHIFT = 0.2
FALSE_ALARM_RATE = 0.01


def place_shares(
    trial: Trial, tables: Sequence[Subjects], description: Description
) -> tuple[pd.DataFrame | None, pd.DataFrame | None]:
    """Each arm's share at each gate, and in each leaf of a tree. Together they add up to 1.

    A caution says if the controls fill the leaves very differently from learning.
    """
    rule, n_gates = trial.rule, len(trial.rule.gates)
    found = np.mean([_found(trial, table) for table in tables], axis=0)
    learned = [_learned(arm, rule) for arm in (description.treated, description.control)]
    names = ["treated", "control", "learning_treated", "learning_control"]
    shares = pd.DataFrame(dict(zip(names, [*found, *learned], strict=True)))

    def numbered(rows: pd.DataFrame, name: str) -> pd.DataFrame:
        return rows.set_axis(pd.RangeIndex(1, len(rows) + 1, name=name))

    gates = numbered(shares[:n_gates], "gate") if n_gates else None
    if not rule.branches():
        return gates, None
    leaves = numbered(shares[n_gates:], "leaf")
    controls, clusters = np.isfinite(trial.observed) & ~trial.treated, trial.design.clusters
    n_controls = len(np.unique(clusters.numbers[controls])) if clusters else int(controls.sum())
    _caution_on_shift(leaves, n_controls, description)
    return gates, leaves


def _n_places(rule: Rule) -> int:
    """The gates and then the leaves, a sum counting as one leaf."""
    return len(rule.gates) + (len(rule.branches()) or 1)


def _found(trial: Trial, subjects: Subjects) -> list[Floats]:
    rule, columns, n = trial.rule, trial.seen(subjects.values), len(subjects.row)
    stopped = stopped_at(rule, columns, n)
    leaves = leaf_numbers(rule, columns, n)
    places = np.where(stopped > 0, stopped, len(rule.gates) + leaves) - 1
    arms = (arm & subjects.counted for arm in (subjects.treated, ~subjects.treated))
    totals = [np.bincount(places[arm], subjects.weights[arm], _n_places(rule)) for arm in arms]
    return [total / total.sum() for total in totals]


def _learned(arm: Arm, rule: Rule) -> Floats:
    if rule.branches():
        shares = (*arm.gate_shares, *arm.leaf_shares)
        counts = (*arm.gate_subjects, *arm.leaf_subjects)
    else:
        shares = (*arm.gate_shares, 1 - sum(arm.gate_shares))
        counts = (*arm.gate_subjects, arm.subjects - sum(arm.gate_subjects))
    for each in (shares, counts):
        if len(each) == _n_places(rule) and any(each):
            return np.array(each) / sum(each)
    return np.full(_n_places(rule), np.nan)


def _caution_on_shift(shares: pd.DataFrame, n_controls: int, description: Description) -> None:
    """A caution if the control arm fills the leaves very differently from learning.

    The treated arm is not judged, since a treatment that works moves subjects between leaves.
    Any share between the two learning arms' is accepted: those arms may not have been randomized,
    and the old treatment may be the new control.
    """
    learned = shares[["learning_treated", "learning_control"]].to_numpy()
    if np.isnan(learned).any():
        return
    found = shares["control"].to_numpy()
    excess = found - found.clip(learned.min(axis=1), learned.max(axis=1))
    if max(excess[excess > 0].sum(), -excess[excess < 0].sum()) < GREAT_SHIFT:
        return
    sizes = description.treated.subjects, description.control.subjects

    def p_value(leaf: int) -> float:
        return max(
            fisher_exact([_counts(found[leaf], n_controls), _counts(share, size)]).pvalue
            for share, size in zip(learned[leaf], sizes, strict=True)
        )

    leaf = min(map(int, np.flatnonzero(excess)), key=p_value)
    if p_value(leaf) <= FALSE_ALARM_RATE / len(found):
        treated, control = learned[leaf]
        caution(
            "trial-leaf-shares", leaf=leaf + 1, share=found[leaf], treated=treated, control=control
        )


def _counts(share: float, size: int) -> list[int]:
    inside = round(share * size)
    return [inside, size - inside]
