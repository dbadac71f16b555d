"""Keeping the last bit of a computed number from deciding an order, a choice or a rounding.

BLAS, and NumPy's `exp` and `log`, round differently on different processors. So numbers that agree
to within such errors count as equal here. Versions 0.1 and 0.2 took them as they came, which
`left_to_last_bits` brings back, for `verify`.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from treesurr.arrays import Floats

TOLERANCE = 1e-12
GUARD_DIGITS = 6
# Room for a sum in which a value is counted many times, as in a bootstrap sample.
SPARE_BITS = 8

_settled: ContextVar[bool] = ContextVar("settled", default=True)


@contextmanager
def left_to_last_bits(condition: bool = True) -> Iterator[None]:
    """Inside the block, if `condition` holds, the functions below settle nothing.

    That is also right for numbers that are only sums of the data, which every processor rounds
    alike: settling their ties would change released endpoints to no purpose.
    """
    token = _settled.set(_settled.get() and not condition)
    try:
        yield
    finally:
        _settled.reset(token)


def slack(size: float = 1.0) -> float:
    """How far apart two numbers of about this size may be, and still count as equal."""
    return TOLERANCE * size * _settled.get()


def ranks(values: Floats) -> Floats:
    """A key to sort standardized `values` by, in which those that count as equal are equal."""
    order, key = np.argsort(values), np.zeros(len(values))
    key[order[1:]] = np.cumsum(np.diff(values[order]) > slack())
    return key


def to_decimals(value: float, decimals: int) -> float:
    """`value` rounded, such that all numbers next to an exact half go the same way. Never −0."""
    value = round(float(value), decimals + GUARD_DIGITS) if _settled.get() else float(value)
    return round(value, decimals) + 0.0


def to_digits(value: float, digits: int) -> float:
    """Likewise, to so many significant digits."""
    value = float(f"{value:.{digits + GUARD_DIGITS}g}") if _settled.get() else value
    return float(f"{value:.{digits}g}")


def summable(values: Floats) -> Floats:
    """`values` on a binary grid so fine as not to matter, but on which their sums are exact.

    scikit-learn's trees add the same rows in another order for each column. Exact sums make equal
    splits tie exactly, and the first then wins.
    """
    if not _settled.get():
        return values
    exponent = math.frexp(np.abs(values).sum())[1] + SPARE_BITS - 53
    return np.ldexp(np.rint(np.ldexp(values, -exponent)), exponent)


def coarse(values: Floats) -> Floats:
    """`values` to 24 bits, which all processors nearly always agree on.

    It is for a tree with fractional weights, whose sums cannot be exact.
    """
    if not _settled.get():
        return values
    fractions, exponents = np.frexp(values)
    return np.ldexp(fractions.astype(np.float32).astype(float), exponents)
