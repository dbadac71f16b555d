"""A regression basis of linear terms, squares, linear splines and interactions."""

from dataclasses import dataclass
from itertools import combinations
from typing import Self

import numpy as np

from treesurr.arrays import Floats

KNOTS = (0.25, 0.5, 0.75)


@dataclass(frozen=True, eq=False)
class Basis:
    """Functions of some columns, fixed on one table so that another can be expanded alike.

    `products` are pairs of columns, a square being a column with itself. `hinges` are linear spline
    terms, each a column and a knot. Both refer to the standardized columns.
    """

    centre: Floats
    spread: Floats
    products: tuple[tuple[int, int], ...]
    hinges: tuple[tuple[int, float], ...]

    @classmethod
    def of(cls, values: Floats, most: int) -> Self:
        """Linear terms; then squares, splines and interactions, while each block fits in `most`."""
        centre, spread = values.mean(axis=0), values.std(axis=0)
        spread = np.where(np.ptp(values, axis=0) > 0, spread, np.inf)
        ordered = np.sort(values.T.copy())
        levels = (1 + np.count_nonzero(ordered[:, 1:] > ordered[:, :-1], axis=1)).tolist()
        knots = (np.quantile(ordered, KNOTS, axis=1) - centre) / spread
        squares = [(j, j) for j, count in enumerate(levels) if count > 2]
        hinges = [
            (j, float(knot))
            for j, count in enumerate(levels)
            if count > len(KNOTS) + 2
            for knot in sorted(set(knots[:, j]))
        ]
        pairs = list(combinations([j for j, count in enumerate(levels) if count > 1], 2))
        fits = values.shape[1] + np.cumsum([len(squares), len(hinges), len(pairs)]) <= most
        products = (*(squares if fits[0] else ()), *(pairs if fits[2] else ()))
        return cls(centre, spread, products, tuple(hinges if fits[1] else ()))

    def expand(self, values: Floats) -> Floats:
        """The functions at each row, lines first and without a constant."""
        z = (values.T.copy() - self.centre[:, None]) / self.spread[:, None]
        products = (z[i] * z[j] for i, j in self.products)
        hinges = (np.maximum(z[j] - knot, 0) for j, knot in self.hinges)
        return np.vstack([z, *products, *hinges]).T
