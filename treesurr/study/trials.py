"""Several trials in one table: which can be used, and whether they share their units."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from treesurr.arrays import Flags, Floats, Integers
from treesurr.errors import TreesurrError, caution
from treesurr.findings.finding import Finding
from treesurr.study.cohort import Cohort

FEWEST_IN_AN_ARM = 2
# A trial's values seem to be in other units if they spread this many times more or less than the
# other trials', or lie this many of their standard deviations away.
OTHER_UNITS = 4.0
FEWEST_FOR_UNITS = 20


def in_unusable_trials(cohort: Cohort, kept: Flags, names: Sequence[str]) -> Flags:
    """The rows with an arm whose trial cannot compare the arms. The user is told the trials."""
    counts = [
        np.bincount(cohort.trial[kept & (cohort.treatment == arm)], minlength=len(names))
        for arm in (0, 1)
    ]
    smaller, present = np.min(counts, axis=0), np.sum(counts, axis=0) > 0
    if not (smaller >= FEWEST_IN_AN_ARM).any():
        raise TreesurrError(
            f"No trial has {FEWEST_IN_AN_ARM} subjects in each arm, so the arms cannot be compared "
            "within one. If whole centres were randomized, name them as the cluster."
        )
    for alone, trials in ((True, present & (smaller == 0)), (False, smaller == 1)):
        if which := [names[at] for at in np.flatnonzero(trials).tolist()]:
            caution("design-trial-left-out", one_arm=alone, count=len(which), trials=which)
    return (smaller < FEWEST_IN_AN_ARM)[cohort.trial] & cohort.has_treatment


def unit_cautions(
    columns: Mapping[str, Floats], trial: Integers, names: Sequence[str]
) -> list[Finding]:
    """A caution for each column in which some trial's values are unlike the other trials'."""
    found = []
    for column, values in columns.items():
        by_trial = pd.Series(values).groupby(trial)
        summary = by_trial.quantile(np.array([0.1, 0.5, 0.9])).unstack()
        summary = summary[(by_trial.count() >= FEWEST_FOR_UNITS) & (by_trial.nunique() > 5)]
        middle, spread = summary[0.5], (summary[0.9] - summary[0.1]) / 2.56
        odd = []
        for at in summary.index[1:] if len(summary) == 2 else summary.index:
            others = summary.index != at if len(summary) == 2 else np.ones(len(summary), dtype=bool)
            usual, own = spread[others].median(), spread[at]
            apart = abs(middle[at] - middle[others].median()) > OTHER_UNITS * min(own, usual)
            if min(own, usual) > 0 and (apart or max(own, usual) > OTHER_UNITS * min(own, usual)):
                odd.append(f"{names[at]} (median {middle[at]:.4g})")
                reference = middle[others].median()
        if odd:
            found.append(Finding.of("units-differ", column=column, trials=odd, median=reference))
    return found
