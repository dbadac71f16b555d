"""The sampling tree's search: exhaustive to depth two, local beyond."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from time import monotonic
from typing import Literal, TypeAlias

import numpy as np

from treesurr import progress
from treesurr.arrays import Floats
from treesurr.search import sampling_objective
from treesurr.search.problem import Node, TreeLimits
from treesurr.search.sampling_objective import (
    EVERYWHERE,
    MASS,
    MOMENT,
    Box,
    SamplingProblem,
    is_allowed,
)
from treesurr.search.simd import aligned

# --------------------------------------------------------------------------------------------------
# Every tree of depth two or less, rated exactly.
#
# Under a root cut, splitting the yes side adds one column to the normal equations and splitting the
# no side another. With the root's two leaves projected out, each pair is a 2 × 2 system.
# --------------------------------------------------------------------------------------------------

LEAF = Node(0.0)
GROUPS_PER_BLOCK = 256


def best_under_each_root(
    problem: SamplingProblem, min_subjects: int, most_leaves: int
) -> Iterator[list[tuple[float, Node]]]:
    """For each root cut in turn, the best tree of each size up to `most_leaves`, with its merit."""
    whole = problem.cut_totals(EVERYWHERE)
    for root in range(problem.n_cuts):
        yes = problem.cut_totals(frozenset({(root, True)}))
        totals = np.stack([yes, whole - yes])
        if is_allowed(totals[:, :, -1].T, min_subjects).all():
            yield _best_under(problem, root, totals, min_subjects)[: most_leaves - 1]
        else:
            yield []


def _products(problem: SamplingProblem, root: int) -> tuple[Floats, Floats, Floats]:
    """Products of the columns (side of root, yes side of each cut), a block of groups at a time.

    They are: with themselves (2, P); yes side with no side (P, P); and with the root's two leaves
    and τ̂ (2, P, 3).
    """
    boxes = [frozenset({(root, answer)}) for answer in (True, False)]
    regions = [problem.region(box) for box in boxes]
    known = np.column_stack([*map(problem.contrast, boxes), problem.effects])
    n_cuts, starts = problem.masks.shape[2], problem.starts
    squares, across = np.zeros((2, n_cuts)), np.zeros((n_cuts, n_cuts))
    with_known, room = np.zeros((2, n_cuts, 3)), aligned((2, GROUPS_PER_BLOCK, n_cuts), np.float64)
    for first in range(0, len(known), GROUPS_PER_BLOCK):
        block = known[first : first + GROUPS_PER_BLOCK]
        columns = room[:, : len(block)]
        for region, out in zip(regions, columns, strict=True):
            sampling_objective.cut_contrasts(
                problem.masks,
                region,
                np.uint64(0),
                problem.scales,
                problem.groups,
                starts,
                first,
                out,
            )
        squares += np.einsum("sgp,sgp->sp", columns, columns)
        across += columns[0].T @ columns[1]
        with_known += columns.transpose(0, 2, 1) @ block
    real = slice(problem.n_cuts)
    return squares[:, real], across[real, real], with_known[:, real]


def _best_under(
    problem: SamplingProblem, root: int, totals: Floats, min_subjects: int
) -> list[tuple[float, Node]]:
    """`totals` (2, 4, P + 1) are the cut totals on each side of the root."""
    leaves = [(frozenset({(root, side == 0)}), totals[side, :, -1]) for side in (0, 1)]
    _, gram, right = problem.equations(leaves)
    values = np.linalg.solve(gram, right)
    squares, across, with_known = _products(problem, root)
    inner, mass = totals[:, :, :-1], problem.anchor * totals[:, MASS, :-1]
    with_leaves = with_known[..., :2] + mass[..., None] * np.eye(2)[:, None]
    projected = with_leaves @ np.linalg.inv(gram)

    sides = (inner, totals[:, :, -1:] - inner)
    allowed = np.all([is_allowed(side.swapaxes(0, 1), min_subjects) for side in sides], axis=0)
    length = np.where(allowed, squares + mass - (projected * with_leaves).sum(axis=2), np.nan)
    residual = with_known[..., 2] + problem.anchor * inner[:, MOMENT] - with_leaves @ values
    overlap = across - projected[0] @ with_leaves[1].T
    with np.errstate(divide="ignore", invalid="ignore"):
        single = residual**2 / length
        slope = overlap / length[0][:, None]
        second = (residual[1] - slope * residual[0][:, None]) ** 2 / (length[1] - slope * overlap)

    def twig(cut: int) -> Node:
        return problem.split(cut, LEAF, LEAF)

    base = float(right @ values)
    gain, (side, cut) = _first_best(single, problem.tie)
    three = problem.split(root, *((twig(cut), LEAF) if side == 0 else (LEAF, twig(cut))))
    both, cuts = _first_best(single[0][:, None] + second, problem.tie)
    four = problem.split(root, *map(twig, cuts))
    return [(base, twig(root)), (base + gain, three), (base + both, four)]


def _first_best(gains: Floats, tie: float) -> tuple[float, tuple[int, int]]:
    gains = np.where(np.isfinite(gains), gains, -np.inf)
    row, column = divmod(int(np.argmax(gains >= gains.max() - tie)), gains.shape[1])
    return float(gains[row, column]), (row, column)


# --------------------------------------------------------------------------------------------------
# Greedy growth by exact gain, then changes to splits and subtrees until none improves the tree.
# --------------------------------------------------------------------------------------------------

# The answers that lead from the root to a node.
Path: TypeAlias = tuple[bool, ...]

SIDE_FLIPS = {True: 0, False: 2**64 - 1}


class LocalSearch:
    """Improves trees within the limits. `best` is the best tree that it has settled on so far."""

    def __init__(
        self,
        problem: SamplingProblem,
        max_depth: int,
        most_leaves: int,
        min_subjects: int,
        check_time: Callable[[], None],
    ) -> None:
        self.problem, self.max_depth, self.most_leaves = problem, max_depth, most_leaves
        self.min_subjects, self.check_time = min_subjects, check_time
        self.merit = cache(lambda tree: problem.merit(tree, min_subjects))
        # Not a cache of the method, whose cycle would keep the problem's arrays in memory.
        self._known: dict[tuple[Node, Path, Node, Node], Floats] = {}
        self.best = LEAF

    def offer(self, tree: Node) -> None:
        """Keep the tree if it beats the best so far."""
        if self._beats(tree, self.best):
            self.best = tree

    def _beats(self, tree: Node, other: Node) -> bool:
        return self.merit(tree) > self.merit(other) + self.problem.tie

    def grown(self, tree: Node) -> Node:
        """Add the split with the largest exact gain, again and again, while one gains anything."""
        while tree.n_leaves < self.most_leaves:
            best = tree
            for path, node in nodes(tree):
                if node.is_leaf and len(path) < self.max_depth:
                    candidate = self._with_best_cut(tree, path, LEAF, LEAF)
                    best = candidate if self._beats(candidate, best) else best
            if best is tree:
                break
            tree = best
        return tree

    def with_best_splits(self, tree: Node) -> Node:
        """Give each split in turn its best cut, keeping all others, until none changes."""
        while True:
            before = tree = self.grown(tree)
            for path, _ in [(path, node) for path, node in nodes(tree) if not node.is_leaf]:
                candidate = self._with_best_cut(tree, path, *node_at(tree, path).children)
                tree = candidate if self._beats(candidate, tree) else tree
            self.offer(tree)
            if tree is before:
                return tree

    def with_best_subtrees(self, tree: Node) -> Node:
        """Cut off each subtree in turn and regrow the tree, until that improves nothing."""
        while True:
            paths = [path for path, node in nodes(tree) if path and not node.is_leaf]
            regrown = (self.with_best_splits(grafted(tree, path, LEAF)) for path in paths)
            better = next((other for other in regrown if self._beats(other, tree)), None)
            if better is None:
                return tree
            tree = better

    def pruned(self, tree: Node) -> Node:
        """Without any split that gains nothing."""
        for path, node in nodes(tree):
            for smaller in (grafted(tree, path, child) for child in node.children):
                if not self._beats(tree, smaller):
                    return self.pruned(smaller)
        return tree

    def _with_best_cut(self, tree: Node, path: Path, yes: Node, no: Node) -> Node:
        """The tree with `yes` and `no` hanging from the best cut at `path`, if any is allowed."""
        key = grafted(tree, path, LEAF), path, yes, no
        if (merits := self._known.get(key)) is None:
            merits = self._known[key] = self.cut_merits(*key)
        if merits.max() == -np.inf:
            return tree
        cut = int(np.argmax(merits >= merits.max() - self.problem.tie))
        return grafted(tree, path, self.problem.split(cut, yes, no))

    def cut_merits(self, trunk: Node, path: Path, yes: Node, no: Node) -> Floats:
        """The tree's exact merit for each cut that could join `yes` and `no` at the leaf `path`."""
        self.check_time()
        problem, here = self.problem, self._box_at(trunk, path)
        moving = [
            (box, side)
            for side, sub in ((True, yes), (False, no))
            for box in problem.boxes(sub, here)
        ]
        totals = np.array([problem.side_totals(box, side) for box, side in moving])
        allowed = is_allowed(totals.swapaxes(0, 1), self.min_subjects).all(axis=0)
        merits = np.full(problem.n_cuts, -np.inf)
        if not allowed.any():
            return merits

        others = [leaf for leaf in problem.leaves(trunk) if leaf[0] != here]
        columns, gram, right = problem.equations(others)
        n_kept, n_new = len(others), len(moving)
        regions = {box: problem.region(box) for box in {box for box, _ in moving}}
        products = sampling_objective.cut_products(
            problem.masks,
            np.array([regions[box] for box, _ in moving]),
            np.array([SIDE_FLIPS[side] for _, side in moving], dtype=np.uint64),
            problem.scales,
            problem.groups,
            problem.starts,
            columns,
        )
        products, totals = (
            x.transpose(2, 0, 1)[np.flatnonzero(allowed)] for x in (products, totals)
        )
        with_kept, lower = products[..., :n_kept], products[..., n_kept + 1 :]
        among = lower + np.tril(lower, -1).swapaxes(1, 2)
        among += problem.anchor * totals[..., MASS, None] * np.eye(n_new)
        # The kept leaves' values move too: project their columns out, then solve for the new.
        projected = with_kept @ np.linalg.inv(gram)
        residual = products[..., n_kept] + problem.anchor * totals[..., MOMENT] - projected @ right
        values = np.linalg.solve(among - projected @ with_kept.swapaxes(1, 2), residual[..., None])
        merits[allowed] = right @ np.linalg.solve(gram, right) + (residual * values[..., 0]).sum(1)
        return merits

    def _box_at(self, tree: Node, path: Path) -> Box:
        box = EVERYWHERE
        for yes in path:
            box |= {(self.problem.cut_number(tree), yes)}
            tree = tree.children[not yes]
        return box


def nodes(tree: Node, path: Path = ()) -> Iterator[tuple[Path, Node]]:
    """Every node with its path, each before those below it."""
    yield path, tree
    for child, yes in zip(tree.children, (True, False), strict=False):
        yield from nodes(child, (*path, yes))


def node_at(tree: Node, path: Path) -> Node:
    """The subtree at the end of the path."""
    return node_at(tree.children[not path[0]], path[1:]) if path else tree


def grafted(tree: Node, path: Path, subtree: Node) -> Node:
    """The tree with `subtree` in place of the one at `path`."""
    if not path:
        return subtree
    child = grafted(tree.children[not path[0]], path[1:], subtree)
    yes, no = (child, tree.no) if path[0] else (tree.yes, child)
    return Node(tree.value, tree.feature, tree.cut, yes, no)


# --------------------------------------------------------------------------------------------------
# The sampling tree's search: exhaustive to depth two, local beyond.
# --------------------------------------------------------------------------------------------------

# A deeper search also starts from the best depth-2 tree, if groups × cuts³ is at most this.
AFFORDABLE = 10**9
ROOTS_TO_TRY = 3


@dataclass(frozen=True)
class SamplingResult:
    """A tree, its objective J, and what is known of it."""

    tree: Node
    objective: float
    status: Literal["optimal", "local", "out of time"]


class _OutOfTime(Exception):
    pass


def solve_sampling(
    problem: SamplingProblem, limits: TreeLimits, starts: Sequence[Node] = ()
) -> SamplingResult:
    """Minimize J. The result is never worse than any of `starts`, which must keep to the limits."""
    most_leaves = min(2**limits.max_depth, limits.max_leaves or 2**limits.max_depth)
    depth = min(limits.max_depth, most_leaves - 1)
    deadline = math.inf

    def check_time() -> None:
        if monotonic() > deadline:
            raise _OutOfTime

    search = LocalSearch(problem, depth, most_leaves, limits.min_samples_leaf, check_time)
    status: Literal["optimal", "local", "out of time"] = "optimal"
    if depth > 0 and problem.n_cuts > 0 and problem.constant_loss > 0:
        # The greedy tree is grown before the clock starts, so that there is always a fair answer.
        starts = [search.grown(LEAF), *(_bare(problem, tree) for tree in starts)]
        starts = [tree for tree in starts if search.merit(tree) > -math.inf]
        for tree in starts:
            search.offer(tree)
        deadline = monotonic() + (limits.time_limit or math.inf)
        try:
            if depth <= 2:
                search.best = _best_shallow_tree(search, check_time)
            else:
                status = "local"
                _search_locally(search, starts, check_time)
        except _OutOfTime:
            status = "out of time"
    tree = search.pruned(search.best)
    objective = max(problem.constant_loss - search.merit(tree), 0.0)
    return SamplingResult(problem.with_values(tree), objective, status)


def _bare(problem: SamplingProblem, tree: Node) -> Node:
    """The splits without values, so that equal structures are equal."""
    if tree.is_leaf:
        return LEAF
    return problem.split(problem.cut_number(tree), *(_bare(problem, sub) for sub in tree.children))


def _best_shallow_tree(search: LocalSearch, check_time: Callable[[], None]) -> Node:
    """The optimum to depth two. Among ties: the fewest leaves, then the earliest root cut."""
    problem, found = search.problem, [(0.0, LEAF)]
    roots = best_under_each_root(problem, search.min_subjects, min(search.most_leaves, 4))
    try:
        for root, trees in enumerate(roots, 1):
            found += trees
            progress.report("Trying every sampling tree of depth 2", root / problem.n_cuts)
            if root < problem.n_cuts:
                check_time()
    finally:
        top = max(merit for merit, _ in found)
        best = min(
            (t for merit, t in found if merit >= top - problem.tie), key=lambda t: t.n_leaves
        )
        search.offer(best)
    return best


def _search_locally(
    search: LocalSearch, starts: list[Node], check_time: Callable[[], None]
) -> None:
    problem = search.problem
    if len(problem.effects) * problem.n_cuts**3 <= AFFORDABLE:
        starts = [*starts, _best_shallow_tree(search, check_time)]
    starts = [*starts, *_other_roots(search)]
    for done, start in enumerate(starts):
        progress.report("Improving the sampling tree", done / (len(starts) + 1))
        search.with_best_splits(start)
    # Regrowing subtrees costs far more than moving splits, so only the best tree gets it.
    while True:
        best = search.best
        search.with_best_subtrees(search.with_best_splits(search.pruned(best)))
        if search.best is best:
            return


def _other_roots(search: LocalSearch) -> list[Node]:
    """The best single split on each of the few most promising variables."""
    problem = search.problem
    merits = np.round(search.cut_merits(LEAF, (), LEAF, LEAF) / problem.tie)
    best_cuts: dict[int, int] = {}
    for cut in np.argsort(-merits, kind="stable")[: np.isfinite(merits).sum()].tolist():
        best_cuts.setdefault(int(problem.variable_of[cut]), cut)
    return [problem.split(cut, LEAF, LEAF) for cut in list(best_cuts.values())[:ROOTS_TO_TRY]]
