"""Matching the treatment effect: its groups, the leaf scores, and keeping off decoys."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from treesurr.arrays import Codes, Flags, Floats, Integers
from treesurr.errors import TreesurrError, caution, collecting, listing, pass_on, suggestion
from treesurr.learners.base import Solution
from treesurr.learners.locking import scores_on
from treesurr.learners.monotone import ordered_least_squares, required_order
from treesurr.nuisance.draws import Draws
from treesurr.nuisance.fitted import FittedNuisances
from treesurr.search.problem import Node
from treesurr.study.censoring import inverse
from treesurr.study.cohort import Cohort
from treesurr.study.roles import as_list
from treesurr.study.study import Study
from treesurr.tables.words import normalized

# --------------------------------------------------------------------------------------------------
# The effect that a sampling learner matches, and the groups of subjects in which it does so.
# --------------------------------------------------------------------------------------------------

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


# --------------------------------------------------------------------------------------------------
# The scores of a tree's leaves that minimize the sampling objective, given its splits.
# --------------------------------------------------------------------------------------------------

SMALLEST_ANCHOR = 1e-6
# A leaf that no draw reaches is held at the value that it came with, by this much weight.
EMPTY_LEAF_MASS = 1e-9


@dataclass(frozen=True)
class Scored:
    """A tree with its scores, their objective J, and whether a constraint changed any."""

    tree: Node
    objective: float
    constrained: bool
    why_constant: str | None


def score_leaves(
    tree: Node,
    drawn: Codes,
    matching: Matching,
    anchor: float,
    directions: Integers,
    *,
    baseline: Floats | float = 0.0,
    average_weight: float = 0.0,
    limits: tuple[float, float] = (-np.inf, np.inf),
    two_scores: bool = False,
    fixed: Flags | None = None,
) -> Scored:
    """Minimize Σ Ω (τ̂ − D·v)² + anchor · mean (ĥ − baseline − f)² over the leaf values v.

    `drawn` (n, 2, L, d) has the draws' bin codes, and `baseline` a number for each subject. The
    values keep to `directions` and stay within `limits`. `average_weight` is the Ω of further
    groups: one for each trial, which holds all its subjects, as far as treatment does move them.
    With `two_scores`, the tree has at most two values already. Leaves that share one go on doing
    so, and the two keep their order, which is all that `directions` then need. Leaves that are
    `fixed` keep their values; the others then follow no direction.
    """
    draws, level = matching.draws, matching.draws.centre[-1]
    weights = draws.cohort.weight / draws.cohort.weight.sum()
    centres = np.broadcast_to(level + baseline, weights.shape)
    occupancy, moments = _in_leaves(tree, drawn, draws, weights, centres)
    start, score_of = tree.leaf_values(), np.arange(tree.n_leaves)
    order = required_order(tree, directions)
    if two_scores:
        start, score_of = np.unique(start, return_inverse=True)
        sharing, order = np.eye(len(start))[score_of], np.array([[0, 1]])[: len(start) - 1]
        occupancy, moments = occupancy @ sharing, moments @ sharing

    by_subject = np.column_stack([matching.contrast(occupancy), matching.effects])
    shares, means = matching.group_means(matching.everyone, by_subject)
    trials = np.unique(draws.cohort.trial, return_inverse=True)[1]
    trial_shares, trial_means = matching.group_means(matching.everyone, by_subject, trials)
    real = _beyond_chance(draws, trials, occupancy)
    shares = np.append(shares, average_weight * real * trial_shares)
    means = np.vstack([means, trial_means])
    contrasts, effects = np.sqrt(shares)[:, None] * means[:, :-1], np.sqrt(shares) * means[:, -1]

    mass = weights @ occupancy.mean(axis=1)
    own = start - level
    hold = EMPTY_LEAF_MASS * (mass == 0)

    gram = contrasts.T @ contrasts + anchor * np.diag(mass + hold)
    right = contrasts.T @ effects + anchor * (moments + hold * own)
    # Shifting all scores costs J next to nothing. So that neither a limit nor a gate moves them
    # all, a last term holds their mean at the outcome's, where it lies anyway without those.
    firm = 1 + average_weight
    held = gram + firm * np.outer(mass, mass), right + firm * mass * moments.sum()
    free = np.linalg.solve(*held)
    if fixed is None or not fixed.any():
        values = ordered_least_squares(held[0], held[1] + level * held[0].sum(1), order, limits)
    else:  # The fixed values set the level, so no term need hold it.
        values, rest = start.copy(), (right - gram @ (start * fixed - level))[~fixed]
        values[~fixed] = ordered_least_squares(gram[~fixed][:, ~fixed], rest, order[:0], limits)

    centred = values - level
    squares = draws.arm_squares / draws.n_draws + (draws.arm_means - centres[:, None]) ** 2
    constant = effects @ effects + anchor * weights @ squares.mean(axis=1)
    objective = max(float(constant + centred @ gram @ centred - 2 * right @ centred), 0.0)
    constrained = bool(np.abs(centred - free).max() > 1e-6 * np.ptp(free) > 0)
    against = "the data go against the directions stated in monotone, so all its scores tie"
    why = against if constrained and directions.any() else None
    if constrained and two_scores:
        why = "treatment moves the response rate against its effect on the outcome"
    return Scored(tree.with_values(iter(values[score_of].tolist())), objective, constrained, why)


def _in_leaves(
    tree: Node, drawn: Codes, draws: Draws, weights: Floats, centres: Floats
) -> tuple[Floats, Floats]:
    """The share (n, 2, leaves) of draws in each leaf, and each leaf's Σ weight · (ĥ − centre)."""
    (n, _, n_draws, d), size = drawn.shape, tree.n_leaves
    occupancy, moments = np.empty((n, 2, size)), np.zeros(size)
    for rows in draws.batches():
        leaves = tree.leaf_indices(drawn[rows].reshape(-1, d)).reshape(-1, n_draws)
        cells = (leaves + size * np.arange(len(leaves))[:, None]).ravel()
        labels = (draws.outcomes[rows] - centres[rows, None, None]).ravel()
        counts, sums = (np.bincount(cells, each, len(leaves) * size) for each in (None, labels))
        occupancy[rows] = counts.reshape(-1, 2, size) / n_draws
        moments += weights[rows].repeat(2) @ sums.reshape(-1, size) / (2 * n_draws)
    return occupancy, moments


def _beyond_chance(draws: Draws, trials: Integers, occupancy: Floats) -> Floats:
    """For each trial, the share of its arms' χ² between leaves that chance does not explain.

    To match an average effect that is all noise, the scores would have to be bent out of shape.
    """
    shares = []
    for trial in range(trials.max() + 1):
        control, treated = occupancy[trials == trial].mean(axis=0)
        arms, either = draws.cohort.treatment[trials == trial], (control + treated) / 2
        gaps = (treated - control)[either > 0] ** 2 / either[either > 0]
        chi_squared, by_chance = gaps.sum() * len(arms) / draws.share * arms.var(), len(gaps) - 1
        shares.append(1 - by_chance / chi_squared if chi_squared > by_chance else 0.0)
    return np.array(shares)


# --------------------------------------------------------------------------------------------------
# Keeping a tree off surrogates that only stand in for others.
#
# The baseline term takes away a decoy's tie to the outcome through the covariates. A decoy may also
# sum up several true mediators, since the same covariates and the same treatment move them all. A
# small tree would then ask about it in their place, although ĥ, which reads them all, ignores it.
# --------------------------------------------------------------------------------------------------

# A decoy moves ĥ by less than the first share of what it moves the score, and by less than the
# second share of what the most important surrogate moves ĥ.
UNFOUNDED, SLIGHT = 1 / 2, 1 / 4
MOST_SUBJECTS = 2000


def without_decoys(
    study: Study,
    fitted: FittedNuisances,
    thresholds: Sequence[Floats],
    learn: Callable[[Sequence[Floats]], Solution],
    *,
    named: bool = False,
) -> Solution:
    """Learn a tree on these thresholds; then again without those of any decoy that it follows.

    If the user has `named` the surrogates to read, a decoy among them stays, with a caution.
    """
    cohort, of_outcome = fitted.once(("sensitivity",), partial(outcome_sensitivity, study, fitted))
    allowed = np.ones(len(thresholds), dtype=bool)
    while True:
        kept = [cuts if ok else cuts[:0] for cuts, ok in zip(thresholds, allowed, strict=True)]
        with collecting() as cautions:
            solution = learn(kept)
        of_score = _sensitivity(cohort, partial(scores_on, solution.rule, study))
        decoys = of_outcome < np.minimum(UNFOUNDED * of_score, SLIGHT * of_outcome.max(initial=0))
        if named or not decoys.any():
            break
        allowed &= ~decoys
    pass_on(*cautions)
    if decoys.any():
        caution("decoys-named", columns=[study.surrogates[j] for j in np.flatnonzero(decoys)])
    if allowed.all():
        return solution
    names = [name for name, ok in zip(study.surrogates, allowed, strict=True) if not ok]
    times = {each.time for each in study.gating.event_times}
    shown = [f"{name} (the time, not the event)" if name in times else name for name in names]
    caution("decoys-left-out", columns=names, decoys=shown)
    told = f"Left out of the search, as likely decoys: {listing(shown)}."
    status = solution.status.model_copy(update={"claim": f"{solution.status.claim} {told}"})
    return replace(solution, status=status, chosen=solution.chosen | {"decoys": names})


def outcome_sensitivity(study: Study, fitted: FittedNuisances) -> tuple[Cohort, Floats]:
    """A sample of the trial population, and how far each surrogate moves ĥ in it."""
    everyone, model = study.treatment_cohort, fitted.outcome.model
    assert model is not None
    rows = np.random.default_rng(fitted.seed).permutation(np.flatnonzero(everyone.in_population))
    cohort = everyone.take(rows[:MOST_SUBJECTS])
    return cohort, _sensitivity(cohort, lambda subjects: model.predict(subjects.predictors))


def _sensitivity(cohort: Cohort, function: Callable[[Cohort], Floats]) -> Floats:
    """For each surrogate, the mean size of the function's change if it is another subject's."""
    before, changes = function(cohort), []
    for j in range(cohort.surrogates.shape[1]):
        swapped = cohort.surrogates.copy()
        swapped[:, j] = np.roll(swapped[:, j], 1)
        changes.append(np.abs(function(replace(cohort, surrogates=swapped)) - before).mean())
    return np.array(changes)
