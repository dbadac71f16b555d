"""Long experiments that keep each finished task, so that a stopped run goes on where it was."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from treesurr.files import write_file
from treesurr.parallel import map_tasks

RESULTS = Path(__file__).parents[1] / "results"


def resumed(
    name: str, work: Callable[[Any], pd.DataFrame], tasks: Sequence[tuple], n_jobs: int
) -> pd.DataFrame:
    """The rows of all tasks, computing only those that have no file under results/`name`."""
    paths = {task: RESULTS / name / f"{'-'.join(map(str, task))}.csv" for task in tasks}
    map_tasks(
        work,
        [task for task, path in paths.items() if not path.exists()],
        stage=name,
        n_jobs=n_jobs,
        keep=lambda task, rows: write_file(paths[task], rows.to_csv(index=False)),
    )
    return pd.concat(map(pd.read_csv, paths.values()), ignore_index=True)
