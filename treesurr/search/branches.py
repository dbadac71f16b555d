"""The branches of the exact search, their cache, and how threads share the work on one."""

import contextlib
import ctypes
import multiprocessing
import os
import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from joblib import cpu_count

from treesurr.arrays import Codes, Floats, Integers
from treesurr.search.kernels import advance, gathered, join_sides
from treesurr.search.problem import TIE, divided
from treesurr.search.simd import aligned

# --------------------------------------------------------------------------------------------------
# The branches of the exact search, their frontiers, and the cache that joins the two.
# --------------------------------------------------------------------------------------------------

Conditions: TypeAlias = frozenset[tuple[int, int, int]]  # each is (variable, side, cut)

CACHE_BYTES = 256 * 2**20
ENTRY_BYTES = 1500  # what Python needs for an entry, beside the numbers in its arrays


def narrowed(conditions: Conditions, variable: int, side: int, cut: int) -> Conditions:
    """One condition more. A later cut on the same side is tighter, so it replaces the earlier."""
    kept = [condition for condition in conditions if condition[:2] != (variable, side)]
    return frozenset([*kept, (variable, side, cut)])


@dataclass(frozen=True)
class Subproblem:
    """Some rows, and the conditions that select them."""

    rows: Integers
    conditions: Conditions = frozenset()

    def child(self, columns: Codes, variable: int, side: int, cut: int) -> "Subproblem":
        rows = divided(columns[variable], self.rows, cut)[side]
        return Subproblem(rows, narrowed(self.conditions, variable, side, cut))

    def table(self, columns: Codes, stats: Floats) -> tuple[Codes, Floats]:
        """These rows of the `columns` and `stats` of all rows."""
        if not self.conditions:
            return columns, stats
        return gathered(columns, self.rows), stats.take(self.rows, axis=0)


@dataclass(frozen=True)
class Frontier:
    """For k + 1 leaves: the best merit, and that tree's (variable, cut, leaves on the yes side).

    The merits of a rough frontier, which comes from the screen, may be off by `error`. Trees whose
    value is below `floor` were of no use to whoever asked, and may have been missed.
    """

    merits: Floats
    choices: Integers
    error: float
    floor: float = -np.inf

    @staticmethod
    def joining(
        sides: Floats, cuts: Integers, as_leaf: float, size: int, error: float = 0.0
    ) -> "Frontier":
        """The frontier up to `size` leaves, given the best merits on the `sides` of each cut."""
        frontier = Frontier(np.empty(size), np.zeros((size, 3), dtype=np.int64), error)
        frontier.merits[0] = as_leaf
        join_sides(sides, cuts, TIE, frontier.merits, frontier.choices)
        return frontier


class Cache:
    """Frontiers by branch and depth, within CACHE_BYTES. What is dropped is solved again.

    Conditions are a set, so a branch reached in any order has one entry. Exact frontiers are kept
    apart from rough ones.
    """

    def __init__(self) -> None:
        self.by_depth: dict[tuple[int, bool], dict[Conditions, Frontier]] = {}
        self.sizes: dict[tuple[int, bool], int] = {}
        self.lock = threading.Lock()

    def get(self, conditions: Conditions, depth: int, exact: bool = True) -> Frontier | None:
        return self.by_depth.get((depth, exact), {}).get(conditions)

    def put(
        self, conditions: Conditions, depth: int, frontier: Frontier, exact: bool = True
    ) -> None:
        kind, size = (depth, exact), ENTRY_BYTES + frontier.merits.nbytes + frontier.choices.nbytes
        with self.lock:
            self.by_depth.setdefault(kind, {})[conditions] = frontier
            self.sizes[kind] = self.sizes.get(kind, 0) + size
            while sum(self.sizes.values()) > CACHE_BYTES:
                shallowest = min(self.sizes)  # these are the quickest to solve again
                del self.by_depth[shallowest], self.sizes[shallowest]


# --------------------------------------------------------------------------------------------------
# The threads of an exact search: how many, and how they start and stop.
# --------------------------------------------------------------------------------------------------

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


# --------------------------------------------------------------------------------------------------
# Sharing out the work on a branch, by cuts or by pairs of variables, in short steps.
# --------------------------------------------------------------------------------------------------

# Rows and histogram cells visited in one kernel call. Time and Ctrl-C are noticed between calls.
WORK_PER_CALL = 20_000_000
# Each thread has its own copy of the merits; fewer threads are used if they would need more.
COPY_BYTES = 512 * 2**20

# A kernel that is left with its last arguments: pair, stride, work, and the merits to raise.
Step: TypeAlias = Callable[[Integers, int, int, Floats], None]


@dataclass(frozen=True)
class Crew:
    """The threads for some work, how they learn that they must stop, and whom they tell."""

    n_threads: int
    check_time: Callable[[], None]
    stop: Callable[[], None]
    report: Callable[[float], None] = lambda done: None

    def quiet(self) -> "Crew":
        """For work that does not count toward progress."""
        return Crew(self.n_threads, self.check_time, self.stop)

    def alone(self) -> "Crew":
        """For one thread's part of the work, whose progress is not that of the whole."""
        return Crew(1, self.check_time, self.stop)

    def share(self, task: Callable[[int], None], numbers: Sequence[int]) -> None:
        """Do the task for each number, in order, in whichever thread is free."""
        waiting = enumerate(numbers)

        def work(_: int) -> None:
            for done, number in waiting:
                self.report(done / len(numbers))
                task(number)

        in_threads(work, max(1, min(self.n_threads, len(numbers))), self.stop)

    def sweep(self, new_step: Callable[[], Step], n_variables: int, best: Floats) -> None:
        """Raise `best` by a kernel. Threads take separate pairs; a maximum knows no order."""
        n_threads = max(1, min(self.n_threads, COPY_BYTES // best.nbytes))
        copies: list[Floats] = []

        def work(thread: int) -> None:
            step, merits, pair = new_step(), best, np.zeros(2, dtype=np.int64)
            if thread:
                copies.append(merits := aligned(best.shape, best.dtype, -np.inf))
                advance(pair, thread, n_variables)
            while pair[0] < n_variables:
                self.check_time()
                if pair[0]:
                    self.report(1 - (1 - int(pair[0]) / n_variables) ** 2)
                step(pair, n_threads, WORK_PER_CALL, merits)

        try:
            in_threads(work, n_threads, self.stop)
        finally:
            for copy in copies:
                np.maximum(best, copy, out=best)
