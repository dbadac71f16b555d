"""The inner loops of the sampling search.

A set of one subject's draws is a bit mask: `W` words of 64 bits for the control arm, then as many
for the treated arm. Counting the draws on the yes side of a cut, within any region of the tree, is
then an AND and a population count.

Shapes: n subjects, L draws an arm, d variables, P cuts numbered in one sequence (variable j's from
`offsets[j]`). `codes` is (n, 2, L, d), `masks` (n, 2W, P) and a region (n, 2W). Subjects are sorted
into G groups; group g holds those from `starts[g]` up to `starts[g + 1]`.
"""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from treesurr.arrays import Codes, Floats, Integers
from treesurr.search.compiled import kernel
from treesurr.search.vectors import aligned

Masks = NDArray[np.uint64]

WORD = 64
ONE, BINS = np.uint64(1), 256
# P is padded to a multiple of this, so that the vectorized loops over cuts leave no remainder.
LANES = 16
# Groups whose columns are held at once: few enough to stay in the fastest cache.
BLOCK = 16


def _population_count(typing_context: Any, word: Any) -> Any:
    """The number of bits that are 1: a single instruction, which numba does not expose."""
    return types.int64(types.uint64), lambda _, builder, __, args: builder.ctpop(args[0])


count_bits: Any = intrinsic(_population_count)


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
def bin_moments(codes: Codes, labels: Floats, weights: Floats, region: Masks, sums: Floats) -> None:
    """Add Σ weight·label over the region's draws to `sums` (d, 256). `labels` is (n, 2, L)."""
    words = region.shape[1] // 2
    for j in range(len(region)):
        for word in range(2 * words):
            arm, first = (0, word * WORD) if word < words else (1, (word - words) * WORD)
            bits = region[j, word]
            while bits:
                rest = bits & (bits - ONE)
                # An unsigned index spares the check for a negative one.
                draw = np.uint64(first + count_bits((bits ^ rest) - ONE))
                moment = weights[j] * labels[j, arm, draw]
                for v in range(len(sums)):
                    sums[v, codes[j, arm, draw, v]] += moment
                bits = rest


@kernel
def cut_masses(masks: Masks, weights: Floats, region: Masks, draws: Floats, mass: Floats) -> None:
    """Add the number and the weight of the region's draws that answer yes to each cut."""
    for j in range(len(masks)):
        for word in range(masks.shape[1]):
            bits, weight = region[j, word], weights[j]
            if bits:
                for cut in range(masks.shape[2]):
                    count = count_bits(bits & masks[j, word, cut])
                    draws[cut] += count
                    mass[cut] += weight * count


@kernel
def cut_contrasts(
    masks: Masks,
    region: Masks,
    flip: np.uint64,
    scales: Floats,
    starts: Integers,
    first: int,
    columns: Floats,
) -> None:
    """Fill `columns` (groups, P): Σ scale · (the region's treated − control draws that say yes).

    The groups are those from `first` on, and any past the last get zeros. A `flip` of all ones
    counts the draws that answer no.
    """
    words, n_cuts = masks.shape[1] // 2, masks.shape[2]
    for group in range(len(columns)):
        for cut in range(n_cuts):
            columns[group, cut] = 0.0
        if first + group + 1 >= len(starts):
            continue
        for j in range(starts[first + group], starts[first + group + 1]):
            for word in range(words):
                control, treated, scale = region[j, word], region[j, words + word], scales[j]
                for cut in range(n_cuts):
                    more = count_bits(treated & (masks[j, words + word, cut] ^ flip))
                    fewer = count_bits(control & (masks[j, word, cut] ^ flip))
                    columns[group, cut] += scale * (more - fewer)


def cut_products(
    masks: Masks,
    regions: Masks,
    flips: Masks,
    scales: Floats,
    starts: Integers,
    fixed: Floats,
    products: Floats,
) -> None:
    """The normal equations of M leaves that all hang from one cut, for every choice of that cut.

    Leaf m is `regions[m]` on the side `flips[m]` of the cut. `fixed` is (G, F): columns that the
    cut does not affect. `products[m, k, cut]` gains leaf m's product with column k of `fixed`
    for k < F, and with leaf k − F ≤ m after that.
    """
    columns = aligned((len(regions), BLOCK, masks.shape[2]), np.float64)
    factors = np.zeros((BLOCK, fixed.shape[1]))
    _add_products(masks, regions, flips, scales, starts, fixed, columns, factors, products)


@kernel
def _add_products(
    masks: Masks,
    regions: Masks,
    flips: Masks,
    scales: Floats,
    starts: Integers,
    fixed: Floats,
    columns: Floats,
    factors: Floats,
    products: Floats,
) -> None:
    """`columns` (M, BLOCK, P) and `factors` (BLOCK, F) are room for one block of groups."""
    n_fixed, n_cuts = fixed.shape[1], masks.shape[2]
    for first in range(0, len(fixed), BLOCK):
        for g in range(BLOCK):
            for k in range(n_fixed):
                factors[g, k] = fixed[first + g, k] if first + g < len(fixed) else 0.0
        for m in range(len(regions)):
            cut_contrasts(masks, regions[m], flips[m], scales, starts, first, columns[m])
            # Four groups at a time, so that each sum is loaded and stored a quarter as often.
            for g in range(0, BLOCK, 4):
                for k in range(n_fixed):
                    for cut in range(n_cuts):
                        total = products[m, k, cut]
                        for i in range(4):
                            total += factors[g + i, k] * columns[m, g + i, cut]
                        products[m, k, cut] = total
                for k in range(m + 1):
                    for cut in range(n_cuts):
                        total = products[m, n_fixed + k, cut]
                        for i in range(4):
                            total += columns[k, g + i, cut] * columns[m, g + i, cut]
                        products[m, n_fixed + k, cut] = total
