"""Up to 255 bins a column, for trees that nobody reads. They are those of scikit-learn 1.9."""

import numpy as np

from treesurr.arrays import Codes, Floats
from treesurr.search.compiled import kernel

MOST_BINS = 255
_SHARES = np.linspace(0, 100, MOST_BINS + 1)[1:-1] / 100


def bin_edges(X: Floats) -> Floats:
    """(columns, 255): midpoints between a column's values, or its quantiles; then infinities."""
    edges, columns = np.full((X.shape[1], MOST_BINS), np.inf), X.T.copy()
    columns.sort()
    for j, column in enumerate(columns):
        steps = np.flatnonzero(column[1:] > column[:-1])
        if len(steps) < MOST_BINS:
            cuts = (column[steps] + column[steps + 1]) / 2
        else:
            cuts = _quantiles(column)
        cuts = cuts[np.diff(cuts, prepend=-np.inf) > 0]
        edges[j, : len(cuts)] = cuts
    return edges


def _quantiles(column: Floats) -> Floats:
    """NumPy's "averaged_inverted_cdf" quantiles, to the last bit, of a column that is sorted."""
    places = len(column) * _SHARES - 1
    below = places.astype(np.intp)
    low, high = column[below], column[below + 1]
    return np.where(places == below, high - (high - low) * 0.5, high)


def fine_codes(columns: Floats, edges: Floats) -> Codes:
    """The number of `edges[j]` below each value of `columns[j]`."""
    codes = np.empty(columns.shape, dtype=np.uint8)
    _count_edges(np.require(columns, float, ["C", "W"]), edges, codes)
    return codes


@kernel
def _count_edges(columns: Floats, edges: Floats, codes: Codes) -> None:
    for j in range(columns.shape[0]):
        for i in range(columns.shape[1]):
            below = 0
            for power in range(7, -1, -1):  # halving, without branches
                below += (edges[j, np.uintp(below + (1 << power) - 1)] < columns[j, i]) << power
            codes[j, i] = below
