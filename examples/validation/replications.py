"""What the simulations of intervals and tests share: outcomes, options and resumable runs."""

import argparse
import re
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from treesurr.files import write_file
from treesurr.parallel import map_tasks

RESULTS = Path(__file__).parents[1] / "results" / "replications"
BATCH = 50


def kinked(table: pd.DataFrame) -> pd.Series:
    """The outcome plus a hinge and a switched interaction, which no term of the fit matches."""
    return table.y + 2 * np.maximum(table.med1 - 1.3, 0) + 2 * table.med2 * (table.med3 > 0.5)


# Whether the simulator squares the surrogates, and the outcome that is made from its table.
OUTCOMES = {
    "linear": (False, lambda table: table.y),
    "squared": (True, lambda table: table.y),
    "kinked": (False, kinked),
    "binary": (False, lambda table: (table.y > 4.5).astype(float)),
}


def arguments(description: str, replications: int) -> argparse.Namespace:
    """The options of the command line."""
    parser = argparse.ArgumentParser(description=description.splitlines()[0])
    parser.add_argument("--replications", type=int, default=replications)
    parser.add_argument("--only", type=re.compile, default="", help="run the settings that match")
    parser.add_argument("--jobs", type=int, default=1)
    return parser.parse_args()


def replicated(
    name: str, work: Callable[[int], list[dict[str, Any]]], given: argparse.Namespace
) -> pd.DataFrame:
    """The rows of `work(seed)`, with other seeds for each name. Saved rows are not made again."""
    path, first = RESULTS / f"{re.sub(r'[^a-z0-9]+', '-', name)}.csv", zlib.crc32(name.encode())
    rows = pd.read_csv(path).to_dict("records") if path.exists() else []
    end = first + given.replications
    for start in range(rows[-1]["seed"] + 1 if rows else first, end, BATCH):
        seeds = range(start, min(start + BATCH, end))
        done = map_tasks(work, seeds, stage=name, n_jobs=given.jobs)
        rows += [row | {"seed": s} for s, lot in zip(seeds, done, strict=True) for row in lot]
        write_file(path, pd.DataFrame(rows).to_csv(index=False))
    return pd.DataFrame([row for row in rows if row["seed"] < end])
