"""How long each command keeps its user waiting, on the demo's data.

    python examples/command_benchmark.py

Each command runs in a new process. The first demo gets an empty cache, so it compiles every kernel.
The ratio is to a process that only imports pandas.
"""

import os
import subprocess
import sys
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from timing import seconds

PROGRAM = str(Path(sys.executable).with_name("treesurr"))
COMMANDS = {
    "demo --out demo": 3,
    "verify demo": 3,
    "--help": 5,
    "show demo/endpoint.json": 5,
    "export demo/endpoint.json --to sas": 5,
    "render demo/endpoint.json --out tree.svg": 5,
    "score demo/endpoint.json demo/star.csv --out scores.csv": 5,
}


def waiting_time(command: list[str], folder: str, repeats: int) -> float:
    """The median time from start to exit."""
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(Path(folder) / "compiled")}
    run = partial(subprocess.run, cwd=folder, env=environment, check=True, capture_output=True)
    return seconds(lambda: run(command), repeats)[0]


def main() -> None:
    print("| Command | Seconds | Ratio to importing pandas |\n|---|---|---|")
    with TemporaryDirectory() as folder:
        unit = waiting_time([sys.executable, "-c", "import pandas"], folder, 5)
        first = waiting_time([PROGRAM, "demo", "--out", "first"], folder, 1)
        print(f"| `demo`, compiling | {first:.1f} | {first / unit:.1f} |", flush=True)
        for line, repeats in COMMANDS.items():
            taken = waiting_time([PROGRAM, *line.split()], folder, repeats)
            print(f"| `{line.split()[0]}` | {taken:.1f} | {taken / unit:.1f} |", flush=True)


if __name__ == "__main__":
    main()
