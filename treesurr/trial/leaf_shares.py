"""Where a trial's subjects fall in a tree, beside where the learning subjects fell."""

import numpy as np
import pandas as pd
from scipy.stats import fisher_exact

from treesurr.arrays import Flags, Floats, Integers
from treesurr.endpoint.record import Arm, Description

# The share of control subjects who must be in excess of learning before the user is told.
GREAT_SHIFT = 0.2
FALSE_ALARM_RATE = 0.01


def leaf_shares(
    leaves: Integers, treated: Flags, n_leaves: int, description: Description
) -> pd.DataFrame:
    """Each arm's share of subjects in each leaf, in the trial and in learning."""
    columns = {
        name: np.bincount(leaves[arm] - 1, minlength=n_leaves) / arm.sum()
        for name, arm in (("treated", treated), ("control", ~treated))
    }
    columns["learning_treated"] = _learned(description.treated, n_leaves)
    columns["learning_control"] = _learned(description.control, n_leaves)
    return pd.DataFrame(columns, index=pd.RangeIndex(1, n_leaves + 1, name="leaf"))


def _learned(arm: Arm, n_leaves: int) -> Floats:
    shares = np.array(arm.leaf_shares or arm.leaf_subjects, dtype=float)
    return shares / shares.sum() if shares.any() else np.full(n_leaves, np.nan)


def shift_caution(shares: pd.DataFrame, n_controls: int, description: Description) -> str | None:
    """A caution if the control arm fills the leaves very differently from learning.

    The treated arm is not judged, since a treatment that works moves subjects between leaves.
    Any share between the two learning arms' is accepted: those arms may not have been randomized,
    and the old treatment may be the new control.
    """
    learned = shares[["learning_treated", "learning_control"]].to_numpy()
    if np.isnan(learned).any():
        return None
    found = shares["control"].to_numpy()
    excess = found - found.clip(learned.min(axis=1), learned.max(axis=1))
    if max(excess[excess > 0].sum(), -excess[excess < 0].sum()) < GREAT_SHIFT:
        return None
    sizes = description.treated.subjects, description.control.subjects

    def p_value(leaf: int) -> float:
        return max(
            fisher_exact([_counts(found[leaf], n_controls), _counts(share, size)]).pvalue
            for share, size in zip(learned[leaf], sizes, strict=True)
        )

    leaf = min(map(int, np.flatnonzero(excess)), key=p_value)
    if p_value(leaf) > FALSE_ALARM_RATE / len(found):
        return None
    return (
        f"The control arm's leaf shares differ greatly from learning: leaf {leaf + 1} holds "
        f"{found[leaf]:.0%} of it, against {learned[leaf, 1]:.0%} of controls and "
        f"{learned[leaf, 0]:.0%} of treated subjects then. The population or the measurements may "
        "have changed, and the endpoint may not stand for the outcome here."
    )


def _counts(share: float, size: int) -> list[int]:
    inside = round(share * size)
    return [inside, size - inside]
