"""Leaf values in a stated order: which leaves must be compared, and least squares that obeys."""

import numpy as np
from scipy import linalg, optimize

from treesurr.arrays import Floats, Integers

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
