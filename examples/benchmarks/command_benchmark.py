"""How long the commands on a locked endpoint keep their user waiting, and how fast it scores.

    python examples/benchmarks/command_benchmark.py [FOLDER] [--cpu]

FOLDER is one that `treesurr demo` wrote; without it, the demo's endpoint is learned first. Each
command runs in a new process, in turn with one that only imports pandas. With --cpu, processor time
is counted instead of the clock's, which suits a busy machine. For `run`, see run_benchmark.py.
"""

import argparse
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd

import treesurr as ts
from treesurr.arrays import Floats
from treesurr.datasets.demos import star_files
from treesurr.errors import collecting

Clock = Callable[[], float]

REPEATS = 5
COMMANDS = (
    "--help",
    "show endpoint.json",
    "export endpoint.json --to sas",
    "export endpoint.json --to html",
    "render endpoint.json --out tree.svg",
    "score endpoint.json star.csv --out scores.csv",
)


def processor_time() -> float:
    """User and system time, of this process and of those that it has waited for."""
    return sum(os.times()[:4])


def report(job: str, ours: Callable[[], Any], other: Callable[[], Any], clock: Clock) -> None:
    """A row of median times. The two take turns, and the first turn only fills the caches."""

    def timed(work: Callable[[], Any]) -> float:
        start = clock()
        work()
        return clock() - start

    turns = [(timed(ours), timed(other)) for _ in range(REPEATS + 1)][1:]
    taken, unit = map(statistics.median, zip(*turns, strict=True))
    print(f"| {job} | {taken:.2f} | {unit:.2f} | {taken / unit:.2f} |", flush=True)


def commands(endpoint: ts.Endpoint, clock: Clock) -> None:
    """Each command against importing pandas."""
    # An installed package has its bytecode, as pandas does.
    environment = {**os.environ, "PYTHONDONTWRITEBYTECODE": ""}
    with TemporaryDirectory() as folder:
        endpoint.save(Path(folder) / "endpoint.json")
        (Path(folder) / "star.csv").write_bytes(star_files()["star.csv"])
        run = partial(subprocess.run, cwd=folder, env=environment, check=True, capture_output=True)
        pandas = partial(run, [sys.executable, "-c", "import pandas"])
        for line in COMMANDS:
            command = [sys.executable, "-m", "treesurr", *line.split()]
            report(f"`{line}`", partial(run, command), pandas, clock)


def scoring(endpoint: ts.Endpoint, clock: Clock) -> None:
    """Ten million rows, with every check, against one np.where for each split."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({name: rng.normal(530, 45, 10**7).round() for name in endpoint.variables})
    columns = {name: table[name].to_numpy() for name in table}

    def by_hand() -> Floats:
        return endpoint.rule.walk(
            lambda leaf: leaf.value,
            lambda split, _, yes, no: np.where(columns[split.variable] <= split.threshold, yes, no),
        )

    assert np.array_equal(endpoint.score(table), by_hand())
    report("`Endpoint.score`, against `np.where`", partial(endpoint.score, table), by_hand, clock)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--cpu", action="store_true")
    arguments = parser.parse_args()
    clock = processor_time if arguments.cpu else time.perf_counter
    with collecting():  # what the trial leaves out is no matter for timing
        if arguments.folder:
            endpoint = ts.load_endpoint(arguments.folder / "endpoint.json")
        else:
            endpoint = ts.BoundTree().fit(ts.load_star()).endpoint_
        print("| Job | Seconds | Yardstick | Ratio |\n|---|---|---|---|")
        scoring(endpoint, clock)
        commands(endpoint, clock)


if __name__ == "__main__":
    main()
