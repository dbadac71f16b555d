"""The threads of an exact search: how many, and how they start and stop."""

import contextlib
import ctypes
import multiprocessing
import os
import sys
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait

from joblib import cpu_count

SECONDS_PER_THREAD = 0.005  # with less work than this, a thread costs more than it saves


class Stopped(Exception):
    """Work was given up because time ran out, or because another thread failed."""


def thread_count(n_jobs: int | None, seconds: float) -> int:
    """A positive `n_jobs` as it is, or else as many free cores as `seconds` of work can use."""
    if n_jobs is not None and n_jobs > 0:
        return int(n_jobs)
    useful = int(seconds / SECONDS_PER_THREAD)
    if useful < 2 or (n_jobs is None and _is_worker()):
        return 1
    if n_jobs is not None:
        return max(1, min(useful, cpu_count() + 1 + int(n_jobs)))
    allowed = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return max(1, min(useful, cpu_count(), int(allowed) if allowed.isdecimal() else useful))


def _is_worker() -> bool:
    """Whether the cores are already shared out: joblib and Dask work in children or threads."""
    in_child = multiprocessing.parent_process() is not None
    return in_child or threading.current_thread() is not threading.main_thread()


def in_threads(work: Callable[[int], None], n_threads: int, stop: Callable[[], None]) -> None:
    """`work(0)` in this thread, where Ctrl-C and progress belong, and the rest beside it.

    When one raises, `stop` is called, which must soon make the others raise `Stopped`.
    """
    if n_threads == 1:
        return work(0)
    errors: list[BaseException] = []

    def guarded(task: Callable[..., object], *arguments: object) -> None:
        try:
            task(*arguments)
        except BaseException as error:
            errors.append(error)
            stop()

    def start_all() -> None:
        others = [pool.submit(guarded, work, thread) for thread in range(1, n_threads)]
        work(0)
        wait(others)

    with ThreadPoolExecutor(n_threads - 1, initializer=_leave, initargs=(_own_core(),)) as pool:
        guarded(start_all)
    if errors:  # stopping must not hide the Ctrl-C or failure that caused it
        raise min(errors, key=lambda error: isinstance(error, Stopped))


def _own_core() -> int | None:
    return ctypes.CDLL(None).sched_getcpu() if sys.platform == "linux" else None


def _leave(core: int | None) -> None:
    """Move this new thread off its parent's core, then leave it free to run on any.

    Linux can keep the two together, beside an idle core, for longer than a whole search takes.
    """
    if sys.platform == "linux":
        with contextlib.suppress(OSError):
            allowed = os.sched_getaffinity(0)
            os.sched_setaffinity(0, allowed - {core} or allowed)
            os.sched_setaffinity(0, allowed)
