"""The effect that a sampling learner matches, and the groups of subjects in which it does so."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from treesurr.arrays import Floats, Integers
from treesurr.errors import TreesurrError, caution, suggestion
from treesurr.nuisance.draws import Draws
from treesurr.study.censoring import inverse
from treesurr.study.roles import as_list
from treesurr.study.study import Study
from treesurr.tables.words import normalized

# The effect counts as varying if its variance is this many times what the draws' noise gives.
VARYING = 1.25


@dataclass(frozen=True, eq=False)
class Matching:
    """Draws, and the covariates on which their effect is matched; None for all of them."""

    draws: Draws
    moderators: Floats | None

    @property
    def everyone(self) -> Integers:
        """The rows of all subjects."""
        return np.arange(len(self.draws.cohort))

    def groups(self, rows: Integers) -> Integers:
        """A group number for each of `rows`: their own, or that of their cell of the moderators.
        No cell spans two trials.

        Averaging the draws within a cell averages out the other covariates, which still adjust for
        confounding through the sampler and ĥ.
        """
        if self.moderators is None:
            return np.arange(len(rows))
        values, groups = self.moderators[rows], np.empty(len(rows), dtype=np.int64)
        standard = values / np.where(values.std(axis=0) > 0, values.std(axis=0), 1.0)
        smallest = max(10, round(np.sqrt(len(rows)) / 2))
        trial = self.draws.cohort.trial[rows]
        trials = (np.flatnonzero(trial == number) for number in np.unique(trial))
        cells = (cell for part in trials for cell in _cells(standard, part, smallest))
        for number, cell in enumerate(cells):
            groups[cell] = number
        return groups

    @cached_property
    def weights(self) -> Floats:
        """ω, with inverse-probability weights for having no intercurrent event (gate)."""
        cohort, passing = self.draws.cohort, self.draws.passing
        own_arm = passing[np.arange(len(cohort)), cohort.treatment.astype(int)]
        return cohort.weight * inverse(own_arm)

    def contrast(self, by_arm: Floats) -> Floats:
        """The effect (n, m) on values whose means over each arm's draws are `by_arm` (n, 2, m).

        An arm counts as far as the subject would pass the gates in it. Behind a gate the score is
        fixed, so there is nothing to match.
        """
        present = self.draws.passing[:, :, None] * by_arm
        return present[:, 1] - present[:, 0]

    def group_means(
        self, rows: Integers, values: Floats, groups: Integers | None = None
    ) -> tuple[Floats, Floats]:
        """Each group's share of the weight of `rows`, and its weighted mean of `values` (n, m)."""
        groups, weights = self.groups(rows) if groups is None else groups, self.weights[rows]
        totals = np.bincount(groups, weights)
        sums = np.column_stack([np.bincount(groups, weights * column) for column in values[rows].T])
        return totals / totals.sum(), sums / totals[:, None]

    @property
    def effects(self) -> Floats:
        """τ̂: each subject's effect on ĥ, measured from ĥ's mean as the scores will be."""
        centred = self.draws.arm_means[:, :, None] - self.draws.centre[-1]
        return self.contrast(centred)[:, 0]


def matching_for(study: Study, draws: Draws, moderators: str | Iterable[str] | None) -> Matching:
    """Check the moderators, and caution if only the average effect can be matched."""
    names = as_list(study.covariates if moderators is None else moderators)
    known = {normalized(name): name for name in study.covariates}
    for name in names:
        if normalized(name) not in known:
            hint = suggestion(str(name), study.covariates)
            raise TreesurrError(f'The moderator "{name}" is not among the covariates. {hint}')
    chosen = [
        normalized(covariate.variable.name) in map(normalized, names) for covariate in study.coding
    ]
    columns = np.repeat(chosen, [covariate.width for covariate in study.coding]).astype(bool)
    on_all = bool(chosen) and all(chosen)
    matching = Matching(draws, None if on_all else draws.cohort.covariates[:, columns])
    if not (names or study.trial) or not _effect_varies(matching):
        cause = 2 if names else 1 if study.covariates else 0
        caution("average-effect-only", cause=cause)
    return matching


def _effect_varies(matching: Matching) -> bool:
    draws, rows = matching.draws, matching.everyone
    if draws.n_draws == 1:
        return True
    shares, effects = matching.group_means(rows, matching.effects[:, None])
    weights, groups = matching.weights, matching.groups(rows)
    noise = draws.arm_squares.sum(axis=1) / (draws.n_draws - 1) / draws.n_draws
    expected = np.bincount(groups, weights**2 * noise) / np.bincount(groups, weights) ** 2
    return bool(
        shares @ (effects[:, 0] - shares @ effects[:, 0]) ** 2 > VARYING * shares @ expected
    )


def _cells(values: Floats, rows: Integers, smallest: int) -> list[Integers]:
    """Halve the rows on the column that varies most among them, while both halves stay large."""
    for column in np.argsort(-values[rows].std(axis=0).round(9), kind="stable"):
        here = values[rows, column]
        for low in (here <= np.median(here), here < np.median(here)):
            if smallest <= low.sum() <= len(rows) - smallest:
                return _cells(values, rows[low], smallest) + _cells(values, rows[~low], smallest)
    return [rows]
