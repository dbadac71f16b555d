"""The sampling objective, and the statistics of any leaf under it.

    J = Σ_g Ω_g (τ̂_g − D[g]·v)²  +  λ · (weighted mean over all draws of (ĥ − f)²)

D[g, ℓ] is the share of group g's treated draws in leaf ℓ less the share of its control draws there.
A group is one subject, unless the effect is matched on only some covariates. J is least squares
in the leaf values v, so a tree's *merit*, what it takes off J, comes from normal equations.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from treesurr.arrays import Codes, Floats, Integers
from treesurr.errors import TreesurrError
from treesurr.search.compiled import kernel
from treesurr.search.problem import Node
from treesurr.search.simd import (
    LANES,
    aligned,
    as_doubles,
    count_bits,
    in_lanes,
    load_four,
    load_lanes,
    store,
    vector_of,
)

# --------------------------------------------------------------------------------------------------
# The inner loops of the sampling search.
#
# A set of one subject's draws is a bit mask: `W` words of 64 bits for the control arm, then as many
# for the treated arm. Counting the draws on the yes side of a cut, within any region of the tree,
# is then an AND and a population count.
#
# Shapes: n subjects, L draws an arm, d variables, P cuts numbered in one sequence (variable j's
# from `offsets[j]`). `codes` is (n, 2, L, d), `masks` (n, 2W, P) and a region (n, 2W). Subjects are
# sorted into G `groups`; group g holds those from `starts[g]` up to `starts[g + 1]`. P is padded to
# a multiple of LANES.
# --------------------------------------------------------------------------------------------------

Masks = NDArray[np.uint64]

WORD = 64
ONE = np.uint64(1)
# Groups whose columns are held at once: few enough to stay in the fastest cache.
BLOCK = 8


@kernel
def pack(codes: Codes, offsets: Integers, masks: Masks) -> None:
    """Fill `masks`, which starts as zeros, with the draws that answer yes to each cut."""
    n, _, n_draws, d = codes.shape
    words = masks.shape[1] // 2
    for j in range(n):
        for word in range(2 * words):
            arm, first = (0, word * WORD) if word < words else (1, (word - words) * WORD)
            for v in range(d):
                start, stop, draw, bit = offsets[v], offsets[v + 1], first, ONE
                while bit and draw < n_draws:
                    cut = start + codes[j, arm, np.uint64(draw), v]
                    if cut < stop:
                        masks[j, word, np.uint64(cut)] |= bit
                    draw, bit = draw + 1, bit << ONE
                for cut in range(start + 1, stop):
                    masks[j, word, cut] |= masks[j, word, cut - 1]


@kernel
def bin_totals(
    codes: Codes, labels: Floats, centres: Floats, weights: Floats, region: Masks, sums: Floats
) -> None:
    """Add the region's draws to `sums` (d, bins, 4). `labels` is (n, 2, L), and `weights` (n, 2).

    The slots are the number of draws, the two parts of their weight, and Σ weight · (label −
    centre). The first part of a weight is on a grid, so that its sums do not round.
    """
    words = region.shape[1] // 2
    for j in range(len(region)):
        coarse, fine, centre = weights[j, 0], weights[j, 1], centres[j]
        for word in range(2 * words):
            arm, first = (0, word * WORD) if word < words else (1, (word - words) * WORD)
            bits = region[j, word]
            while bits:
                rest = bits & (bits - ONE)
                # An unsigned index spares the check for a negative one.
                draw = np.uint64(first + count_bits((bits ^ rest) - ONE))
                moment = (coarse + fine) * (labels[j, arm, draw] - centre)
                added = vector_of((1.0, coarse, fine, moment))
                for v in range(len(sums)):
                    at = v, codes[j, arm, draw, v], 0
                    store(sums, at, load_four(sums, at) + added)
                bits = rest


@kernel
def cut_contrasts(
    masks: Masks,
    region: Masks,
    flip: np.uint64,
    scales: Floats,
    groups: Integers,
    starts: Integers,
    first: int,
    columns: Floats,
) -> None:
    """Fill `columns` (groups, P): Σ scale · (the region's treated − control draws that say yes).

    The groups are those from `first` on, and any past the last get zeros. A `flip` of all ones
    counts the draws that answer no.
    """
    words, flips = masks.shape[1] // 2, in_lanes(flip)
    start, stop = starts[first], starts[min(first + len(columns), len(starts) - 1)]
    for cut in range(0, masks.shape[2], LANES):
        for group in range(len(columns)):
            store(columns, (group, cut), in_lanes(0.0))
        for word in range(words):
            other = words + word
            for subject in range(start, stop):
                j, at = np.uintp(subject), (groups[np.uintp(subject)] - first, cut)
                treated = in_lanes(region[j, np.uintp(other)])
                more = count_bits(treated & (load_lanes(masks, (j, other, cut)) ^ flips))
                control = in_lanes(region[j, word])
                fewer = count_bits(control & (load_lanes(masks, (j, word, cut)) ^ flips))
                change = in_lanes(scales[j]) * as_doubles(more - fewer)
                store(columns, at, load_lanes(columns, at) + change)


def cut_products(
    masks: Masks,
    regions: Masks,
    flips: Masks,
    scales: Floats,
    groups: Integers,
    starts: Integers,
    fixed: Floats,
) -> Floats:
    """The normal equations of M leaves that all hang from one cut, for every choice of that cut.

    Leaf m is `regions[m]` on the side `flips[m]` of the cut. `fixed` is (F, G): columns that the
    cut does not affect. Entry [m, k, cut] is leaf m's product with column k of `fixed` for k < F,
    and with leaf k − F ≤ m after that.
    """
    columns = aligned((len(regions), BLOCK, masks.shape[2]), np.float64)
    products = aligned((len(regions), len(fixed) + len(regions), masks.shape[2]), np.float64)
    factors = np.empty((len(fixed), BLOCK))
    _add_products(masks, regions, flips, scales, groups, starts, fixed, columns, factors, products)
    return products


@kernel
def _add_products(
    masks: Masks,
    regions: Masks,
    flips: Masks,
    scales: Floats,
    groups: Integers,
    starts: Integers,
    fixed: Floats,
    columns: Floats,
    factors: Floats,
    products: Floats,
) -> None:
    """`columns` (M, BLOCK, P) and `factors` (F, BLOCK) are room for one block of groups."""
    n_fixed, n_groups = fixed.shape
    for first in range(0, n_groups, BLOCK):
        for k in range(n_fixed):
            for g in range(BLOCK):
                factors[k, g] = fixed[k, np.uintp(first + g)] if first + g < n_groups else 0.0
        for m in range(len(regions)):
            cut_contrasts(masks, regions[m], flips[m], scales, groups, starts, first, columns[m])
            for cut in range(0, masks.shape[2], LANES):
                for k in range(n_fixed):
                    total = load_lanes(products, (m, k, cut))
                    for g in range(BLOCK):
                        total = total + in_lanes(factors[k, g]) * load_lanes(columns, (m, g, cut))
                    store(products, (m, k, cut), total)
                for k in range(m + 1):
                    total = load_lanes(products, (m, n_fixed + k, cut))
                    for g in range(BLOCK):
                        own = load_lanes(columns, (m, g, cut))
                        total = total + load_lanes(columns, (k, g, cut)) * own
                    store(products, (m, n_fixed + k, cut), total)


# --------------------------------------------------------------------------------------------------
# The sampling objective, and the statistics of any leaf under it.
# --------------------------------------------------------------------------------------------------

# A region of the surrogates' space: (cut, answer) pairs that all hold.
Box: TypeAlias = frozenset[tuple[int, bool]]
EVERYWHERE: Box = frozenset()

# Merits tie when they differ by less than this share of a constant endpoint's J.
TIE = 1e-9
MOST_MASK_BYTES, MOST_BYTES_KEPT = 4 * 2**30, 32 * 2**20
SUBJECTS_AT_ONCE = 1024
# The slots of a leaf's totals.
SUBJECTS, DRAWS, MASS, MOMENT = range(4)


@dataclass(frozen=True, eq=False)
class Sample:
    """Subjects sorted by group, with their draws.

    `observed` (n, d) and `codes` (n, 2, L, d) are bin codes, `labels` (n, 2, L) is ĥ, `weights`
    (n,) is ω > 0, and `n_cuts` (d,) counts each variable's thresholds. The anchor holds the tree
    near the labels less `baseline`, a number for each subject.
    """

    observed: Codes
    codes: Codes
    labels: Floats
    weights: Floats
    groups: Integers
    n_cuts: Integers
    baseline: Floats | float = 0.0


class SamplingProblem:
    """A sample and the weight λ (`anchor`), ready to rate trees."""

    def __init__(self, sample: Sample, anchor: float) -> None:
        self.sample, self.anchor = sample, anchor
        n, _, n_draws, _ = sample.codes.shape
        self.offsets = np.concatenate([[0], np.cumsum(sample.n_cuts)]).astype(np.int64)
        self.n_cuts = int(self.offsets[-1])
        self.variable_of = np.repeat(np.arange(len(sample.n_cuts)), sample.n_cuts)
        self.cut_of = np.arange(self.n_cuts) - self.offsets[self.variable_of]
        self.codes = np.require(sample.codes, requirements=["C", "W"])  # one layout to compile for
        self.labels = np.require(sample.labels, requirements=["C", "W"])
        self._observed = np.ascontiguousarray(sample.observed.T)
        self.masks, self._all_draws = self._packed()

        shares = sample.weights / sample.weights.sum()
        self.starts = np.flatnonzero(np.diff(sample.groups, prepend=-1, append=-1))
        self.groups = np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))
        group_shares = self._by_group(shares)[self.groups]
        # Rows are scaled by √Ω, so that a plain sum of squares is the weighted one.
        self.scales = shares / np.sqrt(group_shares) / n_draws
        self.draw_weights = shares / (2 * n_draws)
        coarse = np.floor(self.draw_weights * 2**52) / 2**52
        self._weight_parts = np.column_stack([coarse, self.draw_weights - coarse])
        means = self.labels.mean(axis=(1, 2))
        self.level = float(shares @ (means - sample.baseline))
        self.centres = np.zeros(n) + sample.baseline + self.level
        gaps, squares = np.empty((2, n))
        for start in range(0, n, SUBJECTS_AT_ONCE):
            rows = slice(start, start + SUBJECTS_AT_ONCE)
            labels = self.labels[rows] - self.centres[rows, None, None]
            gaps[rows] = np.einsum("jl->j", labels[:, 1] - labels[:, 0])
            squares[rows] = np.einsum("jal,jal->j", labels, labels)
        self.effects, spread = self._by_group(self.scales * gaps), self.draw_weights @ squares
        self.constant_loss = float(self.effects @ self.effects + anchor * spread)
        self.tie = TIE * self.constant_loss

        # A search returns to the same leaves again and again.
        self._yes_draws: dict[int, Masks] = {}
        self._contrasts: dict[Box, Floats] = {}
        self._totals: dict[Box, Floats] = {}

    def _packed(self) -> tuple[Masks, Masks]:
        n, _, n_draws, _ = self.sample.codes.shape
        words = -(-n_draws // WORD)
        if 16 * n * words * self.n_cuts > MOST_MASK_BYTES:
            raise TreesurrError(
                f"The search would need over {MOST_MASK_BYTES >> 30} GiB for {n:,} subjects and "
                f"{self.n_cuts:,} thresholds. Lower n_thresholds, or use fewer surrogates."
            )
        masks = aligned((n, 2 * words, -(-self.n_cuts // LANES) * LANES), np.uint64)
        pack(self.codes, self.offsets, masks)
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
            if (draws := self._yes_draws.get(cut)) is None:
                draws = _kept(self._yes_draws, cut, self.masks[:, :, cut].copy())
            region &= draws if yes else ~draws
        return region

    def contrast(self, box: Box) -> Floats:
        """The box's column of D, times √Ω."""
        if box in self._contrasts:
            return self._contrasts[box]
        counts = np.bitwise_count(self.region(box)).astype(float)
        gaps = counts @ np.repeat([-1.0, 1.0], counts.shape[1] // 2)
        return _kept(self._contrasts, box, self._by_group(self.scales * gaps))

    def cut_totals(self, box: Box) -> Floats:
        """(4, P + 1): the totals of the box's yes side of each cut and, last, of the whole box."""
        if box not in self._totals:
            self._totals[box] = self._from_a_neighbour(box) if box else self._counted(box)
        return self._totals[box]

    def forget(self) -> None:
        """Drop the totals kept so far."""
        self._totals.clear()

    def _from_a_neighbour(self, box: Box) -> Floats:
        """Count only the fewest draws by which the box differs from one whose totals are known.

        Such a box has the same conditions but one, whose cut may have moved, or gone.
        """
        ways = []
        for cut, yes in sorted(box):
            parent = box - {(cut, yes)}
            if parent in self._totals:
                ways += [(*way, parent, cut, yes) for way in self._steps_to(parent, cut)]
        if not ways:
            self.cut_totals(box - {max(box)})
            return self._from_a_neighbour(box)
        _, known, sign, slab, parent, cut, yes = min(ways, key=lambda way: way[0])
        on_yes = known + sign * self._counted(parent | slab) if slab else known
        return on_yes if yes else self._totals[parent] - on_yes

    def _steps_to(self, box: Box, cut: int) -> Iterator[tuple[float, Any, int, Box]]:
        """Ways to the box's yes side of `cut`: draws to count; totals ± those of which slab."""
        whole, variable = self._totals[box], self.variable_of[cut]
        draws = whole[DRAWS]
        yield draws[cut], 0.0, 1, frozenset({(cut, True)})
        yield draws[-1] - draws[cut], whole, -1, frozenset({(cut, False)})
        for other in range(self.offsets[variable], self.offsets[variable + 1]):
            for yes in (True, False):
                if (known := self._totals.get(box | {(other, yes)})) is not None:
                    ends = {(min(cut, other), False), (max(cut, other), True)}
                    slab = frozenset(() if other == cut else ends)
                    distance, sign = abs(draws[cut] - draws[other]), 1 if other < cut else -1
                    yield distance, known if yes else whole - known, sign, slab

    def _counted(self, box: Box) -> Floats:
        inside = np.ones(len(self.scales), dtype=bool)
        for cut, yes in box:
            inside &= (self._observed[self.variable_of[cut]] <= int(self.cut_of[cut])) == yes
        n_bins = self.sample.n_cuts.max() + 1
        sums = aligned((len(self._observed), n_bins, 4), np.float64)
        draws = self.codes, self.labels, self.centres, self._weight_parts
        bin_totals(*draws, self.region(box), sums)
        subjects = [np.bincount(c, minlength=n_bins) for c in self._observed.compress(inside, 1)]
        counts, coarse, fine, moments = np.moveaxis(sums, 2, 0)
        below = np.cumsum([subjects, counts, coarse + fine, moments], axis=2)
        return np.column_stack([below[:, self.variable_of, self.cut_of], below[:, 0, -1]])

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
        """The leaves' columns and then τ̂ (K + 1, G), and the normal equations: (K, K) and (K,)."""
        columns = np.array([*(self.contrast(box) for box, _ in leaves), self.effects])
        totals = np.array([totals for _, totals in leaves]).reshape(-1, 4)
        products = columns @ columns.T
        gram = products[:-1, :-1] + self.anchor * np.diag(totals[:, MASS])
        return columns, gram, products[:-1, -1] + self.anchor * totals[:, MOMENT]

    def merit(self, tree: Node, min_subjects: int) -> float:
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
        columns = np.array([self.contrast(box) for box in self.boxes(tree)])
        return (self.effects - (tree.leaf_values() - self.level) @ columns) ** 2


def _kept(cache: dict[Any, Any], key: Any, array: Any) -> Any:
    """The array, now in the cache, which loses its oldest if it is full."""
    if len(cache) > max(16, MOST_BYTES_KEPT // array.nbytes):
        del cache[next(iter(cache))]
    cache[key] = array
    return array


def is_allowed(totals: Floats, min_subjects: int) -> Floats:
    """Whether a leaf has enough real subjects, and a draw to fix its value."""
    return (totals[SUBJECTS] >= min_subjects) & (totals[DRAWS] > 0)
