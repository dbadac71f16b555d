"""The direction in which a score follows each surrogate: as the user states it, or as it is."""

from collections.abc import Mapping

import numpy as np

from treesurr.arrays import Floats, Integers
from treesurr.endpoint.parts import Answer, Branch, Tree
from treesurr.endpoint.record import Description
from treesurr.endpoint.rule import Rule
from treesurr.endpoint.rule_text import conditions
from treesurr.errors import TreesurrError, counted
from treesurr.figures import plain
from treesurr.findings.finding import Finding
from treesurr.learners.splitting import by_surrogate
from treesurr.search.ordering import leaves_in_line
from treesurr.search.tree import Node
from treesurr.study.study import Study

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
