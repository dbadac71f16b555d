"""How subjects were randomized, in a past study or a new trial: their strata and clusters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from treesurr.arrays import Flags, Integers
from treesurr.errors import TreesurrError, caution, counted, listing
from treesurr.tables.columns import distinct_texts, find_column, is_number, refuse_cells
from treesurr.tables.words import folded, normalized

MISSING_LEVEL = "(missing)"
MOST_STRATA = 1000
# Whole clusters were randomized if this share of those with several subjects lie in one arm.
WHOLE = 0.9
RATIO_LEVEL = 0.01  # of the test that all strata have one allocation ratio
# Folds and resamples keep strata whole if there are this many, and they are typically this small.
FEWEST_MATCHED, UNITS_IN_AN_ARM = 8, 3


@dataclass(frozen=True, eq=False)
class Groups:
    """Each row's number in the sorted `labels`, and whether a value is `missing` for it."""

    numbers: Integers
    labels: list[str]
    missing: Flags

    @classmethod
    def read(cls, frames: Sequence[pd.DataFrame], names: Sequence[str]) -> Self:
        """The combinations of these columns' values, in the rows of one table after another."""
        size = sum(map(len, frames))
        found = cls(np.zeros(size, dtype=int), [""], np.zeros(size, dtype=bool))
        for name in names:
            numbers, levels = _levels([find_column(frame, name) for frame in frames])
            pairs, joined = np.unique(found.numbers * len(levels) + numbers, return_inverse=True)
            labels = [
                ", ".join(filter(None, (found.labels[first], levels[second] or MISSING_LEVEL)))
                for first, second in zip(*np.divmod(pairs, len(levels)), strict=True)
            ]
            found = cls(joined, labels, found.missing | pd.isna(np.array(levels, object))[numbers])
        return found

    def take(self, rows: Flags | Integers) -> Self:
        """The chosen rows, numbered as before."""
        return replace(self, numbers=self.numbers[rows], missing=self.missing[rows])

    def named(self, numbers: Integers) -> list[str]:
        """The labels of these numbers."""
        return [self.labels[number] for number in numbers]


def _levels(columns: Sequence[pd.Series]) -> tuple[Integers, list[str | None]]:
    """Each cell's position among the values: numbers first, then words, then None for missing."""

    def key(text: str | None) -> tuple[int, float, str]:
        if text is None:
            return 2, 0, ""
        return (0, float(text), normalized(text)) if is_number(text) else (1, 0, normalized(text))

    cells = [distinct_texts(column) for column in columns]
    shown = {key(texts[at]): texts[at] for used, texts in cells for at in np.unique(used)[::-1]}
    in_order = sorted(shown, key=lambda each: (*each[:2], folded(shown[each] or "")))
    order = {each: number for number, each in enumerate(in_order)}
    numbers = [np.array([order.get(key(text), -1) for text in texts])[at] for at, texts in cells]
    return np.concatenate(numbers), [shown[each] for each in order]


def refuse_blanks(frame: pd.DataFrame, name: str, what: str) -> None:
    """Refuse a row without a value in the column of trials or of clusters."""
    blank = Groups.read([frame], [name]).missing
    refuse_cells(find_column(frame, name), blank, f"which names no {what}. Fill it in.")


def caution_on_blank_strata(frame: pd.DataFrame, names: Sequence[str]) -> None:
    """Count the subjects for whom missing is a stratum of its own."""
    for name in names:
        if (blank := Groups.read([frame], [name]).missing).any():
            caution("design-stratum-missing", column=name, subjects=blank.sum())


@dataclass(frozen=True, eq=False)
class Randomization:
    """The subjects of two arms: who is `treated` (n,), their `strata`, and any `clusters`."""

    treated: Flags
    strata: Groups
    clusters: Groups | None

    def take(self, rows: Flags | Integers) -> Self:
        """The chosen subjects."""
        clusters = self.clusters.take(rows) if self.clusters else None
        return type(self)(self.treated[rows], self.strata.take(rows), clusters)

    def check(self) -> None:
        """Refuse a design that contradicts itself, or that cannot compare the arms."""
        if (count := len(np.unique(self.strata.numbers))) > MOST_STRATA:
            raise TreesurrError(
                f"There are {count:,} strata, and the limit is {MOST_STRATA:,}. Pool small ones, "
                "give a measurement as a covariate, or name matched pairs as the cluster."
            )
        if self.clusters is None or not self.by_cluster:
            return
        places = np.unique([self.clusters.numbers, self.strata.numbers], axis=1)
        if len(split := np.flatnonzero(np.bincount(places[0]) > 1)):
            strata = self.strata.named(places[1, places[0] == split[0]])
            raise TreesurrError(
                f'Cluster "{self.clusters.labels[split[0]]}" lies in {len(strata):,} strata '
                f"({listing(strata)}), one of {counted(len(split), 'cluster')} that do. A cluster "
                "that is randomized whole has one stratum. Correct the table; give a subject's own "
                "trait as a covariate; and if clusters are numbered afresh in each stratum, give "
                "each its own name."
            )
        if len(mixed := np.flatnonzero(self._arms_by(self.clusters).min(axis=1))):
            caution(
                "design-cluster-in-both-arms", count=len(mixed), clusters=self.clusters.named(mixed)
            )

    def _arms_by(self, groups: Groups, rows: Integers | slice = slice(None)) -> Integers:
        """For each of the groups, how many of these rows are controls and how many are treated."""
        cells = (2 * groups.numbers + self.treated)[rows]
        return np.bincount(cells, minlength=2 * len(groups.labels)).reshape(-1, 2)

    @property
    def by_cluster(self) -> bool:
        """Whether whole clusters were randomized, and not the subjects within them."""
        if self.clusters is None:
            return False
        sizes = self._arms_by(self.clusters)
        whole = sizes[sizes.sum(axis=1) > 1].min(axis=1) == 0
        return bool(whole.any() and whole.mean() >= WHOLE)

    @property
    def allocation(self) -> Integers:
        """For each stratum, the clusters or subjects randomized to control and to treatment."""
        if self.clusters is None or not self.by_cluster:
            return self._arms_by(self.strata)
        return self._arms_by(self.strata, np.unique(self.clusters.numbers, return_index=True)[1])

    def caution_on_one_arm(self) -> None:
        """Count the strata that have only one arm, and so say nothing of the effect."""
        sizes = self._arms_by(self.strata)
        if len(lone := np.flatnonzero((sizes > 0).sum(axis=1) == 1)):
            caution(
                "design-stratum-one-arm",
                count=len(lone),
                strata=self.strata.named(lone),
                subjects=sizes[lone].sum(),
            )

    @property
    def ratios_differ(self) -> bool:
        """Whether the strata were plainly allocated in different ratios.

        Subjects may be assigned by a coin, so Pearson's χ² decides. Clusters are shared out by
        number, so their ratios differ unless one ratio, rounded up or down, gives every stratum's.
        """
        counts = self.allocation[self.allocation.min(axis=1) > 0]
        if len(counts) < 2:
            return False
        treated, sizes = counts[:, 1], counts.sum(axis=1)
        if self.by_cluster:
            return bool(((treated - 1) / sizes).max() >= ((treated + 1) / sizes).min())
        share = treated.sum() / sizes.sum()
        chi_squared = ((treated - share * sizes) ** 2 / sizes).sum() / share / (1 - share)
        return bool(chdtrc(len(counts) - 1, chi_squared) < RATIO_LEVEL)

    @property
    def matched(self) -> bool:
        """Whether the strata are many and small, as pairs are."""
        smaller = self.allocation[self.allocation.any(axis=1)].min(axis=1)
        return len(smaller) >= FEWEST_MATCHED and bool(np.median(smaller) <= UNITS_IN_AN_ARM)
