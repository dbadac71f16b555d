"""Workers that are copies of this process, so that they import nothing and are sent no data.

A fresh worker needs seconds to import scikit-learn, which is most of a small job. Forking is safe
only on Linux, and only in a process whose threads we know, so only the command line turns it on.
"""

import ctypes
import gc
import multiprocessing
import os
import signal
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from typing import Any

from treesurr.errors import TreesurrError

_SET_SIGNAL_ON_PARENTS_DEATH = 1
_NICENESS = 19

_inherited: Sequence[Callable[[], Any]] = ()


@contextmanager
def forked_pool(
    n_workers: int, calls: Sequence[Callable[[], Any]] = (), in_background: bool = False
) -> Iterator[ProcessPoolExecutor]:
    """A pool whose workers inherit `calls`, which `inherited_call` then makes by number."""
    sys.stdout.flush()
    gc.freeze()  # or a worker's search for garbage would copy every page that it shares
    context = multiprocessing.get_context("fork")
    pool = ProcessPoolExecutor(n_workers, context, _start, (calls, in_background))
    try:
        yield pool
    except BrokenProcessPool:
        raise TreesurrError(
            "A worker process was stopped, perhaps for lack of memory. Try again with --jobs 1."
        ) from None
    finally:
        pool.shutdown(cancel_futures=True)


def _start(calls: Sequence[Callable[[], Any]], in_background: bool) -> None:
    global _inherited
    _inherited = calls
    # The spinner's thread may have held the streams' locks, and is not here to release them.
    sys.stdout, sys.stderr = (
        os.fdopen(number, "w", 1, "utf-8", "replace", closefd=False) for number in (1, 2)
    )
    os.nice(_NICENESS * in_background)
    # A worker ends without a word on Ctrl-C, and never outlives its parent.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    ctypes.CDLL(None).prctl(_SET_SIGNAL_ON_PARENTS_DEATH, signal.SIGKILL)


def inherited_call(number: int) -> Any:
    """In a worker, make one of the calls that it inherited."""
    result = _inherited[number]()
    gc.collect()  # a cycle may hold a fold's arrays
    return result
