"""Workers that are copies of this process, so that they import nothing and are sent no data.

A fresh worker needs seconds to import scikit-learn, which is most of a small job. Forking is safe
only on Linux, and only in a process whose threads we know, so only the command line turns it on.
"""

import ctypes
import multiprocessing
import signal
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from typing import Any

from treesurr.errors import TreesurrError

_SET_SIGNAL_ON_PARENTS_DEATH = 1

_inherited: Sequence[Callable[[], Any]] = ()


@contextmanager
def forked_pool(
    n_workers: int, calls: Sequence[Callable[[], Any]] = ()
) -> Iterator[ProcessPoolExecutor]:
    """A pool whose workers inherit `calls`, which `inherited_call` then makes by number."""
    sys.stdout.flush()
    pool = ProcessPoolExecutor(n_workers, multiprocessing.get_context("fork"), _start, (calls,))
    try:
        yield pool
    except BrokenProcessPool:
        raise TreesurrError(
            "A worker process was stopped, perhaps for lack of memory. Try again with --jobs 1."
        ) from None
    finally:
        pool.shutdown(cancel_futures=True)


def _start(calls: Sequence[Callable[[], Any]]) -> None:
    global _inherited
    _inherited = calls
    # A worker ends without a word on Ctrl-C, and never outlives its parent.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    ctypes.CDLL(None).prctl(_SET_SIGNAL_ON_PARENTS_DEATH, signal.SIGKILL)


def inherited_call(number: int) -> Any:
    """In a worker, make one of the calls that it inherited."""
    return _inherited[number]()
