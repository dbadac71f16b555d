"""Several trials in one table: which row is in which, and which trials can be used."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from treesurr.arrays import Flags, Floats, Integers
from treesurr.errors import TreesurrError, Weight, counted, listing, old_caution
from treesurr.study.cohort import Cohort
from treesurr.tables.columns import as_texts, find_column, is_number, refuse_cells
from treesurr.tables.words import normalized

FEWEST_IN_AN_ARM = 2
# A trial's values seem to be in other units if they spread this many times more or less than the
# other trials', or lie this many of their standard deviations away.
OTHER_UNITS = 4.0
FEWEST_FOR_UNITS = 20


def trial_numbers(frames: Sequence[pd.DataFrame], name: str) -> tuple[list[Integers], list[str]]:
    """For each table, each row's position in the sorted list of trials; and that list."""
    texts = []
    for frame in frames:
        column = find_column(frame, name)
        texts.append(as_texts(column))
        refuse_cells(column, pd.isna(texts[-1]), "which names no trial. Fill it in.")
    shown = {normalized(text): text for cells in texts for text in pd.unique(cells)[::-1]}
    keys = sorted(shown, key=lambda key: (float(key) if is_number(key) else np.inf, key))
    position = {key: at for at, key in enumerate(keys)}
    numbers = [
        np.array([position[normalized(text)] for text in cells], dtype=int) for cells in texts
    ]
    return numbers, [shown[key] for key in keys]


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
            "within one. If whole centres were randomized, do not name them as the trial."
        )
    faults = {
        "only one arm": present & (smaller == 0),
        f"under {FEWEST_IN_AN_ARM} subjects in an arm": (smaller > 0)
        & (smaller < FEWEST_IN_AN_ARM),
    }
    for fault, trials in faults.items():
        if which := [names[at] for at in np.flatnonzero(trials).tolist()]:
            old_caution(
                f"Left out: {counted(len(which), 'trial')} with {fault} ({listing(which)})."
            )
    return (smaller < FEWEST_IN_AN_ARM)[cohort.trial] & cohort.has_treatment


def unit_cautions(
    columns: Mapping[str, Floats], trial: Integers, names: Sequence[str]
) -> list[str]:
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
            found.append(
                Weight.FAULT.of(
                    f'"{column}" seems to be in other units in trial {listing(odd, 4)}: elsewhere '
                    f"its median is about {reference:.4g}. Convert it to the same units."
                )
            )
    return found
