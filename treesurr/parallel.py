"""How work is shared among cores and machines, without changing any result."""

import ctypes
import gc
import multiprocessing
import numbers
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import cache, partial, wraps
from importlib import import_module
from typing import Any, ParamSpec, TypeVar

from joblib import Parallel, delayed, effective_n_jobs, parallel_config
from threadpoolctl import ThreadpoolController

from treesurr import process, progress
from treesurr.errors import TreesurrError, collecting
from treesurr.version import library_versions

# --------------------------------------------------------------------------------------------------
# Workers that are copies of this process, so that they import nothing and are sent no data.
#
# A fresh worker needs seconds to import scikit-learn, which is most of a small job. Forking is safe
# only on Linux, and only in a process whose threads we know, so only the command line turns it on.
# --------------------------------------------------------------------------------------------------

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


# --------------------------------------------------------------------------------------------------
# How work is shared among cores and machines, without changing any result.
# --------------------------------------------------------------------------------------------------

Arguments = ParamSpec("Arguments")
Task = TypeVar("Task")
Result = TypeVar("Result")

SECONDS_TO_CONNECT = 10

_on_a_cluster = ContextVar("on_a_cluster", default=False)


@cache
def _thread_pools(api: str) -> ThreadpoolController:
    # A controller sees only the libraries that are loaded when it is made.
    import_module({"blas": "scipy.linalg", "openmp": "sklearn.ensemble"}[api])
    return ThreadpoolController().select(user_api=api)


class _BlasLimit:
    """BLAS has one setting for the whole process, so only the last thread out may restore it."""

    def __init__(self) -> None:
        self.lock, self.holders, self.limit = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self.lock:
            if self.holders == 0:
                self.limit.enter_context(_thread_pools("blas").limit(limits=1))
            self.holders += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.holders -= 1
            if self.holders == 0:
                self.limit.close()


# Enough by itself for work that needs no scikit-learn, and so should not wait for it.
one_blas_thread = _BlasLimit()


@contextmanager
def single_threaded() -> Iterator[None]:
    """Hold BLAS and OpenMP to one thread, so that sums do not depend on the number of cores."""
    with one_blas_thread, _thread_pools("openmp").limit(limits=1):
        yield


def on_one_thread(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run `function` single-threaded. OpenMP threads that share a busy core stall for minutes."""

    @wraps(function)
    def held(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with single_threaded():
            return function(*args, **kwargs)

    return held


def check_n_jobs(n_jobs: Any) -> None:
    """Refuse what joblib would not take as a number of workers."""
    if n_jobs is not None and (not isinstance(n_jobs, numbers.Integral) or n_jobs == 0):
        raise TreesurrError(f"n_jobs must be a number of workers, or -1 for all; got {n_jobs!r}.")


def map_tasks(
    work: Callable[[Task], Result],
    tasks: Sequence[Task],
    *,
    stage: str,
    n_jobs: int | None,
    keep: Callable[[Task, Result], None] | None = None,
) -> list[Result]:
    """Do each task, on one thread and without cautions, and return the results in order.

    A task must carry its own seed: then no result depends on where or when it was computed.
    `keep` sees each result, in this process, as it comes in.
    """
    with _workers(work, tasks, n_jobs, in_background=False) as finished:
        return _gathered(finished, tasks, stage, keep)


@contextmanager
def background_tasks(
    work: Callable[[Task], Result], tasks: Sequence[Task], *, stage: str, n_jobs: int | None
) -> Iterator[Callable[[], list[Result]]]:
    """As `map_tasks`, but gives a function to call, once, when the results are needed.

    Forked workers start now, on whatever time the block's own work leaves idle.
    """
    with _workers(work, tasks, n_jobs, in_background=True) as finished:
        yield partial(_gathered, finished, tasks, stage, None)


def _gathered(
    finished: Callable[[], Iterator[Result]],
    tasks: Sequence[Task],
    stage: str,
    keep: Callable[[Task, Result], None] | None,
) -> list[Result]:
    progress.report(stage, 0)
    results: list[Result] = []
    for result in finished():
        if keep is not None:
            keep(tasks[len(results)], result)
        results.append(result)
        progress.report(stage, len(results) / len(tasks))
    return results


def _cores_to_fork_for(n_jobs: int | None) -> int:
    """How many cores forked workers may use; 0 if joblib is to decide, as for a cluster."""
    check_n_jobs(n_jobs)
    cores = effective_n_jobs(n_jobs) if process.may_fork and not _on_a_cluster.get() else 0
    return cores if cores > 1 else 0


@contextmanager
def _workers(
    work: Callable[[Task], Result], tasks: Sequence[Task], n_jobs: int | None, in_background: bool
) -> Iterator[Callable[[], Iterator[Result]]]:
    calls, cores = [partial(_alone, work, task) for task in tasks], _cores_to_fork_for(n_jobs)
    if not cores or len(calls) < 2:
        yield lambda: Parallel(n_jobs, return_as="generator")(delayed(call)() for call in calls)
        return
    with forked_pool(min(cores, len(calls)), calls, in_background) as pool:
        results = pool.map(inherited_call, range(len(calls)))
        yield lambda: results


def _alone(work: Callable[[Task], Result], task: Task) -> Result:
    with single_threaded(), collecting(), progress.listening(None):
        return work(task)


@contextmanager
def cluster(scheduler: str | None) -> Iterator[None]:
    """Inside the block, folds and refits run on the Dask cluster at this address, if one is given.

    The workers need the same version of treesurr, and are sent the study's data.
    """
    if scheduler is None:
        yield
        return
    try:
        from distributed import Client
    except ImportError:
        raise TreesurrError(
            'A cluster needs Dask. Install it with: pip install ".[dask]"'
        ) from None
    progress.report("Connecting to the cluster")
    try:
        client = Client(scheduler, timeout=SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise TreesurrError(
            f'Cannot reach a Dask scheduler at "{scheduler}": {error}. Give the address that it '
            "printed when it started, such as tcp://HOST:8786."
        ) from None
    with client, ExitStack() as after:
        _check_workers(client)
        after.callback(_on_a_cluster.reset, _on_a_cluster.set(True))
        with parallel_config("dask", client=client, n_jobs=-1):
            yield


def _check_workers(client: Any) -> None:
    try:
        client.wait_for_workers(1, timeout=SECONDS_TO_CONNECT)
    except TimeoutError:
        raise TreesurrError(
            "The cluster has no workers. Start some with: dask worker ADDRESS"
        ) from None
    try:
        found = client.run(library_versions)
    except ImportError:
        raise TreesurrError("A worker of the cluster lacks treesurr. Install it on each.") from None
    for worker, theirs in found.items():
        for name, ours in library_versions().items():
            if name != "python" and theirs.get(name) != ours:
                raise TreesurrError(
                    f"The worker {worker} has {name} {theirs.get(name)}, and this machine {ours}, "
                    "so results could differ. Install the same version on both."
                )
