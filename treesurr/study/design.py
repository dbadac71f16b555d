"""How subjects were assigned, in a past study or a new trial: arms, strata, clusters and trials."""

import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from treesurr.arrays import Flags, Floats, Integers
from treesurr.errors import TreesurrError, caution, counted, listing, suggestion
from treesurr.report.findings import Finding
from treesurr.settings import ArmNames, DesignSettings
from treesurr.study.cohort import Cohort
from treesurr.study.roles import as_list, expand
from treesurr.tables.columns import (
    caution_if_merged,
    cell_text,
    distinct_texts,
    find_column,
    is_number,
    refuse_cells,
)
from treesurr.tables.words import YES_NO, folded, normalized

# --------------------------------------------------------------------------------------------------
# Which rows are treated and which are controls.
# --------------------------------------------------------------------------------------------------

_REMEDY = "--treated and --control (treated and control in Python or a study file)"


@dataclass(frozen=True, eq=False)
class Arms:
    """`treatment` is 1, 0 or NaN; `other` marks the rows of arms that were not named."""

    treatment: Floats
    other: Flags
    treated_name: str
    control_name: str


def _read(column: pd.Series) -> tuple[Integers, list[str | None], dict[str, str]]:
    """Each row's position in a list of keys, and how each key's arm is shown."""
    positions, texts = distinct_texts(column)
    labels = column.attrs.get("value_labels", {}).get(column.name, {})
    value_labels = {_key(code): label for code, label in labels.items()}
    keys = [None if text is None else _key(text) for text in texts]
    shown: dict[str, str] = {}
    for key, text in zip(keys, texts, strict=True):
        if key is not None and text is not None:
            shown.setdefault(key, value_labels.get(key, text))
    return positions, keys, dict(sorted(shown.items()))


def active_arms(column: pd.Series, treated: ArmNames, control: ArmNames) -> list[str]:
    """The arms named as `treated`, or else all but the control."""
    name, shown = str(column.name), _read(column)[2]
    if not (controls := _named(name, shown, control)):
        raise TreesurrError(
            f'To compare each arm of "{name}" ({listing(shown.values())}) with the control, name '
            "the control with --control (control in Python)."
        )
    return _named(name, shown, treated) or [key for key in shown if key not in controls]


def assign_arms(column: pd.Series, treated: ArmNames = None, control: ArmNames = None) -> Arms:
    """Read a treatment column. Several names for one side pool those arms."""
    positions, keys, shown = _read(column)
    ones, zeros = _sides(str(column.name), shown, treated, control)
    side = np.array([1.0 if key in ones else 0.0 if key in zeros else np.nan for key in keys])
    other = np.isnan(side) & np.array([key is not None for key in keys])
    names = [" + ".join(shown[key] for key in arm) for arm in (ones, zeros)]
    if all(YES_NO.get(normalized(name)) == code for name, code in zip(names, (1, 0), strict=True)):
        names = ["Treated", "Control"]
    return Arms(side[positions], other[positions], *names)


def _key(name: object) -> str:
    """Labels that look alike are one arm, though one has full-width or invisible characters."""
    visible = "".join(each for each in str(name) if unicodedata.category(each) != "Cf")
    text = normalized(unicodedata.normalize("NFKC", visible))
    return str(cell_text(float(text))) if is_number(text) else text


def _sides(
    column: str, shown: dict[str, str], treated: ArmNames, control: ArmNames
) -> tuple[list[str], list[str]]:
    values = listing(shown.values())
    if len(shown) < 2:
        found = f"only one arm ({values})" if shown else "no values"
        raise TreesurrError(
            f'Column "{column}" has {found}. A treated and a control arm are needed.'
        )
    ones, zeros = _named(column, shown, treated), _named(column, shown, control)
    if both := set(ones) & set(zeros):
        raise TreesurrError(f'Arm "{shown[min(both)]}" is named as both treated and control.')
    if not ones and not zeros and shown.keys() <= YES_NO.keys():
        ones, zeros = ([key for key in shown if YES_NO[key] == code] for code in (1, 0))
        if ones and zeros and YES_NO.get(normalized(shown[ones[0]])) != 1:
            caution("treated-arm-assumed", column=column, arm=shown[ones[0]])
    rest = [key for key in shown if key not in ones + zeros]
    if len(rest) == 1:
        ones, zeros = ones or rest, zeros or rest
    if ones and zeros:
        return ones, zeros
    task = "Say which is which" if len(shown) == 2 else "Name two"
    raise TreesurrError(
        f'Column "{column}" has {len(shown)} values ({values}). {task} with {_REMEDY}.'
    )


def _named(column: str, shown: dict[str, str], names: ArmNames) -> list[str]:
    if names is None:
        return []
    keys: list[str] = []
    for name in names if isinstance(names, list | tuple) else [names]:
        wanted = _key(name)
        found = [key for key, text in shown.items() if wanted in (key, _key(text))]
        if not found and wanted in YES_NO:
            found = [key for key in shown if YES_NO.get(key) == YES_NO[wanted]]
        if not found:
            hint = suggestion(str(name), shown.values())
            raise TreesurrError(f'Column "{column}" has no arm "{name}". {hint}')
        if len(found) > 1:
            raise TreesurrError(
                f'In column "{column}", "{name}" could mean the codes {listing(found)}. '
                "Name the arm by a code or label that only it has."
            )
        keys += found
    return list(dict.fromkeys(keys))


# --------------------------------------------------------------------------------------------------
# How subjects were randomized, in a past study or a new trial: their strata and clusters.
# --------------------------------------------------------------------------------------------------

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
    caution_if_merged(find_column(frame, name))
    blank = Groups.read([frame], [name]).missing
    refuse_cells(find_column(frame, name), blank, f"which names no {what}. Fill it in.")


def caution_on_blank_strata(frame: pd.DataFrame, names: Sequence[str]) -> None:
    """Count the subjects for whom missing is a stratum of its own."""
    for name in names:
        caution_if_merged(find_column(frame, name))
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


# --------------------------------------------------------------------------------------------------
# The design: the columns that say how subjects were assigned, and what is known at baseline.
# --------------------------------------------------------------------------------------------------


@dataclass(frozen=True)
class Design:
    """The design of a past study or a new trial, with its columns spelt as in the table."""

    treatment: str
    treated: ArmNames
    control: ArmNames
    covariates: tuple[str, ...]
    strata: tuple[str, ...]
    cluster: str | None
    trial: str | None

    @classmethod
    def read(cls, frame: pd.DataFrame, given: DesignSettings, trial: str | None = None) -> Self:
        """Find the columns that are named. A past study may also have a column of trials."""

        def spelt(name: str) -> str:
            return str(find_column(frame, name).name)

        treatment, trial = spelt(given.treatment), None if trial is None else spelt(trial)
        return cls(
            treatment=treatment,
            treated=given.treated,
            control=given.control,
            covariates=expand(frame, given.covariates),
            strata=tuple(name for name in expand(frame, given.strata) if name != trial),
            cluster=None if given.cluster is None else spelt(given.cluster),
            trial=trial,
        )

    @property
    def grouping(self) -> tuple[str, ...]:
        """The columns of trials, strata and clusters."""
        return (*as_list(self.trial), *self.strata, *as_list(self.cluster))

    def arms(self, frame: pd.DataFrame) -> Arms:
        """Each row's arm."""
        return assign_arms(find_column(frame, self.treatment), self.treated, self.control)

    def groups(self, frames: Sequence[pd.DataFrame]) -> tuple[Groups, Groups, Groups]:
        """Each row's trial, stratum and cluster.

        Strata and clusters lie within trials, so two trials may use the same names for theirs.
        """
        within = as_list(self.trial)
        return (
            Groups.read(frames, within),
            Groups.read(frames, [*within, *self.strata]),
            Groups.read(frames, [*within, *as_list(self.cluster)]),
        )

    def randomization(self, frames: Sequence[pd.DataFrame], arms: Arms) -> Randomization:
        """How the subjects of the two `arms`, who are in the first table, were randomized."""
        _, strata, clusters = self.groups(frames)
        rows = np.flatnonzero(~np.isnan(arms.treatment))
        return Randomization(
            arms.treatment[rows] == 1,
            strata.take(rows),
            clusters.take(rows) if self.cluster else None,
        )


# --------------------------------------------------------------------------------------------------
# Several trials in one table: which can be used, and whether they share their units.
# --------------------------------------------------------------------------------------------------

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
