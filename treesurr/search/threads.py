"""How many threads an exact search uses. The tree never depends on it."""

import multiprocessing
import os
import threading

from joblib import cpu_count, effective_n_jobs

SECONDS_PER_THREAD = 0.005  # with less work than this, a thread costs more than it saves


def thread_count(n_jobs: int | None, seconds: float) -> int:
    """`n_jobs` if given, or else the cores that are free and that `seconds` of work can use."""
    if n_jobs is not None:
        return int(effective_n_jobs(n_jobs))
    useful = int(seconds / SECONDS_PER_THREAD)
    if useful < 2 or _is_worker():
        return 1
    allowed = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return max(1, min(useful, cpu_count(), int(allowed) if allowed.isdecimal() else useful))


def _is_worker() -> bool:
    """Whether the cores are already shared out: joblib and Dask work in children or threads."""
    in_child = multiprocessing.parent_process() is not None
    return in_child or threading.current_thread() is not threading.main_thread()
