"""The branches of the exact search, their frontiers, and the cache that joins the two."""

import threading
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from treesurr.arrays import Codes, Floats, Integers
from treesurr.search.kernels import gathered, join_sides
from treesurr.search.problem import TIE
from treesurr.search.tree import divided

Conditions: TypeAlias = frozenset[tuple[int, int, int]]  # each is (variable, side, cut)

ROUGH = 0  # the depth under which the cache keeps rough frontiers of three levels
CACHE_BYTES = 256 * 2**20
ENTRY_BYTES = 1500  # what Python needs for an entry, beside the numbers in its arrays


def narrowed(conditions: Conditions, variable: int, side: int, cut: int) -> Conditions:
    """One condition more. A later cut on the same side is tighter, so it replaces the earlier."""
    kept = [condition for condition in conditions if condition[:2] != (variable, side)]
    return frozenset([*kept, (variable, side, cut)])


@dataclass(frozen=True)
class Branch:
    """Some rows, and the conditions that select them."""

    rows: Integers
    conditions: Conditions = frozenset()

    def child(self, columns: Codes, variable: int, side: int, cut: int) -> "Branch":
        rows = divided(columns[variable], self.rows, cut)[side]
        return Branch(rows, narrowed(self.conditions, variable, side, cut))

    def table(self, columns: Codes, stats: Floats) -> tuple[Codes, Floats]:
        """These rows of the `columns` and `stats` of all rows."""
        if not self.conditions:
            return columns, stats
        return gathered(columns, self.rows), stats.take(self.rows, axis=0)


@dataclass(frozen=True)
class Frontier:
    """For k + 1 leaves: the best merit, and that tree's (variable, cut, leaves on the yes side).

    The merits of a rough frontier, which comes from the screen, may be off by `error`.
    """

    merits: Floats
    choices: Integers
    error: float

    @staticmethod
    def joining(
        sides: Floats, cuts: Integers, as_leaf: float, size: int, error: float = 0.0
    ) -> "Frontier":
        """The frontier up to `size` leaves, given the best merits on the `sides` of each cut."""
        frontier = Frontier(np.empty(size), np.zeros((size, 3), dtype=np.int64), error)
        frontier.merits[0] = as_leaf
        join_sides(sides, cuts, TIE, frontier.merits, frontier.choices)
        return frontier


class Cache:
    """Frontiers by branch and depth, within CACHE_BYTES. What is dropped is solved again.

    Conditions are a set, so a branch reached in any order has one entry.
    """

    def __init__(self) -> None:
        self.by_depth: dict[int, dict[Conditions, Frontier]] = {}
        self.sizes: dict[int, int] = {}
        self.lock = threading.Lock()

    def get(self, conditions: Conditions, depth: int) -> Frontier | None:
        return self.by_depth.get(depth, {}).get(conditions)

    def put(self, conditions: Conditions, depth: int, frontier: Frontier) -> None:
        size = ENTRY_BYTES + frontier.merits.nbytes + frontier.choices.nbytes
        with self.lock:
            self.by_depth.setdefault(depth, {})[conditions] = frontier
            self.sizes[depth] = self.sizes.get(depth, 0) + size
            while sum(self.sizes.values()) > CACHE_BYTES:
                shallowest = min(self.sizes)  # these are the quickest to solve again
                del self.by_depth[shallowest], self.sizes[shallowest]
