"""The scores of a tree's leaves that minimize the sampling objective, given its splits."""

from dataclasses import dataclass

import numpy as np

from treesurr.arrays import Codes, Floats, Integers
from treesurr.learners.matching import Matching
from treesurr.learners.monotone import required_order
from treesurr.nuisance.draws import Draws
from treesurr.search.ordering import ordered_least_squares
from treesurr.search.tree import Node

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
) -> Scored:
    """Minimize Σ Ω (τ̂ − D·v)² + anchor · mean (ĥ − baseline − f)² over the leaf values v.

    `drawn` (n, 2, L, d) has the draws' bin codes, and `baseline` a number for each subject. The
    values keep to `directions` and stay within `limits`. `average_weight` is the Ω of further
    groups: one for each trial, which holds all its subjects, as far as treatment does move them.
    """
    draws, level = matching.draws, matching.draws.centre[-1]
    weights = draws.cohort.weight / draws.cohort.weight.sum()
    centres = np.broadcast_to(level + baseline, weights.shape)
    occupancy, moments = _in_leaves(tree, drawn, draws, weights, centres)

    by_subject = np.column_stack([matching.contrast(occupancy), matching.effects])
    shares, means = matching.group_means(matching.everyone, by_subject)
    trials = np.unique(draws.cohort.trial, return_inverse=True)[1]
    trial_shares, trial_means = matching.group_means(matching.everyone, by_subject, trials)
    real = _beyond_chance(draws, trials, occupancy)
    shares = np.append(shares, average_weight * real * trial_shares)
    means = np.vstack([means, trial_means])
    contrasts, effects = np.sqrt(shares)[:, None] * means[:, :-1], np.sqrt(shares) * means[:, -1]

    mass = weights @ occupancy.mean(axis=1)
    own = tree.leaf_values() - level
    hold = EMPTY_LEAF_MASS * (mass == 0)

    gram = contrasts.T @ contrasts + anchor * np.diag(mass + hold)
    right = contrasts.T @ effects + anchor * (moments + hold * own)
    # Shifting all scores costs J next to nothing. So that neither a limit nor a gate moves them
    # all, a last term holds their mean at the outcome's, where it lies anyway without those.
    firm = 1 + average_weight
    held = gram + firm * np.outer(mass, mass), right + firm * mass * moments.sum()
    free = np.linalg.solve(*held)
    order = required_order(tree, directions)
    values = ordered_least_squares(held[0], held[1] + level * held[0].sum(axis=1), order, limits)

    centred = values - level
    squares = draws.arm_squares / draws.n_draws + (draws.arm_means - centres[:, None]) ** 2
    constant = effects @ effects + anchor * weights @ squares.mean(axis=1)
    objective = max(float(constant + centred @ gram @ centred - 2 * right @ centred), 0.0)
    constrained = bool(np.abs(centred - free).max() > 1e-6 * np.ptp(free) > 0)
    against = "the data go against the directions stated in monotone, so all its scores tie"
    why = against if constrained and directions.any() else None
    return Scored(tree.with_values(iter(values.tolist())), objective, constrained, why)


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
