"""The sampling objective, and the statistics of any leaf under it.

    J = Σ_g Ω_g (τ̂_g − D[g]·v)²  +  λ · (weighted mean over all draws of (ĥ − f)²)

D[g, ℓ] is the share of group g's treated draws in leaf ℓ less the share of its control draws there.
A group is one subject, unless the effect is matched on only some covariates. J is least squares
in the leaf values v, so a tree's *score*, what it takes off J, comes from normal equations.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import TypeAlias

import numpy as np

from treesurr.arrays import Codes, Floats, Integers
from treesurr.errors import TreesurrError
from treesurr.search.sampling import kernels
from treesurr.search.sampling.kernels import BINS, LANES, WORD, Masks
from treesurr.search.tree import Node

# A region of the surrogates' space: (cut, answer) pairs that all hold.
Box: TypeAlias = frozenset[tuple[int, bool]]
EVERYWHERE: Box = frozenset()

# Scores tie when they differ by less than this share of a constant endpoint's J.
TIE = 1e-9
MOST_MASK_BYTES = 4 * 2**30
# The slots of a leaf's totals.
SUBJECTS, DRAWS, MASS, MOMENT = range(4)


@dataclass(frozen=True, eq=False)
class Sample:
    """Subjects sorted by group, with their draws.

    `observed` (n, d) and `codes` (n, 2, L, d) are bin codes, `labels` (n, 2, L) is ĥ, `weights`
    (n,) is ω > 0, and `n_cuts` (d,) counts each variable's thresholds.
    """

    observed: Codes
    codes: Codes
    labels: Floats
    weights: Floats
    groups: Integers
    n_cuts: Integers


class SamplingProblem:
    """A sample and the weight λ (`anchor`), ready to score trees."""

    def __init__(self, sample: Sample, anchor: float) -> None:
        self.sample, self.anchor = sample, anchor
        n, _, n_draws, _ = sample.codes.shape
        self.offsets = np.concatenate([[0], np.cumsum(sample.n_cuts)]).astype(np.int64)
        self.n_cuts = int(self.offsets[-1])
        self.variable_of = np.repeat(np.arange(len(sample.n_cuts)), sample.n_cuts)
        self.cut_of = np.arange(self.n_cuts) - self.offsets[self.variable_of]
        self.codes = np.require(sample.codes, requirements=["C", "W"])  # one layout to compile for
        self.masks, self._all_draws = self._packed()
        self._says_yes = sample.observed[:, self.variable_of] <= self.cut_of

        shares = sample.weights / sample.weights.sum()
        self.starts = np.flatnonzero(np.diff(sample.groups, prepend=-1, append=-1))
        group_shares = np.repeat(self._by_group(shares), np.diff(self.starts))
        # Rows are scaled by √Ω, so that a plain sum of squares is the weighted one.
        self.scales = shares / np.sqrt(group_shares) / n_draws
        self.draw_weights = shares / (2 * n_draws)
        self.level = float(self.draw_weights @ sample.labels.sum(axis=(1, 2)))
        self.labels = sample.labels - self.level
        sums = self.labels.sum(axis=2)
        self.effects = self._by_group(self.scales * (sums[:, 1] - sums[:, 0]))
        spread = self.draw_weights @ np.einsum("jal,jal->j", self.labels, self.labels)
        self.constant_loss = float(self.effects @ self.effects + anchor * spread)
        self.tie = TIE * self.constant_loss

        # A search returns to the same leaves again and again.
        remember = lru_cache(max(16, 2**22 // n))
        self.contrast, self._yes_draws = remember(self._contrast), remember(self._column_of_masks)
        self._totals: dict[Box, Floats] = {}

    def _packed(self) -> tuple[Masks, Masks]:
        n, _, n_draws, _ = self.sample.codes.shape
        words = -(-n_draws // WORD)
        if 16 * n * words * self.n_cuts > MOST_MASK_BYTES:
            raise TreesurrError(
                f"The search would need over {MOST_MASK_BYTES >> 30} GiB for {n:,} subjects and "
                f"{self.n_cuts:,} thresholds. Lower n_thresholds, or use fewer surrogates."
            )
        masks = np.zeros((n, 2 * words, -(-self.n_cuts // LANES) * LANES), dtype=np.uint64)
        kernels.pack(self.codes, self.offsets, masks)
        ones = [2 ** min(WORD, n_draws - WORD * word) - 1 for word in range(words)]
        return masks, np.tile(np.array(ones, dtype=np.uint64), (n, 2))

    def _by_group(self, values: Floats) -> Floats:
        return (
            values if len(self.starts) > len(values) else np.add.reduceat(values, self.starts[:-1])
        )

    def region(self, box: Box) -> Masks:
        """The draws in the box."""
        region = self._all_draws.copy()
        for cut, yes in box:
            region &= self._yes_draws(cut) if yes else ~self._yes_draws(cut)
        return region

    def _column_of_masks(self, cut: int) -> Masks:
        return self.masks[:, :, cut].copy()

    def _contrast(self, box: Box) -> Floats:
        """The box's column of D, times √Ω."""
        counts = np.bitwise_count(self.region(box)).astype(float)
        return self._by_group(self.scales * (counts @ np.repeat([-1.0, 1.0], counts.shape[1] // 2)))

    def cut_totals(self, box: Box) -> Floats:
        """(4, P + 1): the totals of the box's yes side of each cut and, last, of the whole box."""
        if box not in self._totals:
            for cut, yes in sorted(box):
                parent = box - {(cut, yes)}
                if (
                    parent in self._totals
                    and (sibling := parent | {(cut, not yes)}) in self._totals
                ):
                    self._totals[box] = self._totals[parent] - self._totals[sibling]
                    break
            else:
                self._totals[box] = self._counted(box)
        return self._totals[box]

    def forget(self) -> None:
        """Drop the totals kept so far."""
        self._totals.clear()

    def _counted(self, box: Box) -> Floats:
        region, inside = self.region(box), np.ones(len(self.scales), dtype=bool)
        for cut, yes in box:
            inside &= self._says_yes[:, cut] == yes
        draws, mass = np.zeros((2, self.masks.shape[2]))
        kernels.cut_masses(self.masks, self.draw_weights, region, draws, mass)
        counts = np.bitwise_count(region) @ np.ones(region.shape[1])
        sums = np.zeros((len(self.sample.n_cuts), BINS))
        kernels.bin_moments(self.codes, self.labels, self.draw_weights, region, sums)
        totals = np.empty((4, self.n_cuts + 1))
        totals[SUBJECTS] = np.append(self._says_yes[inside].sum(axis=0), inside.sum())
        totals[DRAWS] = np.append(draws[: self.n_cuts], counts.sum())
        totals[MASS] = np.append(mass[: self.n_cuts], self.draw_weights @ counts)
        totals[MOMENT] = np.append(
            sums.cumsum(axis=1)[self.variable_of, self.cut_of], sums[0].sum()
        )
        return totals

    def side_totals(self, box: Box, yes: bool) -> Floats:
        """(4, P): the totals of the box's yes or no side of each cut."""
        totals = self.cut_totals(box)
        return totals[:, :-1] if yes else totals[:, -1:] - totals[:, :-1]

    def cut_number(self, node: Node) -> int:
        """The number of the node's cut among all P."""
        return int(self.offsets[node.feature]) + node.cut

    def split(self, cut: int, yes: Node, no: Node) -> Node:
        """A node that asks the cut with this number."""
        return Node(0.0, int(self.variable_of[cut]), int(self.cut_of[cut]), yes, no)

    def leaves(self, tree: Node, box: Box = EVERYWHERE) -> Iterator[tuple[Box, Floats]]:
        """Each leaf of a tree that is rooted in `box`, yes before no: its box and its totals."""
        if tree.is_leaf:
            yield box, self.cut_totals(box)[:, -1]
        for child, yes in zip(tree.children, (True, False), strict=False):
            cut = self.cut_number(tree)
            if child.is_leaf:
                yield box | {(cut, yes)}, self.side_totals(box, yes)[:, cut]
            else:
                yield from self.leaves(child, box | {(cut, yes)})

    def boxes(self, tree: Node, box: Box = EVERYWHERE) -> Iterator[Box]:
        """The box of each leaf, yes before no."""
        if tree.is_leaf:
            yield box
        for child, yes in zip(tree.children, (True, False), strict=False):
            yield from self.boxes(child, box | {(self.cut_number(tree), yes)})

    def equations(self, leaves: list[tuple[Box, Floats]]) -> tuple[Floats, Floats, Floats]:
        """The leaves' columns (G, K), and their normal equations: (K, K) and (K,)."""
        columns = np.array([self.contrast(box) for box, _ in leaves]).reshape(-1, len(self.effects))
        totals = np.array([totals for _, totals in leaves]).reshape(-1, 4)
        gram = columns @ columns.T + self.anchor * np.diag(totals[:, MASS])
        return columns.T, gram, columns @ self.effects + self.anchor * totals[:, MOMENT]

    def score(self, tree: Node, min_subjects: int) -> float:
        """What the tree takes off a constant's J at its best values; −∞ if a leaf is too small."""
        if tree.is_leaf:
            return 0.0
        leaves = list(self.leaves(tree))
        if not all(is_allowed(totals, min_subjects) for _, totals in leaves):
            return -np.inf
        _, gram, right = self.equations(leaves)
        return float(right @ np.linalg.solve(gram, right))

    def with_values(self, tree: Node) -> Node:
        """The same splits, with the leaf values that minimize J."""
        _, gram, right = self.equations(list(self.leaves(tree)))
        return tree.with_values(iter((self.level + np.linalg.solve(gram, right)).tolist()))

    def risks(self, tree: Node) -> Floats:
        """Each group's Ω (τ̂ − D·v)², at the tree's own leaf values."""
        values = [leaf.value for leaf, _ in tree.leaves(self.sample.observed, np.arange(0))]
        columns = np.array([self.contrast(box) for box in self.boxes(tree)])
        return (self.effects - (np.array(values) - self.level) @ columns) ** 2


def is_allowed(totals: Floats, min_subjects: int) -> Floats:
    """Whether a leaf has enough real subjects, and a draw to fix its value."""
    return (totals[SUBJECTS] >= min_subjects) & (totals[DRAWS] > 0)
