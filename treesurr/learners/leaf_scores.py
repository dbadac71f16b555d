"""The scores of a tree's leaves that minimize the sampling objective, given its splits."""

from dataclasses import dataclass

import numpy as np

from treesurr.arrays import Codes, Floats, Integers
from treesurr.learners.matching import Matching
from treesurr.learners.monotone import required_order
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
    values keep to `directions` and stay within `limits`. `average_weight` is the Ω of one more
    group, which holds everyone.
    """
    draws, size = matching.draws, tree.n_leaves
    n, _, n_draws, d = drawn.shape
    leaves = tree.leaf_indices(drawn.reshape(-1, d)).reshape(n, 2, n_draws)
    cells = leaves + size * np.arange(2 * n).reshape(n, 2, 1)
    occupancy = np.bincount(cells.ravel(), minlength=2 * n * size).reshape(n, 2, size) / n_draws
    level = draws.centre[-1]

    by_subject = np.column_stack([occupancy[:, 1] - occupancy[:, 0], matching.effects])
    shares, means = matching.group_means(matching.everyone, by_subject)
    shares, means = np.append(shares, average_weight), np.vstack([means, shares @ means])
    contrasts, effects = np.sqrt(shares)[:, None] * means[:, :-1], np.sqrt(shares) * means[:, -1]

    weights = draws.cohort.population_weight / draws.cohort.population_weight.sum()
    labels = draws.outcomes - level - np.reshape(baseline, (-1, 1, 1))
    mass = weights @ occupancy.mean(axis=1)
    weighted = weights[:, None, None] * labels / (2 * n_draws)
    moments = np.bincount(leaves.ravel(), weighted.ravel(), size)
    own = np.array([leaf.value for leaf, _ in tree.leaves(drawn[0, 0], np.arange(0))]) - level
    hold = EMPTY_LEAF_MASS * (mass == 0)

    gram = contrasts.T @ contrasts + anchor * np.diag(mass + hold)
    right = contrasts.T @ effects + anchor * (moments + hold * own)
    free = np.linalg.solve(gram, right)
    # Shifting all scores costs J next to nothing, so without this term a limit would move the
    # level rather than the one score. The free solution already has the outcome's level.
    held = gram + np.outer(mass, mass), right + mass * (mass @ free + level) + level * gram.sum(1)
    values = ordered_least_squares(*held, required_order(tree, directions), limits)

    centred = values - level
    constant = effects @ effects + anchor * weights @ (labels**2).mean(axis=(1, 2))
    objective = max(float(constant + centred @ gram @ centred - 2 * right @ centred), 0.0)
    constrained = bool(np.abs(centred - free).max() > 1e-6 * np.ptp(free) > 0)
    against = "the data go against the directions stated in monotone, so all its scores tie"
    why = against if constrained and directions.any() else None
    return Scored(tree.with_values(iter(values.tolist())), objective, constrained, why)
