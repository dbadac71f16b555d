"""Sharing out the work on a branch, by cuts or by pairs of variables, in short steps."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from treesurr.arrays import Floats, Integers
from treesurr.search.kernels import advance
from treesurr.search.threads import in_threads
from treesurr.search.vectors import aligned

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
