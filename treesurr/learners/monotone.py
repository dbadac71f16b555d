"""The direction in which a score follows each surrogate: as the user states it, or as it is."""

from collections.abc import Mapping

import numpy as np
from scipy import linalg, optimize

from treesurr.arrays import Floats, Integers
from treesurr.endpoint.record import Description
from treesurr.endpoint.rule import Answer, Branch, Rule, Tree
from treesurr.endpoint.wording import conditions
from treesurr.errors import TreesurrError, counted
from treesurr.learners.tuning import by_surrogate
from treesurr.report.findings import Finding
from treesurr.report.numbers import plain
from treesurr.search.problem import Node
from treesurr.study.study import Study

# --------------------------------------------------------------------------------------------------
# Leaf values in a stated order: which leaves must be compared, and least squares that obeys.
# --------------------------------------------------------------------------------------------------

LEAVES_AT_ONCE = 256


def leaves_in_line(above: Floats, at_most: Floats, variable: int) -> Integers:
    """The pairs of leaves (lower, higher) between which a rise in `variable` alone can move a row.

    Leaf ℓ holds the rows with above[ℓ, j] < value j ≤ at_most[ℓ, j]; both are (leaves, variables).
    A tree is monotone in the variable exactly when every such pair has its values in order.
    """
    reached = np.all(np.delete(above < at_most, variable, axis=1), axis=1)
    above, at_most, pairs = above.T.copy(), at_most.T.copy(), []
    for start in range(0, above.shape[1], LEAVES_AT_ONCE):
        lower = slice(start, start + LEAVES_AT_ONCE)
        in_line = at_most[variable, lower, None] <= above[variable]
        in_line &= reached[lower, None] & reached
        for j in set(range(len(above))) - {variable}:
            in_line &= (above[j, lower, None] < at_most[j]) & (above[j] < at_most[j, lower, None])
        pairs.append(np.argwhere(in_line) + np.array([start, 0]))
    return np.vstack(pairs)


def ordered_least_squares(
    gram: Floats, right: Floats, pairs: Integers, limits: tuple[float, float]
) -> Floats:
    """The v that minimizes v·gram·v − 2·right·v, within `limits` and with v[a] ≤ v[b] in `pairs`.

    The constraints hold exactly, not to a tolerance, so rounding the values cannot undo an order.
    """
    free, unit = np.linalg.solve(gram, right), np.eye(len(right))
    rows = np.vstack([unit[pairs[:, 1]] - unit[pairs[:, 0]], unit, -unit])
    floors = np.repeat([0.0, limits[0], -limits[1]], [len(pairs), len(unit), len(unit)])
    rows, floors = rows[np.isfinite(floors)], floors[np.isfinite(floors)]
    shortfall = floors - rows @ free
    if (shortfall <= 0).all():
        return free
    # With gram = R'R and z = R(v − free), this asks for the shortest z that meets the constraints.
    # Lawson and Hanson reduce that to non-negative least squares.
    inverse = linalg.inv(linalg.cholesky(gram))
    normals = rows @ inverse
    lengths = np.linalg.norm(normals, axis=1)
    scale = (shortfall / lengths).max()
    system = np.vstack([normals.T, shortfall / scale]) / lengths
    target = np.append(np.zeros(len(free)), 1.0)
    residual = system @ optimize.nnls(system, target, maxiter=100 * len(rows))[0] - target
    values = np.clip(free - scale * inverse @ residual[:-1] / residual[-1], *limits)
    while (values[pairs[:, 0]] > values[pairs[:, 1]]).any():
        np.maximum.at(values, pairs[:, 1], values[pairs[:, 0]])
    return values


# --------------------------------------------------------------------------------------------------
# The direction in which a score follows each surrogate: as the user states it, or as it is.
# --------------------------------------------------------------------------------------------------

Monotone = Mapping[str, int] | None


def directions_for(study: Study, monotone: Monotone) -> Integers:
    """For each surrogate: 1 if the score may not fall as it rises, −1 if it may not rise, or 0."""
    directions = np.zeros(len(study.surrogates), dtype=int)
    for j, direction in by_surrogate(study, "monotone", monotone, "1 or -1").items():
        if isinstance(direction, bool) or not np.isscalar(direction) or direction not in (1, 0, -1):
            raise TreesurrError(
                f'monotone gives {direction!r} for "{study.surrogates[j]}". Give 1 if the score '
                "must never fall as the value rises, or -1 if it must never rise."
            )
        directions[j] = direction
    return directions


def required_order(tree: Node, directions: Integers) -> Integers:
    """The pairs of leaves (a, b) that must have score a ≤ score b."""
    boxes = tree.boxes(len(directions))
    pairs = (leaves_in_line(*boxes, j)[:, ::sign] for j, sign in enumerate(directions) if sign)
    return np.vstack([np.empty((0, 2), dtype=int), *pairs])


def reversal_cautions(rule: Rule, description: Description) -> list[Finding]:
    """A caution, with an example, if the score both rises and falls along some surrogate."""
    reversals = {}
    for tree, name in ((part, name) for part in rule.trees for name in part.reads):
        branches = tree.branches()
        values = np.array([branch.value for branch in branches])
        pairs = leaves_in_line(*_boxes(tree), tree.reads.index(name))
        steps = values[pairs[:, 1]] - values[pairs[:, 0]]
        if steps.min(initial=0) < 0 < steps.max(initial=0):
            worst = np.argmin(steps if steps.sum() >= 0 else -steps)
            reversals[name] = abs(steps[worst]), [branches[leaf] for leaf in pairs[worst]]
    if not reversals:
        return []
    names = [variable.name for variable in rule.variables if variable.name in reversals]
    name = max(names, key=lambda each: reversals[each][0])
    low, high = reversals[name][1]

    def worded(answers: list[Answer]) -> str:
        return " and ".join(conditions(answers, rule, description))

    def valued(leaf: Branch) -> str:
        if rule.unit:
            return f"earns {counted(round(leaf.value), 'point')}"
        return f"scores {plain(leaf.value)} (leaf {leaf.number})"

    others = worded([a for a in (*low.answers, *high.answers) if a.variable != name])
    before, after = (
        worded([a for a in leaf.answers if a.variable == name]) for leaf in (low, high)
    )
    return [
        Finding.of(
            "score-reverses",
            columns=names,
            has_others=bool(others),
            others=others,
            before=before,
            value_before=valued(low),
            after=after,
            value_after=valued(high),
            rises=high.value < low.value,
        )
    ]


def _boxes(tree: Tree) -> tuple[Floats, Floats]:
    """The value of each variable that a leaf's subjects are above, and are at most."""
    names, branches = tree.reads, tree.branches()
    above, at_most = (np.full((len(branches), len(names)), end) for end in (-np.inf, np.inf))
    for leaf, branch in enumerate(branches):
        for answer in branch.answers:
            place = leaf, names.index(answer.variable)
            if answer.yes:
                at_most[place] = min(at_most[place], answer.threshold)
            else:
                above[place] = max(above[place], answer.threshold)
    return above, at_most
