"""How work uses the machine's cores."""

from contextlib import AbstractContextManager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


@cache
def _thread_pools() -> ThreadpoolController:
    # A controller sees only the libraries that are loaded when it is made.
    import sklearn.ensemble  # noqa: F401

    return ThreadpoolController()


def single_threaded() -> AbstractContextManager[Any]:
    """Hold BLAS and OpenMP to one thread, so that sums do not depend on the number of cores."""
    return _thread_pools().limit(limits=1)
