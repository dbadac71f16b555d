"""The inner loops of the sampling search.

A set of one subject's draws is a bit mask: `W` words of 64 bits for the control arm, then as many
for the treated arm. Counting the draws on the yes side of a cut, within any region of the tree, is
then an AND and a population count.

Shapes: n subjects, L draws an arm, d variables, P cuts numbered in one sequence (variable j's from
`offsets[j]`). `codes` is (n, 2, L, d), `masks` (n, 2W, P) and a region (n, 2W). Subjects are sorted
into G `groups`; group g holds those from `starts[g]` up to `starts[g + 1]`. P is padded to a
multiple of LANES.
"""

import numpy as np
from numpy.typing import NDArray

from treesurr.arrays import Codes, Floats, Integers
from treesurr.search.compiled import kernel
from treesurr.search.vectors import (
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
