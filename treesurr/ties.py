"""Keeping the last bit of a computed number from deciding an order, a choice or a rounding.

BLAS, and NumPy's `exp` and `log`, round differently on different processors. So numbers that agree
to within such errors count as equal here. Versions 0.1 and 0.2 took them as they came, and `verify`
asks for that by giving a study other `Numerics`.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from treesurr.arrays import Floats

TOLERANCE = 1e-12
GUARD_DIGITS = 6
# Room for a sum in which a value is counted many times, as in a bootstrap sample.
SPARE_BITS = 8


@dataclass(frozen=True)
class Numerics:
    """How the last bits are treated in learning. A cohort carries its own.

    Attributes
    ----------
    settles_ties
        If False, the methods below take every number as it comes.
    follows_scikit_learn
        If True, boosting and the forest follow the installed scikit-learn. Otherwise they give what
        its version 1.9 gives. Earlier ones bin and sample differently, and `verify` needs them for
        an endpoint that treesurr 0.1 or 0.2 locked with one.
    """

    settles_ties: bool = True
    follows_scikit_learn: bool = False

    def for_data(self, *, plain: bool) -> Self:
        """These, but settling nothing if the numbers are `plain` sums of the data.

        Every processor rounds those alike, so settling would change released endpoints in vain.
        """
        return replace(self, settles_ties=False) if plain else self

    def slack(self, size: float = 1.0) -> float:
        """How far apart two numbers of about this size may be, and still count as equal."""
        return TOLERANCE * size if self.settles_ties else 0.0

    def ranks(self, values: Floats) -> Floats:
        """A key to sort standardized `values` by, in which those that count as equal are equal."""
        order, key = np.argsort(values), np.zeros(len(values))
        key[order[1:]] = np.cumsum(np.diff(values[order]) > self.slack())
        return key

    def to_decimals(self, value: float, decimals: int) -> float:
        """`value` rounded, so that all numbers next to an exact half go the same way. Never −0."""
        value = round(float(value), decimals + GUARD_DIGITS) if self.settles_ties else float(value)
        return round(value, decimals) + 0.0

    def to_digits(self, value: float, digits: int) -> float:
        """Likewise, to so many significant digits."""
        value = float(f"{value:.{digits + GUARD_DIGITS}g}") if self.settles_ties else value
        return float(f"{value:.{digits}g}")

    def summable(self, values: Floats) -> Floats:
        """`values` on a binary grid so fine as not to matter, but on which their sums are exact.

        scikit-learn's trees add the same rows in another order for each column. Exact sums make
        equal splits tie exactly, and the first then wins.
        """
        if not self.settles_ties:
            return values
        exponent = math.frexp(np.abs(values).sum())[1] + SPARE_BITS - 53
        return np.ldexp(np.rint(np.ldexp(values, -exponent)), exponent)

    def coarse(self, values: Floats) -> Floats:
        """`values` to 24 bits, which all processors nearly always agree on.

        It is for a tree with fractional weights, whose sums cannot be exact.
        """
        if not self.settles_ties:
            return values
        fractions, exponents = np.frexp(values)
        return np.ldexp(fractions.astype(np.float32).astype(float), exponents)


PORTABLE = Numerics()
