"""What each further leaf or cut buys: a tree and a point table at several sizes."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from sklearn.base import clone

from treesurr.evaluation.comparing.forms import Profile, profile_of
from treesurr.evaluation.comparing.standings import Standings
from treesurr.learners.bound import BoundTree
from treesurr.learners.point_table import PointTable
from treesurr.learners.tuning import grid

LEAVES, CUTS = (2, 3, 4, 6, 8), (2, 4, 8, 16, 24)


@dataclass(frozen=True)
class Resized:
    """A learner at other sizes, each under a name that no compared method has."""

    method: str
    learners: dict[str, Any]

    def profiles(self, standings: Standings, matter: tuple[str, ...]) -> tuple[Profile, ...]:
        """One for each size that was reached, the method as it was compared among them."""
        found = [profile_of(standings, name, matter) for name in (*self.learners, self.method)]
        by_size = {each.entry.size or 0: each for each in found}
        return tuple(by_size[size] for size in sorted(by_size))


def resized(learners: Mapping[str, Any]) -> list[Resized]:
    """The first adjusted or bound tree, and the first point table.

    Other trees are too slow to learn again, or have no limit on their leaves.
    """
    found, mark = [], "+" * max(map(len, learners))
    for kind, settings_for in ((BoundTree, _tree_settings), (PointTable, _table_settings)):
        for name in [name for name, each in learners.items() if isinstance(each, kind)][:1]:
            learner, own = learners[name], learners[name].get_params(deep=False)
            others = {
                f"{name}{mark}{number}": clone(learner).set_params(**settings)
                for number, settings in enumerate(settings_for(learner))
                if any(repr(own[key]) != repr(value) for key, value in settings.items())
            }
            found.append(Resized(name, others))
    return found


def _tree_settings(tree: BoundTree) -> Iterator[dict[str, Any]]:
    """Depth 3 is slow with many surrogates, so it is tried only if the learner allows it."""
    deepest = 3 if grid("max_depth", tree.max_depth, [3], rising=True)[-1] >= 3 else 2
    for leaves in LEAVES:
        depth = min(leaves - 1, deepest)
        if leaves == 2**depth:
            yield {"max_depth": depth, "max_leaves": None, "leaf_penalty": 0.0}
        elif leaves < 2**depth and tree.solver != "pydl85":  # which takes no limit on leaves
            yield {"max_depth": depth, "max_leaves": leaves, "leaf_penalty": 0.0}


def _table_settings(_: PointTable) -> Iterator[dict[str, Any]]:
    return ({"max_cuts": cuts, "solver": "native"} for cuts in CUTS)
