"""How work uses the machine's cores."""

import numbers
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import cache, wraps
from typing import Any, ParamSpec, TypeVar

from joblib import Parallel, delayed
from threadpoolctl import ThreadpoolController

from treesurr import progress
from treesurr.errors import TreesurrError, collecting

Arguments = ParamSpec("Arguments")
Task = TypeVar("Task")
Result = TypeVar("Result")


@cache
def _thread_pools() -> ThreadpoolController:
    # A controller sees only the libraries that are loaded when it is made.
    import sklearn.ensemble  # noqa: F401

    return ThreadpoolController()


def single_threaded() -> AbstractContextManager[Any]:
    """Hold BLAS and OpenMP to one thread, so that sums do not depend on the number of cores."""
    return _thread_pools().limit(limits=1)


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
    work: Callable[[Task], Result], tasks: Sequence[Task], *, stage: str, n_jobs: int | None
) -> list[Result]:
    """Do each task, on one thread and without cautions, and return the results in order.

    A task must carry its own seed: then no result depends on where or when it was computed.
    """
    check_n_jobs(n_jobs)
    progress.report(stage, 0)
    results = []
    calls = (delayed(_alone)(work, task) for task in tasks)
    for result in Parallel(n_jobs, return_as="generator")(calls):
        results.append(result)
        progress.report(stage, len(results) / len(tasks))
    return results


def _alone(work: Callable[[Task], Result], task: Task) -> Result:
    with single_threaded(), collecting(), progress.listening(None):
        return work(task)
