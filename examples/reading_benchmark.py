"""How long `read_table` takes on a CSV file, as a ratio to `pandas.read_csv` in the same run.

    python examples/reading_benchmark.py [ROWS]

Times are the process's own CPU times, the least of several turns, so other work on the machine
hardly moves the ratio.
"""

import sys
import tempfile
import time
import uuid
from pathlib import Path

import numpy as np
import pandas as pd

import treesurr as ts

TURNS, COLUMNS = 5, 10


def tables(n: int) -> dict[str, pd.DataFrame]:
    rng = np.random.default_rng(0)
    exact = pd.DataFrame(rng.normal(size=(n, COLUMNS))).add_prefix("x")
    arm = rng.choice(["Placebo", "Drug"], n)
    usubjid = [f"CDISCPILOT01-{row % 997:04d}-{row:08d}" for row in range(n)]
    random = [str(uuid.UUID(bytes=rng.bytes(16))) for _ in range(n)]
    return {
        "row numbers, 2 decimals": exact.round(2).assign(id=range(n), arm=arm),
        "26-character identifiers, 17 digits": exact.assign(id=usubjid, arm=arm),
        "UUIDs, 17 digits, a tenth missing": exact.mask(rng.random(exact.shape) < 0.1).assign(
            id=random, arm=arm
        ),
        "17-digit identifiers, 17 digits": exact.assign(id=10**16 + rng.permutation(n), arm=arm),
    }


def main(n: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.csv"
        for name, table in tables(n).items():
            table.to_csv(path, index=False)
            least = dict.fromkeys((ts.read_table, pd.read_csv), np.inf)
            for read in [*least] * TURNS:
                start = time.process_time()
                read(path)
                least[read] = min(least[read], time.process_time() - start)
            pd.testing.assert_frame_equal(
                ts.read_table(path).filter(like="x"), table.filter(like="x"), check_exact=True
            )
            ours, theirs = least.values()
            print(f"{name:<38}{ours:6.2f} s  pandas {theirs:5.2f} s  ratio {ours / theirs:4.1f}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 100_000)
