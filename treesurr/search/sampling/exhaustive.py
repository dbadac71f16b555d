"""Every tree of depth two or less, rated exactly.

Under a root cut, splitting the yes side adds one column to the normal equations and splitting the
no side another. With the root's two leaves projected out, each pair is a 2 × 2 system.
"""

from collections.abc import Iterator

import numpy as np

from treesurr.arrays import Floats
from treesurr.search.sampling import kernels
from treesurr.search.sampling.problem import EVERYWHERE, MASS, MOMENT, SamplingProblem, is_allowed
from treesurr.search.tree import Node
from treesurr.search.vectors import aligned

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
            kernels.cut_contrasts(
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
