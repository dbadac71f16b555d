"""Secondary analyses: subgroups, the effect by item, and where subjects fall among the leaves."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.stats import fisher_exact

from treesurr.arrays import Floats
from treesurr.endpoint.arithmetic import leaf_numbers, part_values, stopped_at
from treesurr.endpoint.record import Arm, Description
from treesurr.endpoint.rule import PASSED, UNKNOWN, Rule
from treesurr.endpoint.wording import place
from treesurr.errors import TreesurrError, caution
from treesurr.estimation.estimator import Estimate, NotEstimable, caution_on_clusters
from treesurr.estimation.inference import pooled, wald_p_value
from treesurr.study.design import Groups
from treesurr.trial.data import Subjects, Trial, by_arm, imputable, with_its_test

# --------------------------------------------------------------------------------------------------
# The analysis within each value of a baseline column, and the test that the effects differ.
# --------------------------------------------------------------------------------------------------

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


def naming_other_tests(table: pd.DataFrame) -> pd.DataFrame:
    """Without the column `test`, if every row has the t test."""
    return table.drop(columns="test") if (table["test"] == "t").all() else table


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
    tests = []
    for number, level in enumerate(levels.labels):
        whose = f'Subgroup "{name}" = "{level}"'
        groups = [table.take(levels.numbers == number) for table in tables]
        try:
            estimable.append([group.contrast() for group in groups])
        except NotEstimable as error:
            caution("trial-subgroup-empty", column=name, level=level, reason=str(error))
            found = Estimate(math.nan, math.nan, math.nan)
        else:
            found = with_its_test(groups, estimable[-1], whose).at(confidence)
            dfs.append(found.df if clustered else groups[0].regression.df)
            if clustered:
                caution_on_clusters(found.df, whose)
        treated = groups[0].treated[groups[0].counted]
        estimate = found.effect, found.std_error, *found.ci, found.p_value
        lines.append((name, level, int(treated.sum()), int((~treated).sum()), *estimate))
        tests.append(found.test)
    table = pd.DataFrame(lines, columns=_COLUMNS).assign(test=tests)
    if len(estimable) < 2:
        return table.assign(interaction_p=math.nan)
    # Subgroups may share their clusters, so those degrees of freedom do not add up.
    df = min(dfs) if clustered else sum(dfs)
    return table.assign(interaction_p=wald_p_value([*zip(*estimable, strict=True)], df))


# --------------------------------------------------------------------------------------------------
# How much of a trial's effect each item of a point table, or each term of a formula, carries.
# --------------------------------------------------------------------------------------------------

REST = "(gates and limits)"


def item_effects(
    trial: Trial, tables: Sequence[Subjects], confidence: float
) -> pd.DataFrame | None:
    """A row for each part of a sum. The estimator is linear, so they add up to the effect."""
    rule = trial.rule
    if rule.branches() or not rule.parts:
        return None
    names = [part.reads[0] for part in rule.parts] + ([REST] if rule.gates or rule.limits else [])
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


# --------------------------------------------------------------------------------------------------
# Where a trial's subjects fall among a rule's gates and leaves, here and in learning.
# --------------------------------------------------------------------------------------------------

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
    controls, clusters = np.isfinite(trial.observed) & ~trial.treated, trial.randomization.clusters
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


# --------------------------------------------------------------------------------------------------
# Who was analyzed in each arm, why others were not, and where they fall.
# --------------------------------------------------------------------------------------------------

Compared = tuple[Trial, Sequence[Subjects]]


def arm_by_arm(
    comparisons: Sequence[Compared], *, imputing: bool
) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """`Analysis.by_arm` and `by_leaf`: each comparison's treated arm, and then their control."""
    sides = [*((each, 0) for each in comparisons), (comparisons[0], 1)]
    arms, places = [], []
    for (trial, tables), side in sides:
        (name, arm), rule = [*trial.arms.items()][side], trial.rule
        seen, n = trial.seen(trial.values), len(arm)
        summary, lacking = by_arm(trial, tables).iloc[side], imputable(trial) & arm
        at_a_gate = stopped_at(rule, seen, n) == UNKNOWN
        arms.append(
            {
                "arm": name,
                "subjects": int(arm.sum()),
                "censored": int(summary.get("censored", 0)),
                "event_unknown": int((lacking & at_a_gate).sum()),
                "measurement_missing": int((lacking & ~at_a_gate).sum()),
                "imputed": int(lacking.sum()) if imputing else 0,
                "analyzed": int((arm[tables[0].row] & tables[0].counted).sum()),
                "mean": summary["mean"],
                "sd": summary["sd"],
            }
        )
        shares = np.mean([_found(trial, table)[side] for table in tables], axis=0)
        reached = leaf_numbers(rule, seen, n)[arm & np.isfinite(trial.observed)]
        numbers = [
            *range(-1, -len(rule.gates) - 1, -1),
            *range(1, len(shares) - len(rule.gates) + 1),
        ]
        for number, share in zip(numbers, shares, strict=True):
            where = place(number) if number < 0 or rule.branches() else "No gate"
            places.append((name, where, int((reached == number).sum()), share))
    by_leaf = pd.DataFrame(places, columns=["arm", "place", "subjects", "share"])
    return pd.DataFrame(arms), by_leaf if len(places) > len(arms) else None
