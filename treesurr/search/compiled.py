"""The one way in which this package compiles a function."""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import register_jitable

from treesurr import progress

Function = TypeVar("Function", bound=Callable[..., Any])

COMPILING = "Compiling (first run only)"
# A wrapper for callers in C would only make compiling slower.
OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Function) -> Function:
    """Compile `function` on first use, keep it on disk, and let it run without the GIL.

    There is no fast-math, so NaN, infinity and the order of sums mean what the source says.
    Division by zero gives infinity or NaN, as in NumPy. The code is kept beside its source or,
    if that folder is read-only, in the user's cache folder. Making an array is slow to compile,
    so a kernel's caller should hand it the room that it needs.
    """
    try:
        compiled = numba.njit(cache=True, nogil=True, **OPTIONS)(function)
        # numba stamps the code with the kernel's own file alone, and pip leaves it behind on an
        # upgrade. There is no public way to add to the stamp.
        stored = compiled._cache._cache_file
        stored._source_stamp = stored._source_stamp, _shared_sources()
    except (RuntimeError, AttributeError):  # no folder to write to, or no such stamp
        compiled = numba.njit(nogil=True, **OPTIONS)(function)
    return cast(Function, compiled)


@cache
def _shared_sources() -> bytes:
    """A hash of this folder, which has all that a kernel takes from a file other than its own."""
    sources = (path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
    return hashlib.sha256(b"\0".join(sources)).digest()


def inlined(function: Function) -> Function:
    """Compile `function` into each kernel that calls it, so that the call costs nothing."""
    return register_jitable(forceinline=True, **OPTIONS)(function)


@kernel
def _nothing() -> None:
    pass


def is_first_use() -> bool:
    """Whether kernels can be kept on disk, and no process has asked this since the installation."""
    probe: Any = _nothing
    is_new = not probe.signatures
    probe()
    return bool(is_new and probe.stats.cache_path and probe.stats.cache_misses)


class _Announcer(event.Listener):
    """Reports that one of our kernels is being compiled. Loading it from disk is no such event."""

    def on_start(self, event: Any) -> None:
        if str(event.data["dispatcher"].py_func.__module__).startswith("treesurr."):
            progress.report(COMPILING)

    def on_end(self, event: Any) -> None:
        pass


event.register("numba:compile", _Announcer())
